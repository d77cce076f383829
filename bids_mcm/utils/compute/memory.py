"""Estimate the memory that fitting a scan needs, and keep the fit within --mem-mb."""

import math
from dataclasses import replace

from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import DataError

# Measured values with a margin: the interpreter and compiled code, each voxel of the image, and
# each voxel of the mask apart from its signal.
BASE_MB, GRID_BYTES, VOXEL_BYTES = 330, 40, 520
SMALLEST_CHUNK = 256


def chunk_bytes(volumes: int) -> int:
    """Estimate the working memory of one voxel while it is being fitted, in bytes."""
    return 3000 + 36 * volumes


def needed_mb(grid: int, voxels: int, volumes: int, chunk: int = SMALLEST_CHUNK) -> int:
    """Estimate a fit's peak memory in MB, with `chunk` voxels being fitted at a time.

    `grid` counts the voxels of the whole image, and `voxels` those of the mask.
    """
    return math.ceil((_fixed_bytes(grid, voxels, volumes) + chunk * chunk_bytes(volumes)) / 2**20)


def _fixed_bytes(grid: int, voxels: int, volumes: int) -> int:
    """Estimate the bytes that a fit holds throughout: the program, the maps and the signal."""
    return (BASE_MB << 20) + grid * GRID_BYTES + voxels * (VOXEL_BYTES + 4 * volumes)


def within_memory(
    runner: Runner, limit_mb: int | None, name: str, grid: int, voxels: int, volumes: int
) -> Runner:
    """Reduce a runner's chunks, and its threads if need be, so that a fit stays within `limit_mb`.

    `grid` is the number of voxels in the image, `voxels` the number in the mask, and `volumes` the
    number of volumes. Raise DataError, naming the run `name`, if even the smallest chunk does not
    fit.
    """
    if limit_mb is None:
        return runner
    voxels_that_fit = ((limit_mb << 20) - _fixed_bytes(grid, voxels, volumes)) // chunk_bytes(
        volumes
    )
    if voxels_that_fit < SMALLEST_CHUNK:
        needed = needed_mb(grid, voxels, volumes)
        raise DataError(
            f"{name} ({voxels:,} voxels × {volumes} volumes) needs about {needed} MB, but "
            f"{limit_mb} MB are allowed. Raise --mem-mb and the job's memory, or give a smaller "
            "--mask."
        )
    threads = min(runner.threads, voxels_that_fit // SMALLEST_CHUNK)
    return replace(runner, threads=threads, chunk=min(runner.chunk, voxels_that_fit // threads))


def preprocessing_mb(grid: int, volumes: int) -> int:
    """Estimate the peak memory in MB of preprocessing an image of `grid` voxels.

    It needs two float32 copies of the image, and a few further volumes.
    """
    return needed_mb(grid=3 * grid, voxels=grid // 2, volumes=4 * volumes)
