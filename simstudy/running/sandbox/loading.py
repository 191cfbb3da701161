"""Unpacking the plugins that the driver shipped."""

import pickle
import sys
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path

from simstudy.errors import InputError, RunError, error_text
from simstudy.freshness.fingerprint import fingerprint
from simstudy.freshness.numba_cache import cached_under
from simstudy.plugins.api import declared
from simstudy.r.catalogue import version_names
from simstudy.r.process import RError, running
from simstudy.running.job import FromSource, Job, PackedJob
from simstudy.running.portable import loaded
from simstudy.running.sandbox.importing import ShippedModules
from simstudy.wording import listed


@contextmanager
def unpacked(packed: PackedJob, scratch: Path) -> Iterator[tuple[Job, list[str]]]:
    """Yield the job, and anything that the user should know about how it was loaded."""
    shipped = ShippedModules(
        packed.sources, packed.from_source.modules if packed.from_source else ()
    )
    path, plugins = list(sys.path), dict(declared)
    sys.path.extend(folder for folder in packed.folders if folder not in path)
    try:
        with shipped.installed(scratch), cached_under(packed.code), _with_r(packed) as mismatches:
            job, notices = _load(packed, shipped)
            yield job, notices + mismatches
    finally:  # `replay` does this in the user's own process.
        sys.path[:] = path
        declared.clear()
        declared.update(plugins)


@contextmanager
def _with_r(packed: PackedJob) -> Iterator[list[str]]:
    """Start R if the job needs it, and give a notice of each version that is not the driver's."""
    with ExitStack() as stack:
        wanted, installed = packed.r_versions or {}, {}
        try:
            if packed.r_program:
                process = stack.enter_context(running(packed.r_program))
                names = [name.rpartition(" ")[2] for name in wanted]
                installed = version_names(process.ask("versions", names)) if wanted else {}
        except (InputError, RError) as error:
            raise RunError(f"a worker could not load the R files: {error}") from error
        yield [
            f"version mismatch: {name} is {installed.get(name, 'not installed')} on a worker but "
            f"{version} here. Results may differ."
            for name, version in wanted.items()
            if installed.get(name) != version
        ]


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
