"""How far two analyses of the same voxels agree."""

import numpy as np

from bids_mcm.fitting.selection.answer import padded
from bids_mcm.fitting.selection.pairing import matched_to
from bids_mcm.utils.arrays import Array

THRESHOLDS = (0.2, 0.4, 0.6, 0.8)
SAME_FASCICLE_DEGREES = 20


def dice(first: Array, second: Array) -> float | None:
    total = int(first.sum() + second.sum())
    return 2 * int((first & second).sum()) / total if total else None


def generalized_dice(first: Array, second: Array) -> float | None:
    """Of two count maps, over the labels 1..L with equal weight for each voxel (Crum et
    al. 2006).
    """
    labels = np.arange(1, max(first.max(), second.max()) + 1)
    return dice(first[:, None] == labels, second[:, None] == labels)


def paired_angles(first: Array, second: Array) -> Array:
    """Degrees between the fascicles that an optimal assignment pairs.

    Unused slots are zero vectors.
    """
    first, second = (padded(axes, max(first.shape[1], second.shape[1])) for axes in (first, second))
    second = second[matched_to(first, second)]
    angles = np.arctan2(
        np.linalg.norm(np.cross(first, second), axis=2), np.abs((first * second).sum(axis=2))
    )
    return np.degrees(angles[first.any(axis=2) & second.any(axis=2)])


def agreement(
    isotropic: tuple[Array, Array], directions: tuple[Array, Array]
) -> dict[str, float | None]:
    first, second = (axes.any(axis=2).sum(axis=1) for axes in directions)
    angles = paired_angles(*directions)
    fascicles = int(first.sum() + second.sum())
    return {
        f"dice_iso_{cut}": dice(isotropic[0] > cut, isotropic[1] > cut) for cut in THRESHOLDS
    } | {
        "generalized_dice": generalized_dice(first, second),
        "same_count": float(np.mean(first == second)),
        "median_angle": float(np.median(angles)) if len(angles) else None,
        "f1": 2 * int((angles < SAME_FASCICLE_DEGREES).sum()) / fascicles if fascicles else None,
    }
