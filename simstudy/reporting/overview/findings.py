"""All that an overview has found, and its four data frames."""

from typing import Any

import numpy as np
import pandas as pd

from simstudy.reporting.overview.checks import checks
from simstudy.reporting.overview.criteria import FEWER_ESTIMANDS, OVERSIZED, Contest, contests
from simstudy.reporting.overview.factors import shares
from simstudy.reporting.overview.losses import Loss, defeats, faults
from simstudy.reporting.overview.regions import Region
from simstudy.reporting.overview.standings import Standing, standings
from simstudy.reporting.selection import Selection
from simstudy.store.columns import free_name
from simstudy.util.wording import counted

_SHARE_LOST = (
    0.1  # An estimator cannot win if it mostly fails in more than this share of its cells.
)


class Findings:
    """What an overview finds. `standings` and `shares` have a list for each of the `contests`."""

    def __init__(self, selection: Selection, rival: str | None, by_ratios: bool = True) -> None:
        self.selection, self.rival = selection, rival
        self.contests = contests(selection, rival, by_ratios)
        off_target = faults(self.contests)
        for contest in self.contests:
            contest.handicaps = self._handicaps(contest, off_target)
        every = [*defeats(self.contests), *off_target]
        self.losses, self.checks = sorted(every, key=lambda loss: -loss.gravity), checks(selection)
        self.standings = list(map(standings, self.contests))
        self.shares = [list(shares(contest, len(self.contests))) for contest in self.contests]

    def _handicaps(self, contest: Contest, off_target: list[Loss]) -> dict[str, str]:
        """Say why some estimators cannot win. Raw power is no merit in an oversized test."""
        surface, handicaps = contest.surface, {}
        verb = "left out" if self.selection.basis.unfiltered else "fails"
        is_raw_power = surface.measure.family == "rejection_rate"
        for column, label in enumerate(surface.labels):
            is_lost = contest.mostly_fails[:, column]
            if self.selection.manifest.estimators[label].oracle:
                handicaps[label] = "oracle"
            elif surface.is_pooled and label in self.selection.evaluation.with_fewer_estimands:
                handicaps[label] = FEWER_ESTIMANDS
            elif is_raw_power and any(
                (loss.label, loss.measure) == (label, "size") and loss.contest is contest
                for loss in off_target
            ):
                handicaps[label] = OVERSIZED
            elif empty := int((is_lost & (surface.reps[:, column] == 0)).sum()):
                handicaps[label] = f"{verb} in {counted(empty, 'whole cell')}"
            elif is_lost.sum() > _SHARE_LOST * (surface.reps[:, column] > 0).sum():
                handicaps[label] = f"mostly {verb} in {counted(int(is_lost.sum()), 'cell')}"
        return handicaps

    def scope(self, estimand: str) -> dict[str, Any]:
        """Return the conditions that hold besides a region's own."""
        plain = {
            contest.surface.estimand
            for contest in self.contests
            if not (contest.surface.measure.subject or contest.surface.is_pooled)
        }
        is_one_of_several = estimand in plain and len(plain) > 1
        return dict(self.selection.where) | ({"estimand": [estimand]} if is_one_of_several else {})

    def standings_frame(self) -> pd.DataFrame:
        rows = [
            self._standing_row(contest, standing)
            for contest, ranking in zip(self.contests, self.standings, strict=True)
            for standing in ranking
        ]
        return pd.DataFrame(rows, columns=None if rows else ["estimand", "estimator", "cells"])

    def _standing_row(self, contest: Contest, standing: Standing) -> dict[str, Any]:
        surface = contest.surface
        keys = {"estimand": surface.estimand, "estimator": standing.label, "cells": standing.cells}
        values = surface.value[contest.counted, standing.column]
        rest: dict[str, Any] = {
            "contrast": "ratio" if surface.is_size else "difference",
            "worst": standing.worst,
            "on_common": standing.on_common,
            "mean": pd.Series(values).mean(),
            "is_level_with_first": standing.is_level,
        }
        for name in dict.fromkeys(
            ["coverage", *(calibration.name for calibration in contest.calibrations)]
        ):
            rest[f"mean_{name}"], rest[f"worst_{name}"] = mean_and_worst(
                contest, name, standing.column
            )
        rest["failures"] = standing.failures
        name = free_name(surface.measure.name, [*keys, *rest])
        figures = (standing.value, standing.mcse)
        if not surface.measure.has_side:
            figures, rest = (np.nan, np.nan), rest | {"worst": np.nan, "on_common": np.nan}
        return keys | dict(zip([name, f"{name}_mcse"], figures, strict=True)) | rest

    def factors_frame(self) -> pd.DataFrame:
        rows = [
            (contest.surface.estimand, share.label, share.term, share.share)
            for contest, of_contest in zip(self.contests, self.shares, strict=True)
            for share in sorted(
                of_contest,
                key=lambda share: (self.selection.labels.index(share.label), -share.share),
            )
        ]
        return pd.DataFrame(rows, columns=["estimand", "estimator", "term", "share"])

    def losses_frame(self) -> pd.DataFrame:
        rows = [
            (
                loss.label, loss.contest.surface.estimand,
                loss.measure or loss.contest.surface.measure.name,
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


def mean_and_worst(contest: Contest, name: str, column: int) -> tuple[float, float]:
    """Return the mean and the worst of an estimator's coverage or size."""
    for calibration in (
        calibration for calibration in contest.calibrations if calibration.name == name
    ):
        rates = pd.Series(calibration.rates[:, column])
        return rates.mean(), rates.max() if calibration.side > 0 else rates.min()
    return np.nan, np.nan
