"""What a call of an R plugin costs beyond the same call in a loop in R."""

import subprocess
import tempfile
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

import simstudy as ss

REPS = 3000
CODE = """
trial <- function(n) {
  d <- data.frame(w = rbinom(n, 1, 0.5), x = rnorm(n), site = factor(rep(c("a", "b"), n / 2)))
  d$y <- d$w + d$x + rnorm(n)
  list(data = d, truth = 1)
}
ancova <- function(data) {
  fit <- coef(summary(lm(y ~ w + x, data)))
  list(value = fit["w", 1], se = fit["w", 2], df = nrow(data) - 3)
}
"""
LOOP = f"""
source("methods.R"); d <- trial(50)$data
cat(system.time(for (i in 1:{REPS}) trial(50))[[3]], "")
cat(system.time(for (i in 1:{REPS}) ancova(d))[[3]])
"""


@ss.design
def in_python(rng, n: int):
    w, x = rng.integers(2, size=n), rng.normal(size=n)
    site = pd.Categorical(np.resize(["a", "b"], n))
    return ss.Sample(
        pd.DataFrame({"w": w, "x": x, "site": site, "y": w + x + rng.normal(size=n)}), 1.0
    )


def calls():
    """Time lm on 50 rows, from a design in R and from one in Python, against a loop in R."""
    with tempfile.TemporaryDirectory() as folder:
        Path(folder, "methods.R").write_text(CODE)
        loop = partial(subprocess.check_output, ["Rscript", "-e", LOOP], cwd=folder)
        before = loop().split()
        grid = {"design": ["trial", in_python], "n": 50}
        study = ss.Study(
            grid=grid, estimators=["ancova"], reps=REPS, plugins=[f"{folder}/methods.R"]
        )
        rows = ss.run(study, Path(folder, "out"), workers=1, progress=False).replications
        design, estimator = 1000 / REPS * np.array([before, loop().split()], float).mean(axis=0)
    print(f"loop in R: design {design:.2f} ms, estimator {estimator:.2f} ms")
    for name, own in rows.groupby("design"):
        call, whole = 1000 * own[["seconds", "worker_seconds"]].mean()
        print(f"{name}: estimator {call:.2f} ms, whole replication {whole:.2f} ms")
