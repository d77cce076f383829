"""This checkout beside an earlier one, in CPU time and memory.

    python -m benchmarks.releases CHECKOUT {scan,raw,group} [BIDS OUT OPTION...]

CHECKOUT is the other one's folder. `scan` also measures MRtrix's deconvolution, and the floor:
reading the scan and writing as many maps, and nothing else. `raw` is the way from a raw scan to
its streamlines and report, and the plain fit; it takes the number of turns. `group` takes a
dataset, an output folder that holds only its fits, and the options of the test.
"""

import shutil
import sys
import tempfile
from pathlib import Path

import numpy as np

from benchmarks.common import Cost, data_folder, header, measure, row
from benchmarks.speed import copies_of_head, deconvolution, head_mask

REPEATS = 7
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
    mask = head_mask()

    def fresh(checkout: Path, *options: object) -> Cost:
        shutil.rmtree(folder / "out", ignore_errors=True)
        return command(
            checkout, heads, folder / "out", "participant", "--mask", mask, *QUIET, *options
        )

    def usual(*options: object) -> list[Cost]:
        """The two take turns, and each one's median counts."""
        costs = [[fresh(each, *options) for each in checkouts] for _ in range(REPEATS)]
        by_checkout = zip(*costs, strict=True)
        return [sorted(own, key=lambda cost: cost.cpu_s)[REPEATS // 2] for own in by_checkout]

    one = ("--participant-label", "00")
    five = ("--participant-label", *(f"0{n}" for n in range(5)), "--no-report")
    first = usual(*one, "--no-report")
    show("One head", *first)
    many = usual(*five)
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
    peer = deconvolution(folder)
    row("`dwi2fod csd`", [np.nan, peer.cpu_s, np.nan, np.nan, peer.peak_mb], 2)
    two_threads = usual(*five, "--nprocs", 2)
    gains = [slow.wall_s / fast.wall_s for slow, fast in zip(many, two_threads, strict=True)]
    row("Two threads' speed on five heads", [*gains, np.nan, np.nan, np.nan], 2)


def raw(checkouts: list[Path], folder: Path, turns: str = "3") -> None:
    """The two checkouts take turns, and each one's least time counts, as its first may compile."""
    commands = {
        "From a raw scan to streamlines": "--preprocess motion denoise --export streamlines",
        "The plain fit": "--no-report",
    }

    def fresh(checkout: Path, options: str) -> Cost:
        shutil.rmtree(folder / "out", ignore_errors=True)
        places = data_folder() / "heads", folder / "out", "participant"
        return command(checkout, *places, "--participant-label", "01", *QUIET, *options.split())

    for label, options in commands.items():
        costs = [[fresh(each, options) for each in checkouts] for _ in range(int(turns))]
        show(label, *(min(own, key=lambda cost: cost.cpu_s) for own in zip(*costs, strict=True)))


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
        {"scan": scan, "raw": raw, "group": group}[part](both, Path(name), *rest)
