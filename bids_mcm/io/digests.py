"""SHA-256 checksums (digests), which show whether an input has changed, wherever it is moved."""

import hashlib
import json
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

import numpy as np

from bids_mcm.io.atomic import as_json, write_text
from bids_mcm.io.text import read_json, require_file
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import UserError

# Digests by the file's stamp, which any change to the file changes too.
_known: dict[str, str] = {}
_used: set[str] = set()


def file_digest(path: Path) -> str:
    """Return a file's SHA-256 digest. It is computed again only if the file has changed."""
    stamp = _stamp(path)
    found = _known.get(stamp or "")
    if not found:
        with require_file(path).open("rb") as file:
            found = hashlib.file_digest(file, "sha256").hexdigest()
    if stamp:
        _known[stamp] = found
        _used.add(stamp)
    return found


def _stamp(path: Path) -> str | None:
    """Identify a file's present state by its name, size, inode and times.

    Return None for a file so new that another change within the same tick of the clock would go
    unseen.
    """
    try:
        status = path.stat()
    except OSError:
        return None
    tick = 2e7 if status.st_ctime_ns % 10**9 else 2e9  # some file systems count whole seconds
    stamp = (
        f"{path.name} {status.st_size} {status.st_ino} {status.st_mtime_ns} {status.st_ctime_ns}"
    )
    return stamp if abs(time.time_ns() - status.st_ctime_ns) > tick else None


@contextmanager
def remembering_digests(file: Path) -> Iterator[None]:
    """Cache the checksums of input files in `file`, so that later commands need not reread them."""
    earlier = {}
    with suppress(UserError):
        earlier = {
            stamp: found for stamp, found in read_json(file).items() if isinstance(found, str)
        }
    _known.update(earlier)
    _used.clear()
    yield
    if _used - earlier.keys():
        write_text(file, as_json(earlier | {stamp: _known[stamp] for stamp in sorted(_used)}))


def digest(content: object) -> str:
    """Return the SHA-256 digest of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def array_digest(values: Array) -> str:
    """Return the SHA-256 digest of an array's bytes in C order, without its shape."""
    return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()


def mask_digest(mask: Array, affine: Array) -> str:
    """Return a digest of a mask's voxels, its shape and its affine."""
    return digest([array_digest(np.packbits(mask)), mask.shape, affine.round(4).tolist()])
