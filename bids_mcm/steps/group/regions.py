"""Mean weights by region of an atlas."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.io.derivatives import STAMP
from bids_mcm.io.draft import Draft
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import read_labels
from bids_mcm.io.tables import Cell, add_table
from bids_mcm.steps.group.tables import CohortMaps
from bids_mcm.steps.measures import Quantity


def read_atlas(path: Path, grid: Grid) -> Array:
    labels = read_labels(path, grid)
    if np.abs(labels - labels.round()).max() > 0.05:
        raise DataError(f"The labels of {path} must be whole numbers. Resample an atlas by nearest neighbour only.")
    return labels.round().astype(int)


def write_regions(draft: Draft, maps: CohortMaps, weights: Sequence[Quantity], atlas_file: Path) -> None:
    """One table by participant and region, and one of its means by region."""
    atlas = read_atlas(atlas_file, maps.cohort.space.grid)
    about = {"voxels": "Fitted voxels in the region."} | {each.name: f"Mean {each.about}." for each in weights}
    people: list[dict[str, Cell]] = []
    by_region: dict[int, list[list[float]]] = {}
    for label, runs in maps.cohort.people.items():
        values = maps.mean(runs, "weights", atlas > 0)
        fitted = np.isfinite(values[:, 0])
        regions, index, sizes = np.unique(atlas[atlas > 0][fitted], return_inverse=True, return_counts=True)
        means = [np.bincount(index, column) / sizes for column in values[fitted].T]
        for region, *figures in zip(regions.tolist(), sizes.tolist(), *means, strict=True):
            people.append(
                {"participant_id": f"sub-{label}", "region": region, **dict(zip(about, figures, strict=True))}
            )
            by_region.setdefault(region, []).append(figures)
    rows = [
        {"region": region, **dict(zip(about, np.mean(figures, axis=0), strict=True)), "participants": len(figures)}
        for region, figures in sorted(by_region.items())
    ]
    names, columns = maps.cohort.names, {"region": "The label in the atlas."} | about
    add_table(draft, names.table("participants"), {"participant_id": "The participant."} | columns, people, STAMP)
    add_table(draft, names.table("regions"), columns | {"participants": "How many the means are over."}, rows, STAMP)
