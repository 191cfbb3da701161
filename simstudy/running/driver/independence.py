"""Telling from a run's first samples whether its replications repeat one another."""

import ast
import re
from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

from simstudy.freshness.fingerprint.source import definition_of, normal_form
from simstudy.freshness.fingerprint.statements import dotted
from simstudy.freshness.inspection import Inspection, Reach
from simstudy.running.job import Done, Probe
from simstudy.store.manifest import Manifest
from simstudy.store.writer import Writer

PROBES = 20
_FEW_PROBES = 3  # for the cells of a large grid, past a design's first ones
_CELLS_IN_FULL, _CELLS_PROBED = 30, 2000
_CONTINUOUS = 10  # so many values that are not round do not recur by chance
_SEEDS = re.compile(
    r"(\w*_)?seed|default_rng|RandomState|Random|PCG64\w*|MT19937|PRNGKey|random_state"
)
_MAY_DRAW = re.compile("random|seed|subprocess|rpy2|robjects", re.IGNORECASE)
_CONSEQUENCE = "The replications are not independent, and their Monte Carlo errors are too small."


@dataclass(frozen=True)
class Suspicion:
    """What a design's code shows before it is run."""

    seeding: str  # the first call that seeds a generator, and its place
    is_drawn: bool  # whether that seed comes from `rng`, and so is no fixed one for a fixed X
    may_draw: bool  # from anything but its `rng`

    @classmethod
    def of(cls, reach: Reach) -> "Suspicion":
        found = reach.everything
        codes = [function.__code__ for each in found for function in each.functions]
        has_generators = any(each.generators for each in found)
        calls = list(_seeding_calls(reach))
        drawn = [call for call in calls if re.search(r"\brng\.", call)]
        seeding = next(iter(drawn or calls), "")
        may_draw = any(_MAY_DRAW.search(normal_form(code)) for code in codes)
        return cls(seeding, bool(drawn), bool(may_draw or seeding or has_generators))


def repetition(design: str, probes: list[Probe], suspicion: Suspicion) -> str | None:
    """A warning, if these samples of one cell repeat in a way that chance does not explain."""
    counts = Counter(probe.digest for probe in probes)
    if len(counts) == len(probes):
        return None
    repeated = next(probe for probe in probes if counts[probe.digest] > 1)
    used_rng = any(probe.used_rng for probe in probes)
    used_globals = len({probe.global_state for probe in probes}) > 1  # as they were seeded for it
    if len(counts) > 1:  # a small discrete sample recurs, and so may a fixed X in it
        novel = max(len(repeated.continuous - probe.continuous) for probe in probes)
        is_repeated = novel >= _CONTINUOUS and (
            suspicion.is_drawn or not (used_rng or used_globals)
        )
    elif used_rng or used_globals:
        is_rich = len(repeated.continuous) >= _CONTINUOUS
        is_repeated = is_rich and bool(suspicion.seeding) and len(probes) >= PROBES
    else:  # fixed data for an estimator that is itself random make a sound study
        is_repeated = suspicion.may_draw or not _estimates_vary(probes)
    if not is_repeated:
        return None
    cause = "it draws nothing from its `rng`, or only from a generator with a fixed seed"
    if suspicion.seeding:
        cause = f"it seeds a generator of its own, in {suspicion.seeding}"
    return (
        f"design {design} gives the same sample in different replications: {cause}. {_CONSEQUENCE} "
        "Draw from the design's `rng`, or take the seed from it: rng.integers(2**31)."
    )


def lasting_generator(plugin: str, generator: str) -> str:
    own = {"design": "the design's `rng`", "estimator": "`ctx.rng`", "score": "numpy.random"}
    return (
        f"{plugin} draws from the generator {generator}, which is made once for the whole module. "
        f"It starts again in every worker and every run, so the same random numbers are repeated. "
        f"{_CONSEQUENCE} Draw from {own[plugin.split()[0]]} instead."
    )


class Independence:
    """Collects a run's evidence, and records what it shows in the manifest."""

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
        """Yields any warnings."""
        if findings.probes:  # A late one shows more of the state that a design keeps.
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


def _seeding_calls(reach: Reach) -> Iterator[str]:
    for function in (function for each in reach.everything for function in each.functions):
        if (definition := definition_of(function.__code__)) is None:
            continue
        for node in ast.walk(definition):
            if isinstance(node, ast.Call) and _seeds(node):
                file = Path(function.__code__.co_filename).name
                yield f"{ast.unparse(node)[:80]} ({file}:{node.lineno})"


def _seeds(call: ast.Call) -> bool:
    given = [each.value for each in call.keywords if _SEEDS.fullmatch(each.arg or "")]
    if _SEEDS.fullmatch("".join(dotted(call)[-1:])):
        given += call.args
    return any(ast.unparse(each) not in ("rng", "None") for each in given)
