"""Check a gradient table: do fibres run further if its axes are flipped or swapped?

Each of the 24 combinations of flips and swaps is called a reading of the table.
"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Ints2, Ints3, floats
from bids_mcm.core.compiler import kernel
from bids_mcm.fitting.acquisition.voxels import filled_slices
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps

FEWEST_SLICES, FEWEST_SEEDS, MOST_SEEDS = 8, 500, 2000
SEED_ANISOTROPY = 0.25
# All readings are tried on every so many seeds, and the best few on all.
SCREENING_STEP, FINALISTS = 8, 3
# A path takes steps of one voxel, and ends under this anisotropy. An axis agrees with it within
# 45°.
STEPS, LEAST_ANISOTROPY, AGREEING_COSINE = 25, 0.1, 0.7
# Another reading must win by this many standard errors, and by this share of the coherence. By that
# share it must also beat every other reading: in a small block of broad bundles, many wrong ones
# run longer than the right one.
CLEAR_Z, CLEAR_GAIN = 8.0, 0.15


@dataclass(frozen=True)
class GradientCheck:
    """The `verdict` on a gradient table: 'consistent', 'suspect' or 'undecided'.

    For a suspect table, `better` names the flip or swap that fits the image better.
    """

    verdict: str
    better: str | None = None


def check_gradients(tensors: Maps, mask: Array, affine: Array, file_axes: Array) -> GradientCheck:
    """Test whether a flip or swap of the gradient table's axes gives longer coherent paths.

    Paths are tracked along the tensors' principal eigenvectors under each of the 24 combinations of
    flips and swaps, and are scored by the number of voxels whose direction agrees with the path.

    Parameters
    ----------
    tensors : dict
        The maps `fa` (voxels,) and `axis` (voxels, 3) of `low_b_tensors`, in world axes and with
        one row for each voxel of the mask.
    mask : ndarray of bool, shape (X, Y, Z)
        The fitted voxels.
    affine : ndarray, shape (4, 4)
        The map from voxel indices to world mm.
    file_axes : ndarray, shape (3, 3)
        The rotation from the gradient file's axes to the world's.

    Returns
    -------
    GradientCheck
        The `verdict` is "consistent", "suspect", or "undecided" if the image is too small or no
        combination clearly wins. For a suspect table, `better` names the change, as in "x flipped".
    """
    places = np.column_stack(np.nonzero(mask))
    seeds = np.flatnonzero((tensors["fa"] > SEED_ANISOTROPY) & (tensors["fa"] < 0.95))
    if (
        len(seeds) < FEWEST_SEEDS
        or min(np.ptp(each) for each in filled_slices(mask)) + 1 < FEWEST_SLICES
    ):
        return GradientCheck("undecided")
    rows = np.full(mask.shape, -1)
    rows[mask] = np.arange(len(places))
    seeds = seeds[:: -(-len(seeds) // MOST_SEEDS)]
    to_voxels = (
        np.linalg.norm(affine[:3, :3], axis=0).mean() * np.linalg.inv(affine[:3, :3]) @ file_axes
    )

    def coherence(seeds: Array, order: tuple[int, ...], signs: tuple[int, ...]) -> Array:
        """Count the voxels that agree with a path from each seed, if the table's axes are changed
        so.

        Changing the table turns all axes alike, so it only changes where a step leads.
        """
        to_step = floats((file_axes[:, order] * signs) @ to_voxels.T)
        agreeing = np.zeros(len(seeds), np.float32)
        _follow(
            rows,
            floats(tensors["axis"]),
            floats(tensors["fa"]),
            places.take(seeds, axis=0),
            to_step,
            agreeing,
        )
        return agreeing.astype(float)

    readings = list(
        product(permutations(range(3)), [(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)])
    )
    screened = np.array(
        [coherence(seeds[::SCREENING_STEP], *reading).mean() for reading in readings[1:]]
    )
    readings = [
        readings[0],
        *(readings[1 + k] for k in np.argsort(-screened, kind="stable")[:FINALISTS]),
    ]
    scores = np.array([coherence(seeds, *reading) for reading in readings])
    rival = 1 + scores[1:].mean(axis=1).argmax()
    gain = scores[rival] - scores[0]
    z = gain.mean() / (gain.std() / np.sqrt(len(gain)) + 1e-12)
    runner_up, best = np.sort(scores.mean(axis=1))[-2:]
    if z > CLEAR_Z and best > (1 + CLEAR_GAIN) * runner_up:
        return GradientCheck("suspect", _describe(*readings[rival]))
    return GradientCheck("consistent" if z < -CLEAR_Z / 2 else "undecided")


@kernel
def _follow(
    rows: Ints3, axes: Floats2, fa: Floats1, seeds: Ints2, to_step: Floats2, agreeing: Floats1
) -> None:
    """Track along the tensors' axes from each seed, both ways, and count the voxels that agree.

    Long paths show that the gradient table is right. `to_step` turns an axis into a step in voxels,
    under the flip or swap that is being tried. A path goes straight on where it meets a crossing:
    stopping there would favour readings that run across a broad, short bundle.
    """
    for n in range(len(seeds)):
        for sign in (1.0, -1.0):
            x, y, z = float(seeds[n, 0]), float(seeds[n, 1]), float(seeds[n, 2])
            here = rows[seeds[n, 0], seeds[n, 1], seeds[n, 2]]
            a, b, c = sign * axes[here, 0], sign * axes[here, 1], sign * axes[here, 2]
            for _ in range(STEPS):
                x += a * to_step[0, 0] + b * to_step[1, 0] + c * to_step[2, 0]
                y += a * to_step[0, 1] + b * to_step[1, 1] + c * to_step[2, 1]
                z += a * to_step[0, 2] + b * to_step[1, 2] + c * to_step[2, 2]
                i, j, k = round(x), round(y), round(z)
                inside = (
                    0 <= i < rows.shape[0] and 0 <= j < rows.shape[1] and 0 <= k < rows.shape[2]
                )
                here = rows[i, j, k] if inside else -1
                if here < 0 or not fa[here] > LEAST_ANISOTROPY:
                    break
                cosine = a * axes[here, 0] + b * axes[here, 1] + c * axes[here, 2]
                if abs(cosine) > AGREEING_COSINE:
                    agreeing[n] += 1
                    if fa[here] > SEED_ANISOTROPY:
                        turn = np.sign(cosine)
                        a, b, c = turn * axes[here, 0], turn * axes[here, 1], turn * axes[here, 2]


def _describe(order: tuple[int, ...], signs: tuple[int, ...]) -> str:
    """Name a permutation and sign change of the gradient table's axes, as in "x flipped"."""
    moved = ["xyz"[axis] for place, axis in enumerate(order) if axis != place]
    if not moved:
        return f"{'xyz'[signs.index(-1)]} flipped"
    if len(moved) == 2 and -1 not in signs:
        return f"{min(moved)} and {max(moved)} swapped"
    axes = [
        ("-" if sign < 0 else "") + "xyz"[axis] for axis, sign in zip(order, signs, strict=True)
    ]
    return f"(x, y, z) replaced by ({', '.join(axes)})"
