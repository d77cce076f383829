"""Bundles of streamlines, the fascicles that belong to each, and averages over them."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_mcm.core.arguments import floats
from bids_mcm.tracts.names import paired
from bids_mcm.utils.arrays import Array

NODES = 20
STEP = 2.0  # mm between the points of a streamline
# Tracts that have this share of their weight in common cannot be told apart.
SHARED = 0.3
# A tract is named for a cluster only if its mean weight there reaches this.
LEAST_HELD = 0.05


@dataclass(frozen=True)
class Bundle:
    """The streamlines of one tract, as evenly spaced points in world mm.

    Each point has a unit tangent, a position along the tract from 0 to 1 (`places`), and the number
    of its streamline (`lines`).
    """

    points: Array
    tangents: Array
    places: Array
    lines: Array

    def only(self, kept: Array) -> "Bundle":
        """Keep the points that a boolean mask or an index selects."""
        return Bundle(self.points[kept], self.tangents[kept], self.places[kept], self.lines[kept])

    @classmethod
    def of(cls, points: Array, lengths: Array) -> "Bundle":
        """Build a bundle from streamlines that are concatenated in `points` (n, 3), in world mm.

        `lengths` counts the points of each. The streamlines are resampled evenly and given one
        orientation. That is pyAFQ's: right to left, front to back or top to bottom, whichever
        separates the ends most.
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
            """Interpolate the points that lie these shares of the way along these streamlines."""
            wanted = distances[starts[lines]] + shares * sizes[lines]
            return np.stack([np.interp(wanted, distances, axis) for axis in axes], axis=-1)

        before, after = (at(line, places + side / counts[line]) for side in (-0.5, 0.5))
        tangents = (after - before) / np.maximum(
            np.linalg.norm(after - before, axis=1, keepdims=True), 1e-9
        )
        sketches = at(np.arange(len(lengths))[:, None], np.linspace(0, 1, 9))
        places = np.where(_runs_backwards(sketches)[line], 1 - places, places)
        return cls(
            floats((before + after) / 2), floats(tangents), floats(places), line.astype(np.int32)
        )

    @property
    def mean_length(self) -> float:
        """The mean length of the streamlines in mm."""
        return STEP * len(self.lines) / len(np.unique(self.lines))

    @property
    def core(self) -> Array:
        """The tract's centre line: the mean position in mm of each of its segments, as
        (NODES, 3).
        """
        nodes = node_of(self.places)
        counts = np.bincount(nodes, minlength=NODES)
        centres = np.arange(NODES)
        means = (
            np.bincount(nodes, x, NODES)[counts > 0] / counts[counts > 0] for x in self.points.T
        )
        return np.column_stack([np.interp(centres, centres[counts > 0], mean) for mean in means])


def running_alike(bundles: Mapping[str, Bundle]) -> dict[str, Bundle]:
    """Return the bundles with each right tract oriented as the mirror image of its left partner.

    Their profiles can then be compared node by node.
    """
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
    """Mark the streamlines that must be reversed so that a whole bundle runs in one direction.

    `sketches` (streamlines, points, 3) holds a few evenly spaced points of each. The bundle is to
    run towards lower coordinates along the world axis that separates its ends most.
    """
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


def node_of(places: Array) -> Array:
    """Convert positions along a tract, from 0 to 1, into segment indices from 0 to NODES - 1."""
    return np.minimum(places * NODES, NODES - 1).astype(np.int64)


@dataclass(frozen=True)
class Paths:
    """The voxels that an atlas's streamlines pass through, by which a lesion's cuts are counted.

    Entry i says that streamline `lines[i]` passes through the mask's voxel `voxels[i]`. `owners`
    gives each streamline's tract.
    """

    lines: Array
    voxels: Array
    owners: Array

    def share_through(self, is_hit: Array, tract_count: int) -> Array:
        """Return the share of each tract's streamlines that pass through a voxel marked in
        `is_hit`.
        """
        is_cut = np.bincount(self.lines, is_hit[self.voxels], len(self.owners)) > 0
        counts = np.bincount(self.owners, minlength=tract_count)
        return np.bincount(self.owners, is_cut, tract_count) / np.where(counts, counts, np.nan)


@dataclass(frozen=True)
class Tracts:
    """The membership of fascicles (fixels) in named tracts, as a sparse list.

    Entry i says that fascicle `members[i]` lies in tract `owners[i]`, with a weight and a position
    along the tract (`places`), both from 0 to 1. Fascicles are numbered in C order over the used
    slots of a mask's voxels.
    """

    names: Sequence[str]
    owners: Array
    members: Array
    weights: Array
    places: Array
    in_view: Array  # (tracts, NODES): the share of the streamlines' points that lie in the mask
    cores: Array  # (tracts, NODES, 3), in world mm
    fascicle_count: int
    paths: Paths | None = None  # format version 3 did not store them

    @cached_property
    def by_tract(self) -> sparse.csr_array:
        """Each fascicle's weight in each tract, as a sparse matrix (tracts, fascicles)."""
        return sparse.csr_array(
            (self.weights, (self.owners, self.members)), (len(self.names), self.fascicle_count)
        )

    @cached_property
    def _by_fascicle(self) -> sparse.csr_array:
        """Each fascicle's weight in each tract, as a sparse matrix (fascicles, tracts)."""
        return sparse.csr_array(self.by_tract.T)

    @cached_property
    def by_node(self) -> sparse.csr_array:
        """Each fascicle's weight in each segment of each tract, as sparse
        (tracts · NODES, fascicles).
        """
        rows = self.owners * NODES + node_of(self.places)
        return sparse.csr_array(
            (self.weights, (rows, self.members)), (len(self.names) * NODES, self.fascicle_count)
        )

    @cached_property
    def companions(self) -> list[list[str]]:
        """For each tract, the names of those that overlap it heavily, the most overlapping first.

        They share so many fascicles with it that a change can hardly be assigned to one of them.
        """
        weights = self.by_tract
        shared = (weights @ weights.T).toarray()
        shared /= np.maximum(shared.diagonal(), 1e-9)[:, None]
        np.fill_diagonal(shared, 0)
        return [
            [self.names[k] for k in np.argsort(-row, kind="stable") if row[k] >= SHARED]
            for row in shared
        ]

    def holding(self, members: Array, most: int = 3) -> list[str]:
        """Name up to `most` tracts that a set of fascicles, such as a cluster, mainly
        belongs to.
        """
        shares = self._by_fascicle[members].sum(axis=0) / len(members)
        least = max(LEAST_HELD, shares.max(initial=0) / 3)
        return [
            self.names[k] for k in np.argsort(-shares, kind="stable")[:most] if shares[k] >= least
        ]


def node_graph(tract_count: int) -> sparse.csr_array:
    """Build the sparse adjacency matrix that joins each segment (node) of a tract to the next.

    Its shape is (tract_count · NODES, tract_count · NODES), and node k of tract t has the index
    t · NODES + k. Each link is stored once, above the diagonal.
    """
    return sparse.csr_array(
        sparse.kron(sparse.eye_array(tract_count), sparse.eye_array(NODES, k=1))
    )
