"""Constants that are computed come out differently, in their last bits, on another machine."""

import os

import pytest
from helpers import computed, project, write

import simstudy as ss
from simstudy.hashing.fingerprint import fingerprint

CONSTANTS = """
import os

EDIT = os.environ.get("EDIT", "")
WEIGHTS = np.exp(np.linspace(-1, 1, 500)) - 1
SETTINGS = {"size": 1e6, "tolerance": 1e-12, "scale": float(np.exp(0.3))}
exec(EDIT)

@ss.estimator
def weighted(data, ctx):
    return data["y"] @ WEIGHTS[:10] * SETTINGS["scale"]
"""
ROUNDING = "WEIGHTS[::7] = np.nextafter(WEIGHTS[::7], 9); SETTINGS['scale'] *= 1 + 2e-16"


def test_results_are_kept_when_constants_differ_by_rounding(run, monkeypatch):
    study = project(CONSTANTS, '["weighted"]')
    run(study, workers=1)
    monkeypatch.setenv("EDIT", ROUNDING)
    assert ss.status("out").counts["stale"].sum() == 0
    assert computed(run(study, reps=12, workers=1)) == [10, 2]


def test_no_edit_to_a_constant_is_taken_for_rounding(run, monkeypatch):
    run(project(CONSTANTS, '["weighted"]'), workers=1)
    for edit in [
        "WEIGHTS[400] += 1e-7",
        "WEIGHTS[[300, 400]] = WEIGHTS[[400, 300]]",
        "WEIGHTS *= 2",
        "WEIGHTS[400] = np.nan",
        "WEIGHTS = WEIGHTS.reshape(1, -1)",
        "SETTINGS['tolerance'] = 1e-13",
        "SETTINGS['tolerance'] = 0.0",
        "SETTINGS['tolerance'] *= -1",
        "SETTINGS['size'] += 1",
        "SETTINGS['size'] = 10**6",
    ]:
        monkeypatch.setenv("EDIT", edit)
        assert ss.status("out").counts["stale"].sum() == 10, edit


@pytest.mark.parametrize("start", ["os.path.dirname(__file__)", '""'])
def test_a_joined_path_has_the_digest_that_it_has_with_slashes(start):
    write("data/x.csv", "1")
    digests = set()
    for value in ('os.path.join({0}, "data", "x.csv")', 'os.path.join({0}, "data/x.csv")'):
        namespace = {"__file__": os.path.abspath("plugins.py"), "os": os}
        exec(f"FILE = {value.format(start)}\ndef read(): return FILE", namespace)
        digests.add(fingerprint(namespace["read"]).digest)
    assert len(digests) == 1
