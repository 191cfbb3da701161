"""Computing a spread of stored replications again, and comparing them."""

import os
import pickle
import stat
import subprocess
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from dataclasses import dataclass, field
from pathlib import Path, PurePosixPath, PureWindowsPath
from typing import TYPE_CHECKING, Literal, NamedTuple
from zipfile import ZipFile

from simstudy.util.errors import InputError, RunError, check_whole, path_of
from simstudy.util.launch import command_for
from simstudy.util.log import warn
from simstudy.util.processes import Watchdog
from simstudy.util.wording import counted, listed

if TYPE_CHECKING:
    from simstudy.results.results import Results
    from simstudy.worker.file_tracker import FileUse

RESULTS = "results"
MAX_BYTES = 20 * 10**9
MAX_FILES = 100_000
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
    broken_links
        What is wrong with the "study file", the "rows" or the "summary", by that name.
    """

    verdict: Verdict
    compared: int
    differing: dict[str, list[str]] = field(default_factory=dict)
    versions: dict[str, tuple[str, str]] = field(default_factory=dict)
    changed: list[str] = field(default_factory=list)
    errors: list[str] = field(default_factory=list)
    broken_links: dict[str, str] = field(default_factory=dict)

    def __bool__(self) -> bool:
        return self.verdict != "different"

    def __str__(self) -> str:
        lines = [
            f"The check of the {link} failed: {text}." for link, text in self.broken_links.items()
        ]
        outcome = (
            "different from" if self.differing else f"{self.verdict} to" if self else "equal to"
        )
        lines.append(
            f"Computed again, {counted(self.compared, 'result')} came out {outcome} those stored."
        )
        lines += [f"  {name}: in {listed(cells, 3)}" for name, cells in self.differing.items()]
        lines += [f"  It now fails with: {error}" for error in self.errors]
        if self.changed:
            lines.append(f"Changed since the run: {listed(self.changed, 10)}.")
        lines += [
            f"{name} is {now} here, and was {then}." for name, (then, now) in self.versions.items()
        ]
        return "\n".join(lines + ["All versions are those of the run."] * (not self.versions))

    __repr__ = __str__


class Recomputation(NamedTuple):
    """What the verifying process sends back: its findings, and the files that the study used."""

    verification: Verification
    uses: list["FileUse"]
    errors: list[str]  # These are all the messages that the stored rows do not have.


def verify(path: "Results | str | Path", *, workers: int | None = None) -> Verification:
    """Check a study from its file to its summary, and compute some replications again.

    The study file must fit the run, the rows must be those that the study asks for, and the summary
    must be theirs. Nothing is changed.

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
        return in_new_process(folder, workers).verification


def in_new_process(
    folder: Path,
    workers: int | None = None,
    reports_all_files: bool = False,
    environment: dict[str, str] | None = None,
) -> Recomputation:
    """Verify in a new process, where no imported or compiled code can stand in for the study's."""
    with tempfile.TemporaryDirectory(prefix="simstudy-") as scratch:
        outcome_file = Path(scratch, "answer")
        words = [
            str(folder.resolve()),
            str(outcome_file),
            str(workers or 0),
            str(int(reports_all_files)),
        ]
        variables = {"PYTHONDONTWRITEBYTECODE": "1", "NUMBA_CACHE_DIR": scratch}
        with subprocess.Popen(
            command_for("simstudy.archiving.recompute", *words),
            env=os.environ | variables | (environment or {}),
            stdout=subprocess.DEVNULL,
        ) as process, closing(Watchdog(process, scratch)):  # fmt: skip
            try:
                code = process.wait()
            finally:
                process.kill()
        if not outcome_file.exists():
            raise RunError(f"the check ended early, with the code {code}")
        outcome = pickle.loads(outcome_file.read_bytes())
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
        unpack(path, Path(scratch))
        yield _results_in(Path(scratch), path)


def unpack(path: Path, folder: Path) -> None:
    """Unpack an archive, and let the files that could be executed be so again."""
    try:
        with ZipFile(path) as packed:
            _check_members(packed, path)
            for member in packed.infolist():
                file = Path(packed.extract(member, folder))
                if file.is_file() and member.external_attr >> 16 & stat.S_IXUSR:
                    file.chmod(file.stat().st_mode | stat.S_IXUSR)
    except InputError:
        raise
    except Exception as error:  # Each way of compressing has errors of its own.
        raise InputError(f"{path} is not an archive that can be read: {error}.") from None


def _check_members(packed: ZipFile, path: Path) -> None:
    """Refuse an archive that is too large, or has a path that leads outside its folder."""
    members = packed.infolist()
    if len(members) > MAX_FILES or sum(member.file_size for member in members) > MAX_BYTES:
        raise InputError(
            f"{path} passes the limit of {MAX_FILES:,} files or {MAX_BYTES // 10**9} GB."
        )
    for name in packed.namelist():
        spellings = PurePosixPath(name), PureWindowsPath(name)
        if any(spelling.anchor or ".." in spelling.parts for spelling in spellings):
            raise InputError(
                f"{path} holds {name!r}, which leads outside its folder. It is not unpacked."
            )


def _results_in(folder: Path, named: Path) -> Path:
    places = [folder, folder / RESULTS, *sorted(folder.glob(f"*/{RESULTS}"))]
    candidates = [place for place in places if (place / _MANIFEST).is_file()]
    if not candidates or (len(candidates) > 1 and candidates[0] not in places[:2]):
        raise InputError(f"{named} is neither a results folder nor an archive of one study.")
    return candidates[0]
