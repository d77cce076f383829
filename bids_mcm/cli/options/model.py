"""The options of the voxelwise fit, and of the ranking of models that can replace it."""

import argparse

from bids_mcm.cli.values import (
    diffusivity_bounds,
    number_within,
    path_pattern,
    resolved_path,
)
from bids_mcm.utils import settings


def add_model_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that choose the model and how its fascicles are counted."""
    add = parser.add_argument_group("model").add_argument
    add(
        "--model",
        choices=settings.MODELS,
        default="auto",
        help=(
            "the signal model of a fascicle and the water around it (default: auto, which is "
            "ball-stick)"
        ),
    )
    add(
        "--max-fascicles",
        type=number_within(int, 1, settings.MOST_FASCICLES),
        default=3,
        metavar="L",
        help="the most fascicles in a voxel (default: 3, at most 4)",
    )
    add(
        "--selection",
        choices=settings.SELECTIONS,
        metavar="METHOD",
        default="auto",
        help=(
            "how the number of fascicles in a voxel is chosen among the fits with 0, 1, 2, ... of "
            "them. auto (default): by Akaike weights, with priors learnt from the whole scan; "
            "average: the model averaging of Stamm et al. 2014, in each voxel separately; aicc, "
            "aic, bic: the best fit by that information criterion; ftest: nested F-tests; "
            "generalization: the lowest .632+ bootstrap prediction error; ard: MCMC with "
            "automatic relevance determination as in bedpostx, for ball-stick only"
        ),
    )
    add(
        "--noise-model",
        choices=settings.NOISE_MODELS,
        default="auto",
        help=(
            "the distribution of the noise (default: auto, which is chosen from the data with "
            "--selection auto, and is gaussian otherwise)"
        ),
    )
    add(
        "--diffusivity",
        dest="diffusivities",
        nargs="+",
        action="extend",
        default=[],
        type=diffusivity_bounds,
        metavar="NAME=D",
        help=(
            "fix a diffusivity in mm²/s, or bound it with NAME=LOW:HIGH, as in axial=0.0017. NAME "
            "is diffusivity for ball-stick, axial or radial for other models, or an isotropic "
            "compartment such as free (water)"
        ),
    )
    add(
        "--roi",
        type=path_pattern,
        metavar="FILE",
        help=(
            "a mask of one coherent bundle, in which --rank-models compares models, or --model "
            "ball-cylinders measures its diffusivities (default: the corpus callosum, found from "
            "the data)"
        ),
    )
    add(
        "--no-neighbours",
        dest="neighbours",
        action="store_false",
        help="do not reduce noise by averaging each voxel's signal with that of similar neighbours",
    )
    add(
        "--diffusivity-prior",
        nargs=2,
        type=float,
        metavar=("MEAN", "SD"),
        help=(
            "a Gaussian prior on the sticks' diffusivity, in mm²/s (default: learnt from the scan)"
        ),
    )
    add(
        "--misfit-tolerance",
        type=float,
        metavar="EPSILON",
        help=(
            "the share of a voxel's anisotropic signal that is put down to model error, and not "
            "to a further fascicle; higher values give fewer fascicles (default: learnt from the "
            "scan, 0.001 to 0.015)"
        ),
    )
    add(
        "--calibration",
        type=resolved_path,
        metavar="FILE",
        help=(
            "use the priors, single-fibre response and misfit tolerance that were learnt from "
            "another scan or study, instead of learning them from this scan; give the JSON "
            "sidecar of one of its maps, or a group's calibration file"
        ),
    )


def add_selection_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that only --selection ftest or --selection ard reads."""
    add = parser.add_argument_group("options of --selection ftest and ard").add_argument
    default = settings.FitSettings
    add(
        "--ftest-level",
        type=float,
        default=default.ftest_level,
        metavar="ALPHA",
        help=f"the significance level of each F-test (default: {default.ftest_level})",
    )
    for name, about in (
        ("burn_in", "MCMC iterations that are discarded as burn-in"),
        ("jumps", "MCMC iterations after the burn-in"),
        ("sample_every", "MCMC iterations from one kept sample to the next"),
    ):
        value = getattr(default, f"ard_{name}")
        add(
            f"--ard-{name.replace('_', '-')}",
            type=number_within(int, 0),
            default=value,
            metavar="N",
            help=f"{about} (default: {value})",
        )


def add_ranking_options(parser: argparse.ArgumentParser) -> None:
    """Add --rank-models, which compares compartment models in one region, and its options."""
    add = parser.add_argument_group("ranking compartment models").add_argument
    default = settings.RankSettings
    add(
        "--rank-models",
        action="store_true",
        help=(
            "instead of fitting each voxel, rank 32 compartment models by BIC on the mean signal "
            "of --roi (Ferizi et al. 2013)"
        ),
    )
    add(
        "--big-delta",
        type=number_within(float, 0),
        metavar="S",
        help="the separation Δ of the gradient pulses in seconds, if the sidecar does not give it",
    )
    add(
        "--small-delta",
        type=number_within(float, 0),
        metavar="S",
        help="the duration δ of the gradient pulses in seconds, if the sidecar does not give it",
    )
    add(
        "--scheme-file",
        type=path_pattern,
        metavar="FILE",
        help="a Camino scheme file, for pulse timings and echo times",
    )
    add(
        "--rank-fa",
        type=float,
        default=default.rank_fa,
        metavar="FA",
        help=f"average only the voxels above this FA (default: {default.rank_fa})",
    )
    add(
        "--rank-angle",
        type=float,
        default=default.rank_angle,
        metavar="DEGREES",
        help=f"average only voxels this near the mean axis (default: {default.rank_angle:g})",
    )
    add(
        "--noise-floor",
        type=float,
        default=default.noise_floor,
        metavar="SHARE",
        help=f"ignore measurements under this share of S0 (default: {default.noise_floor})",
    )
    add(
        "--rank-starts",
        type=int,
        default=default.rank_starts,
        metavar="N",
        help=f"random starting points for each model (default: {default.rank_starts})",
    )
