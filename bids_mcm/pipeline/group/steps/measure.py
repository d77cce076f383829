"""Measure one run at the voxels and fascicles of the study's template (the reference)."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import field

from bids_mcm.cohort.fractions import Fractions, fit_fractions
from bids_mcm.cohort.placing import Placed
from bids_mcm.fitting.calibration import Calibration
from bids_mcm.fitting.estimator import calibrate, fit_voxels
from bids_mcm.fitting.tensors import fa_and_md, low_b_tensors
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.io.scan import Scan
from bids_mcm.pipeline.group.steps.reference import reference_record
from bids_mcm.pipeline.group.steps.runs import Transfer, records_in
from bids_mcm.pipeline.participant.steps.fit import as_files, can_be_built_on, fit_algorithm
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import Names, StatNames
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import Reference, Space, add_arrays, read_reference
from bids_mcm.pipeline.store.registration import StoredRegistration
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.spatial.jacobians import log_cross_sections
from bids_mcm.stats.findings.measures import MEASURES, measure_run
from bids_mcm.tracts.lesions import millilitres
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps
from bids_mcm.utils.journal import already_said
from bids_mcm.utils.plain import Plain, from_json, to_json
from bids_mcm.utils.settings import FitSettings


class MeasuredNotes(Plain, frozen=True):
    """What is recorded of a run's measurement on the reference: its fit error, measures
    and shells.
    """

    error: float | None  # the median fit error where the cohort has a fascicle, as a share of S0
    quantities: list[str]
    b_values: list[int]
    attempted: tuple[str, ...] = ()  # the measures that were known, whether the run has them or not
    damage: dict[str, float] = field(default_factory=dict)  # the lesion's and the cavity's ml


@dataclass(frozen=True)
class Measured(NamedStep[MeasuredNotes]):
    """The step that takes all of one run's measures in the study's fascicle template.

    `cohort` names the group's files. The reference is read from there, so a cluster's workers need
    only this step.
    """

    fit: StoredFit
    space: Space
    cohort: StatNames

    notes_type = MeasuredNotes
    algorithm = 2

    @property
    def names(self) -> Names:
        """The object that builds the BIDS paths of this run's output files."""
        return self.fit.names

    @property
    def step(self) -> str:
        """The name of this step, which is part of the file name of its JSON record."""
        return f"measuredIn{self.space.name}"

    @property
    def file(self) -> Path:
        """The .npz file that stores the run's values in the study's fascicle template."""
        return self.record.path.with_suffix(".npz")

    def inputs(self) -> Mapping[str, object]:
        """Return the checksums of the run's masks, whose change outdates its measures."""
        return self.fit.mask_digests

    def parents(self) -> list[Record[Any]]:
        """Return the records of the run's fit and warp and of the fascicle template.

        A change in them outdates the measures.
        """
        return [*records_in(self.space, self.fit), reference_record(self.cohort)]

    def displaced(self, notes: MeasuredNotes, job: Job) -> list[Record[Plain]]:
        """Return the records of the two older steps that this one replaces, so that their
        files go.
        """
        paths = (
            self.names.record(f"{step}In{self.space.name}") for step in ("fractions", "judged")
        )
        return [Record(self.names.root, path, Plain) for path in paths if path.exists()]

    def flaw(self, job: Job) -> str | None:
        """Say which of today's measures the stored values lack, so that they are remade, or return
        None.
        """
        lacking = MEASURES.keys() - {*self.record.notes().attempted}
        return f"it lacks {', '.join(sorted(lacking))}" if lacking else None

    def make(self, draft: Draft, job: Job) -> MeasuredNotes:
        """Fit the run's fractions along the template's fascicles, and store them with its other
        measures.
        """
        fit = self.fit
        reference = read_reference(self.cohort.other("reference"))
        transfer = Transfer.of(fit, self.space, reference.voxels)
        run = _RunAlongReference(fit, fit.scan(job), reference, transfer)
        values = {
            measure.name: own if measure.per_fascicle else transfer.sampler(own)
            for measure, own in measure_run(run).items()
        }
        values |= transfer.damage
        # A brain's mask leaves a resection out, but what is gone must count as gone.
        is_gone = (transfer.damaged > 0.5) & ~transfer.sampler.scanned
        values["vf"][is_gone[reference.anatomy.voxel_of]] = 0
        found = run.fitted
        signals = {"white": transfer.share(fit.test_mask(None))}
        if self.space.template:
            doubtful = StoredRegistration(fit, self.space.template).region("doubtful")
            voxels = reference.voxels
            signals["doubtful"] = (np.zeros_like(voxels) if doubtful is None else doubtful)[voxels]
        for n, b in enumerate(run.shells):
            signals[f"level{b}"] = found.levels[:, n]
            signals[f"orders{b}"] = found.orders[:, n][reference.present]
        add_arrays(draft, self.file, values | signals)

        sources = fit.notes.sidecar.sources
        peaks = f"bids::{self.cohort.map('peaks').relative_to(self.cohort.root).as_posix()}"
        about = {"Sources": [*sources, peaks], "Kernel": reference.about.kernel}
        self._write(draft, reference, about, {"vf": found.vf, "error": np.nan_to_num(found.error)})
        calibration = run.calibration
        if calibration and calibration != fit.made_from.calibration and reference.about.people > 1:
            maps = {
                name: np.nan_to_num(transfer.sampler(run.map(name)))
                for name in ("weights", "vfiso")
            }
            self._write(draft, reference, {"Sources": sources, "Calibration": calibration}, maps)
        errors = found.error[reference.present.any(axis=1) & np.isfinite(found.error)]
        error = float(np.median(errors)) if len(errors) else None
        damage = {
            name: millilitres(mask, fit.grid.spacing)
            for name, mask in transfer.own_damage.masks.items()
        }
        return MeasuredNotes(error, list(values), run.shells, tuple(MEASURES), damage)

    def _write(
        self, draft: Draft, reference: Reference, about: Mapping[str, object], maps: Maps
    ) -> None:
        """Stage a run's maps on the template's grid, each under its name with "cohort" in front."""
        writer = MapWriter(draft, self.space.grid, reference.voxels, to_json(about))
        for name, rows in maps.items():
            writer.parameter(
                self.names.in_cohort(self.space.name).map(f"cohort{name}"), f"cohort{name}", rows
            )


@dataclass(frozen=True)
class _RunAlongReference:
    """One run's values in a study, whose fractions lie along the template's fascicles
    (`RunMaps`).
    """

    fit: StoredFit
    scan: Scan
    reference: Reference
    transfer: Transfer

    def map(self, name: str) -> Any:
        """Return a map in the run's own voxels, refitted by the study's priors if need
        be, or None.
        """
        mask = self.scan.voxels.mask
        if name in self._judged_again:
            return self._judged_again[name]
        return self.fit.rows(name, mask) if name in self.fit.notes.maps else None

    def fractions(self) -> Array:
        """Return the run's fraction of each of the template's fascicles."""
        return self.fitted.vf[self.reference.present]

    def log_cross_sections(self) -> Array | None:
        """Return the log fibre cross-section of each template fascicle, or None if there is no
        warp.
        """
        if self.transfer.jacobians is None:
            return None
        found = log_cross_sections(self.transfer.jacobians, self.reference.directions)
        found[~self._placed.scanned] = np.nan
        return found[self.reference.present]

    @cached_property
    def _placed(self) -> Placed:
        """The run's diffusion signal, resampled to the template's voxels."""
        return self.transfer.signal(self.scan.voxels)

    @property
    def shells(self) -> list[int]:
        """The b-values of the run's shells, in s/mm²."""
        return list(self._placed.shells)

    @cached_property
    def fitted(self) -> Fractions:
        """The run's least-squares fit along the template's fascicles."""
        cohort = self.reference.fascicles
        return fit_fractions(self._placed, cohort.directions, cohort.vf, cohort.kernel)

    @cached_property
    def calibration(self) -> Calibration | None:
        """The study's shared priors and response that suit this run's b-values, or else the first
        set.

        It is None if the study has none, or if the run's fit is too old to be scored with them.
        """
        known = self.reference.about.calibrations if can_be_built_on(self.fit) else ()
        suited = [each for each in known if each.suits(self.fit.parameters.calibration.b_values)]
        return next(iter(suited or known), None)

    @cached_property
    def _judged_again(self) -> Maps:
        """The run's maps that are recomputed so that all runs of a study are comparable.

        FA and MD always are. The other maps are refitted with the study's priors, unless the stored
        fit used those.
        """
        fit, scan = self.fit, self.scan
        maps = fa_and_md(low_b_tensors(scan.voxels, scan.runner))
        has_it = self.calibration in (fit.made_from.calibration, fit.parameters.calibration)
        is_todays = fit.entry.algorithm == fit_algorithm(fit.settings)
        if self.calibration is None or (has_it and is_todays):
            return maps
        with already_said():
            settings = from_json(fit.made_from.settings, FitSettings)
            estimator = calibrate(scan.voxels, settings, scan.runner, self.calibration)
            fitted = fit_voxels(estimator, scan.runner, detection_limits=False)
            return as_files(fitted, estimator.plan.model) | maps
