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

from simstudy.freshness.fingerprint.walker import Global
from simstudy.freshness.listening import FileUse
from simstudy.plugins.copying import IMMUTABLE, private_copy
from simstudy.r.process import RProgram
from simstudy.running.rows import Status

MAX_BYTES = 500_000_000  # of the packed plugins, and of one set-up's result


@dataclass(frozen=True)
class Call:
    """A plugin at one set of parameter values."""

    name: str
    label: str  # a cell's id, or an estimator's label
    function: Callable[..., Any]
    params: dict[str, Any]
    identity: Any  # the parameters as plain data, taken on the driver; they name the random stream
    oracle: bool = False
    kind: str = "estimator"
    folder: str | None = None  # to work in, so that its relative paths hold
    has_generators: bool = False  # whether it reaches one that outlives the call
    passed_on: Mapping[str, Any] | None = None  # by a design, to the estimators that take it
    takes: Collection[str] = ()  # those of the parameters passed on that an estimator has
    setup: "Call | None" = None  # a design's; its label tells its results apart
    is_in_r: bool = False
    batch: int = 0  # as it is declared

    def given(self, value: Any) -> Any:
        """A copy for the plugin to alter as it likes. R makes its own."""
        return value if self.is_in_r else private_copy(value)

    def arguments(self) -> dict[str, Any]:
        """For one call, which cannot then alter the next one's."""
        return self.params if self._is_immutable else private_copy(self.params)

    @cached_property
    def _is_immutable(self) -> bool:
        return all(type(each) in IMMUTABLE for each in self.params.values())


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
    has_format_2_seeds: bool = True  # for shared steps


class Source(NamedTuple):
    text: str
    file: str
    is_package: bool


@dataclass(frozen=True)
class FromSource:
    """A job whose functions a sandbox is to take from modules that it imports."""

    modules: list[str]
    pickled: bytes
    # What it must find as the driver found it, and the fingerprint of that.
    constants: list[tuple[str, str]]  # module and name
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

    pickled: bytes | None  # by value, where that is possible
    sources: dict[str, Source]  # by module
    folders: list[str]  # where else the user's modules may be, on a shared file system
    versions: dict[str, str] = field(default_factory=dict)  # the driver's
    essential: tuple[str, ...] = ()  # the packages whose version a worker must share
    from_source: FromSource | None = None
    working_folder: str = ""  # the driver's, which a worker takes if it has it
    settings: Collection[str] = ()  # the names of the driver's unusual ones
    code: str = ""  # a digest of the user's code, if that uses numba
    root: str = ""  # the study's folder, around which files are watched
    installed: frozenset[str] = frozenset()  # the packages of installed plugins
    threads: int = 1
    r_program: RProgram | None = None
    r_versions: Mapping[str, str] | None = None  # the driver's


@dataclass(frozen=True)
class Chunk:
    cell: str
    reps: NDArray[np.int64]
    wanted: NDArray[np.bool_]  # replications × estimators
    seconds: float  # no replication is started after this long
    probes: int = 0  # how many of its samples to describe, for telling whether they repeat


class ComputeSetup(NamedTuple):
    """An order to compute a cell's set-up."""

    cell: str


class SetupResult(NamedTuple):
    """A set-up's result; sent to a sandbox, it is an order to hold it."""

    key: str
    pickled: bytes
    status: Status
    warnings: list[str]
    uses: Sequence[FileUse] = ()


class DropSetup(NamedTuple):
    """An order to drop a set-up's result."""

    key: str


class Fatality(NamedTuple):
    status: str
    message: str


# A call known to kill or hang its process is not made again. By rep, and slot or step key.
FatalCalls = dict[tuple[int, int | bytes], Fatality]


class CallNote(NamedTuple):
    """A sandbox notes each call in shared memory before making it, so the note outlives a crash."""

    rep: int
    slot: int
    started: float
    step: bytes  # the key of the shared step, if it is one


NOTES_FILE = "call-note"
CALL_NOTE = struct.Struct("qqd16s")
DESIGN, IDLE, SETUP = -1, -2, -3  # the slots that are not estimators
NO_STEP = bytes(16)


@dataclass(frozen=True)
class Ready:
    """A sandbox has loaded the plugins."""

    notices: list[str]  # for the user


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
    continuous: frozenset[float]  # some of its values that are not round
    used_rng: bool
    global_state: str  # a digest, if the design touched the global generators
    answers: dict[tuple[int, str], object] = field(default_factory=dict)  # by slot and estimand


@dataclass(frozen=True)
class Done:
    """A sandbox has sent the last rows of a chunk."""

    probes: list[Probe]
    moved: dict[str, str]  # by plugin, a generator that outlives the call and that it drew from
    was_cold: bool  # it made this process's first call of a design or an estimator
