"""Read back the values that each run has at the voxels and fascicles of a study's template."""

import os
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np
from msgspec import field

from bids_mcm.io.atomic import as_json, write_text
from bids_mcm.io.text import read_json
from bids_mcm.io.variables import read_variables
from bids_mcm.pipeline.store.names import StatNames, analyses_in
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import Reference, read_arrays
from bids_mcm.stats.design.columns import Cells
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.design.variables import RunFacts, Variables
from bids_mcm.stats.findings.elements import Anatomy
from bids_mcm.stats.findings.explaining import Signals
from bids_mcm.stats.findings.measures import MEASURES, Measure
from bids_mcm.stats.findings.sample import Sample
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.scratch import Scratch
from bids_mcm.utils.errors import UserError
from bids_mcm.utils.plain import Plain

_DATASET_NOTE = "group/log/.dataset.json"


class StoredFile(Plain, frozen=True):
    """A file of values, and the identity of the step that made it."""

    file: str  # from the output folder
    identity: str


class StoredRun(Plain, frozen=True):
    """Where one run's values in the study's template are stored, with its b-values and damage."""

    file: str  # from the output folder
    identity: str
    b_values: list[int]
    damage: dict[str, float] = field(default_factory=dict)  # the lesion's and the cavity's ml
    maps: dict[str, StoredFile] = field(default_factory=dict)  # those of --maps, by name
    voxel_size: float | None = None  # mm, of a cube of the same volume; not stored before format 5


class StudyNotes(Plain, frozen=True):
    """The runs that were measured in a study's fascicle template, and the names of their
    measures.
    """

    runs: dict[str, StoredRun]
    quantities: list[str]

    @property
    def measures(self) -> list[Measure]:
        """The measures that the runs have values for."""
        return [MEASURES[name] for name in self.quantities]


class VariablesNotes(Plain, frozen=True):
    """A study's runs, and the columns of the dataset's tables that are stored with the results."""

    runs: list[RunFacts]
    tables: dict[str, Cells]


def values_record(names: StatNames) -> Record[StudyNotes]:
    """Return the record that lists the measured runs of a study."""
    return Record(names.root, names.record("values"), StudyNotes)


def variables_record(names: StatNames) -> Record[VariablesNotes]:
    """Return the record that holds a study's runs and their variables."""
    return Record(names.root, names.record("variables"), VariablesNotes)


def private_record(names: StatNames) -> Record[VariablesNotes]:
    """Return the record of the participants' variables, beyond age and sex, that an
    analysis uses.
    """
    return Record(names.root, names.record("phenotype"), VariablesNotes)


def is_whole(names: StatNames) -> bool:
    """Return whether a study's measurements and participants' variables are completely stored.

    `names` gives the paths of the study's files.
    """
    return values_record(names).is_current() and variables_record(names).is_current()


def note_dataset(root: Path, dataset: Path) -> None:
    """Store the dataset's relative path in the output folder, so that `load` can read its
    tables.
    """
    content = {"Dataset": os.path.relpath(dataset.resolve(), root.resolve())}
    with suppress(UserError):
        if read_json(root / _DATASET_NOTE) == content:
            return
    write_text(root / _DATASET_NOTE, as_json(content))


def stored_variables(names: StatNames) -> Variables:
    """Read the variables of a study's runs, such as each person's group and age.

    Parameters
    ----------
    names : StatNames
        The paths of the study's files.

    Returns
    -------
    Variables
        Age, sex and the columns that any analysis uses, as they were stored. While the dataset
        lies where it did, the other columns of participants.tsv and sessions.tsv are read there.
    """
    notes = variables_record(names).notes()
    tables: dict[str, Cells] = {}
    for analysis in analyses_in(names.root):
        record = private_record(names.of_analysis(analysis))
        if record.is_current():
            tables |= record.notes().tables
    stored = notes.tables | tables
    if (in_dataset := _columns_in_dataset(names.root, notes.runs)) is not None:
        return Variables(notes.runs, in_dataset | stored)
    kept = listed(cells.name for cells in stored.values()) or "none"
    reason = (
        f"The dataset of {names.root} is no longer where it was, and the results hold only age, "
        f"sex and the columns that a test used: {kept}. Run their group level again."
    )
    return Variables(notes.runs, stored, [reason])


def _columns_in_dataset(root: Path, runs: Sequence[RunFacts]) -> dict[str, Cells] | None:
    """Read participants.tsv and sessions.tsv from a study's dataset, or return None if it has
    moved.

    Older output folders store every column themselves, and give an empty dictionary.
    """
    if not (root / _DATASET_NOTE).exists():
        return {}
    dataset = root.resolve() / str(read_json(root / _DATASET_NOTE).get("Dataset"))
    if not all((dataset / f"sub-{run.participant}").is_dir() for run in runs):
        return None
    return dict(read_variables(dataset, runs).without_private().tables)


@dataclass(frozen=True)
class Values:
    """Reads each run's stored measures at the voxels and fascicles of the study's template.

    `inside` gives a run's voxels within --mask, if there is one. A file's path may be absolute.
    """

    root: Path
    reference: Reference
    runs: Mapping[str, StoredRun]
    inside: Callable[[str], Array | None] = lambda run: None

    @property
    def anatomy(self) -> Anatomy:
        """The voxels and fascicles of the study's template."""
        return self.reference.anatomy

    @property
    def voxel_size(self) -> float:
        """The runs' median voxel size in mm, or that of the group's grid if theirs is not known."""
        sizes = [run.voxel_size for run in self.runs.values() if run.voxel_size]
        return float(np.median(sizes or self.anatomy.spacing))

    def stored(self, run: str, *names: str) -> dict[str, Array]:
        """Read the named arrays of a run as they are stored, without applying --mask."""
        return read_arrays(self.root / self.runs[run].file, *names)

    def read(self, run: str, measure: Measure) -> Array:
        """Read a run's values of a measure, with shape (voxels,) or (fascicles,).

        They are NaN where the run was not scanned, or lies outside its mask.
        """
        rows = self.anatomy.voxel_of if measure.per_fascicle else slice(None)
        own = self.runs[run]
        file = own.maps.get(measure.name, own).file
        values = read_arrays(self.root / file, measure.name).get(measure.name)
        if values is None:
            return np.full(len(self.reference.white), np.nan, np.float32)[rows]
        inside = self.inside(run)
        if inside is not None:
            values[~inside[rows]] = np.nan
        return values

    def sample(self, design: Design, measure: Measure, scratch: Scratch | None = None) -> Sample:
        """Bind one measure to the people of a design, ready to be tested."""

        def read(run: str) -> Array:
            return self.read(run, measure)

        return Sample(design, measure, self.anatomy, read, scratch or Scratch())

    def damaged(self, run: str) -> Array:
        """Return the share of each template voxel that lies in this run's lesion or cavity."""
        shares = self.stored(run, "lesion", "cavity").values()
        return np.fmax.reduce([np.zeros(len(self.reference.white)), *shares])

    def white_and_fractions(self, run: str) -> tuple[Array, Array]:
        """Read a run's white-matter mask (voxels,) and fibre fractions (fascicles,) in the
        template.

        With --mask, that mask replaces the white matter. Both are NaN where the run was not
        scanned.
        """
        white, fractions = self.stored(run, "white", "vf").values()
        inside = self.inside(run)
        return white if inside is None else np.where(np.isnan(white), white, inside), fractions

    @cached_property
    def signals(self) -> Signals:
        """The runs' signals by shell, which tell a loss of fibres from fanning or added water."""
        b_values = {name: run.b_values for name, run in self.runs.items()}
        return Signals(self.anatomy, self.reference.about.kernel, b_values, self._shell)

    def _shell(self, run: str, b: int) -> tuple[Array, Array]:
        """Read a run's stored signal at one b-value: its mean by voxel, and its harmonics by
        fascicle.
        """
        levels, orders = self.stored(run, f"level{b}", f"orders{b}").values()
        inside = self.inside(run)
        return levels if inside is None else np.where(inside, levels, np.nan), orders
