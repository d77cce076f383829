"""What the group level tests.

A measure has one quantity, but `weights` has one for each candidate.
"""

from collections.abc import Sequence
from dataclasses import dataclass

from bids_mcm.compute.runner import Maps
from bids_mcm.estimate.selection.ard import LEAST_FRACTION
from bids_mcm.inference.testing import LEAST_SPREAD
from bids_mcm.io.derivatives import DIFFUSIVITY
from bids_mcm.store.fit import StoredFit

# Fractions do not saturate as weights do, but those that faded in ARD's chain are all alike.
FRACTION_SPREAD = 0.01
_ABOUT = {
    "vf": "fibre fraction",
    "logfc": "logarithm of the fibre cross-section",
    "vfiso": "isotropic fraction",
    "fa": "fractional anisotropy",
    "md": "mean diffusivity",
    "lesion": "share inside the lesion",
}


@dataclass(frozen=True)
class Quantity:
    name: str
    null: float = 0.0  # what a plain mean is compared with
    least_spread: float = 0.0

    @property
    def units(self) -> str:
        return DIFFUSIVITY if self.name == "md" else "1"


def describe_quantity(name: str) -> str:
    if name in _ABOUT:
        return _ABOUT[name]
    return (
        f"weight of {name[1:]} fascicle{'s' * (name != 'w1')}"
        if name[0] == "w"
        else f"fraction of fascicle {name[1:]}"
    )


def has_fractions(fit: StoredFit) -> bool:
    """Whether it was sampled by ARD, whose mean fractions are tested along with the weights."""
    return "vfmean" in fit.notes.maps


def quantities(
    fit: StoredFit, null_weight: float | None, measure: str = "weights"
) -> list[Quantity]:
    if measure != "weights":
        return [Quantity(measure)]
    slots = fit.settings.max_fascicles
    weight, fraction = (
        (1 / (slots + 1), LEAST_FRACTION) if null_weight is None else (null_weight, null_weight)
    )
    weights = [Quantity(f"w{n}", weight, LEAST_SPREAD) for n in range(slots + 1)]
    return weights + [
        Quantity(f"f{n}", fraction, FRACTION_SPREAD) for n in range(1, slots + 1)
    ] * has_fractions(fit)


def split_by_quantity(maps: Maps) -> Maps:
    """A fit's maps by voxel, with one for each weight and each of ARD's fractions."""
    split = {name: rows for name, rows in maps.items() if name not in ("weights", "vfmean")}
    split |= {f"w{n}": column for n, column in enumerate(maps["weights"].T)}
    fractions = maps["vfmean"].reshape(len(maps["weights"]), -1).T if "vfmean" in maps else ()
    return split | {f"f{n}": column for n, column in enumerate(fractions, 1)}


def null_values(tested: Sequence[Quantity]) -> dict[str, float]:
    """For sidecars."""
    return {
        "null_fraction" if each.least_spread == FRACTION_SPREAD else "null_value": each.null
        for each in tested
    }
