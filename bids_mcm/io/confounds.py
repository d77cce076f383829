"""How much a head moved, from the confounds table that QSIPrep or our own preprocessing wrote."""

from collections.abc import Sequence
from pathlib import Path
from statistics import fmean

from bids_mcm.io.runs import Folders, Part, split_name
from bids_mcm.io.tables import read_rows
from bids_mcm.utils.errors import DataError

# The endings of the tables' names, the best first, and the column of each that holds the
# displacement.
COLUMNS = {
    "_desc-confounds_timeseries.tsv": "framewise_displacement",
    "_confounds.tsv": "framewise_displacement",
    "_desc-image_qc.tsv": "mean_fd",
    "_desc-ImageQC_dwi.csv": "mean_fd",
}


def find_confounds_tables(part: Part) -> list[Path]:
    """Find the tables that record the head motion in a preprocessed diffusion image.

    The image's folder is searched for *_desc-confounds_timeseries.tsv, then for the *_confounds.tsv
    of older QSIPrep versions, and then for QSIPrep's image quality tables. A table must have the
    BIDS entities of the image `part`, apart from space, res and desc. For an image that was merged
    from several scans, the tables of those scans are returned. The list is empty if none is found.
    """
    source = {key: value for key, value in part.entities.items() if key not in ("space", "res")}
    folders = Folders()
    folder = part.image.parent
    for ending in COLUMNS:
        tables = {
            path: split_name(path)[0]
            for path in folders.files(folder)
            if path.name.endswith(ending)
        }
        tables = {
            path: {k: v for k, v in own.items() if k not in ("space", "desc")}
            for path, own in tables.items()
        }
        exact = [path for path, own in tables.items() if own == source]
        if found := exact or [path for path, own in tables.items() if _was_merged(own, source)]:
            return found
    return []


def _was_merged(table: dict[str, str], image: dict[str, str]) -> bool:
    """Return whether a motion table belongs to one of the scans that were merged into an image.

    Its BIDS entities must be the image's, plus only dir, run or acq.
    """
    return image.items() < table.items() and table.keys() - image.keys() <= {"dir", "run", "acq"}


def mean_displacement(paths: Sequence[Path]) -> float | None:
    """Compute the mean framewise displacement in mm, pooled over the rows of some motion tables.

    Missing values are left out. So are zeros, unless all values are zero, because QSIPrep writes 0
    for the first volume of each run that it concatenates.

    Parameters
    ----------
    paths : sequence of Path
        The tables from `find_confounds_tables`. Their column `framewise_displacement` is read, or
        `mean_fd` in an image quality table.

    Returns
    -------
    float or None
        The mean. It is None if there are no values, or if any one of the tables is malformed, lacks
        the column or has text in it, even if the other tables can be read.
    """
    columns = {
        path: name
        for path in paths
        for ending, name in COLUMNS.items()
        if path.name.endswith(ending)
    }
    try:
        steps = [
            float(row[name]) for path, name in columns.items() for row in read_rows(path, name)[1]
        ]
        # QSIPrep writes 0 at the first volume of each run that it joins, where it measured nothing.
        return fmean([step for step in steps if step] or steps)
    except (DataError, ValueError):
        return None
