"""Where an estimator clearly loses to a rival, under-covers, or rejects too often."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from simstudy.measures.intervals import Floats
from simstudy.measures.statistics import Rate
from simstudy.reporting.overview.cell_figures import Sum, Surface
from simstudy.reporting.overview.criteria import Calibration, Contest
from simstudy.reporting.overview.regions import Mask, Region, Space

# This is the chance of naming any region where there is none. It is half of what is promised, as
# the tests are approximate far out in their tails.
ALPHA = 0.025
_MOST_RIVALS = 4  # A region is tested against this many of the rivals that do best in it.
# Smaller losses are not named, however sure.
_LEAST_RATIO, _LEAST_FAULT = 1.05, 0.01
_LEAST_CONTRAST = 0.1  # A difference inside a region passes that elsewhere by this share of itself.
_MOST_REGIONS = 4
_NOTABLE_RATIO = 3  # Such a loss in one cell is mentioned even where there is no region.
# A further region is separate, and not the edge of an earlier one, if its loss is this many times
# that of the remaining cells, and if at most one in this many of its cells is already named.
_SEPARATE = 3
_LEAST_SHARE_OF_FIRST = 1 / 6  # Beside a much larger loss, a further region is not worth naming.


class Loss(NamedTuple):
    contest: Contest
    label: str
    measure: str  # This is "coverage" or "size", or empty for the contest's own measure.
    region: Region
    value: float  # This is the mean inside the region, of the rate or against each cell's best.
    worst: float
    elsewhere: float  # This is the mean outside all of the estimator's regions.
    rival: str = ""
    gravity: float = 0.0  # Gravity puts losses of all kinds in one order.


def defeats(contests: list[Contest]) -> list[Loss]:
    """Return the regions in which an estimator clearly loses to a rival."""
    return [loss for contest in contests for loss in _defeats(contest, _level_of_each(contests))]


def faults(contests: list[Contest]) -> list[Loss]:
    """Return the regions in which an estimator under-covers or rejects too often."""
    alpha = _level_of_each(contests)
    return [
        loss
        for contest in contests
        for calibration in contest.calibrations
        for loss in _faults(contest, calibration, alpha)
    ]


def _level_of_each(contests: list[Contest]) -> float:
    return ALPHA / max(
        sum(len(contest.surface.labels) * (1 + len(contest.calibrations)) for contest in contests),
        1,
    )


def _regions(
    space: Space, excess: Floats, alpha: float, is_clear: Callable[[Region, Floats, float], bool]
) -> list[Region]:
    """Return the separate regions of excess. Each is looked for outside the earlier ones."""
    regions: list[Region] = []
    remaining = excess
    while len(regions) < _MOST_REGIONS:
        found = space.clearest(
            remaining, alpha, lambda region, size, left=remaining: is_clear(region, left, size)
        )  # type: ignore[misc]
        if found is None:
            break
        whole = found._replace(inside=space.cells_in(found) & np.isfinite(excess))
        if regions and not _is_separate(found, whole, remaining, excess[regions[0].inside].mean()):
            break
        regions.append(whole)
        remaining = np.where(whole.inside, np.nan, remaining)
    return list(map(space.tightened, regions))


def _is_separate(new: Region, whole: Region, remaining: Floats, first_excess: float) -> bool:
    """`whole` has all the cells that meet the conditions, and `new` those not yet named."""
    inside, _, outside = _figures(remaining, new, [new])
    overlap = whole.inside.sum() - new.inside.sum()
    stands_alone = _SEPARATE * overlap <= whole.inside.sum() and not inside < _SEPARATE * outside
    return bool(stands_alone and inside >= _LEAST_SHARE_OF_FIRST * first_excess)


def _differs(excess: Floats, region: Region, least: float) -> bool:
    """Return whether the excess inside passes any outside by an amount that is worth naming."""
    inside, _, outside = _figures(excess, region, [region])
    return not inside - outside < (least or _LEAST_CONTRAST * inside)


def gap_between(contest: Contest, column: int, other: int, cells: Mask) -> Sum:
    """Return the mean by which one estimator's loss passes another's, in their common cells.

    A noisier figure tends to have a different loss, and that much is taken off.
    """
    surface = contest.surface
    with np.errstate(invalid="ignore"):
        gaps = contest.loss[:, column] - contest.loss[:, other]
    cells = cells & ~np.isnan(gaps)
    if column == other or not cells.any():
        return Sum(0.0, 0.0, 0.0)
    if np.isinf(gaps[cells]).any():
        return Sum(float(np.sign(gaps[cells]).mean()), 0.0, 1.0)
    weights = np.zeros(surface.value.shape)
    weights[cells, column], weights[cells, other] = 1 / cells.sum(), -1 / cells.sum()
    errors = (surface.mcse * np.abs(surface.slopes))[cells][:, [column, other]]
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
        yield from _defeats_of(contest, column, label, excess, alpha)


def _defeats_of(
    contest: Contest, column: int, label: str, excess: Floats, alpha: float
) -> Iterator[Loss]:
    is_size, victors = contest.surface.is_size, []

    def is_clear(region: Region, remaining: Floats, alpha: float) -> bool:
        if not _differs(remaining, region, np.log(_LEAST_RATIO) * is_size):
            return False
        found = _victors(contest, column, region, np.isfinite(remaining), alpha)
        victors.extend(found)
        return bool(found)

    regions = _regions(contest.space, excess, alpha, is_clear)
    spread = 1.0 if is_size or not regions else np.nanstd(contest.loss) or 1.0
    for region, victor in zip(regions, victors, strict=False):
        figures = _figures(excess, region, regions)
        value, worst, elsewhere = map(contest.shown, figures)
        yield Loss(contest, label, "", region, value, worst, elsewhere, victor, figures[0] / spread)


def _victors(contest: Contest, column: int, region: Region, among: Mask, alpha: float) -> list[str]:
    """Return any rival that clearly wins in the region, and more so than in the other cells."""
    surface = contest.surface
    can_win = contest.can_be_best[region.inside].any(axis=0)
    rivals = [other for other in np.flatnonzero(can_win).tolist() if other != column]
    inside = np.nan_to_num(contest.excess[region.inside], nan=0).mean(axis=0)
    for other in sorted(rivals, key=inside.__getitem__)[:_MOST_RIVALS]:
        both = among & surface.has_errors[:, other] & contest.can_be_best[:, other]
        with np.errstate(invalid="ignore"):
            gaps = np.where(both, contest.loss[:, column] - contest.loss[:, other], np.nan)
        shared = region._replace(inside=region.inside & np.isfinite(gaps))
        gap = gap_between(contest, column, other, shared.inside)
        if not gap.is_positive(alpha / len(rivals)) or (
            surface.is_size and gap.value < np.log(_LEAST_RATIO)
        ):
            continue
        slopes = np.zeros(surface.value.shape)
        slopes[:, [column, other]] = surface.slopes[:, [column, other]] * [1, -1]
        if stands_out(surface, gaps, slopes, shared, alpha):
            return [surface.labels[other]]
    return []


def _faults(contest: Contest, calibration: Calibration, alpha: float) -> Iterator[Loss]:
    side, surface = calibration.side, calibration.surface
    for column, (label, nominal) in enumerate(
        zip(surface.labels, calibration.nominal, strict=True)
    ):
        excess = side * (calibration.rates[:, column] - nominal)

        def is_clear(region: Region, heights: Floats, alpha: float, loser: int = column) -> bool:
            slopes = side * np.eye(len(surface.labels))[[loser]]
            return (
                float(heights[region.inside].mean()) >= _LEAST_FAULT
                and _differs(heights, region, _LEAST_FAULT)
                and _is_off(calibration, loser, region.inside, alpha)
                and stands_out(surface, heights, slopes, region, np.sqrt(alpha))
            )

        for region in (regions := _regions(contest.space, excess, alpha, is_clear)):
            figures = _figures(excess, region, regions)
            gravity = np.log1p(figures[0] / min(nominal, 1 - nominal)) / 2
            value, worst, elsewhere = (nominal + side * figure for figure in figures)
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


def _figures(excess: Floats, region: Region, every: list[Region]) -> tuple[float, float, float]:
    """Return the mean and the greatest inside a region, and the mean outside all of them."""
    outside = excess[np.isfinite(excess) & ~np.any([region.inside for region in every], axis=0)]
    inside = excess[region.inside]
    return inside.mean(), inside.max(), outside.mean() if len(outside) else np.nan


class CellLoss(NamedTuple):
    label: str
    cell: str
    value: float


def largest_unnamed(contest: Contest, losses: list[Loss]) -> CellLoss | None:
    """Return the contest's largest loss in one cell, if that is notable and in no region."""
    named = [loss for loss in losses if loss.contest is contest and not loss.measure]
    excess = np.where(np.isfinite(contest.excess), contest.excess, -np.inf)
    cell, column = np.unravel_index(excess.argmax(), excess.shape)
    label = contest.surface.labels[column]
    value = contest.shown(excess[cell, column])
    is_notable = named or (contest.surface.is_size and value >= _NOTABLE_RATIO)
    if not is_notable or any(np.isclose(loss.worst, value) for loss in named):
        return None
    return CellLoss(label, contest.surface.cells[cell], value)
