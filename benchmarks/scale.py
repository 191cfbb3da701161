"""Where a replication's time goes, how it grows, and what the path shortcut changes."""

import tracemalloc
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from itertools import product
from sys import executable

import numpy as np

from benchmarks.common import CELLS, KS, SMALL, draw, replicate, timed, watched
from simstudy_estimators.auto import aml_auto
from simstudy_estimators.classes.hermite import HermiteBasis
from simstudy_estimators.outcome.lasso import CrossFitLasso
from simstudy_estimators.paper import aml_plus

SHORTCUT_REPS = 15


def _agreements(case):
    data = draw(*case).data
    fitter = CrossFitLasso(HermiteBasis.of_degree(data["x"]).values, data["folds"])
    same = []

    def fit(*args):
        full = fitter.fit(*args, full_path=True)
        same.append(full.chosen == fitter.fit(*args).chosen)
        return full.fitted

    y, w = data["y"] - fit(data["y"]), data["w"] - fit(data["w"])
    fit(y, w), fit(w**2)
    return same


def shortcut():
    """Count how often the shortened path picks the full path's λ, over all 32 cells."""
    cases = list(product(CELLS, range(SHORTCUT_REPS)))
    with ProcessPoolExecutor() as pool:
        found = list(pool.map(_agreements, cases))
    for design in KS:
        same = np.array(
            [result for (cell, _), result in zip(cases, found, strict=True) if cell[0] == design]
        )
        print(f"{design}: {same.sum()} of {same.size} fits ({same.mean():.1%})")


def profile():
    """Time each step of the six estimators over all 32 cells, and aml_auto."""
    replicate(draw(SMALL)), replicate(draw(SMALL), [aml_auto])
    steps, total, costs = Counter(), 0.0, np.zeros((len(CELLS), 2))
    cases = list(product(enumerate(CELLS), range(3)))
    for (place, cell), rep in cases:
        sample = draw(cell, rep)
        seconds, (_, workspace) = timed(replicate, sample)
        total += seconds
        for record in workspace.steps.values():
            steps[record.name] += record.seconds
        del sample.data["folds"], workspace
        costs[place] += [
            timed(replicate, sample, [estimator])[0] for estimator in (aml_auto, aml_plus)
        ]
    print(f"mean {total / len(cases):.3f} s")
    for name, seconds in [
        *steps.most_common(),
        ("the rest, chiefly the variance lasso", total - steps.total()),
    ]:
        print(f"  {name}: {seconds / total:.0%}")
    ratios = costs[:, 0] / costs[:, 1]
    print(
        f"aml_auto / aml_plus: {costs[:, 0].sum() / costs[:, 1].sum():.2f} overall, "
        f"at most {ratios.max():.2f} in a cell"
    )


def large_n():
    """Time n = 12,000 against n = 1,200, at p = 12. Memory is the peak of the arrays."""
    replicate(draw(SMALL))
    for design, (k, _) in KS.items():
        found = []
        for n in (1200, 12_000):
            tracemalloc.start()
            replicate(draw((design, n, 12, k)))
            peak = tracemalloc.get_traced_memory()[1] / 1e6
            tracemalloc.stop()
            found.append(
                (
                    np.mean(
                        [timed(replicate, draw((design, n, 12, k), rep))[0] for rep in range(3)]
                    ),
                    peak,
                )
            )
        (t0, m0), (t1, m1) = found
        print(
            f"{design}: {t0:.2f} s to {t1:.2f} s ({t1 / t0:.1f}×); "
            f"{m0:.0f} MB to {m1:.0f} MB ({m1 / m0:.1f}×)"
        )


_REAL_DATA = """
import simstudy as ss
data = ss.draw({!r}, n={}, p=20).data
ss.estimate(outcome=data["y"], treatment=data["w"], covariates=data["x"], estimator={!r})
"""


def real_data():
    """Time one estimate on 100,000 rows and 20 covariates."""
    arms, dose = "limited_overlap", "many_covariates"
    for design, name in [(arms, "aml_auto"), (arms, "aml_ate"), (dose, "aml_auto")]:
        seconds, memory, _ = watched([executable, "-c", _REAL_DATA.format(design, 100_000, name)])
        print(f"{name} on {design}: {seconds:.0f} s, {memory:.0f} MB")


def real_data_limit():
    """Time aml_auto on a million rows and 20 covariates, with two arms."""
    code = _REAL_DATA.format("limited_overlap", 1_000_000, "aml_auto")
    seconds, memory, _ = watched([executable, "-c", code])
    print(f"{seconds:.0f} s, {memory:.0f} MB")
