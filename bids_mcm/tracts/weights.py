"""Assign a scan's fascicles (fixels) to the tracts of an atlas.

Each point of a streamline votes in the voxels around it, for the one fascicle that points its way.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints1, Ints3, floats
from bids_mcm.core.compiler import kernel
from bids_mcm.core.lanes import stack_array
from bids_mcm.tracts.bundles import NODES, Bundle, Paths, Tracts, node_of
from bids_mcm.utils.arrays import Array

# A vote falls off as a Gaussian of this many mm, as an atlas has few streamlines, and ends at twice
# that distance.
VOTE_SPREAD = 2.5
VOTE_DEGREES = 30.0
# A fascicle's weight is 1 where its votes reach this quantile of the tract's. Weights under the
# least are dropped.
FULL_WEIGHT_QUANTILE, LEAST_WEIGHT = 0.9, 0.02
# A tract with less weight than this many whole fascicles has no value.
LEAST_TRACT = 10.0


@dataclass(frozen=True)
class _Members:
    """The fascicles of one tract, each with its weight and its position (0 to 1) along
    the tract.
    """

    numbers: Array
    weights: Array
    places: Array


@dataclass(frozen=True)
class TractWeighting:
    """Assigns the fascicles of a `mask` to tracts, by the votes of an atlas's streamlines.

    `directions` has shape (voxels, L, 3), and is zero in unused slots. A `damaged` voxel has one
    more slot, which stands for the fascicles that are gone from it. It gets the votes that no
    fascicle there takes.
    """

    mask: Array
    affine: Array
    directions: Array
    damaged: Array | None = None

    @cached_property
    def present(self) -> Array:
        """A mask (voxels, L + 1) of the fascicles that exist, which are numbered in its C order.

        The last column marks damaged voxels, where it stands for the fibres that were lost.
        """
        gone = np.zeros(len(self.directions), bool) if self.damaged is None else self.damaged
        return np.column_stack([self.directions.any(axis=-1), gone])

    @cached_property
    def _numbers(self) -> Array:
        """The running number of each existing fascicle, with shape (voxels, L + 1)."""
        return np.cumsum(self.present).reshape(self.present.shape) - 1

    @cached_property
    def _rows(self) -> Array:
        """An image of each voxel's index within the mask, which is -1 outside it."""
        rows = np.full(self.mask.shape, -1)
        rows[self.mask] = np.arange(len(self.directions))
        return rows

    @cached_property
    def _axes(self) -> Array:
        """The fascicles' directions as contiguous float32, for the compiled loop."""
        return floats(self.directions)

    @cached_property
    def _spread(self) -> Array:
        """The Gaussian width with which a streamline point reaches its neighbours, in voxels per
        axis.
        """
        spacing = np.linalg.norm(self.affine[:3, :3], axis=0)
        # Mice have smaller tracts.
        spread = max(VOTE_SPREAD, 0.5 * spacing.max()) if spacing.min() > 0.5 else spacing.max()
        return floats(spread / spacing)

    @cached_property
    def _vote_buffers(self) -> tuple[Array, Array]:
        """Zeroed working arrays in which one tract's votes are summed.

        They are reused for each tract.
        """
        return np.zeros((*self.present.shape, 2), np.float32), np.zeros(len(self.present), np.int64)

    def rows_at(self, points: Array) -> Array:
        """Return the index within the mask of the voxel at each world point (n, 3), or -1 outside
        it.
        """
        places = np.rint(apply_affine(np.linalg.inv(self.affine), points)).astype(int)
        in_grid = ((places >= 0) & (places < self.mask.shape)).all(axis=1)
        rows = np.full(len(points), -1)
        rows[in_grid] = self._rows[tuple(places[in_grid].T)]
        return rows

    def agreement(self, bundle: Bundle) -> float:
        """Return the share of an atlas bundle's points that have a fascicle within 30° of their
        tangent.

        Only points in the mask count. A low share suggests that the bundle is misplaced.
        """
        rows = self.rows_at(bundle.points)
        inside = rows >= 0
        cosines = np.einsum("nla,na->nl", self._axes[rows[inside]], bundle.tangents[inside])
        follows = np.abs(cosines).max(axis=1, initial=0) > np.cos(np.radians(VOTE_DEGREES))
        return float(follows.mean()) if inside.any() else np.nan

    def tracts(self, bundles: Mapping[str, Bundle], eligible: Array | None = None) -> Tracts:
        """Give each fascicle a weight from 0 to 1 in each atlas bundle, and a position along it.

        If `eligible` (fascicles,) is given, only those fascicles get a weight.
        """
        members = []
        in_view = []
        paths = []
        for bundle in bundles.values():
            rows = self.rows_at(bundle.points)
            nodes = node_of(bundle.places)
            points_by_node = np.maximum(np.bincount(nodes, minlength=NODES), 1)
            in_view.append(np.bincount(nodes, rows >= 0, NODES) / points_by_node)
            members.append(self._members(bundle, eligible) if (rows >= 0).any() else _NO_MEMBERS)
            paths.append((bundle.lines[rows >= 0], rows[rows >= 0].astype(np.int32)))
        sizes = [len(each.numbers) for each in members]
        return Tracts(
            names=list(bundles),
            owners=np.repeat(np.arange(len(sizes), dtype=np.int32), sizes),
            members=np.concatenate([each.numbers for each in members]).astype(np.int32),
            weights=floats(np.concatenate([each.weights for each in members])),
            places=floats(np.concatenate([each.places for each in members])),
            in_view=floats(in_view),
            cores=floats([bundle.core for bundle in bundles.values()]),
            fascicle_count=int(self.present.sum()),
            paths=_joined(paths),
        )

    def _members(self, bundle: Bundle, eligible: Array | None) -> _Members:
        """Find the fascicles of one atlas bundle, with their weights and positions along it.

        Each streamline point votes for the nearby fascicles that point its way. A fascicle's weight
        is its votes over the 90th percentile of the bundle's, capped at 1. A bundle with too little
        weight gets no fascicles.
        """
        rows, votes, placed_votes = self._count(bundle)
        votes = votes * self._validity(rows, votes)
        numbers = self._numbers[rows]
        used = votes > 0
        if eligible is not None:
            used[used] = eligible[numbers[used]]
        if not used.any():
            return _NO_MEMBERS
        weights = np.minimum(votes[used] / np.quantile(votes[used], FULL_WEIGHT_QUANTILE), 1)
        if weights.sum() < LEAST_TRACT:
            return _NO_MEMBERS
        kept = weights >= LEAST_WEIGHT
        return _Members(numbers[used][kept], weights[kept], placed_votes[used][kept])

    def _count(self, bundle: Bundle) -> tuple[Array, Array, Array]:
        """Let each point of an atlas bundle vote for the nearby fascicles that point its way.

        Return the indices of the voxels that got votes and, as (those voxels, L + 1), each
        fascicle's votes and the mean position along the tract of its voters.
        """
        places = apply_affine(np.linalg.inv(self.affine), bundle.points)
        voters = floats(np.column_stack([places, bundle.tangents, bundle.places]))
        sums, voted = self._vote_buffers
        _vote(voters, self._rows, self._spread, self._axes, sums, voted)
        rows = np.flatnonzero(voted)
        votes, placed = np.moveaxis(sums.take(rows, axis=0), -1, 0)
        sums[rows] = voted[rows] = 0
        return rows, votes, placed / np.maximum(votes, 1e-30)

    def _validity(self, rows: Array, votes: Array) -> Array:
        """Return the factor on each of a bundle's `votes` (voxels, L + 1) for a voxel's fascicles.

        The last column holds the votes of streamline points that matched no fascicle. They stand
        for lost fibres, and count only in damaged voxels where they outnumber the others. Even in
        healthy tissue some votes find no fascicle, so those for a lost one count only as much as
        the tract's votes succeed elsewhere.
        """
        validity = np.ones_like(votes)
        is_damaged = self.present[rows, -1]
        found = votes[:, :-1].sum(axis=1)
        # A lesion takes mostly the tract's core, where they succeed more often than at its rim.
        totals = votes[~is_damaged].sum(axis=1)
        success = found[~is_damaged] @ totals / (totals @ totals) if totals.any() else 1.0
        validity[:, -1] = np.where(is_damaged & (votes[:, -1] > found), success, 0)
        return validity


_NO_MEMBERS = _Members(np.zeros(0, int), np.zeros(0), np.zeros(0))


def _joined(paths: list[tuple[Array, Array]]) -> Paths:
    """Join each tract's streamline numbers and voxels, given point by point, into one `Paths`."""
    lines = []
    owners: list[int] = []
    for tract, (own_lines, _) in enumerate(paths):
        is_new = np.diff(own_lines, prepend=-1) > 0
        lines.append((len(owners) + np.cumsum(is_new) - 1).astype(np.int32))
        owners += [tract] * int(is_new.sum())
    voxels = np.concatenate([rows for _, rows in paths])
    return Paths(np.concatenate(lines), voxels, np.array(owners, np.int32))


@kernel
def _vote(
    voters: Floats2, rows: Ints3, spread: Floats1, axes: Floats3, sums: Floats3, voted: Ints1
) -> None:
    """Let each streamline point vote for the best-aligned fascicle in each voxel around it.

    A row of `voters` is a point's voxel coordinates, tangent and position along its tract. Votes
    fall off as a Gaussian of width `spread`. `sums` (voxels, fascicles + 1, 2) collects the votes,
    and the votes times the positions. Its last entry in each voxel takes those that match no
    fascicle.
    """
    least_cosine = np.float32(np.cos(np.radians(VOTE_DEGREES)))
    slots = axes.shape[1]
    width = 2 * int(np.ceil(2 * max(spread[0], spread[1], spread[2])))
    # A Gaussian is a product over the axes, so each axis's factors are worked out once.
    squares = stack_array((3, width), np.float32)
    factors = stack_array((3, width), np.float32)
    first = stack_array((3,), np.int64)
    counts = stack_array((3,), np.int64)
    for n in range(len(voters)):
        for axis in range(3):
            centre = voters[n, axis]
            first[axis] = max(int(np.floor(centre)) + 1 - width // 2, 0)
            beyond = min(int(np.floor(centre)) + 1 + width // 2, rows.shape[axis])
            counts[axis] = beyond - first[axis]
            for step in range(counts[axis]):
                squares[axis, step] = ((first[axis] + step - centre) / spread[axis]) ** 2
                factors[axis, step] = np.exp(np.float32(-0.5) * squares[axis, step])
        x, y, z = voters[n, 3], voters[n, 4], voters[n, 5]
        for i in range(counts[0]):
            for j in range(counts[1]):
                for k in range(counts[2]):
                    if squares[0, i] + squares[1, j] + squares[2, k] > 4:
                        continue
                    row = rows[first[0] + i, first[1] + j, first[2] + k]
                    if row < 0:
                        continue
                    best = slots
                    closest = least_cosine
                    for slot in range(slots):
                        cosine = axes[row, slot, 0] * x + axes[row, slot, 1] * y
                        cosine = abs(cosine + axes[row, slot, 2] * z)
                        if cosine > closest:
                            best = slot
                            closest = cosine
                    vote = factors[0, i] * factors[1, j] * factors[2, k]
                    sums[row, best, 0] += vote
                    sums[row, best, 1] += vote * voters[n, 6]
                    voted[row] = 1
