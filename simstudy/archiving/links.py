"""The links from a study file to its summary, which `verify` checks before computing anything."""

from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq

from simstudy.measures.quantities import KEYS
from simstudy.measures.source import RowSource
from simstudy.plugins.seeds import identity
from simstudy.staleness.planning import missing, study_record
from simstudy.staleness.stored_names import as_stored
from simstudy.store.folder import SUMMARY, Folder
from simstudy.store.labelling import Labelling
from simstudy.store.migrations import has_outdated_summary, overrides_of, unchanged_summary_columns
from simstudy.store.parts import index_of, read_part
from simstudy.studies.study import resolve
from simstudy.util.errors import InputError
from simstudy.util.wording import counted, listed

STUDY_FILE = "study file"
ROWS = "rows"
SUMMARY_LINK = "summary"


def broken_links(folder: Folder) -> dict[str, str]:
    """Return what is wrong, by link."""
    folder.check_intact()
    problems = {
        STUDY_FILE: _study_file_problem(folder),
        ROWS: _rows_problem(folder),
        SUMMARY_LINK: _summary_problem(folder),
    }
    return {link: text for link, text in problems.items() if text}


def _study_file_problem(folder: Folder) -> str:
    study = folder.manifest.study
    file = (folder.path / study.root / study.file).resolve()
    if file.suffix != ".toml" or study.solving:
        return ""
    if not file.is_file():
        return f"{study.file} is missing" if study.is_archived else ""
    if differing := differences_from_run(file, folder):
        return f"{study.file} differs from the study that was run in its {listed(differing)}"
    return ""


def differences_from_run(file: Path, folder: Folder) -> list[str]:
    """Return the keys in which a study file differs from the run, of those that affect results."""
    manifest = folder.manifest
    stored_study = folder.manifest.study
    try:
        resolved = as_stored(resolve(file, **overrides_of(stored_study)), manifest)
    except InputError as error:
        return [f"contents ({error})"]
    current = study_record(resolved, folder.path, stored_study.shard)
    same_draws = resolved.settings.same_draws_across
    names = ["seed", "reps", "timeout", "target_mcse", "max_reps", "scores", "plugins"]
    is_same = {name: getattr(current, name) == getattr(stored_study, name) for name in names}
    is_same["grid"] = set(current.cells) == set(stored_study.cells)
    methods = {
        method.label: (method.estimator.name, method.arguments.identity)
        for method in resolved.methods
    }
    stored = {
        label: (manifest.estimators[label].name, manifest.estimators[label].params)
        for label in stored_study.estimators
    }
    is_same["estimators"] = identity(methods) == identity(stored)
    is_same["estimators"] &= (
        not is_same["grid"] or current.estimators_by_cell == stored_study.estimators_by_cell
    )
    if stored_study.definition is not None:
        is_same["same_draws_across"] = same_draws == stored_study.keys.get("same_draws_across", [])
        is_same["threads"] = resolved.settings.threads == stored_study.keys.get("threads", 1)
    return [name for name, is_equal in is_same.items() if not is_equal]


def _rows_problem(folder: Folder) -> str:
    """Say what is wrong with the rows, or return an empty text."""
    labelling = Labelling(folder.manifest)
    for path, index in folder.parts.items():
        rows = read_part(path)
        actual = {
            key: (entry.stored, entry.failed, entry.rows) for key, entry in index_of(rows).items()
        }
        listed_in_file = {
            key: (entry.stored, entry.failed, entry.rows) for key, entry in index.items()
        }
        if actual != listed_in_file:
            return f"{path.name} does not hold the replications that it lists"
        if name := _mislabelled(pq.read_table(path), labelling, rows):
            return f"in {path.name}, the column {name} does not fit the cells"
    lacking = missing(folder.manifest, folder.index)
    count = sum(len(reps) for by_estimator in lacking.values() for reps in by_estimator)
    return f"they lack {counted(count, 'result')} that the study asks for" if count else ""


def _mislabelled(stored: pa.Table, labelling: Labelling, rows: pa.Table) -> str | None:
    """Return a parameter whose column in a file differs from what the cells' ids mean."""
    expected = labelling.in_front_of(rows.select(["cell_id", "estimator"]))
    shared = (name for name in labelling.names if name in stored.column_names)
    return next(
        (
            name
            for name in shared
            if not _are_equal(stored[name].to_pandas(), expected[name].to_pandas())
        ),
        None,
    )


def _summary_problem(folder: Folder) -> str:
    """Say how the stored summary differs from that of the rows, or return an empty text."""
    if not (path := folder.path / SUMMARY).exists():
        return f"{SUMMARY} is missing" if folder.manifest.study.is_archived else ""
    try:
        stored = pd.read_parquet(path).set_index(KEYS)
    except (OSError, ValueError, KeyError, pa.ArrowException):
        return f"{SUMMARY} cannot be read"
    source = RowSource(folder.manifest, folder)
    expected = source.labelled(source.summary).set_index(KEYS)
    if has_outdated_summary(folder.manifest):
        stored = stored[stored.columns.intersection(unchanged_summary_columns())]
        shared = stored.index.intersection(expected.index)
        stored, expected = stored.loc[shared], expected.loc[shared, stored.columns]
    if not stored.index.is_unique or set(stored.index) != set(expected.index):
        return f"{SUMMARY} has other cells, estimators or estimands than the rows"
    stored = stored.reindex(index=expected.index, columns=expected.columns)
    differing = [str(name) for name in expected if not _are_equal(stored[name], expected[name])]
    return f"{SUMMARY} differs from what the rows give, in {listed(differing)}" if differing else ""


def _are_equal(stored: pd.Series, expected: pd.Series) -> bool:
    if stored.dtype.kind in "fiu" and expected.dtype.kind in "fiu":
        # A figure that should be 0 has rounding errors in proportion to its whole column.
        size = expected[np.isfinite(expected)].abs().to_numpy().max(initial=0)
        return np.allclose(stored, expected, rtol=1e-7, atol=1e-10 * size + 1e-14, equal_nan=True)
    return bool(((stored == expected) | (stored.isna() & expected.isna())).all())
