"""What the record and the sidecars of a run's fit say."""

from collections.abc import Iterator
from dataclasses import replace

from msgspec import field

from bids_mcm.fitting.parameters import Parameters
from bids_mcm.io.checks.catalogue import notice
from bids_mcm.io.scan import Reading
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.utils.notices import Notice, warning
from bids_mcm.utils.plain import Plain


class ModelDescription(Plain, frozen=True):
    """The `Model` of a sidecar: the model in words, and its parameters."""

    description: str
    parameters: Parameters


class FitSidecar(Plain, frozen=True):
    """The fields that the sidecars of all maps of a fit share."""

    model: ModelDescription
    sources: list[str]
    input: Reading
    warnings: list[str]
    notices: tuple[Notice, ...] = field(default=(), name="Findings")
    spatial_reference: str | None = None

    @property
    def all_notices(self) -> list[Notice]:
        """The warnings of the fit's quality checks.

        For format version 1, they are rebuilt from text.
        """
        if self.notices:
            return list(self.notices)
        check = self.input.gradient_check
        mirrored = (
            [notice("gradient-table", f"The gradient table fits better with {check.better_with}.")]
            if check and check.better_with
            else []
        )
        return [*mirrored, *map(warning, self.warnings)]


class FitNotes(Plain, frozen=True):
    """What the record of a run's fit stores."""

    entities: dict[str, str]
    model: str
    selection: str
    mask: str  # its digest
    # Where --grad-dev was last seen, from the output folder. Only a file with the fit's digest is
    # ever read.
    grad_dev: str | None
    maps: list[str]
    sidecar: FitSidecar
    reader: int = 1  # see `rereading`
    low_b_tensor: bool = False
    is_checked: bool = False  # whether the sidecar's notices include those of `check_fit`


def fit_record(names: Names) -> Record[FitNotes]:
    """Return the JSON record that lists a run's fitted maps and what they were made from."""
    return Record(names.root, names.record("fit"), FitNotes)


def analyses_of_source(names: Names) -> Iterator[tuple[Names, FitNotes]]:
    """Yield the file names and metadata of every stored fit of this run, by any model or selection.

    They share a mask file and a preprocessed image.
    """
    for path in names.all_records("fit"):
        record = Record(names.root, path, FitNotes)
        if record.entry():
            notes = record.notes()
            yield replace(names, model=notes.model, selection=notes.selection), notes
