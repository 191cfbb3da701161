"""A replication and its two kernels, against other libraries on the same samples."""

import importlib.util
import os
import pickle
import subprocess
import tempfile
from functools import cache
from pathlib import Path

import numpy as np

from benchmarks import lasso_peers
from benchmarks.common import LARGE, SMALL, draw, replicate, timed
from simstudy.plugins.seeds import Stream
from simstudy_estimators import paper
from simstudy_estimators.classes.hermite import HermiteBasis
from simstudy_estimators.classes.partitions import dyadic_cells, forest_nodes, strata
from simstudy_estimators.outcome.lasso import CrossFitLasso
from simstudy_estimators.solvers.conic import solve_by_cvxpy
from simstudy_estimators.solvers.features import Features
from simstudy_estimators.solvers.minimax import minimax_weights
from simstudy_estimators.solvers.problem import partial_effect_problem


def _problems(data, basis, propensity):
    x, w, y = data["x"], data["w"], data["y"]
    # The trees' features are drawn as the shared step draws them.
    rng = Stream(0).child("step", "extended_class", {"rule": "1se", "trees_on": "y"}).generator(0)
    extended = Features(basis, strata(propensity), dyadic_cells(x, w), forest_nodes(x, y, rng))
    return [partial_effect_problem(features, w) for features in (Features(basis), extended)]


_ecos_runs = {}


def _ecos(problem):
    """Return its seconds and weights. It takes minutes, so two benchmarks share one run."""
    key = problem.blocks[1].imbalance(problem.exact[1]).tobytes()
    if key not in _ecos_runs:
        _ecos_runs[key] = timed(lambda: solve_by_cvxpy(problem).gamma)
    return _ecos_runs[key]


def _plain_stack(sample):
    data = sample.data
    basis, w, y = HermiteBasis.of_degree(data["x"]).values, data["w"], data["y"]

    def fit(target, multiplier=None):
        return lasso_peers.cross_fit(lasso_peers.sklearn, basis, target, data["folds"], multiplier)[
            0
        ]

    r, propensity = fit(y), fit(w)
    tau, squares = fit(y - r, w - propensity), (w - propensity) ** 2
    plugin = (w - propensity) / np.maximum(fit(squares), paper.VARIANCE_FLOOR * squares.mean())
    plugin = (plugin - plugin.mean()) / np.sqrt(plugin.var() * squares.mean())
    minimax, plus = (_ecos(problem)[1] for problem in _problems(data, basis, propensity))
    oracle = (w - sample.oracle["e"]) / sample.oracle["v"]
    gammas = {"dr_plugin": plugin, "aml": minimax, "aml_plus": plus, "dr_oracle": oracle}
    estimates = {
        name: np.mean(tau + gamma * (y - r - (w - propensity) * tau))
        for name, gamma in gammas.items()
    }
    return estimates | {"mlin": np.mean(minimax * y), "mlin_plus": np.mean(plus * y)}


def replication():
    """Time all six estimators, against scikit-learn's lasso_path and cvxpy with ECOS."""
    sample = draw(SMALL)
    ours, (estimates, _) = timed(replicate, sample, repeats=7)
    theirs, plain = timed(_plain_stack, sample)
    gap = max(abs(estimates[name] - plain[name]) for name in plain)
    print(f"{SMALL}: {ours:.4f} s against {theirs:.1f} s, {theirs / ours:.0f}×; within {gap:.0e}")
    assert gap < 1e-3


def _dense_qp(problem):
    """½vᵀPv over v = (g, t₁, t₂), with Gv ≤ h and Av = b."""
    n = problem.exact.shape[1]
    rows, limits = [], []
    for b, block in enumerate(problem.blocks):
        matrix = block.features.rows(np.arange(len(block.features))) * block.multiplier
        bound = -np.outer(np.ones(len(matrix)), np.eye(2)[b])
        rows += [np.hstack([matrix, bound]), np.hstack([-matrix, bound])]
        limits += [block.target, -block.target]
    equalities = np.hstack([problem.exact, np.zeros((2, 2))])
    return np.eye(n + 2), np.vstack(rows), np.concatenate(limits), equalities, problem.exact_target


def _piqp(P, G, h, A, b):
    import piqp

    solver = piqp.DenseSolver()
    solver.settings.eps_abs = solver.settings.eps_duality_gap_abs = 1e-11
    solver.setup(*map(np.asfortranarray, (P, np.zeros(len(P)), A, b, G)), None, h)
    solver.solve()
    return solver.result.x[:-2] * (len(P) - 2)


def _daqp(P, G, h, A, b):
    import daqp

    sense = np.array([5] * len(b) + [0] * len(h), np.intc)
    lower = np.concatenate([b, np.full(len(h), -1e30)])
    solution = daqp.solve(
        P,
        np.zeros(len(P)),
        np.vstack([A, G]),
        np.concatenate([b, h]),
        lower,
        sense,
        primal_tol=1e-9,
    )
    return solution[0][:-2] * (len(P) - 2)


@cache
def _lasso_problem(cell):
    data = draw(cell).data
    basis, w, y = HermiteBasis.of_degree(data["x"]).values, data["w"], data["y"]
    r, propensity = (CrossFitLasso(basis, data["folds"]).fit(target).fitted for target in (y, w))
    return (
        data,
        basis,
        propensity,
        [(y, None), (w, None), (y - r, w - propensity), ((w - propensity) ** 2, None)],
    )


def _installed(name):
    if not (found := importlib.util.find_spec(name)):
        print(f"  {name}: not installed")
    return found


def weights():
    """Time both weight problems, leaving out the building of the dense solvers' matrices."""
    for cell in (SMALL, LARGE):
        problems = _problems(*_lasso_problem(cell)[:3])
        ours, answers = timed(
            lambda all: [minimax_weights(p).gamma for p in all], problems, repeats=7
        )
        print(f"{cell}: {ours:.4f} s")
        peers = {"daqp": lambda p: timed(_daqp, *_dense_qp(p))}
        if cell == SMALL:
            peers["piqp"] = lambda p: timed(_piqp, *_dense_qp(p))
            peers["clarabel"] = lambda p: timed(lambda: solve_by_cvxpy(p, "CLARABEL").gamma)
            peers["ecos"] = _ecos
        for name in filter(_installed, peers):
            seconds, gammas = zip(*map(peers[name], problems), strict=True)
            gap = max(
                np.linalg.norm(a - b) / np.linalg.norm(a)
                for a, b in zip(answers, gammas, strict=True)
            )
            print(f"  {name}: {sum(seconds):.2f} s, {sum(seconds) / ours:.0f}×; within {gap:.0e}")
            assert gap < 1e-3


def _adelie(basis, folds, fits):
    with tempfile.TemporaryDirectory() as folder:
        # Arrays go as lists, since the numpy versions differ.
        path = Path(folder, "problem.pickle")
        listed = [(y.tolist(), None if u is None else u.tolist()) for y, u in fits]
        path.write_bytes(pickle.dumps((basis.tolist(), folds.tolist(), listed)))
        subprocess.run([os.environ["ADELIE_PYTHON"], "-P", lasso_peers.__file__, path], check=True)
        return pickle.loads(path.read_bytes())


def lasso():
    """Time the four cross-fitted lassos. Set ADELIE_PYTHON to a Python that has adelie."""
    for cell, names in ((SMALL, ["sklearn", "celer", "skglm"]), (LARGE, ["sklearn"])):
        data, basis, _, fits = _lasso_problem(cell)

        def ours(full_path, basis=basis, data=data, fits=fits):
            fitter = CrossFitLasso(basis, data["folds"])
            return [fitter.fit(y, multiplier, full_path=full_path) for y, multiplier in fits]

        (seconds, answers), (whole, _) = timed(ours, False, repeats=7), timed(ours, True, repeats=3)
        print(f"{cell}: {seconds:.4f} s; {whole:.3f} s for the whole path, checked at every λ")
        for name in [*filter(_installed, names), *["adelie"] * ("ADELIE_PYTHON" in os.environ)]:
            problem = (basis, data["folds"], fits)
            theirs, peer = (
                _adelie(*problem)
                if name == "adelie"
                else lasso_peers.time_fits(getattr(lasso_peers, name), *problem)
            )
            same = sum(fit.chosen == step for fit, (_, step) in zip(answers, peer, strict=True))
            gap = max(
                np.sqrt(np.mean((fit.function - f) ** 2))
                for fit, (f, _) in zip(answers, peer, strict=True)
            )
            print(
                f"  {name}: {theirs:.2f} s, {theirs / seconds:.0f}×; "
                f"same λ in {same} of 4, fits within {gap:.0e}"
            )
            assert gap < 0.03
