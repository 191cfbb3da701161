"""Unpacking the plugins that the driver shipped."""

import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

from simstudy.hashing.fingerprint import fingerprint
from simstudy.plugins.api import declared
from simstudy.plugins.r.process import RError, running
from simstudy.util.errors import InputError, RunError, error_text
from simstudy.util.wording import listed
from simstudy.worker.job import FromSource, Job, PackedJob
from simstudy.worker.numba_cache import cached_under
from simstudy.worker.portable import loaded
from simstudy.worker.sandbox.importing import ShippedModules


@contextmanager
def unpacked(packed: PackedJob, scratch: Path) -> Iterator[tuple[Job, list[str]]]:
    """Yield the job, and anything that the user should know about how it was loaded."""
    shipped = ShippedModules(
        packed.sources, packed.from_source.modules if packed.from_source else ()
    )
    path = list(sys.path)
    plugins = dict(declared)
    sys.path.extend(folder for folder in packed.folders if folder not in path)
    try:
        with shipped.installed(scratch), cached_under(packed.code), _with_r(packed):
            yield _load(packed, shipped)
    finally:  # `archive` does this in the user's own process.
        sys.path[:] = path
        declared.clear()
        declared.update(plugins)


@contextmanager
def _with_r(packed: PackedJob) -> Iterator[None]:
    """Keep R running, if the job needs it."""
    with ExitStack() as stack:
        try:
            if packed.r_program:
                stack.enter_context(running(packed.r_program))
        except (InputError, RError) as error:
            raise RunError(f"a worker could not load the R files: {error}") from error
        yield


def _load(packed: PackedJob, shipped: ShippedModules) -> tuple[Job, list[str]]:
    if (source := packed.from_source) is None:
        assert packed.pickled
        return loaded(packed.pickled, packed.root), []
    for module in source.modules:
        import_module(module)
    difference, has_memos = _difference(source)
    failed = f"importing the plugins on a worker failed at {listed(shipped.errors, 2)}"
    if not difference:
        notices = [f"{failed}. The rest of the file was run."] if shipped.errors else []
        pickled = source.pickled if has_memos else packed.pickled or source.pickled
        return pickle.loads(pickled), notices
    cause = failed if shipped.errors else f"importing the plugins again gives another {difference}"
    if packed.pickled:
        notice = f"{cause}. Workers use this process's values instead."
        is_surprising = source.has_plugin_files or shipped.errors
        return pickle.loads(packed.pickled), [notice] if is_surprising else []
    if shipped.errors:
        raise RunError(cause)
    notice = f"{cause}, and this process's cannot be sent. So results may differ between workers."
    return pickle.loads(source.pickled), [notice]


def _difference(source: FromSource) -> tuple[str, bool]:
    """Name what the imports gave that the driver did not hash, and say if the memos agree."""
    try:
        imported = fingerprint(source.evidence(pickle.loads(source.definitions)))
    except Exception as error:
        return f"set of names ({error_text(error)})", False
    if imported.digest == source.digest:
        return "", imported.in_memos == source.in_memos
    names = (name for name, part in source.parts.items() if imported.parts.get(name) != part)
    return listed(names) or "result", False
