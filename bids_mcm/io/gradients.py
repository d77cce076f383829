"""Gradient tables and their spatial deviations, read into world axes."""

import logging
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError, MissingInputError
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import Image, open_image, resample
from bids_mcm.io.runs import Part, split_name
from bids_mcm.io.text import read_numbers
from bids_mcm.scheme import LARGEST_B, UNIT_TOLERANCE, Scheme
from bids_mcm.settings import ReadSettings

log = logging.getLogger(__name__)

# A table whose largest b-value is under this, yet has several weighted directions, is in ms/µm².
SMALLEST_B = 50.0
FEWEST_DIRECTIONS = 6


@dataclass(frozen=True)
class Gradients:
    """The scheme of the `kept` volumes, the axes that the file was in, and how it was read."""

    scheme: Scheme
    kept: Array
    file_axes: Array
    record: dict[str, Any]


def is_unweighted(part: Part, settings: ReadSettings) -> bool:
    """True of a run with b0 volumes only, such as a short one with reversed phase encoding."""
    count = open_image(part.image).count
    if part.bval is None:
        return count <= 2
    bvals = _read_bvals(part.bval)
    if len(bvals) != count:
        # A table that is shared with the full runs says nothing of a short one.
        shared = split_name(part.bval)[0] != split_name(part.image)[0]
        return count <= 2 and (shared or bool(bvals.max() <= settings.b0_threshold))
    if not 0 < bvals.max() < SMALLEST_B:
        return bool(bvals.max() <= settings.b0_threshold)
    # These are b0 volumes written as 5, or b-values in ms/µm². Only the latter have many directions.
    directions = _count_directions(part)
    if _unit_factor(bvals)[0] != 1:
        return directions < FEWEST_DIRECTIONS
    if directions >= 2 * FEWEST_DIRECTIONS and bvals.min() > 0.1 and bvals.max() <= settings.b0_threshold:
        raise DataError(
            f"{part.bval.name} has b-values of {bvals.min():g} to {bvals.max():g} for {directions} directions. "
            "If they are in ms/µm², multiply them by 1000. If the volumes are unweighted, write 0."
        )
    return bool(bvals.max() <= settings.b0_threshold)


def _count_directions(part: Part) -> int:
    if (file := part.bvec or part.mrtrix_table) is None:
        return FEWEST_DIRECTIONS  # so that the missing file is reported
    vectors = np.nan_to_num(_read_vectors(file))
    return len(np.unique(vectors[vectors.any(axis=1)], axis=0))


def read_gradients(part: Part, image: Image, settings: ReadSettings) -> Gradients:
    convention = settings.bvec_convention
    if convention == "auto":
        convention = "world" if part.mrtrix_table else "voxel" if part.dataset.is_qsiprep else "fsl"
    vector_file = part.mrtrix_table if convention == "world" else part.bvec
    if part.bval is None or vector_file is None:
        kind = "bval" if part.bval is None else "bvec"
        raise MissingInputError(f"{part.image} has no .{kind} file, neither beside it nor in a folder above.")
    bvals, vectors = _read_bvals(part.bval), _read_vectors(vector_file)
    for file, count, what in ((part.bval, len(bvals), "b-values"), (vector_file, len(vectors), "vectors")):
        if count != image.count:
            raise DataError(f"{file.name} lists {count} {what}, but {image.path.name} has {image.count} volumes.")

    factor, unit = _unit_factor(bvals)
    if factor != 1:
        log.warning(
            "The b-values of %s reach %g, so they were read as %s and converted to s/mm². Check that against the "
            "protocol.",
            part.bval.name,
            bvals.max(),
            unit,
        )
    bvals = bvals * factor
    weighted = bvals > settings.b0_threshold
    if (bad := np.flatnonzero(weighted & ~np.isfinite(vectors).all(axis=1))).size:
        raise DataError(
            f"{vector_file.name}: volume {bad[0]} (counting from 0) has b = {bvals[bad[0]]:g}, "
            "but its vector is not a number."
        )
    vectors[~np.isfinite(vectors).all(axis=1)] = 0
    length = np.linalg.norm(vectors, axis=1)
    kept = ~weighted | (length > 1e-6)
    if not (kept & weighted).any():
        raise DataError(f"{vector_file.name} gives no direction for any diffusion-weighted volume.")
    if not kept.all():
        log.warning(
            "Volume(s) %s of %s (counting from 0) are weighted but have a zero vector, as a scanner's trace image "
            "has. They were left out. If they are no trace images, mend the vectors.",
            ", ".join(map(str, np.flatnonzero(~kept))),
            image.path.name,
        )
    directed = weighted & kept
    scaled = _scales_with_length(bvals[directed], length[directed], settings.bval_scaling, vector_file)
    if scaled:
        bvals[directed] *= length[directed] ** 2

    axes = np.eye(3) if convention == "world" else image.grid.to_world(convention)
    world = vectors / np.maximum(length, 1e-6)[:, None] @ axes.T
    try:
        scheme = Scheme(bvals[kept], world[kept], b0_threshold=settings.b0_threshold)
    except DataError as error:
        raise DataError(f"{part.bval.name} and {vector_file.name}: {error}") from None
    record = {
        "Directions": vector_file.name,
        "BvecConvention": convention,
        "BvalScaling": scaled,
        "BvalUnits": unit,
        "B0Threshold": settings.b0_threshold,
        "VolumesLeftOut": np.flatnonzero(~kept).tolist(),
    }
    return Gradients(scheme, kept, axes, record)


def read_deviations(path: Path, grid: Grid, mask: Array) -> tuple[Array, str]:
    """For each voxel of the mask, the matrix from nominal to true gradients in world axes; and the file's layout.

    FSL stores L by columns, for g → (I + L)·g in the axes of its bvecs. QSIPrep stores L by rows, for
    g → L·g in voxel axes. The diagonal, near 0 or near 1, tells which.
    """
    image = open_image(path)
    if image.count != 9:
        raise DataError(f"{path} has {image.count} volume(s), but a file of gradient deviations has 9.")
    if not resample(np.ones(image.grid.shape, np.uint8), image.grid, grid, order=0)[mask].mean() > 0.9:
        raise DataError(f"{path} does not cover the voxels to be fitted. It must lie in the run's world space.")
    volumes = (resample(image.volume(stored), image.grid, grid, 1, "nearest") for stored in image.stored_volumes())
    matrices = np.stack([volume[mask] for volume in volumes], axis=-1).reshape(-1, 3, 3)
    if not np.isfinite(matrices).all():
        raise DataError(f"{path} holds values that are not finite within the mask.")
    identity = np.eye(3, dtype=np.float32)
    if np.median(np.einsum("vii->v", matrices)) > 1.5:
        layout, axes = "qsiprep", image.grid.to_world("voxel")
        matrices[~matrices.any(axis=(1, 2))] = identity
    else:
        layout, axes, matrices = "fsl", image.grid.to_world("fsl"), identity + matrices.transpose(0, 2, 1)
    if np.median(np.abs(matrices - identity).max(axis=(1, 2))) > 0.5:
        raise DataError(
            f"{path} would change most gradients by over 50%. Deviations must be fractions, not percentages."
        )
    rotation = axes.astype(np.float32)
    return np.ascontiguousarray(rotation @ matrices @ rotation.T), layout


def table_text(table: Array) -> str:
    return "".join(" ".join(f"{value + 0:.8g}" for value in row) + "\n" for row in table)


def _read_bvals(path: Path) -> Array:
    table = read_numbers(path)
    if min(table.shape) != 1:
        raise DataError(
            f"{path} must be one row or column of b-values, but has {table.shape[0]} rows of {table.shape[1]}."
        )
    bvals = table.ravel()
    if (bad := np.flatnonzero(~np.isfinite(bvals) | (bvals < 0))).size:
        raise DataError(f"{path}: the b-value of volume {bad[0]} (counting from 0) is {bvals[bad[0]]:g}.")
    return bvals


def _read_vectors(path: Path) -> Array:
    table = read_numbers(path)
    if path.suffix == ".b":
        if table.shape[1] == 4:
            return table[:, :3]
    elif 3 in table.shape:
        return table.T if table.shape[0] == 3 else table
    wanted = "4 columns" if path.suffix == ".b" else "3 rows or 3 columns"
    raise DataError(f"{path} must have {wanted}, but has {table.shape[0]} rows of {table.shape[1]}.")


def _unit_factor(bvals: Array) -> tuple[float, str]:
    if bvals.max() > LARGEST_B:
        return 1e-6, "s/m²"
    has_contrast = bvals.min() < 0.1 * bvals.max() and (bvals > 0.1 * bvals.max()).sum() >= FEWEST_DIRECTIONS
    if bvals.max() < SMALLEST_B and has_contrast:
        return 1e3, "ms/µm²"
    return 1.0, "s/mm²"


def _scales_with_length(bvals: Array, length: Array, choice: str, path: Path) -> bool:
    """Whether b is to be multiplied by ‖g‖²."""
    if choice != "auto":
        return choice == "yes"
    if np.abs(2 * np.log(length)).max() <= UNIT_TOLERANCE:
        return False
    span = f"The vectors of {path.name} have lengths from {length.min():.3g} to {length.max():.3g}"
    if np.ptp(np.log(bvals / length**2)) < 2 * UNIT_TOLERANCE < np.ptp(np.log(bvals)) / 2:
        log.warning(
            "%s, and the b-values already follow their squares. The b-values are used as they are; --bval-scaling "
            "overrides that.",
            span,
        )
        return False
    raise DataError(
        f"{span}, not 1. Give --bval-scaling yes if b is to be multiplied by the squared length, "
        "or --bval-scaling no if the b-values are right as they stand."
    )
