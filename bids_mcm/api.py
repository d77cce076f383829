"""The Python interface: arrays in, arrays out."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bids_mcm.compute.resources import allowed_cores
from bids_mcm.compute.runner import Maps, Runner
from bids_mcm.core.compiler import floats
from bids_mcm.errors import DataError, UsageError
from bids_mcm.estimate.fitting import fit_prepared, prepare
from bids_mcm.estimate.normalise import match_scales
from bids_mcm.models.model import Model
from bids_mcm.models.prediction import predict
from bids_mcm.ranking.result import Ranking
from bids_mcm.scheme import Scheme
from bids_mcm.settings import FitSettings, RankSettings
from bids_mcm.timings import pulse_timings
from bids_mcm.voxels import Voxels, on_grid, usable

log = logging.getLogger(__name__)


def _map(name: str, doc: str) -> "cached_property[NDArray[Any]]":
    def read(self: "Fit") -> NDArray[Any]:
        return on_grid(self._maps[name], self.mask)

    read.__doc__ = doc
    return cached_property(read)


class Fit:
    """The result of `fit`. Maps have the data's spatial shape and are zero outside `mask`."""

    def __init__(self, model: Model, maps: Maps, mask: NDArray[np.bool_], settings: dict[str, Any]) -> None:
        self._model, self._maps = model, maps
        self.mask = mask
        """The voxels that were fitted."""
        self.settings = settings
        """What was chosen and learnt, as in a sidecar's `Model.Parameters`."""

    count = _map("count", "The number of fascicles.")
    directions = _map("directions", "(..., L, 3) unit vectors in the axes of the scheme; zero in unused slots.")
    fractions = _map("vf", "(..., L) fascicle fractions, largest first.")
    weights = _map("weights", "(..., L + 1) weights of the candidates with 0..L fascicles.")
    criterion = _map("criterion", "(..., L + 1) scores of those candidates; lower is better.")
    confidence = _map("confidence", "The size of the 95% confidence set of candidates.")
    evidence = _map("evidence", "log10 of the best candidate's weight over the second's.")
    s0 = _map("s0", "The signal without diffusion weighting.")
    rmse = _map("rmse", "The root mean square residual of the best candidate.")

    @cached_property
    def isotropic_fraction(self) -> NDArray[np.float32]:
        """All isotropic compartments together."""
        return on_grid(self._maps["isotropic"].sum(axis=1), self.mask)

    @cached_property
    def parameters(self) -> dict[str, NDArray[np.float32]]:
        """What else was estimated, such as `diffusivity` in mm²/s and the noise level `sigma`."""
        names = [*self._model.map_names, "sigma"]
        return {name: on_grid(self._maps[name], self.mask) for name in names if name in self._maps}

    def predict(self, scheme: Scheme) -> NDArray[np.float32]:
        """The noise-free signal of the final model for any scheme."""
        return on_grid(predict(self._model, self._maps, _as_scheme(scheme), slice(None)), self.mask)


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
) -> Fit:
    """Count and orient the fascicles in `data`, whose last axis follows `scheme`.

    The options are those of the command line. Data with two or three spatial axes are an image whose
    voxels can inform each other; a single axis is a plain list. Voxels that are not finite, or all
    zero, are left out. Bad input raises ValueError, and warnings go to the `bids_mcm` logger.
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
    runner = _runner(nprocs)
    voxels = _select_voxels(np.asarray(data), _as_scheme(scheme), mask, roi, runner)
    prepared = prepare(voxels, settings, runner)
    return Fit(prepared.plan.model, fit_prepared(prepared, runner), voxels.mask, prepared.record)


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
    """Rank 32 compartment models on the mean signal of the coherent voxels of `roi` (default: all of `data`).

    Timings and echo times are in seconds, a number or one for each volume; a DIPY GradientTable's timings are
    used if none are given. Without timings, the models with a radius are left out.
    """
    from bids_mcm.ranking.rank import rank
    from bids_mcm.ranking.region import region_signal

    settings, runner = RankSettings(rank_fa, rank_angle, noise_floor, rank_starts, random_seed), _runner(nprocs)
    if big_delta is None and small_delta is None:
        big_delta, small_delta = getattr(scheme, "big_delta", None), getattr(scheme, "small_delta", None)
    voxels = _select_voxels(np.asarray(data), _as_scheme(scheme), roi, None, Runner())
    voxels, is_b0 = replace(voxels, region=np.ones(len(voxels), bool)), voxels.scheme.is_b0
    timings = (
        None if big_delta is None and small_delta is None else pulse_timings(small_delta, big_delta, ~is_b0, "the call")
    )
    times = np.zeros(len(is_b0)) + np.round(np.asarray(0 if echo_times is None else echo_times, float), 4)
    if is_b0.any():
        if missing := set(times) - set(times[is_b0]):
            raise DataError(f"There is no b0 at echo time {min(missing):g} s.")
        match_scales(voxels, np.unique(times, return_inverse=True)[1], times)
    return rank(region_signal(voxels, timings, times, settings, runner), settings, runner)[0]


def _runner(nprocs: int | None) -> Runner:
    if nprocs is not None and nprocs < 1:
        raise UsageError(f"nprocs must be at least 1, not {nprocs}.")
    return Runner(nprocs or allowed_cores())


def _as_scheme(scheme: Any) -> Scheme:
    return scheme if isinstance(scheme, Scheme) else Scheme(scheme)


def _select_voxels(
    data: NDArray[Any], scheme: Scheme, mask: ArrayLike | None, roi: ArrayLike | None, runner: Runner
) -> Voxels:
    if data.shape[-1:] != (len(scheme),):
        raise DataError(f"The scheme has {len(scheme)} volumes, but the data have shape {data.shape}.")
    if data.dtype.kind not in "uif":
        raise DataError(f"The data must be real numbers, not {data.dtype}.")
    chosen = np.ones(data.shape[:-1], bool) if mask is None else np.array(np.nan_to_num(mask) != 0)
    if chosen.shape != data.shape[:-1]:
        raise DataError(f"The mask has shape {chosen.shape}, but the data's voxels have shape {data.shape[:-1]}.")
    data, places = np.atleast_2d(data), np.nonzero(np.atleast_1d(chosen))

    def gather(rows: slice) -> Maps:
        signal = floats(data[tuple(index[rows] for index in places)])
        return {"signal": signal, "good": usable(signal)}

    gathered = runner.over_voxels("Reading", len(places[0]), gather, dict)
    if not gathered or not gathered["good"].any():
        raise DataError("There is no voxel to fit: the mask is empty, or all its voxels are zero or not finite.")
    signal, good = gathered["signal"], gathered["good"]
    if not good.all():
        if mask is not None or not np.isfinite(signal).all():
            log.warning("%d voxel(s) are all zero or not finite, and were left out.", (~good).sum())
        signal, chosen = signal[good], on_grid(good, chosen)
    region = None if roi is None else np.array(np.nan_to_num(roi) != 0)
    if region is not None and (region.shape != chosen.shape or not region[chosen].any()):
        raise DataError(f"The roi must have shape {chosen.shape}, and hold a voxel of the mask.")
    return Voxels(signal, scheme, chosen, region=None if region is None else region[chosen])
