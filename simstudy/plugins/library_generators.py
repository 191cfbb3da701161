"""The global generators of numba and torch, which are seeded without importing either.

Both are Mersenne Twisters that take 32 bits of seed. Within one stream, no two replications get
the same seed.
"""

import ctypes
import importlib.abc
import importlib.util
import sys
from collections.abc import Callable
from importlib.machinery import ModuleSpec
from types import ModuleType
from typing import Any, NamedTuple, Protocol

import numpy as np

_MASK = 2**32 - 1
_NUMBA_HELPERS = "numba._helperlib"
_LLVM_ENGINE = "llvmlite.binding.executionengine"
_NUMBA_STATE_BYTES = 2512  # These are the position, the 624 words, and a spare normal.


class _Generator(Protocol):
    def seed(self, key: bytes, rep: int) -> None: ...

    def get_state(self) -> Any: ...

    def set_state(self, state: Any) -> None: ...

    def words(self) -> bytes:
        """Return the 624 words of the state, followed by the position in them."""
        ...


def _seed_of(key: bytes, rep: int) -> int:
    """Map replications one to one onto 32 bits, by MurmurHash3's finaliser under a key."""
    bits = int.from_bytes(key[:8], "little")
    value = (rep + bits) & _MASK
    value = ((value ^ value >> 16) * 0x85EBCA6B & _MASK) ^ bits >> 32
    value = (value ^ value >> 13) * 0xC2B2AE35 & _MASK
    return value ^ value >> 16


class _Numba:
    """The generator behind `numpy.random` or `random` in compiled code, for the calling thread."""

    def __init__(self, kind: str) -> None:
        helpers = sys.modules[_NUMBA_HELPERS]
        self._seed = helpers.rnd_seed
        self._address = getattr(helpers, f"rnd_get_{kind}_state_ptr")
        self._start = 0 if kind == "np" else 4  # Each generator takes another part of the key.

    def seed(self, key: bytes, rep: int) -> None:
        self._seed(self._address(), _seed_of(key[self._start :], rep))

    def get_state(self) -> bytes:
        # numba's own functions for this would lose the spare normal.
        return ctypes.string_at(self._address(), _NUMBA_STATE_BYTES)

    def set_state(self, state: bytes) -> None:
        ctypes.memmove(self._address(), state, _NUMBA_STATE_BYTES)

    def words(self) -> bytes:
        state = self.get_state()
        return state[4:2500] + state[:4]


class _Torch:
    def __init__(self) -> None:
        torch = sys.modules["torch"]
        self._default = torch.default_generator
        has_devices = torch.cuda.device_count() or torch.backends.mps.is_available()
        # The function that seeds every device is far slower.
        self._seed = torch.manual_seed if has_devices else self._default.manual_seed

    def seed(self, key: bytes, rep: int) -> None:
        self._seed(_seed_of(key[8:], rep))

    def get_state(self) -> Any:
        return self._default.get_state()

    def set_state(self, state: Any) -> None:
        self._default.set_state(state)

    def words(self) -> bytes:
        fields = self.get_state().numpy()[: 8 * 627].view(np.uint64)  # The first is the seed.
        return np.append(fields[3:], fields[2]).astype(np.uint32).tobytes()


class SavedStates(NamedTuple):
    due: tuple[bytes, int] | None
    states: dict[str, Any]


class LibraryGenerators:
    """A seeder of these generators, each from the time when it may be used."""

    def __init__(self) -> None:
        self._due: tuple[bytes, int] | None = None
        self._in_use: dict[str, _Generator] = {}
        self._is_told = False

    def seed(self, key: bytes, rep: int) -> None:
        """Seed them for a call, including any that the call goes on to load."""
        self._due = key, rep
        if not self._is_told:
            self._add_loaded()
        if self._in_use:
            for generator in self._in_use.values():
                generator.seed(key, rep)

    def save(self) -> SavedStates:
        if not self._is_told:
            self._due = None
            self._add_loaded()
        states = {name: generator.get_state() for name, generator in self._in_use.items()}
        return SavedStates(self._due, states)

    def restore(self, saved: SavedStates) -> None:
        self._due = saved.due
        for name, generator in self._in_use.items():
            if name in saved.states:
                generator.set_state(saved.states[name])
            elif self._due:
                generator.seed(*self._due)

    def words(self) -> dict[str, bytes]:
        """Return the state of each that is in use, by its name in messages."""
        return {name: generator.words() for name, generator in self._in_use.items()}

    def wait_for_use(self) -> None:
        """Seed torch once it is imported, and numba once it loads code that draws.

        Most compiled code draws nothing, and seeding would slow a quick call by a tenth.
        """
        self._is_told = True
        sys.meta_path.insert(0, _AfterImport("torch", lambda _: self._add_torch()))
        sys.meta_path.insert(0, _AfterImport(_LLVM_ENGINE, self._watch_machine_code))

    def _watch_machine_code(self, module: ModuleType) -> None:
        """See all machine code, whether just compiled or cached, through LLVM's object cache."""
        engine = module.ExecutionEngine
        set_object_cache = engine.set_object_cache

        def scanned(code: bytes | None) -> bytes | None:
            if code and b"_random_state" in code and _NUMBA_HELPERS in sys.modules:
                self._add_numba()
            return code

        def set_scanning_cache(
            instance: Any, notify_func: Any = None, getbuffer_func: Any = None
        ) -> None:
            set_object_cache(
                instance,
                notify_func and (lambda module, code: notify_func(module, scanned(code))),
                getbuffer_func and (lambda module: scanned(getbuffer_func(module))),
            )

        engine.set_object_cache = set_scanning_cache

    def _add_loaded(self) -> None:
        if _NUMBA_HELPERS in sys.modules:
            self._add_numba()
        self._add_torch()

    def _add_numba(self) -> None:
        self._add("numba's numpy.random", lambda: _Numba("np"))
        self._add("numba's random", lambda: _Numba("py"))

    def _add_torch(self) -> None:
        if hasattr(sys.modules.get("torch"), "default_generator"):
            self._add("torch's generator", _Torch)

    def _add(self, name: str, make: Callable[[], _Generator]) -> None:
        if name not in self._in_use:
            self._in_use[name] = generator = make()
            if self._due:
                generator.seed(*self._due)


class _AfterImport(importlib.abc.MetaPathFinder):
    """A finder that calls a function once a module has been imported."""

    def __init__(self, name: str, call: Callable[[ModuleType], None]) -> None:
        self._name = name
        self._call = call
        self._is_finding = False

    def find_spec(self, name: str, path: object = None, target: object = None) -> ModuleSpec | None:
        if name != self._name or self._is_finding:
            return None
        self._is_finding = True
        try:
            spec = importlib.util.find_spec(name)
        finally:
            self._is_finding = False
        if spec and spec.loader:
            execute = spec.loader.exec_module

            def execute_and_call(module: ModuleType) -> None:
                execute(module)
                if module.__name__ == name:
                    self._call(module)

            spec.loader.exec_module = execute_and_call  # type: ignore[method-assign]
        return spec


library_generators = LibraryGenerators()
