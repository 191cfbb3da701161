"""A handle on finished results, wherever they were made."""

import html
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa

from simstudy.measures import missing, remarks
from simstudy.measures.basis import basis_of
from simstudy.measures.catalogue import ResultsCatalogue
from simstudy.measures.computed import ComputedMeasures
from simstudy.measures.contrasts import differences
from simstudy.measures.filtering import check_paired, evaluation_of, filter_results
from simstudy.measures.intervals import ConfidenceSets, check_level
from simstudy.measures.kinds import is_of_scores
from simstudy.measures.measure import Custom
from simstudy.measures.options import Alternative, FrameRequest, Query, listed_names
from simstudy.measures.quantities import KEYS
from simstudy.measures.source import RowSource
from simstudy.measures.where import Where
from simstudy.store.columns import EXTRA, free_name
from simstudy.store.folder import Folder
from simstudy.store.parts import groups, rows_in
from simstudy.util.errors import InputError
from simstudy.util.options import method_with_options
from simstudy.util.wording import Default


class Results:
    """Results from `load`, `run` or `summarize`. Large ones are read when first needed.

    Attributes
    ----------
    replications
        One row per cell, estimator, replication and estimand or score. Each of the estimators'
        `extras` is also a column, named ``extra_<name>``.
    summary
        One row per cell, estimator and estimand or score, at the 95% level.
    path
        The results folder, if there is one.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> results.summary[["estimator", "rmse", "rmse_mcse"]].shape
    (24, 3)
    >>> len(results.differences("aml", "rmse"))
    20
    """

    def __init__(self, source: RowSource) -> None:
        self._source = source
        self._manifest = source.manifest
        self.path = source.folder.path if source.folder else None

    def __repr__(self) -> str:
        return f"Results({str(self.path or self._manifest.study.name)!r})"

    def _repr_markdown_(self) -> str | None:
        from simstudy import table

        try:
            return table(self, "markdown")
        except InputError:
            return None

    def _repr_html_(self) -> str:
        from simstudy import table

        try:
            return f"<p><code>{html.escape(repr(self))}</code></p>\n{table(self, 'html')}"
        except InputError as error:
            return f"<p>{html.escape(str(error))}</p>"

    @cached_property
    def replications(self) -> pd.DataFrame:
        return self._source.replications(self._manifest.cells)

    @cached_property
    def summary(self) -> pd.DataFrame:
        return self._source.labelled(self._source.summary)

    def current(self) -> "Results":
        """Return only the replications that the latest study asks for.

        A folder also keeps any further ones, from a run with more `reps`.

        Returns
        -------
        New `Results`.

        Examples
        --------
        >>> import simstudy as ss
        >>> _ = ss.run("quick", reps=3)
        >>> results = ss.run("quick", reps=2)
        >>> results.replications["rep"].nunique(), results.current().replications["rep"].nunique()
        (3, 2)
        """
        if self._manifest.is_from_elsewhere:
            return self
        manifest = self._source.stored_manifest
        study = manifest.study
        rows = pa.concat_tables(self._source.tables(study.cells))
        wanted = {
            key: study.wanted(key.cell)
            for key, _ in groups(rows)
            if manifest.asks_for(key.cell, key.estimator)
        }
        rows = rows.filter(rows_in(rows, wanted))
        if dropped := manifest.scores.keys() - study.scores:
            keys = rows.select(["estimand", "truth"]).to_pandas()
            rows = rows.filter(~is_of_scores(keys, dropped).to_numpy())
        results = Results(RowSource(manifest, rows))
        results.path = self.path
        return results

    def intervals(self, level: float = 0.95) -> pd.DataFrame:
        """Return the replications, with the limits that coverage and the other measures use.

        They are the columns `low` and `high`: the estimator's own limits if it gave any, and else
        those built from `se` at this level. `covered` is 1, 0, or missing without an interval.
        For a region, `low` and `high` are its ends, and `covered` allows for its gaps.

        Returns
        -------
        A data frame like `replications`.

        Examples
        --------
        >>> import pandas as pd, simstudy as ss
        >>> rows = pd.DataFrame({"b": [1.0, 2.0, 6.0], "se": 1.0})
        >>> ss.summarize(rows, estimate="b", se="se", truth=2).intervals()["covered"].tolist()
        [1.0, 1.0, 0.0]
        """
        check_level(level)
        rows = self.replications
        stored = {
            name: rows[self._source.labelling.column_for(name)]
            for name in ("region", "missing_fields")
        }
        flags = missing.stored_flags(pd.Categorical(stored["missing_fields"]))
        is_reported = (rows["ci_low"].notna() & rows["ci_high"].notna()) | stored["region"].notna()
        is_ok = rows["status"] == "ok"
        reports_any = (is_reported & is_ok).groupby([rows[key] for key in KEYS]).transform("any")
        no_interval = {missing.NO_INTERVAL: flags[missing.NO_INTERVAL] | reports_any}
        sets = ConfidenceSets(rows.assign(ok=is_ok, region=stored["region"], **no_interval), level)
        added = {
            "low": sets.low,
            "high": sets.high,
            "covered": sets.covers(rows["truth"].to_numpy()),
        }
        return rows.assign(
            **{free_name(name, rows.columns): column for name, column in added.items()}
        )

    @method_with_options(FrameRequest)
    def measures(self, request: FrameRequest) -> pd.DataFrame:
        """Return the summary, under other options than the usual ones.

        Returns
        -------
        A row per cell, estimator and estimand or score, with each measure beside its `_mcse`.
        What the values rest on, as a table's notes would say it, is in its `attrs["notes"]`.

        Examples
        --------
        >>> import pandas as pd, simstudy as ss
        >>> rows = pd.DataFrame({"b": [1.0, 2.0, 2.5, 6.0], "se": 1.0})
        >>> results = ss.summarize(rows, estimate="b", se="se", truth=2)
        >>> results.measures(level=0.5)[["coverage", "coverage_mcse"]]
           coverage  coverage_mcse
        0       0.5           0.25
        """
        source, chosen, _ = filter_results(self._source, request)
        catalogue = ResultsCatalogue(source, chosen, request)
        means = [
            name if name in source.extras else EXTRA + name.removeprefix(EXTRA)
            for name in listed_names(request.extras)
        ]
        added = catalogue.all_named([*means, *listed_names(request.add)])
        measures = list(
            {measure.name: measure for measure in catalogue.everything + added}.values()
        )
        computed = ComputedMeasures(evaluation_of(source, chosen, request), measures, request)
        computed.check_sides(added)
        frame = computed.labelled(computed.frame)
        basis = basis_of(computed)
        levels = (
            remarks.on_interval_levels(basis, measures) if basis.intervals.at_other_levels else ()
        )
        notes = [*remarks.caveats(basis), *levels, *remarks.on_cautions(basis)]
        frame.attrs["notes"] = remarks.as_plain_text(notes)
        return frame

    def differences(
        self,
        reference: str,
        measure: str = Default("rmse"),
        *,
        level: float = 0.95,
        custom: Mapping[str, Custom] | None = None,
        where: Where | None = None,
        alpha: float | None = None,
        pool: bool = False,
        failed_if: Mapping[str, Any] | None = None,
        fallback: Mapping[str, str | Sequence[str]] | None = None,
        alternative: Alternative = "two-sided",
        normal_theory: bool = False,
    ) -> pd.DataFrame:
        """Return each estimator's measure less the reference's, on their common replications.

        `measure` may also name a score, an extra such as "extra_size", or one of `custom`. The
        other options are those of `measures`.

        Returns
        -------
        The columns `paired_diff`, `paired_diff_mcse` and `paired_reps`.

        Examples
        --------
        >>> import pandas as pd, simstudy as ss
        >>> rows = pd.DataFrame({"rep": [1, 2, 3], "old": [3.0, 4.0, 5.0], "new": [1.0, 2.0, 3.0]})
        >>> results = ss.summarize(rows, estimate=["old", "new"], truth=2)
        >>> results.differences("old", "bias")[["estimator", "paired_diff"]]
          estimator  paired_diff
        0       new         -2.0
        """
        check_paired(self._manifest)
        query = Query(
            level=level, custom=custom, where=where, alpha=alpha, pool=pool, failed_if=failed_if,
            fallback=fallback, alternative=alternative, normal_theory=normal_theory,
        )  # fmt: skip
        source, chosen, _ = filter_results(self._source, query)
        source.check_estimator(reference)
        measures = ResultsCatalogue(source, chosen, query).named(measure)
        if len(measures) > 1:
            raise InputError(
                f"{measure} stands for several measures. Name one, such as {measures[0].name}."
            )
        evaluation = evaluation_of(source, chosen, query)
        frame = source.labelled(differences(evaluation, reference, measures[0]))
        compared = replace(query, difference_from=reference)
        basis = basis_of(ComputedMeasures(evaluation, measures, compared, with_errors=False))
        notes = [*remarks.caveats(basis), *remarks.on_cautions(basis)]
        frame.attrs["notes"] = remarks.as_plain_text(notes)
        return frame


def load(results: str | Path | Results, dropped: bool = False) -> Results:
    """Open a results folder. This needs neither its plugins nor dask, and runs no stored code.

    Parameters
    ----------
    results
        The folder.
    dropped
        Include the cells, estimators and scores that the latest study no longer has. The folder
        keeps their results, but by default they are in no table or plot.

    Returns
    -------
    The `Results`.

    Examples
    --------
    >>> import simstudy as ss
    >>> _ = ss.run("quick", reps=3)
    >>> len(ss.load("results/quick").summary)
    24
    """
    if isinstance(results, Results):
        return load(results.path, dropped) if dropped and results.path else results
    return Results(RowSource.loaded(Folder(results), dropped))
