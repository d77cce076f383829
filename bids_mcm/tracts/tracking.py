"""Follow a tract through one scan's fascicles, with an atlas's streamlines as guides.

A streamline starts near one guide. The guide only chooses among the fascicles of a voxel, so the
path is the scan's own. The streamline is kept if it stays near its guide, and gets far towards both
of the guide's ends or stops at a lesion.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints1, Ints2, Ints3, floats
from bids_mcm.core.compiler import helper, inline, kernel
from bids_mcm.spatial.registration import Volume
from bids_mcm.tracts.bundles import Bundle
from bids_mcm.tracts.lesions import distances_to
from bids_mcm.utils.arrays import Array

STEP = 1.0  # mm
STEPS_PER_POINT = 2
MOST_POINTS = 150  # on either side of the seed
SEED_SPREAD = 3.0  # mm around the guide
FARTHEST = 12.0  # mm from the guide
MOST_DEGREES = 35.0  # between a fascicle and the heading
# A step needs a fascicle in this share of its surroundings.
LEAST_SUPPORT = 0.25
# A clinical scan misses some crossing fascicles, so this many steps may go straight on without one.
LONGEST_GAP = 3
LEAST_SPAN = 2 / 3  # of the guide's length
SHORTEST_STUMP = 20.0  # mm, for a streamline that ends at a lesion
NEAR_LESION = 4.0  # mm
SEEDS_AT_ONCE, MOST_SEEDS = 1000, 4000
ENOUGH = 1000  # streamlines of one tract
# A tract was not found if fewer than this share of its seeds gave a streamline.
LEAST_YIELD = 0.01
# Short paths also arise by chance, so it must yield this many times what shuffled fascicles do.
TIMES_CHANCE = 3

OUTSIDE, BARRIER = -1, -2


class FascicleField(NamedTuple):
    """`rows` leads from a voxel to its row of `axes` (voxels, L, 3), or is OUTSIDE or BARRIER."""

    rows: Ints3
    axes: Floats3
    to_voxels: Floats2


@dataclass(frozen=True)
class Streamlines:
    """All points in world mm, and how many of them each streamline has."""

    points: Array
    counts: Array

    def __len__(self) -> int:
        return len(self.counts)

    @property
    def median_length(self) -> float:
        along = np.cumsum(
            np.linalg.norm(np.diff(self.points, axis=0, prepend=0), axis=1), dtype=float
        )
        ends = np.cumsum(self.counts)
        return float(np.median(along[ends - 1] - along[ends - self.counts]))

    def voxel_count(self, affine: Array) -> int:
        """Of the voxels that the streamlines pass through."""
        places = apply_affine(floats(np.linalg.inv(affine)), self.points).T
        is_joined = np.ones(len(self.points) - 1, bool)
        is_joined[np.cumsum(self.counts)[:-1] - 1] = False
        middles = np.compress(is_joined, places[:, :-1] + places[:, 1:], axis=1) / 2
        indices = np.rint(np.hstack([places, middles]), order="C").astype(int)
        indices -= indices.min(axis=1, keepdims=True)
        visited = np.zeros(indices.max(axis=1) + 1, bool)
        visited[tuple(indices)] = True
        return int(visited.sum())


@dataclass(frozen=True)
class Tracker:
    """`directions` is (voxels of the mask, L, 3) in world axes, and zero in unused slots.

    No streamline enters the `fluid` of the `damage`. Both are masks on the same grid.
    """

    mask: Array
    affine: Array
    directions: Array
    damage: Array
    fluid: Array

    @cached_property
    def _tissue(self) -> FascicleField:
        rows = np.where(self.mask, np.cumsum(self.mask).reshape(self.mask.shape) - 1, OUTSIDE)
        rows[self.damage & self.fluid] = BARRIER
        to_voxels = np.linalg.inv(self.affine)
        to_voxels[:3, 3] += 1
        padded = np.ascontiguousarray(np.pad(rows, 1, constant_values=OUTSIDE))
        return FascicleField(padded, floats(self.directions), floats(to_voxels))

    @cached_property
    def _shuffled(self) -> FascicleField:
        order = np.random.default_rng(0).permutation(len(self.directions))
        return self._tissue._replace(axes=floats(self.directions[order]))

    @cached_property
    def _brain(self) -> Array:
        return np.pad(self.mask | self.damage, 1)

    @cached_property
    def to_damage(self) -> Volume | None:
        return distances_to(self.damage, self.affine) if self.damage.any() else None

    def track(self, bundle: Bundle, rng: np.random.Generator) -> Streamlines | None:
        """None if the scan does not hold the tract."""
        places = np.rint(apply_affine(self._tissue.to_voxels, bundle.points)).astype(int)
        places = np.clip(places, 0, np.array(self._brain.shape) - 1)
        guides = bundle.only(self._brain[tuple(places.T)])
        if not len(guides.points):
            return None
        batches: list[Streamlines] = []
        while sum(map(len, batches)) < ENOUGH and len(batches) * SEEDS_AT_ONCE < MOST_SEEDS:
            batches.append(self._from_seeds(self._tissue, guides, rng))
        by_chance = len(self._from_seeds(self._shuffled, guides, rng))
        least = max(LEAST_YIELD * SEEDS_AT_ONCE, TIMES_CHANCE * by_chance)
        if np.mean([len(each) for each in batches]) < least:
            return None
        points = np.concatenate([each.points for each in batches])
        return Streamlines(points, np.concatenate([each.counts for each in batches]))

    def _from_seeds(
        self, tissue: FascicleField, guides: Bundle, rng: np.random.Generator
    ) -> Streamlines:
        at = rng.integers(len(guides.points), size=SEEDS_AT_ONCE)
        seeds = guides.points[at] + rng.normal(0, SEED_SPREAD, (SEEDS_AT_ONCE, 3))
        first = np.searchsorted(guides.lines, guides.lines[at], "left")
        last = np.searchsorted(guides.lines, guides.lines[at], "right") - 1
        # By seed and side: backwards along the guide, then forwards.
        limits = np.column_stack([first, last])
        points = np.empty((SEEDS_AT_ONCE, 2 * MOST_POINTS + 1, 3), np.float32)
        counts = np.empty((SEEDS_AT_ONCE, 2), np.int64)
        reached = np.empty((SEEDS_AT_ONCE, 2), np.int64)
        guide = floats(np.column_stack([guides.points, guides.tangents]))
        # One side may fall short by this many rows at most, unless it can end at a lesion.
        slack = (last - first) * (1 if self.to_damage else 1 - LEAST_SPAN)
        _track(tissue, guide, floats(seeds), at, limits, floats(slack), points, counts, reached)

        ends = MOST_POINTS + counts * np.array([-1, 1])
        if self.to_damage is not None:
            tips = np.take_along_axis(points, ends[..., None], axis=1)
            is_stump = self.to_damage.at(tips, mode="nearest") < NEAR_LESION
            is_long = counts.sum(axis=1) * STEP * STEPS_PER_POINT >= SHORTEST_STUMP
            reached = np.where(is_stump & is_long[:, None], limits, reached)
        spans = (reached[:, 1] - reached[:, 0]) / np.maximum(last - first, 1)
        good = np.flatnonzero((spans >= LEAST_SPAN) & (counts.sum(axis=1) >= 2))
        places = np.arange(points.shape[1])
        is_used = (places >= ends[good, :1]) & (places <= ends[good, 1:])
        return Streamlines(points[good][is_used], is_used.sum(axis=1))


@kernel
def _track(
    tissue: FascicleField,
    guide: Floats2,
    seeds: Floats2,
    starts: Ints1,
    limits: Ints2,
    slack: Floats1,
    points: Floats3,
    counts: Ints2,
    reached: Ints2,
) -> None:
    """A row of the `guide` is a point and its tangent. A seed lies in the middle of its `points`.

    For each side it gives the number of points, and the guide's row beside the last one.
    """
    for n in range(len(seeds)):
        for axis in range(3):
            points[n, MOST_POINTS, axis] = seeds[n, axis]
        counts[n] = 0
        reached[n] = starts[n]
        for side in range(2):
            way = 2 * side - 1
            count, row = _follow(tissue, guide, starts[n], limits[n, side], way, points[n])
            counts[n, side] = count
            reached[n, side] = row
            if abs(limits[n, side] - row) > slack[n]:
                break


@helper
def _follow(
    tissue: FascicleField, guide: Floats2, row: int, limit: int, way: int, points: Floats2
) -> tuple[int, int]:
    """From the seed along the guide's rows, upwards if `way` is 1 and downwards if it is -1."""
    x, y, z = points[MOST_POINTS, 0], points[MOST_POINTS, 1], points[MOST_POINTS, 2]
    dx, dy, dz = way * guide[row, 3], way * guide[row, 4], way * guide[row, 5]
    count = 0
    reached = row
    gap = 0
    for step in range(MOST_POINTS * STEPS_PER_POINT + 1):
        # The heading lies between the last step and the guide.
        hx, hy, hz = _unit(
            dx + way * guide[row, 3], dy + way * guide[row, 4], dz + way * guide[row, 5]
        )
        support, fx, fy, fz = _fascicle_towards(tissue, x, y, z, hx, hy, hz)
        gap = 0 if support >= LEAST_SUPPORT else gap + 1
        if support < 0 or gap > LONGEST_GAP or (gap > 0 and step == 0):
            break
        if step % STEPS_PER_POINT == 0:
            number = step // STEPS_PER_POINT
            place = MOST_POINTS + way * number
            points[place, 0], points[place, 1], points[place, 2] = x, y, z
            if gap == 0:  # a streamline ends on a fascicle
                count = number
                reached = row
        if gap == 0:
            dx, dy, dz = _unit(fx, fy, fz)
        x, y, z = x + STEP * dx, y + STEP * dy, z + STEP * dz
        while row != limit and way * _ahead_of(guide, row, x, y, z) > STEP:
            row += way
        distance = (x - guide[row, 0]) ** 2 + (y - guide[row, 1]) ** 2 + (z - guide[row, 2]) ** 2
        if distance > FARTHEST**2:
            break
    return count, reached


@inline
def _ahead_of(guide: Floats2, row: int, x: float, y: float, z: float) -> float:
    """How far a point lies beyond one of the guide's, along its tangent."""
    along = (x - guide[row, 0]) * guide[row, 3] + (y - guide[row, 1]) * guide[row, 4]
    return float(along + (z - guide[row, 2]) * guide[row, 5])


@inline
def _unit(x: float, y: float, z: float) -> tuple[float, float, float]:
    length = max(np.sqrt(x * x + y * y + z * z), 1e-9)
    return x / length, y / length, z / length


@inline
def _fascicle_towards(
    tissue: FascicleField, x: float, y: float, z: float, hx: float, hy: float, hz: float
) -> tuple[float, float, float, float]:
    """The share of the eight voxels around a point that have a fascicle near the heading, and
    those fascicles' sum. The share is -1 where no streamline may go.
    """
    matrix, rows, axes = tissue.to_voxels, tissue.rows, tissue.axes
    u = matrix[0, 0] * x + matrix[0, 1] * y + matrix[0, 2] * z + matrix[0, 3]
    v = matrix[1, 0] * x + matrix[1, 1] * y + matrix[1, 2] * z + matrix[1, 3]
    w = matrix[2, 0] * x + matrix[2, 1] * y + matrix[2, 2] * z + matrix[2, 3]
    in_grid = 0 <= u < rows.shape[0] - 1 and 0 <= v < rows.shape[1] - 1
    if not (in_grid and 0 <= w < rows.shape[2] - 1):
        return -1.0, 0.0, 0.0, 0.0
    if rows[int(u + 0.5), int(v + 0.5), int(w + 0.5)] < 0:
        return -1.0, 0.0, 0.0, 0.0
    least_cosine = np.cos(np.radians(MOST_DEGREES))
    support = sum_x = sum_y = sum_z = 0.0
    for i in range(int(u), int(u) + 2):
        for j in range(int(v), int(v) + 2):
            for k in range(int(w), int(w) + 2):
                row = rows[i, j, k]
                if row < 0:
                    continue
                best = 0
                closest = 0.0
                for slot in range(axes.shape[1]):
                    cosine = axes[row, slot, 0] * hx + axes[row, slot, 1] * hy
                    cosine += axes[row, slot, 2] * hz
                    if abs(cosine) > abs(closest):
                        best = slot
                        closest = cosine
                if abs(closest) > least_cosine:
                    weight = (1 - abs(u - i)) * (1 - abs(v - j)) * (1 - abs(w - k))
                    support += weight
                    signed = weight if closest > 0 else -weight
                    sum_x += signed * axes[row, best, 0]
                    sum_y += signed * axes[row, best, 1]
                    sum_z += signed * axes[row, best, 2]
    return support, sum_x, sum_y, sum_z
