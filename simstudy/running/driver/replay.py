"""One replication again, in this process, where a traceback or a debugger can reach it."""

import faulthandler
import io
import pdb
import pickle
import sys
import traceback
from contextlib import ExitStack, redirect_stdout, suppress
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import numpy as np
import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.errors import InputError, check_whole, unknown, warn
from simstudy.freshness.inspection import Inspection
from simstudy.plugins.ambient import default_settings
from simstudy.plugins.seeds import restore_globals, save_globals
from simstudy.running.driver.shipping import job_for, pack
from simstudy.running.job import Chunk, PackedJob
from simstudy.running.pickling import pools_taking_shipped_functions
from simstudy.running.rows import columns_of
from simstudy.running.sandbox.executor import Executor
from simstudy.running.sandbox.loading import unpacked
from simstudy.store.columns import ROWS, cell_label
from simstudy.store.folder import PYTHON_PLUGINS, Folder
from simstudy.store.manifest import Manifest
from simstudy.studies.planning import study_of
from simstudy.studies.settings import MAX_REPS


def replay(
    results: str | Path,
    *,
    rep: int = 0,
    cell: str | None = None,
    estimator: str | None = None,
    debug: bool = False,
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
        A `cell_id`, or a label such as ``beta[n=600,p=6,k=3]``. Not needed with one cell.
    estimator
        An estimator's label; by default all.
    debug
        Open the debugger where an exception was raised.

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
    folder = Folder(results)
    manifest = folder.manifest
    manifest.check_is_own(folder.path)
    cell, labels = _find_cell(manifest, cell), manifest.study.estimators
    if estimator is not None and estimator not in labels:
        raise unknown("estimator", estimator, labels)
    check_whole("rep", rep, 0, MAX_REPS - 1)

    def show(error: BaseException) -> None:
        if isinstance(error, KeyboardInterrupt):
            raise error
        traceback.print_exception(error)
        if debug:
            pdb.post_mortem(error.__traceback__)

    with ExitStack() as stack:
        packed = _packed(folder)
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
        with suppress(OSError, ValueError, AttributeError):  # a notebook's stream is no real file
            faulthandler.enable()
            if manifest.study.timeout and not debug:  # shows where it hangs
                faulthandler.dump_traceback_later(manifest.study.timeout)
                stack.callback(faulthandler.cancel_dump_traceback_later)
        labels = [method.label for method in executor.job.methods]
        wanted = [
            label == estimator if estimator else manifest.asks_for(cell, label) for label in labels
        ]
        batches = executor.run(Chunk(cell, np.array([rep]), np.array([wanted]), np.inf), {})
        columns = columns_of([row for batch in batches for row in batch])
    columns["estimator"] = [labels[slot] for slot in columns["slot"]]
    del columns["worker_seconds"]
    return pd.DataFrame({name: columns[name] for name in ROWS.names if name in columns})


class _SavedPlugins(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        return super().find_class(module, "PackedJob" if name == "Parcel" else name)  # format 1


def _packed(folder: Folder) -> PackedJob:
    saved = folder.path / PYTHON_PLUGINS
    if folder.manifest.study.definition is None and saved.exists():
        return _SavedPlugins(io.BytesIO(saved.read_bytes())).load()
    inspection = Inspection(study_of(folder.manifest, folder.path))
    return pack(job_for(inspection), inspection)


def _find_cell(manifest: Manifest, wanted: str | None) -> str:
    cells = manifest.study.cells
    labels = {manifest.cell_label(cell): cell for cell in cells}
    if wanted is None and len(cells) > 1:
        raise InputError(
            f"the study has {len(cells)} cells. Name one, as in --cell '{min(labels)}'."
        )
    if wanted is None or wanted in cells:
        return wanted or cells[0]
    # Or with the digests that stand for objects.
    labels |= {
        cell_label(manifest.cells[each].design, manifest.cells[each].params): each
        for each in cells
        if manifest.cells[each].labels
    }
    if wanted not in labels:
        raise unknown("cell", wanted, labels)
    return labels[wanted]
