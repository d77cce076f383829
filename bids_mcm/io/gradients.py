"""Gradient tables and their spatial deviations, read into world axes."""

import math
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_mcm.fitting.acquisition.scheme import UNIT_TOLERANCE, Scheme
from bids_mcm.io.checks.catalogue import as_ranges, warn
from bids_mcm.io.checks.sample import bright
from bids_mcm.io.checks.tables import (
    FEWEST_DIRECTIONS,
    SMALLEST_B,
    disagreement,
    in_usual_units,
    unlabelled_b0,
)
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import Image, open_image, resample
from bids_mcm.io.runs import Part, split_name
from bids_mcm.io.text import read_numbers
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError, MissingInputError
from bids_mcm.utils.plain import Plain
from bids_mcm.utils.settings import ReadSettings

LONGEST_RUN_WITHOUT_TABLES = 2


class GradientReading(Plain, frozen=True, kw_only=True):
    """How an image's tables were read, for sidecars.

    An image without weighted volumes has no directions.
    """

    directions: str | None
    bvec_convention: str | None = None
    bval_scaling: bool | None = None
    bval_units: str | None = None
    b0_threshold: float
    volumes_left_out: list[int]
    volumes_read_as_b0: list[int] | None = None


@dataclass(frozen=True)
class Gradients:
    """One image's gradient table: the scheme of the `kept` volumes, and how the files were read.

    `overruled` is a second table that disagrees, and was not used.
    """

    scheme: Scheme
    kept: Array
    file_axes: Array
    reading: GradientReading
    overruled: Path | None = None


def is_unweighted(part: Part, settings: ReadSettings) -> bool:
    """Return whether an image has only b0 volumes, as is common with reversed phase encoding.

    The b-values are compared with `settings.b0_threshold`. An image without b-values of its own
    counts as unweighted if it has at most two volumes. Raise DataError if the b-values could be
    either those of b0 volumes or in ms/µm².
    """
    count = open_image(part.image).count
    if part.bval is None:
        return count <= LONGEST_RUN_WITHOUT_TABLES
    bvals = _read_bvals(part.bval)
    if len(bvals) != count:
        # A table that is shared with the full runs says nothing of a short one.
        shared = split_name(part.bval)[0] != split_name(part.image)[0]
        return count <= LONGEST_RUN_WITHOUT_TABLES and (
            shared or bool(bvals.max() <= settings.b0_threshold)
        )
    if not 0 < bvals.max() < SMALLEST_B:
        return bool(bvals.max() <= settings.b0_threshold)
    # These are b0 volumes written as 5, or b-values in ms/µm². Only the latter have many
    # directions.
    directions = _count_directions(part)
    if in_usual_units(bvals).unit == "ms/µm²":
        return directions < FEWEST_DIRECTIONS
    if (
        directions >= 2 * FEWEST_DIRECTIONS
        and bvals.min() > 0.1
        and bvals.max() <= settings.b0_threshold
    ):
        raise DataError(
            f"{part.bval.name} has b-values of {bvals.min():g} to {bvals.max():g} for "
            f"{directions} directions. If they are in ms/µm², multiply them by 1000. If the "
            "volumes are unweighted, write 0."
        )
    return bool(bvals.max() <= settings.b0_threshold)


def count_bvals(part: Part) -> int:
    """Return the number of b-values in an image's .bval file, or 0 if it has none."""
    return len(_read_bvals(part.bval)) if part.bval else 0


def count_b0_and_weighted(part: Part, settings: ReadSettings) -> tuple[int, int]:
    """Count an image's b0 and weighted volumes from its .bval file, or return (0, 0) if
    it is bad.
    """
    try:
        bvals = in_usual_units(_read_bvals(part.bval)).values if part.bval else np.zeros(0)
    except DataError:
        return 0, 0
    weighted = int((bvals > settings.b0_threshold).sum())
    return (
        (len(bvals) - weighted, weighted) if len(bvals) == open_image(part.image).count else (0, 0)
    )


def tissue_rows(image: Image) -> Array:
    """Read a few thousand voxels that are not background, with shape (voxels, volumes)."""
    # The step is odd, so that the sample does not keep to a few columns.
    step = 2 * (math.prod(image.grid.shape) // 40_000) + 1
    rows = np.column_stack([image.scaled(stored[::step]) for stored in image.stored_volumes()])
    rows = np.nan_to_num(rows, posinf=0, neginf=0).astype(float)
    tissue = bright(np.median(rows, axis=1))
    return rows[tissue] if tissue.any() else rows


def _count_directions(part: Part) -> int:
    """Count the distinct non-zero vectors in an image's gradient table."""
    file = part.bvec or part.mrtrix_table
    if file is None:
        return FEWEST_DIRECTIONS  # so that the missing file is reported
    vectors = np.nan_to_num(_read_vectors(file))
    return len(np.unique(vectors[vectors.any(axis=1)], axis=0))


def read_gradients(part: Part, image: Image, settings: ReadSettings) -> Gradients:
    """Read an image's b-values in s/mm² and its gradient directions in world axes.

    Other units of b are converted. A weighted volume with a zero vector is read as a b0 if it is as
    bright as one, and is otherwise left out as a trace image.
    """
    if part.bval is None:
        raise _missing(part, "bval")
    if is_unweighted(part, settings):  # the b0s of an acquisition, as a part of their own
        return _unweighted(part.bval, image, settings)
    bvals, unit = _converted_bvals(part.bval, image)
    weighted = bvals > settings.b0_threshold
    vector_file, convention, overruled = _choose_table(part, image, bvals, settings)
    vectors = _counted(_read_vectors(vector_file), "vectors", vector_file, image)
    bad = np.flatnonzero(weighted & ~np.isfinite(vectors).all(axis=1))
    if bad.size:
        raise DataError(
            f"{vector_file.name}: volume {bad[0]} (counting from 0) has b = {bvals[bad[0]]:g}, "
            "but its vector is not a number."
        )
    vectors[~np.isfinite(vectors).all(axis=1)] = 0
    length = np.linalg.norm(vectors, axis=1)
    directed = weighted & (length > 1e-6)
    if not directed.any():
        raise DataError(f"{vector_file.name} gives no direction for any diffusion-weighted volume.")
    scaled = _scales_with_length(
        bvals[directed], length[directed], settings.bval_scaling, vector_file
    )
    if scaled:
        bvals[directed] *= length[directed] ** 2
    as_b0, traces = _sort_undirected(image, bvals, weighted, directed)
    bvals[as_b0] = 0

    axes = np.eye(3) if convention == "world" else image.grid.to_world(convention)
    world = vectors / np.maximum(length, 1e-6)[:, None] @ axes.T
    try:
        scheme = Scheme(bvals[~traces], world[~traces], b0_threshold=settings.b0_threshold)
    except DataError as error:
        raise DataError(f"{part.bval.name} and {vector_file.name}: {error}") from None
    reading = GradientReading(
        directions=vector_file.name,
        bvec_convention=convention,
        bval_scaling=scaled,
        bval_units=unit,
        b0_threshold=settings.b0_threshold,
        volumes_left_out=np.flatnonzero(traces).tolist(),
        volumes_read_as_b0=np.flatnonzero(as_b0).tolist(),
    )
    return Gradients(scheme, ~traces, axes, reading, overruled)


def _missing(part: Part, kind: str) -> MissingInputError:
    """Build the error for an image that has no .bval or .bvec file, as `kind` says."""
    return MissingInputError(
        f"{part.image} has no .{kind} file, neither beside it nor in a folder above."
    )


def _counted(table: Array, what: str, file: Path, image: Image) -> Array:
    """Return a gradient table unchanged, or raise DataError unless it has a row for each volume."""
    if len(table) != image.count:
        raise DataError(
            f"{file.name} lists {len(table)} {what}, but {image.path.name} has {image.count} "
            "volumes."
        )
    return table


def _unweighted(file: Path, image: Image, settings: ReadSettings) -> Gradients:
    """Build the gradient table of an image that has only b0 volumes, and so needs no .bvec file."""
    bvals = _counted(_read_bvals(file), "b-values", file, image)
    scheme = Scheme(bvals, np.zeros((image.count, 3)), b0_threshold=settings.b0_threshold)
    reading = GradientReading(
        directions=None, b0_threshold=settings.b0_threshold, volumes_left_out=[]
    )
    return Gradients(scheme, np.ones(image.count, bool), np.eye(3), reading)


def _converted_bvals(file: Path, image: Image) -> tuple[Array, str]:
    """Read b-values in s/mm², and return them with the unit that the file has."""
    written = _counted(_read_bvals(file), "b-values", file, image)
    try:
        bvals = in_usual_units(written)
    except DataError as error:
        raise DataError(f"In {file.name} {error}") from None
    reach = f"The b-values of {file.name} reach {written.max():.10g}"
    if bvals.had_offset:
        text = (
            f"{reach}: 10⁹ was added to them, as by some GE scanners. Without it they reach "
            f"{bvals.values.max():g}."
        )
        warn("b-value-offset", text)
    elif bvals.unit != "s/mm²":
        warn(
            "b-value-units",
            f"{reach}, so they were read as {bvals.unit}: up to {bvals.values.max():g} s/mm².",
        )
    return bvals.values, bvals.unit


def _choose_table(
    part: Part, image: Image, bvals: Array, settings: ReadSettings
) -> tuple[Path, str, Path | None]:
    """Choose between an image's .bvec file and its MRtrix .b file for the gradient directions.

    Return the file, its axes ("world", "fsl" or "voxel"), and the .b file if that disagrees and is
    ignored.
    """
    convention = settings.bvec_convention
    table = part.mrtrix_table
    if convention == "auto" and table:
        if part.dataset.is_qsiprep or not part.bvec:
            return table, "world", None
        vectors = _counted(_read_vectors(part.bvec), "vectors", part.bvec, image)
        try:
            world = vectors @ image.grid.to_world("fsl").T
            how = disagreement(bvals, world, read_numbers(table), bvals > settings.b0_threshold)
        except DataError:
            how = "it cannot be read"
        if how is None:
            return table, "world", None
        text = (
            f"{table.name} disagrees with {part.bvec.name} and its b-values: {how}. The .bvec "
            "file is used, as BIDS asks. Files copied from QSIPrep need --bvec-convention voxel."
        )
        warn("tables-disagree", text)
        return part.bvec, "fsl", table
    if part.bvec is None:
        raise _missing(part, "bvec")
    return (
        part.bvec,
        convention if convention != "auto" else "voxel" if part.dataset.is_qsiprep else "fsl",
        None,
    )


def _sort_undirected(
    image: Image, bvals: Array, weighted: Array, directed: Array
) -> tuple[Array, Array]:
    """Classify the volumes that have a b-value but a zero vector, and warn of them.

    Return two masks: those that are really b0 volumes, and the trace images that must be left out.
    """
    undirected = weighted & ~directed
    as_b0 = (
        unlabelled_b0(tissue_rows(image), bvals, ~weighted, undirected)
        if undirected.any()
        else undirected
    )
    traces = undirected & ~as_b0
    for code, volumes, verdict in (
        ("unlabelled-b0", as_b0, "and are as bright as a b0. They were used as b0 volumes."),
        ("trace-volumes", traces, "as a scanner's trace image has. They were left out."),
    ):
        if volumes.any():
            which = (
                f"Volume(s) {as_ranges(np.flatnonzero(volumes).tolist())} of {image.path.name} "
                "(counting from 0)"
            )
            warn(code, f"{which} have a b-value but a zero vector, {verdict}")
    return as_b0, traces


def read_deviations(path: Path, grid: Grid, mask: Array) -> tuple[Array, str]:
    """Read an image of gradient non-linearity, as each voxel's matrix from nominal to true
    gradients.

    Return the matrices (voxels, 3, 3) in world axes, and the name of the file's layout. Both
    layouts store L by columns. In FSL's, g → (I + L)·g in the axes of its bvecs. In QSIPrep's,
    which TORTOISE writes, g → L·g in voxel axes. The diagonal, near 0 or near 1, tells which.
    """
    image = open_image(path)
    if image.count != 9:
        raise DataError(
            f"{path} has {image.count} volume(s), but a file of gradient deviations has 9."
        )
    if (
        not resample(np.ones(image.grid.shape, np.uint8), image.grid, grid, order=0)[mask].mean()
        > 0.9
    ):
        raise DataError(
            f"{path} does not cover the voxels to be fitted. It must lie in the run's world space."
        )
    volumes = (
        resample(image.volume(stored), image.grid, grid, 1, "nearest")
        for stored in image.stored_volumes()
    )
    matrices = (
        np.stack([volume[mask] for volume in volumes], axis=-1).reshape(-1, 3, 3).swapaxes(1, 2)
    )
    if not np.isfinite(matrices).all():
        raise DataError(f"{path} holds values that are not finite within the mask.")
    identity = np.eye(3, dtype=np.float32)
    if np.median(np.einsum("vii->v", matrices)) > 1.5:
        layout = "qsiprep"
        axes = image.grid.to_world("voxel")
        matrices[~matrices.any(axis=(1, 2))] = identity
    else:
        layout = "fsl"
        axes = image.grid.to_world("fsl")
        matrices = identity + matrices
    if np.median(np.abs(matrices - identity).max(axis=(1, 2))) > 0.5:
        raise DataError(
            f"{path} would change most gradients by over 50%. Deviations must be fractions, not "
            "percentages."
        )
    rotation = axes.astype(np.float32)
    return np.ascontiguousarray(rotation @ matrices @ rotation.T), layout


def table_text(table: Array) -> str:
    """Format a 2D array as lines of numbers that are separated by spaces, as in a .bvec file."""
    return "".join(" ".join(f"{value + 0:.8g}" for value in row) + "\n" for row in table)


def _read_bvals(path: Path) -> Array:
    """Read a .bval file, and raise DataError unless it is one row or column of valid b-values."""
    table = read_numbers(path)
    if min(table.shape) != 1:
        raise DataError(
            f"{path} must be one row or column of b-values, but has {table.shape[0]} rows of "
            f"{table.shape[1]}."
        )
    bvals = table.ravel()
    bad = np.flatnonzero(~np.isfinite(bvals) | (bvals < 0))
    if bad.size:
        raise DataError(
            f"{path}: the b-value of volume {bad[0]} (counting from 0) is {bvals[bad[0]]:g}."
        )
    return bvals


def _read_vectors(path: Path) -> Array:
    """Read the gradient vectors of a .bvec or an MRtrix .b file, with shape (volumes, 3)."""
    table = read_numbers(path)
    if path.suffix == ".b":
        if table.shape[1] == 4:
            return table[:, :3]
    elif 3 in table.shape:
        return table.T if table.shape[0] == 3 else table
    wanted = "4 columns" if path.suffix == ".b" else "3 rows or 3 columns"
    raise DataError(
        f"{path} must have {wanted}, but has {table.shape[0]} rows of {table.shape[1]}."
    )


def _scales_with_length(bvals: Array, length: Array, choice: str, path: Path) -> bool:
    """Decide whether each b-value must be multiplied by its gradient vector's squared length.

    `choice` is --bval-scaling. With "auto", vectors that are not of unit length raise DataError,
    unless the b-values show that they are already scaled.
    """
    if choice != "auto":
        return choice == "yes"
    if np.abs(2 * np.log(length)).max() <= UNIT_TOLERANCE:
        return False
    span = f"The vectors of {path.name} have lengths from {length.min():.3g} to {length.max():.3g}"
    if np.ptp(np.log(bvals / length**2)) < 2 * UNIT_TOLERANCE < np.ptp(np.log(bvals)) / 2:
        warn(
            "vector-lengths",
            f"{span}, and the b-values already follow their squares, so they are used as they are.",
        )
        return False
    raise DataError(
        f"{span}, not 1. Give --bval-scaling yes if b is to be multiplied by the squared length, "
        "or --bval-scaling no if the b-values are right as they stand."
    )
