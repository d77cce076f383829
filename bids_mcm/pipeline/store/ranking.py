"""What is stored of the ranking of models, in one run and across runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from bids_mcm.fitting.ranking.result import Curves
from bids_mcm.io.runs import Run
from bids_mcm.io.tables import Cell, Row
from bids_mcm.pipeline.store.names import Names, StatNames
from bids_mcm.pipeline.store.records import Record
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain


class Measurements(Plain, frozen=True):
    """The noise level of a region's mean signal, and how much data its ranking rests on."""

    sigma: float
    voxels_averaged: int
    measurements: int
    measurements_under_floor: int
    models_left_out: list[str]


class RankingSidecar(Plain, frozen=True):
    """The fields of a ranking's sidecar."""

    sources: list[str]
    ranking: Measurements
    settings: dict[str, object]
    warnings: list[str]


class RankingNotes(Plain, frozen=True):
    """What the record of one run's model ranking stores."""

    sidecar: RankingSidecar
    table: list[dict[str, Cell]]
    stability: list[list[float]]
    curves: list[Curves]
    grad_dev: str | None = None  # as in a fit's notes
    reader: int = 1

    @property
    def models(self) -> list[str]:
        """The names of the models, the best first."""
        return [str(row["model"]) for row in self.table]


def ranking_names(root: Path, run: Run) -> Names:
    """Return the names of a run's ranking, which depend on no model or selection method."""
    return Names(root, run.entities, "ranking", "auto")


def ranking_record(names: Names) -> Record[RankingNotes]:
    """Return the record of a run's model ranking."""
    return Record(names.root, names.record("ranking"), RankingNotes)


Rankings = Sequence[tuple[Run, Record[RankingNotes]]]
RANK_COLUMNS = {
    "model": "The compartments.",
    "mean_rank": "Mean BIC rank, over each participant's runs and then over participants.",
    "best_rank": "Its best rank in any run.",
    "worst_rank": "Its worst.",
    "first": "Runs in which it comes first.",
}


@dataclass(frozen=True)
class Ranks:
    """The ranks of the compartment models that all runs have, with the best model first.

    `mean` has shape (models,), and `by_run` (runs, models).
    """

    models: list[str]
    mean: Array
    by_run: Array

    @property
    def table(self) -> list[Row]:
        """The group's ranking as a table: each model's mean, best and worst rank, and its first
        places.
        """
        return [
            dict(
                zip(
                    RANK_COLUMNS,
                    (model, float(mean), own.min(), own.max(), (own == 1).sum()),
                    strict=True,
                )
            )
            for model, mean, own in zip(self.models, self.mean, self.by_run.T, strict=True)
        ]


@dataclass(frozen=True)
class StoredGroupRanking:
    """A finished ranking across runs. `identity` is that of its record."""

    names: StatNames
    identity: str
    ranks: Ranks
    rankings: Rankings
    warnings: Sequence[str]
