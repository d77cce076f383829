"""What each run measured along a reference, read back by voxel or by fascicle."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from msgspec import field

from bids_mcm.pipeline.store.names import StatNames, analyses_in
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import Reference, read_arrays
from bids_mcm.stats.design.columns import Cells
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.variables import RunFacts, Variables
from bids_mcm.stats.findings.elements import Anatomy
from bids_mcm.stats.findings.explaining import Signals
from bids_mcm.stats.findings.measures import MEASURES, Measure
from bids_mcm.stats.findings.sample import Sample
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.scratch import Scratch
from bids_mcm.utils.plain import Plain


class StoredRun(Plain, frozen=True):
    file: str  # from the output folder
    identity: str
    b_values: list[int]
    damage: dict[str, float] = field(default_factory=dict)  # the lesion's and the cavity's ml


class StudyNotes(Plain, frozen=True):
    """The runs that were measured along a reference, and the names of their measures."""

    runs: dict[str, StoredRun]
    quantities: list[str]

    @property
    def measures(self) -> list[Measure]:
        return [MEASURES[name] for name in self.quantities if name in MEASURES]


class VariablesNotes(Plain, frozen=True):
    runs: list[RunFacts]
    tables: dict[str, Cells]


def values_record(names: StatNames) -> Record[StudyNotes]:
    return Record(names.root, names.record("values"), StudyNotes)


def variables_record(names: StatNames) -> Record[VariablesNotes]:
    return Record(names.root, names.record("variables"), VariablesNotes)


def private_record(names: StatNames) -> Record[VariablesNotes]:
    """The columns of phenotype/ that one analysis uses."""
    return Record(names.root, names.record("phenotype"), VariablesNotes)


def is_whole(names: StatNames) -> bool:
    return values_record(names).is_current() and variables_record(names).is_current()


def stored_variables(names: StatNames) -> Variables:
    """The study's own, with the private columns that any of its analyses uses."""
    notes = variables_record(names).notes()
    tables: dict[str, Cells] = {}
    for analysis in analyses_in(names.root):
        record = private_record(names.of_analysis(analysis))
        if record.is_current():
            tables |= record.notes().tables
    return Variables(notes.runs, notes.tables | tables)


@dataclass(frozen=True)
class Values:
    """`inside` gives a run's voxels within --mask, if there is one.

    A file's path may be absolute.
    """

    root: Path
    reference: Reference
    runs: Mapping[str, StoredRun]
    inside: Callable[[str], Array | None] = lambda run: None

    @property
    def anatomy(self) -> Anatomy:
        return self.reference.anatomy

    def stored(self, run: str, *names: str) -> dict[str, Array]:
        return read_arrays(self.root / self.runs[run].file, *names)

    def read(self, run: str, measure: Measure) -> Array:
        """By voxel or by fascicle. NaN where the run was not scanned, or lies outside its mask."""
        rows = self.anatomy.voxel_of if measure.per_fascicle else slice(None)
        values = self.stored(run, measure.name).get(measure.name)
        if values is None:
            return np.full(len(self.reference.white), np.nan, np.float32)[rows]
        inside = self.inside(run)
        if inside is not None:
            values[~inside[rows]] = np.nan
        return values

    def sample(self, design: Design, measure: Measure, scratch: Scratch | None = None) -> Sample:
        def read(run: str) -> Array:
            return self.read(run, measure)

        return Sample(design, measure, self.anatomy, read, scratch or Scratch())

    def damaged(self, run: str) -> Array:
        """The share of each voxel that lies in the run's lesion or cavity."""
        shares = self.stored(run, "lesion", "cavity").values()
        return np.fmax.reduce([np.zeros(len(self.reference.white)), *shares])

    def white_and_fractions(self, run: str) -> tuple[Array, Array]:
        """A --mask stands in for white matter. Both are NaN where the run was not scanned."""
        white, fractions = self.stored(run, "white", "vf").values()
        inside = self.inside(run)
        return white if inside is None else np.where(np.isnan(white), white, inside), fractions

    @cached_property
    def signals(self) -> Signals:
        b_values = {name: run.b_values for name, run in self.runs.items()}
        return Signals(self.anatomy, self.reference.about.kernel, b_values, self._shell)

    def _shell(self, run: str, b: int) -> tuple[Array, Array]:
        levels, orders = self.stored(run, f"level{b}", f"orders{b}").values()
        inside = self.inside(run)
        return levels if inside is None else np.where(inside, levels, np.nan), orders
