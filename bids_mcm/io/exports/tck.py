"""MRtrix's format for streamlines, whose points are in world mm."""

from pathlib import Path

import numpy as np

from bids_mcm.utils.arrays import Array

_HEADER_BYTES = 128


def write_tck(path: Path, points: Array, counts: Array, step: float) -> None:
    """A row of NaN ends each streamline, and a row of infinity the file.

    nibabel's writer takes them one by one, which costs more than tracking them.
    """
    header = (
        f"mrtrix tracks\ncount: {len(counts)}\nstep_size: {step:g}\ndatatype: Float32LE\n"
        f"file: . {_HEADER_BYTES}\nEND\n"
    )
    rows = np.insert(points, np.cumsum(counts), np.nan, axis=0)
    with path.open("wb") as file:
        file.write(header.encode().ljust(_HEADER_BYTES, b"\0"))
        file.write(np.vstack([rows, np.full(3, np.inf)]).astype("<f4").tobytes())
