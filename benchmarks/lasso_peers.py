"""The cross-fitted lasso on other libraries' path solvers, at their default tolerances.

This file needs only numpy and the solver, so that adelie can run it in its own environment:
python lasso_peers.py PROBLEMS.pickle
"""

import pickle
import sys
import time
import warnings

import numpy as np


def sklearn(x, y, penalties):
    from sklearn.linear_model import lasso_path

    return lasso_path(x, y, alphas=penalties)[1]


def celer(x, y, penalties):
    from celer import celer_path

    return celer_path(x, y, "lasso", alphas=penalties, tol=1e-4)[1]


def skglm(x, y, penalties):
    from skglm import Lasso

    # Its tolerance is absolute, and these columns are small.
    return Lasso(fit_intercept=False, tol=1e-2 * penalties[-1]).path(x, y, penalties)[1]


def adelie(x, y, penalties):
    import adelie

    state = adelie.grpnet(
        x,
        adelie.glm.gaussian(y),
        lmda_path=penalties,
        intercept=False,
        early_exit=False,
        progress_bar=False,
    )
    return state.betas.toarray().T


def cross_fit(solver, basis, y, folds, multiplier=None):
    """Return the out-of-fold function at the one-standard-error λ, and that λ's step."""
    n = len(y)
    u = np.ones(n) if multiplier is None else multiplier
    free = np.ones((n, 1)) if multiplier is None else np.column_stack([np.ones(n), u])
    x = basis.T * u[:, None]
    top = np.abs(x.T @ (y - free @ np.linalg.lstsq(free, y, rcond=None)[0])).max() / n
    penalties = top * np.geomspace(1, 0.01 if n < len(basis) + free.shape[1] - 1 else 1e-4, 100)
    function, errors = np.empty((n, 100)), []
    for fold in np.unique(folds):
        test, train = folds == fold, folds != fold
        projector = np.linalg.pinv(free[train])
        x_free, y_free = projector @ x[train], projector @ y[train]
        with warnings.catch_warnings(action="ignore"):
            beta = solver(
                np.asfortranarray(x[train] - free[train] @ x_free),
                y[train] - free[train] @ y_free,
                penalties,
            )
        unpenalised = y_free[:, None] - x_free @ beta
        errors.append(
            np.mean((y[test, None] - x[test] @ beta - free[test] @ unpenalised) ** 2, axis=0)
        )
        function[test] = basis.T[test] @ beta + unpenalised[-1]
    means, spreads = np.mean(errors, axis=0), np.std(errors, axis=0, ddof=1) / np.sqrt(len(errors))
    step = int(np.argmax(means <= (means + spreads)[means.argmin()]))
    return function[:, step], step


def time_fits(solver, basis, folds, fits):
    rng = np.random.default_rng(0)
    # This call compiles.
    cross_fit(solver, rng.normal(size=(60, 40)), rng.normal(size=40), np.arange(40) % 2)
    started = time.perf_counter()
    answers = [cross_fit(solver, basis, y, folds, multiplier) for y, multiplier in fits]
    return time.perf_counter() - started, [(function.tolist(), step) for function, step in answers]


if __name__ == "__main__":
    with open(sys.argv[1], "rb") as file:
        basis, folds, fits = pickle.load(file)
    fits = [(np.array(y), None if u is None else np.array(u)) for y, u in fits]
    with open(sys.argv[1], "wb") as file:
        pickle.dump(time_fits(adelie, np.array(basis), np.array(folds), fits), file)
