"""The noise level, neighbours and priors that a first pass over the scan gives each voxel's fit."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from bids_mcm.core.likelihoods import Noise
from bids_mcm.fitting import noise_map
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.calibration import Calibration, GaussianPrior
from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.neighbours import Neighbourhood
from bids_mcm.fitting.selection.plan import Batch
from bids_mcm.fitting.survey import Survey
from bids_mcm.fitting.tuning import TUNED
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner

# A denoiser leaves the noise that looks like signal, which residuals do not show: about this share
# of what it removed.
HIDDEN_NOISE = 0.15


@dataclass(frozen=True)
class NoiseLevel:
    """A scan's noise distribution, and each voxel's noise variance in multiples of `unit`²."""

    noise: Noise
    # The noise that remains in the data, plus the part of any removed noise that still biases fits.
    variance: Array
    unit: float
    acquired: Array  # before any denoising: it sets the noise floor

    @property
    def sigma(self) -> Array:
        """Each voxel's noise standard deviation before any denoising, in the image's units."""
        return np.asarray(np.sqrt(self.acquired) * np.float32(self.unit))

    def batch(self, voxels: Voxels, rows: slice | Array) -> Batch:
        """Prepare some rows for fitting, with the noise model and each voxel's noise variance."""
        observed, scale = voxels.observe(rows)
        variance = np.clip(self.acquired[rows] * np.square(self.unit / scale), 1e-10, 1e6)
        return Batch(
            replace(observed, noise=self.noise, variance=variance), scale, observed.measured
        )


@dataclass(frozen=True)
class Knowledge:
    """Each voxel's noise, anisotropy, neighbours and priors, for the default selection method.

    Variances are in the noise level's units.
    """

    level: NoiseLevel
    judged: Array  # the noise variance, raised in bad voxels
    anisotropy: Array  # the sum of squares that fascicles explain
    neighbourhood: Neighbourhood | None
    tolerance: float = 0.0
    floor_scale: float = 1.0
    # Mean and standard deviation.
    priors: Mapping[str, tuple[float, float]] = field(default_factory=dict)

    def calibrated(self, calibration: Calibration, model: Model) -> "Knowledge":
        """Return a copy that uses the values learnt from the scan, converted to the solver's units.

        These are the tolerance for model error, the scale of the smallest accepted fraction and
        noise level, and the Gaussian priors.
        """
        assert calibration.misfit_tolerance and calibration.floors
        priors: dict[str, GaussianPrior] = dict(calibration.fascicle_priors)
        if calibration.diffusivity_prior:
            priors["diffusivity"] = calibration.diffusivity_prior
        unit = {name: model.scalars[name].to_result for name in priors}
        return replace(
            self,
            tolerance=calibration.misfit_tolerance.value,
            floor_scale=calibration.floors.scale,
            priors={
                name: (p.mean / unit[name], p.standard_deviation / unit[name])
                for name, p in priors.items()
            },
        )

    def pooled(self, voxels: Voxels) -> Voxels:
        """Return the voxels with each signal averaged over its similar neighbours, if any
        are used.
        """
        if not self.neighbourhood:
            return voxels
        return replace(
            voxels, signal=self.neighbourhood.pool(voxels.signal, self.judged, slice(None))[0]
        )

    def batch(self, voxels: Voxels, rows: slice | Array) -> Batch:
        """Prepare some voxels for fitting by the default selection method.

        Each signal is averaged with its similar neighbours. The variance by which fits are compared
        is that of the noise, raised to a minimum, plus a tolerance for the model's own error. The
        priors are weighted by the same variance.
        """
        batch = self.level.batch(voxels, rows)
        observed = batch.observed
        variance = self.judged[rows]
        if self.neighbourhood:
            pooled, variance = self.neighbourhood.pool(voxels.signal, self.judged, rows)
            observed = replace(observed, measured=pooled / batch.scale[:, None])
        to_voxel = np.square(np.clip(self.level.unit / batch.scale, 1e-6, 1e6))
        variance = variance * to_voxel
        least_variance = (self.floor_scale * TUNED.least_uncertainty) ** 2
        tolerated = (
            np.maximum(variance, least_variance)
            + np.float32(self.tolerance) * self.anisotropy[rows] * to_voxel
        )
        priors = {
            name: (mean, tolerated / spread**2) for name, (mean, spread) in self.priors.items()
        }
        least = self.floor_scale * TUNED.least_fraction
        observed = replace(observed, priors=priors)
        return Batch(
            observed, batch.scale, batch.own_signal, tolerated, least, variance, least_variance
        )


def measure_noise(survey: Survey, voxels: Voxels, noise_model: str, runner: Runner) -> NoiseLevel:
    """Estimate each voxel's noise variance from the residuals of a quick first fit (`survey`).

    If `noise_model` is "auto", the distribution of the noise is chosen from the data too.
    """
    left = noise_map.noise_variance(survey, voxels.mask, runner)
    removed = 0 if voxels.removed is None else np.square(voxels.removed / np.float32(survey.unit))
    if noise_model != "auto":
        noise = Noise[noise_model.upper().replace("-", "_")]
    else:
        noise = (
            Noise.GAUSSIAN
            if voxels.floorless
            else noise_map.likely_noise_model(survey, left + removed)
        )
    return NoiseLevel(noise, left + HIDDEN_NOISE * removed, survey.unit, left + removed)
