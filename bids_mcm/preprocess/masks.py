"""Brain and white-matter masks from the diffusion images themselves."""

import numpy as np
import scipy
from numpy.lib.stride_tricks import sliding_window_view

from bids_mcm.preprocess.coil import CoilGain
from bids_mcm.spatial.morphology import dilated, eroded
from bids_mcm.utils.arrays import Array

# Bridges thinner than this share of the brain's radius are cut: the optic nerves, and links to the
# scalp.
BRIDGE = 0.07
SKULL = 0.35  # of the tissue's b0
THINNEST_HEAD, SMALLEST_BRAIN, LARGEST_SPECK = 12, 5000, 10  # voxels
WHITE_MATTER_FRACTION = 0.2
# A piece of tissue is kept if it has this share of the largest piece's size. That keeps a second
# specimen, but not an eye.
LARGE_PIECE = 0.05
# A dim specimen is kept if it has over the first share of the brain's b0, and if the second share
# of its voxels lies below its surface.
DIM_SAMPLE, SOLID = 0.15, 0.4
# A gap has up to this many blank slices, between slices with over this many voxels of tissue.
MOST_BLANK, SMALLEST_SIDE = 4, 50
# A coil's gain is fitted on voxels of about these mm, and removed if it varies by this factor.
GAIN_VOXEL, UNEVEN_GAIN = 6.0, 2.0
GAIN_ROUNDS, FEWEST_GAIN_VOXELS = 4, 200


def otsu_threshold(values: Array) -> float:
    """Return Otsu's threshold, which maximises the variance between the two classes of values."""
    counts, edges = np.histogram(np.minimum(values, np.quantile(values, 0.995)), 256)
    share = np.cumsum(counts)[:-1] / counts.sum()
    moment = np.cumsum(counts * edges[1:]) / counts.sum()
    between = np.square(moment[-1] * share - moment[:-1]) / np.maximum(share * (1 - share), 1e-12)
    return float(edges[1:][between.argmax()])


def brain_mask(b0: Array, weighted: Array, spacing: Array) -> Array:
    """Compute a brain mask from the mean b0 and the mean weighted volume.

    Tissue is found in the weighted image, where eyes and scalp are dark. The fluid in and around it
    is then added from the b0. Other large pieces of tissue, such as a second ex vivo sample, are
    kept. An image with no background is taken whole.

    Parameters
    ----------
    b0, weighted : ndarray, shape (X, Y, Z)
        The means of the unweighted and of the weighted volumes.
    spacing : ndarray, shape (3,)
        The voxel size in mm.

    Returns
    -------
    ndarray of bool, shape (X, Y, Z)
        The brain.
    """
    # SciPy's filters return C order, and arithmetic on arrays of mixed orders is slow.
    b0, weighted = map(np.ascontiguousarray, (b0, weighted))
    b0, weighted = (np.maximum(np.nan_to_num(volume, posinf=0), 0) for volume in (b0, weighted))
    axis, blank = blank_slices(b0, weighted)
    if not blank.size:
        return _find_brain(b0, weighted, spacing)
    # Without its blank slices the head is in one piece again.
    mask = _find_brain(np.delete(b0, blank, axis), np.delete(weighted, blank, axis), spacing)
    return np.insert(mask, blank - np.arange(len(blank)), False, axis)


def _find_brain(b0: Array, weighted: Array, spacing: Array) -> Array:
    """Segment the brain from the mean b0 and mean weighted volume, by thresholds and morphology.

    Tissue is thresholded after removing any coil bias. Erosion cuts its bridges to the eyes and
    scalp, and the bright fluid in and around it is then added.
    """
    if not weighted.any() or not _has_background(b0, weighted):
        return np.ones(b0.shape, bool)
    if (
        sorted(b0.shape)[1] < THINNEST_HEAD
        or min(b0.shape) < THINNEST_HEAD < max(b0.shape) < 3 * THINNEST_HEAD
    ):
        return np.asarray(b0 > 0.1 * np.quantile(b0, 0.9))
    smooth = scipy.ndimage.uniform_filter(
        weighted, np.where(np.array(b0.shape) < THINNEST_HEAD, 1, 3)
    ).clip(0)
    if (gain := _coil_gain(smooth, spacing)) is not None:
        b0, weighted, smooth = b0 / gain, weighted / gain, smooth / gain
    tissue = _tissue(smooth)
    bright = b0 > np.median(b0[tissue])
    radius = (0.75 / np.pi * tissue.sum() * spacing.prod()) ** (1 / 3)
    steps = max(2, round(BRIDGE * radius / spacing.min()))

    # Skull lies between brain and scalp, and is dark in the b0 too. Holes that are bright there are
    # fluid.
    tissue = (tissue & (b0 > SKULL * np.median(b0[tissue]))) | (_fill_slices(tissue) & bright)
    core = eroded(tissue, steps)
    brain = dilated(_large_pieces(core if core.any() else tissue), steps + 1, allowed=tissue)
    brain = dilated(brain, max(1, steps // 2), allowed=bright)
    # Closing takes in the dim clefts beside the brain stem, which are open to the outside.
    closed = eroded(dilated(brain, steps), steps + 1)
    brain = _fill_slices(brain | closed)
    return np.asarray(brain | _other_samples(b0, weighted, brain))


def _tissue(weighted: Array) -> Array:
    """Mark the tissue in a diffusion-weighted image, by Otsu's threshold on its square root."""
    # The square root keeps the dim centre of a many-channel coil's image on the tissue's side.
    root = np.sqrt(weighted)
    return np.asarray(root > otsu_threshold(root[root > 0]))


def _coil_gain(weighted: Array, spacing: Array) -> Array | None:
    """Estimate a receive coil's gain, or return None if it is too even to spoil a threshold.

    The brain is about equally bright throughout the weighted image, so its slow variation is the
    gain. Each round finds more of the dim tissue, by the gain of the round before.
    """
    steps = np.maximum(np.rint(GAIN_VOXEL / spacing), 1).astype(int)
    coarse = weighted[:: steps[0], :: steps[1], :: steps[2]]
    if min(coarse.shape) < THINNEST_HEAD:
        return None
    gain = None
    for _ in range(GAIN_ROUNDS):
        corrected = coarse if gain is None else coarse / gain.on_grid(coarse.shape, steps)
        tissue = _tissue(corrected)
        # Erosion parts the brain from the scalp and the face, which are dimmer.
        labels, count = scipy.ndimage.label(scipy.ndimage.binary_erosion(tissue))
        inner = labels == 1 + np.bincount(labels.ravel())[1:].argmax() if count else labels > 0
        if inner.sum() < FEWEST_GAIN_VOXELS:
            return None
        gain = CoilGain.fit(steps * np.argwhere(inner), coarse[inner])
        if gain.ratio < UNEVEN_GAIN**0.5:  # Further rounds would not raise it enough.
            return None
    assert gain
    return gain.on_grid(weighted.shape, np.ones(3)) if gain.ratio > UNEVEN_GAIN else None


def _other_samples(b0: Array, weighted: Array, brain: Array) -> Array:
    """Find further specimens that lie apart from the brain, and were too dim or small for its mask.

    The scalp is not among them, because it is hollow.
    """
    found = np.zeros(b0.shape, bool)
    if not brain.any():
        return found
    labels, _ = scipy.ndimage.label(b0 > DIM_SAMPLE * np.median(b0[brain]))
    sizes = np.bincount(labels.ravel())
    sizes[0] = sizes[labels[brain]] = 0
    for label in np.flatnonzero(sizes >= max(LARGE_PIECE * brain.sum(), SMALLEST_SIDE)):
        piece = labels == label
        inside = eroded(piece, 1)
        if (
            inside.sum() > SOLID * sizes[label]
            and b0[inside].mean() > 1.2 * weighted[inside].mean()
        ):
            found |= dilated(inside, 2, allowed=piece)
    return found


def white_matter_mask(fraction: Array, brain: Array) -> Array:
    """Mark the voxels of the `brain` (X, Y, Z) whose total fascicle `fraction` exceeds 0.2.

    In a whole brain, the rim and small specks are removed, and small holes are filled.

    Parameters
    ----------
    fraction : ndarray, shape (X, Y, Z)
        The sum of each voxel's fascicle fractions, from 0 to 1.
    brain : ndarray of bool, shape (X, Y, Z)
        The brain mask.

    Returns
    -------
    ndarray of bool, shape (X, Y, Z)
        The white matter.
    """
    white = brain & (fraction > WHITE_MATTER_FRACTION)
    inner = eroded(brain, 1)
    if brain.mean() > 0.9 or inner.sum() < max(0.7 * brain.sum(), SMALLEST_BRAIN):
        return np.asarray(white)
    white &= inner
    return np.asarray((white & ~_specks(white)) | (_specks(~white) & inner))


def _specks(mask: Array) -> Array:
    """Mark the connected pieces of a mask that have at most `LARGEST_SPECK` voxels."""
    labels, _ = scipy.ndimage.label(mask)
    return np.asarray(mask & (np.bincount(labels.ravel()) <= LARGEST_SPECK)[labels])


def _has_background(b0: Array, weighted: Array) -> bool:
    """Return whether an image has air around its object, and so needs a mask at all."""
    darkest, bright, brightest = np.quantile(b0, [0.05, 0.9, 0.999])
    if darkest <= 0.15 * bright:
        return True
    # Around a small sample nearly all is noise, which unlike tissue is no darker when weighted.
    return bool(darkest <= 0.15 * brightest and np.median(b0) <= 1.2 * np.median(weighted))


def blank_slices(b0: Array, weighted: Array) -> tuple[int, Array]:
    """Find slices that are dark although there is tissue on both sides, as when files are lost.

    Parameters
    ----------
    b0, weighted : ndarray, shape (X, Y, Z)
        The means of the unweighted and of the weighted volumes.

    Returns
    -------
    axis : int
        The axis across those slices, or 0 if there are none.
    indices : ndarray of int
        The slices' positions along that axis. It is usually empty.
    """
    for volume in (b0, weighted):
        tissue = volume > 0.2 * np.quantile(volume[::2, ::2, ::2], 0.99)
        for axis in range(3):
            areas = tissue.sum(axis=tuple({0, 1, 2} - {axis}))
            blank = np.zeros(len(areas), bool)
            for width in range(1, min(MOST_BLANK, len(areas) - 2) + 1):
                windows = sliding_window_view(areas, width + 2)
                sides = windows[:, [0, -1]].min(axis=1)
                gaps = (windows[:, 1:-1].max(axis=1) < 0.1 * sides) & (
                    sides > max(0.1 * areas.max(), SMALLEST_SIDE)
                )
                for first in np.flatnonzero(gaps):
                    blank[first + 1 : first + 1 + width] = True
            if blank.any():
                return axis, np.flatnonzero(blank)
    return 0, np.zeros(0, int)


def _large_pieces(mask: Array) -> Array:
    """Keep the connected pieces of a mask that are at least 5% as large as the largest."""
    labels, _ = scipy.ndimage.label(mask)
    sizes = np.bincount(labels.ravel())
    sizes[0] = 0
    return np.asarray((sizes >= LARGE_PIECE * sizes.max())[labels] & mask)


def _fill_slices(mask: Array) -> Array:
    """Fill the holes in each axial slice, including those that are open above or below."""
    in_plane = scipy.ndimage.generate_binary_structure(3, 1) & (np.arange(3) == 1)
    labels, count = scipy.ndimage.label(~mask, in_plane)
    outside = np.zeros(count + 1, bool)
    for edge in (labels[0], labels[-1], labels[:, 0], labels[:, -1]):
        outside[edge] = True
    return np.asarray(mask | ~outside[labels])
