"""The sentences under a table."""

from collections.abc import Collection, Iterable

from simstudy.measures.adjusted_power import AdjustedPower
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.remarks import Name, remarks_on, varying_among
from simstudy.reporting.display import Text
from simstudy.reporting.marking import Marks
from simstudy.reporting.selection import Selection
from simstudy.wording import counted, in_brackets, percent

Note = str | Text


def notes_on(selection: Selection, marks: Marks, placed: Collection[str], mcse: bool) -> list[Note]:
    """Write a table's notes. `placed` has the factors that its rows or columns show."""
    options, display = selection.evaluation.options, selection.display
    notes: list[Note] = [*on_running(selection)]
    if attempts := even_attempts(selection):
        notes.append(f"{counted(attempts, 'replication')} per cell.")
    fixed = {name: text for name, text in selection.fixed.items() if name not in placed}
    fixed |= {
        k: v for k, v in selection.fixed_varied.items() if k not in placed and "estimator" in placed
    }
    if "estimator" not in placed:
        varied = [name for name in selection.varied if name in placed]
        fixed["estimator"] = selection.plain_name(selection.labels[0], varied)
    if fixed:
        settings = (
            Text.of(display.name(name), " = ", display.level(name, text))
            for name, text in fixed.items()
        )
        notes.append(Text.of(Text.joined(", ", settings), "."))
    if options.pool and selection.estimand_count:
        notes.append(f"Measures are pooled over {counted(selection.estimand_count, 'estimand')}.")
    notes += on_tests(selection) + on_intervals(selection, selection.measures)
    notes += on_deriving(selection) + _on_missing(selection)
    if mcse:
        notes.append("Monte Carlo standard errors are in parentheses.")
    notes += _on_replications(selection) + marks.notes
    cautions = selection.manifest.cautions_on(selection.evaluation.cells, selection.labels)
    return notes + [f"Warning: {text}" for text in cautions]


def on_running(selection: Selection) -> list[str]:
    is_running = selection.source.is_running
    return ["The study is still running, so these results are partial."] if is_running else []


def even_attempts(selection: Selection) -> int:
    """Return the number of replications behind every figure, or 0 if the numbers differ."""
    summary = selection.summary
    attempts = summary["reps"] + summary["failures"]
    if selection.measured.grouping:
        summary = selection.evaluation.summary
        attempts = (
            (summary["reps"] + summary["failures"])
            .groupby([summary["cell_id"], summary["estimator"]])
            .max()
        )
    elif (
        len(usual := attempts[summary["reps"] > 0])
        and selection.manifest.scores
        and not summary["failures"].any()
    ):
        attempts = usual  # A score that never applies in a cell leaves it with none.
    options = selection.evaluation.options
    is_even = attempts.nunique() == 1 and not (options.common or options.conditions)
    return int(attempts.iloc[0]) if is_even else 0


def on_deriving(selection: Selection) -> list[Note]:
    remarks = (
        Text.of(
            *(selection.display.name(each) if isinstance(each, Name) else each for each in remark)
        )
        for remark in remarks_on(selection.measured)
    )
    return list(dict.fromkeys(remarks))


def on_pooling(selection: Selection) -> list[Note]:
    """Say which cells a plot of single replications pools."""
    if not selection.measured.grouping:
        return []
    names = Text.joined(", ", map(selection.display.name, varying_among(selection.measured)))
    return [
        Text.of("Cells that differ in ", names, " are combined, by pooling their replications.")
    ] * bool(names)


def _on_missing(selection: Selection) -> list[Note]:
    """Explain each measure that was asked for and has no figures."""
    summary, notes = selection.summary, list[Note]()
    is_asked = selection.is_named or selection.evaluation.options.alphas
    for measure in selection.measures if is_asked and summary["reps"].any() else ():
        if summary[measure.name].isna().all() and (selection.is_named or measure.family):
            needs = selection.evaluation.statistic_of(measure).needs
            notes.append(
                Text.of("There is no ", selection.measure_text(measure), f", which needs {needs}.")
            )
    return notes


def on_intervals(selection: Selection, measures: Iterable[NamedMeasure]) -> list[Note]:
    levels, summary = selection.intervals, selection.summary
    tests_by_interval = (summary["reps_with_p"] < summary["reps_with_ci"]).any()
    is_tested_so = tests_by_interval and not selection.evaluation.options.alphas
    shown = [each for each in measures if each.uses_intervals and (not each.family or is_tested_so)]
    if not shown or not levels.having:
        return []
    others = _names(selection, levels.elsewhere, with_remarks=True)
    if not levels.elsewhere:
        notes = [Text.of(f"Intervals are at {percent(levels.level)}.")]
    elif set(levels.having) <= levels.elsewhere.keys():
        notes = [Text.of("Intervals are as given by ", others, ".")]
    else:
        notes = [Text.of(f"Intervals are at {percent(levels.level)}, except for ", others, ".")]
    if levels.assumed:
        assumed = _names(selection, levels.assumed)
        notes.append(
            Text.of("Those of ", assumed, " are as given, and are taken to be at that level.")
        )
    return list(notes)


def on_tests(selection: Selection) -> list[Note]:
    alphas = selection.evaluation.options.alphas
    tests = [each for each in selection.measures if each.name == each.family and not each.is_own]
    if not tests or not (alphas or selection.summary["reps_with_p"].any()):
        return []
    deciding = set() if alphas else selection.source.giving("reject").intersection(selection.labels)
    if isinstance(tests[0].statistic, AdjustedPower) or not deciding:
        return [f"Tests are at level {alphas[0] if alphas else round(1 - selection.level, 12):g}."]
    if deciding == set(selection.labels):
        return ["Each test makes its own decisions."]
    own = _names(selection, [each for each in selection.labels if each in deciding])
    return [
        Text.of(
            f"Tests are at level {tests[0].ideal:g}, except for the own decisions of ", own, "."
        )
    ]


def _on_replications(selection: Selection) -> list[Note]:
    evaluation, notes = selection.evaluation, list[Note]()
    for name in evaluation.options.conditions:
        wanted = selection.where[name]
        kept = "passes the filter" if callable(wanted) else f"is {wanted}"
        notes.append(f"Only replications in which {name} {kept} are used.")
        if unfiltered := [
            each for each in selection.labels if each not in selection.source.reporters[name]
        ]:
            notes.append(Text.of("It is not reported by ", _names(selection, unfiltered), "."))
    if evaluation.options.common:
        notes.append("Only replications in which every estimator succeeded are used.")
    elif selection.by_row["failures"].any():
        notes.append("Failed replications are left out of the measures.")
    return notes


def _names(selection: Selection, labels: Iterable[str], with_remarks: bool = False) -> Text:
    remark = selection.intervals.remark
    return Text.joined(
        ", ",
        (
            Text.of(
                selection.estimator_name(each), in_brackets(remark(each)) if with_remarks else ""
            )
            for each in labels
        ),
    )
