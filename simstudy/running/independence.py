"""Telling from a run's first calls whether its replications are independent."""

from collections import Counter
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from simstudy.running.repeated_samples import SeedingCode
from simstudy.staleness.inspection import Inspection
from simstudy.util.errors import InputError
from simstudy.worker.job import STATE_BYTES, Done, GlobalDraw, Probe

PROBES = 20
_FEW_PROBES = 3  # In a large grid, a design's later cells get fewer probes.
_CELLS_IN_FULL = 30
_CELLS_PROBED = 2000
_CONTINUOUS = 10  # This many values that are not round do not recur by chance.
_LOOKS_RANDOM = 3
# Two states of each plugin's generator are followed this many blocks of 624 numbers ahead.
_FOLLOWED_STATES = 2
_BLOCKS_AHEAD = 200
_SOURCES = {"design": "the design's `rng`", "estimator": "`ctx.rng`", "score": "numpy.random"}
_FIXED_X = " For a fixed X or fixed data, use a setup: @ss.design(setup=…)."
_REMEDY_IN_R = "Take out set.seed: R's generator is seeded for each call."
_FIXED_X_IN_R = " In place of a setup, draw a fixed X at the top of the file."


class Fault(NamedTuple):
    """A reason why a plugin's replications in one cell are not independent."""

    plugin: str
    cell: str
    text: str


class Refusal(InputError):
    """A study whose replications are not independent."""

    def __init__(self, faults: list[Fault]) -> None:
        texts = {fault.plugin: fault.text for fault in reversed(faults)}
        super().__init__(
            "the replications would not be independent, so the study is not run."
            + "".join(f"\n  {texts[plugin]}" for plugin in sorted(texts))
        )
        self.faults = faults

    def __reduce__(self) -> tuple[type, tuple[list[Fault]]]:
        return Refusal, (self.faults,)


@dataclass
class _CellEvidence:
    wanted: int
    probes: dict[tuple[int, str], Probe] = field(default_factory=dict)
    # For each drawer and generator, this has the replication that reached each block of numbers.
    blocks: dict[tuple[str, str], dict[bytes, int]] = field(default_factory=dict)
    has_random_estimator: bool = False


class Independence:
    """A judge of what the sandboxes find in the first calls of each cell.

    Attributes
    ----------
    faults
        What has been found so far.
    """

    def __init__(self, inspection: Inspection) -> None:
        self.faults: list[Fault] = []
        self._cells = {cell.id: cell for cell in inspection.study.cells}
        self._estimators = {m.label: m.estimator.key for m in inspection.study.methods}
        self._seeding_code = cache(partial(SeedingCode.of, inspection))
        self._open: dict[str, _CellEvidence] = {}
        self._met: set[str] = set()
        self._cells_met: Counter[str] = Counter()
        self._followed: Counter[tuple[str, str]] = Counter()

    @property
    def has_all_probes(self) -> bool:
        return not self._open

    def probes_wanted(self, cell: str) -> int:
        if cell not in self._met:
            self._met.add(cell)
            self._cells_met[design := self._cells[cell].design.key] += 1
            if (met := self._cells_met[design]) <= _CELLS_PROBED:
                self._open[cell] = _CellEvidence(PROBES if met <= _CELLS_IN_FULL else _FEW_PROBES)
        evidence = self._open.get(cell)
        return evidence.wanted - len(evidence.probes) if evidence else 0

    def record(self, cell: str, findings: Done) -> None:
        """Take in a chunk's findings."""
        for plugin, generator in findings.moved.items():
            self.faults.append(Fault(plugin, cell, _lasting_generator(plugin, generator)))
        self.faults += [Fault(plugin, cell, _mixing(plugin)) for plugin in findings.mixing]
        if not self.probes_wanted(cell):
            return
        evidence = self._open[cell]
        for draw in findings.draws:
            if self._repeats(draw, evidence):
                text = _reseeding(draw, self._seeding_code(draw.plugin))
                self.faults.append(Fault(draw.plugin, cell, text))
        evidence.has_random_estimator |= findings.has_random_estimator
        for probe in findings.probes:
            evidence.probes.setdefault((probe.rep, probe.digest), probe).answers.update(
                probe.answers
            )
        if len(evidence.probes) >= evidence.wanted:
            self._judge(cell, self._open.pop(cell))

    def conclude(self) -> None:
        """Judge the cells that have fewer probes than were wanted, and refuse any fault."""
        for cell, evidence in self._open.items():
            self._judge(cell, evidence)
        self.refuse_faults()

    def refuse_faults(self) -> None:
        if self.faults:
            raise Refusal(self.faults)

    def _repeats(self, draw: GlobalDraw, evidence: _CellEvidence) -> bool:
        """Return whether another replication has left this generator in the same stream.

        Each call starts in a stream of its own, so then the plugin has set a seed.
        """
        self._followed[name := (draw.drawer, draw.generator)] += 1
        ahead = _BLOCKS_AHEAD if self._followed[name] <= _FOLLOWED_STATES else 0
        reached = evidence.blocks.setdefault(name, {})
        reps = {reached.setdefault(block, draw.rep) for block in _blocks(draw.state, ahead)}
        return reps != {draw.rep}

    def _judge(self, cell: str, evidence: _CellEvidence) -> None:
        probes = list(evidence.probes.values())
        design = self._cells[cell].design.key
        if len({probe.digest for probe in probes}) == len(probes):
            return
        if any(fault.cell == cell for fault in self.faults):  # That fault says more of the cause.
            return
        labels = self._cells[cell].labels
        seeding_code = self._seeding_code(design)
        is_constant = not evidence.has_random_estimator and _are_constant(probes, len(labels))
        if text := repetition(design, probes, seeding_code, is_constant):
            self.faults.append(Fault(design, cell, text))
        elif is_constant and seeding_code.has_setup and not _has_drawn(probes):
            for plugin in sorted({self._estimators[label] for label in labels}):
                if seeding := self._seeding_code(plugin).seeding:
                    self.faults.append(
                        Fault(plugin, cell, _fixed_seed_on_fixed_data(plugin, seeding))
                    )


def repetition(
    design: str, probes: list[Probe], seeding_code: SeedingCode, is_constant: bool = False
) -> str | None:
    """Return a text if one cell's samples repeat in a way that chance does not explain.

    `is_constant` says that no estimator is random either.
    """
    counts = Counter(probe.digest for probe in probes)
    if len(counts) == len(probes):
        return None
    repeated = next(probe for probe in probes if counts[probe.digest] > 1)
    if len(counts) > 1:  # A small discrete sample recurs, and so may a fixed X in it.
        novel = max(len(repeated.continuous - probe.continuous) for probe in probes)
        is_repeated = novel >= _CONTINUOUS and (seeding_code.is_drawn or not _has_drawn(probes))
    elif _has_drawn(probes):  # A fixed X may come with events that are rare.
        is_rich = len(repeated.continuous) >= _CONTINUOUS and not repeated.has_discrete_part
        is_repeated = is_rich and bool(seeding_code.seeding) and len(probes) >= PROBES
    else:  # Fixed data make a sound study if they are a setup's, or an estimator is random.
        # A sample of round numbers has no random ones to repeat, and its figures are exact.
        is_excused = (
            seeding_code.has_setup
            or seeding_code.is_in_r
            or len(repeated.continuous) < _LOOKS_RANDOM
        )
        is_repeated = seeding_code.may_draw or (is_constant and not is_excused)
    if not is_repeated:
        return None
    cause = "it draws nothing from its `rng`, or only from a generator with a fixed seed"
    if seeding_code.seeding:
        cause = f"it seeds a generator of its own, in {seeding_code.seeding}"
    remedy = "Draw from the design's `rng`, or take the seed from it: rng.integers(2**31)."
    return f"{design} gives the same sample in different replications: {cause}. " + (
        _REMEDY_IN_R + _FIXED_X_IN_R if seeding_code.is_in_r else remedy + _FIXED_X
    )


def _has_drawn(probes: list[Probe]) -> bool:
    return any(probe.has_drawn for probe in probes)


def _are_constant(probes: list[Probe], estimators: int) -> bool:
    """Return whether each of that many estimators has given one answer throughout."""
    seen: dict[object, object] = {}
    pairs = [pair for probe in probes for pair in probe.answers.items()]
    calls = Counter(slot for probe in probes for slot in {slot for slot, _ in probe.answers})
    return sum(count > 1 for count in calls.values()) >= estimators and all(
        seen.setdefault(key, value) == value for key, value in pairs
    )


def _blocks(state: bytes, ahead: int) -> Iterator[bytes]:
    """Yield a mark of the block of numbers that a Mersenne Twister is in, and of the next ones."""
    if len(state) < STATE_BYTES:  # R has other kinds of generator too.
        yield state
        return
    yield state[4:20]
    key = np.frombuffer(state[:STATE_BYTES], np.uint32)
    if ahead:
        twister = np.random.MT19937(0)
        twister.state = {"bit_generator": "MT19937", "state": {"key": key, "pos": 624}}
        for words in _untempered(twister.random_raw((ahead, 624))[:, 1:5].astype(np.uint32)):
            yield words.tobytes()


def _untempered(words: np.ndarray) -> np.ndarray:
    """Return the words of state from which a Mersenne Twister made these outputs."""
    words = words ^ words >> 18
    tempered = words = words ^ (words << 15 & 0xEFC60000)
    for _ in range(4):
        words = tempered ^ (words << 7 & 0x9D2C5680)
    return words ^ words >> 11 ^ words >> 22


def _lasting_generator(plugin: str, generator: str) -> str:
    kind = plugin.split()[0]
    return (
        f"{plugin} draws from the generator {generator}, which outlives the call. It starts again "
        "in every worker and every run, so the same random numbers are repeated. Draw from "
        f"{_SOURCES[kind]} instead.{_FIXED_X * (kind == 'design')}"
    )


def _reseeding(draw: GlobalDraw, seeding_code: SeedingCode) -> str:
    is_design = draw.plugin.startswith("design ")
    if seeding_code.is_in_r:
        remedy = _REMEDY_IN_R + _FIXED_X_IN_R * is_design
    else:
        remedy = "Take the seed out: this generator is seeded for each call." + _FIXED_X * is_design
    place = f", perhaps in {seeding_code.seeding}" if seeding_code.seeding else ""
    library = " If a library sets the seed, save the generator's state and restore it afterwards."
    return (
        f"{draw.drawer} reseeds {draw.generator}{place}, so different replications get the same "
        f"random numbers. {remedy}{library * (not place)}"
    )


def _fixed_seed_on_fixed_data(plugin: str, seeding: str) -> str:
    return (
        f"{plugin} gives one result in all replications: the data are fixed, and it seeds a "
        f"generator of its own, in {seeding}. Take the seed from ctx.rng.integers(2**31)."
    )


def _mixing(plugin: str) -> str:
    return (
        f"{plugin} mixes the samples of a batch: one's result changed when others were replaced. "
        "Look for a sum, a mean or a sort that lacks axis=1."
    )
