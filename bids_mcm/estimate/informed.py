"""The step between the two passes: what the whole scan adds to each voxel's own measurements."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mcm.compute.runner import Runner
from bids_mcm.core.likelihoods import Noise
from bids_mcm.core.mixture import Array
from bids_mcm.estimate import noise_map
from bids_mcm.estimate.calibration import Calibration, Prior
from bids_mcm.estimate.neighbours import Neighbourhood
from bids_mcm.estimate.selection.plan import Batch
from bids_mcm.estimate.survey import Survey
from bids_mcm.models.model import Model
from bids_mcm.voxels import Voxels

# No scan is trusted beyond this share of S0: denoising and pooling shrink residuals, but not artefacts.
LEAST_UNCERTAINTY = 0.015
LEAST_FRACTION = 0.05
# Noise alone fits sticks up to about this many σ/√N: three standard errors, for a stick that varies by 1/4.
NOISE_FRACTION = 12.0
# A denoiser leaves the noise that looks like signal, which residuals do not show: about this share of what it removed.
HIDDEN_NOISE = 0.15


@dataclass(frozen=True)
class NoiseLevel:
    """A noise model and its variance, in squared `unit`s."""

    noise: Noise
    variance: Array  # of the noise that is left, and the share of what was removed that still misleads
    unit: float
    acquired: Array  # before any denoising: it sets the noise floor

    @property
    def sigma(self) -> Array:
        return np.asarray(np.sqrt(self.acquired) * np.float32(self.unit))

    def batch(self, voxels: Voxels, rows: slice) -> Batch:
        observed, scale = voxels.observe(rows)
        variance = np.clip(self.acquired[rows] * np.square(self.unit / scale), 1e-10, 1e6)
        return Batch(replace(observed, noise=self.noise, variance=variance), scale, observed.measured)


@dataclass(frozen=True)
class Knowledge:
    level: NoiseLevel
    judged: Array  # the variance, raised in bad voxels
    misfit: Array  # the variance that stands for the model's error
    priors: dict[str, tuple[float, float]]  # mean and standard deviation
    neighbourhood: Neighbourhood | None

    def pooled(self, voxels: Voxels) -> Voxels:
        if not self.neighbourhood:
            return voxels
        return replace(voxels, signal=self.neighbourhood.pool(voxels.signal, self.judged, slice(None))[0])

    def batch(self, voxels: Voxels, rows: slice) -> Batch:
        batch = self.level.batch(voxels, rows)
        observed, variance = batch.observed, self.judged[rows]
        if self.neighbourhood:
            pooled, variance = self.neighbourhood.pool(voxels.signal, self.judged, rows)
            observed = replace(observed, measured=pooled / batch.scale[:, None])
        to_voxel = np.square(np.clip(self.level.unit / batch.scale, 1e-6, 1e6))
        variance = variance * to_voxel
        tolerated = np.maximum(variance, LEAST_UNCERTAINTY**2) + self.misfit[rows] * to_voxel
        priors = {name: (mean, tolerated / spread**2) for name, (mean, spread) in self.priors.items()}
        observed = replace(observed, priors=priors)
        least = np.maximum(LEAST_FRACTION, NOISE_FRACTION * np.sqrt(variance / len(voxels.scheme)))
        return replace(batch, observed=observed, tolerated=tolerated, least_fraction=least)


def measure_noise(survey: Survey, voxels: Voxels, noise_model: str, runner: Runner) -> NoiseLevel:
    left = noise_map.noise_variance(survey, voxels.mask, runner)
    removed = 0 if voxels.removed is None else np.square(voxels.removed / np.float32(survey.unit))
    if noise_model != "auto":
        noise = Noise[noise_model.upper().replace("-", "_")]
    else:
        noise = Noise.GAUSSIAN if voxels.floorless else noise_map.likely_noise_model(survey, left + removed)
    return NoiseLevel(noise, left + HIDDEN_NOISE * removed, survey.unit, left + removed)


def inform(
    survey: Survey, level: NoiseLevel, calibration: Calibration, model: Model, neighbourhood: Neighbourhood | None
) -> Knowledge:
    """Apply a complete calibration to this scan."""
    assert calibration.misfit_tolerance
    priors: dict[str, Prior] = dict(calibration.fascicle_priors)
    if calibration.diffusivity_prior:
        priors["diffusivity"] = calibration.diffusivity_prior
    unit = {name: model.scalars[name].to_result for name in priors}
    in_model_units = {name: (p.mean / unit[name], p.standard_deviation / unit[name]) for name, p in priors.items()}
    misfit = np.float32(calibration.misfit_tolerance.value) * survey.anisotropy
    return Knowledge(level, noise_map.with_outliers(survey, level.variance), misfit, in_model_units, neighbourhood)
