"""Tell where a lesion's mask was drawn: on the person's own images, or on a template."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image
from bids_mcm.io.runs import split_name
from bids_mcm.io.templates import Template
from bids_mcm.io.transforms import ANATOMICAL_SPACES

# The grids on which MNI space is commonly handed out, as their shape and their lowest corner.
_MNI_GRIDS = {
    (193, 229, 193): (-96, -132, -78),  # 2009c
    (97, 115, 97): (-96, -132, -78),
    (197, 233, 189): (-98, -134, -72),  # 2009a
    (182, 218, 182): (-91, -126, -72),  # FSL
    (91, 109, 91): (-90, -126, -72),
    (181, 217, 181): (-90, -126, -72),  # SPM and MRIcron
}
_CORNER_TOLERANCE = 1.5  # mm


def drawn_on(path: Path, run: Mapping[str, str], run_grid: Grid, template: Template) -> str | None:
    """The name of the template that the mask lies in, or None if it lies in the run's own world.

    `run` holds the run's entities.
    """
    named = split_name(path)[0].get("space")
    if named:
        is_template = named == template.name or named.startswith("MNI")
        return named if is_template and named != run.get("space") else None
    grid = open_image(path).grid
    # QSIPrep keeps a person's own anatomy on the template's grid.
    if grid.matches(run_grid) or run.get("space") in (*ANATOMICAL_SPACES, template.name):
        return None
    if grid.matches(template.grid) or grid.matches(template.source_grid):
        return template.name
    corner = _MNI_GRIDS.get(grid.shape)  # type: ignore[arg-type]
    is_mni = corner and np.allclose(grid.affine[:3, 3], corner, rtol=0, atol=_CORNER_TOLERANCE)
    return "MNI152" if is_mni else None
