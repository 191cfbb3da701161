"""`target_mcse`: how many replications each cell needs.

Each decision rests on replications 0…n − 1 of a cell and on nothing else, so it is the same
for any number of workers, and after any interruption.
"""

import math
from dataclasses import dataclass

import numpy as np

from simstudy.measures.goals import InterimMeasures
from simstudy.measures.options import Query
from simstudy.store.folder import Folder
from simstudy.store.writer import Writer
from simstudy.util.progress import Progress
from simstudy.util.wording import counted, listed

_MAX_GROWTH = 4  # An early estimate of the standard error is rough.
_MIN_GROWTH = 1.1
_MIN_REPS = 10


@dataclass(frozen=True)
class Review:
    """The outcome of comparing each cell's Monte Carlo errors with the target."""

    counts: dict[str, int]  # Only the cells that are to grow have a count.
    warnings: list[str]  # The warnings are shown once no cell grows.


def grow_to_precision(writer: Writer, progress: Progress) -> bool:
    """Ask for more replications in cells that miss `target_mcse`, and say whether any do."""
    study = writer.manifest.study
    if not study.target_mcse:
        return False
    review = _review(writer)
    if not review.counts:
        for text in review.warnings:
            progress.warn(text)
        return False
    study.reps_by_cell |= review.counts
    writer.save_manifest()
    return True


def _review(folder: Folder) -> Review:
    study = folder.manifest.study
    counts = {cell: study.reps_of(cell) for cell in study.cells}
    cap = study.max_reps or study.reps
    interim = InterimMeasures(folder, counts, Query())
    missed = set()
    warnings = []
    factors = dict.fromkeys(counts, 0.0)
    for name, target in (study.target_mcse or {}).items():
        for figures in interim.figures(name):
            # More replications cannot give intervals to an estimator that has none.
            lacks_it = figures["value"].isna() & (figures["reps"] >= _MIN_REPS)
            if lacks_it.any() or figures.empty:
                labels = (interim.chosen if figures.empty else figures[lacks_it])["estimator"]
                warnings.append(
                    f"target_mcse is not met for {listed(labels.unique())}, which gives no {name}."
                )
            figures = figures[~lacks_it]
            count, mcse = figures["trials"], figures["mcse"]
            # A rate of exactly 0 or 1 has a standard error of 0; count it as one replication short.
            mcse = mcse.mask((mcse == 0) & count.notna(), np.sqrt(count) / (count + 1) ** 1.5)
            # The standard error of a few successes is unreliable.
            mcse = mcse.where(figures["reps"] >= _MIN_REPS)
            factor = ((mcse / target) ** 2).fillna(np.inf)
            missed |= set(figures.loc[factor > 1, "cell_id"])
            growth = np.maximum(factor, (_enough_for_a_rate(target) / count).fillna(0.0))
            for cell, most in growth.groupby(figures["cell_id"]).max().items():
                factors[cell] = max(factors[cell], most)
    factors |= {cell: _MAX_GROWTH for cell, count in counts.items() if count < _MIN_REPS}
    missed |= {cell for cell, count in counts.items() if count < _MIN_REPS}
    if missed:
        warnings.append(
            f"{counted(len(missed), 'cell')} stopped at max_reps = {cap:,} "
            "without meeting target_mcse."
        )
    growing = {cell: f for cell, f in factors.items() if f > 1 and counts[cell] < cap}
    return Review(
        {cell: _next_count(counts[cell], f, cap) for cell, f in growing.items()}, warnings
    )


def _enough_for_a_rate(target: float) -> int:
    """Return the fewest replications at which a cell may stop, for a rate.

    A rate near 1 has a small error, so stopping on the error would favour lucky cells. The first
    bound meets the target whatever the rate. The bias of stopping after n is at most about 1/n,
    which the second keeps within a twentieth of the target.
    """
    return math.ceil(min(0.25 / target / target, 20 / target, 1e18))


def _next_count(count: int, factor: float, cap: int) -> int:
    return min(math.ceil(count * min(max(factor, _MIN_GROWTH), _MAX_GROWTH)), cap)
