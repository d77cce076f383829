"""Average a region's parallel voxels into the one signal on which models are ranked."""

import logging
from dataclasses import dataclass

import numpy as np

from bids_mcm.core.linear import eigen, outer
from bids_mcm.fitting.acquisition.scheme import shell_index, wave_vectors
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.callosum import find_callosum
from bids_mcm.fitting.tensors import low_b_tensors
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps, Runner
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.settings import RankSettings

log = logging.getLogger(__name__)

# An image with no more voxels than this was cut out as a region already.
LARGEST_EXTRACT = 300
# A shell at b = 50 s/mm² is under the b0 threshold, but has lost too much signal to divide by.
B0_SPAN = 20
LEAST_SIGMA = 1e-4
FEWEST_VOXELS, FEWEST_MEASUREMENTS = 5, 30


@dataclass(frozen=True)
class RegionSignal:
    """A region's mean signal relative to its b0, and the standard deviation `sigma` of its noise.

    Each row of `points` is √b·g with b in ms/µm², followed by δ and Δ in ms if they are known.
    `shells` numbers the distinct pairs of b-value and timing.
    """

    points: Array
    measured: Array
    shells: Array
    sigma: float
    axis: Array
    rows: Array  # which voxels were averaged
    dropped: int

    @property
    def has_timings(self) -> bool:
        """Whether the pulse timings δ and Δ are known."""
        return self.points.shape[1] > 3


def region_signal(
    voxels: Voxels, timings: Array | None, echo_times: Array, settings: RankSettings, runner: Runner
) -> RegionSignal:
    """Average the signal of the anisotropic, parallel voxels of a region (Ferizi et al. 2013).

    Each voxel is divided by its mean b0 at the same echo time, and measurements whose average lies
    under the noise floor are dropped.

    Parameters
    ----------
    voxels : Voxels
        The scan. The region is `voxels.region` if that is set. Otherwise it is the corpus callosum,
        or all voxels if there are at most 300.
    timings : ndarray of shape (volumes, 2), or None
        The pulse duration δ and separation Δ in seconds, if they are known.
    echo_times : ndarray, shape (volumes,)
        Each volume's echo time, in any unit. Every echo time needs a b0.
    settings : RankSettings
        The threshold on FA, the largest angle from the region's mean direction, and the noise floor
        as a fraction of the b0.
    runner : Runner
        Provides the threads.

    Returns
    -------
    RegionSignal
        The mean S/S0 of each measurement that is kept, its wave vector and timings, the standard
        deviation of the noise, and the region's mean fibre direction.

    Raises
    ------
    DataError
        If no region is found, none of its voxels passes, or there are too few measurements.
    """
    scheme = voxels.scheme
    if not scheme.is_b0.any() or scheme.is_b0.all():
        raise DataError("Ranking needs both b0 and diffusion-weighted volumes.")
    if len(scheme) < FEWEST_MEASUREMENTS:
        raise DataError(
            f"{len(scheme)} volumes are too few to rank models: that takes three shells or more, "
            "of many directions each."
        )
    tensors = low_b_tensors(voxels, runner)
    rows, axis = _coherent(tensors, _region(voxels, tensors), settings)
    signal = voxels.signal[rows].astype(float)
    points = wave_vectors(scheme)
    b = 1000 * np.square(points).sum(axis=1)
    unweighted = np.zeros(len(scheme), bool)
    for echo in (echo_times == time for time in np.unique(echo_times)):
        unweighted |= (own := echo & scheme.is_b0 & (b <= b[echo & scheme.is_b0].min() + B0_SPAN))
        signal[:, echo] /= np.maximum(signal[:, own].mean(axis=1, keepdims=True), 1e-30)
    measured = signal.mean(axis=0)
    if voxels.warps is not None:
        points = points @ voxels.warps[rows].mean(axis=0).T
    if timings is not None:
        points = np.hstack(
            [points, 1000 * np.where(scheme.is_b0[:, None], timings[~scheme.is_b0][0], timings)]
        )
    shell = shell_index(scheme)
    sigma = _noise(measured, unweighted, echo_times, points, shell)
    keys = np.column_stack([points[:, 3:], shell])
    order = np.lexsort([scheme.bvals, *keys.T[::-1]])
    order = order[measured[order] >= settings.noise_floor]
    if len(order) < FEWEST_MEASUREMENTS:
        raise DataError(
            f"Only {len(order)} measurements lie above the noise floor of "
            f"{settings.noise_floor:g}; ranking needs {FEWEST_MEASUREMENTS}."
        )
    shells = (1 + np.unique(keys, axis=0, return_inverse=True)[1]) * (shell > 0)
    return RegionSignal(
        points[order], measured[order], shells[order], sigma, axis, rows, len(measured) - len(order)
    )


def _region(voxels: Voxels, tensors: Maps) -> Array:
    """Mark the voxels on which models are ranked: --roi, all of a tiny image, or the callosum."""
    if voxels.region is not None:
        return voxels.region
    if len(voxels) <= LARGEST_EXTRACT:
        log.info("With only %d voxel(s), all are taken as the region.", len(voxels))
        return np.ones(len(voxels), bool)
    found = find_callosum(tensors, voxels.mask)
    if found is None:
        raise DataError("No corpus callosum was found. Give the region with --roi.")
    return found


def _coherent(tensors: Maps, region: Array, settings: RankSettings) -> tuple[Array, Array]:
    """Select the region's voxels that have high FA and point along its mean fibre direction.

    Return their mask (voxels,) and that direction.
    """
    rows = region & (tensors["fa"] > settings.rank_fa) & (tensors["scale"] > 0)
    if not rows.any():
        raise DataError(
            f"None of the region's {region.sum()} voxel(s) has FA above {settings.rank_fa:g}: the "
            f"highest is {tensors['fa'][region].max():.2f}. Check --roi, or lower --rank-fa."
        )
    _, principal_axes = eigen(outer(tensors["axis"][rows]).mean(axis=0))
    axis = principal_axes[0]
    angles = np.degrees(np.arccos(np.minimum(np.abs(tensors["axis"] @ axis), 1)))
    kept = rows & (angles <= settings.rank_angle)
    if not kept.any():
        raise DataError(
            f"None of the region's {rows.sum()} anisotropic voxels lies within "
            f"{settings.rank_angle:g}° of their mean direction: the closest is at "
            f"{angles[rows].min():.1f}°. Give a --roi of one bundle, or raise --rank-angle."
        )
    if kept.sum() < min(FEWEST_VOXELS, region.sum() / 2):
        log.warning(
            "Only %d of the region's %d voxels pass, so the ranking rests on very little tissue. "
            "Raise --rank-angle, or give a --roi of one bundle.",
            kept.sum(),
            region.sum(),
        )
    log.info("Averaging %d of the region's %d voxel(s).", kept.sum(), region.sum())
    return kept, axis


def _noise(measured: Array, is_b0: Array, echo_times: Array, points: Array, shell: Array) -> float:
    """Estimate the noise standard deviation of a region's mean signal, for ranking models.

    It is the spread of the b0 volumes about the mean of each echo time. With too few b0 volumes, it
    comes from the lowest shell's residuals about a polynomial in the gradient.
    """
    groups = [measured[is_b0 & (echo_times == time)] for time in np.unique(echo_times[is_b0])]
    squares = sum(len(each) * each.var() for each in groups)
    freedom = int(is_b0.sum()) - len(groups)
    if freedom < 3:
        log.warning(
            "There are too few b0 volumes to estimate σ, so it comes from the lowest shell's "
            "residuals about a smooth function. The ranking rests on σ: acquire more b0 volumes."
        )
        q = points[shell == 1, :3]
        lowest = measured[shell == 1]
        design = outer(q)[:, :, None] * outer(q)[:, None] if len(q) > 20 else outer(q)
        design = design.reshape(len(q), -1)
        fitted, _, rank, _ = np.linalg.lstsq(design, lowest, rcond=1e-6)
        squares = np.square(lowest - design @ fitted).sum()
        freedom = max(len(q) - int(rank), 1)
    return max(float(np.sqrt(squares / freedom)), LEAST_SIGMA)
