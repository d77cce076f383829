"""What is stored of a participant's bootstrap, and of the tests of their weights."""

from dataclasses import dataclass

from bids_mcm.pipeline.store.fit_record import ModelDescription
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.repeats import Repeats
from bids_mcm.pipeline.store.statmaps import Hypothesis, Outcome
from bids_mcm.utils.plain import Plain


class BootstrapSettings(Plain, frozen=True):
    """How the bootstrap replicates were drawn."""

    method: str
    replicates: int
    random_seed: int
    interpolated: bool = False  # whether a repeat had moved, and was resampled


class BootstrapSidecar(Plain, frozen=True):
    """The fields that the sidecars of all bootstrap maps share."""

    model: ModelDescription
    sources: list[str]
    bootstrap: BootstrapSettings


class BootstrapNotes(Plain, frozen=True):
    """What the record of a bootstrap stores."""

    sidecar: BootstrapSidecar


class ParticipantTestSidecar(BootstrapSidecar, frozen=True):
    """The fields that the sidecars of one participant's statistical maps share."""

    test: Hypothesis
    spatial_reference: str


class ParticipantTestNotes(Plain, frozen=True):
    """What the record of one participant's tests stores, with each contrast's outcome by name."""

    sidecar: ParticipantTestSidecar
    contrasts: dict[str, Outcome]


@dataclass(frozen=True)
class StoredParticipantTests:
    """The finished tests of one participant's weights. `names` are those of the analysis."""

    repeats: Repeats
    names: Names
    record: Record[ParticipantTestNotes]


def bootstrap_record(repeats: Repeats) -> Record[BootstrapNotes]:
    """Return the JSON record of the bootstrap of one run, or of repeated runs together."""
    names = repeats.names
    return Record(
        names.root, names.record("repeats" if repeats.pooled else "bootstrap"), BootstrapNotes
    )
