"""Seeding the global generators for each call, at no cost to a study that never uses them.

Seeding takes longer than a quick plugin does. So a sandbox puts a proxy in front of each generator.
At its first use, even just to read, the generator is seeded for the call in progress, and from then
on before every call. Either way a call sees the same numbers.
"""

import os
import random
import struct
import sys
import threading
from collections.abc import Callable
from types import ModuleType
from typing import Any

import numpy as np

from simstudy.plugins.library_generators import library_generators
from simstudy.plugins.seeds import Stream

_numpy: Any = np.random  # numpy's type stubs leave out get_bit_generator and set_bit_generator.


class GlobalSeeding:
    """A seeder of the global generators, which seeds every call until `wait_for_use`."""

    def __init__(self) -> None:
        self._current_call = Stream(), 0
        self._numpy_proxy: Any = None
        self._is_numpy_unused = self._is_python_unused = False
        self._lock = threading.RLock()

    def seed(self, stream: Stream, rep: int) -> None:
        self._current_call = stream, rep
        is_proxied = _numpy.get_bit_generator() is self._numpy_proxy
        if not (is_proxied and self._is_numpy_unused):
            self._is_numpy_unused = False
            if is_proxied:
                _numpy.set_bit_generator(self._numpy_proxy.real)
            stream.seed_numpy(rep)
        if not self._is_python_unused:
            stream.seed_python(rep)
        library_generators.seed(stream.key, rep)

    def drawn_states(self) -> dict[str, bytes]:
        """Return the state of each generator that has drawn since it was seeded, by its name."""
        states = library_generators.words()
        if (
            not self._is_numpy_unused
            and (state := np.random.get_state(legacy=False))["bit_generator"] == "MT19937"
        ):
            states["numpy's global generator (np.random.seed)"] = _words(*state["state"].values())
        if not self._is_python_unused:
            *key, position = random.getstate()[1]
            states["the module random (random.seed)"] = _words(key, position)
        return {name: state for name, state in states.items() if _has_drawn(state)}

    def wait_for_use(self) -> None:
        """Install the proxies. This must come before any plugin or library is imported."""
        self._numpy_proxy = _BitGeneratorProxy(
            _numpy.get_bit_generator(), self._seed_numpy_at_first_use
        )
        _numpy.set_bit_generator(self._numpy_proxy)
        del self._numpy_proxy.capsule
        self._is_numpy_unused = True
        np.random.random_sample()
        # If that draw went unnoticed, this numpy has another way in, and every call is seeded.
        self._is_numpy_unused = not self._is_numpy_unused
        self._proxy_python()
        if hasattr(os, "register_at_fork"):
            # A forked child reseeds Python's generator.
            os.register_at_fork(before=self._seed_python_at_first_use)

    def _seed_numpy_at_first_use(self) -> None:
        with self._lock:
            if self._is_numpy_unused:
                stream, rep = self._current_call
                np.random.RandomState(self._numpy_proxy.real).seed(stream.numpy_seed(rep))
                self._is_numpy_unused = False

    def _proxy_python(self) -> None:
        seed_at_first_use = self._seed_python_at_first_use

        class ModuleProxy(ModuleType):
            def __getattribute__(self, name: str) -> Any:
                member = super().__getattribute__(name)
                if not name.startswith("__") and not isinstance(member, type):
                    seed_at_first_use()
                return member

        random.__class__ = ModuleProxy
        self._is_python_unused = True

    def _seed_python_at_first_use(self) -> None:
        with self._lock:
            if self._is_python_unused:
                self._is_python_unused = False
                self._current_call[0].seed_python(self._current_call[1])
                random.__class__ = ModuleType


def _words(key: Any, position: int) -> bytes:
    return np.asarray(key, np.uint32).tobytes() + position.to_bytes(4, sys.byteorder)


def _has_drawn(state: bytes) -> bool:
    """Return whether a Mersenne Twister has drawn, which wipes out the pattern of its seeding."""
    first, second = struct.unpack_from("2I", state)
    return first != 0x80000000 and second != (1812433253 * (first ^ first >> 30) + 1) % 2**32


class _BitGeneratorProxy:
    """A proxy that reports any use of a bit generator. numpy takes its lock for every draw."""

    def __init__(self, real: Any, on_use: Callable[[], None]) -> None:
        vars(self).update(real=real, capsule=real.capsule, lock=self, _on_use=on_use)

    def __getattr__(self, name: str) -> Any:
        self._on_use()
        return getattr(self.real, name)

    def __setattr__(self, name: str, value: Any) -> None:
        self._on_use()
        setattr(self.real, name, value)

    @property  # type: ignore[misc]
    def __class__(self) -> type:
        return type(self.real)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.__getattr__("__reduce_ex__")(protocol)

    def __enter__(self) -> None:
        self._on_use()
        self.real.lock.acquire()

    def __exit__(self, *_: object) -> None:
        self.real.lock.release()


global_seeding = GlobalSeeding()
