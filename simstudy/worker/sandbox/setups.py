"""Computing a design's setup, and handing it to the design."""

import pickle
from collections.abc import Callable
from typing import Any

from simstudy.plugins.copying import Frozen, private_copy
from simstudy.plugins.generators import CallSeeder
from simstudy.plugins.seeds import Stream, setup_stream
from simstudy.plugins.values import BadReturn
from simstudy.worker.job import MAX_BYTES, SETUP, Call, SetupResult
from simstudy.worker.pickling import Pickler
from simstudy.worker.rows import OK
from simstudy.worker.sandbox.calls import Caller


class SetupFailed(Exception):
    """A setup has failed. The argument is the status to store."""


class Setups:
    """The results of setups that this sandbox holds."""

    def __init__(self, seed: int, caller: Caller) -> None:
        self._seed = seed
        self._caller = caller
        self._held: dict[str, tuple[SetupResult, Frozen]] = {}
        self._altered: set[str] = set()  # A design writes to the results of these setups.

    def compute(self, design: Call) -> SetupResult:
        setup = design.setup
        assert setup
        stream = setup_stream(self._seed, setup.function, setup.identity)
        caller = self._caller

        def make() -> Any:
            return setup.function(stream.generator(0), **private_copy(setup.params))

        with caller.calling({}):
            try:
                value = caller.call(make, setup, stream, 0, SETUP)
                if len(pickled := Pickler().dumps(value)) > MAX_BYTES:
                    raise BadReturn(f"its result passes the limit of {MAX_BYTES // 10**6} MB")
            except BaseException as error:
                failure = caller.failure(error, f"setup {setup.name}")
                return SetupResult(setup.label, b"", failure, caller.warnings)
        return SetupResult(setup.label, pickled, OK, caller.warnings)

    def hold(self, prepared: SetupResult) -> None:
        value = pickle.loads(prepared.pickled) if prepared.pickled else None
        self._held[prepared.key] = prepared._replace(pickled=b""), Frozen(value)

    def drop(self, key: str) -> None:
        del self._held[key]

    def holds_generator(self, setup: Call | None) -> bool:
        return setup is not None and self._held[setup.label][1].holds_generator

    def use(
        self,
        setup: Call,
        draw: Callable[..., Any],
        call: Callable[[Callable[[], Any]], Any],
        stream: Stream,
        rep: int,
    ) -> Any:
        """Call a design with its setup's result.

        Arrays go read-only, as copying a population can cost far more than sampling from it. A
        design that turns out to write to them gets copies instead.
        """
        prepared, frozen = self._held[setup.label]
        self._caller.warnings = []
        try:
            if prepared.status != OK:
                raise SetupFailed(prepared.status)
            if setup.label not in self._altered:
                try:
                    return call(
                        lambda: draw(setup=frozen.thaw(False, CallSeeder(stream, rep, "setup")))
                    )
                except (ValueError, TypeError) as error:
                    if "read-only" not in str(error) and "readonly" not in str(error):
                        raise
                self._altered.add(setup.label)
            return call(lambda: draw(setup=frozen.thaw(True, CallSeeder(stream, rep, "setup"))))
        finally:
            self._caller.warnings = prepared.warnings + self._caller.warnings
