"""Run MRtrix's mrclusterstats and nilearn's permuted_ols, both with TFCE, on a table of voxels by
people.
"""

import os
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcm.stats.design.matrix import Design


def mrtrix_study(folder: Path, values: np.ndarray, design: Design, shape: tuple[int, ...]) -> None:
    """Write what mrclusterstats reads."""
    names = [f"{label}.nii" for label in design.people]
    for name, column in zip(["mask.nii", *names], [np.ones(len(values)), *values.T], strict=True):
        nib.save(
            nib.Nifti1Image(column.reshape(shape).astype(np.float32), np.eye(4)), folder / name
        )
    (folder / "files.txt").write_text("\n".join(names) + "\n")
    np.savetxt(folder / "design.txt", design.matrix)
    contrast = np.eye(1, design.matrix.shape[1])
    np.savetxt(folder / "one_side.txt", contrast)
    np.savetxt(folder / "both_sides.txt", np.vstack([contrast, -contrast]))


def mrtrix_command(folder: Path, resamples: int, both_sides: bool) -> list[str]:
    files = (
        "files.txt",
        "design.txt",
        "both_sides.txt" if both_sides else "one_side.txt",
        "mask.nii",
        "out_",
    )
    options = [
        "-nshuffles",
        str(resamples),
        "-nthreads",
        "0",
        "-quiet",
        "-force",
        *["-strong"] * both_sides,
    ]
    return ["mrclusterstats", *(str(folder / name) for name in files), *options]


def mrtrix_maps(folder: Path, resamples: int) -> tuple[np.ndarray, np.ndarray]:
    """t and the two-sided family-wise p."""
    subprocess.run(
        mrtrix_command(folder, resamples, both_sides=True),
        check=True,
        env=os.environ | {"MRTRIX_RNG_SEED": "0"},
    )

    def read(name: str) -> np.ndarray:
        subprocess.run(
            ["mrconvert", "-quiet", "-force", folder / f"out_{name}.mif", folder / "map.nii"],
            check=True,
        )
        return nib.load(folder / "map.nii").get_fdata().ravel()

    return read("tvalue_t1"), 1 - np.maximum(read("fwe_1mpvalue_t1"), read("fwe_1mpvalue_t2"))


def nilearn_test(
    values: np.ndarray, design: Design, shape: tuple[int, ...], resamples: int
) -> None:
    from nilearn.maskers import NiftiMasker
    from nilearn.mass_univariate import permuted_ols

    masker = NiftiMasker(nib.Nifti1Image(np.ones(shape, np.uint8), np.eye(4))).fit()
    tested = design.matrix[:, :1]
    covariates = design.matrix[:, 2:]
    permuted_ols(
        tested,
        values.T,
        covariates,
        n_perm=resamples,
        masker=masker,
        tfce=True,
        random_state=0,
        verbose=0,
    )
