"""What motion correction and denoising achieve: python -m benchmarks.preprocessing [PART...]"""

import shutil
import sys
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy.spatial.transform import Rotation

from benchmarks.common import COMMAND, data_folder, header, measure, row
from bids_mcm.compute.resources import allowed_cores
from bids_mcm.compute.runner import Runner
from bids_mcm.demo.dataset import write_description, write_run
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.motion import moved_scan, random_motion
from bids_mcm.demo.phantom import angular_errors
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.estimate.agreement import agreement
from bids_mcm.io.images import open_image, read_mask, resample
from bids_mcm.preprocess.motion import estimate_motion, rotations
from bids_mcm.spatial.registration import transform, world_points
from bids_mcm.store.fit import split_peaks

DENOISING = {
    "none": (),
    "MP-PCA": ("--preprocess", "denoise"),
    "Non-local means": ("--preprocess", "denoise", "--denoiser", "nlm"),
}


def fit(bids: Path, out: Path, *options: object) -> Path:
    measure(*COMMAND, bids, out, "participant", "--skip-bids-validation", "--no-report", "--quiet", *options)
    return out


def read(out: Path, name: str, pattern: str = "*") -> np.ndarray:
    return open_image(next(out.rglob(f"{pattern}_param-{name}_*dwimap.nii.gz"))).read()


def motion(folder: Path) -> None:
    header(
        "30 directions, SNR 30",
        "Rotation error: median",
        "largest, degrees",
        "Shift error: median",
        "largest, mm",
        "Largest at the brain's edge, mm",
    )
    (shape, affine), rng = grid(3.0), np.random.default_rng(0)
    truth = head(shape, affine)
    brain = world_points(shape, affine)[truth.s0 > 0]
    for b in (1000, 2500):
        for label, size in (("moved", 1), ("still", 0)):
            scheme, true = protocol({b: 30}), random_motion(31, 5 * size, 4 * size, rng)
            volumes = np.moveaxis(with_noise(moved_scan(truth, affine, scheme, true), 33, rng), -1, 0)
            found = estimate_motion(
                volumes, affine, truth.s0 > 0, scheme, (~scheme.is_b0).astype(int), Runner(allowed_cores())
            )
            turn = np.degrees(Rotation.from_matrix(rotations(found) @ true[:, :3, :3].transpose(0, 2, 1)).magnitude())
            shift = np.linalg.norm((found - true)[:, :3, 3], axis=1)
            edge = max(np.linalg.norm(transform(each, brain), axis=1).max() for each in found - true)
            row(f"b = {b}, {label}", [np.median(turn), turn.max(), np.median(shift), shift.max(), edge], 2)


def shifted(folder: Path) -> None:
    """Four volumes of a real head are shifted by two voxels."""
    bids = shutil.copytree(
        data_folder() / "heads",
        folder / "bids",
        ignore=shutil.ignore_patterns("sub-0[123]"),
        copy_function=shutil.copyfile,
    )
    steps = {"no preprocessing": (), "motion": ("--preprocess", "motion")}
    still = {name: fit(bids, folder / f"still {name}", *options) for name, options in steps.items()}
    image = nib.load(path := next(bids.rglob("*_dwi.nii.gz")))
    data = np.asarray(image.dataobj)
    for volume, axis, step in ((3, 0, 2), (8, 1, -2), (13, 1, 2), (17, 0, -2)):
        data[..., volume] = np.roll(data[..., volume], step, axis)
    nib.save(nib.Nifti1Image(data, image.affine, image.header), path)
    header("sub-04 against its unshifted self", "F1 in white matter")
    for name, options in steps.items():
        outs = still[name], fit(bids, folder / f"moved {name}", *options)
        white = read(outs[0], "vf").sum(axis=-1) > 0.2
        row(name, [_f1(*(read(out, "peaks")[white] for out in outs))])


def _f1(first: np.ndarray, second: np.ndarray) -> float:
    return agreement((first[:, 0], second[:, 0]), (split_peaks(first)[1], split_peaks(second)[1]))["f1"]


def simulated_noise(folder: Path) -> None:
    (shape, affine), scheme = grid(3.0), protocol({1000: 30})
    truth = head(shape, affine)
    write_description(folder / "bids")
    write_run(
        folder / "bids",
        "sub-01",
        with_noise(signal(truth, scheme, radial=0.5), 1000 / 15, np.random.default_rng(0)),
        affine,
        scheme,
    )
    white, grey, fluid = truth.count > 0, truth.grey * truth.s0 > 0, truth.fluid * truth.s0 > 0
    header(
        "Demo's head at SNR 15",
        "White matter: right count",
        "Mean error, degrees",
        "Cones that hold the truth",
        "Grey with a fascicle",
        "Fluid with one",
    )
    for selection in ("auto", "average"):
        for name, options in DENOISING.items():
            out = fit(folder / "bids", folder / name, "--selection", selection, "--bootstrap", 20, *options)
            ending = "desc-average_" * (selection != "auto") + "dwimap.nii.gz"
            count, peaks, cone = (
                nib.load(next(out.rglob(f"*param-{n}_{ending}"))).get_fdata() for n in ("count", "peaks", "cone")
            )
            found, right = split_peaks(peaks[white])[1], (count == truth.count)[white]
            held = (angular_errors(truth.directions[white], found) <= cone[white])[right[:, None] & (cone[white] > 0)]
            error = np.nanmean(angular_errors(found, truth.directions[white]))
            row(
                f"`{selection}`, {name}",
                [right.mean(), error, held.mean(), (count[grey] > 0).mean(), (count[fluid] > 0).mean()],
            )


def real_noise(folder: Path) -> None:
    data = data_folder()
    reference = np.nan_to_num(open_image(data / "reference/prisma30/peaks.nii.gz").read())
    header("Denoising", "prisma30: F1 against the richer scan", "sub-03: F1 between its two runs")
    for name, options in (DENOISING | {"none, `--selection average`": ("--selection", "average")}).items():
        slab = read(
            fit(data / "prisma30", folder / f"slab {name}", "--mask", data / "reference/prisma/mask.nii.gz", *options),
            "peaks",
        )
        out = fit(data / "heads", folder / f"head {name}", "--participant-label", "03", *options)
        first, second = (open_image(path) for path in sorted(out.rglob("*param-peaks*.nii.gz")))
        theirs = np.stack(
            [resample(each, second.grid, first.grid, 0) for each in np.moveaxis(second.read(), -1, 0)], axis=-1
        )
        if name == "none":
            white = (read(out, "fa", "*run-1*")[..., 0] > 0.25) & read_mask(
                next(out.rglob("*run-1*fit_mask.nii.gz")), first.grid
            )
        scored = reference.any(axis=-1)
        row(name, [_f1(slab[scored], reference[scored]), _f1(first.read()[white], theirs[white])])


def cost(folder: Path) -> None:
    options = "--participant-label", "01", "--skip-bids-validation", "--quiet", "--preprocess", "motion", "denoise"
    spent = measure(*COMMAND, data_folder() / "heads", folder, "participant", *options)
    print(
        f"\nBoth steps, the fit and the report of sub-01: {spent.wall_s:.0f} s, {spent.cpu_s:.0f} CPU s, "
        f"{spent.peak_mb:.0f} MB"
    )


def main() -> None:
    for part in (motion, shifted, simulated_noise, real_noise, cost):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))


if __name__ == "__main__":
    main()
