"""Which edits of a project change its estimator's fingerprint."""

import os
import subprocess
import sys

import pytest
from helpers import write

from simstudy.hashing.fingerprint import fingerprint
from simstudy.hashing.source import normal_form
from simstudy.plugins.registry import Registry

FILES = {
    "plugins.py": '''
import functools
from dataclasses import dataclass, field
from pathlib import Path
import numpy as np
from numpy.random import normal
from scipy.stats import norm
import simstudy as ss
import sibling
from package.inner import imported

SCALE = 2.0
TABLE = {"a": np.arange(3), "b": {"x", "y"}}
HERE = Path(__file__).parent
UNUSED = 1

@dataclass
class Model:
    offset: float = 0.25
    parts: list = field(default_factory=lambda: [15])
    def predict(self):
        return self.offset + 10

MODEL = Model(0.75)

@functools.lru_cache
def cached():
    return 20

def recursive(k, by=30):
    return by if k == 0 else recursive(k - 1)

def maker(amount):
    return lambda: amount

CLOSURE = maker(40)

@ss.estimator
def target(data, ctx, trim: float = 0.5):
    """Documented."""
    import lazy
    total = SCALE * data.mean() + TABLE["a"][1]  # a comment
    total += sibling.used() + imported() + lazy.late() + MODEL.predict() + normal() + norm.rvs()
    return total + cached() + recursive(2) + CLOSURE() + len(HERE.name)

def neighbour():
    return 50
''',
    "sibling.py": "LIMIT = 60\ndef used():\n    return LIMIT\ndef mean():\n    return 70\n",
    "package/__init__.py": "",
    "package/inner.py": "def imported():\n    return 80\n",
    "lazy.py": "def late():\n    return 90\ndef idle():\n    return 95\n",
}


def digest(folder, old="", new=""):
    """Write the project with one text replaced, and return the digest of `target`."""
    assert any(old in text for text in FILES.values())
    for name, text in FILES.items():
        write(folder / name, text.replace(old, new) if old else text)
    return fingerprint(Registry([folder / "plugins.py"]).get("estimator", "target").function).digest


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("SCALE * ", "SCALE + "),
        ("2.0", "3.0"),
        ("arange(3)", "arange(4)"),
        ('"y"', '"z"'),
        ("0.75", "0.8"),
        ("= 0.5", "= 0.6"),
    ]
    + [(number, "11") for number in ("10", "15", "20", "30", "40", "60", "80", "90")],
)
def test_edits_that_it_reaches_count(tmp_path, old, new):
    assert digest(tmp_path) != digest(tmp_path, old, new)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("# a comment", "# another\n\n"),
        ('    """Documented."""\n', ""),
        ("SCALE * data.mean()", "(\n  SCALE\n  *data.mean( )\n)"),
        ('TABLE["a"]', "TABLE['a']"),
        ("import functools", "\n\n\nimport functools"),
        ("trim: float", "trim"),
        ("class Model:", 'class Model:\n    "Described."'),
        ("UNUSED = 1", "UNUSED = 2"),
        ("50", "51"),
        ("70", "71"),
        ("95", "96"),
    ],
)
def test_other_edits_do_not_count(tmp_path, old, new):
    assert digest(tmp_path) == digest(tmp_path, old, new)


def test_moving_the_project_does_not_count(tmp_path):
    assert digest(tmp_path / "here") == digest(tmp_path / "there")


def test_functions_without_source():
    def digest_of(text):
        exec(text, namespace := {})
        return fingerprint(namespace["f"]).digest

    assert digest_of("def f(x):\n  return g(x, a=1)") == digest_of(
        "\ndef f(x):\n  'Doc'\n  return g(x,\n a=1)"
    )
    assert digest_of("def f(x):\n  return g(x, a=1)") != digest_of("def f(x):\n  return g(x, b=1)")


def test_notebook_cells_count_by_their_source():
    def digest_of(*statements):
        name = str(write(f"cell{len(statements)}.py", "\n".join(statements)))
        namespace = {}
        for line, statement in enumerate(statements):
            exec(compile("\n" * line + statement, name, "exec"), namespace)
        return normal_form(namespace["f"].__code__)

    definition = "def f(x): return math.exp(x)"
    assert digest_of("import math", definition) == digest_of(definition)


@pytest.mark.slow
def test_compiled_functions_hash_alike_in_every_process():
    code = (
        "from simstudy.hashing.fingerprint import fingerprint\n"
        "from simstudy_estimators.paper import mlin\n"
        "print(fingerprint(mlin).digest)"
    )
    environments = [os.environ | {"PYTHONHASHSEED": str(seed)} for seed in range(4)]
    digests = {
        subprocess.check_output([sys.executable, "-c", code], env=environment)
        for environment in environments
    }
    assert len(digests) == 1
