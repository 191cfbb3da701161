from pathlib import Path

import numpy as np
import pytest
from helpers import PLUGINS, cli, project, write

import simstudy as ss
from simstudy.studies.files import bundled
from simstudy.studies.study import resolve

GOOD = (
    'seed = 1\nreps = 2\nestimators = ["aml"]\n[[grid]]\ndesign = "beta"\nn = 100\np = 3\nk = 2\n'
)


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ('"beta"', '"betta"', "Did you mean 'beta'"),
        ('"aml"', '"aml_pluss"', "Did you mean 'aml_plus'"),
        ('"aml"', '{ name = "aml", sigam = 2 }', "Did you mean 'sigma'"),
        ('"aml"', '{ nmae = "aml" }', "Did you mean 'name'"),
        ('"aml"', '{ name = "aml", sigma = 0 }', "greater than 0"),
        ('"aml"', '{ name = "aml", solver = "ecso" }', "'fast' or 'ecos'"),
        ('"aml"', '"aml", "aml"', "duplicate label 'aml'"),
        ('"aml"', "", "estimators is empty"),
        ("reps", "repz", "Did you mean 'reps'"),
        ("reps = 2", 'reps = 2\npassed_on = ["n"]', "unknown key 'passed_on'"),
        ("reps = 2", 'reps = 2\nencoding = "ansii"', "'ansii' is not a known text encoding"),
        ("reps = 2", "reps = 0", "reps = 0"),
        ("reps = 2", 'reps = "2"', "valid integer"),
        ("reps = 2", "reps = 2\ntarget_mcse = { bais = 0.1 }", "Did you mean 'bias'"),
        ("reps = 2", 'reps = 2\nplugins = ["absent.py"]', "absent.py does not exist"),
        ("k = 2", 'k = 2\n[cluster]\ntype = "slrum"', "Did you mean 'slurm'"),
        ("k = 2", 'k = 2\n[cluster]\ntype = ["slurm"]', "unknown type"),
        ("k = 2", 'k = 2\n[cluster]\ntype = "slurm"\njobs = 0', "jobs = 0"),
        ("design", "desing", "Did you mean 'design'"),
        ("n = 100", "n = 100.5", "n = 100.5"),
        ("n = 100", "n = true", "n = True"),
        ("n = 100", "n = []", "grid is empty"),
        ("n = 100", "", "needs a value for 'n'"),
        ("k = 2", "k = [2, 4]", "k = 4 is more than p = 3"),
        ("k = 2", "k = 2\nreps = 3", "above the first [[grid]]"),
        ("k = 2", "k = [2", "not valid TOML"),
    ],
)
def test_mistakes_are_reported_before_any_work(old, new, message):
    result = cli("run", write("study.toml", GOOD.replace(old, new)))
    assert result.exit_code == 2
    assert message in result.stderr
    assert "study.toml" in result.stderr
    assert not Path("results").exists()


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--shard", "0/2"], "must be I/N"),
        (["--shard", "3/2"], "must be I/N"),
        (["--shard", "1/" + "9" * 30], "must be I/N"),
        (["--workers", "0"], "workers = 0"),
        (["--accept-edit", "nobody"], "unknown plugin to accept"),
        (["--out", "study.toml/out"], "cannot be made"),
    ],
)
def test_bad_flags(flags, message):
    result = cli("run", project(), *flags)
    assert (result.exit_code, message in result.stderr) == (2, True)


@pytest.mark.parametrize("values", [range(10**10), range(10**30), np.arange(200_000)])
def test_a_huge_grid_is_refused(values):
    with pytest.raises(ss.InputError, match="limit of 100,000 cells"):
        ss.Study(grid={"design": "beta", "n": values, "p": 6, "k": 3}, estimators=["aml"], reps=2)


def test_parameter_named_like_a_column_is_refused():
    more = "@ss.design\ndef biased(rng, bias: float = 0.0): ..."
    with pytest.raises(ss.InputError, match="'bias' cannot be a parameter"):
        resolve(project(more, grid='design = "biased"'))


def test_broken_plugin_file_names_its_line():
    with pytest.raises(ss.InputError, match=r"ZeroDivisionError.*plugins.py:16"):
        resolve(project("1 / 0"))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig"])
def test_a_study_file_is_utf_8(encoding):
    text = GOOD.replace('"aml"', '{ name = "aml", label = "café" }').replace("\n", "\r\n")
    Path("study.toml").write_bytes(text.encode(encoding))
    assert resolve("study.toml").methods[0].label == "café"


@pytest.mark.parametrize(("encoding", "line"), [("utf-16", 1), ("utf-16-le", 1), ("cp1252", 2)])
def test_a_study_file_in_another_encoding_is_refused(encoding, line):
    Path("study.toml").write_text(f"# Our study\n# {'é' * (line - 1)}\n{GOOD}", encoding)
    with pytest.raises(ss.InputError) as caught:
        resolve("study.toml")
    assert str(caught.value) == f"study.toml is not UTF-8 text (see line {line}). Save it as UTF-8."


CITY = '@ss.design\ndef local(rng, city: str = "Łódź"): ...\n'


@pytest.mark.parametrize(
    ("start", "encoding"), [("", "utf-8"), ("", "utf-8-sig"), ("# coding: cp1250\n", "cp1250")]
)
def test_a_plugin_file_is_decoded_as_python_does(start, encoding):
    study = project(grid='design = "local"')
    Path("plugins.py").write_text(start + PLUGINS + CITY, encoding, newline="\r\n")
    assert resolve(study).cells[0].params == {"city": "Łódź"}


@pytest.mark.parametrize(
    ("start", "encoding", "message"),
    [
        ("", "cp1250", r"not UTF-8 text \(see line 17\)"),
        ("# Łódź\n", "cp1250", "not UTF-8 text.*lines 1 and 2"),
        ("", "utf-16", "not UTF-8 text.*lines 1 and 2"),
        ("\0", "utf-8", r"not UTF-8 text.* \(see lines? 1\b"),
        ("# coding: ascii\n", "utf-8", r"not ascii text \(see line 18\)"),
        ("# coding: klingon\n", "utf-8", "wrong coding line"),
        ("# coding: hex\n", "utf-8", "wrong coding line"),
    ],
)
def test_a_plugin_file_that_python_cannot_decode_is_refused(start, encoding, message):
    study = project()
    Path("plugins.py").write_text(start + PLUGINS + CITY, encoding)
    with pytest.raises(ss.InputError, match=f"plugins.py .*{message}.*# coding: cp1252"):
        resolve(study)


def test_grid_is_crossed_and_equal_cells_are_one():
    grid = 'design = "normal"\nn = [5, 6]\nmu = [0, 1]\n[[grid]]\ndesign = "normal"\nn = 5'
    study = resolve(project(grid=grid, estimators='["mean", { name = "mean", shift = 1 }]'))
    assert [tuple(cell.params.values()) for cell in study.cells] == [(5, 0), (5, 1), (6, 0), (6, 1)]
    assert [method.label for method in study.methods] == ["mean", "mean[shift=1.0]"]


def test_python_study_takes_functions_and_numpy_values():
    @ss.design
    def flat(rng, n: int, edges: tuple[float, float] = (0, 1)): ...

    study = ss.Study(
        grid={"design": flat, "n": np.arange(2, 4), "edges": [[1, 2]]},
        estimators=["aml"],
        reps=np.int64(3),
    )
    assert [cell.params for cell in resolve(study).cells] == [
        {"n": n, "edges": (1.0, 2.0)} for n in (2, 3)
    ]


def test_estimator_without_ctx_is_explained():
    with pytest.raises(ss.InputError, match=r"\(data, ctx\)"):
        ss.estimator(lambda data, trim=0.1: 0)


def test_bundled_studies():
    sizes = {
        name: (len(s.cells), len(s.methods), s.settings.reps)
        for name in bundled()
        for s in [resolve(name)]
    }
    assert sizes == {
        "paper": (32, 7, 200),
        "quick": (4, 6, 40),
        "stress": (13, 3, 200),
        "functionals": (6, 6, 500),
    }
