"""The study file in an archive, which must be the study that was run."""

import json
import pprint
import shutil
from pathlib import Path
from typing import Any, NamedTuple

import tomli_w

from simstudy.archiving.contents import Contents, NeededFiles
from simstudy.archiving.links import differences_from_run
from simstudy.hashing.paths import PathNames
from simstudy.readers.text import read_python, read_text
from simstudy.staleness.planning import PROJECT, relative_to
from simstudy.store.folder import Folder
from simstudy.store.migrations import overrides_of

_SCRIPT = """\
\"\"\"The study as it was run. Give the results folder as the argument.\"\"\"

import sys
from math import inf, nan

import simstudy as ss

KEYS = {keys}

if __name__ == "__main__":
    print(ss.table(ss.run(ss.Study(**KEYS), *sys.argv[1:])))
"""


class StudyFile(NamedTuple):
    """The study file that an archive has."""

    name: str
    overrides: dict[str, Any]  # The run gave these keys in place of the file's.


def place_study_file(
    folder: Folder, needed_files: NeededFiles, contents: Contents, root: Path
) -> StudyFile | None:
    """Copy the user's study file into `root` if it is what was run, and else write one there."""
    study = folder.manifest.study
    user_file = contents.root / folder.manifest.study.file
    if user_file.is_file() and user_file.suffix == ".py":  # The script is only there to be read.
        script = read_python(user_file)
        (root / user_file.name).write_text(
            PathNames(contents.root).in_code(script.text), script.encoding
        )
    elif _can_be_copied(user_file, folder, needed_files, contents):
        shutil.copy(user_file, root / user_file.name)
        return StudyFile(user_file.name, overrides_of(study))
    if study.definition is None or study.solving:
        return None
    keys = json.loads(json.dumps(study.keys).replace(f'"{PROJECT}', '"./'))
    plugins = [relative_to((folder.path / name).resolve(), contents.root) for name in study.plugins]
    # The cluster is the author's own, and affects no result.
    keys = {
        key: value
        for key, value in (keys | {"plugins": plugins, "cluster": None}).items()
        if value or value == 0
    }
    try:
        ending = ".toml"
        text = tomli_w.dumps(keys)
    except TypeError:  # TOML has no None.
        ending = ".py"
        text = _SCRIPT.format(keys=pprint.pformat(keys, sort_dicts=False))
    name = f"study-as-run{ending}" if (root / f"study{ending}").exists() else f"study{ending}"
    (root / name).write_text(text, "utf-8")
    return StudyFile(name, {})


def _can_be_copied(
    file: Path, folder: Folder, needed_files: NeededFiles, contents: Contents
) -> bool:
    if not file.is_file() or needed_files.full_paths_in(read_text(file), contents.base):
        return False
    return bool(folder.manifest.study.solving) or not differences_from_run(file, folder)
