"""Evidence, gathered while plugins run, on whether replications are independent."""

import gc
import pickle
import random
from collections.abc import Callable, Iterator
from functools import cache
from itertools import islice
from typing import Any

import numpy as np

from simstudy.hashing.bytecode import names_in
from simstudy.hashing.fingerprint import fingerprint
from simstudy.hashing.graph import Named
from simstudy.plugins.api import Sample
from simstudy.plugins.r.process import current
from simstudy.plugins.r.values import in_python_types
from simstudy.worker.job import SETUP, Call, Probe
from simstudy.worker.sandbox.seeding import global_seeding

_VALUES_PER_ARRAY = 50
_MAX_VALUES = 500
_Cached = type(cache(len))


class GeneratorWatch:
    """A watch for plugins that draw from a generator which outlives the call."""

    def __init__(self) -> None:
        self.moved: dict[str, str] = {}
        self._reached: dict[tuple[int, str], list[Named]] = {}
        # A plugin's code is walked after its first call too, which may have made and kept one.
        self._made: dict[str, list[Named]] = {}

    def watching(self, make: Callable[[], Any], plugin: Call, slot: int) -> Callable[[], Any]:
        if slot == SETUP or plugin.key in self.moved:  # A setup's numbers cannot repeat.
            return make
        if (slot, plugin.label) not in self._reached:
            reached = [plugin.function, plugin.params] if plugin.has_generators else []
            self._reached[slot, plugin.label] = _lasting_generators(reached)
        generators = self._reached[slot, plugin.label] + self._made.get(plugin.key, [])
        is_first = plugin.makes_generators and plugin.key not in self._made

        def watched() -> Any:
            before = [_pickled_state(generator.value) for generator in generators]
            try:
                return make()
            finally:
                for generator, state in zip(generators, before, strict=True):
                    if _pickled_state(generator.value) != state:
                        self.moved.setdefault(plugin.key, generator.name)
                if is_first:
                    self._made[plugin.key] = _lasting_generators([plugin.function])

        return watched if generators or is_first else make


def _pickled_state(generator: Any) -> bytes:
    """Return a generator's state. The pickle of torch's would also have a tensor's address."""
    is_torchs = hasattr(generator, "manual_seed")
    return generator.get_state().numpy().tobytes() if is_torchs else pickle.dumps(generator)


def _lasting_generators(values: list[Any]) -> list[Named]:
    """Return the generators that these reach, less those that may be seeded in each call."""
    fingerprints = [fingerprint(value) for value in values]
    generators = [generator for findings in fingerprints for generator in findings.generators]
    for cached in (c for findings in fingerprints for c in findings.constants):
        if type(cached.value) is _Cached:  # Only the garbage collector sees what a cache holds.
            held = [part for part in gc.get_referents(cached.value) if not callable(part)]
            generators += [
                Named(f"that {cached.name} keeps", g.value) for g in fingerprint(held).generators
            ]
    mentions = [set(names_in(f.__code__)) for findings in fingerprints for f in findings.functions]
    seeded = {
        generator.name
        for generator in generators
        for names in mentions
        if generator.name in names and _may_seed(names, generator.value)
    }
    return [g for g in generators if g.name not in seeded and _has_state(g.value)]


def _may_seed(names: set[str], generator: Any) -> bool:
    setters = names & {"seed", "manual_seed", "set_state", "setstate"}
    return any(hasattr(generator, name) for name in setters) or {"bit_generator", "state"} <= names


def _has_state(generator: Any) -> bool:
    return not isinstance(generator, random.SystemRandom)


def drawn_states(plugin: Call) -> dict[str, bytes]:
    """Return the state of each global generator that the call in progress has drawn from."""
    if not plugin.is_in_r:
        return global_seeding.drawn_states()
    words = np.frombuffer(current().ask("changed_state") or b"", np.uint32)
    is_just_seeded = (words[1:] == 69069 * words[:-1] + 1).all()  # set.seed fills in this series.
    return {} if is_just_seeded else {"R's generator": words.tobytes()}


class BeforeDraw:
    """A design's generator just before it is called, to tell afterwards whether it drew."""

    def __init__(self, design: Call, rng: np.random.Generator, holds_generator: bool) -> None:
        self._design = design
        self._rng = rng
        self._state = _state_of(rng)
        self._holds_generator = holds_generator

    def probes(self, samples: dict[int, Sample]) -> Iterator[Probe]:
        """Describe the samples that the call gave, by replication."""
        # R's generator is always seeded from `rng`.
        used_rng = not self._design.is_in_r and _state_of(self._rng) != self._state
        is_random = used_rng or self._holds_generator or bool(drawn_states(self._design))
        for rep, given in samples.items():
            sample = in_python_types(given)
            content = fingerprint([sample.data, sample.truth])
            if not content.unhashed:
                values = list(islice(_values(sample.data), _MAX_VALUES))
                continuous = frozenset(value for value in values if value is not None)
                yield Probe(rep, content.exact, continuous, None in values, is_random)


def _state_of(rng: Any) -> object:
    return rng.bit_generator.state, rng.bit_generator.seed_seq.spawned


def _values(data: Any, depth: int = 3) -> Iterator[float | None]:
    """Yield some of a sample's values that are not round, and None for a part that has others."""
    if isinstance(data, float | np.floating):
        yield float(data) if np.isfinite(data) and round(data, 3) != data else None
    elif isinstance(data, np.ndarray) and data.dtype.kind == "f":
        values = data.flat[:_VALUES_PER_ARRAY]
        with np.errstate(all="ignore"):
            is_continuous = np.isfinite(values) & (values.round(3) != values)
        yield from [*values[is_continuous].tolist(), *[None] * (not is_continuous.all())]
    elif depth and (members := list(islice(_members(data), _VALUES_PER_ARRAY))):
        for member in members:
            yield from _values(member, depth - 1)
    else:
        yield None


def _members(data: Any) -> Any:
    if type(data).__module__.startswith("pandas") and hasattr(data, "iloc"):
        return [data.to_numpy()] if data.ndim == 1 else (column for _, column in data.items())
    if isinstance(data, dict | list | tuple):
        return data.values() if isinstance(data, dict) else data
    return getattr(data, "__dict__", {}).values()
