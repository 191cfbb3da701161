"""Combining the figures of cells that differ only in some parameters."""

from collections.abc import Collection, Iterable, Sequence
from dataclasses import replace

import numpy as np

from simstudy.measures.influence import Figures, Influence, Terms, TruthDraws
from simstudy.measures.intervals import Floats
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.options import Combine
from simstudy.measures.ordering import FAR, chances_of_least, ranked
from simstudy.measures.source import RowSource
from simstudy.store.factors import DESIGN, factors_among, levels_of
from simstudy.store.records import CellRecord
from simstudy.util.errors import InputError, unknown

# With this share of the noise, the variance of the least of 2 to 100 equal figures is about right.
_EXTREME_NOISE = 0.8
_MOST_CANDIDATES = 300
_SHARING_Z = 2.5
_POWERS = (np.positive, np.square, lambda values: values**4)


def parameters_over(
    over: str | Sequence[str], source: RowSource, placed: Collection[object] = ()
) -> list[str]:
    """Return the parameters to combine over, checked.

    The word "all" stands for those that are not `placed`, unless a parameter has that name.
    """
    known = source.labelling.cells.column_names
    names = [over] if isinstance(over, str) else list(over)
    if names == ["all"] and (isinstance(over, str) or "all" not in known):
        return [name for name in known if name not in placed]
    for name in names:
        if name == "estimand":
            raise InputError(
                "over combines cells, and estimands stay apart. To average them, use pool."
            )
        if name in source.labelling.varied.values():
            raise InputError(f"over combines cells, but {name} is a parameter of the estimators.")
        if name not in known:
            raise unknown("parameter in over:", name, ["all", *known])
        if name in placed:
            raise InputError(f"{name} is combined over, so it cannot also be shown. Take one out.")
    return names


class Grouping:
    """The groups of cells that differ only in the parameters that are combined over.

    Attributes
    ----------
    cells
        What the cells of each group have in common, by the id of its first cell.
    group_of
        Each cell's group.
    combined_factors
        The parameters that are combined over, less those that have one value anyway.
    """

    def __init__(
        self,
        cells: Iterable[str],
        source: RowSource,
        over: Collection[str],
        placed: Collection[str] = (),
    ) -> None:
        records = {cell: source.manifest.cells[cell] for cell in cells}
        factors = factors_among(records.values())
        self.combined_factors = [name for name in over if name in factors]
        shown = [name for name in source.labelling.cells.column_names if name in placed]
        apart = [name for name in [*factors, *shown] if name not in over]
        # A constant that only some of the combined designs have says nothing of a group.
        names = [set(record.params) for record in records.values()]
        kept = {*apart, *(set.intersection if DESIGN in over else set.union)(*names or [set()])}
        kept -= set(over)
        self.cells: dict[str, CellRecord] = {}
        self.group_of: dict[str, str] = {}
        firsts: dict[object, str] = {}
        for cell, record in records.items():
            self.group_of[cell] = group = firsts.setdefault(levels_of(record, apart), cell)
            if group == cell:
                self.cells[cell] = CellRecord(
                    "" if DESIGN in over else record.design,
                    {name: value for name, value in record.params.items() if name in kept},
                    labels={name: text for name, text in record.labels.items() if name in kept},
                )


def combined(
    group: str, cells: list[Figures], how: Combine, measure: NamedMeasure
) -> tuple[Figures, np.ndarray]:
    """Combine the cells' figures, and count the cells behind each."""
    estimands = list(dict.fromkeys(name for cell in cells for name in cell.estimands))
    cells = [_widened(cell, estimands) for cell in cells]
    cells = ranked(cells, measure) if how == "rank" else cells
    values = np.array([cell.value for cell in cells])
    is_known = ~np.isnan(values)
    count = is_known.sum(axis=0)
    with np.errstate(all="ignore"):
        if how == "geometric":
            value = np.exp(np.log(values).sum(axis=0, where=is_known) / count)
            weights = np.where(is_known, value / values / count, 0.0)
        elif how in ("min", "max"):
            value = (np.fmin if how == "min" else np.fmax).reduce(values)
            weights = _chances(
                cells, np.where(is_known, values * (1 if how == "min" else -1), np.inf)
            )
        else:
            value = values.sum(axis=0, where=is_known) / count
            weights = np.where(is_known, 1 / count, 0.0)
        influence = Influence.total(
            cell.influence * weight for cell, weight in zip(cells, weights, strict=True)
        )
    reps = np.sum([cell.reps for cell in cells], axis=0, where=is_known)
    return Figures(group, estimands, value, influence, reps), count


def _widened(figures: Figures, estimands: list[str]) -> Figures:
    """Return the figures with a row for each of these estimands, even those the cell lacks."""
    if figures.estimands == estimands:
        return figures
    place_of = {name: place for place, name in enumerate(figures.estimands)}
    places = [place_of.get(name, -1) for name in estimands]

    def placed(values: np.ndarray, blank: float = 0) -> np.ndarray:
        return np.concatenate([values, np.full_like(values[:1], blank)])[places]

    return Figures(
        figures.cell,
        estimands,
        placed(figures.value, np.nan),
        figures.influence.changed(placed),
        placed(figures.reps),
    )


def _chances(cells: list[Figures], values: Floats) -> Floats:
    """Return each cell's chance of having the least value, for each estimand and estimator."""
    errors = np.nan_to_num([cell.mcse for cell in cells])
    chances = np.zeros(values.shape)
    for row, column in np.ndindex(values.shape[1:]):
        value = values[:, row, column]
        error = errors[:, row, column]
        near = np.argsort(value, kind="stable")[:_MOST_CANDIDATES]
        near = near[
            (value[near] <= value[near[0]] + FAR * (error[near] + error[near[0]]))
            & (value[near] < np.inf)
        ]
        if not len(near):
            continue
        influences = [
            Influence(
                tuple(
                    term._replace(values=term.values[row, column])
                    for term in cells[at].influence.terms
                )
            )
            for at in near
        ]
        chances[near, row, column] = chances_of_least(
            value[near], _covariance(influences), _EXTREME_NOISE
        )
    return chances


def _covariance(influences: list[Influence]) -> Floats:
    """Return the covariance between single figures, from their influences."""
    by_draws: dict[object, list[tuple[int, Terms]]] = {}
    for place, influence in enumerate(influences):
        for terms in influence.terms:
            by_draws.setdefault(terms.draws, []).append((place, terms))
    covariance = np.zeros((len(influences), len(influences)))
    for sharing in by_draws.values():
        reps = np.unique(np.concatenate([terms.reps for _, terms in sharing]))
        values = np.zeros((len(sharing), len(reps)))
        for row, (_, terms) in enumerate(sharing):
            values[row, np.searchsorted(reps, terms.reps)] = np.nan_to_num(terms.values)
        places = [place for place, _ in sharing]
        covariance[np.ix_(places, places)] += values @ values.T
    return covariance


def with_detected_sharing(cells: list[Figures]) -> list[Figures]:
    """Treat cells as sharing their random numbers, if their influences are clearly correlated.

    This is for results made elsewhere, which do not record whether their cells share them.
    """

    def together(influence: Influence) -> Influence:
        return Influence.total(
            Influence((terms if isinstance(terms.draws, TruthDraws) else terms._replace(draws=""),))
            for terms in influence.terms
        )

    def of_replications(influence: Influence) -> Influence:
        return Influence(
            tuple(terms for terms in influence.terms if not isinstance(terms.draws, TruthDraws))
        )

    def standardised(values: Floats) -> Floats:
        with np.errstate(all="ignore"):
            scaled = values / np.sqrt((values**2).sum(-1, keepdims=True))
        return np.nan_to_num(scaled, posinf=0, neginf=0).sum(axis=0)

    influences = [together(of_replications(cell.influence)).changed(standardised) for cell in cells]
    sums = [
        Influence.total(influence.changed(power) for influence in influences).terms
        for power in _POWERS
    ]
    if not sums[0]:
        return cells
    total, squares, fourths = (terms[0].values for terms in sums)
    # The sum of the products of all pairs of cells, and its variance if they are independent.
    products, variance = (total**2 - squares).sum(), 2 * (squares**2 - fourths).sum()
    if abs(products) <= _SHARING_Z * np.sqrt(max(variance, 0) * total.shape[0]):
        return cells
    return [replace(cell, influence=together(cell.influence)) for cell in cells]
