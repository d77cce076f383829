"""Name the fascicles that lie in each tract of an atlas, and average values over tracts and along
them.

Each point of a streamline votes in the voxels around it, for the one fascicle that points its way.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_mcm.cohort.names import paired
from bids_mcm.core.compiler import Floats1, Floats2, Floats3, Ints1, floats, kernel
from bids_mcm.core.mixture import Array
from bids_mcm.spatial.registration import transform

NODES = 20
STEP = 2.0  # mm between the points of a streamline
# A vote falls off as a Gaussian of this many mm, as an atlas has few streamlines, and ends at twice
# that distance.
VOTE_SPREAD = 2.5
VOTE_DEGREES = 30.0
# A fascicle's weight is 1 where its votes reach this quantile of the tract's. Weights under the
# least are dropped.
FULL_WEIGHT_QUANTILE, LEAST_WEIGHT = 0.9, 0.02
# A tract with less weight than this many whole fascicles has no value.
LEAST_TRACT = 10.0
# A run must have measured this share of the weight of a tract or node, or its mean would be of
# other anatomy.
LEAST_MEASURED = 0.5
# Tracts that have this share of their weight in common cannot be told apart.
SHARED = 0.3
# A tract is named for a cluster only if its mean weight there reaches this.
LEAST_HELD = 0.05


@dataclass(frozen=True)
class Bundle:
    """The points of a tract's streamlines in world mm, each with its direction and its place from 0
    to 1.
    """

    points: Array
    tangents: Array
    places: Array

    @classmethod
    def of(cls, points: Array, lengths: Array) -> "Bundle":
        """From streamlines of `lengths` points each, in one array.

        They are resampled evenly and turned one way.

        That way is pyAFQ's: right to left, front to back or top to bottom, whichever parts the ends
        most.
        """
        points = points.astype(float)
        starts = np.cumsum(lengths) - lengths
        steps = np.linalg.norm(np.diff(points, axis=0, prepend=points[:1]), axis=1)
        steps[starts] = 0
        along = np.cumsum(steps)
        sizes = along[starts + lengths - 1] - along[starts]
        counts = np.ceil(sizes / STEP).astype(int)
        line = np.repeat(np.arange(len(counts)), counts)
        places = (
            np.arange(len(line)) - np.repeat(np.cumsum(counts) - counts, counts) + 0.5
        ) / counts[line]

        # The streamlines lie one after another on one axis, 1 mm apart, so that one interpolation
        # serves them all.
        distances = along + np.repeat(np.arange(len(lengths)), lengths)
        axes = np.ascontiguousarray(points.T)

        def at(lines: Array, shares: Array) -> Array:
            wanted = distances[starts[lines]] + shares * sizes[lines]
            return np.stack([np.interp(wanted, distances, axis) for axis in axes], axis=-1)

        before, after = (at(line, places + side / counts[line]) for side in (-0.5, 0.5))
        tangents = (after - before) / np.maximum(
            np.linalg.norm(after - before, axis=1, keepdims=True), 1e-9
        )
        sketches = at(np.arange(len(lengths))[:, None], np.linspace(0, 1, 9))
        places = np.where(_runs_backwards(sketches)[line], 1 - places, places)
        return cls(floats((before + after) / 2), floats(tangents), floats(places))

    @property
    def core(self) -> Array:
        """The mean position of each node, (NODES, 3)."""
        nodes = _node_of(self.places)
        counts = np.bincount(nodes, minlength=NODES)
        centres = np.arange(NODES)
        means = (
            np.bincount(nodes, x, NODES)[counts > 0] / counts[counts > 0] for x in self.points.T
        )
        return np.column_stack([np.interp(centres, centres[counts > 0], mean) for mean in means])


def running_alike(bundles: Mapping[str, Bundle]) -> dict[str, Bundle]:
    """The bundles, with each right one turned to run as the mirror image of its left partner."""
    names = list(bundles)
    turned = dict(bundles)
    for left, right in paired(names).values():
        left_core = bundles[names[left]].core
        right_core = bundles[names[right]].core
        mirrored = (left_core[-1] - left_core[0]) * [-1, 1, 1]
        if mirrored @ (right_core[-1] - right_core[0]) < 0:
            bundle = bundles[names[right]]
            turned[names[right]] = replace(bundle, places=1 - bundle.places)
    return turned


def _runs_backwards(sketches: Array) -> Array:
    """Which streamlines, given by a few points each, run against the way of the bundle's mean."""
    mean = sketches[
        np.argsort(np.linalg.norm(sketches[:, -1] - sketches[:, 0], axis=1))[len(sketches) // 2]
    ]
    for _ in range(3):
        forth, back = (
            np.linalg.norm(each - mean, axis=2).sum(axis=1)
            for each in (sketches, sketches[:, ::-1])
        )
        mean = np.where((back < forth)[:, None, None], sketches[:, ::-1], sketches).mean(axis=0)
    way = mean[-1] - mean[0]
    return np.asarray((back < forth) != (way[np.abs(way).argmax()] > 0))


def _node_of(places: Array) -> Array:
    return np.minimum(places * NODES, NODES - 1).astype(np.int64)


@dataclass(frozen=True)
class Tracts:
    """Entry i says that the fascicle `members[i]` lies in the tract `owners[i]`, with a weight and
    a place along it.

    Fascicles are numbered in C order over the used slots of a mask's voxels.
    """

    names: Sequence[str]
    owners: Array
    members: Array
    weights: Array
    places: Array
    in_view: Array  # (tracts, NODES): the share of the streamlines' points that lie in the mask
    cores: Array  # (tracts, NODES, 3), in world mm
    fascicle_count: int

    @cached_property
    def by_tract(self) -> sparse.csr_array:
        """The weights, (tracts, fascicles)."""
        return sparse.csr_array(
            (self.weights, (self.owners, self.members)), (len(self.names), self.fascicle_count)
        )

    @cached_property
    def _by_fascicle(self) -> sparse.csr_array:
        return sparse.csr_array(self.by_tract.T)

    @cached_property
    def by_node(self) -> sparse.csr_array:
        """The weights, (tracts · NODES, fascicles)."""
        rows = self.owners * NODES + _node_of(self.places)
        return sparse.csr_array(
            (self.weights, (rows, self.members)), (len(self.names) * NODES, self.fascicle_count)
        )

    @cached_property
    def companions(self) -> list[list[str]]:
        """For each tract, those that hold much of its weight too, the closest first."""
        weights = self.by_tract
        shared = (weights @ weights.T).toarray()
        shared /= np.maximum(shared.diagonal(), 1e-9)[:, None]
        np.fill_diagonal(shared, 0)
        return [
            [self.names[k] for k in np.argsort(-row, kind="stable") if row[k] >= SHARED]
            for row in shared
        ]

    def holding(self, members: Array, most: int = 3) -> list[str]:
        """The tracts in which most of these fascicles lie."""
        shares = self._by_fascicle[members].sum(axis=0) / len(members)
        least = max(LEAST_HELD, shares.max(initial=0) / 3)
        return [
            self.names[k] for k in np.argsort(-shares, kind="stable")[:most] if shares[k] >= least
        ]


def find_tracts(
    bundles: Mapping[str, Bundle], mask: Array, affine: Array, directions: Array, eligible: Array
) -> Tracts:
    """Give the `eligible` fascicles of a `mask` their weights.

    `directions` is (voxels, L, 3), zero in unused slots.
    """
    present = directions.any(axis=-1)
    spacing = np.linalg.norm(affine[:3, :3], axis=0)
    # Mice have smaller tracts.
    spread = max(VOTE_SPREAD, 0.5 * spacing.max()) if spacing.min() > 0.5 else spacing.max()
    reach = np.ceil(2 * spread / spacing).astype(np.int64)
    row_of = np.pad(
        np.where(mask, np.cumsum(mask).reshape(mask.shape) - 1, -1),
        [(2 * n, 2 * n) for n in reach],
        constant_values=-1,
    )
    axes = floats(directions)
    scale = floats(spacing / spread)
    fascicle = np.cumsum(present.ravel()) - 1
    entries = []
    in_view = []
    for number, bundle in enumerate(bundles.values()):
        indices = transform(np.linalg.inv(affine), bundle.points) + 2 * reach
        near = ((indices >= reach) & (indices <= row_of.shape - reach - 1)).all(axis=1)
        inside = np.zeros(len(near))
        inside[near] = row_of[tuple(np.rint(indices[near]).astype(int).T)] >= 0
        nodes = _node_of(bundle.places)
        in_view.append(
            np.bincount(nodes, inside, NODES) / np.maximum(np.bincount(nodes, minlength=NODES), 1)
        )
        sums = np.zeros((present.size, 2), np.float32)
        voters = floats(np.column_stack([indices, bundle.tangents, bundle.places])[near])
        _vote(voters, row_of.ravel(), np.array(row_of.shape), reach, scale, axes, sums)
        slots = np.flatnonzero(sums[:, 0])
        slots = slots[eligible[fascicle[slots]]]
        if len(slots):
            votes = sums[slots, 0]
            weights = np.minimum(votes / np.quantile(votes, FULL_WEIGHT_QUANTILE), 1)
            kept = (weights >= LEAST_WEIGHT) & (weights.sum() >= LEAST_TRACT) & inside.any()
            entries.append(
                (
                    np.full(kept.sum(), number),
                    fascicle[slots[kept]],
                    weights[kept],
                    (sums[slots, 1] / votes)[kept],
                )
            )
    owners, members, weights, places = map(
        np.concatenate, zip(*entries, ([], [], [], []), strict=True)
    )
    cores = floats([bundle.core for bundle in bundles.values()])
    numbers = owners.astype(np.int32), members.astype(np.int32)
    return Tracts(
        list(bundles),
        *numbers,
        floats(weights),
        floats(places),
        floats(in_view),
        cores,
        int(present.sum()),
    )


@kernel
def _vote(
    voters: Floats2,
    row_of: Ints1,
    shape: Ints1,
    reach: Ints1,
    scale: Floats1,
    axes: Floats3,
    sums: Floats2,
) -> None:
    """A voter is a position in voxels, a direction and a place.

    A slot sums its votes, and votes × places.
    """
    least_cosine = np.cos(np.radians(VOTE_DEGREES))
    slots = axes.shape[1]
    for n in range(len(voters)):
        x, y, z = voters[n, 0], voters[n, 1], voters[n, 2]
        for i in range(int(x) + 1 - reach[0], int(x) + 1 + reach[0]):
            for j in range(int(y) + 1 - reach[1], int(y) + 1 + reach[1]):
                for k in range(int(z) + 1 - reach[2], int(z) + 1 + reach[2]):
                    distance = (
                        ((i - x) * scale[0]) ** 2
                        + ((j - y) * scale[1]) ** 2
                        + ((k - z) * scale[2]) ** 2
                    )
                    row = row_of[(i * shape[1] + j) * shape[2] + k]
                    if distance > 4 or row < 0:
                        continue
                    best = -1
                    closest = least_cosine
                    for slot in range(slots):
                        cosine = (
                            axes[row, slot, 0] * voters[n, 3] + axes[row, slot, 1] * voters[n, 4]
                        )
                        cosine = abs(cosine + axes[row, slot, 2] * voters[n, 5])
                        if cosine > closest:
                            best = slot
                            closest = cosine
                    if best >= 0:
                        vote = np.exp(-0.5 * distance)
                        sums[row * slots + best, 0] += vote
                        sums[row * slots + best, 1] += vote * voters[n, 6]


def weighted_means(
    weights: sparse.csr_array, values: Array, typical: Array | None = None
) -> tuple[Array, Array]:
    """Each row's mean of `values`, which are NaN where not measured; and the share of its weight
    that was measured.

    The mean is NaN if that share is small. With the `typical` values, it is corrected for which
    part is missing.
    """
    known = np.isfinite(values)
    columns = [np.where(known, values, 0), known, np.ones(len(values))]
    if typical is not None:
        columns += [typical * known, typical]
    sums = (weights @ np.column_stack(columns).astype(float)).T
    measured = sums[1] / np.maximum(sums[2], 1e-12)
    support = sums[1] if typical is None else sums[2] * sums[3] / np.maximum(sums[4], 1e-12)
    return sums[0] / np.where(measured >= LEAST_MEASURED, support, np.nan), measured


def node_graph(tract_count: int) -> sparse.csr_array:
    """Joins each node to the next of its tract."""
    return sparse.csr_array(
        sparse.kron(sparse.eye_array(tract_count), sparse.eye_array(NODES, k=1))
    )
