"""Table 2 of Hirshberg and Wager (2021): the effect of lottery winnings on earnings."""

import argparse
import sys
from itertools import combinations_with_replacement
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.special import eval_hermitenorm
from scipy.stats import rankdata, zscore

import simstudy as ss
from simstudy import toolkit
from simstudy_estimators import Matrix, cross_fitted_lasso, minimax_estimator

PUBLISHED = {
    "OLS without controls": (-0.176, 0.039),
    "OLS with controls": (-0.106, 0.032),
    "residual-on-residual OLS": (-0.110, 0.032),
    "plugin Riesz weighting": (-0.175, np.nan),
    "doubly robust plugin": (-0.108, 0.042),
    "minimax linear weighting": (-0.074, np.nan),
    "augmented minimax linear": (-0.091, 0.044),
    "minimax linear+ weighting": (-0.083, np.nan),
    "augmented minimax linear+": (-0.097, 0.045),
}
CONTINUOUS = ["year_won", "tickets", "age", "education", *(f"earn_pre{i}" for i in range(6, 0, -1))]
COLUMNS = ["earn_change", "prize", "male", "employed", *CONTINUOUS]
PUBLIC_NAMES = {
    "yearlpr": "prize",
    "yearw": "year_won",
    "tixbot": "tickets",
    "agew": "age",
    "educ": "education",
    "workthen": "employed",
} | {f"xearn.{i}": f"earn_pre{7 - i}" for i in range(1, 7)}


def read_winners(path):
    """Return the 194 winners, from the public R file, a table saved from it, or the prepared
    sample.
    """
    if path.suffix.lower() in (".rdata", ".rda") and path.is_file():
        try:
            import rdata
        except ImportError:
            raise ss.InputError("reading an R file needs: pip install rdata") from None
        tables = [
            r_object
            for r_object in rdata.read_rda(path).values()
            if isinstance(r_object, pd.DataFrame)
        ]
        frame = max(tables, key=len, default=pd.DataFrame())
    else:
        frame = ss.read_table(path)
    frame = frame.rename(columns=lambda name: "_".join(str(name).lower().split()))
    if "yearlpr" in frame:
        later = [f"yearn.{i}" for i in range(2, 8)]  # yearn.1 is the year of the win.
        frame = numeric(frame, [*PUBLIC_NAMES, *later, "male", "winner", "bigwinner"])
        frame = frame[(frame["winner"] == 1) & (frame["bigwinner"] == 0)].rename(
            columns=PUBLIC_NAMES
        )
        frame["earn_change"] = frame[later].mean(axis=1, skipna=False) - frame["earn_pre1"]
        if frame["prize"].max() > 1000:  # The weights depend on the prize's unit, which is $1000.
            frame["prize"] /= 1000
    frame = numeric(frame, COLUMNS)
    if gaps := [name for name in frame if not np.isfinite(frame[name]).all()]:
        raise ss.InputError(f"column {gaps[0]!r} has missing values.")
    if len(frame) != 194:
        raise ss.InputError(f"the file has {len(frame)} winners; the paper's sample has 194.")
    return frame


def numeric(frame, names):
    for name in names:
        if name not in frame or not pd.api.types.is_numeric_dtype(frame[name]):
            raise ss.InputError(f"the file needs a column of numbers named {name!r}.")
    return frame[names].astype(float)


def basis(frame):
    """Return hermite terms to degree 3, times each of 1, male, employed and both: 1140 columns."""
    z = zscore(frame[CONTINUOUS].to_numpy(), ddof=1)
    groups = []
    for degree in (1, 2, 3):
        powers = [
            np.bincount(terms, minlength=10)
            for terms in combinations_with_replacement(range(10), degree)
        ]
        terms = np.column_stack(
            [eval_hermitenorm(exponents, z).prod(axis=1) for exponents in powers]
        )
        groups.append(zscore(terms, ddof=1) / (degree * np.sqrt(len(powers))))
    male, employed = frame[["male"]].to_numpy(), frame[["employed"]].to_numpy()
    return np.hstack(
        [np.hstack(groups) * factor for factor in (1, male, employed, male * employed)]
    )


def least_squares(y, *regressors):
    """Return the first regressor's coefficient, with an intercept, and its HC3 standard error."""
    design = np.column_stack([*regressors, np.ones(len(y))])
    solver = np.linalg.pinv(design)
    leverage = np.einsum("ij,ji->i", design, solver)
    residuals = y - design @ (solver @ y)
    return solver[0] @ y, np.linalg.norm(solver[0] * residuals / (1 - leverage))


def minimax_weights(frame, features):
    weighting = minimax_estimator("partial_effect", Matrix(features), outcome_model=None)
    fit = ss.estimate(frame, outcome="earn_change", treatment="prize", estimator=weighting)
    return fit.weights.to_numpy()


def nine_rows(frame, phi, minimax, seed):
    y, w, n = frame["earn_change"].to_numpy(), frame["prize"].to_numpy(), len(frame)
    folds = np.random.default_rng(seed).permutation(n) % 10
    y_left, w_left = (target - cross_fitted_lasso(phi, target, folds) for target in (y, w))
    tau = cross_fitted_lasso(phi, y_left, folds, multiplier=w_left)
    squares = w_left**2
    plugin = w_left / np.maximum(cross_fitted_lasso(phi, squares, folds), 0.01 * squares.mean())
    plugin = (plugin - plugin.mean()) / np.sqrt(plugin.var() * squares.mean())
    position = rankdata((w - w_left).round(9)) / (n + 1)
    strata = [np.ceil(position * bins) == k for bins in (5, 10, 20) for k in range(2, bins + 1)]
    plus = minimax_weights(frame, np.column_stack([phi, *strata]))

    rows = [
        least_squares(y, w),
        least_squares(y, w, frame[COLUMNS[2:]]),
        least_squares(y_left, w_left),
    ]
    for gamma in (plugin, minimax, plus):
        noise = gamma * (y_left - w_left * tau)
        estimate = np.mean(tau + noise)
        rows += [
            (np.mean(gamma * y), np.nan),
            (estimate, np.sqrt(np.mean((tau - estimate) ** 2 + noise**2) / n)),
        ]
    return rows


def table(frame, seeds):
    phi = basis(frame)
    minimax = minimax_weights(frame, phi)
    draws = np.array([nine_rows(frame, phi, minimax, seed) for seed in range(seeds)])
    out = pd.DataFrame(PUBLISHED.values(), list(PUBLISHED), ["published", "published_se"])
    out[["median", "median_se"]] = np.median(draws, axis=0)
    out["lowest"], out["highest"] = draws[:, :, 0].min(axis=0), draws[:, :, 0].max(axis=0)
    out = out.round(3)
    return out.assign(
        within=out["published"]
        .between(out["lowest"], out["highest"])
        .map({True: "yes", False: "no"})
    )


def plot(found, out):
    with toolkit.figure((6.5, 3.6), out) as figure:
        axis = figure.subplots()
        axis.hlines(
            found.index, found["lowest"], found["highest"], color="0.7", label="range over folds"
        )
        axis.plot(found["median"], found.index, "o", label="median")
        axis.plot(found["published"], found.index, "x", label="published")
        axis.invert_yaxis()
        axis.set_xlabel("change in earnings per dollar of yearly prize")
        figure.legend(loc="outside upper right", ncols=3, frameon=False)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("file", type=Path, help="lottery.RData, or the same data as a table")
    parser.add_argument("--seeds", type=int, default=100, help="draws of the folds")
    parser.add_argument("--plot", type=Path, help="a file for a picture of the table")
    arguments = parser.parse_args()
    if arguments.seeds < 1:
        parser.error("--seeds must be 1 or more")
    try:
        found = table(read_winners(arguments.file), arguments.seeds)
        print(found.to_string(na_rep="-"))
        if arguments.plot:
            plot(found, arguments.plot)
    except ss.InputError as error:
        print(f"Error: {error}", file=sys.stderr)
        sys.exit(2)
