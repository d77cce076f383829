"""Find where each voxel of a template lies in a run. One registration serves every model."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

import numpy as np
from msgspec import field

from bids_mcm.base.errors import DataError
from bids_mcm.base.notices import Notice
from bids_mcm.base.plain import Plain, changed
from bids_mcm.checks.catalogue import notice, say
from bids_mcm.core.mixture import Array
from bids_mcm.io.digests import array_digest, file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.templates import Template
from bids_mcm.io.transforms import find_transform, map_points, write_field
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.spatial.registration import Volume, register_nonlinear, world_points
from bids_mcm.spatial.warp import Warp
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.records import Record
from bids_mcm.store.step import Job, Step

log = logging.getLogger(__name__)

ALGORITHM = 3
# Below either, a registration has failed: the overlap of the brains, and the likeness of their
# insides.
LEAST_DICE, LEAST_CORRELATION = 0.8, 0.3
# The overlap is judged within the run's field of view, but against no less than this share of the
# template's brain.
LEAST_VIEW = 0.5


class Alignment(Plain, frozen=True):
    """How a run was brought to a template, and how well."""

    method: str
    dice: float
    correlation: float
    failed: bool
    notices: tuple[Notice, ...] = field(default=(), name="Findings")

    def failure(self, run: str, template: str) -> str:
        return (
            f"The registration of {run} to {template} failed (Dice {self.dice:.2f}, correlation "
            f"{self.correlation:.2f}), so it has no maps in that space. It needs a whole-brain "
            "mask and a correct affine."
        )


class RegistrationNotes(Plain, frozen=True):
    registration: Alignment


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

    @cached_property
    def _image(self) -> Volume:
        return Volume(self.fit.t1_like(), self.fit.grid.affine)

    def inputs(self) -> Mapping[str, object]:
        image = {"the image": array_digest(self.fit.t1_like()), "the mask": self.fit.notes.mask}
        return image | transform_inputs(self.fit, self.template)

    def make(self, draft: Draft, job: Job) -> RegistrationNotes:
        grid = self.template.grid
        nodes = world_points(grid.shape, grid.affine)
        alignment, points = self._align(nodes)
        draft.add(self.field, partial(write_field, grid=grid, displacement=points - nodes))
        return RegistrationNotes(alignment)

    def _align(self, nodes: Array) -> tuple[Alignment, Array]:
        """By the dataset's transform, if it has one that passes the check.

        QSIPrep's old infant ones do not.
        """
        notices = []
        if given := find_transform(self.fit.run.parts[0], self.template.name):
            points = map_points(given, nodes)
            alignment = self._alignment(given.name, points)
            if not alignment.failed or min(self.fit.grid.shape) < THINNEST_HEAD:
                return alignment, points
            text = (
                f"{given.name} does not bring {self.fit.run.name} onto {self.template.name} (Dice "
                f"{alignment.dice:.2f}, correlation {alignment.correlation:.2f}), so the run is "
                "registered without it."
            )
            notices.append(notice("transform-replaced", text))
            say(*notices)
        method, points = self._points(nodes)
        return changed(self._alignment(method, points), notices=tuple(notices)), points

    def _points(self, nodes: Array) -> tuple[str, Array]:
        """Our own method, and where the template's `nodes` lie in the run."""
        fit = self.fit
        template = self.template
        if fit.run.entities.get("space") == template.name:
            return "none needed", nodes
        if min(fit.grid.shape) < THINNEST_HEAD:
            raise DataError(
                f"it is only {min(fit.grid.shape)} voxels thick, too thin to register to "
                f"{template.name}. If all runs share one grid, give --aligned."
            )
        log.info("%s: registering to %s.", fit.run.name, template.name)
        target = Volume(template.t1, template.grid.affine)
        return "affine and diffeomorphic", register_nonlinear(
            target, self._image, nodes, fit.lesion()
        )

    def _alignment(self, method: str, points: Array) -> Alignment:
        covered = Warp(points, self.fit.grid.affine, self.fit.mask()).covered()
        template = self.template
        both = covered & template.mask
        expected = max(
            self._image.in_view(points[template.mask]).sum(), LEAST_VIEW * template.mask.sum()
        )
        dice = 2 * both.sum() / (covered.sum() + expected)
        lesion = self.fit.lesion()
        if lesion is not None:
            both &= Volume(lesion, self.fit.grid.affine).at(points) == 0
        ours = self._image.at(points[both])
        theirs = template.t1[both]
        correlation = (
            np.corrcoef(ours, theirs)[0, 1]
            if both.sum() > 100 and ours.std() and theirs.std()
            else 0.0
        )
        failed = dice < LEAST_DICE or correlation < LEAST_CORRELATION
        return Alignment(method, round(float(dice), 4), round(float(correlation), 4), bool(failed))
