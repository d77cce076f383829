"""Read a run's lesion, wherever it was drawn, and make sure that it lies in the brain."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_mcm.io.bundles import fits_atlas
from bids_mcm.io.checks.catalogue import notice
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image, read_labels
from bids_mcm.io.lesion_space import ANY_MNI, LesionSpace, lesion_space
from bids_mcm.io.lesions import outline_on_grid, read_outline
from bids_mcm.io.templates import Template
from bids_mcm.io.transforms import ANATOMICAL_SPACES, find_acpc_transform, read_itk_matrix
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.spatial.deformation import Deformation
from bids_mcm.spatial.registration import Volume
from bids_mcm.tracts.lesions import distances_to
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.notices import Notice

# A resection lies outside the brain's mask, but this share of it is within these mm of the brain.
LEAST_NEAR, NEAR_BRAIN = 0.25, 10.0
LARGEST_LESION = 0.75  # of the brain; a whole hemisphere is less


@dataclass(frozen=True)
class RunLesion:
    """A run's lesion mask: `in_run` on the scan's grid, `in_template` on its own, or neither.

    `how_taken` is a sentence for the log, and `notices` are the doubts about the file.
    """

    in_run: Array | None = None
    in_template: Volume | None = None
    how_taken: str = ""
    notices: tuple[Notice, ...] = ()

    def on_grid(self, grid: Grid, deformation: Deformation) -> Array | None:
        """Return the mask on the run's grid, carried there from the template if need be."""
        if self.in_template is None:
            return self.in_run
        return deformation.mask_in_run(self.in_template, grid.shape, grid.affine)


def read_lesion(fit: StoredFit, template: Template | None) -> RunLesion:
    """Read the lesion of a run that is registered to `template`, or to none.

    An empty mask says that there is no lesion.

    Raises
    ------
    DataError
        If the mask is inverted, misses the brain, or lies in a space that cannot be reached.
    """
    path = fit.lesion_file
    if not path:
        return RunLesion()
    outline, threshold = read_outline(path)
    if not outline.data.any():
        return RunLesion(np.zeros(fit.grid.shape, bool), how_taken=f"{path.name} is empty.")
    space = lesion_space(path, fit.lesion_space, fit.run.parts[0], fit.grid, template)
    places = {"scan": "the scan's own space", "anat": "the space of the raw anatomical image"}
    how_taken = f"{path.name} is taken to lie in {places.get(space.kind, space.name)}"
    notices = _doubts(fit, path, outline, threshold)
    if space.guess:
        notices.append(notice("lesion-space", f"{how_taken}, because {space.guess}."))
    if space.kind == "template":
        _check_in_template(path, outline, space, template)
        return RunLesion(None, outline, f"{how_taken}, and is brought to the scan.", tuple(notices))
    mask = _in_run(fit, path, outline, threshold, space)
    _check_in_brain(path, mask, Volume(fit.mask(), fit.grid.affine), fit.run.name)
    return RunLesion(mask, None, f"{how_taken}.", tuple(notices))


def _doubts(fit: StoredFit, path: Path, outline: Volume, threshold: float) -> list[Notice]:
    """Return warnings if a lesion mask had to be thresholded, or is smaller than one scan voxel."""
    notices = []
    if threshold:
        text = (
            f"{path.name} has graded values, so the lesion is where they are above {threshold:g}."
        )
        notices.append(notice("mask-probabilities", text))
    cubic_mm = outline.data.sum() * abs(np.linalg.det(outline.affine))
    if cubic_mm < 0.99 * fit.grid.spacing.prod():
        text = (
            f"The lesion in {path.name} ({cubic_mm:.3g} mm³) is smaller than one voxel of the "
            "scan. It is counted as the whole voxel that holds it."
        )
        notices.append(notice("small-lesion", text))
    return notices


def _in_run(
    fit: StoredFit, path: Path, outline: Volume, threshold: float, space: LesionSpace
) -> Array:
    """Bring a lesion mask that was drawn on the scan or on the raw T1 to the scan's grid.

    A mask on the raw T1 is moved by QSIPrep's transform if QSIPrep has moved the head.
    """
    part = fit.run.parts[0]
    if space.kind == "anat" and part.entities.get("space") in ANATOMICAL_SPACES:
        transform = find_acpc_transform(part)
        if not transform:
            raise DataError(
                f"{path} was drawn on the raw anatomical image, but the preprocessing has moved "
                "the head, and has left no *_from-anat_to-ACPC_mode-image_xfm.mat. Bring the mask "
                "to the preprocessed T1 yourself, and give --lesion-space scan."
            )
        # An ITK transform that moves an image from A to B maps the points of B to A.
        moved = np.linalg.solve(read_itk_matrix(transform), outline.affine)
        return outline_on_grid(Volume(outline.data, moved), fit.grid)
    own = open_image(path).grid
    is_unoriented = not own.header["sform_code"] and not own.header["qform_code"]
    if is_unoriented or sorted(own.shape) == sorted(fit.grid.shape):
        # An editor may have lost the header, which this reader can tell.
        return np.asarray(read_labels(path, fit.grid) > threshold)
    return outline_on_grid(outline, fit.grid)


def _check_in_template(
    path: Path, outline: Volume, space: LesionSpace, template: Template | None
) -> None:
    """Raise DataError unless a lesion mask in template space lies in the run's template's brain."""
    if not template:
        raise DataError(
            f"{path} lies in {space.name}, but with --aligned the run is registered to no "
            "template. If the scan lies in that space too, give --lesion-space scan."
        )
    is_adult_mni = space.name in ("MNI", ANY_MNI) or fits_atlas(space.name)
    if space.name != template.name and not (is_adult_mni and fits_atlas(template.name)):
        raise DataError(
            f"{path} lies in {space.name}, but the run is registered to {template.name}. Give a "
            f"mask in that space or in the scan's own, or give --output-spaces {space.name}."
        )
    brain = Volume(template.mask, template.grid.affine)
    _check_in_brain(path, outline_on_grid(outline, template.grid), brain, template.name)


def _check_in_brain(path: Path, lesion: Array, brain: Volume, whose: str) -> None:
    """Raise DataError if a lesion mask covers most of the brain, or lies mostly far from it.

    `whose` names the brain in the message.
    """
    if (share := lesion[brain.data].mean()) > LARGEST_LESION:
        raise DataError(
            f"{path} marks {share:.0%} of the brain of {whose}, so it seems to be inverted. Give "
            "a mask that is 1 in the lesion and 0 elsewhere."
        )
    if lesion.any():
        if brain.data[lesion].mean() >= LEAST_NEAR:
            return
        if np.mean(distances_to(brain.data, brain.affine).data[lesion] <= NEAR_BRAIN) >= LEAST_NEAR:
            return
    raise DataError(
        f"The lesion in {path} misses the brain of {whose}. Say with --lesion-space whether it "
        "was drawn on the scan, on the raw anatomical image or on the template."
    )
