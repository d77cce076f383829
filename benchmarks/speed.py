"""The whole command on a real head, beside MRtrix: python -m benchmarks.speed"""

import compileall
import logging
import shutil
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from llvmlite.binding import get_host_cpu_features

import bids_mcm
from benchmarks.common import COMMAND, Cost, data_folder, header, measure
from benchmarks.scale import simulate_apart
from bids_mcm.utils.compute.cpu import family

REPEATS, HEADS = 3, 10


def head_mask() -> Path:
    return data_folder() / "reference/heads/sub-01_mask.nii.gz"


def head_for_mrtrix() -> list[object]:
    stem = data_folder() / "heads/sub-01/dwi/sub-01_dwi"
    gradients = ["-fslgrad", f"{stem}.bvec", f"{stem}.bval"]
    return [f"{stem}.nii.gz", *gradients, "-mask", head_mask(), "-quiet"]


def deconvolution(out: Path) -> Cost:
    response = data_folder() / "reference/csd_response.txt"
    return measure("dwi2fod", "csd", *head_for_mrtrix(), response, out / "fod.nii.gz")


def commands() -> None:
    data = data_folder()
    mask = head_mask()
    with tempfile.TemporaryDirectory() as out:
        peer = deconvolution(Path(out))

        def show(label: str, cost: Cost) -> None:
            print(
                f"| {label} | {cost.cpu_s:.1f} | 1/{peer.cpu_s / cost.cpu_s:.1f} | "
                f"{cost.wall_s:.1f} | {cost.peak_mb:.0f} |",
                flush=True,
            )

        def ours(*options: object, **environment: str) -> Cost:
            fixed = [
                "--participant-label",
                "01",
                "--mask",
                mask,
                "--skip-bids-validation",
                "--force",
                "--quiet",
            ]
            command = [*COMMAND, data / "heads", f"{out}/out", "participant", *fixed, *options]
            return measure(*command, NUMBA_CACHE_DIR=f"{out}/kernels", **environment)

        def usual(*options: object, **environment: str) -> Cost:
            """The median of a few runs, the first of which may compile."""
            return sorted(
                (ours(*options, **environment) for _ in range(REPEATS)), key=lambda cost: cost.cpu_s
            )[REPEATS // 2]

        header("Command", "CPU s", "Of the peer's", "Wall s", "Peak MB")
        show("`dwi2fod csd`", peer)
        show("`dwi2tensor`", measure("dwi2tensor", *head_for_mrtrix(), f"{out}/tensor.nii.gz"))
        show("First run, with compilation", ours("--no-report"))
        show("Default", usual("--no-report"))
        show("`--selection average`", usual("--no-report", "--selection", "average"))
        show("Default, with its report", usual())
        if family(get_host_cpu_features()) in ("x86-64-v3", "x86-64-v4"):
            show(
                "Default, for any AVX2 CPU",
                usual("--no-report", NUMBA_CPU_NAME="x86-64-v3", NUMBA_CPU_FEATURES=""),
            )
        show("`--help`", measure(*COMMAND, "--help"))

        copies = copies_of_head(Path(out) / "copies")
        fixed = ["--mask", mask, "--skip-bids-validation", "--force", "--quiet", "--no-report"]

        def on_copies(*options: object) -> Cost:
            command = [*COMMAND, copies, f"{out}/many", "participant", *fixed, *options]
            return measure(*command, NUMBA_CACHE_DIR=f"{out}/kernels")

        first = on_copies("--nprocs", 1, "--participant-label", "00")
        one = on_copies("--nprocs", 1)
        two = on_copies("--nprocs", 2)
        show(f"{HEADS} heads on one core", one)
        show(f"{HEADS} heads on two", two)
        for label, many in (("one core", one), ("two", two)):
            cpu, wall = (
                (getattr(many, name) - getattr(first, name)) / (HEADS - 1)
                for name in ("cpu_s", "wall_s")
            )
            show(f"Each further head, on {label}", Cost(cpu, wall, many.peak_mb))
        print(
            f"\nOver {HEADS} heads, two cores are {one.wall_s / two.wall_s:.2f} times as fast as "
            "one."
        )


def copies_of_head(root: Path) -> Path:
    heads = data_folder() / "heads"
    for name in (f"sub-{n:02}" for n in range(HEADS)):
        (root / name / "dwi").mkdir(parents=True)
        for file in (heads / "sub-01/dwi").iterdir():
            shutil.copy(file, root / name / "dwi" / file.name.replace("sub-01", name))
    shutil.copy(heads / "dataset_description.json", root)
    return root


def further_voxels() -> None:
    """What a voxel of 288 volumes adds to the whole command, from simulated heads of two sizes."""
    ours = []
    theirs = []
    with tempfile.TemporaryDirectory() as name:
        for share in (0.02, 0.2):
            root = Path(name) / f"{share}"
            out = Path(name) / f"out{share}"
            voxels = simulate_apart(root, share)[1]
            options = [
                "--mask",
                root / "mask.nii.gz",
                "--skip-bids-validation",
                "--no-report",
                "--force",
                "--quiet",
            ]
            ours.append(
                (
                    voxels,
                    min(
                        measure(*COMMAND, root, out, "participant", *options).cpu_s
                        for _ in range(2)
                    ),
                )
            )
        root = Path(name) / "0.02"
        stem = root / "sub-0000/dwi/sub-0000_dwi"
        mask = nib.load(root / "mask.nii.gz")
        scan = [f"{stem}.nii.gz", "-fslgrad", f"{stem}.bvec", f"{stem}.bval", "-quiet", "-force"]
        responses = [root / f"{tissue}.txt" for tissue in ("white", "grey", "fluid")]
        measure(
            "dwi2response",
            "dhollander",
            scan[0],
            *responses,
            *scan[1:],
            "-mask",
            root / "mask.nii.gz",
            "-scratch",
            root,
        )
        pairs = [
            file for response in responses for file in (response, response.with_suffix(".nii"))
        ]
        for step in (20, 4):
            some = (mask.get_fdata() > 0) & (
                np.arange(np.prod(mask.shape)).reshape(mask.shape) % step == 0
            )
            nib.save(nib.Nifti1Image(some.astype(np.uint8), mask.affine), root / "some.nii")
            theirs.append(
                (
                    some.sum(),
                    measure("dwi2fod", "msmt_csd", *scan, *pairs, "-mask", root / "some.nii").cpu_s,
                )
            )
    own, peer = (1e6 * (many[1] - few[1]) / (many[0] - few[0]) for few, many in (ours, theirs))
    print(
        f"\nEach further voxel of 288 volumes: {own:.0f} µs, 1/{peer / own:.0f} of `dwi2fod "
        f"msmt_csd`'s {peer:.0f}."
    )


def main() -> None:
    logging.disable(logging.WARNING)
    compileall.compile_dir(Path(bids_mcm.__file__).parent, quiet=1)  # as installing does
    commands()
    further_voxels()


if __name__ == "__main__":
    main()
