"""Estimate the off-resonance field in Hz from two opposed scans, and register it to a run."""

from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_mcm.core.arguments import floats
from bids_mcm.preprocess.alignment import AlignmentTarget, align
from bids_mcm.preprocess.opposed import STEEPEST, OpposedImages, improve, without_folds
from bids_mcm.preprocess.resampling import resample_cubic
from bids_mcm.spatial.interpolation import (
    along_axes,
    gaussian_matrix,
    sample,
    sample_with_gradient,
    scattered_points,
)
from bids_mcm.spatial.mutual_information import maximise_information
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner


@dataclass(frozen=True)
class Level:
    """One resolution of the field's coarse-to-fine fit.

    `voxel` is the grid's voxel size as a share of the head's radius, but the grid is never finer
    than the scan. `stiffness` weights the field's smoothness, `steps` counts the Gauss-Newton
    steps, and `alignments` counts the updates of the motion between the two scans.
    """

    voxel: float
    stiffness: float
    steps: int
    alignments: int = 0


LEVELS = (
    Level(0.16, 0.05, 6),
    Level(0.09, 0.05, 3, 3),
    Level(0.05, 0.05, 3, 2),
    Level(0.025, 0.02, 4),
)
POINTS = 30_000


@dataclass(frozen=True)
class Echo:
    """An echo-planar image, with the shift in voxels along each axis that 1 Hz causes (`rate`).

    Attributes
    ----------
    volume : ndarray, shape (X, Y, Z)
        The image, with its axes nearest to RAS+.
    affine : ndarray, shape (4, 4)
        The map from voxel indices to world mm.
    rate : ndarray, shape (3,)
        The shift in voxels that a field of 1 Hz causes. It lies along the phase-encoding axis.
    """

    volume: Array
    affine: Array
    rate: Array

    @property
    def axis(self) -> int:
        """The voxel axis along which the phase is encoded."""
        return int(np.abs(self.rate).argmax())

    def corrected(self, hertz: Array) -> Array:
        """Undo the distortion by a field in Hz on the image's grid, with Jacobian modulation.

        The intensity is multiplied by the Jacobian, so that the total signal is kept.
        """
        everywhere = np.ones(hertz.shape, bool)
        return resample_cubic(self.volume, np.eye(4), everywhere, hertz, self.rate) * brightening(
            hertz, self.rate
        )


@dataclass(frozen=True)
class OffResonanceField:
    """A field map in Hz, of shape (X, Y, Z), with the (4, 4) affine of its grid.

    `anatomy` is an undistorted image on the same grid. It is used to register the field to a scan
    in which the head has moved.
    """

    hertz: Array
    anatomy: Array
    affine: Array

    def moved(self, matrix: Array, shape: tuple[int, ...], affine: Array) -> "OffResonanceField":
        """Resample the field to another grid.

        `matrix` (4, 4) maps the new grid's world points to the field's world points.
        """
        to_ours = np.linalg.solve(self.affine, matrix @ affine)
        nodes = floats(np.indices(shape).reshape(3, -1))
        hertz, anatomy = (
            sample(each, to_ours, nodes).reshape(shape) for each in (self.hertz, self.anatomy)
        )
        return OffResonanceField(hertz, anatomy, affine)


def brightening(hertz: Array, rate: Array) -> Array:
    """Return the distortion's Jacobian (X, Y, Z), by which a corrected image is multiplied.

    `hertz` is the field, and `rate` (3,) is the shift in voxels that 1 Hz causes.
    """
    axis = int(np.abs(rate).argmax())
    return floats(
        np.maximum(1 + np.float32(rate[axis]) * np.gradient(hertz, axis=axis), 1 - STEEPEST)
    )


def unfolded(hertz: Array, rates: Array) -> Array:
    """Limit a field's slope along the phase axis, so that its correction folds no image.

    Parameters
    ----------
    hertz : ndarray, shape (X, Y, Z)
        The off-resonance field in Hz.
    rates : ndarray, shape (n, 3)
        For each of n images, the shift in voxels that 1 Hz causes.

    Returns
    -------
    ndarray, shape (X, Y, Z)
        The field in Hz, changed only around the places where it was too steep.
    """
    for axis in np.flatnonzero(rates.any(axis=0)).tolist():
        hertz = without_folds(hertz, STEEPEST / np.abs(rates[:, axis]).max(), axis)
    return hertz


def head_of(volume: Array) -> Array:
    """Return a rough mask (X, Y, Z) of the head in an image of that shape.

    The threshold is half the mean of the voxels that are brighter than the image's mean.
    """
    return np.asarray(
        volume > 0.5 * volume[volume > volume.mean()].mean() if np.ptp(volume) else volume > -np.inf
    )


def agreement(first: Array, second: Array) -> float:
    """Return Pearson's correlation of two images (X, Y, Z), over the head in either of them."""
    inside = head_of(first) | head_of(second)
    return float(np.corrcoef(first[inside], second[inside])[0, 1])


def likeness(first: Array, second: Array) -> float:
    """Return the mutual information of two images (X, Y, Z) of any contrast, in nats.

    It is computed in and around the head of the second image.
    """
    near = ndimage.maximum_filter(head_of(second), 7)
    values = [
        np.sqrt(each[near].clip(0, np.quantile(each[near], 0.99))) for each in (first, second)
    ]
    joint = np.histogram2d(values[0], values[1], 32)[0] / near.sum() + 1e-12
    return float((joint * np.log(joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)))).sum())


@dataclass(frozen=True)
class PairFit:
    """The result of `fit_pair` for two scans with opposite phase encoding.

    Attributes
    ----------
    field : OffResonanceField
        The field, on the first scan's grid.
    to_second : ndarray, shape (4, 4)
        The head's motion, as a map from the first scan's world points to the second's.
    before, after : float
        The correlation of the two images before and after their correction.
    """

    field: OffResonanceField
    to_second: Array  # from the first's world points to the second's
    before: float  # the two images' agreement
    after: float


def fit_pair(
    first: Echo, second: Echo, runner: Runner, levels: tuple[Level, ...] = LEVELS
) -> PairFit:
    """Estimate the off-resonance field from two images with opposite phase encoding.

    The field is the smooth one that makes the corrected images agree (Chang and Fitzpatrick 1992).
    Rigid motion between them is estimated too, but motion along the phase axis cannot be told from
    a constant field, and is taken for one.

    Parameters
    ----------
    first, second : Echo
        The two b0 images. Their grids may differ.
    runner : Runner
        Gives the threads.
    levels : tuple of Level
        The resolutions of the fit, from coarse to fine.

    Returns
    -------
    PairFit
        The field in Hz on the first image's grid, the motion, and how well the images agree.
    """
    order = np.roll(np.arange(3), 1 - first.axis)
    affine = first.affine[:, [*order, 3]]
    own = floats(first.volume.transpose(order))
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    head = head_of(own)
    radius = (0.75 / np.pi * head.sum() * spacing.prod()) ** (1 / 3)
    centre = np.argwhere(head).mean(axis=0)
    rates = np.array(
        [
            first.rate[first.axis],
            np.linalg.solve(affine[:3, :3], second.affine[:3, :3] @ second.rate)[1],
        ]
    )
    to_mm = np.diag([*spacing, 1.0])  # along the grid's axes, from the head's centre
    to_mm[:3, 3] = -spacing * centre
    points = floats(
        apply_affine(to_mm, scattered_points(ndimage.maximum_filter(head, 3), POINTS).T).T
    )
    motion = np.eye(4)

    def to_second() -> Array:
        """Return the current motion estimate, from the first image's world points to the
        second's.
        """
        return np.asarray(affine @ np.linalg.solve(to_mm, motion @ to_mm) @ np.linalg.inv(affine))

    def both() -> Array:
        """Stack the two images on the first one's grid, with equal brightness and a median of 1."""
        to_voxels = np.linalg.solve(second.affine, to_second() @ affine)
        other = resample_cubic(second.volume, to_voxels, np.ones(own.shape, bool)).clip(0)
        # Where only one was scanned, the two must not seem to differ.
        seen = (
            sample(np.pad(np.ones(second.volume.shape), 1), _from_border(to_voxels), nodes).reshape(
                own.shape
            )
            > 0.4
        )
        other = np.where(seen, other * own[seen].sum() / max(other[seen].sum(), 1e-30), own)
        return floats(np.stack([own, other]) / np.median(own[head]))

    nodes = floats(np.indices(own.shape).reshape(3, -1))
    shifts = np.zeros((1, 2, 1), np.float32)
    start = images = both()
    for level in levels:
        shape = np.maximum(
            np.rint(own.shape / np.maximum(level.voxel * radius / spacing, 1)), 2
        ).astype(int)
        shifts = _resized(shifts, shape)
        coarse = np.array(own.shape) / shape
        filters = [_shrinking(size, count) for size, count in zip(own.shape, shape, strict=True)]
        to_coarse = np.diag([*1 / coarse, 1.0])
        to_coarse[:3, 3] = 0.5 / coarse - 0.5
        for remaining in range(level.alignments, -1, -1):
            lines = OpposedImages(
                floats(along_axes(images, filters)),
                floats(rates / np.abs(rates).max()),
                spacing * coarse,
            )
            shifts = improve(lines, shifts, level.stiffness, level.steps, runner)
            if remaining:
                motion = motion @ _motion_across(
                    lines.corrected(shifts)[0], to_coarse @ np.linalg.inv(to_mm), points
                )
                images = both()
    shifts = _resized(shifts, np.array(own.shape))
    back = np.argsort(order)
    corrected = OpposedImages(images, floats(rates / np.abs(rates).max()), spacing).corrected(
        shifts
    )[0]
    hertz = (shifts[:, 1:] + shifts[:, :-1]) / (2 * np.abs(rates).max())
    field = OffResonanceField(
        floats(hertz.transpose(back)), floats(corrected.mean(axis=0).transpose(back)), first.affine
    )
    return PairFit(field, to_second(), agreement(*start), agreement(*corrected))


def agreements_of(first: Echo, second: Echo, pair: PairFit) -> tuple[float, float]:
    """Check an estimated field on two further images with opposed phase encoding.

    Parameters
    ----------
    first, second : Echo
        One further image from each of the two scans, such as a weighted volume.
    pair : PairFit
        The field and the motion that were fitted to those scans' b0s.

    Returns
    -------
    before, after : float
        Pearson's correlation of the two images over the head, before and after the correction of
        their distortion. The motion between them is undone in both cases.
    """
    to_voxels = np.linalg.solve(second.affine, pair.to_second @ first.affine)
    everywhere = np.ones(first.volume.shape, bool)
    rate = np.linalg.solve(first.affine[:3, :3], second.affine[:3, :3] @ second.rate)
    along_first = np.where(np.arange(3) == first.axis, rate, 0)
    moved = Echo(resample_cubic(second.volume, to_voxels, everywhere), first.affine, along_first)
    hertz = pair.field.hertz
    before = agreement(first.volume, moved.volume)
    return before, agreement(first.corrected(hertz), moved.corrected(hertz))


def _from_border(matrix: Array) -> Array:
    """Adapt a matrix to the voxels of a volume that was padded by one."""
    return np.asarray(matrix + np.outer([1, 1, 1, 0], [0, 0, 0, 1]))


def _shrinking(size: int, count: int) -> Array:
    """Return the matrix that smooths and downsamples an axis from `size` to `count` voxels."""
    return gaussian_matrix(size, 0.5 * size / count, (np.arange(count) + 0.5) * size / count - 0.5)


def _resized(shifts: Array, shape: Array) -> Array:
    """Resample a distortion's shifts, which lie at the faces between voxels, to another resolution.

    The result is in voxels of the new grid, whose `shape` covers the same box.
    """
    (planes, faces, depth) = shifts.shape
    lines = shifts.shape[1] - 1
    places = [
        (np.arange(count) + 0.5) * size / count - 0.5
        for size, count in ((planes, shape[0]), (depth, shape[2]))
    ]
    places.insert(1, np.linspace(0, lines, shape[1] + 1))
    filters = [
        gaussian_matrix(size, 0, at)
        for size, at in zip((planes, faces, depth), places, strict=True)
    ]
    return floats(along_axes(shifts, filters) * shape[1] / lines)


def _motion_across(corrected: Array, to_voxels: Array, points: Array) -> Array:
    """Take one step of rigid alignment between two distortion-corrected images.

    Motion along the phase-encoding axis is ignored, because it cannot be told from the field.
    """
    values = sample_with_gradient(corrected[0], to_voxels, points)
    values[2] = 0
    return align(
        corrected[1],
        to_voxels,
        AlignmentTarget(points, values, floats(0.05 * (values[0] + 0.5))),
        True,
        1,
    )


def find_head(field: OffResonanceField, scan: Echo) -> Array:
    """Register a scan rigidly to a field map's anatomical image, by mutual information.

    Parameters
    ----------
    field : OffResonanceField
        The field, by which the scan is corrected while it is registered.
    scan : Echo
        A distorted b0 image.

    Returns
    -------
    ndarray, shape (4, 4)
        The map from the scan's world points to the field's, in mm.
    """
    head = ndimage.maximum_filter(head_of(scan.volume), 3)
    centred = np.eye(4)
    centred[:3, 3] = apply_affine(scan.affine, np.argwhere(head).mean(axis=0))
    points = floats(
        apply_affine(np.linalg.solve(centred, scan.affine), scattered_points(head, POINTS).T).T
    )
    to_scan, to_field = (np.linalg.solve(each, centred) for each in (scan.affine, field.affine))
    matrix = np.eye(4)
    anatomy = _smooth(field.anatomy)
    for _ in range(2):
        here = field.moved(
            centred @ matrix @ np.linalg.inv(centred), scan.volume.shape, scan.affine
        )
        values = sample(
            _smooth(scan.corrected(unfolded(here.hertz, scan.rate[None]))), to_scan, points
        )
        matrix = maximise_information(points, values, anatomy, to_field, matrix, rigid=True)
    return np.asarray(centred @ matrix @ np.linalg.inv(centred))


def _smooth(volume: Array) -> Array:
    """Smooth a volume with a Gaussian of 0.7 voxels, before it is registered."""
    return floats(along_axes(volume, [gaussian_matrix(size, 0.7) for size in volume.shape]))


def better_axis(first: Echo, second: Echo, runner: Runner) -> int | None:
    """Check the sidecars' phase-encoding axis, by estimating a coarse field along each voxel axis.

    Parameters
    ----------
    first, second : Echo
        Two b0 images with opposite phase encoding.
    runner : Runner
        Gives the threads.

    Returns
    -------
    int or None
        Another voxel axis (0, 1 or 2) along which the corrected images agree far better, if there
        is one. With r their correlation, 1 - r + 0.01 must be under 0.6 times the stated axis's
        1 - r.
    """

    def misfit(turn: int) -> float:
        pair = [replace(_halved(each), rate=np.roll(each.rate, turn)) for each in (first, second)]
        return 1 - fit_pair(pair[0], pair[1], runner, LEVELS[:2]).after

    misfits = [misfit(turn) for turn in range(3)]
    best = int(np.argmin(misfits))
    return (first.axis + best) % 3 if misfits[best] + 0.01 < 0.6 * misfits[0] else None


def _halved(scan: Echo) -> Echo:
    """Smooth and downsample an image by two along each axis, for a quick estimate of the field."""
    filters = [gaussian_matrix(size, 1, np.arange(0, size, 2)) for size in scan.volume.shape]
    return replace(
        scan, volume=floats(along_axes(scan.volume, filters)), affine=scan.affine * [2, 2, 2, 1]
    )
