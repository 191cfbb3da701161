"""The entries of manifest.json."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from simstudy.store.repsets import RepSet

FORMAT_VERSION = 3
ABSENT = "absent"  # the digest of a file that is not there


class Shard(NamedTuple):
    number: int  # from 1
    of: int

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"


@dataclass
class StudyRecord:
    name: str
    cells: list[str]  # ids
    estimators: list[str]  # labels
    estimators_by_cell: dict[str, list[str]] = field(default_factory=dict)  # where not all
    seed: int = 0
    reps: int = 0
    timeout: float | None = None
    target_mcse: dict[str, float] | None = None
    max_reps: int | None = None
    reps_by_cell: dict[str, int] = field(default_factory=dict)  # where `target_mcse` added some
    shard: Shard | None = None
    batches: dict[str, int] = field(default_factory=dict)  # by cell, where shards are dealt those
    plugins: list[str] = field(default_factory=list)  # files, relative to the results
    folders: list[str] = field(default_factory=list)  # where relative paths were looked for
    root: str = ""  # the study's folder, relative to the results
    scores: list[str] = field(default_factory=list)
    skipped: int = 0  # cells
    labels: dict[str, str] = field(default_factory=dict)  # for display
    aim: str = ""
    # These are relative to the study's folder. Only an archive has the last.
    file: str = ""  # the study file or the script
    working_folder: str = "."
    import_folders: list[str] = field(default_factory=list)
    has_format_2_seeds: bool = (
        True  # whether shared steps are seeded by their arguments' full paths
    )
    solving: str | None = None  # the parameters whose values `solve` or `search` chose
    definition: dict[str, Any] | None = None  # keys as written, if that can load the study again
    # For results made elsewhere:
    is_paired: bool = True  # whether the replications were numbered
    notes: list[str] = field(default_factory=list)
    other_columns: list[str] = field(default_factory=list)  # kept among the extras

    def reps_of(self, cell: str) -> int:
        return self.reps_by_cell.get(cell, self.reps)

    def wanted(self, cell: str) -> RepSet:
        """The replications that the study asks of one cell."""
        if self.shard is None:
            return RepSet.between(0, self.reps_of(cell))
        # Dealt in turn, so a shard keeps its share when reps grows; each cell starts elsewhere.
        first = (int(cell, 16) + self.shard.number) % self.shard.of
        size, count = self.batches.get(cell, 1), self.reps_of(cell)
        starts = np.arange(first * size, count, self.shard.of * size)
        reps = (starts[:, None] + np.arange(size)).ravel()
        return RepSet.of(reps[reps < count])


@dataclass
class CellRecord:
    design: str
    params: dict[str, Any]
    inputs: dict[str, str] = field(default_factory=dict)  # digests of parameters' files and objects
    likeness: str = ""  # with objects as parameters, a digest that outlasts changes of version
    alias: str = ""  # a digest of what `params` would be today, where they are of an earlier day
    labels: dict[str, str] = field(default_factory=dict)  # to show in place of parameters' values
    stream: dict[str, Any] | None = None  # the parameters that seed it, if not all
    sample: tuple[int, str] | None = None  # a replication, and the digest of its sample

    @property
    def shown(self) -> dict[str, Any]:
        return self.params | self.labels

    @property
    def seeded_by(self) -> dict[str, Any]:
        return self.params if self.stream is None else self.stream


@dataclass
class EstimatorRecord:
    name: str
    params: dict[str, Any] = field(default_factory=dict)
    oracle: bool = False
    inputs: dict[str, str] = field(default_factory=dict)
    likeness: str = ""
    alias: str = ""
    stream: dict[str, Any] | None = None  # the parameters that seed it, if not `params`
    is_pinned: bool = False  # whether that is for the sake of accepted results
    family: str = ""  # with `vary`, the label without what is varied
    varied: dict[str, Any] = field(default_factory=dict)
    scores: list[str] = field(default_factory=list)  # that its results were given
    previous: "EstimatorRecord | None" = None  # what the label stood for before that changed

    @property
    def settings(self) -> str:
        return digest_of([self.name, self.params, *([] if self.stream is None else [self.stream])])

    @property
    def seeded_by(self) -> dict[str, Any]:
        return self.params if self.stream is None else self.stream

    @property
    def extends_previous(self) -> bool:
        """Whether it only gained parameters, and still draws the same random numbers."""
        before = self.previous
        return (
            before is not None
            and (before.name, before.seeded_by) == (self.name, self.seeded_by)
            and before.params.items() <= self.params.items()
        )


@dataclass
class PluginRecord:
    fingerprint: str
    origin: str
    version: str | None
    parts: dict[str, str]  # a digest per function, constant and file, to say what changed
    unhashed: list[str] = field(default_factory=list)  # what the fingerprint could not cover
    superseded: list[str] = field(default_factory=list)  # rows' fingerprints, before its last edit
    format_1: str | None = None  # its fingerprint in that format, where such rows may be met
    better: str | None = None  # for a score: "high" or "low"
    description: str = ""  # its docstring
    code: str = ""  # the source of it, and of the user's functions that it uses

    @property
    def is_format_1(self) -> bool:
        return self.fingerprint == self.format_1


class Provenance(NamedTuple):
    """The digests in a row's `fingerprint`. Format 1 had only the first three."""

    design: str
    estimator: str
    settings: str  # the estimator's parameters
    design_inputs: str = ""
    estimator_inputs: str = ""
    draws: str = ""  # what `same_draws_across` left in the seeds
    scores: str = ""  # for each, a digest of its name and its fingerprint

    @classmethod
    def parse(cls, text: str) -> Self:
        return cls(*text.split("-"))

    def __str__(self) -> str:
        return "-".join(self).rstrip("-")

    def with_design_of(self, other: Self) -> Self:
        return self._replace(design=other.design, design_inputs=other.design_inputs)

    def with_estimator_of(self, other: Self) -> Self:
        return self._replace(estimator=other.estimator, estimator_inputs=other.estimator_inputs)

    @property
    def by_score(self) -> dict[str, str]:
        """Each score's fingerprint, by the digest of its name."""
        return dict(each.split(":") for each in self.scores.split("+") if each)

    def with_scores(self, by_score: dict[str, str]) -> Self:
        return self._replace(scores="+".join(map(":".join, sorted(by_score.items()))))


def digest_of(content: Any) -> str:
    """Of JSON data; empty if there is none."""
    text = json.dumps(content, sort_keys=True).encode()
    return hashlib.blake2b(text, digest_size=4).hexdigest() if content else ""


@dataclass
class Caution:
    """A finding that casts doubt on results, for as long as the plugin stays as it was."""

    text: str
    fingerprint: str  # the plugin's
    cells: dict[str, str]  # the digest of each one's inputs


@dataclass
class Evidence:
    """What the rows may rest on beyond their fingerprints, as it was when they last held."""

    files: dict[str, str] = field(default_factory=dict)  # digests, by path from the study's folder
    states: dict[str, str] = field(default_factory=dict)  # digests of what is no file
    # By file and by the function that opened it: the cells, estimators and scores that read it.
    readers: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    written: list[str] = field(default_factory=list)  # files that are the plugins' output
    # By cell, the estimators whose rows were not in the study when something changed.
    unchecked: dict[str, list[str]] = field(default_factory=dict)

    @property
    def digests(self) -> dict[str, str]:
        return self.files | self.states


@dataclass
class SetAsideNote:
    """The footer of a file in set-aside/ says when its rows may come back."""

    held_under: Evidence | None = None
    refuted_under: dict[str, str] | None = None  # the digests then, if the fingerprints still fit


@dataclass
class RunRecord:
    started: str
    seconds: float
    workers: int
    results: int
