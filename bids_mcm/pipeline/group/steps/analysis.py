"""An analysis of a study's values: its choices, and each of its designs applied to those values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from bids_mcm.io.digests import array_digest, digest
from bids_mcm.pipeline.group.steps.planned import MapDomain
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.tests import Choices, Origin, Protocol
from bids_mcm.pipeline.store.values import Values
from bids_mcm.stats.design.balance import Confound, confound_warnings, find_confounds
from bids_mcm.stats.design.matrix import Design, Request, build_design
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.design.variables import Variables, select
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.measures import WEIGHTS, Measure, measure_options, measures_of
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.plain import changed


@dataclass(frozen=True)
class Analysis:
    """A study's values and variables, with the choices that all tests of one analysis share.

    `study` names the files that all analyses share, and `names` this one's. `measures` are the
    names of those that the runs have.
    """

    study: StatNames
    names: StatNames
    choices: Choices
    values: Values
    measures: Sequence[str]
    atlas: Atlas
    variables: Variables
    fits: Mapping[str, StoredFit]
    protocols: Sequence[Protocol]
    warnings: Sequence[str]

    def measures_of(self, option: str) -> list[Measure]:
        """Return the measures that a name in --measures stands for, or raise DataError if no run
        has one.
        """
        found = measures_of(option, self.measures)
        if not found:
            raise DataError(f"No run has a value of {option}.")
        return found

    def apply(self, request: Request) -> "AppliedDesign":
        """Build the design matrix of a requested test, among the runs that --exclude and --subset
        leave.
        """
        variables = select(self.variables, self.choices.exclude, self.choices.subset)
        return AppliedDesign(self, build_design(request, variables), variables)


@dataclass(frozen=True)
class AppliedDesign:
    """One design, with the values and the variables of the people that the analysis selects."""

    analysis: Analysis
    design: Design
    variables: Variables

    @property
    def values(self) -> Values:
        """The study's stored values."""
        return self.analysis.values

    @cached_property
    def runs(self) -> list[str]:
        """The names of the runs of everyone in the design."""
        return [run for person in self.design.people.values() for run in person.runs]

    @cached_property
    def origin(self) -> Origin:
        """The request, the options and a checksum of the data, which show whether a stored test is
        valid.
        """
        design = self.design
        people = [(label, each.visits, each.times) for label, each in design.people.items()]
        matrices = [design.matrix.round(9) + 0.0]  # adding 0 turns -0 into 0
        if design.blocks is not None:
            matrices.append(design.blocks)
        runs = [self.values.runs[run].identity for run in self.runs]
        data = [self.values.reference.about.digest, people, list(map(array_digest, matrices)), runs]
        return Origin(design.request, self.analysis.choices, digest(data))

    def origin_of(self, option: str | None) -> Origin:
        """Return what identifies the test of one measure, including the files of any map from
        --maps.

        Raise DataError if a run lacks that map.
        """
        if option is None or option in measure_options():
            return self.origin
        maps = {run: self.values.runs[run].maps.get(option) for run in self.runs}
        if lacking := [run for run, stored in maps.items() if not stored]:
            raise DataError(
                f"{listed(lacking)} lack(s) a usable map of {option}. Give it with --maps, or "
                "leave them out with --exclude."
            )
        data = digest([self.origin.data, [stored.identity for stored in maps.values() if stored]])
        return changed(self.origin, data=data, map_name=option)

    def step_name(self, option: str) -> str:
        """Return the name under which the test of one measure by this design is stored, such as
        "vfAge".
        """
        if option == WEIGHTS and not self.design.request.single_case:
            return self.design.name or "mean"
        return option + self.design.name

    @cached_property
    def confounds(self) -> list[Confound]:
        """The check of each recorded variable for confounding with the tested term."""
        return find_confounds(self.design, self.variables)

    @cached_property
    def warnings(self) -> list[str]:
        """The warnings about the analysis, the design and its confounds."""
        texts = [*self.analysis.warnings, *self.design.warnings]
        texts += confound_warnings(self.design, self.confounds)
        if len(self.design.people) == 2:
            texts.append(
                "A cohort test needs three participants, so with 2 only means are written."
            )
        return texts

    def null(self, measure: Measure) -> float:
        """Return the value that the effect is tested against: 0, except for a cohort's mean
        weights.
        """
        if not self.design.is_mean:
            return 0.0
        most_fascicles = next(iter(self.analysis.fits.values())).settings.max_fascicles
        return measure.null_of_mean(most_fascicles, self.analysis.choices.null_weight)

    @cached_property
    def domain(self) -> MapDomain:
        """The voxels and fascicles that this design's people cover well enough to be tested."""
        return MapDomain(self.design, self.values)
