"""python -m benchmarks.scale: the command's memory and time on a scan of HCP size, and in a large
dataset.

The command runs as users run it, on all cores and with its report. This needs Linux, 2 GB of
memory and 2 GB in the temporary folder. The exit code is 1 if a target is missed.
"""

import multiprocessing
import os
import shutil
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from dataclasses import astuple
from pathlib import Path
from unittest import mock

import numpy as np

from benchmarks import common
from benchmarks.common import COMMAND, Cost
from bids_mcm.demo.dataset import write_description, write_run
from bids_mcm.demo.head import HALF_AXES, head
from bids_mcm.demo.tissue import SimulatedTissue, protocol, signal, with_noise
from bids_mcm.io.grid import Grid
from bids_mcm.io.image_writer import ImageWriter
from bids_mcm.utils.compute.memory import needed_mb

HCP_SHAPE = (145, 174, 145)
HCP_VOXELS = 750_000
HCP = protocol({1000: 90, 2000: 90, 3000: 90}, b0_volumes=18)
CLINICAL = protocol({1000: 30})
PARTICIPANTS = 1000
MOST_MB = 1.5e9 / 2**20
MOST_RATIO = 11
MOST_ADDED_S = 2
MOST_WALL_S = 60


def simulate(root: Path, share: float, clinical: bool) -> tuple[int, int, int]:
    """A float32 scan with this share of the HCP's voxels, and its mask.

    Returns grid voxels, masked ones, volumes.
    """
    scheme = CLINICAL if clinical else HCP
    rng = np.random.default_rng(0)
    shape = tuple(round(n * share ** (1 / 3)) for n in HCP_SHAPE)
    size = (4 / 3 * np.pi * HALF_AXES.prod() / (share * HCP_VOXELS)) ** (1 / 3)
    affine = np.diag([size, size, size, 1])
    affine[:3, 3] = -size * (np.array(shape) - 1) / 2
    tissue = head(shape, affine)
    mask = tissue.s0 > 0
    fields = [values[mask] for values in astuple(tissue)]
    rows = np.empty((int(mask.sum()), len(scheme)), np.float32, order="F")
    for first in range(0, len(rows), 2000):
        block = SimulatedTissue(*(values[first : first + 2000] for values in fields))
        rows[first : first + 2000] = with_noise(signal(block, scheme, radial=0.5), 50, rng)
    write_description(root)
    image = write_run(root, "sub-0000", np.zeros((1, 1, 1, 1), np.float32), affine, scheme)
    grid = Grid(shape, affine)
    ImageWriter(grid, mask).write(image, rows)
    ImageWriter(grid, mask).write(root / "mask.nii.gz", np.ones(len(rows), np.uint8))
    return mask.size, len(rows), len(scheme)


def simulate_apart(root: Path, share: float, clinical: bool = False) -> tuple[int, int, int]:
    """In another process, as a child's peak memory counts from its parent's."""
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        return pool.submit(simulate, root, share, clinical).result()


def measure(root: Path, *options: str | Path) -> Cost:
    with tempfile.TemporaryDirectory() as out:
        return common.measure(*COMMAND, root, out, "participant", "--quiet", *options)


def scan_costs(root: Path, share: float, clinical: bool = False) -> tuple[int, Cost]:
    """Print the costs with a given and a computed mask.

    Returns the voxels and the worse of each cost.
    """
    grid, voxels, volumes = simulate_apart(root, share, clinical)
    costs = []
    for name, options in (("given", ["--mask", root / "mask.nii.gz"]), ("computed", [])):
        costs.append(cost := measure(root, "--skip-bids-validation", *options))
        print(
            f"{voxels:9,} voxels × {volumes:3} volumes, {name:8} mask: {cost.cpu_s:6.1f} CPU s, "
            f"{cost.wall_s:6.1f} s, {cost.peak_mb:5.0f} MB (estimated "
            f"{needed_mb(grid, voxels, volumes, chunk=4096)} MB)",
            flush=True,
        )
    shutil.rmtree(root)
    return voxels, Cost(*np.max([astuple(cost) for cost in costs], axis=0))


def added_by_participants(root: Path) -> float:
    """Seconds that the others add to a plain run of one participant, with the validator if it is
    installed.
    """
    simulate_apart(root, 0.005, clinical=True)
    (root / "mask.nii.gz").unlink()  # the validator would object to it
    with tempfile.TemporaryDirectory() as cache, mock.patch.dict(os.environ, NUMBA_CACHE_DIR=cache):
        first = measure(root, "--skip-bids-validation")
    print(
        f"A small first run, which compiles the kernels: {first.cpu_s:.1f} s, {first.peak_mb:.0f} "
        "MB",
        flush=True,
    )

    def best() -> float:
        return min(measure(root, "--participant-label", "0000").cpu_s for _ in range(3))

    alone = best()
    for label in (f"sub-{n:04}" for n in range(1, PARTICIPANTS)):
        (folder := root / label / "dwi").mkdir(parents=True)
        for file in (root / "sub-0000" / "dwi").iterdir():
            (folder / file.name.replace("sub-0000", label)).hardlink_to(file)
    among = best()
    print(f"One participant: {alone:.2f} s alone, {among:.2f} s among {PARTICIPANTS:,}", flush=True)
    return among - alone


def main() -> int:
    with tempfile.TemporaryDirectory() as name:
        added = added_by_participants(Path(name) / "many")
        (few, small), (many, large) = (scan_costs(Path(name) / "scan", share) for share in (0.1, 1))
        scan_costs(Path(name) / "scan", 1, clinical=True)
    results = (
        ("Peak memory at HCP size, MB", large.peak_mb, MOST_MB),
        (
            f"Time ratio for {many / few:.1f} times the voxels",
            large.cpu_s / small.cpu_s,
            MOST_RATIO,
        ),
        ("Wall seconds at HCP size", large.wall_s, MOST_WALL_S),
        ("Seconds added by the other participants", added, MOST_ADDED_S),
    )
    for label, value, most in results:
        print(f"{label}: {value:.2f} (at most {most:.0f}): {'met' if value <= most else 'MISSED'}")
    return int(any(value > most for _, value, most in results))


if __name__ == "__main__":
    sys.exit(main())
