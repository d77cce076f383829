"""The gain of a receive coil, whose logarithm is modelled as a quadratic function of position."""

from dataclasses import dataclass

import numpy as np

from bids_mcm.utils.arrays import Array

# Beyond the voxels that were fitted, the gain may fall to this share of its lowest value in them.
DIMMEST = 0.7
# Voxels below this share of the first fit are fluid or scalp, and are left out of the second.
DARKEST_TISSUE = 0.8


@dataclass(frozen=True)
class CoilGain:
    """A fitted gain. `logarithms` are its lowest, median and highest values in the tissue."""

    middle: Array
    spread: Array
    coefficients: Array
    logarithms: Array

    @classmethod
    def fit(cls, places: Array, brightness: Array) -> "CoilGain":
        """Fit a receive coil's bias field to the `brightness` (n,) of one tissue at voxel indices
        (n, 3).
        """
        middle, spread = places.mean(axis=0), places.std(axis=0) + 1
        terms = np.column_stack(_terms(*((places - middle) / spread).T))
        measured = np.log(brightness)
        first = np.linalg.lstsq(terms, measured, rcond=None)[0]
        kept = measured - terms @ first > np.log(DARKEST_TISSUE)
        coefficients = np.linalg.lstsq(terms[kept], measured[kept], rcond=None)[0]
        return cls(
            middle, spread, coefficients, np.quantile(terms @ coefficients, [0.01, 0.5, 0.99])
        )

    @property
    def ratio(self) -> float:
        """The highest gain in the tissue over the lowest."""
        return float(np.exp(np.ptp(self.logarithms)))

    def on_grid(self, shape: tuple[int, ...], steps: Array) -> Array:
        """Return the gain, relative to its median, at every `steps`-th voxel along each axis."""
        axes = (
            ((steps[axis] * indices - self.middle[axis]) / self.spread[axis]).astype(np.float32)
            for axis, indices in enumerate(np.indices(shape, sparse=True))
        )
        fitted = sum(map(np.multiply, self.coefficients.astype(np.float32), _terms(*axes)))
        lowest, median, highest = self.logarithms.astype(np.float32)
        limited = np.clip(fitted, lowest + np.float32(np.log(DIMMEST)), highest)
        return np.asarray(np.exp(limited - median))


def _terms(x: Array, y: Array, z: Array) -> list[Array]:
    """Return the ten monomials of a quadratic polynomial in x, y and z."""
    return [np.ones_like(x), x, x * x, y, y * y, x * y, z, z * z, x * z, y * z]
