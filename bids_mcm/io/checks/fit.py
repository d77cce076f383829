"""Check a finished fit against its scan: white matter, noise, motion and dropouts."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, distinct_measurements
from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.models.prediction import predict
from bids_mcm.io.checks.catalogue import notice
from bids_mcm.io.scan import Scan
from bids_mcm.preprocess.dropouts import (
    FEWEST_VOXELS,
    find_dropouts,
    list_slices,
    slice_residuals,
)
from bids_mcm.preprocess.masks import WHITE_MATTER_FRACTION
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps
from bids_mcm.utils.notices import Notice

LOW_SNR = 10
FEWEST_DIRECTIONS = 15  # the number of harmonics up to order 4
# Whole brains have fascicles in well over this share of their voxels.
LEAST_WHITE_MATTER = 0.1
MOTION_RESIDUAL = 0.07
# A slice is judged by about this many of its voxels. With fewer, noise passes for motion.
JUDGED_IN_SLICE = 1500


@dataclass(frozen=True)
class FitCheck:
    """What the check of a fit found: its warnings, the SNR of white matter, and slice dropouts."""

    notices: list[Notice]
    snr: float | None
    residuals: Array  # by slice and volume
    dropouts: Array


def check_fit(scan: Scan, model: Model, maps: Maps) -> FitCheck:
    """Check a fit for few directions, little white matter, low SNR, motion and slice dropouts.

    Parameters
    ----------
    scan : Scan
        The measured signal and its gradients.
    model : Model
        The compartment model that was fitted.
    maps : dict of ndarray
        The result of `fit_voxels`, with one row for each voxel of the scan's mask.

    Returns
    -------
    FitCheck
        `notices` are the warnings, which are not yet logged. `snr` is the median of S0 / `sigma`
        over white matter, or None if there is no white matter. `rmse` replaces `sigma` if the noise
        was not mapped. `residuals` (slices, volumes) are the relative differences between measured
        and predicted slices, and `dropouts` marks the slices that lost signal.
    """
    white = maps["vf"].sum(axis=1) > WHITE_MATTER_FRACTION
    noise = maps.get("sigma", maps["rmse"])
    snr = (
        float(np.median(maps["s0"][white] / np.maximum(noise[white], 1e-30)))
        if white.any()
        else None
    )
    residuals, sizes = _residuals(scan, model, maps)
    dropouts = find_dropouts(residuals, sizes, scan.voxels.scheme)
    motion = _motion_notices(residuals, sizes, dropouts, scan.series.settings.preprocess)
    notices = _scheme_notices(scan.voxels.scheme) + _tissue_notices(float(white.mean()), snr)
    return FitCheck(notices + motion, snr, residuals, dropouts)


def _scheme_notices(scheme: Scheme) -> list[Notice]:
    """Warn if the scan has too few gradient directions to resolve crossing fibres."""
    directions = distinct_measurements(scheme)
    if directions >= FEWEST_DIRECTIONS:
        return []
    text = (
        f"The scan has only {directions} directions, and it takes {FEWEST_DIRECTIONS} to tell a "
        "crossing from one wide bundle. So many crossings are missed, and some are false."
    )
    return [notice("few-directions", text)]


def _residuals(scan: Scan, model: Model, maps: Maps) -> tuple[Array, Array]:
    """Compare each slice's measured and fitted signal, to find motion and signal dropouts.

    Return the relative residuals (slices, volumes), and the number of masked voxels in each slice.
    """
    voxels = scan.voxels
    axis = scan.series.grid.slice_axis
    slices = np.nonzero(voxels.mask)[axis]
    sizes = np.bincount(slices, minlength=voxels.mask.shape[axis])
    draws = np.random.default_rng(0).random(len(slices))
    judged = np.flatnonzero(draws * sizes[slices] < JUDGED_IN_SLICE)
    judged_slices = slices[judged]
    measured, expected = np.zeros((2, len(sizes), len(voxels.scheme)))
    for index in np.flatnonzero(sizes):  # one at a time, as memory is fullest now
        rows = judged[judged_slices == index]
        used = 1 if voxels.missing is None else ~voxels.missing[rows]
        warps = None if voxels.warps is None else voxels.warps[rows]
        predicted = predict(model, maps, voxels.scheme, rows, warps)
        measured[index] = (used * voxels.signal[rows]).sum(axis=0, dtype=float)
        expected[index] = (used * predicted).sum(axis=0, dtype=float)
    return slice_residuals(measured, expected, voxels.scheme), sizes


def _tissue_notices(white_share: float, snr: float | None) -> list[Notice]:
    """Warn if few of the voxels look like white matter, or if its SNR is low."""
    notices = []
    if white_share < LEAST_WHITE_MATTER:
        text = f"Only {white_share:.0%} of the voxels look like white matter."
        notices.append(notice("little-white-matter", text))
    if snr is not None and snr < LOW_SNR:
        text = (
            f"In white matter S0 is only {snr:.0f} times the noise, so weak crossings will be "
            "missed."
        )
        notices.append(notice("low-snr", text))
    return notices


def _motion_notices(
    residuals: Array, sizes: Array, dropouts: Array, steps: Sequence[str]
) -> list[Notice]:
    """Warn of head motion and slice dropouts, from a fit's residuals (slices, volumes).

    A head that moves gains and loses signal in whole slices. `sizes` counts each slice's voxels,
    and `steps` are the corrections already made, which decide the advice.
    """
    notices = []
    judged = residuals[sizes >= FEWEST_VOXELS]
    if len(judged) and np.quantile(np.abs(judged), 0.95) > MOTION_RESIDUAL:
        text = (
            "Whole slices differ from the fit, as they do when the head moves. That makes false "
            "fascicles at the brain's edges."
        )
        remedy = (
            "Registration did not remove it: preprocess with QSIPrep."
            if "motion" in steps
            else None
        )
        notices.append(notice("motion", text, remedy))
    if dropouts.any():
        text = (
            f"{dropouts.sum()} slice(s) lost signal, most likely to motion, and can show false "
            f"fascicles: {list_slices(dropouts)}."
        )
        remedy = "They were not left out: consider removing those volumes." if steps else None
        notices.append(notice("dropouts", text, remedy))
    return notices
