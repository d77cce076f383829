"""The result of a test, its p-values and their corrections, and the z-test of one participant's
weights.

An element is whatever is tested, such as a voxel, a fascicle or a tract.
"""

from dataclasses import dataclass, fields, replace

import numpy as np
from scipy import special

from bids_mcm.utils.arrays import Array
from bids_mcm.utils.settings import WEIGHT_SPREAD

FEWEST_PARTICIPANTS, FEWEST_CONTROLS = 3, 5
FAMILY_WISE_LEVEL = 0.05
SMALLEST_P = 1e-37  # within float32


@dataclass(frozen=True)
class Test:
    """The result of a test, with one value for each element. Where `tested` is false, z is 0 and p
    is 1.
    """

    effect: Array
    variance: Array
    z: Array
    p: Array
    tested: Array

    @property
    def q(self) -> Array:
        """The p-values adjusted for the false discovery rate (Benjamini and Hochberg 1995)."""
        q = np.ones_like(self.p)
        q[self.tested] = benjamini_hochberg(self.p[self.tested])
        return q


@dataclass(frozen=True)
class GroupTest(Test):
    """The result of `test`, with one value for each element.

    Attributes
    ----------
    effect, variance : ndarray
        The contrast's estimate and its variance. For a contrast of several rows they have a column
        for each.
    statistic : ndarray
        t, or F for a contrast of several rows.
    freedom : ndarray
        Its degrees of freedom; for F those of the denominator.
    p, q, pfwe : ndarray
        Uncorrected, by Benjamini and Hochberg, and family-wise.
    z : ndarray
        The normal deviate with the same tail as `p`.
    spread : ndarray
        The standard deviation of the residuals.
    tested : ndarray of bool
        False where too few rows have a value. There p-values are 1 and the rest is 0.
    """

    statistic: Array
    freedom: Array
    spread: Array
    pfwe: Array

    def as_one_effect(self) -> "GroupTest":
        """Reduce an F-test's effects to the largest difference between any two groups, with a
        variance of NaN.
        """
        if self.effect.ndim == 1:
            return self
        return replace(
            self,
            effect=np.ptp(np.pad(self.effect, [(0, 0), (1, 0)]), axis=1),
            variance=np.nan * self.z,
        )

    def without_findings(self, elements: Array) -> "GroupTest":
        """Set the p-values to 1 in those of the marked elements that could be significant
        (|z| > 1).

        This cannot raise any error rate.
        """
        dropped = elements & (np.abs(self.z) > 1)
        return replace(self, p=np.where(dropped, 1, self.p), pfwe=np.where(dropped, 1, self.pfwe))

    def only(self, elements: Array) -> "GroupTest":
        """The results of the elements with these indices."""
        return GroupTest(*(getattr(self, each.name)[elements] for each in fields(GroupTest)))

    def excludes_zero(self) -> Array:
        """Whether each 95% confidence interval excludes zero; for an F-test, whether p ≤ 0.05."""
        if self.effect.ndim > 1:
            return np.asarray(self.tested & (self.p <= FAMILY_WISE_LEVEL))
        low, high = self.interval()
        return np.asarray(self.tested & (low * high > 0))

    def interval(self, level: float = 0.95) -> tuple[Array, Array]:
        """The lower and upper ends of each effect's two-sided confidence interval."""
        half = (special.stdtrit(self.freedom, 0.5 + level / 2) * np.sqrt(self.variance).T).T
        return self.effect - half, self.effect + half


def student_tail(t: Array, freedom: Array) -> Array:
    """Return the one-sided probability that Student's t with this `freedom` exceeds |t|."""
    return special.stdtr(freedom, -np.abs(t))


def p_and_z(tail: Array, t: Array, tested: Array, two_sided: bool) -> tuple[Array, Array]:
    """Convert one-sided `tail` probabilities to p-values, and to normal deviates with the sign of
    `t`.

    Elements that are not `tested` get p = 1 and z = 0.
    """
    p = 2 * tail if two_sided else np.where(t > 0, tail, 1 - tail)
    z = -np.sign(t) * special.ndtri(np.maximum(tail, np.finfo(float).tiny))
    return np.where(tested, np.maximum(p, SMALLEST_P), 1), np.where(tested, z, 0)


def family_wise_p(enhanced: Array, maxima: Array) -> Array:
    """Compute family-wise p-values: the share of resampled `maxima` that reach each statistic.

    The shapes are (resamples,) and (elements,). The data's own map counts as one more resample.
    """
    # Values within 0.1% of each other count as ties, so that rounding cannot separate them.
    below = np.searchsorted(np.sort(maxima), enhanced * (1 - 1e-3))
    return 1 - below / (len(maxima) + 1)


def benjamini_hochberg(p: Array) -> Array:
    """Adjust p-values (n,) for the false discovery rate (Benjamini and Hochberg 1995).

    It is written out because importing scipy.stats takes longer than most calls of this function.
    """
    order = np.argsort(-p, kind="stable")
    q = np.empty_like(p)
    q[order] = np.minimum.accumulate(p[order] * len(p) / np.arange(len(p), 0, -1))
    return q


def participant_test(
    mean: Array, variance: Array, null: float, least_spread: float = WEIGHT_SPREAD
) -> Test:
    """Test whether one person's model weight exceeds `null` in each voxel, by a one-sided z-test.

    Parameters
    ----------
    mean, variance : ndarray, shape (voxels,)
        The mean and variance of the Akaike weight over the bootstrap replicates. This variance is
        already that of the estimate, so it is not divided by the number of replicates.
    null : float
        The weight under the null hypothesis, from 0 to 1.
    least_spread : float
        A lower bound on the standard deviation in the denominator of z.

    Returns
    -------
    Test
        z = (mean - null) / max(√variance, least_spread) and its upper-tail p-value in each voxel.
        Its `effect` and `variance` are the given `mean` and `variance`, unchanged.
    """
    z = (mean - null) / np.maximum(np.sqrt(variance, dtype=float), least_spread)
    return Test(mean, variance, z, np.maximum(special.ndtr(-z), SMALLEST_P), np.ones(len(z), bool))
