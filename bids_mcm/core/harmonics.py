"""Real spherical harmonics of even order, for NumPy and for kernels.

Yₗₘ is a polynomial Qₗₘ(z) times the real or imaginary part of (x + iy)ᵐ. They come by rising order,
then by m, with the real part first, and are scaled so that Σₘ Yₗₘ(g)·Yₗₘ(μ) = Pₗ(g·μ).
"""

from math import factorial

import numpy as np
from numpy.polynomial import legendre, polynomial

from bids_mcm.core.compiler import inline
from bids_mcm.core.lanes import Lanes, Rows, splat
from bids_mcm.utils.arrays import Array

HIGHEST_ORDER = 8


def _polar_polynomials() -> Array:
    """Tabulate the polynomials Qₗₘ(z) that are the polar factors of the real spherical harmonics.

    Entry (l, m, k) is the coefficient of zᵏ.
    """
    table = np.zeros((HIGHEST_ORDER + 1,) * 3)
    for order in range(0, HIGHEST_ORDER + 1, 2):
        derivative = legendre.leg2poly(np.eye(order + 1)[order])
        for m in range(order + 1):
            scale = np.sqrt((2 if m else 1) * factorial(order - m) / factorial(order + m))
            table[order, m, : len(derivative)] = scale * derivative
            derivative = polynomial.polyder(derivative)
    return table


_POLAR = _polar_polynomials()
_POLAR_32 = _POLAR.astype(np.float32)


def harmonics(vectors: Array, orders: tuple[int, ...]) -> Array:
    """Evaluate the real spherical harmonics in some directions.

    They are scaled so that Σₘ Yₗₘ(g)·Yₗₘ(μ) is the Legendre polynomial Pₗ(g·μ).

    Parameters
    ----------
    vectors : ndarray, shape (..., 3)
        Unit vectors.
    orders : tuple of int
        The even orders l to evaluate, up to 8.

    Returns
    -------
    ndarray, shape (..., harmonics)
        The values, with 2l + 1 columns for each order.
    """
    vectors = np.asarray(vectors, float)
    columns = []
    for order in orders:
        polar = polynomial.polyvander(vectors[..., 2], HIGHEST_ORDER) @ _POLAR[order, : order + 1].T
        turning = polar * (vectors[..., :1] + 1j * vectors[..., 1:2]) ** np.arange(order + 1)
        columns += [polar[..., :1], np.ascontiguousarray(turning[..., 1:]).view(float)]
    return np.concatenate(columns, axis=-1)


@inline
def polar_part(order: int, m: int, z: Lanes) -> tuple[Lanes, Lanes]:
    """Evaluate the polar factor Qₗₘ(z) of a spherical harmonic, and its derivative by z.

    `order` is l, and `z` is the third component of a unit vector in each SIMD lane. The polynomial
    is even or odd, so Horner's rule runs in z².
    """
    degree = order - m
    square = z * z
    value = splat(_POLAR_32[order, m, degree])
    slope = splat(degree * _POLAR_32[order, m, degree])
    for power in range(degree - 2, -1, -2):
        value = value * square + _POLAR_32[order, m, power]
        if power > 0:
            slope = slope * square + power * _POLAR_32[order, m, power]
    return (value * z, slope) if degree % 2 else (value, slope * z)


@inline
def fill_powers(x: Lanes, y: Lanes, highest: int, real: Rows, imaginary: Rows) -> None:
    """Fill `real` and `imaginary` with the parts of (x + iy)ᵐ, for m from 0 to `highest`.

    These are the azimuthal factors of the spherical harmonics.
    """
    real[0], imaginary[0] = splat(1.0), splat(0.0)
    for m in range(highest):
        real[m + 1] = real[m] * x - imaginary[m] * y
        imaginary[m + 1] = real[m] * y + imaginary[m] * x
