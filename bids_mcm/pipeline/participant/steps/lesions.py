"""Read a run's lesion, wherever it was drawn, and make sure that it lies in the brain."""

from dataclasses import dataclass

import numpy as np

from bids_mcm.io.bundles import fits_atlas
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image, read_mask
from bids_mcm.io.lesions import drawn_on
from bids_mcm.io.templates import Template
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.spatial.deformation import Deformation
from bids_mcm.spatial.registration import Volume
from bids_mcm.tracts.lesions import distances_to
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

# A resection lies outside the brain's mask, but this share of it is within these mm of the brain.
LEAST_NEAR, NEAR_BRAIN = 0.25, 10.0


@dataclass(frozen=True)
class DrawnLesion:
    """A mask `in_run`, on the run's grid, or one `in_template`, on its own; or neither."""

    in_run: Array | None = None
    in_template: Volume | None = None
    how_taken: str = ""


def read_lesion(fit: StoredFit, template: Template | None) -> DrawnLesion:
    """An empty mask says that there is no lesion."""
    path = fit.lesion_file
    if not path:
        return DrawnLesion()
    image = open_image(path)
    if not (image.read() > 0).any():
        return DrawnLesion(np.zeros(fit.grid.shape, bool), how_taken=f"{path.name} is empty.")
    space = template and drawn_on(path, fit.run.entities, fit.grid, template)
    if not (template and space):
        mask = read_mask(path, fit.grid)
        _check_in_brain(fit, mask, fit.mask(), fit.grid.affine, f"the brain of {fit.run.name}")
        return DrawnLesion(mask, how_taken=f"{path.name} is taken to lie in the scan's own space.")
    is_adult_mni = space in ("MNI", "MNI152") or fits_atlas(space)
    if space != template.name and not (is_adult_mni and fits_atlas(template.name)):
        raise DataError(
            f"{path} lies in {space}, but the run is registered to {template.name}. Give a mask "
            f"in that space or in the scan's own, or give --output-spaces {space}."
        )
    on_grid = read_mask(path, template.grid)
    _check_in_brain(fit, on_grid, template.mask, template.grid.affine, f"the brain of {space}")
    return DrawnLesion(
        in_template=Volume(read_mask(path, image.grid).astype(np.float32), image.grid.affine),
        how_taken=f"{path.name} is taken to lie in {space}, and is brought to the scan.",
    )


def lesion_in_run(lesion: DrawnLesion, grid: Grid, field: Deformation) -> Array | None:
    if lesion.in_template is None:
        return lesion.in_run
    return field.mask_in_run(lesion.in_template, grid.shape, grid.affine)


def _check_in_brain(fit: StoredFit, lesion: Array, brain: Array, affine: Array, where: str) -> None:
    if brain[lesion].mean() >= LEAST_NEAR:
        return
    is_near = distances_to(brain, affine).data[lesion] <= NEAR_BRAIN
    if is_near.mean() < LEAST_NEAR:
        raise DataError(
            f"The lesion in {fit.lesion_file} misses {where}. Draw it on the scan, on an image in "
            "the same world space, or on the template with space-<template> in its name."
        )
