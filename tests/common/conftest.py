from contextlib import chdir
from functools import cache

import pytest
from common.collection import compute


@pytest.fixture(scope="session")
def folder_of(tmp_path_factory):
    """Return a function from a study's name to its results folder, which tests must not change."""

    @cache
    def folder(name):
        with chdir(project := tmp_path_factory.mktemp(name)):
            return compute(name, project)

    return folder
