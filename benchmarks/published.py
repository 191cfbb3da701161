"""The default estimator against least squares, on designs after other people's papers."""

import tempfile

import simstudy as ss
from benchmarks import published_designs as designs
from benchmarks.worst_case import SEED, least_squares

REPS = 60
GRID = [
    {"design": designs.powers, "baseline": ["steps", "linear", "quadratic"]},
    {"design": designs.nie_wager, "setup": ["A", "B", "C", "D"]},
    {"design": [designs.hahn, designs.wager_athey, designs.lunceford, designs.setoguchi]},
    {"design": [designs.hainmueller, designs.friedman, designs.athey]},
    {"design": [designs.belloni, designs.chernozhukov]},
]


def compare() -> None:
    """Compare the default estimator with least squares on published designs."""
    study = ss.Study(grid=GRID, estimators=["aml_auto", least_squares], reps=REPS, seed=SEED)
    with tempfile.TemporaryDirectory() as out:
        measures = ss.run(study, out, progress=False).measures()
    shown = ["design", "baseline", "setup", "estimator", "bias", "rmse", "coverage"]
    print(measures[shown].round(3).to_string(index=False))
