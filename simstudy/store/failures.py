"""Stored failures and warnings, grouped by cause."""

import math
import re
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc

from simstudy.store.folder import Folder
from simstudy.store.parts import Key, Unit, groups, read_part
from simstudy.store.repsets import NO_REPS, RepSet
from simstudy.util.wording import shell_words

_MAX_CAUSES = 1000
OTHER_MESSAGES = "other messages"  # Any further causes are counted together under this text.
_COLUMNS = ["cell_id", "estimator", "rep", "status", "failed_in", "message", "warnings"]
# Numbers vary between replications that fail alike; the closing line number does not.
_NUMBERS = re.compile(r"0x[0-9a-f]+|(?<![:\d])[-+]?\d+(\.\d*)?(e[-+]?\d+)?")

# It takes a cell, an estimator, a replication, and where that failed, or None for a warning.
CallFilter = Callable[[str, str, int, str | None], bool]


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


class _Event(NamedTuple):
    """One failure or warning of one call."""

    status: str
    place: str
    message: str
    cell: str
    estimator: str
    rep: int


def causes(
    folder: Folder, with_warnings: bool = True, among: CallFilter | None = None
) -> list[Cause]:
    """Return the failures, most frequent first, and then the warnings.

    They are those of the current study, or else those of the calls that `among` accepts.
    """
    by_pattern: dict[tuple[str, str, str | None], Cause] = {}
    distinct: Counter[bool] = Counter()  # Warnings must not use up the room of failures.
    for event, pattern in _events(folder, with_warnings, among):
        key: tuple[str, str, str | None] = event.status, event.place, pattern
        is_warning = event.status == "warning"
        if key not in by_pattern and distinct[is_warning] >= _MAX_CAUSES:
            key = (event.status, event.place, None)
            event = event._replace(message=OTHER_MESSAGES)
        if key not in by_pattern:
            by_pattern[key] = Cause(*event)
            distinct[is_warning] += 1
        by_pattern[key].count += 1
    return sorted(by_pattern.values(), key=lambda cause: (cause.status == "warning", -cause.count))


def main_causes(folder: Folder, among: CallFilter) -> dict[Unit, Cause]:
    """Return the most frequent cause of each estimator's failures in each cell."""
    by_pattern: dict[tuple[str, ...], Cause] = {}
    for event, pattern in _events(folder, False, among):
        key = event.cell, event.estimator, event.status, event.place, pattern
        by_pattern.setdefault(key, Cause(*event)).count += 1
    rarest_first = sorted(by_pattern.values(), key=lambda cause: cause.count)
    return {(cause.cell, cause.estimator): cause for cause in rarest_first}


def _events(
    folder: Folder, with_warnings: bool, among: CallFilter | None
) -> Iterator[tuple[_Event, str]]:
    """Yield each failure and warning with its message's pattern, once for each call."""
    is_wanted = among or (lambda cell, label, *_: folder.manifest.asks_for(cell, label))
    for path, index in folder.parts.items():
        if not with_warnings and not any(entry.failed for entry in index.values()):
            continue
        rows = read_part(path, _COLUMNS)
        rows = rows.filter(pc.or_(pc.not_equal(rows["status"], "ok"), rows["warnings"].is_valid()))
        records = dict.fromkeys(zip(*(column.to_pylist() for column in rows.columns), strict=True))
        seen: set[_Event] = set()
        for cell, label, rep, status, place, message, warnings in sorted(
            records, key=lambda record: record[:3]
        ):
            texts = warnings.splitlines() if with_warnings and warnings else []
            events = [("warning", f"estimator {label}", text) for text in texts]
            events += [(status, place, message)] * (status != "ok")
            for kind, where, text in events:
                if not is_wanted(cell, label, rep, None if kind == "warning" else where or ""):
                    continue
                event, pattern = (
                    _Event(kind, where, text, cell, label, rep),
                    _NUMBERS.sub("#", text),
                )
                if (generic := event._replace(message=pattern)) not in seen:
                    seen.add(generic)
                    yield event, pattern


def timeout_message(seconds: float) -> str:
    """Return the message of a row that timed out, which is also the record of its limit."""
    return f"no answer within the timeout of {seconds:g} s"


def timed_out_sooner(folder: Folder, timeout: float | None) -> dict[Key, RepSet]:
    """Return the replications that timed out under a shorter limit than this one."""
    limit = float(f"{timeout or math.inf:g}")
    timed_out = dict[Key, RepSet]()
    for path, index in folder.parts.items():
        if not any(entry.failed for entry in index.values()):
            continue
        rows = read_part(path, ["cell_id", "estimator", "fingerprint", "rep", "status", "message"])
        rows = rows.filter(pc.equal(rows["status"], "timeout"))
        messages = rows["message"].unique().to_pylist()
        shorter = [text for text in messages if float(text.split()[-2]) < limit]
        rows = rows.filter(pc.is_in(rows["message"], pa.array(shorter, pa.string())))
        for key, places in groups(rows):
            timed_out[key] = timed_out.get(key, NO_REPS) | RepSet.of(rows["rep"].to_numpy()[places])
    return timed_out


def describe_causes(all_causes: list[Cause], folder: Path, most: int = 10) -> list[str]:
    """Return lines that list the first causes, with the command that replays each failure."""
    lines = []
    for cause in all_causes[:most]:
        lines.append(f"{cause.count:,} × {cause.status} in {cause.place}: {cause.message}")
        if cause.status != "warning":
            lines.append(f"    {cause.replay_command(folder)}")
    if len(all_causes) > most:
        lines.append(f"… and {len(all_causes) - most} more causes; `simstudy report` lists them.")
    return lines
