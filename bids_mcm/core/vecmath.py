"""Elementary functions and 3-vectors for SIMD kernels, accurate to a few float32 roundings."""

from typing import TypeAlias

from bids_mcm.core.compiler import inline
from bids_mcm.core.lanes import (
    Lanes,
    Rows,
    binary_exponent,
    floor,
    maximum,
    minimum,
    nearest,
    power_of_two,
    sqrt,
    where,
)

Vector: TypeAlias = tuple[Lanes, Lanes, Lanes]

LN2, PI = 0.6931471805599453, 3.141592653589793
# 2**-43 is nothing beside a signal near 1, and its square is not yet a slow denormal number.
SMALLEST_EXPONENT = -43.0
# The polynomial with the least relative error for 2**r - 1 on |r| ≤ 1/2.
_C1, _C2, _C3, _C4, _C5 = 0.6931469776, 0.2402224208, 0.05550733754, 0.00967151287, 0.00132647239


@inline
def exp2(x: Lanes) -> Lanes:
    """Return 2**x in each SIMD lane, as 2**k for the nearest whole k times a polynomial of the
    rest.

    x is split into a whole number k and a remainder r, and 2**r comes from a polynomial. Its terms
    are grouped in pairs, which the CPU can evaluate in parallel.
    """
    x = maximum(x, SMALLEST_EXPONENT)
    k = nearest(x)
    r = x - k
    square = r * r
    return ((1.0 + r * _C1) + square * ((_C2 + r * _C3) + square * (_C4 + r * _C5))) * power_of_two(
        k
    )


@inline
def exp(x: Lanes) -> Lanes:
    """Return e**x in each lane. Results are never smaller than 2**-43."""
    return exp2(x * (1 / LN2))


@inline
def log(x: Lanes) -> Lanes:
    """Return the natural logarithm of a positive x in each lane.

    It is k·ln(2) + 2·artanh((m - 1)/(m + 1)), where x = m · 2**k and m is near 1.
    """
    k = binary_exponent(x * 2**0.5)
    m = x * power_of_two(-k)
    s = (m - 1.0) / (m + 1.0)
    t = s * s
    return k * LN2 + s * (2.0 + t * (2 / 3 + t * (2 / 5 + t * (2 / 7 + t * (2 / 9)))))


@inline
def sine_cosine(x: Lanes) -> tuple[Lanes, Lanes]:
    """Return the sine and cosine of x in radians.

    They come from the Taylor series at half of x's distance from the nearest multiple of π, and the
    double-angle formulas.
    """
    k = nearest(x * (1 / PI))
    half = 0.5 * (x - k * PI)
    t = half * half
    sine = half * (1.0 - t * (1 / 6 - t * (1 / 120 - t * (1 / 5040 - t * (1 / 362880)))))
    cosine = 1.0 - t * (1 / 2 - t * (1 / 24 - t * (1 / 720 - t * (1 / 40320))))
    sign = 1.0 - 2.0 * (k - 2.0 * floor(0.5 * k))
    return sign * 2.0 * sine * cosine, sign * (1.0 - 2.0 * sine * sine)


@inline
def scaled_bessel(z: Lanes) -> tuple[Lanes, Lanes]:
    """Return the Bessel terms e**-z · I0(z) and I1(z)/I0(z) of the Rician likelihood, for z ≥ 0.

    The power series is used below 8, and the asymptotic series above.
    """
    small = minimum(z, 8.0)
    square = 0.25 * small * small
    i0 = i1 = 1.0 + 0.0 * z
    for k in range(13, 0, -1):
        i0 = 1.0 + i0 * (square * (1 / (k * k)))
        i1 = 1.0 + i1 * (square * (1 / (k * (k + 1))))
    t = 0.125 / maximum(z, 8.0)
    far0 = 1.0 + t * (1.0 + t * (4.5 + t * (37.5 + t * (459.375 + t * 7441.875))))
    far1 = 1.0 - t * (3.0 + t * (7.5 + t * (52.5 + t * (590.625 + t * 9095.625))))
    near = z < 8.0
    scaled = where(near, i0 * exp(-small), far0 * sqrt(t * 1.2732395447351628))  # 8/(2π)
    return scaled, where(near, 0.5 * small * i1, far1) / where(near, i0, far0)


@inline
def vector_at(rows: Rows) -> Vector:
    """Read three consecutive rows as a 3-vector in each lane."""
    return rows[0], rows[1], rows[2]


@inline
def dot(a: Vector, b: Vector) -> Lanes:
    """Return the dot product of two 3-vectors in each lane."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


@inline
def scaled(a: Vector, factor: Lanes) -> Vector:
    """Multiply a 3-vector by a number in each lane."""
    return a[0] * factor, a[1] * factor, a[2] * factor


@inline
def tangents(axis: Vector) -> tuple[Vector, Vector]:
    """Return two unit vectors that are perpendicular to a unit axis and to each other.

    The construction is that of Duff et al. (2017), which has no singular direction.
    """
    x, y, z = axis
    sign = where(z >= 0.0, 1.0, -1.0)
    a = -1.0 / (sign + z)
    b = x * y * a
    return (1.0 + sign * x * x * a, sign * b, -sign * x), (b, sign + y * y * a, -y)


@inline
def tilt(axis: Vector, along_first: Lanes, along_second: Lanes) -> Vector:
    """Move a unit axis by two small steps along its `tangents`, and normalise it again.

    For small steps, their lengths are angles in radians.
    """
    u, v = tangents(axis)
    x = axis[0] + along_first * u[0] + along_second * v[0]
    y = axis[1] + along_first * u[1] + along_second * v[1]
    z = axis[2] + along_first * u[2] + along_second * v[2]
    scale = 1.0 / sqrt(x * x + y * y + z * z)
    return x * scale, y * scale, z * scale
