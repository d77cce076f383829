"""Clusters and outliers, for tables."""

from typing import Any

import numpy as np
from scipy import ndimage

from bids_mcm.core.mixture import Array
from bids_mcm.inference.testing import Test
from bids_mcm.voxels import on_grid

OUTLIER_Z = 3.5
FEWEST_FOR_OUTLIERS = 4


def clusters(test: Test, q: Array, significant: Array, mask: Array, affine: Array) -> list[dict[str, Any]]:
    """Significant voxels of one sign that touch by a face, an edge or a corner; the largest first."""
    places, rows = np.argwhere(mask), []
    for side in (test.z > 0, test.z <= 0):
        labels = ndimage.label(on_grid(significant & side, mask), np.ones((3, 3, 3)))[0][mask]
        for (members,) in ndimage.value_indices(labels, ignore_value=0).values():
            peak = members[np.abs(test.z[members]).argmax()]
            x, y, z = affine[:3] @ [*places[peak], 1]
            size = {"voxels": len(members), "volume": len(members) * abs(np.linalg.det(affine))}
            rows.append(
                size
                | {
                    "x": x,
                    "y": y,
                    "z": z,
                    "peak_z": test.z[peak],
                    "peak_q": q[peak],
                    "mean_effect": test.effect[members].mean(),
                }
            )
    return [{"cluster": number} | row for number, row in enumerate(sorted(rows, key=lambda row: -row["voxels"]), 1)]


def outliers(values: Array, least_spread: float) -> Array:
    """By the distance from the median, in robust standard deviations of at least `least_spread`."""
    if len(values) < FEWEST_FOR_OUTLIERS:
        return np.zeros(len(values), bool)
    distance = np.abs(values - np.median(values))
    return distance > OUTLIER_Z * max(1.4826 * np.median(distance), least_spread)
