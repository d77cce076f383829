"""Head motion and eddy currents: for each volume, a matrix from the first b0's world points to its own."""

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from bids_mcm.compute.runner import Runner
from bids_mcm.core.mixture import Array
from bids_mcm.preprocess.prediction import leave_one_out, regression_on_others
from bids_mcm.scheme import Scheme
from bids_mcm.spatial.registration import Volume, refine_linear, transform, world_points

# Targets have about this many voxels in the brain, and a margin of this many around it.
TARGET_VOXELS, MARGIN = 16_000, 2.5
LINK_VOXELS = 80_000  # for the one registration between two groups
PREDICTABLE_SHARE = 0.75
SMOOTHING = 0.42  # in voxels of the targets
# In each round: the kind of transform, its steps, and how the target is made from the other volumes.
# Their mean comes first, as a prediction copies large motion, and eddy currents, from like directions.
ROUNDS = (("rigid", 20, "mean"), ("rigid", 6, "directions"), ("affine", 16, "mean"), ("rigid", 8, "regression"))
HEAD_RADIUS = 50.0  # mm, for framewise displacement


@dataclass(frozen=True)
class Stage:
    """A coarse grid about the brain, whose world origin is the brain's centre."""

    shape: tuple[int, ...]
    affine: Array
    to_world: Array
    spacing: float

    @classmethod
    def around(cls, mask: Array, affine: Array, voxels: int, offset: float = 0.113) -> "Stage":
        places, sizes = np.argwhere(mask), np.linalg.norm(affine[:3, :3], axis=0)
        spacing = max((len(places) * sizes.prod() / voxels) ** (1 / 3), sizes.min())
        # Sampled in step with the voxels, interpolated noise would pull the match away from zero motion.
        step = np.maximum(np.floor(4 * spacing / sizes) / 4, 1) + offset
        low, high = places.min(axis=0) - MARGIN * step, places.max(axis=0) + MARGIN * step
        low, high = np.maximum(low, 0.5), np.minimum(high, np.array(mask.shape) - 1.5)
        to_voxels, to_world = np.diag([*step, 1]), np.eye(4)
        to_voxels[:3, 3], to_world[:3, 3] = low, transform(affine, places.mean(axis=0))
        shape = tuple(((high - low) // step + 1).astype(int).tolist())
        return cls(shape, np.linalg.inv(to_world) @ affine @ to_voxels, to_world, float(spacing))

    def smoothed(self, volume: Array, affine: Array) -> Volume:
        """Padded, so that the edge of the field of view is no landmark."""
        sigma, shift = SMOOTHING * self.spacing / np.linalg.norm(affine[:3, :3], axis=0), np.eye(4)
        shift[:3, 3] = -3
        padded = np.pad(ndimage.gaussian_filter(volume, sigma, mode="nearest"), 3, mode="edge")
        return Volume(padded, np.linalg.inv(self.to_world) @ affine @ shift)

    def sample(self, volume: Array, affine: Array, matrix: Array) -> Array:
        return self.smoothed(volume, affine).at(
            transform(matrix, world_points(self.shape, self.affine)), mode="nearest"
        )


def estimate_motion(volumes: Array, affine: Array, mask: Array, scheme: Scheme, groups: Array, runner: Runner) -> Array:
    """Volumes are first aligned within their group, each to its prediction from the others; then the groups."""
    stage, matrices = Stage.around(mask, affine, TARGET_VOXELS), np.tile(np.eye(4), (len(volumes), 1, 1))
    each = Runner(runner.threads, 1, runner.progress)
    for number, (kind, steps, target) in enumerate(ROUNDS, 1):
        images = np.stack(
            [stage.sample(volume, affine, matrix) for volume, matrix in zip(volumes, matrices, strict=True)]
        )
        targets, masks = _targets(images, rotated(scheme.bvecs, matrices), groups, target)
        # A lone volume has nothing to be aligned with, and a b0 has no eddy currents.
        moved = (np.bincount(groups)[groups] > 1) & ~(scheme.is_b0 & (kind == "affine"))
        register = partial(
            _register, stage, volumes, affine, targets, [masks.get(g) for g in groups], moved, matrices, kind, steps
        )
        matrices = each.over_voxels(f"Motion, round {number} of {len(ROUNDS)}", len(volumes), register, dict)["matrix"]
        for members in (groups == group for group in np.unique(groups)):
            matrices[members] = _steadied(matrices[members], scheme.bvecs[members])
    matrices = _link_groups(volumes, affine, mask, matrices, groups)
    return stage.to_world @ matrices @ np.linalg.inv(stage.to_world @ matrices[np.flatnonzero(groups == 0)[0]])


def _register(
    stage: Stage,
    volumes: Array,
    affine: Array,
    targets: Array,
    masks: list[Array | None],
    moved: Array,
    matrices: Array,
    kind: str,
    steps: int,
    rows: slice,
) -> dict[str, Array]:
    if not moved[index := rows.start]:
        return {"matrix": matrices[rows]}
    target, image = Volume(targets[index], stage.affine), stage.smoothed(volumes[index], affine)
    return {"matrix": refine_linear(target, image, kind, matrices[index], [steps], masks[index])[None]}


def _targets(images: Array, bvecs: Array, groups: Array, target: str) -> tuple[Array, dict[int, Array]]:
    """Each volume's prediction, and each group's voxels to match by: sharp bundles are predicted too poorly."""
    flat = images.reshape(len(images), -1) / np.maximum(images.mean(axis=(1, 2, 3))[:, None], 1e-30)
    if target == "regression":
        weights = regression_on_others(groups, flat)
    else:
        weights = leave_one_out(bvecs * (target == "directions"), groups, flat)
    targets, masks = weights @ flat, {}
    for group in np.unique(groups[bvecs.any(axis=1)]) if target == "directions" else ():
        error = np.abs(flat[groups == group] - targets[groups == group]).mean(axis=0).reshape(images.shape[1:])
        masks[group] = (error <= np.quantile(error, PREDICTABLE_SHARE)).astype(np.int32)
    return targets.reshape(images.shape), masks


def _steadied(matrices: Array, bvecs: Array) -> Array:
    """A group's matrices, kept from drifting or swelling together, and with less noise in their stretch.

    Eddy currents are close to linear in the gradient. What departs from that is mostly the prediction's error.
    """
    turns = rotations(matrices)
    stretch = (turns.transpose(0, 2, 1) @ matrices[:, :3, :3] - np.eye(3)).reshape(-1, 9)
    stretch = _linear_part(stretch - stretch.mean(axis=0), bvecs - bvecs.mean(axis=0))
    steadied, typical = matrices.copy(), np.median(matrices, axis=0)
    steadied[:, :3, :3], typical[:3, :3] = turns @ (np.eye(3) + stretch.reshape(-1, 3, 3)), rotations(typical[None])[0]
    return np.asarray(steadied @ np.linalg.inv(typical))


def _linear_part(values: Array, predictors: Array) -> Array:
    """Each column's least-squares fit, less the share that chance would give (James and Stein)."""
    slopes, _, rank, _ = np.linalg.lstsq(predictors, values, rcond=1e-3)
    fitted = predictors @ slopes
    chance = rank * np.square(values - fitted).sum(axis=0) / max(len(values) - rank - 1, 1)
    return fitted * np.maximum(1 - chance / np.maximum(np.square(fitted).sum(axis=0), 1e-30), 0)


def _link_groups(volumes: Array, affine: Array, mask: Array, matrices: Array, groups: Array) -> Array:
    """Register each group's mean to the one before it, whose contrast is most like its own."""
    # Two grids that drift in and out of step slowly would feign a turn, so these do it within three voxels.
    fixed, moving = (Stage.around(mask, affine, LINK_VOXELS, offset) for offset in (0.381, 0.0))
    linked, link = matrices.copy(), np.eye(4)

    def mean(stage: Stage, group: int) -> Volume:
        members = np.flatnonzero(groups == group)
        return Volume(np.mean([stage.sample(volumes[k], affine, matrices[k]) for k in members], axis=0), stage.affine)

    for group in np.unique(groups)[1:]:
        link = refine_linear(mean(fixed, group - 1), mean(moving, group), "rigid", np.eye(4), [30, 15]) @ link
        linked[groups == group] = matrices[groups == group] @ link
    return linked


def rotations(matrices: Array) -> Array:
    left, _, right = np.linalg.svd(matrices[:, :3, :3])
    return np.asarray(left @ right)


def rotated(bvecs: Array, matrices: Array) -> Array:
    """A head that turned by R was measured along Rᵀg."""
    return np.asarray(np.einsum("vi,vij->vj", bvecs, rotations(matrices)))


def motion_parameters(matrices: Array, centre: Array) -> dict[str, Array]:
    """Shifts of the brain's centre in mm, turns about the world's axes in radians, and what follows from them."""
    from scipy.spatial.transform import Rotation

    shifts, turns = matrices[:, :3] @ [*centre, 1] - centre, Rotation.from_matrix(rotations(matrices)).as_rotvec()
    steps = np.abs(np.diff(shifts, axis=0)).sum(axis=1) + HEAD_RADIUS * np.abs(np.diff(turns, axis=0)).sum(axis=1)
    columns = {
        f"{kind}_{axis}": values[:, k]
        for kind, values in (("trans", shifts), ("rot", turns))
        for k, axis in enumerate("xyz")
    }
    stretch = np.abs(np.linalg.svd(matrices[:, :3, :3], compute_uv=False) - 1).max(axis=1)
    return columns | {"framewise_displacement": np.concatenate([[np.nan], steps]), "stretch": stretch}
