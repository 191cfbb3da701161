"""Generators that a setup's value or a parameter holds.

Each call gets a copy of such a value, in which the generator would start again. So the copy is
seeded for that call.
"""

import random
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from simstudy.plugins.seeds import Stream

Seeder = Callable[[Any], None]


@dataclass(slots=True)
class CallSeeder:
    """A seeder of the generators in one call's setup or parameters, one after another."""

    stream: Stream
    rep: int
    holder: str
    count: int = 0

    def __call__(self, generator: Any) -> None:
        _reseed(generator, self.stream.child("held", self.holder, self.count).generator(self.rep))
        self.count += 1


def _reseed(generator: Any, source: np.random.Generator) -> None:
    number = int.from_bytes(source.bytes(16), "little")
    if isinstance(generator, np.random.BitGenerator):
        type(generator).__init__(generator, number)  # This also renews what it spawns.
    elif isinstance(generator, np.random.RandomState):
        generator.set_state(dict(type(generator._bit_generator)(number).state))
    elif isinstance(generator, np.random.SeedSequence):
        # It is a seed, as a number is, and may make a fixed X. Only what it spawns is renewed.
        np.random.SeedSequence.__init__(
            generator, **generator.state | {"n_children_spawned": number % 2**31}
        )
    elif isinstance(generator, random.Random):
        generator.seed(number)
    else:
        generator.manual_seed(number % 2**63)
