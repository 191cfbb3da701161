"""The rows of a table of scenarios, each of which gives a cell its parameters."""

from collections.abc import Iterator
from contextlib import nullcontext
from pathlib import PurePath
from typing import Any, NamedTuple

import pandas as pd

from simstudy.plugins.parameters import Parameters
from simstudy.plugins.seeds import identity
from simstudy.readers.tables import table_of
from simstudy.readers.values import folded, is_numeric, numbers
from simstudy.studies.inputs import InputFinder
from simstudy.util.errors import InputError, located


class Scenario(NamedTuple):
    """One row of a table of scenarios."""

    place: str
    values: dict[str, Any]  # An empty entry is None.


def key_for(parameters: Parameters) -> str:
    """Return the key `scenarios`, or `scenarios_` if the design may have that parameter."""
    return "scenarios_" if "scenarios" in parameters.named or parameters.takes_any else "scenarios"


def read_scenarios(
    given: Any, parameters: Parameters, finder: InputFinder, encoding: str | None
) -> list[Scenario]:
    if isinstance(given, list):
        given = pd.DataFrame(given)
    file = None
    if isinstance(given, str | PurePath):
        if not (files := finder.named_by(given, parameters.plugin.function)):
            raise InputError(
                f"scenarios: {given} is not in the working folder, or beside the study file."
            )
        file = files[0].paths[0]
    with located("scenarios"):
        frame = table_of(file or given, encoding=encoding)
    with located(given) if file else nullcontext():
        unit = "line" if frame.index.name == "line" else "row"
        frame = _without_empty_rows(_with_names_of(frame, parameters))
        if frame.empty:
            raise InputError("the table of scenarios has no rows.")
        firsts: dict[bytes, str] = {}
        scenarios = [
            Scenario(f"{unit} {at}", row) for at, row in zip(frame.index, _rows(frame), strict=True)
        ]
        for scenario in scenarios:  # Rows below a merged cell would otherwise seem to repeat.
            _check_filled(scenario, parameters)
        for number, (place, values) in enumerate(scenarios):
            first = firsts.setdefault(identity(values), place)
            if len(firsts) <= number:
                raise InputError(f"{place} of the scenarios repeats {first}. Delete one.")
    return scenarios


def values_for(scenario: Scenario, parameters: Parameters) -> dict[str, Any]:
    """Return a row's values in the parameters' types, as 10.0 may stand for 10, and 1 for true."""
    return {
        name: parameters.from_table(name, value)
        for name, value in scenario.values.items()
        if value is not None
    }


def _check_filled(scenario: Scenario, parameters: Parameters) -> None:
    for name, value in scenario.values.items():
        if value is None and name in parameters.named:
            raise InputError(
                f"{scenario.place} of the scenarios has no value for {name}. Fill it in."
            )


def _with_names_of(frame: pd.DataFrame, parameters: Parameters) -> pd.DataFrame:
    """Match columns to parameters whatever their case, and drop R's column of row numbers."""
    spellings = {folded(name): name for name in parameters.named if name not in frame}
    frame = frame.rename(columns=lambda name: spellings.get(folded(name), name))
    frame = frame[
        [name for name in frame if str(name).strip() and not str(name).startswith("Unnamed:")]
    ]
    if frame.columns.has_duplicates:
        raise InputError("two columns of the scenarios name the same parameter. Delete one.")
    texts = (
        name for name in frame if parameters.is_numeric(name) and frame[name].dtype.kind == "O"
    )
    return frame.assign(**{n: numbers(frame[n]) for n in texts if is_numeric(frame[n].dropna())})


def _without_empty_rows(frame: pd.DataFrame) -> pd.DataFrame:
    is_empty = frame.map(_is_blank).all(axis=1)
    if not is_empty.any():
        return frame
    # The gaps have made floats of whole numbers.
    return frame[~is_empty].convert_dtypes()


def _is_blank(value: Any) -> bool:
    return not value.strip() if isinstance(value, str) else pd.isna(value) is True


def _rows(frame: pd.DataFrame) -> Iterator[dict[str, Any]]:
    for row in frame.astype(object).where(frame.notna(), None).to_dict("records"):
        yield {str(name): value for name, value in row.items()}
