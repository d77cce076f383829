"""What the group level tests: each candidate's weight, and after ARD each fascicle's fraction too."""

from collections.abc import Sequence
from dataclasses import dataclass

from bids_mcm.estimate.selection.ard import LEAST_FRACTION
from bids_mcm.inference.testing import LEAST_SPREAD
from bids_mcm.settings import Options
from bids_mcm.workflows.stored import Stored

# Fractions do not saturate as weights do, but those that faded are all alike.
FRACTION_SPREAD = 0.01


@dataclass(frozen=True)
class Quantity:
    name: str
    about: str
    null: float
    least_spread: float


def has_fractions(stored: Stored) -> bool:
    return "vfmean" in stored.content["Maps"]


def quantities(stored: Stored, options: Options) -> list[Quantity]:
    slots, given = stored.settings.max_fascicles, options.null_weight
    weight, fraction = (1 / (slots + 1), LEAST_FRACTION) if given is None else (given, given)
    weights = [
        Quantity(f"w{n}", f"weight of the candidate with {n} fascicles", weight, LEAST_SPREAD) for n in range(slots + 1)
    ]
    fractions = [Quantity(f"f{n}", f"fraction of fascicle {n}", fraction, FRACTION_SPREAD) for n in range(1, slots + 1)]
    return weights + fractions * has_fractions(stored)


def null_values(tested: Sequence[Quantity]) -> dict[str, float]:
    """For sidecars."""
    return {"NullValue" if each.name[0] == "w" else "NullFraction": each.null for each in tested}
