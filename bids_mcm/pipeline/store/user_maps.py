"""What is stored of the scalar maps that --maps gave to a run."""

import os
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import read_arrays
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain

_PREFIX = "map-"


class MapNotes(Plain, frozen=True):
    """What the record of one map from --maps stores."""

    source: str  # the way from the output folder to the user's file
    space: str | None  # the template that it lies in, or None for the scan's own space
    warnings: list[str]


@dataclass(frozen=True)
class StoredMap:
    """The map called `name` of the run that `names` belong to. NaN marks a missing value."""

    names: Names
    name: str

    @property
    def step(self) -> str:
        """The name of the step that stores this map."""
        return _PREFIX + self.name

    @cached_property
    def record(self) -> Record[MapNotes]:
        """The JSON record that says where this map came from, and in which space it lies."""
        return Record(self.names.root, self.names.record(self.step), MapNotes)

    @property
    def file(self) -> Path:
        """The .npz file that holds the map's values."""
        return self.record.path.with_suffix(".npz")

    @property
    def source(self) -> Path:
        """The path at which the user's file was last seen."""
        return Path(os.path.normpath(self.names.root.resolve() / self.record.notes().source))

    def on_scan(self, fitted: Array) -> Array:
        """Read the map on the run's grid, with NaN outside the mask (X, Y, Z) of its `fitted`
        voxels.
        """
        values = np.full(fitted.shape, np.nan, np.float32)
        values[fitted] = read_arrays(self.file, "scan")["scan"]
        return values

    def in_template(self, space: str) -> Array | None:
        """Read the map on the grid of the template `space`, or return None if it was not given
        there.
        """
        is_there = self.record.notes().space == space
        return read_arrays(self.file, "template")["template"] if is_there else None


def stored_maps(names: Names) -> list[StoredMap]:
    """List the user's scalar maps (--maps) that are stored and up to date for one fit, by name."""
    pattern = names.record(f"{_PREFIX}*")
    maps = (
        StoredMap(names, path.stem.rpartition(_PREFIX)[2])
        for path in sorted(pattern.parent.glob(pattern.name))
    )
    return [each for each in maps if each.record.is_current()]
