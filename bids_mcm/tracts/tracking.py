"""Follow a tract through one scan's fascicles, with an atlas's streamlines as guides.

A streamline starts near one guide. The guide chooses among the fascicles of a voxel and bridges
short gaps, so the path is the scan's own. The streamline is kept if it stays near its guide, gets
far towards both of the guide's ends or stops at a lesion, and suits no other tract better.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine, from_matvec

from bids_mcm.core.arguments import floats
from bids_mcm.spatial.registration import Volume
from bids_mcm.tracts.bundles import NODES, Bundle, node_of
from bids_mcm.tracts.competition import Territories
from bids_mcm.tracts.lesions import distances_to
from bids_mcm.tracts.stepping import (
    CLOSED,
    GUIDE_ROW,
    LESION,
    MOST_STEPS,
    OPEN,
    STEP,
    STEPS,
    STEPS_TO_KEEP,
    UNSUPPORTED,
    WHITE,
    FascicleField,
    follow_guides,
)
from bids_mcm.tracts.streamlines import Streamlines
from bids_mcm.utils.arrays import Array

SEED_SPREAD = 3.0  # mm around the guide
# A streamline may lie this many mm from its guide, plus this many times the bundle's radius there,
# but no farther than the last.
LEAST_TOLERANCE, TOLERANCE_PER_RADIUS, MOST_TOLERANCE = 5.0, 1.5, 14.0
# Streamlines end in white matter, which has this FA, or in a brain of low anisotropy this share of
# its 90th centile.
WHITE_FA, WHITE_SHARE = 0.2, 0.5
LEAST_SPAN = 0.8  # of the guide's length
MOST_UNSUPPORTED = 0.25  # of a streamline's steps
SHORTEST_STUMP = 20.0  # mm, for a streamline that ends at a lesion
NEAR_LESION = 4.0  # mm
SEEDS_AT_ONCE, MOST_SEEDS = 1000, 4000
ENOUGH = 1000  # streamlines of one tract
# A tract was not found if fewer than this share of its seeds gave a streamline.
LEAST_YIELD = 0.01
# Short paths also arise by chance, so it must yield this many times what shuffled fascicles do.
TIMES_CHANCE = 3
_ONE_VOXEL_BACK = from_matvec(np.eye(3), -np.ones(3))


@dataclass(frozen=True)
class Tracker:
    """Tracks named bundles through the fascicles of one scan.

    Parameters
    ----------
    mask : ndarray of bool, of shape (X, Y, Z)
        The voxels that were fitted.
    affine : ndarray of shape (4, 4)
        The map from voxel indices to world mm.
    directions : ndarray of shape (voxels of the mask, L, 3)
        The fascicles as unit vectors in world axes, and zero in unused slots.
    fa : ndarray of shape (voxels of the mask,)
        The fractional anisotropy.
    damage, fluid : ndarray of bool, of shape (X, Y, Z)
        The lesion or cavity, and the voxels of fluid. No streamline enters a voxel that is both.
    bundles : mapping of Bundle
        All tracts by name, in the scan's world. They guide the streamlines and compete for them.
    """

    mask: Array
    affine: Array
    directions: Array
    fa: Array
    damage: Array
    fluid: Array
    bundles: Mapping[str, Bundle]

    @cached_property
    def to_damage(self) -> Volume | None:
        """The distance from the damage in mm, or None if there is none."""
        return distances_to(self.damage, self.affine) if self.damage.any() else None

    def track(self, name: str, rng: np.random.Generator) -> Streamlines | None:
        """Track the atlas bundle `name` in this scan, and return its streamlines.

        Return None if too few seeds succeed, or not clearly more than with randomly shuffled
        directions.
        """
        guides = self._within_brain(self.bundles[name])
        if not len(guides.points):
            return None
        table = floats(np.column_stack([guides.points, guides.tangents, _tolerances(guides)]))
        buffer = np.empty((SEEDS_AT_ONCE, 2 * MOST_STEPS + 1, 3), np.float32)

        def grow(field: FascicleField) -> Streamlines:
            """Track one batch of seeds, and keep the streamlines that fit no other tract better."""
            found = _from_seeds(field, table, guides.lines, self.to_damage, rng, buffer)
            return found.only(self._territories.wins(name, found))

        batches: list[Streamlines] = []
        while sum(map(len, batches)) < ENOUGH and len(batches) * SEEDS_AT_ONCE < MOST_SEEDS:
            batches.append(grow(self._field))
        least = max(LEAST_YIELD * SEEDS_AT_ONCE, TIMES_CHANCE * len(grow(self._shuffled)))
        if np.mean([len(each) for each in batches]) < least:
            return None
        points = np.concatenate([each.points for each in batches])
        return Streamlines(points, np.concatenate([each.counts for each in batches]))

    @cached_property
    def _kinds(self) -> Array:
        """Each voxel's kind for tracking: WHITE matter, other tissue (OPEN), LESION, or CLOSED
        cavity.
        """
        least_fa = min(WHITE_FA, WHITE_SHARE * np.nanquantile(self.fa, 0.9))
        kinds = np.where(self.fa >= least_fa, WHITE, OPEN)
        kinds[self.damage[self.mask]] = LESION
        kinds[(self.damage & self.fluid)[self.mask]] = CLOSED
        return kinds

    @cached_property
    def _field(self) -> FascicleField:
        """The scan's fascicles, packed for tracking."""
        return FascicleField.of(self.mask, self.affine, self._kinds, self.directions)

    @cached_property
    def _shuffled(self) -> FascicleField:
        """The scan's fascicles shuffled between voxels, to measure what tracking finds by
        chance.
        """
        order = np.random.default_rng(0).permutation(len(self.directions))
        return FascicleField.of(self.mask, self.affine, self._kinds, self.directions[order])

    @cached_property
    def _territories(self) -> Territories:
        """The region that each atlas bundle occupies in this brain."""
        return Territories.of(self.bundles, apply_affine(self.affine, np.argwhere(self.mask)))

    @cached_property
    def _brain(self) -> Volume:
        """The brain mask with any lesion filled in, as a padded image that can be interpolated."""
        return Volume(floats(np.pad(self.mask | self.damage, 1)), self.affine @ _ONE_VOXEL_BACK)

    def _within_brain(self, bundle: Bundle) -> Bundle:
        """Drop the points of an atlas bundle that lie outside this scan's brain."""
        return bundle.only(self._brain.at(bundle.points, mode="nearest") >= 0.5)


def _tolerances(bundle: Bundle) -> Array:
    """Return how far in mm a tracked streamline may stray from each point of an atlas bundle.

    The limit grows with the bundle's local radius. The bundle's radius at a node is the root mean
    square distance of its points from its core, across their own direction.
    """
    nodes = node_of(bundle.places)
    offsets = bundle.points - bundle.core[nodes]
    along = np.einsum("na,na->n", offsets, bundle.tangents)
    squares = np.maximum(np.einsum("na,na->n", offsets, offsets) - along**2, 0)
    sizes = np.maximum(np.bincount(nodes, minlength=NODES), 1)
    radii = np.sqrt(np.bincount(nodes, squares, NODES) / sizes)
    return np.minimum(LEAST_TOLERANCE + TOLERANCE_PER_RADIUS * radii, MOST_TOLERANCE)[nodes]


def _from_seeds(
    field: FascicleField,
    guides: Array,
    numbers: Array,
    to_damage: Volume | None,
    rng: np.random.Generator,
    lines: Array,
) -> Streamlines:
    """Track streamlines both ways from random seeds near an atlas bundle, and keep the good ones.

    A streamline is kept if it spans most of the atlas streamline that guides it, or ends at a
    lesion, and mostly follows the scan's own fascicles. `guides` has a row for each atlas point:
    its position, tangent and tolerance. `numbers` gives each row's streamline, `to_damage` the
    distance to a lesion in mm, and `lines` is working memory.
    """
    starts = rng.integers(len(guides), size=SEEDS_AT_ONCE)
    lines[:, MOST_STEPS] = guides[starts, :3] + rng.normal(0, SEED_SPREAD, (SEEDS_AT_ONCE, 3))
    first = np.searchsorted(numbers, numbers[starts], "left")
    last = np.searchsorted(numbers, numbers[starts], "right") - 1
    slack = (1 - LEAST_SPAN) * (last - first)
    back, ahead = np.zeros((2, SEEDS_AT_ONCE, 4), np.int64)
    seeds = np.arange(SEEDS_AT_ONCE)
    follow_guides(field, guides, seeds, starts, first, -1, lines, back)
    short_of_first = back[:, GUIDE_ROW] - first
    hopeful = seeds if to_damage else seeds[short_of_first <= slack]
    follow_guides(field, guides, hopeful, starts, last, 1, lines, ahead)
    short_of_last = last - ahead[:, GUIDE_ROW]

    steps = back[:, STEPS] + ahead[:, STEPS]
    if to_damage:
        for shortfall, end in (
            (short_of_first, MOST_STEPS - back[:, STEPS]),
            (short_of_last, MOST_STEPS + ahead[:, STEPS]),
        ):
            is_stump = to_damage.at(lines[seeds, end], mode="nearest") < NEAR_LESION
            shortfall[is_stump & (steps * STEP >= SHORTEST_STUMP)] = 0
    counts = back[:, STEPS_TO_KEEP] + 1 + ahead[:, STEPS_TO_KEEP]
    is_kept = (short_of_first + short_of_last <= slack) & (counts >= 3)
    is_kept &= back[:, UNSUPPORTED] + ahead[:, UNSUPPORTED] <= MOST_UNSUPPORTED * steps

    counts = counts[is_kept]
    firsts = (seeds * lines.shape[1] + MOST_STEPS - back[:, STEPS_TO_KEEP])[is_kept]
    rows = np.arange(counts.sum()) + np.repeat(firsts - (np.cumsum(counts) - counts), counts)
    return Streamlines(lines.reshape(-1, 3).take(rows, axis=0), counts)
