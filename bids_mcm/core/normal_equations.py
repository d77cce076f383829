"""Form and solve one small symmetric system in each lane. Matrices are lower triangles, by rows."""

from bids_mcm.core.compiler import helper, inline
from bids_mcm.core.lanes import Rows, maximum, splat, sqrt

BLOCK = 3
MAX_PARAMETERS = 48
TRIANGLE = MAX_PARAMETERS * (MAX_PARAMETERS + 1) // 2
# A diagonal entry that holds its parameter still, and the share added to all others against rounding.
FROZEN, RIDGE = 1e15, 1e-6


@inline
def row_start(row: int) -> int:
    return row * (row + 1) // 2


@helper
def cross_products(rows: Rows, size: int, count: int, out: Rows) -> None:
    """Dot products of all pairs of `size` rows. Both arrays are padded to whole blocks of rows.

    Three rows against three keep nine sums in registers for every six loads.
    """
    for top in range(0, size, BLOCK):
        a0, a1, a2 = rows + top * count, rows + (top + 1) * count, rows + (top + 2) * count
        out0, out1, out2 = out + row_start(top), out + row_start(top + 1), out + row_start(top + 2)
        for left in range(0, top, BLOCK):
            b0, b1, b2 = rows + left * count, rows + (left + 1) * count, rows + (left + 2) * count
            s00 = s01 = s02 = s10 = s11 = s12 = s20 = s21 = s22 = splat(0.0)
            for i in range(count):
                x, y, z, u, v, w = a0[i], a1[i], a2[i], b0[i], b1[i], b2[i]
                s00, s01, s02 = s00 + x * u, s01 + x * v, s02 + x * w
                s10, s11, s12 = s10 + y * u, s11 + y * v, s12 + y * w
                s20, s21, s22 = s20 + z * u, s21 + z * v, s22 + z * w
            out0[left], out0[left + 1], out0[left + 2] = s00, s01, s02
            out1[left], out1[left + 1], out1[left + 2] = s10, s11, s12
            out2[left], out2[left + 1], out2[left + 2] = s20, s21, s22
        s00 = s10 = s11 = s20 = s21 = s22 = splat(0.0)
        for i in range(count):
            x, y, z = a0[i], a1[i], a2[i]
            s00, s10, s11 = s00 + x * x, s10 + y * x, s11 + y * y
            s20, s21, s22 = s20 + z * x, s21 + z * y, s22 + z * z
        out0[top], out1[top], out1[top + 1] = s00, s10, s11
        out2[top], out2[top + 1], out2[top + 2] = s20, s21, s22


@helper
def cholesky(matrix: Rows, size: int, rows: int) -> None:
    """Factor in place, leaving reciprocals on the diagonal. Rows past `size` get forward-solved."""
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
    for j in range(size - 1, -1, -1):
        row = factor + row_start(j)
        value = vector[j] * row[j]
        vector[j] = value
        for k in range(j):
            vector[k] -= row[k] * value
