"""Least squares in the spherical harmonics of orders 0, 2 and 4, where each problem has its own
directions.

The 15 real harmonics have a mean square of 1 on the sphere. So those of order l obey the addition
theorem in the form Σₘ Yₗₘ(g)·Yₗₘ(μ) = (2l + 1)·Pₗ(g·μ).
"""

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, floats
from bids_mcm.core.compiler import callback, inline, kernel
from bids_mcm.core.harmonics import fill_powers, harmonics, polar_part
from bids_mcm.core.lanes import WIDTH, Lanes, Rows, as_rows, maximum, sqrt, stack_rows
from bids_mcm.core.mixture import aligned_rows
from bids_mcm.core.normal_equations import cross_products
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope, point
from bids_mcm.core.vecmath import dot, tangents, vector_at
from bids_mcm.utils.arrays import Array

# The order of each harmonic.
ORDER = np.repeat([0, 2, 4], [1, 5, 9])
# The harmonics and the measured value, and the number of their distinct products.
_COLUMNS = 16
_PRODUCTS = _COLUMNS * (_COLUMNS + 1) // 2
_PADDED_COLUMNS = 18  # as `cross_products` needs
_PADDED_PRODUCTS = _PADDED_COLUMNS * (_PADDED_COLUMNS + 1) // 2


def unit_harmonics(axes: Array) -> Array:
    """Evaluate the 15 real harmonics of orders 0 to 4, scaled to a mean square of 1, at axes
    (..., 3).
    """
    return np.asarray(harmonics(axes, (0, 2, 4)) * np.sqrt(2 * ORDER + 1), np.float32)


def harmonic_products(
    directions: Array, turns: Array, measured: Array, weights: Array, mean_weight: float
) -> Array:
    """Form each voxel's normal equations for a fit of spherical harmonics to one shell's signal.

    The result is Σᵢ wᵢ·aᵢaᵢᵀ, as lower triangles of shape (problems, 136). aᵢ holds the harmonics
    at direction i and then measured value i. `directions` (N, 3) are multiplied by each problem's
    matrix in `turns` (problems, 3, 3) and brought back to unit length. `measured` and `weights`
    have shape (problems, N). The mean of the residuals counts `mean_weight` times: 1 is plain least
    squares, and with 0 any constant may be added to the values.
    """
    products = np.empty((len(measured), _PRODUCTS), np.float32)
    scratch = aligned_rows(_PADDED_COLUMNS * len(directions))
    _products(
        floats(directions),
        floats(turns),
        floats(measured),
        floats(weights),
        mean_weight,
        products,
        scratch,
    )
    return products


def symmetric(triangles: Array) -> Array:
    """Whole matrices from their lower triangles, which lie row by row along the last axis."""
    size = int(np.sqrt(2 * triangles.shape[-1]))
    index = np.zeros((size, size), np.intp)
    index[np.tril_indices(size)] = np.arange(triangles.shape[-1])
    return np.asarray(triangles.take(np.maximum(index, index.T), axis=-1))


@callback
def legendre_term(values: Values, points: Points, out: Output) -> None:
    """Compute a fascicle's profile k₂·P₂(g·μ) + k₄·P₄(g·μ) at unit directions g, and its
    derivatives.

    Its scalars k₂ and k₄ must be constants.
    """
    amplitude = values[0]
    second = values[1]
    fourth = values[2]
    axis = vector_at(values + 3)
    u, v = tangents(axis)
    for i in range(len(points.table)):
        g, _ = point(points, i)
        cosine = dot(g, axis)
        square = cosine * cosine
        signal = second * (1.5 * square - 0.5) + fourth * ((4.375 * square - 3.75) * square + 0.375)
        by_cosine = amplitude * cosine * (3.0 * second + fourth * (17.5 * square - 7.5))
        emit_signal(out, i, amplitude, signal)
        emit_slope(out, i, 3, by_cosine * dot(g, u))
        emit_slope(out, i, 4, by_cosine * dot(g, v))


@inline
def _fill_order(order: int, z: Lanes, real: Rows, imaginary: Rows, out: Rows) -> None:
    """Write the real spherical harmonics of one order to `out`, scaled to a mean square of 1.

    `z` is the direction's third component, and `real` and `imaginary` hold the powers of x + iy.
    """
    scale = np.sqrt(2 * order + 1)
    out[0] = scale * polar_part(order, 0, z)[0]
    for m in range(1, order + 1):
        polar = scale * polar_part(order, m, z)[0]
        out[2 * m - 1], out[2 * m] = polar * real[m], polar * imaginary[m]


@inline
def _add_products(row: Rows, weight: Lanes, sums: Rows) -> None:
    """Add `weight` times the outer product of `row` with itself to the lower triangle `sums`."""
    entry = 0
    for j in range(_COLUMNS):
        weighted = weight * row[j]
        for k in range(j + 1):
            sums[entry + k] += weighted * row[k]
        entry += j + 1


@kernel
def _products(
    directions: Floats2,
    turns: Floats3,
    measured: Floats2,
    weights: Floats2,
    mean_weight: float,
    products: Floats2,
    scratch: Floats1,
) -> None:
    """Accumulate each voxel's normal equations of spherical harmonics and signal into `products`.

    This is the compiled loop of `harmonic_products`. Each voxel's gradients are first rotated by
    its matrix in `turns`.
    """
    turn = stack_rows(9)
    row = stack_rows(_COLUMNS)
    weight = stack_rows(1)
    sums = stack_rows(_PADDED_PRODUCTS)
    columns = as_rows(scratch)
    count = len(directions)
    real, imaginary = stack_rows(5), stack_rows(5)
    for first in range(0, len(measured), WIDTH):
        last = min(WIDTH, len(measured) - first) - 1
        for lane in range(WIDTH):
            for k in range(9):
                turn[k, lane] = turns[first + min(lane, last), k // 3, k % 3]
        for i in range(count):
            for lane in range(WIDTH):
                row[_COLUMNS - 1, lane] = measured[first + min(lane, last), i]
                weight[0, lane] = weights[first + min(lane, last), i]
            a, b, c = directions[i, 0], directions[i, 1], directions[i, 2]
            x = turn[0] * a + turn[1] * b + turn[2] * c
            y = turn[3] * a + turn[4] * b + turn[5] * c
            z = turn[6] * a + turn[7] * b + turn[8] * c
            scale = 1.0 / sqrt(maximum(x * x + y * y + z * z, 1e-12))
            fill_powers(x * scale, y * scale, 4, real, imaginary)
            row[0] = 1.0
            _fill_order(2, z * scale, real, imaginary, row + 1)
            _fill_order(4, z * scale, real, imaginary, row + 6)
            root = sqrt(weight[0])
            for j in range(_COLUMNS):
                columns[j * count + i] = root * row[j]
        cross_products(columns, _COLUMNS, count, sums)
        # The first harmonic is 1, so the first column holds the weighted sums of all others.
        for j in range(_COLUMNS):
            row[j] = sums[j * (j + 1) // 2]
        _add_products(row, (mean_weight - 1.0) / maximum(row[0], 1e-12), sums)
        for lane in range(last + 1):
            for k in range(_PRODUCTS):
                products[first + lane, k] = sums[k, lane]
