"""Comparing a run with published values, in combined Monte Carlo standard errors."""

from collections import Counter
from collections.abc import Callable, Hashable
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

from simstudy.measures.catalogue import ResultsCatalogue
from simstudy.measures.combining import with_detected_sharing
from simstudy.measures.computed import ComputedMeasures
from simstudy.measures.filtering import evaluation_of
from simstudy.measures.influence import Figures, Influence, Terms, TruthDraws
from simstudy.measures.kinds import KIND, kinds_of
from simstudy.measures.options import Query
from simstudy.measures.quantities import SECONDS
from simstudy.measures.scores import applicable
from simstudy.readers.tables import table_of
from simstudy.readers.values import folded, numbers
from simstudy.results.results import Results, load
from simstudy.store.manifest import MANIFEST_FILE
from simstudy.studies.files import bundled
from simstudy.util.errors import InputError, located
from simstudy.util.wording import counted, listed

LIMIT = 3
_THEIR_CELL = "cell_id_published"


class _Published(NamedTuple):
    """The figures to compare with, and what messages call them."""

    name: str | Path
    table: pd.DataFrame
    results: Results | None = None  # Other results also have their replications.


def compare(
    results: Results | str | Path,
    published: Results | pd.DataFrame | str | Path = "paper",
    encoding: str | None = None,
) -> pd.DataFrame:
    """Return one row per published value that the results also have, with its `z` score.

    Parameters
    ----------
    results
        Results, or their folder.
    published
        "paper" for the results of Hirshberg and Wager (2021); other results, or their folder; or
        a table laid out like the summary: design, parameters, estimator, and each measure or score
        beside its `_mcse`. Timings are left out. Results that share their samples are paired.
    encoding
        The encoding of the table's file, if it is not UTF-8.

    Returns
    -------
    A data frame. Its `attrs["unmatched"]` counts the published values that the results lack.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> "z" in ss.compare(results)
    True
    """
    results = load(results)
    source = _read_published(published, encoding)
    theirs = _with_our_column_names(source, results.summary)
    factors = [*results._source.labelling.names, "estimator", "estimand"]
    keys = [name for name in factors if name in theirs]
    measures = _shared_measures(results, theirs)
    ours = results.measures(
        add=[name for name in measures if f"{name}_mcse" not in results.summary]
    )
    if "estimator" not in keys or not measures:
        raise InputError(
            f"{source.name} needs the column estimator, and pairs such as bias, bias_mcse."
        )
    with located(source.name):
        for key in keys:
            theirs[key] = _respelt(ours[key], theirs[key])
        for name in [measure + ending for measure in measures for ending in ("", "_mcse")]:
            theirs[name] = numbers(theirs[name])
    if "estimand" not in keys:  # A score has a row of its own, which their table cannot name.
        ours = _one_row_each(ours, measures, results)
    matched = _matched(ours, theirs, keys, source.name)
    pieces = [_figures_of(measure, matched, keys, results, source.results) for measure in measures]
    figures = pd.concat(pieces).sort_index(kind="stable").reset_index(drop=True)
    if figures.empty:
        disjoint = [key for key in keys if not theirs[key].isin(ours[key]).any()]
        cause = f" They have no value of {listed(disjoint)} in common." if disjoint else ""
        raise InputError(f"the results share no cell and estimator with {source.name}.{cause}")
    difference = figures["value"] - figures["published"]
    is_same = difference.abs() <= 1e-12 * figures["value"].abs()
    figures["z"] = (difference / figures.pop("difference_mcse")).mask(is_same, 0.0)
    figures.attrs["unmatched"] = int(theirs[measures].count().sum()) - len(figures)
    return figures


def _read_published(
    published: Results | pd.DataFrame | str | Path, encoding: str | None
) -> _Published:
    if isinstance(published, Results) or (
        isinstance(published, str | Path) and Path(published, MANIFEST_FILE).is_file()
    ):
        other = load(published)
        table = other.summary.rename(columns={"cell_id": _THEIR_CELL})
        return _Published(str(other.path or "the other results"), table, other)
    if isinstance(published, str | Path):
        file = bundled(".published.csv").get(str(published), published)
        return _Published(published, table_of(file, wanted=["estimator"], encoding=encoding))
    return _Published("the published table", table_of(published, wanted=["estimator"]))


def _with_our_column_names(source: _Published, summary: pd.DataFrame) -> pd.DataFrame:
    """Return the published table, with names that differ only in case or spacing made ours."""
    if source.name == "paper" and not set(summary["design"]) & set(source.table["design"]):
        raise InputError(
            "these results are not of the paper's designs. Name the table or the results to "
            "compare them with (--published)."
        )
    spelling = {name.casefold(): name for name in summary.columns}
    return source.table.rename(
        columns=lambda name: spelling.get(name.casefold().replace(" ", "_"), name)
    )


def _matched(
    ours: pd.DataFrame, theirs: pd.DataFrame, keys: list[str], name: str | Path
) -> pd.DataFrame:
    """Join each published row to the one row of the results that it is about."""
    if theirs.duplicated(keys).any():
        raise InputError(f"{name} has several rows for one {', '.join(keys)}.")
    numeric = {key: ours[key].dtype for key in keys if pd.api.types.is_numeric_dtype(ours[key])}
    ours = ours.astype(dict.fromkeys(numeric, float))
    matched = ours.merge(theirs, on=keys, suffixes=("", "_published")).astype(numeric)
    if matched.duplicated(keys).any():
        raise InputError(f"{name} does not say which of several cells of the results it means.")
    return matched


def _figures_of(
    measure: str, matched: pd.DataFrame, keys: list[str], ours: Results, theirs: Results | None
) -> pd.DataFrame:
    """Return one measure's pairs of figures, each with the error of its difference."""
    pairs = matched[keys].assign(
        measure=measure,
        value=matched[measure],
        mcse=matched[f"{measure}_mcse"],
        published=matched[f"{measure}_published"],
        published_mcse=matched[f"{measure}_mcse_published"],
    )
    pairs = pairs.dropna(subset=["value", "published"])
    errors = np.hypot(pairs["mcse"], pairs["published_mcse"])
    if theirs is not None:
        errors = _paired_errors(ours, theirs, measure, matched.loc[pairs.index]).fillna(errors)
    return pairs.assign(difference_mcse=errors)


def _paired_errors(ours: Results, theirs: Results, name: str, rows: pd.DataFrame) -> pd.Series:
    """Return the errors of the differences, in those rows where both figures share their samples.

    Cells with the same seed, design and parameters do. Of results made elsewhere that is not
    recorded, so they are paired if their replications are clearly correlated.
    """
    errors = pd.Series(np.nan, rows.index)
    manifests = ours._manifest, theirs._manifest
    is_unrecorded = any(manifest.is_from_elsewhere for manifest in manifests)
    are_numbered = all(manifest.study.is_paired for manifest in manifests)
    if not are_numbered or not (
        is_unrecorded or len({manifest.study.seed for manifest in manifests}) == 1
    ):
        return errors
    our_figure, their_figure = (_single_figures(results, name) for results in (ours, theirs))
    keys = rows[["cell_id", _THEIR_CELL, "estimator", "estimand"]]
    for place, our_cell, their_cell, label, estimand in keys.itertuples():
        with suppress(KeyError, ValueError):  # The other results may spell a name otherwise.
            pair = [
                our_figure(our_cell, label, estimand),
                their_figure(their_cell, label, estimand),
            ]
            if not np.isclose(*rows.loc[place, ["truth", "truth_published"]].astype(float)):
                pair[1] = _with_draws(pair[1], of_truths=TruthDraws("published"))
            if is_unrecorded:
                pair = with_detected_sharing(
                    [_with_draws(results, of_samples=side) for side, results in enumerate(pair)]
                )
            errors[place] = np.sqrt((pair[0].influence + pair[1].influence * -1.0).variance().sum())
    return errors


def _with_draws(
    figures: Figures, of_samples: Hashable = None, of_truths: Hashable = None
) -> Figures:
    """Give the influences other `draws`, so that they are independent of the other figure's."""

    def renamed(terms: Terms) -> Terms:
        draws = of_truths if isinstance(terms.draws, TruthDraws) else of_samples
        return terms if draws is None else terms._replace(draws=draws)

    return replace(figures, influence=Influence(tuple(map(renamed, figures.influence.terms))))


def _single_figures(results: Results, name: str) -> Callable[[str, str, str], Figures]:
    source = results._source
    query = Query()
    [measure] = ResultsCatalogue(source, source.summary, query).named(name)
    evaluation = evaluation_of(source, source.summary, query)
    return ComputedMeasures(evaluation, [measure], query).single_figures(measure)


def _shared_measures(results: Results, theirs: pd.DataFrame) -> list[str]:
    """Return the measures that both sides have, less timings, which depend on the machine."""
    catalogue = ResultsCatalogue(results._source, results._source.summary, Query())
    names = []
    for name in theirs:
        if f"{name}_mcse" in theirs:
            with suppress(InputError):
                [measure, *others] = catalogue.named(name)
                names += [] if others or SECONDS in measure.statistic.quantities else [name]
    return names


def _one_row_each(ours: pd.DataFrame, measures: list[str], results: Results) -> pd.DataFrame:
    """Put a cell's scores in the same row as its estimand, as a published table has them."""
    catalogue = ResultsCatalogue(results._source, results._source.summary, Query())
    ours = ours.assign(**{KIND: kinds_of(ours, results._manifest.scores)})
    pieces = []
    for name in measures:
        [measure] = catalogue.named(name)
        applying = ours[applicable(ours, measure)]
        figures = {name: applying[measure.name], f"{name}_mcse": applying[measure.mcse]}
        keys = applying[[*results._source.labelling.names, "estimator", "cell_id"]]
        pieces.append(
            keys.assign(_place=applying.groupby(["cell_id", "estimator"]).cumcount(), **figures)
        )
    both = pd.concat(pieces).groupby(["cell_id", "estimator", "_place"], sort=False).first()
    return both.reset_index()


def _respelt(ours: pd.Series, theirs: pd.Series) -> pd.Series:
    """Respell their levels as ours, where they differ only in notation, case or spacing."""
    if pd.api.types.is_numeric_dtype(ours):
        return numbers(theirs)
    known = list(ours.dropna().unique())
    counts = Counter(map(folded, known))
    spelling = {folded(name): name for name in known if counts[folded(name)] == 1}
    return theirs.map(lambda name: spelling.get(folded(name), str(name)), "ignore").astype(object)


def unmatched_note(figures: pd.DataFrame) -> str:
    unmatched = figures.attrs["unmatched"]
    return (
        f"The results have no match for {counted(unmatched, 'published value')}."
        if unmatched
        else ""
    )


def describe_comparison(figures: pd.DataFrame) -> str:
    """Summarise the z scores by estimator and measure, and list the figures that are far off."""
    figures = figures.assign(within=figures["z"].abs() <= LIMIT)
    grouped = figures.groupby(["estimator", "measure"], sort=False)
    overview = grouped.agg(
        values=("z", "size"), within=("within", "sum"), mean_z=("z", "mean"), sd_z=("z", "std")
    )
    lines = [overview.round(2).reset_index().to_string(index=False), ""]
    if not figures["within"].all():
        outside = figures[~figures["within"]].drop(columns=["within", "mcse", "published_mcse"])
        lines += [outside.round(3).to_string(index=False), ""]
    if note := unmatched_note(figures):
        lines += [note, ""]
    count = figures["within"].sum()
    return "\n".join(lines) + (
        f"\n{count} of {len(figures)} values ({count / len(figures):.1%}) lie within {LIMIT} "
        "combined Monte Carlo standard errors.\n"
    )
