"""Commands that run studies."""

import sys
from pathlib import Path
from typing import Annotated, Any, cast

from typer import Argument, Exit

import simstudy as ss
from simstudy.cli.arguments import (
    Folder,
    Level,
    Out,
    Reps,
    Seed,
    Shard,
    Study,
    by_name,
    expanded,
    numbers,
    option,
    pairs,
)
from simstudy.cli.flags import with_flags
from simstudy.running.options import RunOptions

Cell = Annotated[
    str | None, option("A cell_id, a label like beta[n=600,p=6], or n=600,p=6.", "CELL")
]
Rep = Annotated[int, option("The replication, from 0.", "N")]
_SAVING = "A .pkl file takes the whole Sample; .csv, .parquet or .npz takes its data."


@with_flags(RunOptions)
def run(study: Study, options: dict[str, Any], out: Out = None) -> None:
    """Run or continue a study, and print its table, or the overview of a large one."""
    results = ss.run(study, out, **options)
    summary = results.summary
    if summary.empty:  # A shard may have no share of the work.
        return
    print(_table_or_overview(results), end="")
    successes = summary.groupby("estimator")["reps"].sum()
    if always_failed := list(successes.index[successes == 0]):
        print(f"Never succeeded: {', '.join(always_failed)}.", file=sys.stderr)
        raise Exit(1)
    _suggest_commands(results)


@with_flags(RunOptions, without=["shard"])
def solve(
    study: Study,
    options: dict[str, Any],
    parameter: Annotated[str, Argument(help="The parameter to solve for.", show_default=False)],
    between: Annotated[list[str], option("The range to search.", "LOW,HIGH")],
    target: Annotated[list[str], option("As in rejection_rate=0.8.", "MEASURE=VALUE")],
    out: Annotated[
        Path | None, option("By default results/<study name>-solve-<parameter>.", "DIR")
    ] = None,
    level: Level = 0.95,
    tolerance: Annotated[float, option("Of the limits, as a share; by default 0.02.", "P")] = 0.02,
    max_reps: Annotated[int, option("For each answer; by default 100,000.", "N")] = 100_000,
) -> None:
    """Find the value of a parameter at which a measure meets a target."""
    solutions = ss.solve(
        study, parameter, between=numbers("--between", between) or [],
        target=by_name("--target", target), out=out, level=level, tolerance=tolerance,
        max_reps=max_reps, **options,
    )  # fmt: skip
    print(solutions.to_string(index=False, na_rep="-", float_format="{:.6g}".format))


@with_flags(RunOptions, without=["shard", "reps"])
def search(
    study: Study,
    options: dict[str, Any],
    measure: Annotated[str, Argument(help="A measure or a score.", show_default=False)],
    between: Annotated[list[str], option("A parameter's range; repeatable.", "NAME=LOW,HIGH")],
    budget: Annotated[int, option("The most replications; by default 20,000.", "N")] = 20_000,
    estimators: Annotated[
        list[str] | None,
        option("By default all; repeatable.", "LABEL", "--estimator", "--estimators"),
    ] = None,
    ratio_to: Annotated[str | None, option("Take the ratio to this one's.", "LABEL")] = None,
    goal: Annotated[str | None, option("min or max; by default the worse side.", "NAME")] = None,
    level: Level = 0.95,
    out: Annotated[
        Path | None, option("By default results/<study name>-search-<measure>.", "DIR")
    ] = None,
) -> None:
    """Find the values of some parameters at which a measure is worst."""
    ranges = {
        name: numbers("--between", text.replace("..", ",").replace(":", ",")) or []
        for name, text in pairs("--between", between).items()
    }
    worst = ss.search(
        study, measure, between=ranges, budget=budget, estimators=estimators, ratio_to=ratio_to,
        goal=cast(Any, goal), level=level, out=out, **options,
    )  # fmt: skip
    shown = worst.drop(columns="cell_id")
    print(shown.to_string(index=False, na_rep="-", float_format="{:.4g}".format))


def plan(
    study: Study, out: Out = None, reps: Reps = None, seed: Seed = None, shard: Shard = None
) -> None:
    """Show what a run would compute, and the projected time."""
    print(ss.plan(study, out, reps=reps, seed=seed, shard=shard))


def status(folder: Folder) -> None:
    """Show what is stored, missing, failed or stale."""
    print(ss.status(folder))


def replay(
    folder: Folder,
    cell: Cell = None,
    rep: Rep = 0,
    estimator: Annotated[str | None, option("By default all.", "LABEL")] = None,
    debug: Annotated[bool, option("Open the debugger at an exception.", None, "--debug")] = False,
    save: Annotated[Path | None, option(f"Also save the sample. {_SAVING}", "FILE")] = None,
) -> None:
    """Compute one replication again, with tracebacks."""
    rows = ss.replay(folder, cell=cell, rep=rep, estimator=estimator, debug=debug, save=save)
    shown = rows.drop(columns=["extras", "failed_in", "seconds"]).dropna(axis=1, how="all")
    print(shown.to_string(index=False, na_rep="-", float_format=str))
    if (rows["status"] != "ok").any():
        raise Exit(1)


def redraw(
    folder: Folder,
    save: Annotated[Path, option(_SAVING, "FILE")],
    cell: Cell = None,
    rep: Rep = 0,
) -> None:
    """Draw one replication's sample again, and save it."""
    from simstudy.running.samples import check_sample_file, save_sample

    check_sample_file(save)
    save_sample(ss.redraw(folder, cell=cell, rep=rep), save)


def merge(
    folders: Annotated[list[Path], Argument(metavar="DIR…", help="The shards' folders.")],
    out: Annotated[Path, option("The folder to merge into.", "DIR")],
) -> None:
    """Join the results of shards, and print the table."""
    print(_table_or_overview(ss.merge(expanded(folders), out)), end="")


def _table_or_overview(results: "ss.Results") -> str:
    """Return the table, or the overview if the table is in parts or too long for a terminal."""
    from simstudy.reporting.overview.sections import MOST_LINES

    if sys.stdout.isatty() and len(results._manifest.study.cells) > MOST_LINES:
        return ss.overview(results)
    table = ss.table(results)
    is_long = sys.stdout.isatty() and table.count("\n") > MOST_LINES
    return ss.overview(results) if is_long or table._is_split else table


def _suggest_commands(results: "ss.Results") -> None:
    from simstudy.util.wording import shell_words

    commands = [["table", "--mcse"], ["plot", "--out", "plot.png"], ["report"]]
    lines = (shell_words("simstudy", name, results.path, *flags) for name, *flags in commands)
    sys.stdout.flush()
    print("\nNext, try:", *lines, sep="\n  ", file=sys.stderr)
