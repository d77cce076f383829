"""The things that a measure is compared in: voxels, fascicles, tracts, nodes, pairs and regions."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_mcm.cohort.means import weighted_means
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.inference.elements import MapLayout
from bids_mcm.stats.inference.graph import Graph
from bids_mcm.stats.inference.testing import GroupTest
from bids_mcm.tracts.bundles import NODES, Tracts, node_graph
from bids_mcm.tracts.names import WHOLE, paired
from bids_mcm.utils.arrays import Array

# White matter is cut into about this many cubes, whose median is a person's global level.
CUBES = 200


@dataclass(frozen=True)
class Anatomy:
    """The cohort's fascicles. Values come with a row for each voxel, or for each fascicle."""

    voxels: Array  # the mask on the group's grid
    spacing: Array  # mm
    fractions: Array  # (voxels, L); a fascicle is a slot above 0, in C order
    directions: Array  # (voxels, L, 3)
    is_white: Array  # by fascicle: whether it counts in all white matter
    affine: Array | None = None  # of the grid; None if the values have no place in a brain

    @cached_property
    def present(self) -> Array:
        """A mask of the slots that hold a fascicle, with shape (voxels, L)."""
        return np.asarray(self.fractions > 0)

    @cached_property
    def voxel_of(self) -> Array:
        """Each fascicle's voxel."""
        return np.nonzero(self.present)[0]

    @cached_property
    def typical(self) -> Array:
        """Each fascicle's fraction in the pooled signal."""
        return np.asarray(self.fractions[self.present])

    @cached_property
    def places(self) -> Array:
        """Each fascicle's voxel on the grid, (fascicles, 3)."""
        return np.argwhere(self.voxels)[self.voxel_of]

    @cached_property
    def white_cubes(self) -> "Averages":
        """White matter in the small parts whose median is a person's global level."""
        white_voxels = len(np.unique(self.voxel_of[self.is_white]))
        cube_of = in_cubes(self, max(round((white_voxels / CUBES) ** (1 / 3)), 1))
        weights = indicators(cube_of, self.is_white, cube_of.max(initial=0) + 1)
        return Averages("cubes", {}, self, weights[np.flatnonzero(weights.sum(axis=1))])

    def central(self, weights: Array) -> int:
        """The heavy fascicle nearest to the centre of mass, which a curved tract may miss."""
        heavy = np.flatnonzero(weights >= 0.7 * weights.max())
        members = np.flatnonzero(weights)
        centre = np.average(self.places[members], axis=0, weights=weights[members])
        distances = np.linalg.norm((self.places[heavy] - centre) * self.spacing, axis=1)
        return int(heavy[distances.argmin()])


class ElementSet(ABC):
    """The rows of a table that is tested.

    `labels` are the columns that name them in a table, and `graph` joins neighbours for TFCE.
    """

    kind: str
    labels: Mapping[str, Sequence[str | int]]
    graph: Graph | None

    @property
    def sizes(self) -> Array | None:
        """How many whole fascicles each element is a mean of."""
        return None

    @abstractmethod
    def reduce(self, measure: Measure, values: Array) -> Array:
        """One run's value in each element, from its values by voxel or fascicle. NaN if unknown."""

    def smoothed(self, table: Array, centre: Array | None) -> Array:
        """Return a table (elements, people) as it is tested. Only maps are smoothed first.

        `centre` holds the cohort's typical value in each fascicle, if one is known.
        """
        return table

    def localised(self, test: GroupTest) -> GroupTest:
        """Return the test without the findings that smoothing carried over from neighbours."""
        return test


@dataclass(frozen=True)
class MapElements(ElementSet):
    """The elements of a map: the `chosen` voxels or fascicles, without any averaging."""

    layout: MapLayout
    chosen: Array

    @classmethod
    def of_voxels(cls, anatomy: Anatomy, voxels: Array) -> "MapElements":
        """Select the voxels that a mask of shape (voxels,) marks."""
        return cls(MapLayout(_within(anatomy.voxels, voxels)), voxels)

    @classmethod
    def of_fascicles(cls, anatomy: Anatomy, voxels: Array, fascicles: Array) -> "MapElements":
        """Select the `fascicles` within `voxels`, given as masks of shapes (fascicles,) and
        (voxels,).
        """
        directions = anatomy.directions * _within(anatomy.present, fascicles)[..., None]
        layout = MapLayout(_within(anatomy.voxels, voxels), directions[voxels], anatomy.spacing)
        return cls(layout, fascicles)

    kind = "maps"

    @property
    def graph(self) -> Graph:  # type: ignore[override]  # it takes long to make
        """The graph of neighbouring elements, for TFCE."""
        return self.layout.graph

    def reduce(self, measure: Measure, values: Array) -> Array:
        """Take one run's values in the chosen elements."""
        return values[self.chosen]

    def smoothed(self, table: Array, centre: Array | None) -> Array:
        if not self.layout.smoother:
            return table
        return self.layout.smoother(table, 0.0 if centre is None else centre[self.chosen])

    def localised(self, test: GroupTest) -> GroupTest:
        """Drop the findings that smoothing carried over from stronger neighbours."""
        return self.layout.localised(test)


def _within(mask: Array, chosen: Array) -> Array:
    """The mask with only the `chosen` ones of its true entries."""
    smaller = mask.copy()
    smaller[mask] = chosen
    return smaller


@dataclass(frozen=True)
class Averages(ElementSet):
    """Weighted means. Tracts, nodes and regions differ only in their weights.

    `weights` is (elements, fascicles). A measure of voxels is weighted by their fascicles, unless
    there are `voxel_weights`. `in_view` is the share of each element that the reference holds.
    """

    kind: str
    labels: Mapping[str, Sequence[str | int]]
    anatomy: Anatomy
    weights: sparse.csr_array
    voxel_weights: sparse.csr_array | None = None
    graph: Graph | None = None
    in_view: Array | float = 1.0

    def __len__(self) -> int:
        return int(self.weights.shape[0])

    @cached_property
    def sizes(self) -> Array:
        return np.asarray(self.weights.sum(axis=1))

    @cached_property
    def names(self) -> list[str]:
        """The name of each element, from the first column of labels."""
        return [str(name) for name in next(iter(self.labels.values()))]

    def reduce(self, measure: Measure, values: Array) -> Array:
        """Average one run's values, by voxel or by fascicle, over each element, with shape
        (elements,).
        """
        return self.means_and_coverage(measure, values)[0]

    def means_and_coverage(self, measure: Measure, values: Array) -> tuple[Array, Array]:
        """Return one run's mean in each element, and the share of each element in which the run has
        values.
        """
        if measure.per_fascicle:
            typical = self.anatomy.typical if measure.is_fibre_amount else None
            means, measured = weighted_means(self.weights, values, typical)
        elif self.voxel_weights is None:
            means, measured = weighted_means(self.weights, values[self.anatomy.voxel_of])
        else:
            means, measured = weighted_means(self.voxel_weights, values)
        return means, measured * self.in_view

    def only(self, rows: Array) -> "Averages":
        """The elements with these indices."""
        if np.array_equal(rows, np.arange(len(self))):
            return self  # a head's weights take tens of MB
        return replace(
            self,
            labels={name: [column[row] for row in rows] for name, column in self.labels.items()},
            weights=self.weights[rows],
            voxel_weights=None if self.voxel_weights is None else self.voxel_weights[rows],
            graph=None if self.graph is None else self.graph[rows][:, rows],
            in_view=np.broadcast_to(self.in_view, len(self))[rows],
        )

    def scaled(self, factors: Array) -> "Averages":
        """The same elements, with each fascicle's weight multiplied by its factor."""
        weights = self.weights.copy()
        weights.data *= factors[weights.indices]
        weights.eliminate_zeros()
        return replace(self, weights=weights)


def all_white_matter(anatomy: Anatomy) -> Averages:
    """Build the one element that averages all white-matter fascicles with equal weights."""
    weights = sparse.csr_array(anatomy.is_white[None].astype(float))
    return Averages("whole", {"tract": [WHOLE]}, anatomy, weights)


def tract_means(anatomy: Anatomy, tracts: Tracts) -> Averages:
    """Build the elements that average over each tract, by its weights on the fascicles."""
    weights = tracts.by_tract.astype(float)
    in_view = tracts.in_view.mean(axis=1)
    return Averages("tracts", {"tract": tracts.names}, anatomy, weights, in_view=in_view)


def node_means(anatomy: Anatomy, tracts: Tracts) -> Averages:
    """Build the elements that average over each node of each tract. Consecutive nodes are
    neighbours.
    """
    labels: dict[str, Sequence[str | int]] = {
        "tract": [name for name in tracts.names for _ in range(NODES)],
        "node": list(range(NODES)) * len(tracts.names),
    }
    return Averages(
        "nodes",
        labels,
        anatomy,
        tracts.by_node.astype(float),
        graph=node_graph(len(tracts.names)),
        in_view=tracts.in_view.ravel(),
    )


def region_means(anatomy: Anatomy, atlas: Array, titles: Mapping[int, str]) -> Averages:
    """Build the weights that average a measure over each region of a label image.

    Parameters
    ----------
    anatomy : Anatomy
        The mask and the fascicles (fixels) of the study's template.
    atlas : ndarray of int, shape (X, Y, Z)
        The label image on the template's grid, with 0 outside all regions.
    titles : mapping of int to str
        The name of each label. A label that is missing gets an empty name.

    Returns
    -------
    Averages
        One element for each label that occurs in the mask, in increasing order. All the voxels of a
        region have equal weight, and so have all its fascicles.
    """
    label_of = atlas[anatomy.voxels]
    regions = np.unique(label_of[label_of > 0])
    by_voxel = indicators(np.searchsorted(regions, label_of), label_of > 0, len(regions))
    labels = {"region": regions.tolist(), "name": [titles.get(each, "") for each in regions]}
    by_fascicle = sparse.csr_array(by_voxel[:, anatomy.voxel_of])
    return Averages("regions", labels, anatomy, by_fascicle, by_voxel)


def in_cubes(anatomy: Anatomy, edge: int) -> Array:
    """Number the fascicles by their cube of `edge` voxels, and by the axis nearest to them."""
    axis = np.abs(anatomy.directions[anatomy.present]).argmax(axis=1)
    keys = np.ravel_multi_index((*(anatomy.places // edge).T, axis), (*anatomy.voxels.shape, 3))
    return np.unique(keys, return_inverse=True)[1]


def indicators(rows: Array, used: Array, count: int) -> sparse.csr_array:
    """A matrix with a 1 in `rows[j]` of each `used` column j."""
    entries = np.ones(used.sum()), (rows[used], np.flatnonzero(used))
    return sparse.csr_array(entries, shape=(count, len(rows)))


@dataclass(frozen=True)
class Laterality(ElementSet):
    """The laterality index (left − right) / (left + right) of each pair of tracts."""

    tracts: Averages
    graph: Graph | None = field(default=None, init=False)

    kind = "laterality"

    @cached_property
    def _pairs(self) -> dict[str, tuple[int, int]]:
        return paired(self.tracts.names)

    def __len__(self) -> int:
        return len(self._pairs)

    @property
    def labels(self) -> Mapping[str, Sequence[str | int]]:  # type: ignore[override]
        """The name of each pair, in the column "tract"."""
        return {"tract": list(self._pairs)}

    def reduce(self, measure: Measure, values: Array) -> Array:
        """Compute one run's index for each pair, from its values by voxel or by fascicle."""
        return self.of_means(measure, self.tracts.reduce(measure, values))

    def of_means(self, measure: Measure, means: Array) -> Array:
        """Compute the indices (pairs,) from one run's tract means (tracts,), undoing a logarithm
        first.
        """
        amounts = np.exp(means) if measure.is_logarithm else means
        left, right = amounts[np.array(list(self._pairs.values()), int).reshape(-1, 2).T]
        return np.asarray((left - right) / np.where(left + right > 0, left + right, np.nan))
