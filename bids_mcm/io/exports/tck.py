"""MRtrix's format for streamlines, whose points are in world mm."""

import zlib
from pathlib import Path

import numpy as np

from bids_mcm.utils.arrays import Array

_HEADER_BYTES = 128


def write_tck(path: Path, points: Array, counts: Array, step: float) -> None:
    """Write streamlines as a .tck file.

    nibabel's writer takes streamlines one by one, which costs more than tracking them.

    Parameters
    ----------
    path : Path
        The file to write.
    points : (points, 3) array
        The points of all streamlines in turn, in world (RAS+) mm.
    counts : (streamlines,) array
        The number of points in each streamline.
    step : float
        The distance between successive points, in mm.
    """
    # A row of NaN ends each streamline, and a row of infinity the file.
    rows = np.insert(points, np.cumsum(counts), np.nan, axis=0)
    data = np.vstack([rows, np.full(3, np.inf)]).astype("<f4").tobytes()
    # MRtrix pairs a file with its scalar files by the timestamp. A checksum serves that purpose,
    # and lets the same streamlines give the same bytes.
    header = (
        f"mrtrix tracks\ncount: {len(counts)}\nstep_size: {step:g}\n"
        f"timestamp: {zlib.crc32(data)}\ndatatype: Float32LE\nfile: . {_HEADER_BYTES}\nEND\n"
    )
    with path.open("wb") as file:
        file.write(header.encode().ljust(_HEADER_BYTES, b"\0"))
        file.write(data)


def read_first(path: Path, count: int, most_points: int) -> list[Array]:
    """Read the first `count` streamlines that `write_tck` wrote, as arrays of shape (points, 3).

    None of them may have more than `most_points` points. The rest of the file is not read.
    """
    numbers = np.fromfile(path, "<f4", 3 * count * (most_points + 1), offset=_HEADER_BYTES)
    rows = numbers.reshape(-1, 3)
    ends = np.flatnonzero(np.isnan(rows[:, 0]))[:count]
    return [rows[first:end] for first, end in zip(np.append(0, ends + 1), ends, strict=False)]
