"""Tables that may be larger than the memory that a job was granted."""

import math
import mmap
import tempfile
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray


@dataclass(frozen=True)
class Scratch:
    """Allocates arrays in memory, or in a temporary file in `folder` if they exceed `most_bytes`.

    The file has no name, and disappears with the process.
    """

    most_bytes: float = math.inf
    folder: Path | None = None

    def empty(self, *shape: int) -> NDArray[np.float32]:
        """Allocate an uninitialised float32 array of this shape."""
        if 4 * math.prod(shape) <= self.most_bytes:
            return np.empty(shape, np.float32)
        with tempfile.TemporaryFile(dir=self.folder) as file:
            # Written out, so that a full disk is an error here and not a crash when the array is
            # filled.
            for _ in range(0, 4 * math.prod(shape), 2**20):
                file.write(bytes(2**20))
            file.flush()
            return np.ndarray(shape, np.float32, mmap.mmap(file.fileno(), 0))


def release(array: NDArray[np.float32]) -> None:
    """Let the system free the memory pages of an array that `Scratch` keeps in a file.

    The values stay in the file. Any other array is left alone.
    """
    owner: object = array
    while isinstance(owner, np.ndarray):
        owner = owner.base
    if (
        isinstance(owner, mmap.mmap)
        and hasattr(mmap, "MADV_DONTNEED")
        and not isinstance(array, np.memmap)
    ):
        owner.madvise(mmap.MADV_DONTNEED)


def column_of(table: NDArray[np.float32], index: int) -> NDArray[np.float32]:
    """Copy one column of a table in parts, so that a table on disk takes little memory."""
    column = np.empty(len(table), np.float32)
    step = max(2**22 // table.shape[1], 1)
    for first in range(0, len(table), step):
        column[first : first + step] = table[first : first + step, index]
        release(table)
    return column
