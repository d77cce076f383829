"""The index of a study's values and variables, and the masks within which they count."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.io.digests import digest, file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.images import open_image, read_mask
from bids_mcm.io.text import require_file
from bids_mcm.pipeline.group.steps.reference import reference_record
from bids_mcm.pipeline.group.steps.runs import Transfer
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.records import Notes, Record
from bids_mcm.pipeline.store.reference import Reference, Space
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.pipeline.store.values import StoredRun, is_whole, stored_variables, values_record
from bids_mcm.stats.design.variables import Variables
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.plain import changed, to_json

# Marks the people of another output folder. No BIDS label can hold it.
BORROWED = "-of-reference"


@dataclass(frozen=True)
class Index(NamedStep[Notes]):
    """A step that only stores its `notes` as JSON, for `bids_mcm.load` and other studies
    to read.
    """

    names: StatNames
    step: str
    notes: Notes

    @property
    def notes_type(self) -> type[Notes]:
        """The class with which the stored JSON is read back."""
        return type(self.notes)

    def inputs(self) -> Mapping[str, object]:
        """Return a checksum of the content, whose change outdates the stored JSON file."""
        return {"the content": digest(to_json(self.notes))}

    def parents(self) -> list[Record[Any]]:
        """Return the record of the study's fascicle template.

        A change in it outdates this index.
        """
        return [reference_record(self.names.of_analysis(None))]

    def make(self, draft: Draft, job: Job) -> Notes:
        """Return the notes to be stored, as this step writes no other file."""
        return self.notes


def borrow(names: StatNames) -> tuple[dict[str, StoredRun], Variables] | None:
    """Load another study's runs and variables, so that its controls can serve a single case here.

    They are renamed so that they differ from this study's. Return None if that study is incomplete.
    """
    if not is_whole(names):
        return None
    notes = stored_variables(names)
    runs = [
        changed(run, name=run.name + BORROWED, participant=run.participant + BORROWED)
        for run in notes.runs
    ]
    tables = {
        key: changed(cells, texts={run + BORROWED: text for run, text in cells.texts.items()})
        for key, cells in notes.tables.items()
    }
    files = {
        name + BORROWED: _with_full_paths(run, names.root)
        for name, run in values_record(names).notes().runs.items()
    }
    return files, Variables(runs, tables, notes.unread)


def _with_full_paths(run: StoredRun, root: Path) -> StoredRun:
    """Make the paths of another study's stored run absolute, by putting its `root` in front."""
    maps = {name: changed(each, file=str(root / each.file)) for name, each in run.maps.items()}
    return changed(run, file=str(root / run.file), maps=maps)


@dataclass(frozen=True)
class Masks:
    """The group level's --mask: one in the template's space, or one for each run."""

    pattern: str | None
    space: Space
    fits: Mapping[str, StoredFit]
    _known: dict[str, Array] = field(default_factory=dict)

    @cached_property
    def is_shared(self) -> bool:
        """Whether the mask lies in the common space, and so serves all runs."""
        return self.space.holds(self.pattern)

    def check(self) -> None:
        """Raise an error if a file of --mask is missing, or one mask is given for
        unaligned heads.
        """
        fits = list(self.fits.values())
        if self.pattern and not self.is_shared:
            for fit in fits:
                require_file(fit.run.user_file(self.pattern))
        if not self.pattern or not self.space.template or self.is_shared or "{" in self.pattern:
            return
        grid = open_image(Path(self.pattern)).grid
        if len({fit.run.subject for fit in fits}) > 1 and not all(
            grid.matches(fit.grid) for fit in fits
        ):
            raise DataError(
                f"{self.pattern} is on neither the template's grid nor the runs'. If it lies in "
                f"the template's space, put space-{self.space.name} in its name. For a mask of "
                "each participant, put {subject} in the path."
            )

    @cached_property
    def digest(self) -> str | None:
        """A digest of the mask's file or of every run's own, or None without a mask."""
        if not self.pattern or "{" not in self.pattern:
            return self.pattern and file_digest(Path(self.pattern))
        return digest(
            {name: file_digest(fit.run.user_file(self.pattern)) for name, fit in self.fits.items()}
        )

    def inside(self, reference: Reference, run: str) -> Array | None:
        """Mark the template's voxels that lie in a run's --mask, with shape (voxels,).

        Return None if no mask applies, as for a run of another study.
        """
        for_all = self.is_shared or not (self.space.template or "{" in (self.pattern or ""))
        if not self.pattern or not (for_all or run in self.fits):
            return None
        key = "" if for_all else run
        if key not in self._known:
            if for_all:
                inside = read_mask(Path(self.pattern), self.space.grid)[reference.voxels]
            else:
                fit = self.fits[run]
                inside = (
                    Transfer.of(fit, self.space, reference.voxels).share(
                        fit.test_mask(self.pattern)
                    )
                    >= 0.5
                )
            self._known[key] = np.packbits(inside)
        return np.unpackbits(self._known[key], count=len(reference.white)).view(bool)
