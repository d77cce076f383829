"""How far two analyses of the same voxels agree."""

import numpy as np

from bids_mcm.fitting.selection.answer import padded
from bids_mcm.fitting.selection.pairing import matched_to
from bids_mcm.utils.arrays import Array

THRESHOLDS = (0.2, 0.4, 0.6, 0.8)
SAME_FASCICLE_DEGREES = 20


def dice(first: Array, second: Array) -> float | None:
    """Return the Dice coefficient of two boolean arrays, or None if both are empty."""
    total = int(first.sum() + second.sum())
    return 2 * int((first & second).sum()) / total if total else None


def generalized_dice(first: Array, second: Array) -> float | None:
    """Return the generalised Dice coefficient of two maps of fascicle counts (Crum et al. 2006).

    The maps have shape (voxels,). The labels are the counts 1..L, and each voxel has equal weight.
    The result is None if neither map has a fascicle.
    """
    labels = np.arange(1, max(first.max(), second.max()) + 1)
    return dice(first[:, None] == labels, second[:, None] == labels)


def paired_angles(first: Array, second: Array) -> Array:
    """Match the fascicles of two fits one to one, and return each pair's angle in degrees.

    Both arguments are unit vectors of shape (voxels, fascicles, 3), with zero vectors where a voxel
    has fewer fascicles.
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
    """Measure how well two fits of the same voxels agree.

    Parameters
    ----------
    isotropic : pair of ndarray, shape (voxels,)
        The isotropic fraction of each fit.
    directions : pair of ndarray, shape (voxels, slots, 3)
        The fascicle directions of each fit, with zero vectors in unused slots.

    Returns
    -------
    dict
        The Dice coefficients of the thresholded isotropic fractions and of the fascicle counts, the
        share of voxels with equal counts, the median angle between paired fascicles in degrees, and
        the F1 score of fascicles that match within 20°. An undefined measure is None.
    """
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
