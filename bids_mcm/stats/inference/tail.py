"""Family-wise p-values from a few resamples, by a fit to the upper tail of their maxima."""

import numpy as np

from bids_mcm.stats.inference.testing import family_wise_p
from bids_mcm.utils.arrays import Array

TAIL_SHARE = 0.25


def tail_fitted_p(enhanced: Array, maxima: Array, resamples: int) -> Array:
    """As `family_wise_p` would give with `resamples` maxima, of which these are the first.

    Below the largest quarter of the maxima, p is counted. Above its start u it follows Pareto's
    tail, p(x) = p(u) · (x / u)^(−α), with α by Hill's estimator (1975). That is heavier than the
    true tail far out, so the smallest p-values err on the large side.
    """
    counted = family_wise_p(enhanced, maxima)
    ordered = np.sort(maxima)
    size = int(TAIL_SHARE * len(maxima))
    start = ordered[-size - 1]
    if not 0 < start < ordered[-size]:  # a small design, whose few maxima repeat
        return counted
    exponent = 1 / np.log(ordered[-size:] / start).mean()
    fitted = (size + 1) / (len(maxima) + 1) * (np.maximum(enhanced, start) / start) ** -exponent
    return np.where(enhanced > start, np.maximum(fitted, 1 / (resamples + 1)), counted)
