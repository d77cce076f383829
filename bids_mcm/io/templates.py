"""TemplateFlow's brain images, from its local folder if they are there and from the network if not."""

import os
import re
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from scipy import ndimage

from bids_mcm.core.mixture import Array
from bids_mcm.errors import MissingInputError, UserError
from bids_mcm.io.atomic import locked
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image, read_mask

GROUP_SPACING = 2.0  # mm


@dataclass(frozen=True)
class Template:
    """The brain's T1-weighted image and mask on the group's grid, and the grid that they came from."""

    name: str
    grid: Grid
    t1: Array
    mask: Array
    source_grid: Grid


def home() -> Path:
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or os.path.expanduser("~/.cache/templateflow"))  # noqa: PTH111


def load_template(name: str, download: bool = True) -> Template:
    files, cause = _local_files(name), "it is not there"
    if not files and download:
        try:
            with locked(home() / ".bids_mcm.lock"):  # TemplateFlow's downloads are not atomic
                _download(name)
        except Exception as error:  # it lets through whatever the network and the file system raise
            cause = f"fetching it failed: {type(error).__name__}"
        files = _local_files(name)
    if not files:
        raise MissingInputError(f"The template {name} is needed in {home()}, but {cause}. {_advice(name)}")
    try:
        image = open_image(files[0])
        mask = read_mask(files[1], image.grid)
        t1 = image.read()[..., 0] * mask
    except UserError as error:
        raise MissingInputError(f"{error} Remove it. {_advice(name)}") from None
    step = np.maximum(np.round(GROUP_SPACING / image.grid.spacing), 1).astype(int)
    coarse = tuple(slice(None, None, each) for each in step)
    t1 = ndimage.gaussian_filter(t1, 0.4 * np.sqrt(step**2 - 1))[coarse]
    return Template(name, Grid(t1.shape, image.grid.affine @ np.diag([*step, 1])), t1, mask[coarse], image.grid)


def _advice(name: str) -> str:
    return (
        "On a machine with network access, set TEMPLATEFLOW_HOME to an empty folder and run "
        f"`python -m bids_mcm.io.templates {name}`. Then copy that folder here and point TEMPLATEFLOW_HOME at it. "
        "If all runs already share one grid, give --aligned instead."
    )


def _local_files(name: str) -> tuple[Path, Path] | None:
    """TemplateFlow lists what it has not fetched as empty files."""

    def finest(ending: str) -> Path | None:
        pattern = re.compile(rf"tpl-{re.escape(name)}(_res-0?[12])?_{ending}\.nii\.gz")
        files = sorted((home() / f"tpl-{name}").glob("*.nii.gz"))
        return next(
            (file for file in files if pattern.fullmatch(file.name) and file.is_file() and file.stat().st_size), None
        )

    t1, mask = finest("desc-brain_T1w") or finest("T1w"), finest("desc-brain_mask")
    return (t1, mask) if t1 and mask else None


def _download(name: str) -> None:
    os.environ["TEMPLATEFLOW_HOME"] = str(home())  # its own default differs by platform
    from templateflow import api, conf

    # It fetches only what its folder lists, and makes that list only in an empty folder. Ours holds the lock.
    conf.update(local=True, overwrite=False, silent=True)
    api.get(name, resolution=1, desc=None, suffix="T1w", extension=".nii.gz")
    api.get(name, resolution=1, desc="brain", suffix="mask", extension=".nii.gz")


if __name__ == "__main__":
    import sys

    try:
        print(f"{load_template(sys.argv[1]).name} is in {home()}")
    except UserError as failure:
        sys.exit(str(failure))
