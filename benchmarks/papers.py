"""The papers' experiments, and all selection methods side by side: python -m benchmarks.papers
[PART...]
"""

import logging
import sys
import time

import nibabel as nib
import numpy as np

import bids_mcm
from benchmarks.accuracy import PHANTOMS
from benchmarks.common import data_folder, header, load, row, true_counts
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.agreement import THRESHOLDS, dice, generalized_dice
from bids_mcm.fitting.bootstrap import bootstrap_repeats
from bids_mcm.fitting.estimator import calibrate
from bids_mcm.stats.findings.measures import ARD_FRACTION_SPREAD
from bids_mcm.stats.inference.testing import participant_test
from bids_mcm.utils.compute.resources import allowed_cores
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import SELECTIONS, FitSettings


def real_scans() -> dict[str, tuple[np.ndarray, bids_mcm.Scheme, np.ndarray]]:
    data = data_folder()
    masks = {"heads": "heads/sub-01_mask", "prisma": "prisma/mask"}
    return {
        name: (*load(data / name), nib.load(data / f"reference/{mask}.nii.gz").get_fdata() > 0)
        for name, mask in masks.items()
    }


def free_water() -> None:
    header("Free water with L = 3 against L = 4: Dice above", *map(str, THRESHOLDS))
    for name, scan in real_scans().items():
        for selection in ("average", "auto"):
            three, four = (
                bids_mcm.fit(*scan, selection=selection, max_fascicles=n).isotropic_fraction
                for n in (3, 4)
            )
            row(f"{name}, {selection}", [dice(three > cut, four > cut) for cut in THRESHOLDS])


def third_fascicle() -> None:
    """Ten repeats of the simulated head's white matter at 30 directions, in four coronal slices,
    and 100 replicates.
    """
    truth = head(*grid(3.0))
    scheme = protocol({1000: 30})
    rng = np.random.default_rng(0)
    mask = truth.count > 0
    mask[:, :25] = mask[:, 29:] = False
    clean = signal(truth, scheme, radial=0.3)[mask]
    three = truth.count[mask] == 3
    scans = [Voxels(with_noise(clean, 1000 / 30, rng), scheme, mask) for _ in range(10)]
    runner = Runner(allowed_cores(), 256)
    header("Significant at q = 0.05", "Null", "Three-way voxels", "Other white matter")
    for label, selection, kind, column, null, spread in (
        ("w3, average", "average", "", 3, 0.25, {}),
        ("w3, auto", "auto", "", 3, 0.25, {}),
        ("f3, ard", "ard", "vf", 2, 0.05, {"least_spread": ARD_FRACTION_SPREAD}),
    ):
        maps = bootstrap_repeats(
            [calibrate(scan, FitSettings(selection=selection), runner) for scan in scans],
            0,
            100,
            runner,
        )
        for value in (0, null):
            found = (
                participant_test(
                    maps[f"repeat{kind}mean"][:, column],
                    maps[f"repeat{kind}variance"][:, column],
                    value,
                    **spread,
                ).q
                <= 0.05
            )
            row(label, [value, found[three].mean(), found[~three].mean()], 2)


def cylinders() -> None:
    header("Ball-and-cylinders", "Generalized Dice", "Averaging, CPU s", "Generalization, CPU s")
    truth = head(*grid(5.0))
    scheme = protocol({1000: 90, 2000: 90, 3000: 90}, 18)
    simulated = (
        with_noise(signal(truth, scheme, radial=0.5), 50, np.random.default_rng(0)),
        scheme,
        truth.s0 > 0,
    )
    for name, scan in (real_scans() | {"simulated head, 288 volumes": simulated}).items():
        counts = []
        times = []
        for selection in ("average", "generalization"):
            started = time.process_time()
            counts.append(
                bids_mcm.fit(*scan, model="ball-cylinders", selection=selection).count[scan[2]]
            )
            times.append(time.process_time() - started)
        row(name, [generalized_dice(*counts), *times], 2)


def methods() -> None:
    truth, scheme = phantom((15, 15), rng := np.random.default_rng(0)), protocol({1000: 64})
    scans = {
        name: (*load(data_folder() / "phantoms" / name), true_counts(name)) for name in PHANTOMS
    }
    scans["64 directions, sticks"] = (
        with_noise(signal(truth, scheme), 1000 / 30, rng),
        scheme,
        truth.count,
    )
    header("Right count (voxels/s on one core)", *scans)
    for selection in SELECTIONS:
        # Loads the kernels.
        bids_mcm.fit(scans[PHANTOMS[0]][0][0, :2], scans[PHANTOMS[0]][1], selection=selection)
        cells = []
        for data, scheme, true in scans.values():
            started = time.process_time()
            right = np.mean(bids_mcm.fit(data, scheme, selection=selection, nprocs=1).count == true)
            cells.append(
                f"{right:.3f} ({float(f'{true.size / (time.process_time() - started):.2g}'):,.0f})"
            )
        print(f"| `{selection}` | {' | '.join(cells)} |", flush=True)


def false_positives() -> None:
    levels = (0.05, 0.01, 0.001)
    rng = np.random.default_rng(0)
    scheme = protocol({1000: 64})
    header("F-test, share with too many fascicles at level", *map(str, levels))
    truth = phantom((100, 100), rng, ((0, 0), (1, 0), (2, 90)))
    data = signal(truth, scheme) + rng.normal(0, 1000 / 30, (*truth.s0.shape, len(scheme)))
    extra = [
        bids_mcm.fit(data, scheme, selection="ftest", ftest_level=level).count > truth.count
        for level in levels
    ]
    for count in range(3):
        row(f"{count} true fascicle(s)", [each[count].mean() for each in extra])


def main() -> None:
    logging.disable(logging.WARNING)
    for part in (free_water, third_fascicle, cylinders, methods, false_positives):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()


if __name__ == "__main__":
    main()
