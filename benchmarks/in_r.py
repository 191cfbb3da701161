"""Studies in R on one worker, against a loop in R and against SimDesign."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path
from shutil import rmtree
from typing import NamedTuple

import numpy as np

from benchmarks.common import timed
from benchmarks.runner import SIMSTUDY


class Workload(NamedTuple):
    code: str  # This defines the design `draw(n)` and the estimators.
    estimators: list[str]
    reps: int


SIZES = [20, 30, 40, 50, 60, 70, 80, 90]
WORKLOADS = {
    "t tests": Workload(
        """
        draw <- function(n) list(data = list(a = rnorm(n), b = rnorm(n, sd = 2)))
        student <- function(data) list(p = t.test(data$a, data$b, var.equal = TRUE)$p.value)
        welch <- function(data) list(p = t.test(data$a, data$b)$p.value)
        """,
        ["student", "welch"],
        2000,
    ),
    "lm": Workload(
        """
        draw <- function(n) {
          d <- data.frame(w = rbinom(n, 1, 0.5), x = rnorm(n))
          d$y <- d$w + d$x + rnorm(n)
          list(data = d, truth = 1)
        }
        ancova <- function(data) {
          fit <- coef(summary(lm(y ~ w + x, data)))
          list(value = fit["w", 1], se = fit["w", 2], df = nrow(data) - 3)
        }
        """,
        ["ancova"],
        2500,
    ),
}
LOOP = "for (n in sizes) colMeans(t(replicate(reps, analyse(draw(n)$data))))"
SIMDESIGN = """
SimDesign::runSimulation(SimDesign::createDesign(n = sizes), reps, verbose = FALSE,
  generate = function(condition, fixed_objects) draw(condition$n)$data,
  analyse = function(condition, dat, fixed_objects) analyse(dat),
  summarise = function(condition, results, fixed_objects) colMeans(results))
"""


def calls():
    """Time whole studies in R, from the command to the table, with a loop in R and SimDesign."""
    for name, workload in WORKLOADS.items():
        with tempfile.TemporaryDirectory() as folder:
            seconds = _seconds(workload, Path(folder))
        ratios = (f"{k} {v:.1f} s ({v / seconds['loop']:.2f})" for k, v in seconds.items())
        print(f"{name}, {workload.reps * len(SIZES):,} replications:", ", ".join(ratios))


def _seconds(workload, folder):
    run = partial(subprocess.run, cwd=folder, capture_output=True, check=True)
    (folder / "m.R").write_text(workload.code)
    (folder / "study.toml").write_text(
        f'reps = {workload.reps}\nplugins = ["m.R"]\nestimators = {workload.estimators}\n'
        f'[[grid]]\ndesign = "draw"\nn = {SIZES}\n'
    )
    results = ", ".join(f"{name} = {name}(data)" for name in workload.estimators)
    start = (
        f'source("m.R"); reps <- {workload.reps}; sizes <- c({str(SIZES)[1:-1]})\n'
        f"analyse <- function(data) unlist(list({results}))\n"
    )

    def in_r(code):
        (folder / "script.R").write_text(start + code)
        run(["Rscript", "script.R"])

    def with_simstudy():
        run([*SIMSTUDY, "run", "study.toml", "--workers", "1"])
        rmtree(folder / "results")

    contenders = {"loop": partial(in_r, LOOP), "simstudy": with_simstudy}
    try:
        in_r("library(SimDesign)")
        contenders["SimDesign"] = partial(in_r, SIMDESIGN)
    except subprocess.CalledProcessError:
        print("SimDesign is not installed.")
    # They take turns, since a shared machine's speed drifts.
    rounds = [[timed(contender)[0] for contender in contenders.values()] for _ in range(3)]
    return dict(zip(contenders, np.median(rounds, axis=0), strict=True))
