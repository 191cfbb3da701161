"""Telling from a run's first samples whether its replications repeat one another."""

import ast
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from simstudy.freshness.fingerprint.bytecode import names_in
from simstudy.freshness.fingerprint.source import definition_of
from simstudy.freshness.inspection import Inspection, Reach
from simstudy.r.functions import RFunction
from simstudy.running.job import Done, Probe
from simstudy.store.manifest import Manifest
from simstudy.store.writer import Writer

PROBES = 20
_FEW_PROBES = 3  # In a large grid, a design's later cells get fewer probes.
_CELLS_IN_FULL, _CELLS_PROBED = 30, 2000
_CONTINUOUS = 10  # This many values that are not round do not recur by chance.
# These are libraries' own names for what takes a seed, and for what draws.
_SEEDERS = {"seed", "default_rng", "RandomState", "Random", "PCG64", "PCG64DXSM", "MT19937"}
_SEEDERS |= {"PRNGKey", "manual_seed", "set_seed", "random_state", "random_seed"}
_DRAWING = {"random", "subprocess", "rpy2", "rvs"}
_REMEDY = "Draw from the design's `rng`, or take the seed from it: rng.integers(2**31)."
_REMEDY_IN_R = "Take out set.seed: R's generator is seeded for each call."
_CONSEQUENCE = "The replications are not independent, and their Monte Carlo errors are too small."


@dataclass(frozen=True)
class Suspicion:
    """What a design's code shows before it is run."""

    seeding: str
    is_drawn: bool  # A seed that is drawn from `rng` is no fixed one, as for a fixed X.
    may_draw: bool  # The design may draw from something other than its `rng`.

    @classmethod
    def of(cls, reach: Reach) -> "Suspicion":
        fingerprints = reach.everything
        if in_r := [each for each in reach.own.plugins if isinstance(each, RFunction)]:
            seeding = re.search(r"set\.seed\(.*", in_r[0].code)
            return cls(seeding[0][:80] if seeding else "", False, bool(seeding))
        names = {
            n for e in fingerprints for function in e.functions for n in names_in(function.__code__)
        }
        may_draw = any(
            each.generators or _DRAWING & (each.libraries | names) for each in fingerprints
        )
        calls = sorted(_seeding_calls(reach), key=lambda call: not call.is_drawn)
        return calls[0] if calls else cls("", False, may_draw)


def repetition(design: str, probes: list[Probe], suspicion: Suspicion) -> str | None:
    """Return a warning if one cell's samples repeat in a way that chance does not explain."""
    counts = Counter(probe.digest for probe in probes)
    if len(counts) == len(probes):
        return None
    repeated = next(probe for probe in probes if counts[probe.digest] > 1)
    used_rng = any(probe.used_rng for probe in probes)
    # The global generators are seeded afresh for each replication.
    used_globals = len({probe.global_state for probe in probes}) > 1
    if len(counts) > 1:  # A small discrete sample recurs, and so may a fixed X in it.
        novel = max(len(repeated.continuous - probe.continuous) for probe in probes)
        is_repeated = novel >= _CONTINUOUS and (
            suspicion.is_drawn or not (used_rng or used_globals)
        )
    elif used_rng or used_globals:
        is_rich = len(repeated.continuous) >= _CONTINUOUS
        is_repeated = is_rich and bool(suspicion.seeding) and len(probes) >= PROBES
    else:  # Fixed data for an estimator that is itself random make a sound study.
        is_repeated = suspicion.may_draw or not _estimates_vary(probes)
    if not is_repeated:
        return None
    cause = "it draws nothing from its `rng`, or only from a generator with a fixed seed"
    if suspicion.seeding:
        cause = f"it seeds a generator of its own, in {suspicion.seeding}"
    return (
        f"design {design} gives the same sample in different replications: {cause}. {_CONSEQUENCE} "
        + (_REMEDY_IN_R if suspicion.seeding.startswith("set.seed") else _REMEDY)
    )


def lasting_generator(plugin: str, generator: str) -> str:
    own = {"design": "the design's `rng`", "estimator": "`ctx.rng`", "score": "numpy.random"}
    return (
        f"{plugin} draws from the generator {generator}, which is made once for the whole module. "
        f"It starts again in every worker and every run, so the same random numbers are repeated. "
        f"{_CONSEQUENCE} Draw from {own[plugin.split()[0]]} instead."
    )


class Independence:
    """A collector of a run's probes, which records in the manifest what they show."""

    def __init__(self, inspection: Inspection, folder: Writer) -> None:
        self._folder = folder
        designs = {cell.design.key for cell in inspection.study.cells}
        self._suspicions = {key: Suspicion.of(inspection.reaches[key]) for key in designs}
        self._wanted: dict[str, int] = {}
        self._probes: dict[str, list[Probe]] = {}
        self._cells_met: Counter[str] = Counter()

    @property
    def _manifest(self) -> Manifest:
        return self._folder.manifest

    def probes_wanted(self, cell: str) -> int:
        if cell not in self._wanted:
            self._cells_met[design := self._manifest.cells[cell].design] += 1
            met = self._cells_met[design]
            few = _FEW_PROBES if met <= _CELLS_PROBED else 0
            self._wanted[cell] = PROBES if met <= _CELLS_IN_FULL else few
        return max(self._wanted[cell] - len(self._probes.get(cell, ())), 0)

    def record(self, cell: str, findings: Done) -> Iterator[str]:
        """Take in a chunk's findings, and yield any warnings."""
        if findings.probes:  # A late probe shows more of the state that a design keeps.
            self._manifest.cells[cell].sample = findings.probes[-1].rep, findings.probes[-1].digest
            self._folder.has_unsaved_evidence = True
        for plugin, generator in findings.moved.items():
            self._manifest.add_caution(text := lasting_generator(plugin, generator), plugin, cell)
            yield text
        if f"design {self._manifest.cells[cell].design}" in findings.moved:
            self._wanted[cell] = 0
            self._probes.pop(cell, None)
        if self._wanted[cell]:
            known = {probe.rep: probe for probe in self._probes.get(cell, []) + findings.probes}
            self._probes[cell] = list(known.values())
            if not self.probes_wanted(cell):
                yield from self._judge(cell)

    def conclude(self) -> None:
        """Judge the cells that had too few replications to be judged earlier."""
        for cell in list(self._probes):
            self._judge(cell)

    def _judge(self, cell: str) -> list[str]:
        design, self._wanted[cell] = self._manifest.cells[cell].design, 0
        text = repetition(design, self._probes.pop(cell), self._suspicions[f"design {design}"])
        if text:
            self._manifest.add_caution(text, f"design {design}", cell)
        return [text] if text else []


def _estimates_vary(probes: list[Probe]) -> bool:
    seen: dict[object, object] = {}
    pairs = (pair for probe in probes for pair in probe.answers.items())
    return any(seen.setdefault(key, value) != value for key, value in pairs)


def _seeding_calls(reach: Reach) -> Iterator[Suspicion]:
    for function in (function for each in reach.everything for function in each.functions):
        code = function.__code__
        if (definition := definition_of(code)) is None:
            continue
        given = code.co_varnames[: code.co_argcount]  # The generator is among them, usually first.
        for call in (node for node in ast.walk(definition) if isinstance(node, ast.Call)):
            seeds = [
                s
                for s in _seeds_in(call, function.__globals__)
                if ast.unparse(s) not in (*given[:1], "None")
            ]
            methods = (n.func for s in seeds for n in ast.walk(s) if isinstance(n, ast.Call))
            is_drawn = any(ast.unparse(each).rpartition(".")[0] in given for each in methods)
            if seeds:
                place = f"{Path(code.co_filename).name}:{call.lineno}"
                yield Suspicion(f"{ast.unparse(call)[:80]} ({place})", is_drawn, True)


def _seeds_in(call: ast.Call, namespace: dict[str, Any]) -> list[ast.expr]:
    called = getattr(call.func, "attr", None)
    if isinstance(call.func, ast.Name):  # It may have been imported under another name.
        called = getattr(namespace.get(call.func.id), "__name__", call.func.id)
    seeds = [each.value for each in call.keywords if each.arg in _SEEDERS]
    return seeds + call.args if called in _SEEDERS else seeds
