"""The compiled steps of atlas-guided tractography.

Each streamline follows the scan's fascicles beside one atlas streamline, its *guide*. Several
streamlines advance at once, one in each SIMD *lane*.
"""

from typing import NamedTuple

import numpy as np

from bids_mcm.core.arguments import Floats2, Floats3, Ints1, Ints2, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import (
    WIDTH,
    Lanes,
    Mask,
    Rows,
    bits,
    floor,
    gather,
    minimum,
    nearest,
    rows_from,
    splat,
    sqrt,
    stack_array,
    stack_rows,
    where,
)
from bids_mcm.core.vecmath import Vector, dot, scaled, vector_at
from bids_mcm.spatial.lane_sampling import clamped, transformed
from bids_mcm.utils.arrays import Array

STEP = 2.0  # mm
MOST_STEPS = 150  # on either side of the seed
# A fascicle is followed if it lies within this angle of the heading. The heading is the sum of the
# last step's direction and this many times the guide's.
MOST_DEGREES, GUIDE_WEIGHT = 35.0, 3.0
# A step needs such a fascicle in this share of its surroundings.
LEAST_SUPPORT = 0.25
# A clinical scan misses some crossing fascicles, so a streamline may go on along its guide without
# one. These are the most such steps in a row within white matter, and elsewhere.
LONGEST_GAP, LONGEST_GAP_ELSEWHERE = 6, 1

# The kinds of voxel. No streamline enters a closed one. One may end in a lesion as in white matter,
# but must not be carried across it without fascicles.
CLOSED, OPEN, LESION, WHITE = range(4)
# The columns of `halves`: the steps up to the last one along a fascicle, and up to the last such
# one in white matter; the guide's row beside the former, and the steps before it that had none.
STEPS, STEPS_TO_KEEP, GUIDE_ROW, UNSUPPORTED = range(4)
# Where a lane's state lies. The first two are vectors.
_POSITION, _DIRECTION = 0, 3
_ROW, _LIMIT, _COUNT, _GAP, _BRIDGED, _KIND, _STATE_SIZE = range(6, 13)
_LEAST_COSINE = np.cos(np.radians(MOST_DEGREES))
# A direction is one float32 whose three bytes are its components. That keeps it to a third of a
# degree, and lets all voxels along a tract stay in the cache.
_BYTE, _UNIT = 256, 127


class FascicleField(NamedTuple):
    """The fascicles of a scan, packed for tracking.

    `voxels` has shape (X · Y, Z, 1 + L), and holds each voxel's kind and then its packed fascicles.
    """

    voxels: Floats3
    height: int
    to_voxels: Floats2

    @classmethod
    def of(cls, mask: Array, affine: Array, kinds: Array, directions: Array) -> "FascicleField":
        """Pack a scan's fascicle `directions` (voxels, L, 3) and tissue `kinds` for quick tracking.

        Each direction is rounded to three bytes and stored in one float32. The grid is the mask's
        bounding box within a border of closed voxels.
        """
        indices = np.argwhere(mask)
        corner = indices.min(axis=0) - 1
        shape = indices.max(axis=0) + 2 - corner
        is_open = (kinds != CLOSED)[:, None]
        packed = (np.rint(_UNIT * directions) @ [_BYTE**2, _BYTE, 1]) * is_open
        voxels = np.zeros((*shape, 1 + directions.shape[1]), np.float32)
        voxels[tuple((indices - corner).T)] = np.column_stack([kinds, packed])
        to_voxels = np.linalg.inv(affine)
        to_voxels[:3, 3] -= corner
        return cls(voxels.reshape(-1, *voxels.shape[2:]), int(shape[1]), floats(to_voxels))


@kernel
def follow_guides(
    field: FascicleField,
    guides: Floats2,
    chosen: Ints1,
    starts: Ints1,
    limits: Ints1,
    way: int,
    lines: Floats3,
    halves: Ints2,
) -> None:
    """Track streamlines from their seeds in one direction, each beside an atlas streamline (guide).

    Several grow at once, one in each SIMD lane. A lane that has finished takes the next seed.

    Parameters
    ----------
    field : FascicleField
        The scan.
    guides : ndarray of shape (points, 7)
        Each point of the guides in world mm, its unit tangent, and the farthest that a streamline
        may lie from it.
    chosen : ndarray of int
        The seeds to grow.
    starts, limits : ndarray of shape (seeds,)
        The row of `guides` beside each seed, and the row at which its guide ends on this side.
    way : int
        1 to go up the guides' rows, and -1 to go down.
    lines : ndarray of shape (seeds, 2 · MOST_STEPS + 1, 3)
        Each seed lies in the middle of its row, and the new points are written from there outwards.
    halves : ndarray of shape (seeds, 4)
        Receives how each half went, in the columns STEPS to UNSUPPORTED.
    """
    state = stack_rows(_STATE_SIZE)
    for entry in range(_STATE_SIZE):
        state[entry] = 0.0
    seeds = stack_array((WIDTH,), np.int64)
    taken = 0
    while True:
        for lane in range(WIDTH):
            if state[_KIND, lane] == CLOSED and taken < len(chosen):
                seed = seeds[lane] = chosen[taken]
                taken += 1
                for axis in range(3):
                    state[_POSITION + axis, lane] = lines[seed, MOST_STEPS, axis]
                    state[_DIRECTION + axis, lane] = way * guides[starts[seed], 3 + axis]
                state[_ROW, lane], state[_LIMIT, lane] = starts[seed], limits[seed]
                state[_COUNT, lane] = state[_GAP, lane] = state[_BRIDGED, lane] = 0
                state[_KIND, lane] = OPEN
                halves[seed, :] = 0
                halves[seed, GUIDE_ROW] = starts[seed]
        if not bits(state[_KIND] > CLOSED):
            return
        _step(field, guides, way, state)
        for lane in range(WIDTH):
            if state[_KIND, lane] == CLOSED:
                continue
            seed, count = seeds[lane], int(state[_COUNT, lane])
            for axis in range(3):
                lines[seed, MOST_STEPS + way * count, axis] = state[_POSITION + axis, lane]
            if state[_GAP, lane] == 0:
                halves[seed, STEPS] = count
                halves[seed, GUIDE_ROW] = state[_ROW, lane]
                halves[seed, UNSUPPORTED] = state[_BRIDGED, lane]
                if state[_KIND, lane] >= LESION:
                    halves[seed, STEPS_TO_KEEP] = count


@inline
def _step(field: FascicleField, guides: Floats2, way: int, state: Rows) -> None:
    """Advance several streamlines by one step, and set the kind CLOSED on those that must end.

    Each follows the scan's fascicle that is nearest to a blend of its last direction and that of
    its atlas streamline (guide). Where there is none, it follows that blend for a few steps. It
    ends if it strays too far from its guide. The fascicles are read where the middle of the step
    would lie if it went straight on. That follows a bend as well as steps of half the length do.
    """
    position, direction = vector_at(state + _POSITION), vector_at(state + _DIRECTION)
    row, count = state[_ROW], state[_COUNT] + 1.0
    middle = _in_grid(field, _plus(position, STEP / 2, direction))
    kind = _kind_at(field, middle)
    is_open = _kind_at(field, _in_grid(field, position)) > CLOSED  # which a seed need not be
    heading = _unit(_plus(direction, way * GUIDE_WEIGHT, _guide_vector(guides, row, 3)))
    support, fascicle = _fascicle_towards(field, middle, heading)
    is_supported = support >= LEAST_SUPPORT
    longer_gap = state[_GAP] + where(kind >= WHITE, 1.0, LONGEST_GAP / LONGEST_GAP_ELSEWHERE)
    gap = where(is_supported, 0.0, longer_gap)
    direction = _either(is_supported, _unit(fascicle), heading)
    position = _plus(position, STEP, direction)
    row, offset = _row_beside(guides, position, row, state[_LIMIT], way)

    tolerance = gather(rows_from(guides, 6), guides.shape[1], row, splat(0.0))
    goes_on = (state[_KIND] > CLOSED) & (kind > CLOSED) & (count <= MOST_STEPS)
    goes_on = goes_on & is_open & (gap <= LONGEST_GAP) & (is_supported | (count > 1.0))
    goes_on = goes_on & (dot(offset, offset) <= tolerance * tolerance)
    state[_KIND] = where(goes_on, _kind_at(field, _in_grid(field, position)), CLOSED)
    for axis in range(3):
        state[_POSITION + axis], state[_DIRECTION + axis] = position[axis], direction[axis]
    state[_ROW], state[_COUNT], state[_GAP] = row, count, gap
    state[_BRIDGED] += where(is_supported, 0.0, 1.0)


@inline
def _row_beside(
    guides: Floats2, position: Vector, row: Lanes, limit: Lanes, way: int
) -> tuple[Lanes, Vector]:
    """Find the first point of an atlas streamline that the tracked `position` has not yet passed.

    The search goes from `row` towards `limit`, in the direction `way`. Return that row of `guides`,
    and the position's offset from it.
    """
    while True:
        offset = _plus(position, -1.0, _guide_vector(guides, row, 0))
        has_passed = way * dot(offset, _guide_vector(guides, row, 3)) > 0.0
        moves_on = has_passed & (way * (limit - row) > 0.0)
        if not bits(moves_on):
            return row, offset
        row += where(moves_on, way, 0.0)


@inline
def _fascicle_towards(field: FascicleField, place: Vector, heading: Vector) -> tuple[Lanes, Vector]:
    """Interpolate the fibre direction nearest to `heading` at `place`, given in voxel indices.

    Each of the eight surrounding voxels contributes its closest fascicle, if that lies within 35°.
    Return the total trilinear weight of those voxels, and the weighted sum of their directions.
    """
    planes, height, depth = _shape(field)
    i = minimum(floor(place[0]), planes - 2)
    j = minimum(floor(place[1]), height - 2)
    k = minimum(floor(place[2]), depth - 2)
    u, v, w = place[0] - i, place[1] - j, place[2] - k
    entries = field.voxels.shape[2]
    rows, columns = i * height + j, k * entries
    support = zero = splat(0.0)
    total = zero, zero, zero
    for corner in range(8):
        a, b, c = corner >> 2, (corner >> 1) & 1, corner & 1
        first = ((a * height + b) * depth + c) * entries
        best, closest = (zero, zero, zero), zero
        for slot in range(1, entries):
            packed = gather(rows_from(field.voxels, first + slot), depth * entries, rows, columns)
            axis = _unpacked(packed)
            cosine = dot(axis, heading)
            is_closer = abs(cosine) > abs(closest)
            best, closest = _either(is_closer, axis, best), where(is_closer, cosine, closest)
        weight = (u if a else 1.0 - u) * (v if b else 1.0 - v) * (w if c else 1.0 - w)
        weight = where(abs(closest) > _UNIT * _LEAST_COSINE, weight, 0.0)
        support += weight
        total = _plus(total, where(closest > 0.0, weight, -weight), best)
    return support, total


@inline
def _unpacked(packed: Lanes) -> Vector:
    """Decode a fibre direction whose three components are packed as bytes in one float32.

    The result has length _UNIT, or is zero where there is no fascicle.
    """
    x = nearest(packed * (1 / _BYTE**2))
    rest = packed - x * _BYTE**2
    y = nearest(rest * (1 / _BYTE))
    return x, y, rest - y * _BYTE


@inline
def _shape(field: FascicleField) -> tuple[int, int, int]:
    """Return the dimensions (X, Y, Z) of the grid of packed fascicles."""
    return len(field.voxels) // field.height, field.height, field.voxels.shape[1]


@inline
def _in_grid(field: FascicleField, point: Vector) -> Vector:
    """Convert a world point to voxel indices, clamped to the grid's border, where
    tracking stops.
    """
    planes, height, depth = _shape(field)
    u, v, w = transformed(field.to_voxels, point)
    return clamped(u, planes - 1), clamped(v, height - 1), clamped(w, depth - 1)


@inline
def _kind_at(field: FascicleField, place: Vector) -> Lanes:
    """Return the tissue kind (CLOSED, OPEN, LESION or WHITE) of the voxel nearest to `place`."""
    _, depth, entries = field.voxels.shape
    rows = nearest(place[0]) * field.height + nearest(place[1])
    return gather(rows_from(field.voxels, 0), depth * entries, rows, nearest(place[2]) * entries)


@inline
def _guide_vector(guides: Floats2, row: Lanes, column: int) -> Vector:
    """Read an atlas streamline's point (`column` 0) or tangent (`column` 3) at each
    lane's `row`.
    """
    width, zero = guides.shape[1], splat(0.0)
    return (
        gather(rows_from(guides, column), width, row, zero),
        gather(rows_from(guides, column + 1), width, row, zero),
        gather(rows_from(guides, column + 2), width, row, zero),
    )


@inline
def _plus(a: Vector, factor: Lanes, b: Vector) -> Vector:
    """Return the vector a + factor · b."""
    return a[0] + factor * b[0], a[1] + factor * b[1], a[2] + factor * b[2]


@inline
def _either(mask: Mask, a: Vector, b: Vector) -> Vector:
    """Select vector `a` in the SIMD lanes where `mask` is true, and `b` in the others."""
    return where(mask, a[0], b[0]), where(mask, a[1], b[1]), where(mask, a[2], b[2])


@inline
def _unit(a: Vector) -> Vector:
    """Scale a vector to unit length, leaving a zero vector zero."""
    return scaled(a, 1.0 / sqrt(dot(a, a) + 1e-12))
