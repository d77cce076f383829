"""What changed in a tract or cluster: weigh four simple explanations by their evidence.

Each run gives five numbers for each shell: the signal's parts of orders 2 and 4 that belong to the
bundle's own fascicles, the same for the fascicles that cross it, and the mean signal. An
explanation says how they change together.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from scipy import special

from bids_mcm.cohort.kernel import typical_terms
from bids_mcm.utils.arrays import Array

EXPLANATIONS = ("loss", "fanning", "water", "diffusivity")
CLEAR_WEIGHT = 0.9
# If the best explanation's misfit has a smaller p than this, none of them is the right one.
LEVEL_OF_MISFIT = 0.01
_NEED_CROSSINGS = ("loss of all", "crossing")
FREE_WATER = 3.0e-3  # mm²/s
# No explanation is exact. This share of the change's size counts as further noise in each number.
MISFIT = 0.1
# A voxel without a crossing counts this much. A change of the region must be compared in the same
# voxels for both.
UNCROSSED_WEIGHT = 0.1
# With less than this many voxels' worth of crossing fascicles, their numbers are left out.
FEWEST_CROSSINGS = 10
# The change of the mean signal that goes with a loss, in units of what free water would give if the
# lost fibres had filled the voxel.
WETTEST, DRIEST = 0.7, -0.3
_OWN = slice(0, 2)
_CROSSING = slice(2, 4)
_MEAN = 4


@dataclass(frozen=True)
class Signature:
    """Reduces a scan's signal in one bundle to five numbers per shell, which show how it changed.

    They are the harmonics of orders 2 and 4 of the bundle's own fascicles, the same of the crossing
    fascicles, and the mean signal.
    """

    voxels: Array  # their rows
    weights: Array
    # (voxels, L, 2): the cohort's fractions of the own fascicles, and of the crossing ones.
    members: Array
    products: Array  # (voxels, 2 orders, 2, 2): each voxel's normal equations
    is_crossed: bool

    @classmethod
    def of(cls, weights: Array, directions: Array, vf: Array) -> "Signature":
        """Prepare the summary of the bundle whose own fascicles have `weights` (voxels, L) above 0.

        `directions` (voxels, L, 3) and `vf` (voxels, L) describe the cohort's fascicles.
        """
        voxels = np.flatnonzero(weights.any(axis=1))
        own = weights[voxels] > 0
        directions = directions[voxels]
        vf = vf[voxels]
        members = np.stack([vf * own, vf * ~own], axis=-1).astype(float)
        overlaps = legendre.legvander(directions @ directions.mT, 4)[..., 2::2]
        products = np.einsum("vka,vkjl,vjb->vlab", members, overlaps, members)
        crossed = members[..., 1].any(axis=1)
        weights = weights[voxels].max(axis=1)
        is_crossed = bool(weights[crossed].sum() >= FEWEST_CROSSINGS)
        return cls(
            voxels, weights * np.where(crossed, 1, UNCROSSED_WEIGHT), members, products, is_crossed
        )

    def __call__(self, levels: Array, orders: Array, terms: Array) -> Array:
        """Summarise one shell of a scan in this bundle, as five numbers.

        `levels` (voxels,) is the mean signal, `orders` (voxels, L, 2) each fascicle's harmonics of
        orders 2 and 4, and `terms` those of the single-fibre response. The first four results are
        relative to the template, and so about 1. All are NaN if half of the bundle was not scanned.
        """
        weights = self.weights * np.isfinite(levels)
        if weights.sum() < 0.5 * self.weights.sum():
            return np.full(5, np.nan)
        normal = np.tensordot(weights, self.products, 1) + 1e-6 * weights.sum() * np.eye(2)
        sums = np.einsum("v,vka,vkl->la", weights, self.members, np.nan_to_num(orders))
        parts = np.linalg.solve(normal, sums[..., None])[..., 0] / terms[:, None]
        return np.append(parts.T, weights @ np.nan_to_num(levels) / weights.sum())


def weigh_explanations(
    values: Array, start: Array, b_values: Sequence[float], design: Array, is_crossed: bool
) -> Array | None:
    """Compute the Akaike weights of four possible causes of an effect on a bundle's signal.

    The causes are fibre loss, fanning (dispersion), free water and a change of diffusivity. Each
    predicts a pattern of relative changes in `values`, which is fitted to the estimated effect by
    generalised least squares. If the bundle is crossed, two more models compete. A loss of all
    fibres in its voxels counts as fibre loss. A change of the crossing fascicles alone says nothing
    about this bundle, so its weight is shared equally among the four.

    Parameters
    ----------
    values : ndarray, shape (people, shells, 5)
        Each person's signal summary from a `Signature`, or its change between visits: the harmonics
        of orders 2 and 4 of the bundle's fascicles, the same of the crossing fascicles, and the
        mean signal divided by S0. People with any NaN are left out.
    start : ndarray, shape (shells, 5)
        The baseline values, relative to which the changes are expressed.
    b_values : sequence of float
        The b-value of each shell, in s/mm².
    design : ndarray, shape (people, columns)
        The design matrix. The effect is the coefficient of its first column.
    is_crossed : bool
        Whether enough fascicles cross the bundle for their harmonics to be used.

    Returns
    -------
    ndarray, shape (4,), or None
        The weights in the order above, which sum to 1. None if the effect is zero or cannot be
        estimated with 2 residual degrees of freedom, or if a χ² test rejects even the best model
        at p < 0.01.
    """
    from scipy.optimize import nnls  # slow to import

    known = np.isfinite(values).all(axis=(1, 2))
    used = np.tile([True, True, is_crossed, is_crossed, True], len(b_values)) & (
        start.ravel() > 0.01
    )
    y = values[known].reshape(known.sum(), start.size)[:, used] / start.ravel()[used]
    x = design[known]
    if not known.any() or (freedom := len(x) - np.linalg.matrix_rank(x)) < 2:
        return None
    solve = np.linalg.pinv(x)
    if abs(solve[0] @ x[:, 0] - 1) > 1e-6 or not (effect := solve[0] @ y).any():
        return None
    residuals = y - x @ (solve @ y)
    covariance = residuals.T @ residuals / freedom
    # Few people cannot tell all the correlations.
    shrinkage = len(effect) / (len(effect) + freedom) / 2
    covariance = (1 - shrinkage) * covariance + shrinkage * np.diag(covariance.diagonal())
    covariance = covariance * (solve[0] @ solve[0]) + np.square(
        MISFIT * np.abs(effect).max()
    ) * np.eye(len(effect))
    whiten = np.linalg.inv(np.linalg.cholesky(covariance))
    misfits = {}
    scores = {}
    for name, rival in _rivals(b_values, start[:, _MEAN]).items():
        if is_crossed or name not in _NEED_CROSSINGS:
            ways = whiten @ rival.reshape(len(rival), -1)[:, used].T
            # All of a rival's ways go the same way, either down or up.
            misfits[name] = min(nnls(ways, side * whiten @ effect)[1] for side in (-1, 1)) ** 2
            scores[name] = misfits[name] + 2 * len(rival)
    best = min(scores, key=scores.__getitem__)
    if misfits[best] > special.chdtri(max(len(effect) - 1, 1), LEVEL_OF_MISFIT):
        return None
    evidence = {name: np.exp(-0.5 * (score - scores[best])) for name, score in scores.items()}
    evidence["loss"] += evidence.pop("loss of all", 0)
    weights = np.array([evidence[name] for name in EXPLANATIONS]) + evidence.get("crossing", 0) / 4
    return np.asarray(weights / weights.sum())


def _rivals(b_values: Sequence[float], means: Array) -> dict[str, Array]:
    """Predict how each possible cause, such as fibre loss or added water, changes a bundle's
    signal.

    Each gets one or two patterns (patterns, shells, 5) of relative change in the own fascicles'
    orders 2 and 4, the crossing fascicles' orders 2 and 4, and the mean signal. `means` is each
    shell's mean signal over S0.
    """
    b = np.array(b_values, float)
    means = np.clip(means, 0.01, 0.99)
    own, crossing, fanning, water, diffusivity, filling = np.zeros((6, len(b), 5))
    own[:, _OWN] = 1
    crossing[:, _CROSSING] = 1
    # Spreading the fibres by a small angle takes order l down in proportion to l(l + 1).
    fanning[:, _OWN] = 6, 20
    # Free water replaces a share of everything.
    water[:] = 1
    water[:, _MEAN] = 1 - np.exp(-FREE_WATER * b) / means
    # Scaling all diffusivities is the same as scaling b.
    typical = np.array([typical_terms(each) for each in b])
    slopes = np.log([typical_terms(1.01 * each) for each in b] / typical) / np.log(1.01)
    diffusivity[:, _OWN] = diffusivity[:, _CROSSING] = slopes[:, 1:]
    diffusivity[:, _MEAN] = slopes[:, 0] * np.log(means) / np.log(typical[:, 0])
    # What takes the place of lost fibres lies between free water and tissue that is slower than
    # they are. Without those bounds, any change of the mean could pass for a loss.
    filling[:, _MEAN] = water[:, _MEAN]
    wet, dry = WETTEST * filling, DRIEST * filling
    rivals = {
        "loss": [own + wet, own + dry],
        "loss of all": [own + crossing + wet, own + crossing + dry],
        "fanning": [fanning],
        "water": [water],
        "diffusivity": [diffusivity],
        "crossing": [crossing + wet, crossing + dry],
    }
    return {name: np.array(ways) for name, ways in rivals.items()}


def verdict(weights: Array, effect: float | None) -> str:
    """Name the most likely cause of a change in a bundle's signal.

    Parameters
    ----------
    weights : ndarray, shape (4,)
        The Akaike weights of fibre loss, fanning, water and diffusivity, from `weigh_explanations`.
    effect : float or None
        The estimated change in the fibre fraction, or None if it has no sign.

    Returns
    -------
    str
        "unclear" if no weight reaches 0.9, and otherwise "loss", "fanning", "water" or
        "diffusivity". "loss" becomes "gain" if `effect` is positive, and "amount" if it is None.
    """
    if weights.max() < CLEAR_WEIGHT:
        return "unclear"
    name = EXPLANATIONS[int(weights.argmax())]
    if name != "loss":
        return name
    return "amount" if effect is None else "gain" if effect > 0 else "loss"
