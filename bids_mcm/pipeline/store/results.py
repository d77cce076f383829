"""What a group command leaves for its console lines and its report: stored results, and no step."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from bids_mcm.io.tables import Row
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.reference import Reference
from bids_mcm.pipeline.store.tests import Protocol, StoredTest
from bids_mcm.pipeline.store.values import Values
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.utils.notices import Notice


@dataclass
class CohortResults:
    """The reference, tracts and tests of one space. `fits` are the runs that could be brought to
    it.
    """

    reference: Reference
    atlas: Atlas
    is_hcp1065: bool
    fits: Sequence[StoredFit]
    protocols: Sequence[Protocol]
    values: Values
    tests: list[StoredTest] = field(default_factory=list)


@dataclass
class GroupResults:
    """Everything that a group command reports.

    `rows` are those of the table of runs. `notices` are the command's own, and `run_notices` those
    of each run's page, by the run's name. `outdated` is keyed by the name of the analysis.
    """

    names: StatNames
    fits: Sequence[StoredFit]
    protocols: Sequence[Protocol]
    cohorts: list[CohortResults] = field(default_factory=list)
    rows: Sequence[Row] = ()
    registration_methods: Sequence[str] = ()
    notices: Sequence[Notice] = ()
    run_notices: Mapping[str, Sequence[Notice]] = field(default_factory=dict)
    outdated: dict[str | None, list[str]] = field(default_factory=dict)
