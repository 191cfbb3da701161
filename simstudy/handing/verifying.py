"""Computing a spread of stored replications again, and comparing them."""

import os
import pickle
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import TYPE_CHECKING, Literal
from zipfile import BadZipFile, ZipFile

from simstudy.errors import InputError, RunError, check_whole, path_of, warn
from simstudy.wording import counted, listed

if TYPE_CHECKING:
    from simstudy.results import Results

RESULTS = "results"
MAX_BYTES, MAX_FILES = 20 * 10**9, 100_000
_MANIFEST = "manifest.json"

Verdict = Literal["identical", "equal up to rounding", "different"]


@dataclass(frozen=True)
class Verification:
    """The findings of `verify`, which print as a summary and are true unless results differ.

    Attributes
    ----------
    verdict
        "identical", "equal up to rounding" or "different".
    compared
        The number of results that were computed again.
    differing
        By estimator or score, the cells in which it differs.
    versions
        For each library that computed results in another version, those versions and this one.
    changed
        The study's files that are not as they were.
    """

    verdict: Verdict
    compared: int
    differing: dict[str, list[str]] = field(default_factory=dict)
    versions: dict[str, tuple[str, str]] = field(default_factory=dict)
    changed: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)

    def __bool__(self) -> bool:
        return self.verdict != "different"

    def __str__(self) -> str:
        relation = " to" if self else " from"
        lines = [
            f"Computed again, {counted(self.compared, 'result')} came out {self.verdict}{relation} "
            "those stored."
        ]
        lines += [f"  {name}: in {listed(cells, 3)}" for name, cells in self.differing.items()]
        lines += [f"  It now fails with: {each}" for each in self.errors]
        if self.changed:
            lines.append(f"Changed since the run: {listed(self.changed, 10)}.")
        lines += [
            f"{name} is {now} here, and was {then}." for name, (then, now) in self.versions.items()
        ]
        return "\n".join(lines + ["All versions are those of the run."] * (not self.versions))

    __repr__ = __str__


def verify(path: "Results | str | Path", *, workers: int | None = None) -> Verification:
    """Compute a spread of the stored replications again, and compare. Nothing is changed.

    Parameters
    ----------
    path
        A results folder, or an archive, packed or not. Its code is run, so it must be one that you
        trust.
    workers
        Local worker processes; by default one per core.

    Returns
    -------
    The finding, to print. Its `verdict` is "identical", "equal up to rounding" or "different".

    Examples
    --------
    >>> import simstudy as ss
    >>> @ss.design
    ... def normal(rng, n: int):
    ...     return ss.Sample(rng.normal(size=n), truth=0.0)
    >>> @ss.estimator
    ... def mean(y, ctx):
    ...     return y.mean()
    >>> results = ss.run(ss.Study(grid={"design": normal, "n": 9}, estimators=[mean], reps=20))
    >>> ss.verify(results).verdict
    'identical'
    """
    given = path_of(getattr(path, "path", path), "a results folder or an archive")
    if workers is not None:
        check_whole("workers", workers, 1, 512)
    with _opened(given) as folder:
        warn(f"this runs the code that comes with {given}.", "Note")
        return in_new_process(folder, workers)


def in_new_process(folder: Path, workers: int | None = None) -> Verification:
    """Verify in a new process, where no imported or compiled code can stand in for the study's."""
    with tempfile.TemporaryDirectory(prefix="simstudy-") as scratch:
        answer = Path(scratch, "answer")
        words = [str(folder.resolve()), str(answer), str(workers or 0)]
        done = subprocess.run(
            [sys.executable, "-P", "-m", "simstudy.handing.comparing", *words],
            env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": scratch},
            stdout=subprocess.DEVNULL,
        )  # fmt: skip
        if not answer.exists():
            raise RunError(f"the check ended early, with the code {done.returncode}")
        outcome = pickle.loads(answer.read_bytes())
    if isinstance(outcome, Exception):
        raise outcome
    return outcome


@contextmanager
def _opened(path: Path) -> Iterator[Path]:
    if not path.exists():
        raise InputError(f"{path} does not exist. Name a results folder or an archive.")
    if path.is_dir():
        yield _results_in(path, path)
        return
    with tempfile.TemporaryDirectory(prefix="simstudy-") as scratch:
        try:
            with ZipFile(path) as packed:
                _check_members(packed, path)
                packed.extractall(scratch)
        except (BadZipFile, EOFError, NotImplementedError, RuntimeError) as error:
            raise InputError(f"{path} is not an archive that can be read: {error}.") from None
        yield _results_in(Path(scratch), path)


def _check_members(packed: ZipFile, path: Path) -> None:
    members = packed.infolist()
    if len(members) > MAX_FILES or sum(each.file_size for each in members) > MAX_BYTES:
        raise InputError(
            f"{path} passes the limit of {MAX_FILES:,} files or {MAX_BYTES // 10**9} GB."
        )
    for name in packed.namelist():
        ways = PurePosixPath(name), PureWindowsPath(name)
        if any(each.anchor or ".." in each.parts for each in ways):
            raise InputError(
                f"{path} holds {name!r}, which leads outside its folder. It is not unpacked."
            )


def _results_in(folder: Path, named: Path) -> Path:
    places = [folder, folder / RESULTS, *sorted(folder.glob(f"*/{RESULTS}"))]
    candidates = [each for each in places if (each / _MANIFEST).is_file()]
    if not candidates or (len(candidates) > 1 and candidates[0] not in places[:2]):
        raise InputError(f"{named} is neither a results folder nor an archive of one study.")
    return candidates[0]
