"""Estimate head motion and eddy currents, as a matrix from the first b0's world to each
volume's.
"""

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage, special

from bids_mcm.core.arguments import floats
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.preprocess.alignment import AlignmentTarget, align
from bids_mcm.preprocess.prediction import regression_on_others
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

# Each point is weighted by the inverse spread of its residuals over the volumes. These lower limits
# of that spread are multiples of its mean, and keep quiet points from dominating. The limit for b0s
# is high, because their spread comes from motion alone.
LEAST_SPREAD, LEAST_B0_SPREAD = 0.5, 10.0


@dataclass(frozen=True)
class Round:
    """One pass that aligns each volume to the others' mean, or to its regression on them."""

    rigid: bool = True
    regression: bool = False
    steps: int = 2
    least_spread: float = LEAST_SPREAD


@dataclass(frozen=True)
class Stage:
    """Several rounds of alignment on the same smoothed images and points.

    With `saturate`, a value v counts as tanh(v / the brain's median), so that bright bundles look
    like other tissue.
    """

    saturate: bool
    points: int
    rounds: tuple[Round, ...]


# Volumes are first aligned to their mean, because a regression would copy large motion and eddy
# currents from volumes with similar directions. At high b, a volume resembles that mean only if
# bright values are saturated, and if the smoothing is light enough to keep the bundles' edges.
STAGES = (
    Stage(True, 30_000, (Round(steps=4),) * 2 + (Round(),) + (Round(rigid=False),) * 3),
    Stage(False, 40_000, (Round(regression=True),) * 3),
)
SMOOTHING = 0.025  # as a share of the brain's radius, which is about 70 mm in an adult
# In brain radii: points lie up to MARGIN outside the brain, and volumes are cropped REACH beyond
# them.
MARGIN, REACH = 0.06, 0.25
# Between two groups, in brain radii: the smoothing, the rim that is not interior, the size of the
# detail within it, and the error of a shift that is found from that detail.
LINK_SMOOTHING, RIM, DETAIL, DETAIL_ERROR = 0.012, 0.08, 0.06, 0.003
LINK_POINTS, FEWEST_INSIDE = 80_000, 5_000
# Interpolating coarse voxels blurs most midway between them, which would pull two contrasts onto
# one grid. So voxels above this share of the radius are first halved by cubic splines.
COARSE_VOXEL = 0.03
FEWEST_FOR_EDDY = 8  # weighted volumes; fewer cannot part three slopes from the motion
EDDY_LEVEL = 1e-4
HEAD_RADIUS = 50.0  # mm, for framewise displacement


@dataclass(frozen=True)
class Head:
    """The brain's place and size. `affine` maps voxels to mm from its centre of rotation."""

    affine: Array
    centre: Array  # in the scanner's world
    radius: float  # mm
    region: Array  # the brain and its margin
    interior: Array  # the brain without its rim
    box: tuple[slice, ...]  # the voxels within reach of the region

    @classmethod
    def around(cls, mask: Array, affine: Array) -> "Head":
        """Locate the brain from its mask (X, Y, Z) and the (4, 4) affine from voxels to
        world mm.
        """
        centre = apply_affine(affine, np.argwhere(mask).mean(axis=0))
        spacing = np.linalg.norm(affine[:3, :3], axis=0)
        radius = float(0.75 / np.pi * mask.sum() * spacing.prod()) ** (1 / 3)
        margin, rim = (
            2 * np.ceil(share * radius / spacing).astype(int) + 1 for share in (MARGIN, RIM)
        )
        region = ndimage.maximum_filter(mask, margin)
        interior = ndimage.minimum_filter(mask, rim, mode="constant")
        reach = np.rint(REACH * radius / spacing).astype(int)
        box = tuple(
            slice(max(tight.start - more, 0), min(tight.stop + more, size))
            for tight, more, size in zip(
                ndimage.find_objects(region.view(np.uint8))[0], reach, mask.shape, strict=True
            )
        )
        return cls(_shift(-centre) @ affine, centre, radius, region, interior, box)

    def points(self, region: Array, count: int) -> Array:
        """Choose at most `count` points (3, n) in a mask, in mm from the brain's centre."""
        return floats(apply_affine(self.affine, scattered_points(region, count).T).T)

    def smoothing(self, share: float, halve_coarse: bool = False) -> tuple[list[Array], Array]:
        """Build per-axis filters that smooth and resample the brain's bounding box for
        registration.

        The Gaussian's width is this `share` of the brain's radius. With `halve_coarse`, coarse
        voxels are upsampled by two. Return one matrix for each axis, and the (4, 4) map from mm to
        the filtered voxels.
        """
        filters = []
        to_whole = np.eye(4)
        for axis, span in enumerate(self.box):
            size = span.stop - span.start
            voxel = float(np.linalg.norm(self.affine[:3, axis])) / self.radius
            step = 0.5 if halve_coarse and voxel > COARSE_VOXEL else max(int(share / voxel), 1)
            filters.append(
                gaussian_matrix(size, share / voxel, np.arange(0, size - 0.5, step), order=3)
            )
            to_whole[axis, axis] = step
            to_whole[axis, 3] = span.start
        return filters, np.linalg.inv(self.affine @ to_whole)


def estimate_motion(
    volumes: Array, affine: Array, mask: Array, scheme: Scheme, groups: Array, runner: Runner
) -> Array:
    """Estimate the head's motion and the distortion by eddy currents in each volume.

    Each volume is aligned to its prediction from the others of its group. The groups' means are
    then registered to each other by mutual information.

    Parameters
    ----------
    volumes : ndarray of shape (volumes, X, Y, Z)
        The scan.
    affine : ndarray of shape (4, 4)
        The map from its voxel indices to world mm.
    mask : ndarray of bool, of shape (X, Y, Z)
        The brain.
    scheme : Scheme
        The gradients.
    groups : ndarray of int, of shape (volumes,)
        Volumes with the same label have one contrast. The lowest label holds the first b0.
    runner : Runner
        Gives the threads, whose number does not change the result.

    Returns
    -------
    ndarray of shape (volumes, 4, 4)
        The map from the world points of the first b0 to those of each volume.
    """
    head = Head.around(mask, affine)
    matrices = np.tile(np.eye(4), (len(volumes), 1, 1))
    gradients = _gradients(scheme)
    members = [np.flatnonzero(groups == group) for group in np.unique(groups)]
    with runner.progress("Motion", len(STAGES) * len(volumes)) as advance:
        for stage in STAGES:
            for own in members:
                if len(own) > 1:
                    group = [volumes[index] for index in own]
                    matrices[own] = _align_group(
                        group, gradients[own], matrices[own], head, stage, runner
                    )
                advance(len(own))
    matrices = _link_groups(volumes, members, matrices, head, runner)
    return (
        _shift(head.centre)
        @ matrices
        @ np.linalg.inv(_shift(head.centre) @ matrices[members[0][0]])
    )


def _gradients(scheme: Scheme) -> Array:
    """Return each volume's gradient vector, scaled by √b to length 1 for the strongest and 0 for a
    b0.
    """
    return np.asarray(
        scheme.bvecs * np.sqrt(scheme.bvals * ~scheme.is_b0 / scheme.bvals.max())[:, None]
    )


def _align_group(
    volumes: list[Array],
    gradients: Array,
    matrices: Array,
    head: Head,
    stage: Stage,
    runner: Runner,
) -> Array:
    """Refine the motion of volumes that share one contrast, such as a shell, by one `stage`.

    In each round, every smoothed volume is aligned to its prediction from the others. Return the
    updated `matrices` (volumes, 4, 4).
    """
    points = head.points(head.region, stage.points)
    (filters, to_voxels) = head.smoothing(SMOOTHING)
    weighted = gradients.any()  # a b0 has no eddy currents, and shows no bundles

    def smoothed(volume: Array) -> Array:
        cropped = volume[head.box]
        if stage.saturate and weighted:
            cropped = np.tanh(
                cropped / (abs(np.median(sample(volume, np.linalg.inv(head.affine), points))) or 1)
            )
        smooth = along_axes(cropped, filters)
        return smooth / (abs(sample(smooth, to_voxels, points).mean()) or 1)

    images = runner.each(smoothed, volumes)
    for current in stage.rounds:
        own = current if weighted else replace(current, rigid=True, least_spread=LEAST_B0_SPREAD)
        matrices = _recentred(
            matrices @ _changes(images, to_voxels @ matrices, points, own, runner)
        )
        matrices = matrices if own.rigid else _with_linear_stretch(matrices, gradients)
    return matrices


def _changes(
    images: list[Array], to_voxels: Array, points: Array, current: Round, runner: Runner
) -> Array:
    """Estimate the small transform that aligns each image to its prediction from the other images.

    The prediction is their mean, or a regression on them. Return matrices (images, 4, 4).
    """
    count = len(images)
    samples = np.stack(
        runner.each(lambda k: sample_with_gradient(images[k], to_voxels[k], points), range(count))
    )
    if current.regression:
        weights = regression_on_others(np.zeros(count, int), samples[:, 0])
    else:
        weights = (1 - np.eye(count, dtype=np.float32)) / (count - 1)
    targets = np.empty_like(samples)
    runner.each(lambda row: np.matmul(weights, samples[:, row], out=targets[:, row]), range(4))
    # Bundles differ between the volumes even when these are aligned, so they count less than the
    # cortex and fluid.
    residuals = samples[:, 0] - targets[:, 0]
    spread = np.abs(residuals - residuals.mean(axis=1, keepdims=True)).mean(axis=0)
    spread = np.hypot(spread, current.least_spread * spread.mean() + 1e-6)

    def change(k: int) -> Array:
        whole = align(
            images[k],
            to_voxels[k],
            AlignmentTarget(points, targets[k], spread),
            current.rigid,
            current.steps,
        )
        # Two volumes that each went all the way to the other would only change places.
        return _part_of(whole, 1 / (1 + weights[k].max().clip(0, 1)))

    return np.stack(runner.each(change, range(count)))


def _part_of(matrix: Array, share: float) -> Array:
    """Return the given `share` of a small (4, 4) transform, by Cayley's map, which keeps
    it rigid.
    """
    logarithm = np.linalg.solve(matrix + np.eye(4), matrix - np.eye(4)) * share
    return np.linalg.solve(np.eye(4) - logarithm, np.eye(4) + logarithm)


def _recentred(matrices: Array) -> Array:
    """Remove the median transform from a group's matrices, so that they cannot drift together."""
    typical = np.median(matrices, axis=0)
    typical[:3, :3] = rotations(typical[None])[0]
    return matrices @ np.linalg.inv(typical)


def _with_linear_stretch(matrices: Array, gradients: Array) -> Array:
    """Constrain each volume's stretch to be linear in its gradient, as eddy currents are.

    Each matrix is split as (I + S) · R, with a stretch S and a rotation R, and S is replaced by its
    regression on the gradients. Volumes that are aligned to each other show only how their
    stretches differ. As eddy currents vanish with the gradient, the slope of those differences also
    gives the stretch that all share, which is not zero if the gradients lie on one hemisphere.
    """
    turns = rotations(matrices)
    stretch = (matrices[:, :3, :3] @ turns.transpose(0, 2, 1)).reshape(-1, 9)
    slopes = _shrunken_slopes(gradients - gradients.mean(axis=0), stretch - stretch.mean(axis=0))
    result = matrices.copy()
    result[:, :3, :3] = (np.eye(3) + (gradients @ slopes).reshape(-1, 3, 3)) @ turns
    return result


def _shrunken_slopes(predictors: Array, values: Array) -> Array:
    """Regress each column of `values` on three `predictors`, with an empirical Bayes ridge.

    The ridge comes from the column's own signal and noise, so slopes that are mostly noise shrink
    to 0.
    """
    left, singular, right = np.linalg.svd(predictors, full_matrices=False)
    explained = left.T @ values
    noise = np.square(values - left @ explained).sum(axis=0) / max(len(values) - 4, 1)
    prior = np.maximum(np.square(explained).sum(axis=0) - 3 * noise, 0) / max(
        np.square(singular).sum(), 1e-12
    )
    return right.T @ (
        explained
        * singular[:, None]
        * prior
        / (np.square(singular)[:, None] * prior + noise + 1e-20)
    )


def _clear_slopes(predictors: Array, values: Array) -> Array:
    """Regress each column of `values` on three `predictors`, and zero the slopes that fail an
    F-test.

    The motion of a restless head correlates a little with any gradients by chance. The test keeps
    that from being taken for eddy currents.
    """
    slopes = np.linalg.lstsq(predictors, values)[0]
    freedom = len(values) - 3
    explained, left = (
        np.square(each).sum(axis=0) for each in (predictors @ slopes, values - predictors @ slopes)
    )
    return np.asarray(
        slopes * (special.fdtrc(3, freedom, explained / 3 / (left / freedom + 1e-20)) < EDDY_LEVEL)
    )


def _link_groups(
    volumes: Array, members: list[Array], matrices: Array, head: Head, runner: Runner
) -> Array:
    """Align the shells with each other, by registering each one's mean volume to the previous
    one's.

    `members` lists the volumes of each contrast. Return the volumes' updated motion `matrices`.
    """
    filters, to_voxels = head.smoothing(LINK_SMOOTHING, halve_coarse=True)
    to_volumes = np.linalg.inv(head.affine) @ matrices @ head.affine
    nodes = floats(np.mgrid[head.box])

    def mean(own: Array) -> Array:
        total = np.zeros(nodes[0].size, np.float32)
        for batch in np.array_split(own, -(-len(own) // 16)):
            for values in runner.each(
                lambda k: sample(volumes[k], to_volumes[k], nodes.reshape(3, -1)), batch
            ):
                total += values
        return along_axes(total.reshape(nodes.shape[1:]), filters)

    linked = matrices.copy()
    link = np.eye(4)
    for own, (before, after) in zip(members[1:], pairwise(map(mean, members)), strict=True):
        link = _link(before, after, to_voxels, head) @ link
        linked[own] = matrices[own] @ link
    return linked


def _link(fixed: Array, moving: Array, to_voxels: Array, head: Head) -> Array:
    """Register the mean images of two shells rigidly by mutual information, and return the matrix.

    The whole head gives a precise result, but often a biased one. The fluid on top of the brain is
    bright in a b0 and dark when weighted, which mimics up to 1.5 mm and a degree of motion. The
    detail inside the brain has no such bias, but is less precise. The result moves towards it to
    the extent that the two shifts differ by more than its error.
    """
    points = head.points(head.region, LINK_POINTS)
    matrix = maximise_information(
        points, sample(fixed, to_voxels, points), moving, to_voxels, np.eye(4), rigid=True
    )
    if head.interior.sum() < FEWEST_INSIDE:
        return matrix
    points = head.points(head.interior, LINK_POINTS)
    voxels_per_mm = np.linalg.norm(to_voxels[:3, :3], axis=1)
    fixed, moving = (
        _detail(each, DETAIL * head.radius * voxels_per_mm) for each in (fixed, moving)
    )
    inside = maximise_information(
        points, sample(fixed, to_voxels, points), moving, to_voxels, matrix, rigid=True
    )
    bias = (matrix - inside)[:3, 3]
    error = DETAIL_ERROR * head.radius
    return matrix @ _part_of(
        np.linalg.solve(matrix, inside), 1 - error**2 / max(bias @ bias, error**2)
    )


def _detail(image: Array, sigmas: Array) -> Array:
    """Divide an image by its local mean, which keeps its fine detail and removes the
    coil's bias.
    """
    local = along_axes(
        image,
        [gaussian_matrix(size, sigma) for size, sigma in zip(image.shape, sigmas, strict=True)],
    )
    return image / (np.abs(local) + 0.05 * np.abs(local).mean() + 1e-30)


def _shift(offset: Array) -> Array:
    """Return the (4, 4) matrix that translates by `offset`."""
    matrix = np.eye(4)
    matrix[:3, 3] = offset
    return matrix


def rotations(matrices: Array) -> Array:
    """Return the nearest rotations (n, 3, 3) to the linear parts of transforms (n, 4, 4)."""
    left, _, right = np.linalg.svd(matrices[:, :3, :3])
    return np.asarray(left @ right)


def rotated(bvecs: Array, matrices: Array) -> Array:
    """Rotate the gradient directions to match volumes that were corrected for motion.

    A head that turned by the rotation R was measured along Rᵀg.

    Parameters
    ----------
    bvecs : ndarray, shape (volumes, 3)
        The unit gradient directions g, in world axes.
    matrices : ndarray, shape (volumes, 4, 4)
        The transforms from `estimate_motion`.

    Returns
    -------
    ndarray, shape (volumes, 3)
        The directions relative to the head in the first b0.
    """
    return np.asarray(np.einsum("vi,vij->vj", bvecs, rotations(matrices)))


def motion_parameters(
    matrices: Array, centre: Array, scheme: Scheme, sets: Array
) -> dict[str, Array]:
    """Separate each volume's transform into the head's motion and the effect of eddy currents.

    Eddy currents shift and shear an image in proportion to the gradient, whereas head motion does
    not depend on it. Their part is estimated by regressing the changes in translation and rotation
    between successive weighted volumes on the changes in the gradient.

    Parameters
    ----------
    matrices : ndarray of shape (volumes, 4, 4)
        The maps from the first b0's world points to each volume's, from `estimate_motion`.
    centre : ndarray of shape (3,)
        The brain's centre in world mm.
    scheme : Scheme
        The gradients.
    sets : ndarray of int, of shape (volumes,)
        Volumes with the same label share a phase encoding.

    Returns
    -------
    dict of ndarray of shape (volumes,)
        The columns of the confounds table. `trans_x` to `trans_z` are the translation of the centre
        in mm, and `rot_x` to `rot_z` the rotation vector in radians. `framewise_displacement` is
        Σ|Δtrans| + 50 mm · Σ|Δrot| from the previous volume, and NaN for the first. `stretch` is
        the largest deviation of a singular value of the transform from 1, and `eddy_shift` is the
        length in mm of the translation that is due to eddy currents.
    """
    from scipy.spatial.transform import Rotation

    shifts = matrices[:, :3] @ [*centre, 1] - centre
    turns = Rotation.from_matrix(rotations(matrices)).as_rotvec()
    found = np.hstack([shifts, turns])
    eddy = np.zeros((len(shifts), 6))
    gradients = _gradients(scheme)
    for own in ((sets == each) & ~scheme.is_b0 for each in np.unique(sets)):
        if own.sum() >= FEWEST_FOR_EDDY:
            eddy[own] = gradients[own] @ _clear_slopes(
                np.diff(gradients[own], axis=0), np.diff(found[own], axis=0)
            )
    head = found - eddy
    steps = np.abs(np.diff(head, axis=0)) @ np.repeat([1, HEAD_RADIUS], 3)
    columns = dict(
        zip((f"{kind}_{axis}" for kind in ("trans", "rot") for axis in "xyz"), head.T, strict=True)
    )
    return columns | {
        "framewise_displacement": np.concatenate([[np.nan], steps]),
        "stretch": np.abs(np.linalg.svd(matrices[:, :3, :3], compute_uv=False) - 1).max(axis=1),
        "eddy_shift": np.linalg.norm(eddy[:, :3], axis=1),
    }
