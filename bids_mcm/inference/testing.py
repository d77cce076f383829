"""The result of a test, its p-values and their corrections, and the z-test of one participant's weights."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from bids_mcm.core.mixture import Array

# Weights saturate at 0 and 1, where a few equal values have no spread. None is trusted more finely than this.
LEAST_SPREAD = 0.1
FEWEST_PARTICIPANTS = 3
SMALLEST_P = 1e-37  # within float32
_CHUNK = 2048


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


def cohort_test(values: Array, design: Array, null: float, two_sided: bool, least_spread: float = LEAST_SPREAD) -> Test:
    """Test the first coefficient of a linear model in each voxel. `values` is (voxels, participants), NaN if absent.

    The variance is that of a wild bootstrap over participants with leverage-corrected residuals,
    evaluated exactly instead of by drawing (HC2). Tails are Student's, with the degrees of freedom of
    Bell and McCaffrey: n - 1 for a plain mean.

    A difference (`two_sided`) must also stand out from the variance that it has when participants are
    shuffled between the groups. Weights crowd at 0 and 1, so a small group can agree by chance and show
    no spread, and Student's tails alone then find differences between like groups.
    """
    chunks = (_regress(values[first : first + _CHUNK], design, least_spread) for first in range(0, len(values), _CHUNK))
    effect, variance, freedom, tested, pooled, spare = map(np.concatenate, zip(*chunks, strict=True))
    t = np.where(tested, (effect - null) / np.sqrt(np.where(tested, variance, 1)), 0)
    tail = np.maximum(special.stdtr(np.where(tested, freedom, 1), -np.abs(t)), SMALLEST_P)
    if two_sided:
        squared = np.square(effect - null)
        shuffled = np.maximum((pooled + squared) / (spare + 1), 1e-30)
        tail = np.maximum(tail, special.ndtr(-np.sqrt(squared / shuffled)))
    p = 2 * tail if two_sided else np.where(t > 0, tail, 1 - tail)
    return Test(effect * tested, variance * tested, -np.sign(t) * special.ndtri(tail), np.where(tested, p, 1), tested)


def _regress(values: Array, design: Array, least_spread: float) -> tuple[Array, ...]:
    """The effect, its variance and degrees of freedom, and whether it can be tested.

    Then the residual sum of squares on the scale of that variance, and its degrees of freedom.
    """
    covered = np.isfinite(values)
    x, y = design * covered[..., None], np.where(covered, values, 0).astype(float)
    normal = x.transpose(0, 2, 1) @ x
    inverse = np.linalg.pinv(normal, rcond=1e-10, hermitian=True)
    influence = x @ inverse
    leverage, pull = (influence * x).sum(axis=2), influence[..., 0]
    coefficients = (influence * y[..., None]).sum(axis=1)
    residuals = y - (x * coefficients[:, None]).sum(axis=2)
    share = np.square(pull) / np.maximum(1 - leverage, 1e-6)
    least = np.square(pull).sum(axis=1)
    variance = np.maximum((share * np.square(residuals)).sum(axis=1), least_spread**2 * least)

    mixed = influence.transpose(0, 2, 1) @ (x * share[..., None])
    spread = (np.square(share) * (1 - 2 * leverage)).sum(axis=1) + (mixed * mixed.transpose(0, 2, 1)).sum(axis=(1, 2))
    estimable = np.abs((inverse @ normal)[:, 0, 0] - 1) < 1e-6
    rests_on_one = ((leverage > 1 - 1e-6) & (np.abs(pull) > 1e-6)).any(axis=1)
    tested = estimable & ~rests_on_one & (covered.sum(axis=1) >= FEWEST_PARTICIPANTS)
    pooled, spare = np.square(residuals).sum(axis=1) * least, (covered - leverage).sum(axis=1)
    return coefficients[:, 0], variance, np.square(least) / np.maximum(spread, 1e-30), tested, pooled, spare
