"""The largest eigenvalues and eigenvectors of one symmetric matrix in each lane.

The matrix is reduced to tridiagonal form by Householder reflections. Single eigenvalues then come
from bisection and their vectors from inverse iteration, so that nothing is spent on those that are
not wanted (Golub and Van Loan, Matrix Computations, sections 8.3 and 8.4). Every lane takes the
same fixed steps, so its result does not depend on the others.

A matrix is positive semidefinite with a trace of 1, and is stored as its lower triangle, by rows.
"""

import numpy as np

from bids_mcm.core.compiler import helper, inline
from bids_mcm.core.lanes import Lanes, Rows, maximum, splat, sqrt, where
from bids_mcm.core.normal_equations import row_start

# float32 cannot tell eigenvalues under this share of the trace from zero.
SMALLEST_EIGENVALUE = 1e-7
# The ratio of an interval's ends after each step, which divides its logarithm by three. The last
# is at float32's precision.
_RATIOS = (1.01 / SMALLEST_EIGENVALUE) ** (1 / 3 ** np.arange(1, 16))
_INVERSE_ITERATIONS = 2
# This stands in for a length of zero. Its square is not yet a slow denormal number.
_TINY = 1e-15


@inline
def _dot(first: Rows, second: Rows, size: int) -> Lanes:
    """Return the dot product of two vectors of length `size`, separately in each SIMD lane."""
    # Two sums at once, as each addition must wait for the one before it.
    even = odd = splat(0.0)
    for i in range(0, size - 1, 2):
        even += first[i] * second[i]
        odd += first[i + 1] * second[i + 1]
    if size % 2:
        even += first[size - 1] * second[size - 1]
    return even + odd


@inline
def _subtract(vector: Rows, factor: Lanes, other: Rows, size: int) -> None:
    """Subtract `factor` times `other` from `vector` in place, separately in each SIMD lane."""
    for i in range(size):
        vector[i] -= factor * other[i]


@helper
def tridiagonalise(matrix: Rows, size: int, diagonal: Rows, beside: Rows, work: Rows) -> None:
    """Reduce a symmetric matrix to tridiagonal form by Householder reflections, for MP-PCA.

    The results are its `diagonal` and the entries `beside` it, where beside[i] is (i, i - 1). Row i
    of the matrix is replaced by the vector u of its reflection I - u uᵀ.
    """
    for last in range(size - 1, 0, -1):
        reflector = matrix + row_start(last)
        diagonal[last] = reflector[last]
        length = sqrt(_dot(reflector, reflector, last))
        end = reflector[last - 1]
        beside[last] = where(end >= 0.0, -length, length)
        reflector[last - 1] = end - beside[last]
        scale = where(length > _TINY, 1.0 / sqrt(length * (length + abs(end))), 0.0)
        for i in range(last):
            reflector[i] *= scale
        _reflect_both_sides(matrix, last, reflector, work)
    diagonal[0] = matrix[0]
    beside[0] = 0.0


@inline
def _reflect_both_sides(matrix: Rows, size: int, u: Rows, w: Rows) -> None:
    """Apply the Householder reflection I - u uᵀ to both sides of a symmetric matrix A, in place.

    A becomes A - u wᵀ - w uᵀ, with w = A u - (uᵀ A u / 2) u.
    """
    for i in range(size):
        row = matrix + row_start(i)
        own = u[i]
        total = row[i] * own
        for j in range(i):
            entry = row[j]
            total += entry * u[j]
            w[j] += entry * own
        w[i] = total
    _subtract(w, 0.5 * _dot(u, w, size), u, size)
    # Going back up begins with the rows that are still in the cache.
    for i in range(size - 1, -1, -1):
        row = matrix + row_start(i)
        own_u, own_w = u[i], w[i]
        for j in range(i + 1):
            row[j] = row[j] - own_u * w[j] - own_w * u[j]


@helper
def eigenvalue(diagonal: Rows, beside: Rows, size: int, rank: int) -> Lanes:
    """Find the eigenvalue of a symmetric tridiagonal matrix that has `rank` larger ones, by
    bisection.

    The result is at least SMALLEST_EIGENVALUE. As many eigenvalues exceed a shift as the shifted
    matrix has positive pivots in its factors L D Lᵀ. A pivot of zero makes the next one infinite,
    which still counts rightly. Two shifts are tried at a time, which takes no longer than one, as
    each division waits for the last.
    """
    low = splat(SMALLEST_EIGENVALUE)
    for ratio in _RATIOS:
        first, second = low * ratio, low * (ratio * ratio)
        first_pivot = second_pivot = splat(1.0)
        above_first = above_second = splat(0.0)
        for i in range(size):
            square = beside[i] * beside[i] + _TINY * _TINY
            first_pivot = (diagonal[i] - first) - square / first_pivot
            second_pivot = (diagonal[i] - second) - square / second_pivot
            above_first += where(first_pivot > 0.0, 1.0, 0.0)
            above_second += where(second_pivot > 0.0, 1.0, 0.0)
        low = where(above_second > rank, second, where(above_first > rank, first, low))
    return low * np.sqrt(_RATIOS[-1])


@helper
def tridiagonal_eigenvector(
    diagonal: Rows, beside: Rows, size: int, value: Lanes, vectors: Rows, rank: int, pivots: Rows
) -> None:
    """Find a tridiagonal matrix's unit eigenvector for `value`, by inverse iteration.

    It is written to row `rank` of `vectors`. It is kept orthogonal to the rows before it, which
    also parts the vectors of equal eigenvalues.
    """
    vector = vectors + rank * size
    reciprocal = splat(1.0)
    for i in range(size):
        pivot = (diagonal[i] - value) - beside[i] * beside[i] * reciprocal
        # A pivot that is lost in rounding would make the next one swamp all of its other terms.
        pivot = where(abs(pivot) < 1e-7 * value, -1e-7 * value, pivot)
        reciprocal = pivots[i] = 1.0 / pivot
        # Any start will do that follows no pattern of the data, and differs between the vectors.
        vector[i] = ((i + 1) * (i + 7 * rank + 3) * 40503 & 0xFFFF) / 0x10000 - 0.5
    for _ in range(_INVERSE_ITERATIONS):
        for i in range(1, size):
            vector[i] -= beside[i] * pivots[i - 1] * vector[i - 1]
        vector[size - 1] *= pivots[size - 1]
        for i in range(size - 2, -1, -1):
            vector[i] = (vector[i] - beside[i + 1] * vector[i + 1]) * pivots[i]
        for earlier in range(rank):
            other = vectors + earlier * size
            _subtract(vector, _dot(other, vector, size), other, size)
        scale = 1.0 / maximum(sqrt(_dot(vector, vector, size)), _TINY)
        for i in range(size):
            vector[i] *= scale


@helper
def undo_reflections(matrix: Rows, size: int, vectors: Rows, count: int) -> None:
    """Turn `count` eigenvectors of the tridiagonal form into those of the original matrix."""
    for last in range(1, size):
        reflector = matrix + row_start(last)
        for rank in range(count):
            vector = vectors + rank * size
            _subtract(vector, _dot(reflector, vector, last), reflector, last)
