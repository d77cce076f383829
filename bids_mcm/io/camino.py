"""A Camino scheme file, for its pulse timings and echo times."""

from pathlib import Path

import numpy as np

from bids_mcm.io.text import read_numbers
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

GYROMAGNETIC_RATIO = 2.6752e8  # rad/s/T
SMALL_DELTA, BIG_DELTA, ECHO_TIME = 5, 4, 6


def read_scheme_file(path: Path, bvals: Array, kept: Array) -> Array:
    """Read a Camino scheme file, and check it against the run's b-values in s/mm².

    `kept` marks the file's volumes that are used, and `bvals` belongs to those. The result has
    shape (kept volumes, 7), with the columns x, y, z, |G| in T/m, and Δ, δ and TE in seconds.
    """
    table = read_numbers(path, headers=("VERSION",))
    if table.shape != (len(kept), 7):
        raise DataError(
            f"{path} must have a row of x, y, z, |G|, Δ, δ and TE for each of the {len(kept)} "
            f"volumes, but has {table.shape[0]} rows of {table.shape[1]}."
        )
    table = table[kept]
    small, big = table[:, SMALL_DELTA], table[:, BIG_DELTA]
    implied = np.square(GYROMAGNETIC_RATIO * table[:, 3] * small) * (big - small / 3) / 1e6
    bad = np.flatnonzero(
        ~np.isclose(implied, bvals, rtol=0.15, atol=100) | ~np.isfinite(table[:, ECHO_TIME])
    )
    if bad.size:
        raise DataError(
            f"Row {bad[0]} of {path} (counting from 0) gives b = {implied[bad[0]]:.0f} s/mm², but "
            f"the run has {bvals[bad[0]]:.0f}. The file must follow the run's volumes, in T/m and "
            "seconds."
        )
    return table
