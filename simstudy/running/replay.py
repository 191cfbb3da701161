"""One replication again, with its tracebacks and a debugger, or only its sample."""

import pickle
import platform
import re
import subprocess
import sys
import tempfile
from collections.abc import Mapping
from contextlib import closing
from pathlib import Path
from typing import Any, cast

import pandas as pd
from threadpoolctl import threadpool_limits

from simstudy.measures.source import RowSource
from simstudy.measures.stored import in_study_order
from simstudy.measures.where import filtered_by_where
from simstudy.plugins.api import Sample
from simstudy.plugins.global_state import default_settings
from simstudy.plugins.seeds import restore_globals, save_globals
from simstudy.results.results import Results
from simstudy.running.samples import check_sample_file, save_sample
from simstudy.running.shipping import job_for, pack
from simstudy.staleness.differences import differing_rows
from simstudy.staleness.inspection import Inspection
from simstudy.staleness.planning import plan_in_folder, study_of
from simstudy.staleness.recheck import StoredRows
from simstudy.store.columns import RESULT_FORM, ROWS, cell_label
from simstudy.store.folder import PYTHON_PLUGINS, Folder
from simstudy.store.records import Provenance
from simstudy.studies.settings import MAX_REPS
from simstudy.util.errors import InputError, RunError, check_whole, error_text, unknown
from simstudy.util.launch import command_for
from simstudy.util.log import warn
from simstudy.util.processes import Watchdog, end_children
from simstudy.util.wording import listed
from simstudy.worker.arrow import deserialise, serialise
from simstudy.worker.job import PackedJob
from simstudy.worker.pipes import send
from simstudy.worker.portable import loaded
from simstudy.worker.sandbox.replay import Ended, Printed, Redraw, Replay, executor_for
from simstudy.worker.sandbox_process import sandbox_environment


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

    labels = [label for label in manifest.study.estimators if manifest.asks_for(cell, label)]
    order = Replay(cell, rep, [estimator] if estimator else labels, debug, manifest.study.timeout)
    labels, pieces = _in_new_process(plugins_of(folder), order)
    rows = deserialise(serialise(pieces, cell, labels, [""] * len(labels), ()))
    stored = StoredRows(folder.parts, {key: key for key in folder.index if key.cell == cell})
    before = stored.at({unit: [rep] for unit in stored.held})
    changes = differing_rows(before, rows.to_pandas(), manifest, stored.first_of)
    if names := sorted({c.label for c in changes if not c.column.startswith("extras")}):
        warn(f"the results of {listed(names)} are not those that are stored.")
    internal = ["worker_seconds", "cell_id", "fingerprint", RESULT_FORM]
    return in_study_order(rows, manifest).drop_columns(internal).to_pandas()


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
        now = plan_in_folder(study_of(folder.manifest, folder.path), folder.path).manifest
        stored = folder.manifest
        label = folder.manifest.study.estimators[0]
        if cell in now.cells and label in now.estimators:
            old, new = (
                Provenance.parse(manifest.key(cell, label).fingerprint)
                for manifest in (stored, now)
            )
            if old.with_design_of(new) != old:
                warn(
                    "the design has changed since the run, so this sample may not be the stored "
                    "one."
                )
    return _in_new_process(plugins_of(folder), Redraw(cell, rep))


def _located(results: Results | str | Path, cell: Any, rep: Any) -> tuple[Folder, str, int]:
    if isinstance(results, Results) and results.path is None:
        results._manifest.check_has_study(Path(results._manifest.study.name))
    folder = Folder(cast(Path, results))
    folder.manifest.check_has_study(folder.path)
    check_whole("rep", rep, 0, MAX_REPS - 1)
    return folder, _find_cell(folder, cell), int(rep)


def _in_new_process(packed: PackedJob, order: Replay | Redraw) -> Any:
    """Carry out an order in a process like a worker's, and relay its input and output."""
    command = command_for("simstudy.worker.sandbox.replay")
    with (
        # A process that crashes cannot remove its own temporary files.
        tempfile.TemporaryDirectory(prefix="simstudy-", ignore_cleanup_errors=True) as scratch,
        subprocess.Popen(
            command, stdin=subprocess.PIPE, stdout=subprocess.PIPE,
            env=sandbox_environment(packed.threads) | {"TMPDIR": scratch},
        ) as process,
        closing(Watchdog(process, scratch)),
    ):  # fmt: skip
        try:
            ended = _converse(process, packed, order)
        except (EOFError, BrokenPipeError):
            raise RunError(f"the plugins' process ended, with the code {process.wait()}") from None
        finally:
            end_children(process.pid)
            process.kill()
    try:
        outcome = pickle.loads(ended.pickled)
    except Exception as error:
        return _in_this_process(packed, order, ended.problem or error_text(error))
    if isinstance(outcome, BaseException):
        raise outcome
    return outcome


def _converse(
    process: "subprocess.Popen[bytes]", packed: PackedJob, order: Replay | Redraw
) -> Ended:
    assert process.stdin
    assert process.stdout
    send(process.stdin, (packed, order))
    while not isinstance(message := pickle.load(process.stdout), Ended):
        if isinstance(message, Printed):
            print(message.text, end="", file=sys.stderr, flush=True)
            continue
        try:
            send(process.stdin, input() + "\n")  # A notebook has input(), but no standard input.
        except EOFError:
            send(process.stdin, "")
    return message


def _in_this_process(packed: PackedJob, order: Replay | Redraw, problem: str) -> Any:
    """Carry out an order whose outcome cannot be sent between processes."""
    warn(
        f"the sample cannot be sent between processes ({problem}), so it is drawn in this one. If "
        "the design loops over a set of texts, start Python with PYTHONHASHSEED=0."
    )
    states = save_globals()
    try:
        with default_settings(), threadpool_limits(1), executor_for(packed, order) as executor:
            return order.carry_out(executor)
    finally:
        restore_globals(states)


def plugins_of(folder: Folder) -> PackedJob:
    """Return the plugins as their files are now, or else as a script's last run left them."""
    saved = folder.path / PYTHON_PLUGINS
    if folder.manifest.study.definition is None and saved.exists():
        _check_same_python(folder)
        try:
            return loaded(saved.read_bytes(), (folder.path / folder.manifest.study.root).resolve())
        except (pickle.UnpicklingError, EOFError, ValueError) as error:
            raise InputError(
                f"{saved} is damaged. Run the study again to write it anew."
            ) from error
    inspection = Inspection(study_of(folder.manifest, folder.path))
    return pack(job_for(inspection), inspection)


def _check_same_python(folder: Folder) -> None:
    """Refuse functions that another Python compiled, since calling them would crash this one."""
    running = platform.python_version()
    then, now = (
        version.rpartition(".")[0]
        for version in (folder.manifest.libraries.get("python", running), running)
    )
    if then != now:
        raise InputError(
            f"the study's functions were saved from a script or notebook by Python {then}, and "
            f"Python {now} cannot run them. Use Python {then}, or run the script again."
        )


def _find_cell(folder: Folder, wanted: Any) -> str:
    manifest = folder.manifest
    cells = folder.manifest.study.cells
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
        labels |= {
            cell_label(record.design, params): cell for params in (record.shown, record.params)
        }
    if wanted not in labels and re.fullmatch(r"\w+=[^,]+(,\s*\w+=[^,]+)*", str(wanted)):
        return _cell_with(
            folder, dict(setting.strip().split("=", 1) for setting in wanted.split(","))
        )
    if wanted not in labels:
        raise unknown("cell", wanted, labels)
    return labels[wanted]


def _cell_with(folder: Folder, values: Mapping[str, Any]) -> str:
    cells = pd.DataFrame({"cell_id": folder.manifest.study.cells})
    source = RowSource(folder.manifest, ROWS.empty_table())
    for name in (name for name in values if name not in source.labelling.cells.column_names):
        raise unknown("parameter", name, source.labelling.cells.column_names)
    matching = filtered_by_where(cells, values, source)["cell_id"].tolist()
    if len(matching) > 1:
        examples = listed(map(folder.manifest.cell_label, matching), 3)
        raise InputError(
            f"{len(matching):,} cells have these values: {examples}. Name more of them."
        )
    return matching[0]
