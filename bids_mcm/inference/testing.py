"""The result of a test, its p-values and their corrections, and the z-test of one participant's weights."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_mcm.core.mixture import Array

# Weights saturate at 0 and 1, where a few equal values have no spread. None is trusted more finely than this.
LEAST_SPREAD = 0.1
FEWEST_PARTICIPANTS = 3
SMALLEST_P = 1e-37  # within float32


@dataclass(frozen=True)
class Test:
    """One value for each voxel. Where `tested` is false, z is 0 and p is 1."""

    effect: Array
    variance: Array
    z: Array
    p: Array
    tested: Array

    @property
    def q(self) -> Array:
        q = np.ones_like(self.p)
        q[self.tested] = benjamini_hochberg(self.p[self.tested])
        return q


@dataclass(frozen=True)
class GroupTest(Test):
    """Also the studentised effect `t`, and the family-wise p by TFCE, which is 1 where nothing was tested."""

    t: Array
    pfwe: Array

    @classmethod
    def of_nothing(cls, count: int) -> "GroupTest":
        effect, variance, z, t = np.zeros((4, count))
        return cls(effect, variance, z, np.ones(count), np.zeros(count, bool), t, np.ones(count))


def student_tail(t: Array, freedom: Array) -> Array:
    """The chance of passing |t| on one side."""
    return special.stdtr(freedom, -np.abs(t))


def p_and_z(tail: Array, t: Array, tested: Array, two_sided: bool) -> tuple[Array, Array]:
    """p, and the normal deviate with the same `tail` beyond it and the sign of t."""
    p = 2 * tail if two_sided else np.where(t > 0, tail, 1 - tail)
    z = -np.sign(t) * special.ndtri(np.maximum(tail, np.finfo(float).tiny))
    return np.where(tested, np.maximum(p, SMALLEST_P), 1), np.where(tested, z, 0)


def family_wise_p(enhanced: Array, maxima: Array) -> Array:
    """The share of maps whose largest TFCE reaches each value. The data's own map counts as one of them."""
    below = np.searchsorted(np.sort(maxima), enhanced * (1 - 1e-3))  # rounding must not part equal values
    return 1 - below / (len(maxima) + 1)


def benjamini_hochberg(p: Array) -> Array:
    """Written out because importing scipy.stats takes longer than most runs of this."""
    order = np.argsort(-p, kind="stable")
    q = np.empty_like(p)
    q[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return q


def participant_test(mean: Array, variance: Array, null: float, least_spread: float = LEAST_SPREAD) -> Test:
    """Is the weight above `null`? The replicates' own variance is the estimate's: it is not divided by B.

    z never takes the spread to be below `least_spread`. The variance that is returned has no such floor.
    """
    z = (mean - null) / np.maximum(np.sqrt(variance, dtype=float), least_spread)
    return Test(mean, variance, z, np.maximum(special.ndtr(-z), SMALLEST_P), np.ones(len(z), bool))
