"""Gradients that were acquired more than once.

Eddy currents and vibration repeat with the gradient, so duplicates agree better than they fit any
model. Their differences (pure error) say nothing of such artefacts, which show only in the misfit
of their mean (lack of fit).
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bids_mcm.core.linear import row_sums
from bids_mcm.utils.arrays import Array

SAME_DEGREES, SAME_B = 4.0, 0.05  # motion correction turns duplicates apart
FEWEST_DUPLICATES = 0.2  # as a share of the weighted volumes; dense schemes have a few by chance


@dataclass(frozen=True)
class Duplicates:
    """The groups of volumes that repeat one measurement, each as an array of indices."""

    groups: tuple[Array, ...] = ()  # the volumes of each gradient that has several

    @property
    def count(self) -> int:
        """The number of volumes that repeat the gradient of an earlier one."""
        return sum(len(group) - 1 for group in self.groups)

    def lack_of_fit(self, residuals: Array) -> Array:
        """Replace the residuals (voxels, volumes) of each repeated gradient by their mean.

        This removes the random error between repeats, and leaves the model's lack of fit.
        """
        if not self.groups:
            return residuals
        by_volume = residuals.T.copy()
        for group in self.groups:
            by_volume[group] = sum(by_volume[group]) / len(group)
        return np.ascontiguousarray(by_volume.T)

    def pure_error(self, signal: Array) -> Array:
        """Return each voxel's sum of squares of repeated measurements about their means."""
        return row_sums(np.square(signal - self.lack_of_fit(signal)))


def find_duplicates(points: Array) -> Duplicates:
    """Group the volumes that repeat one gradient, within 4° and 5% of its b-value.

    `points` (volumes, 3) are the wave vectors √b·g.
    """
    return _find_duplicates(np.ascontiguousarray(points, float).tobytes())


@lru_cache(maxsize=256)
def _find_duplicates(packed: bytes) -> Duplicates:
    """Do the work of `find_duplicates`, with the wave vectors as bytes so that it can be cached."""
    points = np.frombuffer(packed).reshape(-1, 3)
    b = np.square(points).sum(axis=1)
    weighted = np.flatnonzero(b > 0.03 * b.max())
    directions = points[weighted] / np.sqrt(b[weighted, None])
    b = b[weighted]
    same = np.abs(directions @ directions.T) > np.cos(np.radians(SAME_DEGREES))
    first = (same & (np.abs(b[:, None] - b) <= SAME_B * b)).argmax(axis=1)
    groups = [weighted[first == each] for each in np.unique(first)]
    if len(groups) > (1 - FEWEST_DUPLICATES) * len(weighted):
        return Duplicates()
    return Duplicates(tuple(group for group in groups if len(group) > 1))
