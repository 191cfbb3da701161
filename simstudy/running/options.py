"""The options of `run`, `solve` and `search`.

The command line is built from these records, so this module imports nothing that is slow.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal

from simstudy.util.errors import InputError, check_whole
from simstudy.util.options import SWITCH, Flag, option, option_metadata

if TYPE_CHECKING:
    from distributed import Client

    from simstudy.studies.study import Study

MAX_LOCAL_WORKERS = 512
LOCAL = "local"  # As a scheduler, it means a dask cluster on this machine.
_COUNT = Flag("integer", "N")
_LEVEL = "The level of intervals. Tests are at α = 1 − `level`."


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """What `run`, `solve` and `search` have in common."""

    study: Study | str | Path = field(
        kw_only=False,
        metadata=option_metadata("A `Study`, a study file, or the name of a bundled study."),
    )
    reps: int | None = option(None, "Replications per cell, in place of the study's.", _COUNT)
    seed: int | None = option(None, "The seed, in place of the study's.", _COUNT)
    workers: int | None = option(None, "Local worker processes; by default one per core.", _COUNT)
    scheduler: str | Path | None = option(
        None,
        "A dask scheduler's address or scheduler file, in place of local workers. The scheduler "
        '"local" is a dask cluster on this machine, with a dashboard.',
        Flag("text", "ADDRESS"),
    )
    client: Client | None = option(None, "A dask client, in place of local workers.")
    shard: str | None = option(
        None,
        '"I/N": compute only the I-th of N shares, counting from 1, for `merge` to join. Only '
        "`run` can do that.",
        Flag("text", "I/N"),
    )
    retry_failed: bool = option(False, "Compute failed replications again.", SWITCH)
    accept_edit: Sequence[str] = option(
        (), "Plugins whose edits leave their stored results valid.", Flag("repeated", "PLUGIN")
    )
    progress: bool = option(
        True,
        "Whether to write progress and messages to standard error. Warnings that bear on whether "
        "the results can be trusted are written in any case.",
    )
    threads: int | None = option(
        None, "The threads of each worker's libraries, in place of the study's.", _COUNT
    )
    recheck: bool | None = option(
        None,
        "Whether to compute a few stored results of every cell again and compare them, or of none. "
        "By default a run checks the cells that it may add to, and others within a budget of time.",
        SWITCH,
    )

    def __post_init__(self) -> None:
        workers = None if self.scheduler == LOCAL else self.workers
        if sum(place is not None for place in (workers, self.scheduler, self.client)) > 1:
            raise InputError("workers, scheduler and client each say where to run. Give only one.")
        if self.workers is not None:
            check_whole("workers", self.workers, 1, MAX_LOCAL_WORKERS)
        if isinstance(self.client, str):
            raise InputError(
                f"client is a dask Client. For an address, use scheduler={self.client!r}."
            )
        if not isinstance(self.recheck, bool | None):
            raise InputError(f"recheck = {self.recheck!r}; give True or False, or leave it out.")

    @property
    def overrides(self) -> dict[str, Any]:
        """The study's keys that these options may replace."""
        return {"reps": self.reps, "seed": self.seed, "threads": self.threads}

    @property
    def accepted_names(self) -> list[str]:
        """The names in `accept_edit`, which may be one name, or hold the functions themselves."""
        given: Any = self.accept_edit
        plugins = given if isinstance(given, Iterable) and not isinstance(given, str) else [given]
        return [str(getattr(plugin, "__name__", plugin)) for plugin in plugins]

    def refuse_shard(self, command: str) -> None:
        if self.shard is not None:
            raise InputError(
                f"{command} chooses each step from all results so far, so it cannot run in shards."
            )


@dataclass(frozen=True, kw_only=True)
class RunRequest(RunOptions):
    out: str | Path | None = field(
        default=None,
        kw_only=False,
        metadata=option_metadata("The results folder; by default `results/<study name>`."),
    )


@dataclass(frozen=True, kw_only=True)
class SolveRequest(RunOptions):
    parameter: str = field(
        kw_only=False,
        metadata=option_metadata("The parameter. The study's own values of it are ignored."),
    )
    between: Sequence[float] = field(
        metadata=option_metadata(
            "The lowest and highest values to try. The measure must rise, or fall, all the way "
            "between them."
        )
    )
    target: Mapping[str, float] = field(
        metadata=option_metadata(
            'One measure or score and its value, as in `{"rejection_rate": 0.8}`.'
        )
    )
    out: str | Path | None = option(
        None, "The results folder; by default `results/<study name>-solve-<parameter>`."
    )
    level: float = option(0.95, _LEVEL)
    tolerance: float = option(
        0.02, "It stops when the 95% limits are within this share of the answer."
    )
    max_reps: int = option(100_000, "Or when it has spent this many replications on an answer.")


@dataclass(frozen=True, kw_only=True)
class SearchRequest(RunOptions):
    measure: str = field(kw_only=False, metadata=option_metadata("A measure or a score."))
    between: Mapping[str, Sequence[float]] = field(
        metadata=option_metadata(
            "The lowest and highest value of each of up to eight numeric parameters. The study's "
            "own values of them are ignored."
        )
    )
    budget: int = option(20_000, "The most replications to draw, for all the answers together.")
    estimators: Sequence[str] | None = option(
        None, "The labels of those to search for; by default all."
    )
    ratio_to: str | None = option(
        None, "Search for the worst ratio to this estimator's value; best means each point's best."
    )
    goal: Literal["min", "max"] | None = option(
        None, '"min" or "max". By default the measure\'s worse side.'
    )
    level: float = option(0.95, _LEVEL)
    out: str | Path | None = option(
        None, "The results folder; by default `results/<study name>-search-<measure>`."
    )
