"""All that an overview has found, and its four data frames."""

from typing import Any

import numpy as np
import pandas as pd

from simstudy.reporting.overview.checks import checks
from simstudy.reporting.overview.criteria import FEWER_ESTIMANDS, OVERSIZED, Comparison, comparisons
from simstudy.reporting.overview.factors import shares
from simstudy.reporting.overview.losses import Loss, miscalibrations, relative_losses
from simstudy.reporting.overview.regions import Region
from simstudy.reporting.overview.standings import Standing, standings
from simstudy.reporting.selection import Selection
from simstudy.store.columns import free_name
from simstudy.util.wording import counted

# An estimator cannot win if it mostly fails in more than this share of its cells.
_MOST_FAILING_SHARE = 0.1


class Findings:
    """What an overview finds. `standings` and `shares` have a list for each comparison."""

    def __init__(self, selection: Selection, rival: str | None, by_ratios: bool = True) -> None:
        self.selection = selection
        self.rival = rival
        self.comparisons = comparisons(selection, rival, by_ratios)
        miscalibrated = miscalibrations(self.comparisons)
        for comparison in self.comparisons:
            comparison.exclusions = self._exclusions(comparison, miscalibrated)
        losses = [*relative_losses(self.comparisons), *miscalibrated]
        self.losses = sorted(losses, key=lambda loss: -loss.severity)
        self.checks = checks(selection)
        self.standings = list(map(standings, self.comparisons))
        self.shares = [
            list(shares(comparison, len(self.comparisons))) for comparison in self.comparisons
        ]

    def _exclusions(self, comparison: Comparison, miscalibrated: list[Loss]) -> dict[str, str]:
        """Say why some estimators cannot win. A test that rejects too often cannot win on power."""
        matrix = comparison.matrix
        exclusions = {}
        verb = "left out" if self.selection.evaluation.filters_results else "fails"
        is_raw_power = matrix.measure.family == "rejection_rate"
        for column, label in enumerate(matrix.labels):
            mostly_fails = comparison.mostly_fails[:, column]
            if self.selection.manifest.estimators[label].oracle:
                exclusions[label] = "oracle"
            elif matrix.is_pooled and label in self.selection.evaluation.with_fewer_estimands:
                exclusions[label] = FEWER_ESTIMANDS
            elif is_raw_power and any(
                (loss.label, loss.measure) == (label, "size") and loss.comparison is comparison
                for loss in miscalibrated
            ):
                exclusions[label] = OVERSIZED
            elif empty := int((mostly_fails & (matrix.reps[:, column] == 0)).sum()):
                exclusions[label] = f"{verb} in {counted(empty, 'whole cell')}"
            elif mostly_fails.sum() > _MOST_FAILING_SHARE * (matrix.reps[:, column] > 0).sum():
                exclusions[label] = f"mostly {verb} in {counted(int(mostly_fails.sum()), 'cell')}"
        return exclusions

    def scope(self, estimand: str) -> dict[str, Any]:
        """Return the conditions that hold besides a region's own."""
        plain = {
            comparison.matrix.estimand
            for comparison in self.comparisons
            if not (comparison.matrix.measure.score_rows or comparison.matrix.is_pooled)
        }
        is_one_of_several = estimand in plain and len(plain) > 1
        return dict(self.selection.where) | ({"estimand": [estimand]} if is_one_of_several else {})

    def standings_frame(self) -> pd.DataFrame:
        rows = [
            self._standing_row(comparison, standing)
            for comparison, ranking in zip(self.comparisons, self.standings, strict=True)
            for standing in ranking
        ]
        return pd.DataFrame(rows, columns=None if rows else ["estimand", "estimator", "cells"])

    def _standing_row(self, comparison: Comparison, standing: Standing) -> dict[str, Any]:
        matrix = comparison.matrix
        keys = {"estimand": matrix.estimand, "estimator": standing.label, "cells": standing.cells}
        values = matrix.value[comparison.counted, standing.column]
        rest: dict[str, Any] = {
            "contrast": "ratio" if matrix.is_ratio_scale else "difference",
            "worst": standing.worst,
            "on_common": standing.on_common,
            "mean": pd.Series(values).mean(),
            "is_level_with_first": standing.is_tied_with_first,
        }
        for name in dict.fromkeys(
            ["coverage", *(calibration.name for calibration in comparison.calibrations)]
        ):
            rest[f"mean_{name}"], rest[f"worst_{name}"] = mean_and_worst(
                comparison, name, standing.column
            )
        rest["failures"] = standing.failures
        name = free_name(matrix.measure.name, [*keys, *rest])
        figures = (standing.value, standing.mcse)
        if not matrix.measure.has_side:
            figures = (np.nan, np.nan)
            rest = rest | {"worst": np.nan, "on_common": np.nan}
        return keys | dict(zip([name, f"{name}_mcse"], figures, strict=True)) | rest

    def factors_frame(self) -> pd.DataFrame:
        rows = [
            (comparison.matrix.estimand, share.label, share.term, share.share)
            for comparison, of_comparison in zip(self.comparisons, self.shares, strict=True)
            for share in sorted(
                of_comparison,
                key=lambda share: (self.selection.labels.index(share.label), -share.share),
            )
        ]
        return pd.DataFrame(rows, columns=["estimand", "estimator", "term", "share"])

    def losses_frame(self) -> pd.DataFrame:
        rows = [
            (
                loss.label, loss.comparison.matrix.estimand,
                loss.measure or loss.comparison.matrix.measure.name,
                self._where(loss.region), int(loss.region.inside.sum()),
                loss.value, loss.worst, loss.elsewhere, loss.rival or None,
            )
            for loss in self.losses
        ]  # fmt: skip
        names = "estimator estimand measure where cells value worst elsewhere rival"
        return pd.DataFrame(rows, columns=names.split())

    def checks_frame(self) -> pd.DataFrame:
        rows = [(*check[:-1], check.region and self._where(check.region)) for check in self.checks]
        names = "estimator estimand check text cell rep where"
        return pd.DataFrame(rows, columns=names.split()).astype({"rep": "Int64"})

    def _where(self, region: Region) -> dict[str, Any]:
        return dict(self.selection.where) | region.where


def mean_and_worst(comparison: Comparison, name: str, column: int) -> tuple[float, float]:
    """Return the mean and the worst of an estimator's coverage or size."""
    for calibration in comparison.calibrations:
        if calibration.name == name:
            rates = pd.Series(calibration.rates[:, column])
            return rates.mean(), rates.max() if calibration.side > 0 else rates.min()
    return np.nan, np.nan
