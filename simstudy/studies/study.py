"""A study: its settings, and the cells and estimators that they resolve to."""

import math
from collections.abc import Callable, Mapping, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, NamedTuple

from simstudy.hashing.paths import script_file, script_folder
from simstudy.measures.goals import checked_goals
from simstudy.measures.scores import Side, Sides
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.registry import Plugin, Registry
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.studies.arguments import Arguments
from simstudy.studies.axes import NamedPlugins, as_axis, with_key
from simstudy.studies.files import bundled, find_study, read_study
from simstudy.studies.grid import Cell, check_same_draws, expand_grid
from simstudy.studies.inputs import InputFinder, check_separators
from simstudy.studies.methods import MAX_METHODS, Method, expand_methods
from simstudy.studies.settings import Settings, validate_settings
from simstudy.util.errors import InputError, located, path_of

MAX_ESTIMATORS = 10_000

Edit = Callable[[Settings], Settings]


@dataclass(frozen=True)
class ResolvedStudy:
    settings: Settings
    cells: list[Cell]
    methods: list[Method]
    registry: Registry
    finder: InputFinder
    root: Path
    scores: Sequence[Method] = ()
    skipped: int = 0
    file: Path | None = None  # This is the study file or the script, if it is the user's.
    stored_collation: str = ""  # R sorted texts by this in the folder's earlier runs.
    overrides: dict[str, Any] = field(default_factory=dict)  # These keys replaced the file's.

    @property
    def calls(self) -> list[tuple[Plugin, Arguments]]:
        designs = [(cell.design, cell.arguments) for cell in self.cells]
        return designs + [
            (method.estimator, method.arguments) for method in [*self.methods, *self.scores]
        ]

    @property
    def r_collation(self) -> str:
        """The order of texts in R: that of the study's first run, whatever today's locale."""
        return self.stored_collation or (
            self.registry.r.program.collation if self.registry.r else ""
        )

    @property
    def sides(self) -> Sides:
        declared = {score.label: score.estimator.declaration for score in self.scores}
        return {name: Side(score.better, score.ideal) for name, score in declared.items()}

    @property
    def plugins(self) -> dict[str, Plugin]:
        return {plugin.key: plugin for plugin, _ in self.calls}


class Study:
    """A study built in Python, from the keys of a study file, which are checked at once.

    Parameters
    ----------
    grid
        One block, or a list of them. A block maps "design" to a design (a function or a name)
        and each parameter to a value or a list of values; lists are crossed. Its optional
        "scenarios" is a data frame or a file, with a cell for each row. Its optional
        "estimators" lists the labels that run on it.
    estimators
        Functions, names, or mappings with "name", an optional "label", and parameters. Its
        "vary" maps parameters to lists of values, which are crossed.
    reps
        Replications per cell; with `target_mcse`, the number to start from.
    seed
        The study's seed.
    plugins
        Python or R files to take further designs and estimators from.
    timeout
        Seconds allowed for one plugin call.
    target_mcse
        Maps measures, such as "bias", or scores to the Monte Carlo standard error to reach.
    max_reps
        The cap on replications per cell under `target_mcse`.
    cluster
        Settings for workers started through dask-jobqueue.
    name
        The study's title, and the name of its default results folder.
    scores
        Functions or names. Each is applied to every result.
    same_draws_across
        Parameters to leave out of the seeds, so that cells that differ only in them get the same
        random numbers.
    threads
        The threads that each worker's libraries may use.
    labels
        Display text for any name or level, which every table, plot and report then uses.
    aim
        A sentence on what the study is for, for the report and for `describe`.
    encoding
        The encoding of the files of scenarios, if it is not UTF-8.
    keep
        Shared steps or estimators whose values are stored, for later estimators and scores.

    Examples
    --------
    >>> import simstudy as ss
    >>> grid = {"design": "beta", "n": [100, 200], "p": 3, "k": 2}
    >>> study = ss.Study(grid=grid, estimators=["aml", "aml_plus"], reps=50)
    >>> int(ss.plan(study).counts["missing"].sum())
    200
    """

    def __init__(
        self,
        *,
        grid: Mapping[str, Any] | Sequence[Mapping[str, Any]],
        estimators: Sequence[str | Callable[..., Any] | Mapping[str, Any]],
        reps: int,
        seed: int = 0,
        plugins: Sequence[str | Path] = (),
        timeout: float | None = None,
        target_mcse: Mapping[str, float] | None = None,
        max_reps: int | None = None,
        cluster: Mapping[str, Any] | None = None,
        name: str = "study",
        scores: Sequence[str | Callable[..., Any]] = (),
        same_draws_across: Sequence[str] = (),
        threads: int = 1,
        labels: Mapping[Any, str] | None = None,
        aim: str = "",
        encoding: str | None = None,
        keep: Sequence[str | Callable[..., Any]] = (),
    ) -> None:
        self._keys = {key: value for key, value in locals().items() if key != "self"}
        self._keys["labels"] = labels or {}
        self._folder = Path.cwd()
        self._root = script_folder()
        resolve(self)

    def __repr__(self) -> str:
        return f"Study({self._keys['name']!r}, reps={self._keys['reps']})"


def resolve(study: Study | str | Path, edit: Edit | None = None, **overrides: Any) -> ResolvedStudy:
    """Load a study's plugins as they are now, and expand its grid."""
    overrides = {key: value for key, value in overrides.items() if value is not None}
    if isinstance(study, Study):
        keys = study._keys | overrides
        resolved = resolve_keys(keys, study._folder, study._root, in_process=True, edit=edit)
        return replace(resolved, file=script_file())
    path = find_study(study)
    keys = {"name": path.stem} | read_study(path) | overrides
    with located(study):
        folder = path.resolve().parent
        is_bundled = path in bundled().values()
        resolved = resolve_keys(keys, folder, Path.cwd() if is_bundled else folder, edit=edit)
        used = {key: getattr(resolved.settings, key) for key in overrides}
        return replace(resolved, file=None if is_bundled else path.resolve(), overrides=used)


class StudyParameters(NamedTuple):
    designs: list[Parameters]
    estimators: list[Parameters]
    entries: list[Mapping[str, Any]]  # These are the blocks and estimators as they are written.


def parameters_in(study: Study | str | Path) -> StudyParameters:
    """Return the parameters of a study's designs and estimators, which may still lack values."""
    if isinstance(study, Study):
        keys, folder = study._keys, study._folder
    else:
        keys = read_study(path := find_study(study))
        folder = path.resolve().parent
    with nullcontext() if isinstance(study, Study) else located(study):
        settings = validate_settings(keys)
        registry = Registry(_plugin_files(settings, folder), isinstance(study, Study), folder)
        designs = [
            design
            for b in settings.grid
            for design in as_axis("design", with_key(b, "design")["design"])
        ]
        estimators = [
            with_key(entry, "name")["name"] if isinstance(entry, Mapping) else entry
            for entry in settings.estimators
        ]
        return StudyParameters(
            [Parameters(registry.get("design", design)) for design in designs],
            [Parameters(registry.get("estimator", estimator)) for estimator in estimators],
            [
                entry
                for entry in (*settings.grid, *settings.estimators)
                if isinstance(entry, Mapping)
            ],
        )


def _plugin_files(settings: Settings, folder: Path) -> list[Path]:
    paths = [path_of(path, "a plugin file") for path in settings.plugins]
    for path in paths:
        check_separators(str(path), [folder])
    return list(dict.fromkeys((folder / path).resolve() for path in paths))


def resolve_keys(
    keys: dict[str, Any],
    folder: Path,
    root: Path,
    in_process: bool = False,
    inputs: Sequence[Path] = (),
    edit: Edit | None = None,
) -> ResolvedStudy:
    """Resolve a study's keys. Plugin files are in `folder`, and their inputs may be in `inputs`."""
    settings = validate_settings(keys)
    settings = edit(settings) if edit else settings
    registry = Registry(_plugin_files(settings, folder), in_process, root)
    finder = InputFinder(inputs or [Path.cwd(), folder])
    catalogue = NamedPlugins(
        registry, finder, root, {name: settings.grid[0][name][0] for name in settings.passed_on}
    )
    _check_estimator_count(settings.estimators)
    methods = expand_methods(settings.estimators, catalogue, settings.same_draws_across)
    cells, skipped = expand_grid(settings.grid, catalogue, methods, settings.encoding)
    check_same_draws(settings.same_draws_across, cells, methods)
    with located("scores"):
        scores = _scores(settings.scores, catalogue)
    study = ResolvedStudy(settings, cells, methods, registry, finder, root, scores, skipped)
    checked_goals(settings.target_mcse or {}, "target_mcse", study.sides)
    return study


def _check_estimator_count(entries: Sequence[Any]) -> None:
    """Refuse entries that together would give too many estimators, before they are expanded."""
    count = 0
    for entry in entries:
        varied = entry.get("vary_", entry.get("vary")) if isinstance(entry, Mapping) else None
        axes = varied.values() if isinstance(varied, Mapping) else ()
        lengths = (len(values) for values in axes if isinstance(values, list | tuple))
        count += min(math.prod(lengths), MAX_METHODS)  # A larger entry has a message of its own.
    if count > MAX_ESTIMATORS:
        raise InputError(f"the study has more than the limit of {MAX_ESTIMATORS:,} estimators.")


def _scores(entries: Sequence[Any], catalogue: NamedPlugins) -> list[Method]:
    scores = {}
    for entry in entries:
        parameters = catalogue.parameters("score", entry)
        plugin = parameters.plugin
        if plugin.name == SOLE_ESTIMAND or not plugin.name.replace(".", "_").isidentifier():
            raise InputError(f"a score cannot be called {plugin.name!r}. Give it another name.")
        scores[plugin.name] = Method(plugin.name, plugin, catalogue.arguments(parameters, {}))
    return list(scores.values())
