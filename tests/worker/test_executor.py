"""What happens within one replication, in this process."""

import contextvars
import copy
import decimal
import random
import re
import subprocess
import sys
import warnings

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import simstudy as ss
from simstudy.plugins.global_state import default_settings
from simstudy.plugins.seeds import Stream
from simstudy.worker.arrow import deserialise, serialise
from simstudy.worker.job import Call, Chunk, Job
from simstudy.worker.sandbox.executor import Executor


def normal(rng):
    return ss.Sample(
        {"y": rng.normal(size=5), "nested": [np.zeros(2)]}, 0.0, oracle={"secret": 1.0}
    )


def execute(*estimators, design=normal, reps=(0,), oracle=False, params=None):
    methods = [
        Call(f.__name__, f.__name__, f, params or {}, params or {}, oracle) for f in estimators
    ]
    runner = Executor(Job(1, {"cell": Call("design", "cell", design, {}, {})}, methods))
    chunk = Chunk("cell", np.array(reps), np.ones((len(reps), len(methods)), bool), np.inf)
    labels = [method.label for method in methods]
    with default_settings():  # In a sandbox, warnings are not errors.
        pieces = list(runner.run(chunk, {}))
    rows = deserialise(serialise(pieces, "cell", labels, [""] * len(labels), ())).to_pandas()
    return rows.astype(object).where(rows.notna(), None).infer_objects()


def first(data, ctx):
    return data["y"][0] + data["nested"][0][0]


def global_step(data, ctx):
    return np.random.normal() + random.random() + ctx.rng.normal()


def global_user(data, ctx):
    return ctx.shared(global_step) + stats.norm.rvs() + random.random() + ctx.rng.normal()


def rare_user(data, ctx):
    drawn = ctx.rng.normal()
    return drawn + (
        np.random.normal() if data["y"][0] > 1 else random.gauss() if data["y"][0] < -1 else 0
    )


def seeder(data, ctx):
    np.random.seed(0)
    random.seed(0)
    return ctx.shared(global_step)


def restorer(data, ctx):
    numpy_state, python_state = np.random.get_state(), random.getstate()
    drawn = np.random.normal() + random.random()
    np.random.set_state(numpy_state)
    random.setstate(python_state)
    return drawn


def copier(data, ctx):
    return copy.deepcopy(stats.expon).rvs()


@pytest.mark.parametrize("estimator", [global_user, rare_user, restorer, copier])
def test_numbers_depend_on_neither_chunking_nor_company(estimator):
    singly = [execute(estimator, reps=[rep])["estimate"][0] for rep in range(40)]
    together = execute(seeder, first, estimator, reps=range(40)).query(
        "estimator == @estimator.__name__"
    )
    assert list(together["estimate"]) == singly
    assert len(set(singly)) == 40


def test_a_design_may_use_the_global_state():
    def legacy(rng):
        return ss.Sample({"y": np.random.normal(size=1), "nested": [[random.random()]]}, 0.0)

    assert list(execute(first, design=legacy, reps=range(5))["estimate"]) == [
        execute(first, design=legacy, reps=[rep])["estimate"][0] for rep in range(5)
    ]


def test_streams_are_distinct_and_can_spawn():
    draws = [
        Stream(seed, name).generator(rep).normal()
        for seed in range(10)
        for name in "abcdefghij"
        for rep in range(20)
    ]
    assert len(set(draws)) == 2000
    assert stats.kstest(draws, "norm").pvalue > 0.001
    children = Stream(1).generator(0).spawn(2)
    assert children[0].random() != children[1].random()
    assert Stream({"a": 1, "b": 2.0}).key == Stream({"b": 2, "a": 1.0}).key


def test_no_estimator_can_alter_what_another_sees():
    def step(data, ctx):
        data["y"][:] = 7
        return {"list": [1], "array": np.ones(2)}

    def vandal(data, ctx, seen):
        data["y"][:] = data["nested"][0][:] = 99
        seen.append(1)
        ctx.shared(step)["list"].append(2)
        ctx.shared(step)["array"][:] = 5

    def witness(data, ctx, seen):
        return first(data, ctx) * len(ctx.shared(step)["list"]) * ctx.shared(step)["array"][
            0
        ] + len(seen)

    rows = execute(vandal, witness, params={"seen": []})
    assert "read-only" in rows["message"][0]
    assert rows["estimate"][1] == execute(first)["estimate"][0]


def test_shared_step_runs_once_per_replication_and_parameters():
    calls = []

    def step(data, ctx, k=1):
        calls.append(k)
        return ctx.rng.normal()

    def one(data, ctx):
        return ctx.shared(step) - ctx.shared(step, k=1)

    def two(data, ctx):
        return ctx.shared(step, k=2) - ctx.shared(step)

    rows = execute(one, two, reps=[0, 1])
    assert calls == [1, 2, 1, 2]
    assert list(rows["estimate"] == 0) == [True, False] * 2


def test_oracle_is_for_declared_estimators_only():
    def peek(data, ctx):
        return ctx.oracle["secret"]

    def launder(data, ctx):
        return ctx.shared(peek)

    assert "oracle=True" in execute(peek)["message"][0]
    assert list(execute(peek, launder, oracle=True)["status"]) == ["ok", "error"]


@pytest.mark.parametrize(
    ("returned", "message"),
    [
        (None, "None, not a number"),
        ("1.5", "the truth is a number"),
        ((1, 2), "type tuple"),
        (np.ones(1), "shape (1,)"),
        (np.complex128(1), "complex"),
        (np.nan, "NaN"),
        (ss.Estimate(np.inf), "infinite"),
        (ss.Estimate(1, se=-1), "negative"),
        (ss.Estimate(1, ci=(2, 1)), "reversed"),
        (ss.Estimate(1, ci=3), "not a pair"),
        (ss.Estimate(1, extras={"w": [1]}), "extras['w']"),
        ({"other": 1}, "estimands"),
    ],
)
def test_bad_returns_are_failures_of_that_estimator_alone(returned, message):
    rows = execute(lambda data, ctx: returned, first)
    assert list(rows["status"]) == ["error", "ok"]
    assert message in rows["message"][0]


def test_failures_are_attributed():
    def step(data, ctx):
        raise KeyError("lost")

    def asker(data, ctx):
        return ctx.shared(lambda data, ctx: ctx.shared(step))

    def quitter(data, ctx):
        raise SystemExit(3)

    rows = execute(asker, quitter, first)
    assert list(rows["failed_in"][:2]) == ["shared step step", "estimator quitter"]
    assert "KeyError: 'lost' (test_executor.py:" in rows["message"][0]
    assert (
        list(execute(first, asker, design=lambda rng: 1 / 0)["failed_in"]) == ["design design"] * 2
    )


def test_estimands_fail_separately():
    rows = execute(
        lambda data, ctx: {"a": ss.Estimate(1.5, se=np.nan), "b": np.nan},
        design=lambda rng: ss.Sample(None, {"a": 1, "b": 2}),
    )
    assert rows[["estimand", "truth", "status"]].to_numpy().tolist() == [
        ["a", 1, "ok"],
        ["b", 2, "error"],
    ]


def test_warnings_are_stored_for_every_user_of_a_step():
    def step(data, ctx):
        warnings.warn("careful", stacklevel=1)
        return 1

    rows = execute(
        lambda data, ctx: ctx.shared(step), first, lambda data, ctx: ctx.shared(step), reps=[0, 1]
    )
    assert (
        list(rows["warnings"].fillna(""))
        == ["UserWarning: careful", "", "UserWarning: careful"] * 2
    )


def test_closures_and_cells_of_frames_are_copied_too():
    def sequential(rng):
        seen = []

        def draw():
            seen.append(1)
            return rng.normal() + len(seen)

        frame = pd.DataFrame({"cells": [[0.0]]})
        return ss.Sample({"one": draw, "two": lambda: rng.normal(), "frame": frame}, 0.0, draw)

    def step(data, ctx):
        return data["two"]

    def user(data, ctx):
        one, two = data["one"](), data["two"]()
        assert len({one - 1, two, ctx.oracle() - 2}) == 3  # They still share one generator.
        data["frame"]["cells"][0].append(1)
        return one + two + ctx.shared(step)() + len(data["frame"]["cells"][0])

    rows = execute(user, user, design=sequential, oracle=True)
    assert list(rows["status"]) == ["ok", "ok"]
    assert rows["estimate"][0] == rows["estimate"][1]


def test_an_estimators_settings_end_with_its_call():
    def meddler(data, ctx):
        np.seterr(all="raise")
        warnings.simplefilter("error")
        decimal.getcontext().prec = 3
        return 0

    def bystander(data, ctx):
        return decimal.getcontext().prec + 1 / (1 / np.float64(0))

    assert execute(meddler, bystander)["estimate"][1] == 28


def test_steps_are_told_apart_by_any_object():
    def step(data, ctx, pattern):
        return len(pattern.findall("aab"))

    def both(data, ctx):
        return ctx.shared(step, pattern=re.compile("a")) - ctx.shared(step, pattern=re.compile("b"))

    assert execute(both)["estimate"][0] == 1


def test_a_failed_commands_own_error_is_stored():
    def outside(data, ctx):
        command = [sys.executable, "-c", "raise ValueError('sing' + 'ular')"]
        subprocess.run(command, capture_output=True, check=True)

    assert "ValueError: singular (test_executor.py:" in execute(outside)["message"][0]


def test_a_library_imported_in_a_call_keeps_its_context_variables():
    """rpy2 sets one when it is imported."""
    rules = contextvars.ContextVar("rules", default=0)

    def lazy(data, ctx):
        rules.set(rules.get() + 1)
        return rules.get()

    assert list(execute(lazy, reps=[0, 1])["estimate"]) == [1, 2]


@pytest.mark.parametrize(
    "result", [1.5, np.float64(-0.0), np.nan, ss.Estimate(1.0, 0.5, df=3), ss.Estimate(1.0, -1.0)]
)
def test_the_usual_result_gets_the_row_that_the_general_way_gives(result):
    methods = [Call("e", "e", lambda *_: result, {}, {})]
    runner = Executor(Job(1, {"cell": Call("design", "cell", normal, {}, {})}, methods))

    def rows(probes):  # A probed replication goes the general way.
        pieces = list(runner.run(Chunk("cell", np.arange(2), np.ones((2, 1), bool), 9, probes), {}))
        table = deserialise(serialise(pieces, "cell", ["e"], [""], ()))
        return table.drop_columns(["seconds", "worker_seconds"]).to_pylist()

    assert rows(0) == rows(2)
