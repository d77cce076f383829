"""Which values stand out from the rest."""

import numpy as np

from bids_mcm.utils.arrays import Array
from bids_mcm.utils.robust import robust_spread

OUTLIER_Z = 3.5
FEWEST_FOR_OUTLIERS = 4


def outliers(values: Array, least_spread: float) -> Array:
    """Mark the `values` (n,) that lie over 3.5 robust standard deviations from their median.

    The standard deviation is 1.4826 times the median absolute deviation, but at least
    `least_spread`, in the units of `values`. The result is a boolean array (n,). Fewer than four
    values have no outliers.
    """
    if len(values) < FEWEST_FOR_OUTLIERS:
        return np.zeros(len(values), bool)
    distance = np.abs(values - np.median(values))
    return distance > OUTLIER_Z * max(robust_spread(distance), least_spread)
