"""Read a run into masked voxels, holding as little else as possible."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.fitting.acquisition.voxels import Voxels, on_grid, usable
from bids_mcm.fitting.normalise import match_scales
from bids_mcm.io.checks.catalogue import say, warn
from bids_mcm.io.checks.encoding import check_encoding
from bids_mcm.io.checks.gains import find_gains
from bids_mcm.io.checks.ghost import check_ghost
from bids_mcm.io.checks.head import check_blank_slices, check_coverage, misses_head
from bids_mcm.io.checks.sample import evenly_sampled
from bids_mcm.io.checks.values import check_clipping, check_order, check_overflow
from bids_mcm.io.gradients import GradientReading, read_deviations
from bids_mcm.io.images import Image, fill_columns, open_image, read_mask
from bids_mcm.io.series import Series, scale_groups
from bids_mcm.preprocess.masks import brain_mask
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.memory import BASE_MB, within_memory
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.plain import Plain

log = logging.getLogger(__name__)

# To compute a mask the image is passed over twice. One this small is decompressed only once.
KEPT_BYTES = 256 << 20
# A voxel that moved out of view in more than this share of the volumes is not fitted.
MOST_MISSING = 0.3


class GradientVerdict(Plain, frozen=True):
    """Whether the gradient table suits the image, and any flip or swap that would suit it
    better.
    """

    verdict: str
    better_with: str | None


class Deviations(Plain, frozen=True):
    """The file that describes a scan's gradient non-linearity, and the layout of its values."""

    file: str
    layout: str | None


class Reading(Plain, frozen=True):
    """How a run was read: the `Input` of its sidecars."""

    gradients: list[GradientReading]
    preprocessing: list[str]
    mask: str
    gradient_deviations: Deviations | None
    sets_scaled_by_own_b0: int
    voxels_fitted: int
    voxels_left_out: int
    gradient_check: GradientVerdict | None = None


@dataclass(frozen=True)
class Scan:
    """A run in memory: its masked `voxels`, and a `runner` whose chunks suit the memory limit.

    `b0` is the mean unweighted volume on the whole grid, and `reading` says how the run was read.
    """

    series: Series
    voxels: Voxels
    b0: Array
    runner: Runner
    reading: Reading


def load_scan(series: Series, runner: Runner, limit_mb: int | None) -> Scan:
    """Read a run's voxels within its mask, check them, and bring all volumes to one scale.

    A brain mask is computed if the run has none. Voxels are left out if they are all zero or not
    finite, or if preprocessing marked over 30% of their samples as not measured.

    Parameters
    ----------
    series : Series
        The run's headers and gradient tables, from `open_series`.
    runner : Runner
        Provides the threads.
    limit_mb : int or None
        The memory limit in MB, if there is one.

    Returns
    -------
    Scan
        The masked signal (voxels, volumes) with its gradients and mask, the mean b0 (X, Y, Z), and
        a runner whose batches fit within the memory limit.

    Raises
    ------
    DataError
        If the fit would exceed the memory limit, the mask misses the head, or no voxel is usable.
    """
    grid = series.grid
    scheme = series.scheme
    name = series.images[0].path.name
    groups = scale_groups(series)
    within_memory(runner, limit_mb, name, math.prod(grid.shape), 0, len(scheme))
    means = _Means(scheme)
    find_head = cache(partial(_find_head, series))
    volumes: Iterable[tuple[Image, Array]]
    if files := series.mask_files:
        mask = np.all([read_mask(file, grid, find_head) for file in files], axis=0)
        volumes = means.watch(series.volumes())
    else:
        size = sum(
            math.prod(grid.shape) * i.count * i.grid.header.get_data_dtype().itemsize
            for i in series.images
        )
        small = size < min(KEPT_BYTES, ((limit_mb or math.inf) - BASE_MB) * 2**20 / 4)
        volumes = [volume for volume in means.watch(series.volumes()) if small] or series.volumes()
        mask = brain_mask(*means.result(), grid.spacing)

    runner = within_memory(runner, limit_mb, name, mask.size, int(mask.sum()), len(scheme))
    signal = np.empty((int(mask.sum()), len(scheme)), np.float32)
    positions = {image.path: image.grid.file_positions(mask) for image in series.images}
    fill_columns(signal, (image.scaled(stored[positions[image.path]]) for image, stored in volumes))
    b0, weighted = means.result()
    say(
        *check_overflow(means.lowest_b0, weighted, grid.as_stored),
        *check_blank_slices(b0, weighted, grid.as_stored),
        *check_ghost(b0, mask, grid.slice_axis),
    )
    if files and (not mask.any() or misses_head(b0, weighted, mask)):
        raise DataError(f"{files[0]} misses the head in {name}: it covers background only.")
    if files:
        say(*check_coverage(b0, weighted, mask, grid.spacing, files[0].name))
    good = usable(signal)
    if not good.any():
        raise DataError(f"{name} has no voxel to fit: all are zero or not finite.")
    # Empty voxels in our own mask are no fault of the data.
    if not good.all() and (files or signal[~good].any()):
        warn(
            "voxels-left-out",
            f"{(~good).sum()} voxel(s) in the mask are all zero or not finite, and were left out.",
        )
    part = series.run.parts[0]
    missing = open_image(part.missing).read_rows(mask, bool) if part.missing else None
    if missing is not None:
        good &= missing.mean(axis=1) <= MOST_MISSING
        missing = missing[good]
    if not good.all():
        signal, mask = _compact(signal, good), on_grid(good, mask)

    warps, layout = (
        read_deviations(file, grid, mask) if (file := series.grad_dev_file) else (None, None)
    )
    region = read_mask(series.roi_file, grid, find_head)[mask] if series.roi_file else None
    if region is not None and not region.any():
        raise DataError(f"{series.roi_file} lies outside the mask of {name}.")
    removed = open_image(part.removed).read_rows(mask)[:, 0] if part.removed else None
    floorless = series.settings.denoiser == "nlm" or all(
        each.is_real_part for each in (series.raw or series).run.parts
    )
    voxels = Voxels(signal, scheme, mask, warps, region, missing, removed, floorless)
    groups = _check_and_scale(voxels, groups, series.echo_time_steps)
    reading = Reading(
        gradients=[each.reading for each in (series.raw or series).gradients],
        preprocessing=list(series.settings.preprocess),
        mask=", ".join(file.name for file in files) or "computed from the data",
        gradient_deviations=Deviations(file.name, layout) if file else None,
        sets_scaled_by_own_b0=int(groups.max()) + 1,
        voxels_fitted=len(voxels),
        voxels_left_out=int((~good).sum()),
    )
    return Scan(series, voxels, b0, runner, reading)


def sets_of_one_gain(series: Series, volumes: Array, mask: Array) -> Array:
    """Group a run's volumes into sets that share a receiver gain and an echo time.

    Parameters
    ----------
    series : Series
        The run's headers and gradient tables.
    volumes : ndarray, shape (volumes, X, Y, Z)
        The run's images.
    mask : ndarray of bool, shape (X, Y, Z)
        The voxels from which a sample is taken to detect changes of gain.

    Returns
    -------
    ndarray of int, shape (volumes,)
        Each volume's set. If there are several sets, each contains a b0.
    """
    signal = volumes.reshape(len(volumes), -1)[:, evenly_sampled(np.flatnonzero(mask))].T
    gains = find_gains(signal, series.scheme, scale_groups(series))
    # The fit finds the others itself.
    say(*(each for each in gains.notices if each.code == "gains-matched"))
    return gains.groups


def mean_volumes(series: Series) -> tuple[Array, Array]:
    """Read a run's mean unweighted and mean weighted volume, both (X, Y, Z) on its whole grid."""
    means = _Means(series.scheme)
    for _ in means.watch(series.volumes()):
        pass
    return means.result()


def _find_head(series: Series) -> Array:
    """Compute a brain mask, which takes a pass of its own over the image."""
    return brain_mask(*mean_volumes(series), series.grid.spacing)


def _check_and_scale(voxels: Voxels, groups: Array, echo_times: Array) -> Array:
    """Rescale, in place, the volumes that have another gain or echo time, and check the signal.
    Return the label (volumes,) of the set with which each volume was scaled.
    """
    gains = find_gains(voxels.signal, voxels.scheme, groups)
    say(*check_clipping(voxels.signal, voxels.scheme), *gains.notices)
    if gains.groups.any():
        log.info("Scaling %d sets of volumes, each by its own b0.", gains.groups.max() + 1)
        match_scales(voxels, gains.groups, echo_times)
    say(*check_order(voxels.signal, voxels.scheme), *check_encoding(voxels.signal, voxels.scheme))
    return gains.groups


class _Means:
    """Accumulates a scan's mean b0, mean weighted volume and lowest b0 while its volumes
    are read.
    """

    def __init__(self, scheme: Scheme) -> None:
        self._is_b0 = (
            scheme.is_b0 if scheme.is_b0.any() else np.arange(len(scheme)) == scheme.bvals.argmin()
        )
        self.lowest_b0: Array = np.array(0, np.float32)  # as a share of its volume's largest size
        # By file and kind: the image, the sum of its values as they are stored, and their number.
        self._sums: dict[tuple[Path, bool], list[Any]] = {}

    def watch(self, volumes: Iterable[tuple[Image, Array]]) -> Iterator[tuple[Image, Array]]:
        """Pass the volumes of a scan through unchanged, adding each to the running sums."""
        for (image, stored), is_b0 in zip(volumes, self._is_b0, strict=True):
            entry = self._sums.setdefault(
                (image.path, bool(is_b0)), [image, np.zeros(len(stored), np.float32), 0]
            )
            with np.errstate(invalid="ignore", over="ignore"):
                np.add(entry[1], stored, out=entry[1], casting="unsafe")
            entry[2] += 1
            if is_b0:
                self._note_negatives(image, stored)
            yield image, stored

    def _note_negatives(self, image: Image, stored: Array) -> None:
        """Track each voxel's most negative b0 value, from which integer overflow is detected."""
        ends = image.scaled(np.array([np.fmin.reduce(stored), np.fmax.reduce(stored)]))
        if ends.min() < 0:
            volume = np.nan_to_num(image.volume(stored), posinf=0, neginf=0)
            scale = max(volume.max(), -volume.min()) or 1
            self.lowest_b0 = np.minimum(self.lowest_b0, volume / scale)

    def result(self) -> tuple[Array, Array]:
        """Return the mean b0 volume and the mean diffusion-weighted volume."""
        return self._mean(True), self._mean(False)

    def _mean(self, of_b0: bool) -> Array:
        """Return the mean of the b0 volumes, or of the weighted ones, as a scaled 3D array."""
        parts = [entry for (_, is_b0), entry in self._sums.items() if is_b0 == of_b0]
        with np.errstate(invalid="ignore", over="ignore"):
            mean = sum(image.volume(total / count) * count for image, total, count in parts) / sum(
                each[2] for each in parts
            )
        return np.nan_to_num(np.asarray(mean), posinf=0, neginf=0)


def _compact(signal: Array, good: Array) -> Array:
    """Keep the `good` rows of `signal` by moving them up in place, as a copy would double the
    memory.
    """
    rows = np.flatnonzero(good)
    for first in range(0, len(rows), 4096):
        block = rows[first : first + 4096]
        signal[first : first + len(block)] = signal[block]
    return signal[: len(rows)]
