"""All that is known of earlier formats of the results folder.

Format 1 is that of release 0.1, format 2 of 0.2, and format 3 of 0.3. A folder is read as it is,
and its next run writes it in today's format. A field that a manifest lacks takes its default.

Formats 1 and 2 have fingerprints that cannot be compared with today's, and record no evidence.
Their rows are kept if computing some of them again shows that they hold.
"""

import os
from typing import TYPE_CHECKING, Any

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from simstudy.store.columns import ROWS
from simstudy.store.records import SetAsideNote, StudyRecord

if TYPE_CHECKING:
    from simstudy.store.manifest import Manifest

# Format 2 added the columns from `ci_level` on, and named each column in a file's footer.
_COLUMNS_OF_FORMAT_1 = ROWS.names[: ROWS.names.index("ci_level")]
# Format 4 changed the Monte Carlo errors, and the measures that missing values affect.
_UNCHANGED_MEASURES = "reps mean_estimate bias emp_se mse rmse mae model_se"

# The saved functions of a script's study name these modules, which have since moved.
_FORMER_MODULES = {
    "simstudy.errors": "simstudy.util.errors",
    "simstudy.external.summarize": "simstudy",
    "simstudy.freshness.fingerprint.walker": "simstudy.hashing.walker",
    "simstudy.plugins.by_hand": "simstudy",
    "simstudy.r.functions": "simstudy.plugins.r.functions",
    "simstudy.r.process": "simstudy.plugins.r.process",
    "simstudy.reading.tables": "simstudy",
    "simstudy.results": "simstudy",
    "simstudy.running.job": "simstudy.worker.job",
    "simstudy.running.pickling": "simstudy.worker.pickling",
    "simstudy.running.portable": "simstudy.worker.portable",
}
_FORMER_CLASSES = {("simstudy.running.job", "Parcel"): "PackedJob"}


def current_name(module: str, name: str) -> tuple[str, str]:
    """Return the module and the name under which something in a stored pickle is found today."""
    return _FORMER_MODULES.get(module, module), _FORMER_CLASSES.get((module, name), name)


def read_format_1_part(file: pq.ParquetFile, columns: list[str]) -> dict[str, pa.ChunkedArray]:
    """Return those of these columns that a file of format 1 can give. Its null value was 0."""
    names = [name for name in columns if name in _COLUMNS_OF_FORMAT_1]
    found = dict(zip(names, file.read(names, use_threads=False).columns, strict=True))
    if "null" in columns:
        has_truth = file.read(["truth"], use_threads=False)["truth"].is_valid()
        found["null"] = pc.if_else(has_truth, 0.0, None)
    return found


def has_outdated_summary(manifest: "Manifest") -> bool:
    """Return whether summary.parquet has other errors than today's, and any dropped cells."""
    return manifest.format_version < 4


def unchanged_summary_columns() -> list[str]:
    """Return the columns that mean the same in an outdated summary."""
    return _UNCHANGED_MEASURES.split()


def has_outdated_fingerprints(manifest: "Manifest") -> bool:
    """Return whether the folder is of format 1 or 2, which record no evidence."""
    return manifest.evidence is None


def can_come_back(note: SetAsideNote) -> bool:
    """Return whether rows that were set aside say why. Those of formats 1 and 2 do not."""
    return bool(note.held_under or note.group)


def study_folder(study: StudyRecord) -> str:
    """Return the relative path of the study's folder. Before format 3 it is the first plugin's."""
    return study.root or os.path.dirname(study.plugins[0] if study.plugins else "")


def overrides_of(study: StudyRecord) -> dict[str, Any]:
    """Return the keys that the run gave in place of the file's. Format 3 did not say which."""
    if study.overrides is not None:
        return study.overrides
    return {"seed": study.seed, "reps": study.reps, "threads": study.keys.get("threads", 1)}


def row_count(recorded: int | None, replications: int) -> int:
    """Return the number of rows under a key. Early footers count only the replications."""
    return recorded or replications


def has_unrecorded_versions(manifest: "Manifest") -> bool:
    """Return whether several runs date from before each recorded its libraries' versions."""
    return sum(not run.libraries for run in manifest.runs) > 1
