"""Test one measure by one design, and write its maps and tables."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.inference.resampling import design_test
from bids_mcm.inference.testing import FEWEST_PARTICIPANTS
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.digests import array_digest, file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.plain import Plain, to_json
from bids_mcm.settings import Options
from bids_mcm.steps.group.cohort import Cohort
from bids_mcm.steps.group.comparisons import Comparison
from bids_mcm.steps.group.provenance import CohortSidecar, announce_replacement, describe, tested_quantities
from bids_mcm.steps.group.regions import write_regions
from bids_mcm.steps.group.tables import CohortMaps, known_mean, read_table, tested_voxels
from bids_mcm.steps.measures import Quantity
from bids_mcm.store.names import StatNames
from bids_mcm.store.records import Record
from bids_mcm.store.statmaps import Outcome, StatWriter
from bids_mcm.store.step import Job, Step

log = logging.getLogger(__name__)

ALGORITHM = 2


class CohortNotes(Plain, frozen=True):
    sidecar: CohortSidecar
    contrasts: dict[str, Outcome]  # empty if there were too few people to test
    name: str  # of the design


@dataclass(frozen=True)
class CohortTests(Step[CohortNotes]):
    maps: CohortMaps
    comparison: Comparison
    measure: str
    options: Options

    @property
    def algorithm(self) -> int:
        return ALGORITHM

    @property
    def names(self) -> StatNames:
        return self.maps.cohort.names

    @property
    def quantities(self) -> list[Quantity]:
        return tested_quantities(self.comparison, self.measure, self.options)

    @property
    def record(self) -> Record[CohortNotes]:
        step = ("" if self.measure == "weights" else self.measure) + self.comparison.design.name
        return Record(self.names.root, self.names.record(step or "mean"), CohortNotes)

    @property
    def lock(self) -> Path:
        return self.names.lock

    @cached_property
    def sidecar(self) -> CohortSidecar:
        return describe(self.maps, self.comparison, self.measure, self.options)

    @property
    def _atlas(self) -> Path | None:
        """The tables by region go with the cohort's mean."""
        return None if self.comparison.design.two_sided else self.options.atlas

    def inputs(self) -> Mapping[str, object]:
        voxels = array_digest(tested_voxels(self.maps, self.comparison))
        return {"the test": self.sidecar, "the voxels": voxels, "the atlas": self._atlas and file_digest(self._atlas)}

    def parents(self) -> list[Record[Any]]:
        return self.maps.records(self.comparison.people, self.measure)

    def make(self, draft: Draft, job: Job) -> CohortNotes:
        design, options = self.comparison.design, self.options
        if self._atlas:
            write_regions(draft, self.maps, self.quantities, self._atlas)
        table = read_table(self.maps, self.comparison, self.measure, job.runner)
        maps = MapWriter(draft, self.maps.cohort.space.grid, table.elements.mask, to_json(self.sidecar))
        writer, outcomes = StatWriter(maps, self.names, table.elements, self.quantities[0].units), {}
        for number, each in enumerate(self.quantities):
            contrast = each.name + design.name
            if len(design.participants) < FEWEST_PARTICIPANTS:
                writer.effect(contrast, np.nan_to_num(known_mean(table.values[number])))
                continue
            test = design_test(
                table.tested(number),
                design,
                table.elements.graph,
                job.runner,
                null=each.null,
                resamples=options.permutations,
                seed=options.random_seed,
                least_spread=each.least_spread,
                label=f"Testing {contrast}",
            )
            outcomes[contrast] = writer.test(
                contrast, test, options.fdr, table.sample(number) if design.two_sided else None
            )
        return CohortNotes(self.sidecar, outcomes, design.name)


@contextmanager
def watching_earlier_tests(cohort: Cohort, current: Sequence[CohortTests]) -> Iterator[None]:
    """Say what became of the tests that were in the folder. The caller fills `current` with those that it makes."""
    pattern = cohort.names.record("*")
    records = (Record(cohort.names.root, path, CohortNotes) for path in sorted(pattern.parent.glob(pattern.name)))
    # The pattern of the default selection also matches the records of the others, which have a desc.
    own = (record for record in records if record.path == cohort.names.record(record.path.stem.rpartition("_")[2]))
    earlier = {record: record.notes() for record in own if record.entry()}
    yield
    made, people = {step.record: step for step in current}, {f"sub-{label}" for label in cohort.people}
    removed, outdated = [], []
    for record, notes in earlier.items():
        name, entry = record.path.stem.rpartition("_")[2], record.entry()
        if record in made:
            announce_replacement(name if notes.name else "the mean weights", notes.sidecar, made[record].sidecar)
        elif not entry:
            removed.append(name)
        elif entry.algorithm != ALGORITHM or not (record.is_current() and people >= {*notes.sidecar.test.participants}):
            outdated.append(name)
    if removed:
        log.warning(
            "The maps of %s were removed, because they belonged to the fascicles of another cohort. Run those tests "
            "again if you need them.",
            ", ".join(removed),
        )
    if outdated:
        log.warning(
            "The earlier maps of %s in %s rest on fits, people or methods that have changed. Run those tests again.",
            ", ".join(outdated),
            cohort.space.name,
        )
