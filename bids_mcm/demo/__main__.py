"""python -m bids_mcm.demo DIR: simulate a head, analyse it, and compare the result with the truth."""

import argparse
import sys
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcm.cli import main as bids_mcm
from bids_mcm.demo.dataset import write_description, write_run
from bids_mcm.demo.head import WHITE_MATTER_S0, grid, head
from bids_mcm.demo.phantom import angular_errors
from bids_mcm.demo.tissue import Tissue, protocol, signal, with_noise
from bids_mcm.io.names import Names

SNR = 30


def simulate(root: Path) -> Tissue:
    shape, affine = grid()
    truth, scheme = head(shape, affine), protocol({1000: 30})
    data = with_noise(signal(truth, scheme, radial=0.5), WHITE_MATTER_S0 / SNR, np.random.default_rng(0))
    write_description(root)
    write_run(root, "sub-01", data.round().astype(np.int16), affine, scheme)
    return truth


def compare(truth: Tissue, out: Path) -> None:
    peaks = nib.load(Names(out, {"sub": "01"}, "ballstick", "auto").map("peaks")).get_fdata()
    peaks = peaks.reshape(*truth.count.shape, -1, 3)
    length = np.linalg.norm(peaks, axis=-1, keepdims=True)
    count, errors = (
        (length[..., 0] > 0).sum(axis=-1),
        angular_errors(peaks / np.maximum(length, 1e-9), truth.directions),
    )
    print("\nsub-01 against its truth:\n  true fascicles  voxels  right count  median error")
    for true in range(4):
        here = (truth.count == true) & (truth.s0 > 0)
        angle = f"{np.nanmedian(errors[here]):.1f}°" if true else "-"
        print(f"  {true:14d}  {here.sum():6d}  {np.mean(count[here] == true):11.1%}  {angle:>12}")


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bids_mcm.demo", description=__doc__)
    parser.add_argument("folder", metavar="DIR", type=Path, help="gets the dataset in bids/ and the results in out/")
    folder = parser.parse_args().folder
    truth = simulate(folder / "bids")
    if code := bids_mcm([str(folder / "bids"), str(folder / "out"), "participant", "--skip-bids-validation"]):
        return code
    compare(truth, folder / "out")
    return 0


if __name__ == "__main__":
    sys.exit(main())
