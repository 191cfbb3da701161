"""Replications of plugins so quick that the executor's own work would be a third of the time.

It gives the rows that the executor would. It serves only plugins that have so far needed nothing
special, and so checks the global generators and settings once for a replication, not for each call.
"""

from math import isfinite
from time import perf_counter
from typing import NamedTuple

from simstudy.plugins.ambient import isolated, watch_settings
from simstudy.plugins.api import Sample
from simstudy.plugins.context import Context, Workspace
from simstudy.plugins.copying import private_copy
from simstudy.plugins.returns import NO_ANSWER
from simstudy.plugins.truths import SOLE_ESTIMAND, truths_of
from simstudy.running.job import CALL_NOTE, DESIGN, NO_STEP
from simstudy.running.rows import OK, Row
from simstudy.running.sandbox.cell import CellPlugins, joined, rows_of

_AFTER_THE_ESTIMATE = NO_ANSWER[1:] + OK


class Stretch(NamedTuple):
    rows: list[Row]
    reps: int  # how many were finished
    stays_plain: bool  # if not, the next one used a shared step, global generators or settings


def is_plain(cell: CellPlugins, slots: list[int]) -> bool:
    if cell.scores:
        return False
    plugins = {DESIGN: cell.design} | {slot: cell.methods[slot][0] for slot in slots}
    return all(
        cell.caller.needs_no_seeding(plugin, slot)
        and not (plugin.setup or plugin.oracle or plugin.folder or plugin.has_generators)
        for slot, plugin in plugins.items()
    )


def replicate_quickly(
    cell: CellPlugins, reps: list[int], slots: list[int], until: float
) -> Stretch:
    """As many of these as start before the clock reads `until`, and at least one."""
    return isolated(_stretch, cell, reps, slots, until)


def _stretch(cell: CellPlugins, reps: list[int], slots: list[int], until: float) -> Stretch:
    # One long function, since a call or a look-up costs a hundredth of such a replication.
    caller, design, generator = cell.caller, cell.design, cell.stream.generator
    tripwire, notes, note = caller.tripwire, caller.notes, CALL_NOTE.pack_into
    methods = [(slot, *cell.methods[slot]) for slot in slots]
    settings_hold, rows, ended = watch_settings(), list[Row](), perf_counter()
    if not tripwire.armed:
        tripwire.arm()
    for done, rep in enumerate(reps):
        kept, has_steps = len(rows), False
        design_warnings: list[str] = []
        caller.warnings = design_warnings
        note(notes, 0, rep, DESIGN, started := ended, NO_STEP)
        try:
            sample = design.function(generator(rep), **design.arguments())
            truth = _sole_truth(sample)
            truths = truths_of(sample) if truth is None else None
        except BaseException as error:
            ended = perf_counter()
            rows += cell.rows_without_sample(error, rep, slots, ended - started)
        else:
            workspace = Workspace(sample.data, cell.stream, rep, caller)
            design_share = ((ended := perf_counter()) - started) / len(slots)
            for slot, method, stream in methods:
                texts: list[str] = []
                caller.warnings = texts
                note(notes, 0, rep, slot, started := ended, NO_STEP)
                try:
                    data, context = private_copy(sample.data), Context(workspace, stream)
                    returned = method.function(data, context, **method.arguments())
                    results = None
                    if truth is None or not (isinstance(returned, float) and isfinite(returned)):
                        truths = truths or truths_of(sample)
                        results = cell.results_of(returned, slot, truths)
                except BaseException as error:
                    truths = truths or truths_of(sample)
                    results = cell.failures(error, slot, truths, workspace)
                seconds = (ended := perf_counter()) - started
                warned = joined(design_warnings + texts) if texts or design_warnings else None
                share = seconds + design_share
                if results is None:
                    row = (
                        slot,
                        rep,
                        SOLE_ESTIMAND,
                        truth,
                        0.0,
                        warned,
                        seconds,
                        share,
                        float(returned),
                    )
                    rows.append(row + _AFTER_THE_ESTIMATE)
                else:
                    assert truths
                    rows += rows_of(
                        results, slot, rep, truths, (warned, seconds, share / len(results))
                    )
            has_steps = bool(workspace.steps)
        if tripwire.tripped() or has_steps or not settings_hold():
            return Stretch(rows[:kept], done, stays_plain=False)
        if ended > until:
            break
    return Stretch(rows, done + 1, stays_plain=True)


def _sole_truth(sample: object) -> float | None:
    """Of the commonest kind of sample, which needs no further checks."""
    if type(sample) is not Sample or type(sample.null) is not float or sample.null:
        return None
    return sample.truth if type(sample.truth) is float and isfinite(sample.truth) else None
