"""A first pass by linear projection, for scans with many volumes.

Whatever no mixture of fascicles and isotropic water can produce is taken to be noise.
"""

from functools import partial

import numpy as np

from bids_mcm.core.linear import multiply, row_sums
from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.acquisition.scheme import Scheme, hemisphere, wave_vectors
from bids_mcm.fitting.acquisition.voxels import Voxels, few
from bids_mcm.fitting.models.angular import AngularBasis, angular_basis
from bids_mcm.fitting.models.harmonic_fascicle import LOW_ORDERS
from bids_mcm.fitting.survey import (
    Survey,
    floor_clues,
    gathered,
    kept_volumes,
    typical_diffusivity,
)
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps, Runner

FEWEST_RESIDUALS = 12  # degrees of freedom; with fewer, the model's own fits leave more
# The signal's space holds sticks of these multiples of the typical diffusivity, but for this share
# of their anisotropy.
DIFFUSIVITY_RANGE = (0.5, 1.0, 1.4)
NEGLIGIBLE = 3e-3
# Fascicles would explain this many of the coordinates' noise, which `Survey.anisotropy` includes.
FITTED_COORDINATES = 9


def linear_survey(voxels: Voxels, runner: Runner) -> Survey | None:
    """Estimate each voxel's noise and anisotropy by projecting its signal on a linear basis.

    Return None if the scheme leaves too few residual degrees of freedom.
    """
    scheme = voxels.scheme
    sample = few(np.arange(len(voxels)))
    points = wave_vectors(scheme)
    diffusivity = typical_diffusivity(voxels.observe(sample)[0])
    angular = angular_basis(points, diffusivity)
    basis = _signal_space(angular, points, diffusivity)
    freedom = basis.shape[1] + angular.duplicates.count
    if len(scheme) - freedom - max(scheme.is_b0.sum() - 1, 0) < FEWEST_RESIDUALS:
        return None
    maps = runner.over_voxels(
        "Learning from the scan",
        len(voxels),
        voxels.observe,
        partial(_survey_batch, scheme, angular, basis),
    )
    return gathered(maps, len(scheme), np.array([freedom]))


def _signal_space(angular: AngularBasis, points: Array, diffusivity: float) -> Array:
    """Build an orthonormal basis (volumes, columns) for any signal that tissue can produce.

    Its columns are the isotropic signals, the spherical harmonics of orders 2 and 4, and whatever
    else sticks of about this `diffusivity` need. What lies outside it is taken to be noise.
    """
    known = np.hstack([angular.isotropic, angular.vectors[:, angular.orders <= 4]])
    decay = diffusivity * np.square(points @ hemisphere(200).T)
    sticks = np.hstack([np.exp(-factor * decay) for factor in DIFFUSIVITY_RANGE])
    sticks -= angular.isotropic @ (angular.isotropic.T @ sticks)
    # LAPACK's SVD can fail on a matrix of such low rank. QR bounds the size, however many volumes
    # there are.
    frame, rest = np.linalg.qr(sticks - known @ (known.T @ sticks))
    values, vectors = np.linalg.eigh(rest @ rest.T)
    return np.hstack(
        [known, frame @ vectors[:, np.cumsum(values) > NEGLIGIBLE * np.square(sticks).sum()]]
    )


def _survey_batch(
    scheme: Scheme, harmonic: AngularBasis, basis: Array, batch: tuple[Observations, Array]
) -> Maps:
    """Project one batch of voxels on the tissue `basis`, and estimate their noise and anisotropy.

    The noise variance comes from the residuals. The keys of the result are the fields of `Survey`.
    """
    observed, scale = batch
    signal = harmonic.completed(observed)
    weighted = ~scheme.is_b0
    kept = kept_volumes(scheme)
    found = multiply(signal, np.column_stack([basis, weighted / np.sqrt(weighted.sum())]))
    coordinates = np.ascontiguousarray(found[:, :-1])
    angular = found[:, harmonic.isotropic.shape[1] : -1][:, :LOW_ORDERS]
    # Subtracting sums of squares would be quicker, but in float32 it loses the noise of a clean
    # scan.
    residuals = harmonic.duplicates.lack_of_fit(signal - multiply(coordinates, basis.T))
    freedom = basis.shape[1] + harmonic.duplicates.count
    squares = (
        np.square(residuals)
        if observed.weights is None
        else np.square(residuals) * observed.weights
    )
    variance = row_sums(squares) / np.maximum(observed.counts[:, 0] - freedom, 1).astype(np.float32)
    unfitted = max(angular.shape[1] - FITTED_COORDINATES, 0)
    return floor_clues(observed, scheme) | {
        "scale": scale,
        "sse": variance[:, None] * (len(scheme) - freedom),
        "anisotropy": np.maximum(row_sums(np.square(angular)) - unfitted * variance, 0),
        "chosen": np.zeros(len(scale), np.uint8),
        "residuals": residuals[:, kept] / (np.sqrt(variance)[:, None] + 1e-9),
        "profile": np.hstack([found[:, -1:], angular]),
    }
