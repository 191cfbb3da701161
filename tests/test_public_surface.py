"""The public names, what importing them costs, and their types."""

import re
import subprocess
import sys

import pytest
from helpers import DATA, ROOT, write

import simstudy
import simstudy_estimators
from simstudy import toolkit


@pytest.mark.parametrize("package", [simstudy, simstudy_estimators, toolkit])
def test_every_public_name_loads_and_is_documented(package):
    assert [name for name in package.__all__ if not getattr(package, name).__doc__] == []


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import simstudy.cli.main", {"numpy", "pandas", "distributed"}),
        ("import simstudy.worker.sandbox.main", {"pandas", "pyarrow", "scipy", "pydantic"}),
        (
            f"import simstudy as ss; ss.table({str(DATA / 'format-1' / 'results')!r})",
            {"distributed", "numba", "simstudy_estimators", "matplotlib"},
        ),
        (f"import simstudy as ss; ss.plot({str(DATA / 'format-1' / 'results')!r})", {"seaborn"}),
    ],
)
def test_heavy_imports_wait_until_needed(code, absent):
    output = subprocess.check_output(
        [sys.executable, "-c", f"{code}; import sys; print(*sys.modules)"], text=True
    )
    assert not absent.intersection(output.split())


def test_mypy_finds_misspelt_names_and_choices():
    pytest.importorskip("mypy")
    mistakes = [
        'ss.tabel("x")',
        'ss.table("x", "latx")',
        'ss.plot("x", "zipp")',
        'ss.table("x", over="all", combine="median")',
        'ss.Estimate(1.0, se="b")',
        'ss.table("x", mcs=True)',
    ]
    program = "\n".join(["import simstudy as ss", *mistakes, 'ss.plot("x", "zip", log="y")'])
    words = [sys.executable, "-m", "mypy", write("a.py", program).resolve()]
    output = subprocess.run(words, capture_output=True, text=True, cwd=ROOT).stdout
    assert set(re.findall(r"a\.py:(\d+): error", output)) == set("234567")
