"""Let the tracts of an atlas compete for each streamline.

Tracts that share most of their course part somewhere, as the corticospinal tract and the medial
lemniscus do in the pons. A streamline that was seeded in one of them may follow the other there.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from bids_mcm.core.arguments import Flags1, Floats1, Floats2, Ints1, Ints2, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import stack_array
from bids_mcm.tracts.bundles import Bundle
from bids_mcm.tracts.streamlines import Streamlines
from bids_mcm.utils.arrays import Array

# A tract's territory is the cubes of this many mm that its bundle passes through, and those that
# touch them. Cubes are larger in an image that would have more than the most along an axis.
CELL, MOST_CELLS = 2.0, 128
# A streamline is given up if the territory of another tract holds this much more of it.
MARGIN = 0.06
_BITS = 64


@dataclass(frozen=True)
class Territories:
    """The region that each atlas tract occupies, as a grid of cells in world axes.

    `members` has a row for each cell, in C order, with one bit for each of the `names`.
    """

    names: list[str]
    members: Array
    origin: Array
    shape: Array
    cell: float

    @classmethod
    def of(cls, bundles: Mapping[str, Bundle], brain: Array) -> "Territories":
        """Lay the bundles on a grid that covers the `brain`, which is given as (n, 3) world mm."""
        extent = np.ptp(brain, axis=0)
        cell = max(CELL, extent.max() / MOST_CELLS)
        origin = brain.min(axis=0) - 2 * cell
        shape = (extent / cell).astype(np.int64) + 5
        members = np.zeros((*shape, -(-len(bundles) // _BITS)), np.uint64)
        for number, bundle in enumerate(bundles.values()):
            cells = np.floor((bundle.points - origin) / cell).astype(np.int64)
            cells = cells[((cells >= 0) & (cells < shape)).all(axis=1)]
            members[(*cells.T, number // _BITS)] |= np.uint64(1 << number % _BITS)
        for axis in range(3):
            along = np.moveaxis(members, axis, 0)
            along[1:] |= along[:-1].copy()
            along[:-1] |= along[1:].copy()
        by_cell = members.reshape(-1, members.shape[-1]).view(np.int64)
        return cls(list(bundles), by_cell, floats(origin), shape, cell)

    def wins(self, name: str, streamlines: Streamlines) -> Array:
        """Mark the tracked streamlines that fit the tract `name` about as well as any other tract.

        A streamline is rejected if clearly more of its points lie in another tract's region.
        """
        kept = np.empty(len(streamlines), bool)
        grid = self.origin, self.cell, self.shape
        own = self.names.index(name)
        _compete(floats(streamlines.points), streamlines.counts, *grid, self.members, own, kept)
        return kept


@kernel
def _compete(
    points: Floats2,
    counts: Ints1,
    origin: Floats1,
    cell: float,
    shape: Ints1,
    members: Ints2,
    own: int,
    kept: Flags1,
) -> None:
    """Set `kept` for each streamline that lies in tract `own` about as much as in any other tract.

    `counts` gives each streamline's number of `points`. `members` has a row for each cell of a
    grid, with one bit for each tract that occupies it.
    """
    longest = 0
    for count in counts:
        longest = max(longest, count)
    held = stack_array((_BITS,), np.int64)
    rows = stack_array((longest,), np.int64)
    first = 0
    for line in range(len(counts)):
        line_points = points[first : first + counts[line]]
        first += counts[line]
        to_beat = MARGIN * counts[line]
        for n in range(len(line_points)):
            rows[n] = _cell_of(line_points[n], origin, cell, shape)
            to_beat += (members[rows[n], own // _BITS] >> own % _BITS) & 1
        kept[line] = True
        if to_beat >= counts[line]:
            continue
        for word in range(members.shape[1]):
            held[:] = 0
            for n in range(len(line_points)):
                tracts = members[rows[n], word]
                for bit in range(_BITS):
                    held[bit] += (tracts >> bit) & 1
            for bit in range(_BITS):
                kept[line] &= held[bit] <= to_beat


@inline
def _cell_of(point: Floats1, origin: Floats1, cell: float, shape: Ints1) -> int:
    """Return the flat index of the grid cell that holds a world point, clamped to the grid."""
    row = 0
    for axis in range(3):
        place = int((point[axis] - origin[axis]) / cell)
        row = row * shape[axis] + min(max(place, 0), shape[axis] - 1)
    return row
