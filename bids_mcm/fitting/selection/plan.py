"""The inputs of a fit: the `Plan` that all voxels share, and a `Batch` of voxels."""

from dataclasses import dataclass, field

from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.calibration import Calibration
from bids_mcm.fitting.models.model import Model
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.settings import FitSettings


@dataclass(frozen=True)
class Plan:
    """The model and settings that all voxels of a fit share.

    Candidates have up to `largest` fascicles, and maps have room for `slots` of them.
    """

    model: Model
    settings: FitSettings
    largest: int
    shells: Array  # of each volume, 0 for b0
    calibration: Calibration = field(default_factory=Calibration)

    @property
    def is_angular(self) -> bool:
        """Whether the default counting method applies, which fits only the anisotropic signal.
        Otherwise the full model is fitted with each number of fascicles, and those fits are
        compared.
        """
        return self.selection == "auto" and self.settings.model in ("auto", "ball-stick")

    @property
    def selection(self) -> str:
        """The name of the selection method, such as "auto" or "bic"."""
        return self.settings.selection

    @property
    def slots(self) -> int:
        """The number of fascicles that the maps have room for."""
        return self.settings.max_fascicles


@dataclass(frozen=True)
class Batch:
    """Voxels ready to fit. Everything but `scale` is in units of `scale`."""

    observed: Observations
    scale: Array
    own_signal: Array  # before any pooling with neighbours
    tolerated: Array | None = None  # the variance of noise and misfit together
    least_fraction: float = 0.0
    noise_variance: Array | None = None  # after any pooling
    least_variance: float = 0.0
