"""Edits of many kinds, each to a file whose estimator returns `used(1.0)`."""

import re
import subprocess
import sys
from pathlib import Path

import pytest
from helpers import write

from simstudy.hashing.fingerprint import fingerprint
from simstudy.staleness.planning import plan_in_folder
from simstudy.studies.study import resolve

TOP = """
import collections, decimal, enum, functools, operator, os, re, sqlite3, threading, types, warnings
from dataclasses import dataclass
from typing import NamedTuple
import numpy as np
import pandas as pd
import pydantic
import simstudy as ss
@ss.design
def flat(rng): return ss.Sample(rng.random(), 0.5)
@ss.estimator
def target(data, ctx): return used(1.0)
"""
LINKED = """
class Node:
    def __init__(self, value): self.value, self.next = value, set()
NODES = [Node(i) for i in range(5000)]
for one, other in zip(NODES, NODES[1:]): one.next.add(other); other.next.add(one)
NODES[-1].value = «1|2»
used = lambda x: NODES[0]
"""

# In «a|b», the edit turns a into b.
EDITS = {
    "decorator object": "class D:\n def __init__(s, f, k):\n  functools.update_wrapper(s, f)\n"
    "  s.k = k\n"
    " def __call__(s, x): return s.k\nused = D(abs, «1|2»)",
    "pydantic default": "class M(pydantic.BaseModel):\n a: float = «1|2»\nused = lambda x: M().a",
    "pydantic type": "class M(pydantic.BaseModel):\n a: «int|float»\nused = lambda x: M(a=x).a",
    "pydantic factory": "class M(pydantic.BaseModel):\n"
    " a: list = pydantic.Field(default_factory=lambda: [«1|2»])\nused = lambda x: M().a",
    "pydantic private": "class M(pydantic.BaseModel):\n _a: int = «1|2»\nused = lambda x: M()._a",
    "frompyfunc": "used = np.frompyfunc(lambda v: «1|2» * v, 1, 1)",
    "vectorize": "@np.vectorize\ndef used(x): return «1|2»",
    "another ufunc": "used = np.«exp|log»",
    "namesake": "from «numpy|numpy.ma» import mean as used",
    "namesake class": "from scipy.«special|stats» import gamma as used",
    "pattern": "P = re.compile('«a|b»')\nused = lambda x: P",
    "pattern's flags": "used = re.compile('a', «0|re.I»).match",
    "partial": "used = functools.partial(round, ndigits=«1|2»)",
    "itemgetter": "used = operator.itemgetter(«1|2»)",
    "context manager": "import contextlib\n@contextlib.contextmanager\ndef used(x): yield «1|2»",
    "singledispatch": "@functools.singledispatch\ndef used(x): ...\n"
    "@used.register\ndef _(x: float): return «1|2»",
    "library closure": "from sklearn.metrics import make_scorer\nused = make_scorer(max, k=«1|2»)",
    "numba option": "import numba\n@numba.njit(fastmath=«True|False»)\ndef used(x): return x",
    "numba ufunc": "import numba\n@numba.vectorize\ndef used(x): return x * «1|2»",
    "frozen distribution": "from scipy import stats\nused = stats.t(«3|4»).cdf",
    "interpolator": "from scipy.interpolate import interp1d\nused = interp1d([0, 2], [0, «1|2»])",
    "model": "from sklearn.svm import SVR\nused = SVR(C=«1|2»).fit",
    "categories": "F = pd.Series(['a'], dtype=pd.CategoricalDtype(['a', 'b'], «True|False»))\n"
    "used = lambda x: F",
    "frame": "F = pd.DataFrame({'a': ['x', '«y|z»'], 't': pd.Timestamp(0, tz='UTC')})\n"
    "used = lambda x: F",
    "mask": "A = np.ma.array([1, 2], mask=[0, «0|1»])\nused = lambda x: A",
    "namespace": "S = types.SimpleNamespace(a=«1|2»)\nused = lambda x: S.a",
    "defaultdict": "D = collections.defaultdict(lambda: «1|2»)\nused = lambda x: D[x]",
    "enum": "class E(enum.Enum):\n A = «1|2»\nused = lambda x: E['A']",
    "named tuple": "class T(NamedTuple):\n a: int = «1|2»\nused = lambda x: T()",
    "slots": "@dataclass(slots=True, frozen=True)\nclass C:\n a: int\n"
    "I = C(«1|2»)\nused = lambda x: I",
    "state left out": "class C:\n def __getstate__(s): return {}\nI = C(); I.a = «1|2»\n"
    "used = lambda x: I.a",
    "special method": "class C:\n def __call__(s, x): return «1|2»\nused = C()",
    "order of closures": "def make(k): return lambda: k\nL = [make(«1), make(2|2), make(1»)]\n"
    "used = lambda x: L[0]()",
    "lambdas on a line": "a, b = (lambda x: x), (lambda x: -x)\nused = «a|b»",
    "query": "CUT = «1|2»\nused = lambda x: pd.DataFrame({'a': [x]}).query('a > @CUT')",
    "formula": "def g(x): return «1|2»\nused = lambda x: 'y ~ g(x)'",
    "eval": "K = «1|2»\nused = lambda x: eval('K')",
    "looks like a cache": "C = {1.0: «1|2»}\ndef used(x): return C.setdefault(x, 0)",
    "filled by hand": "C = {}\nC[1.0] = «1|2»\ndef used(x): return C.setdefault(x, 0)",
    "linked objects": LINKED,
    "nested tuples": "T = «1|2»\nfor _ in range(3000): T = (T, T)\nused = lambda x: T",
    "warning filter": "warnings.simplefilter('«error|ignore»')\nused = abs",
    "precision": "P = «40|50»\ndecimal.getcontext().prec = P\nused = abs",
    "setting by alias": "c = decimal.getcontext()\nc.prec = «40|50»\nused = abs",
    "setting kept": "old = np.seterr(over='«raise|ignore»')\nused = abs",
    "setting in a function": "def f(): np.seterr(over='«raise|ignore»')\nf()\nused = abs",
}
HARMLESS = {
    "method named eval": "used = lambda x: pd.DataFrame({'y': [x]}).eval('y')\n«|def other(): ...»",
    "class docstring": "class M(pydantic.BaseModel):\n '«a|b»'\n a: int = 1\nused = lambda x: M()",
    "docstring under a wrapper": "@np.vectorize\ndef used(x):\n '«a|b»'\n return x",
    "local annotation": "def used(x):\n y«: float|» = x\n return y",
    "display setting": "np.set_printoptions(precision=«3|8»)\nused = abs",
    "filled from a generator": "C = {}\ndef used(rng):\n if 0 not in C: C[0] = rng\n«|used(3)»",
    "print": "print(«1|2»)\nused = abs",
    "main guard": "used = abs\nif __name__ == '__main__':\n np.seterr(over='«raise|ignore»')",
    "other data": "T = {}\nT['a'] = «1|2»\nL = []\nL.append(«1|2»)\nused = abs",
    "registration": "R = {}\ndef add(k): R[k] = 1\nadd(1)\n«|add(2)»\nused = abs",
    "filled dictionary": "C = {}\ndef used(x):\n if x not in C: C[x] = 2 * x\n"
    " return C[x]\n«|used(3)»",
    "filled variable": "V = None\ndef used(x):\n global V\n if V is None:\n  V = 5\n"
    " return V\n«|used(3)»",
    "filled default": "def used(x, memo={}): return memo.setdefault(x, x)\n«|used(3)»",
    "filled attribute": "class C:\n def __init__(s): s.memo = {}\n"
    " def __call__(s, x): return s.memo.setdefault(x, x)\nused = C()\n«|used(3)»",
    "filled lru_cache": "@functools.cache\ndef used(x): return x\n«|used(3)»",
    "filled property": "class C:\n @functools.cached_property\n def a(s): return 1\n"
    "I = C()\nused = lambda x: I.a\n«|used(3)»",
    "called vectorize": "used = np.vectorize(lambda x: x, otypes=[float])\n«|y = used([3])»",
    "lock": "L = threading.Lock()\nused = lambda x: L\n«|# comment»",
    "linked objects": LINKED.replace("«1|2»", "1 «|# comment»"),
}


def record(text, version):
    """Return the estimator's record, for version 1 (before the edit) or 2 (after it)."""
    write("plugins.py", TOP + re.sub(r"«(.*?)\|(.*?)»", lambda match: match[version], text))
    write(
        "study.toml",
        'reps = 1\nplugins = ["plugins.py"]\nestimators = ["target"]\n[[grid]]\ndesign = "flat"',
    )
    return plan_in_folder(resolve("study.toml"), Path("out")).manifest.plugins["estimator target"]


@pytest.mark.parametrize("kind", EDITS)
def test_edits_that_can_change_a_result_count(kind):
    before, again, after = (record(EDITS[kind], version) for version in (1, 1, 2))
    assert before.fingerprint == again.fingerprint != after.fingerprint
    assert before.unhashed == []


@pytest.mark.parametrize("kind", HARMLESS)
def test_harmless_changes_do_not_count(kind):
    before, after = (record(HARMLESS[kind], version) for version in (1, 2))
    assert (before.fingerprint, before.unhashed) == (after.fingerprint, [])


def test_a_librarys_version_does_not_count(monkeypatch):
    from sklearn import base, linear_model

    before = fingerprint(linear_model.Ridge()).digest
    monkeypatch.setattr(base, "__version__", "99")
    assert fingerprint(linear_model.Ridge()).digest == before


def test_digests_are_the_same_on_every_python_and_in_every_process():
    """The digest is pinned, since a change to it would make stored results stale."""
    write("pinned.py", PINNED)
    code = (
        "import pinned\n"
        "from simstudy.hashing.fingerprint import fingerprint\n"
        "print(fingerprint(pinned.f).digest)"
    )
    printed = subprocess.check_output([sys.executable, "-c", code], text=True)
    assert printed.strip() == "11e3d63124cd"


PINNED = """
import abc, collections, datetime, decimal, enum, fractions, functools, pathlib, re, typing
import simstudy
from dataclasses import dataclass, field

@dataclass(frozen=True, slots=True)
class Data:
    a: int | None = 1
    b: list[str] = field(default_factory=list)

@dataclass
class Mine(simstudy.Estimate):
    more: int = 0

class Colour(enum.IntFlag):
    RED = 1

class Point(typing.NamedTuple):
    x: float = 0.5

class Base(abc.ABC):
    scale: float = 2.0
    def __init__(self): self.words = {"a", "b", "c"}
    @property
    def size(self): return len(self.words)

class Child(Base, typing.Generic[typing.AnyStr]):
    def __init__(self): super().__init__()

@functools.singledispatch
def g(x): return f"{x:>{x}d} {x!r}"

HELD = [
    Mine, Data(), Colour.RED, Point(), Child(), pathlib.PurePath("data/x.csv"), re.compile("a"), 1j,
    datetime.date(2020, 1, 1), fractions.Fraction(1, 3), decimal.Decimal("0.1"), range(3),
    functools.partial(max, 1), collections.Counter("aab"), collections.deque([1]), slice(2),
]

def f(x: Point) -> float:
    def inner(y: Data) -> Colour: return [g(each) for each in HELD if each is not y]
    return inner(x)
"""


@pytest.mark.filterwarnings("ignore:Implicit None")  # This library has no metadata.
def test_a_library_installed_in_any_folder_counts_by_name(monkeypatch):
    write("target/far_library-1.dist-info/RECORD", "far_library.py,,\n")
    write("target/far_library.py", "CALLS = (i for i in 'ab')\ndef f(x): return next(CALLS)")
    monkeypatch.syspath_prepend("target")
    found = record("from far_library import f as used", 1)
    assert (found.unhashed, "CALLS" in found.parts) == ([], False)
