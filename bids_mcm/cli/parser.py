"""The command line's options, and their translation into settings."""

import argparse
import math
import re
import sys
from collections.abc import Callable
from dataclasses import fields
from difflib import get_close_matches
from pathlib import Path
from typing import Any, NoReturn

from bids_mcm import __version__
from bids_mcm.cli.descriptor import PrintDescriptor
from bids_mcm.stats.findings.measures import MEASURES, WEIGHTS, map_name_fault, measure_options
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


def _number(
    kind: Callable[[str], Any], least: float, most: float = math.inf
) -> Callable[[str], Any]:
    def number(text: str) -> Any:
        value = kind(text)
        if not (least <= value <= most and math.isfinite(value)):
            span = (
                f"at least {least:g}" if most == math.inf else f"between {least:,g} and {most:,g}"
            )
            raise argparse.ArgumentTypeError(f"must be {span}, not {text}")
        return value

    number.__annotations__["return"] = kind  # cli/descriptor.py reads it
    return number


def _label(prefix: str) -> Callable[[str], str]:
    return lambda text: text.strip().rstrip("/").removeprefix(prefix)


def _path(text: str) -> Path:
    return Path(text).expanduser().resolve()


def _pattern(text: str) -> str:
    """Absolute, as a cluster's workers have another working folder."""
    return str(Path(text).expanduser().absolute())


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="bids_mcm",
        usage=f"bids_mcm BIDS_DIR OUTPUT_DIR {{{','.join(settings.LEVELS)}}} [options]",
        description=(
            "Count and orient the fibre bundles (fascicles) in each voxel of diffusion MRI, and "
            "say how sure that is. No option is needed for a good result."
        ),
        epilog="Method: Stamm, Commowick, Pérez and Barillot, IEEE ISBI 2014, pp. 238-241.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add(
        "bids_dir",
        metavar="BIDS_DIR",
        type=_path,
        help="a raw BIDS dataset, or a preprocessed one such as QSIPrep's",
    )
    add("output_dir", metavar="OUTPUT_DIR", type=_path, help="where the results go")
    add(
        "level",
        metavar="LEVEL",
        help="participant fits each scan; run group after it, for the statistics",
    )
    add("--version", action="version", version=f"bids_mcm {__version__}")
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
        type=_label("sub-"),
        **labels,
        help="participants to analyse, with or without sub- (default: all)",
    )
    add(
        "--session-label",
        "--session-id",
        dest="sessions",
        type=_label("ses-"),
        **labels,
        help="sessions to analyse, with or without ses- (default: all)",
    )
    add(
        "--derivatives",
        type=_path,
        metavar="PATH",
        help=(
            "a derivative of a raw BIDS_DIR, such as QSIPrep's: its images replace the raw ones, "
            "or its masks are applied to them"
        ),
    )
    add(
        "--mask",
        type=_pattern,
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
            "correct raw scans first: motion (head motion and eddy currents), denoise, "
            "susceptibility (by a reversed scan or a field map), or several. Slices with signal "
            "dropout are then left out"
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
            "also write the results for other tools, without fitting again: bedpostx (FSL), "
            "fixels and fod (MRtrix), anima, averaged (the averaged compartments before they are "
            "merged), streamlines (the run's own named tracts). At group level, fixels writes "
            "the cohort's fascicles and tests, and afq the tracts' profiles"
        ),
    )
    add("--no-report", dest="report", action="store_false", help="write no HTML report")
    add("--force", action="store_true", help="compute again what is already finished")


def _space(text: str) -> str:
    name = re.sub(r":res-0?2$", "", text)
    if not re.fullmatch("[A-Za-z0-9]+", name):
        raise argparse.ArgumentTypeError(
            f"must be a TemplateFlow name such as {settings.DEFAULT_SPACE}, not {text!r}"
        )
    return name


def _analysis(text: str) -> str:
    if not re.fullmatch("[A-Za-z0-9][A-Za-z0-9+_-]{0,59}", text):
        raise argparse.ArgumentTypeError(
            f"must be up to 60 letters and digits, as in women, not {text!r}"
        )
    return text


def _tracts(text: str) -> str:
    return (
        text.lower() if text.lower() in (settings.HCP1065, settings.NO_TRACTS) else str(_path(text))
    )


def _named_map(text: str) -> tuple[str, str]:
    name, _, pattern = text.partition("=")
    if not pattern:
        raise argparse.ArgumentTypeError(
            f"must look like ndi=noddi/sub-{{subject}}_ndi.nii.gz, not {text!r}"
        )
    if fault := map_name_fault(name):
        raise argparse.ArgumentTypeError(fault)
    return name, _pattern(pattern)


class _MeasureNames(list[str]):
    """Lists the built-in measures, but admits any name that a map could have.

    Such a name is checked later, because an earlier command may have stored the map.
    """

    def __contains__(self, name: object) -> bool:
        return super().__contains__(name) or not map_name_fault(str(name))


def _measures_in_words() -> str:
    alone = [each for each in MEASURES.values() if each.can_be_tested and not each.family]
    return ", ".join([WEIGHTS, *(f"{each.name} ({each.words})" for each in alone)])


def _group(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("uncertainty and group statistics").add_argument
    add(
        "--bootstrap",
        type=_number(int, 0, settings.MOST_REPLICATES),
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
        type=_space,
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
            "what to test: COLUMN:A-B compares two groups, as in group:patient-control; COLUMN "
            "tests the slope on a number, or all of its categories by an F-test; TERM*TERM tests "
            "an interaction"
        ),
    )
    add(
        "--change",
        metavar="B-A|COLUMN",
        help=(
            "test each person's session B minus session A, as in post-pre, or their slope on a "
            "number or date of sessions.tsv; with --contrast, compare those changes"
        ),
    )
    add(
        "--covariates",
        **several,
        metavar="COLUMN",
        help=(
            "what to adjust for: columns of the dataset's tables, COLUMN^2, COLUMN*COLUMN, the "
            "runs' own noise, motion, error, protocol or scanner, or global, each person's level "
            "of the tested measure over all white matter"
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
        type=_analysis,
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
        type=_path,
        metavar="DIR",
        help=(
            "measure along the reference of an output folder, or of a copy of its *_reference "
            "folder, and make none"
        ),
    )
    add(
        "--tracts",
        type=_tracts,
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
        type=_pattern,
        metavar="FILE",
        help=(
            "each run's lesion mask, with {subject} and {session} as in --mask (default: a "
            "BIDS lesion mask)"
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
        type=_named_map,
        metavar="NAME=FILE",
        help=(
            "your own scalar maps, such as NODDI or myelin, to measure along the tracts; "
            "{subject} and {session} in FILE are replaced as in --mask. Each becomes a measure "
            "called NAME, in the tables and for --measures"
        ),
    )
    add(
        "--measures",
        **several,
        choices=_MeasureNames(measure_options()),
        metavar="NAME",
        help=(
            f"what a contrast or change tests: {_measures_in_words()}, or a name from --maps "
            "(default: "
            f"{' '.join(settings.DEFAULT_MEASURES)})"
        ),
    )
    add(
        "--single-case",
        action="store_true",
        help=(
            "with --contrast COLUMN:A-B, test each member of A alone against all of B; for "
            "research, not diagnosis"
        ),
    )
    add(
        "--permutations",
        type=_number(int, settings.FEWEST_RESAMPLES, settings.MOST_RESAMPLES),
        default=settings.DEFAULT_RESAMPLES,
        metavar="N",
        help=f"resamples behind the p-values of a cohort (default: {settings.DEFAULT_RESAMPLES})",
    )
    add(
        "--atlas",
        type=_path,
        metavar="FILE",
        help=(
            "a label image in the group's space, to get tables of all measures and tests in each "
            "region"
        ),
    )
    add(
        "--null-weight",
        type=_number(float, 0, 1),
        metavar="W",
        help=(
            "mean weights are tested against this value (default: 1/(L+1), the weight before any "
            "data; 0 gives the test of Stamm et al. 2014)"
        ),
    )
    add(
        "--fdr",
        type=_number(float, 0, 1),
        default=0.05,
        metavar="Q",
        help="the false discovery rate (default: 0.05)",
    )


def _diffusivity(text: str) -> tuple[str, list[float]]:
    name, _, values = text.partition("=")
    try:
        bounds = [float(each) for each in values.split(":")]
    except ValueError:
        raise argparse.ArgumentTypeError(
            f"must look like axial=0.0006 or axial=0.0003:0.001, not {text!r}"
        ) from None
    return name, bounds * 2 if len(bounds) == 1 else bounds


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
        type=_number(int, 1, settings.MOST_FASCICLES),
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
        type=_diffusivity,
        metavar="NAME=D",
        help=(
            "fix a diffusivity in mm²/s, or bound it with NAME=LOW:HIGH; NAME is diffusivity for "
            "ball-stick, else axial or radial, or a kind of water such as free"
        ),
    )
    add(
        "--roi",
        type=_pattern,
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
        type=_path,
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
            type=_number(int, 0),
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
        type=_number(float, 0),
        metavar="S",
        help="pulse separation in seconds, where the sidecar has none",
    )
    add(
        "--small-delta",
        type=_number(float, 0),
        metavar="S",
        help="pulse duration in seconds, where the sidecar has none",
    )
    add(
        "--scheme-file",
        type=_pattern,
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
        type=_path,
        metavar="FILE",
        help='JSON with pybids filters under "dwi"',
    )
    add(
        "--bids-database-dir",
        dest="database_dir",
        type=_path,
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
        type=_number(float, 0),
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
        type=_pattern,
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
        type=_number(int, 1),
        metavar="N",
        help="the number of threads (default: one for each core that this process may use)",
    )
    add(
        "--mem-mb",
        "--mem_mb",
        type=_number(int, 1),
        metavar="M",
        help="the memory limit in MB (default: the memory that this process may use)",
    )
    add("--scheduler", metavar="ADDRESS", help="run on a Dask cluster, as in tcp://HOST:8786")
    add(
        "--random-seed",
        type=_number(int, 0),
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
