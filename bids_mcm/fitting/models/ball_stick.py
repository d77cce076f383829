"""Ball-and-stick (Behrens et al. 2003): one diffusivity for the ball and all sticks."""

from bids_mcm.core.mixture import Term
from bids_mcm.fitting.models.ball import ball
from bids_mcm.fitting.models.model import Model, Scalar
from bids_mcm.fitting.models.stick import stick
from bids_mcm.fitting.models.water import with_water

# From fixed tissue at room temperature to pulsating fluid.
DIFFUSIVITY = Scalar(lower=0.02, upper=4.0, start=1.5)  # µm²/ms


def ball_stick(several_shells: bool = False, selection: str = "auto") -> Model:
    """Build the ball-and-stick model of Behrens et al. 2003.

    The signal is S/S0 = f₀·exp(-bd) + Σₖ fₖ·exp(-bd(g·μₖ)²), where g is the gradient direction, fₖ
    and μₖ are the fraction and direction of fascicle k, and d is one shared diffusivity in µm²/ms.

    If the scan has `several_shells` and the method of model `selection` is "auto", two isotropic
    compartments of fixed diffusivity are added, for free and for slowly diffusing water.
    """
    model = Model(
        "ball-and-stick",
        stick,
        ("diffusivity",),
        isotropic={"ball": Term(ball, ("diffusivity",))},
        shared={"diffusivity": DIFFUSIVITY},
    )
    # Sticks would otherwise mimic the fast decay of fluid and the slow one of grey matter.
    return with_water(model, "free", "slow") if several_shells and selection == "auto" else model
