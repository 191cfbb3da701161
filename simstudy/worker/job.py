"""What travels between the driver, the workers and their sandboxes."""

import struct
import sys
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from types import FunctionType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from simstudy.hashing.walker import Global
from simstudy.plugins.copying import IMMUTABLE, Frozen, private_copy
from simstudy.plugins.fields import Answer
from simstudy.plugins.generators import CallSeeder
from simstudy.plugins.r.process import RProgram
from simstudy.plugins.seeds import Stream
from simstudy.store.records import KeptValue
from simstudy.worker.file_tracker import FileUse
from simstudy.worker.rows import RowStatus

MAX_BYTES = 500_000_000
STATE_BYTES = 624 * 4  # A Mersenne Twister's state has this many, before its position.


@dataclass(frozen=True)
class Call:
    """A plugin at one set of parameter values."""

    name: str
    label: str  # The label is a cell's id, or an estimator's label.
    function: Callable[..., Any]
    params: dict[str, Any]
    identity: Any  # The parameters as plain data, taken on the driver, name the random stream.
    oracle: bool = False
    kind: str = "estimator"
    folder: str | None = None  # The plugin works in this folder, so that its relative paths hold.
    has_generators: bool = False  # The plugin reaches a generator that outlives the call.
    # A design passes these parameters on to the estimators that take them.
    passed_on: Mapping[str, Any] | None = None
    takes: Collection[str] = ()  # An estimator takes these of the parameters that are passed on.
    setup: "Call | None" = None  # A design's setup has a label that tells its results apart.
    is_in_r: bool = False
    batch: int = 0
    makes_generators: bool = False  # The plugin's code makes a generator, which it may keep.

    @property
    def key(self) -> str:
        """The plugin's key in the manifest."""
        return f"{self.kind} {self.name}"

    @cached_property
    def holds_generator(self) -> bool:
        """Whether a parameter holds a generator, which is seeded for each call."""
        return not self._is_immutable and Frozen(self.params).holds_generator

    def given(self, value: Any) -> Any:
        """Return a copy for the plugin to alter as it likes. R makes its own."""
        return value if self.is_in_r else private_copy(value)

    def arguments(self, stream: Stream, rep: int) -> dict[str, Any]:
        """Return the parameters for one call, which cannot then alter the next one's."""
        if self._is_immutable:
            return self.params
        return private_copy(self.params, CallSeeder(stream, rep, "parameters"))

    @cached_property
    def _is_immutable(self) -> bool:
        return all(type(value) in IMMUTABLE for value in self.params.values())


@dataclass(frozen=True)
class Mentioned:
    """A global that only a formula names. Unpickling it puts it among a function's globals."""

    function: FunctionType
    name: str

    def __reduce__(self) -> tuple[Any, ...]:
        return _restored, (self.function, self.name, self.function.__globals__[self.name])


def _restored(function: FunctionType, name: str, value: Any) -> Mentioned:
    function.__globals__.setdefault(name, value)
    return Mentioned(function, name)


@dataclass(frozen=True)
class Job:
    seed: int
    cells: dict[str, Call]
    methods: list[Call]
    scores: Sequence[Call] = ()
    mentioned: Sequence[Mentioned] = ()
    keep: Collection[str] = ()  # What these estimators and shared steps return is to be kept.


class Source(NamedTuple):
    text: str
    file: str
    is_package: bool


@dataclass(frozen=True)
class FromSource:
    """A job whose functions a sandbox is to take from modules that it imports."""

    modules: list[str]
    pickled: bytes
    # The sandbox must find these constants and definitions as the driver's digest has them.
    constants: list[tuple[str, str]]
    definitions: bytes
    digest: str
    parts: dict[str, str]
    in_memos: str = ""
    has_plugin_files: bool = True  # A script may well have altered a module that it imported.

    def evidence(self, definitions: list[Any]) -> list[Any]:
        return [*definitions, *(Global(vars(sys.modules[m]), name) for m, name in self.constants)]


@dataclass(frozen=True)
class PackedJob:
    """A job packed for workers that have none of the user's files."""

    pickled: bytes | None  # The job is pickled by value, where that is possible.
    sources: dict[str, Source]
    folders: list[str]  # On a shared file system, the user's modules may also be in these folders.
    versions: dict[str, str] = field(default_factory=dict)
    essential: tuple[str, ...] = ()  # A worker must have the driver's version of these packages.
    from_source: FromSource | None = None
    working_folder: str = ""  # A worker takes the driver's working folder, if it has it.
    settings: Collection[str] = ()  # These name the driver's unusual settings.
    code: str = ""  # This is a digest of the user's code, if that uses numba.
    root: str = ""  # Files are watched around the study's folder.
    installed: frozenset[str] = frozenset()  # These are the packages of installed plugins.
    threads: int = 1
    r_program: RProgram | None = None
    r_versions: Mapping[str, str] | None = None
    reports_all_files: bool = False  # Files outside the project are then reported too.


class StoredResult(NamedTuple):
    """What the stored rows say of one call of an estimator."""

    form: str
    estimands: list[str]
    answers: list[Answer]
    status: RowStatus
    warnings: list[str]
    seconds: float


@dataclass(frozen=True)
class Known:
    """What earlier runs have computed of a chunk, so that it need not be computed again."""

    results: dict[tuple[int, int], StoredResult]  # The keys are a replication and a slot.
    kept: list[KeptValue]


@dataclass(frozen=True)
class Chunk:
    cell: str
    reps: NDArray[np.int64]
    wanted: NDArray[np.bool_]  # The axes are replications × estimators.
    seconds: float  # No replication is started after this long.
    probes: int = 0  # This many samples are described, to tell whether they repeat.
    known: Known | None = None


class ComputeSetup(NamedTuple):
    """An order to compute a cell's setup."""

    cell: str


class SetupResult(NamedTuple):
    """A setup's result. Sent to a sandbox, it is an order to hold it."""

    key: str
    pickled: bytes
    status: RowStatus
    warnings: list[str]
    uses: Sequence[FileUse] = ()
    seconds: float = 0.0


class DropSetup(NamedTuple):
    """An order to drop a setup's result."""

    key: str


class FatalCall(NamedTuple):
    status: str
    message: str


# A call that has killed or hung its process is not made again. The key is the replication, and the
# slot or the step's key.
FatalCalls = dict[tuple[int, int | bytes], FatalCall]


class CallNote(NamedTuple):
    """A sandbox notes each call in shared memory before making it, so the note outlives a crash."""

    rep: int
    slot: int
    started: float
    step: bytes  # A shared step has its key here.


NOTES_FILE = "call-note"
CALL_NOTE = struct.Struct("qqd16s")
# These slots are not estimators.
DESIGN = -1
IDLE = -2
SETUP = -3
NO_STEP = bytes(16)


@dataclass(frozen=True)
class Ready:
    """A sandbox has loaded the plugins."""

    notices: list[str]
    versions: dict[str, str]  # These are the worker's versions that are not the driver's.


@dataclass(frozen=True)
class Used:
    """The files that the rows which follow rest on."""

    uses: list[FileUse]


@dataclass(frozen=True)
class Broken:
    reason: str


@dataclass(frozen=True)
class Probe:
    """What is needed of one sample to tell whether another repeats it."""

    rep: int
    digest: str
    continuous: frozenset[float]  # These are some of the sample's values that are not round.
    has_discrete_part: bool
    has_drawn: bool  # The design drew from a generator that was seeded for it.
    # The keys are a slot and an estimand.
    answers: dict[tuple[int, str], object] = field(default_factory=dict)


class GlobalDraw(NamedTuple):
    """The state in which a call has left a global generator that it drew from."""

    plugin: str
    drawer: str  # This is the plugin by its label, or a shared step that it asked for.
    generator: str
    rep: int
    state: bytes


@dataclass(frozen=True)
class Done:
    """A sandbox has sent the last rows of a chunk."""

    probes: list[Probe]
    moved: dict[str, str]  # Each of these plugins drew from a generator that outlives the call.
    was_cold: bool  # A cold chunk made the process's first call of a design or an estimator.
    draws: list[GlobalDraw]
    has_random_estimator: bool
    mixing: list[str]  # These estimators mix the samples of a batch.
    kept: Sequence[KeptValue] = ()
    keep_problem: str = ""  # This says why a value could not be kept.
