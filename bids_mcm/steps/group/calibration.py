"""One standard for a study: pool what its runs learnt, and judge each run again by that.

Otherwise a difference in one bundle changes what each scan learns, and so shows in voxels that did not change.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

from bids_mcm.estimate.calibration import Calibration, pool_calibrations
from bids_mcm.estimate.fitting import calibrate, fit_voxels
from bids_mcm.io.atomic import as_json
from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.journal import already_said
from bids_mcm.plain import Plain, changed, from_json, to_json
from bids_mcm.settings import FitSettings
from bids_mcm.steps.fit import as_files, fit_algorithm, is_by_todays_algorithm
from bids_mcm.steps.group.space import Space
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.names import StatNames, group_names
from bids_mcm.store.records import Record
from bids_mcm.store.step import Job, Step
from bids_mcm.voxels import on_grid

JUDGED_MAPS = ("weights", "vfiso")


@dataclass(frozen=True)
class StudyCalibration(Step[Plain]):
    """Saves the `given` calibration, or else the median of what the runs learnt, blind to group."""

    fits: Sequence[StoredFit]
    given: Calibration | None = None

    @property
    def names(self) -> StatNames:
        return group_names(self.fits[0].names, None)

    @property
    def record(self) -> Record[Plain]:
        return Record(self.names.root, self.names.record("calibration"), Plain)

    @property
    def lock(self) -> Path:
        return self.names.lock

    @cached_property
    def calibration(self) -> Calibration | None:
        """None if nothing is learnt by this method, or if today's code would read the fits' values otherwise."""
        pooled = self.given or pool_calibrations([fit.parameters.calibration for fit in self.fits])
        return pooled if pooled != Calibration() and is_by_todays_algorithm(self.fits[0]) else None

    @property
    def is_met(self) -> bool:
        """Whether the runs' own maps are by one standard already."""
        if self.given:
            return all(fit.made_from.calibration == self.given for fit in self.fits)
        return all(fit.parameters.calibration == self.fits[0].parameters.calibration for fit in self.fits)

    def of_run(self, fit: StoredFit) -> Calibration:
        """Priors and the response depend on the b-values, so the runs of each other protocol pool their own."""
        study, b_values = self.calibration, fit.parameters.calibration.b_values
        assert study
        if study.suits(b_values):
            return study
        learnt = [each.parameters.calibration for each in self.fits]
        alike = pool_calibrations([each for each in learnt if each.suits(b_values) and not study.suits(each.b_values)])
        return changed(alike, misfit_tolerance=study.misfit_tolerance, floors=study.floors)

    def inputs(self) -> Mapping[str, object]:
        return {"the calibration": self.calibration}

    def parents(self) -> list[Record[Any]]:
        return [fit.record for fit in self.fits]

    def make(self, draft: Draft, job: Job) -> Plain:
        if self.calibration:
            sources = [] if self.given else [uri for fit in self.fits for uri in fit.notes.sidecar.sources]
            about = {"Description": "The standard that every run of the study is judged by.", "Sources": sources}
            others = {own.b_values: own for own in map(self.of_run, self.fits) if own is not self.calibration}
            content = to_json(self.calibration) | about | to_json({"OtherProtocols": list(others.values())})
            draft.add_text(self.names.other("calibration.json"), as_json(content | STAMP))
        return Plain()


@dataclass(frozen=True)
class Judged(Step[Plain]):
    """A run's weights and isotropic fraction by the study's calibration, in the group's space. Its own maps stay."""

    fit: StoredFit
    space: Space
    calibration: Calibration

    @property
    def algorithm(self) -> int:
        return fit_algorithm(self.fit.settings)

    @property
    def record(self) -> Record[Plain]:
        return Record(self.fit.names.root, self.fit.names.record(f"judgedIn{self.space.name}"), Plain)

    @property
    def lock(self) -> Path:
        return self.fit.names.lock

    def path(self, name: str) -> Path:
        return self.fit.names.in_cohort(self.space.name).map(f"cohort{name}")

    def inputs(self) -> Mapping[str, object]:
        return {"the calibration": self.calibration}

    def parents(self) -> list[Record[Any]]:
        return self.space.records(self.fit)

    def make(self, draft: Draft, job: Job) -> Plain:
        fit, scan = self.fit, self.fit.scan(job)
        with already_said():
            estimator = calibrate(
                scan.voxels, from_json(fit.made_from.settings, FitSettings), scan.runner, self.calibration
            )
            maps = as_files(fit_voxels(estimator, scan.runner), estimator.plan.model)
        warp, covered = self.space.warp(fit), self.space.covered(fit)
        about = {"Sources": fit.notes.sidecar.sources, "Calibration": estimator.parameters.calibration}
        writer = MapWriter(draft, self.space.grid, covered, to_json(about))
        for name in JUDGED_MAPS:
            volumes = on_grid(maps[name], scan.voxels.mask)
            writer.parameter(
                self.path(name), f"cohort{name}", warp.rows(volumes, covered, 1) if warp else volumes[covered]
            )
        return Plain()
