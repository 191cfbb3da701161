"""An estimator with its parameters, applied to data that no design drew."""

import inspect
import time
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

from threadpoolctl import threadpool_limits

from simstudy.plugins.context import Context, Observer, Workspace
from simstudy.plugins.copying import private_copy
from simstudy.plugins.fields import Answer
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.registry import Registry
from simstudy.plugins.returns import answer_of
from simstudy.plugins.seeds import Stream, restore_globals, save_globals
from simstudy.plugins.values import BadReturn
from simstudy.util import log
from simstudy.util.errors import InputError, located
from simstudy.util.wording import duration


class Outcome(NamedTuple):
    """What one call of a `BoundEstimator` gives.

    Attributes
    ----------
    returned
        The estimator's own result.
    answer
        The same once it is checked, with fields named like the columns of stored results:
        `estimate`, `se`, `ci_low` and so on.
    """

    returned: Any
    answer: Answer


class BoundEstimator:
    """An estimator from a name, a function, or a mapping with "name" and parameters.

    Calling it with `data` and a `seed` gives a list with an `Outcome` for each of `repeats`.

    Attributes
    ----------
    name, function, treatment
        As the estimator was declared.
    params
        The value of each of its parameters. They may be changed between calls.
    given
        The names of those that were not left to their defaults.

    Examples
    --------
    >>> import simstudy as ss
    >>> from simstudy import toolkit
    >>> @ss.estimator
    ... def scaled(data, ctx, by: float = 1.0):
    ...     return by * sum(data)
    >>> [outcome] = toolkit.BoundEstimator({"name": scaled, "by": 2.0})([1, 2], seed=0)
    >>> outcome.answer.estimate
    6.0
    """

    def __init__(self, estimator: str | Callable[..., Any] | Mapping[str, Any]) -> None:
        given = dict(estimator) if isinstance(estimator, Mapping) else {"name": estimator}
        self._plugin = Registry(in_process=True).get("estimator", given.pop("name", None))
        self.name = self._plugin.name
        self.treatment = self._plugin.declaration.treatment
        self.function = self._plugin.function
        self.params = Parameters(self._plugin).resolve(given)
        self.given = frozenset(given)
        if self._plugin.declaration.oracle:
            raise InputError(f"{self.name} needs an oracle, which real data do not have.")

    def __call__(
        self, data: Any, seed: int, repeats: int = 1, about: str = "", progress: bool = False
    ) -> list[Outcome]:
        """Return an outcome for each repeat.

        Errors begin with `about`, and `progress` names each step.
        """
        narrator = _StepReporter(progress)
        with located(about or self.name):
            return [self._apply(data, seed, rep, narrator) for rep in range(repeats)]

    def _apply(self, data: Any, seed: int, rep: int, narrator: "_StepReporter") -> Outcome:
        stream = Stream(seed, "data")
        state = save_globals()
        estimator_stream = stream.child("estimator", self.name)
        narrator.say(f"Running {self.name}" + (f", draw {rep + 1} of the folds" if rep else ""))
        try:
            estimator_stream.seed_globals(rep)
            with threadpool_limits(1):  # The number of threads would change the last digits.
                context = Context(Workspace(data, stream, rep, narrator), estimator_stream)
                returned = self._plugin.for_one_sample(private_copy(data), context, **self.params)
            if (answer := answer_of(returned)).estimate is None:
                raise BadReturn(f"{self.name} gives only a p-value")
        except (BadReturn, ArithmeticError) as error:
            raise InputError(f"no estimate could be made: {error}.") from error
        finally:
            restore_globals(state)
        return Outcome(returned, answer)


class _StepReporter(Observer):
    def __init__(self, shown: bool) -> None:
        super().__init__()
        self.shown = shown
        self.started = time.monotonic()

    def say(self, text: str) -> None:
        if self.shown:
            elapsed = duration(time.monotonic() - self.started)
            log.say(f"[{elapsed}] {text}")

    def enter_step(self, name: str, key: bytes, step: Callable[..., Any]) -> None:
        self.say((inspect.getdoc(step) or name).splitlines()[0])
