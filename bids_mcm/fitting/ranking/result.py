"""What a ranking returns."""

from dataclasses import dataclass
from typing import Any

from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain


class ShellCurve(Plain, frozen=True):
    """One shell's measured and predicted signal, as points (|cos| to the model's axis, signal)."""

    label: str
    measured: list[tuple[float, float]]
    expected: list[tuple[float, float]]


class Curves(Plain, frozen=True):
    """The measured and predicted signal of one model in a few shells, for plotting."""

    model: str
    shells: list[ShellCurve]


@dataclass(frozen=True)
class Ranking:
    """The result of `rank_models`."""

    table: list[dict[str, Any]]
    """A row for each model, best first by BIC, with the columns of the TSV."""
    stability: Array
    """For each model of the table and each BIC rank, the share of random halves that give it."""
    settings: dict[str, Any]
    """σ, the numbers of voxels and measurements, and the models left out."""
