"""Which of the user's files a study needs, and the places that they take in its archive."""

import json
import os
import re
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path

from simstudy.archiving.letter_case import check_letter_case
from simstudy.archiving.privacy import Privacy, files_in, members_of
from simstudy.hashing.files import project_name
from simstudy.hashing.paths import is_full_path
from simstudy.staleness.inspection import Inspection
from simstudy.store.folder import Folder
from simstudy.store.manifest import Manifest
from simstudy.studies.files import read_study
from simstudy.studies.settings import validate_settings
from simstudy.util.errors import InputError
from simstudy.util.wording import listed
from simstudy.worker.file_tracker import FileUse
from simstudy.worker.job import PackedJob

_SOURCE = (".py", ".r")
_QUOTED = re.compile(r"""["']([^"'\n]+)["']""")
_LIBRARY = "lib"
_ELSEWHERE = "elsewhere"
_R_STARTUP = {"R_PROFILE_USER": ".Rprofile", "R_ENVIRON_USER": ".Renviron"}


@dataclass
class Contents:
    """The files that go into an archive.

    Attributes
    ----------
    root, base
        The study's folder, and the nearest one that also holds all that it needs.
    files
        The source of each, by its place under `base`.
    withheld
        The same for the files that the study reads, and that `exclude` keeps out.
    folders
        The places of the folders that the study needs, even if they are empty.
    fixed
        For each file that the study seeks at a fixed path, that path and its place under `base`.
    """

    root: Path
    base: Path
    files: dict[Path, Path] = field(default_factory=dict)
    withheld: dict[Path, Path] = field(default_factory=dict)
    folders: list[Path] = field(default_factory=list)
    import_folders: list[Path] = field(default_factory=list)
    fixed: dict[str, Path] = field(default_factory=dict)


class NeededFiles:
    """The files that a study needs, from all the evidence of them. A script has no `inspection`.

    Attributes
    ----------
    files
        The study's source, and the files that its plugins declare or were seen to use.
    """

    def __init__(
        self,
        folder: Folder,
        packed: PackedJob,
        inspection: Inspection | None,
        uses: Collection[FileUse],
        privacy: Privacy,
    ) -> None:
        self._manifest = folder.manifest
        self._privacy = privacy
        study = folder.manifest.study
        self._results = folder.path.resolve()
        self.root = root = root_of(folder)
        self._modules = {
            Path(source.file): name
            for name, source in packed.sources.items()
            if os.path.isfile(source.file)
        }
        self._plugins = {(folder.path / name).resolve() for name in study.plugins}
        self._source = {*self._plugins, *self._modules}
        evidence = folder.manifest.evidence
        outputs = [
            *(evidence.written if evidence else ()),
            *(use.file for use in uses if use.how == "written"),
        ]
        self._outputs = {_absolute(root / name) for name in outputs}
        used = {_absolute(root / use.file) for use in uses} | set(
            _read_in_runs(self._manifest, root)
        )
        used = {path for path in used - self._outputs if not root.is_relative_to(path)}
        listed_folders = [path for path in used if path.is_dir() and not privacy.why_private(path)]
        self._folders = [
            *listed_folders,
            *(output.parent for output in self._outputs if not privacy.why_private(output)),
        ]
        self._listed = self._packable(
            path for place in listed_folders for path in members_of(place) if path.is_file()
        )
        self._r_startup = _r_startup_files(root) if packed.r_program else {}
        in_r = map(Path, packed.r_program.contents if packed.r_program else ())
        self.files = self._source | self._packable(
            [
                *(path for path in used if path.is_file()),
                *in_r,
                *files_in(_declared(inspection) if inspection else ()),
            ]
        )
        self._fixed = self._at_fixed_paths()
        self.files |= set(self._fixed.values())
        self._named = [_absolute(root / name) for name in (evidence.files if evidence else ())]
        self._named += (
            (file.paths[0] for file in inspection.study.finder.files) if inspection else ()
        )
        as_written = [*(_absolute(root / use.file) for use in uses), *self._named]
        if study.file.endswith(".toml") and (root / study.file).is_file():
            as_written += (_absolute(root / name) for name in _plugins_in(root / study.file))
        needed = {str(path).lower() for path in self.files}
        check_letter_case((path for path in as_written if str(path).lower() in needed), root)

    @property
    def environment(self) -> dict[str, str]:
        """The variables that keep a copy of the study from reading R's startup files unasked."""
        unneeded = (name for name, path in self._r_startup.items() if path not in self.files)
        return dict.fromkeys(unneeded, os.devnull)

    def add_missing(self, messages: Iterable[str]) -> bool:
        """Add the likeliest files that a copy with these errors lacked. Say if there were any."""
        text = "\n".join(messages)
        # Compiled code opens a file unseen. The study's code must also name it.
        named = (
            path
            for path in self._named
            if re.search(rf"(?<![\w.-]){re.escape(path.name)}(?![\w-])", text)
        )
        # A plugin that lists a folder may depend on files that it did not open.
        kinds = {(path.parent, path.suffix) for path in self.files}
        similar = {path for path in self._listed if (path.parent, path.suffix) in kinds}
        startup = set(self._r_startup.values())
        for candidates in (self._packable(files_in(named)), similar, self._listed, startup):
            if missing := candidates - self.files:
                self.files |= missing
                return True
        return False

    def _at_fixed_paths(self) -> dict[str, Path]:
        """Return the files beyond the project that the code or a parameter names in full.

        A copy of the study would find them too, so it cannot show that they are needed.
        """
        sources = (path for path in self.files if path.suffix.lower() in _SOURCE)
        codes = [path.read_text("utf-8", "replace") for path in sources]
        texts = _QUOTED.findall("\n".join([*codes, json.dumps(self._manifest.study.keys)]))
        paths = {text: os.path.expanduser(text) for text in texts}
        return {
            text: file
            for text, path in paths.items()
            if is_full_path(path) and os.path.isfile(path)
            for file in self._packable([Path(path)])
            if self._privacy.why_private(file)
        }

    def contents(self) -> Contents:
        """Give each file its place. Refuse a private one that neither option names."""
        privacy = self._privacy
        root = self.root
        withheld = set(filter(privacy.is_excluded, self.files))
        self._check_privacy(self.files - withheld - privacy.included - self._source)
        external = {
            path for path in self._modules if not project_name(str(path), str(root))
        } - self._plugins
        packed = (
            (self.files | privacy.included)
            - withheld
            - external
            - {root / self._manifest.study.file}
        )
        working = _absolute(root / self._manifest.study.working_folder)
        movable = {path for path in packed | withheld if _keeps_relative_path(path, root, privacy)}
        if unrelated := self._plugins - movable:
            raise InputError(
                f"{listed(map(str, sorted(unrelated)))} and the study in {root} have no folder in "
                "common. Move them into one project."
            )
        folders = [
            root,
            working,
            *(folder for folder in self._folders if not folder.is_relative_to(self._results)),
        ]
        base = Path(os.path.commonpath([*folders, *(path.parent for path in movable)]))
        contents = Contents(root, base, folders=[place.relative_to(base) for place in folders])
        for path in sorted(packed | withheld):
            place = (
                path.relative_to(base) if path in movable else Path(_ELSEWHERE, *path.parts[-2:])
            )
            (contents.withheld if path in withheld else contents.files)[place] = path
        fixed = self._fixed | {f"~/{path.name}": path for path in self._r_startup.values()}
        places = {path: place for place, path in contents.files.items()}
        contents.fixed = {text: places[path] for text, path in fixed.items() if path in places}
        self._place_modules(contents, external, withheld)
        self._check_paths(contents)
        return contents

    def _packable(self, files: Iterable[Path]) -> set[Path]:
        """Return these files, less outputs, results and installed files."""
        return {
            path
            for path in map(_absolute, files)
            if path not in self._outputs
            and not path.is_relative_to(self._results)
            and not self._privacy.is_installed(path)
        }

    def _check_privacy(self, files: set[Path]) -> None:
        reasons = {path: why for path in sorted(files) if (why := self._privacy.why_private(path))}
        if reasons:
            names = listed((f"{self.name_of(path)} ({why})" for path, why in reasons.items()), 20)
            raise InputError(
                f"the study reads {names}. An archive is for publishing, so name each in include "
                "(--include) to pack it, or in exclude (--exclude) to keep it out."
            )

    def name_of(self, path: Path) -> str:
        return (
            path.relative_to(self.root).as_posix() if path.is_relative_to(self.root) else str(path)
        )

    def _place_modules(self, contents: Contents, external: set[Path], withheld: set[Path]) -> None:
        for path, name in self._modules.items():
            top = path.parents[name.count(".") + (path.stem == "__init__")]
            import_folder = contents.base / _LIBRARY if path in external else top
            place = (import_folder / path.relative_to(top)).relative_to(contents.base)
            (contents.withheld if path in withheld else contents.files)[place] = path
            if import_folder not in contents.import_folders and path not in self._plugins:
                contents.import_folders.append(import_folder)

    def _check_paths(self, contents: Contents) -> None:
        """Refuse code that reaches a file by its full path, unless an option names that file."""
        for source in (path for path in contents.files.values() if path.suffix.lower() in _SOURCE):
            for text in self.full_paths_in(source.read_text("utf-8", "replace"), contents.base):
                raise InputError(
                    f"{source.name} has the full path {text}, which a reader will not have. "
                    "Write it from the study's folder, and run the study again."
                )

    def full_paths_in(self, code: str, base: Path) -> list[str]:
        """Return the code's full paths into the project, less those that an option names."""
        paths = {text: Path(text) for text in _QUOTED.findall(code) if is_full_path(text)}
        return [
            text
            for text, path in paths.items()
            if path.is_relative_to(base)
            and not (self._privacy.is_excluded(path) or self._is_included_from_outside(path))
        ]

    def _is_included_from_outside(self, path: Path) -> bool:
        return path in self._privacy.included and bool(self._privacy.why_private(path))


def _r_startup_files(root: Path) -> dict[str, Path]:
    """Return the files in the home folder that R reads at its start, by their variables."""
    return {
        variable: Path.home() / name
        for variable, name in _R_STARTUP.items()
        if variable not in os.environ
        and (Path.home() / name).is_file()
        and not (root / name).exists()
    }


def _plugins_in(study_file: Path) -> list[str]:
    """Return the plugin files as a study file spells them, if it can still be read."""
    try:
        return list(map(str, validate_settings(read_study(study_file)).plugins))
    except InputError:
        return []


def root_of(folder: Folder) -> Path:
    return (folder.path / folder.manifest.study.root).resolve()


def _keeps_relative_path(path: Path, root: Path, privacy: Privacy) -> bool:
    """Return whether a file can keep its path relative to the study's folder."""
    shared = next((place for place in path.parents if root.is_relative_to(place)), None)
    return shared is not None and (shared != Path(root.anchor) or not privacy.why_private(path))


def _declared(inspection: Inspection) -> Iterator[Path]:
    """Yield the files in `depends`, and those that a parameter gives as a path and no mere word."""
    study = inspection.study
    for plugin in study.plugins.values():
        yield from (file.paths[0] for file in inspection.depends(plugin))
    yield from (file.paths[0] for file in study.finder.files if re.search(r"[./\\]", file.written))


def _read_in_runs(manifest: Manifest, root: Path) -> Iterator[Path]:
    """Yield the files that the current study's plugins were seen to read in any replication."""
    study = manifest.study
    current = {*study.cells, *(f"score {name}" for name in study.scores)}
    current |= {f"estimator {manifest.estimators[label].name}" for label in study.estimators}
    plugins = {*current, *(f"design {manifest.cells[cell].design}" for cell in study.cells)}
    parts = {
        part.partition(".<locals>")[0]
        for key in plugins & manifest.plugins.keys()
        for part in manifest.plugins[key].parts
    }
    for name, by_function in (manifest.evidence.readers if manifest.evidence else {}).items():
        # A setup or a shared step has no reader's name, and is known by its function.
        if any(
            current & {*readers} or ("" in readers and function in parts)
            for function, readers in by_function.items()
        ):
            yield _absolute(root / name)


def _absolute(path: Path) -> Path:
    """Make a path absolute without following links, since the study's code goes by their names."""
    return Path(os.path.abspath(path))
