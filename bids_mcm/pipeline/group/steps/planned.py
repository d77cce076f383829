"""One test as plain data: all that the steps which run it and write it are given."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

from bids_mcm.io.digests import digest
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.records import Notes
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.pipeline.store.tests import Choices, CohortSidecar, DesignSummary, Origin, TestNotes
from bids_mcm.pipeline.store.values import Values
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.conclude import Lesion
from bids_mcm.stats.findings.coverage import testable
from bids_mcm.stats.findings.elements import MapElements
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.sample import Sample
from bids_mcm.stats.inference.resampling import ResamplingOptions
from bids_mcm.stats.inference.tail import SHARE_FOR_WEIGHTS
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.scratch import Scratch
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.plain import to_json

# The share of --mem-mb that the table of values may take, and likewise its copy for resampling.
# Larger tables lie on disk.
TABLE_SHARE = 0.05


@dataclass(frozen=True)
class MapDomain:
    """The voxels and fascicles that the people of a design cover well enough for a map.

    All measures of a design share one of these, because its graphs take long to build.
    """

    design: Design
    values: Values
    _elements: dict[bool, MapElements] = field(default_factory=dict)

    @cached_property
    def masks(self) -> tuple[Array, Array]:
        """The masks of the template's voxels and fascicles that enough people cover to be
        tested.
        """
        reference = self.values.reference
        voxels, fascicles = testable(
            self.design,
            reference.anatomy,
            reference.about.kernel.single_fraction,
            self.values.white_and_fractions,
        )
        if not voxels.any():
            raise DataError(
                f"No voxel in {reference.space.name} is white matter, or in --mask, in "
                "enough participants."
            )
        return voxels, fascicles

    def elements(self, measure: Measure) -> MapElements:
        """Return the fascicles or the voxels in which this measure is tested.

        They are built once.
        """
        if measure.per_fascicle not in self._elements:
            self._elements[measure.per_fascicle] = self._new_elements(measure)
        return self._elements[measure.per_fascicle]

    def _new_elements(self, measure: Measure) -> MapElements:
        """Build the set of testable voxels or fascicles for a measure, or raise DataError if it is
        empty.
        """
        voxels, fascicles = self.masks
        if not measure.per_fascicle:
            return MapElements.of_voxels(self.values.anatomy, voxels)
        if not fascicles.any():
            raise DataError(
                "The cohort has no fascicle to test in those voxels. Choose other --measures."
            )
        return MapElements.of_fascicles(self.values.anatomy, voxels, fascicles)


@dataclass(frozen=True)
class PlannedTest:
    """The test of one name in --measures by one design, for a cohort or for single cases.

    Attributes
    ----------
    step : str
        The name of its record.
    study, names : StatNames
        The files that all analyses share, and those of this analysis.
    nulls : mapping
        The measures that are tested, each with the value that its effect is compared with.
    family : int or None
        The number of maps that the command tests, if a correction over them is wanted.
    """

    step: str
    study: StatNames
    names: StatNames
    design: Design
    nulls: Mapping[Measure, float]
    values: Values
    atlas: Atlas
    domain: MapDomain
    origin: Origin
    sidecar: CohortSidecar
    summary: DesignSummary
    family: int | None

    @property
    def measures(self) -> list[Measure]:
        """The measures that are tested."""
        return list(self.nulls)

    @property
    def choices(self) -> Choices:
        """The options that all tests of the analysis share."""
        return self.origin.choices

    @cached_property
    def inputs(self) -> Mapping[str, object]:
        """The data, options and description of the test.

        A change in them outdates its written results.
        """
        description = digest(to_json([self.sidecar, self.summary]))
        return {**self.origin.inputs, "the description": description}

    def new_notes(self) -> TestNotes:
        """Return the metadata of the test's record, to which its results are later added."""
        names = [measure.name for measure in self.measures]
        return TestNotes(self.sidecar, {}, self.design.name, self.origin, {}, self.summary, names)

    def contrast(self, measure: Measure) -> str:
        """Return the `contrast` label of a measure's files, such as "vfPatientVsControl"."""
        return measure.name + self.design.name

    def sample(self, measure: Measure, job: Job) -> Sample:
        """Return one measure's values for the people of the design."""
        return self.values.sample(self.design, measure, self.scratch(job))

    def scratch(self, job: Job) -> Scratch:
        """Say how large a table may be in memory under --mem-mb, and where a larger one goes."""
        if not job.mem_mb:
            return Scratch()
        return Scratch(TABLE_SHARE * job.mem_mb * 2**20, self.study.lock.parent)

    def resampling_options(self, job: Job, measure: Measure, label: str) -> ResamplingOptions:
        """Return the number of resamples, the seed and the resources for the test of a measure.

        `label` names the test in the progress. Large maps of weights get fewer resamples, because
        there is one for each number of fascicles, and because few resamples settle their false
        discovery rate.
        """
        choices = self.choices
        most_share = SHARE_FOR_WEIGHTS if measure.family else 1.0
        return ResamplingOptions(
            choices.permutations,
            choices.random_seed,
            job.runner,
            self.scratch(job),
            label,
            most_share=0.0 if self.design.is_mean else most_share,
        )


@dataclass(frozen=True)
class PlannedStep(NamedStep[Notes]):
    """The base of the steps that run or write a statistical test, and name their files after it."""

    plan: PlannedTest

    @property
    def names(self) -> StatNames:
        """The paths of the test's output files."""
        return self.plan.names

    @property
    def step(self) -> str:
        """The name of this step, which is part of the file name of its JSON record."""
        return self.plan.step


def lesion_of(values: Values, runs: Sequence[str]) -> Lesion | None:
    """Return one person's lesion and cavity on the grid of the study's template.

    Parameters
    ----------
    values : Values
        The stored measurements of the study.
    runs : sequence of str
        The names of this person's runs. The run with the largest damaged volume is used.

    Returns
    -------
    Lesion or None
        The share of each template voxel that is damaged, and the volumes in ml of the "lesion" and
        of the "cavity". It is None if no run has either.
    """
    worst = max(runs, key=lambda run: sum(values.runs[run].damage.values()))
    volumes = {kind: ml for kind, ml in values.runs[worst].damage.items() if ml}
    return Lesion(values.damaged(worst), volumes) if volumes else None
