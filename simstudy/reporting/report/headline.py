"""The report's first table: a line for each estimator, over all cells."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from simstudy.reporting.selection import Selection
from simstudy.reporting.standings import Marks
from simstudy.wording import in_brackets


@dataclass(frozen=True)
class Headline:
    table: pd.DataFrame  # indexed by the estimators' names; counts are text
    notes: list[str]


def headline(selection: Selection, marks: Marks) -> Headline:
    summary, notes = selection.summary, list(map(str, marks.notes))

    def each(values: pd.Series, how: str) -> pd.Series:
        return values.groupby(summary["estimator"]).agg(how).reindex(selection.labels)

    is_oracle = summary["estimator"].map(lambda label: selection.manifest.estimators[label].oracle)
    keys = list(zip(summary["cell_id"], summary["estimand"], summary["estimator"], strict=True))
    unit = "cells × estimands" if "estimand" in selection.factors else "cells"
    columns = {unit: each(summary["_scenario"], "nunique").astype(str)}
    for own in (m for m in selection.measures if summary[m.name].notna().any()):
        name, measure = str(selection.measure_text(own)), own.name
        if measure in marks.by_measure:
            marked = each(pd.Series([bool(marks.at(own, *key)) for key in keys]), "sum").astype(str)
            competes = ~each(is_oracle, "any") & (own in marks.marked)
            columns[f"best or tied on {name}"] = marked.where(competes, "–")
        if measure == "rmse":
            least = summary["rmse"].mask(is_oracle).groupby(summary["_scenario"]).transform("min")
            ratio = (summary["rmse"] / least).mask(
                [marks.is_unpaired(own, *key[:2]) for key in keys]
            )
            columns["RMSE / best"] = np.exp(
                each(np.log(ratio.where(np.isfinite(ratio) & (ratio > 0))), "mean")
            )
            notes.insert(
                0,
                "“RMSE / best” is the geometric mean of the ratio to the least RMSE "
                "reached without an oracle, over the cells that can be compared.",
            )
        elif measure == "rejection_rate":  # a mean over size and power would say nothing
            columns |= {
                f"{word} {name}": each(summary[measure], how)
                for word, how in (("lowest", "min"), ("highest", "max"))
            }
        elif measure != "bias":
            columns[f"mean {name}".replace("mean mean", "mean")] = each(summary[measure], "mean")
        if measure == "coverage":
            columns["lowest coverage"] = each(summary[measure], "min")
    by_call = selection.by_row.groupby(["estimator", "cell_id"])["failures"].max()
    columns["failures"] = by_call.groupby("estimator").sum().reindex(selection.labels).astype(str)
    return Headline(
        pd.DataFrame(columns).rename(index=lambda label: _name(selection, label)), notes
    )


def _name(selection: Selection, label: str) -> str:
    kind = "oracle" if selection.manifest.estimators[label].oracle else ""
    return label + in_brackets(kind, selection.intervals.remark(label))
