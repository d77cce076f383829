"""How much a head moved, from the confounds table that QSIPrep or our own preprocessing wrote."""

from pathlib import Path
from statistics import fmean

from bids_mcm.errors import DataError
from bids_mcm.io.runs import Part, join_entities
from bids_mcm.io.tables import read_rows

DISPLACEMENT = "framewise_displacement"


def find_confounds_table(part: Part) -> Path | None:
    """QSIPrep's lies beside its image and names no space. Old versions use the shorter ending."""
    source = join_entities({key: value for key, value in part.entities.items() if key not in ("space", "res")})
    paths = (part.image.with_name(f"{source}_{ending}.tsv") for ending in ("desc-confounds_timeseries", "confounds"))
    return next((path for path in paths if path.is_file()), None)


def mean_displacement(path: Path) -> float | None:
    """The mean framewise displacement in mm, or None if the table has none that can be read."""
    try:
        return fmean(map(float, (row[DISPLACEMENT] for row in read_rows(path, DISPLACEMENT)[1])))
    except (DataError, ValueError):
        return None
