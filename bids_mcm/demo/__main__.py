"""python -m bids_mcm.demo DIR: simulate a small study, run both levels, and compare with the truth."""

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
from bids_mcm.store.names import Names

SNR, REPEATS = 30, 3
# The patients' front-to-back bundles are thinner: the radius in mm.
GROUPS = {"control": 15.0, "patient": 11.5}
PER_GROUP = 6


def simulate(root: Path) -> Tissue:
    """Two groups on one grid. Returns the truth of sub-01, who is scanned several times."""
    (shape, affine), scheme, rng = grid(), protocol({1000: 30}), np.random.default_rng(0)
    write_description(root)
    people = {f"sub-{number:02}": group for number, group in enumerate(list(GROUPS) * PER_GROUP, 1)}
    truths = {}
    for label, group in people.items():
        truths[label] = head(shape, affine, GROUPS[group] + rng.uniform(-1, 1))
        clean = signal(truths[label], scheme, rng.normal(1.7, 0.08), radial=0.5)
        for run in range(1, 1 + (REPEATS if label == "sub-01" else 1)):
            data = with_noise(clean, WHITE_MATTER_S0 / SNR, rng).round().astype(np.int16)
            write_run(root, f"{label}_run-{run}", data, affine, scheme)
    rows = "".join(f"{label}\t{group}\n" for label, group in people.items())
    (root / "participants.tsv").write_text("participant_id\tgroup\n" + rows)
    return truths["sub-01"]


def compare(truth: Tissue, out: Path) -> None:
    peaks = nib.load(Names(out, {"sub": "01", "run": "1"}, "ballstick", "auto").map("peaks")).get_fdata()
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
    common = [str(folder / "bids"), str(folder / "out"), "--skip-bids-validation"]
    for level in (["participant"], ["group", "--aligned", "--contrast", "group:patient-control"]):
        if code := bids_mcm(common[:2] + level + common[2:]):
            return code
    compare(truth, folder / "out")
    print(f"\nOpen {folder / 'out/sub-01.html'} and {folder / 'out/group.html'}.")
    return 0


if __name__ == "__main__":
    sys.exit(main())
