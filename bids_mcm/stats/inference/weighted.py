"""One family-wise error rate over elements that have unequal shares of it.

Each element's p-value is divided by its share, and the smallest quotient is compared with those of
the resamples. This is the single-step method of Westfall and Young (1993), with weights.

An element is whatever is tested, such as a voxel, a fascicle or a tract.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_mcm.stats.inference.regression import nearly_normal
from bids_mcm.stats.inference.resampling import Problem, ResamplingOptions, resampled_maxima
from bids_mcm.stats.inference.testing import GroupTest
from bids_mcm.utils.arrays import Array

# Resamples are fitted in single precision, so heights within this share of each other are ties.
_TIE = 3e-4


@dataclass(frozen=True)
class WeightedNull:
    """The null distribution of the largest weighted statistic, for a weighted family-wise
    correction.

    An element's score is log(share / p), where p is its one-sided p-value.
    """

    maxima: Sequence[Array]
    tail: str

    @classmethod
    def of(cls, problem: Problem, shares: Array, options: ResamplingOptions) -> "WeightedNull":
        """Resample a test whose elements have these `shares` (elements,) of the family-wise error
        rate.

        The shares should have few distinct values. An element with a share of 0 is not part of the
        family.
        """
        distinct = np.unique(shares[shares > 0])
        by_scheme = resampled_maxima(problem, shares == distinct[:, None], options)
        maxima = [scores(each, distinct).max(axis=1, initial=-np.inf) for each in by_scheme]
        return cls(maxima, problem.tail)

    def pfwe(self, test: GroupTest, shares: Array) -> Array:
        """The family-wise p-value of each element of a test, which is 1 outside the family."""
        own = scores(_heights(test, self.tail) * (1 - _TIE), shares)
        below = np.min([np.searchsorted(np.sort(each), own) for each in self.maxima], axis=0)
        return np.where(test.tested, 1 - below / (len(self.maxima[0]) + 1), 1)


def scores(heights: Array, shares: Array | float) -> Array:
    """Return log(share / p) for z-scores `heights`, the statistic of a weighted family-wise test.

    `shares` are the elements' shares of the error rate, and a share of 0 gives minus infinity.
    """
    with np.errstate(divide="ignore"):
        return np.asarray(np.log(shares) - special.log_ndtr(-np.asarray(heights, float)))


def _heights(test: GroupTest, tail: str) -> Array:
    """Convert a test's t or F to z-scores on the tested side, as the resampled statistics are."""
    if test.effect.ndim > 1:
        columns = test.effect.shape[1]
        wald = test.statistic * columns * (test.freedom + columns - 1) / test.freedom
        return np.maximum(nearly_normal(np.sqrt(wald), test.freedom, columns), 0)
    z = nearly_normal(test.statistic, test.freedom)
    return np.maximum({"both": np.abs(z), "greater": z, "less": -z}[tail], 0)
