"""The files that an archive writes for itself."""

import json
import posixpath
from math import isfinite
from typing import Any

from simstudy.store.failures import shell_words
from simstudy.store.manifest import Manifest
from simstudy.wording import counted


def requirements(manifest: Manifest) -> str:
    pins = (
        f"{name}=={version}\n"
        for name, version in manifest.libraries.items()
        if name != "python" and not _is_of_r(name) and version != "not installed"
    )
    return "".join(pins)


def _is_of_r(name: str) -> bool:
    return name == "R" or name.startswith("R ")


def readme(manifest: Manifest, study_file: str | None) -> str:
    """Write the archive's README. `study_file` is the path from the run's working folder."""
    study, libraries = manifest.study, manifest.libraries
    in_r = ", ".join(f"{name} {version}" for name, version in libraries.items() if _is_of_r(name))
    if study.definition is None:
        again = (
            "The study was built in a script or notebook. `verify` runs a saved copy of its "
            "functions, which needs this minor version of Python. The report shows their code."
        )
    elif study_file and not study.solving:
        command = shell_words(
            "simstudy", "run", study_file, "--seed", study.seed, "--reps", study.reps
        )
        again = (
            f"To compute it all afresh, go to `{_working_folder(manifest)}` and run `{command}`."
        )
    else:
        again = "Its cells were chosen by `simstudy solve` or `simstudy search`."
    paragraphs = [
        f"# {' '.join(study.name.split())}",
        study.aim,
        f"This simulation study has {counted(len(study.cells), 'cell')} and "
        f"{counted(len(study.estimators), 'estimator')}. Open `report.html` to explore its "
        "results, which are in `results/` as Parquet files. Its code and data are in `study/`.",
        f"To check it, run these two commands in this folder, with Python {libraries['python']}. "
        "The second runs the study's code.",
        "```\npip install -r requirements.txt\nsimstudy verify .\n```",
        "If pip finds no simstudy, install it from its source first."
        + f" The study also needs `Rscript`, and was run with {in_r}." * bool(in_r),
        again,
    ]
    return "\n\n".join(filter(None, paragraphs)) + "\n"


def _working_folder(manifest: Manifest) -> str:
    study = manifest.study
    return posixpath.normpath(f"results/{study.root}/{study.working_folder}")


def as_toml(keys: dict[str, Any]) -> str:
    return "".join(f"{name} = {_value(each)}\n" for name, each in keys.items() if each or each == 0)


def _value(value: Any) -> str:
    if isinstance(value, dict):
        pairs = (
            f"{_value(key)} = {_value(each)}" for key, each in value.items() if each is not None
        )
        return "{ " + ", ".join(pairs) + " }"
    if isinstance(value, list):
        return "[" + ", ".join(map(_value, value)) + "]"
    if isinstance(value, float) and not isfinite(value):
        return str(value)
    return json.dumps(value, ensure_ascii=False)
