"""All that was chosen and learnt for a fit: the typed form of a sidecar's `Model.Parameters`.

Sidecars of every release must stay readable, so a new field needs a default that is true of older fits.
"""

from msgspec import field

from bids_mcm.estimate.calibration import Calibration, DiffusivityPrior, MeasuredDiffusivities, MisfitTolerance, Prior
from bids_mcm.plain import Plain


class Parameters(Plain, frozen=True):
    """A field is None, or empty, if the model or the selection method has no use for it."""

    selection: str
    max_fascicles: int
    largest_candidate: int  # fewer than `max_fascicles` if the scheme does not identify them all
    isotropic_compartments: list[str]
    fixed_values: dict[str, float]
    noise_model: str
    measured_diffusivities: MeasuredDiffusivities | None = None
    # With a factory the key is written even if it is null, which says that no prior was used.
    diffusivity_prior: DiffusivityPrior | None = field(default_factory=lambda: None)
    misfit_tolerance: MisfitTolerance | None = None
    neighbours_used: int | None = None
    fascicle_priors: dict[str, Prior] = {}  # noqa: RUF012 (msgspec copies it)
    ftest_level: float | None = field(default=None, name="FTestLevel")
    burn_in: int | None = None
    jumps: int | None = None
    sample_every: int | None = None
    random_seed: int | None = None

    @property
    def calibration(self) -> Calibration:
        """The standard that this fit was judged by."""
        return Calibration(**{name: getattr(self, name) for name in Calibration.__struct_fields__})

    @property
    def values_on_bounds(self) -> list[str]:
        """A sentence for each learnt value that hit its bound."""
        return []
