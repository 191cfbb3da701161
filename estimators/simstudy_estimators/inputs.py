"""Checking the data that an estimator is given."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from simstudy import Context, InputError
from simstudy_estimators.arrays import Floats, Ints

Data = Mapping[str, Any]


def column(data: Data, name: str, ndim: int = 1) -> Floats:
    """Return data[name] as a finite float array with `ndim` dimensions, or raise an error."""
    if not isinstance(data, Mapping) or name not in data:
        raise InputError(f"this estimator needs data[{name!r}], which the design does not give.")
    values = np.asarray(data[name], float)
    if ndim == 2 and values.ndim == 1:
        values = values[:, None]
    if values.ndim != ndim or not values.size:
        raise InputError(f"data[{name!r}] has the shape {values.shape}, not {ndim} dimension(s).")
    if not np.isfinite(values).all():
        raise InputError(f"data[{name!r}] has missing or infinite values.")
    return values


def unpack(data: Data, min_rows: int = 20) -> tuple[Floats, Floats, Floats]:
    """Return x, w and y, as finite arrays of one length."""
    x, w, y = column(data, "x", ndim=2), column(data, "w"), column(data, "y")
    if not len(x) == len(w) == len(y):
        raise InputError(f"x, w and y have {len(x)}, {len(w)} and {len(y)} rows; they must agree.")
    if len(y) < min_rows:
        raise InputError(f"there are {len(y)} rows, and this estimator needs {min_rows} or more.")
    if w.min() == w.max():
        raise InputError("the treatment is constant, so it has no effect to estimate.")
    return x, w, y


def folds(data: Data, ctx: Context, count: int = 10) -> Ints:
    """Choosing the folds"""
    n = len(data["y"])
    if data.get("folds") is None:
        return ctx.rng.permutation(n) % count
    given = np.asarray(data["folds"])
    labels, numbers = np.unique(given, return_inverse=True)
    if given.shape != (n,) or len(labels) < 2:
        raise InputError("data['folds'] needs one integer per row, and two or more folds.")
    return numbers
