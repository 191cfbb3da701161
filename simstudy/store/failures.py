"""Stored failures and warnings, grouped by cause."""

import os
import re
import shlex
import subprocess
from dataclasses import dataclass
from pathlib import Path

import pyarrow.compute as pc

from simstudy.store.folder import Folder
from simstudy.store.parts import read_part

_MAX_CAUSES = 1000
_COLUMNS = ["cell_id", "estimator", "rep", "status", "failed_in", "message", "warnings"]
# Numbers vary between replications that fail alike; the closing line number does not.
_NUMBERS = re.compile(r"0x[0-9a-f]+|(?<![:\d])[-+]?\d+(\.\d*)?(e[-+]?\d+)?")


@dataclass
class Cause:
    """Results that failed or warned alike, with the first of them as an example."""

    status: str  # A cause's status may also be "warning".
    place: str  # The place is the design, shared step or estimator at fault.
    message: str
    cell: str
    estimator: str
    rep: int
    count: int = 0

    def replay_command(self, folder: object) -> str:
        place = "--cell", self.cell, "--rep", self.rep, "--estimator", self.estimator
        return shell_words("simstudy", "replay", folder, *place)


def shell_words(*words: object) -> str:
    """Return a command that this machine's shell takes as these words."""
    texts = list(map(str, words))
    return subprocess.list2cmdline(texts) if os.name == "nt" else shlex.join(texts)


def causes(folder: Folder, with_warnings: bool = True) -> list[Cause]:
    """Return failures of the current study, most frequent first, and then its warnings."""
    by_pattern: dict[tuple[str, str, str], Cause] = {}
    for path, index in folder.parts.items():
        if not with_warnings and not any(entry.failed for entry in index.values()):
            continue
        rows = read_part(path, _COLUMNS)
        rows = rows.filter(pc.or_(pc.not_equal(rows["status"], "ok"), rows["warnings"].is_valid()))
        # One row per estimand would count a failed call several times.
        for cell, label, rep, status, place, message, warnings in sorted(
            set(zip(*(column.to_pylist() for column in rows.columns), strict=True)),
            key=lambda row: row[:3],
        ):
            if not folder.manifest.asks_for(cell, label):
                continue
            events = []
            if with_warnings and warnings:
                events += [("warning", f"estimator {label}", w) for w in warnings.splitlines()]
            if status != "ok":
                events.append((status, place, message))
            for kind, where, text in events:
                pattern = _NUMBERS.sub("#", text) if len(by_pattern) < _MAX_CAUSES else ""
                example = Cause(kind, where, text, cell, label, rep)
                by_pattern.setdefault((kind, where, pattern), example).count += 1
    return sorted(by_pattern.values(), key=lambda cause: (cause.status == "warning", -cause.count))


def describe_causes(every: list[Cause], folder: Path, most: int = 10) -> list[str]:
    lines = []
    for cause in every[:most]:
        lines.append(f"{cause.count:,} × {cause.status} in {cause.place}: {cause.message}")
        if cause.status != "warning":
            lines.append(f"    {cause.replay_command(folder)}")
    if len(every) > most:
        lines.append(f"… and {len(every) - most} more causes; `simstudy report` lists them.")
    return lines
