"""`estimate` and `Fit`, which the estimators offer by entry point, as they are about x, w and y."""

from importlib.metadata import entry_points
from typing import Any


def __getattr__(name: str) -> Any:
    for entry in entry_points(group="simstudy.real_data", name=name):
        return entry.load()
    raise AttributeError(f"no installed package offers {name!r} in the group simstudy.real_data.")
