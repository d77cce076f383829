"""What is stored of a cohort's test and of a single case.

Reports and the console read only this.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from msgspec import field

from bids_mcm.fitting.calibration import Calibration
from bids_mcm.io.tables import Cell
from bids_mcm.pipeline.store.names import Names, StatNames
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.statmaps import Hypothesis, Outcome
from bids_mcm.stats.design.balance import Confound
from bids_mcm.stats.design.matrix import Request
from bids_mcm.stats.findings.conclusion import Conclusion, Evidence
from bids_mcm.stats.findings.measures import MEASURES, Measure
from bids_mcm.utils.plain import Plain, to_json

NOT_FOR_DIAGNOSIS = "For research, not for diagnosis or clinical decisions."


class Choices(Plain, frozen=True):
    """What all tests of one analysis share, named as its options.

    Files are known by their digests.
    """

    exclude: tuple[str, ...]
    subset: tuple[str, ...]
    mask: str | None
    tracts: str | None
    null_weight: float | None
    permutations: int
    random_seed: int
    fdr: float
    select_tracts: tuple[str, ...] = ()
    atlas: str | None = None


class Protocol(Plain, frozen=True):
    """An acquisition protocol that some `runs` share. Its figures are those of the first run."""

    name: str
    scheme: str
    voxel_size: float  # mm, of a cube of the same volume
    echo_time: float | None  # s
    most_fascicles: int  # that one scan of it can tell apart
    runs: list[str]
    b_values: tuple[int, ...] = ()  # of its shells, in s/mm²
    tensor_b_values: tuple[int, ...] = ()  # of those that FA and MD come from


class DesignMatrix(Plain, frozen=True):
    """A row for each participant. The first `tested` columns are tested."""

    columns: list[str]
    rows: list[list[float]]
    tested: int = 1


class CohortHypothesis(Hypothesis, frozen=True, kw_only=True):
    """What was tested in a cohort, and in whom. Earlier format versions lack the fields that have a
    default.
    """

    space: str
    participants: list[str]
    column: str | None
    groups: tuple[str, str] | None
    covariates: list[str]
    measure: str | None = None
    sessions: list[str] | None = None
    change: tuple[str, str] | None = None
    design: DesignMatrix | None = None
    resamples: int | None = None
    random_seed: int | None = None
    time: str | None = None  # the column that each person's slope is on
    blocks: str | None = None
    left_out: dict[str, str] = field(default_factory=dict)
    maps_in_command: int | None = None
    selected_tracts: tuple[str, ...] = ()


class CohortSidecar(Plain, frozen=True):
    """The fields that the sidecars of all outputs of a cohort's test share."""

    test: CohortHypothesis
    settings: dict[str, object]
    warnings: list[str]
    sources: Sequence[str] = ()
    calibration: Calibration | None = None
    protocols: Sequence[Protocol] = ()
    confounds: Sequence[Confound] = ()


class Origin(Plain, frozen=True):
    """What a test was made from.

    `data` is the digest of its people, their values and its design.
    """

    request: Request
    choices: Choices
    data: str
    map_name: str | None = None  # of the map from --maps that is tested, which `data` then covers

    @property
    def inputs(self) -> dict[str, object]:
        """The data, design and options of a test.

        Its stored results are valid while they are unchanged.
        """
        options = {
            f"--{name.replace('_', '-')}": getattr(self.choices, name)
            for name in Choices.__struct_fields__
        }
        return to_json({"the data": self.data, "the design": self.request} | options)


class DesignSummary(Plain, frozen=True):
    """A test's design as the report shows it. Lists by person follow the sidecar's participants.

    When the people are plotted, `places` holds each one's x value, and `across` is the title of
    that axis.
    """

    runs: list[int]
    columns: dict[str, list[float | str | None]]  # those in use
    groups: list[dict[str, str]]
    across: str
    places: list[float | str]
    regressor: str  # what a slope is on, in words
    adjusted_for: list[str]  # likewise
    is_averaged: bool  # whether some visit has several runs
    imbalances: list[str]  # those of the sidecar's warnings that name a confound


class TractOutcome(Plain, frozen=True):
    """One test's results for the report: its rows by tract, left-right pair and region, and its
    verdict.

    Before format version 4 there was no `conclusion`.
    """

    rows: list[dict[str, Cell]]
    shown: list[Evidence]
    conclusion: Conclusion | None = None
    laterality: Sequence[dict[str, Cell]] = ()
    regions: Sequence[dict[str, Cell]] = ()


class TestNotes(Plain, frozen=True):
    """What the record of a cohort's test stores.

    Dictionaries are keyed by contrast: a measure's name followed by the design's.
    """

    sidecar: CohortSidecar
    contrasts: dict[str, Outcome]  # empty for single cases, and if there were too few people
    name: str  # of the design
    origin: Origin | None = None  # None before format version 3
    tracts: dict[str, TractOutcome] = field(default_factory=dict)
    design: DesignSummary | None = None  # None before format version 4
    measures: Sequence[str] = ()

    def measure_of(self, contrast: str) -> Measure:
        """Return the measure that a contrast tests."""
        return next(MEASURES[name] for name in self.measures if name + self.name == contrast)


class FalseAlarms(Plain, frozen=True):
    """How often the controls were flagged when each was tested as a single case against the others.

    Every z-score is divided by `inflation`, to keep that rate low.
    """

    controls: int
    flagged: list[str]
    rate: float
    inflation: float


class CaseNotes(Plain, frozen=True):
    """What the record of one person's single-case test stores.

    Dictionaries are keyed by contrast. `shown` are the people whose values the figures hold.
    """

    sidecar: CohortSidecar
    contrasts: dict[str, Outcome]
    false_alarms: dict[str, FalseAlarms]
    tracts: dict[str, TractOutcome] = field(default_factory=dict)
    tract_alarms: dict[str, FalseAlarms] = field(default_factory=dict)
    shown: Sequence[str] = ()


@dataclass(frozen=True)
class StoredCase:
    """The finished single-case test of the participant `label`."""

    label: str
    names: Names
    record: Record[CaseNotes]


@dataclass(frozen=True)
class StoredTest:
    """A finished test of one name in --measures. A single-case design has its `cases`."""

    names: StatNames
    record: Path
    notes: TestNotes
    identity: str
    cases: Sequence[StoredCase] = ()

    @property
    def hypothesis(self) -> CohortHypothesis:
        """What was tested, and in whom."""
        return self.notes.sidecar.test

    @property
    def measures(self) -> list[Measure]:
        """The measures that were tested."""
        return [MEASURES[name] for name in self.notes.measures]

    @property
    def is_mean(self) -> bool:
        """Whether the cohort's mean was tested, and not a contrast or a change."""
        return not self.notes.name


def step_of(record: Path) -> str:
    """Return the name of the processing step that a JSON record belongs to, from its file name."""
    return record.stem.rpartition("_")[2]


def stored_tests(names: StatNames) -> dict[Path, TestNotes]:
    """Read the stored group tests of one analysis, space and model, by the paths of their
    records.
    """
    pattern = names.record("*")
    # The pattern of the default selection also matches the records of the others, which have a
    # desc.
    paths = [
        each for each in pattern.parent.glob(pattern.name) if each == names.record(step_of(each))
    ]
    records = [Record(names.root, path, TestNotes) for path in sorted(paths)]
    return {record.path: record.notes() for record in records if record.entry()}


def case_records(names: StatNames, step: str) -> list[Record[CaseNotes]]:
    """List all participants' single-case records of one `step`, which may be a glob pattern."""
    folder = names.folder if names.analysis else names.root
    paths = folder.glob(f"sub-*/log/sub-*_{names.record(step).name}")
    return [Record(names.root, path, CaseNotes) for path in sorted(paths)]
