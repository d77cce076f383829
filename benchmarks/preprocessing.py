"""What preprocessing and registration achieve and cost: python -m benchmarks.preprocessing
[PART...]

Set OPENBLAS_NUM_THREADS=1, as the command does for itself.
"""

import json
import shutil
import sys
import tempfile
import time
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from benchmarks.common import COMMAND, Cost, data_folder, header, measure, row
from bids_mcm.demo.dataset import write_description, write_run
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.motion import eddy_currents, moved_scan, on_one_hemisphere, random_motion
from bids_mcm.demo.phantom import angular_errors
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.fitting.agreement import agreement
from bids_mcm.io.images import open_image, read_mask, resample
from bids_mcm.pipeline.store.fit import split_peaks
from bids_mcm.preprocess.correction import Stack, mend_dropouts, realign
from bids_mcm.preprocess.motion import estimate_motion, rotations
from bids_mcm.preprocess.mppca import denoise_mppca
from bids_mcm.spatial.registration import world_points
from bids_mcm.utils.compute.resources import allowed_cores
from bids_mcm.utils.compute.runner import Runner

HEAD = "heads/sub-01/dwi/sub-01_dwi.nii.gz"
HEAD_MASK = "reference/heads/sub-01_mask.nii.gz"
DENOISING = {
    "none": (),
    "MP-PCA": ("--preprocess", "denoise"),
    "Non-local means": ("--preprocess", "denoise", "--denoiser", "nlm"),
}


def fit(bids: Path, out: Path, *options: object) -> Path:
    measure(
        *COMMAND,
        bids,
        out,
        "participant",
        "--skip-bids-validation",
        "--no-report",
        "--quiet",
        *options,
    )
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
    (shape, affine) = grid(3.0)
    rng = np.random.default_rng(0)
    truth = head(shape, affine)
    brain = world_points(shape, affine)[truth.s0 > 0]
    for b in (1000, 2500):
        for label, size in (("moved", 1), ("still", 0)):
            scheme = protocol({b: 30})
            true = random_motion(31, 5 * size, 4 * size, rng)
            volumes = np.moveaxis(
                with_noise(moved_scan(truth, affine, scheme, true), 33, rng), -1, 0
            )
            found = estimate_motion(
                volumes,
                affine,
                truth.s0 > 0,
                scheme,
                (~scheme.is_b0).astype(int),
                Runner(allowed_cores()),
            )
            turn = np.degrees(
                Rotation.from_matrix(
                    rotations(found) @ true[:, :3, :3].transpose(0, 2, 1)
                ).magnitude()
            )
            shift = np.linalg.norm((found - true)[:, :3, 3], axis=1)
            edge = max(
                np.linalg.norm(apply_affine(each, brain), axis=1).max() for each in found - true
            )
            row(
                f"b = {b}, {label}",
                [np.median(turn), turn.max(), np.median(shift), shift.max(), edge],
                2,
            )


def eddy(folder: Path) -> None:
    """A distortion that is linear in the gradient, with tables that lie on one hemisphere."""
    header("16 directions at b = 1000", "Mean displacement, mm: before", "after", "worst volume")
    (shape, affine) = grid(3.0)
    rng = np.random.default_rng(0)
    truth = head(shape, affine)
    brain = world_points(shape, affine)[truth.s0 > 0]
    for axis, name in enumerate("xyz"):
        scheme = on_one_hemisphere(protocol({1000: 16}), axis)
        true = eddy_currents(scheme, 0.035)
        groups = (~scheme.is_b0).astype(int)
        volumes = np.moveaxis(with_noise(moved_scan(truth, affine, scheme, true), 33, rng), -1, 0)
        found = estimate_motion(
            volumes, affine, truth.s0 > 0, scheme, groups, Runner(allowed_cores())
        )
        before, after = (
            [np.linalg.norm(apply_affine(each, brain), axis=1).mean() for each in (ours - true)[1:]]
            for ours in (np.eye(4), found)
        )
        row(f"{name} ≥ 0", [np.mean(before), np.mean(after), max(after)], 2)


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
    return agreement((first[:, 0], second[:, 0]), (split_peaks(first)[1], split_peaks(second)[1]))[
        "f1"
    ]


def simulated_noise(folder: Path) -> None:
    (shape, affine) = grid(3.0)
    scheme = protocol({1000: 30})
    truth = head(shape, affine)
    write_description(folder / "bids")
    write_run(
        folder / "bids",
        "sub-01",
        with_noise(signal(truth, scheme, radial=0.5), 1000 / 15, np.random.default_rng(0)),
        affine,
        scheme,
    )
    white = truth.count > 0
    grey = truth.grey * truth.s0 > 0
    fluid = truth.fluid * truth.s0 > 0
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
            out = fit(
                folder / "bids",
                folder / name,
                "--selection",
                selection,
                "--bootstrap",
                20,
                *options,
            )
            ending = ("desc-average_" if selection != "auto" else "") + "dwimap.nii.gz"
            count, peaks, cone = (
                nib.load(next(out.rglob(f"*param-{n}_{ending}"))).get_fdata()
                for n in ("count", "peaks", "cone")
            )
            found = split_peaks(peaks[white])[1]
            right = (count == truth.count)[white]
            held = (angular_errors(truth.directions[white], found) <= cone[white])[
                right[:, None] & (cone[white] > 0)
            ]
            error = np.nanmean(angular_errors(found, truth.directions[white]))
            row(
                f"`{selection}`, {name}",
                [
                    right.mean(),
                    error,
                    held.mean(),
                    (count[grey] > 0).mean(),
                    (count[fluid] > 0).mean(),
                ],
            )


def real_noise(folder: Path) -> None:
    data = data_folder()
    reference = np.nan_to_num(open_image(data / "reference/prisma30/peaks.nii.gz").read())
    header("Denoising", "prisma30: F1 against the richer scan", "sub-03: F1 between its two runs")
    for name, options in (
        DENOISING | {"none, `--selection average`": ("--selection", "average")}
    ).items():
        slab = read(
            fit(
                data / "prisma30",
                folder / f"slab {name}",
                "--mask",
                data / "reference/prisma/mask.nii.gz",
                *options,
            ),
            "peaks",
        )
        out = fit(data / "heads", folder / f"head {name}", "--participant-label", "03", *options)
        first, second = (open_image(path) for path in sorted(out.rglob("*param-peaks*.nii.gz")))
        theirs = np.stack(
            [
                resample(each, second.grid, first.grid, 0)
                for each in np.moveaxis(second.read(), -1, 0)
            ],
            axis=-1,
        )
        if name == "none":
            white = (read(out, "fa", "*run-1*")[..., 0] > 0.25) & read_mask(
                next(out.rglob("*run-1*fit_mask.nii.gz")), first.grid
            )
        scored = reference.any(axis=-1)
        row(name, [_f1(slab[scored], reference[scored]), _f1(first.read()[white], theirs[white])])


def peers(folder: Path) -> None:
    """MP-PCA of sub-01 by us, MRtrix and DIPY. DIPY is slow, so all get the same 16 slices."""
    from dipy.denoise.localpca import mppca

    image, mask = (nib.load(data_folder() / path) for path in (HEAD, HEAD_MASK))
    noisy = image.get_fdata(dtype=np.float32)[:, :, 24:40]
    inside = mask.get_fdata()[:, :, 24:40] > 0
    nib.save(nib.Nifti1Image(noisy, image.affine), folder / "noisy.nii")
    nib.save(nib.Nifti1Image(inside.astype(np.uint8), image.affine), folder / "mask.nii")
    mrtrix = measure(
        "dwidenoise",
        folder / "noisy.nii",
        folder / "clean.nii",
        "-mask",
        folder / "mask.nii",
        "-quiet",
    )
    volumes = np.moveaxis(noisy, -1, 0).copy()
    times = [time.process_time()]
    ours = np.moveaxis(denoise_mppca(volumes, inside, Runner()), 0, -1)
    times.append(time.process_time())
    with np.errstate(invalid="ignore"):
        dipy = mppca(noisy, mask=inside, patch_radius=2)
    times.append(time.process_time())
    # At the slab's faces, no patch of DIPY's reaches a few voxels.
    inside &= np.isfinite(dipy).all(axis=-1)
    clean = {
        "bids_mcm": ours,
        "DIPY": dipy,
        "`dwidenoise`": nib.load(folder / "clean.nii").get_fdata(),
    }
    removed = (noisy - clean["`dwidenoise`"])[inside].std()
    header("Difference, over what `dwidenoise` removes", *clean, "CPU s")
    for (name, one), seconds in zip(clean.items(), [*np.diff(times), mrtrix.cpu_s], strict=True):
        row(
            name, [*((one - other)[inside].std() / removed for other in clean.values()), seconds], 2
        )


def denoising(folder: Path) -> None:
    """The time of MP-PCA in all of sub-01's brain, and for one patch of 288 volumes."""
    head, mask = data_folder() / HEAD, data_folder() / HEAD_MASK
    volumes = np.moveaxis(nib.load(head).get_fdata(dtype=np.float32), -1, 0).copy()
    inside = nib.load(mask).get_fdata() > 0

    def seconds(work, *arguments) -> float:
        """The less of two runs, as the first may compile."""
        times = [time.process_time()]
        for _ in range(2):
            work(*arguments)
            times.append(time.process_time())
        return np.diff(times).min()

    header("", "Ours, CPU s", "The peer's")
    peer = measure(
        "dwidenoise", head, folder / "clean.nii", "-mask", mask, "-quiet", "-nthreads", 0
    )
    row("The brain; `dwidenoise`", [seconds(denoise_mppca, volumes, inside, Runner()), peer.cpu_s])
    rng = np.random.default_rng(0)
    rich = np.tensordot(rng.normal(size=(288, 20)), rng.normal(size=(20, 7, 21, 21)), 1)
    rich = np.float32(100 + rich + rng.normal(size=rich.shape))
    ours = seconds(denoise_mppca, rich, np.ones(rich.shape[1:], bool), Runner()) / 64  # patches
    patch = rich[:, :, :7, :7].reshape(288, -1)
    row("A patch of 288 volumes; `eigh`", [ours, seconds(np.linalg.eigh, patch @ patch.T)], 4)


def cost(folder: Path) -> None:
    """The whole command on sub-01, beside `dwidenoise` within the brain."""
    data = data_folder()

    def ours(label: str, threads: int) -> Cost:
        options = (
            "--participant-label",
            label,
            "--skip-bids-validation",
            "--quiet",
            "--preprocess",
            "motion",
            "denoise",
        )
        return measure(
            *COMMAND,
            data / "heads",
            folder / f"{label}-{threads}",
            "participant",
            *options,
            "--nprocs",
            threads,
        )

    ours("02", 1)  # compiles the kernels
    peer = measure(
        "dwidenoise", data / HEAD, folder / "clean.nii.gz", "-mask", data / HEAD_MASK, "-quiet"
    )
    header("Command", "CPU s", "Of the peer's", "Wall s", "Peak MB")
    costs = {
        f"Both steps, the fit and the report, {threads} thread(s)": ours("01", threads)
        for threads in (1, 2)
    }
    for name, spent in ({"`dwidenoise -mask`": peer} | costs).items():
        row(name, [spent.cpu_s, spent.cpu_s / peer.cpu_s, spent.wall_s, spent.peak_mb], 1)


def scaling(folder: Path) -> None:
    """Motion, dropouts, denoising and resampling of sub-01 in memory. It needs a quiet machine."""
    image = open_image(data_folder() / HEAD)
    stem = str(data_folder() / HEAD).removesuffix(".nii.gz")
    grid = image.grid
    mask = read_mask(data_folder() / HEAD_MASK, image.grid)
    scheme = Scheme(
        np.loadtxt(f"{stem}.bval"),
        np.loadtxt(f"{stem}.bvec").T @ np.linalg.inv(grid.to_world("fsl")).T,
    )
    groups = (~scheme.is_b0).astype(int)

    def seconds(runner: Runner) -> float:
        volumes = np.moveaxis(image.read(), -1, 0).copy()
        started = time.perf_counter()
        matrices = estimate_motion(volumes, grid.affine, mask, scheme, groups, runner)
        stack = Stack(volumes, grid.affine, grid.slice_axis, mask, matrices)
        dropped = mend_dropouts(stack, scheme, groups, runner)
        realign(replace(stack, volumes=denoise_mppca(volumes, mask, runner)), dropped, runner)
        return time.perf_counter() - started

    _, one, two = (seconds(Runner(threads)) for threads in (2, 1, 2))  # the first loads the kernels
    header("Preprocessing alone", "One thread, s", "Two, s", "Ratio")
    row("sub-01", [one, two, one / two], 2)


def registration(folder: Path) -> None:
    """Each real head to the template, which must be in TEMPLATEFLOW_HOME."""
    header("Run", "Dice within the field of view", "Correlation")
    extra = []
    for dataset in (data_folder() / name for name in ("heads", "vendors")):
        command = (
            *COMMAND,
            dataset,
            fit(dataset, folder / dataset.name),
            "participant",
            "--skip-bids-validation",
        )
        spent = measure(
            *command, "--no-report", "--quiet", "--output-spaces", "MNI152NLin2009cAsym"
        )
        extra.append(spent.cpu_s)
    for path in (
        sidecars := sorted(folder.rglob("*space-MNI*param-fa_*.json"), key=lambda path: path.name)
    ):
        found = json.loads(path.read_text())["Registration"]
        row(path.name.partition("_space")[0], [found["Dice"], found["Correlation"]])
    print(f"\nRegistration and resampling: {sum(extra) / len(sidecars):.1f} CPU s a run")


def main() -> None:
    # The cost comes first, because a child's peak memory is at least its parent's.
    for part in (
        cost,
        scaling,
        motion,
        eddy,
        shifted,
        simulated_noise,
        real_noise,
        peers,
        denoising,
        registration,
    ):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            with tempfile.TemporaryDirectory() as folder:
                part(Path(folder))


if __name__ == "__main__":
    main()
