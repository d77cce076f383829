"""Diffusion inside an impermeable cylinder or sphere, in the Gaussian phase approximation for
pulsed gradients.

Points carry δ and Δ in ms as further columns. Kernels are quickest if points with equal timings are
adjacent.
"""

import math

import numpy as np

from bids_mcm.core.compiler import helper, inline
from bids_mcm.core.lanes import WIDTH, Rows
from bids_mcm.core.terms import Points
from bids_mcm.utils.arrays import Array

SMALL_DELTA, BIG_DELTA = 4, 5
CYLINDER, SPHERE = 0, 1
_COUNT = 24


def _roots() -> Array:
    """Find the zeros of the derivatives of the Bessel functions J₁ and j₁, by Newton's method.

    They enter the series for restricted diffusion in a cylinder and in a sphere.

    Importing SciPy's solvers would slow every start.
    """
    angles = (np.arange(256) + 0.5) * np.pi / 256
    cylinder, sphere = (np.arange(_COUNT) + 0.7) * np.pi, (np.arange(_COUNT) + 0.85) * np.pi
    for _ in range(8):
        # J₁(x) is the mean of cos(t - x·sin t) over 0..π.
        phase = angles - cylinder[:, None] * np.sin(angles)
        cylinder += (np.sin(phase) @ np.sin(angles)) / (np.cos(phase) @ np.square(np.sin(angles)))
        sphere -= ((sphere**2 - 2) * np.tan(sphere) + 2 * sphere) / sphere**2
    return np.array([cylinder, sphere])


_ROOTS = _roots()


@inline
def new_timing(points: Points, i: int) -> bool:
    """Return whether measurement `i` is the first, or has another δ or Δ than the one before it."""
    table = points.table
    return (
        i == 0
        or table[i, SMALL_DELTA] != table[i - 1, SMALL_DELTA]
        or table[i, BIG_DELTA] != table[i - 1, BIG_DELTA]
    )


@helper
def apparent_diffusivity(shape: int, values: Rows, points: Points, i: int, out: Rows) -> None:
    """Compute the apparent diffusivity D across an impermeable cylinder or sphere.

    `values` holds the free diffusivity d and the radius R. For measurement `i`, `out` receives D
    and its derivatives by d and R. The signal across the walls is exp(-bD).

    D = 2d/(δ²(Δ - δ/3)) · Σ f(a)/(a³(β² - n)) over the roots β, with a = dβ²/R², n = 1 for a
    cylinder (van Gelderen et al. 1994) and 2 for a sphere (Murday and Cotts 1968), and f = 2aδ - 2
    + 2e^(-aδ) + 2e^(-aΔ) - e^(-a(Δ-δ)) - e^(-a(Δ+δ)). That cancels too far for float32.
    """
    small, big = np.float64(points.table[i, SMALL_DELTA]), np.float64(points.table[i, BIG_DELTA])
    for lane in range(WIDTH):
        d, radius = max(np.float64(values[0, lane]), 1e-6), max(np.float64(values[1, lane]), 1e-6)
        total = slope = 0.0
        for k in range(_COUNT):
            square = _ROOTS[shape, k] ** 2
            a = d * square / (radius * radius)
            pulse = math.exp(-a * small) if a * small < 30 else 0.0
            gap = math.exp(-a * (big - small)) if a * (big - small) < 30 else 0.0
            lost = 1.0 - pulse
            f = 2.0 * (a * small - lost) - gap * lost * lost
            by_a = 2.0 * small * lost * (1.0 - gap * pulse) + (big - small) * gap * lost * lost
            weight = 2.0 / (small * small * (big - small / 3) * a**3 * (square - 1 - shape))
            total += weight * f
            slope += weight * (a * by_a - 3.0 * f)
        out[0, lane] = d * total
        out[1, lane] = total + slope
        out[2, lane] = -2.0 * d * slope / radius
