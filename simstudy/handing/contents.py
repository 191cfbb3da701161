"""Which of the user's files a study needs, and the places that they take in its archive."""

import os
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from simstudy.errors import InputError
from simstudy.freshness import watchlist
from simstudy.freshness.files import is_visible, project_name
from simstudy.freshness.inspection import Inspection
from simstudy.plugins.paths import is_full_path
from simstudy.plugins.usercode import is_user_path
from simstudy.running.job import PackedJob
from simstudy.store.folder import Folder
from simstudy.store.manifest import Manifest

_SOURCE = (".py", ".r")
_QUOTED = re.compile(r"""["']([^"'\n]+)["']""")
_LIBRARY = "lib"


@dataclass
class Contents:
    """The files that go into an archive.

    Attributes
    ----------
    root, base
        The study's folder, and the nearest one that also holds all that it needs.
    files
        The source of each, by its place under `base`.
    """

    root: Path
    base: Path
    files: dict[Path, Path]
    import_folders: list[Path] = field(default_factory=list)


def contents_of(folder: Folder, packed: PackedJob, inspection: Inspection | None) -> Contents:
    """Find what a study needs.

    A script's study has no inspection, as only its script can remake it.
    """
    manifest, study = folder.manifest, folder.manifest.study
    root = (
        (folder.path / study.root).resolve()
        if study.root or not inspection
        else inspection.study.root
    )
    modules = {
        Path(each.file): name for name, each in packed.sources.items() if os.path.isfile(each.file)
    }
    plugins = {(folder.path / each).resolve() for each in study.plugins}
    far = {
        path: name
        for path, name in modules.items()
        if not project_name(str(path), str(root)) and path not in plugins
    }
    needed = {
        *plugins,
        *(modules.keys() - far.keys()),
        *_seen_in_use(manifest, root, inspection is None),
    }
    needed |= set(map(Path, packed.r_program.contents if packed.r_program else ()))
    if inspection:
        for each in inspection.study.finder.files:
            if each.start is None and not project_name(each.written, str(root)):
                raise outside_project(each.written)
        needed |= {path for each in inspection.study.finder.files for path in each.paths[:1]}
        needed |= watchlist.files(inspection) - far.keys()
    written = {root / each for each in manifest.evidence.written} if manifest.evidence else set()
    script = root / study.file
    paths = set(_members(map(_tidied, needed), folder.path.resolve(), root)) - written - {script}
    folders = [root, _tidied(root / study.working_folder), *(each.parent for each in paths)]
    base = Path(os.path.commonpath(folders))
    if base == Path(base.anchor) != root:
        raise InputError("the study's files have no folder in common. Move them into one project.")
    contents = Contents(root, base, {each.relative_to(base): each for each in sorted(paths)})
    for path, name in modules.items():
        top = path.parents[name.count(".") + (path.stem == "__init__")]
        home = base / _LIBRARY if path in far else top
        contents.files[(home / path.relative_to(top)).relative_to(base)] = path
        if home not in contents.import_folders and path not in plugins:
            contents.import_folders.append(home)
    for path in (each for each in contents.files.values() if each.suffix.lower() in _SOURCE):
        for text in paths_in(path.read_text("utf-8", "replace"), base):
            raise InputError(
                f"{path.name} has the full path {text}, which a stranger will not have. Write it "
                "from the study's folder, and run the study again."
            )
    return contents


def paths_in(code: str, base: Path) -> list[str]:
    """Return the code's full paths to the project, or to data elsewhere."""
    texts = filter(is_full_path, _QUOTED.findall(code))
    return [each for each in texts if Path(each).is_relative_to(base) or is_data(each)]


def is_data(path: str) -> bool:
    return (
        os.path.isfile(path)
        and is_user_path(path)
        and not (os.name == "posix" and os.access(path, os.X_OK))
    )


def outside_project(path: str) -> InputError:
    return InputError(
        f"the study reads {path}, which is outside its project. Move it in, and run it again."
    )


def _seen_in_use(manifest: Manifest, root: Path, with_unread: bool) -> Iterator[Path]:
    """Yield the files that the current plugins used, leaving out those of dropped plugins."""
    if (evidence := manifest.evidence) is None:
        return
    study = manifest.study
    current = {"", *study.cells, *(f"score {each}" for each in study.scores)}
    current |= {f"estimator {manifest.estimators[each].name}" for each in study.estimators}
    for name in evidence.files:
        readers = {each for own in evidence.readers.get(name, {}).values() for each in own}
        is_unread_input = not readers and (with_unread or not name.endswith(".py"))
        if readers & current or is_unread_input:
            yield root / name


def _tidied(path: Path) -> Path:
    """Make a path absolute without following links, since the study's code goes by their names."""
    return Path(os.path.abspath(path))


def _members(paths: Iterable[Path], results: Path, root: Path) -> Iterator[Path]:
    for path in paths:
        if path.is_file():
            yield path
        elif not root.is_relative_to(path):  # To list the project's folder is not to need it all.
            for member in path.rglob("*"):
                is_shown = all(map(is_visible, member.relative_to(path).parts))
                if member.is_file() and is_shown and not member.is_relative_to(results):
                    yield member
