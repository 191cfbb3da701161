"""A plugin in R gives what it gives in a plain R session, in blocks of calls or one at a time."""

import io
import re
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from helpers import ROOT, cli, edit, needs_r_package, program, write

import simstudy as ss
from simstudy.plugins.r.catalogue import RCatalogue
from simstudy.plugins.seeds import Stream
from simstudy.running.independence import PROBES

REPS = PROBES + 10  # The probed replications are made one call at a time, and the rest in blocks.
NORMAL = "draw <- function() list(data = rnorm(20), truth = 0)\n"
# This applies one estimator to each sample, and needs nothing of simstudy but the seeds.
PLAIN_SESSION = """
set.seed(0); source("m.R"); name <- commandArgs(TRUE)
seeds <- matrix(readBin("seeds", "integer", 1e6), 626)
for (rep in seq_len(ncol(seeds) / 2)) {
  .Random.seed <- seeds[, 2 * rep - 1]; data <- draw()$data
  .Random.seed <- seeds[, 2 * rep]; result <- get(name)(data)
  cat(sprintf("%.17g\\n", unlist(result)[[1]]))
}
"""


class Habit(NamedTuple):
    code: str
    package: str = "base"
    estimators: tuple[str, ...] = ("first",)


HABITS = {
    "data.table": Habit(
        """
        library(data.table)
        draw <- function() list(data = list(d = data.table(x = rnorm(9))), truth = 0)
        prepare <- function(d) d[, y := 2 * x]
        first <- function(data) { prepare(data$d); set(data$d, 1L, "x", 9); mean(data$d$y) }
        second <- function(data) mean(data$d$x) + ncol(data$d)
        """,
        "data.table",
        ("first", "second"),
    ),
    "tibble": Habit(
        """
        draw <- function() list(data = tibble::tibble(x = rnorm(9), y = x^2), truth = 0)
        first <- function(data) tibble::tibble(value = mean(data[, "y"][[1]]), se = 1)
        """,
        "tibble",
    ),
    "options": Habit(
        NORMAL
        + """
        first <- function(data) { options(my.trim = 0.4, digits = 3); second(data) }
        second <- function(data) mean(data, trim = getOption("my.trim", 0)) + getOption("digits")
        """,
        estimators=("first", "second"),
    ),
    "locale": Habit(
        'if (capabilities("ICU")) icuSetCollate(locale = "en")\n'
        + NORMAL
        + """
        first <- function(data) {
          Sys.setlocale("LC_COLLATE", "C"); icuSetCollate(locale = "ASCII"); second(data)
        }
        second <- function(data) mean(data) + order(c("control", "Treated"))[1]
        """,
        estimators=("first", "second"),
    ),
    "reported errors": Habit(
        NORMAL
        + """
        fit <- function(y) if (mean(y) > 0) stop("no convergence") else mean(y)
        report <- function(y, say) tryCatch(fit(y), error = function(e) { say(e); median(y) })
        first <- function(data) report(data, message)
        second <- function(data) report(data, warning)
        third <- function(data) report(data, signalCondition)
        """,
        estimators=("first", "second", "third"),
    ),
    "connections": Habit(
        "rm(list = ls()); closeAllConnections()\n"
        + NORMAL
        + "first <- function(data) { sink(tempfile()); closeAllConnections(); sample(data, 1) }"
    ),
    "environment": Habit(
        """
        draw <- function() list(data = list2env(list(x = rnorm(3))), truth = 0)
        first <- function(data) { data$x <- data$x + 1; mean(data$x) }
        second <- function(data) data.frame(value = mean(data$x), se = 1)
        """,
        estimators=("first", "second"),
    ),
    "lme4": Habit(
        """
        draw <- function() list(data = data.frame(g = gl(4, 3), y = rnorm(12)), truth = 0)
        first <- function(data) lme4::fixef(lme4::lmer(y ~ (1 | g), data))
        """,
        "lme4",
    ),
    "Rcpp": Habit(
        'Rcpp::sourceCpp("fast.cpp")\n'
        + NORMAL
        + "first <- function(data) shifted(data)\nsecond <- function(data) data[1]",
        "Rcpp",
        ("first", "second"),
    ),
}
CPP = """
#include <Rcpp.h>
// [[Rcpp::export]]
double shifted(Rcpp::NumericVector x) { x[0] += 1; return x[0]; }
"""


@pytest.fixture(autouse=True)
def needs_r():
    program("Rscript")


def run(code, estimators, reps=REPS, **keys):
    write("m.R", code + "\n")
    keys = {"grid": {"design": "draw"}, "plugins": ["m.R"], "reps": reps} | keys
    return ss.run(ss.Study(estimators=estimators, **keys), "out", workers=1, progress=False)


def in_plain_r(name):
    design = Stream(0, "design", "draw", {})
    header = np.array([10403, 624], np.int32).tobytes()  # This is R's default generator.
    streams = (design, design.child("estimator", name, {}))
    seeds = (header + s.generator(rep).bytes(624 * 4) for rep in range(REPS) for s in streams)
    Path("seeds").write_bytes(b"".join(seeds))
    printed = subprocess.check_output(["Rscript", write("plain.R", PLAIN_SESSION), name])
    return list(map(float, printed.split()))


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n in ("lme4", "Rcpp"))) for n in HABITS]
)
def test_a_habit_gives_what_it_gives_in_plain_r(name):
    habit = HABITS[name]
    needs_r_package(habit.package)
    write("fast.cpp", CPP)
    rows = run(habit.code, list(habit.estimators)).replications
    for estimator in habit.estimators:
        assert rows[rows["estimator"] == estimator]["estimate"].tolist() == in_plain_r(estimator)


def test_what_would_stop_plain_r_is_an_error_and_nothing_else_is(capfd):
    needs_r_package("rlang")
    code = """
    options(error = function() quit(status = 1))
    custom <- function(data) stop(structure(list(message = "why"), class = c("my", "condition")))
    promoted <- function(data) withCallingHandlers(warning("why"), warning = function(w) stop(w))
    caught <- function(data) tryCatch(warning("why"), warning = function(w) stop(w))
    tidy <- function(data) rlang::abort("why")
    told <- function(data) { message(simpleError("why")); 1 }
    warned <- function(data) { warning(simpleError("why")); 1 }
    """
    stopping, reporting = ["custom", "promoted", "caught", "tidy"], ["told", "warned"]
    rows = run(NORMAL + code, stopping + reporting).replications.set_index("estimator")
    assert set(rows.loc[stopping, "status"]) == {"error"}
    assert rows.loc[stopping, "message"].str.endswith("why").all()
    assert set(rows.loc[reporting, "status"]) == {"ok"}
    assert rows.loc[reporting, "warnings"].str.endswith("why").all()
    assert "Error in" not in capfd.readouterr().err


def test_endless_recursion_is_an_error():
    rows = run(NORMAL + "endless <- function(data) endless(data + 1)", ["endless"], 1).replications
    assert re.search("C stack usage|nested too deeply", rows["message"].item())


@pytest.mark.slow
def test_a_compiled_function_counts_by_its_source():
    needs_r_package("Rcpp")
    write("fast.cpp", CPP)
    path = write("m.R", HABITS["Rcpp"].code).resolve()

    def digests():
        return RCatalogue([path], path.parent).function("estimator", "first").parts

    before = digests()
    assert digests() == before
    edit("fast.cpp", "+= 1", "+= 2")
    assert digests() != before


@pytest.mark.slow
def test_mclapply_repeats_with_the_generator_that_the_file_chose():
    code = NORMAL + "first <- function(data) parallel::mclapply(1:2, rnorm, mc.cores = 2)[[1]]"
    results = run('RNGkind("L\'Ecuyer-CMRG")\n' + code, ["first"])
    assert results.replications["estimate"].nunique() == REPS
    assert (
        ss.replay(results, rep=REPS - 1)["estimate"][0] == results.replications["estimate"].iloc[-1]
    )
    write("m.R", code)
    study = ss.Study(grid={"design": "draw"}, estimators=["first"], plugins=["m.R"], reps=2)
    (advice,) = ss.check(study)["estimator first"]
    assert "RNGkind" in advice and "ctx" not in advice


def test_files_draw_their_own_numbers_and_a_parameter_leaves_the_data_alone():
    write("x.R", "X <- rnorm(1)\n")
    code = NORMAL + "Z <- rnorm(1)\nfirst <- function(data, ...) length(data) + (X == Z)"
    results = run(code, [{"name": "first", "d": 3}], plugins=["x.R", "m.R"])
    assert set(results.replications["estimate"]) == {20}


MIXED_RESULTS = """
draw <- function() {
  if (runif(1) < 0.1) stop("no sample")
  mu <- rnorm(1)
  list(data = rnorm(5, mu), truth = c(a = mu, b = 1), oracle = mu)
}
both <- function(data) {
  if (data[1] > 1.5) message("large")
  se <- if (data[2] > 1) NA else if (data[2] < -1.5) -1 else sd(data)
  list(value = c(b = data[2], a = data[1]), se = se, df = 4, extras = list(top = max(data)))
}
limits <- function(data, oracle) {
  list(a = list(value = oracle, ci = data[1:2], level = 0.9), b = list(reject = data[1] > 0))
}
attr(limits, "oracle") <- TRUE
model <- function(data) if (data[1] < -1) stop("no fit") else lm(data ~ 1)
noisy <- function(result, sample) c(u = runif(1), sum = sum(sample$data) + length(result))
"""


@pytest.mark.parametrize("scores", [[], ["noisy"]])
@pytest.mark.slow
def test_blocks_give_the_rows_of_single_calls(scores, monkeypatch):
    from simstudy.running import independence

    def rows():
        stored = run(MIXED_RESULTS, ["both", "limits", "model"], 120, scores=scores).replications
        Path("out").rename(f"out-{independence.PROBES}")
        return stored.drop(columns=["seconds", "worker_seconds"])

    in_blocks = rows()
    monkeypatch.setattr(independence, "PROBES", 120)
    pd.testing.assert_frame_equal(in_blocks, rows())
    assert "RMessage: large" in set(in_blocks["warnings"])


@pytest.mark.slow
def test_a_crash_or_a_hang_in_a_block_costs_one_row():
    code = """
    draw <- function() list(data = runif(1), truth = 0)
    sound <- function(data) data
    risky <- function(data) { if (data > 0.97) quit(status = 3); while (data < 0.02) {}; data }
    """
    rows = run(code, ["risky", "sound"], 120, timeout=1).replications.set_index("rep")
    draws, risky = (
        rows[rows["estimator"] == "sound"]["estimate"],
        rows[rows["estimator"] == "risky"],
    )
    expected = np.select([draws > 0.97, draws < 0.02], ["crash", "timeout"], "ok")
    assert risky["status"].tolist() == expected.tolist()
    assert set(expected[PROBES:]) == {"crash", "timeout", "ok"}


def block_in_manual(title):
    manual = (ROOT / "docs" / "r.md").read_text("utf-8")
    return write(title, re.search(rf'title="{title}"\n(.*?)```', manual, re.DOTALL)[1])


WITH_SIMDESIGN = """
suppressMessages(library(SimDesign)); source("simdesign.R")
design <- createDesign(N = c(10, 40), shape = list(c(2, 2), c(8, 4)))
both <- function(...) c(Analyse(...), Test(...))
means <- function(condition, results, fixed_objects) c(colMeans(results[1:2]), EDR(results[3:4]))
found <- runSimulation(design, 2000, Generate, both, means,
  fixed_objects = fixed_objects, seed = 1:4, verbose = FALSE, save = FALSE)
found <- as.data.frame(found)[order(design$N), c("mean", "trimmed", "t", "signed_rank")]
write.csv(found, row.names = FALSE)
"""


@pytest.mark.slow
def test_the_manuals_recipe_agrees_with_simdesign():
    needs_r_package("SimDesign")
    block_in_manual("simdesign.R")
    summary = ss.run(block_in_manual("simdesign.toml"), reps=2000).summary
    printed = subprocess.check_output(["Rscript", write("sd.R", WITH_SIMDESIGN)])
    for name, theirs in pd.read_csv(io.BytesIO(printed)).items():
        measure = "mean_estimate" if name in ("mean", "trimmed") else "rejection_rate"
        ours = summary[(summary["estimand"] == name) & (summary["reps"] > 0)]
        # Two independent runs differ by √2 standard errors, and rates near 1 have almost none.
        allowed = 4 * np.sqrt(2) * ours[f"{measure}_mcse"].to_numpy() + 0.002
        assert (abs(ours[measure].to_numpy() - theirs) < allowed).all(), name


def test_the_manuals_lines_give_a_long_frame():
    block_in_manual("methods.R")
    summary = ss.run(block_in_manual("trial.toml"), reps=5, workers=1).summary
    cli("table", "results/trial", "--measures", "bias,rmse,coverage", "--out", "measures.csv")
    code = f'source("{block_in_manual("long.R")}"); write.csv(long)'
    long = pd.read_csv(io.BytesIO(subprocess.check_output(["Rscript", "-e", code])))
    rmse = long[long["measure"] == "rmse"]
    assert rmse["value"].tolist() == pytest.approx(summary["rmse"].tolist())
    assert rmse["estimator"].tolist() == ["Adjusted for x", "Unadjusted"] * 2
