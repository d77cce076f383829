"""The one pass over a run that gives all of its measures along a reference."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.base.journal import already_said
from bids_mcm.base.plain import Plain, from_json, to_json
from bids_mcm.base.settings import FitSettings
from bids_mcm.cohort.fractions import fit_fractions
from bids_mcm.compute.runner import Maps
from bids_mcm.estimate.calibration import Calibration
from bids_mcm.estimate.fitting import calibrate, fit_voxels
from bids_mcm.estimate.tensors import fa_and_md, low_b_tensors
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.io.scan import Scan
from bids_mcm.spatial.jacobians import log_cross_sections
from bids_mcm.steps.fit import as_files, can_be_built_on
from bids_mcm.steps.group.reference import reference_record
from bids_mcm.steps.group.runs import Transfer, records_in
from bids_mcm.steps.measures import split_by_quantity
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.names import Names, StatNames
from bids_mcm.store.records import Record
from bids_mcm.store.reference import Reference, Space, add_arrays, read_reference
from bids_mcm.store.step import Job, NamedStep


class MeasuredNotes(Plain, frozen=True):
    error: float | None  # the median fit error where the cohort has a fascicle, as a share of S0
    quantities: list[str]
    b_values: list[int]


@dataclass(frozen=True)
class Measured(NamedStep[MeasuredNotes]):
    """`cohort` names the group's files.

    The reference is read from there, so a cluster's workers need only this.
    """

    fit: StoredFit
    space: Space
    cohort: StatNames

    notes_type = MeasuredNotes

    @property
    def names(self) -> Names:
        return self.fit.names

    @property
    def step(self) -> str:
        return f"measuredIn{self.space.name}"

    @property
    def file(self) -> Path:
        return self.record.path.with_suffix(".npz")

    def inputs(self) -> Mapping[str, object]:
        return self.fit.mask_digests

    def parents(self) -> list[Record[Any]]:
        return [*records_in(self.space, self.fit), reference_record(self.cohort)]

    def displaced(self, notes: MeasuredNotes, job: Job) -> list[Record[Plain]]:
        """Format version 2 had two steps for these maps."""
        paths = (
            self.names.record(f"{step}In{self.space.name}") for step in ("fractions", "judged")
        )
        return [Record(self.names.root, path, Plain) for path in paths if path.exists()]

    def make(self, draft: Draft, job: Job) -> MeasuredNotes:
        fit = self.fit
        reference = read_reference(self.cohort.other("reference"))
        scan = fit.scan(job)
        transfer = Transfer.of(fit, self.space, reference.voxels)
        calibration = _calibration(fit, reference)
        by_voxel = _model_maps(fit, scan, calibration) | fa_and_md(
            low_b_tensors(scan.voxels, scan.runner)
        )
        by_voxel = {name: transfer.sampler(rows) for name, rows in by_voxel.items()}
        run = transfer.signal(scan.voxels)
        cohort = reference.fascicles
        found = fit_fractions(run, cohort.directions, cohort.vf, cohort.kernel)
        values = {"vf": found.vf[reference.present]}
        if transfer.jacobians is not None:
            logfc = log_cross_sections(transfer.jacobians, cohort.directions)
            values["logfc"] = np.where(run.scanned[:, None], logfc, np.nan)[reference.present]
        values |= split_by_quantity(by_voxel)
        lesion = fit.lesion()
        if lesion is not None:
            values["lesion"] = transfer.share(lesion)
        further = {"white": transfer.share(fit.test_mask(None))}
        for n, b in enumerate(run.shells):
            further |= {
                f"level{b}": found.levels[:, n],
                f"orders{b}": found.orders[:, n][reference.present],
            }
        add_arrays(draft, self.file, values | further)

        peaks = f"bids::{self.cohort.map('peaks').relative_to(self.cohort.root).as_posix()}"
        about = {"Sources": [*fit.notes.sidecar.sources, peaks], "Kernel": cohort.kernel}
        self._write(draft, reference, about, {"vf": found.vf, "error": np.nan_to_num(found.error)})
        if calibration and calibration != fit.made_from.calibration and reference.about.people > 1:
            maps = {name: np.nan_to_num(by_voxel[name]) for name in ("weights", "vfiso")}
            self._write(
                draft,
                reference,
                {"Sources": fit.notes.sidecar.sources, "Calibration": calibration},
                maps,
            )
        errors = found.error[reference.present.any(axis=1) & np.isfinite(found.error)]
        return MeasuredNotes(
            float(np.median(errors)) if len(errors) else None, list(values), list(run.shells)
        )

    def _write(
        self, draft: Draft, reference: Reference, about: Mapping[str, object], maps: Maps
    ) -> None:
        writer = MapWriter(draft, self.space.grid, reference.voxels, to_json(about))
        for name, rows in maps.items():
            writer.parameter(
                self.names.in_cohort(self.space.name).map(f"cohort{name}"), f"cohort{name}", rows
            )


def _calibration(fit: StoredFit, reference: Reference) -> Calibration | None:
    """The study's for this run's protocol.

    One that does not suit it still gives its tolerance and its floors.
    """
    known = reference.about.calibrations if can_be_built_on(fit) else ()
    suited = (each for each in known if each.suits(fit.parameters.calibration.b_values))
    return next(suited, known[0] if known else None)


def _model_maps(fit: StoredFit, scan: Scan, calibration: Calibration | None) -> Maps:
    """The maps that depend on the calibration.

    The run is fitted again unless it was fitted by that one.
    """
    wanted = [name for name in ("vfiso", "weights", "vfmean") if name in fit.notes.maps]
    if calibration in (None, fit.made_from.calibration, fit.parameters.calibration):
        return {name: fit.rows(name, scan.voxels.mask) for name in wanted}
    with already_said():
        estimator = calibrate(
            scan.voxels, from_json(fit.made_from.settings, FitSettings), scan.runner, calibration
        )
        maps = as_files(fit_voxels(estimator, scan.runner), estimator.plan.model)
    return {name: maps[name] for name in wanted}
