"""The ball-and-cylinders model: free water, and fascicles with the callosum's diffusivities."""

from dataclasses import replace

from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.models.water import with_identified_water, with_water
from bids_mcm.fitting.models.zeppelin import zeppelin

# These stand until the scan's own callosum is measured.
FROM_CALLOSUM = {"axial": 1.7, "radial": 0.3}


def ball_cylinders(several_shells: bool, selection: str) -> Model:
    """Build the model of isotropic water and axially symmetric tensors with fixed diffusivities."""
    model = Model("ball-and-cylinders", zeppelin, ("axial", "radial"), constants=FROM_CALLOSUM)
    if selection == "auto":  # with free water alone, grey matter needs fascicles
        return with_identified_water(model, several_shells)
    # The abstract's candidates start at one fascicle, and its AIC is -2 log L + 6m.
    return replace(
        with_water(model, "free"), fewest=int(selection == "average"), averaging_criterion="aic"
    )
