"""A fascicle in spherical harmonics. A stick's signal is Σₗ kₗ(bd)·Σₘ Yₗₘ(g)·Yₗₘ(μ)."""

from functools import cache

import numpy as np
from numpy.polynomial import legendre

from bids_mcm.core.compiler import callback, inline
from bids_mcm.core.harmonics import fill_powers, polar_part
from bids_mcm.core.lanes import Lanes, Rows, splat, stack_rows
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope
from bids_mcm.core.vecmath import Vector, dot, tangents, vector_at
from bids_mcm.utils.arrays import Array

ORDERS = (2, 4, 6)
# The order of each of the 27 harmonics.
ORDER_OF = np.repeat(ORDERS, [2 * order + 1 for order in ORDERS])
# How many harmonics order 2 has, and orders 2 and 4 together.
_SECOND_ORDER, LOW_ORDERS = 5, 14
_FIRST_COLUMN = 4  # the first of a point table that is free for a kernel's own use
_ROWS = 3 * len(ORDER_OF)


@cache
def _quadrature() -> tuple[Array, Array]:
    """Return Gauss-Legendre nodes on (0, 1), and weights that give even Legendre coefficients."""
    nodes, weights = (half[32:] for half in legendre.leggauss(64))
    return nodes, weights[:, None] * legendre.legvander(nodes, 8) * (2 * np.arange(9) + 1)


def stick_coefficients(decay: Array) -> Array:
    """Compute the Legendre coefficients of a stick's signal, with shape (decays, 9).

    They are kₗ for l = 0..8 in exp(-x·c²) = Σₗ kₗ(x)·Pₗ(c), where x = b·d is the `decay` and c the
    cosine between gradient and stick. Only those of even l are valid.
    """
    nodes, weighted = _quadrature()
    return np.asarray(np.exp(-decay[:, None] * np.square(nodes)) @ weighted)


@inline
def _store(target: Rows, value: Lanes, gradient: Vector, u: Vector, v: Vector) -> None:
    """Store a spherical harmonic's value, and its derivatives along the tangents `u` and `v`."""
    target[0] = value
    target[1] = dot(gradient, u)
    target[2] = dot(gradient, v)


@inline
def _fill_order(
    order: int, z: Lanes, real: Rows, imaginary: Rows, u: Vector, v: Vector, rows: Rows
) -> None:
    """Evaluate the spherical harmonics of one order at a fascicle's direction (x, y, `z`).

    `real` and `imaginary` hold the powers of x + iy. Each harmonic gets three `rows`: its value,
    and its derivatives along the tangents `u` and `v`.
    """
    polar, by_z = polar_part(order, 0, z)
    rows[0] = polar
    rows[1] = by_z * u[2]
    rows[2] = by_z * v[2]
    for m in range(1, order + 1):
        polar, by_z = polar_part(order, m, z)
        a, b = (1.0 * m) * polar * real[m - 1], (1.0 * m) * polar * imaginary[m - 1]
        _store(rows + (6 * m - 3), polar * real[m], (a, -b, by_z * real[m]), u, v)
        _store(rows + 6 * m, polar * imaginary[m], (b, a, by_z * imaginary[m]), u, v)


@inline
def _weighted(table: Array, i: int, first: int, last: int, rows: Rows) -> Vector:
    """Sum the harmonics `first` to `last` - 1, weighted by row `i` of the basis matrix in `table`.

    Return that sum and its derivatives along the two tangents, from the three `rows` of each
    harmonic.
    """
    value = along_u = along_v = splat(0.0)
    for j in range(max(first, i), last):  # M is upper triangular, and for even schemes mostly zero
        entry = table[i, _FIRST_COLUMN + j]
        if entry != 0:
            value += entry * rows[3 * j]
            along_u += entry * rows[3 * j + 1]
            along_v += entry * rows[3 * j + 2]
    return value, along_u, along_v


@callback
def harmonic_fascicle(values: Values, points: Points, out: Output) -> None:
    """Compute one fascicle's signal in a spherical-harmonic basis, and its derivatives.

    Coordinate i is Σⱼ M[i, j]·sⱼ·Yⱼ(μ), for the direction μ and the matrix M of an `AngularBasis`,
    which `points` carries in place of gradients.

    With the sharpness s, sⱼ is 1 for order 2, s for order 4 and s³ for order 6: about what
    dispersion does.
    """
    amplitude = values[0]
    sharpness = values[1]
    axis = vector_at(values + 2)
    u, v = tangents(axis)
    real = stack_rows(7)
    imaginary = stack_rows(7)
    rows = stack_rows(_ROWS)
    table = points.table
    columns = table.shape[1] - _FIRST_COLUMN
    fill_powers(axis[0], axis[1], 4, real, imaginary)
    _fill_order(2, axis[2], real, imaginary, u, v, rows)
    _fill_order(4, axis[2], real, imaginary, u, v, rows + 3 * _SECOND_ORDER)
    if columns > LOW_ORDERS:
        fill_powers(axis[0], axis[1], 6, real, imaginary)
        _fill_order(6, axis[2], real, imaginary, u, v, rows + 3 * LOW_ORDERS)
    square = sharpness * sharpness
    for i in range(len(table)):
        second = _weighted(table, i, 0, _SECOND_ORDER, rows)
        fourth = _weighted(table, i, _SECOND_ORDER, LOW_ORDERS, rows)
        by_sharpness = fourth[0]
        if columns > LOW_ORDERS:
            sixth = _weighted(table, i, LOW_ORDERS, columns, rows)
            by_sharpness += 3.0 * square * sixth[0]
            fourth = (
                fourth[0] + square * sixth[0],
                fourth[1] + square * sixth[1],
                fourth[2] + square * sixth[2],
            )
        emit_signal(out, i, amplitude, second[0] + sharpness * fourth[0])
        emit_slope(out, i, 1, amplitude * by_sharpness)
        emit_slope(out, i, 2, amplitude * (second[1] + sharpness * fourth[1]))
        emit_slope(out, i, 3, amplitude * (second[2] + sharpness * fourth[2]))
