"""The facts that designs report of their samples, in every study that has them."""

import re
from contextlib import chdir

import numpy as np
import pandas as pd
import pytest
from common.plain_pandas import CALL, own_failures
from helpers import project

import simstudy as ss

pytestmark = pytest.mark.filterwarnings("error")

MEAN = "mean(sample_highest)"
STUDIES = ["batches", "failures", "in_r", "scores", "several_estimands", "varied"]


@pytest.fixture(params=STUDIES)
def results(request, folder_of):
    return ss.load(folder_of(request.param))


def samples_of(results):
    return results.replications.drop_duplicates(["cell_id", "rep"])


def test_every_row_has_the_fact_of_its_sample(results):
    rows = results.replications
    assert (rows.groupby(["cell_id", "rep"])["sample_highest"].nunique(dropna=False) == 1).all()
    sample = ss.redraw(results, cell=rows["cell_id"][0], rep=17)
    stored = rows.loc[(rows["cell_id"] == rows["cell_id"][0]) & (rows["rep"] == 17)]
    assert stored["sample_highest"].iloc[0] == sample.extras["highest"] == np.max(sample.data)


@pytest.mark.parametrize(
    "options",
    [{}, {"common": True}, {"where": {"extra_converged": True}}, {"pool": True}],
    ids=str,
)
def test_a_table_shows_the_mean_of_all_samples_once_for_each_cell(results, options):
    table = ss.table(results, "text", measures=[MEAN], digits=6, **options)
    printed = [float(entry) for entry in re.findall(r"\d\.\d{6}", str(table))]
    expected = samples_of(results).groupby("cell_id", sort=False)["sample_highest"].mean()
    np.testing.assert_allclose(printed, expected, atol=1e-6)


def test_a_filter_on_samples_leaves_out_their_results_and_their_failures(results):
    frame = results.measures(where={"sample_highest": "..2"}, add=[MEAN])
    rows = results.replications.query("sample_highest <= 2")
    plain = rows.assign(error=(rows["estimate"] - rows["truth"]).where(rows["status"] == "ok"))
    groups = plain.groupby(["cell_id", "estimator", "estimand"])
    found = frame.set_index(["cell_id", "estimator", "estimand"]).sort_index()
    pd.testing.assert_series_equal(
        found["bias"].dropna(), groups["error"].mean().dropna(),
        check_names=False, check_index_type=False,
    )  # fmt: skip
    is_estimand = ~found.index.get_level_values("estimand").str.match("loss|ends")
    failed = plain[~plain["estimand"].str.match("loss|ends")]["status"] != "ok"
    assert found.loc[is_estimand, "failures"].sum() == failed.sum()
    means = rows.drop_duplicates(CALL).groupby("cell_id")["sample_highest"].mean()
    np.testing.assert_allclose(found[MEAN].groupby("cell_id").first(), means)
    calls = results.replications.drop_duplicates(CALL)
    left_out = (calls["sample_highest"] > 2).groupby(calls["estimator"]).agg(["sum", "size"])
    for count, total in left_out.to_numpy():
        assert f"{count} of {total}" in " ".join(frame.attrs["notes"])


@pytest.mark.parametrize("pool", [False, True])
def test_the_failure_rate_is_among_the_samples_that_a_filter_keeps(results, pool):
    where = {"sample_highest": "1.."}
    frame = results.measures(where=where, pool=pool)
    rows = results.replications.query("sample_highest >= 1")
    failed = rows.assign(failed=rows["status"] != "ok").groupby(CALL)["failed"].any()
    keys = ["cell_id", "estimator"]
    rates = frame.groupby(keys)["failure_rate"].max()
    assert len(failed) < len(results.replications.drop_duplicates(CALL))
    np.testing.assert_allclose(rates, failed.groupby(keys).mean())
    for count, total in failed.groupby("estimator").agg(["sum", "size"]).query("sum > 0").values:
        assert f"{count} of {total}" in " ".join(frame.attrs["notes"])
    for count, total in own_failures(rows.assign(failed=rows["status"] != "ok")):
        assert f"failed in {count} of {total}" in ss.describe(results, where=where)


def test_a_design_without_the_fact_is_not_filtered(folder_of):
    frame = ss.load(folder_of("two_designs")).measures(where={"sample_highest": "..2"})
    assert (frame.loc[frame["design"] == "skewed", "reps"] == 40).all()
    assert "sample_highest is at most 2 are used" in " ".join(frame.attrs["notes"])
    assert "It is not reported by skewed." in frame.attrs["notes"]


def test_facts_about_samples_compare_no_estimators(folder_of):
    with pytest.raises(ss.InputError, match="describes the samples"):
        ss.table(folder_of("failures"), measures=[MEAN], ratio_to="mean")


FLAKY = """
import os

@ss.design
def flaky(rng, top: float):
    if rng.random() < 0.1:
        raise ValueError("no sample")
    y, u = rng.normal(size=10), rng.uniform(0, top)
    return ss.Sample({"y": y, "u": u}, 0, extras={"u": u})

@ss.estimator
def fussy(data, ctx):
    if data["y"][0] > 1.2:
        raise ValueError("low" if data["u"] < 0.3 else "high")
    if data["y"][1] > 2.4:
        os._exit(3)
    return ss.Estimate(data["y"].mean(), se=10**-0.5)
"""


@pytest.fixture(scope="module")
def flaky(tmp_path_factory):
    """The design fails at times, and in its first cell u is never above 1."""
    with chdir(folder := tmp_path_factory.mktemp("flaky")):
        study = project(FLAKY, '["fussy", "noisy"]', 200, grid='design = "flaky"\ntop = [1, 2]')
        return ss.run(study, folder / "out", workers=1)


@pytest.mark.parametrize(("low", "high"), [(0, 0.3), (0.3, 2), (1, 2)])
def test_failures_count_only_among_the_samples_that_are_kept(flaky, low, high):
    every = flaky.replications
    assert {"crash", "error"} <= set(every["status"]) and every["sample_u"].isna().any()
    rows = every[every["sample_u"].between(low, high)]
    expected = rows["status"].ne("ok").groupby([rows["top"], rows["estimator"]]).mean()
    frame = flaky.measures(where={"sample_u": f"{low}..{high}"}).set_index(["top", "estimator"])
    np.testing.assert_allclose(frame["failure_rate"].dropna().sort_index(), expected)


@pytest.mark.parametrize("output", [ss.table, ss.overview, ss.describe, ss.report, ss.plot])
def test_a_filter_may_empty_one_cell_but_not_all(flaky, output):
    assert output(flaky, where={"sample_u": "1.."})
    with pytest.raises(ss.InputError, match="no sample has the values of sample_u"):
        output(flaky, where={"sample_u": "2.."})


def test_the_notes_count_the_cells_that_a_filter_empties(flaky):
    where = {"sample_u": "1.."}
    plot = " ".join(text.get_text() for text in ss.plot(flaky, "box", where=where).texts)
    for text in (plot, ss.table(flaky, where=where), ss.describe(flaky, where=where)):
        assert "No sample is left in 1 of the 2 cells." in " ".join(text.split())


def test_samples_that_are_left_out_count_against_no_estimator(flaky):
    overview = " ".join(ss.overview(flaky, where={"sample_u": "..0.3"}).split())
    assert "fussy wins on RMSE." in overview and "mostly" not in overview


def test_the_causes_of_failures_are_those_of_the_samples_that_are_kept(flaky):
    where = {"sample_u": "..0.3"}
    page = ss.report(flaky, where=where).read_text("utf-8")
    failed = flaky.replications.query("sample_u <= 0.3 and status == 'error'")
    assert re.findall(r"<tr><th>(\d+)</th><th>error", page) == [str(len(failed))]
    assert "ValueError: high" not in page and "ValueError: no sample" not in page
    cell, rep = re.search(r"--cell (\w+) --rep (\d+)", ss.overview(flaky, where=where)).groups()
    assert len(failed.query("cell_id == @cell and rep == " + rep)) == 1
