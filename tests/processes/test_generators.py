"""Generators other than a plugin's own are seeded for each call."""

import pytest
from helpers import numbers, project

from simstudy.plugins.library_generators import _seed_of

LIBRARY = """
def step(data, ctx): return draw()

@ss.design
def drawn(rng): return ss.Sample({"y": np.array([draw()])}, 0.0)

@ss.estimator
def first(data, ctx): return data["y"][0] + ctx.shared(step)

@ss.estimator
def second(data, ctx): return draw() + ctx.shared(step) + draw()
"""
NUMBA = """
import functools, random

def noise(): return np.random.normal() + random.random()

def draw():
    import numba
    return compiled(numba)()

@functools.cache
def compiled(numba): return numba.njit(cache=True)(noise)
"""
TORCH = """
def draw():
    import torch
    return torch.randn(1).item()
"""


@pytest.mark.parametrize(
    ("library", "text"), [("numba", NUMBA), pytest.param("torch", TORCH, marks=pytest.mark.slow)]
)
def test_a_librarys_generator_is_seeded_even_if_a_call_loads_it(run, library, text):
    pytest.importorskip(library)
    grid = 'design = ["normal", "drawn"]'
    whole = numbers(run(project(text + LIBRARY, '["first", "second"]', grid=grid)))
    assert whole["estimate"].nunique() == 40
    # Now the code is cached, and the step is first asked for after a draw.
    alone = run(project(text + LIBRARY, '["second"]', grid=grid), "alone", workers=1)
    expected = whole.loc[whole["estimator"] == "second", "estimate"]
    assert alone.replications["estimate"].tolist() == expected.tolist()


def test_no_two_replications_share_a_seed_of_32_bits():
    assert len({_seed_of(bytes(range(16)), rep) for rep in range(300_000)}) == 300_000
