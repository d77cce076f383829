"""Read one measure of everyone in a comparison, as a table of elements by people."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.compute.runner import Runner
from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.estimate.calibration import Calibration
from bids_mcm.inference.clusters import Sample
from bids_mcm.inference.design import Design
from bids_mcm.inference.elements import Elements
from bids_mcm.io.images import open_image
from bids_mcm.spatial.graph import smooth_along, worth_testing
from bids_mcm.steps.group.calibration import JUDGED_MAPS, Judged
from bids_mcm.steps.group.cohort import Cohort, People, runs_of
from bids_mcm.steps.group.comparisons import Comparison
from bids_mcm.steps.group.fascicles import RunFractions, fascicles_record, read_fascicles
from bids_mcm.steps.group.variables import in_session
from bids_mcm.steps.measures import has_fractions
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.records import Record


@dataclass(frozen=True)
class CohortMaps:
    """Where each run's measures lie. `judged` is by run name, and empty if the runs' own maps serve."""

    cohort: Cohort
    calibration: Calibration | None
    judged: Mapping[str, Judged]

    def fractions(self, fit: StoredFit) -> RunFractions:
        return RunFractions(fit, self.cohort.space, self.cohort.names)

    def records(self, people: People, measure: str) -> list[Record[Any]]:
        """The steps that made these people's maps."""
        fits = runs_of(people)
        if measure == "vf":
            return [fascicles_record(self.cohort.names), *(self.fractions(fit).record for fit in fits)]
        if measure in JUDGED_MAPS and self.judged:
            return [self.judged[fit.run.name].record for fit in fits]
        return [record for fit in fits for record in self.cohort.space.records(fit)]

    def mean(self, runs: Sequence[StoredFit], measure: str, mask: Array) -> Array:
        """(voxels, volumes), over those of the runs that cover each voxel. NaN where none does."""
        return known_mean(np.stack([self._rows(fit, measure, mask) for fit in runs], axis=-1))

    def _rows(self, fit: StoredFit, measure: str, mask: Array) -> Array:
        rows = np.hstack([open_image(path).read_rows(mask) for path in self._paths(fit, measure)])
        rows[~self.cohort.space.covered(fit)[mask]] = np.nan
        return rows

    def _paths(self, fit: StoredFit, measure: str) -> list[Path]:
        if measure == "vf":
            return [self.fractions(fit).path()]
        if measure in JUDGED_MAPS and self.judged:
            return [self.judged[fit.run.name].path(measure)]
        own = self.cohort.space.names(fit)
        return [own.map(measure), *([own.map("vfmean")] if measure == "weights" and has_fractions(fit) else [])]


@dataclass(frozen=True)
class Table:
    """For a change, the values are the differences between the sessions."""

    elements: Elements
    design: Design
    values: Array  # (quantities, elements, participants); NaN where one was not scanned
    baseline: Array  # (quantities, elements): the level that an effect is a percentage of

    def tested(self, quantity: int) -> Array:
        """The values that are tested. Those of fascicles are smoothed along their bundle."""
        if self.elements.directions is None:
            return np.asarray(self.values[quantity])
        return smooth_along(self.elements.graph, self.values[quantity], changes=bool(self.design.change))

    def sample(self, quantity: int) -> Sample:
        return Sample(self.design.participants, self.values[quantity], self.baseline[quantity])


def known_mean(values: Array) -> Array:
    """The mean along the last axis of what is not NaN, or NaN."""
    count = np.isfinite(values).sum(axis=-1)
    return np.asarray(np.nansum(values, axis=-1) / np.where(count > 0, count, np.nan), np.float32)


def tested_voxels(maps: CohortMaps, comparison: Comparison) -> Array:
    return maps.cohort.mask(comparison.least_share(len(maps.cohort.people)))


def read_table(maps: CohortMaps, comparison: Comparison, measure: str, runner: Runner) -> Table:
    design, mask = comparison.design, tested_voxels(maps, comparison)
    cohort_vf, directions = read_fascicles(maps.cohort.names, mask) if measure == "vf" else (None, None)

    def read(runs: Sequence[StoredFit]) -> Array:
        rows = maps.mean(runs, measure, mask)
        return rows.T if cohort_vf is None else rows[cohort_vf > 0][None]

    def side(session: str | None) -> Array:
        people = [in_session(runs, session) if session else runs for runs in comparison.people.values()]
        table = np.empty((*read(people[0]).shape, len(people)), np.float32)
        runner.each(lambda column: np.copyto(table[..., column], read(people[column])), range(len(people)))
        return table

    sides = [side(session) for session in design.change or [None]]
    elements = Elements(mask)
    if cohort_vf is not None and directions is not None:
        share, present = comparison.least_share(len(maps.cohort.people)), cohort_vf > 0
        kept = worth_testing(cohort_vf[present], np.fmax(sides[0], sides[-1])[0], share)
        if not kept.any():
            raise DataError("The cohort has no fascicle to test in those voxels. Choose other --measures.")
        present[present] = kept
        elements, sides = Elements(mask, directions * present[..., None]), [each[:, kept] for each in sides]
    reference = design.matrix[:, 0] == 0 if design.groups and not design.change else slice(None)
    baseline = np.stack([np.nan_to_num(known_mean(each[:, reference])) for each in sides[-1]])
    if design.change:
        sides[0] -= sides[1]
    return Table(elements, design, sides[0], baseline)
