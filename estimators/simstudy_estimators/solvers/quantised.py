"""Products of a wide basis with a few vectors, approximate but with a bound on the error.

Nearly all of them only have to be shown small. In 16-bit integers that takes a quarter of the
memory traffic, and the processor multiplies and adds pairs in one instruction. Whatever the bound
leaves in doubt is computed again in double precision, so the rounding never reaches a result.
"""

from typing import Any, NamedTuple

import numba
import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from simstudy_estimators.arrays import Floats
from simstudy_estimators.jit import helper, kernel
from simstudy_estimators.solvers.matrix_products import read_only

# Each rounded row has this length, so that no entry or product of two rows overflows.
_LENGTH = 32_000.0
_LANES = 32
_ROWS, _VECTORS = 4, 5  # Taking this many at a time keeps their sums in registers.


class BoundedProducts(NamedTuple):
    """Products, a row for each vector, that are each within `slack` of the true ones."""

    values: Floats
    slack: Floats


class QuantisedMatrix:
    """A matrix, and a rounded copy of it."""

    def __init__(self, matrix: Floats) -> None:
        self.matrix = read_only(matrix)
        self.rounded, self.units, self.sums = _quantise(self.matrix, _ROWS)
        rounding_error = np.sqrt(matrix.shape[1]) / 2  # Rounding moves a row by at most this much.
        self._error = float(rounding_error * (2 * _LENGTH + rounding_error))

    def __len__(self) -> int:
        return len(self.matrix)

    def products(self, vectors: Floats) -> BoundedProducts:
        """Return each vector's product with each row."""
        rounded, units, _ = _quantise(read_only(vectors), _VECTORS)
        integer_products = _multiply(read_only(self.rounded), rounded)[: len(vectors), : len(self)]
        scale = units[:, None] * self.units
        return BoundedProducts(integer_products * scale, self._error * scale)

    def largest_products(self, vectors: Floats, floor: float = 0.0) -> BoundedProducts:
        """Return the largest product in size for each row of the matrix.

        Last rows that are too short to reach `floor`, as high powers often are, count as 0 with
        their length for slack.
        """
        rounded, units, _ = _quantise(read_only(vectors), _VECTORS)
        pieces = read_only(self.rounded), read_only(self.units), rounded, units
        return BoundedProducts(*_largest(*pieces, self._error, floor))


@kernel
def _quantise(matrix: Floats, multiple: int) -> tuple[np.ndarray, Floats, Floats]:
    """Round the rows, padded and aligned to cache lines, and give each one's unit and sum."""
    count, n = matrix.shape
    rows, width = count + -count % multiple, n + -n % _LANES
    memory = np.empty(rows * width + 32, np.int16)
    start = -np.int64(memory.ctypes.data) % 64 // 2
    out = memory[start : start + rows * width].reshape(rows, width)
    units = np.empty(count)
    sums = np.empty(count)
    for j in range(count):
        total = squares = 0.0
        for i in range(n):
            total += matrix[j, i]
            squares += matrix[j, i] ** 2
        sums[j] = total
        units[j] = np.sqrt(squares) / _LENGTH
        scale = 1 / units[j] if squares > 0 else 0.0
        for i in range(n):
            out[j, i] = np.int32(np.rint(matrix[j, i] * scale))
        for i in range(n, out.shape[1]):
            out[j, i] = 0
    for j in range(count, len(out)):
        for i in range(out.shape[1]):
            out[j, i] = 0
    return out, units, sums


@helper
def _plain_block(matrix: np.ndarray, j: int, vectors: np.ndarray, v: int, out: np.ndarray) -> None:
    """Multiply a block by plain loops, for a numba that lacks what `_paired_block` uses."""
    for q in range(v, v + _VECTORS):
        for k in range(j, j + _ROWS):
            total = np.int64(0)
            for i in range(matrix.shape[1]):
                total += np.int32(vectors[q, i]) * np.int32(matrix[k, i])
            out[q, k] = total


@intrinsic
def _paired_block(typing: Any, matrix: Any, j: Any, vectors: Any, v: Any, out: Any) -> Any:
    """Multiply a block by vector operations, in which LLVM finds the paired instruction."""

    def generate(context: Any, builder: Any, signature: Any, args: Any) -> None:
        matrix, vectors, out = (
            context.make_array(signature.args[k])(context, builder, args[k]) for k in (0, 2, 4)
        )
        integer = ir.IntType(32)
        width = builder.extract_value(matrix.shape, 1)
        narrow, wide = ir.VectorType(ir.IntType(16), _LANES), ir.VectorType(integer, _LANES)
        paired = ir.VectorType(integer, _LANES // 2)
        index = width.type

        def address(array: Any, row: Any, offset: int, column: Any) -> Any:
            start = builder.mul(
                builder.add(row, index(offset)), builder.extract_value(array.shape, 1)
            )
            return builder.gep(array.data, [builder.add(start, column)])

        def load(*place: Any) -> Any:
            pointer = builder.bitcast(address(*place), narrow.as_pointer())
            return builder.sext(builder.load(pointer, align=2), wide)

        prefetch = get_or_insert_function(
            builder.module,
            ir.FunctionType(ir.VoidType(), [voidptr_t, *[integer] * 3]),
            "llvm.prefetch.p0",
        )
        pairs = [(q, k) for q in range(_VECTORS) for k in range(_ROWS)]
        sums = [alloca_once_value(builder, paired(None)) for _ in pairs]
        with for_range_slice(builder, index(0), width, index(_LANES)) as (i, _):
            # This fetches the next block's rows. Reading past the end is harmless.
            for k in range(_ROWS):
                ahead = builder.bitcast(address(matrix, args[1], _ROWS + k, i), voidptr_t)
                builder.call(prefetch, [ahead, integer(0), integer(3), integer(1)])
            for (q, k), total in zip(pairs, sums, strict=True):
                product = builder.mul(load(matrix, args[1], k, i), load(vectors, args[3], q, i))
                even, odd = (
                    builder.shuffle_vector(product, product, paired(list(range(first, _LANES, 2))))
                    for first in (0, 1)
                )
                builder.store(builder.add(builder.load(total), builder.add(even, odd)), total)
        add_up = get_or_insert_function(
            builder.module,
            ir.FunctionType(integer, [paired]),
            f"llvm.vector.reduce.add.v{_LANES // 2}i32",
        )
        for (q, k), total in zip(pairs, sums, strict=True):
            place = address(out, args[3], q, builder.add(args[1], index(k)))
            builder.store(builder.call(add_up, [builder.load(total)]), place)

    return numba.void(matrix, j, vectors, v, out), generate


try:  # These are private parts of numba.
    from numba.core.cgutils import (
        alloca_once_value,
        for_range_slice,
        get_or_insert_function,
        voidptr_t,
    )

    _block: Any = _paired_block
except ImportError:
    _block = _plain_block


@kernel
def _multiply(matrix: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    out = np.empty((len(vectors), len(matrix)), np.int32)
    for j in range(0, len(matrix), _ROWS):
        for v in range(0, len(vectors), _VECTORS):
            _block(matrix, j, vectors, v, out)
    return out


@kernel
def _largest(
    matrix: np.ndarray, row_units: Floats, vectors: np.ndarray, units: Floats, error: float,
    floor: float,
) -> tuple[Floats, Floats]:  # fmt: skip
    """Return each row's largest product in size, and the bound on its error."""
    values = np.zeros(len(row_units))
    slack = row_units * (units.max() * _LENGTH**2)
    count = len(values)
    while count and slack[count - 1] < floor:
        count -= 1
    integer_products = _multiply(matrix[: count + -count % _ROWS], vectors)
    for v, unit in enumerate(units):
        for j in range(count):
            values[j] = max(values[j], abs(integer_products[v, j]) * unit * row_units[j])
    for j in range(count):
        slack[j] *= error / _LENGTH**2
    return values, slack
