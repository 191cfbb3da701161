"""The README of an archive."""

import platform
import posixpath
import shlex
from collections.abc import Iterator, Sequence

from simstudy.archiving.study_file import StudyFile
from simstudy.store.manifest import Manifest
from simstudy.util.wording import counted, listed


def readme(
    manifest: Manifest,
    study_file: StudyFile | None,
    withheld: Sequence[str],
    fixed: dict[str, str],
    unavailable: Sequence[str],
    further_results: int = 0,
) -> str:
    """Write the README. `withheld` names files, and `unavailable` packages, that are not packed.

    `fixed` has the packed copy of each file that the study seeks at a fixed path.
    `further_results` counts those beyond the replications that the study asks for.
    """
    study = manifest.study
    python = platform.python_version()  # The requirements are pinned as they are installed here.
    paragraphs = [
        f"# {' '.join(study.name.split())}",
        study.aim,
        f"This simulation study has {counted(len(study.cells), 'cell')} and "
        f"{counted(len(study.estimators), 'estimator')}. Open `report.html` to explore its "
        "results, which are in `results/` as Parquet files. Its code and data are in `study/`.",
        "## To check it",
        *(
            f"First copy `{copy}` to `{path}`, where the study seeks it."
            for path, copy in fixed.items()
        ),
        f"Run these commands in this folder, in a new virtual environment of Python {python}. "
        "The second runs the study's code.",
        _block("pip install -r requirements.txt", "simstudy verify ."),
        *_on_r(manifest.libraries),
        *[f"It also needs these packages from its authors: {listed(unavailable, 99)}."]
        * bool(unavailable),
        *[f"It also reads these files, which its authors kept out: {listed(withheld, 99)}."]
        * bool(withheld),
        *_on_running(manifest, study_file),
        f"Earlier runs left {counted(further_results, 'result')} beyond the "
        f"{counted(study.reps, 'replication')} that the study asks for. The report uses them, so a "
        "run in a new folder needs more replications to give its numbers." * bool(further_results),
    ]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def _block(*lines: str) -> str:
    return "\n".join(["```", *lines, "```"])


def _on_r(libraries: dict[str, str]) -> Iterator[str]:
    """Say which version of R and which of its packages are needed."""
    if "R" not in libraries:
        return
    packages = {
        name.removeprefix("R package "): version
        for name, version in libraries.items()
        if name.startswith("R ")
    }
    yield f"It also needs `Rscript`, and was run with R {libraries['R']}."
    # R's own packages have its version, and come with it.
    if added := {name: version for name, version in packages.items() if version != libraries["R"]}:
        versions = ", ".join(f"{name} {version}" for name, version in added.items())
        names = ", ".join(f'"{name}"' for name in added)
        yield f"It used the R packages {versions}. In R, `install.packages(c({names}))` gets them."


def _on_running(manifest: Manifest, study_file: StudyFile | None) -> Iterator[str]:
    """Say how to add to the study."""
    study = manifest.study
    if study.solving:
        yield "Its cells were chosen by `simstudy solve` or `simstudy search`."
        return
    working = posixpath.normpath(f"results/{study.root}/{study.working_folder}")
    results, root = (
        posixpath.relpath(folder, working) for folder in ("results", f"results/{study.root}")
    )
    yield "## To add to it"
    if plugins := listed(manifest.with_earlier_seeds, 99):
        yield (
            f"These results keep the random numbers that {plugins} had before gaining a parameter. "
            "A run in a new folder may draw others, and then agrees only within Monte Carlo error."
        )
    if study_file is None:
        yield (
            "The study was built in a script or notebook. `verify` runs a saved copy of its "
            "functions, which needs this minor version of Python. The report shows their code. To "
            f"add an estimator or a setting, run the script in `{working}` with "
            f'`ss.run(study, "{results}")`. Only what is new is then computed.'
        )
        return
    file = posixpath.normpath(f"{root}/{study_file.name}")
    flags = [
        word for key, value in study_file.overrides.items() for word in (f"--{key}", str(value))
    ]
    is_script = file.endswith(".py")
    words = (
        ["python", file, results]
        if is_script
        else ["simstudy", "run", file, *flags, "--out", results]
    )
    yield (
        f"Add an estimator or a setting to `{study_file.name}`, and run these commands. They check "
        "some of the stored results, and compute only what is new. With another folder at the end, "
        "they compute it all afresh."
    )
    yield _block(shlex.join(["cd", working]), shlex.join(words))
    if external := [name for name in study.import_folders if name != "."]:
        paths = ", ".join(f"`{posixpath.normpath(f'{root}/{name}')}`" for name in external)
        yield f"If Python does not find one of the study's modules, add {paths} to `PYTHONPATH`."
