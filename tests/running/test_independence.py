"""Replications that repeat one another, and estimators that disturb one another."""

from pathlib import Path

import numpy as np
import pytest
from helpers import cli, program, project, write

import simstudy as ss
from simstudy.running import first_rows as holding
from simstudy.running.independence import PROBES, repetition
from simstudy.running.repeated_samples import SeedingCode
from simstudy.worker.job import Call, Chunk, Job
from simstudy.worker.sandbox.executor import Executor

PLUGINS = """
import functools, random
GEN, FIXED, LEGACY = np.random.default_rng(1), np.random.default_rng(2), np.random.RandomState()
LEGACY.seed(0)
X = FIXED.normal(size=30)

def sample(y): return ss.Sample({"y": np.asarray(y, float)}, 0.0)
def survey(rng): return np.random.default_rng(5).normal(size=30)

@functools.cache
def kept(): return np.random.default_rng(3)

@ss.design
def module_level(rng): return sample(GEN.normal(size=20))
@ss.design
def cached(rng): return sample(rng.normal() + kept().normal(size=20))
@ss.design
def global_seed(rng):
    np.random.seed(1)
    return sample(rng.normal() + np.random.binomial(1, 0.5, 3))
@ss.design
def uneven(rng):
    random.seed(1)
    return sample([sum(random.random() for _ in range(rng.integers(30_000)))])
@ss.design
def own_seed(rng, seed: int = 1): return sample(np.random.default_rng(seed).normal(size=20))
@ss.design
def few_seeds(gen): return sample(np.random.default_rng(gen.integers(4)).normal(size=20))
@ss.design(setup=survey)
def seed_beside_setup(rng, setup): return sample(setup + np.random.default_rng(0).normal(size=30))

@ss.design
def rare(rng): return sample(rng.random(2) < 1e-4)
@ss.design
def rare_global(rng): return sample([random.random() < 1e-4])
@ss.design
def fixed_x(rng): return sample(np.random.default_rng(0).normal(size=30) + X + (rng.random() < 0.5))
@ss.design
def rare_events(rng):
    x = np.random.default_rng(0).normal(size=30)
    return ss.Sample({"y": x, "event": rng.random(30) < 1e-6}, 0)
@ss.design
def reseeded(rng):
    LEGACY.seed(rng.integers(2**31))
    np.random.seed(rng.integers(2**31))
    return sample(LEGACY.normal(size=20) + np.random.normal(size=20))
@ss.design
def restored(rng):
    state = np.random.get_state()
    np.random.seed(1)
    x = np.random.normal(size=20)
    np.random.set_state(state)
    return sample(x + np.random.normal(size=20))
@ss.design
def unused_seed(rng):
    np.random.seed(1)
    random.seed(1)
    return sample(rng.normal(size=20))
@ss.design
def fixed_data(rng): return sample(X)
@ss.design(setup=survey)
def from_setup(rng, setup): return sample(setup)

def shuffled(data, ctx):
    np.random.seed(0)
    return np.random.permutation(data["y"])

@ss.estimator
def resampled(data, ctx): return GEN.choice(data["y"])
@ss.estimator
def by_step(data, ctx): return ctx.shared(shuffled)[0]
@ss.estimator
def forest(data, ctx): return np.random.default_rng(0).choice(data["y"])
"""
CAUSES = {
    "module_level": "generator GEN",
    "cached": "generator that kept keeps",
    "global_seed": "np.random.seed(1) (plugins.py:",
    "uneven": "reseeds the module random",
    "own_seed": "default_rng(seed) (plugins.py:",
    "few_seeds": "default_rng(gen.integers(4))",
    "seed_beside_setup": "default_rng(0)",
}
SOUND = "rare rare_global fixed_x rare_events reseeded restored unused_seed fixed_data from_setup"


def refusal(run, study):
    """Return the lines of a refusal, by the name of the plugin at fault."""
    with pytest.raises(ss.InputError, match="would not be independent") as raised:
        run(study)
    return {line.split()[1]: line for line in str(raised.value).splitlines()[1:]}


@pytest.fixture
def patient(monkeypatch):
    """Wait for every probe, however slow the machine."""
    monkeypatch.setattr(holding, "_SECONDS_FOR_PROBES", 600)
    monkeypatch.setattr(holding, "_MOST_SECONDS", 600)


def test_repeating_designs_are_refused_before_anything_is_stored(run, patient):
    grid = f"design = {['normal', *CAUSES]}"
    lines = refusal(run, project(PLUGINS, '["noisy"]', reps=30, grid=grid))
    assert lines.keys() == CAUSES.keys()
    for design, cause in CAUSES.items():
        assert cause in lines[design]
        assert "use a setup" in lines[design]
    assert not Path("out").exists()


def test_sound_studies_run(run, capsys):
    study = project(PLUGINS, '["noisy", "forest"]', reps=30, grid=f"design = {SOUND.split()}")
    for _ in range(2):  # The second run only checks.
        assert set(run(study, progress=False).summary["reps"]) == {30}
    assert capsys.readouterr().err == ""


def test_fixed_data_need_a_setup_or_a_random_estimator(run, patient):
    grid = 'design = ["fixed_data", "from_setup"]'
    assert list(refusal(run, project(PLUGINS, '["mean"]', grid=grid))) == ["fixed_data"]
    lines = refusal(run, project(PLUGINS, '["forest"]', grid='design = "from_setup"'))
    assert "ctx.rng.integers" in lines["forest"]


def test_an_estimators_generator_is_named(run, patient):
    lines = refusal(run, project(PLUGINS, '["mean", "resampled", "by_step"]'))
    assert "estimator resampled draws from the generator GEN" in lines.pop("resampled")
    assert "shared step shuffled reseeds numpy's global generator" in lines.pop("step")
    assert not lines


def test_a_late_refusal_takes_back_its_rows_and_marks_earlier_ones(run, monkeypatch):
    run(study := project(PLUGINS, '["mean"]', reps=1, grid='design = "global_seed"'))
    monkeypatch.setattr(holding, "_MOST_SECONDS", -1)
    assert cli("run", study, "--out", "out", "--reps", 9, "--workers", 1).exit_code == 2
    assert len(ss.load("out").replications) == 1
    assert "not independent" in " ".join(ss.table("out").split())


def test_a_shard_of_one_replication_is_refused_too(run):
    with pytest.raises(ss.InputError, match="design global_seed reseeds"):
        run(project(PLUGINS, grid='design = "global_seed"'), shard="3/10")


IN_R = """
coefficients <- function() { set.seed(3); rnorm(2) }
frozen <- function() list(data = list(y = rnorm(1) + coefficients()[1] + rnorm(5)), truth = 0)
drawn_seed <- function() {
  set.seed(sample.int(1e9, 1))
  list(data = list(y = rnorm(5)), truth = 0)
}
restored <- function() {
  state <- .Random.seed
  b <- coefficients()
  assign(".Random.seed", state, globalenv())
  list(data = list(y = b[1] + rnorm(5)), truth = 0)
}
boot <- function(data) { set.seed(1, kind = "L'Ecuyer-CMRG"); sample(data$y, 1) }
idle <- function(data) { set.seed(1); mean(data$y) }
"""


def test_reseeding_in_r_is_refused(run, patient):
    program("Rscript")
    write("m.R", IN_R)
    grid = '[[grid]]\ndesign = ["frozen", "drawn_seed", "restored"]'
    study = write(
        "study.toml", f'reps = 4\nplugins = ["m.R"]\nestimators = ["boot", "idle"]\n{grid}'
    )
    lines = refusal(run, study)
    assert lines.keys() == {"frozen", "boot"}
    assert "reseeds R's generator, perhaps in set.seed(3)" in lines["frozen"]


def test_check_says_so_and_does_not_blame_the_estimator():
    grid = 'design = ["global_seed", "from_setup", "module_level"]'
    found = ss.check(project(PLUGINS, '["mean"]', grid=grid))
    assert "generator GEN" in found.pop("design module_level")[0]
    assert "np.random.seed(1)" in found.pop("design global_seed")[0]
    assert found == {"design from_setup": [], "estimator mean": []}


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
        alarms += bool(repetition("d", probes, SeedingCode("default_rng(0)", False, True)))
    assert alarms == 0
