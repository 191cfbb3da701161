"""Products of a wide basis with a few vectors, in one pass over it.

BLAS first copies the large operand into its own layout, which makes it two to three times
slower on these shapes.
"""

import numpy as np

from simstudy_estimators.arrays import Floats, Ints, Rows
from simstudy_estimators.jit import kernel


@kernel
def largest_products(matrix: Floats, rows: Ints, vectors: Floats, out: Floats) -> None:
    """Set out[j] ← max over v of |matrix[j] · vectors[v]| for j in rows, four by five at a time."""
    last_row, last_vector = len(rows) - 1, len(vectors) - 1
    for k in range(0, len(rows), 4):
        j, j1 = rows[k], rows[min(k + 1, last_row)]
        j2, j3 = rows[min(k + 2, last_row)], rows[min(k + 3, last_row)]
        out[j] = out[j1] = out[j2] = out[j3] = 0.0
        for v in range(0, len(vectors), 5):
            v1, v2 = min(v + 1, last_vector), min(v + 2, last_vector)
            v3, v4 = min(v + 3, last_vector), min(v + 4, last_vector)
            a0 = a1 = a2 = a3 = a4 = b0 = b1 = b2 = b3 = b4 = 0.0
            c0 = c1 = c2 = c3 = c4 = d0 = d1 = d2 = d3 = d4 = 0.0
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
    """Return a read-only, contiguous view.

    Arrays from a shared step are read-only. If all are, numba compiles only one version.
    """
    if (flags := array.flags).c_contiguous and not flags.writeable:
        return array
    view = np.ascontiguousarray(array).view()
    view.flags.writeable = False
    return view


def gather(matrix: Floats, rows: Ints, order: Ints, multiplier: Floats, out: Floats) -> None:
    """Set out ← matrix[rows][:, order] · multiplier, without the two copies between."""
    _gather(read_only(matrix), rows, read_only(order), multiplier, out)


@kernel
def _gather(matrix: Floats, rows: Ints, order: Ints, multiplier: Floats, out: Floats) -> None:
    for j, row in enumerate(rows):
        for i in range(len(order)):
            out[j, i] = matrix[row, np.uint64(order[i])] * multiplier[i]


@kernel
def sums_over_sets(members: Rows, starts: Ints, pairs: Floats, out: Floats) -> None:
    """Set out[:, j] ← the sum of the two columns of `pairs` over the members of set j."""
    for j in range(len(starts) - 1):
        a = b = c = d = 0.0
        start, stop = starts[j], starts[j + 1]
        for k in range(start, stop - 1, 2):
            one, other = np.uint32(members[np.uint64(k)]), np.uint32(members[np.uint64(k + 1)])
            a, b, c, d = (
                a + pairs[one, 0],
                b + pairs[one, 1],
                c + pairs[other, 0],
                d + pairs[other, 1],
            )
        if (stop - start) % 2:
            a, b = a + pairs[members[stop - 1], 0], b + pairs[members[stop - 1], 1]
        out[0, j], out[1, j] = a + c, b + d


@kernel
def fill_sets(
    members: Rows, starts: Ints, sets: Ints, value: float, places: Ints, out: Floats
) -> None:
    """Set out[places[k]] ← value times the indicator of sets[k]."""
    for k, place in enumerate(places):
        for i in range(out.shape[1]):
            out[place, i] = 0.0
        for member in members[starts[sets[k]] : starts[sets[k] + 1]]:
            out[place, np.uint32(member)] = value
