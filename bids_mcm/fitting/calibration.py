"""The values that are learnt from a scan, and that all scans of a study should share.

The noise map is not among them.
"""

import math
from collections.abc import Mapping, Sequence
from statistics import median
from typing import Any, TypeVar

from bids_mcm.utils.errors import UsageError
from bids_mcm.utils.plain import Plain, changed, from_json
from bids_mcm.utils.settings import LARGEST_DIFFUSIVITY, FitSettings

DIFFUSIVITY_UNITS = "mm^2/s"
SAME_B = 0.15  # b-values that differ by less than this share belong to one protocol


class GaussianPrior(Plain, frozen=True):
    """A Gaussian prior, in the units of the map of the same name."""

    mean: float
    standard_deviation: float

    def __post_init__(self) -> None:
        """Check that the mean is finite and the standard deviation positive."""
        if not (math.isfinite(self.mean) and 0 < self.standard_deviation < math.inf):
            raise ValueError("A prior needs a finite mean and a positive standard deviation")


class DiffusivityPrior(GaussianPrior, frozen=True):
    """The Gaussian prior on the fascicles' diffusivity, in mm²/s.

    `source` is "learnt", "given" or "calibration".
    """

    units: str
    source: str

    def __post_init__(self) -> None:
        """Check that the mean is a plausible diffusivity in mm²/s."""
        super().__post_init__()
        if not 0 < self.mean < LARGEST_DIFFUSIVITY:
            raise ValueError("The prior's mean must be a diffusivity in mm²/s, such as 0.0015")


class MisfitTolerance(Plain, frozen=True):
    """The tolerance ε for the model's own error, which is treated as additional noise.

    A larger ε gives fewer fascicles. The added variance is ε times the sum of squares that
    fascicles explain.

    `source` is "learnt", "given", "calibration", or "fallback" if the scan had too little white
    matter.
    """

    value: float
    source: str

    def __post_init__(self) -> None:
        """Check that the tolerance lies between 0 and 1."""
        if not 0 <= self.value <= 1:
            raise ValueError("The misfit tolerance must lie between 0 and 1")


class Response(Plain, frozen=True):
    """The single-fascicle response: the anisotropic signal of one fibre bundle in this scan.

    It is the signal of a stick with this `diffusivity` in mm²/s, with its higher harmonics
    rescaled.

    `sharpness` is the size of its harmonics of order 4 over the stick's, at equal order 2. The
    fascicles' total fraction is `level.mean` times what the mean signal suggests, within
    `level.standard_deviation`.
    """

    diffusivity: float
    sharpness: float
    source: str
    level: GaussianPrior | None = None
    fraction: float = 0.0  # typical of the single fascicles

    def __post_init__(self) -> None:
        """Check that the diffusivity (mm²/s) and the sharpness are plausible."""
        if not (0 < self.diffusivity < LARGEST_DIFFUSIVITY and 0 < self.sharpness <= 3):
            raise ValueError(
                "A response needs a diffusivity in mm²/s, such as 0.0015, and a sharpness from 0 "
                "to 3"
            )


class Floors(Plain, frozen=True):
    """The factor by which the smallest accepted fraction and noise level are scaled.

    It is 1 for a typical brain, and less where anisotropy is faint.
    """

    scale: float
    source: str

    def __post_init__(self) -> None:
        """Check that the scale lies above 0 and is at most 1."""
        if not 0 < self.scale <= 1:
            raise ValueError("The scale of the floors must lie above 0 and be at most 1")


class MeasuredDiffusivities(Plain, frozen=True):
    """The cylinders' diffusivities by name, and the `region` in which they were measured."""

    values: dict[str, float]
    units: str
    region: str


class Calibration(Plain, frozen=True):
    """The priors, response and tolerance by which the fascicles of a scan are counted.

    Its keys are those of a sidecar's `Model.Parameters`. A method that learns nothing leaves it
    empty.
    """

    misfit_tolerance: MisfitTolerance | None = None
    diffusivity_prior: DiffusivityPrior | None = None
    fascicle_priors: dict[str, GaussianPrior] = {}  # noqa: RUF012 (msgspec copies it)
    measured_diffusivities: MeasuredDiffusivities | None = None
    response: Response | None = None
    floors: Floors | None = None
    # The lowest and highest weighted b in s/mm² of the scans that were learnt from. Release 0.1.0
    # did not record them.
    b_values: tuple[float, float] | None = None

    def suits(self, b_values: tuple[float, float] | None) -> bool:
        """Return whether this calibration was learnt at about these (lowest, highest) b-values.

        If either range is unknown, it is assumed to suit.
        """
        if self.b_values is None or b_values is None:
            return True
        return all(
            math.isclose(*pair, rel_tol=SAME_B)
            for pair in zip(self.b_values, b_values, strict=True)
        )


def calibration_in(content: Mapping[str, Any]) -> Calibration:
    """Read a calibration (the priors and response learnt from a scan) from parsed JSON.

    `content` may be a map's sidecar, its `Model.Parameters`, or a group's calibration file. Raise
    UsageError if it holds no valid calibration.
    """
    places: list[object] = [content]
    model = content.get("Model")
    if isinstance(model, Mapping):
        places.append(model.get("Parameters"))
    for place in places:
        try:
            calibration = from_json(place if isinstance(place, Mapping) else {}, Calibration)
        except ValueError as error:
            raise UsageError(f"The calibration cannot be used: {error}.") from None
        if calibration.misfit_tolerance or calibration.measured_diffusivities:
            return calibration
    raise UsageError(
        "The calibration holds nothing that was learnt. Take it from a map such as the count, "
        "fitted with the selection 'auto', or from a group's calibration."
    )


def check_method(calibration: Calibration, settings: FitSettings) -> None:
    """Raise UsageError unless a --calibration can be used with the chosen model and selection.

    Selection methods other than "auto" use only its measured diffusivities.
    """
    measures = settings.model == "ball-cylinders"
    if settings.selection == "auto":
        if not calibration.misfit_tolerance:
            raise UsageError(
                "The calibration has no misfit tolerance. Take one from a fit with --selection "
                "auto."
            )
    elif calibration.misfit_tolerance and not (measures and calibration.measured_diffusivities):
        raise UsageError(
            f"The calibration is for the selection 'auto', not {settings.selection!r}."
        )


_Prior = TypeVar("_Prior", bound=GaussianPrior)
_Sourced = TypeVar("_Sourced", MisfitTolerance, DiffusivityPrior, Response, Floors)


def pool_calibrations(calibrations: Sequence[Calibration]) -> Calibration:
    """Combine the values learnt from several scans into one calibration for the whole study.

    The values are the priors on the models' parameters, the single-fascicle response, the
    tolerance for the model's own error, and the factor on the smallest accepted fraction and noise
    level (`floors`). Each is the median over the scans, so their order does not matter.

    Priors and the response depend on the b-values, so they come from the scans of the commonest
    protocol.
    """
    protocols = sorted({each.b_values for each in calibrations if each.b_values})
    b_values = max(
        protocols, key=lambda b: sum(each.suits(b) for each in calibrations), default=None
    )
    alike = [each for each in calibrations if each.suits(b_values)]
    tolerances = _learnt([each.misfit_tolerance for each in calibrations])
    floors = _learnt([each.floors for each in calibrations])
    responses = _learnt([each.response for each in alike])
    priors = _learnt([each.diffusivity_prior for each in alike])
    names = sorted({name for each in alike for name in each.fascicle_priors})
    return Calibration(
        MisfitTolerance(median(each.value for each in tolerances), _source(tolerances))
        if tolerances
        else None,
        changed(_pool_priors(priors), source=_source(priors)) if priors else None,
        {
            name: _pool_priors(
                [each.fascicle_priors[name] for each in alike if name in each.fascicle_priors]
            )
            for name in names
        },
        _pool_diffusivities(
            [each.measured_diffusivities for each in alike if each.measured_diffusivities]
        ),
        _pool_responses(responses) if responses else None,
        Floors(median(each.scale for each in floors), _source(floors)) if floors else None,
        b_values,
    )


def _learnt(values: Sequence[_Sourced | None]) -> list[_Sourced]:
    """Select the scans' values that should enter a study's median.

    Missing values are dropped. Defaults that a scan fell back on are dropped too, unless nothing
    else is left.
    """
    present = [each for each in values if each]
    return [each for each in present if each.source != "fallback"] or present


def _source(values: Sequence[_Sourced]) -> str:
    """Return the origin ("given", "learnt", ...) that the values share, or else "learnt"."""
    return values[0].source if len({each.source for each in values}) == 1 else "learnt"


def _pool_priors(priors: Sequence[_Prior]) -> _Prior:
    """Combine several scans' Gaussian priors, by their median mean and standard deviation."""
    mean = median(each.mean for each in priors)
    spread = median(each.standard_deviation for each in priors)
    return changed(priors[0], mean=mean, standard_deviation=spread)


def _pool_responses(responses: Sequence[Response]) -> Response:
    """Combine several scans' single-fascicle responses, by the median of each parameter."""
    levels = [each.level for each in responses if each.level]
    return Response(
        median(each.diffusivity for each in responses),
        median(each.sharpness for each in responses),
        _source(responses),
        _pool_priors(levels) if levels else None,
        median(each.fraction for each in responses),
    )


def _pool_diffusivities(measured: Sequence[MeasuredDiffusivities]) -> MeasuredDiffusivities | None:
    """Combine the diffusivities measured in several scans by their medians, if there are any."""
    if len(measured) < 2:
        return measured[0] if measured else None
    names = sorted({name for each in measured for name in each.values})
    values = {
        name: median(each.values[name] for each in measured if name in each.values)
        for name in names
    }
    return MeasuredDiffusivities(values, DIFFUSIVITY_UNITS, f"{len(measured)} scans")
