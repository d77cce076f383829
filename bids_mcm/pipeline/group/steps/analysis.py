"""An analysis of a study's values: its choices, and each of its designs applied to those values."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from bids_mcm.io.digests import array_digest, digest
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.step import Job
from bids_mcm.pipeline.store.tests import Choices, Origin, Protocol
from bids_mcm.pipeline.store.values import Values
from bids_mcm.stats.design.balance import Confound, confound_warnings, find_confounds
from bids_mcm.stats.design.matrix import Design, Request, build_design
from bids_mcm.stats.design.variables import Variables, select
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.coverage import testable
from bids_mcm.stats.findings.elements import MapElements
from bids_mcm.stats.findings.measures import WEIGHTS, Measure, measures_of
from bids_mcm.stats.findings.sample import Sample
from bids_mcm.stats.inference.resampling import ResamplingOptions
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.scratch import Scratch
from bids_mcm.utils.errors import DataError

# Of --mem-mb, what the table of values may take, and what its copy for resampling may. Larger ones
# lie on disk.
TABLE_SHARE = 0.05


@dataclass(frozen=True)
class Analysis:
    """`study` names the files that all analyses share, and `names` this one's.

    `measures` are the names of those that the runs have.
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

    def scratch(self, job: Job) -> Scratch:
        if not job.mem_mb:
            return Scratch()
        return Scratch(TABLE_SHARE * job.mem_mb * 2**20, self.study.lock.parent)

    def resampling_options(self, job: Job, label: str) -> ResamplingOptions:
        choices = self.choices
        return ResamplingOptions(
            choices.permutations, choices.random_seed, job.runner, self.scratch(job), label
        )

    def measures_of(self, option: str) -> list[Measure]:
        """Those that a name in --measures stands for."""
        found = measures_of(option, self.measures)
        if not found:
            raise DataError(f"No run has a value of {option}.")
        return found

    def apply(self, request: Request) -> "AppliedDesign":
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
        return self.analysis.values

    @cached_property
    def runs(self) -> list[str]:
        return [run for person in self.design.people.values() for run in person.runs]

    @cached_property
    def origin(self) -> Origin:
        design = self.design
        people = [(label, each.visits, each.times) for label, each in design.people.items()]
        matrices = [design.matrix.round(9) + 0.0]  # adding 0 turns -0 into 0
        if design.blocks is not None:
            matrices.append(design.blocks)
        runs = [self.values.runs[run].identity for run in self.runs]
        data = [self.values.reference.about.digest, people, list(map(array_digest, matrices)), runs]
        return Origin(design.request, self.analysis.choices, digest(data))

    def step_name(self, option: str) -> str:
        """That of the test of a name in --measures."""
        if option == WEIGHTS and not self.design.request.single_case:
            return self.design.name or "mean"
        return option + self.design.name

    @cached_property
    def confounds(self) -> list[Confound]:
        return find_confounds(self.design, self.variables)

    @cached_property
    def warnings(self) -> list[str]:
        texts = [*self.analysis.warnings, *self.design.warnings]
        texts += confound_warnings(self.design, self.confounds)
        if len(self.design.people) == 2:
            texts.append(
                "A cohort test needs three participants, so with 2 only means are written."
            )
        return texts

    def null(self, measure: Measure) -> float:
        """A difference is compared with 0, whatever --null-weight says."""
        if not self.design.is_mean:
            return 0.0
        most_fascicles = next(iter(self.analysis.fits.values())).settings.max_fascicles
        return measure.null_of_mean(most_fascicles, self.analysis.choices.null_weight)

    def sample(self, measure: Measure, job: Job) -> Sample:
        return self.values.sample(self.design, measure, self.analysis.scratch(job))

    @cached_property
    def testable(self) -> tuple[Array, Array]:
        """Masks of the reference's voxels and fascicles."""
        values = self.values
        single_fraction = values.reference.about.kernel.single_fraction
        voxels, fascicles = testable(
            self.design, values.anatomy, single_fraction, values.white_and_fractions
        )
        if not voxels.any():
            raise DataError(
                f"No voxel in {values.reference.space.name} is white matter, or in --mask, in "
                "enough participants."
            )
        return voxels, fascicles

    @cached_property
    def _maps(self) -> dict[bool, MapElements]:
        """Those that were asked for, as their graphs take long to make."""
        return {}

    def map_of(self, measure: Measure) -> MapElements:
        if measure.per_fascicle not in self._maps:
            self._maps[measure.per_fascicle] = self._new_map(measure)
        return self._maps[measure.per_fascicle]

    def _new_map(self, measure: Measure) -> MapElements:
        voxels, fascicles = self.testable
        if not measure.per_fascicle:
            return MapElements.of_voxels(self.values.anatomy, voxels)
        if not fascicles.any():
            raise DataError(
                "The cohort has no fascicle to test in those voxels. Choose other --measures."
            )
        return MapElements.of_fascicles(self.values.anatomy, voxels, fascicles)
