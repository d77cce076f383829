"""What the group level made, gathered for its console lines and its report."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bids_mcm.steps.group.fascicles import FasciclesNotes
from bids_mcm.steps.group.single_cases import SingleCase
from bids_mcm.steps.group.tables import CohortMaps
from bids_mcm.steps.group.tests import CohortTests
from bids_mcm.steps.participant_tests import ParticipantTests
from bids_mcm.steps.registration import Alignment
from bids_mcm.store.fit import StoredFit


@dataclass
class CohortResults:
    """Of one space. It holds only steps that are finished."""

    maps: CohortMaps
    fascicles: FasciclesNotes | None = None
    tests: list[CohortTests] = field(default_factory=list)
    cases: list[SingleCase] = field(default_factory=list)


@dataclass
class GroupResults:
    """`figures` and `alignments` are by run name."""

    fits: Sequence[StoredFit]
    figures: dict[str, dict[str, float]] = field(default_factory=dict)
    tested: list[ParticipantTests] = field(default_factory=list)
    cohorts: list[CohortResults] = field(default_factory=list)
    alignments: dict[str, Alignment] = field(default_factory=dict)
