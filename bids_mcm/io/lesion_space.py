"""Tell where a lesion's mask was drawn: on the scan, on the raw T1, or on a template."""

import re
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image
from bids_mcm.io.lesions import RAW_SPACES, anatomy_folders
from bids_mcm.io.runs import Part, split_name
from bids_mcm.io.templates import Template
from bids_mcm.io.transforms import ANATOMICAL_SPACES, find_acpc_transform
from bids_mcm.utils.errors import DataError, UserError

ANY_MNI = "MNI152"
# The grids on which MNI space is commonly handed out, as their shape and their lowest corner.
_MNI_GRIDS: dict[tuple[int, ...], tuple[int, int, int]] = {
    (193, 229, 193): (-96, -132, -78),  # 2009c
    (97, 115, 97): (-96, -132, -78),
    (197, 233, 189): (-98, -134, -72),  # 2009a
    (182, 218, 182): (-91, -126, -72),  # FSL
    (91, 109, 91): (-90, -126, -72),
    (181, 217, 181): (-90, -126, -72),  # SPM and MRIcron
    (121, 145, 121): (-90, -126, -72),
    (79, 95, 79): (-78, -112, -70),  # SPM12's normalised images
    (157, 189, 156): (-78, -112, -70),
    (79, 95, 68): (-78, -112, -50),  # SPM8's
    (79, 95, 69): (-78, -112, -50),
    (157, 189, 136): (-78, -112, -50),
}
_CORNER_TOLERANCE = 1.5  # mm
_MNI_IN_NAME = re.compile(r"MNI|(?<![a-z])mni")  # but not "insomnia"
_LABELS = re.compile(r"(sub|ses)-[^_.]*")


class LesionSpace(NamedTuple):
    """The space in which a lesion mask was drawn.

    `kind` is "scan", "anat" or "template", and `name` is that of the template. `guess` gives the
    evidence if the space is not certain, to complete "because ...".
    """

    kind: str
    name: str = ""
    guess: str = ""


def lesion_space(
    path: Path, chosen: str, part: Part, run_grid: Grid, template: Template | None
) -> LesionSpace:
    """Decide in which space a lesion mask was drawn, by --lesion-space, its name or its grid.

    Parameters
    ----------
    path : Path
        The lesion mask.
    chosen : str
        The value of --lesion-space. With "auto", the file's name decides, or else its grid.
    part, run_grid : Part, Grid
        The run's first image, and its grid.
    template : Template or None
        The template that the run is registered to, if any.

    Returns
    -------
    LesionSpace
        Its `kind` is "scan" (the diffusion image), "anat" (the raw T1) or "template", and `name` is
        that of the template. `guess` gives the evidence if the space is not certain.

    Raises
    ------
    DataError
        If the mask may lie either on the raw T1 or on the one that QSIPrep has moved.
    """
    named = split_name(path)[0].get("space")
    own_space = part.entities.get("space")
    template_name = template.name if template else ANY_MNI
    is_named_template = bool(named and (named == template_name or named.startswith("MNI")))
    if chosen == "template":
        return LesionSpace("template", named if named and is_named_template else template_name)
    if chosen != "auto":
        return LesionSpace(chosen)
    raw_root = part.dataset.raw_root
    if named == "T1w" and raw_root and _is_within(path, raw_root):
        return LesionSpace("anat")
    if named and named == own_space:
        return LesionSpace("scan")
    if named and is_named_template:
        return LesionSpace("template", named)
    if named in RAW_SPACES or (named == "T1w" and own_space is None):
        return LesionSpace("anat")
    grid = open_image(path).grid
    if _MNI_IN_NAME.search(_LABELS.sub("", path.name)) and not (own_space or "").startswith("MNI"):
        if not grid.matches(run_grid):
            return LesionSpace("template", ANY_MNI)
        return LesionSpace("scan", guess="it has the scan's grid, although its name says MNI")
    if grid.matches(run_grid):
        return LesionSpace("scan")
    if own_space in ANATOMICAL_SPACES:
        return _beside_qsiprep(path, grid, part, template)
    if name := _template_of(grid, template):
        if (own_space or "").startswith("MNI") or own_space == name:
            return LesionSpace("scan")
        return LesionSpace("template", name, "it has a grid of that template")
    roots = [part.dataset.root, *filter(None, [part.dataset.raw_root])]
    if _is_grid_of_anatomy(grid, path, part, roots):
        return LesionSpace("anat")
    return LesionSpace("scan", guess="its grid is that of no template that is known")


def _beside_qsiprep(path: Path, grid: Grid, part: Part, template: Template | None) -> LesionSpace:
    """Decide whether a lesion mask was drawn on QSIPrep's output, the raw T1 or a template.

    The grid alone cannot tell, because QSIPrep moves the anatomy and stores it on the template's
    grid. So the mask's folder is used as evidence too.
    """
    raw_root = part.dataset.raw_root
    if raw_root and _is_grid_of_anatomy(grid, path, part, [raw_root]):
        return LesionSpace("anat")
    has_its_grid = _is_grid_of_anatomy(grid, path, part, [part.dataset.root])
    if has_its_grid and _is_within(path, part.dataset.root):
        return LesionSpace("scan")
    name = _template_of(grid, template)
    is_template_grid = bool(template and name == template.name)
    if is_template_grid or has_its_grid:
        return LesionSpace("scan", guess="QSIPrep's images have its grid, as the template does")
    if name:
        return LesionSpace("template", name, "it has a grid of that template")
    if raw_root and _is_within(path, raw_root):
        return LesionSpace("anat", guess="it lies in the raw dataset")
    if find_acpc_transform(part):
        raise DataError(
            f"It is not known whether {path} was drawn before or after QSIPrep moved the head. "
            "Give --lesion-space anat if it was drawn on the raw T1, or --lesion-space scan if it "
            "was drawn on QSIPrep's output."
        )
    return LesionSpace("scan", guess="its grid is that of no template that is known")


def _is_within(path: Path, root: Path) -> bool:
    """Whether a file lies in one of a dataset's participant folders."""
    file, top = path.absolute(), root.absolute()
    return file.is_relative_to(top) and file.relative_to(top).parts[0].startswith("sub-")


def _template_of(grid: Grid, template: Template | None) -> str | None:
    """Return the name of the template that has this voxel grid, or None if no known one has."""
    if template and (grid.matches(template.grid) or grid.matches(template.source_grid)):
        return template.name
    corner = _MNI_GRIDS.get(grid.shape)
    is_mni = corner and np.allclose(grid.affine[:3, 3], corner, rtol=0, atol=_CORNER_TOLERANCE)
    return ANY_MNI if is_mni else None


def _is_grid_of_anatomy(grid: Grid, mask: Path, part: Part, roots: Sequence[Path]) -> bool:
    """Return whether a T1w, T2w or FLAIR image of this participant, in any of `roots`, has this
    grid.
    """
    folders = (folder for root in roots for folder in anatomy_folders(part, root))
    for file in (file for folder in folders for file in folder.glob("sub-*.nii*")):
        is_image = split_name(file)[1].startswith(("T1w", "T2w", "FLAIR"))
        try:
            if is_image and file != mask and open_image(file).grid.matches(grid):
                return True
        except UserError:  # The image is not needed, so it may be damaged or not fetched.
            continue
    return False
