"""Commands for handing a study on."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Exit

import simstudy as ss
from simstudy.cli import arguments
from simstudy.cli.flags import with_flags
from simstudy.reporting.options import DescribeRequest
from simstudy.util.errors import InputError


@with_flags(DescribeRequest)
def describe(
    folder: arguments.Folder,
    options: dict[str, Any],
    current: arguments.Current = False,
    dropped: arguments.Dropped = False,
) -> None:
    """Draft the simulation section of a paper."""
    results = arguments.load(folder, current, dropped)
    arguments.show(ss.describe(results, **options), options.get("out"))


def archive(
    folder: arguments.Folder,
    file: Annotated[Path | None, Argument(help="The same as --out.", show_default=False)] = None,
    out: Annotated[Path | None, arguments.option("By default study.zip.", "FILE")] = None,
    include: Annotated[
        list[str] | None, arguments.option("Also pack these files.", "PATTERN")
    ] = None,
    exclude: Annotated[
        list[str] | None, arguments.option("Keep these files out.", "PATTERN")
    ] = None,
) -> None:
    """Pack a study, its code, its files and its results."""
    if file and out:
        raise InputError("the archive is named twice. Give only one name.")
    ss.archive(folder, out or file or "study.zip", include or (), exclude or ())


def verify(
    path: Annotated[Path, Argument(help="A results folder or an archive.", show_default=False)],
    workers: Annotated[
        int | None, arguments.option("Local processes; by default one per core.", "N")
    ] = None,
) -> None:
    """Check a study from its file to its summary, running its code. Exits 1 if a check fails."""
    print(verification := ss.verify(path, workers=workers))
    if not verification:
        raise Exit(1)
