"""An analysis of a study's values: its choices, and for each term the design, the people and what
is tested.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from bids_mcm.base.errors import DataError
from bids_mcm.base.plain import Plain
from bids_mcm.cohort.smoothing import CLEAR
from bids_mcm.compute.scratch import Scratch
from bids_mcm.core.mixture import Array
from bids_mcm.design.balance import Confound, confound_warnings, find_confounds
from bids_mcm.design.matrix import Design, Request, build_design
from bids_mcm.design.variables import Variables, select
from bids_mcm.inference.elements import Elements
from bids_mcm.inference.testing import FEWEST_PARTICIPANTS
from bids_mcm.io.digests import array_digest, digest
from bids_mcm.steps.group.protocols import Protocol
from bids_mcm.steps.measures import Quantity, quantities
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.names import StatNames
from bids_mcm.store.step import Job
from bids_mcm.store.values import BY_FASCICLE, Values, by_people

# Of --mem-mb, what the table of values may take, and what its copy for resampling may. Larger ones
# lie on disk.
TABLE_SHARE = 0.05


class Choices(Plain, frozen=True):
    """What all tests of one analysis share. Files are known by their digests."""

    exclude: tuple[str, ...]
    subset: tuple[str, ...]
    mask: str | None
    tracts: str | None
    null_weight: float | None
    permutations: int
    random_seed: int
    fdr: float


@dataclass(frozen=True)
class Analysis:
    """`study` names the files that all analyses share, and `names` this one's."""

    study: StatNames
    names: StatNames
    choices: Choices
    values: Values
    variables: Variables
    fits: Mapping[str, StoredFit]
    protocols: Sequence[Protocol]
    warnings: Sequence[str]

    def scratch(self, job: Job) -> Scratch:
        return (
            Scratch(TABLE_SHARE * job.mem_mb * 2**20, self.study.lock.parent)
            if job.mem_mb
            else Scratch()
        )

    def compare(self, request: Request, choices: Choices | None = None) -> "Comparison":
        """By this analysis's selection of people, or by that of other `choices`."""
        choices = choices or self.choices
        variables = select(self.variables, choices.exclude, choices.subset)
        return Comparison(self, build_design(request, variables), variables)


@dataclass(frozen=True)
class Comparison:
    """One design, applied to the study's values."""

    analysis: Analysis
    design: Design
    variables: Variables

    @property
    def values(self) -> Values:
        return self.analysis.values

    @cached_property
    def runs(self) -> list[str]:
        return [run for person in self.design.people.values() for run in person.runs]

    @cached_property
    def digest(self) -> str:
        """Of all the data that its tests rest on."""
        design = self.design
        runs = self.values.runs
        people = [(label, each.visits, each.times) for label, each in design.people.items()]
        arrays = [
            array_digest(each)
            for each in (design.matrix.round(9) + 0.0, design.blocks)
            if each is not None
        ]
        return digest(
            [
                self.values.reference.about.digest,
                people,
                arrays,
                [runs[run].identity for run in self.runs],
            ]
        )

    @cached_property
    def confounds(self) -> list[Confound]:
        return find_confounds(self.design, self.variables)

    @cached_property
    def warnings(self) -> list[str]:
        size = len(self.design.people)
        few = "A cohort test needs three participants, so with 2 only means are written."
        own = [*self.design.warnings, *confound_warnings(self.design, self.confounds)]
        return [*self.analysis.warnings, *own, *([few] if size == 2 else [])]

    def quantities(self, measure: str) -> list[Quantity]:
        """A difference is compared with 0, whatever --null-weight says."""
        null = self.analysis.choices.null_weight if self.design.is_mean else 0.0
        return quantities(next(iter(self.analysis.fits.values())), null, measure)

    def design_for(self, name: str) -> Design:
        """With the covariate `global` of this quantity, if that was asked for."""
        if not self.design.needs_global:
            return self.design
        levels = {run: float(self.values.regional(run, name, rows=1)[0][0]) for run in self.runs}
        return self.design.with_global(
            {run: level for run, level in levels.items() if np.isfinite(level)}
        )

    @property
    def _least_share(self) -> float:
        """The share of the people who must have white matter, or a clear fascicle, for it to be
        tested.

        That is half of the smallest group, so what one whole group has lost is still tested.
        """
        design = self.design
        grouping = next((each.column for each in design.term if each.column.numbers is None), None)
        if not grouping:
            return 0.5 if design.is_mean else 0.25
        sizes = Counter(design.cells(grouping).values())
        smallest = (
            sizes[design.groups[1]]
            if design.request.single_case and design.groups
            else min(sizes.values())
        )
        return 0.5 * smallest / len(design.people)

    @cached_property
    def _tested(self) -> tuple[Array, Array]:
        """Which of the reference's voxels and fascicles are tested.

        The choice is blind to group.
        """
        reference = self.values.reference
        people = self.design.people.values()
        coverage, votes = np.zeros((2, len(reference.white)), np.float32)
        clear = np.zeros(len(reference.vf), np.float32)
        for person in people:  # it counts if any of their runs has it: a later one may have lost it
            stored = [self.values.stored(run, "white", "vf") for run in person.runs]
            masks = [self.values.inside(run) for run in person.runs]
            white = [
                own["white"] if mask is None else 0 * own["white"] + mask
                for own, mask in zip(stored, masks, strict=True)
            ]
            coverage += np.isfinite(share := np.fmax.reduce(white))
            votes += np.nan_to_num(share)
            clear += (
                np.fmax.reduce([own["vf"] for own in stored])
                >= CLEAR * reference.about.kernel.single_fraction
            )
        enough = max(len(people) / 2, min(FEWEST_PARTICIPANTS, len(people)))
        least = self._least_share * coverage
        voxels = (coverage >= enough) & (votes >= least)
        if not voxels.any():
            raise DataError(
                f"No voxel in {reference.space.name} is white matter, or in --mask, in enough "
                "participants."
            )
        return voxels, voxels[reference.homes] & (
            reference.large | (clear >= least[reference.homes])
        )

    def chosen(self, measure: str) -> tuple[Array, Array]:
        """The tested voxels, and the measure's tested elements, both as masks over the
        reference's.
        """
        voxels, fascicles = self._tested
        if measure in BY_FASCICLE and not fascicles.any():
            raise DataError(
                "The cohort has no fascicle to test in those voxels. Choose other --measures."
            )
        return voxels, fascicles if measure in BY_FASCICLE else voxels

    def table(self, name: str, chosen: Array, elements: Elements, job: Job) -> tuple[Array, Array]:
        """What is tested, as (elements, people), and the level that an effect is a
        percentage of.
        """
        design = self.design
        reference = self.values.reference
        smooth = None
        if elements.smoother:
            smooth = partial(
                elements.smoother,
                centre=reference.vf[chosen] * (name == "vf" and not design.change),
            )
        people = list(design.people.values())
        scratch = self.analysis.scratch(job)
        return by_people(
            people,
            lambda run: self.values.read(run, name)[chosen],
            design.baseline_rows,
            scratch,
            smooth,
        )

    def regional_table(self, name: str) -> tuple[Array, Array]:
        """The same for all white matter, the tracts and their nodes."""
        people = list(self.design.people.values())
        return by_people(
            people,
            lambda run: self.values.regional(run, name)[0],
            self.design.baseline_rows,
            Scratch(),
        )

    def elements(self, measure: str, voxels: Array, chosen: Array) -> Elements:
        reference = self.values.reference
        mask, present = reference.voxels.copy(), reference.present.copy()
        mask[reference.voxels] = voxels
        if measure not in BY_FASCICLE:
            return Elements(mask)
        present[reference.present] = chosen
        return Elements(
            mask,
            (reference.fascicles.directions * present[..., None])[voxels],
            reference.space.grid.spacing,
        )
