"""Everything listed here must keep working. Add to it with care, and never take away."""

import dataclasses
import inspect
import re
import subprocess
import sys

import pytest
import typer
from helpers import DATA, ROOT, write

import simstudy
import simstudy_estimators
from simstudy import toolkit
from simstudy.cli.main import app
from simstudy.plugins.api import KINDS
from simstudy.plugins.parameters import Parameters
from simstudy.plugins.registry import Registry


def arguments(function):
    parameters = inspect.signature(function).parameters.values()
    return ", ".join(
        "*" * (each.kind is each.KEYWORD_ONLY)
        + each.name
        + ("" if each.default is each.empty else f"={each.default!r}")
        for each in parameters
        if not each.name.startswith("_")
    )


def surface():
    for package in (simstudy, simstudy_estimators):
        for name in package.__all__:
            value = getattr(package, name)
            is_made_by_users = name not in ("Context", "Fit", "InputError", "Results", "Skip")
            yield f"{package.__name__}.{name}" + (
                f"({arguments(value)})" if is_made_by_users else ""
            )
            fields = [f.name for f in dataclasses.fields(value)] if name == "Fit" else []
            for member in sorted(
                [*fields, *(vars(value) if inspect.isclass(value) and not is_made_by_users else [])]
            ):
                if not member.startswith("_"):
                    method = getattr(value, member, None)
                    yield f"    .{member}" + (
                        f"({arguments(method)})" if inspect.isfunction(method) else ""
                    )
    yield from (f"simstudy.toolkit.{name}" for name in toolkit.__all__)
    for name, command in typer.main.get_command(app).commands.items():
        yield f"simstudy {name} " + " ".join(parameter.opts[0] for parameter in command.params)
    registry = Registry()
    for kind in KINDS:
        for name in registry.names(kind):
            if (plugin := registry.get(kind, name)).origin == "simstudy":
                yield f"{kind} {name}({Parameters(plugin)})"


def test_surface_is_as_pinned():
    assert list(surface()) == (DATA / "surface.txt").read_text().splitlines()


RELEASES = re.split(r"(?m)^# (.+)\n", (DATA / "public-surface.txt").read_text())[1:]


@pytest.mark.parametrize("listing", RELEASES[1::2], ids=RELEASES[::2])
def test_released_surface_is_still_there(listing):
    """Arguments may be added at the end, and may gain defaults and choices."""

    def parsed(lines):
        found, owner = {}, None
        for line in lines:
            name, given = re.match(r"(simstudy \w+|[^(]+)(.*)", line).groups()
            owner = owner if line.startswith(" ") else name
            found[owner, name] = re.split(
                r", (?=[*\w]+(?:[=:,)]|$))| (?=--)", given[1:].removesuffix(")")
            )
        return found

    now = parsed(surface())
    for key, released in parsed(listing.splitlines()).items():
        for place, argument in enumerate(filter(None, released)):
            candidates = now[key] if argument[0] in "*-" else [now[key][place]]
            pattern = re.escape(argument).replace(r"'\]", r"'(, '\w+')*\]") + "(=.*)?"
            assert any(re.fullmatch(pattern, each) for each in candidates), (key, argument)


@pytest.mark.parametrize(
    ("folder", "forbidden"),
    [
        ("simstudy", r"simstudy_(designs|estimators)"),
        ("simstudy/running", r"simstudy\.reporting"),
        ("simstudy/reporting", r"simstudy\.running|dask|distributed"),
        ("simstudy/store", r"simstudy\.(running|reporting|measures|studies|plugins|freshness)"),
        ("designs", r"simstudy\."),
        ("estimators", r"simstudy\.(?!toolkit)"),
    ],
)
def test_imports_flow_one_way(folder, forbidden):
    pattern = re.compile(rf"^\s*(from|import) ({forbidden})", re.MULTILINE)
    paths = set((ROOT / folder).rglob("*.py")) - {ROOT / "simstudy" / "__init__.py"}
    assert [path for path in paths if pattern.search(path.read_text("utf-8"))] == []


@pytest.mark.parametrize(
    ("code", "absent"),
    [
        ("import simstudy.cli.main", {"numpy", "pandas", "distributed"}),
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
    assert set(re.findall(r":(\d+): error", output)) == set("234567")
