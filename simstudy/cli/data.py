"""Commands that read a table of the user's: results made elsewhere, or real data."""

import json
import sys
from pathlib import Path
from typing import Annotated, Any, cast

import simstudy as ss
from simstudy.cli import arguments
from simstudy.cli.arguments import names, option
from simstudy.cli.flags import with_flags
from simstudy.reporting.options import TableRequest
from simstudy.util.errors import located, unknown


@with_flags(TableRequest, without=["out"])
def summarize(
    file: arguments.TableFile,
    options: dict[str, Any],
    estimate: Annotated[
        list[str] | None, option("The estimates; in a wide file, one for each method.", "COL,…")
    ] = None,
    truth: Annotated[
        list[str] | None, option("The true value, or one for each estimand: a=1,b=2.", "NUMBER|COL")
    ] = None,
    se: Annotated[list[str] | None, option("The standard errors.", "COL,…")] = None,
    method: Annotated[list[str] | None, option("The estimators' names.", "COL,…")] = None,
    by: Annotated[list[str] | None, option("The columns that define cells.", "COL,…")] = None,
    rep: Annotated[str | None, option("The replications' numbers.", "COL")] = None,
    ci: Annotated[list[str] | None, option("The methods' own limits.", "LOW,HIGH")] = None,
    df: Annotated[list[str] | None, option("Degrees of freedom.", "COL,…")] = None,
    sheet: arguments.Sheet = None,
    encoding: arguments.Encoding = None,
    variance: Annotated[list[str] | None, option("Variances, in place of --se.", "COL,…")] = None,
    p_value: Annotated[list[str] | None, option("The p-values.", "COL,…")] = None,
    reject: Annotated[list[str] | None, option("The decisions of tests.", "COL,…")] = None,
    estimand: Annotated[str | None, option("The estimands' names.", "COL")] = None,
    null: Annotated[
        list[str] | None, option("What tests are judged against; by default 0.", "NUMBER|COL")
    ] = None,
    ci_level: Annotated[float | None, option("The level of --ci; by default 0.95.", "P")] = None,
    out: Annotated[Path | None, option("Save a folder for table, plot and report.", "DIR")] = None,
    aim: Annotated[str, option("What the study is for, to start its report.", "TEXT")] = "",
) -> None:
    """Compute the measures for results made elsewhere."""
    results = ss.summarize(
        file, estimate=names(estimate), se=names(se),
        variance=names(variance), p_value=names(p_value), reject=names(reject),
        df=names(df), ci=names(ci), method=names(method),
        by=names(by) or (), truth=arguments.true_value("--truth", truth),
        null=arguments.true_value("--null", null), rep=rep, estimand=estimand, ci_level=ci_level,
        sheet=sheet, encoding=encoding, out=out, aim=aim,
    )  # fmt: skip
    print(ss.table(results, **options), end="")


def estimate(
    file: arguments.TableFile,
    outcome: Annotated[str, option("The outcome.", "COL")],
    treatment: Annotated[str | None, option("The treatment.", "COL")] = None,
    covariates: Annotated[
        list[str] | None, option("By default all other columns.", "COL,…")
    ] = None,
    estimator: Annotated[str, option("By default aml_auto.", "NAME")] = "aml_auto",
    seed: Annotated[int, option("Fixes the folds; by default 0.", "S")] = 0,
    repeats: Annotated[int, option("Draws of the folds to average.", "N")] = 1,
    drop_missing: Annotated[
        bool, option("Drop rows with missing values.", None, "--drop-missing")
    ] = False,
    target: Annotated[
        Path | None, option("For a shift, the new sample of covariates.", "FILE")
    ] = None,
    sheet: arguments.Sheet = None,
    encoding: arguments.Encoding = None,
    level: arguments.Level = 0.95,
    plot: Annotated[Path | None, option("Save the balance plot.", "FILE")] = None,
    format: Annotated[str, option("text (default) or json.", "NAME")] = "text",
    estimand: Annotated[
        str | None, option("ate (default), att (on the treated) or overlap.", "NAME")
    ] = None,
    in_sample: Annotated[
        bool, option("An interval for these rows, not their population.", None, "--in-sample")
    ] = False,
    cluster: Annotated[str | None, option("Rows in one cluster are dependent.", "COL")] = None,
    weights: Annotated[str | None, option("Sampling weights.", "COL")] = None,
    treated: Annotated[str | None, option("The treatment's treated level.", "LEVEL")] = None,
    control: Annotated[str | None, option("Its control level, among several.", "LEVEL")] = None,
    missing: Annotated[
        str | None, option("indicate: fill in missing covariates, and mark them.", "HOW")
    ] = None,
) -> None:
    """Make one estimate from real data."""
    from simstudy.measures.intervals import check_level
    from simstudy.readers.tables import table_of

    if format not in ("text", "json"):
        raise unknown("format", format, ["text", "json"])
    check_level(level)
    if plot:
        from simstudy.reporting.plots.style import check_target

        check_target(plot)
    singles = filter(None, [outcome, treatment, cluster, weights])
    frame = table_of(file, sheet, [*singles, *(names(covariates) or ())], encoding)
    with located(file):
        fit = ss.estimate(
            frame, outcome=outcome, treatment=treatment, covariates=names(covariates),
            estimator=estimator, seed=seed, repeats=repeats, drop_missing=drop_missing,
            target=target, estimand=cast(Any, estimand), in_sample=in_sample, cluster=cluster,
            weights=weights, treated=treated, control=control, missing=cast(Any, missing),
            encoding=encoding,
        )  # fmt: skip
    if format == "text":
        print(fit.summary(level))
    else:
        print(json.dumps(fit.to_dict(level), indent=1))
        for warning in fit.warnings:
            print(warning, file=sys.stderr)
    if plot:
        fit.plot_balance(plot)
