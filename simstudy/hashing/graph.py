"""Hashing linked objects through the pickler, one object at a time, so that nothing recurses."""

import hashlib
import io
import os
import pickle
from collections import deque
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import Any

import numpy as np

ATOMS = frozenset({type(None), bool, int, float, str, bytes})
DIGEST_SIZE = 6


@dataclass(frozen=True, eq=False)
class Named:
    """A value under the name by which messages should call it and whatever it holds."""

    name: str
    value: Any
    namespace: dict[str, Any] | None = None


def short_hash(*pieces: object) -> str:
    return hashlib.blake2b(ascii(pieces).encode(), digest_size=DIGEST_SIZE).hexdigest()


class Graph(pickle.Pickler):
    """A pickler that numbers each object when it first meets it, and hashes it in its turn.

    `contents` lists what an object counts by. The pickler writes the numbers and texts in that
    list; any other object in it becomes a link. `text` may give a text another spelling.

    Attributes
    ----------
    outline
        A digest like that of `digest`, but without the floating-point values. Those are in
        `floats` and `float_arrays`.
    """

    def __init__(
        self, contents: Callable[[Any], Iterable[Any]], text: Callable[[str], str]
    ) -> None:
        super().__init__(stream := io.BytesIO(), protocol=3)
        self.fast = True  # The pickler's own memo would tell equal strings apart.
        # The owner is the name under which the current object was reached.
        self.owner = Named("", None)
        self.has_sets = False
        self.outline = hashlib.blake2b(digest_size=DIGEST_SIZE)
        self.floats: list[float] = []
        self.float_arrays: list[np.ndarray] = []
        self._hides_floats = False
        self._stream = stream
        self._contents = contents
        self._text = text
        self._numbers: dict[int, int] = {}
        self._objects: list[Any] = []  # Objects are kept alive so that no id is used twice.
        self._waiting: deque[tuple[Any, Named]] = deque()
        self._sets: deque[tuple[Any, Named]] = deque()
        self._links: list[int] = []
        self._listing: list[Any] = []
        self._parts: dict[str, hashlib.blake2b] = {}

    def __len__(self) -> int:
        return len(self._objects)

    @property
    def parts(self) -> dict[str, str]:
        return {name: hasher.hexdigest() for name, hasher in sorted(self._parts.items()) if name}

    def digest(self, value: Any) -> str:
        """Hash a value and all that it links to, and add each object to its owner's part."""
        total = hashlib.blake2b(digest_size=DIGEST_SIZE)
        self._waiting.append(([value], self.owner))
        while self._waiting or self._sets:
            value, self.owner = (self._waiting or self._sets).popleft()
            self._listing = self._list(value)
            if os.sep != "/":
                self._listing = list(map(self._with_slashes, self._listing))
            floats_before = len(self.floats)
            written = self._written()
            links = repr(self._links).encode()
            total.update(written + links)
            if type(value) in (np.ndarray, np.float64) and value.dtype == np.float64:
                self.float_arrays.append(np.asarray(value))
                self.outline.update(repr(value.shape).encode())
            elif len(self.floats) > floats_before:
                self.outline.update(self._written(hides_floats=True) + links)
            else:
                self.outline.update(written + links)
            if self.owner.name not in self._parts:
                self._parts[self.owner.name] = hashlib.blake2b(digest_size=DIGEST_SIZE)
            self._parts[self.owner.name].update(written)
        return total.hexdigest()

    def _with_slashes(self, member: Any) -> Any:
        """Replace a relative path of Windows by the text that other systems would have."""
        if type(member) is tuple and _is_shallow(member, 3):
            return tuple(map(self._with_slashes, member))
        if type(member) is str and (text := self._text(member)) == member.replace(os.sep, "/"):
            return text
        return member

    def _written(self, hides_floats: bool = False) -> bytes:
        """Pickle the current object's listing, and number the objects that it links to."""
        self._hides_floats = hides_floats
        self._links = []
        self._stream.seek(0)
        self._stream.truncate()
        self.dump(self._listing)
        return self._stream.getvalue()

    def persistent_id(self, value: Any) -> int | str | None:
        """Tell the pickler what to write in place of a value: a renamed text, a link, or itself."""
        kind = type(value)
        if kind is str:
            return None if (text := self._text(value)) == value else text
        if kind is float:
            if self._hides_floats:
                return 1
            self.floats.append(value)
        # Whether two equal tuples are one object is up to the compiler, so they are not links.
        if kind in ATOMS or value is self._listing or (kind is tuple and _is_shallow(value, 3)):
            return None
        if id(value) not in self._numbers:
            self._numbers[id(value)] = len(self._objects)
            self._objects.append(value)
            # Sets go last: by then most of their members have a number to be sorted by.
            queue = self._sets if isinstance(value, set | frozenset) else self._waiting
            queue.append((value, self.owner))
        self._links.append(self._numbers[id(value)])
        return 0

    def _list(self, value: Any) -> list[Any]:
        """Return what an object is hashed by, as a list."""
        kind = type(value)
        if kind is Named:
            self.owner = value
            return [value.value]
        if kind is list or kind is tuple:
            return [kind.__name__, *value]
        if kind is dict:
            return ["dict", *value, *value.values()]
        if isinstance(value, set | frozenset):
            self.has_sets |= not all(isinstance(member, int | float) for member in value)
            return [kind, getattr(value, "__dict__", None), *sorted(value, key=self._sort_key)]
        return list(self._contents(value))

    def _sort_key(self, member: Any) -> tuple[int, str]:
        return self._numbers.get(id(member), -1), self._sort_text(member, 3)

    def _sort_text(self, value: Any, depth: int) -> str:
        """Return a text to sort by.

        Ties leave an arbitrary order, which can only make results stale.
        """
        if type(value) in ATOMS:
            return hex(value) if type(value) is int else repr(value)
        if id(value) in self._numbers:
            return f"#{self._numbers[id(value)]}"
        if not depth:
            return ""
        if isinstance(value, dict):
            value = list(value.items())[:20]
        if isinstance(value, set | frozenset):
            return repr(sorted(self._sort_text(element, depth - 1) for element in value))
        if isinstance(value, list | tuple):
            return repr([self._sort_text(element, depth - 1) for element in value[:20]])
        parts = [
            content.values() if type(content) is dict else [content]
            for content in self._contents(value)
        ]
        return repr([self._sort_text(element, depth - 1) for part in parts for element in part])


def _is_shallow(value: tuple[Any, ...], depth: int) -> bool:
    return all(
        depth and _is_shallow(element, depth - 1) for element in value if type(element) is tuple
    )
