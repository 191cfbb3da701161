"""The keys of a study, and their types."""

from collections.abc import Mapping
from pathlib import PurePath
from types import FunctionType
from typing import Annotated, Any

import numpy as np
from pydantic import BaseModel, ConfigDict, Field, ValidationError

from simstudy.readers.text import check_encoding
from simstudy.util.errors import InputError, unknown

MAX_REPS = 100_000_000

_Reps = Annotated[int, Field(ge=1, le=MAX_REPS)]
_Positive = Annotated[float, Field(gt=0, allow_inf_nan=False)]


class Settings(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True)

    name: Annotated[str, Field(min_length=1, max_length=255)] = "study"
    seed: int = 0
    reps: _Reps
    plugins: list[str] = []
    estimators: list[Any]
    grid: list[dict[str, Any]]
    timeout: _Positive | None = None
    target_mcse: dict[str, _Positive] | None = None
    max_reps: _Reps | None = None
    cluster: dict[str, Any] | None = None
    threads: Annotated[int, Field(ge=1, le=1024)] = 1
    labels: dict[Any, str] = {}
    aim: str = ""
    scores: list[Any] = []
    same_draws_across: list[str] = []
    encoding: str | None = None
    keep: list[str] = []
    # The estimators' parameters whose values the grid gives. Only `solve` and `search` set this.
    passed_on: list[str] = []


def validate_settings(keys: dict[str, Any]) -> Settings:
    """Check a study's keys as a user wrote them."""
    known = [key for key in Settings.model_fields if key != "passed_on"]
    for key in keys:
        if key not in known:
            raise unknown("key", key, known)
    if hasattr(keys.get("grid"), "columns"):
        raise InputError(
            'a table of scenarios goes in a block: grid={"design": …, "scenarios": table}.'
        )
    keys = _with_lists({key: _tidy(value) for key, value in keys.items()})
    try:
        settings = Settings(**keys)
    except ValidationError as error:
        raise InputError(_explain(error.errors()[0], keys)) from None
    for key in ("grid", "estimators"):
        if not getattr(settings, key):
            raise InputError(f"{key} is empty. Add at least one entry.")
    check_encoding(settings.encoding)
    if settings.max_reps and not settings.target_mcse:
        raise InputError("max_reps caps target_mcse, which is not set. Set it, or use reps alone.")
    if settings.max_reps and settings.max_reps < settings.reps:
        raise InputError(f"max_reps = {settings.max_reps} is below reps = {settings.reps}.")
    return settings


def _with_lists(keys: dict[str, Any]) -> dict[str, Any]:
    """Put a single entry in a list where a key takes several, and name the functions in `keep`."""
    single = {"grid": dict, "same_draws_across": str, "keep": (str, FunctionType)}
    keys = {k: [v] if isinstance(v, single.get(k, ())) else v for k, v in keys.items()}  # type: ignore[arg-type]
    if isinstance(keys.get("keep"), list):
        keys["keep"] = [getattr(entry, "__name__", entry) for entry in keys["keep"]]
    return keys


def _tidy(value: Any) -> Any:
    """Convert Python's near-equivalents to TOML's types."""
    if isinstance(value, np.generic):
        return value.item()
    if isinstance(value, list | tuple):
        return [str(member) if isinstance(member, PurePath) else member for member in value]
    return dict(value) if isinstance(value, Mapping) else value


def _explain(problem: Mapping[str, Any], keys: dict[str, Any]) -> str:
    key = ".".join(map(str, problem["loc"]))
    if problem["type"] != "missing":
        advice = " Write it as { bias = 0.01 }." if key == "target_mcse" else ""
        reason = problem["msg"].replace("Input should", "it should")
        return f"{key} = {problem['input']!r}: {reason}.{advice}"
    blocks = keys.get("grid")
    if isinstance(blocks, list) and any(isinstance(b, dict) and key in b for b in blocks):
        return f"{key} stands inside a [[grid]] block. Move it above the first one."
    return f"the key {key!r} is missing. Add it" + (
        " as a [[grid]] block." if key == "grid" else "."
    )
