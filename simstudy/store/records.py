"""The entries of manifest.json."""

import hashlib
import json
from dataclasses import dataclass, field
from typing import Any, NamedTuple, Self

import numpy as np

from simstudy.store.repsets import RepSet

FORMAT_VERSION = 4
ABSENT = "absent"
# manifest.json has these fields under other keys.
_STORED_KEYS = {"stable_digest": "likeness"}
_READ_STORED_KEYS = {"alias_generator": lambda name: _STORED_KEYS.get(name, name)}


class Shard(NamedTuple):
    """One of several shares of a study's replications."""

    number: int  # Shards are numbered from 1.
    of: int

    def __str__(self) -> str:
        return f"{self.number}/{self.of}"


@dataclass
class StudyRecord:
    """The latest study that was run in the folder."""

    name: str
    cells: list[str]
    estimators: list[str]
    # A cell that has all of the estimators is not listed.
    estimators_by_cell: dict[str, list[str]] = field(default_factory=dict)
    seed: int = 0
    reps: int = 0
    timeout: float | None = None
    target_mcse: dict[str, float] | None = None
    max_reps: int | None = None
    # These are the cells to which `target_mcse` has added.
    reps_by_cell: dict[str, int] = field(default_factory=dict)
    shard: Shard | None = None
    # In these cells the shards are dealt whole batches of this size.
    batches: dict[str, int] = field(default_factory=dict)
    # The plugin files are relative to the results.
    plugins: list[str] = field(default_factory=list)
    # Relative paths were looked for in these folders.
    folders: list[str] = field(default_factory=list)
    root: str = ""  # The study's folder is relative to the results.
    scores: list[str] = field(default_factory=list)
    skipped: int = 0
    labels: dict[str, str] = field(default_factory=dict)
    aim: str = ""
    # These three are relative to the study's folder. Only an archive has the last.
    file: str = ""  # This is the study file or the script.
    working_folder: str = "."
    import_folders: list[str] = field(default_factory=list)
    r_collation: str = ""  # R sorts texts by this in every run and on every worker.
    solving: str | None = None  # `solve` or `search` chose the values of these parameters.
    # These are the keys as written, if they can load the study again.
    definition: dict[str, Any] | None = None
    # The run gave these keys in place of the study file's.
    overrides: dict[str, Any] | None = None
    is_archived: bool = False
    libraries: list[str] | None = None  # The plugins use these.
    # The rest are for results made elsewhere.
    is_paired: bool = True  # Results are paired if their replications were numbered.
    notes: list[str] = field(default_factory=list)
    other_columns: list[str] = field(default_factory=list)  # These are kept among the extras.

    @property
    def keys(self) -> dict[str, Any]:
        """The study's keys, with `plugins` relative to the results."""
        names = ("name", "aim", "seed", "reps", "timeout", "target_mcse", "plugins", "labels")
        keys = {"max_reps": self.max_reps} | (self.definition or {})
        return keys | {name: getattr(self, name) for name in names}

    def reps_of(self, cell: str) -> int:
        return self.reps_by_cell.get(cell, self.reps)

    def wanted(self, cell: str) -> RepSet:
        """Return the replications that the study asks of one cell."""
        if self.shard is None:
            return RepSet.between(0, self.reps_of(cell))
        # Replications are dealt in turn, so a shard keeps its share when reps grows.
        first = (int(cell, 16) + self.shard.number) % self.shard.of
        size = self.batches.get(cell, 1)
        count = self.reps_of(cell)
        starts = np.arange(first * size, count, self.shard.of * size)
        reps = (starts[:, None] + np.arange(size)).ravel()
        return RepSet.of(reps[reps < count])


@dataclass
class CellRecord:
    """A design with values of its parameters."""

    __pydantic_config__ = _READ_STORED_KEYS

    design: str
    params: dict[str, Any]
    # These are digests of the parameters' files and objects.
    inputs: dict[str, str] = field(default_factory=dict)
    # With objects as parameters, this digest outlasts changes of version.
    stable_digest: str = ""
    # If `params` keep an earlier run's spelling, this is a digest of their current one.
    alias: str = ""
    # These are shown in place of the parameters' values.
    labels: dict[str, str] = field(default_factory=dict)
    stream: dict[str, Any] | None = None  # Only these parameters seed the cell, if not all do.
    sample: tuple[int, str] | None = None  # This is a replication, and the digest of its sample.
    setup_seconds: float = 0.0  # The rows' timings leave this out.
    # The design gained these parameters later. They are in neither the cell's id nor its seeds.
    gained: list[str] = field(default_factory=list)
    # The design had this fingerprint when the cell was first run.
    began_under: str = ""

    @property
    def shown(self) -> dict[str, Any]:
        return self.params | self.labels

    @property
    def seeded_by(self) -> dict[str, Any]:
        return self.first_params if self.stream is None else self.stream

    @property
    def first_params(self) -> dict[str, Any]:
        """The parameters that the cell had when it was first run."""
        return {name: value for name, value in self.params.items() if name not in self.gained}


@dataclass
class EstimatorRecord:
    """An estimator with values of its parameters."""

    __pydantic_config__ = _READ_STORED_KEYS

    name: str
    params: dict[str, Any] = field(default_factory=dict)
    oracle: bool = False
    inputs: dict[str, str] = field(default_factory=dict)
    stable_digest: str = ""
    alias: str = ""
    stream: dict[str, Any] | None = None  # These parameters seed the estimator, if `params` do not.
    is_pinned: bool = False  # A pinned stream is kept for the sake of accepted results.
    family: str = ""  # With `vary`, this is the label without what is varied.
    varied: dict[str, Any] = field(default_factory=dict)
    scores: list[str] = field(default_factory=list)  # Its results were given these scores.
    previous: "EstimatorRecord | None" = None  # The label stood for this before it changed.

    @property
    def settings(self) -> str:
        return digest_of([self.name, self.params, *([] if self.stream is None else [self.stream])])

    @property
    def seeded_by(self) -> dict[str, Any]:
        return self.params if self.stream is None else self.stream

    @property
    def extends_previous(self) -> bool:
        return self.previous is not None and self.extends(self.previous)

    def extends(self, before: "EstimatorRecord") -> bool:
        """Return whether the estimator only gained parameters, and still draws the same numbers."""
        is_seeded_alike = (before.name, before.seeded_by) == (self.name, self.seeded_by)
        return is_seeded_alike and before.params.items() <= self.params.items()


@dataclass
class Constants:
    """A plugin's fingerprint in a form that allows for rounding in its floating-point constants."""

    outline: str  # This is a digest of everything else.
    checksum: float
    tolerance: float

    def is_close_to(self, other: "Constants") -> bool:
        return (
            self.outline == other.outline and abs(self.checksum - other.checksum) <= self.tolerance
        )


@dataclass
class PluginRecord:
    """A design, an estimator or a score, as its code was at the latest run."""

    fingerprint: str
    origin: str
    version: str | None
    parts: dict[str, str]  # A digest of each function, constant and file shows what has changed.
    unhashed: list[str] = field(default_factory=list)  # The fingerprint could not cover these.
    # Rows had these fingerprints before the last edit.
    superseded: list[str] = field(default_factory=list)
    better: str | None = None  # A score is better "high" or "low".
    ideal: float | None = None  # A score may have a value to aim at.
    description: str = ""
    code: str = ""  # This is the plugin's source, and that of the user's functions that it uses.
    setup: str = ""  # A design may have a setup, which takes some of its parameters.
    setup_parameters: list[str] = field(default_factory=list)
    constants: Constants | None = None


class Provenance(NamedTuple):
    """The digests in a row's `fingerprint`."""

    design: str
    estimator: str
    settings: str  # The settings are the estimator's parameters.
    design_inputs: str = ""
    estimator_inputs: str = ""
    draws: str = ""  # This is what `same_draws_across` left in the seeds.
    scores: str = ""  # Each score has a digest of its name, and its fingerprint.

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
        return dict(score.split(":") for score in self.scores.split("+") if score)

    def with_scores(self, by_score: dict[str, str]) -> Self:
        return self._replace(scores="+".join(map(":".join, sorted(by_score.items()))))


def as_stored_json(record: object) -> dict[str, Any]:
    """Return a record's fields under the keys that manifest.json has for them."""
    return {_STORED_KEYS.get(name, name): value for name, value in vars(record).items()}


def digest_of(content: Any) -> str:
    """Return a digest of JSON data, or an empty text if there is none."""
    text = json.dumps(content, sort_keys=True).encode()
    return hashlib.blake2b(text, digest_size=4).hexdigest() if content else ""


@dataclass
class Caution:
    """A finding that casts doubt on results, for as long as the plugin stays as it was."""

    text: str
    fingerprint: str
    cells: dict[str, str]  # Each cell has the digest of its inputs.
    is_from_accepted_edit: bool = False  # Every check of the stored results decides these anew.


@dataclass
class Evidence:
    """What the rows may rest on beyond their fingerprints, as it was when they last held."""

    # These digests go by the path from the study's folder.
    files: dict[str, str] = field(default_factory=dict)
    states: dict[str, str] = field(default_factory=dict)  # These are digests of what is no file.
    # For each file and each function that opened it, this lists the cells, estimators and scores
    # that read it.
    readers: dict[str, dict[str, list[str]]] = field(default_factory=dict)
    written: list[str] = field(default_factory=list)  # These files are the plugins' output.

    @property
    def digests(self) -> dict[str, str]:
        return self.files | self.states


@dataclass
class Environment:
    """The versions of Python and the libraries, and the fingerprints of rows that they computed."""

    libraries: dict[str, str]
    fingerprints: list[str] = field(default_factory=list)


@dataclass
class SetAsideNote:
    """The footer of a file in set-aside/, which says when its rows may be restored."""

    held_under: Evidence | None = None
    # These were the digests when the rows were refuted, if their fingerprints still fit.
    refuted_under: dict[str, str] | None = None
    # Rows that left together share this. Others may have the same fingerprints and other values.
    group: str = ""
    environments: list[Environment] = field(default_factory=list)


@dataclass
class RunRecord:
    """One run in the folder: when it started, and how much it computed."""

    started: str
    seconds: float
    workers: int
    results: int
    libraries: dict[str, str] = field(default_factory=dict)


class KeptValue(NamedTuple):
    """What an estimator or a shared step returned in one replication, for the key `keep`."""

    name: str
    code: str  # This is the fingerprint of the function.
    key: str  # This tells apart the function's calls in one replication.
    rep: int
    pickled: bytes
    warnings: list[str]
    seconds: float
