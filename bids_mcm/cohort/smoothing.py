"""Link the fascicles of neighbouring voxels that point alike, and smooth along those links."""

from dataclasses import dataclass
from itertools import product

import numpy as np
from scipy import sparse

from bids_mcm.utils.arrays import Array

LINK_DEGREES = 25.0
# Shares of the kernel's `single_fraction`. Smaller fascicles of the cohort are too uncertain in any
# one person to be worth a test, unless they are clear in many people.
LEAST_TESTED, CLEAR = 0.1875, 0.25
# The full width at half maximum of the smoothing in mm, and the most rounds of neighbours that may
# give it.
SMOOTHING_WIDTH, MOST_ROUNDS = 10.0, 8
# A neighbour's weight is a Gaussian of the angle between the two, with this standard deviation in
# degrees.
SMOOTHING_DEGREES = 9.0
# An effect under this share of the strongest within reach may have been carried there by the
# smoothing alone.
SPILL = 1 / 3


def fascicle_graph(voxels: Array, directions: Array, tested: Array) -> sparse.csr_array:
    """Build the adjacency matrix of the fascicles (fixels) that continue each other across voxels.

    Two fascicles are linked if their voxels touch (26-connectivity), each is the other's closest
    match in direction there, and the angle between them is under 25°.

    Parameters
    ----------
    voxels : ndarray of bool, shape (X, Y, Z)
        The mask, whose V voxels in C order are the rows of the other two arrays.
    directions : ndarray, shape (V, L, 3)
        The unit directions of up to L fascicles in each voxel.
    tested : ndarray of bool, shape (V, L)
        The n fascicles to include, which are numbered in C order.

    Returns
    -------
    sparse array of bool, shape (n, n)
        The symmetric adjacency matrix.
    """
    used = tested.any(axis=1)
    axes = (directions * tested[..., None])[used]
    tested = tested[used]
    element = np.cumsum(tested, dtype=np.int32).reshape(tested.shape) - 1
    places = np.argwhere(voxels)[used] + 1
    row_of = np.full(np.add(voxels.shape, 2), -1, np.int32)
    row_of[tuple(places.T)] = np.arange(len(places))
    links = []
    for step in (step for step in product((-1, 0, 1), repeat=3) if step > (0, 0, 0)):
        neighbour = row_of[tuple((places + step).T)]
        here = np.flatnonzero(neighbour >= 0)
        there = neighbour[neighbour >= 0]
        cosines = np.abs(axes[here] @ axes[there].transpose(0, 2, 1))
        pair, ours, theirs = np.nonzero(cosines > np.cos(np.radians(LINK_DEGREES)))
        mutual = (cosines[pair, ours].argmax(axis=1) == theirs) & (
            cosines[pair, :, theirs].argmax(axis=1) == ours
        )
        links.append(np.stack([element[here[pair], ours], element[there[pair], theirs]])[:, mutual])
    first, second = np.hstack(links)
    size = int(tested.sum())
    one_way = sparse.csr_array((np.ones(len(first), bool), (first, second)), shape=(size, size))
    return sparse.csr_array(one_way + one_way.T)


@dataclass(frozen=True)
class Smoother:
    """Averages each person's values over linked fascicles, in rounds.

    Each round reaches one voxel further.
    """

    links: sparse.csr_array
    rounds: int

    @classmethod
    def along(cls, graph: sparse.csr_array, axes: Array, spacing: Array) -> "Smoother":
        """Build a smoother that weights each link of `graph` by how parallel its two fascicles are.

        `axes` (elements, 3) are the directions of the fascicles, and `spacing` is the voxel size in
        mm.
        """
        # A head has millions of links, so they are taken one component at a time.
        cosines = np.zeros(graph.nnz, np.float32)
        for component in axes.T:
            cosines += np.repeat(component, np.diff(graph.indptr)) * component[graph.indices]
        spread = np.float32(np.radians(SMOOTHING_DEGREES))
        weights = np.exp((np.square(cosines) - 1) / (2 * spread**2))
        links = sparse.csr_array((weights, graph.indices, graph.indptr), graph.shape)
        itself = sparse.eye_array(len(axes), dtype=np.float32, format="csr")
        return cls(links + itself, _rounds(spacing))

    def __call__(self, table: Array, centre: Array | float = 0.0) -> Array:
        """Smooth a table of shape (fascicles, people) along the links between fascicles.

        NaN stays NaN, and is left out of all means. Only the differences from each fascicle's
        `centre` are smoothed. Plain values would not do: they fall at the edge of a scan that lacks
        a large neighbour.
        """
        known = np.isfinite(table)
        centre = np.reshape(centre, (-1, 1))
        counted = known[:, :1] if (known == known[:, :1]).all() else known
        sums = np.hstack([np.where(known, table - centre, 0), counted], dtype=np.float32)
        for _ in range(self.rounds):
            sums = self.links @ sums
        means = sums[:, : table.shape[1]] / np.maximum(sums[:, table.shape[1] :], 1e-20)
        return np.where(known, centre + means, np.nan).astype(np.float32)

    def spilled(self, effect: Array) -> Array:
        """Mark the fascicles whose effect may be only a stronger neighbour's, spread by smoothing.

        `effect` (fascicles,) is the contrast estimated from the smoothed values, such as a
        difference of means. A fascicle is marked if its absolute effect is under a third of the
        largest, of either sign, within the smoothing's reach. Without this, a strong effect would
        seem to cover far too large a region.
        """
        size = strongest = np.abs(effect)
        for _ in range(self.rounds):
            strongest = np.maximum.reduceat(strongest[self.links.indices], self.links.indptr[:-1])
        return np.asarray(size < SPILL * strongest)


def smoothing_width(spacing: Array, rounds: int | None = None) -> float:
    """Return the full width at half maximum of the smoothing within a bundle, in mm.

    `spacing` (3,) is the voxel size in mm. The smoothing averages neighbouring fascicles `rounds`
    times, and each round adds a variance of 2/3 voxel². By default, `rounds` is the smallest number
    that gives a width of 10 mm, but at most 8.
    """
    return float(
        np.sqrt(8 * np.log(2) * (rounds or _rounds(spacing)) * 2 / 3 * np.square(spacing).mean())
    )


def _rounds(spacing: Array) -> int:
    """Return how many rounds of averaging over neighbours give a FWHM of 10 mm at this
    voxel size.
    """
    return min(int(np.ceil((SMOOTHING_WIDTH / smoothing_width(spacing, 1)) ** 2)), MOST_ROUNDS)
