"""The options that choose the scans and the outputs, and those that say how to run."""

import argparse
from typing import Any

from bids_mcm.cli.descriptor import PrintDescriptor
from bids_mcm.cli.values import (
    label_without,
    number_within,
    path_pattern,
    resolved_path,
)
from bids_mcm.utils import settings


def add_common_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that select scans, preprocess them and export their fits."""
    add = parser.add_argument_group("common options").add_argument
    labels: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "LABEL"}
    add(
        "--participant-label",
        "--participant_label",
        dest="participants",
        type=label_without("sub-"),
        **labels,
        help="the participants to analyse, with or without sub- (default: all)",
    )
    add(
        "--session-label",
        "--session-id",
        dest="sessions",
        type=label_without("ses-"),
        **labels,
        help="sessions to analyse, with or without ses- (default: all)",
    )
    add(
        "--derivatives",
        type=resolved_path,
        metavar="PATH",
        help=(
            "a preprocessed version of a raw BIDS_DIR, such as QSIPrep's output: its images are "
            "fitted in place of the raw ones. If it holds only brain masks, those are used"
        ),
    )
    add(
        "--mask",
        type=path_pattern,
        metavar="FILE",
        help=(
            "the voxels to fit, or at group level to test; {subject} and {session} in the "
            "path are replaced by each run's labels (default: the preprocessed dataset's brain "
            "mask, else one computed from the data)"
        ),
    )
    add(
        "--preprocess",
        nargs="+",
        action="extend",
        default=[],
        choices=settings.STEPS,
        metavar="STEP",
        help=(
            "correct raw scans before fitting (default: none), by any of: motion (also eddy "
            "currents and slice dropouts), denoise (MP-PCA), susceptibility (needs reversed phase "
            "encoding or a field map)"
        ),
    )
    add(
        "--export",
        dest="exports",
        nargs="+",
        action="extend",
        default=[],
        choices=settings.EXPORTS,
        metavar="FORMAT",
        help=(
            "also write: streamlines (the atlas's tracts, tracked in each scan, as .tck), fod or "
            "fixels (for MRtrix), bedpostx (for FSL), anima (for Inria's Anima), or averaged "
            "(an intermediate step of Stamm et al. 2014: the sticks averaged over the candidate "
            "models, before nearly parallel ones are merged). At the group level, give fixels (the "
            "cohort's fascicles with each person's fractions) or afq (tract profiles for "
            "AFQ-Browser)"
        ),
    )
    add("--no-report", dest="report", action="store_false", help="write no HTML report")
    add(
        "--force",
        action="store_true",
        help="compute everything again; without it, up-to-date results are kept",
    )


def add_running_options(parser: argparse.ArgumentParser) -> None:
    """Add the options for threads, memory, clusters, random numbers and messages."""
    add = parser.add_argument_group("running").add_argument
    add(
        "--nprocs",
        "--n_cpus",
        "--nthreads",
        type=number_within(int, 1),
        metavar="N",
        help="the number of threads (default: all available cores)",
    )
    add(
        "--mem-mb",
        "--mem_mb",
        type=number_within(int, 1),
        metavar="M",
        help="the memory limit in MB (default: the memory that this process may use)",
    )
    add(
        "--scheduler",
        metavar="ADDRESS",
        help="send the work to the Dask cluster at this address, as in tcp://HOST:8786",
    )
    add(
        "--random-seed",
        type=number_within(int, 0),
        default=0,
        metavar="SEED",
        help="the seed of all random numbers (default: 0)",
    )
    add("-v", "--verbose", action="count", default=0, help="print more details")
    add("--quiet", action="store_true", help="print warnings and errors only")
    add(
        "--bids-exec-spec",
        action=PrintDescriptor,
        nargs=0,
        default=argparse.SUPPRESS,
        help="print a machine-readable (Boutiques) description of this command",
    )
