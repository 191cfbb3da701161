"""Unpacking the plugins that the driver shipped."""

import pickle
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path

from simstudy.errors import RunError, describe
from simstudy.freshness.fingerprint import fingerprint
from simstudy.freshness.numba_cache import cached_under
from simstudy.plugins.api import declared
from simstudy.running.job import FromSource, Job, PackedJob
from simstudy.running.sandbox.importing import ShippedModules
from simstudy.wording import listed


@contextmanager
def unpacked(packed: PackedJob, scratch: Path) -> Iterator[tuple[Job, list[str]]]:
    """The job, and anything that the user should know about how it was loaded."""
    shipped = ShippedModules(
        packed.sources, packed.from_source.modules if packed.from_source else ()
    )
    path, plugins = list(sys.path), dict(declared)
    sys.path.extend(folder for folder in packed.folders if folder not in path)
    try:
        with shipped.installed(scratch), cached_under(packed.code):
            yield _load(packed, shipped)
    finally:  # `replay` does this in the user's own process
        sys.path[:] = path
        declared.clear()
        declared.update(plugins)


def _load(packed: PackedJob, shipped: ShippedModules) -> tuple[Job, list[str]]:
    if (source := packed.from_source) is None:
        assert packed.pickled
        return pickle.loads(packed.pickled), []
    for module in source.modules:
        import_module(module)
    difference, has_memos = _difference(source)
    failed = f"importing the plugins on a worker failed at {listed(shipped.errors, 2)}"
    if not difference:
        notices = [f"{failed}. The rest of the file was run."] if shipped.errors else []
        return pickle.loads(
            source.pickled if has_memos else packed.pickled or source.pickled
        ), notices
    cause = failed if shipped.errors else f"importing the plugins again gives another {difference}"
    if packed.pickled:
        notice = f"{cause}. Workers use this process's values instead."
        return pickle.loads(packed.pickled), [
            notice
        ] if source.has_plugin_files or shipped.errors else []
    if shipped.errors:
        raise RunError(cause)
    notice = f"{cause}, and this process's cannot be sent. So results may differ between workers."
    return pickle.loads(source.pickled), [notice]


def _difference(source: FromSource) -> tuple[str, bool]:
    """What the imports gave here that is not as the driver hashed it, if anything; and whether
    the memos hold the same.
    """
    try:
        found = fingerprint(source.evidence(pickle.loads(source.definitions)))
    except Exception as error:
        return f"set of names ({describe(error)})", False
    if found.digest == source.digest:
        return "", found.in_memos == source.in_memos
    names = (name for name, part in source.parts.items() if found.parts.get(name) != part)
    return listed(names) or "result", False
