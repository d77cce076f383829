"""This checkout beside an earlier one, in CPU time and memory.

    python -m benchmarks.releases CHECKOUT {scan,group} [BIDS OUT OPTION...]

CHECKOUT is the other one's folder. `scan` also measures the floor: reading the scan and writing as
many maps, and nothing else. `group` takes a dataset, an output folder that holds only its fits, and
the options of the test.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import Cost, data_folder, header, measure, row
from benchmarks.speed import copies_of_head

REPEATS = 3
QUIET = ("--skip-bids-validation", "--quiet", "--nprocs", 1)
FLOOR = """
import sys
from pathlib import Path
import numpy as np
from bids_mcm.io.image_writer import ImageWriter
from bids_mcm.io.images import open_image, read_mask

scan, mask, out, volumes = sys.argv[1:]
image = open_image(Path(scan))
mask = read_mask(Path(mask), image.grid)
rows = image.read_rows(mask)
maps = np.resize(rows.T / np.float32(7), (int(volumes), len(rows))).T
ImageWriter(image.grid, mask).write(Path(out), maps)
"""
VOLUMES_WRITTEN = 50  # by the default


def command(checkout: Path, *arguments: object) -> Cost:
    return measure(sys.executable, "-P", "-m", "bids_mcm", *arguments, PYTHONPATH=str(checkout))


def show(label: str, theirs: Cost, ours: Cost) -> None:
    ratio = ours.cpu_s / theirs.cpu_s
    row(label, [theirs.cpu_s, ours.cpu_s, ratio, theirs.peak_mb, ours.peak_mb], 2)


def scan(checkouts: list[Path], folder: Path) -> None:
    heads = copies_of_head(folder / "heads")
    mask = data_folder() / "reference/heads/sub-01_mask.nii.gz"

    def fresh(checkout: Path, *options: object) -> Cost:
        shutil.rmtree(folder / "out", ignore_errors=True)
        return command(
            checkout, heads, folder / "out", "participant", "--mask", mask, *QUIET, *options
        )

    def usual(*options: object, repeats: int = REPEATS) -> list[Cost]:
        """The two take turns, and each one's median counts."""
        costs = [[fresh(each, *options) for each in checkouts] for _ in range(repeats)]
        by_checkout = zip(*costs, strict=True)
        return [sorted(own, key=lambda cost: cost.cpu_s)[repeats // 2] for own in by_checkout]

    one = ("--participant-label", "00")
    five = ("--participant-label", *(f"0{n}" for n in range(5)), "--no-report")
    first = usual(*one, "--no-report")
    show("One head", *first)
    many = usual(*five, repeats=1)
    further = [
        Cost((b.cpu_s - a.cpu_s) / 4, 0, b.peak_mb) for a, b in zip(first, many, strict=True)
    ]
    show("Each further head", *further)
    show("With its report", *usual(*one))
    show("To named tracts", *usual(*one, "--no-report", "--tracts", "hcp1065"))
    image = heads / "sub-00/dwi/sub-00_dwi.nii.gz"
    floor = measure(
        sys.executable, "-c", FLOOR, image, mask, folder / "floor.nii.gz", VOLUMES_WRITTEN
    )
    row("The floor", [np.nan, floor.cpu_s, np.nan, np.nan, floor.peak_mb], 2)
    two_threads = fresh(checkouts[1], *five, "--nprocs", 2)
    print(f"\nTwo threads fit five heads {many[1].wall_s / two_threads.wall_s:.2f} times as fast.")


def group(checkouts: list[Path], folder: Path, bids: str, fitted: str, *options: str) -> None:
    costs = []
    for number, checkout in enumerate(checkouts):
        out = shutil.copytree(fitted, folder / str(number))
        costs.append(command(checkout, bids, out, "group", *QUIET, *options))
    show("The group level", *costs)


if __name__ == "__main__":
    other, part, *rest = sys.argv[1:]
    header("", "Its CPU s", "Ours", "Ratio", "Its peak MB", "Ours")
    with tempfile.TemporaryDirectory() as name:
        both = [Path(other).resolve(), Path(__file__).parents[1]]
        {"scan": scan, "group": group}[part](both, Path(name), *rest)
