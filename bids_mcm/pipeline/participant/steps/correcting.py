"""--preprocess: take a raw run through its corrections, in memory."""

import logging
from dataclasses import dataclass, replace

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.fitting.acquisition.voxels import Voxels, on_grid, usable
from bids_mcm.fitting.models.ball_stick import ball_stick
from bids_mcm.fitting.models.identify import has_several_shells, largest_candidate
from bids_mcm.fitting.noise_map import blur, noise_variance
from bids_mcm.fitting.survey import survey
from bids_mcm.io.checks.catalogue import warn
from bids_mcm.io.images import Image, copy_volume
from bids_mcm.io.scan import sets_of_one_gain
from bids_mcm.io.series import Series, scale_groups
from bids_mcm.pipeline.participant.steps.susceptibility import Distortion, find_distortion
from bids_mcm.preprocess.correction import Stack, mend_dropouts, realign
from bids_mcm.preprocess.dropouts import list_slices
from bids_mcm.preprocess.masks import THINNEST_HEAD, brain_mask
from bids_mcm.preprocess.motion import estimate_motion, motion_parameters, rotated
from bids_mcm.preprocess.mppca import denoise_mppca
from bids_mcm.preprocess.nonlocal_means import denoise_nlm
from bids_mcm.preprocess.pictures import shell_pictures
from bids_mcm.preprocess.prediction import FEWEST_IN_GROUP, like_volumes
from bids_mcm.spatial.morphology import dilated
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.journal import already_said

log = logging.getLogger(__name__)

MANY_DROPOUTS = 0.05
FAST_MOTION = 3.0  # mm from one volume to the next, on average


@dataclass(frozen=True)
class Corrected:
    """A scan after preprocessing, with what the corrections estimated."""

    volumes: Array  # (volumes, X, Y, Z)
    bvecs: Array  # turned with the head
    confounds: dict[str, Array]  # each with one value for each volume
    dropped: Array  # by slice and volume
    missing: Array  # the samples that were not measured, in the shape of `volumes`
    removed: Array | None  # the standard deviation of the noise that denoising took away
    distortion: Distortion | None
    pictures: Array  # the `shell_pictures` before and after


def correct(raw: Series, runner: Runner) -> Corrected:
    """Read a raw run, and apply the corrections that its settings name.

    Motion is estimated first, and dropouts and noise are removed from the volumes as they were
    acquired. One interpolation then undoes both the motion and the field's distortion.
    """
    grid = raw.grid
    scheme = raw.scheme
    steps = raw.settings.preprocess
    scale_groups(raw)  # refuses parts that cannot be joined
    volumes, finite = _read(raw, runner)
    before = shell_pictures(volumes, scheme)
    distortion = find_distortion(raw, volumes, runner) if "susceptibility" in steps else None
    hertz, rates = (
        (distortion.hertz, distortion.rates) if distortion else (None, np.zeros((len(scheme), 3)))
    )
    # Volumes that are distorted differently cannot predict each other.
    encodings = np.unique(
        np.abs(rates - rates[scheme.is_b0.argmax()]), axis=0, return_inverse=True
    )[1]
    groups = like_volumes(scheme, raw.echo_time_steps * len(scheme) + encodings)
    mask = brain_mask(_mean(volumes, groups == 0), _mean(volumes, ~scheme.is_b0), grid.spacing)
    _match_gains(raw, volumes, mask)

    motion = np.tile(np.eye(4), (len(scheme), 1, 1))
    confounds = {}
    if "motion" in steps:
        alike = (
            distortion.undone(volumes, grid.affine, runner)
            if distortion and encodings.any()
            else volumes
        )
        motion = estimate_motion(alike, grid.affine, mask, scheme, groups, runner)
        del alike
        confounds = motion_parameters(
            motion, apply_affine(grid.affine, np.argwhere(mask).mean(axis=0)), scheme, encodings
        )
    stack = Stack(volumes, grid.affine, grid.slice_axis, mask, motion)
    removed = None
    dropped = mend_dropouts(stack, scheme, groups, runner)
    _tell_of_motion(confounds, dropped)
    if "denoise" in steps:
        stack, removed = _denoised(stack, raw, runner)
        removed = distortion.noise_undone(removed, grid.affine) if distortion else removed
    missing = realign(stack, dropped, runner, hertz, rates)
    stack.volumes[:, ~finite] = np.nan
    confounds["dropouts"] = dropped.sum(axis=0)
    return Corrected(
        stack.volumes,
        rotated(scheme.bvecs, motion),
        confounds,
        dropped,
        missing,
        removed,
        distortion,
        np.stack([before, shell_pictures(stack.volumes, scheme)]),
    )


def _tell_of_motion(confounds: dict[str, Array], dropped: Array) -> None:
    """Report the slices that lost signal, and warn if they are many or the head moved very fast."""
    if dropped.any():
        log.info(
            "%d slice(s) lost signal and are left out: %s.", dropped.sum(), list_slices(dropped)
        )
    if confounds and np.nanmean(confounds["framewise_displacement"]) > FAST_MOTION:
        warn(
            "fast-motion",
            "The head moved so fast that it moved within volumes too, which is not corrected.",
        )
    if dropped.mean() > MANY_DROPOUTS:
        warn(
            "many-dropouts",
            f"{dropped.mean():.0%} of the slices lost signal, so fewer crossings will be found.",
        )


def _read(raw: Series, runner: Runner) -> tuple[Array, Array]:
    """Read a whole raw scan for preprocessing, after checking that it is large enough.

    Return its volumes (volumes, X, Y, Z) with 0 for values that are not finite, and the mask of the
    voxels that are finite in all.
    """
    name = raw.images[0].path.name
    shape = raw.grid.shape
    if (~raw.scheme.is_b0).sum() < FEWEST_IN_GROUP:
        raise DataError(f"{name} has too few weighted volumes to predict one from the others.")
    if "motion" in raw.settings.preprocess and min(shape) < THINNEST_HEAD:
        raise DataError(
            f"{name} is only {min(shape)} voxels thick, too thin to register. Leave out the step "
            "motion."
        )
    if sorted(shape)[1] < 5:
        raise DataError(f"{name} is too small to denoise: that takes 5×5 voxels in a slice.")
    volumes = np.empty((len(raw.scheme), *shape), np.float32)
    finite = np.ones(shape, bool)

    def fill(job: tuple[Array, tuple[Image, Array]]) -> None:
        volume, (image, stored) = job
        copy_volume(volume, image.volume(stored))
        bad = ~np.isfinite(volume)
        if bad.any():
            volume[bad] = 0
            finite[bad] = False

    runner.each(fill, zip(volumes, raw.volumes(), strict=True))
    return volumes, finite


def _mean(volumes: Array, which: Array) -> Array:
    """Average the volumes (volumes, X, Y, Z) that the boolean array `which` selects."""
    return np.tensordot((which / which.sum()).astype(np.float32), volumes, 1)


def _match_gains(raw: Series, volumes: Array, mask: Array) -> None:
    """Rescale, in place, the series of a scan that share an echo time but differ in scanner gain.

    Each is scaled so that its median b0 in the mask equals the first's.
    """
    part = sets_of_one_gain(raw, volumes, mask)
    is_b0 = raw.scheme.is_b0
    for time in np.unique(raw.echo_time_steps):
        sets = [
            (part == index) & (raw.echo_time_steps == time)
            for index in np.unique(part[raw.echo_time_steps == time])
        ]
        levels = [np.median(volumes[own & is_b0][:, mask]) for own in sets] if len(sets) > 1 else []
        for own, level in zip(sets, levels, strict=False):
            volumes[own] *= levels[0] / level


def _denoised(stack: Stack, raw: Series, runner: Runner) -> tuple[Stack, Array]:
    """Denoise a scan by MP-PCA or non-local means, as --denoiser says.

    Return it with a smooth map (X, Y, Z) of the standard deviation of the noise that was removed.
    """
    mask = dilated(stack.mask, 1) & stack.volumes.any(axis=0)
    if raw.settings.denoiser == "mppca":
        clean = denoise_mppca(stack.volumes, mask, runner)
    else:
        clean = denoise_nlm(stack.volumes, mask, _noise_level(stack, raw, mask, runner), runner)
    weighted = np.flatnonzero(~raw.scheme.is_b0)
    variance = np.asarray(
        sum(np.square(stack.volumes[k][mask] - clean[k][mask]) for k in weighted)
    ) / len(weighted)
    return replace(stack, volumes=clean), on_grid(
        np.sqrt(blur(variance, mask) / blur(np.ones_like(variance), mask)), mask
    )


def _noise_level(stack: Stack, raw: Series, mask: Array, runner: Runner) -> Array:
    """Estimate the noise map (X, Y, Z) that non-local means needs, from a quick
    ball-and-stick fit.
    """
    signal = np.ascontiguousarray(stack.volumes[:, mask].T)
    good = usable(signal)
    mask = on_grid(good, mask)
    model = ball_stick(has_several_shells(raw.scheme))
    with already_said():
        first = survey(
            Voxels(signal[good], raw.scheme, mask),
            model,
            largest_candidate(model, raw.scheme, 3),
            runner,
        )
    sigma = np.sqrt(noise_variance(first, mask, runner)) * first.unit
    return np.where(mask, on_grid(sigma, mask), np.median(sigma)).astype(float)
