"""What a study may rest on, although the walk over its code cannot tell for sure."""

import sys
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from simstudy.hashing.files import project_name, watched_digest
from simstudy.hashing.graph import short_hash
from simstudy.hashing.usercode import is_user_module, location
from simstudy.staleness.inspection import Inspection

_LONGEST_NAME = 1000


def states(inspection: Inspection) -> dict[str, str]:
    """Return digests of the source that `files` leaves out, by their names in messages."""
    study = inspection.study
    files = (project_name(str(module.__file__), str(study.root)) for module in inspection.modules)
    digests = {"the list of your modules": short_hash(sorted(filter(None, files)))}
    if study.registry.r:
        digests["your R code"] = study.registry.r.digest
    named = sorted((mention.name, mention.fingerprint.exact) for mention in inspection.mentions)
    digests["what your formulas and other strings refer to"] = short_hash(named)
    installed = (plugin for plugin in study.plugins.values() if plugin.version)
    for home in sorted({plugin.function.__module__ for plugin in installed}):
        top = sys.modules[home.partition(".")[0]]
        # The package is installed for editing.
        if is_user_module(top) and (place := location(top)):
            folder = Path(place).parent if place.endswith("__init__.py") else Path(place)
            digests[f"the source of {top.__name__}"] = watched_digest(folder)
    for module in inspection.modules:
        if not project_name(str(module.__file__), str(study.root)):
            digests[f"the module {module.__name__}"] = watched_digest(Path(str(module.__file__)))
    return digests


def files(inspection: Inspection) -> set[Path]:
    """Return the user's source, and the files that it names, which may be opened unseen."""
    study = inspection.study
    modules = [
        *inspection.modules,
        *(m for f in inspection.fingerprints for m in f.modules.values()),
    ]
    sources = {
        Path(place)
        for module in modules
        if is_user_module(module) and not inspection.is_installed(module.__name__)
        if (place := location(module)) and place.endswith(".py")
    }
    given = inspection.given_texts
    texts = given.union(*(fingerprint.texts for fingerprint in inspection.of_users_plugins))
    # A command line names a file as one of its words.
    texts |= {word for text in texts for word in text.split()}
    folders = {Path.cwd(), study.root, *(source.parent for source in sources)}
    named = set(_named(texts, folders))
    named |= set(_named(texts, {path for path in named if path.is_dir()} - folders))
    inputs = {path for path in named if path.is_file() and path.stat().st_size}
    inputs |= {path for path in _named(given, folders) if path.is_dir()}
    return sources | (inputs - set[Path]().union(*declared(inspection).values()))


def declared(inspection: Inspection) -> dict[str, set[Path]]:
    """Return, by plugin, the files that its fingerprint or its parameters' digests cover."""
    covered: dict[str, set[Path]] = {}
    for plugin, arguments in inspection.study.calls:
        if plugin.key not in covered:
            covered[plugin.key] = {p.resolve() for f in inspection.depends(plugin) for p in f.paths}
        covered[plugin.key] |= {
            path.resolve() for file in arguments.files.values() for path in file.paths
        }
    return covered


def _named(texts: set[str], folders: set[Path]) -> Iterator[Path]:
    names = [text for text in texts if text.strip("./\\ ") and len(text) < _LONGEST_NAME]
    for folder in folders:
        for name in {*names, *(name.lstrip("/\\") for name in names)}:
            with suppress(OSError, ValueError):  # Most texts are no path.
                if (folder / name).exists():
                    yield (folder / name).resolve()
