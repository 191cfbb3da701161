"""Saving one sample in a file that other programs can open."""

import io
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from simstudy.plugins.api import Sample
from simstudy.util.errors import InputError
from simstudy.util.writing import write_file

_ENDINGS = (".pkl", ".pickle", ".csv", ".parquet", ".npz")


def check_sample_file(path: str | Path) -> None:
    """Refuse a file name whose format a sample cannot be saved in."""
    if Path(path).suffix.lower() not in _ENDINGS:
        raise InputError(f"{path}: a sample's name must end in {', '.join(_ENDINGS)}.")


def save_sample(sample: Sample, path: str | Path) -> None:
    ending = Path(path).suffix.lower()
    if ending in (".pkl", ".pickle"):
        write_file(path, cloudpickle.dumps(sample))
        return
    content = io.BytesIO()
    try:
        if ending == ".npz":
            np.savez(content, **{name: _array(part) for name, part in _parts(sample.data).items()})
        elif ending == ".csv":
            _frame(sample.data).to_csv(content, index=False)
        else:
            _frame(sample.data).to_parquet(content)
    except (ValueError, TypeError) as error:
        raise InputError(f"these data do not fit in a {ending} file ({error}). Use .pkl.") from None
    write_file(path, content.getvalue())


def _parts(data: Any) -> dict[str, Any]:
    if isinstance(data, Mapping | pd.DataFrame):
        return {str(name): part for name, part in data.items()}
    if isinstance(data, tuple):
        names = getattr(data, "_fields", [f"data_{at}" for at in range(len(data))])
        return dict(zip(names, data, strict=True))
    return {"data": data}


def _array(value: Any) -> Any:
    array = np.asarray(value)
    if array.dtype == object and not all(isinstance(element, str) for element in array.flat):
        raise ValueError("they are not arrays")
    return array.astype(str) if array.dtype == object else array


def _frame(data: Any) -> pd.DataFrame:
    """Return a sample as a data frame. A matrix gives several columns, and a number is repeated."""

    def columns() -> Iterator[tuple[str, Any]]:
        for name, part in _parts(data).items():
            if (array := _array(part)).ndim == 2:
                yield from ((f"{name}_{at}", column) for at, column in enumerate(array.T))
            else:
                yield name, array if array.ndim else array.item()

    if isinstance(data, pd.DataFrame):
        return data
    by_name = dict(columns())
    return pd.DataFrame(by_name, None if any(map(np.ndim, by_name.values())) else [0])
