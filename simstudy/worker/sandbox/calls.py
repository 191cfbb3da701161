"""Making one plugin call: noted for the worker, seeded, and with its warnings kept."""

import os
import warnings
from collections.abc import Callable, Collection, Iterator
from contextlib import chdir, contextmanager
from functools import partial
from time import perf_counter
from typing import Any

from simstudy.hashing.graph import short_hash
from simstudy.plugins.api import Skip
from simstudy.plugins.context import Observer, StepCall, StepRecord
from simstudy.plugins.copying import Frozen
from simstudy.plugins.seeds import Stream
from simstudy.plugins.values import BadReturn
from simstudy.util.errors import error_text, printable
from simstudy.worker.file_tracker import tracker
from simstudy.worker.job import CALL_NOTE, IDLE, NO_STEP, Call, CallNote, FatalCalls, GlobalDraw
from simstudy.worker.probes import GeneratorWatch, drawn_states
from simstudy.worker.rows import RowStatus
from simstudy.worker.sandbox.reuse import Keeper, Recalled
from simstudy.worker.sandbox.seeding import global_seeding

_MAX_WARNINGS = 10


class KnownToFail(Exception):
    """A stand-in for a call that crashed or hung an earlier process."""


def _within_project(text: str) -> str:
    """Stored messages are handed on with the results, so they keep no path to the project."""
    return text.replace(tracker.root + os.sep, "") if len(tracker.root) > 3 else text


def warning_text(category: type[Warning], message: Warning | str) -> str:
    """Return a warning as it is stored, on one line."""
    return " ".join(printable(_within_project(f"{category.__name__}: {message}"), 300).split())


class Caller(Observer):
    """The maker of plugin calls, which notes, seeds and watches each one."""

    def __init__(self, notes: Any = None, keep: Collection[str] = ()) -> None:
        super().__init__()
        self.keeper = Keeper(keep)
        self.on_error: Callable[[BaseException], None] = lambda error: None
        self.generators = GeneratorWatch()
        # In these replications, what each call leaves in the global generators is noted.
        self.watched_reps: Collection[int] = ()
        self.draws: list[GlobalDraw] = []
        self._steps: list[str] = []
        self.notes = bytearray(CALL_NOTE.size) if notes is None else notes
        self._fatal_calls: FatalCalls = {}
        # Each caller is listed with the time that it has used.
        self._callers: list[tuple[CallNote, float]] = []

    @contextmanager
    def calling(self, fatal_calls: FatalCalls) -> Iterator[None]:
        def keep(message: Warning | str, category: type[Warning], *_: Any, **__: Any) -> None:
            text = warning_text(category, message)
            if text not in self.warnings and len(self.warnings) < _MAX_WARNINGS:
                self.warnings.append(text)

        self._fatal_calls = fatal_calls
        with warnings.catch_warnings():
            # This filter goes last, so that those set by the user's own code still hold.
            warnings.simplefilter("always", append=True)
            warnings.showwarning = keep
            yield
        self.rest()

    def call(
        self,
        make: Callable[[], Any],
        plugin: Call,
        stream: Stream,
        rep: int,
        slot: int,
        part: bytes = NO_STEP,
    ) -> Any:
        """Make one call. `part` tells apart the calls that share a replication and a slot."""
        self.warnings = []
        tracker.call = plugin
        tracker.started = started = perf_counter()
        CALL_NOTE.pack_into(self.notes, 0, rep, slot, started, part)
        if self._fatal_calls and (
            fatal := self._fatal_calls.get((rep, slot if part == NO_STEP else part))
        ):
            raise KnownToFail(*fatal)
        global_seeding.seed(stream, rep)
        if rep in self.watched_reps:
            make = partial(self._noting_draws, make, plugin, rep)
        if plugin.has_generators or plugin.makes_generators:
            make = self.generators.watching(make, plugin, slot)
        if plugin.folder and os.path.isdir(plugin.folder):
            with chdir(plugin.folder):
                return make()
        return make()

    def _noting_draws(self, make: Callable[[], Any], plugin: Call, rep: int) -> Any:
        returned = make()
        name = plugin.label if plugin.kind == "estimator" else plugin.name
        self._note_draws(plugin, f"{plugin.kind} {name}", rep)
        return returned

    def _note_draws(self, plugin: Call, drawer: str, rep: int) -> None:
        states = drawn_states(plugin).items()
        self.draws += [GlobalDraw(plugin.key, drawer, name, rep, state) for name, state in states]

    def failure(self, error: BaseException, place: str) -> RowStatus:
        """Return the status that is stored for this error."""
        self.on_error(error)
        if isinstance(error, KnownToFail):
            return RowStatus(error.args[0], place, error.args[1])
        if isinstance(error, Skip):
            return RowStatus(
                "error", place, "Skip belongs in the design's check, not in a replication"
            )
        message = printable(str(error)) if isinstance(error, BadReturn) else error_text(error)
        return RowStatus("error", place, _within_project(message))

    def rest(self) -> None:
        """Note that no plugin is running, so that no timeout applies."""
        self.note(0, IDLE)

    def enter_step(self, name: str, key: bytes, step: Callable[..., Any]) -> None:
        """Note a shared step as a call of its own, and stop its caller's clock."""
        caller = CallNote(*CALL_NOTE.unpack_from(self.notes))
        self._callers.append((caller, perf_counter() - caller.started))
        self._steps.append(name)
        self.note(caller.rep, caller.slot, key)
        tracker.is_shared = True
        if (caller.rep, key) in self._fatal_calls:
            raise KnownToFail(*self._fatal_calls[caller.rep, key])

    def leave_step(self) -> None:
        (caller, elapsed) = self._callers.pop()
        step = self._steps.pop()
        if caller.rep in self.watched_reps and tracker.call:
            self._note_draws(tracker.call, f"shared step {step}", caller.rep)
        self.note(caller.rep, caller.slot, caller.step, elapsed)
        tracker.is_shared = bool(self._callers)

    def recall_step(self, call: StepCall, record: StepRecord) -> bool:
        if record.name not in self.keeper.names:
            return False
        if recalled := self.keeper.recall(record.name, *self._kept_as(call), call.rep):
            record.value = Frozen(recalled.value)
            record.warnings = recalled.warnings
            record.seconds = recalled.seconds
        return recalled is not None

    def keep_step(self, call: StepCall, record: StepRecord, value: Any) -> None:
        if record.name in self.keeper.names:
            steps = [record, *record.used]
            texts = [text for step in steps for text in step.warnings]
            made = Recalled(value, texts, sum(step.seconds for step in steps))
            self.keeper.keep(record.name, *self._kept_as(call), call.rep, made)

    def _kept_as(self, call: StepCall) -> tuple[str, str]:
        """Return the fingerprint of a step's code, and the key of this call."""
        return self.keeper.code_of(call.step, call.which), short_hash(*call.arguments)

    def note(self, rep: int, slot: int, step: bytes = NO_STEP, elapsed: float = 0.0) -> float:
        """Note the call in progress for the worker, and return when it started."""
        CALL_NOTE.pack_into(self.notes, 0, rep, slot, started := perf_counter() - elapsed, step)
        return started
