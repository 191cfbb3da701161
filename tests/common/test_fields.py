"""Every kind of estimator stores the same values on every kind of design, missing or not."""

import pandas as pd
import pytest
from common.collection import PROJECT
from helpers import program

import simstudy as ss

FIELDS = ["value", "se", "df", "low", "ci", "p", "only_p", "reject", "extras"]
KINDS = ["plain", "batch", "in_r"]
STORED = [
    "cell_id", "rep", "estimand", "truth", "estimate", "se", "ci_low", "ci_high", "ci_level",
    "estimate_df", "p_value", "reject", "extra_size", "missing_fields", "status",
]  # fmt: skip


@pytest.fixture(scope="module")
def results(tmp_path_factory):
    program("Rscript")
    study = ss.Study(
        plugins=[PROJECT / "fields.py", PROJECT / "fields.R"],
        grid={"design": ["plain_design", "batch_design", "r_design"]},
        estimators=[{"name": kind, "vary": {"field": FIELDS}} for kind in KINDS],
        reps=24,
    )
    return ss.run(study, tmp_path_factory.mktemp("fields") / "results", workers=1, progress=False)


def rows_of(results, kind, field):
    rows = results.replications
    return rows.loc[rows["estimator"] == f"{kind}[field={field}]", STORED].reset_index(drop=True)


@pytest.mark.parametrize("kind", KINDS[1:])
@pytest.mark.parametrize("field", FIELDS)
def test_the_same_values_are_stored(results, kind, field):
    pd.testing.assert_frame_equal(rows_of(results, kind, field), rows_of(results, "plain", field))


@pytest.mark.parametrize(
    ("field", "count"),
    [
        ("value", "reps"),
        ("only_p", "reps"),
        ("se", "reps_with_se"),
        ("se", "reps_with_ci"),
        ("df", "reps_with_ci"),
        ("low", "reps_with_ci"),
        ("ci", "reps_with_ci"),
        ("p", "reps_with_p"),
        ("reject", "reps_with_p"),
    ],
)
def test_a_missing_value_is_counted_and_not_replaced(results, field, count):
    is_present = rows_of(results, "plain", "se")["se"].notna()
    summary = results.summary.query("field == @field")
    assert 0 < is_present.sum() < len(is_present)
    assert summary[count].sum() == len(KINDS) * is_present.sum()
    assert summary["failures"].any() == (count == "reps")


@pytest.mark.parametrize(("field", "cut"), [("p", 0.4), ("reject", 0.5)])
def test_a_missing_test_does_not_become_a_wald_test(results, field, cut):
    """The Wald test would always reject, since every estimate is four standard errors from 0."""
    rows = rows_of(results, "plain", "se").dropna(subset="se")
    rejects = rows["estimate"] <= cut if field == "p" else rows["estimate"] > cut
    summary = results.summary.query("field == @field").groupby("cell_id")["rejection_rate"]
    expected = rejects.groupby(rows["cell_id"]).mean()
    pd.testing.assert_series_equal(summary.max(), expected, check_names=False)
