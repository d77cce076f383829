"""The first pass over a scan: a quick fit of every voxel, from which noise and priors are
learnt.
"""

from dataclasses import dataclass
from functools import partial, reduce
from itertools import combinations_with_replacement

import numpy as np

from bids_mcm.core.linear import multiply, row_means
from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.acquisition.scheme import Scheme, shell_index, wave_vectors
from bids_mcm.fitting.acquisition.voxels import Voxels, few
from bids_mcm.fitting.models.candidates import QUICK, expected_signal, fit_candidates
from bids_mcm.fitting.models.duplicates import Duplicates, find_duplicates
from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.selection.criteria import penalty, profile_deviance
from bids_mcm.fitting.selection.fractions import apparent_diffusivity
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps, Runner

KEPT_RESIDUALS = 12
# The signal of sticks in a ball decays at about this share of their diffusivity.
APPARENT_SHARE = 0.43


@dataclass(frozen=True)
class Survey:
    """Each voxel's residuals and anisotropy from the first pass over a scan.

    Signals are divided by `unit`, a typical S0, so that float32 can hold their squares.
    """

    unit: float
    volumes: int
    freedom: Array  # (candidates,)
    scale: Array
    sse: Array  # (voxels, candidates)
    anisotropy: Array  # the sum of squares that fascicles explain
    chosen: Array  # by AICc
    residuals: Array  # of a few weighted volumes, over the voxel's own root mean square
    # The weighted signal in an orthonormal basis: its mean, then its smooth angular part.
    profile: Array
    faintest: Array  # mean of the outermost shell
    negative: Array  # share of that shell under zero
    # Only from the model's own fits.
    diffusivity: Array | None = None  # (voxels, candidates)
    single: Array | None = None  # (voxels, own scalars) of the candidate with one fascicle

    def own_variance(self, chosen: Array) -> Array:
        """Estimate each voxel's noise variance from its own residuals, with `chosen` fascicles
        fitted.
        """
        variance = self.sse[np.arange(len(chosen)), chosen] / (self.volumes - self.freedom[chosen])
        return np.asarray(np.maximum(variance, np.square(1e-5 * self.scale)), np.float32)


def survey(
    voxels: Voxels, model: Model, largest: int, runner: Runner, lack_of_fit: bool = False
) -> Survey:
    """Fit 0 to `largest` fascicles quickly in every voxel, as a basis for the noise and priors.

    Parameters
    ----------
    voxels : Voxels
        The signal (voxels, volumes), with its gradients.
    model : Model
        The compartment model.
    largest : int
        The largest number of fascicles.
    runner : Runner
        Shares the voxels among threads.
    lack_of_fit : bool
        Whether volumes with the same gradient count as their mean, so that artefacts that repeat
        with the gradient count as noise.

    Returns
    -------
    Survey
        Among others, each fit's residual sum of squares `sse` (voxels, largest + 1), and the number
        of fascicles `chosen` by AICc (voxels,). Signals are divided by `unit`, the median S0.
    """
    duplicates = find_duplicates(wave_vectors(voxels.scheme)) if lack_of_fit else Duplicates()
    freedom = np.array([model.freedom(count) for count in range(largest + 1)])
    work = partial(
        _survey_batch, model, freedom, voxels.scheme, _smooth_basis(voxels.scheme), duplicates
    )
    maps = runner.over_voxels("Learning from the scan", len(voxels), voxels.observe, work)
    return gathered(maps, len(voxels.scheme), freedom + duplicates.count)


def gathered(maps: Maps, volumes: int, freedom: Array) -> Survey:
    """Collect the per-voxel results of the quick first fit in a `Survey`.

    Each voxel was fitted relative to its own S0, and is rescaled here to the scan's median S0.
    """
    unit = float(np.median(maps["scale"]))
    scale = maps["scale"] = np.clip(maps["scale"] / unit, 1e-6, 1e6)
    maps["sse"] *= np.square(scale)[:, None]
    maps["anisotropy"] *= np.square(scale)
    maps["profile"] *= scale[:, None]
    maps["faintest"] *= scale
    return Survey(unit, volumes, freedom, **maps)


def random_share(survey: Survey, voxels: Voxels) -> float:
    """Estimate the share of the residual variance that is random noise, and not repeatable
    artefact.

    It compares the variance between repeats of one gradient with the residual variance of the first
    fit, `survey`. Without repeated gradients it is 1.
    """
    duplicates = find_duplicates(wave_vectors(voxels.scheme))
    if not duplicates.count:
        return 1.0
    signal = voxels.signal[rows := few(np.arange(len(voxels)))] / np.float32(survey.unit)
    pure_error = duplicates.pure_error(signal) / duplicates.count
    return float(np.clip(np.median(pure_error / survey.own_variance(survey.chosen)[rows]), 0.01, 1))


def kept_volumes(scheme: Scheme) -> Array:
    """Pick about a dozen weighted volumes, whose residuals reveal the noise's spatial
    correlation.
    """
    weighted = np.flatnonzero(~scheme.is_b0)
    return weighted[:: -(-len(weighted) // KEPT_RESIDUALS)]


def floor_clues(observed: Observations, scheme: Scheme) -> Maps:
    """Return each voxel's mean signal and share of negative values in the highest shell.

    They show whether the data are magnitudes, with a noise floor, or real-valued.
    """
    shell = shell_index(scheme)
    outermost = shell == shell.max()
    return {
        "faintest": row_means(observed.measured, outermost),
        "negative": row_means(observed.measured < 0, outermost),
    }


def typical_diffusivity(observed: Observations) -> float:
    """Guess the diffusivity of these voxels' sticks from their mean signal, in µm²/ms."""
    return float(np.median(apparent_diffusivity(observed))) / APPARENT_SHARE


def _survey_batch(
    model: Model,
    freedom: Array,
    scheme: Scheme,
    basis: Array,
    duplicates: Duplicates,
    batch: tuple[Observations, Array],
) -> Maps:
    """Fit one batch of voxels quickly with 0, 1, ... fascicles, and summarise the fits.

    The result holds each voxel's residuals, anisotropy and best number of fascicles by AICc, under
    the field names of `Survey`.
    """
    observed, scale = batch
    fits = fit_candidates(model, observed, len(freedom) - 1, QUICK)
    # As if no sample were missing.
    sse = (fits.costs * (len(scheme) / observed.counts)).astype(np.float32)
    if duplicates.count:
        sse = np.maximum(sse - duplicates.pure_error(observed.measured)[:, None], 0.01 * sse)
    distinct = len(scheme) - duplicates.count
    scores = profile_deviance(sse + observed.removed_squares, distinct) + penalty(
        "aicc", freedom + 1, distinct
    )
    chosen = scores.argmin(axis=1)
    residuals = observed.measured - expected_signal(model, observed, fits, chosen)
    size = np.sqrt(row_means(np.square(residuals), ~scheme.is_b0))[:, None] + 1e-9
    absent = np.zeros(len(scale), np.float32)
    return floor_clues(observed, scheme) | {
        "scale": scale,
        "sse": sse,
        "anisotropy": sse[:, 0] - reduce(np.minimum, sse.T),
        "diffusivity": np.column_stack(
            [member.shared.get("diffusivity", absent) for member in fits.members]
        ),
        "single": np.hstack([absent[:, None][:, :0], *fits.members[1].own.values()]),
        "chosen": chosen.astype(np.uint8),
        "residuals": residuals[:, kept_volumes(scheme)] / size,
        "profile": multiply(observed.measured, basis),
    }


def _smooth_basis(scheme: Scheme) -> Array:
    """Build an orthonormal basis (volumes, columns) in which neighbouring voxels are compared.

    It holds the mean weighted signal, and then the harmonics of orders 2 and 4 about each shell's
    mean.
    """
    weighted = ~scheme.is_b0
    shell = shell_index(scheme)
    powers = combinations_with_replacement(range(3), 4)
    quartics = (
        np.column_stack([scheme.bvecs[:, axes].prod(axis=1) for axes in powers]) * weighted[:, None]
    )
    for index in np.unique(shell):
        quartics[shell == index] -= quartics[shell == index].mean(axis=0)
    vectors, values, _ = np.linalg.svd(quartics, full_matrices=False)
    return np.column_stack(
        [weighted / np.sqrt(weighted.sum()), vectors[:, values > 1e-6 * values[0]]]
    )
