"""One replication again, in this process, where a traceback or a debugger can reach it."""

import faulthandler
import pdb
import re
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, redirect_stdout, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, cast

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.errors import InputError, check_whole, unknown, warn
from simstudy.freshness.inspection import Inspection
from simstudy.measures.source import RowSource
from simstudy.measures.stored import in_study_order
from simstudy.measures.where import narrowed
from simstudy.plugins.ambient import default_settings
from simstudy.plugins.api import Sample
from simstudy.plugins.seeds import restore_globals, save_globals
from simstudy.results import Results
from simstudy.running.driver.samples import check_sample_file, save_sample
from simstudy.running.driver.shipping import job_for, pack
from simstudy.running.job import Chunk, PackedJob
from simstudy.running.pickling import pools_taking_shipped_functions
from simstudy.running.portable import loaded
from simstudy.running.sandbox.executor import Executor
from simstudy.running.sandbox.loading import unpacked
from simstudy.running.worker.arrow import deserialise, serialise
from simstudy.store.columns import ROWS, cell_label
from simstudy.store.folder import PYTHON_PLUGINS, Folder
from simstudy.store.records import Provenance
from simstudy.studies.planning import intent, study_of
from simstudy.studies.settings import MAX_REPS
from simstudy.wording import listed


def replay(
    results: Results | str | Path,
    *,
    rep: int = 0,
    cell: str | Mapping[str, Any] | None = None,
    estimator: str | None = None,
    debug: bool = False,
    save: str | Path | None = None,
) -> pd.DataFrame:
    """Compute one replication again and return its rows. Nothing is stored.

    Tracebacks go to standard error. Plugin files are used as they are now; functions from a
    script or notebook, as they were in the last run.

    Parameters
    ----------
    results
        A results folder. Its plugins' code is run, so it must be one that you trust.
    rep
        The replication's number, from 0.
    cell
        A `cell_id`, a label such as ``beta[n=600,p=6,k=3]``, or a dict of parameter values. Not
        needed with one cell.
    estimator
        An estimator's label; by default all.
    debug
        Open the debugger where an exception was raised.
    save
        A file for the sample. A .pkl file takes all of it; .csv, .parquet or .npz takes its data.

    Returns
    -------
    A data frame, with a row for each estimator and estimand.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> rows = ss.replay(results, cell=results.summary["cell_id"][0], rep=2, estimator="aml")
    >>> rows["status"].tolist()
    ['ok']
    """
    folder, cell, rep = _located(results, cell, rep)
    manifest = folder.manifest
    if estimator is not None and estimator not in manifest.study.estimators:
        raise unknown("estimator", estimator, manifest.study.estimators)
    if save is not None:
        check_sample_file(save)
        save_sample(redraw(results, cell=cell, rep=rep), save)

    def show(error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt):
            raise error
        traceback.print_exception(error)
        if debug:
            pdb.post_mortem(error.__traceback__)

    with ExitStack() as stack:
        executor = stack.enter_context(_executor_for(folder, cell, show))
        with suppress(OSError, ValueError, AttributeError):  # A notebook's stream is no real file.
            faulthandler.enable()
            if manifest.study.timeout and not debug:  # The dump shows where it hangs.
                faulthandler.dump_traceback_later(manifest.study.timeout)
                stack.callback(faulthandler.cancel_dump_traceback_later)
        labels = [method.label for method in executor.job.methods]
        wanted = [
            label == estimator if estimator else manifest.asks_for(cell, label) for label in labels
        ]
        pieces = list(executor.run(Chunk(cell, np.array([rep]), np.array([wanted]), np.inf), {}))
    rows = deserialise(serialise(pieces, cell, labels, [""] * len(labels), ()))
    rows = in_study_order(rows, manifest).drop_columns(["worker_seconds", "cell_id", "fingerprint"])
    return rows.to_pandas()


def redraw(
    results: Results | str | Path, *, cell: str | Mapping[str, Any] | None = None, rep: int = 0
) -> Sample:
    """Draw one replication's sample again.

    Parameters
    ----------
    results
        A results folder. Its design's code is run, so it must be one that you trust.
    cell
        A `cell_id`, a label, or a dict of parameter values. Not needed with one cell.
    rep
        The replication's number, from 0.

    Returns
    -------
    The `Sample`. If the design has been edited since the run, there is a warning.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> ss.redraw(results, cell={"design": "beta"}, rep=2).data["x"].shape
    (600, 6)
    """
    folder, cell, rep = _located(results, cell, rep)
    if folder.manifest.study.definition is not None:
        now = intent(study_of(folder.manifest, folder.path), folder.path).manifest
        stored, label = folder.manifest, folder.manifest.study.estimators[0]
        if cell in now.cells and label in now.estimators:
            old, new = (
                Provenance.parse(each.key(cell, label).fingerprint) for each in (stored, now)
            )
            if old.with_design_of(new) != old:
                warn(
                    "the design has changed since the run, so this sample may not be the stored "
                    "one."
                )
    with _executor_for(folder, cell) as executor:
        return executor.sample(cell, rep)


def _located(results: Results | str | Path, cell: Any, rep: Any) -> tuple[Folder, str, int]:
    if isinstance(results, Results) and results.path is None:
        results._manifest.check_is_own(Path(results._manifest.study.name))
    folder = Folder(cast(Path, results))
    folder.manifest.check_is_own(folder.path)
    check_whole("rep", rep, 0, MAX_REPS - 1)
    return folder, _find_cell(folder, cell), int(rep)


@contextmanager
def _executor_for(
    folder: Folder, cell: str, show: Callable[[BaseException], None] = lambda error: None
) -> Iterator[Executor]:
    """Give an executor in this process, with the settings that a worker has."""
    with ExitStack() as stack:
        packed = plugins_of(folder)
        stack.enter_context(default_settings())
        stack.callback(restore_globals, save_globals())
        stack.enter_context(redirect_stdout(sys.stderr))
        scratch = Path(stack.enter_context(TemporaryDirectory(prefix="simstudy-")))
        job, notices = stack.enter_context(unpacked(packed, scratch))
        for notice in notices:
            warn(notice)
        executor = Executor(job)
        if cell not in executor.job.cells:
            raise InputError(
                "the design's parameters have changed since the run. Run the study again."
            )
        executor.caller.on_error = show
        stack.enter_context(threadpool_limits(1))
        stack.enter_context(pools_taking_shipped_functions())
        if job.cells[cell].setup:
            executor.setups.hold(executor.prepare(cell))
        yield executor


def plugins_of(folder: Folder) -> PackedJob:
    """Return the plugins as their files are now, or else as a script's last run left them."""
    saved = folder.path / PYTHON_PLUGINS
    if folder.manifest.study.definition is None and saved.exists():
        return loaded(saved.read_bytes(), (folder.path / folder.manifest.study.root).resolve())
    inspection = Inspection(study_of(folder.manifest, folder.path))
    return pack(job_for(inspection), inspection)


def _find_cell(folder: Folder, wanted: Any) -> str:
    manifest, cells = folder.manifest, folder.manifest.study.cells
    if isinstance(wanted, Mapping):
        return _cell_with(folder, wanted)
    labels = {manifest.cell_label(cell): cell for cell in cells}
    if wanted is None and len(cells) > 1:
        raise InputError(
            f"the study has {len(cells)} cells. Name one, as in --cell '{min(labels)}'."
        )
    if wanted is None or wanted in cells:
        return wanted or cells[0]
    # A label may also have every parameter, and the digests that stand for objects.
    for cell in cells:
        record = manifest.cells[cell]
        labels |= {cell_label(record.design, each): cell for each in (record.shown, record.params)}
    if wanted not in labels and re.fullmatch(r"\w+=[^,]+(,\s*\w+=[^,]+)*", str(wanted)):
        return _cell_with(folder, dict(each.strip().split("=", 1) for each in wanted.split(",")))
    if wanted not in labels:
        raise unknown("cell", wanted, labels)
    return labels[wanted]


def _cell_with(folder: Folder, values: Mapping[str, Any]) -> str:
    cells = pd.DataFrame({"cell_id": folder.manifest.study.cells})
    source = RowSource(folder.manifest, ROWS.empty_table())
    for name in (each for each in values if each not in source.labelling.cells.column_names):
        raise unknown("parameter", name, source.labelling.cells.column_names)
    matching = narrowed(cells, values, source)["cell_id"].tolist()
    if len(matching) > 1:
        examples = listed(map(folder.manifest.cell_label, matching), 3)
        raise InputError(
            f"{len(matching):,} cells have these values: {examples}. Name more of them."
        )
    return matching[0]
