"""What a piece of data counts by: the state that pickling it would ship."""

import copyreg
import hashlib
import io
import re
import sys
import weakref
from collections.abc import Callable, Iterator
from contextlib import suppress
from enum import Enum
from functools import cached_property, reduce
from types import MappingProxyType, MethodType
from typing import Any

import numpy as np

from simstudy.hashing.generators import is_global_generator
from simstudy.hashing.plugins import MARK

# Libraries keep these attributes in their objects, and no result depends on them.
_INCIDENTAL = re.compile(r"_.*(version|cache).*|_ufunc|_has_(canonical|sorted)_.*")
NOT_STATE = (MARK, "__signature__", "__doc__", "__annotations__", "__annotate__", "__module__")
_LOCKS = ("_thread", "threading", "multiprocessing.synchronize")

IsUserCode = Callable[[Any], bool]


class Unhashable(Exception):
    """The object keeps its state where pickle cannot see it."""


def library_name(value: Any, is_user_code: IsUserCode) -> str | None:
    """Return a library's shortest name for this object, since its private modules may move."""
    module_name, name = getattr(value, "__module__", None), getattr(value, "__qualname__", None)
    if not isinstance(module_name, str) or not isinstance(name, str):
        return None
    # A library's object may wrap one of the user's functions.
    if module_name not in sys.modules or is_user_code(sys.modules[module_name]):
        return None
    packages = module_name.split(".")
    for depth in range(1, len(packages) + 1):
        prefix = ".".join(packages[:depth])
        try:
            if reduce(getattr, name.split("."), sys.modules[prefix]) is value:
                return f"{prefix.lstrip('_')}.{name}"
        except Exception:
            continue
    return None


def plain_contents(value: Any) -> list[Any] | None:
    """Describe the kinds of value whose pickles change with versions or with their history."""
    kind = type(value)
    if is_global_generator(value):
        return ["global generator", kind.__name__]
    if kind is np.ndarray or isinstance(value, np.generic):
        return [str(value.dtype), value.shape, _elements(value)]
    if isinstance(value, Enum):
        return [kind, value.name, value.value]
    if kind is MappingProxyType:
        return [dict(value)]
    if kind is weakref.ref:
        return [value()]
    if (pandas := sys.modules.get("pandas")) and kind.__module__.startswith("pandas"):
        return _pandas_contents(value, pandas)
    if (torch := sys.modules.get("torch")) and kind.__module__.startswith("torch"):
        return _torch_contents(value, torch)
    if kind.__module__ in _LOCKS or (isinstance(value, io.IOBase) and _is_output(value)):
        return ["stateless"]
    return None


def _elements(array: Any) -> Any:
    if array.dtype.hasobject:
        return array.tolist()
    return hashlib.blake2b(array.tobytes()).digest()


def _torch_contents(value: Any, torch: Any) -> list[Any] | None:
    """Describe a tensor, whose pickle has the address of its memory."""
    if isinstance(value, torch.Tensor):
        with suppress(TypeError, RuntimeError):  # numpy has no sparse arrays, and lacks some types.
            return ["Tensor", value.numpy(force=True), value.requires_grad]
    return None


def _is_output(stream: io.IOBase) -> bool:
    return stream in (sys.stdout, sys.stderr) or stream.closed or not stream.readable()


def _pandas_contents(value: Any, pandas: Any) -> list[Any] | None:
    if type(value) is pandas.DataFrame:
        columns = [column.array for _, column in value.items()]
        return ["DataFrame", value.columns, value.index, value.attrs, *columns]
    if type(value) is pandas.Series:
        return ["Series", value.name, value.index, value.attrs, value.array]
    if isinstance(value, pandas.Index):
        flat = value.to_flat_index()
        return ["Index", tuple(value.names), str(getattr(value, "freq", None)), flat.array]
    if isinstance(value, pandas.Categorical):
        return ["Categorical", value.categories, value.ordered, value.codes]
    if isinstance(value, pandas.api.extensions.ExtensionArray):
        return [str(value.dtype), value.asi8 if hasattr(value, "asi8") else np.asarray(value)]
    return None


def library_contents(value: Any, is_user_code: IsUserCode) -> list[Any] | None:
    """Describe a library's object that wraps a function, or that stands for a name."""
    kind = type(value)
    if kind.__module__.startswith("numba"):
        if hasattr(value, "_defn"):  # An intrinsic pickles with a random id.
            return [value._defn]
        compiled = getattr(value, "_dispatcher", value)
        if hasattr(compiled, "py_func"):
            declared = [] if getattr(compiled, "_can_compile", True) else compiled.signatures
            options = sorted(  # A set's own order differs between processes.
                (name, sorted(option) if isinstance(option, set | frozenset) else option)
                for name, option in compiled.targetoptions.items()
            )
            return [compiled.py_func, repr(options), repr(declared)]
    if kind.__module__.startswith("scipy.stats") and kind.__name__.endswith("_frozen"):
        name = getattr(getattr(value, "dist", None), "name", "")
        if type(getattr(sys.modules["scipy.stats"], name, None)) is type(getattr(value, "dist", 0)):
            return [name, value.args, value.kwds, value.random_state]
    if callable(value) and (name := library_name(value, is_user_code)):
        return [name]
    for name, member in list(getattr(sys.modules.get(kind.__module__), "__dict__", {}).items()):
        if member is value and not name.startswith("_"):
            return [kind.__name__, name]
    return None


def pickled_contents(value: Any, is_user_object: bool) -> list[Any]:
    """Return the type, arguments and state from which pickle would rebuild the object."""
    kind = type(value)
    try:
        reducer = copyreg.dispatch_table.get(kind)
        reduced: Any = reducer(value) if reducer else value.__reduce_ex__(4)
    except Exception as error:
        raise Unhashable from error
    if isinstance(reduced, str):
        return [kind, reduced, attributes(value, is_user_object)]
    constructor, arguments, *rest = reduced
    state, *iterated = rest or [None]
    if type(state) is dict:
        state = _relevant_state(kind, state, is_user_object) or None
    iterated = [list(element) if isinstance(element, Iterator) else element for element in iterated]
    contents = [
        kind,
        constructor if isinstance(constructor, MethodType) else None,
        state,
        *arguments,
    ]
    # A file's own objects are made anew in each sandbox, with whatever they leave out of pickles.
    omitted = (
        attributes(value, is_user_object) if is_user_object and _customises_pickling(kind) else None
    )
    return [*contents, *(element for element in iterated if element), omitted]


def attributes(value: Any, is_user_object: bool) -> dict[Any, Any]:
    state = getattr(value, "__dict__", None)
    return _relevant_state(type(value), state, is_user_object) if type(state) is dict else {}


def _customises_pickling(kind: type) -> bool:
    hooks = ("__getstate__", "__reduce__", "__reduce_ex__")
    return any(getattr(kind, hook) is not getattr(object, hook) for hook in hooks)


def _relevant_state(kind: type, state: dict[Any, Any], is_user_object: bool) -> dict[Any, Any]:
    def is_relevant(name: Any) -> bool:
        if not isinstance(name, str):
            return True
        if name in NOT_STATE:
            return False
        if any(isinstance(vars(base).get(name), cached_property) for base in kind.__mro__):
            return False
        return name != "_sklearn_version" if is_user_object else not _INCIDENTAL.fullmatch(name)

    return {name: attribute for name, attribute in state.items() if is_relevant(name)}
