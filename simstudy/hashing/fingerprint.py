"""A digest of a plugin and of everything that it reaches in the user's own code."""

import warnings
from types import FunctionType

from simstudy.hashing.findings import Fingerprint
from simstudy.hashing.paths import PathNames
from simstudy.hashing.plugins import mark_of
from simstudy.hashing.usercode import without_bytecode
from simstudy.hashing.walker import Walker


def fingerprint(value: object, paths: PathNames | None = None) -> Fingerprint:
    """Hash a value, following the user's modules and the package that a plugin lives in.

    `paths` names the full paths in the value itself. Those in code are named from its file.
    """
    is_plugin = isinstance(value, FunctionType) and mark_of(value)
    package = (value.__module__ or "").partition(".")[0] if is_plugin else ""
    with without_bytecode(), warnings.catch_warnings(action="ignore"):
        return Walker(package, paths).walk(value)
