"""Replications of plugins so quick that the executor's own work would be a third of the time.

It gives the rows that the executor would. It serves only plugins that have so far needed nothing
special, and so checks the global generators once for a replication instead of for each call.
"""

from math import isfinite
from time import perf_counter

from simstudy.plugins.ambient import isolated
from simstudy.plugins.context import Context, Workspace
from simstudy.plugins.copying import private_copy
from simstudy.plugins.returns import NO_ANSWER
from simstudy.plugins.truths import SOLE_ESTIMAND, truths_of
from simstudy.running.job import CALL_NOTE, DESIGN, NO_STEP
from simstudy.running.rows import OK, Row
from simstudy.running.sandbox.cell import CellPlugins, joined, rows_of

_AFTER_THE_ESTIMATE = NO_ANSWER[1:] + OK


def is_plain(cell: CellPlugins, slots: list[int]) -> bool:
    plugins = {DESIGN: cell.design} | {slot: cell.methods[slot][0] for slot in slots}
    return not cell.scores and all(
        cell.caller.needs_no_seeding(plugin, slot)
        and not (plugin.setup or plugin.oracle or plugin.folder or plugin.has_generators)
        for slot, plugin in plugins.items()
    )


def replicate_quickly(cell: CellPlugins, rep: int, slots: list[int]) -> list[Row] | None:
    """None if a plugin has used the global generators or a shared step after all."""
    caller, design = cell.caller, cell.design
    tripwire, notes, note = caller.tripwire, caller.notes, CALL_NOTE.pack_into
    if not tripwire.armed:
        tripwire.arm()
    caller.warnings = design_warnings = list[str]()
    note(notes, 0, rep, DESIGN, started := perf_counter(), NO_STEP)
    try:
        sample = design.function(cell.stream.generator(rep), **design.arguments())
        truths = truths_of(sample)
    except BaseException as error:
        if tripwire.tripped():
            return None
        return cell.rows_without_sample(error, rep, slots, perf_counter() - started)
    workspace, rows = Workspace(sample.data, cell.stream, rep, caller), list[Row]()
    is_scalar = len(truths.values) == 1 and not truths.nulls
    truth = truths.values.get(SOLE_ESTIMAND) if is_scalar else None
    design_share = ((ended := perf_counter()) - started) / len(slots)
    for slot in slots:
        method, stream = cell.methods[slot]
        texts: list[str] = []
        caller.warnings = texts
        note(notes, 0, rep, slot, started := ended, NO_STEP)
        try:
            data, context = private_copy(sample.data), Context(workspace, stream)
            returned = isolated(method.function, data, context, **method.arguments())
            is_number = truth is not None and isinstance(returned, float) and isfinite(returned)
            results = None if is_number else cell.results_of(returned, slot, truths)
        except BaseException as error:
            results = cell.failures(error, slot, truths, workspace)
        seconds = (ended := perf_counter()) - started
        warned = joined(design_warnings + texts) if texts or design_warnings else None
        share = seconds + design_share
        if results is None:
            row = slot, rep, SOLE_ESTIMAND, truth, truths.null, warned, seconds, share
            rows.append((*row, float(returned)) + _AFTER_THE_ESTIMATE)
        else:
            rows += rows_of(results, slot, rep, truths, (warned, seconds, share / len(results)))
    return None if tripwire.tripped() or workspace.steps else rows
