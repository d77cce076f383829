"""What the group level tests: each candidate's weight, and after ARD each fascicle's fraction too."""

from collections.abc import Sequence
from dataclasses import dataclass

from bids_mcm.estimate.selection.ard import LEAST_FRACTION
from bids_mcm.inference.testing import LEAST_SPREAD
from bids_mcm.store.fit import StoredFit

# Fractions do not saturate as weights do, but those that faded are all alike.
FRACTION_SPREAD = 0.01


@dataclass(frozen=True)
class Quantity:
    name: str
    about: str
    null: float
    least_spread: float


def has_fractions(fit: StoredFit) -> bool:
    return "vfmean" in fit.notes.maps


def quantities(fit: StoredFit, given: float | None) -> list[Quantity]:
    slots = fit.settings.max_fascicles
    weight, fraction = (1 / (slots + 1), LEAST_FRACTION) if given is None else (given, given)
    weights = [
        Quantity(f"w{n}", f"weight of the candidate with {n} fascicles", weight, LEAST_SPREAD) for n in range(slots + 1)
    ]
    fractions = [Quantity(f"f{n}", f"fraction of fascicle {n}", fraction, FRACTION_SPREAD) for n in range(1, slots + 1)]
    return weights + fractions * has_fractions(fit)


def null_values(tested: Sequence[Quantity]) -> dict[str, float]:
    """For sidecars."""
    return {"null_value" if each.name[0] == "w" else "null_fraction": each.null for each in tested}
