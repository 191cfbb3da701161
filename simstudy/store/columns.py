"""The columns of the stored tables."""

from collections.abc import Iterable, Mapping
from typing import Any

import pyarrow as pa

from simstudy.util.wording import value_text

RESULT_FORM = "result_form"  # This column is for rebuilding results, and readers do not get it.
SAMPLE_EXTRAS = "sample_extras"
# These are the columns of a replication. The store puts the design and its parameters in front.
ROWS = pa.schema(
    [
        ("estimator", pa.string()),
        ("rep", pa.int64()),
        ("estimand", pa.string()),
        ("truth", pa.float64()),
        ("estimate", pa.float64()),
        ("se", pa.float64()),
        ("ci_low", pa.float64()),
        ("ci_high", pa.float64()),
        ("estimate_df", pa.float64()),
        ("extras", pa.string()),
        ("status", pa.string()),
        ("failed_in", pa.string()),
        ("message", pa.string()),
        ("warnings", pa.string()),
        ("seconds", pa.float64()),
        ("worker_seconds", pa.float64()),
        ("cell_id", pa.string()),
        ("fingerprint", pa.string()),
        ("ci_level", pa.float64()),
        ("p_value", pa.float64()),
        ("null", pa.float64()),
        ("reject", pa.bool_()),
        ("region", pa.string()),
        ("estimate_label", pa.string()),
        ("truth_label", pa.string()),
        ("missing_fields", pa.string()),
        ("truth_se", pa.float64()),
        (RESULT_FORM, pa.string()),
        (SAMPLE_EXTRAS, pa.string()),
    ]
)

EXTRA = "extra_"  # This starts the column of each of an estimator's extras.
SAMPLE = "sample_"  # This starts the column of each of a sample's extras.
# These stored columns hold extras as JSON. Readers get a column for each, with this prefix.
EXTRAS_PREFIXES = {"extras": EXTRA, SAMPLE_EXTRAS: SAMPLE}
COUNTS = ("reps", "failures", "reps_with_se", "reps_with_ci", "reps_warned")
LATER_COUNTS = ("reps_with_own_ci", "ci_level", "reps_with_p")
_CORE_MEASURES = (
    "bias rel_bias emp_se mse rmse model_se model_se_error_pct coverage be_coverage ci_width "
    "rejection_rate failure_rate seconds precision_gain_pct"
)
# Programs read these columns by name, so no parameter may take one. Any other column, also a new
# one, takes a trailing underscore if a parameter has its name. See `free_name`.
RESERVED = frozenset(
    ["design", *ROWS.names[: ROWS.names.index("ci_level")], *COUNTS]
    + [name + ending for name in _CORE_MEASURES.split() for ending in ("", "_mcse")]
)


def is_reserved(name: str) -> bool:
    """Return whether a parameter's column would clash with another; DuckDB ignores letter case."""
    return name.lower() in RESERVED or name.startswith(EXTRA)


def free_name(name: str, taken: Iterable[str]) -> str:
    """Add underscores to a name until neither it nor its `_mcse` is taken."""
    folded = {other.lower() for other in taken}
    while name.lower() in folded or f"{name.lower()}_mcse" in folded:
        name += "_"
    return name


def cell_label(design: str, params: Mapping[str, Any]) -> str:
    shown = ",".join(f"{name}={value_text(value)}" for name, value in params.items())
    return design + (f"[{shown}]" if shown else "")
