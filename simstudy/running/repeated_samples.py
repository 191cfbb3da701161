"""What a plugin's code shows about its random numbers, to explain samples that repeat."""

import ast
import re
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from types import FunctionType
from typing import Any

from simstudy.hashing.bytecode import names_in
from simstudy.hashing.findings import Fingerprint
from simstudy.hashing.fingerprint import fingerprint
from simstudy.hashing.source import definition_of
from simstudy.plugins.global_state import importing_plugins
from simstudy.plugins.r.functions import RFunction
from simstudy.staleness.inspection import Inspection

# These are libraries' own names for what makes a generator, what takes a seed, and what draws.
MAKERS = {"default_rng", "Generator", "RandomState", "Random", "PCG64", "PCG64DXSM", "MT19937"}
_SEEDERS = MAKERS - {"Generator"} | {"seed", "PRNGKey", "manual_seed", "set_seed"}
_SEEDERS |= {"random_state", "random_seed"}
_DRAWING = {"random", "subprocess", "rpy2", "rvs"}
_SEEDING_IN_R = re.compile(r"(set\.seed|with_seed|local_seed)\([^;\n]*")


@dataclass(frozen=True)
class SeedingCode:
    """What a plugin's code shows before it is run. A setup's code is left out."""

    seeding: str = ""  # This is a call that sets a seed.
    is_drawn: bool = False  # A seed that is drawn from `rng` is no fixed one, as for a fixed X.
    may_draw: bool = False  # The plugin may draw from something other than its `rng`.
    is_in_r: bool = False
    has_setup: bool = False

    @classmethod
    def of(cls, inspection: Inspection, key: str) -> "SeedingCode":
        plugin = inspection.study.plugins[key]
        reach = inspection.reaches[key]
        if isinstance(plugin.function, RFunction):
            # R's own printing of the code has no comments, but its numbers are hexadecimal.
            seeding = _SEEDING_IN_R.search(plugin.function.code)
            seeding = seeding and (_SEEDING_IN_R.search(plugin.function.source) or seeding)
            return cls(seeding[0][:80] if seeding else "", False, bool(seeding), is_in_r=True)
        has_setup = plugin.declaration.setup is not None
        reached = reach.everything
        if has_setup and isinstance(plugin.function, FunctionType):
            with importing_plugins():
                reached = [fingerprint(_undeclared(plugin.function)), *reach.through_parameters]
        for text, is_drawn in sorted(_seeding_calls(reached), key=lambda call: not call[1]):
            return cls(text, is_drawn, True, has_setup=has_setup)
        names = names_used(reached)
        may_draw = any(f.generators or _DRAWING & (f.libraries | names) for f in reached)
        return cls(may_draw=may_draw and not has_setup, has_setup=has_setup)


def names_used(reached: list[Fingerprint]) -> set[str]:
    """Return the globals and attributes that the user's functions mention."""
    functions = (function for findings in reached for function in findings.functions)
    return {name for function in functions for name in names_in(function.__code__)}


def _undeclared(function: FunctionType) -> FunctionType:
    """Return a copy without the declaration, through which a walk would reach the setup."""
    return FunctionType(
        function.__code__, function.__globals__, None, function.__defaults__, function.__closure__
    )


def _seeding_calls(reached: list[Fingerprint]) -> Iterator[tuple[str, bool]]:
    """Yield each call that sets a seed, and whether it draws the seed from an argument."""
    for function in (function for findings in reached for function in findings.functions):
        code = function.__code__
        if (definition := definition_of(code)) is None:
            continue
        given = code.co_varnames[: code.co_argcount]  # The generator is among them, usually first.
        for call in (node for node in ast.walk(definition) if isinstance(node, ast.Call)):
            seeds = [
                seed
                for seed in _seeds_in(call, function.__globals__)
                if ast.unparse(seed) not in (*given[:1], "None")
            ]
            methods = (n.func for s in seeds for n in ast.walk(s) if isinstance(n, ast.Call))
            is_drawn = any(ast.unparse(method).partition(".")[0] in given for method in methods)
            if seeds:
                place = f"{Path(code.co_filename).name}:{call.lineno}"
                yield f"{ast.unparse(call)[:80]} ({place})", is_drawn


def _seeds_in(call: ast.Call, namespace: dict[str, Any]) -> list[ast.expr]:
    called = getattr(call.func, "attr", None)
    if isinstance(call.func, ast.Name):  # It may have been imported under another name.
        called = getattr(namespace.get(call.func.id), "__name__", call.func.id)
    seeds = [keyword.value for keyword in call.keywords if keyword.arg in _SEEDERS]
    return seeds + call.args if called in _SEEDERS else seeds
