"""Products of a wide basis with a few vectors, in one pass over it.

BLAS first copies the large operand into its own layout, which makes it two to three times
slower on these shapes.
"""

import numpy as np

from simstudy_estimators.arrays import Floats, Ints, Singles
from simstudy_estimators.jit import kernel


@kernel
def largest_products(matrix: Singles, vectors: Singles, out: Floats) -> None:
    """out[j] = max over v of |matrix[j] · vectors[v]|, four rows by five vectors at a time."""
    last_row, last_vector = len(matrix) - 1, len(vectors) - 1
    for j in range(0, len(matrix), 4):
        j1, j2, j3 = min(j + 1, last_row), min(j + 2, last_row), min(j + 3, last_row)
        out[j] = out[j1] = out[j2] = out[j3] = 0.0
        for v in range(0, len(vectors), 5):
            v1, v2 = min(v + 1, last_vector), min(v + 2, last_vector)
            v3, v4 = min(v + 3, last_vector), min(v + 4, last_vector)
            a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = np.float32(0)
            c0 = c1 = c2 = c3 = c4 = d0 = d1 = d2 = d3 = d4 = np.float32(0)
            for i in range(matrix.shape[1]):
                a, b, c, d = matrix[j, i], matrix[j1, i], matrix[j2, i], matrix[j3, i]
                r = vectors[v, i]
                a0, b0, c0, d0 = a0 + a * r, b0 + b * r, c0 + c * r, d0 + d * r
                r = vectors[v1, i]
                a1, b1, c1, d1 = a1 + a * r, b1 + b * r, c1 + c * r, d1 + d * r
                r = vectors[v2, i]
                a2, b2, c2, d2 = a2 + a * r, b2 + b * r, c2 + c * r, d2 + d * r
                r = vectors[v3, i]
                a3, b3, c3, d3 = a3 + a * r, b3 + b * r, c3 + c * r, d3 + d * r
                r = vectors[v4, i]
                a4, b4, c4, d4 = a4 + a * r, b4 + b * r, c4 + c * r, d4 + d * r
            out[j] = max(out[j], abs(a0), abs(a1), abs(a2), abs(a3), abs(a4))
            out[j1] = max(out[j1], abs(b0), abs(b1), abs(b2), abs(b3), abs(b4))
            out[j2] = max(out[j2], abs(c0), abs(c1), abs(c2), abs(c3), abs(c4))
            out[j3] = max(out[j3], abs(d0), abs(d1), abs(d2), abs(d3), abs(d4))


def read_only(array: np.ndarray) -> np.ndarray:
    """Arrays from a shared step are read-only. Making all so lets one compiled version serve."""
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def gather(matrix: Floats, rows: Ints, order: Ints, multiplier: Floats, out: Floats) -> None:
    """out ← matrix[rows][:, order] · multiplier, without the two copies between."""
    _gather(read_only(matrix), rows, read_only(order), multiplier, out)


@kernel
def _gather(matrix: Floats, rows: Ints, order: Ints, multiplier: Floats, out: Floats) -> None:
    for j, row in enumerate(rows):
        for i in range(len(order)):
            out[j, i] = matrix[row, np.uint64(order[i])] * multiplier[i]


def times_two(matrix: Floats, first: Floats, second: Floats) -> Floats:
    """matrix @ first and matrix @ second, as two rows."""
    out = np.empty((2, len(matrix)))
    _times_two(read_only(matrix), np.array([first, second], float), out)
    return out


@kernel
def _times_two(matrix: Floats, vectors: Floats, out: Floats) -> None:
    last = len(matrix) - 1
    for j in range(0, len(matrix), 4):
        j1, j2, j3 = min(j + 1, last), min(j + 2, last), min(j + 3, last)
        a0 = a1 = b0 = b1 = c0 = c1 = d0 = d1 = 0.0
        for i in range(matrix.shape[1]):
            a, b, c, d = matrix[j, i], matrix[j1, i], matrix[j2, i], matrix[j3, i]
            r = vectors[0, i]
            a0, b0, c0, d0 = a0 + a * r, b0 + b * r, c0 + c * r, d0 + d * r
            r = vectors[1, i]
            a1, b1, c1, d1 = a1 + a * r, b1 + b * r, c1 + c * r, d1 + d * r
        out[0, j], out[0, j1], out[0, j2], out[0, j3] = a0, b0, c0, d0
        out[1, j], out[1, j1], out[1, j2], out[1, j3] = a1, b1, c1, d1
