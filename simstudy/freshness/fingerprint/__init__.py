"""A digest of a plugin and of everything that it reaches in the user's own code."""

import warnings
from types import FunctionType

from simstudy.freshness.fingerprint.findings import Fingerprint
from simstudy.freshness.fingerprint.walker import Walker
from simstudy.plugins.api import declaration_of
from simstudy.plugins.paths import PathNames
from simstudy.plugins.usercode import without_bytecode

__all__ = ["Fingerprint", "fingerprint"]


def fingerprint(value: object, paths: PathNames | None = None) -> Fingerprint:
    """Hash a value, following the user's modules and the package that a plugin lives in.

    `paths` names the full paths in the value itself. Those in code are named from its file.
    """
    is_plugin = isinstance(value, FunctionType) and declaration_of(value)
    package = (value.__module__ or "").partition(".")[0] if is_plugin else ""
    with without_bytecode(), warnings.catch_warnings(action="ignore"):
        return Walker(package, paths).walk(value)
