"""The isotropic compartments that a scheme can identify. Diffusivities are in µm²/ms."""

from dataclasses import replace

from bids_mcm.core.mixture import Term
from bids_mcm.fitting.models.ball import ball
from bids_mcm.fitting.models.model import Model, Scalar

# Free, isotropically restricted and stationary water are those of Commowick et al. 2016.
FIXED = {"free": 3.0, "restricted": 1.0, "slow": 0.25, "stationary": 0.0}
ANY_WATER = Scalar(lower=0.02, upper=4.0, start=1.0)


def with_water(model: Model, *names: str) -> Model:
    """Add named isotropic compartments, such as "free" water, with their `FIXED` diffusivities."""
    isotropic = {**model.isotropic, **{name: Term(ball, (name,)) for name in names}}
    return replace(
        model,
        isotropic=isotropic,
        constants={**model.constants, **{name: FIXED[name] for name in names}},
    )


def with_identified_water(model: Model, several_shells: bool) -> Model:
    """Add as many isotropic compartments to a model as the scheme can identify.

    Several shells get restricted, free and stationary water. One shell shows only how far isotropic
    water has decayed at its b-value, so it gets one ball with a free diffusivity.
    """
    if several_shells:
        return with_water(model, "restricted", "free", "stationary")
    return replace(
        model,
        isotropic={"ball": Term(ball, ("isodiffusivity",))},
        shared={"isodiffusivity": ANY_WATER},
    )
