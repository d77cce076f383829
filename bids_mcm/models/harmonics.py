"""Real spherical harmonics of even order, and a fascicle expressed in them.

They are scaled so that Σₘ Yₗₘ(g)·Yₗₘ(μ) = Pₗ(g·μ). A stick's signal is then Σₗ kₗ(bd)·Σₘ Yₗₘ(g)·Yₗₘ(μ).
"""

from functools import cache
from math import factorial

import numpy as np
from numpy.polynomial import legendre, polynomial

from bids_mcm.core.compiler import callback, inline
from bids_mcm.core.lanes import Lanes, Rows, splat, stack_rows
from bids_mcm.core.mixture import Array
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope
from bids_mcm.core.vecmath import Vector, tangents, vector_at

ORDERS = (2, 4, 6)
# The order of each of the 27 harmonics.
ORDER_OF = np.repeat(ORDERS, [2 * order + 1 for order in ORDERS])
# The harmonics of orders 2 and 4, and the first column of a point table that is free for a kernel's own use.
LOW_ORDERS, _FIRST_COLUMN = 14, 4
_ROWS = 4 * len(ORDER_OF)


@cache
def _polar_polynomials(order: int) -> Array:
    """Row m holds the coefficients of Q(z), where Yₗₘ = Q(z) times the real or imaginary part of (x + iy)ᵐ."""
    rows, derivative = np.zeros((9, 9)), legendre.leg2poly(np.eye(order + 1)[order])
    for m in range(order + 1):
        rows[m, : len(derivative)] = derivative * np.sqrt((2 if m else 1) * factorial(order - m) / factorial(order + m))
        derivative = polynomial.polyder(derivative)
    return rows


_POLAR = np.array([_polar_polynomials(order) for order in ORDERS], np.float32)


def harmonics(vectors: Array, orders: tuple[int, ...] = ORDERS) -> Array:
    """(vectors, harmonics) at unit vectors: by rising order up to 8, then by m, with cosine before sine."""
    columns = []
    for order in orders:
        polar = polynomial.polyvander(vectors[:, 2], 8) @ _polar_polynomials(order)[: order + 1].T
        turning = polar * (vectors[:, :1] + 1j * vectors[:, 1:2]) ** np.arange(order + 1)
        columns += [polar[:, :1], np.ascontiguousarray(turning[:, 1:]).view(float)]
    return np.hstack(columns)


@cache
def _quadrature() -> tuple[Array, Array]:
    nodes, weights = (half[32:] for half in legendre.leggauss(64))
    return nodes, weights[:, None] * legendre.legvander(nodes, 8) * (2 * np.arange(9) + 1)


def stick_coefficients(decay: Array) -> Array:
    """(decays, 9): kₗ for l = 0..8 in exp(-x·c²) = Σₗ kₗ(x)·Pₗ(c), with x = b·d. Only even l are valid."""
    nodes, weighted = _quadrature()
    return np.asarray(np.exp(-decay[:, None] * np.square(nodes)) @ weighted)


@inline
def _store(target: Rows, factor: Lanes, slope: Lanes, value: Lanes, gradient: Vector, u: Vector, v: Vector) -> None:
    """One harmonic times its order's `factor`, and the slopes of that by the sharpness and along u and v."""
    target[0], target[1] = factor * value, slope * value
    target[2] = factor * (gradient[0] * u[0] + gradient[1] * u[1] + gradient[2] * u[2])
    target[3] = factor * (gradient[0] * v[0] + gradient[1] * v[1] + gradient[2] * v[2])


@callback
def harmonic_fascicle(values: Values, points: Points, out: Output) -> None:
    """Σⱼ M[i, j]·sⱼ·Yⱼ(μ), where point i carries row i of the matrix M, of 14 or 27 columns.

    With the sharpness s, sⱼ is 1 for order 2, s for order 4 and s³ for order 6: about what dispersion does.
    """
    amplitude, sharpness, axis = values[0], values[1], vector_at(values + 2)
    u, v = tangents(axis)
    real, imaginary, rows = stack_rows(7), stack_rows(7), stack_rows(_ROWS)
    real[0], imaginary[0] = splat(1.0), splat(0.0)
    for m in range(6):
        real[m + 1] = real[m] * axis[0] - imaginary[m] * axis[1]
        imaginary[m + 1] = real[m] * axis[1] + imaginary[m] * axis[0]
    table, filled = points.table, 0
    columns = table.shape[1] - _FIRST_COLUMN
    for k in range(3 if columns > LOW_ORDERS else 2):
        factor, slope = splat(1.0), splat(0.0)
        if k == 1:
            factor, slope = sharpness, splat(1.0)
        elif k == 2:
            factor, slope = sharpness * sharpness * sharpness, 3.0 * sharpness * sharpness
        for m in range(2 * k + 3):
            polar = by_z = splat(0.0)
            for power in range(2 * k + 2 - m, -1, -1):
                by_z, polar = by_z * axis[2] + polar, polar * axis[2] + _POLAR[k, m, power]
            lower = max(m - 1, 0)
            a, b = (1.0 * m) * polar * real[lower], (1.0 * m) * polar * imaginary[lower]
            _store(rows + filled, factor, slope, polar * real[m], (a, -b, by_z * real[m]), u, v)
            filled += 4
            if m > 0:
                _store(rows + filled, factor, slope, polar * imaginary[m], (b, a, by_z * imaginary[m]), u, v)
                filled += 4
    for i in range(len(table)):
        signal = by_sharpness = along_u = along_v = splat(0.0)
        for j in range(i, columns):  # M is upper triangular, and for even schemes mostly zero
            entry = table[i, _FIRST_COLUMN + j]
            if entry != 0:
                signal += entry * rows[4 * j]
                by_sharpness += entry * rows[4 * j + 1]
                along_u += entry * rows[4 * j + 2]
                along_v += entry * rows[4 * j + 3]
        emit_signal(out, i, amplitude, signal)
        emit_slope(out, i, 1, amplitude * by_sharpness)
        emit_slope(out, i, 2, amplitude * along_u)
        emit_slope(out, i, 3, amplitude * along_v)
