"""A draft of a paper's simulation section, in the order of ADEMP.

Every sentence rests on what the results folder records. What it cannot know is marked as a gap.
"""

import re
from collections.abc import Iterable, Iterator
from itertools import chain
from math import prod
from typing import get_args

import pandas as pd

from simstudy.measures import remarks
from simstudy.measures.evaluation import FILTERED
from simstudy.measures.failure_rules import WARNINGS
from simstudy.measures.kinds import is_score
from simstudy.measures.measure import NamedMeasure
from simstudy.measures.options import listed_names
from simstudy.plugins.truths import SOLE_ESTIMAND
from simstudy.reporting.display import Text
from simstudy.reporting.notes import displayed
from simstudy.reporting.options import DescribeRequest, ProseFormat
from simstudy.reporting.output import WORD, chosen_format
from simstudy.reporting.prose import Block, Todo, as_word, formatted
from simstudy.reporting.selection import Selection
from simstudy.store.migrations import has_unrecorded_versions
from simstudy.store.versions import versions_behind
from simstudy.util.options import with_options
from simstudy.util.wording import count_range, counted, listed
from simstudy.util.writing import write_file

_MOST_LISTED = 12
_MOST_SEPARATE = 4


@with_options(DescribeRequest)
def describe(request: DescribeRequest) -> str:
    """Draft the simulation section of a paper, from what was really run.

    Returns
    -------
    The text. What only you can write is marked with TODO.

    Examples
    --------
    >>> import simstudy as ss
    >>> results = ss.run("quick", reps=3)
    >>> "3 replications" in ss.describe(results)
    True
    """
    format = chosen_format(request.format, request.out, get_args(ProseFormat))
    selection = Selection(request, listed_names(request.measures))
    sections = {
        "Aims": _aims,
        "Data-generating mechanisms": _designs,
        "Estimands": _estimands,
        "Methods": _methods,
        "Performance measures": _measures,
        "Replications and failures": _replications,
        "Software": _software,
    }
    blocks = {title: list(filter(None, write(selection))) for title, write in sections.items()}
    output = formatted(blocks, format)
    if request.out is not None:
        write_file(request.out, as_word(blocks) if format == WORD else output.encode())
    return output


def _paragraph_of(selection: Selection, *sentences: Iterable[remarks.Remark]) -> Text:
    return Text.joined(" ", displayed(selection, chain(*sentences)))


def _docstring_summary(selection: Selection, plugin: str) -> str:
    """Return the first paragraph of the plugin's docstring, as a sentence."""
    record = selection.manifest.plugins.get(plugin)
    text = " ".join(record.description.split("\n\n")[0].split()) if record else ""
    return text + "." if text and text[-1] not in ".!?" else text


def _aims(selection: Selection) -> Iterator[Block]:
    aim = selection.manifest.study.aim
    yield Text.parsed(aim) if aim else Todo("Say what the study is meant to find out.")


def _designs(selection: Selection) -> Iterator[Block]:
    """Describe the designs, and the values of their parameters."""
    manifest = selection.manifest
    display = selection.display
    cells = [manifest.cells[cell] for cell in selection.evaluation.cells]
    is_part = len(cells) < len(manifest.cells)
    part = f", and this text is about {len(cells):,} of them" if is_part else ""
    yield Text.of(f"The study has {counted(len(manifest.cells), 'setting')}{part}.")
    for design, parameters in selection.grid_in_words().items():
        of_design = [cell for cell in cells if cell.design == design]
        counts = [len({repr(cell.params.get(name)) for cell in of_design}) for name in parameters]
        description = _docstring_summary(selection, f"design {design}")
        if design:
            yield Text.of(
                "Design ", display.name(design), f": {description}" if description else "."
            )
        if not description:
            yield Todo("Say how the data are drawn.")
        if max(counts, default=1) > 1:
            which = "every combination" if prod(counts) == len(of_design) else "some combinations"
            settings = f"Its {len(of_design):,} {'chosen ' * is_part}settings"
            yield Text.of(f"{settings} are {which} of these values:")
        yield [
            Text.of(display.name(name), ": ", display.restored(values))
            for name, values in parameters.items()
        ]
    shared = {name for cell in cells for name in cell.params if name not in cell.seeded_by}
    if shared:
        names = Text.joined(", ", map(display.name, sorted(shared)))
        yield Text.of("Settings that differ only in ", names, " use the same random numbers.")
    yield _paragraph_of(selection, remarks.on_setups(selection.basis))
    if manifest.study.skipped:
        yield Text.of(f"The designs ruled out {counted(manifest.study.skipped, 'other setting')}.")
    if manifest.study.solving:
        yield Text.of(f"The values of {manifest.study.solving} were chosen by a search.")
    yield Todo("Give the model in formulas, and say why these values were chosen.")


def _estimands(selection: Selection) -> Iterator[Block]:
    """Say what each estimand's true value is."""
    display = selection.display
    chosen = selection.evaluation.chosen
    plain = chosen[~is_score(chosen)]
    truths = plain.dropna(subset="truth").groupby("estimand", sort=False)["truth"]
    changing: set[str] = set()
    for rows in selection.evaluation.blocks():
        counts = rows.groupby(["estimand", "cell_id"], observed=True)["truth"].nunique()
        changing |= {estimand for estimand, _ in counts.index[counts > 1]}

    def sentence(name: str, values: pd.Series) -> Text:
        subject = (
            Text.of("The estimand") if name == SOLE_ESTIMAND else display.level("estimand", name)
        )
        if re.match(r"[-\d]", str(subject)):  # An element of a vector is named by its number.
            subject = Text.of("Estimand ", subject)
        if name in changing:
            return Text.of(subject, " has a true value that differs between replications.")
        ends = dict.fromkeys(_in_figures(end) for end in (values.min(), values.max()))
        if len(ends) == 1:
            return Text.of(subject, f" has the true value {next(iter(ends))}.")
        return Text.of(subject, f" has true values from {' to '.join(ends)}, by setting.")

    if len(truths) > _MOST_LISTED:
        yield Text.of(f"There are {len(truths):,} estimands: {listed(truths.groups)}.")
    else:
        yield [sentence(str(name), values) for name, values in truths]
    yield Todo(
        "Define each estimand." if len(truths) else "Say what the methods are to test or find."
    )


def _in_figures(value: float) -> str:
    return f"{value:,.0f}" if 1000 <= abs(value) < 1e15 else f"{value:.4g}"


def _methods(selection: Selection) -> Iterator[Block]:
    """Describe each estimator, with the variants of one entry together."""
    manifest = selection.manifest
    entries = []
    unexplained = []
    families: dict[str, list[str]] = {}
    for label in selection.labels:
        if label not in selection.source.chains:
            families.setdefault(manifest.estimators[label].family or label, []).append(label)
    for family, labels in families.items():
        records = [manifest.estimators[label] for label in labels]
        description = _docstring_summary(selection, f"estimator {records[0].name}")
        unexplained += [family] * (not description)
        settings = [
            Text.of(
                selection.display.name(name),
                " = ",
                selection.display.restored(
                    selection.levels_in_words(name, [record.params[name] for record in records])
                ),
            )
            for name, value in records[0].params.items()
            if value is not None or name in records[0].varied
        ]
        entries.append(
            Text.of(
                selection.display.name(family), f": {description}" if description else ".",
                Text.of(" It has ", Text.joined("; ", settings), ".") if settings else "",
                " It is an oracle, which knows more than the data." * records[0].oracle,
            )
        )  # fmt: skip
    if not manifest.is_from_elsewhere and len(selection.labels) > 1:
        yield Text.of("In each replication, all methods are applied to the same data set.")
    if manifest.study.estimators_by_cell:
        yield Text.of("Some methods are run in only some of the settings.")
    yield entries
    yield Todo(
        f"Describe {listed(unexplained, 99)}, and cite the methods."
        if unexplained
        else "Cite the methods."
    )


def _measures_with_values(selection: Selection) -> list[NamedMeasure]:
    return [
        measure
        for measure in selection.main_measures
        if selection.summary[measure.name].notna().any()
    ]


def _measures(selection: Selection) -> Iterator[Block]:
    """Define the measures that have values, and the levels of intervals and tests."""
    measures = _measures_with_values(selection)
    formulas = "".join(measure.formula for measure in measures)
    symbols = [
        (r"\hat\theta", "is an estimate"),
        (r"\theta", "is the true value"),
        ("C", "is a confidence set"),
        ("E", "is the mean over replications"),
        ("P", "is the share of replications"),
    ]
    if used := [
        Text.of(Text.formula(sign), f" {text}") for sign, text in symbols if sign in formulas
    ]:
        yield Text.of("In each setting, ", Text.joined("; ", used), ".")

    def sentence(measure: NamedMeasure) -> Text:
        name = selection.measure_text(measure)
        if measure.is_user_defined and measure.is_in_summary:
            description = _docstring_summary(selection, f"score {measure.family}")
            return Text.of(name, f": the mean of a score. {description}".rstrip())
        if measure.bounds:
            return Text.of(name, ": the median, with the lower and upper quartiles")
        return Text.of(name, ": ", Text.formula(measure.formula)) if measure.formula else name

    yield list(map(sentence, measures))
    if undefined := [
        measure.title
        for measure in measures
        if not (
            measure.formula
            or measure.bounds
            or _docstring_summary(selection, f"score {measure.family}")
        )
    ]:
        yield Todo(f"Define {listed(undefined, 99)}.")
    basis = selection.basis
    levels = remarks.on_test_levels(basis), remarks.on_interval_levels(basis, measures)
    yield _paragraph_of(
        selection, *levels, remarks.on_measures(basis), remarks.on_comparisons(basis)
    )


def _replications(selection: Selection) -> Iterator[Block]:
    """Give the numbers of replications, the Monte Carlo errors, and the failures and warnings."""
    study = selection.manifest.study
    basis = selection.basis
    attempts = [[f"Each setting has {count_range(basis.calls['stored'])} replications."]]
    yield _paragraph_of(
        selection, attempts, remarks.on_running(basis), remarks.on_replications(basis)
    )
    if study.target_mcse:
        goals = ", ".join(f"{value:g} for {name}" for name, value in study.target_mcse.items())
        yield Text.of(
            f"Replications were added until the Monte Carlo standard error was at most {goals}, "
            f"or until there were {study.max_reps:,}."
        )
    if errors := list(_errors_reached(selection)):
        yield Text.of("These are the Monte Carlo standard errors that were reached:")
        yield errors
    yield from _failures(selection)
    stored = basis.by_estimator.drop(index=list(selection.source.chains), errors="ignore")
    if warned := stored["warned"].sum():
        warnings_can_fail = WARNINGS in (selection.request.failed_if or ())
        ending = "." if warnings_can_fail else ". A warning does not count as a failure."
        yield Text.of(f"There were warnings in {warned:,} of the results{ending}")


def _errors_reached(selection: Selection) -> Iterator[Text]:
    """Give each measure's Monte Carlo errors. A few estimands are listed separately."""
    summary = selection.summary
    is_split = 1 < summary["estimand"].nunique() <= _MOST_SEPARATE
    for estimand, rows in summary.groupby("estimand", sort=False) if is_split else [("", summary)]:
        for measure in _measures_with_values(selection):
            if not rows[measure.mcse].notna().any():
                continue
            errors = rows[measure.mcse]
            yield Text.of(
                selection.measure_text(measure),
                Text.of(" of ", selection.display.level("estimand", str(estimand)))
                if estimand
                else "",
                f": {errors.median():.2g} at the median, and {errors.max():.2g} at most",
            )


def _failures(selection: Selection) -> Iterator[Block]:
    calls = selection.basis.calls.swaplevel().sort_index()
    if not calls["failed"].any():
        is_filtered = calls[FILTERED].any()
        yield Text.of(
            "Apart from those that the filter leaves out, every replication gave a result."
            if is_filtered
            else "No method failed in any replication."
        )
        return
    has_study = not selection.manifest.is_from_elsewhere
    timeout = selection.manifest.study.timeout
    yield Text.of(
        "The measures leave out the replications that failed.",
        " No data set was drawn again." * has_study,
        " A method's failures are counted among the replications that the design completed."
        * bool(calls["without_sample"].any()),
        f" A call that took over {timeout:g} seconds counts as a failure." if timeout else "",
    )
    yield list(_failure_counts(selection, calls))


def _failure_counts(selection: Selection, calls: pd.DataFrame) -> Iterator[Text]:
    """Count the failures of the design, and then those of each method and its scores."""
    # All the methods of a setting have the same samples.
    samples = calls[["by_design", "attempts"]].groupby("cell_id").max()
    if samples["by_design"].any():
        counts = _in_how_many(samples["by_design"], samples["attempts"])
        yield Text.of(f"The design failed, or left a truth undefined, {counts}.")
    for label in selection.labels:
        name, of_method = selection.estimator_name(label), calls.loc[label]
        with_sample = of_method["attempts"] - of_method["without_sample"]
        if of_method["by_estimator"].any():
            counts = _in_how_many(of_method["by_estimator"], with_sample)
            yield Text.of(name, f" failed {counts}.")
        if of_method["by_score"].any():
            counts = _in_how_many(of_method["by_score"], of_method["attempts"])
            yield Text.of("A score failed on the result of ", name, f" {counts}.")


def _in_how_many(failed: pd.Series, attempts: pd.Series) -> str:
    return (
        f"in {failed.sum():,} of {attempts.sum():,} replications, and in at most "
        f"{100 * (failed / attempts).max():.3g}% of one setting's"
    )


def _software(selection: Selection) -> Iterator[Block]:
    """Name the versions of the software, and the seed."""
    manifest = selection.manifest
    if manifest.is_from_elsewhere:
        yield Todo(
            "Name the software, its versions and the seeds. These results were made elsewhere."
        )
        return
    versions = versions_behind(manifest)
    are_mixed = any(len(used) > 1 for used in versions.values())
    named = {
        name: " and ".join(version for version in used if version != "not installed")
        for name, used in versions.items()
    }
    framework, python = named.pop("simstudy", ""), named.pop("python", "")
    used = named.keys() if manifest.study.libraries is None else manifest.study.libraries
    others = ", ".join(f"{name} {text}" for name, text in named.items() if text and name in used)
    yield Text.of(
        f"The study was run with simstudy {framework} on Python {python}, with the seed "
        f"{manifest.study.seed}. Each replication has random numbers of its own, which do not "
        "depend on the order of the computation."
        + f" It used {others}." * bool(others)
        + " Where there are several versions, each computed a part of the results." * are_mixed
    )
    if plugins := listed(manifest.with_earlier_seeds):
        yield Todo(
            f"Share the results folder or its archive. It keeps the random numbers that {plugins} "
            "had before gaining a parameter, which the seed alone may not give."
        )
    if has_unrecorded_versions(manifest):
        yield Todo("Check these versions: the earliest runs did not each record their own.")
    for text in selection.evaluation.cautions:
        yield Todo(f"Resolve this warning: {text}")
    yield Todo("Say where the code and the results can be found.")
