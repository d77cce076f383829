"""Linear algebra on many short rows.

Unlike BLAS, these functions round a row in the same way wherever it stands in the array. Results
therefore do not depend on how voxels are divided into chunks.
"""

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints1, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import WIDTH, Rows, as_rows, splat, sqrt, stack_rows, where
from bids_mcm.utils.arrays import Array

JACOBI_SWEEPS = 4
# A long line is smoothed in pieces of this length, because the matrix for a whole line would grow
# with the square of its length.
_STRETCH = 256
# The six numbers of a symmetric matrix are xx, yy, zz, yz, xz, xy: entry 3 + k leaves out axis k.
PAIRS = ([0, 1, 2, 1, 0, 0], [0, 1, 2, 2, 2, 1])


def multiply(rows: Array, matrix: Array) -> Array:
    """Multiply `rows` (n, k) by `matrix` (k, m) in float32.

    Unlike in BLAS, a row's rounding does not depend on its position, so results do not depend on
    how voxels are split into chunks.

    Parameters
    ----------
    rows : ndarray, shape (n, k)
        The left factor, usually with one row for each voxel.
    matrix : ndarray, shape (k, m)
        The right factor.

    Returns
    -------
    ndarray of float32, shape (n, m)
        The product.
    """
    columns = matrix.shape[1]
    padded = np.zeros((len(matrix), -(-columns // WIDTH) * WIDTH), np.float32)
    padded[:, :columns] = matrix
    out = np.empty((len(rows), padded.shape[1]), np.float32)
    _multiply(floats(rows), padded, out)
    return out[:, :columns]


def smoothed(grid: Array, spreads: float | Array) -> Array:
    """Smooth an array with a Gaussian that is cut off at three standard deviations.

    Parameters
    ----------
    grid : ndarray
        An array of any shape. It is taken to be zero beyond its edges.
    spreads : float or ndarray, shape (grid.ndim,)
        The Gaussian's standard deviation in voxels, for all axes or for each.

    Returns
    -------
    ndarray of float32
        The smoothed array, with the same shape.
    """
    for spread in np.broadcast_to(spreads, grid.ndim)[::-1]:
        lines = grid.reshape(-1, grid.shape[-1])
        firsts = range(0, lines.shape[1], _STRETCH)
        lines = np.hstack([_smoothed_stretch(lines, first, spread) for first in firsts])
        grid = np.moveaxis(lines.reshape(grid.shape), -1, 0)  # the next axis comes last
    return grid


def _smoothed_stretch(lines: Array, first: int, spread: float) -> Array:
    """Smooth each row of `lines` with a Gaussian, and return a block of columns from `first` on.

    `spread` is the standard deviation in voxels.
    """
    reach = round(3 * spread)
    length = lines.shape[1]
    places = np.arange(first, min(first + _STRETCH, length))
    start = max(first - reach, 0)
    end = min(first + _STRETCH + reach, length)
    distances = np.abs(np.arange(start, end)[:, None] - places)
    weights = np.exp(-0.5 * np.square(distances / spread)) / (np.sqrt(2 * np.pi) * spread)
    weights[distances > reach] = 0
    return multiply(lines[:, start:end], weights)


def row_sums(values: Array) -> Array:
    """Sum each row of `values` (n, k), giving float32 (n,). NumPy's sum is slow on short rows."""
    return _sums(values, np.arange(values.shape[1]))


def row_means(values: Array, columns: Array | None = None) -> Array:
    """Average each row of an array.

    Parameters
    ----------
    values : ndarray, shape (n, k)
        The rows.
    columns : ndarray of bool, shape (k,), optional
        The columns to include. By default, all are.

    Returns
    -------
    ndarray of float32, shape (n,)
        The means.
    """
    chosen = np.arange(values.shape[1]) if columns is None else np.flatnonzero(columns)
    return _sums(values, chosen) / np.float32(len(chosen))


def _sums(values: Array, columns: Array) -> Array:
    """Sum the given `columns` of each row in float32."""
    sums = np.empty(len(values), np.float32)
    _add_columns(floats(values), columns, sums)
    return sums


def outer(vectors: Array) -> Array:
    """Return v·vᵀ for vectors (..., 3), as the six elements xx, yy, zz, yz, xz, xy.

    Parameters
    ----------
    vectors : ndarray, shape (..., 3)
        The vectors v.

    Returns
    -------
    ndarray, shape (..., 6)
        The distinct elements of the product, in the order xx, yy, zz, yz, xz, xy.
    """
    return np.asarray(vectors[..., PAIRS[0]] * vectors[..., PAIRS[1]])


def eigen(matrices: Array) -> tuple[Array, Array]:
    """Diagonalise symmetric 3 × 3 matrices by Jacobi rotations.

    Parameters
    ----------
    matrices : ndarray, shape (..., 6)
        Each matrix's elements, in the order xx, yy, zz, yz, xz, xy.

    Returns
    -------
    values : ndarray, shape (..., 3)
        The eigenvalues, largest first.
    vectors : ndarray, shape (..., 3, 3)
        The unit eigenvectors, as rows in the same order.
    """
    flat = floats(matrices.reshape(-1, 6))
    values = np.empty((len(flat), 3), np.float32)
    vectors = np.empty((len(flat), 3, 3), np.float32)
    _eigen(flat, values, vectors)
    return values.reshape(*matrices.shape[:-1], 3), vectors.reshape(*matrices.shape[:-1], 3, 3)


@kernel
def _multiply(rows: Floats2, matrix: Floats2, out: Floats2) -> None:
    """Write the matrix product of `rows` and `matrix` to `out`, whose width is a multiple of 16."""
    blocks = matrix.shape[1] // WIDTH
    last = len(rows) - 1
    source, target = as_rows(matrix), as_rows(out)
    for a in range(0, len(rows), 4):
        # Four independent sums keep the CPU busy while each waits for its previous addition.
        b, c, d = min(a + 1, last), min(a + 2, last), min(a + 3, last)
        for block in range(blocks):
            sum_a = sum_b = sum_c = sum_d = splat(0.0)
            for i in range(len(matrix)):
                column = source[i * blocks + block]
                sum_a += rows[a, i] * column
                sum_b += rows[b, i] * column
                sum_c += rows[c, i] * column
                sum_d += rows[d, i] * column
            target[a * blocks + block] = sum_a
            target[b * blocks + block] = sum_b
            target[c * blocks + block] = sum_c
            target[d * blocks + block] = sum_d


@kernel
def _add_columns(values: Floats2, columns: Ints1, sums: Floats1) -> None:
    """Write the sum of the given `columns` of each row of `values` to `sums`."""
    last = len(values) - 1
    for a in range(0, len(values), 2):
        b = min(a + 1, last)
        sum_a = sum_b = np.float32(0.0)
        for k in range(len(columns)):
            sum_a += values[np.uint64(a), np.uint64(columns[k])]
            sum_b += values[np.uint64(b), np.uint64(columns[k])]
        sums[a] = sum_a
        sums[b] = sum_b


@inline
def _rotate(matrix: Rows, vectors: Rows, p: int, q: int) -> None:
    """Apply one Jacobi rotation to symmetric 3 × 3 matrices, which zeroes their entry (p, q).

    The eigenvector estimates, `vectors`, are rotated too.
    """
    entry = 6 - p - q
    off = matrix[entry]
    gap = matrix[q] - matrix[p]
    tangent = (
        where(gap >= 0.0, 2.0, -2.0) * off / (abs(gap) + sqrt(gap * gap + 4.0 * off * off) + 1e-18)
    )
    cosine = 1.0 / sqrt(1.0 + tangent * tangent)
    sine = tangent * cosine
    matrix[p] -= tangent * off
    matrix[q] += tangent * off
    matrix[entry] = 0.0
    with_p, with_q = matrix[3 + q], matrix[3 + p]
    matrix[3 + q] = cosine * with_p - sine * with_q
    matrix[3 + p] = sine * with_p + cosine * with_q
    for k in range(3):
        a, b = vectors[3 * p + k], vectors[3 * q + k]
        vectors[3 * p + k] = cosine * a - sine * b
        vectors[3 * q + k] = sine * a + cosine * b


@kernel
def _eigen(matrices: Floats2, values: Floats2, vectors: Floats3) -> None:
    """Diagonalise symmetric 3 × 3 matrices (n, 6) by Jacobi rotations, 16 at a time.

    The eigenvalues go to `values`, largest first, and the eigenvectors to the rows of `vectors`.
    """
    matrix, frame = stack_rows(6), stack_rows(9)
    for first in range(0, len(matrices), WIDTH):
        lanes = min(WIDTH, len(matrices) - first)
        for k in range(6):
            for lane in range(WIDTH):
                matrix[k, lane] = matrices[first + min(lane, lanes - 1), k]
        for k in range(9):
            frame[k] = 1.0 if k % 4 == 0 else 0.0
        for turn in range(3 * JACOBI_SWEEPS):
            _rotate(matrix, frame, turn % 3, (turn + 1) % 3)
        for lane in range(lanes):
            for k in range(3):
                value = matrix[k, lane]
                rank = 0
                for other in range(3):
                    rank += matrix[other, lane] > value or (
                        matrix[other, lane] == value and other < k
                    )
                values[first + lane, rank] = value
                for axis in range(3):
                    vectors[first + lane, rank, axis] = frame[3 * k + axis, lane]
