"""SHA-256 digests, by which inputs are known wherever they lie."""

import hashlib
import json
from pathlib import Path

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.io.text import require_file


def file_digest(path: Path) -> str:
    with require_file(path).open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def digest(content: object) -> str:
    """Of anything that JSON can hold."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def array_digest(values: Array) -> str:
    return hashlib.sha256(np.ascontiguousarray(values).tobytes()).hexdigest()


def mask_digest(mask: Array, affine: Array) -> str:
    return digest([array_digest(np.packbits(mask)), mask.shape, affine.round(4).tolist()])
