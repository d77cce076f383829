"""When the resampling of a large map may stop early, and its family-wise p-values if it does."""

import numpy as np
from scipy import special

from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL, family_wise_p
from bids_mcm.utils.arrays import Array

TAIL_SHARE = 0.25
# Resampling may stop if no more than this share of the significant elements is still in doubt.
MOST_IN_DOUBT = 0.05
# A large map of Akaike weights stops after this share of the resamples, even if more is in doubt.
SHARE_FOR_WEIGHTS = 0.25


def has_nothing_significant(enhanced: Array, maxima: Array) -> bool:
    """Return whether resampling can stop because nothing in a map will be significant.

    That is so once enough of the resamples' `maxima` have exceeded the map's largest TFCE, in
    `enhanced`. With a family-wise p of 0.05, that many would do so once in a hundred maps. This is
    sequential stopping as by Besag and Clifford (1991).
    """
    passed = int((maxima >= enhanced.max()).sum())
    return bool(passed and special.bdtrc(passed - 1, len(maxima), FAMILY_WISE_LEVEL) < 0.01)


def has_clear_boundary(enhanced: Array, maxima: Array) -> bool:
    """Whether few of a map's values lie where the threshold of significance may still move.

    The threshold is a quantile of the resamples' `maxima`. Their order statistics give its 90%
    confidence interval.
    """
    expected = FAMILY_WISE_LEVEL * len(maxima)
    margin = special.ndtri(0.95) * np.sqrt(expected * (1 - FAMILY_WISE_LEVEL))
    descending = np.sort(maxima)[::-1]
    surely = (enhanced > descending[max(int(expected - margin) - 1, 0)]).sum()
    possibly = (enhanced > descending[int(expected + margin)]).sum()
    return bool(surely and possibly - surely <= MOST_IN_DOUBT * surely)


def tail_fitted_p(enhanced: Array, maxima: Array, resamples: int) -> Array:
    """Estimate family-wise p-values from the `maxima` of a few resamples, by fitting their tail.

    `enhanced` is the map's TFCE, and no p is below 1 / (`resamples` + 1). Below the largest quarter
    of the maxima, p is counted. Above its start u it follows Pareto's tail, p(x) = p(u) ·
    (x / u)^(−α), with α by Hill's estimator (1975). Far out, that is heavier than the true tail.
    Near 0.05 it errs both ways, which is why it serves only maps that have few values there.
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
