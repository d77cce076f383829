"""What is learnt from a scan and should be one standard for a whole study. The noise map is not part of it."""

from collections.abc import Sequence
from statistics import median
from typing import TypeVar

from bids_mcm.plain import Plain, changed

DIFFUSIVITY_UNITS = "mm^2/s"


class Prior(Plain, frozen=True):
    """A Gaussian prior, in the units of the map of the same name."""

    mean: float
    standard_deviation: float


class DiffusivityPrior(Prior, frozen=True):
    """`source` is "learnt", "given" or "calibration"."""

    units: str
    source: str


class MisfitTolerance(Plain, frozen=True):
    """ε: misfit counts as noise of variance ε times the sum of squares that fascicles explain.

    `source` is "learnt", "given", "calibration", or "fallback" if the scan had too little white matter.
    """

    value: float
    source: str


class MeasuredDiffusivities(Plain, frozen=True):
    """The cylinders' diffusivities by name, and the `region` in which they were measured."""

    values: dict[str, float]
    units: str
    region: str


class Calibration(Plain, frozen=True):
    """Its keys are those of a sidecar's `Model.Parameters`. A method that learns nothing leaves it empty."""

    misfit_tolerance: MisfitTolerance | None = None
    diffusivity_prior: DiffusivityPrior | None = None
    fascicle_priors: dict[str, Prior] = {}  # noqa: RUF012 (msgspec copies it)
    measured_diffusivities: MeasuredDiffusivities | None = None


_Prior = TypeVar("_Prior", bound=Prior)


def pool_calibrations(calibrations: Sequence[Calibration]) -> Calibration:
    """One standard for several scans: the median of each value over the scans that learnt it, in any order."""
    priors = [each.diffusivity_prior for each in calibrations if each.diffusivity_prior]
    names = sorted({name for each in calibrations for name in each.fascicle_priors})
    return Calibration(
        _pool_tolerances([each.misfit_tolerance for each in calibrations if each.misfit_tolerance]),
        changed(_pool_priors(priors), source=_common([each.source for each in priors])) if priors else None,
        {
            name: _pool_priors([each.fascicle_priors[name] for each in calibrations if name in each.fascicle_priors])
            for name in names
        },
        _pool_diffusivities([each.measured_diffusivities for each in calibrations if each.measured_diffusivities]),
    )


def _common(sources: Sequence[str]) -> str:
    return sources[0] if len(set(sources)) == 1 else "learnt"


def _pool_priors(priors: Sequence[_Prior]) -> _Prior:
    mean, spread = median(each.mean for each in priors), median(each.standard_deviation for each in priors)
    return changed(priors[0], mean=mean, standard_deviation=spread)


def _pool_tolerances(tolerances: Sequence[MisfitTolerance]) -> MisfitTolerance | None:
    used = [each for each in tolerances if each.source != "fallback"] or tolerances
    if not used:
        return None
    return MisfitTolerance(median(each.value for each in used), _common([each.source for each in used]))


def _pool_diffusivities(measured: Sequence[MeasuredDiffusivities]) -> MeasuredDiffusivities | None:
    if len(measured) < 2:
        return measured[0] if measured else None
    names = sorted({name for each in measured for name in each.values})
    values = {name: median(each.values[name] for each in measured if name in each.values) for name in names}
    return MeasuredDiffusivities(values, DIFFUSIVITY_UNITS, f"{len(measured)} scans")
