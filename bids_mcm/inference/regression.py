"""One linear model for each element, among the people who cover it, with a variance that allows unequal spreads.

    effect = Σ pull_i · y_i        variance = Σ pull_i² / (1 − leverage_i) · residual_i²

This is the HC2 variance. It gives Student's t for a mean and Welch's for two groups. Its degrees of freedom are those
of Bell and McCaffrey (2002), which follow from the design alone.
"""

from dataclasses import dataclass

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.inference.testing import FEWEST_PARTICIPANTS

# Of the values' size: what is left of float32 values after a fit, when it is below this, is rounding.
ROUNDING = 1e-6
# Of the spread under the null. A perfect fit then has a large t and not an infinite one, and float32 can find it.
LEAST_RELATIVE_SPREAD = 1e-3


@dataclass(frozen=True)
class Regression:
    """Each array starts with an axis of elements. Arrays by person are 0 for those who do not cover the element."""

    tested: Array
    effect: Array  # less the null value
    variance: Array
    least_variance: Array
    freedom: Array
    null_residuals: Array  # by person, of the model without the tested column
    shares: Array  # by person: variance = Σ shares · residuals²
    inverse: Array  # of XᵀX

    @property
    def t(self) -> Array:
        return self.effect / np.sqrt(np.maximum(self.variance, self.least_variance))


def span(matrix: Array) -> Array:
    """Orthonormal columns that span the same space. Redundant columns add none."""
    vectors, lengths, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, lengths > 1e-8 * lengths.max(initial=0)]


def orthonormal(matrix: Array) -> tuple[Array, float]:
    """The same model in orthonormal columns, and the factor by which its first coefficient is too large."""
    others = span(matrix[:, 1:])
    tested = matrix[:, 0] - others @ (others.T @ matrix[:, 0])
    length = float(np.linalg.norm(tested))
    return np.column_stack([tested / length, others]), length


def patterns_of(covered: Array) -> tuple[Array, Array]:
    """The distinct rows, and which of them each row is. Most elements are covered by the same people."""
    packed = np.ascontiguousarray(np.packbits(covered, axis=1))
    _, first, which = np.unique(packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True)
    return covered[first], which


def invert(normal: Array) -> Array:
    """The pseudo-inverses of XᵀX, for some rows of orthonormal columns X."""
    values, vectors = np.linalg.eigh(normal)
    return (vectors * ((values > 1e-9) / np.maximum(values, 1e-9))[:, None]) @ vectors.mT


def regress(values: Array, basis: Array, least_spread: float) -> Regression:
    """Fit `values` (elements, people; NaN if absent) by the orthonormal columns of `basis`, and test the first."""
    covered = np.isfinite(values)
    patterns, which = patterns_of(covered)
    x = basis * patterns[..., None]
    normal = x.mT @ x
    inverse = invert(normal)
    influence = x @ inverse
    leverage, pull = np.einsum("kip,kip->ki", influence, x), influence[..., 0]
    shares = np.square(pull) / np.maximum(1 - leverage, 1e-6)
    unit_variance = np.square(pull).sum(axis=1)

    mixed = influence.mT @ (x * shares[..., None])
    scatter = (np.square(shares) * (1 - 2 * leverage)).sum(axis=1) + (mixed * mixed.mT).sum(axis=(1, 2))
    estimable = np.abs((inverse @ normal)[:, 0, 0] - 1) < 1e-6
    rests_on_one = ((leverage > 1 - 1e-6) & (np.abs(pull) > 1e-6)).any(axis=1)
    testable = estimable & ~rests_on_one & (patterns.sum(axis=1) >= FEWEST_PARTICIPANTS)
    freedom = np.where(testable, np.square(unit_variance) / np.maximum(scatter, 1e-30), 1)

    tested, y = testable[which], np.where(covered, values, 0).astype(float)
    coefficients = np.einsum("epq,eq->ep", inverse[which], y @ basis)
    residuals = (y - coefficients @ basis.T) * covered
    # The pull is the tested column less its own fit by the others, so this takes that column out of the model.
    null_residuals = residuals + coefficients[:, :1] * (pull / np.maximum(unit_variance, 1e-30)[:, None])[which]
    null_spread = np.sqrt(np.square(null_residuals).sum(axis=1) / np.maximum(covered.sum(axis=1), 1))
    varies = tested & (null_spread > ROUNDING * np.abs(y).max(axis=1))
    least = np.square(np.maximum(least_spread, LEAST_RELATIVE_SPREAD * null_spread)) * unit_variance[which]
    return Regression(
        tested=tested,
        effect=coefficients[:, 0] * varies,
        variance=(shares[which] * np.square(residuals)).sum(axis=1) * varies,
        least_variance=np.where(varies, least, 1),
        freedom=freedom[which],
        null_residuals=null_residuals * varies[:, None],
        shares=shares[which],
        inverse=inverse[which],
    )


def nearly_normal(t: Array, freedom: Array) -> Array:
    """Student's t as a normal deviate, by Wallace's quick formula. Elements that few people cover then compare."""
    return np.copysign(np.sqrt((freedom - 0.5) * np.log(1 + np.square(t) / freedom)), t)
