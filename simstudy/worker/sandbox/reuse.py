"""Taking results from earlier runs in place of calls, and keeping values for later runs."""

import pickle
from collections.abc import Callable, Collection
from contextlib import suppress
from typing import Any, NamedTuple

from simstudy.hashing.fingerprint import fingerprint
from simstudy.plugins.fields import Answer
from simstudy.plugins.forms import form_of, rebuilt
from simstudy.plugins.r.forms import form_in_r, rebuilt_in_r
from simstudy.plugins.r.values import RValue, result_from
from simstudy.plugins.returns import EstimandResult, split_by_estimand
from simstudy.plugins.truths import Truths
from simstudy.store.records import KeptValue
from simstudy.util.errors import error_text
from simstudy.worker.job import Call, Known, StoredResult
from simstudy.worker.pickling import Pickler

MAX_VALUE_BYTES = 100_000_000


class Recalled(NamedTuple):
    value: Any
    warnings: list[str]
    seconds: float


class _FromR(NamedTuple):
    packed: bytes  # An `RValue` would turn into Python's types when it is unpickled.


class Keeper:
    """The values that the study keeps: those sent with a chunk, and those that it has made.

    An estimator's value goes by its label alone. The driver adds its fingerprint.

    Attributes
    ----------
    problem
        Why a value could not be kept, if one could not.
    """

    def __init__(self, names: Collection[str] = ()) -> None:
        self.names = names
        self.made: list[KeptValue] = []
        self.made_bytes = 0
        self.problem = ""
        self._known: dict[tuple[str, str, str, int], KeptValue] = {}
        self._codes: dict[object, str] = {}
        self._tried: set[str] = set()

    def start_chunk(self, known: Known | None) -> None:
        self.made = []
        self.made_bytes = 0
        self._known = {value[:4]: value for value in known.kept} if known else {}

    def code_of(self, step: Callable[..., Any], which: object) -> str:
        """Return a step's fingerprint. `which` is the same for each call of the same code."""
        if which is step:  # A closure is made anew in each call.
            return fingerprint(step).digest
        if which not in self._codes:
            self._codes[which] = fingerprint(step).digest
        return self._codes[which]

    def recall(self, name: str, code: str, key: str, rep: int) -> Recalled | None:
        """Return a kept value, unless there is none or it can no longer be read."""
        if kept := self._known.get((name, code, key, rep)):
            with suppress(Exception):
                value = pickle.loads(kept.pickled)
                value = RValue(value.packed) if isinstance(value, _FromR) else value
                return Recalled(value, kept.warnings, kept.seconds)
        return None

    def keep(self, name: str, code: str, key: str, rep: int, made: Recalled) -> None:
        value = _FromR(made.value.packed) if isinstance(made.value, RValue) else made.value
        try:
            pickled = Pickler().dumps(value)
            if name not in self._tried:
                pickle.loads(pickled)
                self._tried.add(name)
        except Exception as error:
            self.problem = f"what {name} returns cannot be stored ({error_text(error)})"
            return
        if len(pickled) > MAX_VALUE_BYTES:
            self.problem = (
                f"what {name} returns takes {len(pickled) / 1e6:,.0f} MB, and the limit for one "
                f"value is {MAX_VALUE_BYTES // 10**6} MB"
            )
            return
        self.made.append(KeptValue(name, code, key, rep, pickled, made.warnings, made.seconds))
        self.made_bytes += len(pickled)


def result_form(result: Any, method: Call) -> str | None:
    return form_in_r(result) if method.is_in_r else form_of(result)


def stored_result(stored: StoredResult, method: Call, truths: Truths) -> Recalled | None:
    """Build a result again from its rows, if what is built would be stored as just those rows."""

    def replies(result: Any) -> list[EstimandResult]:
        return split_by_estimand(
            result_from(result, truths.values) if method.is_in_r else result, truths
        )

    def answers_of(result: Any) -> list[Answer]:
        return [reply.answer for reply in replies(result)]

    with suppress(Exception):
        if method.is_in_r:
            result = rebuilt_in_r(stored.form, stored.answers, answers_of)
        else:
            result = rebuilt(stored.form, stored.answers)
        if replies(result) == list(map(EstimandResult, stored.estimands, stored.answers)):
            return Recalled(result, stored.warnings, stored.seconds)
    return None
