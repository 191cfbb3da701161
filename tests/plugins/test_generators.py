"""Generators other than a plugin's own are seeded for each call."""

import copy
import random
from functools import partial

import numpy as np
import pytest
from helpers import computed, numbers, project
from scipy import stats

import simstudy as ss
from simstudy.plugins.copying import private_copy
from simstudy.plugins.generators import CallSeeder
from simstudy.plugins.library_generators import _seed_of
from simstudy.plugins.seeds import Stream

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


class CopiesItself:
    def __init__(self, generator):
        self.generator = generator

    def __deepcopy__(self, memo):
        return CopiesItself(copy.deepcopy(self.generator, memo))


def closure(generator):
    return lambda: generator.random()


@pytest.mark.parametrize(
    ("held", "draw"),
    [
        (np.random.default_rng(0), lambda held: held.random()),
        (np.random.default_rng(0), lambda held: held.spawn(1)[0].random()),
        (np.random.SeedSequence(0), lambda held: held.spawn(1)[0].generate_state(1)[0]),
        (np.random.RandomState(0), lambda held: held.normal()),
        (np.random.RandomState(np.random.Philox(0)), lambda held: held.normal()),
        (random.Random(0), lambda held: held.gauss()),
        (copy.deepcopy(stats.norm()), lambda held: held.rvs()),
        (partial(np.random.default_rng(0).normal, 0), lambda held: held()),
        (closure(np.random.default_rng(0)), lambda held: held()),
        (CopiesItself(np.random.default_rng(0)), lambda held: held.generator.random()),
    ],
)
def test_a_held_generator_is_seeded_for_each_call(held, draw):
    def drawn(rep):
        return draw(private_copy({"held": [held]}, CallSeeder(Stream(1), rep, "setup"))["held"][0])

    assert drawn(0) == drawn(0) != drawn(1)


def test_generators_in_a_setup_and_in_parameters_give_new_numbers(run):
    def law(rng):
        return stats.multivariate_normal([0], [[1]], seed=rng)

    @ss.design(setup=law)
    def held(rng, setup, generator=np.random.RandomState(1)):  # noqa: B008
        return ss.Sample(setup.rvs(), generator.random())

    @ss.estimator
    def jittered(y, ctx, generator=random.Random(1)):  # noqa: B008
        return ss.Estimate(y, se=generator.random())

    rows = run(ss.Study(grid={"design": held}, estimators=[jittered], reps=9)).replications
    assert rows[["truth", "estimate", "se"]].nunique().tolist() == [9, 9, 9]
    sample = ss.draw(held)
    assert (sample.data, sample.truth) == (rows["estimate"][0], rows["truth"][0])


@pytest.mark.slow
def test_a_fixed_x_from_a_generator_of_torch_is_sound_and_stays_fresh(run, capsys):
    pytest.importorskip("torch")
    more = """
    import torch
    GENERATOR = torch.Generator().manual_seed(1)
    X = torch.randn(5, generator=GENERATOR)

    @ss.design
    def fixed(rng): return ss.Sample({"y": (X + torch.randn(5)).numpy()}, GENERATOR.initial_seed())
    """
    run(study := project(more, '["mean"]', grid='design = "fixed"'), workers=1)
    assert computed(run(study, workers=1)) == [10]
    assert "Warning" not in capsys.readouterr().err
