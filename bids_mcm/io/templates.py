"""Load TemplateFlow's templates, from its local folder or else from the network."""

import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
import scipy

from bids_mcm.io.atomic import locked
from bids_mcm.io.digests import array_digest, digest, mask_digest
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image, read_mask, resample
from bids_mcm.spatial.registration import world_points
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import MissingInputError, UserError

GROUP_SPACING = 2.0  # mm
_RESOLUTIONS = ("_res-01", "_res-1", "", "_res-02", "_res-2")


@dataclass(frozen=True)
class Template:
    """A template's T1-weighted image and brain mask on the 2 mm grid of the group analysis.

    `source_grid` is the grid of TemplateFlow's own file.
    """

    name: str
    grid: Grid
    t1: Array
    mask: Array
    source_grid: Grid

    @cached_property
    def digest(self) -> str:
        """A digest of the template's image, mask and affine."""
        return digest([array_digest(self.t1), mask_digest(self.mask, self.grid.affine)])

    @cached_property
    def points(self) -> Array:
        """The world position of each voxel, (X, Y, Z, 3)."""
        return world_points(self.grid.shape, self.grid.affine).astype(np.float32)


def home() -> Path:
    """Return TemplateFlow's local folder."""
    return Path(os.environ.get("TEMPLATEFLOW_HOME") or os.path.expanduser("~/.cache/templateflow"))  # noqa: PTH111


def load_template(name: str, download: bool = True) -> Template:
    """Load one of TemplateFlow's templates on the 2 mm grid of the group analysis.

    Parameters
    ----------
    name : str
        Its name, such as MNI152NLin2009cAsym.
    download : bool
        Whether to fetch files that are absent, or that an earlier download left unfinished.

    Returns
    -------
    Template
        The T1-weighted image `t1` and the brain `mask`, both (X, Y, Z), and their `grid`.

    Raises
    ------
    MissingInputError
        If its T1-weighted image or its brain mask is not available.
    """
    try:
        return _read(name, "it is not there")
    except MissingInputError:
        if not download:
            raise
    cause = (
        "TemplateFlow has no T1-weighted image with a brain mask under that name, or has them "
        "only by cohort"
    )
    try:
        # Downloads are not atomic, and another job's may be under way.
        with locked(home() / ".bids_mcm.lock"), _damaged_files_set_aside(name) as count:
            if count or not _local_files(name):
                _download(name)
    except Exception as error:  # it lets through whatever the network and the file system raise
        cause = f"fetching it failed: {type(error).__name__}"
    return _read(name, cause)


@contextmanager
def _damaged_files_set_aside(name: str) -> Iterator[int]:
    """Replace a template's unreadable files by empty ones, so that TemplateFlow fetches them again.

    It yields their number. A file comes back if nothing replaces it, as it may be the user's own.
    """
    endings = ("desc-brain_T1w", "T1w", "desc-brain_mask")
    damaged = [file for file in _present_files(name, *endings) if not _is_whole(file)]
    originals = {file: file.replace(file.with_name(f".{file.name}.damaged")) for file in damaged}
    try:
        for file in damaged:
            file.touch()
        yield len(damaged)
    finally:
        for file, original in originals.items():
            if file.exists() and file.stat().st_size:
                original.unlink()
            else:
                original.replace(file)


def _is_whole(file: Path) -> bool:
    """Return whether an image can be read to its end."""
    try:
        open_image(file).read()
    except UserError:
        return False
    return True


def _read(name: str, cause_if_absent: str) -> Template:
    """Read a template from the local folder, and smooth and resample it to the 2 mm group grid.

    If it is absent, the error gives `cause_if_absent` as the reason.
    """
    files = _local_files(name)
    if not files:
        raise MissingInputError(
            f"The template {name} is needed in {home()}, but {cause_if_absent}. {_advice(name)}"
        )
    try:
        image = open_image(files[0])
        mask = read_mask(files[1], image.grid)
        t1 = image.read()[..., 0] * mask
    except UserError as error:
        raise MissingInputError(f"{error} Remove it. {_advice(name)}") from None
    grid = _group_grid(image.grid)
    steps = grid.spacing / image.grid.spacing
    t1 = resample(
        scipy.ndimage.gaussian_filter(t1, 0.4 * np.sqrt(np.maximum(steps**2 - 1, 0))),
        image.grid,
        grid,
        order=1,
    )
    return Template(
        name,
        grid,
        t1,
        resample(mask.astype(np.float32), image.grid, grid, order=1) >= 0.5,
        image.grid,
    )


def _group_grid(source: Grid) -> Grid:
    """Return the 2 mm grid on which a study in this template's space is analysed.

    Its voxels lie at whole multiples of 2 mm, so it is the same for every resolution of one
    template. A coarser or oblique template has no such choice of resolutions, and keeps its own
    axes.
    """
    spacing = source.spacing
    origin = source.affine[:3, 3]
    if spacing.max() > 1.01 * GROUP_SPACING or not np.allclose(
        source.affine[:3, :3], np.diag(spacing), atol=1e-4
    ):
        step = np.maximum(np.round(GROUP_SPACING / spacing), 1).astype(int)
        return Grid(
            tuple((-(-np.array(source.shape) // step)).tolist()),
            source.affine @ np.diag([*step, 1]),
        )
    first = np.ceil((origin - spacing / 2) / GROUP_SPACING - 1e-3)
    last = np.floor((origin + (np.array(source.shape) - 0.5) * spacing) / GROUP_SPACING + 1e-3)
    affine = np.diag([GROUP_SPACING] * 3 + [1.0])
    affine[:3, 3] = first * GROUP_SPACING
    return Grid(tuple((last - first + 1).astype(int).tolist()), affine)


def _advice(name: str) -> str:
    """Return the sentences that tell a user how to get a template onto a machine without
    a network.
    """
    return (
        "On a machine with network access, set TEMPLATEFLOW_HOME to an empty folder and run "
        f"`python -m bids_mcm.io.templates {name}`. Then copy that folder here and point "
        "TEMPLATEFLOW_HOME at it. If all runs already share one grid, give --aligned instead."
    )


def _local_files(name: str) -> tuple[Path, Path] | None:
    """Return the paths of a template's finest local T1-weighted image and brain mask, or None."""
    images = _present_files(name, "desc-brain_T1w", "T1w")
    masks = _present_files(name, "desc-brain_mask")
    return (images[0], masks[0]) if images and masks else None


def _present_files(name: str, *endings: str) -> list[Path]:
    """A template's files with these endings, the finest first."""
    names = (f"tpl-{name}{res}_{ending}.nii.gz" for res in _RESOLUTIONS for ending in endings)
    files = (home() / f"tpl-{name}" / each for each in names)
    # TemplateFlow lists what it has not fetched as empty files.
    return [file for file in files if file.is_file() and file.stat().st_size]


def _download(name: str) -> None:
    """Fetch a template's T1-weighted image and brain mask with TemplateFlow's client."""
    os.environ["TEMPLATEFLOW_HOME"] = str(home())  # its own default differs by platform
    from templateflow import api, conf

    # It fetches only what its folder lists, and makes that list only in an empty folder. Ours holds
    # the lock.
    conf.update(local=True, overwrite=False, silent=True)
    for desc, suffix in ((None, "T1w"), ("brain", "mask")):
        api.get(
            name, resolution=[1, None], cohort=None, desc=desc, suffix=suffix, extension=".nii.gz"
        )


def main(arguments: Sequence[str]) -> int | str:
    """Fetch a template, so that it can be copied to a machine without a network."""
    try:
        print(f"{load_template(arguments[0]).name} is in {home()}")
    except UserError as failure:
        return str(failure)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
