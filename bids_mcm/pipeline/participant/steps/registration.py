"""Find where each voxel of a template lies in a run. One registration serves every model."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from bids_mcm.io.checks.catalogue import notice, say
from bids_mcm.io.digests import array_digest, file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.templates import Template
from bids_mcm.io.transforms import find_transform, map_points, read_field, write_field
from bids_mcm.pipeline.participant.steps.lesions import DrawnLesion, lesion_in_run, read_lesion
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import add_arrays
from bids_mcm.pipeline.store.registration import Alignment, RegistrationNotes
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.spatial.deformation import Deformation
from bids_mcm.spatial.mirroring import mirroring
from bids_mcm.spatial.registration import Volume, register_nonlinear
from bids_mcm.spatial.warp import Warp
from bids_mcm.tracts.lesions import Damage, find_cavity, millilitres
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.plain import changed

log = logging.getLogger(__name__)

ALGORITHM = 3
# Below either, a registration has failed: the overlap of the brains, and the likeness of their
# insides.
LEAST_DICE, LEAST_CORRELATION = 0.8, 0.3
# The overlap is judged within the run's field of view, but against no less than this share of the
# template's brain.
LEAST_VIEW = 0.5
# Below this, the head's mirror images are tried too.
DOUBTFUL_CORRELATION = 0.6
OWN_METHOD = "affine and diffeomorphic"


def transform_inputs(fit: StoredFit, template: Template) -> dict[str, object]:
    given = find_transform(fit.run.parts[0], template.name)
    return {
        "the transform": given and file_digest(given),
        "the lesion": fit.mask_digests["the lesion"],
        "the template": template.digest,
    }


@dataclass(frozen=True)
class Registration(Step[RegistrationNotes]):
    """It has no parent: the image that is registered is the same for every model, and is known by
    its content.
    """

    fit: StoredFit
    template: Template

    title = "registration"
    algorithm = ALGORITHM

    @property
    def record(self) -> Record[RegistrationNotes]:
        names = self.fit.names
        return Record(names.root, names.shared_record(f"to{self.template.name}"), RegistrationNotes)

    @property
    def lock(self) -> Path:
        return self.fit.names.lock

    @property
    def field(self) -> Path:
        return self.record.path.with_suffix(".nii.gz")

    @property
    def cavity_file(self) -> Path:
        return self.record.path.with_suffix(".npz")

    @cached_property
    def _image(self) -> Volume:
        return Volume(self.fit.t1_like(), self.fit.grid.affine)

    @cached_property
    def _mask(self) -> Array:
        return self.fit.mask()

    @cached_property
    def _fluid(self) -> Array:
        return self.fit.fluid()

    @cached_property
    def _lesion(self) -> DrawnLesion:
        return read_lesion(self.fit, self.template)

    def inputs(self) -> Mapping[str, object]:
        image = {"the image": array_digest(self._image.data), "the mask": self.fit.notes.mask}
        return image | transform_inputs(self.fit, self.template)

    def flaw(self, job: Job) -> str | None:
        notes = self.record.notes()
        return None if notes.cavity is not None else self.overlooked(notes, self.field)

    def overlooked(self, notes: RegistrationNotes, field: Path) -> str | None:
        """What a registration of format version 3 did not look for, if this head has it."""
        if self._lesion.in_template is not None:
            return "its lesion was drawn on the template"
        if notes.registration.correlation < DOUBTFUL_CORRELATION and self._mirroring():
            return "its header is mirrored"
        has_cavity = self._cavity(self.template.points + read_field(field)).any()
        return "it has a cavity" if has_cavity and not notes.registration.failed else None

    def make(self, draft: Draft, job: Job) -> RegistrationNotes:
        if self._lesion.how_taken:
            log.info("%s: the lesion's mask %s", self.fit.run.name, self._lesion.how_taken)
        alignment, points = self._align()
        if alignment.correlation < DOUBTFUL_CORRELATION and (fault := self._mirroring()):
            alignment = changed(alignment, failed=True, mirrored=fault)
        cavity = self._cavity(points) & (not alignment.failed)
        if cavity.any():
            if alignment.method == OWN_METHOD:  # it has squeezed the cavity
                points = self._own_points(cavity)
                cavity |= self._cavity(points)
                measured = self._alignment(OWN_METHOD, points, cavity)
                alignment = changed(measured, notices=alignment.notices)
            add_arrays(draft, self.cavity_file, {"cavity": cavity})
        displacement = points - self.template.points
        draft.add(
            self.field, partial(write_field, grid=self.template.grid, displacement=displacement)
        )
        return RegistrationNotes(alignment, millilitres(cavity, self.fit.grid.spacing))

    def _cavity(self, points: Array) -> Array:
        """Fluid where the template has deep tissue, and no lesion was drawn."""
        fluid = self._fluid & ~self._damage(points)
        return find_cavity(Volume(fluid, self.fit.grid.affine), points[self.template.deep_tissue])

    def _damage(self, points: Array, cavity: Array | None = None) -> Array:
        lesion = lesion_in_run(
            self._lesion, self.fit.grid, Deformation(points, self.template.grid.affine)
        )
        return Damage(lesion, cavity).joined(self.fit.grid.shape)

    def _mirroring(self) -> str | None:
        if min(self.fit.grid.shape) < THINNEST_HEAD:
            return None
        return mirroring(Volume(self.template.t1, self.template.grid.affine), self._image)

    def _align(self) -> tuple[Alignment, Array]:
        """By the dataset's transform, if it has one that passes the check.

        QSIPrep's old infant ones do not.
        """
        fit = self.fit
        notices = []
        if given := find_transform(fit.run.parts[0], self.template.name):
            points = map_points(given, self.template.points)
            alignment = self._alignment(given.name, points)
            if not alignment.failed or min(fit.grid.shape) < THINNEST_HEAD:
                return alignment, points
            text = (
                f"{given.name} does not bring {fit.run.name} onto {self.template.name} (Dice "
                f"{alignment.dice:.2f}, correlation {alignment.correlation:.2f}), so the run is "
                "registered without it."
            )
            notices.append(notice("transform-replaced", text))
            say(*notices)
        if fit.run.entities.get("space") == self.template.name:
            method = "none needed"
            points = self.template.points
        else:
            log.info("%s: registering to %s.", fit.run.name, self.template.name)
            method = OWN_METHOD
            points = self._own_points()
        return changed(self._alignment(method, points), notices=tuple(notices)), points

    def _own_points(self, cavity: Array | None = None) -> Array:
        """Where the template's voxels lie in the run, by our own method."""
        grid = self.fit.grid
        template = self.template
        if min(grid.shape) < THINNEST_HEAD:
            raise DataError(
                f"it is only {min(grid.shape)} voxels thick, too thin to register to "
                f"{template.name}. If all runs share one grid, give --aligned."
            )
        ignored = Damage(self._lesion.in_run, cavity).joined(grid.shape)
        return register_nonlinear(
            Volume(template.t1, template.grid.affine),
            self._image,
            template.points,
            ignored if ignored.any() else None,
            self._lesion.in_template,
        )

    def _alignment(self, method: str, points: Array, cavity: Array | None = None) -> Alignment:
        template = self.template
        affine = self.fit.grid.affine
        damage = self._damage(points, cavity)
        covered = Warp(points, affine, self._mask | damage).covered()
        both = covered & template.mask
        in_view = self._image.in_view(points[template.mask]).sum()
        expected = max(in_view, LEAST_VIEW * template.mask.sum())
        dice = 2 * both.sum() / (covered.sum() + expected)
        if damage.any():
            both &= Volume(damage, affine).at(points) == 0
        ours = self._image.at(points[both])
        theirs = template.t1[both]
        correlation = 0.0
        if both.sum() > 100 and ours.std() and theirs.std():
            correlation = np.corrcoef(ours, theirs)[0, 1]
        failed = dice < LEAST_DICE or correlation < LEAST_CORRELATION
        return Alignment(method, round(float(dice), 4), round(float(correlation), 4), bool(failed))
