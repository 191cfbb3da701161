"""The numbers in R's binary form for objects, version 2, as "R Internals" describes it."""

import struct
from dataclasses import dataclass

import numpy as np

HEADER = b"B\n" + struct.pack("3i", 2, 0x030600, 0x020300)
SYMBOL, PAIR, TEXT, LOGICAL, INTEGER, DOUBLE, COMPLEX = 1, 2, 9, 10, 13, 14, 15
STRINGS, LIST, RAW, NULL, REFERENCE = 16, 19, 24, 254, 255
IS_OBJECT, HAS_ATTRIBUTES, HAS_TAG = 1 << 8, 1 << 9, 1 << 10
IS_LATIN_1, IS_UTF_8 = 1 << 14, 1 << 15
DTYPES = {LOGICAL: np.int32, INTEGER: np.int32, DOUBLE: np.float64, COMPLEX: np.complex128}
NA_INTEGER = -(2**31)
NA_BITS = 0x7FF80000000007A2


@dataclass(frozen=True)
class Opaque:
    """What stands in Python for an object that only R can use, such as a formula."""

    r_class: str
