"""Each model's ranks across participants and sessions."""

import logging
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_mcm.io.derivatives import STAMP
from bids_mcm.io.discovery import Found
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import add_table
from bids_mcm.pipeline.participant.steps.ranking import check_ranking
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.ranking import (
    RANK_COLUMNS,
    RankingNotes,
    Rankings,
    Ranks,
    StoredGroupRanking,
    ranking_names,
    ranking_record,
)
from bids_mcm.pipeline.store.records import Record, differences
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.utils.errors import DataError, MissingInputError, UserError
from bids_mcm.utils.journal import journal
from bids_mcm.utils.plain import Plain
from bids_mcm.utils.settings import RankSettings

log = logging.getLogger(__name__)

RUN_COLUMNS = {
    "participant_id": "The participant.",
    "source": "The run.",
    "model": RANK_COLUMNS["model"],
    "bic_rank": "Its rank there.",
}


@dataclass(frozen=True)
class GroupRanking(Step[Plain]):
    """The step that combines the runs' model rankings into the group's tables."""

    rankings: Rankings
    warnings: Sequence[str]

    @property
    def names(self) -> StatNames:
        """The names of the ranking's files in the folder `group`."""
        root = self.rankings[0][1].root
        return StatNames(root, root / "group", "desc-ranking", "auto")

    @property
    def record(self) -> Record[Plain]:
        """The JSON record that lists the inputs and output files of the group's model ranking."""
        return Record(self.names.root, self.names.record("models"), Plain)

    @property
    def lock(self) -> Path:
        """The lock file that keeps two jobs from writing the group's outputs at once."""
        return self.names.lock

    @property
    def stored(self) -> StoredGroupRanking:
        """The finished ranking, in the form that reports read."""
        return StoredGroupRanking(
            self.names, self.record.identity, self.ranks, self.rankings, self.warnings
        )

    def inputs(self) -> Mapping[str, object]:
        """Return the warnings, whose change outdates the group's model ranking."""
        return {"the warnings": self.warnings}

    def parents(self) -> list[Record[RankingNotes]]:
        """Return the records of the runs' model rankings. A change in them outdates the group's."""
        return [record for _, record in self.rankings]

    @cached_property
    def ranks(self) -> Ranks:
        """The ranks of the models that all runs have, averaged within and then across
        participants.
        """
        orders = [record.notes().models for record in self.parents()]
        models = sorted(set.intersection(*map(set, orders)))
        shared_orders = [[name for name in order if name in models] for order in orders]
        ranks = np.array([[order.index(model) + 1 for model in models] for order in shared_orders])
        people = defaultdict(list)
        for (run, _), row in zip(self.rankings, ranks, strict=True):
            people[run.subject].append(row)
        mean = np.mean([np.mean(rows, axis=0) for rows in people.values()], axis=0)
        order = np.argsort(mean, kind="stable")
        return Ranks([models[m] for m in order], mean[order], ranks[:, order])

    def make(self, draft: Draft, job: Job) -> Plain:
        """Write the table of the models' mean ranks, and that of their ranks in each run."""
        each_run = [
            dict(zip(RUN_COLUMNS, (f"sub-{run.subject}", run.name, model, place), strict=True))
            for (run, _), row in zip(self.rankings, self.ranks.by_run, strict=True)
            for model, place in zip(self.ranks.models, row, strict=True)
        ]
        add_table(
            draft,
            self.names.table("models"),
            RANK_COLUMNS,
            self.ranks.table,
            {"Warnings": self.warnings} | STAMP,
        )
        add_table(draft, self.names.table("ranks"), RUN_COLUMNS, each_run, STAMP)
        return Plain()


def current_rankings(found: Found, root: Path, grad_dev: str | None) -> tuple[Rankings, list[str]]:
    """Collect the runs' valid model rankings for the group level, and the warnings about them."""
    rankings = []
    missing = list(found.faults)
    for run in found.runs:
        try:
            check_ranking(run, names := ranking_names(root, run), grad_dev)
            rankings.append((run, ranking_record(names)))
        except UserError as error:
            missing.append(f"{run.name} ({str(error).rstrip('.')})")
    if not rankings:
        raise MissingInputError(
            f"{root} has no ranking that is current: {', '.join(missing)}. Run the participant "
            "level with --rank-models first."
        )
    with journal() as said:
        if missing:
            log.warning(
                "Left out, because they have no ranking: %s. Run the participant level for them.",
                ", ".join(missing),
            )
        _check_alike(rankings)
    return rankings, said.warnings


def _check_alike(rankings: Rankings) -> None:
    """Raise DataError if the runs' models were ranked with different settings, and warn of lesser
    flaws.
    """
    notes = {run.name: record.notes() for run, record in rankings}
    first = rankings[0][0].name
    for name, each in notes.items():
        unlike = differences(notes[first].sidecar.settings, each.sidecar.settings)
        if changes := [setting for setting in unlike if setting in vars(RankSettings())]:
            raise DataError(
                f"{name} was ranked with another {', '.join(changes)} than {first}. Rank all with "
                "the same settings."
            )
    if warned := [name for name, each in notes.items() if each.sidecar.warnings]:
        log.warning("The rankings of %s gave warnings. Read their reports.", ", ".join(warned))
    shared = set.intersection(*(set(each.models) for each in notes.values()))
    if any(len(each.models) > len(shared) for each in notes.values()):
        log.warning(
            "Some runs had no pulse timings, so only the %d models that all have are ranked. "
            "Give timings for all.",
            len(shared),
        )
