"""What the user can choose. This module is light, so that `--help` can import it."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path

from bids_mcm.utils.errors import UsageError

LEVELS = ("participant", "group")
MODELS = ("auto", "ball-stick", "ball-cylinders", "multi-tensor", "watson", "ddi")
SELECTIONS = ("auto", "average", "aicc", "aic", "bic", "ftest", "generalization", "ard")
# The options that only one selection method reads.
METHOD_OPTIONS = {
    "ftest": ("ftest_level",),
    "generalization": ("random_seed",),
    "ard": ("ard_burn_in", "ard_jumps", "ard_sample_every", "random_seed"),
}
NOISE_MODELS = ("auto", "gaussian", "offset-gaussian", "rician")
STEPS = ("motion", "denoise", "susceptibility")
DENOISERS = ("mppca", "nlm")
EXPORTS = ("bedpostx", "fixels", "anima", "averaged", "afq", "streamlines", "fod")
GROUP_EXPORTS = ("fixels", "afq")
MOST_FASCICLES = 4
LARGEST_DIFFUSIVITY = 0.01  # mm²/s
DEFAULT_B0_THRESHOLD = 100.0
FEWEST_REPLICATES, DEFAULT_REPLICATES, MOST_REPLICATES = 5, 100, 10_000
DEFAULT_MEASURES = ("weights", "vf")
# With 1000 resamples, a p near 0.05 has a standard error of 0.007. With fewer than 19, p cannot
# reach 0.05.
FEWEST_RESAMPLES, DEFAULT_RESAMPLES, MOST_RESAMPLES = 19, 1000, 100_000
# Weights saturate at 0 and 1, where a few equal values have no spread. None is trusted more finely.
WEIGHT_SPREAD = 0.1
# ARD drops a fascicle below this fraction, as bedpostx's users do.
ARD_LEAST_FRACTION = 0.05
LESION_SPACES = ("auto", "scan", "anat", "template")
TAILS = ("both", "less", "greater")
HCP1065 = "hcp1065"
NO_TRACTS = "none"
DEFAULT_SPACE = "MNI152NLin2009cAsym"


@dataclass(frozen=True)
class FitSettings:
    """The keyword arguments of `bids_mcm.fit`, which the command line shares."""

    model: str = "auto"
    selection: str = "auto"
    noise_model: str = "auto"
    max_fascicles: int = 3
    neighbours: bool = True
    diffusivity_prior: Sequence[float] | None = None
    misfit_tolerance: float | None = None
    diffusivities: Mapping[str, float | Sequence[float]] | None = None
    ftest_level: float = 0.01
    ard_burn_in: int = 1000
    ard_jumps: int = 1250
    ard_sample_every: int = 25
    random_seed: int = 0

    def __post_init__(self) -> None:
        """Raise UsageError for invalid or conflicting settings, and normalise their types."""
        for name, choices in (
            ("model", MODELS),
            ("selection", SELECTIONS),
            ("noise_model", NOISE_MODELS),
        ):
            if getattr(self, name) not in choices:
                raise UsageError(
                    f"{name} must be one of {', '.join(choices)}, not {getattr(self, name)!r}."
                )
        if self.max_fascicles not in range(1, MOST_FASCICLES + 1):
            raise UsageError(
                f"The number of fascicles must be 1 to {MOST_FASCICLES}, not {self.max_fascicles}."
            )
        object.__setattr__(self, "max_fascicles", int(self.max_fascicles))
        prior = self.diffusivity_prior
        tolerance = self.misfit_tolerance
        if prior is not None and not (
            len(prior) == 2 and 0 < prior[0] < LARGEST_DIFFUSIVITY and 0 < prior[1] < math.inf
        ):
            raise UsageError(
                "The diffusivity prior must be a mean and a standard deviation in mm²/s, such as "
                "0.0015 0.0003."
            )
        if tolerance is not None and not 0 <= tolerance <= 1:
            raise UsageError(f"The misfit tolerance must lie between 0 and 1, not {tolerance}.")
        if self.selection != "auto" and (prior is not None or tolerance is not None):
            raise UsageError(
                "A diffusivity prior or misfit tolerance applies to the selection 'auto' only."
            )
        if prior is not None and self.model not in ("auto", "ball-stick"):
            raise UsageError(
                "The diffusivity prior is for ball-stick. For other models, fix or bound a "
                "diffusivity."
            )
        object.__setattr__(self, "diffusivities", self.diffusivity_bounds or None)
        self._check_method()

    def _check_method(self) -> None:
        """Raise UsageError if an option does not suit the method that selects the
        fascicle count.
        """
        for name in {name for names in METHOD_OPTIONS.values() for name in names} - {
            *METHOD_OPTIONS.get(self.selection, ())
        }:
            # This method draws no random numbers, so another seed is no reason to fit again.
            if name == "random_seed":
                object.__setattr__(self, name, 0)
            elif getattr(self, name) != getattr(FitSettings, name):
                raise UsageError(f"{name} has no effect with the selection {self.selection!r}.")
        if not 0 < self.ftest_level < 1:
            raise UsageError(
                f"The F-test's level must lie between 0 and 1, not {self.ftest_level}."
            )
        if (
            self.ard_burn_in < 0
            or self.ard_sample_every < 1
            or not 2 <= self.ard_jumps // self.ard_sample_every <= 800
        ):
            raise UsageError(
                "The chain's jumps over its sampling interval must give 2 to 800 samples."
            )
        if self.selection == "ard" and (
            self.model not in ("auto", "ball-stick") or self.noise_model not in ("auto", "gaussian")
        ):
            raise UsageError(
                "The selection 'ard' supports the model ball-stick with gaussian noise only."
            )
        if self.selection == "ftest" and self.noise_model == "rician":
            raise UsageError(
                "The F-test compares sums of squares, so its noise model must be gaussian or "
                "offset-gaussian."
            )

    @property
    def diffusivity_bounds(self) -> dict[str, list[float]]:
        """Each given diffusivity's lower and upper bound in mm²/s, equal if it is fixed."""
        bounds = {}
        for name, given in sorted((self.diffusivities or {}).items()):
            pair = [
                float(each) for each in (given if isinstance(given, Iterable) else (given, given))
            ]
            if (
                len(pair) != 2
                or not 0 <= pair[0] <= pair[1] <= LARGEST_DIFFUSIVITY
                or (name == "axial" and not pair[0])
            ):
                raise UsageError(
                    f"The diffusivity {name} must be a value or rising bounds in mm²/s, such as "
                    f"0.0006, not {given}."
                )
            bounds[name] = pair
        return bounds


@dataclass(frozen=True)
class ReadSettings:
    """The options for reading and preprocessing a scan.

    In paths, {subject} and {session} are filled in.
    """

    mask: str | None = None
    grad_dev: str | None = None
    roi: str | None = None
    b0_threshold: float = DEFAULT_B0_THRESHOLD
    bvec_convention: str = "auto"
    bval_scaling: str = "auto"
    scheme_file: str | None = None
    preprocess: Sequence[str] = ()
    denoiser: str = DENOISERS[0]

    def __post_init__(self) -> None:
        """Put the preprocessing steps in a standard order, and check --denoiser against them."""
        object.__setattr__(
            self, "preprocess", tuple(step for step in STEPS if step in self.preprocess)
        )
        if self.denoiser != DENOISERS[0] and "denoise" not in self.preprocess:
            raise UsageError("--denoiser needs --preprocess denoise.")

    @property
    def choices(self) -> dict[str, object]:
        """The settings that are not paths, which help to decide whether a stored fit is up to date.

        Input files are left out because they are compared by content.
        """
        return {
            name: getattr(self, name)
            for name in (
                "b0_threshold",
                "bvec_convention",
                "bval_scaling",
                "preprocess",
                "denoiser",
            )
        }


@dataclass(frozen=True)
class RankSettings:
    """The settings of --rank-models. The defaults are those of Ferizi et al. 2013."""

    rank_fa: float = 0.5
    rank_angle: float = 5.0
    noise_floor: float = 0.1
    rank_starts: int = 1000
    random_seed: int = 0

    def __post_init__(self) -> None:
        """Raise UsageError if an option of --rank-models is out of range."""
        if not (
            0 <= self.rank_fa < 1
            and 0 < self.rank_angle <= 90
            and 0 <= self.noise_floor < 1
            and self.rank_starts >= 1
        ):
            raise UsageError(
                "Ranking needs an FA and a noise floor from 0 to under 1, an angle up to 90°, "
                "and at least one start."
            )


@dataclass(frozen=True)
class Query:
    """The options that select which scans of a BIDS dataset are analysed."""

    bids_dir: Path
    derivatives: Path | None = None
    participants: Sequence[str] = ()
    sessions: Sequence[str] = ()
    filter_file: Path | None = None
    database_dir: Path | None = None
    validate: bool = True
    separate_runs: bool = False


@dataclass(frozen=True)
class Options:
    """All options of one command, checked against each other."""

    query: Query
    output_dir: Path
    read: ReadSettings = ReadSettings()
    fit: FitSettings = FitSettings()
    force: bool = False
    nprocs: int = 1
    mem_mb: int | None = None
    random_seed: int = 0
    bootstrap: int | None = None
    output_spaces: Sequence[str] = ()
    aligned: bool = False
    null_weight: float | None = None
    fdr: float = 0.05
    contrasts: Sequence[str] = ()
    change: str | None = None
    measures: Sequence[str] = DEFAULT_MEASURES
    permutations: int = DEFAULT_RESAMPLES
    single_case: bool = False
    covariates: Sequence[str] = ()
    atlas: Path | None = None
    exports: Sequence[str] = ()
    report: bool = True
    scheduler: str | None = None
    rank_models: bool = False
    rank: RankSettings = RankSettings()
    big_delta: float | None = None
    small_delta: float | None = None
    calibration: Path | None = None
    analysis: str | None = None
    exclude: Sequence[str] = ()
    subset: Sequence[str] = ()
    reference: Path | None = None
    tracts: str | None = None
    lesions: str | None = None
    lesion_space: str = "auto"
    tail: str = "both"
    blocks: str | None = None
    select_tracts: Sequence[str] = ()
    maps: Mapping[str, str] = field(default_factory=dict)  # each name's pattern of files

    def __post_init__(self) -> None:
        """Raise UsageError if two command-line options exclude each other."""
        self._check_group()
        if self.calibration and self.rank_models:
            raise UsageError(
                "--rank-models learns nothing from the scan, so it excludes --calibration."
            )
        if self.rank_models and (
            self.exports or self.bootstrap or self.output_spaces or self.contrasts or self.change
        ):
            raise UsageError(
                "--rank-models fits no maps, so it excludes --export, --bootstrap, "
                "--output-spaces, --contrast and --change."
            )
        if not self.rank_models and (self.read.scheme_file or self.big_delta or self.small_delta):
            raise UsageError(
                "Pulse timings are for --rank-models. The voxelwise models do not use them."
            )
        if "denoise" in self.read.preprocess and (
            self.rank_models or self.fit.selection == "generalization"
        ):
            raise UsageError(
                "Denoising mixes the volumes, so it would mislead --rank-models and --selection "
                "generalization."
            )
        if self.read.roi and not self.rank_models and self.fit.model != "ball-cylinders":
            raise UsageError(
                "--roi is for --rank-models and --model ball-cylinders. To fit a region only, "
                "give --mask."
            )
        if self.aligned and self.output_spaces:
            raise UsageError(
                "--aligned means that nothing is registered, so it excludes --output-spaces."
            )
        if self.bootstrap and self.bootstrap < FEWEST_REPLICATES:
            raise UsageError(
                f"--bootstrap needs at least {FEWEST_REPLICATES} replicates for a variance, or 0 "
                "for none."
            )

    def _check_group(self) -> None:
        """Raise UsageError if the options of the group statistics conflict."""
        if self.single_case and not (
            self.contrasts and all(":" in term for term in self.contrasts)
        ):
            raise UsageError(
                "--single-case needs two groups, as in --contrast group:patient-control."
            )
        if self.single_case and (self.blocks or self.tail != "both"):
            raise UsageError(
                "--single-case is two-sided and needs independent controls: leave out --tail and "
                "--blocks."
            )
        if self.tail != "both" and not (self.contrasts or self.change):
            raise UsageError("--tail needs a --contrast or a --change to test.")
        if self.reference and self.calibration:
            raise UsageError(
                "A --reference holds its own calibration, so it excludes --calibration."
            )
        if self.select_tracts and self.tracts == NO_TRACTS:
            raise UsageError("--select-tracts needs tracts, so it excludes --tracts none.")
