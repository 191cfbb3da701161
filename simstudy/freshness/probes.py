"""Evidence, gathered while plugins run, on whether replications are independent."""

import pickle
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any

import numpy as np

from simstudy.freshness.fingerprint import fingerprint
from simstudy.freshness.fingerprint.bytecode import names_in
from simstudy.freshness.fingerprint.graph import Named
from simstudy.plugins.api import Sample
from simstudy.r.values import in_python_types
from simstudy.running.job import SETUP, Call, Probe
from simstudy.running.sandbox.seeding import global_seeding

_VALUES_PER_ARRAY = 50
_MAX_VALUES = 500


class GeneratorWatch:
    """A watch for plugins that draw from a generator which outlives the call."""

    def __init__(self) -> None:
        self.moved: dict[str, str] = {}
        self._reached: dict[tuple[int, str], list[Named]] = {}

    def watching(self, make: Callable[[], Any], plugin: Call, slot: int) -> Callable[[], Any]:
        if slot == SETUP:  # A setup is called once, so its numbers cannot repeat.
            return make
        if (slot, plugin.label) not in self._reached:
            self._reached[slot, plugin.label] = _lasting_generators(plugin)
        key = f"{plugin.kind} {plugin.name}"
        generators = [] if key in self.moved else self._reached[slot, plugin.label]

        def watched() -> Any:
            before = [pickle.dumps(each.value) for each in generators]
            try:
                return make()
            finally:
                for each, state in zip(generators, before, strict=True):
                    if pickle.dumps(each.value) != state:
                        self.moved.setdefault(key, each.name)

        return watched


def _lasting_generators(plugin: Call) -> list[Named]:
    """Return the generators that a plugin reaches, less those that it may seed in each call."""
    fingerprints = [fingerprint(plugin.function), fingerprint(plugin.params)]
    generators = [generator for each in fingerprints for generator in each.generators]
    mentions = [set(names_in(f.__code__)) for each in fingerprints for f in each.functions]
    seeded = {
        each.name
        for each in generators
        if hasattr(each.value, "seed") and any({each.name, "seed"} <= names for names in mentions)
    }
    return [each for each in generators if each.name not in seeded]


class BeforeDraw:
    """The generators' states just before a design is called, to tell afterwards what it did."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng, self._state, self._globals = rng, _state_of(rng), global_seeding.states()

    def probe(self, sample: Sample, rep: int) -> Probe | None:
        used_rng = _state_of(self._rng) != self._state
        pairs = zip(self._globals, global_seeding.states(), strict=True)
        global_state = "".join(now for before, now in pairs if now != before)
        sample = in_python_types(sample)
        content = fingerprint([sample.data, sample.truth])
        if content.unhashed:
            return None
        continuous = frozenset(islice(_continuous(sample.data), _MAX_VALUES))
        return Probe(rep, content.exact, continuous, used_rng, global_state)


def _state_of(rng: Any) -> object:
    return rng.bit_generator.state, rng.bit_generator.seed_seq.spawned


def _continuous(data: Any, depth: int = 3) -> Iterator[float]:
    if isinstance(data, float | np.floating):
        if np.isfinite(data) and round(data, 3) != data:
            yield float(data)
    elif isinstance(data, np.ndarray):
        if data.dtype.kind == "f":
            for each in data.flat[:_VALUES_PER_ARRAY]:
                yield from _continuous(each)
    elif depth:
        for each in islice(_members(data), _VALUES_PER_ARRAY):
            yield from _continuous(each, depth - 1)


def _members(data: Any) -> Any:
    if type(data).__module__.startswith("pandas") and hasattr(data, "iloc"):
        return [data.to_numpy()] if data.ndim == 1 else (column for _, column in data.items())
    if isinstance(data, dict | list | tuple):
        return data.values() if isinstance(data, dict) else data
    return getattr(data, "__dict__", {}).values()
