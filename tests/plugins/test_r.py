"""Plugins in R, alone and beside Python's."""

import os
import shutil
import signal
import subprocess
import sys
from datetime import date, timedelta
from pathlib import Path
from zipfile import ZipFile

import numpy as np
import pandas as pd
import psutil
import pytest
from helpers import (
    SIMSTUDY,
    cli,
    computed,
    edit,
    needs_r_package,
    numbers,
    program,
    wait_for,
    write,
)

import simstudy as ss
from simstudy.plugins.r.catalogue import RCatalogue
from simstudy.plugins.r.encoding import encoded
from simstudy.plugins.r.process import running
from simstudy.plugins.r.serialization import Opaque
from simstudy.plugins.r.values import in_python

TRIAL = """
source("helpers.R")
trial <- function(n, effect = 0.5) {
  d <- data.frame(w = rep(0:1, n / 2), x = rnorm(n))
  d$y <- effect * d$w + d$x + noise(n)
  list(data = d, truth = effect)
}
ancova <- function(data, formula = "y ~ w + x") {
  cat("fitting\\n")
  fit <- coef(summary(lm(as.formula(formula), data)))
  list(value = fit["w", 1], se = fit["w", 2], df = nrow(data) - 3)
}
guess <- function(data) rnorm(1)
"""


@pytest.fixture(autouse=True)
def needs_r():
    program("Rscript")


def project(more="", estimators='["ancova", "guess"]', reps=6, top="", design="trial", at="."):
    write(f"{at}/helpers.R", "noise <- function(n) rnorm(n)\n")
    write(f"{at}/methods.R", TRIAL + more)
    keys = f'reps = {reps}\nplugins = ["methods.R"]\nestimators = {estimators}\n{top}'
    return write(f"{at}/study.toml", f'{keys}\n[[grid]]\ndesign = "{design}"\nn = 20\n')


def run(study, out="out", **options):
    return ss.run(study, out, **{"workers": 1} | options)


@pytest.fixture
def r():
    """Call R code, as an estimator's body, on a Python value."""
    path = write("any.R", "evaluate <- function(data, code) eval(parse(text = code))").resolve()
    catalogue = RCatalogue([path], path.parent)
    function = catalogue.function("estimator", "evaluate")
    ctx = type("Context", (), {"rng": np.random.default_rng(0)})
    with running(catalogue.program):
        yield lambda code, data=None: in_python(function(data, ctx, code=code).packed)


def test_values_cross_both_ways_exactly(r):
    frame = pd.DataFrame(
        {
            "x": [np.pi, np.nan, -np.inf],
            "count": pd.array([1, None, 3], "Int64"),
            "whole": [1, 2, 3],
            "flag": pd.array([True, None, False], "boolean"),
            "arm": pd.Categorical(["b", None, "a"], ["b", "unused", "a"], ordered=True),
            "naïve text": ["é", None, "NA"],
            "day": np.array(["2020-02-29", "NaT", "1960-01-01"], "datetime64[us]"),
        }
    )
    in_r = """data.frame(
      x = c(pi, NA, -Inf), count = c(1L, NA, 3L), whole = 1:3, flag = c(TRUE, NA, FALSE),
      arm = ordered(c("b", NA, "a"), c("b", "unused", "a")), `naïve text` = c("é", NA, "NA"),
      day = as.Date(c("2020-02-29", NA, "1960-01-01")), check.names = FALSE)"""
    assert r(f"identical(data, {in_r})", frame) is True
    pd.testing.assert_frame_equal(r(in_r), frame)

    cube = np.arange(24.0).reshape(2, 3, 4)
    assert r("data[2, 1, 3]", cube) == cube[1, 0, 2]
    given = {"m": cube[0], "v": np.array([True, False]), "inner": {"k": 3, "s": "a", "no": None}}
    np.testing.assert_equal(r("data", given), given)
    assert r("identical(data, c(a = 1, b = 2))", pd.Series({"a": 1.0, "b": 2.0})) is True
    assert r("c(a = 1, b = 2)").to_dict() == {"a": 1, "b": 2}
    assert r("data", np.array([2**40, 1])).tolist() == [2**40, 1]
    assert r("list(f = y ~ x, n = 1:2 + 0)[[1]]") == Opaque("formula")
    assert r("lm(mpg ~ wt, mtcars)")["coefficients"]["wt"] == pytest.approx(-5.344472)
    assert r("d <- data.frame(y = 1:2); d$x <- diag(2); d").columns.tolist() == ["y", "x.1", "x.2"]
    assert r("mtcars[0, ]").shape == (0, 11) and r("mtcars").index[0] == "Mazda RX4"
    for inexact in (2**60, [2**53 + 1, 0.5], pd.Categorical([1, "1"]), np.array([1], "m8[M]")):
        with pytest.raises((OverflowError, TypeError), match="R cannot hold"):
            encoded(inexact)


def test_an_index_that_says_something_becomes_row_names(r):
    frame = pd.DataFrame({"g": ["a", "b"], "k": [7, 3], "y": [1.0, 2.0]}, [5, 9])
    days = pd.to_datetime(["2020-01-01", "2020-01-02"])
    for indexed, names in (
        (frame, ["1", "2"]),
        (frame.set_index("k"), ["7", "3"]),
        (frame.groupby(["g", "k"]).mean(), ["a.7", "b.3"]),
        (frame.set_index(days), ["2020-01-01", "2020-01-02"]),
    ):
        assert r("rownames(data)", indexed).tolist() == names


def test_times_and_durations_cross_both_ways(r):
    noon = pd.to_datetime(["2020-01-01 12:00:00.25"])
    for zone in ("+02:00", "-03:30", "Europe/Oslo", "UTC"):
        times = pd.DataFrame({"at": noon.tz_localize(zone)})
        assert r("format(data$at, '%H:%M')", times) == "12:00"
        assert r("data", times)["at"][0].isoformat() == times["at"][0].isoformat()
    assert r("as.POSIXlt('2020-01-01 12:00', tz = 'Asia/Tokyo')").isoformat().endswith("+09:00")
    assert r("as.difftime(c(1.5, NA), units = 'hours')").tolist() == [timedelta(minutes=90), None]
    stays = pd.Series(pd.to_timedelta([36, None], "h"))
    assert r("as.numeric(data, units = 'days')", stays) == pytest.approx([1.5, np.nan], nan_ok=True)
    days = {"one": date(2020, 2, 29), "several": [date(2020, 3, 1), None], "gap": timedelta(1)}
    assert r("format(data$one + data$gap) == format(data$several[1])", days) is True
    with pytest.raises(OverflowError, match="infinite Date"):
        r("as.Date('2020-01-01') + Inf")


def test_integer64_arrives_exactly(r):
    needs_r_package("bit64")
    assert r("bit64::as.integer64(c('9007199254740993', NA))").tolist() == [2**53 + 1, pd.NA]


@pytest.mark.slow
def test_numbers_depend_on_the_study_alone(client):
    study = project(at="a b")
    one = run(study)
    run(study, "parts", reps=2)
    assert numbers(ss.run(study, "parts", client=client)).equals(numbers(one))
    assert one.replications["estimate"].nunique() == 12
    assert one._manifest.libraries["R"][0].isdigit()
    sample = ss.redraw(one, rep=4)
    columns = np.column_stack([sample.data["w"], sample.data["x"], np.ones(20)])
    expected = np.linalg.lstsq(columns, sample.data["y"])[0][0]
    assert one.replications["estimate"][4] == pytest.approx(expected)


@pytest.mark.slow
def test_the_languages_mix():
    more = """
    model <- function(data) lm(y ~ x, data)
    slope_error <- function(result, sample) coef(result)["x"] - sample$oracle$slope
    attr(slope_error, "better") <- "low"
    knowing <- function(data, oracle, lambda = -1, conf.level = 0.9)
      oracle$slope * lambda * conf.level
    attr(knowing, "oracle") <- TRUE
    doubled <- function(result, sample) 2 * result$value + sample$truth
    """
    project(more)

    @ss.design
    def line(rng):
        x = rng.normal(size=9)
        return ss.Sample(pd.DataFrame({"x": x, "y": 3 * x}), oracle={"slope": 2.0, "f": len})

    @ss.score
    def python_slope(result, sample):
        return result["coefficients"]["x"]

    @ss.estimator
    def treated(data, ctx):
        return ss.Estimate(data["w"].sum())

    def estimates(name, **keys):
        study = ss.Study(reps=1, plugins=["methods.R"], **keys)
        return run(study, name).replications["estimate"].tolist()

    scores = ["slope_error", python_slope]
    grid = {"design": line}
    assert estimates("a", grid=grid, estimators=["model"], scores=scores) == pytest.approx([1, 3])
    assert estimates("b", grid=grid, estimators=[{"name": "knowing", "conf.level": 2}]) == [-4]
    grid = {"design": "trial", "n": 8}
    assert estimates("c", grid=grid, estimators=[treated], scores=["doubled"]) == [4, 8.5]


def test_results_as_r_users_write_them():
    more = """
    two <- function(n) list(data = n, truth = c(p = 0.5, mu = 1))
    fit <- lm(mpg ~ wt, mtcars)
    named <- function(data) coef(fit)["wt"]
    fields <- function(data) c(value = 1, se = 2)
    limits <- function(data) list(value = coef(fit)[2], ci = confint(fit, "wt"), extras = c(k = 2))
    test <- function(data) list(p = t.test(1:3)$p.value, region = list(c(-Inf, 0), c(1, 2)))
    by_name <- function(data) list(p = 0.25)
    table <- function(data) list(value = c(mu = 3, p = 2), ci = rbind(mu = c(0, 4), p = c(1, 5)))
    """
    names = ["named", "fields", "limits", "test"]
    rows = run(project(more, names, 1)).replications
    assert rows["estimate"][:3].tolist() == pytest.approx([-5.344472, 1, -5.344472])
    assert (rows["se"][1], rows["extra_k"][2], rows["region"].notna()[3]) == (2, 2, True)
    assert (rows["ci_low"][2], rows["p_value"][3]) == pytest.approx((-6.486308, 0.0741799))
    rows = run(project(more, ["by_name", "table"], 1, design="two"), "two").replications
    found = rows[["estimand", "estimate", "ci_high"]].fillna(0).to_numpy().tolist()
    assert found == [["p", 0.25, 0], ["mu", 3, 4], ["p", 2, 5]]


def test_each_failure_costs_one_row(capfd):
    more = """
    inner <- function() stop("no convergence")
    counted <- function(n) list(data = runif(1), truth = 0)
    failing <- function(data) { warning("careful"); options(warn = 2); inner() }
    hanging <- function(data) repeat {}
    quitting <- function(data) quit(status = 3)
    crashing <- function(data) tools::pskill(Sys.getpid(), 11)
    sound <- function(data) { as.numeric("a"); data }
    """
    names = ["failing", "sound", "hanging", "quitting", "crashing"]
    rows = run(project(more, names, 1, "timeout = 1", "counted")).replications
    assert rows["status"].tolist() == ["error", "ok", "timeout", "crash", "crash"]
    assert rows["message"][0] == "RError: in inner(): no convergence"
    assert rows["warnings"][0] == "RWarning: in failing(data): careful"
    assert "NAs introduced" in rows["warnings"][1]
    assert "code 3" in rows["message"][3] and "SIGSEGV" in rows["message"][4]
    ss.replay("out", estimator="failing")
    assert "1: failing(data)\n  2: inner()\n  3: stop(" in capfd.readouterr().err
    assert not [child for child in psutil.Process().children(True) if child.name() == "R"]


@pytest.mark.skipif(sys.platform == "win32", reason="it sends POSIX signals")
def test_r_ignores_ctrl_c_and_ends_with_a_killed_run():
    more = 'stuck <- function(data) { cat(Sys.getpid(), file = "pid"); repeat Sys.sleep(0.01) }'
    driver = subprocess.Popen([*SIMSTUDY, "run", project(more, '["stuck"]', 1), "--workers", "1"])
    try:
        wait_for(Path("pid").exists)
        r = psutil.Process(int(wait_for(Path("pid").read_text)))
        r.send_signal(signal.SIGINT)
        with pytest.raises(psutil.TimeoutExpired):
            r.wait(0.5)
    finally:
        driver.kill()
        driver.wait()
    wait_for(lambda: not r.is_running() or r.status() == psutil.STATUS_ZOMBIE, 10)


@pytest.mark.slow
def test_edits_are_noticed_and_comments_are_not():
    more = """
    shift <- as.numeric(readLines("shift.txt"))
    mean.mine <- function(x) 1
    method <- function(data) mean(structure(0, class = "mine")) + shift
    reading <- function(data) scan(paste0("k", 1, ".txt"), quiet = TRUE)
    """
    write("shift.txt", "1\n")
    write("k1.txt", "1\n")
    study = project(more, '["guess", "method", "reading"]', 2)
    run(study)
    edit("helpers.R", "(n) ", "(n)   # a comment\n")
    edit("methods.R", "guess", "# a note\nguess")
    assert computed(run(study)) == [6]
    edit("methods.R", "function(x) 1", "function(x) 2")
    edit("k1.txt", "1", "5")
    assert computed(results := run(study))[1:] == [4]
    assert results.summary["bias"][1:].tolist() == [2.5, 4.5]
    edit("helpers.R", "rnorm(n)", "2 * rnorm(n)")
    assert computed(run(study))[2:] == [6]


def test_a_worker_needs_none_of_the_files():
    project(at="project")
    folder = Path("project").resolve()
    catalogue = RCatalogue([folder / "methods.R"], folder)
    shutil.rmtree(folder)
    with running(catalogue.program):
        sample = catalogue.function("design", "trial")(np.random.default_rng(0), n=4)
        assert in_python(sample.data.packed).shape == (4, 3)


@pytest.mark.slow
def test_a_new_study_runs_and_a_fixed_seed_is_found():
    assert cli("new", "demo", "--language", "r").exit_code == 0
    assert run("demo/study.toml", reps=3).summary["reps"].tolist() == [3] * 8
    assert "trimmed(data, trim = 0)" in cli("list", "demo/plugins.R").stdout
    project("fixed <- function(n) { set.seed(1); trial(n) }", '["guess"]', design="fixed")
    problems = ss.check("methods.R")
    assert "Take out set.seed" in problems["design fixed"][0] and not problems["estimator guess"]


@pytest.mark.parametrize(
    ("more", "estimators", "message"),
    [
        ("f <- function( {", '["guess"]', "methods.R failed to load.*methods.R:14"),
        ("library(absent)", '["guess"]', "no package called .absent"),
        ("", '["ancoav"]', "Did you mean 'ancova'"),
        ("", '[{ name = "ancova", formla = "y" }]', "Did you mean 'formula'"),
    ],
)
def test_mistakes_are_named(more, estimators, message):
    with pytest.raises(ss.InputError, match=message):
        run(project(more, estimators))


def test_without_r_the_error_says_what_to_install(monkeypatch):
    monkeypatch.setitem(os.environ, "PATH", "")
    monkeypatch.delenv("R_HOME", raising=False)
    with pytest.raises(ss.InputError, match="Install R"):
        run(project())


ARMS = """
trial <- function() {
  arm <- rep(c("control", "Drug"), 5)
  list(data = data.frame(arm, y = (arm == "Drug") + rnorm(10, sd = 0.1)), truth = 1)
}
ols <- function(data) coef(lm(y ~ arm, data))[[2]]
"""
ARMS_STUDY = 'reps = 2\nplugins = ["m.R"]\nestimators = ["ols"]\n[[grid]]\ndesign = "trial"'


@pytest.mark.parametrize(
    "locales", [("C.UTF-8", "C"), pytest.param(("C", "C.UTF-8"), marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_study_keeps_the_collation_of_its_first_run(locales, monkeypatch):
    write("m.R", ARMS)
    study = write("study.toml", ARMS_STUDY)
    monkeypatch.setenv("LC_ALL", locales[0])
    first = ss.run(study, "first", workers=1, shard="1/2")
    monkeypatch.setenv("LC_ALL", locales[1])
    grown = ss.run(study, "first", workers=1, shard="1/2", reps=4)
    assert computed(grown) == [1, 1]
    assert np.ptp(grown.replications["estimate"]) < 1
    other = ss.run(study, "second", workers=1, shard="2/2", reps=4)
    if other.summary["bias"][0] == pytest.approx(first.summary["bias"][0], abs=1):
        pytest.skip("this R sorts alike in both locales")
    with pytest.raises(ss.InputError, match="R sorted texts"):
        ss.merge(["first", "second"], "merged")


@pytest.mark.slow
def test_the_profile_is_watched_and_packed():
    write("m.R", ARMS.replace("[[2]]", "[[2]] * shrink()"))
    write("helpers.R", "shrink <- function() 1")
    write(
        ".Rprofile",
        'source("helpers.R")\noptions(contrasts = c("contr.treatment", "contr.poly"))\n',
    )
    before = ss.run(study := write("study.toml", ARMS_STUDY), "out", workers=1).replications
    edit(".Rprofile", "contr.treatment", "contr.sum")
    assert "There is a change to .Rprofile" in str(ss.status("out"))
    after = ss.run(study, "out", workers=1).replications
    assert after["estimate"].tolist() == pytest.approx((before["estimate"] / -2).tolist())
    assert {"study/.Rprofile", "study/helpers.R"} <= set(
        ZipFile(ss.archive("out", "a.zip", include=[".Rprofile"])).namelist()
    )
