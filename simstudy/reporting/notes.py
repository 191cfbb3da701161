"""The sentences under a table, and the display text of any output's remarks."""

from collections.abc import Collection, Iterable, Mapping

from simstudy.measures import remarks
from simstudy.measures.remarks import Label, Name, Remark
from simstudy.reporting.display import Text
from simstudy.reporting.marking import Marks
from simstudy.reporting.selection import Selection
from simstudy.util.wording import counted

Note = str | Text


def notes_on(selection: Selection, marks: Marks, placed: Collection[str], mcse: bool) -> list[Note]:
    """Write a table's notes. `placed` has the factors that its rows or columns show."""
    options = selection.evaluation.options
    basis = selection.basis
    notes: list[Note] = []
    if attempts := even_attempts(selection):
        notes.append(f"{counted(attempts, 'replication')} per cell.")
    fixed = {name: text for name, text in selection.fixed.items() if name not in placed}
    fixed |= {
        name: level
        for name, level in selection.fixed_varied.items()
        if name not in placed and "estimator" in placed
    }
    if "estimator" not in placed:
        varied = [name for name in selection.varied if name in placed]
        fixed["estimator"] = selection.plain_name(selection.labels[0], varied)
    notes += on_settings(selection, fixed)
    if options.pool and selection.estimand_count:
        notes.append(f"Measures are pooled over {counted(selection.estimand_count, 'estimand')}.")
    levels = [
        *remarks.on_test_levels(basis),
        *remarks.on_interval_levels(basis, selection.measures),
    ]
    notes += displayed(selection, [*levels, *remarks.caveats(basis)])
    notes += _on_missing(selection)
    notes += _on_parentheses(selection, mcse)
    notes += marks.notes
    return [*notes, *displayed(selection, remarks.on_cautions(basis))]


def on_settings(selection: Selection, levels: Mapping[str, str]) -> list[Text]:
    """Name the level of each of these factors in one sentence, if there are any."""
    display = selection.display
    settings = [
        Text.of(display.name(name), " = ", display.level(name, level))
        for name, level in levels.items()
    ]
    return [Text.of(Text.joined(", ", settings), ".")] if settings else []


def displayed(selection: Selection, sentences: Iterable[Remark]) -> list[Text]:
    """Put display text in place of the names in these sentences, and drop any repeats."""

    def text(piece: str) -> Note:
        if isinstance(piece, Label) and piece in selection.labels:
            return selection.estimator_name(piece)
        return selection.display.name(piece) if isinstance(piece, Label | Name) else piece

    return list(dict.fromkeys(Text.of(*map(text, sentence)) for sentence in sentences))


def even_attempts(selection: Selection) -> int:
    """Return the number of replications behind every figure, or 0 if the numbers differ."""
    summary = selection.summary
    attempts = summary["reps"] + summary["failures"]
    if selection.computed.grouping:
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


def _on_parentheses(selection: Selection, mcse: bool) -> list[Note]:
    """Say what stands in parentheses: Monte Carlo errors, quartiles, or each in its place."""
    medians = [measure for measure in selection.measures if measure.bounds]
    if not medians:
        return ["Monte Carlo standard errors are in parentheses."] if mcse else []
    if not mcse or medians == selection.main_measures:
        return ["The lower and upper quartiles are in parentheses."]
    return [
        "Parentheses with two numbers hold the lower and upper quartiles, and those with one hold "
        "the Monte Carlo standard error."
    ]


def _on_missing(selection: Selection) -> list[Note]:
    """Explain each measure that was asked for and has no figures."""
    summary = selection.summary
    notes = list[Note]()
    is_asked = selection.is_named or selection.evaluation.options.alphas
    for measure in selection.measures if is_asked and summary["reps"].any() else ():
        in_cells = selection.evaluation.summary.get(measure.name, summary[measure.name])
        if (
            summary[measure.name].isna().all()
            and in_cells.isna().all()
            and (selection.is_named or measure.family)
        ):
            needs = selection.evaluation.statistic_of(measure).needs
            notes.append(
                Text.of("There is no ", selection.measure_text(measure), f", which needs {needs}.")
            )
    return notes
