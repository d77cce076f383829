"""Pulse timings, checked and in seconds."""

from typing import Any

import numpy as np

from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError


def pulse_timings(small: Any, big: Any, weighted: Array, source: str) -> Array:
    """Check the pulse duration δ and separation Δ, and return them in seconds as (volumes, 2).

    `small` (δ) and `big` (Δ) are each one number, or one per volume. No pulse lasts a second, so
    values above 1 are taken to be in ms. Volumes that are not `weighted` get zeros. `source` names
    the origin of the timings in error messages.
    """
    try:
        timings = np.column_stack(
            [np.broadcast_to(np.array(each, float), len(weighted)) for each in (small, big)]
        )
    except (ValueError, TypeError):
        raise DataError(
            f"The pulse timings in {source} must be numbers: one, or one for each of the "
            f"{len(weighted)} volumes."
        ) from None
    timings = np.where(weighted[:, None], timings, 0)
    timings /= np.where(timings.max(axis=0) > 1, 1000, 1)
    small, big = timings[weighted].T
    if not ((small > 0) & (small <= big) & (big <= 1)).all():
        raise DataError(
            f"The pulse timings in {source} must have 0 < δ ≤ Δ for every weighted volume."
        )
    return timings
