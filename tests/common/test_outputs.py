"""Every output of every study, under every option, against plain pandas."""

import base64
import json
import re
import shlex
from dataclasses import dataclass
from functools import cache
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from common import plain_pandas
from common.collection import STUDIES
from helpers import cli

import simstudy as ss

pytestmark = pytest.mark.filterwarnings("error")

NOT_CONVERGED = {"extra_converged": False}
# Each set of options is made from the study's first two estimators.
OPTIONS = {
    "default": lambda first, second: {},
    "where": lambda first, second: {"where": {"n": 16, "extra_converged": True}},
    "common": lambda first, second: {"common": True},
    "failed_if": lambda first, second: {"failed_if": NOT_CONVERGED | {"warnings": "singular"}},
    "fallback": lambda first, second: {"failed_if": NOT_CONVERGED, "fallback": {second: first}},
    "alternative": lambda first, second: {"alternative": "greater"},
    "ratio_to": lambda first, second: {"ratio_to": first},
    "over": lambda first, second: {"over": "all"},
    "together": lambda first, second: {
        "failed_if": NOT_CONVERGED,
        "fallback": {second: first},
        "ratio_to": second,
        "over": "all",
    },
}
MAIN_MEASURE = {"tests": "rejection_rate", "labels": "correct_rate", "scores": "loss"}


@dataclass
class Case:
    """One study under one set of options, with its rows as plain pandas prepares them."""

    folder: Path
    results: ss.Results
    options: dict
    measure: str
    rows: pd.DataFrame

    @property
    def figures(self):
        return plain_pandas.figures(self.rows, self.measure, self.options)


@cache
def prepared_rows(folder, option):
    """Return a set of options, and the rows under them. Six tests share these."""
    results = ss.load(folder)
    options = OPTIONS[option](*results.summary["estimator"].unique()[:2])
    return options, plain_pandas.prepared(results.replications, options)


def case_of(folder_of, study, option):
    options, rows = prepared_rows(folder := folder_of(study), option)
    return Case(folder, ss.load(folder), options, MAIN_MEASURE.get(study, "rmse"), rows)


def crossed(*quick_options):
    """Return every study with every set of options, of which all but these are slow tests."""
    return [
        pytest.param((study, option), marks=[pytest.mark.slow] * (option not in quick_options))
        for study in STUDIES
        for option in OPTIONS
    ]


@pytest.fixture(params=crossed("default", "where", "together"), ids="-".join)
def case(request, folder_of):
    return case_of(folder_of, *request.param)


@pytest.fixture(params=crossed("together"), ids="-".join)
def costly_case(request, folder_of):
    return case_of(folder_of, *request.param)


def assert_same_numbers(found, expected, tolerance=1e-9):
    found = np.asarray(found, float)
    np.testing.assert_allclose(np.sort(found[~np.isnan(found)]), np.sort(expected), atol=tolerance)


def assert_notes_are_true(text, case, with_failures=True):
    """The notes must name what was done to the rows, with the counts."""
    text = " ".join(text.split())
    rows = case.rows
    options = case.options

    def assert_counts(start, column, among=rows):
        sentence = text[text.index(start) :]
        for count, calls in plain_pandas.call_counts(among, column).query("sum > 0").to_numpy():
            assert f"{count:,} of {calls:,}" in sentence

    if "failed_if" in options:
        assert_counts("counts as a failure if extra_converged is False", "declared")
    if "where" in options:
        assert "Only replications in which extra_converged is True" in text
        assert_counts("That leaves out", "filtered")
    assert ("in which every estimator" in text) == ("common" in options)
    if with_failures and rows["failed"].any():
        assert_counts("Failed replications are left out", "failed")
    assert rows["failed"].any() or "Failed replications" not in text
    if rows["failed"].any() or rows["filtered"].any():
        assert "No method failed" not in text


def shown_rows(case):
    """Return the case with only the rows that its main measure is about."""
    is_score = case.rows["estimand"].isin(plain_pandas.SCORES)
    rows = case.rows[case.rows["estimand"] == "loss" if case.measure == "loss" else ~is_score]
    if case.measure == "rmse":
        rows = rows[rows["estimator"] != "t_test"]
    return Case(case.folder, case.results, case.options, case.measure, rows)


def test_data_frames(case):
    frame = case.results.measures(**case.options, add=["correct_rate"])
    keys = ["estimator", "estimand"] if "over" in case.options else plain_pandas.GROUP
    found = frame.set_index(keys).sort_index()
    for measure in (measure for measure in plain_pandas.MEASURES if measure in frame):
        expected = plain_pandas.figures(case.rows, measure, case.options)
        pd.testing.assert_series_equal(
            found[measure].dropna(), expected, check_names=False, check_index_type=False
        )
    counts = plain_pandas.counts(case.rows).groupby(keys).sum()
    pd.testing.assert_frame_equal(found[["reps", "failures"]], counts, check_index_type=False)
    assert_notes_are_true(" ".join(frame.attrs["notes"]), case)


def test_tables(case):
    options = case.options | {"measures": [case.measure]}
    assert_same_numbers(ss.table(case.results, "csv", **options).frame[case.measure], case.figures)
    table = ss.table(case.results, "text", digits=6, marks=False, **options)
    printed = [
        entry for entry in table.frame.to_numpy().ravel() if re.fullmatch(r"-?\d+\.\d{6}", entry)
    ]
    assert_same_numbers(printed, case.figures, 1e-6)
    assert_notes_are_true(table, shown_rows(case))


def test_methods_sections(case):
    text = ss.describe(case.results, **case.options).replace("\\", "")
    assert_notes_are_true(text, case, with_failures=False)
    for count, calls in plain_pandas.own_failures(case.rows):
        assert f"failed in {count:,} of {calls:,} replications" in text
    places = case.rows["failed_in"].fillna("")
    count = len(case.rows[places.str.startswith("design")].drop_duplicates(["cell_id", "rep"]))
    assert ("A score failed" in text) == places.str.startswith("score").any()
    assert (f"left a truth undefined, in {count:,} of" in text) == (count > 0)


def test_overviews_and_their_commands(costly_case):
    case = costly_case
    options = {name: value for name, value in case.options.items() if name != "over"}
    overview = ss.overview(case.results, **options)
    assert_notes_are_true(overview, case)
    for flags in re.findall(r"^ {4}(--where .*)$", overview, re.MULTILINE):
        assert cli("table", case.folder, *shlex.split(flags)).exit_code == 0


def test_plots(costly_case):
    case = costly_case
    figure = ss.plot(case.results, measure=case.measure, x="estimand", **case.options)
    drawn = [y for axis in figure.axes for bars in axis.containers for y in bars[0].get_ydata()]
    assert_same_numbers(drawn, case.figures)
    notes = " ".join(text.get_text() for text in figure.texts)
    assert_notes_are_true(notes, shown_rows(case), with_failures=False)
    assert (" = 16." in notes) == ("where" in case.options)


def test_reports_and_their_commands(costly_case):
    case = costly_case
    page = ss.report(case.results, measures=[case.measure], **case.options).read_text("utf-8")
    data = json.loads(re.search(r'id="data"[^>]*>(.*?)</script>', page, re.DOTALL)[1])
    assert_same_numbers(np.frombuffer(base64.b64decode(data["measures"][0]["value"])), case.figures)
    assert_notes_are_true(page[page.index("<header>") : page.index("<script")], shown_rows(case))
    fallbacks = [estimator["flag"] for estimator in data["estimators"]]
    flags = shlex.split(" ".join([*data["flags"].values(), *fallbacks]))
    printed = cli("table", case.folder, "--measures", case.measure, "--format", "csv", *flags)
    Path("table.csv").write_text(printed.stdout, "utf-8")
    assert_same_numbers(pd.read_csv("table.csv")[case.measure], case.figures)


@pytest.mark.parametrize("study", STUDIES)
def test_the_stored_summary_is_that_of_the_rows(folder_of, study):
    case = case_of(folder_of, study, "default")
    stored = pd.read_parquet(case.folder / "summary.parquet")
    assert_same_numbers(stored["rmse"], plain_pandas.figures(case.rows, "rmse", {}))
    assert stored["failures"].sum() == case.rows["failed"].sum()


def test_what_was_dropped_is_kept_but_shown_only_on_request(folder_of):
    folder = folder_of("dropped")
    assert set(ss.load(folder).replications["n"]) == {8, 16}
    assert set(ss.load(folder).summary["estimator"]) == {"mean", "median"}
    assert len(ss.load(folder, dropped=True).summary) == 3 * 3
    assert "fragile" in cli("table", folder, "--dropped").stdout
    with pytest.raises(ss.InputError, match="dropped=True"):
        ss.table(folder, estimators=["fragile"])
