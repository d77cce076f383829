"""Which values stand out from the rest."""

import numpy as np

from bids_mcm.utils.arrays import Array
from bids_mcm.utils.robust import robust_spread

OUTLIER_Z = 3.5
FEWEST_FOR_OUTLIERS = 4


def outliers(values: Array, least_spread: float) -> Array:
    """By the distance from the median, in robust standard deviations of at least `least_spread`."""
    if len(values) < FEWEST_FOR_OUTLIERS:
        return np.zeros(len(values), bool)
    distance = np.abs(values - np.median(values))
    return distance > OUTLIER_Z * max(robust_spread(distance), least_spread)
