"""Averaging over the estimands within each replication, so that Monte Carlo errors stay right."""

import numpy as np

from simstudy.measures.panels import Piece
from simstudy.measures.quantities import Quantity

POOLED = "pooled"


@np.errstate(invalid="ignore", divide="ignore")
def pooled(piece: Piece, quantities: list[Quantity], is_used: np.ndarray) -> Piece:
    """Pool the adjacent rows of each group and replication into one.

    A replication is used only if all of its estimands are: the mean of the rest could flatter it.
    """
    is_new = (np.diff(piece.groups, prepend=-1) != 0) | (np.diff(piece.reps, prepend=-1) != 0)
    which = is_new.cumsum() - 1
    is_whole = np.bincount(which, ~is_used) == 0
    means = []
    for quantity, values in zip(quantities, piece.values, strict=True):
        is_missing = np.isnan(values)
        mean = np.bincount(which, np.where(is_missing, 0, values)) / np.bincount(which, ~is_missing)
        if quantity.pooling in ("complete", "all"):
            mean[np.bincount(which, is_missing) > 0] = np.nan
        if quantity.pooling in ("all", "any"):
            mean = np.floor(mean) if quantity.pooling == "all" else np.ceil(mean)
        means.append(mean if quantity.counts_failures else np.where(is_whole, mean, np.nan))
    return Piece(piece.groups[is_new], piece.reps[is_new], means)
