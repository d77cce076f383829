"""Count and orient the fascicles of a study's template, from the pooled signal of all scans.

The candidate with l fascicles is the orientation density F(g) = Σₖ fₖ·[5·p₂·P₂(g·μₖ) +
9·p₄·P₄(g·μₖ)]. The pooled signal is blurrier than anyone's own, so p₂, p₄ and the size of the
model's error are learnt from it.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from bids_mcm.cohort.density import densities
from bids_mcm.cohort.kernel import Kernel, learn_shells
from bids_mcm.cohort.moments import ORDER, legendre_term, unit_harmonics
from bids_mcm.cohort.pooling import Pool, sampled_voxels
from bids_mcm.core.linear import multiply, row_means
from bids_mcm.core.mixture import Observations, Term
from bids_mcm.fitting.acquisition.scheme import hemisphere
from bids_mcm.fitting.models.ball import ball
from bids_mcm.fitting.models.candidates import THOROUGH, Candidates, fit_candidates
from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.selection.criteria import akaike_weights
from bids_mcm.fitting.selection.pairing import average_paired
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps, Runner
from bids_mcm.utils.errors import DataError

# The most anisotropic voxels are taken to hold one fascicle. While fascicles are counted, theirs is
# this fraction.
SINGLE_SHARE, SINGLE_FRACTION = 0.03, 0.8
LEAST_FRACTION = 0.08
# The model's error lies mostly in order 2 and the evidence for a crossing in order 4, so the fit
# stresses the latter. The size of P₂ and of P₄ in the signal that is fitted, for a density with p₂
# = p₄ = 1:
SECOND = -0.4
FOURTH = 0.3
LEAST_SHARPNESS = 0.2
LEAST_TOLERANCE, MOST_TOLERANCE = 0.002, 0.012
FASCICLE_PENALTY = 6.0

_AXES = hemisphere(30)
_ORDER = ORDER[1:]


@dataclass(frozen=True)
class Fascicles:
    """The cohort's fascicles, with a row for each voxel.

    Slots are sorted by fraction, and unused ones are zero.
    """

    directions: Array  # (voxels, L, 3), unit vectors in the group's world axes
    vf: Array  # (voxels, L)
    # (voxels, L + 1), of the candidates with 0..L fascicles; zero where nobody was scanned.
    weights: Array
    kernel: Kernel

    @property
    def count(self) -> Array:
        """The number of fascicles in each voxel, with shape (voxels,)."""
        return np.asarray((self.vf > 0).sum(axis=1), np.uint8)


@dataclass(frozen=True)
class _Calibration:
    """The single-fibre response and the model error that are learnt from a cohort's
    pooled signal.
    """

    gain: float  # p₂
    sharpness: float  # p₄ / p₂
    # ε: the model's error counts as noise of variance ε times the voxel's anisotropy.
    tolerance: float


def find_fascicles(pool: Pool, max_fascicles: int, runner: Runner) -> Fascicles:
    """Estimate the fascicles (fixels) of a study's template from the pooled signal of its scans.

    In each voxel, models with 0 to `max_fascicles` fascicles are fitted and averaged by their
    Akaike weights. The module's docstring gives the model. The single-fibre response is learnt from
    the same data.

    Parameters
    ----------
    pool : Pool
        The normal equations of each voxel's fibre orientation density, summed over the scans.
    max_fascicles : int
        The largest number L of fascicles in a voxel.
    runner : Runner
        Distributes the voxels among the workers.

    Returns
    -------
    Fascicles
        The unit `directions` (voxels, L, 3) in the group's world axes, the fractions `vf`
        (voxels, L) from 0 to 1, the models' Akaike `weights` (voxels, L + 1), and the response
        `kernel`.

    Raises
    ------
    DataError
        If no scan covers any voxel.
    """
    sample = sampled_voxels(len(pool.coverage))
    calibration = _calibrate(pool.equations[sample], pool.coverage[sample])
    work = partial(_decide, calibration, max_fascicles)
    maps = runner.over_voxels(
        "Finding the cohort's fascicles", len(pool.coverage), pool.equations.__getitem__, work
    )
    maps["weights"][pool.coverage == 0] = 0
    shells, scale = learn_shells(
        pool.shells, pool.shell_people, maps["directions"][sample], maps["vf"][sample]
    )
    vf = maps["vf"] * np.float32(scale)
    vf /= np.maximum(vf.sum(axis=1, keepdims=True), 1)
    noise = pool.noise / pool.people
    single = SINGLE_FRACTION * scale
    kernel = Kernel(shells, noise, single, calibration.sharpness, calibration.tolerance)
    return Fascicles(maps["directions"], vf, maps["weights"], kernel)


def _fit(calibration: _Calibration, largest: int, equations: Array) -> tuple[Candidates, Array]:
    """Fit 0 to `largest` fascicles to the cohort's pooled fibre orientation density in each voxel.

    The density is solved from the normal `equations`, and sampled along 30 directions. Return the
    fits, and the noise variance of those samples.
    """
    density, variances = densities(equations)
    scale = np.where(_ORDER == 2, SECOND, FOURTH) / (2 * _ORDER + 1) / calibration.gain
    # A constant is added and fitted, because the starts come from a tensor, which needs a positive
    # signal.
    signal = 1 + multiply(density * scale, unit_harmonics(_AXES)[:, 1:].T)
    constants = {"second": SECOND, "fourth": FOURTH * calibration.sharpness}
    model = Model(
        "pooled",
        legendre_term,
        tuple(constants),
        {"level": Term(ball, (0.0,))},
        constants=constants,
    )
    noise = len(_AXES) * np.maximum(
        *(row_means((variances * scale**2)[:, order == _ORDER]) for order in (2, 4))
    )
    return fit_candidates(model, Observations(_AXES, signal), largest, THOROUGH), np.maximum(
        noise, 1e-9
    )


def _calibrate(equations: Array, coverage: Array) -> _Calibration:
    """Learn the pooled single-fibre response and the model's error from the most anisotropic
    voxels.
    """
    if not coverage.any():
        raise DataError("No run covers any voxel of the group's mask.")
    equations = equations[coverage >= 0.5 * coverage.max()]
    density = densities(equations)[0]
    anisotropy = np.square(density[:, _ORDER == 2]).sum(axis=1)
    single = np.argsort(-anisotropy, kind="stable")[: int(np.ceil(SINGLE_SHARE * len(density)))]
    axes = _fit(_Calibration(1.0, 0.5, 0.0), 1, equations[single])[0].members[1].axes[:, 0]
    along = density[single] * unit_harmonics(axes)[:, 1:] / (2 * _ORDER + 1)
    second, fourth = (float(np.median(along[:, order == _ORDER].sum(axis=1))) for order in (2, 4))
    second = max(second, 1e-3)
    calibration = _Calibration(second / SINGLE_FRACTION, max(fourth / second, LEAST_SHARPNESS), 0.0)
    fits, noise = _fit(calibration, 2, equations[single])
    gain = (fits.costs[:, 1] - fits.costs[:, 2] - FASCICLE_PENALTY * noise) / np.maximum(
        fits.costs[:, 0], 1e-9
    )
    return replace(
        calibration,
        tolerance=float(np.clip(np.quantile(gain, 0.9) / 2, LEAST_TOLERANCE, MOST_TOLERANCE)),
    )


def _decide(calibration: _Calibration, largest: int, equations: Array) -> Maps:
    """Find the template's fascicles in some voxels, from the cohort's summed normal `equations`.

    The fits with 0 to `largest` fascicles are averaged by their Akaike weights. Return the
    directions, fractions and weights.
    """
    fits, noise = _fit(calibration, largest, equations)
    variance = noise + calibration.tolerance * fits.costs[:, 0]
    scores = fits.costs / variance[:, None] + FASCICLE_PENALTY * np.arange(largest + 1)
    for member in fits.members[1:]:
        scores[member.amplitudes.min(axis=1) < LEAST_FRACTION, member.count] = np.inf
    weights = akaike_weights(scores).astype(np.float32)
    answer = average_paired(fits.members, weights)
    order = np.arange(len(weights))[:, None], np.argsort(-answer.amplitudes, axis=1, kind="stable")
    vf, axes = answer.amplitudes[order], answer.axes[order]
    directions = axes * ((vf > 0) * np.where(axes[..., 2] < 0, -1, 1))[..., None].astype(np.float32)
    return {"directions": directions, "vf": vf, "weights": weights}
