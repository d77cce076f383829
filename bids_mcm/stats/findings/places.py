"""The places in which a change is sought: whole tracts, stretches of them, and patches.

Each tract is cut along its length into nodes, and a stretch is a run of consecutive nodes. A patch
is a ball of white matter that follows no tract. It is made of cells, which are small groups of
fascicles (see `cells`).
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_mcm.stats.findings.cells import FascicleCells
from bids_mcm.stats.findings.conclusion import Kind
from bids_mcm.stats.findings.elements import Averages
from bids_mcm.stats.findings.sample import Sample, Table
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.utils.arrays import Array

# A stretch may begin at about this many points along its tract, however many nodes that has.
STARTS = 20


@dataclass(frozen=True)
class Aside:
    """Masks of the fascicles that earlier findings explain, and that later tests leave out.

    Whole tracts use a smaller mask than stretches and patches, so that a second diseased tract that
    touches the first can still be found.
    """

    for_tracts: Array
    for_parts: Array

    def __or__(self, other: "Aside") -> "Aside":
        return Aside(self.for_tracts | other.for_tracts, self.for_parts | other.for_parts)


@dataclass(frozen=True)
class Places:
    """All places as the rows of one table: the whole tracts, then the stretches, then the patches.

    A stretch's value is the mean of its nodes' values, and a patch's that of its cells', each
    weighted by its number of fascicles.

    Attributes
    ----------
    tracts, nodes : Averages
        All tracts of the atlas, and their nodes in order.
    searched_tracts : ndarray of bool, shape (tracts,)
        The tracts that may be a finding. The others are still considered as its cause.
    unresolved : ndarray of bool, shape (tracts,)
        The tracts that are too thin for the voxels, and so are not even that.
    searches_patches : bool
        Whether a patch may be a finding.
    has_parts : bool
        Whether there are any stretches and patches.
    precisions : ndarray, shape (fascicles,), optional
        Further weights of the fascicles in the values of stretches and patches.
    """

    tracts: Averages
    nodes: Averages
    cells: FascicleCells
    searched_tracts: Array
    unresolved: Array
    searches_patches: bool
    has_parts: bool = True
    precisions: Array | None = None

    @cached_property
    def node_rows(self) -> list[range]:
        """Each tract's rows among the nodes."""
        owners = np.array(self.nodes.names)
        rows = (np.flatnonzero(owners == name) for name in self.tracts.names)
        return [range(each[0], each[-1] + 1) for each in rows]

    @cached_property
    def _stretches(self) -> list[tuple[int, range]]:
        """Each stretch's tract, and its rows among the nodes."""
        found: list[tuple[int, range]] = []
        is_filled = self.nodes.sizes > 0
        for tract, rows in enumerate(self.node_rows if self.has_parts else ()):
            step = max(round(len(rows) / STARTS), 1)
            lengths = {max(round(share * len(rows)), 1) for share in TUNING.stretch_lengths}
            for length in sorted(lengths - {len(rows)}, reverse=True):
                last_start = rows.stop - length
                for first in sorted({*range(rows.start, last_start, step), last_start}):
                    if is_filled[first] and is_filled[first + length - 1]:
                        found.append((tract, range(first, first + length)))
        return found

    @cached_property
    def _stretch_nodes(self) -> sparse.csr_array:
        """Which nodes make up each stretch, as a matrix of ones with shape (stretches, nodes)."""
        columns = np.array([node for _, rows in self._stretches for node in rows], int)
        starts = np.cumsum([0, *(len(rows) for _, rows in self._stretches)])
        shape = len(self._stretches), len(self.nodes)
        return sparse.csr_array((np.ones(len(columns)), columns, starts), shape)

    @cached_property
    def _patch_cells(self) -> sparse.csr_array:
        """Which cells make up each patch, as a matrix of ones with shape (patches, cells).

        Profiles from another program have no coordinates, and so no patches.
        """
        if self.cells.anatomy.affine is None or not self.has_parts:
            return sparse.csr_array((0, len(self.cells.means)))
        return self.cells.balls(TUNING.patch_radii)

    @cached_property
    def rows(self) -> dict[Kind, slice]:
        """Where each kind of place lies in the table."""
        first_stretch = len(self.tracts)
        first_patch = first_stretch + len(self._stretches)
        return {
            Kind.TRACT: slice(0, first_stretch),
            Kind.STRETCH: slice(first_stretch, first_patch),
            Kind.PATCH: slice(first_patch, first_patch + self._patch_cells.shape[0]),
        }

    @cached_property
    def tract_of(self) -> Array:
        """Each place's tract, or -1 for a patch."""
        of_stretches = [tract for tract, _ in self._stretches]
        return np.array(
            [*range(len(self.tracts)), *of_stretches] + [-1] * self._patch_cells.shape[0]
        )

    def kind_of(self, row: int) -> Kind:
        """Return whether the place in this row is a tract, a stretch or a patch."""
        return next(kind for kind, rows in self.rows.items() if row < rows.stop)

    def nodes_of(self, row: int) -> range:
        """The rows among the nodes of a whole tract or a stretch."""
        if row < len(self.tracts):
            return self.node_rows[row]
        return self._stretches[row - len(self.tracts)][1]

    def weights(self, row: int) -> Array:
        """Return each fascicle's weight, from 0 to 1, in the place in `row`."""
        if self.kind_of(row) is Kind.PATCH:
            cells = self._patch_cells[[row - self.rows[Kind.PATCH].start]].toarray()[0]
            return np.asarray(cells[self.cells.cell_of])
        nodes = self.nodes_of(row)
        return np.asarray(self.nodes.weights[nodes.start : nodes.stop].sum(axis=0))

    def error_shares(self, of_kinds: tuple[float, float, float], tested: Array) -> Array:
        """Divide the family-wise error rate among the places, and return their shares, which sum to
        1.

        `of_kinds` gives the shares of all tracts, all stretches and all patches. Each is divided
        equally among the places of its kind that are searched and that the mask `tested` marks.
        """
        is_searched = np.append(self.searched_tracts, self.searches_patches)[self.tract_of] & tested
        shares = np.zeros(len(is_searched))
        for rows, share in zip(self.rows.values(), of_kinds, strict=True):
            shares[rows] = share * is_searched[rows] / max(is_searched[rows].sum(), 1)
        return shares / (shares.sum() or 1)

    @cached_property
    def _parts(self) -> list[Averages]:
        """The nodes and the cells, as they enter the values of stretches and patches."""
        parts = [self.nodes, self.cells.means]
        return (
            parts if self.precisions is None else [each.scaled(self.precisions) for each in parts]
        )

    def table(self, sample: Sample, without: Aside | None = None) -> Table:
        """Each person's value in each place, or in what is left of it `without` some fascicles."""
        if not self.has_parts and without is None:
            return sample.kept_table(self.tracts)
        if without is None:
            tracts, nodes, cells = map(sample.kept_table, (self.tracts, *self._parts))
        else:
            tracts = sample.table_without(self.tracts, without.for_tracts)
            nodes, cells = (sample.table_without(each, without.for_parts) for each in self._parts)
        parts = tracts, nodes.pooled(self._stretch_nodes), cells.pooled(self._patch_cells)
        return Table(
            np.vstack([each.values for each in parts]),
            np.concatenate([each.baseline for each in parts]),
            np.concatenate([np.asarray(each.sizes) for each in parts]),
        )

    def projections(self, change: Array, without: Aside) -> Array:
        """How much of a `change` by fascicle each place accounts for, with the change's sign.

        For a place's shape s in the fascicles that are left, this is Σ s · change / √(Σ s²). Its
        square is the sum of squares that a change of this place alone would explain. The shape is
        the square root of the place's weights, because a bundle changes at its edges too, where an
        atlas has few streamlines.
        """

        def sums(means: Averages, aside: Array) -> Array:
            products = means.weights.sqrt() @ np.where(aside, 0, change)
            return np.column_stack([products, means.weights @ (1.0 - aside)])

        products, squares = np.vstack(
            [
                sums(self.tracts, without.for_tracts),
                self._stretch_nodes @ sums(self.nodes, without.for_parts),
                self._patch_cells @ sums(self.cells.means, without.for_parts),
            ]
        ).T
        return np.asarray(products / np.sqrt(np.where(squares > 0, squares, np.inf)))
