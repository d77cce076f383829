"""A label image for --atlas, with the table that names its regions."""

from collections import Counter
from pathlib import Path

import numpy as np

from bids_mcm.io.derivatives import sidecar
from bids_mcm.io.digests import file_digest
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import read_labels
from bids_mcm.io.tables import read_rows
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError


def read_atlas(path: Path, grid: Grid) -> tuple[Array, dict[int, str]]:
    """Read a label image, and the table beside it that names its regions.

    Returns
    -------
    labels : ndarray of int, of shape `grid.shape`
        Each voxel's region, or 0.
    names : dict
        The name of each label. Regions that share a name have their label added to it.
    """
    labels = read_labels(path, grid)
    if np.abs(labels - labels.round()).max() > 0.05:
        raise DataError(
            f"The labels of {path} must be whole numbers. Resample an atlas by nearest neighbour "
            "only."
        )
    table = _atlas_table(path)
    rows = read_rows(table, "index")[1] if table else []
    try:
        names = {int(float(row["index"])): row.get("name", row.get("label", "")) for row in rows}
    except (ValueError, OverflowError):
        raise DataError(
            f"The column index of {table} must hold the atlas's labels, as whole numbers."
        ) from None
    uses = Counter(names.values())
    distinct = {
        label: f"{name} ({label})" if name and uses[name] > 1 else name
        for label, name in names.items()
    }
    return labels.round().astype(np.int64), distinct


def atlas_digests(path: Path) -> list[str | None]:
    """Return the checksums of an --atlas image and of its table of names (None if it has none)."""
    table = _atlas_table(path)
    return [file_digest(path), file_digest(table) if table else None]


def _atlas_table(path: Path) -> Path | None:
    """Find the TSV file that names an atlas's labels, or return None.

    A table that serves several spaces or resolutions leaves those entities out of its name.
    """
    own = {*sidecar(path).stem.split("_")}
    tables = [sidecar(path).with_suffix(".tsv")]
    tables += sorted(
        (each for each in path.parent.glob("*dseg.tsv") if {*each.stem.split("_")} <= own),
        key=lambda each: -len(each.name),
    )
    return next((table for table in tables if table.is_file()), None)
