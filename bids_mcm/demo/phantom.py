"""Unrelated voxels with crossings of known angle, and the scores of a fit against a truth."""

from collections.abc import Sequence

import numpy as np

from bids_mcm.demo.tissue import SimulatedTissue
from bids_mcm.fitting.selection.answer import padded
from bids_mcm.fitting.selection.pairing import assign, squared_cosines
from bids_mcm.utils.arrays import Array

# Fascicles, and the angle in degrees between the first two.
CLASSES = ((0, 0), (1, 0), (2, 90), (2, 60), (2, 45), (3, 90))


def phantom(
    shape: tuple[int, int],
    rng: np.random.Generator,
    classes: Sequence[tuple[int, int]] = CLASSES,
    grey: bool = False,
) -> SimulatedTissue:
    """Make independent voxels of known crossings at random orientations.

    The tissue has the shape (classes, *shape), and each class is a number of fascicles and the
    angle in degrees between the first two. With `grey`, the voxels with no fascicle are grey matter
    or fluid in place of a ball.
    """
    full = (len(classes), *shape)
    frames = np.linalg.qr(rng.normal(size=(*full, 3, 3)))[0]
    count, angle = (np.array(column)[:, None, None, None] for column in zip(*classes, strict=True))
    frames[..., 1, :] = (
        np.cos(np.radians(angle)) * frames[..., 0, :]
        + np.sin(np.radians(angle)) * frames[..., 1, :]
    )
    present = np.arange(3) < count
    shares = rng.uniform(0.8, 1.2, (*full, 3)) * present
    fractions = (
        shares
        * rng.uniform(0.6, 0.8, (*full, 1))
        / np.maximum(shares.sum(axis=-1, keepdims=True), 1e-9)
    )
    empty = (count[..., 0] == 0) * np.full(full, float(grey))
    fluid = empty * (rng.random(full) < 0.3)
    return SimulatedTissue(
        frames * present[..., None], fractions, empty - fluid, fluid, np.full(full, 1000.0)
    )


def angular_errors(found: Array, true: Array) -> Array:
    """Return the angle in degrees from each true fascicle to the estimated one matched with it.

    `found` and `true` are unit vectors (..., L, 3), zero in unused slots. The result is (..., L)
    for the larger L. It is 90 for a missed fascicle, and NaN in an empty slot.
    """
    slots = max(found.shape[-2], true.shape[-2])
    ours, theirs = (padded(axes.reshape(-1, *axes.shape[-2:]), slots) for axes in (found, true))
    similarity = squared_cosines(theirs, ours)
    matched = np.take_along_axis(similarity, assign(similarity)[..., None], axis=2)[..., 0]
    angles = np.where(
        theirs.any(axis=-1), np.degrees(np.arccos(np.sqrt(np.minimum(matched, 1)))), np.nan
    )
    return angles.reshape(*true.shape[:-2], slots)
