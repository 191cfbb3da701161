"""The seed scheme: every random stream is named by what it may depend on, and by nothing else.

Changing anything here changes every stored result's meaning.
"""

import hashlib
import json
import random
from collections.abc import Callable, Iterator, Mapping
from enum import Enum
from typing import Any, NamedTuple

import numpy as np
from numpy.random.bit_generator import ISpawnableSeedSequence

from simstudy.hashing.paths import PathNames
from simstudy.plugins.library_generators import SavedStates, library_generators


def plain(
    value: Any, paths: PathNames | None = None, name_object: Callable[[Any], str] | None = None
) -> Any:
    """Return a parameter's value as JSON data. Other objects become their name and a digest.

    Without `paths`, full paths stay as they are, and the code of the user's classes counts.
    """
    if isinstance(value, Enum):
        return plain(value.value, paths, name_object)
    if isinstance(value, np.generic):
        is_long = isinstance(value, np.longdouble)  # A long double's item() is itself.
        return value.astype(float).item() if is_long else plain(value.item(), paths, name_object)
    if isinstance(value, str):
        return paths.in_text(value) if paths else value
    if value is None or isinstance(value, bool | int | float):
        return value
    if isinstance(value, list | tuple):
        return [plain(member, paths, name_object) for member in value]
    if isinstance(value, Mapping):
        return {plain(str(k), paths): plain(v, paths, name_object) for k, v in value.items()}
    if name_object:
        return name_object(value)
    from simstudy.hashing.object_names import object_name

    return object_name(value, paths)


def objects_in(value: Any) -> Iterator[Any]:
    """Yield the parts of a parameter value of which JSON data does not say everything."""
    if type(value) in (list, tuple, dict):
        for member in value.values() if type(value) is dict else value:
            yield from objects_in(member)
    elif type(value) not in (type(None), bool, int, float, str) and not isinstance(
        value, np.generic
    ):
        yield value


def _canonical(value: Any) -> Any:
    if isinstance(value, list):
        return [_canonical(member) for member in value]
    if isinstance(value, dict):
        return {key: _canonical(member) for key, member in value.items()}
    return int(value) if isinstance(value, float) and value.is_integer() else value


def identity(*parts: Any) -> bytes:
    """Hash these values to 128 bits, whatever the order of keys, and with 1.0 the same as 1."""
    text = json.dumps(_canonical(plain(parts)), sort_keys=True)
    return hashlib.blake2b(text.encode(), digest_size=16).digest()


class _HashedSeed(ISpawnableSeedSequence):
    """A seed from a hash, which is several times faster than numpy's SeedSequence."""

    def __init__(self, name: bytes) -> None:
        self.name = name
        self.spawned = 0

    def generate_state(self, n_words: int, dtype: Any = np.uint32) -> Any:
        size = 8 if dtype is np.uint64 else np.dtype(dtype).itemsize
        return np.frombuffer(hashlib.shake_128(self.name).digest(n_words * size), dtype)

    def spawn(self, n_children: int) -> Any:
        first = self.spawned
        self.spawned = self.spawned + n_children
        entropy = int.from_bytes(self.name, "little")
        return [np.random.SeedSequence(entropy, spawn_key=[i]) for i in range(first, self.spawned)]


class Stream:
    """A family of generators, one per replication."""

    def __init__(self, *name: Any) -> None:
        self.key = identity(*name)

    def child(self, *name: Any) -> "Stream":
        return Stream(self.key.hex(), *name)

    def generator(self, rep: int) -> np.random.Generator:
        return np.random.Generator(self.bit_generator(rep))

    def bit_generator(self, rep: int) -> np.random.PCG64:
        seed: Any = _HashedSeed(self.key + rep.to_bytes(8, "little"))
        return np.random.PCG64(seed)

    def seed_globals(self, rep: int) -> None:
        self.seed_numpy(rep)
        self.seed_python(rep)
        library_generators.seed(self.key, rep)

    def seed_numpy(self, rep: int) -> None:
        np.random.seed(self.numpy_seed(rep))

    def seed_python(self, rep: int) -> None:
        random.seed(self._global_seed(rep)[16:])

    def numpy_seed(self, rep: int) -> Any:
        return np.frombuffer(self._global_seed(rep)[:16], "<u4")

    def _global_seed(self, rep: int) -> bytes:
        return hashlib.blake2b(self.key + rep.to_bytes(8, "little"), digest_size=32).digest()


def setup_stream(seed: int, setup: Callable[..., Any], params: dict[str, Any]) -> Stream:
    """Name a setup's stream without the design, so that designs with one setup share its values."""
    return Stream(seed, "setup", name_of(setup), params)


def name_of(function: Callable[..., Any]) -> str:
    named = getattr(function, "func", function)
    return getattr(named, "__name__", type(named).__name__)


class GlobalStates(NamedTuple):
    numpy: Any
    python: Any
    libraries: SavedStates


def save_globals() -> GlobalStates:
    return GlobalStates(np.random.get_state(), random.getstate(), library_generators.save())


def restore_globals(states: GlobalStates) -> None:
    np.random.set_state(states.numpy)
    random.setstate(states.python)
    library_generators.restore(states.libraries)
