"""The `ctx` that estimators and shared steps receive."""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

import numpy as np

from simstudy.hashing.paths import PathNames
from simstudy.plugins.copying import Frozen, private_copy
from simstudy.plugins.seeds import (
    Stream,
    identity,
    name_of,
    objects_in,
    plain,
    restore_globals,
    save_globals,
)
from simstudy.util.signatures import signature_of

Result = TypeVar("Result")

_signature = lru_cache(maxsize=256)(signature_of)
_LAST_PARTS = PathNames(None)  # In a step's seed, a path counts by its last part.


class Observer:
    """A listener for the start and end of shared steps, which places crashes and timeouts."""

    def __init__(self) -> None:
        self.warnings: list[str] = []

    def enter_step(self, name: str, key: bytes, step: Callable[..., Any]) -> None:
        pass

    def leave_step(self) -> None:
        pass

    def recall_step(self, call: "StepCall", record: "StepRecord") -> bool:
        """Fill in a step's record from an earlier run, and say whether that could be done."""
        return False

    def keep_step(self, call: "StepCall", record: "StepRecord", value: Any) -> None:
        """Keep what a step has returned for later runs, if the study asks for that."""


class StepCall(NamedTuple):
    """One call of a shared step."""

    step: Callable[..., Any]
    which: object  # This is the same for each call of the same code.
    arguments: tuple[Any, ...]  # These digests of its stream and arguments tell its calls apart.
    rep: int


@dataclass(eq=False)
class StepRecord:
    name: str
    value: Frozen | None = None
    error: BaseException | None = None
    seconds: float = 0.0  # The time leaves out the steps that this one asked for.
    warnings: list[str] = field(default_factory=list)
    used: list["StepRecord"] = field(default_factory=list)


class Workspace:
    """One replication's data, and the shared steps computed on it so far."""

    __slots__ = ("data", "observer", "rep", "seconds", "steps", "stream")

    def __init__(self, data: Any, stream: Stream, rep: int, observer: Observer) -> None:
        self.data = data
        self.stream = stream
        self.rep = rep
        self.observer = observer
        self.steps: dict[tuple[Any, ...], StepRecord] = {}
        self.seconds = 0.0

    def record(self, step: Callable[..., Any], params: dict[str, Any]) -> StepRecord:
        bound = _signature(step).bind(None, None, **params)
        bound.apply_defaults()
        name = name_of(step)
        arguments = dict(list(bound.arguments.items())[2:])
        stream = self.stream.child("step", name, plain(arguments, _LAST_PARTS))
        # A step is known by its code, since a file may be loaded both as a plugin and as a sibling
        # module.
        is_plain = inspect.isfunction(step) and not step.__closure__
        which = (step.__globals__.get("__file__"), step.__code__) if is_plain else step
        # The stream's name does not tell all objects and paths apart.
        key = (
            which,
            stream.key,
            identity(plain(arguments, None, lambda _: "")),
            *map(_digest, objects_in(arguments)),
        )
        if key not in self.steps:
            call = StepCall(step, which, key[1:], self.rep)
            self.steps[key] = self._compute(name, call, params, stream)
        return self.steps[key]

    def failed_step(self, error: BaseException) -> str | None:
        """Return the innermost shared step that raised this error, if one did."""
        return next((step.name for step in self.steps.values() if step.error is error), None)

    def _compute(
        self, name: str, call: StepCall, params: dict[str, Any], stream: Stream
    ) -> StepRecord:
        record = StepRecord(name)
        context = Context(self, stream)
        observer = self.observer
        started = perf_counter()
        if observer.recall_step(call, record):
            self.seconds += perf_counter() - started
            return record
        # The asker's global random state must not depend on whether it was the first to ask.
        outer_state = save_globals()
        outer_warnings = observer.warnings
        observer.warnings = record.warnings
        seconds_before = self.seconds
        try:
            observer.enter_step(name, stream.key, call.step)
            stream.seed_globals(self.rep)
            record.value = Frozen(call.step(private_copy(self.data), context, **params))
        except (Exception, SystemExit) as error:
            record.error = error
        finally:
            observer.leave_step()
            observer.warnings = outer_warnings
            restore_globals(outer_state)
        record.seconds = perf_counter() - started - (self.seconds - seconds_before)
        self.seconds += record.seconds
        record.used = context._used
        if record.value is not None:
            observer.keep_step(call, record, record.value.value)
        return record


def _digest(value: Any) -> str:
    from simstudy.hashing.fingerprint import fingerprint

    return fingerprint(value).exact


NO_ORACLE: Any = object()


class Context:
    """An estimator's view of its replication.

    Attributes
    ----------
    rng
        The estimator's own generator.
    oracle
        The sample's oracle, for estimators declared with ``oracle=True``.

    Examples
    --------
    >>> import simstudy as ss
    >>> @ss.estimator
    ... def any_one(data, ctx):
    ...     return float(ctx.rng.choice(data))
    >>> ss.apply(any_one, [7, 7])
    7.0
    """

    __slots__ = ("_oracle", "_rng", "_stream", "_used", "_workspace")

    def __init__(self, workspace: Workspace, stream: Stream, oracle: Any = NO_ORACLE) -> None:
        self._workspace = workspace
        self._stream = stream
        self._oracle = oracle
        self._rng: np.random.Generator | None = None
        self._used: list[StepRecord] = []

    @property
    def rng(self) -> np.random.Generator:
        if self._rng is None:
            self._rng = self._stream.generator(self._workspace.rep)
        return self._rng

    @property
    def oracle(self) -> Any:
        if self._oracle is NO_ORACLE:
            raise AttributeError(
                "ctx.oracle is only for estimators declared @simstudy.estimator(oracle=True)"
            )
        return self._oracle

    def shared(self, step: Callable[..., Result], /, **params: Any) -> Result:
        """Call ``step(data, ctx, **params)`` once per replication, however many estimators ask.

        The step has a generator of its own. Arrays in its result are read-only.

        Returns
        -------
        What the step returns.

        Examples
        --------
        >>> import simstudy as ss
        >>> def ordered(data, ctx):
        ...     return sorted(data)
        >>> @ss.estimator
        ... def midrange(data, ctx):
        ...     return (ctx.shared(ordered)[0] + ctx.shared(ordered)[-1]) / 2
        >>> ss.apply(midrange, [5, 1, 2])
        3.0
        """
        record = self._workspace.record(step, params)
        self._used += [step for step in (record, *record.used) if step not in self._used]
        if record.error is not None:
            raise record.error
        assert record.value is not None
        return record.value.thaw()
