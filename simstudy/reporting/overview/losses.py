"""Where an estimator clearly loses to a rival, under-covers, or rejects too often."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from simstudy.measures.intervals import Floats
from simstudy.measures.statistics import Rate
from simstudy.reporting.overview.contests import Calibration, Contest
from simstudy.reporting.overview.regions import Mask, Region
from simstudy.reporting.overview.surfaces import Sum, Surface

# This is the chance of naming any region where there is none. It is half of what is promised, as
# the tests are approximate far out in their tails.
ALPHA = 0.025
_MOST_RIVALS = 4  # A region is tested against this many of the rivals that do best in it.
# Smaller losses are not named, however sure.
_LEAST_RATIO, _LEAST_FAULT = 1.05, 0.01


class Loss(NamedTuple):
    contest: Contest
    label: str
    measure: str  # This is "coverage" or "size", or empty for the contest's own measure.
    region: Region
    value: float  # This is the mean inside the region, of the rate or against each cell's best.
    worst: float
    elsewhere: float
    rival: str = ""
    gravity: float = 0.0  # Gravity puts losses of all kinds in one order.


def losses(contests: list[Contest]) -> list[Loss]:
    """Return every clear loss, with the gravest first."""
    tests = sum(len(e.surface.labels) * (1 + len(e.calibrations)) for e in contests)
    clear: list[Loss] = []
    for contest in contests:
        clear += _defeats(contest, ALPHA / tests)
        for calibration in contest.calibrations:
            clear += _faults(contest, calibration, ALPHA / tests)
    return sorted(clear, key=lambda each: -each.gravity)


def gap_between(contest: Contest, own: int, other: int, cells: Mask) -> Sum:
    """Return the mean by which one estimator's loss passes another's, in their common cells.

    A noisier figure tends to have a different loss, and that much is taken off.
    """
    surface = contest.surface
    with np.errstate(invalid="ignore"):
        gaps = contest.loss[:, own] - contest.loss[:, other]
    cells = cells & ~np.isnan(gaps)
    if own == other or not cells.any():
        return Sum(0.0, 0.0, 0.0)
    if np.isinf(gaps[cells]).any():
        return Sum(float(np.sign(gaps[cells]).mean()), 0.0, 1.0)
    weights = np.zeros(surface.value.shape)
    weights[cells, own], weights[cells, other] = 1 / cells.sum(), -1 / cells.sum()
    errors = (surface.mcse * np.abs(surface.slopes))[cells][:, [own, other]]
    allowance = 0.0
    if surface.is_size:
        allowance = np.diff(errors**2).mean()
    elif surface.measure.best_value is not None:
        allowance = -np.sqrt(2 / np.pi) * np.diff(errors).mean()
    return surface.summed(gaps[cells].mean() - max(allowance, 0), weights * surface.slopes)


def stands_out(
    surface: Surface, heights: Floats, slopes: Floats, region: Region, alpha: float
) -> bool:
    """Return whether the heights are clearly greater in the region than outside it."""
    inside, outside = region.inside, np.isfinite(heights) & ~region.inside
    if not outside.any():
        return True
    contrast = inside / inside.sum() - outside / outside.sum()
    value = float(contrast @ np.where(inside | outside, heights, 0))
    return surface.summed(value, contrast[:, None] * slopes).is_positive(alpha)


def _defeats(contest: Contest, alpha: float) -> Iterator[Loss]:
    surface = contest.surface
    if not surface.measure.has_side or contest.is_blind:
        return
    for column, label in enumerate(surface.labels):
        excess = np.where(surface.has_errors[:, column], contest.excess[:, column], np.nan)
        beaten_by: list[str] = []

        def is_clear(
            region: Region, alpha: float, own: int = column, by: list[str] = beaten_by
        ) -> bool:
            by += _victors(contest, own, region, alpha)
            return bool(by)

        if region := contest.space.clearest(excess, alpha, is_clear):
            figures = _figures(excess, region)
            value, worst, elsewhere = map(contest.shown, figures)
            spread = 1.0 if surface.is_size else np.nanstd(contest.loss) or 1.0
            yield Loss(
                contest,
                label,
                "",
                region,
                value,
                worst,
                elsewhere,
                beaten_by[0],
                figures[0] / spread,
            )


def _victors(contest: Contest, own: int, region: Region, alpha: float) -> list[str]:
    """Return any rival that clearly wins in the region, and more so than outside it."""
    surface = contest.surface
    rivals = [each for each in np.flatnonzero(contest.is_rival).tolist() if each != own]
    inside = np.nan_to_num(contest.excess[region.inside], nan=0).mean(axis=0)
    for other in sorted(rivals, key=inside.__getitem__)[:_MOST_RIVALS]:
        both = surface.has_errors[:, [own, other]].all(axis=1)
        with np.errstate(invalid="ignore"):
            gaps = np.where(both, contest.loss[:, own] - contest.loss[:, other], np.nan)
        shared = region._replace(inside=region.inside & np.isfinite(gaps))
        gap = gap_between(contest, own, other, shared.inside)
        if not gap.is_positive(alpha / len(rivals)) or (
            surface.is_size and gap.value < np.log(_LEAST_RATIO)
        ):
            continue
        slopes = np.zeros(surface.value.shape)
        slopes[:, [own, other]] = surface.slopes[:, [own, other]] * [1, -1]
        if stands_out(surface, gaps, slopes, shared, alpha):
            return [surface.labels[other]]
    return []


def _faults(contest: Contest, calibration: Calibration, alpha: float) -> Iterator[Loss]:
    side, surface = calibration.side, calibration.surface
    for column, (label, nominal) in enumerate(
        zip(surface.labels, calibration.nominal, strict=True)
    ):
        excess = side * (calibration.rates[:, column] - nominal)

        def is_clear(
            region: Region, alpha: float, own: int = column, heights: Floats = excess
        ) -> bool:
            slopes = side * np.eye(len(surface.labels))[[own]]
            return (
                float(heights[region.inside].mean()) >= _LEAST_FAULT
                and _is_off(calibration, own, region.inside, alpha)
                and stands_out(surface, heights, slopes, region, np.sqrt(alpha))
            )

        if region := contest.space.clearest(excess, alpha, is_clear):
            figures = _figures(excess, region)
            gravity = np.log1p(figures[0] / min(nominal, 1 - nominal)) / 2
            value, worst, elsewhere = (nominal + side * each for each in figures)
            yield Loss(
                contest, label, calibration.name, region, value, worst, elsewhere, "", gravity
            )


def _is_off(calibration: Calibration, column: int, cells: Mask, alpha: float) -> bool:
    """Test a rate on the number of independent replications that the cells amount to."""
    surface, nominal, side = calibration.surface, calibration.nominal[column], calibration.side
    rates, reps = calibration.rates[cells, column], surface.reps[cells, column]
    if surface.is_pooled or not isinstance(surface.measure.statistic, Rate):
        weights = np.outer(cells / cells.sum(), np.eye(len(surface.labels))[column])
        return surface.summed(side * (rates.mean() - nominal), weights).is_positive(alpha)
    count = len(rates) ** 2 / max(surface.shared_variance(column, cells), (1 / reps).sum())
    chance, share = (nominal, rates.mean()) if side > 0 else (1 - nominal, 1 - rates.mean())
    return bool(special.betainc(share * count, (1 - share) * count + 1, chance) < alpha)


def _figures(excess: Floats, region: Region) -> tuple[float, float, float]:
    """Return the mean and the greatest inside, and the mean outside."""
    outside = excess[np.isfinite(excess) & ~region.inside]
    inside = excess[region.inside]
    return inside.mean(), inside.max(), outside.mean() if len(outside) else np.nan
