"""Carry a fit's scalar maps to a template. Directions stay behind: they would need reorienting."""

import logging
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.io.atomic import locked
from bids_mcm.io.derivatives import MapWriter, sidecar
from bids_mcm.io.records import Record, file_digest
from bids_mcm.io.templates import Template
from bids_mcm.io.transforms import find_transform, map_points, read_field, write_field
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.spatial.registration import Volume, register_nonlinear, world_points
from bids_mcm.workflows.stored import Stored

log = logging.getLogger(__name__)

CARRIED = ("weights", "count", "vfiso", "fa", "md", "vfmean")
# Below either, a registration has failed: the overlap of the brains, and the likeness of their insides.
LEAST_DICE, LEAST_CORRELATION = 0.8, 0.3


@dataclass(frozen=True)
class Warp:
    """Where each voxel of a template's grid lies in a run."""

    points: Array
    affine: Array
    mask: Array

    def covered(self) -> Array:
        return self.share(self.mask) > 0.5

    def share(self, mask: Array) -> Array:
        return Volume(mask, self.affine).at(self.points)

    def rows(self, volumes: Array, covered: Array, order: int) -> Array:
        """Interpolated among the fitted voxels only, so that values do not fade at the mask's edge."""
        points = self.points[covered]
        support = np.maximum(Volume(self.mask, self.affine).at(points, order), 1e-6)
        columns = [
            Volume(volume, self.affine).at(points, order) / support
            for volume in np.moveaxis(volumes.reshape(*self.mask.shape, -1), -1, 0)
        ]
        return np.stack(columns, axis=-1).reshape(-1, *volumes.shape[3:])


def space_record(stored: Stored, template: str) -> Record:
    return stored.record(f"to{template}")


def stored_warp(stored: Stored, template: Template) -> Warp:
    points = world_points(template.grid.shape, template.grid.affine) + read_field(stored.names.transform(template.name))
    return Warp(points, stored.grid.affine, stored.mask())


def t1_like(stored: Stored) -> Array:
    """Dark fluid, grey cortex and bright white matter, from maps that no bias field touches."""
    tissue = np.exp(-1000 * np.maximum(stored.map("md"), 0))
    tissue /= np.median(tissue[stored.mask()])
    return stored.mask() * np.minimum(tissue, 1.1) * (1 + 0.7 * np.minimum(stored.map("fa"), 0.45))


def ensure_space(stored: Stored, template: Template, force: bool) -> dict[str, Any]:
    """Register and resample unless that is done, and return the registration's quality."""
    given, record = find_transform(stored.run.parts[0], template.name), space_record(stored, template.name)
    made_from = {
        "the fit": stored.identity,
        "the transform": given and file_digest(given),
        "the grid": template.grid.affine.tolist(),
    }
    with locked(stored.names.lock):
        if not force and record.staleness(made_from) is None:
            return record.read()["Registration"]
        image = Volume(t1_like(stored), stored.grid.affine)
        nodes = world_points(template.grid.shape, template.grid.affine)
        if given:
            method, points = given.name, map_points(given, nodes)
        elif stored.run.entities.get("space") == template.name:
            method, points = "none needed", nodes
        elif min(stored.grid.shape) < THINNEST_HEAD:
            raise DataError(
                f"it is only {min(stored.grid.shape)} voxels thick, too thin to register to {template.name}. "
                "If all runs share one grid, give --aligned."
            )
        else:
            log.info("%s: registering to %s, which takes about half a minute.", stored.run.name, template.name)
            method, points = (
                "DIPY, affine and symmetric diffeomorphic",
                register_nonlinear(Volume(template.t1, template.grid.affine), image, nodes),
            )
        warp = Warp(points, stored.grid.affine, stored.mask())
        covered = warp.covered()
        quality = {"Method": method} | _quality(template, warp, covered, image)
        with record.replacing(made_from) as draft:
            draft.add(
                stored.names.transform(template.name),
                partial(write_field, grid=template.grid, displacement=points - nodes),
            )
            names, source = stored.names.in_space(template.name), stored.content["Sidecar"]
            common = {"Model": source["Model"], "Sources": source["Sources"], "Registration": quality}
            if not quality["Failed"]:
                writer = MapWriter(draft, template.grid, covered, common)
                for name in (name for name in CARRIED if name in stored.content["Maps"]):
                    rows = warp.rows(stored.map(name), covered, order=int(name != "count"))
                    writer.parameter(names.map(name), name, rows.astype(np.uint8) if name == "count" else rows)
                fields = {"Description": "The voxels that were fitted.", "Type": "ROI"}
                fields["SpatialReference"] = f"https://github.com/templateflow/tpl-{template.name}"
                fields["Resolution"] = "The grid of the group level."
                MapWriter(draft, template.grid, covered, {"Sources": source["Sources"]}).described(
                    names.mask, np.ones(covered.sum(), np.uint8), fields
                )
                draft.shared |= {names.mask, sidecar(names.mask)}
            draft.notes["Registration"] = quality
    return quality


def _quality(template: Template, warp: Warp, covered: Array, image: Volume) -> dict[str, Any]:
    both = covered & template.mask
    dice = 2 * both.sum() / (covered.sum() + template.mask.sum())
    ours, theirs = image.at(warp.points[both]), template.t1[both]
    correlation = np.corrcoef(ours, theirs)[0, 1] if both.sum() > 100 and ours.std() and theirs.std() else 0.0
    failed = dice < LEAST_DICE or correlation < LEAST_CORRELATION
    return {"Dice": round(float(dice), 4), "Correlation": round(float(correlation), 4), "Failed": bool(failed)}


def failure(stored: Stored, template: Template, quality: dict[str, Any]) -> str:
    return (
        f"The registration of {stored.run.name} to {template.name} failed (Dice {quality['Dice']:.2f}, correlation "
        f"{quality['Correlation']:.2f}), so it has no maps in that space. It needs a whole-brain mask and a correct "
        "affine."
    )
