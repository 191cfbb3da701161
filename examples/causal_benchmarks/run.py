"""ACIC 2016, ACIC 2017 and IHDP as simulation studies: python run.py FOLDER

The README says which files the folder must hold.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd

import simstudy as ss


@ss.design
def acic(rng, covariates: Path, outcomes: Path, truths: Path, instance: int):
    x = pd.get_dummies(pd.read_parquet(covariates)).to_numpy(float)
    instance_rows = pd.read_parquet(outcomes).query("setting == @instance")
    truth = pd.read_csv(truths, index_col="setting").loc[instance, "att"]
    return ss.Sample(
        {"x": x, "w": instance_rows["w"].to_numpy(), "y": instance_rows["y"].to_numpy()}, truth
    )


@ss.design
def acic2017(rng, covariates: Path, outcomes: Path, instance: int):
    x = pd.get_dummies(pd.read_parquet(covariates)).to_numpy(float)
    instance_rows = pd.read_parquet(outcomes).query("setting == @instance")
    w, y, effect = (instance_rows[name].to_numpy() for name in ("w", "y", "effect"))
    return ss.Sample({"x": x, "w": w, "y": y}, float(effect[w == 1].mean()))


@ss.design
def ihdp(rng, file: Path, instance: int):
    with np.load(file) as draws:
        data = {"x": draws["x"], "w": draws["w"][instance], "y": draws["y"][instance]}
        return ss.Sample(data, float(draws["tau"][instance].mean()))


def studies(folder, seed):
    """Each published instance is a cell, with one replication."""
    in_sample = {"name": "aml_auto", "label": "aml_auto", "in_sample": True}
    files = {
        "covariates": folder / "acic2016_x.parquet",
        "outcomes": folder / "acic2016_outcomes.parquet",
        "truths": folder / "acic2016_truth.csv",
    }
    settings = pd.read_csv(files["truths"])["setting"].tolist()
    draws = list(range(len(np.load(folder / "ihdp.npz")["y"])))
    yield ss.Study(
        name=f"acic-{seed}",
        seed=seed,
        grid={"design": acic, **files, "instance": settings},
        estimators=[in_sample | {"estimand": "att"}, "aml_att"],
        reps=1,
    )
    files = {
        "covariates": folder / "acic2017_x.parquet",
        "outcomes": folder / "acic2017_outcomes.parquet",
    }
    settings = pd.read_parquet(files["outcomes"])["setting"].unique().tolist()
    yield ss.Study(
        name=f"acic2017-{seed}",
        seed=seed,
        grid={"design": acic2017, **files, "instance": settings},
        estimators=[in_sample | {"estimand": "att"}],
        reps=1,
    )
    yield ss.Study(
        name=f"ihdp-{seed}",
        seed=seed,
        grid={"design": ihdp, "file": folder / "ihdp.npz", "instance": draws},
        estimators=[in_sample, "aml_ate"],
        reps=1,
    )


def entrants(folder):
    names = {"method": "estimator", "setting": "instance", "ci_low": "low", "ci_high": "high"}
    answers = pd.read_csv(folder / "acic2016_entrants.csv").rename(columns=names)
    truths = pd.read_csv(folder / "acic2016_truth.csv", index_col="setting")["att"]
    return answers.assign(truth=answers["instance"].map(truths))


def standings(rows):
    rows = rows.assign(
        answered=rows["instance"].where(rows["estimate"].notna()),
        square=(rows["estimate"] - rows["truth"]) ** 2,
        coverage=rows["truth"].between(rows["low"], rows["high"]),
        width=rows["high"] - rows["low"],
    )
    table = rows.groupby("estimator").agg(
        instances=("answered", "nunique"),
        rmse=("square", lambda squares: squares.mean() ** 0.5),
        coverage=("coverage", "mean"),
        width=("width", "mean"),
        seconds=("seconds", "mean"),
        slowest=("seconds", "max"),
    )
    by_seed = rows.groupby(["estimator", "seed"])["square"].mean() ** 0.5
    table[["least_rmse", "most_rmse"]] = by_seed.groupby("estimator").agg(["min", "max"])
    return table.sort_values("rmse").round(3).to_string(na_rep="")


def plot_errors(rows, out):
    """Plot the errors of the eight best among the entrants and `aml_auto`, with one seed for it."""
    rows = rows[~(rows["seed"] > 1) & (rows["estimator"] != "aml_att")]
    squares = ((rows["estimate"] - rows["truth"]) ** 2).groupby(rows["estimator"]).mean()
    best = rows.set_index("estimator").loc[squares.nsmallest(8).index].reset_index()
    answers = best[["estimator", "instance", "estimate", "truth"]]
    results = ss.summarize(
        answers, estimate="estimate", truth="truth", method="estimator", rep="instance"
    )
    ss.plot(results, kind="errors", out=out)


def answers_of(folder, seed):
    return [ss.run(study).intervals().assign(seed=seed) for study in studies(folder, seed)]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=1, help="draws of the estimators' folds")
    parser.add_argument("--plot", type=Path, help="a file for the box plots of ACIC's errors")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be 1 or more")
    folder = arguments.folder.resolve()
    found = [answers_of(folder, seed + 1) for seed in range(arguments.seeds)]
    on_acic, on_2017, on_ihdp = map(pd.concat, zip(*found, strict=True))
    on_acic = pd.concat([on_acic, entrants(folder)], ignore_index=True)
    # aml_auto was tuned on ACIC's odd settings, and on all of IHDP.
    print("\nACIC, instances that were not tuned on")
    print(standings(on_acic[on_acic["instance"] % 2 == 0]))
    for name, rows in (("ACIC", on_acic), ("IHDP", on_ihdp)):
        print(f"\n{name}, all instances\n{standings(rows)}")
    for name, remainder in (("even settings, which were tuned on", 0), ("odd settings", 1)):
        print(f"\nACIC 2017, {name}\n{standings(on_2017[on_2017['instance'] % 2 == remainder])}")
    if arguments.plot:
        plot_errors(on_acic, arguments.plot)
