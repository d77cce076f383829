"""Do directions run on into neighbouring voxels better if the table's axes are flipped or swapped?"""

from dataclasses import dataclass
from itertools import permutations, product

import numpy as np

from bids_mcm.compute.runner import Maps
from bids_mcm.core.mixture import Array
from bids_mcm.voxels import on_grid

FEWEST_SLICES, FEWEST_SEEDS, MOST_SEEDS = 8, 500, 2000
SEED_ANISOTROPY = 0.25
# All readings are tried on every so many seeds, and the best few on all.
SCREENING_STEP, FINALISTS = 8, 3
# A path takes steps of one voxel, and ends under this anisotropy. An axis agrees with it within 45°.
STEPS, LEAST_ANISOTROPY, AGREEING_COSINE = 25, 0.1, 0.7
# Another reading must win by this many standard errors, and by this share of the coherence. By that share it must
# also beat every other reading: in a small block of broad bundles, many wrong ones run longer than the right one.
CLEAR_Z, CLEAR_GAIN = 8.0, 0.15


@dataclass(frozen=True)
class GradientCheck:
    """`verdict` is 'consistent', 'suspect' or 'undecided'. `better` says what change a suspect table wants."""

    verdict: str
    better: str | None = None


def check_gradients(tensors: Maps, mask: Array, affine: Array, file_axes: Array) -> GradientCheck:
    """`file_axes` turns the gradient file's axes into the world's."""
    places = np.argwhere(mask)
    seeds = np.flatnonzero((tensors["fa"] > SEED_ANISOTROPY) & (tensors["fa"] < 0.95))
    if len(seeds) < FEWEST_SEEDS or np.ptp(places, axis=0).min() + 1 < FEWEST_SLICES:
        return GradientCheck("undecided")
    rows = np.pad(on_grid(np.arange(1, len(places) + 1), mask), 1)
    field, anisotropy = np.pad(tensors["axis"], ((1, 0), (0, 0))), np.pad(tensors["fa"], (1, 0))
    seeds = seeds[:: -(-len(seeds) // MOST_SEEDS)]
    to_voxels = np.linalg.norm(affine[:3, :3], axis=0).mean() * np.linalg.inv(affine[:3, :3]) @ file_axes

    def coherence(seeds: Array, order: tuple[int, ...], signs: tuple[int, ...]) -> Array:
        """How many voxels agree with the path through each seed.

        Changing the table turns all axes alike, so only where a step leads changes. A path goes straight on
        where it meets a crossing: stopping there would favour readings that run across a broad, short bundle.
        """
        to_step = (file_axes[:, order] * signs) @ to_voxels.T
        position = np.tile(places[seeds] + 1.0, (2, 1))
        heading = np.vstack([tensors["axis"][seeds], -tensors["axis"][seeds]])
        alive, agreeing = np.ones(len(position), bool), np.zeros(len(position))
        for _ in range(STEPS):
            position += heading @ to_step
            here = rows.take(np.ravel_multi_index(tuple(np.rint(position).astype(int).T), rows.shape, mode="clip"))
            axes, strength = field.take(here, axis=0), anisotropy.take(here)
            cosine = np.einsum("vi,vi->v", axes, heading)
            alive &= strength > LEAST_ANISOTROPY
            agrees = alive & (np.abs(cosine) > AGREEING_COSINE)
            agreeing += agrees
            heading = np.where(
                (agrees & (strength > SEED_ANISOTROPY))[:, None], axes * np.sign(cosine)[:, None], heading
            )
        return np.asarray(agreeing.reshape(2, -1).sum(axis=0))

    readings = list(product(permutations(range(3)), [(1, 1, 1), (-1, 1, 1), (1, -1, 1), (1, 1, -1)]))
    screened = np.array([coherence(seeds[::SCREENING_STEP], *reading).mean() for reading in readings[1:]])
    readings = [readings[0], *(readings[1 + k] for k in np.argsort(-screened, kind="stable")[:FINALISTS])]
    scores = np.array([coherence(seeds, *reading) for reading in readings])
    rival = 1 + scores[1:].mean(axis=1).argmax()
    gain = scores[rival] - scores[0]
    z = gain.mean() / (gain.std() / np.sqrt(len(gain)) + 1e-12)
    runner_up, best = np.sort(scores.mean(axis=1))[-2:]
    if z > CLEAR_Z and best > (1 + CLEAR_GAIN) * runner_up:
        return GradientCheck("suspect", _describe(*readings[rival]))
    return GradientCheck("consistent" if z < -CLEAR_Z / 2 else "undecided")


def _describe(order: tuple[int, ...], signs: tuple[int, ...]) -> str:
    moved = ["xyz"[axis] for place, axis in enumerate(order) if axis != place]
    if not moved:
        return f"{'xyz'[signs.index(-1)]} flipped"
    if len(moved) == 2 and -1 not in signs:
        return f"{min(moved)} and {max(moved)} swapped"
    return f"(x, y, z) replaced by ({', '.join('-' * (s < 0) + 'xyz'[a] for a, s in zip(order, signs, strict=True))})"
