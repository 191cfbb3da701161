"""Studies that are too deep or too large get one line."""

import pytest
from helpers import cli, project

import simstudy as ss
from simstudy.studies import grid
from simstudy.studies.study import resolve

ANYTHING = """
@ss.design
def anything(rng, a=None, b=None):
    return ss.Sample({"y": np.zeros(2)}, 0.0)
"""


def refusal(study):
    result = cli("plan", study)
    assert (result.exit_code, result.stderr.count("\n")) == (2, 1)
    return result.stderr


@pytest.mark.parametrize("depth", [40, 400, 50_000])
@pytest.mark.parametrize(
    "nested",
    [
        lambda depth: "a = " + "[" * depth + "1" + "]" * depth,
        lambda depth: "a = " + "{ a = " * depth + "1" + "}" * depth,
        lambda depth: "a" + '.a . "b"' * depth + " = 1",
        lambda depth: "[labels" + ".a" * depth + "]",
    ],
    ids=["lists", "tables", "keys", "heading"],
)
def test_deep_nesting(nested, depth):
    study = project(ANYTHING, grid=f'design = "anything"\n{nested(depth)}')
    assert "nested more than 30 deep" in refusal(study)


@pytest.mark.parametrize("number", ["9" * 5000, "-" + "9" * 101, "0x" + "f" * 5000], ids=len)
def test_a_huge_integer(number):
    study = project(ANYTHING, grid=f'design = "anything"\na = [{number}]')
    assert "more than 100 digits" in refusal(study)


def test_what_is_just_within_the_limits_runs():
    block = f'design = "anything"\na = {"[" * 28}1{"]" * 28}\nb = [1, {"9" * 100}]'
    results = ss.run(project(ANYTHING, '["mean"]', 2, grid=block), "out", workers=1)
    assert results.summary["reps"].tolist() == [2, 2]
    assert cli("table", "out").exit_code == 0


def varied(count, label="m"):
    return f'{{ name = "mean", label = "{label}", vary = {{ shift = {list(range(count))} }} }}'


def test_too_many_cells_times_estimators():
    block = f'design = "anything"\na = {list(range(1000))}\nb = {list(range(100))}'
    said = refusal(project(ANYTHING, f"[{varied(21)}]", grid=block))
    assert "100,000 cells × 21 estimators" in said and "limit of 2,000,000" in said


def test_too_many_estimators():
    entries = ", ".join(varied(1000, f"m{number}") for number in range(11))
    assert "limit of 10,000 estimators" in refusal(project(estimators=f"[{entries}]"))


def test_blocks_count_together_and_only_with_their_own_estimators(monkeypatch):
    blocks = 'design = "normal"\nn = [1, 2]\n[[grid]]\ndesign = "normal"\nestimators = ["mean"]'
    monkeypatch.setattr(grid, "MAX_PAIRS", 5)
    assert len(resolve(project(grid=blocks)).cells) == 3
    monkeypatch.setattr(grid, "MAX_PAIRS", 4)
    assert "grid block 2" in refusal("study.toml")
