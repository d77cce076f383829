"""What each run measured along a reference, read back as tables of elements by people."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from scipy import sparse

from bids_mcm.base.plain import Plain
from bids_mcm.cohort.tracts import NODES, WHOLE, Tracts, weighted_means
from bids_mcm.compute.scratch import Scratch, release
from bids_mcm.core.mixture import Array
from bids_mcm.design.columns import Cells
from bids_mcm.design.people import Person
from bids_mcm.design.variables import RunFacts
from bids_mcm.store.names import StatNames
from bids_mcm.store.records import Record
from bids_mcm.store.reference import Reference, read_arrays

# These have a value for each fascicle. All others have one for each voxel.
BY_FASCICLE = ("vf", "logfc")
_TOGETHER = 16  # people whose values are in memory at a time


class StoredRun(Plain, frozen=True):
    file: str  # from the output folder
    identity: str
    b_values: list[int]


class StudyNotes(Plain, frozen=True):
    """The runs that were measured along a reference, and the names of their values."""

    runs: dict[str, StoredRun]
    quantities: list[str]


class VariablesNotes(Plain, frozen=True):
    runs: list[RunFacts]
    tables: dict[str, Cells]


def study_records(names: StatNames) -> tuple[Record[StudyNotes], Record[VariablesNotes]]:
    return Record(names.root, names.record("values"), StudyNotes), Record(
        names.root, names.record("variables"), VariablesNotes
    )


@dataclass(frozen=True)
class Values:
    """`inside` gives a run's voxels within --mask, if there is one.

    A file's path may be absolute.
    """

    root: Path
    reference: Reference
    runs: Mapping[str, StoredRun]
    tracts: Tracts | None = None
    inside: Callable[[str], Array | None] = lambda run: None

    def stored(self, run: str, *names: str) -> dict[str, Array]:
        return read_arrays(self.root / self.runs[run].file, *names)

    def read(self, run: str, name: str) -> Array:
        """By voxel or by fascicle. NaN where the run was not scanned, or lies outside its mask."""
        size = len(self.reference.homes if name in BY_FASCICLE else self.reference.white)
        values = self.stored(run, name).get(name, np.full(size, np.nan, np.float32))
        inside = self.inside(run)
        if inside is not None:
            values[~(inside[self.reference.homes] if name in BY_FASCICLE else inside)] = np.nan
        return values

    @cached_property
    def tract_names(self) -> list[str]:
        return [WHOLE, *(self.tracts.names if self.tracts else ())]

    @cached_property
    def regions(self) -> sparse.csr_array:
        """The fascicles' weights in all white matter, then in each tract, then in each node of each
        tract.
        """
        whole = sparse.csr_array(self.reference.in_white_matter[None].astype(np.float32))
        rest = [self.tracts.by_tract, self.tracts.by_node] if self.tracts else []
        return sparse.csr_array(sparse.vstack([whole, *rest], format="csr"), dtype=float)

    def regional(self, run: str, name: str, rows: int | None = None) -> tuple[Array, Array]:
        """The mean and the coverage of each of the `regions`, or of the first `rows` of them."""
        values = self.read(run, name)
        typical = self.reference.vf if name == "vf" else None
        means, measured = weighted_means(
            self.regions[:rows] if rows else self.regions,
            values if name in BY_FASCICLE else values[self.reference.homes],
            typical,
        )
        in_view = self.tracts.in_view if self.tracts else np.empty((0, NODES))
        return means, measured * np.concatenate([[1], in_view.mean(axis=1), in_view.ravel()])[:rows]


def by_people(
    people: Sequence[Person],
    read: Callable[[str], Array],
    baseline_rows: Array,
    scratch: Scratch,
    transform: Callable[[Array], Array] | None = None,
) -> tuple[Array, Array]:
    """The table (elements, people) of what is tested, and each element's mean starting level in
    `baseline_rows`.

    `read` gives a run's elements. `transform` is applied to a few people's columns at a time.
    """
    size = len(read(people[0].runs[0]))
    table = scratch.empty(size, len(people))
    sums = np.zeros(size)
    counts = np.zeros(size)
    for first in range(0, len(people), _TOGETHER):
        columns = np.empty((size, len(people[first : first + _TOGETHER])), np.float32)
        for n, person in enumerate(people[first : first + _TOGETHER]):
            columns[:, n], level = person.combine(read)
            if baseline_rows[first + n]:
                sums, counts = sums + np.nan_to_num(level), counts + np.isfinite(level)
        columns = transform(columns) if transform else columns
        step = max(2**22 // len(people), 1)
        for start in range(0, size, step):
            table[start : start + step, first : first + _TOGETHER] = columns[start : start + step]
            release(table)
    return table, sums / np.where(counts > 0, counts, np.nan)
