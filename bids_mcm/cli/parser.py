"""The command line's options, and their translation into settings."""

import argparse
import re
import sys
from dataclasses import fields
from difflib import get_close_matches
from typing import Any, NoReturn

from bids_mcm import __version__
from bids_mcm.cli.descriptor import PrintDescriptor
from bids_mcm.cli.short_help import PrintShortHelp
from bids_mcm.cli.values import (
    MeasureNames,
    analysis_name,
    diffusivity_bounds,
    label_without,
    named_map,
    number_within,
    path_pattern,
    resolved_path,
    space_name,
    tract_source,
)
from bids_mcm.stats.findings.measures import MEASURES, WEIGHTS, measure_options
from bids_mcm.utils import settings
from bids_mcm.utils.compute.resources import allowed_cores, allowed_memory_mb
from bids_mcm.utils.errors import UsageError


class _Parser(argparse.ArgumentParser):
    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        words = list(sys.argv[1:] if args is None else args)
        try:
            return super().parse_args(words, namespace)
        except UsageError:
            # --contrast takes several terms, but one term may also stand before the positional
            # arguments.
            if "--contrast" not in words[:-1]:
                raise
            at = words.index("--contrast")
            return self.parse_args(
                [*words[:at], f"--contrast={words[at + 1]}", *words[at + 2 :]], namespace
            )

    def error(self, message: str) -> NoReturn:
        unknown = re.findall(r" (--[\w-]+)", message) if message.startswith("unrecognized") else []
        meant = [
            name
            for each in unknown
            for name in get_close_matches(each, self._option_string_actions, 1, 0.7)
        ]
        advice = f"Did you mean {' and '.join(meant)}?" if meant else "See bids_mcm --help."
        raise UsageError(f"{message}. {advice}")


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bids_mcm",
        usage=f"bids_mcm BIDS_DIR OUTPUT_DIR {{{','.join(settings.LEVELS)}}} [options]",
        description=(
            "Count and orient the fibre bundles (fascicles) in each voxel of diffusion MRI, "
            "and find which named tracts differ in a study or in one patient."
        ),
        epilog="Method: Stamm, Commowick, Pérez and Barillot, IEEE ISBI 2014, pp. 238-241.",
        allow_abbrev=False,
        add_help=False,
    )
    add = parser.add_argument
    add(
        "bids_dir",
        metavar="BIDS_DIR",
        type=resolved_path,
        help="a raw BIDS dataset, or a preprocessed one such as QSIPrep's",
    )
    add("output_dir", metavar="OUTPUT_DIR", type=resolved_path, help="where the results go")
    add(
        "level",
        metavar="LEVEL",
        help="participant fits each scan; run group after it, for the statistics",
    )
    add(
        "-h",
        "--help",
        action=PrintShortHelp,
        nargs=0,
        default=argparse.SUPPRESS,
        help="show the options that most users need",
    )
    add("--help-all", action="help", help="show every option")
    add("--version", action="version", version=f"bids_mcm {__version__}", help="show the version")
    for section in (_common, _group, _model, _rivals, _ranking, _input, _running):
        section(parser)
    return parser


def _common(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("common options").add_argument
    labels: dict[str, Any] = {"nargs": "+", "action": "extend", "default": [], "metavar": "LABEL"}
    add(
        "--participant-label",
        "--participant_label",
        dest="participants",
        type=label_without("sub-"),
        **labels,
        help="participants to analyse, with or without sub- (default: all)",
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
            "a derivative of a raw BIDS_DIR, such as QSIPrep's: its images replace the raw ones, "
            "or its masks are applied to them"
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
            "correct raw scans first, by any of: motion (also eddy currents and dropouts), "
            "denoise, susceptibility (needs a reversed scan or a field map)"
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
            "also write: streamlines (each scan's named tracts), fod or fixels (for MRtrix), "
            "bedpostx (for FSL), anima, or averaged (all compartments of the averaged model). "
            "At group level: fixels, or afq (tract profiles)"
        ),
    )
    add("--no-report", dest="report", action="store_false", help="write no HTML report")
    add("--force", action="store_true", help="replace results that are already finished")


def _measures_in_words() -> str:
    alone = [each for each in MEASURES.values() if each.can_be_tested and not each.family]
    return ", ".join(
        [
            f"{WEIGHTS} (how likely 0, 1, 2 or 3 fascicles are)",
            *(f"{each.name} ({each.words})" for each in alone),
        ]
    )


def _group(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("uncertainty and group statistics").add_argument
    add(
        "--bootstrap",
        type=number_within(int, 0, settings.MOST_REPLICATES),
        metavar="B",
        help=(
            "the number of bootstrap replicates, which give each fit's uncertainty: at least 5, "
            "or 0 for none (default: none at participant level; at group level 100, but only for "
            "repeated scans or a single participant)"
        ),
    )
    add(
        "--output-spaces",
        nargs="+",
        type=space_name,
        default=[],
        metavar="SPACE",
        help=(
            "TemplateFlow names; maps are resampled at 2 mm (default at group level: "
            f"{settings.DEFAULT_SPACE})"
        ),
    )
    add(
        "--aligned",
        action="store_true",
        help="skip registration, because all runs are already aligned on one grid",
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add(
        "--contrast",
        dest="contrasts",
        **several,
        metavar="TERM",
        help=(
            "what to test, by columns of participants.tsv: group:patient-control compares two "
            "groups, age tests a slope, site tests all of its categories at once, and "
            "group:a-b*age tests an interaction"
        ),
    )
    add(
        "--change",
        metavar="B-A|COLUMN",
        help=(
            "test the change within people: post-pre is one session minus another, and a column "
            "of sessions.tsv gives each person's slope. With --contrast, compare those changes"
        ),
    )
    add(
        "--covariates",
        **several,
        metavar="COLUMN",
        help=(
            "what to adjust for: columns such as age, age^2 or age*sex; each scan's noise, "
            "motion, error (of the fit), protocol (b-values and voxels) or scanner; or global, "
            "each person's median of the tested measure over all white matter"
        ),
    )
    add(
        "--tail",
        choices=settings.TAILS,
        default="both",
        help="the side that is tested (default: both)",
    )
    add(
        "--blocks",
        metavar="COLUMN",
        help="families, twins or matched pairs: people who are not independent",
    )
    add(
        "--analysis",
        type=analysis_name,
        metavar="NAME",
        help="keep this command's tests apart, in group/analysis-NAME/, with a report of their own",
    )
    add(
        "--exclude",
        **several,
        metavar="LABEL",
        help=(
            "leave people, sessions or runs out of the tests, as in 03, sub-03_ses-2 or "
            "sub-03_run-1"
        ),
    )
    add(
        "--subset",
        **several,
        metavar="COLUMN=VALUE",
        help="test only these rows, as in sex=F or site=a,b",
    )
    add(
        "--reference",
        type=resolved_path,
        metavar="DIR",
        help=(
            "reuse the fascicle template of an earlier study, given its output folder or a copy "
            "of its *_reference folder"
        ),
    )
    add(
        "--tracts",
        type=tract_source,
        metavar="SOURCE",
        help=(
            "the tracts to name: hcp1065, none, or a folder of .tck, .trk or .trx bundles in the "
            "group's space (default: hcp1065 at group level in adult MNI space, else none)"
        ),
    )
    add(
        "--select-tracts",
        **several,
        metavar="PATTERN",
        help=(
            "test only these tracts, and correct over them alone: names or shell patterns, as in "
            "'Arcuate*', in any letter case"
        ),
    )
    add(
        "--lesions",
        type=path_pattern,
        metavar="FILE",
        help=(
            "each scan's lesion mask; {subject} and {session} in the path are replaced by its "
            "labels (default: a BIDS lesion mask, if there is one)"
        ),
    )
    add(
        "--lesion-space",
        choices=settings.LESION_SPACES,
        default="auto",
        help=(
            "where the lesion mask was drawn: on the diffusion scan, on the raw anatomical image, "
            "or on the template (default: by its name and grid, with a warning if that is a guess)"
        ),
    )
    add(
        "--maps",
        **several,
        type=named_map,
        metavar="NAME=FILE",
        help=(
            "also measure your own scalar maps along the tracts, as in "
            "ndi=noddi/sub-{subject}_ndi.nii.gz"
        ),
    )
    add(
        "--measures",
        **several,
        choices=MeasureNames(measure_options()),
        metavar="NAME",
        help=(
            f"what a contrast or change tests: {_measures_in_words()}, or a name from --maps "
            "(vf and logfc are of each fascicle, fa and md of the voxel's tensor; default: "
            f"{' '.join(settings.DEFAULT_MEASURES)})"
        ),
    )
    add(
        "--single-case",
        action="store_true",
        help=(
            "with --contrast COLUMN:A-B, compare each member of A alone with all of B; for "
            "research, not diagnosis"
        ),
    )
    add(
        "--permutations",
        type=number_within(int, settings.FEWEST_RESAMPLES, settings.MOST_RESAMPLES),
        default=settings.DEFAULT_RESAMPLES,
        metavar="N",
        help=f"resamples behind the p-values of a cohort (default: {settings.DEFAULT_RESAMPLES})",
    )
    add(
        "--atlas",
        type=resolved_path,
        metavar="FILE",
        help=(
            "a label image in the group's space, to get tables of all measures and tests in each "
            "region"
        ),
    )
    add(
        "--null-weight",
        type=number_within(float, 0, 1),
        metavar="W",
        help=(
            "the value against which the Akaike weight of each number of fascicles is tested "
            "(default: equal weights; 0 gives the test of Stamm et al. 2014)"
        ),
    )
    add(
        "--fdr",
        type=number_within(float, 0, 1),
        default=0.05,
        metavar="Q",
        help="the false discovery rate (default: 0.05)",
    )


def _model(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("model").add_argument
    add(
        "--model",
        choices=settings.MODELS,
        default="auto",
        help="the fascicle model (default: auto, which is ball-stick)",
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
            "how the number of fascicles is chosen. auto (default): Akaike averaging that learns "
            "from the whole scan; average: the procedure of Stamm et al. 2014, in each voxel "
            "separately; aicc, aic, bic: the best candidate by that criterion; ftest: nested "
            "F-tests; generalization: the .632+ bootstrap error; ard: sampling as in bedpostx, "
            "for ball-stick only"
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
            "fix a diffusivity in mm²/s, or bound it with NAME=LOW:HIGH; NAME is diffusivity for "
            "ball-stick, else axial or radial, or a kind of water such as free"
        ),
    )
    add(
        "--roi",
        type=path_pattern,
        metavar="FILE",
        help=(
            "the region for --rank-models, or for the diffusivities of ball-cylinders (default: "
            "the corpus callosum, found from the data)"
        ),
    )
    add(
        "--no-neighbours",
        dest="neighbours",
        action="store_false",
        help="do not pool a voxel's signal with that of similar neighbours",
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
        help="higher values give fewer fascicles (default: learnt from the scan, 0.001 to 0.015)",
    )
    add(
        "--calibration",
        type=resolved_path,
        metavar="FILE",
        help=(
            "use what was learnt from another scan or study, in place of learning from this "
            "scan: the JSON sidecar of one of its maps, or a group's calibration file"
        ),
    )


def _rivals(parser: argparse.ArgumentParser) -> None:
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
        ("burn_in", "sweeps before sampling"),
        ("jumps", "sweeps while sampling"),
        ("sample_every", "sweeps between samples"),
    ):
        value = getattr(default, f"ard_{name}")
        add(
            f"--ard-{name.replace('_', '-')}",
            type=number_within(int, 0),
            default=value,
            metavar="N",
            help=f"{about} (default: {value})",
        )


def _ranking(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("ranking compartment models").add_argument
    default = settings.RankSettings
    add(
        "--rank-models",
        action="store_true",
        help="rank 32 models on the mean signal of --roi, in place of the voxelwise fit",
    )
    add(
        "--big-delta",
        type=number_within(float, 0),
        metavar="S",
        help="pulse separation in seconds, where the sidecar has none",
    )
    add(
        "--small-delta",
        type=number_within(float, 0),
        metavar="S",
        help="pulse duration in seconds, where the sidecar has none",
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
        help=f"keep voxels above this FA (default: {default.rank_fa})",
    )
    add(
        "--rank-angle",
        type=float,
        default=default.rank_angle,
        metavar="DEGREES",
        help=f"keep voxels this close to the mean direction (default: {default.rank_angle:g})",
    )
    add(
        "--noise-floor",
        type=float,
        default=default.noise_floor,
        metavar="SHARE",
        help=f"drop signals under this share of S0 (default: {default.noise_floor})",
    )
    add(
        "--rank-starts",
        type=int,
        default=default.rank_starts,
        metavar="N",
        help=f"perturbed starts for each model (default: {default.rank_starts})",
    )


def _input(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("reading the dataset").add_argument
    add(
        "--bids-filter-file",
        dest="filter_file",
        type=resolved_path,
        metavar="FILE",
        help='JSON with pybids filters under "dwi"',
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
            "an image of gradient non-linearity in FSL's layout; QSIPrep's file is found "
            "automatically"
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


def _running(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("running").add_argument
    add(
        "--nprocs",
        "--n_cpus",
        "--nthreads",
        type=number_within(int, 1),
        metavar="N",
        help="the number of threads (default: one for each core that this process may use)",
    )
    add(
        "--mem-mb",
        "--mem_mb",
        type=number_within(int, 1),
        metavar="M",
        help="the memory limit in MB (default: the memory that this process may use)",
    )
    add("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, as in tcp://HOST:8786")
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
        help="print a Boutiques descriptor of this command",
    )


def to_options(arguments: argparse.Namespace) -> settings.Options:
    maps = dict(arguments.maps)
    if len(maps) < len(set(arguments.maps)):
        raise UsageError("--maps gives one name to two files. Give each map a name of its own.")
    given = vars(arguments) | {
        "maps": maps,
        "nprocs": min(arguments.nprocs or allowed_cores(), allowed_cores()),
        "mem_mb": arguments.mem_mb or allowed_memory_mb(),
        "diffusivities": dict(arguments.diffusivities),
        "measures": tuple(dict.fromkeys(arguments.measures or settings.DEFAULT_MEASURES)),
    }

    def build(kind: Any) -> Any:
        return kind(**{field.name: given[field.name] for field in fields(kind)})

    given |= {
        "query": build(settings.Query),
        "read": build(settings.ReadSettings),
        "fit": build(settings.FitSettings),
    }
    given["rank"] = build(settings.RankSettings)
    options: settings.Options = build(settings.Options)
    return options
