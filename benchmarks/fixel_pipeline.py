"""MRtrix's fixel-based analysis of fibre density, on a study whose scans share one grid.

The steps and thresholds are those of its manual's single-tissue pipeline. Registration and
upsampling are left out, as the scans are aligned. The response comes from a few people, and the
tractogram is scaled down to the size of the study. All of that saves it time.
"""

from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import measure

STREAMLINES, KEPT_STREAMLINES = 200_000, 50_000
RESPONSES = 4


def fixel_pipeline(
    study: Path, work: Path, is_patient: dict[str, bool]
) -> tuple[float, np.ndarray, np.ndarray]:
    """CPU seconds, the template's peaks (X, Y, Z, 3L), and the family-wise p (X, Y, Z, L) that
    patients have less.
    """
    costs = []
    mask = study / "mask.nii.gz"

    def mrtrix(command: str, *arguments: object) -> None:
        costs.append(measure(command, *arguments, "-quiet", "-force", "-nthreads", 0).cpu_s)

    for label in is_patient:
        stem = study / f"bids/{label}/dwi/{label}_dwi"
        dwi = work / f"{label}.mif"
        mrtrix(
            "mrconvert", f"{stem}.nii", "-fslgrad", f"{stem}.bvec", f"{stem}.bval", work / "raw.mif"
        )
        mrtrix("dwinormalise", "individual", work / "raw.mif", mask, dwi, "-scratch", work)
    responses = [work / f"{label}.txt" for label in is_patient][:RESPONSES]
    for path in responses:
        mrtrix(
            "dwi2response",
            "tournier",
            path.with_suffix(".mif"),
            path,
            "-mask",
            mask,
            "-scratch",
            work,
        )
    mrtrix("responsemean", *responses, response := work / "response.txt")
    fods = {label: work / f"{label}_fod.mif" for label in is_patient}
    for label, fod in fods.items():
        mrtrix("dwiextract", work / f"{label}.mif", work / "shell.mif")
        mrtrix("dwi2fod", "msmt_csd", work / "shell.mif", response, fod, "-mask", mask)
    template, fixels, density = work / "template.mif", work / "fixels", work / "fd"
    mrtrix("mrmath", *fods.values(), "mean", template)
    mrtrix("fod2fixel", "-mask", mask, "-fmls_peak_value", 0.10, template, fixels)
    for label, fod in fods.items():
        mrtrix("fod2fixel", "-mask", mask, fod, work / label, "-afd", "fd.mif")
        mrtrix("fixelcorrespondence", work / label / "fd.mif", fixels, density, f"{label}.mif")
    tracking = (
        "-angle",
        22.5,
        "-maxlen",
        250,
        "-minlen",
        10,
        "-power",
        1.0,
        "-cutoff",
        0.10,
        "-select",
        STREAMLINES,
    )
    mrtrix("tckgen", *tracking, template, "-seed_image", mask, "-mask", mask, work / "all.tck")
    mrtrix(
        "tcksift", work / "all.tck", template, work / "kept.tck", "-term_number", KEPT_STREAMLINES
    )
    mrtrix("fixelconnectivity", fixels, work / "kept.tck", matrix := work / "matrix")
    mrtrix("fixelfilter", density, "smooth", work / "smooth", "-matrix", matrix)
    texts = {
        "files": "".join(f"{label}.mif\n" for label in is_patient),
        "design": "".join(f"1 {int(patient)}\n" for patient in is_patient.values()),
        "contrast": "0 -1\n",
    }
    for name, text in texts.items():
        (work / f"{name}.txt").write_text(text)
    mrtrix(
        "fixelcfestats",
        work / "smooth",
        *(work / f"{name}.txt" for name in texts),
        matrix,
        work / "stats",
    )
    seconds = sum(costs)
    mrtrix("fixel2peaks", work / "stats/directions.mif", work / "peaks.nii", "-number", 4)
    mrtrix("fixel2voxel", work / "stats/fwe_1mpvalue.mif", "none", work / "p.nii", "-number", 4)
    peaks, complement = (_like(mask, work / name) for name in ("peaks.nii", "p.nii"))
    return seconds, peaks, 1 - np.nan_to_num(complement)


def _like(reference: Path, path: Path) -> np.ndarray:
    """An image's values in the reference's order of storage."""
    image = nib.load(path)
    wanted = nib.io_orientation(nib.load(reference).affine)
    return image.as_reoriented(
        nib.orientations.ornt_transform(nib.io_orientation(image.affine), wanted)
    ).get_fdata()
