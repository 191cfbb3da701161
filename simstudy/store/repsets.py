"""Sets of replication numbers, held as the bits of an integer: ten million take 1.25 MB."""

import base64
import zlib

import numpy as np
from numpy.typing import NDArray

Reps = NDArray[np.int64]


def first(count: int) -> int:
    """The set 0…count − 1."""
    return (1 << count) - 1


def lowest(reps: int) -> int:
    return (reps & -reps).bit_length() - 1


def from_array(reps: Reps) -> int:
    if not len(reps):
        return 0
    start = int(reps.min())
    flags = np.zeros(int(reps.max()) - start + 1, bool)
    flags[reps - start] = True
    return int.from_bytes(np.packbits(flags, bitorder="little").tobytes(), "little") << start


def window(reps: int, start: int, length: int) -> NDArray[np.bool_]:
    """Whether each of start…start + length − 1 is in the set."""
    packed = ((reps >> start) & first(length)).to_bytes((length + 7) // 8, "little")
    return np.unpackbits(np.frombuffer(packed, np.uint8), count=length, bitorder="little").view(
        bool
    )


def contains(reps: int, candidates: Reps) -> NDArray[np.bool_]:
    start = int(candidates.min())
    return window(reps, start, int(candidates.max()) - start + 1)[candidates - start]


def encode(reps: int) -> str:
    if not reps:
        return ""
    start = lowest(reps)
    packed = (reps >> start).to_bytes((reps.bit_length() - start + 7) // 8, "little")
    return f"{start}:{base64.b64encode(zlib.compress(packed)).decode()}"


def decode(text: str) -> int:
    if not text:
        return 0
    start, packed = text.split(":")
    return int.from_bytes(zlib.decompress(base64.b64decode(packed)), "little") << int(start)
