import sqlite3
import warnings
from dataclasses import dataclass
from pathlib import Path

import numpy as np

import simstudy as ss

np.set_printoptions(precision=3)
warnings.simplefilter("error", RuntimeWarning)
HERE = Path(__file__).resolve().parent
FILES = {"weight": str(HERE / "weight.txt")}
CONNECTION = sqlite3.connect(":memory:")
REMEMBERED = {}


@dataclass(frozen=True)
class Scenario:
    n: int


def remembered(rng=None):
    if 0 not in REMEMBERED:
        REMEMBERED[0] = 0.5
    return REMEMBERED[0]


remembered()


@ss.design
def weighted(rng, path: Path = HERE / "weight.txt", text: str = FILES["weight"]):
    return ss.Sample(float(path.read_text()) * rng.normal(size=5), 0.0)


@ss.design
def planned(rng, scenario=Scenario(5)):
    return ss.Sample(rng.normal(size=scenario.n), 0.0)


def step(y, ctx, scenario):
    return ctx.rng.normal()


@ss.estimator(depends=["lines.txt"])
def jittered(y, ctx, scenario=Scenario(2)):
    weight = float(Path(FILES["weight"]).read_text()) + remembered() + CONNECTION.total_changes
    return weight * y.mean() + ctx.rng.normal() + ctx.shared(step, scenario=scenario)
