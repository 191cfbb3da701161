"""The numbers in R's binary form for objects, version 2, as "R Internals" describes it."""

import struct
from dataclasses import dataclass

import numpy as np

HEADER = b"B\n" + struct.pack("3i", 2, 0x030600, 0x020300)
SYMBOL = 1
PAIR = 2
TEXT = 9
LOGICAL = 10
INTEGER = 13
DOUBLE = 14
COMPLEX = 15
STRINGS = 16
LIST = 19
RAW = 24
NULL = 254
REFERENCE = 255
IS_OBJECT = 1 << 8
HAS_ATTRIBUTES = 1 << 9
HAS_TAG = 1 << 10
IS_LATIN_1 = 1 << 14
IS_UTF_8 = 1 << 15
DTYPES = {LOGICAL: np.int32, INTEGER: np.int32, DOUBLE: np.float64, COMPLEX: np.complex128}
NA_INTEGER = -(2**31)
NA_BITS = 0x7FF80000000007A2


@dataclass(frozen=True)
class Opaque:
    """What stands in Python for an object that only R can use, such as a formula."""

    r_class: str
