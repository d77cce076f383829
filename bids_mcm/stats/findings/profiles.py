"""Tract profiles from another program, in the form that the search for findings takes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.cells import CELL_EDGE
from bids_mcm.stats.findings.elements import Anatomy, Averages, indicators
from bids_mcm.stats.findings.measures import MEASURES, Measure
from bids_mcm.tracts.bundles import NODES, Tracts


@dataclass(frozen=True)
class ProfileAtlas(Atlas):
    """An atlas in which each node of a profile takes the part of one fascicle.

    The tracts lie apart as straight lines, so a node's only neighbours are those of its own tract.
    """

    node_numbers: Sequence[int] = ()

    @classmethod
    def of(cls, tracts: Sequence[str], nodes: Sequence[int]) -> "ProfileAtlas":
        """Build the atlas from each node's tract and number. A tract's nodes must follow each other
        in order.
        """
        names = list(dict.fromkeys(tracts))
        owners = np.array([names.index(name) for name in tracts])
        lengths = np.bincount(owners)
        voxels = np.zeros((2 * len(names), lengths.max(), 1), bool)
        voxels[::2, :, 0] = np.arange(lengths.max()) < lengths[:, None]
        ones = np.ones(len(owners), np.float32)
        directions = np.tile(np.array([0, 1, 0], np.float32), (len(owners), 1, 1))
        anatomy = Anatomy(voxels, np.full(3, CELL_EDGE), ones[:, None], directions, ones > 0)
        named = Tracts(
            names=names,
            owners=owners,
            members=np.arange(len(owners)),
            weights=ones,
            places=(anatomy.places[:, 1] + 0.5) / lengths[owners],
            in_view=np.ones((len(names), NODES)),
            cores=np.zeros((len(names), NODES, 3)),
            fascicle_count=len(owners),
        )
        return cls(anatomy, named, node_numbers=nodes)

    @cached_property
    def all_nodes(self) -> Averages:
        """The profiles' own nodes as elements, each joined to the next of its tract."""
        assert self.tracts
        owners = self.tracts.owners
        count = len(owners)
        labels = {"tract": [self.tracts.names[each] for each in owners], "node": self.node_numbers}
        has_next = np.append(owners[1:] == owners[:-1], False)
        graph = indicators(np.arange(count) + 1, has_next, count)
        weights = indicators(np.arange(count), np.ones(count, bool), count)
        return Averages("nodes", labels, self.anatomy, weights, graph=graph)

    def ends(self, tract: str) -> tuple[str, str]:
        """Return "first" and "last", because a table of profiles does not say which way its tracts
        run.
        """
        return "first", "last"


def profile_measure(name: str) -> Measure:
    """Return the `Measure` that describes the column `name` of a table of tract profiles.

    A column that is named after a built-in measure, such as "fa", takes over its description. Any
    other is described by its name alone. The unit is unknown in both cases, and is given as "1".
    """
    known = MEASURES.get(name.casefold())
    if known and known.can_be_tested and not (known.family or known.is_users_map):
        return replace(known, name=name, unit="1", per_fascicle=True, is_fibre_amount=False)
    return Measure(name, name, lambda run: None, per_fascicle=True)
