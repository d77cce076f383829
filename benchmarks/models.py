"""Each model's accuracy and speed with the default selection: python -m benchmarks.models"""

import logging
import time

import nibabel as nib
import numpy as np

import bids_mcm
from benchmarks.common import data_folder, header, load, row, true_counts
from bids_mcm.utils.settings import MODELS

PHANTOMS = ("twoshell105brain", "clinical30brain")


def main() -> None:
    logging.disable(logging.WARNING)
    data = data_folder()
    timed = {}
    mask, regions = (
        nib.load(data / f"reference/prisma/{name}.nii.gz").get_fdata()
        for name in ("mask", "regions")
    )
    scans = {name: load(data / name) for name in ("prisma", "prisma30")}
    header(
        "Model",
        *PHANTOMS,
        "Callosum: one",
        "Fluid: none",
        "Mid-FA: two or more",
        "Grey: at most one",
    )
    for model in MODELS[1:]:
        right = [
            np.mean(
                bids_mcm.fit(*load(data / "phantoms" / name), model=model).count
                == true_counts(name)
            )
            for name in PHANTOMS
        ]
        for name in ("prisma30", "prisma30", "prisma"):  # the first loads the kernels
            started = time.process_time()
            fit = bids_mcm.fit(*scans[name], mask, model=model, nprocs=1)
            timed[model, name] = time.process_time() - started, fit
        allowed = ([1], [0], [2, 3], [0, 1])
        row(
            model,
            right
            + [np.isin(fit.count[regions == k], each).mean() for k, each in enumerate(allowed, 1)],
            2,
        )
    header(
        "Model",
        "Voxels/s, 31 volumes",
        "103 volumes",
        "Time over ball-stick's",
        "Medians in the callosum",
    )
    for model in MODELS[1:]:
        (short, _), (long, fit) = timed[model, "prisma30"], timed[model, "prisma"]
        ratio = max(timed[model, name][0] / timed[MODELS[1], name][0] for name in scans)
        own = {"fraction": fit.fractions} | {
            n: v for n, v in fit.parameters.items() if v.shape == fit.fractions.shape
        }
        values = ", ".join(
            f"{name} {np.median(each[regions == 1, 0]):.2g}" for name, each in own.items()
        )
        print(
            f"| {model} | {fit.mask.sum() / short:,.0f} | {fit.mask.sum() / long:,.0f} | "
            f"{ratio:.1f} | {values} |"
        )


if __name__ == "__main__":
    main()
