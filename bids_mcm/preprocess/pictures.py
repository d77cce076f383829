"""The two images by which a report shows a scan before and after its preprocessing."""

from collections.abc import Iterable

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index
from bids_mcm.utils.arrays import Array


def shell_pictures(volumes: Iterable[Array], scheme: Scheme) -> Array:
    """Compute the two images by which a report shows a scan before and after preprocessing.

    Parameters
    ----------
    volumes : iterable of ndarray of shape (X, Y, Z)
        All volumes of the scan in turn. Values that are not finite count as 0.
    scheme : Scheme
        Their gradients.

    Returns
    -------
    ndarray of shape (2, X, Y, Z)
        The last volume of the lowest weighted shell, and the standard deviation over that shell's
        volumes, both in the scan's units.
    """
    is_shown = shell_index(scheme) == 1
    shown = (volume for volume, used in zip(volumes, is_shown, strict=True) if used)
    for number, last in enumerate(shown):
        if not np.isfinite(last).all():
            last = np.nan_to_num(last, posinf=0, neginf=0)
        if not number:
            first, total, squares = last, np.zeros_like(last), np.zeros_like(last)
        # Differences from the first volume keep the variance exact enough in float32.
        difference = last - first
        total += difference
        squares += np.square(difference, out=difference)
    variance = squares / int(is_shown.sum()) - np.square(total / int(is_shown.sum()))
    return np.stack([last, np.sqrt(np.maximum(variance, 0))])
