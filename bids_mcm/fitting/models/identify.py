"""Which model, and how many fascicles, a scheme can identify."""

import logging
from collections.abc import Callable

from bids_mcm.fitting.acquisition.scheme import Scheme, describe, distinct_measurements
from bids_mcm.fitting.models.ball_cylinders import ball_cylinders
from bids_mcm.fitting.models.ball_stick import ball_stick
from bids_mcm.fitting.models.ddi import ddi_model
from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.models.multi_tensor import multi_tensor
from bids_mcm.fitting.models.watson import watson_model
from bids_mcm.utils.errors import DataError, UsageError
from bids_mcm.utils.settings import FitSettings

log = logging.getLogger(__name__)

# Shells closer than this ratio of b-values tell no more about the decay than one shell does.
DISTINCT_SHELLS = 1.4
ASSUMED_DIFFUSIVITY = 1.7  # µm²/ms
# Each is given whether there are several shells, and the selection method.
FAMILIES: dict[str, Callable[[bool, str], Model]] = {
    "ballstick": ball_stick,
    "ballcylinders": ball_cylinders,
    "multitensor": multi_tensor,
    "watson": watson_model,
    "ddi": ddi_model,
}


def model_label(settings: FitSettings) -> str:
    """Return the model's name as it is written in file names, such as "ballstick"."""
    return ("ball-stick" if settings.model == "auto" else settings.model).replace("-", "")


def has_several_shells(scheme: Scheme) -> bool:
    """Return whether the weighted b-values differ enough to show how the signal decays with b."""
    weighted = scheme.bvals[~scheme.is_b0]
    return bool(weighted.max() >= DISTINCT_SHELLS * weighted.min())


def choose_model(scheme: Scheme, settings: FitSettings) -> Model:
    """Build the model that the settings ask for, fixing parameters that the scheme cannot identify.

    A warning names each such parameter. Raise DataError if no volume is diffusion-weighted.
    """
    if scheme.is_b0.all():
        raise DataError(
            f"No volume is diffusion-weighted: every b-value is at most {scheme.b0_threshold:g} "
            "s/mm²."
        )
    several_shells = has_several_shells(scheme)
    model = _with_user_bounds(
        FAMILIES[model_label(settings)](several_shells, settings.selection), settings
    )
    if model.assumed:
        fixed = " and ".join(
            f"{name} was fixed at {model.scalars[name].start * model.scalars[name].to_result:g}"
            for name in model.assumed
        )
        log.warning(
            "One shell cannot determine all parameters of the %s model: its isotropic water is "
            "one ball, and %s. The fractions and each fascicle's other values rest on that, so "
            "report them only from two shells or more.",
            model.family,
            fixed,
        )
    if scheme.is_b0.any():
        return model
    free = [name for name, scalar in model.shared.items() if not scalar.is_fixed]
    if several_shells or not free:
        log.warning(
            "There is no b0 volume: S0 is extrapolated, and the share of fluid cannot be "
            "estimated. Add one if you can."
        )
        return model
    log.warning(
        "With one shell and no b0 volume the diffusivity cannot be estimated. It was left out of "
        "the fit and fixed at %g mm²/s. Directions hold, but S0 and the fractions rest on that "
        "value: do not report them.",
        ASSUMED_DIFFUSIVITY / 1000,
    )
    return model.bounded(free[0], ASSUMED_DIFFUSIVITY, ASSUMED_DIFFUSIVITY)


def _with_user_bounds(model: Model, settings: FitSettings) -> Model:
    """Return the model with the bounds of --diffusivity, converted from mm²/s to its own µm²/ms.

    Raise UsageError if the model has no diffusivity of a given name.
    """
    known = [name for name, scalar in model.scalars.items() if scalar.is_diffusivity] + list(
        model.constants
    )
    for name, (lower, upper) in settings.diffusivity_bounds.items():
        if name not in known:
            raise UsageError(
                f"For this scheme the {model.family} model has no diffusivity {name!r}. It has: "
                f"{', '.join(known)}."
            )
        model = model.bounded(name, 1000 * lower, 1000 * upper)
    return model


def largest_candidate(model: Model, scheme: Scheme, wanted: int) -> int:
    """Return the largest number of fascicles, up to `wanted`, that the scheme can identify.

    A candidate with K parameters needs N > K + 1 volumes, and enough distinct directions, because
    repeats of one direction add no angular information.
    """
    directions = distinct_measurements(scheme)
    per_fascicle = model.freedom(1) - model.freedom(0)
    fitting = [
        count
        for count in range(1, wanted + 1)
        if len(scheme) - (model.freedom(count) + 1) - 1 > 0
        and per_fascicle * count + 1 < directions
    ]
    summary = f"{describe(scheme)}; {directions} distinct weighted measurements"
    if not fitting:
        raise DataError(f"The scheme ({summary}) is too small to fit even one fascicle.")
    if fitting[-1] < wanted:
        log.warning(
            "The scheme (%s) can resolve at most %d fascicle(s). Models with more were left out "
            "and have weight 0, so do not read their absence as a finding.",
            summary,
            fitting[-1],
        )
    return fitting[-1]
