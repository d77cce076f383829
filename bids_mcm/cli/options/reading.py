"""The options that say how a dataset and its gradient tables are read."""

import argparse

from bids_mcm.cli.values import (
    number_within,
    path_pattern,
    resolved_path,
)
from bids_mcm.utils import settings


def add_reading_options(parser: argparse.ArgumentParser) -> None:
    """Add the options for BIDS filters, validation, gradient conventions and multipart scans."""
    add = parser.add_argument_group("reading the dataset").add_argument
    add(
        "--bids-filter-file",
        dest="filter_file",
        type=resolved_path,
        metavar="FILE",
        help=(
            'a JSON file that selects scans by their BIDS entities, as in {"dwi": {"session": "1"}}'
        ),
    )
    add(
        "--bids-database-dir",
        dest="database_dir",
        type=resolved_path,
        metavar="PATH",
        help="a PyBIDS index of the dataset; it is made if it does not exist",
    )
    add(
        "--skip-bids-validation",
        "--skip_bids_validation",
        "--skip_bids_validator",
        dest="validate",
        action="store_false",
        help="do not run the BIDS validator",
    )
    add(
        "--b0-threshold",
        type=number_within(float, 0),
        default=settings.DEFAULT_B0_THRESHOLD,
        metavar="B",
        help="volumes up to this b-value count as unweighted (default: 100 s/mm²)",
    )
    add(
        "--bvec-convention",
        choices=("auto", "fsl", "voxel"),
        default="auto",
        help=(
            "the axes of the .bvec file. fsl: as BIDS defines them; voxel: the image's voxel "
            "axes, as QSIPrep writes (default: auto, by the program that made the dataset)"
        ),
    )
    add(
        "--bval-scaling",
        choices=("auto", "yes", "no"),
        default="auto",
        help=(
            "multiply each b-value by its vector's squared length (default: auto, which stops "
            "with an error if the files allow both readings)"
        ),
    )
    add(
        "--grad-dev",
        type=path_pattern,
        metavar="FILE",
        help=(
            "an image of gradient non-linearity with 9 volumes, such as the HCP's "
            "grad_dev.nii.gz; QSIPrep's file is found automatically"
        ),
    )
    add(
        "--denoiser",
        choices=settings.DENOISERS,
        default=settings.DENOISERS[0],
        help=(
            "for --preprocess denoise: mppca (MP-PCA, the default) or nlm (Rician non-local means)"
        ),
    )
    add(
        "--separate-runs",
        action="store_true",
        help="fit the parts of a split acquisition (MultipartID) separately, not together",
    )
