"""Recognising random generators among a plugin's objects."""

import random
import sys

import numpy as np

# `scipy.stats.norm` and `from numpy.random import normal` both hold one of these. A copy would
# escape the seeding of the global state, so they always travel by reference.
GLOBAL_GENERATORS = (np.random.mtrand._rand, random.random.__self__)  # type: ignore[attr-defined]
_KINDS = (np.random.BitGenerator, np.random.RandomState, np.random.SeedSequence, random.Random)


def is_global_generator(value: object) -> bool:
    return value is GLOBAL_GENERATORS[0] or value is GLOBAL_GENERATORS[1]


def is_generator_type(kind: type) -> bool:
    """Return whether such objects have a random state. A numpy Generator only holds one of them."""
    return issubclass(kind, _KINDS) or kind is getattr(sys.modules.get("torch"), "Generator", None)
