"""The tracts and atlas regions of a cohort, and which of the tracts a command selects."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass, replace
from fnmatch import fnmatchcase
from functools import cached_property

import numpy as np

from bids_mcm.stats.design.text import listed
from bids_mcm.stats.findings.cells import FascicleCells
from bids_mcm.stats.findings.elements import (
    Anatomy,
    Averages,
    ElementSet,
    Laterality,
    all_white_matter,
    node_means,
    tract_means,
)
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.places import Places
from bids_mcm.tracts.bundles import Tracts
from bids_mcm.tracts.names import ends_of, spelled_out, word_by_word
from bids_mcm.tracts.resolution import unresolved_tracts
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import UsageError


def select_tracts(patterns: Sequence[str], names: Sequence[str]) -> list[str]:
    """Return the tract `names` that match any of the shell-style `patterns`, in their own order.

    Case is ignored, and a pattern may also match a name as the reports spell it out, such as "left
    fornix". Raise UsageError, with the nearest names, if a pattern matches no tract.
    """
    spellings = {
        spelling.casefold(): name for name in names for spelling in (word_by_word(name), name)
    }
    # These come second, so that a pattern selects the same tracts in every release.
    usual = {spelled_out(name).casefold(): name for name in names}
    chosen = set()
    for pattern in patterns:
        wanted = pattern.strip().casefold()
        found = _matching(wanted, spellings) or _matching(wanted, usual)
        if not found:
            near = [text for text in spellings if wanted.strip("*") in text]
            near += difflib.get_close_matches(wanted, spellings, 6, cutoff=0.2)
            nearest = list(dict.fromkeys(spellings[text] for text in near))[:4] or names
            raise UsageError(
                f"No tract matches {pattern!r}. The nearest are: {listed(nearest, 4)}."
            )
        chosen |= found
    return [name for name in names if name in chosen]


def _matching(pattern: str, spellings: dict[str, str]) -> set[str]:
    return {
        name for text, name in spellings.items() if text == pattern or fnmatchcase(text, pattern)
    }


@dataclass(frozen=True)
class Atlas:
    """The tracts and atlas regions of a cohort.

    Of the tracts, those that match `patterns` are tested. The `voxel_size` of the scans, in mm,
    decides which of them are too thin to be a finding.
    """

    anatomy: Anatomy
    tracts: Tracts | None = None
    patterns: Sequence[str] = ()
    regions: Averages | None = None
    voxel_size: float | None = None

    @cached_property
    def all_tracts(self) -> Averages:
        """The weights that average over each tract, whether or not it is selected."""
        assert self.tracts
        return tract_means(self.anatomy, self.tracts)

    @cached_property
    def all_nodes(self) -> Averages:
        """The weights that average over each node of each tract."""
        assert self.tracts
        return node_means(self.anatomy, self.tracts)

    @cached_property
    def whole(self) -> Averages:
        """The weights that average over all white matter."""
        return all_white_matter(self.anatomy)

    @cached_property
    def chosen_tracts(self) -> Averages:
        """The weights that average over each of the tracts that are tested."""
        return self.all_tracts.only(self.chosen)

    @cached_property
    def chosen(self) -> Array:
        """The numbers of the tracts that are tested."""
        names = self.all_tracts.names
        return np.flatnonzero(np.isin(names, select_tracts(self.patterns or ["*"], names)))

    @cached_property
    def unresolved(self) -> Array:
        """A mask of the tracts that are too thin for the scans' voxels."""
        if self.voxel_size is None:
            return np.zeros(len(self.all_tracts), bool)
        return unresolved_tracts(self.all_tracts.names, self.voxel_size)

    @cached_property
    def places(self) -> Places:
        """The tracts, stretches and patches in which findings are sought. A selection of tracts
        excludes patches.
        """
        searched = np.isin(np.arange(len(self.all_tracts)), self.chosen) & ~self.unresolved
        cells = FascicleCells(self.anatomy)
        return Places(
            self.all_tracts, self.all_nodes, cells, searched, self.unresolved, not self.patterns
        )

    def places_for(self, measure: Measure) -> Places:
        """Return the places in which a measure is searched for findings.

        Akaike weights saturate at 0 and 1, and so are compared in whole tracts only.
        """
        return replace(self.places, has_parts=False) if measure.family else self.places

    def ends(self, tract: str) -> tuple[str, str]:
        """Return anatomical words for the two ends of a tract, such as "frontal" and "temporal".

        Both are empty if the name is not that of a tract.
        """
        if not self.tracts or tract not in self.tracts.names:
            return "", ""
        return ends_of(tract, self.tracts.cores[list(self.tracts.names).index(tract)])

    @cached_property
    def sets(self) -> dict[str, ElementSet]:
        """The sets of elements that are tested, by their kind. Each set is corrected for multiple
        tests on its own.
        """
        found: list[ElementSet] = [self.regions] if self.regions else []
        if self.tracts:
            nodes = np.flatnonzero(np.isin(self.all_nodes.names, self.chosen_tracts.names))
            found.append(self.whole)
            found.append(self.chosen_tracts)
            found.append(self.all_nodes.only(nodes))
            if pairs := Laterality(self.chosen_tracts):
                found.append(pairs)
        return {each.kind: each for each in found}
