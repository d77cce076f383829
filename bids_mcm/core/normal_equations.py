"""Form and solve one small symmetric system in each lane of a SIMD vector.

A matrix is stored as its lower triangle, row by row.
"""

from bids_mcm.core.compiler import helper, inline
from bids_mcm.core.lanes import BLOCK, Rows, diagonal_block, full_block, maximum, sqrt

MAX_PARAMETERS = 48
TRIANGLE = MAX_PARAMETERS * (MAX_PARAMETERS + 1) // 2
# A diagonal entry of FROZEN keeps its parameter from moving. All others are raised by the share
# RIDGE, which guards against rounding.
FROZEN, RIDGE = 1e15, 1e-6


@inline
def row_start(row: int) -> int:
    """Return the index at which a row begins in a lower triangle that is stored row by row."""
    return row * (row + 1) // 2


@helper
def cross_products(rows: Rows, size: int, count: int, out: Rows) -> None:
    """Write the dot products of all pairs of `size` rows, such as JᵀJ, to the lower triangle `out`.

    Each row has `count` SIMD vectors. Both arrays must be padded to a multiple of three rows.

    Parameters
    ----------
    rows : Rows
        `size` rows of `count` vectors each, with room for a whole multiple of BLOCK rows.
    size, count : int
        The number of rows, and their length.
    out : Rows
        Receives the lower triangle of the products, row by row. It needs the same padding.
    """
    for top in range(0, size, BLOCK):
        own = rows + top * count
        (a, b, c) = (out + row_start(top), out + row_start(top + 1), out + row_start(top + 2))
        for left in range(0, top, BLOCK):
            full_block(own, rows + left * count, count, (a + left, b + left, c + left))
        diagonal_block(own, own, count, (a + top, b + top, c + top))


@helper
def cholesky(matrix: Rows, size: int, rows: int) -> None:
    """Factor a symmetric matrix as L·Lᵀ in place, with reciprocals left on the diagonal.

    It is stored as a lower triangle by rows. Each further row b, from `size` up to `rows`, is a
    right-hand side, and becomes L⁻¹b.
    """
    for j in range(size):
        pivot_row = matrix + row_start(j)
        pivot = pivot_row[j]
        for k in range(j):
            pivot -= pivot_row[k] * pivot_row[k]
        # Rounding can push the pivot of a nearly dependent column below zero.
        reciprocal = 1.0 / sqrt(maximum(pivot, 1e-7 * pivot_row[j]))
        pivot_row[j] = reciprocal
        for i in range(j + 1, rows):
            row = matrix + row_start(i)
            value = row[j]
            for k in range(j):
                value -= row[k] * pivot_row[k]
            row[j] = value * reciprocal


@inline
def back_substitute(factor: Rows, size: int, vector: Rows) -> None:
    """Solve Lᵀx = `vector` in place, for a `factor` L from `cholesky`."""
    for j in range(size - 1, -1, -1):
        row = factor + row_start(j)
        value = vector[j] * row[j]
        vector[j] = value
        for k in range(j):
            vector[k] -= row[k] * value
