"""Designs and estimators that work on many samples at once."""

import os

import numpy as np
import pandas as pd
import pytest
from helpers import numbers, on_both_pools

import simstudy as ss
from simstudy.worker.arrow import deserialise, serialise
from simstudy.worker.job import Call, Chunk, Job
from simstudy.worker.sandbox import batches
from simstudy.worker.sandbox.executor import Executor


@ss.design(batch=50)
def normal(rng, batch, n: int = 4):
    mu = rng.normal(size=batch)
    return ss.Sample(mu[:, None] + rng.normal(size=(batch, n)), truth=mu)


@ss.estimator(batch=True)
def means(y, ctx):
    return ss.Estimate(y.mean(axis=1), se=y.std(axis=1, ddof=1) / 2, df=3)


@ss.estimator
def mean(y, ctx):
    return ss.Estimate(y.mean(), se=y.std(ddof=1) / 2, df=3)


@ss.estimator(batch=True)
def noisy(y, ctx):
    return y[:, 0] + ctx.rng.normal(size=len(y)) + np.random.normal(size=len(y))


def study(*estimators, design=normal, reps=130, **keys):
    return ss.Study(grid={"design": design}, estimators=estimators, reps=reps, **keys)


def rows_of(estimator, design=normal, reps=range(70), size=50):
    methods = [Call("e", "e", estimator, {}, {}, batch=1)]
    job = Job(1, {"cell": Call("design", "cell", design, {}, {}, batch=size)}, methods)
    chunk = Chunk("cell", np.array(reps), np.ones((len(reps), 1), bool), np.inf)
    pieces = list(Executor(job).run(chunk, {}))
    rows = deserialise(serialise(pieces, "cell", ["e"], [""], ())).to_pandas()
    rows = rows.drop(columns=["seconds", "worker_seconds"])
    return rows.sort_values("rep", kind="stable", ignore_index=True)


@on_both_pools
@pytest.mark.slow
def test_numbers_depend_on_the_study_alone(run):
    given = study(means, mean, noisy)
    results = ss.run(given, "whole", workers=2)
    whole = numbers(results)
    run(given, "resumed", reps=7)
    assert numbers(run(given, "resumed")).equals(whole)
    shards = [run(given, f"shard{i}", shard=f"{i}/2") for i in (1, 2)]
    assert sorted(shard.summary["reps"][0] for shard in shards) == [50, 80]
    assert numbers(ss.merge(shards, "merged")).equals(whole)

    at_once, singly, _ = (rows for _, rows in whole.groupby("estimator", sort=False))
    for column in ("truth", "estimate", "se"):
        assert at_once[column].to_numpy() == pytest.approx(singly[column].to_numpy())
    assert at_once["estimate"].nunique() == 130
    replayed = ss.replay(results, rep=77)["estimate"]
    assert replayed.tolist() == whole.loc[whole["rep"] == 77, "estimate"].tolist()
    assert ss.redraw(results, rep=77).data.mean() == replayed[1]
    assert ss.apply(means, ss.draw(normal)).value == pytest.approx(whole["estimate"][0])


def two_truths(rng, batch):
    beta = rng.normal(size=(batch, 2))
    truth = {"beta": beta, "sum": np.where(beta[:, 0] > 1.5, np.nan, 1)}
    return ss.Sample(rng.normal(size=(batch, 4)), truth, null={"sum": 2.0})


def no_truth(rng, batch):
    return ss.Sample(rng.normal(size=(batch, 4)))


@pytest.mark.parametrize(
    ("design", "result"),
    [
        (normal, lambda y: np.where(y[:, 0] > 1, np.nan, y[:, 0])),
        (normal, lambda y: ss.Estimate(y[:, 0], y[:, 1] + 2, df=y[:, 2] + 3, p=y[:, 3] ** 2 / 4)),
        (normal, lambda y: ss.Estimate(y[:, 0], np.where(y[:, 1] > 0, np.nan, 1), level=0.9)),
        (normal, lambda y: ss.Estimate(y[:, 0], ci=np.quantile(y, [0.1, 0.9], axis=1), level=0.8)),
        (normal, lambda y: ss.Estimate(list(y[:, 0]), ci=y[:, 1:3], extras={"k": y[:, 0] > 0})),
        (no_truth, lambda y: ss.Estimate(reject=y[:, 0] > 0, extras={"kind": "z"})),
        (no_truth, lambda y: ss.Estimate(y.reshape(-1, 2, 2), se=1.0)),
        (no_truth, lambda y: pd.DataFrame(y, columns=list("dcba"))),
        (two_truths, lambda y: {"sum": y[:, 0], "beta": ss.Estimate(y[:, :2], y[:, 2:] ** 2)}),
    ],
)
def test_a_whole_batchs_rows_are_those_of_its_samples(design, result, monkeypatch):
    at_once, counts = batches.columns_at_once, []

    def counted(*arguments):
        counts.append(len((found := at_once(*arguments))[1]))
        return found

    monkeypatch.setattr(batches, "columns_at_once", counted)
    quick = rows_of(lambda y, ctx: result(y), design)
    monkeypatch.setattr(batches, "columns_at_once", lambda *_: ({}, np.array([], int)))
    ordinary = rows_of(lambda y, ctx: result(y), design)
    for rows in (quick, ordinary):  # A row of a data frame is named by its place in the batch.
        rows["result_form"] = rows["result_form"].str.replace(r"\], \d+, null\]$", "]]", regex=True)
    pd.testing.assert_frame_equal(quick, ordinary)
    assert sum(counts) > 10


def test_a_failure_costs_only_the_samples_that_fail_alone():
    def fragile(y, ctx):
        assert (y[:, 0] < 2).all()
        return ss.Estimate(y[:, 0] + ctx.rng.normal(size=len(y)), ci=np.sort(y[:, :2]))

    rows, firsts = rows_of(fragile), rows_of(lambda y, ctx: y[:, 0])["estimate"]
    assert (rows["status"] == "error").tolist() == (firsts >= 2).tolist()
    assert (firsts >= 2).any()
    assert rows_of(fragile, reps=[3, 60])["estimate"].tolist() == rows["estimate"][[3, 60]].tolist()

    def unlucky(rng, batch):
        sample = normal(rng, batch)
        assert (sample.truth < 1).all()
        return sample

    assert 0.6 < (rows_of(means, unlucky)["status"] == "ok").mean() < 1


def test_a_crash_costs_one_row_and_scores_see_one_sample():
    @ss.design(batch=6)
    def counting(rng, batch):
        return ss.Sample({"place": np.arange(batch), "fixed": 2}, 0.0)

    @ss.estimator(batch=True)
    def crashing(data, ctx):
        return os._exit(1) if 4 in data["place"] else data["place"] * data["fixed"]

    @ss.score
    def both(result, sample):
        return result + sample.data["place"]

    rows = ss.run(study(crashing, design=counting, reps=6, scores=[both]), workers=1).replications
    assert rows["estimate"].fillna(-1).tolist() == [0, 0, 2, 3, 4, 6, 6, 9, -1, -1, 10, 15]
    assert rows["status"][8] == "crash"


@pytest.mark.parametrize(
    "result", [np.mean, lambda y: y.mean(axis=0), lambda y: ss.Estimate(y[:, 0], se=y[1:, 0] ** 2)]
)
def test_a_result_of_the_wrong_length_is_refused(result):
    rows = rows_of(lambda y, ctx: result(y))
    assert set(rows["failed_in"]) == {"estimator e"}
    assert rows["message"].str.contains("for a batch of 50 samples").all()


def test_a_design_is_held_to_its_batch():
    rows = rows_of(means, lambda rng, batch: ss.Sample(np.ones((batch, 2)), np.zeros(2)))
    assert rows["message"].str.contains(r"the truth has an array of shape \(2,\)").all()
    with pytest.raises(ss.InputError, match="needs the argument `batch`"):
        ss.design(batch=5)(lambda rng: None)


def test_check_notices_mixed_samples():
    @ss.estimator(batch=True)
    def pooled(y, ctx):
        return ss.Estimate(y.mean(axis=1), se=y.std() / 2 + 0 * y[:, 0])

    problems = ss.check(study(noisy, pooled))
    assert "mixes the samples" in problems.pop("estimator pooled")[0]
    assert problems == {"design normal": [], "estimator noisy": []}


def test_a_run_refuses_a_single_number_that_pools_the_batch(run):
    @ss.estimator(batch=True)
    def pooled(y, ctx):
        return ss.Estimate(y.mean(axis=1), se=y.std(ddof=1) / 2)

    with pytest.raises(ss.InputError, match="estimator pooled mixes the samples"):
        run(study(means, pooled))
    assert not os.path.exists("out")


def iterated(y, ctx):
    value = np.zeros(len(y))
    while abs(step := (y.mean(axis=1) - value) / 2).max() > 1e-4:
        value += step
    return value


def of_one_size(y, ctx):
    return y.reshape(50, 4)[:, 0] - y.mean()


def redrawn_where_negative(rng, y):
    values = y[:, 0].copy()
    for _ in range(3):
        values[values < 0] += rng.random((values < 0).sum())
    return values + rng.random(len(y))


@pytest.mark.parametrize(
    ("estimator", "mixes"),
    [
        (lambda y, ctx: y[:, 0] - y.mean(), True),
        (lambda y, ctx: y[:, 0] / y.max(), True),
        (lambda y, ctx: np.sort(y, axis=0)[:, 0], True),
        (lambda y, ctx: ss.Estimate(y[:, 0], se=y.std(axis=1) / len(y) ** 0.5), True),
        (lambda y, ctx: ss.Estimate(y[:, 0], se=1.0, df=y.var()), True),
        (lambda y, ctx: {"theta": ss.Estimate(y[:, 0], ci=(y[:, 0] - y.std(), y[:, 0] + 1))}, True),
        (lambda y, ctx: y[:, 0] - y.mean() + ctx.rng.normal(size=len(y)), True),
        (lambda y, ctx: y[:, 0] - y.mean() + np.random.normal(size=len(y)), True),
        (of_one_size, True),
        (lambda y, ctx: ss.Estimate(y[:, 0], se=0.5, df=3, extras={"spread": y.std()}), False),
        (iterated, False),
        (lambda y, ctx: ctx.rng.binomial(1000, 1 / (1 + np.exp(y))).sum(axis=1), False),
        (lambda y, ctx: ss.Estimate(reject=ctx.rng.random(len(y)) < 0.05), False),
        (lambda y, ctx: redrawn_where_negative(ctx.rng, y), False),
        (lambda y, ctx: redrawn_where_negative(ctx.rng.spawn(1)[0], y), False),
        (lambda y, ctx: np.random.default_rng().normal(size=len(y)), False),
    ],
)
def test_mixing_is_told_from_randomness_and_rounding(estimator, mixes):
    for seed in range(20):
        methods = [Call("e", "e", estimator, {}, {}, batch=1)]
        executor = Executor(Job(seed, {"c": Call("d", "c", normal, {}, {}, batch=50)}, methods))
        list(executor.run(Chunk("c", np.arange(50), np.ones((50, 1), bool), np.inf, 1), {}))
        assert bool(executor.findings().mixing) == mixes
