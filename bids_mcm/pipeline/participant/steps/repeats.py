"""Bring a repeated scan onto the voxels of the first."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import scipy
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import floats
from bids_mcm.core.linear import row_means
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.fitting.acquisition.voxels import Voxels, on_grid, signal_scale
from bids_mcm.io.scan import Scan
from bids_mcm.spatial.registration import Volume, register_linear
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

log = logging.getLogger(__name__)

# A repeat that moved less than this many voxels is not interpolated.
NEGLIGIBLE_MOTION = 0.2
LEAST_CORRELATION = 0.5
# Degrees. Gradients this close in all repeats are averaged, which blurs the signal of a crossing a
# little.
SAME_DIRECTION = 10.0


@dataclass(frozen=True)
class Repeat:
    """A repeated scan, brought to the first scan's voxels, gain and order of volumes."""

    voxels: Voxels
    covered: Array  # the rows that it measured
    interpolated: bool


def joined(scans: Sequence[Voxels]) -> Voxels:
    """Join repeated scans of the same voxels, whose volumes are in one order, into one scan.

    They are averaged if their gradients agree within 10°, and are otherwise concatenated.
    """
    cosines = np.array(
        [np.abs((each.scheme.bvecs * scans[0].scheme.bvecs).sum(axis=1)) for each in scans]
    )
    alike = cosines[:, ~scans[0].scheme.is_b0].min() > np.cos(np.radians(SAME_DIRECTION))
    return _averaged(scans) if alike else _in_sequence(scans)


def _averaged(scans: Sequence[Voxels]) -> Voxels:
    """Average repeated scans of the same voxels into one, volume by volume.

    Eddy currents spoil every repeat of a gradient alike. Among all the volumes, that agreement
    would pass for evidence of fascicles. In the mean it stays in the residuals, and counts as
    noise.
    """
    first = scans[0]
    count = len(scans)
    mean = np.asarray(sum(each.signal for each in scans)) / np.float32(count)
    weighted = ~first.scheme.is_b0
    # The mean keeps the noise floor of one scan, so the fit must know how much noise was averaged
    # away.
    removed = sum(row_means(np.square((each.signal - mean)[:, weighted])) for each in scans) / count
    removed = np.sqrt(removed + (0 if first.removed is None else np.square(first.removed)))
    signs = (
        np.sign((each.scheme.bvecs * first.scheme.bvecs).sum(axis=1, keepdims=True))
        for each in scans
    )
    bvecs = np.sum(
        [sign * each.scheme.bvecs for sign, each in zip(signs, scans, strict=True)], axis=0
    )
    bvecs /= np.maximum(np.linalg.norm(bvecs, axis=1, keepdims=True), 1e-12)
    bvals = np.mean([each.scheme.bvals for each in scans], axis=0)
    scheme = Scheme(bvals, bvecs, b0_threshold=first.scheme.b0_threshold)
    return replace(first, signal=mean, scheme=scheme, missing=None, removed=removed)


def _in_sequence(scans: Sequence[Voxels]) -> Voxels:
    """Concatenate the volumes of repeated scans of the same voxels into one longer scan."""
    first = scans[0]
    bvals, bvecs = (
        np.concatenate([getattr(each.scheme, name) for each in scans])
        for name in ("bvals", "bvecs")
    )
    missing = (
        None
        if first.missing is None
        else np.pad(first.missing, [(0, 0), (0, len(bvals) - len(first.scheme))])
    )
    scheme = Scheme(bvals, bvecs, b0_threshold=first.scheme.b0_threshold)
    return replace(
        first, signal=np.hstack([each.signal for each in scans]), scheme=scheme, missing=missing
    )


def onto_first(first: Scan, other: Scan, aligned: bool) -> Repeat:
    """Bring a repeated scan to the first scan's voxels, gain and order of volumes.

    Unless the scans are `aligned`, their b0s are registered rigidly, and the gradients are rotated
    to match. Raise DataError if the two cannot be aligned.
    """
    grid = first.series.grid
    own_grid = other.series.grid
    own_mask = other.voxels.mask
    points = apply_affine(grid.affine, np.argwhere(first.voxels.mask))
    failure = DataError(
        f"{other.series.run.name} could not be aligned to {first.series.run.name}. If they need "
        "no alignment, give --aligned."
    )
    try:
        matrix = (
            np.eye(4)
            if aligned
            else register_linear(_landmarks(first), _landmarks(other), rigid=True)
        )
    except DataError:  # a slab too thin to register
        raise failure from None
    motion = np.linalg.norm(apply_affine(matrix, points) - points, axis=1).max()
    in_place = grid.matches(own_grid) and motion < NEGLIGIBLE_MOTION * grid.spacing.min()
    if in_place:
        matrix = np.eye(4)
        covered = own_mask[first.voxels.mask]
        signal = other.voxels.signal[
            (np.cumsum(own_mask).reshape(own_mask.shape) - 1)[first.voxels.mask]
        ]
    else:
        points = apply_affine(matrix, points)
        covered = Volume(own_mask, own_grid.affine).at(points, order=0) > 0
        nearest = scipy.ndimage.distance_transform_edt(
            ~own_mask, return_distances=False, return_indices=True
        )
        # No dark rim to ring from.
        rows = on_grid(np.arange(len(other.voxels)), own_mask)[tuple(nearest)]
        signal = np.column_stack(
            [
                Volume(column[rows], own_grid.affine).at(points, 3, "nearest")
                for column in other.voxels.signal.T
            ]
        )
    scheme = other.voxels.scheme
    ours = signal_scale(first.voxels.signal, first.voxels.scheme)[covered]
    theirs = signal_scale(signal, scheme)[covered]
    if covered.mean() < 0.5 or not (aligned or np.corrcoef(ours, theirs)[0, 1] > LEAST_CORRELATION):
        raise failure
    log.info("%s lies up to %.1f mm from %s.", other.series.run.name, motion, first.series.run.name)
    bvecs = scheme.bvecs @ matrix[:3, :3]
    order = _matching_volumes(first.voxels.scheme, scheme.bvals, bvecs)
    scheme = Scheme(scheme.bvals[order], bvecs[order], b0_threshold=scheme.b0_threshold)
    # The first scan's noise removal stands for this one's.
    signal = floats(signal[:, order] * np.median(ours / theirs))
    return Repeat(
        replace(first.voxels, signal=signal, scheme=scheme, missing=None), covered, not in_place
    )


def _landmarks(scan: Scan) -> Volume:
    """Return a scan's masked b0 with its brightest fluid clipped, for registering repeats
    rigidly.
    """
    inside = scan.b0[scan.voxels.mask]
    return Volume(
        np.clip(scan.b0, 0, np.quantile(inside, 0.98)) * scan.voxels.mask, scan.series.grid.affine
    )


def _matching_volumes(reference: Scheme, bvals: Array, bvecs: Array) -> Array:
    """Return the order in which a repeated scan's volumes best match the `reference` gradients.

    Volumes are paired one to one by b-value and direction, and stay in place in a tie.
    """
    from scipy.optimize import linear_sum_assignment

    unlike = np.abs(reference.bvals[:, None] - bvals) / 100 - np.abs(reference.bvecs @ bvecs.T)
    return linear_sum_assignment(unlike - 1e-3 * np.eye(len(bvals)))[1]
