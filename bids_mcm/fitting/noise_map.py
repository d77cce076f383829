"""The noise variance of each voxel, from the first pass's residuals."""

import numpy as np

from bids_mcm.core.likelihoods import Noise
from bids_mcm.core.linear import smoothed
from bids_mcm.fitting.acquisition.voxels import filled_slices, on_grid
from bids_mcm.fitting.survey import Survey
from bids_mcm.fitting.tuning import TUNED
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner


def noise_variance(survey: Survey, mask: Array, runner: Runner) -> Array:
    """Estimate a smooth map of the noise variance from the residuals of a quick first fit.

    Each voxel's residual variance is smoothed with a Gaussian within the mask, because a voxel may
    have only 30 residuals. It is first capped at 2.5 times the local geometric mean, so that single
    bad voxels do not raise their neighbours' variance.

    Parameters
    ----------
    survey : Survey
        The first fit, from `survey`.
    mask : ndarray of bool, shape (X, Y, Z)
        The positions of its voxels.
    runner : Runner
        Provides the threads.

    Returns
    -------
    ndarray, shape (voxels,)
        The variance of the signal divided by `survey.unit`, which is the scan's median S0.
    """
    own = survey.own_variance(survey.chosen)
    coverage, logarithm = runner.each(
        lambda values: blur(values, mask), (np.ones_like(own), np.log(own))
    )
    typical = np.exp(logarithm / coverage)
    return np.asarray(blur(np.minimum(own, TUNED.largest_contribution * typical), mask) / coverage)


def with_outliers(survey: Survey, variance: Array) -> Array:
    """Raise the smooth noise `variance` (voxels,) in voxels whose own residuals are clearly larger.

    Motion or pulsation has spoiled such voxels, and would otherwise be fitted as further fascicles.
    """
    chosen = (survey.sse / variance[:, None] + 2 * survey.freedom).argmin(axis=1)
    own = survey.own_variance(chosen)
    z = (own / variance - 1) / np.sqrt(2 / (survey.volumes - survey.freedom[chosen]))
    return np.asarray(
        variance + np.interp(z, TUNED.outlier_z, (0, 1)) * (own - variance), np.float32
    )


def likely_noise_model(survey: Survey, variance: Array) -> Noise:
    """Choose Gaussian noise for real-valued data, and offset-Gaussian noise for magnitudes.

    Magnitudes have a noise floor. Real-valued data have none, so their faint signals are often
    negative.
    """
    faint = survey.faintest < np.sqrt(variance)
    real_valued = faint.sum() >= 10 and survey.negative[faint].mean() > 0.25
    return Noise.GAUSSIAN if real_valued else Noise.OFFSET_GAUSSIAN


def blur(values: Array, mask: Array) -> Array:
    """Smooth the `values` (voxels,) of a mask's voxels with a Gaussian whose σ is 2 voxels.

    Voxels outside the `mask` (X, Y, Z) count as zero, so the result (voxels,) falls off at its
    edge. A one-dimensional mask has no geometry, and gives every voxel the mean.
    """
    if mask.ndim < 2:  # a plain list of voxels has no geometry
        return np.full_like(values, values.mean())
    box = tuple(slice(indices[0], indices[-1] + 1) for indices in filled_slices(mask))
    inside = np.ascontiguousarray(mask[box])
    grid = on_grid(values, inside)
    return np.asarray(smoothed(grid, TUNED.smoothing_voxels)[inside], values.dtype)
