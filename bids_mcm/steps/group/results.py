"""What the group level made, gathered for its console lines and its report."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from bids_mcm.steps.group.analysis import Analysis
from bids_mcm.steps.group.protocols import Protocol
from bids_mcm.steps.group.single_cases import Norms
from bids_mcm.steps.group.tests import CohortTests
from bids_mcm.steps.participant_tests import ParticipantTests
from bids_mcm.steps.registration import Alignment
from bids_mcm.store.fit import StoredFit


@dataclass
class CohortResults:
    """Of one space. It holds only steps that are finished."""

    analysis: Analysis
    tests: list[CohortTests] = field(default_factory=list)
    norms: list[Norms] = field(default_factory=list)


@dataclass
class GroupResults:
    """`figures` and `alignments` are by run name, and `outdated` by the name of the analysis."""

    fits: Sequence[StoredFit]
    analysis: str | None
    protocols: Sequence[Protocol]
    figures: dict[str, dict[str, float]] = field(default_factory=dict)
    tested: list[ParticipantTests] = field(default_factory=list)
    cohorts: list[CohortResults] = field(default_factory=list)
    alignments: dict[str, Alignment] = field(default_factory=dict)
    outdated: dict[str | None, list[str]] = field(default_factory=dict)
