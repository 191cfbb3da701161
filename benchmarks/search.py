"""How often the search finds a pocket of low coverage, and one that is not there."""

import tempfile

import numpy as np

import simstudy as ss

SEARCHES = 20
SIDE = 0.05**0.25  # A box with this side fills 5% of the space.


@ss.design
def pocket(rng, corner: list, spread: float, a: float, b: float, c: float, d: float):
    gaps = np.array([a, b, c, d]) - corner
    return ss.Sample(rng.normal(0, spread if ((gaps > 0) & (gaps < SIDE)).all() else 1), 0.0)


@ss.estimator
def unit_se(y, ctx):
    return ss.Estimate(y, se=1.0)


def outcome(spread: float, seed: int) -> tuple[bool, bool]:
    """Return whether the search says that it found something, and whether that is the pocket."""
    corner, names = np.random.default_rng(seed).uniform(0, 1 - SIDE, 4), list("abcd")
    grid = {"design": pocket, "corner": [corner.tolist()], "spread": spread}
    study = ss.Study(grid=grid | dict.fromkeys(names, 0.5), estimators=[unit_se], reps=1, seed=seed)
    with tempfile.TemporaryDirectory() as out:
        between = dict.fromkeys(names, (0, 1))
        row = ss.search(study, "coverage", between=between, out=out, progress=False).iloc[0]
    gaps = row[names].to_numpy(float) - corner
    return row["found"], ((gaps > 0) & (gaps < SIDE)).all()


def pockets():
    """Search four parameters for a box of 5% of the space, with 20,000 replications."""
    for coverage, spread in ((0.80, 1.529), (0.88, 1.261), (0.95, 1.0)):
        found, inside = np.array([outcome(spread, seed) for seed in range(SEARCHES)]).T
        print(
            f"Coverage {coverage:.2f} in the pocket: of {SEARCHES} searches, {found.sum()} found "
            f"something, and {(found & inside).sum()} the pocket.",
            flush=True,
        )
