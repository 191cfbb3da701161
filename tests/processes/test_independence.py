"""Replications that repeat one another, and estimators that disturb one another."""

import numpy as np
import pytest
from helpers import project, write

import simstudy as ss
from simstudy.running.driver.independence import PROBES, Suspicion, repetition
from simstudy.running.job import Call, Chunk, Job
from simstudy.running.sandbox.executor import Executor

DESIGNS = """
import random
GEN, FIXED, LEGACY = np.random.default_rng(1), np.random.default_rng(2), np.random.RandomState()
LEGACY.seed(0)
X = FIXED.normal(size=30)

def sample(y): return ss.Sample({"y": np.asarray(y, float)}, 0.0)

@ss.design
def module_level(rng): return sample(GEN.normal(size=20))
@ss.design
def global_seed(rng):
    np.random.seed(1)
    return sample(np.random.binomial(1, 0.5, 3))
@ss.design
def own_seed(rng, seed: int = 1): return sample(np.random.default_rng(seed).normal(size=20))
@ss.design
def few_seeds(gen): return sample(np.random.default_rng(gen.integers(4)).normal(size=20))

@ss.design
def rare(rng): return sample(rng.random(2) < 1e-4)
@ss.design
def rare_global(rng): return sample([random.random() < 1e-4])
@ss.design
def fixed_x(rng): return sample(np.random.default_rng(0).normal(size=30) + X + (rng.random() < 0.5))
@ss.design
def reseeded(rng):
    LEGACY.seed(rng.integers(2**31))
    return sample(LEGACY.normal(size=20))
@ss.design
def fixed_data(rng): return sample(X)

@ss.estimator
def resampled(data, ctx): return GEN.choice(data["y"])
"""
FAULTY = ["module_level", "global_seed", "own_seed", "few_seeds"]
SOUND = ["rare", "rare_global", "reseeded", "fixed_data", "fixed_x"]


def test_run_names_the_cause_and_the_fix_until_it_is_mended(run, capsys):
    study = project(DESIGNS, '["noisy"]', reps=30, grid=f"design = {FAULTY + SOUND}")
    for _ in range(2):  # The second run computes nothing.
        results = run(study, progress=False)
        lines = capsys.readouterr().err.splitlines()
        assert sorted(line.split()[2] for line in lines) == sorted(FAULTY)
    text = "\n".join(lines)
    assert "generator GEN" in text
    assert "np.random.seed(1) (plugins.py:" in text
    assert "not independent" in " ".join(ss.table(results, where={"design": "own_seed"}).split())
    assert "independent" not in ss.table(results, where={"design": "rare"})
    run(
        project(
            DESIGNS.replace("np.random.seed(1)", "pass"), '["noisy"]', grid='design = "global_seed"'
        )
    )
    assert "Warning" not in capsys.readouterr().err


def test_run_names_an_estimators_generator(run, capsys):
    run(project(DESIGNS, '["mean", "resampled"]'))
    assert "estimator resampled draws from the generator GEN" in capsys.readouterr().err


def test_check_says_so_and_does_not_blame_the_estimator():
    grid = 'design = ["global_seed", "rare_global", "module_level"]'
    found = ss.check(project(DESIGNS, '["mean"]', grid=grid))
    assert "generator GEN" in found.pop("design module_level")[0]
    assert "np.random.seed(1)" in found.pop("design global_seed")[0]
    assert found == {"design rare_global": [], "estimator mean": []}


def test_check_finds_estimators_that_share_state():
    text = """
    import simstudy as ss
    OPTIONS = {"shift": 0}
    @ss.design
    def flat(rng): return ss.Sample(rng.random(), 0)
    @ss.estimator
    def reader(data, ctx): return data + OPTIONS["shift"]
    @ss.estimator
    def writer(data, ctx):
        OPTIONS["shift"] = 1
        return data
    """
    found = ss.check(write("plugins.py", text))
    assert "different results when run with writer" in found["estimator reader"][0]
    assert "changes what reader sees" in found["estimator writer"][0]


X = np.random.default_rng(0).normal(size=30)


@pytest.mark.parametrize(
    "draw",
    [
        lambda rng: rng.binomial(1, 0.02, 3),
        lambda rng: np.random.poisson(0.05, 2),
        lambda rng: (X, rng.random(30) < 0.02),
        lambda rng: rng.choice(X[:3], 2),
        lambda rng: rng.permutation(X[:3]),
        lambda rng: X + rng.integers(2),
    ],
)
def test_discrete_samples_raise_no_false_alarms(draw):
    """This holds even in a design that is under suspicion for seeding its fixed X."""
    design = Call("d", "cell", lambda rng: ss.Sample(draw(rng), 0.0), {}, {})
    alarms = 0
    for seed in range(40):
        executor = Executor(Job(seed, {"cell": design}, [Call("e", "e", lambda *_: 0.0, {}, {})]))
        list(
            executor.run(
                Chunk("cell", np.arange(PROBES), np.ones((PROBES, 1), bool), np.inf, PROBES), {}
            )
        )
        probes = executor.findings().probes
        assert len(probes) == PROBES
        alarms += bool(repetition("d", probes, Suspicion("default_rng(0)", False, True)))
    assert alarms == 0
