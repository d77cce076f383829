"""What the group level tests. A measure has one quantity, but `weights` has one for each candidate."""

from collections.abc import Sequence
from dataclasses import dataclass

from bids_mcm.estimate.selection.ard import LEAST_FRACTION
from bids_mcm.inference.testing import LEAST_SPREAD
from bids_mcm.io.derivatives import MAPS
from bids_mcm.store.fit import StoredFit

# Fractions do not saturate as weights do, but those that faded in ARD's chain are all alike.
FRACTION_SPREAD = 0.01
_ABOUT = {
    "vf": "fraction of each of the cohort's fascicles",
    "vfiso": "isotropic fraction",
    "fa": "fractional anisotropy",
    "md": "mean diffusivity",
}


@dataclass(frozen=True)
class Quantity:
    name: str
    about: str
    null: float = 0.0  # what a plain mean is compared with
    least_spread: float = 0.0
    units: str = "1"


def has_fractions(fit: StoredFit) -> bool:
    """Whether it was sampled by ARD, whose mean fractions are tested along with the weights."""
    return "vfmean" in fit.notes.maps


def quantities(fit: StoredFit, null_weight: float | None, measure: str = "weights") -> list[Quantity]:
    if measure != "weights":
        return [Quantity(measure, _ABOUT[measure], units=MAPS[measure][1])]
    slots = fit.settings.max_fascicles
    weight, fraction = (1 / (slots + 1), LEAST_FRACTION) if null_weight is None else (null_weight, null_weight)
    weights = [
        Quantity(f"w{n}", f"weight of the candidate with {n} fascicles", weight, LEAST_SPREAD) for n in range(slots + 1)
    ]
    fractions = [Quantity(f"f{n}", f"fraction of fascicle {n}", fraction, FRACTION_SPREAD) for n in range(1, slots + 1)]
    return weights + fractions * has_fractions(fit)


def null_values(tested: Sequence[Quantity]) -> dict[str, float]:
    """For sidecars."""
    return {"null_fraction" if each.least_spread == FRACTION_SPREAD else "null_value": each.null for each in tested}
