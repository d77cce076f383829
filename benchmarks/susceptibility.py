"""python -m benchmarks.susceptibility [PART...]: how well, and how fast, distortion is corrected.

The parts are pair, field_map, epi, known and cost. They need BIDS_MCM_TEST_DATA, and `pair` the
default template and the atlas.
"""

import json
import shutil
import sys
import tempfile
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import ndimage
from scipy.spatial.transform import Rotation

from benchmarks.common import COMMAND, data_folder, header, measure, row
from benchmarks.real_tracts import PAIRS, QUIET
from bids_mcm.io.images import open_image, read_mask
from bids_mcm.preprocess.field import Echo, fit_pair
from bids_mcm.utils.compute.runner import Runner
from tests.simulations.distortion import distorted, sinus_shifts

STEP = ("--preprocess", "susceptibility")


def weighted_agreement(folder: Path, pattern: str) -> float:
    """Of the two runs' mean weighted images, where their sum is over 1.5 times its mean."""
    first, second = (
        nib.load(path).get_fdata()[..., 1:].mean(axis=-1) for path in sorted(folder.rglob(pattern))
    )
    inside = first + second > 1.5 * (first + second).mean()
    return float(np.corrcoef(first[inside], second[inside])[0, 1])


def tract_difference(out: Path) -> list[float]:
    tables = (
        pd.read_csv(path, sep="\t").query("measure == 'vf'")
        for path in out.glob("sub-01/dwi/*_tracts.tsv")
    )
    first, second = (table.set_index("tract").value for table in tables)
    apart = 200 * (first - second).abs() / (first + second)
    return [apart[list(PAIRS)].median(), apart.median()]


def pair(folder: Path) -> None:
    bids = data_folder() / "reversed"
    header("AP and PA", "Correlation", "Median difference of the major tracts, %", "Of all tracts")
    for name, options in {
        "Raw": (),
        "Corrected": STEP,
        "With `motion` too": (*STEP, "motion"),
    }.items():
        measure(
            *COMMAND,
            bids,
            out := folder / name,
            "participant",
            *QUIET,
            "--tracts",
            "hcp1065",
            *options,
        )
        row(
            name,
            [weighted_agreement(out if options else bids, "*_dwi.nii.gz"), *tract_difference(out)],
        )


def field_map(folder: Path) -> None:
    bids = shutil.copytree(
        data_folder() / "reversed", folder / "bids", copy_function=shutil.copyfile
    )
    measure(*COMMAND, bids, folder / "pair", "participant", *QUIET, *STEP)
    for path in bids.glob("sub-01/dwi/*.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"B0FieldSource": "gre"}))
    measure(*COMMAND, bids, folder / "map", "participant", *QUIET, *STEP)
    brain = nib.load(next(folder.glob("pair/*/dwi/*AP*fit_mask.nii.gz"))).get_fdata() > 0
    fields = [
        nib.load(next(folder.glob(f"{name}/*/dwi/*AP*fieldmap.nii.gz"))).get_fdata()[brain]
        for name in ("pair", "map")
    ]
    header("By the field map", "Correlation of AP and PA", "Of its field with the pair's")
    row("sub-01", [weighted_agreement(folder / "map", "*_dwi.nii.gz"), np.corrcoef(fields)[0, 1]])


def epi(folder: Path) -> None:
    header("sub-02: fitted to the first volumes", "Correlation of the second, before", "After")
    for run in (1, 2):
        images = [
            open_image(path)
            for path in sorted(data_folder().glob(f"reversed/sub-02/fmap/*run-{run}_epi.nii.gz"))
        ]
        grid = images[0].grid
        rates = np.outer([-1, 1], [0, 0.0635, 0])
        first, second = (
            [
                Echo(each.read()[..., k], grid.affine, rate)
                for each, rate in zip(images, rates, strict=True)
            ]
            for k in (0, 1)
        )
        hertz = fit_pair(*first, Runner()).field.hertz
        inside = second[0].volume > second[0].volume.mean()
        row(
            f"run-{run}",
            [
                np.corrcoef([each.corrected(scale * hertz)[inside] for each in second])[0, 1]
                for scale in (0, 1)
            ],
        )


def known(folder: Path) -> None:
    """The second scan moves by 2 mm across the phase axis, and turns by 1.5°.

    Noise is added at SNR 30.
    """
    image = open_image(data_folder() / "heads/sub-01/dwi/sub-01_dwi.nii.gz")
    b0 = image.read()[..., 0]
    grid = image.grid
    rng = np.random.default_rng(0)
    brain = read_mask(data_folder() / "reference/heads/sub-01_mask.nii.gz", grid)
    centre = np.argwhere(brain).mean(axis=0)
    sigma = np.median(b0[brain]) / 30
    positions = (np.moveaxis(np.indices(b0.shape), 0, -1) - centre) * grid.spacing
    header("Error in the brain, voxels", "Median", "95th centile")
    for axis, size in product(range(3), (1, -1)):
        shifts = size * sinus_shifts(positions) / grid.spacing[axis]
        step = np.eye(3)[axis]
        turned = positions @ Rotation.from_rotvec(
            [1, 0.5, -1], degrees=True
        ).as_matrix().T + np.sqrt(2) * (1 - step)
        at = np.moveaxis(turned / grid.spacing + centre, -1, 0)
        later, moved = (ndimage.map_coordinates(each, at, mode="nearest") for each in (b0, shifts))
        scans = (
            Echo(
                np.hypot(each + rng.normal(0, sigma, b0.shape), rng.normal(0, sigma, b0.shape)),
                grid.affine,
                sign * step,
            )
            for each, sign in (
                (distorted(b0, shifts, axis), 1),
                (distorted(later, -moved, axis), -1),
            )
        )
        error = np.abs(fit_pair(*scans, Runner()).field.hertz - shifts)[brain]
        row(f"{'xyz'[axis]}, {size:+} times the field", np.quantile(error, [0.5, 0.95]))


def cost(folder: Path) -> None:
    command = (
        *COMMAND,
        data_folder() / "reversed",
        folder,
        "participant",
        *QUIET,
        "--force",
        "--preprocess",
    )
    without, whole = (
        measure(*command, "motion", "denoise", *more).cpu_s for more in ((), STEP[1:])
    )
    header("CPU s, both runs", "motion denoise", "And susceptibility", "Ratio")
    row("sub-01", [without, whole, whole / without], 2)


if __name__ == "__main__":
    for part in (pair, field_map, epi, known, cost):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as scratch:
                part(Path(scratch))
