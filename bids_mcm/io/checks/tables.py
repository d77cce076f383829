"""Check gradient tables for wrong units, and against each other and the image."""

from typing import NamedTuple

import numpy as np

from bids_mcm.fitting.acquisition.scheme import LARGEST_B, SHELL_GAP
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

# A table whose largest b-value is under this, yet has several weighted directions, is in ms/µm².
SMALLEST_B = 50.0
FEWEST_DIRECTIONS = 6
# GE's scanners can add this to a b-value, which then lies less than HIGHEST_B above it.
GE_OFFSET, HIGHEST_B = 1e9, 1e5
SAME_DIRECTION_DEGREES = 1.0
# A b0 is this much brighter than a trace image, and its voxels differ from another b0's by less
# than this share.
B0_CONTRAST, B0_DIFFERENCE = 1.1, 0.3


class BValues(NamedTuple):
    """A run's b-values in s/mm². The file had them in `unit`, and perhaps with GE's offset."""

    values: Array
    unit: str = "s/mm²"
    had_offset: bool = False


def in_usual_units(bvals: Array) -> BValues:
    """Convert b-values to s/mm² from s/m² or ms/µm², or remove GE's offset, as their size suggests.

    Raise DataError if no one unit makes sense of them all.
    """
    large = bvals > LARGEST_B
    if large.any():
        excess = bvals[large] - GE_OFFSET
        if excess.min() >= 0 and SMALLEST_B <= excess.max() < HIGHEST_B:
            return BValues(bvals - GE_OFFSET * large, had_offset=True)
        if ((bvals > 2 * SMALLEST_B) & (bvals < HIGHEST_B)).any():
            raise DataError(
                f"some b-values look like s/mm², but others reach {bvals.max():g}. Write all in "
                "s/mm²."
            )
        return BValues(bvals * 1e-6, "s/m²")
    has_contrast = (
        bvals.min() < 0.1 * bvals.max() and (bvals > 0.1 * bvals.max()).sum() >= FEWEST_DIRECTIONS
    )
    return (
        BValues(bvals * 1e3, "ms/µm²")
        if bvals.max() < SMALLEST_B and has_contrast
        else BValues(bvals)
    )


def disagreement(bvals: Array, vectors: Array, table: Array, weighted: Array) -> str | None:
    """Describe how an MRtrix table (volumes, 4) differs from the .bval and .bvec, or return None.

    `vectors` are in world axes, and only the `weighted` volumes are compared.
    """
    if table.shape != (len(bvals), 4):
        return f"it has {table.shape[0]} rows of {table.shape[1]} for {len(bvals)} volumes"
    ours = np.nan_to_num(vectors[weighted])
    theirs = np.nan_to_num(table[weighted, :3])
    length, their_length = np.linalg.norm(ours, axis=1), np.linalg.norm(theirs, axis=1)
    cosine = np.abs((ours * theirs).sum(axis=1)) / np.maximum(length * their_length, 1e-12)
    angle = np.degrees(np.arccos(np.minimum(cosine, 1)))[length + their_length > 0].max(initial=0)
    if angle > SAME_DIRECTION_DEGREES:
        return f"directions differ by up to {angle:.0f}°"
    # Either file may have its b-values already multiplied by the squared lengths.
    their_b = table[weighted, 3]
    as_written = np.isclose(their_b, bvals[weighted], rtol=0.05)
    if not (
        as_written | np.isclose(their_b * their_length**2, bvals[weighted] * length**2, rtol=0.05)
    ).all():
        return "their b-values differ"
    return None


def unlabelled_b0(signal: Array, bvals: Array, is_b0: Array, undirected: Array) -> Array:
    """Mark the volumes that have a b-value and a zero vector (`undirected`), but are really b0s.

    `signal` is (voxels, volumes), of tissue. A trace image is as dim as its shell, and a map that
    the scanner derived, such as the ADC, does not look like a b0.
    """
    levels = signal.mean(axis=0)
    directed = ~is_b0 & ~undirected
    found = np.zeros(len(bvals), bool)
    reference = signal[:, is_b0].mean(axis=1) if is_b0.any() else None
    for volume in np.flatnonzero(undirected):
        gap = np.abs(bvals - bvals[volume])
        nearest = directed & (gap <= gap[directed].min() + SHELL_GAP)
        trace = signal[:, nearest].mean(axis=1)
        if levels[volume] < B0_CONTRAST * levels[nearest].mean():
            continue
        if reference is None:
            reference = signal[:, volume]
        from_b0, from_trace = (
            np.median(np.abs(signal[:, volume] - other)) for other in (reference, trace)
        )
        found[volume] = from_b0 < min(from_trace, B0_DIFFERENCE * np.median(reference))
    return found
