"""`summarize`: from a table of anyone's results to `Results`."""

import json
from collections.abc import Mapping, Sequence
from contextlib import nullcontext
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from simstudy.measures.intervals import check_level
from simstudy.measures.source import RowSource
from simstudy.plugins.truths import SOLE_ESTIMAND, split_truth
from simstudy.plugins.values import BadReturn
from simstudy.readers.binary import with_index_as_columns
from simstudy.readers.tables import find_column, table_of
from simstudy.results.external import checks
from simstudy.results.external.factors import KeyColumn, factor, replication_numbers
from simstudy.results.external.missing import with_status
from simstudy.results.external.numbers import (
    MethodColumns,
    Names,
    Truths,
    column_named,
    figures_of,
    flattened,
    holds_labels,
    method_columns,
    method_names,
    true_labels,
    true_values,
    truth_errors,
)
from simstudy.results.external.saving import save
from simstudy.results.results import Results, load
from simstudy.store.columns import RESERVED, ROWS
from simstudy.store.manifest import Manifest
from simstudy.store.records import CellRecord, EstimatorRecord, StudyRecord
from simstudy.util.errors import InputError, located, path_of
from simstudy.util.log import warn
from simstudy.util.wording import value_text

_UNNUMBERED = (
    "no column that numbers the replications was found, so the methods cannot be paired or marked, "
    "and a forgotten --by cannot be noticed. Name it with --rep."
)


def summarize(
    data: Any,
    *,
    estimate: Names = None,
    truth: Truths = None,
    se: Names = None,
    method: Names = None,
    by: Sequence[str] = (),
    rep: str | None = None,
    ci: Sequence[Any] | None = None,
    df: Names = None,
    variance: Names = None,
    p_value: Names = None,
    estimand: str | None = None,
    null: Truths = 0.0,
    ci_level: float | None = None,
    sheet: str | None = None,
    out: str | Path | None = None,
    reject: Names = None,
    encoding: str | None = None,
    aim: str = "",
) -> Results:
    """Wrap a table of results made elsewhere, for measures, tables and plots.

    Parameters
    ----------
    data
        A pandas, polars or Arrow frame, or a file for `read_table`.
    estimate, se, variance, df, p_value
        The columns of estimates, of their standard errors or variances, of degrees of freedom and
        of p-values. In a wide table each is a list, with a column for each method. A missing or
        infinite estimate counts as a failure. Estimates, and the truth, may also be labels.
    reject
        The column of a test's decisions, true or false.
    truth, null
        The true value, and the one that tests are judged against: a number, a column, or a mapping
        from estimand to either. A simulated truth may be given as a `Truth`.
    method, by, estimand
        The columns that name the estimator, those that define the cells, and the one that names
        the estimand.
    rep
        The column that numbers replications; by default one named like "rep", "i" or "sim_ID".
        Without one, nothing that pairs the methods is computed.
    ci, ci_level
        The columns of the methods' own lower and upper limits, and their level if not 0.95.
    sheet
        As for `read_table`; by default the only one that has the named columns.
    encoding
        The file's encoding, if it is not UTF-8.
    out
        A folder to save the results in, for the commands `table`, `plot` and `report`.
    aim
        A sentence on what the study is for, with which the report and `describe` start.

    Returns
    -------
    The results. Any other columns are kept in `.replications`, for measures of your own.

    Examples
    --------
    >>> import simstudy as ss
    >>> import pandas as pd
    >>> rows = pd.DataFrame({"rep": [1, 2, 3], "b": [1.0, 2.0, 6.0]})
    >>> ss.summarize(rows, estimate="b", truth=2).summary["bias"].tolist()
    [1.0]
    """
    roles = {
        "estimate": estimate,
        "se": se,
        "variance": variance,
        "df": df,
        "p_value": p_value,
        "reject": reject,
    }
    named = flattened([*roles.values(), method, by, rep, ci, estimand])
    frame = with_index_as_columns(table_of(data, sheet, named, encoding))
    if frame.empty:
        raise InputError("the table has no rows.")
    if ci_level is not None:
        check_level(ci_level)
    is_file = isinstance(data, str | Path)
    with located(data) if is_file else nullcontext():
        table = _Table(
            frame, method_columns(frame, ci, **roles), flattened(method), flattened(by), estimand
        )
        rows = table.rows(truth, null, rep).assign(
            ci_level=np.nan if ci_level is None else ci_level
        )
    notes = table.notes(rows)
    for note in notes:
        warn(note, "Note")
    name = Path(data).name.partition(".")[0] if is_file else "results"
    study = StudyRecord(
        name,
        list(table.cells),
        list(table.estimators),
        aim=str(aim),
        is_paired=table.is_paired,
        notes=notes,
        other_columns=table.other_columns,
    )
    manifest = Manifest(study, table.cells, table.estimators, plugins={}, libraries={})
    arrays = [
        pa.array(rows[field.name].to_numpy(), field.type, from_pandas=True)
        if field.name in rows
        else pa.nulls(len(rows), field.type)
        for field in ROWS
    ]
    if out is None:
        return Results(RowSource(manifest, pa.table(arrays, schema=ROWS)))
    save(manifest, pa.table(arrays, schema=ROWS), path_of(out, "a folder"))
    return load(out)


class _Table:
    """A user's table of results, with the role of each column."""

    def __init__(
        self,
        frame: pd.DataFrame,
        columns: list[MethodColumns],
        method: list[Any],
        by: list[Any],
        estimand: Any,
    ) -> None:
        self._frame = frame
        self._columns = columns
        by = list(dict.fromkeys(by))
        if estimand is None:  # A column of that name needs no option of its own.
            estimand = next((name for name in by if str(name).lower() == "estimand"), None)
        self._estimand = None if estimand is None else factor(frame, estimand)
        self._methods = [factor(frame, name, is_method=True) for name in dict.fromkeys(method)]
        self._by = [
            factor(frame, name, may_be_empty=str(name).lower() != "design")
            for name in by
            if name != estimand
        ]
        if taken := [factor.name for factor in self._by if factor.name in RESERVED - {"design"}]:
            raise InputError(f"the summary has a column {taken[0]!r} of its own. Rename yours.")
        self._factors = [*self._by, *self._methods, *filter(None, [self._estimand])]
        self._used = {find_column(frame, factor.name) for factor in self._factors} | {
            name for method in columns for name in method.used
        }
        self._cell_numbers, self.cells = _cells(self._by, len(frame))
        self._groups = _combined(self._factors, len(frame))[0]
        self.estimators: dict[str, EstimatorRecord] = {}
        self.is_paired = True
        self.other_columns = list[str]()
        self._samples: pd.Series | None = None

    def rows(self, truth: Truths, null: Truths, rep: str | None) -> pd.DataFrame:
        """Return a row for each method in the stored layout, with `place` for messages."""
        frame = self._frame
        try:
            truth, given_errors = split_truth(truth)
        except BadReturn as error:
            raise InputError(f"{error}.") from None
        errors = truth_errors(frame, given_errors, self._estimand)
        chosen = [
            method.estimate for method in self._columns if holds_labels(frame, method.estimate)
        ]
        truths = true_labels(frame, truth, chosen) if chosen else None
        if truths is None:
            truths = true_values(frame, truth, self._estimand)
        elif truths.name is None:
            truth = None
        nulls = true_values(frame, null, self._estimand, "null")
        for given in (truth, given_errors, null):
            values = given.values() if isinstance(given, Mapping) else [given]
            self._used |= {column_named(frame, value) for value in values if value is not None}
        shared = {
            "cell_id": np.array(list(self.cells), object)[self._cell_numbers],
            "estimand": SOLE_ESTIMAND if self._estimand is None else self._estimand.texts,
            "rep": self._replications(rep),
            "null": 0.0 if nulls is None else nulls.to_numpy(),
            "truth_se": np.nan if errors is None else errors.to_numpy(),
            "extras": self._extras(),
            "place": frame.index.to_flat_index(),
        }
        labels = self._labels()
        pieces = [
            figures_of(frame, method, truths).assign(estimator=label, **shared)
            for method, label in zip(self._columns, labels, strict=True)
        ]
        rows = pd.concat(pieces, ignore_index=True)
        if self._estimand:  # A replication's estimands are stored in the order to show them.
            rows = rows.iloc[np.argsort(np.tile(self._estimand.codes, len(pieces)), kind="stable")]
        return with_status(rows).assign(fingerprint="", worker_seconds=0.0)

    def notes(self, rows: pd.DataFrame) -> list[str]:
        """Return what the user should know, such as unused columns that look like factors."""
        unit = "line" if self._frame.index.name == "line" else "row"
        has_only_values = unit == "line" and not self._factors and self._samples is None
        return [
            *([] if self.is_paired else [_UNNUMBERED]),
            *checks.unused_factors(self._frame, self._used, pd.Series(self._groups), self._samples),
            *(checks.skipped_rows(self._frame) if has_only_values else []),
            *checks.near_duplicate_levels(self._factors),
            *checks.wild_replications(rows, unit),
        ]

    def _replications(self, rep: str | None) -> np.ndarray:
        groups = pd.Series(self._groups)
        if (numbering := replication_numbers(self._frame, groups, rep, self._used)) is None:
            # In a wide table the methods of one replication share a row.
            self.is_paired = len(self._columns) > 1 and not self._methods and self._estimand is None
            return groups.groupby(groups).cumcount().to_numpy()
        self._used.add(numbering.column)
        self._samples = pd.Series(self._cell_numbers * (numbering.reps.max() + 1) + numbering.reps)
        return numbering.reps

    def _labels(self) -> list[np.ndarray]:
        """Return every row's estimator, for each set of columns."""
        numbers, combinations = _combined(self._methods, len(self._frame))
        is_wide = len(self._columns) > 1
        labels = []
        for method in method_names(self._columns):
            texts = []
            for levels in combinations:
                parts = [*([method] if is_wide else []), *map(value_text, levels)]
                names = [method.name for method in self._methods]
                varied = dict(list(zip(names, levels, strict=True))[0 if is_wide else 1 :])
                texts.append(label := ", ".join(parts) or "estimate")
                if label in self.estimators:
                    raise InputError(f"two methods would both be called {label!r}. Rename one.")
                self.estimators[label] = EstimatorRecord(
                    label, varied, family=parts[0] if varied else "", varied=varied
                )
            labels.append(np.array(texts, object)[numbers])
        return labels

    def _extras(self) -> np.ndarray | None:
        """Return each row's unused columns as JSON, or None if there are none."""
        others = self._frame[[name for name in self._frame.columns if name not in self._used]]
        self.other_columns = list(map(str, others.columns))
        if others.columns.empty:
            return None
        values = others.astype(object).where(others.notna(), None).to_numpy().tolist()
        return np.array(
            [
                json.dumps(dict(zip(self.other_columns, row, strict=True)), default=str)
                for row in values
            ],
            object,
        )


def _combined(factors: list[KeyColumn], length: int) -> tuple[np.ndarray, list[tuple[Any, ...]]]:
    """Return each row's combination of levels by number, and the combinations in order."""
    numbers = np.zeros(length, np.int64)
    firsts = np.zeros(1, np.int64)
    for column in factors:
        paired = numbers * len(column.levels) + column.codes
        _, firsts, numbers = np.unique(paired, return_index=True, return_inverse=True)
    return numbers, [
        tuple(factor.levels[factor.codes[row]] for factor in factors) for row in firsts
    ]


def _cells(by: list[KeyColumn], length: int) -> tuple[np.ndarray, dict[str, CellRecord]]:
    by = sorted(by, key=lambda factor: factor.name.lower() != "design")
    numbers, combinations = _combined(by, length)
    cells = {}
    for number, levels in enumerate(combinations):
        params = {factor.name: level for factor, level in zip(by, levels, strict=True)}
        design = params.pop(by[0].name) if by and by[0].name.lower() == "design" else ""
        cells[str(number)] = CellRecord(value_text(design), params)
    return numbers, cells
