"""Divide maps on a graph into basins, sixteen maps at a time with one in each vector lane.

A basin holds the elements from which the steepest ascent of |z|, among neighbours of one sign, ends
at the same peak. At any threshold, what remains of a basin is connected. Clusters are therefore
unions of basins, and TFCE need not look at the graph's edges again.
"""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray

from bids_mcm.core.arguments import ArrayOf, Floats1, Floats2, Floats3, Ints1
from bids_mcm.core.compiler import helper, inline, kernel
from bids_mcm.core.lanes import (
    WIDTH,
    Lanes,
    Rows,
    as_rows,
    bits,
    gather,
    maximum,
    minimum,
    splat,
    stack_rows,
    where,
)
from bids_mcm.core.mixture import aligned_rows

# Half the size of other integers, and unsigned so that indexing needs no test for negative numbers.
Indices = Annotated[NDArray[np.uint32], ArrayOf(np.uint32, 1)]
MOST_ELEMENTS = 2**24  # The lanes hold indices as float32.
# The columns of an entry.
HEIGHT, LOWEST, HIGHEST = 0, 1, 2


class Neighbours(NamedTuple):
    """A symmetric graph. The neighbours of element e are `indices[starts[e] : starts[e + 1]]`."""

    starts: Indices
    indices: Indices


class Entries(NamedTuple):
    """A list of entries for each of some maps, as `find_basins` describes them."""

    rows: Floats3  # (maps, room, 3)
    lengths: Ints1  # the number of entries of each map


def find_basins(maps: Floats2, neighbours: Neighbours) -> Entries:
    """List each map's elements with their heights and the basins that meet at them.

    Parameters
    ----------
    maps : ndarray of float32, shape (maps, elements)
        At most 16 maps of a statistic z.
    neighbours : Neighbours
        The graph of the elements.

    Returns
    -------
    Entries
        For each map, one entry for each element: its |z|, and the lowest and the highest number of
        a basin among itself and its higher neighbours of the same sign. Basins are numbered from 1.
        Where more than two basins meet, further entries after those name the other pairs.
    """
    elements = maps.shape[1]
    if elements > MOST_ELEMENTS:
        raise ValueError(f"A map can have at most {MOST_ELEMENTS:,} elements, not {elements:,}.")
    degree = int(np.diff(neighbours.starts).max(initial=0))
    scratch = aligned_rows(2 * elements + degree)
    lengths = np.empty(len(maps), np.int64)
    room = elements + elements // 2
    while True:
        entries = Entries(np.empty((len(maps), room, 3), np.float32), lengths)
        _find_basins(maps, neighbours, scratch, entries)
        if lengths.max() <= room:
            return entries
        room = int(lengths.max())


@kernel
def _find_basins(maps: Floats2, neighbours: Neighbours, scratch: Floats1, entries: Entries) -> None:
    """Count all entries, and write those for which there is room."""
    elements = maps.shape[1]
    z = as_rows(scratch)
    labels = z + elements
    touched = labels + elements
    for element in range(elements):
        for lane in range(len(maps)):
            z[element, lane] = maps[lane, element]
    _point_uphill(z, neighbours, labels)
    _follow_to_peaks(labels, elements)
    entries.lengths[:] = elements
    _list_meetings(z, labels, neighbours, touched, entries.rows, entries.lengths)


@inline
def _signs(z: Lanes) -> Lanes:
    return where(z < 0.0, -1.0, 1.0)


@helper
def _point_uphill(z: Rows, neighbours: Neighbours, labels: Rows) -> None:
    """Label each element with its highest neighbour's index, and each peak with minus its number.

    Of two equal elements the earlier counts as higher, so that a plateau has few peaks.
    """
    peaks = splat(0.0)
    for element in range(len(neighbours.starts) - 1):
        signs = _signs(z[element])
        highest = abs(z[element])
        uphill = splat(-1.0)
        for k in range(neighbours.starts[element], neighbours.starts[element + 1]):
            neighbour = np.int64(neighbours.indices[k])
            height = signs * z[neighbour]
            is_higher = height >= highest if neighbour < element else height > highest
            uphill = where(is_higher, np.float32(neighbour), uphill)
            highest = maximum(height, highest)
        is_peak = uphill < 0.0
        peaks += where(is_peak, 1.0, 0.0)
        labels[element] = where(is_peak, -peaks, uphill)


@helper
def _follow_to_peaks(labels: Rows, elements: int) -> None:
    """Replace each index by the label that it points at, until only the peaks' labels are left.

    Passes in alternating directions shorten the paths fastest.
    """
    lanes = stack_rows(1)
    for lane in range(WIDTH):
        lanes[0, lane] = lane
    forwards = True
    unfinished = 1
    while unfinished:
        unfinished = 0
        for n in range(elements):
            element = n if forwards else elements - 1 - n
            label = labels[element]
            if bits(label >= 0.0):
                label = where(
                    label < 0.0, label, gather(labels, WIDTH, maximum(label, 0.0), lanes[0])
                )
                labels[element] = label
                unfinished |= bits(label >= 0.0)
        forwards = not forwards


@helper
def _list_meetings(
    z: Rows, labels: Rows, neighbours: Neighbours, touched: Rows, entries: Floats3, lengths: Ints1
) -> None:
    entry = stack_rows(3)
    for element in range(len(neighbours.starts) - 1):
        signs = _signs(z[element])
        height = abs(z[element])
        least = maximum(height, 1e-30)  # Zeros connect nothing.
        own = lowest = highest = -labels[element]
        first = np.int64(neighbours.starts[element])
        degree = np.int64(neighbours.starts[element + 1]) - first
        for k in range(degree):
            neighbour = np.int64(neighbours.indices[np.uint64(first + k)])
            touched[k] = where(signs * z[neighbour] >= least, -labels[neighbour], own)
            lowest = minimum(touched[k], lowest)
            highest = maximum(touched[k], highest)
        entry[HEIGHT], entry[LOWEST], entry[HIGHEST] = height, lowest, highest
        for lane in range(len(entries)):
            _store(entry, lane, entries, element)

        # Each basin between those two is paired with the highest, in rising order.
        while True:
            following = where(own > entry[LOWEST], own, highest)
            for k in range(degree):
                following = minimum(
                    where(touched[k] > entry[LOWEST], touched[k], highest), following
                )
            entry[LOWEST] = following
            lanes = bits((following < highest) & (height > 0.0))
            if not lanes:
                break
            for lane in range(len(entries)):
                if lanes >> lane & 1:
                    if lengths[lane] < entries.shape[1]:
                        _store(entry, lane, entries, lengths[lane])
                    lengths[lane] += 1


@inline
def _store(entry: Rows, lane: int, entries: Floats3, place: int) -> None:
    for column in range(3):
        entries[np.uint64(lane), np.uint64(place), column] = entry[column, lane]
