"""What is stored of one run's own tracts."""

from dataclasses import dataclass

from msgspec import field

from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.lesion_file import LesionFile
from bids_mcm.pipeline.store.records import Record
from bids_mcm.tracts.lesion_overlap import Hit
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain

# What became of a tract. It has the first of these that applies.
OUTCOMES = ("unresolved", "cut off", "no fascicle", "not followed", "followed", "measured")


class Course(Plain, frozen=True):
    """A tract's volume in ml, and its median length and least distance from any damage in mm."""

    volume: float
    length: float
    distance: float | None


class RunTractsNotes(Plain, frozen=True):
    """What the record of one run's tracts stores.

    `damage` holds the volumes of the lesion and of the cavity in ml. `cut_off` names the tracts
    that leave the image.
    """

    warnings: list[str]
    is_hcp1065: bool = False
    damage: dict[str, float] = field(default_factory=dict)
    hits: tuple[Hit, ...] = ()
    cut_off: tuple[str, ...] = ()
    courses: dict[str, Course] | None = None
    doubtful: tuple[str, ...] = ()  # the tracts whose place is uncertain
    lesion_file: LesionFile | None = None
    unresolved: tuple[str, ...] = ()  # the tracts that are too thin for the voxels
    outcomes: dict[str, int] = field(default_factory=dict)  # how many tracts had each of OUTCOMES


@dataclass(frozen=True)
class StoredTracts:
    """The finished tracts of one fit. `damaged` marks its lesion and cavity on the run's grid."""

    fit: StoredFit
    record: Record[RunTractsNotes]
    damaged: Array
