"""Comparing a run with published figures, in combined Monte Carlo standard errors."""

from collections import Counter
from pathlib import Path

import numpy as np
import pandas as pd

from simstudy.errors import InputError, located
from simstudy.measures.builtin import in_summary
from simstudy.reading.tables import table_of
from simstudy.reading.values import folded, numbers
from simstudy.results import Results, load
from simstudy.store.columns import RESERVED
from simstudy.studies.files import bundled
from simstudy.wording import counted

LIMIT = 3


def compare(results: Results | str | Path, published: str | Path = "paper") -> pd.DataFrame:
    """One row per published figure that the results also have, with its `z` score.

    Parameters
    ----------
    results
        Results, or their folder.
    published
        "paper" for the figures of Hirshberg and Wager (2021), or a table laid out like the
        summary: design, parameters, estimator, and each measure beside its `_mcse`.

    Returns
    -------
    A data frame. Its `attrs["unmatched"]` counts the published figures that the results lack.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> "z" in ss.compare(results)
    True
    """
    results = load(results)
    theirs = table_of(
        bundled(".published.csv").get(str(published), published), wanted=["estimator"]
    )
    ours = results.summary
    spelling = {name.casefold(): name for name in ours.columns}
    theirs = theirs.rename(
        columns=lambda name: spelling.get(name.casefold().replace(" ", "_"), name)
    )
    factors = [*results._source.labelling.names, "estimator", "estimand"]
    keys = [name for name in factors if name in theirs]
    measures = [
        name
        for name in (e.name for e in in_summary())
        if name in RESERVED and {name, f"{name}_mcse"} <= set(theirs)
    ]
    if "estimator" not in keys or not measures:
        raise InputError(
            f"{published} needs the column estimator, and pairs such as bias, bias_mcse."
        )
    with located(published):
        for key in keys:
            theirs[key] = _spelt_as(ours[key], theirs[key])
        for name in [measure + ending for measure in measures for ending in ("", "_mcse")]:
            theirs[name] = numbers(theirs[name])
    if theirs.duplicated(keys).any():
        raise InputError(f"{published} has several rows for one {', '.join(keys)}.")
    ours = ours.astype({key: float for key in keys if pd.api.types.is_numeric_dtype(ours[key])})
    both = ours.merge(theirs, on=keys, suffixes=("", "_published"))
    if both.duplicated(keys).any():
        raise InputError(
            f"{published} does not say which of several cells of the results it means."
        )
    pieces = []
    for measure in measures:
        piece = both[keys].assign(
            measure=measure,
            value=both[measure],
            mcse=both[f"{measure}_mcse"],
            published=both[f"{measure}_published"],
            published_mcse=both[f"{measure}_mcse_published"],
        )
        pieces.append(piece.dropna(subset=["value", "published"]))
    figures = pd.concat(pieces).sort_index(kind="stable").reset_index(drop=True)
    if figures.empty:
        raise InputError(f"the results share no cell and estimator with {published}.")
    difference = figures["value"] - figures["published"]
    figures["z"] = (difference / np.hypot(figures["mcse"], figures["published_mcse"])).mask(
        difference == 0, 0.0
    )
    figures.attrs["unmatched"] = int(theirs[measures].count().sum()) - len(figures)
    return figures


def _spelt_as(ours: pd.Series, theirs: pd.Series) -> pd.Series:
    """Their levels, as ours where they differ only in notation, letter case or spacing."""
    if pd.api.types.is_numeric_dtype(ours):
        return numbers(theirs)
    known = list(ours.dropna().unique())
    counts = Counter(map(folded, known))
    spelling = {folded(each): each for each in known if counts[folded(each)] == 1}
    return theirs.map(lambda each: spelling.get(folded(each), str(each)), "ignore").astype(object)


def unmatched_note(figures: pd.DataFrame) -> str:
    unmatched = figures.attrs["unmatched"]
    return (
        f"The results have no match for {counted(unmatched, 'published figure')}."
        if unmatched
        else ""
    )


def describe_comparison(figures: pd.DataFrame) -> str:
    figures = figures.assign(within=figures["z"].abs() <= LIMIT)
    grouped = figures.groupby(["estimator", "measure"], sort=False)
    overview = grouped.agg(
        figures=("z", "size"), within=("within", "sum"), mean_z=("z", "mean"), sd_z=("z", "std")
    )
    lines = [overview.round(2).reset_index().to_string(index=False), ""]
    if not figures["within"].all():
        outside = figures[~figures["within"]].drop(columns=["within", "mcse", "published_mcse"])
        lines += [outside.round(3).to_string(index=False), ""]
    if note := unmatched_note(figures):
        lines += [note, ""]
    count = figures["within"].sum()
    return "\n".join(lines) + (
        f"\n{count} of {len(figures)} figures ({count / len(figures):.1%}) lie within {LIMIT} "
        "combined Monte Carlo standard errors.\n"
    )
