"""Sets of replication numbers."""

import base64
import zlib
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Reps = NDArray[np.int64]


@dataclass(frozen=True, slots=True, repr=False)
class RepSet:
    """A set of replications, held as the bits of an integer from its lowest member on.

    Ten million take 1.25 MB, and the set in one file takes no room for those before it.
    """

    bits: int = 0  # The bits are odd, unless the set is empty.
    start: int = 0

    @classmethod
    def between(cls, start: int, stop: int) -> "RepSet":
        """Return the set from start up to, not including, stop."""
        return cls((1 << stop - start) - 1, start) if stop > start else cls()

    @classmethod
    def of(cls, reps: Reps) -> "RepSet":
        if not len(reps):
            return cls()
        start = int(reps.min())
        flags = np.zeros(int(reps.max()) - start + 1, bool)
        flags[reps - start] = True
        packed = np.packbits(flags, bitorder="little").tobytes()
        return cls(int.from_bytes(packed, "little"), start)

    def __or__(self, other: "RepSet") -> "RepSet":
        if not (self and other):
            return self or other
        start = min(self.start, other.start)
        return RepSet(self._counted_from(start) | other._counted_from(start), start)

    def __and__(self, other: "RepSet") -> "RepSet":
        if not self._meets(other):
            return NO_REPS
        start = max(self.start, other.start)
        return _trimmed(self._counted_from(start) & other._counted_from(start), start)

    def __sub__(self, other: "RepSet") -> "RepSet":
        if not self._meets(other):
            return self
        return _trimmed(self.bits ^ (self.bits & other._counted_from(self.start)), self.start)

    def _meets(self, other: "RepSet") -> bool:
        return self.start < other.stop and other.start < self.stop

    def _counted_from(self, start: int) -> int:
        shift = self.start - start
        return self.bits << shift if shift >= 0 else self.bits >> -shift

    def __len__(self) -> int:
        return self.bits.bit_count()

    def __bool__(self) -> bool:
        return bool(self.bits)

    @property
    def stop(self) -> int:
        """One past the highest member."""
        return self.start + self.bits.bit_length()

    def window(self, start: int, length: int) -> NDArray[np.bool_]:
        """Return whether each of start…start + length − 1 is in the set."""
        bits = self._counted_from(start) & ((1 << length) - 1)
        return np.unpackbits(
            np.frombuffer(_packed(bits), np.uint8), count=length, bitorder="little"
        ).view(bool)

    def first(self, count: int) -> "RepSet":
        """Return the lowest members, at most `count` of them."""
        return RepSet.of(
            self.start + np.flatnonzero(self.window(self.start, self.stop - self.start))[:count]
        )

    def contains(self, candidates: Reps) -> NDArray[np.bool_]:
        start = int(candidates.min())
        return self.window(start, int(candidates.max()) - start + 1)[candidates - start]

    def encode(self) -> str:
        if not self:
            return ""
        compressed = zlib.compress(_packed(self.bits))
        return f"{self.start}:{base64.b64encode(compressed).decode()}"

    @classmethod
    def decode(cls, text: str) -> "RepSet":
        if not text:
            return cls()
        start, compressed = text.split(":")
        packed = zlib.decompress(base64.b64decode(compressed))
        return _trimmed(int.from_bytes(packed, "little"), int(start))


NO_REPS = RepSet()


def _trimmed(bits: int, start: int) -> RepSet:
    if bits & 1:
        return RepSet(bits, start)
    zeros = (bits & -bits).bit_length() - 1
    return RepSet(bits >> zeros, start + zeros) if bits else NO_REPS


def _packed(bits: int) -> bytes:
    return bits.to_bytes(bits.bit_length() // 8 + 1, "little")
