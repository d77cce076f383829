"""A fibre orientation distribution (FOD) in MRtrix's basis of spherical harmonics."""

import numpy as np

from bids_mcm.core.harmonics import harmonics
from bids_mcm.utils.arrays import Array

ORDERS = (0, 2, 4, 6, 8)
# A lobe's coefficients of order l are multiplied by exp(-DAMPING l (l + 1)). Cut off at order 8
# without it, a lobe would ring, and tractography would follow the rings.
DAMPING = 0.022
_VOXELS_AT_ONCE = 20_000


def fod_coefficients(directions: Array, fractions: Array) -> Array:
    """Build a fibre orientation distribution (FOD) with one lobe along each fitted fascicle.

    Parameters
    ----------
    directions : (voxels, slots, 3) array
        Unit vectors in world (RAS+) axes.
    fractions : (voxels, slots) array
        Each fascicle's fraction, which becomes the integral of its lobe. 0 marks an empty slot.

    Returns
    -------
    (voxels, 45) float32 array
        c[l, m] = exp(-DAMPING l (l + 1)) Σᵢ fᵢ Y[l, m](uᵢ) in column l (l + 1) / 2 + m, for even
        l up to 8. Y is the real orthonormal basis of MRtrix3 (Tournier et al., NeuroImage 2019).
    """
    columns, factors = _to_mrtrix()
    coefficients = np.zeros((len(fractions), len(columns)), np.float32)
    for slot in range(fractions.shape[1]):
        present = np.flatnonzero(fractions[:, slot])
        for first in range(0, len(present), _VOXELS_AT_ONCE):
            rows = present[first : first + _VOXELS_AT_ONCE]
            lobes = harmonics(directions[rows, slot], ORDERS)[:, columns] * factors
            coefficients[rows] += fractions[rows, slot, None] * lobes
    return coefficients


def _to_mrtrix() -> tuple[list[int], Array]:
    """Return how our spherical harmonics map to MRtrix's: a column and a factor for each of theirs.

    The factors also damp the higher orders, to prevent ringing. MRtrix takes the imaginary parts
    for m < 0, and includes the Condon-Shortley phase (-1)^m.
    """
    columns: list[int] = []
    factors = []
    for order in ORDERS:
        first = len(columns)
        scale = np.sqrt((2 * order + 1) / (4 * np.pi)) * np.exp(-DAMPING * order * (order + 1))
        for m in range(-order, order + 1):
            columns.append(first + 2 * abs(m) - (m > 0))
            factors.append(scale * (-1) ** abs(m))
    return columns, np.array(factors)
