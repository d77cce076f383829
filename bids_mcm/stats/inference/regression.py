"""Fit a linear model to each element, with a variance that is robust to unequal spreads.

With a = X(XᵀX)⁻¹ for the tested columns, residuals e and the hat matrix H, the effect is aᵀy. Its
covariance is

    V = Σ over blocks of s·sᵀ,    s = aᵀ(I − H)^(−1/2)·e within the block.

This is CR2 (Bell and McCaffrey 2002). If each row is its own block it is HC2, which gives Student's
t for a mean and Welch's for two groups. The degrees of freedom follow from the design alone
(Pustejovsky and Tipton 2018).

An element is whatever is tested, such as a voxel, a fascicle or a tract.
"""

from dataclasses import dataclass

import numpy as np

from bids_mcm.stats.inference.testing import FEWEST_PARTICIPANTS
from bids_mcm.utils.arrays import Array

# Of the values' size: what is left of float32 values after a fit, when it is below this, is
# rounding.
ROUNDING = 1e-6
# Of the spread under the null. A perfect fit then has a large t and not an infinite one, and
# float32 can find it.
LEAST_RELATIVE_SPREAD = 1e-3


@dataclass(frozen=True)
class LinearModel:
    """A design in orthonormal columns, of which the first are tested.

    The rows of a block stand together.
    """

    basis: Array  # (rows, columns)
    to_effects: Array  # (tested, tested): from the first coefficients to the contrast's effects
    starts: Array  # the first row of each block

    @classmethod
    def of(cls, design: Array, contrast: Array, starts: Array | None = None) -> "LinearModel":
        """Orthonormalise a `design` (rows, columns) so that its first columns carry the `contrast`.

        `starts` holds the first row of each block. Raise ValueError if the contrast cannot be
        estimated.
        """
        # Units must not decide what counts as redundant.
        scales = np.maximum(np.linalg.norm(design, axis=0), 1e-300)
        design, contrast = design / scales, contrast / scales
        back = np.linalg.pinv(contrast)
        terms = design @ back
        others = span(design - design @ back @ contrast, least=1.0)
        rest = terms - others @ (others.T @ terms)
        if span(rest / np.maximum(np.linalg.norm(terms, axis=0), 1e-300), least=1.0).shape[1] < len(
            contrast
        ):
            raise ValueError(
                "The design cannot estimate the contrast: its columns, or the contrast's rows, "
                "repeat."
            )
        tested, upper = np.linalg.qr(rest)
        signs = np.sign(np.diag(upper))
        starts = np.arange(len(design)) if starts is None else starts
        return cls(
            np.column_stack([tested * signs, others]), np.linalg.inv(upper * signs[:, None]), starts
        )

    @property
    def tested(self) -> int:
        """The number of tested columns, which is 1 for a t-test."""
        return len(self.to_effects)


@dataclass(frozen=True)
class Regression:
    """The fitted linear model of each element.

    The first axis of every array is the elements. Arrays by row are 0 in rows that lack the
    element.
    """

    tested: Array
    coefficients: Array  # (elements, tested)
    covariance: Array  # (elements, tested, tested)
    least_variance: Array
    freedom: Array
    spread: Array  # the standard deviation of the residuals
    null_residuals: Array  # by row, of the model without the tested columns
    loadings: Array  # (elements, tested, rows): s = Σ loadings · residuals within a block
    inverse: Array  # of XᵀX

    @property
    def root(self) -> Array:
        """The t statistic of each element, or for several columns the square root of Wald's
        statistic.

        No pivot of the covariance is taken to be below `least_variance`.
        """
        rest, effects = self.covariance.copy(), self.coefficients.copy()
        for k in range(effects.shape[1]):
            pivot = np.maximum(rest[:, k, k], self.least_variance)
            factors = rest[:, k + 1 :, k] / pivot[:, None]
            effects[:, k + 1 :] -= factors * effects[:, k, None]
            rest[:, k + 1 :] -= factors[:, :, None] * rest[:, k, None]
            effects[:, k] /= np.sqrt(pivot)
        return (
            effects[:, 0] if effects.shape[1] == 1 else np.asarray(np.linalg.norm(effects, axis=1))
        )


def span(matrix: Array, least: float = 0.0) -> Array:
    """Return orthonormal columns that span the same space as the columns of `matrix`.

    Singular values under 1e-8 of the largest one, or of `least`, count as rounding errors.
    """
    vectors, lengths, _ = np.linalg.svd(matrix, full_matrices=False)
    return vectors[:, lengths > 1e-8 * lengths.max(initial=least)]


def patterns_of(covered: Array) -> tuple[Array, Array]:
    """Find the distinct patterns of people who have a value, in a boolean (elements, people) array.

    Return them, and each element's index among them. Most elements are covered by the same people,
    so work can be shared between them.
    """
    packed = np.ascontiguousarray(np.packbits(covered, axis=1))
    _, first, which = np.unique(
        packed.view(f"V{packed.shape[1]}")[:, 0], return_index=True, return_inverse=True
    )
    return covered[first], which


def inverse_power(matrices: Array, power: float = 1.0, least: float = 1e-9) -> Array:
    """Raise symmetric matrices to the power -`power`.

    Eigenvalues under `least` count as 0, as in a pseudo-inverse.
    """
    values, vectors = np.linalg.eigh(matrices)
    return (
        vectors * ((values > least) / np.maximum(values, least) ** power)[..., None, :]
    ) @ vectors.mT


def regress(values: Array, model: LinearModel, least_spread: float) -> Regression:
    """Fit the linear model to each voxel or tract, with a cluster-robust (CR2) covariance.

    `values` has shape (elements, rows), with NaN where a row is absent. The test statistic never
    takes the rows' standard deviation to be below `least_spread`.
    """
    covered = np.isfinite(values)
    basis = model.basis
    q = model.tested
    patterns, which = patterns_of(covered)
    x = basis * patterns[..., None]
    normal = x.mT @ x
    root_inverse = inverse_power(normal, 0.5)
    inverse, orthonormal = root_inverse @ root_inverse, x @ root_inverse
    influence = x @ inverse[..., :q]
    unit_covariance = inverse[:, :q, :q]
    loadings = _adjusted(influence, orthonormal, model.starts)

    estimable = np.abs(np.einsum("kii->ki", (inverse @ normal)[:, :q, :q]) - 1).max(axis=1) < 1e-6
    # Nothing shows the error of a row that is fitted exactly.
    exact = np.square(orthonormal).sum(axis=2) > 1 - 1e-6
    rests_on_one = (exact & (np.abs(influence).max(axis=2) > 1e-6)).any(axis=1)
    blocks = np.logical_or.reduceat(patterns, model.starts, axis=1).sum(axis=1)
    freedom = _freedom(loadings @ inverse_power(unit_covariance, 0.5), orthonormal, model.starts)
    testable = (
        estimable
        & ~rests_on_one
        & (blocks >= FEWEST_PARTICIPANTS)
        & (freedom > 0.5)
        & (freedom < 1e9)
    )

    tested = testable[which]
    y = np.where(covered, values, 0).astype(float)
    coefficients = np.einsum("epq,eq->ep", inverse[which], y @ basis)
    residuals = (y - coefficients @ basis.T) * covered
    # The influence is the tested columns less their own fit by the others, so this takes them out
    # of the model.
    taken_out = (influence @ inverse_power(unit_covariance))[which]
    null_residuals = residuals + np.einsum("eik,ek->ei", taken_out, coefficients[:, :q])
    null_spread = np.sqrt(
        np.square(null_residuals).sum(axis=1) / np.maximum(covered.sum(axis=1), 1)
    )
    varies = tested & (null_spread > ROUNDING * np.abs(y).max(axis=1))
    least = (
        np.square(np.maximum(least_spread, LEAST_RELATIVE_SPREAD * null_spread))
        * unit_covariance[which, 0, 0]
    )
    own = loadings.mT[which]
    scores = _block_sums(own * residuals[:, None], model.starts, axis=2)
    spare = patterns.sum(axis=1) - np.square(orthonormal).sum(axis=(1, 2)).round()
    return Regression(
        tested=tested,
        coefficients=coefficients[:, :q] * varies[:, None],
        covariance=scores @ scores.mT * varies[:, None, None],
        least_variance=np.where(varies, least, 1),
        freedom=np.where(testable, freedom, 1)[which],
        spread=np.sqrt(np.square(residuals).sum(axis=1) / np.maximum(spare, 1)[which]) * varies,
        null_residuals=null_residuals * varies[:, None],
        loadings=own,
        inverse=inverse[which],
    )


def _block_sums(values: Array, starts: Array, axis: int) -> Array:
    """Sum `values` along an axis within each block of related people, given the blocks'
    `starts`.
    """
    return (
        values if len(starts) == values.shape[axis] else np.add.reduceat(values, starts, axis=axis)
    )


def _adjusted(influence: Array, orthonormal: Array, starts: Array) -> Array:
    """Apply the small-sample correction (I − H)^(−1/2) of the CR2 covariance within each block.

    `influence` is X(XᵀX)⁻¹ for the tested columns, and H is the hat matrix of the `orthonormal`
    design. Blocks of one size are done together.
    """
    adjusted = np.empty_like(influence)
    sizes = np.diff(starts, append=influence.shape[1])
    for size in np.unique(sizes):
        rows = starts[sizes == size, None] + np.arange(size)
        rest = np.eye(size) - orthonormal[:, rows] @ orthonormal[:, rows].mT
        factors = (
            1 / np.sqrt(np.maximum(rest, 1e-6))
            if size == 1
            else inverse_power(rest, 0.5, least=1e-6)
        )
        adjusted[:, rows] = factors @ influence[:, rows]
    return adjusted


def _freedom(loadings: Array, orthonormal: Array, starts: Array) -> Array:
    """Compute the degrees of freedom of a test with the CR2 covariance V
    (Pustejovsky and Tipton 2018).

    They are η − q + 1 for q tested columns, where η = q(q + 1) / Σ Var(Vₛₜ) for errors of unit
    variance. The `loadings` are scaled so that V has the mean I. The blocks' scores s and t have
    the covariance Ωₛₜ = Dₛₜ − BₛᵀBₜ, where D is diagonal. So the variance of Vₛₜ is tr(ΩₛₛΩₜₜ) +
    tr(ΩₛₜΩₛₜ).
    """
    q = loadings.shape[2]
    d = _block_sums(loadings[..., :, None] * loadings[..., None, :], starts, axis=1)
    b = _block_sums(loadings[..., :, None] * orthonormal[..., None, :], starts, axis=1)
    within = b @ b.mT
    flat = b.reshape(*b.shape[:2], q * b.shape[3])
    across = (flat.mT @ flat).reshape(len(b), *b.shape[2:], *b.shape[2:])
    traces = np.einsum("kgss->kg", d), np.einsum("kgss->kg", within)
    total = (traces[0] * (traces[0] - 2 * traces[1])).sum(axis=1) + (d * (d - 2 * within)).sum(
        axis=(1, 2, 3)
    )
    total += np.square(across).sum(axis=(1, 2, 3, 4)) + np.einsum("ktisj,ktjsi->k", across, across)
    return np.asarray(q * (q + 1) / np.maximum(total, 1e-30) - q + 1)


def nearly_normal(root: Array, freedom: Array, tested: int = 1) -> Array:
    """Convert t, or the root of Wald's statistic, to an approximate z-score.

    This makes elements with different degrees of freedom comparable. For t this is Wallace's
    formula. For F, a similar formula leads to χ², and Fisher's from there.
    """
    if tested == 1:
        return np.copysign(np.sqrt((freedom - 0.5) * np.log(1 + np.square(root) / freedom)), root)
    chi_square = (freedom + 0.5 * tested - 1) * np.log(1 + np.square(root) / (freedom + tested - 1))
    return np.asarray(np.sqrt(2 * chi_square) - (2 * tested - 1) ** 0.5)
