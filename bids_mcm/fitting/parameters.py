"""All that was chosen and learnt for a fit: the typed form of a sidecar's `Model.Parameters`.

Sidecars of every release must stay readable, so a new field needs a default that is true of older
fits.
"""

from msgspec import field

from bids_mcm.fitting.calibration import (
    Calibration,
    DiffusivityPrior,
    Floors,
    GaussianPrior,
    MeasuredDiffusivities,
    MisfitTolerance,
    Response,
)
from bids_mcm.utils.plain import Plain

_ON_BOUNDS = {
    "MisfitTolerance": (
        "The allowance for model error (--misfit-tolerance) hit its upper bound: the model fits "
        "this scan's single fascicles poorly, so some further fascicles may be false."
    ),
    "Response": (
        "The sharpness of the fascicle response hit a bound: this scan shows little of a "
        "fascicle's shape, so crossings are uncertain."
    ),
    "Floors": (
        "Anisotropy is very faint, and the smallest accepted fraction and noise level were "
        "lowered as far as allowed. Fascicles may be missed or be artefacts."
    ),
}


class Parameters(Plain, frozen=True):
    """The options and learnt values of a fit, as its sidecars record them.

    A field is None, or empty, if the model or the selection method has no use for it.
    """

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
    fascicle_priors: dict[str, GaussianPrior] = {}  # noqa: RUF012 (msgspec copies it)
    response: Response | None = None
    floors: Floors | None = None
    b_values: tuple[float, float] | None = None
    on_bounds: list[str] = []  # noqa: RUF012 (the keys of learnt values that hit a bound)
    ftest_level: float | None = field(default=None, name="FTestLevel")
    burn_in: int | None = None
    jumps: int | None = None
    sample_every: int | None = None
    random_seed: int | None = None

    @property
    def calibration(self) -> Calibration:
        """The learnt values alone, as a calibration that another scan can be fitted with."""
        return Calibration(**{name: getattr(self, name) for name in Calibration.__struct_fields__})

    @property
    def values_on_bounds(self) -> list[str]:
        """A warning for each value learnt from the scan that was clipped at its bound."""
        return [_ON_BOUNDS.get(key, f"{key} hit its bound.") for key in self.on_bounds]
