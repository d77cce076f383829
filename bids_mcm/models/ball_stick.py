"""Ball-and-stick (Behrens et al. 2003): one diffusivity for the ball and all sticks."""

from bids_mcm.core.mixture import Term
from bids_mcm.models.ball import ball
from bids_mcm.models.model import Model, Scalar
from bids_mcm.models.stick import stick

# From fixed tissue at room temperature to pulsating fluid.
DIFFUSIVITY = Scalar(lower=0.02, upper=4.0, start=1.5)


# With two shells or more, sticks would otherwise mimic the fast decay of fluid and the slow one of grey matter.
MULTI_SHELL_COMPARTMENTS = {"free": Term(ball, (3.0,)), "slow": Term(ball, (0.25,))}


def ball_stick(multi_shell: bool = False) -> Model:
    return Model(
        description="ball-and-stick" + " with free and slow water" * multi_shell,
        isotropic={"ball": Term(ball, ("diffusivity",))} | (MULTI_SHELL_COMPARTMENTS if multi_shell else {}),
        fascicle=stick,
        fascicle_scalars=("diffusivity",),
        shared={"diffusivity": DIFFUSIVITY},
    )
