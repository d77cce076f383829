"""The Python interface: arrays in, arrays out."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bids_mcm.core.arguments import floats
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.fitting.acquisition.timings import pulse_timings
from bids_mcm.fitting.acquisition.voxels import Voxels, on_grid, usable
from bids_mcm.fitting.calibration import Calibration, calibration_in
from bids_mcm.fitting.estimator import calibrate, fit_voxels
from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.models.prediction import predict
from bids_mcm.fitting.normalise import match_scales
from bids_mcm.fitting.ranking.result import Ranking
from bids_mcm.report import figures
from bids_mcm.utils.compute.resources import allowed_cores
from bids_mcm.utils.compute.runner import Maps, Runner
from bids_mcm.utils.errors import DataError, UsageError
from bids_mcm.utils.plain import to_json
from bids_mcm.utils.settings import FitSettings, RankSettings

if TYPE_CHECKING:
    from matplotlib.figure import Figure

log = logging.getLogger(__name__)


def _map(name: str, doc: str) -> "cached_property[NDArray[Any]]":
    """Make a property of `Fit` that puts the map of this name on the data's grid."""

    def read(self: "Fit") -> NDArray[Any]:
        return on_grid(self._maps[name], self.mask)

    read.__doc__ = doc
    return cached_property(read)


class Fit:
    """The result of `fit`.

    Maps have the data's spatial shape, written (...), and are zero outside `mask`. L is
    `max_fascicles`.

    Attributes
    ----------
    mask : ndarray of bool, shape (...)
        The voxels that were fitted.
    settings : dict
        What was chosen and learnt, as in a sidecar's `Model.Parameters`.
    affine : ndarray, shape (4, 4), or None
        From voxel indices to world mm, if the data were an image or the fit was loaded.
    """

    def __init__(
        self,
        model: Model,
        maps: Maps,
        mask: NDArray[np.bool_],
        settings: dict[str, Any],
        affine: NDArray[Any] | None = None,
    ) -> None:
        self.affine = affine
        self._model = model
        self._maps = maps
        self.mask = mask
        self.settings = settings

    count = _map("count", "The number of fascicles.")
    directions = _map(
        "directions", "(..., L, 3) unit vectors in the axes of the scheme; zero in unused slots."
    )
    fractions = _map("vf", "(..., L) fascicle fractions, largest first.")
    weights = _map("weights", "(..., L + 1) weights of the models with 0..L fascicles.")
    criterion = _map("criterion", "(..., L + 1) scores of those models; lower is better.")
    confidence = _map("confidence", "The number of models that hold 95% of the weight.")
    evidence = _map("evidence", "log10 of the best model's weight over the second's.")
    s0 = _map("s0", "The signal without diffusion weighting.")
    rmse = _map("rmse", "The root mean square residual of the best model.")

    @cached_property
    def isotropic_fraction(self) -> NDArray[np.float32]:
        """The summed fraction of all isotropic compartments, of shape (...)."""
        return on_grid(self._maps["isotropic"].sum(axis=1), self.mask)

    @cached_property
    def parameters(self) -> dict[str, NDArray[np.float32]]:
        """The other estimated maps, by name.

        They include the model's own, such as `diffusivity` in mm²/s, the noise level `sigma`, and
        `detectionlimit`, the smallest fraction at which a further fascicle would be found.
        """
        names = [*self._model.map_names, "sigma", "detectionlimit"]
        return {name: on_grid(self._maps[name], self.mask) for name in names if name in self._maps}

    def predict(self, scheme: Scheme) -> NDArray[np.float32]:
        """Compute the noise-free signal of the final model in each voxel.

        Parameters
        ----------
        scheme : Scheme or dipy.core.gradients.GradientTable
            Any N measurements, not only those that were fitted.

        Returns
        -------
        ndarray, shape (..., N)
            In the units of the data.
        """
        return on_grid(predict(self._model, self._maps, _as_scheme(scheme), slice(None)), self.mask)

    def plot(self) -> "Figure":
        """Draw the number of fascicles in the middle slice, and return the Matplotlib figure."""
        return figures.counts(np.where(self.mask, self.count, np.nan), self.fractions.shape[-1])


def fit(
    data: ArrayLike,
    scheme: Scheme,
    mask: ArrayLike | None = None,
    *,
    model: str = "auto",
    selection: str = "auto",
    noise_model: str = "auto",
    max_fascicles: int = 3,
    neighbours: bool = True,
    diffusivity_prior: Sequence[float] | None = None,
    misfit_tolerance: float | None = None,
    diffusivities: Mapping[str, float | Sequence[float]] | None = None,
    roi: ArrayLike | None = None,
    ftest_level: float = FitSettings.ftest_level,
    ard_burn_in: int = FitSettings.ard_burn_in,
    ard_jumps: int = FitSettings.ard_jumps,
    ard_sample_every: int = FitSettings.ard_sample_every,
    random_seed: int = 0,
    nprocs: int | None = None,
    calibration: Fit | Mapping[str, Any] | None = None,
) -> Fit:
    """Count and orient the fascicles in each voxel.

    Parameters
    ----------
    data : array_like of shape (..., N), or a nibabel image
        The signal. With two or three spatial axes it is an image, whose voxels can inform each
        other; a single axis is a plain list. Voxels that are not finite, or all zero, are left out.
    scheme : Scheme or dipy.core.gradients.GradientTable
        The b-values (s/mm²) and gradient vectors of the N volumes. Directions come out in the axes
        of those vectors.
    mask : array_like of shape (...), or a nibabel image, optional
        The voxels to fit. By default all: no brain mask is computed. An image must lie on the
        data's grid.
    model : {"auto", "ball-stick", "ball-cylinders", "multi-tensor", "watson", "ddi"}
        The signal of a fascicle and of the water around it. "auto" is "ball-stick", "watson" is
        NODDI's dispersed sticks, and "ddi" is diffusion directions imaging.
    selection : {"auto", "average", "aicc", "aic", "bic", "ftest", "generalization", "ard"}
        How the number of fascicles is chosen among the fits with 0, 1, 2, ... of them. "auto" uses
        Akaike weights, after it has learnt the noise level, the diffusivity and the signal of a
        single fascicle (the fibre response) from the whole scan. "average" is the model averaging
        of Stamm et al. (2014). "aicc", "aic" and "bic" keep the best fit by that criterion, "ftest"
        uses nested F-tests, and "generalization" the .632+ bootstrap prediction error. "ard" is
        MCMC with automatic relevance determination, as in FSL's bedpostx.
    noise_model : {"auto", "gaussian", "offset-gaussian", "rician"}
        The distribution of the noise. The default is chosen from the data if `selection` is "auto",
        and is Gaussian otherwise.
    max_fascicles : int
        L, the most fascicles in a voxel, from 1 to 4.
    neighbours : bool
        Whether the selection "auto" may pool a voxel with neighbours that look alike.
    diffusivity_prior : (float, float), optional
        The mean and standard deviation of the sticks' diffusivity in mm²/s. By default they are
        learnt.
    misfit_tolerance : float, optional
        The share, from 0 to 1, of the energy of a voxel's anisotropic signal that is put down to
        model error and not to a further fascicle. A larger one gives fewer fascicles. By default
        it is learnt from voxels with one fascicle, and lies between 0.001 and 0.015.
    diffusivities : dict, optional
        A fixed value, or (lower, upper) bounds, in mm²/s by name, such as ``{"free": 0.002}``.
        The names are "diffusivity" for ball-stick, "axial" or "radial" for other models, and those
        of isotropic compartments such as "free" (water).
    roi : array_like, shape (...), optional
        Where "ball-cylinders" measures its diffusivities. By default the corpus callosum is
        searched for.
    ftest_level : float
        The level of each test of the selection "ftest".
    ard_burn_in : int
        With the selection "ard", the number of MCMC iterations that are discarded at the start.
    ard_jumps : int
        The number of MCMC iterations that follow the burn-in (bedpostx's ``--njumps``).
    ard_sample_every : int
        The number of MCMC iterations from one kept sample to the next.
    random_seed : int
        The seed of the selections "generalization" and "ard".
    nprocs : int, optional
        The number of threads, by default one for each allowed core. It changes no result.
    calibration : Fit or dict, optional
        Reuse the priors and the fibre response that another fit learnt, so that a study's scans are
        counted alike, or a small region is counted as a whole brain would be. A dict is a fit's
        `settings`, or the JSON of a map's sidecar or of a group's calibration. `diffusivity_prior`
        and `misfit_tolerance` override it. The noise is always measured in `data`.

    Returns
    -------
    Fit
        The maps, and what was learnt. Warnings go to the `bids_mcm` logger.

    Raises
    ------
    ValueError
        If the input or an option is wrong, or the scheme is too small for one fascicle.

    Examples
    --------
    One voxel in which bundles along x and y cross:

    >>> import numpy as np
    >>> import bids_mcm
    >>> vectors = np.random.default_rng(0).normal(size=(61, 3))
    >>> vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    >>> b = np.array([0] + [1000] * 60)
    >>> sticks = np.exp(-0.0017 * b * vectors.T**2)
    >>> data = 400 * sticks[0] + 300 * sticks[1] + 300 * np.exp(-0.0017 * b)
    >>> result = bids_mcm.fit(data, bids_mcm.Scheme(b, vectors))
    >>> int(result.count)
    2
    >>> [round(float(fraction), 1) for fraction in result.fractions]
    [0.4, 0.3, 0.0]
    >>> np.abs(result.directions[0]).round(1).tolist()
    [1.0, 0.0, 0.0]
    """
    settings = FitSettings(
        model,
        selection,
        noise_model,
        max_fascicles,
        neighbours,
        diffusivity_prior,
        misfit_tolerance,
        diffusivities,
        ftest_level,
        ard_burn_in,
        ard_jumps,
        ard_sample_every,
        random_seed,
    )
    runner = runner_for(nprocs)
    affine = getattr(data, "affine", None)
    signal, mask, roi = (_from_image(each, affine) for each in (data, mask, roi))
    voxels = _select_voxels(np.asarray(signal), _as_scheme(scheme), mask, roi, runner)
    estimator = calibrate(
        voxels, settings, runner, None if calibration is None else _as_calibration(calibration)
    )
    return Fit(
        estimator.plan.model,
        fit_voxels(estimator, runner),
        voxels.mask,
        to_json(estimator.parameters),
        affine,
    )


def _from_image(given: Any, affine: NDArray[Any] | None) -> Any:
    """Return the array of a nibabel image after checking its affine. Anything else is unchanged."""
    if not hasattr(given, "dataobj"):
        return given
    if affine is not None and not np.allclose(given.affine, affine, atol=1e-3):
        raise DataError(
            "The mask or region is an image with another affine than the data's. Resample it first."
        )
    return np.asanyarray(given.dataobj)


def rank_models(
    data: ArrayLike,
    scheme: Scheme,
    roi: ArrayLike | None = None,
    *,
    big_delta: ArrayLike | None = None,
    small_delta: ArrayLike | None = None,
    echo_times: ArrayLike | None = None,
    rank_fa: float = RankSettings.rank_fa,
    rank_angle: float = RankSettings.rank_angle,
    noise_floor: float = RankSettings.noise_floor,
    rank_starts: int = RankSettings.rank_starts,
    random_seed: int = 0,
    nprocs: int | None = None,
) -> Ranking:
    """Rank 32 compartment models by how well they explain one bundle (Ferizi et al. 2013).

    Parameters
    ----------
    data : array_like, shape (..., N)
        The signal.
    scheme : Scheme or dipy.core.gradients.GradientTable
        The diffusion weighting of the N volumes. A table's pulse timings are used if none are
        given.
    roi : array_like, shape (...), optional
        The bundle, by default all of `data`. The signals of its coherent voxels are averaged.
    big_delta : float or array_like of shape (N,), optional
        Δ, the time between the pulses in seconds. Without timings, models with a radius are left
        out.
    small_delta : float or array_like of shape (N,), optional
        δ, the duration of a pulse in seconds.
    echo_times : float or array_like of shape (N,), optional
        In seconds. Each volume is divided by the b0 of its own echo time.
    rank_fa : float
        A coherent voxel has a fractional anisotropy above this.
    rank_angle : float
        And its axis lies within this many degrees of the bundle's.
    noise_floor : float
        Measurements under this share of the b0 are dropped.
    rank_starts : int
        The number of starting points for each model.
    random_seed : int
        The seed of those starts.
    nprocs : int, optional
        The number of threads, by default one for each allowed core. It changes no result.

    Returns
    -------
    Ranking
        Its `table` has a row for each model, best first.

    Raises
    ------
    ValueError
        If the input or an option is wrong.

    Examples
    --------
    Twenty voxels of sticks in a ball, on three shells:

    >>> import numpy as np
    >>> import bids_mcm
    >>> rng = np.random.default_rng(0)
    >>> vectors = rng.normal(size=(93, 3))
    >>> vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    >>> b = np.repeat([0, 1000, 2000, 3000], [3, 30, 30, 30])
    >>> clean = 600 * np.exp(-0.0017 * b * vectors[:, 0] ** 2) + 400 * np.exp(-0.0017 * b)
    >>> data = clean + rng.normal(0, 10, (20, 93))
    >>> ranking = bids_mcm.rank_models(data, bids_mcm.Scheme(b, vectors), rank_starts=20)
    >>> ranking.table[0]["model"]
    'Ball-Stick'
    """
    from bids_mcm.fitting.ranking.rank import rank
    from bids_mcm.fitting.ranking.region import region_signal

    settings = RankSettings(rank_fa, rank_angle, noise_floor, rank_starts, random_seed)
    runner = runner_for(nprocs)
    if big_delta is None and small_delta is None:
        big_delta = getattr(scheme, "big_delta", None)
        small_delta = getattr(scheme, "small_delta", None)
    voxels = _select_voxels(np.asarray(data), _as_scheme(scheme), roi, None, Runner())
    voxels, is_b0 = replace(voxels, region=np.ones(len(voxels), bool)), voxels.scheme.is_b0
    timings = (
        None
        if big_delta is None and small_delta is None
        else pulse_timings(small_delta, big_delta, ~is_b0, "the call")
    )
    times = np.zeros(len(is_b0)) + np.round(
        np.asarray(0 if echo_times is None else echo_times, float), 4
    )
    if is_b0.any():
        if missing := set(times) - set(times[is_b0]):
            raise DataError(f"There is no b0 at echo time {min(missing):g} s.")
        match_scales(voxels, np.unique(times, return_inverse=True)[1], times)
    return rank(region_signal(voxels, timings, times, settings, runner), settings, runner)[0]


def runner_for(nprocs: int | None) -> Runner:
    """Return a runner with `nprocs` threads, by default one for each allowed core."""
    if nprocs is not None and nprocs < 1:
        raise UsageError(f"nprocs must be at least 1, not {nprocs}.")
    return Runner(nprocs or allowed_cores())


def _as_calibration(given: Fit | Mapping[str, Any]) -> Calibration:
    """Extract the learnt priors and response from the `calibration` argument of `fit`."""
    content = given.settings if isinstance(given, Fit) else given
    if not isinstance(content, Mapping):
        raise UsageError(f"The calibration must be a Fit or a dict, not {type(given).__name__}.")
    return calibration_in(content)


def _as_scheme(scheme: Any) -> Scheme:
    """Convert a DIPY GradientTable to a `Scheme`, and pass a `Scheme` through."""
    return scheme if isinstance(scheme, Scheme) else Scheme(scheme)


def _select_voxels(
    data: NDArray[Any],
    scheme: Scheme,
    mask: ArrayLike | None,
    roi: ArrayLike | None,
    runner: Runner,
) -> Voxels:
    """Check the shapes of the data (..., N), mask and region, and gather the usable voxels."""
    if data.shape[-1:] != (len(scheme),):
        raise DataError(
            f"The scheme has {len(scheme)} volumes, but the data have shape {data.shape}."
        )
    if data.dtype.kind not in "uif":
        raise DataError(f"The data must be real numbers, not {data.dtype}.")
    chosen = np.ones(data.shape[:-1], bool) if mask is None else np.array(np.nan_to_num(mask) != 0)
    if chosen.shape != data.shape[:-1]:
        raise DataError(
            f"The mask has shape {chosen.shape}, but the data's voxels have shape "
            f"{data.shape[:-1]}."
        )
    data = np.atleast_2d(data)
    places = np.nonzero(np.atleast_1d(chosen))

    def gather(rows: slice) -> Maps:
        signal = floats(data[tuple(index[rows] for index in places)])
        return {"signal": signal, "good": usable(signal)}

    gathered = runner.over_voxels("Reading", len(places[0]), gather, dict)
    if not gathered or not gathered["good"].any():
        raise DataError(
            "There is no voxel to fit: the mask is empty, or all its voxels are zero or not finite."
        )
    signal, good = gathered["signal"], gathered["good"]
    if not good.all():
        if mask is not None or not np.isfinite(signal).all():
            log.warning("%d voxel(s) are all zero or not finite, and were left out.", (~good).sum())
        signal = signal[good]
        chosen = on_grid(good, chosen)
    region = None if roi is None else np.array(np.nan_to_num(roi) != 0)
    if region is not None and (region.shape != chosen.shape or not region[chosen].any()):
        raise DataError(f"The roi must have shape {chosen.shape}, and hold a voxel of the mask.")
    return Voxels(signal, scheme, chosen, region=None if region is None else region[chosen])
