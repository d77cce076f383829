"""What has a name in a cohort's anatomy, and which of its tracts a command selects."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from bids_mcm.stats.design.text import listed
from bids_mcm.stats.findings.elements import (
    Anatomy,
    Averages,
    ElementSet,
    Laterality,
    all_white_matter,
    node_means,
    tract_means,
)
from bids_mcm.tracts.bundles import NODES, Tracts
from bids_mcm.tracts.names import spelled_out
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import UsageError


def select_tracts(patterns: Sequence[str], names: Sequence[str]) -> list[str]:
    """The names that shell patterns match in any letter case, also as the reports spell them."""
    spellings = {
        spelling.casefold(): name for name in names for spelling in (spelled_out(name), name)
    }
    chosen = set()
    for pattern in patterns:
        wanted = pattern.strip().casefold()
        found = {
            name for text, name in spellings.items() if text == wanted or fnmatchcase(text, wanted)
        }
        if not found:
            near = [text for text in spellings if wanted.strip("*") in text]
            near += difflib.get_close_matches(wanted, spellings, 6, cutoff=0.2)
            nearest = list(dict.fromkeys(spellings[text] for text in near))[:4] or names
            raise UsageError(
                f"No tract matches {pattern!r}. The nearest are: {listed(nearest, 4)}."
            )
        chosen |= found
    return [name for name in names if name in chosen]


@dataclass(frozen=True)
class Atlas:
    """What has a name in the cohort's anatomy.

    Of the tracts, those that match `patterns` are tested.
    """

    anatomy: Anatomy
    tracts: Tracts | None = None
    patterns: Sequence[str] = ()
    regions: Averages | None = None

    @cached_property
    def all_tracts(self) -> Averages:
        assert self.tracts
        return tract_means(self.anatomy, self.tracts)

    @cached_property
    def all_nodes(self) -> Averages:
        assert self.tracts
        return node_means(self.anatomy, self.tracts)

    @cached_property
    def whole(self) -> Averages:
        return all_white_matter(self.anatomy)

    @cached_property
    def chosen_tracts(self) -> Averages:
        return self.all_tracts.only(self._chosen)

    @cached_property
    def _chosen(self) -> Array:
        names = self.all_tracts.names
        return np.flatnonzero(np.isin(names, select_tracts(self.patterns or ["*"], names)))

    @cached_property
    def sets(self) -> dict[str, ElementSet]:
        """By their kind. Each is a family of its own."""
        found: list[ElementSet] = [self.regions] if self.regions else []
        if self.tracts:
            nodes = (self._chosen[:, None] * NODES + np.arange(NODES)).ravel()
            found.append(self.whole)
            found.append(self.chosen_tracts)
            found.append(self.all_nodes.only(nodes))
            if pairs := Laterality(self.chosen_tracts):
                found.append(pairs)
        return {each.kind: each for each in found}
