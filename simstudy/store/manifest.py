"""manifest.json: what the rows of a results folder were computed from."""

import json
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field, fields, replace
from functools import cache, cached_property
from pathlib import Path
from typing import TypeVar

from pydantic import TypeAdapter

from simstudy.store.columns import cell_label, free_name
from simstudy.store.disk import read_with_retries, write_atomically
from simstudy.store.factors import factors_among, value_key
from simstudy.store.parts import Key, Unit
from simstudy.store.records import (
    FORMAT_VERSION,
    Caution,
    CellRecord,
    Environment,
    EstimatorRecord,
    Evidence,
    PluginRecord,
    Provenance,
    RunRecord,
    StudyRecord,
    as_stored_json,
    digest_of,
)
from simstudy.util.errors import InputError, unknown
from simstudy.util.wording import listed

MANIFEST_FILE = "manifest.json"

Record = TypeVar("Record")


@dataclass
class Manifest:
    """The latest `study` run in a folder, with tables that also keep what it has dropped."""

    study: StudyRecord
    cells: dict[str, CellRecord]
    estimators: dict[str, EstimatorRecord]
    plugins: dict[str, PluginRecord]  # The keys are a kind and a name, as in "design beta".
    libraries: dict[str, str]  # These are the latest run's, whether or not it computed anything.
    runs: list[RunRecord] = field(default_factory=list)
    cautions: list[Caution] = field(default_factory=list)
    evidence: Evidence | None = None
    # These stale rows are on their way to set-aside/.
    refuted: list[Unit] = field(default_factory=list)
    refuted_group: str = ""  # This names the latest such rows there.
    # The cells that checks within a budget have reached are listed, with the latest last.
    checked_cells: list[str] = field(default_factory=list)
    # These changes call for a check of every cell, which no run has made yet.
    unchecked_changes: list[str] = field(default_factory=list)
    environments: list[Environment] = field(default_factory=list)
    format_version: int = FORMAT_VERSION  # This is the version that was read.

    @classmethod
    def read(cls, folder: Path) -> "Manifest":
        not_results = InputError(
            f"{folder} is not a simstudy results folder: its {MANIFEST_FILE} is missing, damaged "
            "or another program's. Name a results folder, or for a new run an empty one."
        )
        try:
            content = json.loads(read_with_retries(folder / MANIFEST_FILE, Path.read_bytes))
            if (version := content["format_version"]) > FORMAT_VERSION:
                raise InputError(
                    f"{folder} has results format {version}, newer than this simstudy reads "
                    f"({FORMAT_VERSION}). Upgrade simstudy."
                )
            return _validator().validate_python(content)
        except InputError:
            raise
        except (FileNotFoundError, NotADirectoryError, ValueError, KeyError, TypeError) as error:
            raise not_results from error

    def write(self, folder: Path, staging: Path) -> None:
        content = {field.name: getattr(self, field.name) for field in fields(self)}
        text = (
            json.dumps(
                content | {"format_version": FORMAT_VERSION}, indent=1, default=as_stored_json
            )
            + "\n"
        )
        write_atomically(folder / MANIFEST_FILE, lambda file: file.write(text.encode()), staging)

    def merged_with(self, old: "Manifest", folder: Path) -> "Manifest":
        """Return this manifest, followed by whatever only the old one knows."""
        old.check_has_study(folder)
        if old.study.seed != self.study.seed:
            raise InputError(
                f"{folder} holds results for seed {old.study.seed}, not seed "
                f"{self.study.seed}. Use that seed, or another folder (--out)."
            )
        self._inherit(old)
        return replace(
            self,
            format_version=FORMAT_VERSION,
            cells=_followed_by(self.cells, old.cells),
            estimators=_followed_by(self.estimators, old.estimators),
            plugins=_followed_by(self.plugins, old.plugins),
            runs=old.runs,
            environments=old.environments,
            unchecked_changes=old.unchecked_changes,
            refuted=[],
            refuted_group=old.refuted_group,
            checked_cells=old.checked_cells,
            evidence=old.evidence,
            cautions=self.cautions
            + [caution for caution in old.cautions if caution not in self.cautions],
        )

    @property
    def is_from_elsewhere(self) -> bool:
        """Whether `summarize` made these results."""
        return not self.plugins

    def check_has_study(self, folder: Path) -> None:
        """Refuse results that were made elsewhere, since they cannot be computed again."""
        if self.is_from_elsewhere:
            raise InputError(
                f"{folder} holds results made elsewhere, with no study behind them. "
                "It is for table, plot and report."
            )

    def asks_for(self, cell: str, label: str) -> bool:
        """Return whether the latest study runs this estimator on this cell."""
        study = self.study
        return cell in self._current_cells and label in study.estimators_by_cell.get(
            cell, study.estimators
        )

    @property
    def with_earlier_seeds(self) -> list[str]:
        """The plugins that keep the seeds from before a new parameter, which a new folder lacks."""
        cells = (self.cells[cell] for cell in self.study.cells)
        estimators = (self.estimators[label] for label in self.study.estimators)
        designs = {f"design {cell.design}" for cell in cells if cell.gained}
        return sorted(designs | {f"estimator {one.name}" for one in estimators if one.is_pinned})

    @cached_property
    def _current_cells(self) -> frozenset[str]:
        return frozenset(self.study.cells)

    def without_dropped(self) -> "Manifest":
        """Return a copy that has only the cells, estimators and scores of the latest study."""
        study = self.study
        dropped = {f"score {name}" for name in self.scores if name not in study.scores}
        return replace(
            self,
            cells={cell: self.cells[cell] for cell in self.cells if cell in self._current_cells},
            estimators={label: self.estimators[label] for label in study.estimators},
            plugins={key: plugin for key, plugin in self.plugins.items() if key not in dropped},
        )

    def with_dropped(self) -> "Manifest":
        """Return a copy whose study has every cell, estimator and score that is known.

        After an accepted parameter, a dropped cell may differ from another in its seeds alone. It
        is given a parameter that says so.
        """
        seeds = free_name("seeds", (name for cell in self.cells.values() for name in cell.params))
        cells = dict(self.cells)
        seen: set[str] = set()
        for key in sorted(cells, key=lambda key: key not in self._current_cells):
            if (values := value_key([cells[key].design, cells[key].params])) in seen:
                cells[key] = replace(cells[key], params=cells[key].params | {seeds: "other"})
            seen.add(values)
        study = replace(
            self.study,
            cells=list(self.cells),
            estimators=list(self.estimators),
            estimators_by_cell={},
            scores=list(self.scores),
        )
        return replace(self, study=study, cells=cells)

    def check_estimator(self, label: object, stored: Collection[str] = ()) -> None:
        """Refuse an unknown label. The `stored` ones include those that the study has dropped."""
        if isinstance(label, str) and label in self.estimators:
            return
        if isinstance(label, str) and label in stored:
            raise InputError(
                f"the latest study has dropped the estimator {label}. To see its results, load "
                "them with dropped=True (--dropped)."
            )
        if isinstance(label, str) and re.search(r",(?![^[]*])", label):
            raise InputError(
                f"unknown estimator {label!r}. To name several, repeat the flag (--estimator A "
                f"--estimator B), or give a list. Choose from: {listed(self.estimators, 25)}."
            )
        raise unknown("estimator", label, self.estimators)

    def shown_label(self, label: str) -> str:
        """Return an estimator's label for a reader, with a varied value of 1.0 written as 1."""
        shown = label
        for name, value in self.estimators[label].varied.items():
            if isinstance(value, float):
                shown = re.sub(rf"([\[,]{re.escape(name)}=-?\d+)\.0(?=[],])", r"\1", shown)
        return label if shown in self.estimators else shown

    def label_with(self, settings: str, inputs: str) -> str | None:
        """Return the study's label for the estimator that has these digests, or that had them."""
        return self._labels.get((settings, inputs))

    @cached_property
    def _labels(self) -> dict[tuple[str, str], str]:
        records = [(label, self.estimators[label]) for label in reversed(self.study.estimators)]
        extended = [
            (label, record.previous)
            for label, record in records
            if record.is_pinned and record.previous and record.extends_previous
        ]
        return {
            (record.settings, digest_of(record.inputs)): label
            for label, record in [*extended, *records]
        }

    def cell_label(self, cell: str, without: Collection[str] = ()) -> str:
        """Return a cell's name: its design, and its levels of the factors."""
        record = self.cells[cell]
        factors = self._factors.difference(without)
        return cell_label(
            record.design, {name: value for name, value in record.shown.items() if name in factors}
        )

    @cached_property
    def _factors(self) -> frozenset[str]:
        return frozenset(factors_among(self.cells.values()))

    def plugin_keys(self, cell: str, label: str) -> tuple[str, str]:
        return f"design {self.cells[cell].design}", f"estimator {self.estimators[label].name}"

    def plugins_of(self, cell: str, label: str) -> list[str]:
        """Return the design, the estimator and any scores behind these rows."""
        scores = (f"score {name}" for name in self.estimators[label].scores)
        return [*self.plugin_keys(cell, label), *scores]

    def provenance(self, cell: str, label: str) -> Provenance:
        """Return the digests that fresh rows of this cell and estimator have."""
        design, estimator = (self.plugins[name] for name in self.plugin_keys(cell, label))
        stream = self.cells[cell].stream
        scores = self.estimators[label].scores
        return Provenance(
            design.fingerprint,
            estimator.fingerprint,
            self.estimators[label].settings,
            digest_of(self.cells[cell].inputs),
            digest_of(self.estimators[label].inputs),
            "" if stream is None else digest_of([stream]),
        ).with_scores(
            {digest_of(score): self.plugins[f"score {score}"].fingerprint for score in scores}
        )

    @property
    def scores(self) -> dict[str, PluginRecord]:
        """The scores by name, including those that the study has dropped."""
        kinds = ((key.partition(" "), plugin) for key, plugin in self.plugins.items())
        return {name: plugin for (kind, _, name), plugin in kinds if kind == "score"}

    def key(self, cell: str, label: str) -> Key:
        """Return the key of fresh rows."""
        return Key(cell, label, str(self.provenance(cell, label)))

    def knows(self, key: Key) -> bool:
        return key.cell in self.cells and key.estimator in self.estimators

    def is_fresh(self, key: Key) -> bool:
        return self.knows(key) and key == self.key(key.cell, key.estimator)

    def add_caution(
        self, text: str, plugin: str, cell: str, is_from_accepted_edit: bool = False
    ) -> None:
        """Record a doubt about a plugin's results in one cell."""
        new = Caution(text, self.plugins[plugin].fingerprint, {}, is_from_accepted_edit)
        matching = [
            caution
            for caution in self.cautions
            if (caution.text, caution.fingerprint) == (new.text, new.fingerprint)
        ]
        if not matching:
            self.cautions.append(new)
        (matching[0] if matching else new).cells[cell] = digest_of(self.cells[cell].inputs)

    @property
    def plugins_with_accepted_differences(self) -> set[str]:
        """The plugins whose results were kept although they differ."""
        digests = {c.fingerprint for c in self.cautions if c.is_from_accepted_edit and c.cells}
        return {name for name, plugin in self.plugins.items() if plugin.fingerprint in digests}

    def differences_accepted(self, cell: str, label: str) -> list[Caution]:
        """Return the cautions that say that these rows were kept although they differ."""
        cautions = [caution for caution in self.cautions if caution.is_from_accepted_edit]
        names = self.plugins_of(cell, label) if cautions else []
        used = {self.plugins[name].fingerprint for name in names}
        return [
            caution
            for caution in cautions
            if caution.fingerprint in used
            and caution.cells.get(cell) == digest_of(self.cells[cell].inputs)
        ]

    def cautions_on(self, cells: Iterable[str], labels: Iterable[str]) -> list[str]:
        """Return what is known to be wrong with these results."""
        inputs = {(cell, digest_of(self.cells[cell].inputs)) for cell in cells}
        plugins = {f"design {self.cells[cell].design}" for cell, _ in inputs}
        plugins |= {f"estimator {self.estimators[label].name}" for label in labels}
        plugins |= {f"score {name}" for name in self.study.scores}
        used = {self.plugins[name].fingerprint for name in plugins & self.plugins.keys()}
        texts = (
            caution.text
            for caution in self.cautions
            if caution.fingerprint in used and caution.cells.items() & inputs
        )
        return list(dict.fromkeys(texts))

    def _inherit(self, old: "Manifest") -> None:
        """Copy what earlier runs recorded about the entries that this manifest has too."""
        for name in self.plugins.keys() & old.plugins.keys():
            self.plugins[name].superseded = old.plugins[name].superseded
        for cell in self.cells.keys() & old.cells.keys():
            self.cells[cell].sample = old.cells[cell].sample
            self.cells[cell].began_under = old.cells[cell].began_under
            self.cells[cell].setup_seconds = old.cells[cell].setup_seconds
        for label in self.estimators.keys() & old.estimators.keys():
            now, before = self.estimators[label], old.estimators[label]
            is_same = (now.name, now.params) == (before.name, before.params)
            now.previous = before.previous if is_same else replace(before, previous=None)
        given_up = [
            old.estimators[label] for label in old.estimators if label not in self.estimators
        ]
        for now in self.estimators.values():
            if now.is_pinned and not now.extends_previous:  # It gained a parameter and a new label.
                extended = (replace(was, previous=None) for was in given_up if now.extends(was))
                now.previous = next(extended, now.previous)


@cache
def _validator() -> TypeAdapter[Manifest]:
    """Return the validator, which takes longer to make than a small manifest takes to read."""
    return TypeAdapter(Manifest)


def _followed_by(first: dict[str, Record], kept: dict[str, Record]) -> dict[str, Record]:
    return first | {name: record for name, record in kept.items() if name not in first}
