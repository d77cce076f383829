"""The whole command on a real head, beside MRtrix's dwi2fod csd: python -m benchmarks.speed"""

import tempfile

from llvmlite.binding import get_host_cpu_features

from benchmarks.common import COMMAND, Cost, data_folder, measure
from bids_mcm.cpu import family


def main() -> None:
    data = data_folder()
    stem, mask = data / "heads/sub-01/dwi/sub-01_dwi", data / "reference/heads/sub-01_mask.nii.gz"
    with tempfile.TemporaryDirectory() as out:
        peer = measure(
            "dwi2fod", "csd", f"{stem}.nii.gz", "-fslgrad", f"{stem}.bvec", f"{stem}.bval",
            data / "reference/csd_response.txt", f"{out}/fod.nii.gz", "-mask", mask, "-quiet",
        )  # fmt: skip

        def show(label: str, cost: Cost) -> None:
            print(
                f"| {label} | {cost.cpu_s:.1f} | 1/{peer.cpu_s / cost.cpu_s:.1f} | {cost.wall_s:.2f} | "
                f"{cost.peak_mb:.0f} |"
            )

        def ours(*options: object, report: bool = False, **environment: str) -> Cost:
            fixed = ["--participant-label", "01", "--mask", mask, "--skip-bids-validation", "--force", "--quiet"]
            command = [*COMMAND, data / "heads", f"{out}/out", "participant", *fixed, *options]
            command += [] if report else ["--no-report"]
            return measure(*command, NUMBA_CACHE_DIR=f"{out}/kernels", **environment)

        print("| Command | CPU s | Of the peer's | Wall s | Peak MB |\n|---|---|---|---|---|")
        show("`dwi2fod csd`", peer)
        show("First run, with compilation", ours())
        show("Default", ours())
        show("Default, one core", ours("--nprocs", 1))
        avx2 = {"NUMBA_CPU_NAME": "x86-64-v3", "NUMBA_CPU_FEATURES": ""}
        if family(get_host_cpu_features()) in ("x86-64-v3", "x86-64-v4"):
            ours(**avx2)
            show("Default, compiled for AVX2", ours(**avx2))
        show("Default, with its report", ours(report=True))
        ours("--selection", "average")
        show("`--selection average`", ours("--selection", "average"))
        show("`--help`", measure(*COMMAND, "--help"))


if __name__ == "__main__":
    main()
