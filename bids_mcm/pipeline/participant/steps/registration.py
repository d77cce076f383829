"""Find where each voxel of a template lies in a run. One registration serves every model."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np

from bids_mcm.io.checks.anatomy import check_anatomy
from bids_mcm.io.checks.catalogue import notice
from bids_mcm.io.digests import array_digest, file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.scan import mean_volumes
from bids_mcm.io.templates import Template
from bids_mcm.io.transforms import find_transform, map_points, write_field
from bids_mcm.pipeline.participant.steps.lesions import RunLesion, read_lesion
from bids_mcm.pipeline.participant.steps.registration_target import has_atlas, target_of
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.lesion_file import note_lesion_file
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import add_arrays
from bids_mcm.pipeline.store.registration import Alignment, RegistrationNotes
from bids_mcm.pipeline.store.registration_methods import BY_DIRECTIONS, BY_IMAGE, NOT_NEEDED
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.spatial.assessment import Assessment
from bids_mcm.spatial.deformation import Deformation
from bids_mcm.spatial.head import HeadImages
from bids_mcm.spatial.mirroring import mirroring
from bids_mcm.spatial.morphology import pieces
from bids_mcm.spatial.overlap import overlap
from bids_mcm.spatial.registration import Volume
from bids_mcm.spatial.to_template import DrawnLesion, adopt, refine, register
from bids_mcm.tracts.lesions import Damage, fluid_by_signal, millilitres
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.notices import Notice
from bids_mcm.utils.plain import changed

log = logging.getLogger(__name__)

ALGORITHM = 4
# A registration has failed if the overlap of the brains, or the correlation of their insides, is
# below these.
LEAST_DICE, LEAST_CORRELATION = 0.8, 0.3
DOUBTFUL_CORRELATION = 0.6  # Below this, the head's mirror images are tried too.
# A cavity and a gap in the mask count from these shares of the brain on: about 0.3 and 8 ml.
SMALLEST_CAVITY, SMALLEST_GAP = 2e-4, 6e-3


def transform_inputs(fit: StoredFit, template: Template) -> dict[str, object]:
    """Return checksums of what a registration depends on besides the scan, to detect a change."""
    given = find_transform(fit.run.parts[0], template.name)
    return {
        "the transform": given and file_digest(given),
        "the lesion": fit.mask_digests["the lesion"],
        "the template": template.digest,
        "the atlas": has_atlas(template),
    }


@dataclass(frozen=True)
class _JudgedWarp:
    """A warp together with the assessment of its quality.

    `points` are where the template's voxels lie in the run. The masks are on the run's grid.
    """

    alignment: Alignment
    points: Array
    assessment: Assessment
    cavity: Array
    unfitted: Array


@dataclass(frozen=True)
class Registration(Step[RegistrationNotes]):
    """The step that registers a run to a template, and stores the warp and any abnormal anatomy.

    It has no parent step, because the tensors that it uses are the same for every model.
    """

    fit: StoredFit
    template: Template

    title = "registration"
    algorithm = ALGORITHM

    @property
    def record(self) -> Record[RegistrationNotes]:
        """The JSON record of the registration's inputs and output files.

        The run's fits by all models share it.
        """
        names = self.fit.names
        return Record(names.root, names.shared_record(f"to{self.template.name}"), RegistrationNotes)

    @property
    def lock(self) -> Path:
        """The lock file that keeps two jobs from writing this run's outputs at once."""
        return self.fit.names.lock

    @property
    def field(self) -> Path:
        """The path of the stored displacement field between the run and the template."""
        return self.record.path.with_suffix(".nii.gz")

    @property
    def regions_file(self) -> Path:
        """The .npz file of the masks of cavities, unfitted brain and unreliable registration."""
        return self.record.path.with_suffix(".npz")

    @cached_property
    def _lesion(self) -> RunLesion:
        """The run's lesion mask, which the registration must not try to match to the template."""
        return read_lesion(self.fit, self.template)

    @cached_property
    def _t1_like(self) -> Volume:
        """A T1-like image made from FA and MD, by which the finished registration is checked."""
        return Volume(self.fit.t1_like(), self.fit.grid.affine)

    def inputs(self) -> Mapping[str, object]:
        """Return checksums of the scan, mask, template and lesion, whose change outdates
        the warp.
        """
        scan = {
            "the image": array_digest(self._t1_like.data),
            "the gradients": array_digest(self.fit.series.scheme.bvecs),
            "the mask": self.fit.notes.mask,
        }
        return scan | transform_inputs(self.fit, self.template)

    def make(self, draft: Draft, job: Job) -> RegistrationNotes:
        """Register the scan to the template, check the result, and find any cavity."""
        fit, template = self.fit, self.template
        if self._lesion.how_taken:
            log.info("%s: the lesion's mask %s", fit.run.name, self._lesion.how_taken)
        head = HeadImages.of(fit.tensors(job), fit.mask(), fit.grid.affine)
        result, notices = self._align(head)
        alignment = result.alignment
        if alignment.correlation < DOUBTFUL_CORRELATION and (fault := self._mirroring()):
            alignment = changed(alignment, failed=True, mirrored=fault)

        regions = {}
        cavity_ml = 0.0
        if not alignment.failed:
            cavity_ml = millilitres(result.cavity, fit.grid.spacing)
            unfitted_ml = millilitres(result.unfitted, fit.grid.spacing)
            out_of_view = result.assessment.out_of_view(self._t1_like)
            notices += check_anatomy(result.assessment, out_of_view, cavity_ml, unfitted_ml)
            regions = {"cavity": result.cavity, "unfitted": result.unfitted}
            if (doubtful := result.assessment.doubtful).any():
                on_target = Volume(doubtful, target_of(template).affine)
                regions["doubtful"] = on_target.at(template.points) > 0.5
        add_arrays(draft, self.regions_file, {name: m for name, m in regions.items() if m.any()})
        displacement = result.points - template.points
        draft.add(self.field, partial(write_field, grid=template.grid, displacement=displacement))
        alignment = changed(alignment, notices=(*self._lesion.notices, *notices))
        return RegistrationNotes(alignment, cavity_ml, note_lesion_file(fit))

    def _align(self, head: HeadImages) -> tuple[_JudgedWarp, list[Notice]]:
        """Register the head to the template, and return the assessed warp and any warnings.

        A transform that comes with the dataset is used if it fits, and none is needed for a scan
        that is already in the template's space. A head with a mass effect is registered a second
        time.
        """
        fit, template = self.fit, self.template
        is_thin = min(fit.grid.shape) < THINNEST_HEAD
        notices = []
        if given := find_transform(fit.run.parts[0], template.name):
            result = self._adopt(head, given.name, map_points(given, template.points))
            if not result.alignment.failed or is_thin:
                return result, []
            text = (
                f"{given.name} does not bring {fit.run.name} onto {template.name} (Dice "
                f"{result.alignment.dice:.2f}, correlation {result.alignment.correlation:.2f}), "
                "so the run is registered without it."
            )
            notices.append(notice("transform-replaced", text))
        if fit.run.entities.get("space") == template.name:
            return self._adopt(head, NOT_NEEDED, template.points), notices
        if is_thin:
            raise DataError(
                f"it is only {min(fit.grid.shape)} voxels thick, too thin to register to "
                f"{template.name}. If all runs share one grid, give --aligned."
            )
        log.info("%s: registering to %s.", fit.run.name, template.name)
        assessment = Assessment(register(head, target_of(template), self._drawn))
        if assessment.pushed.any():
            assessment = Assessment(refine(assessment.registered), assessment.pushed)
        method = BY_DIRECTIONS if has_atlas(template) else BY_IMAGE
        points = assessment.registered.in_scan(template.points)
        return self._judge(head, method, assessment, points), notices

    @property
    def _drawn(self) -> DrawnLesion:
        """The user's lesion mask, in the scan's or the template's space, as the registration takes
        it.
        """
        in_run = self._lesion.in_run
        in_scan = None if in_run is None else Volume(in_run, self.fit.grid.affine)
        return DrawnLesion(in_scan, self._lesion.in_template)

    def _adopt(self, head: HeadImages, method: str, points: Array) -> _JudgedWarp:
        """Assess a warp that was made elsewhere, such as QSIPrep's, as if it were our own.

        `points` (X, Y, Z, 3) says where each template voxel lies in the scan, in mm.
        """
        target = target_of(self.template)
        landed = Deformation(points, self.template.grid.affine).to_run(target.points.reshape(-1, 3))
        registered = adopt(head, target, self._drawn, landed.reshape(target.points.shape))
        return self._judge(head, method, Assessment(registered), points)

    def _judge(
        self, head: HeadImages, method: str, assessment: Assessment, points: Array
    ) -> _JudgedWarp:
        """Check a warp to the template, and find the head's cavities and unfitted brain.

        The registration has failed if the brains' Dice overlap or the images' correlation is too
        low outside those regions and any lesion.
        """
        template = self.template
        drawn = self._lesion.on_grid(self.fit.grid, Deformation(points, template.grid.affine))
        lesion = Damage(drawn).joined(head.mask.shape)
        cavity, unfitted = self._find_missing(head, assessment, lesion)
        dice, correlation = overlap(
            Volume(template.t1, template.grid.affine),
            template.mask,
            points,
            self._t1_like,
            head.mask,
            damaged=lesion | cavity,
            unseen=unfitted,
        )
        failed = dice < LEAST_DICE or correlation < LEAST_CORRELATION
        alignment = Alignment(method, round(dice, 4), round(correlation, 4), failed)
        return _JudgedWarp(alignment, points, assessment, cavity, unfitted)

    def _find_missing(
        self, head: HeadImages, assessment: Assessment, lesion: Array
    ) -> tuple[Array, Array]:
        """Find where the template has brain tissue and the scan has none, outside any `lesion`.

        Return two masks on the scan's grid: the fluid-filled cavities, and the brain that is merely
        outside the fit's mask. Tiny ones are left empty.
        """
        aligned = assessment.registered.aligned
        fluid = head.fluid & ~lesion
        outside = ~head.mask & ~lesion
        cavity = aligned.in_scan(assessment.cavity, fluid, head.affine)
        unfitted = np.zeros_like(cavity)
        if aligned.missing.any():  # A brain's mask leaves out fluid that reaches the surface.
            fluid |= outside & fluid_by_signal(*mean_volumes(self.fit.series), head.mask & ~fluid)
        for piece in pieces(aligned.missing):
            gap = aligned.in_scan(piece & aligned.target.mask, outside, head.affine)
            if fluid[gap].sum() > gap.sum() / 2:
                cavity |= aligned.in_scan(piece, fluid, head.affine)
            else:
                unfitted |= gap
        brain = head.mask.sum()
        return (
            cavity & (cavity.sum() > SMALLEST_CAVITY * brain),
            unfitted & (unfitted.sum() > SMALLEST_GAP * brain),
        )

    def _mirroring(self) -> str | None:
        """Say how the head is flipped against its header, if that fits the template better, or
        None.
        """
        if min(self.fit.grid.shape) < THINNEST_HEAD:
            return None
        return mirroring(Volume(self.template.t1, self.template.grid.affine), self._t1_like)
