"""Carry a fit's scalar maps to a template. Directions stay behind: they would need reorienting."""

from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_mcm.io.derivatives import MapWriter, sidecar
from bids_mcm.io.draft import Draft
from bids_mcm.io.images import read_mask
from bids_mcm.io.templates import Template
from bids_mcm.pipeline.participant.steps import registration
from bids_mcm.pipeline.participant.steps.lesions import read_lesion
from bids_mcm.pipeline.participant.steps.registration import (
    Registration,
    transform_inputs,
)
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.fit_record import FitNotes
from bids_mcm.pipeline.store.lesion_file import note_lesion_file
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import read_arrays
from bids_mcm.pipeline.store.registration import Alignment, RegistrationNotes, StoredRegistration
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.spatial.deformation import Deformation
from bids_mcm.spatial.warp import Warp
from bids_mcm.tracts.lesions import Damage
from bids_mcm.utils.plain import changed, to_json

CARRIED = ("weights", "count", "vfiso", "fa", "md", "vfmean")


@dataclass(frozen=True)
class TemplateMaps(NamedStep[RegistrationNotes]):
    """The step that writes a fit's transform to a template, and its scalar maps in that space."""

    fit: StoredFit
    template: Template

    notes_type = RegistrationNotes
    algorithm = registration.ALGORITHM

    @property
    def names(self) -> Names:
        """The object that builds the BIDS paths of this run's output files."""
        return self.fit.names

    @property
    def step(self) -> str:
        """The name of this step, which is part of the file name of its JSON record."""
        return f"to{self.template.name}"

    def inputs(self) -> Mapping[str, object]:
        """Return what decides the transform from this run to the template."""
        return transform_inputs(self.fit, self.template)

    def parents(self) -> list[Record[FitNotes]]:
        """Return the record of the run's fit.

        A change in it outdates its maps in template space.
        """
        return [self.fit.record]

    def warp(self, field: Path | None = None) -> Warp:
        """Read the run's warp to the template from the stored displacement field, or from
        `field`.
        """
        return StoredRegistration(self.fit, self.template).warp(field)

    def damage(self, warp: Warp) -> Damage:
        """Return the masks, on the scan's grid, of the user's lesion and of any cavity that was
        found.
        """
        deformation = Deformation(warp.points, self.template.grid.affine)
        lesion = read_lesion(self.fit, self.template).on_grid(self.fit.grid, deformation)
        has_cavity = self.record.notes().cavity
        return Damage(lesion, read_mask(self._cavity_file, self.fit.grid) if has_cavity else None)

    @property
    def _cavity_file(self) -> Path:
        """The path of the mask of the cavity that the registration found."""
        return self.names.cavity(self.template.name)

    def make(self, draft: Draft, job: Job) -> RegistrationNotes:
        """Register the run if need be and, unless that failed, write its maps in the template's
        space.
        """
        registered = Registration(self.fit, self.template)
        notes = registered.run(job)
        draft.add_link(self.fit.names.transform(self.template.name), registered.field)
        stored = StoredRegistration(self.fit, self.template)
        draft.add_link(stored.regions_file, registered.regions_file)
        if not notes.registration.failed:
            self._write(draft, self.warp(registered.field), notes.registration)
        if notes.cavity:
            cavity = read_arrays(registered.regions_file)["cavity"]
            writer = MapWriter(
                draft, self.fit.grid, cavity, {"Sources": self.fit.notes.sidecar.sources}
            )
            fields = {"Description": "Fluid where the template has tissue.", "Type": "Lesion"}
            writer.described(self._cavity_file, np.ones(cavity.sum(), np.uint8), fields)
        return changed(notes, lesion_file=note_lesion_file(self.fit))

    def _write(self, draft: Draft, warp: Warp, alignment: Alignment) -> None:
        """Resample a fit's scalar maps and its mask to the template's grid, and stage them as
        outputs.
        """
        fit = self.fit
        template = self.template
        covered = warp.covered()
        sampler = warp.sampler(covered)
        covered[covered] = sampler.scanned
        names = fit.names.in_space(template.name)
        about = fit.notes.sidecar
        common = to_json(
            {"Model": about.model, "Sources": about.sources, "Registration": alignment}
        )
        writer = MapWriter(draft, template.grid, covered, common)
        for name in (name for name in CARRIED if name in fit.notes.maps):
            rows = fit.rows(name, warp.mask)
            writer.parameter(
                names.map(name),
                name,
                sampler.nearest(rows).astype(np.uint8)
                if name == "count"
                else sampler.matrix @ rows,
            )
        fields = {
            "Description": "The voxels that were fitted.",
            "Type": "ROI",
            "SpatialReference": f"https://github.com/templateflow/tpl-{template.name}",
            "Resolution": "The grid of the group level.",
        }
        mask_writer = MapWriter(draft, template.grid, covered, {"Sources": about.sources})
        mask_writer.described(names.mask, np.ones(covered.sum(), np.uint8), fields)
        draft.shared |= {names.mask, sidecar(names.mask)}
