"""python -m bids_mcm.compare FIRST SECOND: how far two finished analyses of one scan agree."""

import argparse
import re
import sys
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_mcm.fitting.agreement import agreement
from bids_mcm.io.images import open_image, read_mask
from bids_mcm.io.tables import cell_text
from bids_mcm.pipeline.store.fit import split_peaks
from bids_mcm.utils.errors import DataError, UsageError, UserError


def compare(first: Path, second: Path, mask_file: Path | None = None) -> dict[str, float | None]:
    """Measure how far two fits agree in their isotropic fractions and their fascicles.

    Each path is any map of its fit. Only voxels that both fitted are compared, within `mask_file`
    if one is given.
    """
    peaks, isotropic = (
        [open_image(_sibling(path, name)) for path in (first, second)]
        for name in ("peaks", "vfiso")
    )
    if not peaks[0].grid.matches(peaks[1].grid):
        raise DataError(f"{first} and {second} lie on different grids.")
    mask = read_mask(mask_file, peaks[0].grid) if mask_file else np.ones(peaks[0].grid.shape, bool)
    for vectors, water in zip(peaks, isotropic, strict=True):
        mask &= vectors.read().any(axis=-1) | (water.read()[..., 0] > 0)
    if not mask.any():
        within = f" within {mask_file}" if mask_file else ""
        raise DataError(f"{first} and {second} share no fitted voxel{within}.")
    ours, theirs = (image.read_rows(mask)[:, 0] for image in isotropic)
    these, those = (split_peaks(image.read_rows(mask))[1] for image in peaks)
    return {"voxels": int(mask.sum()), **agreement((ours, theirs), (these, those))}


def _sibling(path: Path, parameter: str) -> Path:
    """Return the path of another parameter's map of the same fit."""
    name, found = re.subn(
        r"_param-[a-z0-9]+(?=(_desc-\w+)?_dwimap\.nii\.gz$)", f"_param-{parameter}", path.name
    )
    if not found:
        raise UsageError(
            f"{path} is not a map of bids_mcm, such as "
            "sub-01_model-ballstick_param-count_dwimap.nii.gz."
        )
    return path.with_name(name)


def main(argv: Sequence[str] | None = None) -> int:
    """Print the agreement of two fits as a table, and return the exit code."""
    parser = argparse.ArgumentParser(prog="python -m bids_mcm.compare", description=__doc__)
    parser.add_argument(
        "first", metavar="FIRST", type=Path, help="any _dwimap.nii.gz of one analysis"
    )
    parser.add_argument("second", metavar="SECOND", type=Path, help="any of the other")
    parser.add_argument("--mask", metavar="FILE", type=Path, help="compare these voxels only")
    arguments = parser.parse_args(argv)
    try:
        figures = compare(arguments.first, arguments.second, arguments.mask)
    except UserError as error:
        print(f"Error: {error}", file=sys.stderr)
        return error.exit_code
    print(
        "measure\tvalue",
        *(f"{name}\t{cell_text(value)}" for name, value in figures.items()),
        sep="\n",
    )
    return 0


if __name__ == "__main__":
    sys.exit(main())
