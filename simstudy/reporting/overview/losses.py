"""Where an estimator clearly loses to a rival, under-covers, or rejects too often."""

from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import special

from simstudy.measures.intervals import Floats
from simstudy.measures.statistics import Rate
from simstudy.reporting.overview.criteria import Calibration, Comparison
from simstudy.reporting.overview.figure_matrix import FigureMatrix, WeightedSum
from simstudy.reporting.overview.regions import Mask, Region, RegionSearch

# This is the chance of naming any region where there is none. It is half of what is promised, as
# the tests are approximate far out in their tails.
ALPHA = 0.025
_MOST_RIVALS = 4  # A region is tested against this many of the rivals that do best in it.
# Smaller losses are not named, however sure.
_LEAST_RATIO, _LEAST_MISCALIBRATION = 1.05, 0.01
_LEAST_CONTRAST = 0.1  # A difference inside a region passes that elsewhere by this share of itself.
_MOST_REGIONS = 4
_NOTABLE_RATIO = 3  # Such a loss in one cell is mentioned even where there is no region.
# A further region is separate, and not the edge of an earlier one, if its loss is this many times
# that of the remaining cells, and if at most one in this many of its cells is already named.
_SEPARATE = 3
_LEAST_SHARE_OF_FIRST = 1 / 6  # Beside a much larger loss, a further region is not worth naming.


class Loss(NamedTuple):
    """A region in which one estimator does badly, with its figures inside and outside."""

    comparison: Comparison
    label: str
    measure: str  # This is "coverage" or "size", or empty for the comparison's own measure.
    region: Region
    value: float  # This is the mean inside the region, of the rate or against each cell's best.
    worst: float
    elsewhere: float  # This is the mean outside all of the estimator's regions.
    rival: str = ""
    severity: float = 0.0  # This puts losses of all kinds in one order.


def relative_losses(comparisons: list[Comparison]) -> list[Loss]:
    """Return the regions in which an estimator clearly loses to a rival."""
    return [
        loss
        for comparison in comparisons
        for loss in _relative_losses(comparison, _alpha_per_test(comparisons))
    ]


def miscalibrations(comparisons: list[Comparison]) -> list[Loss]:
    """Return the regions in which an estimator under-covers or rejects too often."""
    alpha = _alpha_per_test(comparisons)
    return [
        loss
        for comparison in comparisons
        for calibration in comparison.calibrations
        for loss in _miscalibrations(comparison, calibration, alpha)
    ]


def _alpha_per_test(comparisons: list[Comparison]) -> float:
    return ALPHA / max(
        sum(
            len(comparison.matrix.labels) * (1 + len(comparison.calibrations))
            for comparison in comparisons
        ),
        1,
    )


def _regions(
    region_search: RegionSearch,
    excess: Floats,
    alpha: float,
    is_clear: Callable[[Floats, Region, float], bool],
) -> list[Region]:
    """Return the separate regions of excess. Each is looked for outside the earlier ones."""
    regions: list[Region] = []
    remaining = excess
    while len(regions) < _MOST_REGIONS:
        candidate = region_search.clearest_region(remaining, alpha, partial(is_clear, remaining))
        if candidate is None:
            break
        complete = candidate._replace(
            inside=region_search.cells_in(candidate) & np.isfinite(excess)
        )
        if regions and not _is_separate(
            candidate, complete, remaining, excess[regions[0].inside].mean()
        ):
            break
        regions.append(complete)
        remaining = np.where(complete.inside, np.nan, remaining)
    return list(map(region_search.tightened, regions))


def _is_separate(new: Region, complete: Region, remaining: Floats, first_excess: float) -> bool:
    """Return whether a further region is distinct from the earlier ones, and worth naming.

    `complete` has all the cells that meet its conditions, and `new` only those not yet named.
    """
    inside, _, outside = _inside_and_outside(remaining, new, [new])
    overlap = complete.inside.sum() - new.inside.sum()
    stands_alone = _SEPARATE * overlap <= complete.inside.sum() and not inside < _SEPARATE * outside
    return bool(stands_alone and inside >= _LEAST_SHARE_OF_FIRST * first_excess)


def _differs(excess: Floats, region: Region, least: float) -> bool:
    """Return whether the excess inside passes any outside by an amount that is worth naming."""
    inside, _, outside = _inside_and_outside(excess, region, [region])
    return not inside - outside < (least or _LEAST_CONTRAST * inside)


def gap_between(comparison: Comparison, column: int, other: int, cells: Mask) -> WeightedSum:
    """Return the mean by which one estimator's loss passes another's, in their common cells.

    A noisier figure tends to have a different loss, and that much is taken off.
    """
    matrix = comparison.matrix
    with np.errstate(invalid="ignore"):
        gaps = comparison.loss[:, column] - comparison.loss[:, other]
    cells = cells & ~np.isnan(gaps)
    if column == other or not cells.any():
        return WeightedSum(0.0, 0.0, 0.0)
    if np.isinf(gaps[cells]).any():
        return WeightedSum(float(np.sign(gaps[cells]).mean()), 0.0, 1.0)
    weights = np.zeros(matrix.value.shape)
    weights[cells, column] = 1 / cells.sum()
    weights[cells, other] = -1 / cells.sum()
    errors = (matrix.mcse * np.abs(matrix.slopes))[cells][:, [column, other]]
    allowance = 0.0
    if matrix.is_ratio_scale:
        allowance = np.diff(errors**2).mean()
    elif matrix.measure.best_value is not None:
        allowance = -np.sqrt(2 / np.pi) * np.diff(errors).mean()
    return matrix.summed(gaps[cells].mean() - max(allowance, 0), weights * matrix.slopes)


def stands_out(
    matrix: FigureMatrix, values: Floats, slopes: Floats, region: Region, alpha: float
) -> bool:
    """Return whether the values are clearly greater in the region than outside it."""
    inside, outside = region.inside, np.isfinite(values) & ~region.inside
    if not outside.any():
        return True
    contrast = inside / inside.sum() - outside / outside.sum()
    value = float(contrast @ np.where(inside | outside, values, 0))
    return matrix.summed(value, contrast[:, None] * slopes).is_positive(alpha)


def _relative_losses(comparison: Comparison, alpha: float) -> Iterator[Loss]:
    matrix = comparison.matrix
    if not matrix.measure.has_side or comparison.lacks_null_cells:
        return
    for column, label in enumerate(matrix.labels):
        excess = np.where(matrix.has_errors[:, column], comparison.excess[:, column], np.nan)
        yield from _relative_losses_of(comparison, column, label, excess, alpha)


def _relative_losses_of(
    comparison: Comparison, column: int, label: str, excess: Floats, alpha: float
) -> Iterator[Loss]:
    is_ratio_scale = comparison.matrix.is_ratio_scale
    winners = []

    def is_clear(remaining: Floats, region: Region, alpha: float) -> bool:
        if not _differs(remaining, region, np.log(_LEAST_RATIO) * is_ratio_scale):
            return False
        candidate = _clear_winners(comparison, column, region, np.isfinite(remaining), alpha)
        winners.extend(candidate)
        return bool(candidate)

    regions = _regions(comparison.region_search, excess, alpha, is_clear)
    spread = 1.0 if is_ratio_scale or not regions else np.nanstd(comparison.loss) or 1.0
    for region, winner in zip(regions, winners, strict=False):
        figures = _inside_and_outside(excess, region, regions)
        value, worst, elsewhere = map(comparison.shown, figures)
        yield Loss(
            comparison, label, "", region, value, worst, elsewhere, winner, figures[0] / spread
        )


def _clear_winners(
    comparison: Comparison, column: int, region: Region, among: Mask, alpha: float
) -> list[str]:
    """Return one rival that clearly wins in the region, and by more than elsewhere; or none."""
    matrix = comparison.matrix
    can_win = comparison.can_be_best[region.inside].any(axis=0)
    rivals = [other for other in np.flatnonzero(can_win).tolist() if other != column]
    inside = np.nan_to_num(comparison.excess[region.inside], nan=0).mean(axis=0)
    for other in sorted(rivals, key=inside.__getitem__)[:_MOST_RIVALS]:
        both = among & matrix.has_errors[:, other] & comparison.can_be_best[:, other]
        with np.errstate(invalid="ignore"):
            gaps = np.where(both, comparison.loss[:, column] - comparison.loss[:, other], np.nan)
        shared = region._replace(inside=region.inside & np.isfinite(gaps))
        gap = gap_between(comparison, column, other, shared.inside)
        if not gap.is_positive(alpha / len(rivals)) or (
            matrix.is_ratio_scale and gap.value < np.log(_LEAST_RATIO)
        ):
            continue
        slopes = np.zeros(matrix.value.shape)
        slopes[:, [column, other]] = matrix.slopes[:, [column, other]] * [1, -1]
        if stands_out(matrix, gaps, slopes, shared, alpha):
            return [matrix.labels[other]]
    return []


def _miscalibrations(
    comparison: Comparison, calibration: Calibration, alpha: float
) -> Iterator[Loss]:
    side = calibration.side
    matrix = calibration.matrix
    for column, (label, nominal) in enumerate(zip(matrix.labels, calibration.nominal, strict=True)):
        excess = side * (calibration.rates[:, column] - nominal)

        def is_clear(values: Floats, region: Region, alpha: float, estimator: int = column) -> bool:
            slopes = side * np.eye(len(matrix.labels))[[estimator]]
            return (
                float(values[region.inside].mean()) >= _LEAST_MISCALIBRATION
                and _differs(values, region, _LEAST_MISCALIBRATION)
                and _is_miscalibrated(calibration, estimator, region.inside, alpha)
                and stands_out(matrix, values, slopes, region, np.sqrt(alpha))
            )

        for region in (regions := _regions(comparison.region_search, excess, alpha, is_clear)):
            figures = _inside_and_outside(excess, region, regions)
            severity = np.log1p(figures[0] / min(nominal, 1 - nominal)) / 2
            value, worst, elsewhere = (nominal + side * figure for figure in figures)
            yield Loss(
                comparison, label, calibration.name, region, value, worst, elsewhere, "", severity
            )


def _is_miscalibrated(calibration: Calibration, column: int, cells: Mask, alpha: float) -> bool:
    """Test a rate on the number of independent replications that the cells amount to."""
    matrix = calibration.matrix
    nominal = calibration.nominal[column]
    side = calibration.side
    rates = calibration.rates[cells, column]
    reps = matrix.reps[cells, column]
    if matrix.is_pooled or not isinstance(matrix.measure.statistic, Rate):
        weights = np.outer(cells / cells.sum(), np.eye(len(matrix.labels))[column])
        return matrix.summed(side * (rates.mean() - nominal), weights).is_positive(alpha)
    count = len(rates) ** 2 / max(matrix.shared_variance(column, cells), (1 / reps).sum())
    chance, share = (nominal, rates.mean()) if side > 0 else (1 - nominal, 1 - rates.mean())
    return bool(special.betainc(share * count, (1 - share) * count + 1, chance) < alpha)


def _inside_and_outside(
    excess: Floats, region: Region, regions: list[Region]
) -> tuple[float, float, float]:
    """Return the mean and the greatest inside a region, and the mean outside all of them."""
    outside = excess[np.isfinite(excess) & ~np.any([region.inside for region in regions], axis=0)]
    inside = excess[region.inside]
    return inside.mean(), inside.max(), outside.mean() if len(outside) else np.nan


class CellLoss(NamedTuple):
    """An estimator's loss to the best in one cell."""

    label: str
    cell: str
    value: float


def largest_unnamed(comparison: Comparison, losses: list[Loss]) -> CellLoss | None:
    """Return the largest loss in one cell, if that is notable and in no region."""
    named = [loss for loss in losses if loss.comparison is comparison and not loss.measure]
    excess = np.where(np.isfinite(comparison.excess), comparison.excess, -np.inf)
    cell, column = np.unravel_index(excess.argmax(), excess.shape)
    label = comparison.matrix.labels[column]
    value = comparison.shown(excess[cell, column])
    is_notable = named or (comparison.matrix.is_ratio_scale and value >= _NOTABLE_RATIO)
    if not is_notable or any(np.isclose(loss.worst, value) for loss in named):
        return None
    return CellLoss(label, comparison.matrix.cells[cell], value)
