"""What a ranking returns."""

from dataclasses import dataclass
from typing import Any

from bids_mcm.core.mixture import Array


@dataclass(frozen=True)
class Ranking:
    """The result of `rank_models`."""

    table: list[dict[str, Any]]
    """A row for each model, best first by BIC, with the columns of the TSV."""
    stability: Array
    """For each model of the table and each BIC rank, the share of random halves that give it."""
    settings: dict[str, Any]
    """σ, the numbers of voxels and measurements, and the models left out."""
