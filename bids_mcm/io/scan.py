"""Read a run into masked voxels, holding as little else as possible."""

import logging
import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.compute.memory import BASE_MB, within_memory
from bids_mcm.compute.runner import Runner
from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.estimate.normalise import match_scales
from bids_mcm.io.gradients import read_deviations
from bids_mcm.io.images import Image, fill_columns, open_image, read_mask
from bids_mcm.io.series import Series, scale_groups
from bids_mcm.plain import Plain
from bids_mcm.preprocess.masks import brain_mask, misses_head
from bids_mcm.scheme import Scheme
from bids_mcm.voxels import Voxels, on_grid, usable

log = logging.getLogger(__name__)

# To compute a mask the image is passed over twice. One this small is decompressed only once.
KEPT_BYTES = 256 << 20
# A voxel that moved out of view in more than this share of the volumes is not fitted.
MOST_MISSING = 0.3


class GradientVerdict(Plain, frozen=True):
    """Whether the gradient table suits the image, and the flip or swap that would suit it better."""

    verdict: str
    better_with: str | None


class Deviations(Plain, frozen=True):
    file: str
    layout: str | None


class Reading(Plain, frozen=True):
    """How a run was read: the `Input` of its sidecars."""

    gradients: list[dict[str, object]]
    preprocessing: list[str]
    mask: str
    gradient_deviations: Deviations | None
    sets_scaled_by_own_b0: int
    voxels_fitted: int
    voxels_left_out: int
    gradient_check: GradientVerdict | None = None


@dataclass(frozen=True)
class Scan:
    """`b0` is the mean unweighted volume on the whole grid, and `reading` says how the run was read."""

    series: Series
    voxels: Voxels
    b0: Array
    runner: Runner
    reading: Reading


def load_scan(series: Series, runner: Runner, limit_mb: int | None) -> Scan:
    grid, scheme, name = series.grid, series.scheme, series.images[0].path.name
    groups = scale_groups(series)
    within_memory(runner, limit_mb, name, math.prod(grid.shape), 0, len(scheme))
    means = _Means(scheme)
    volumes: Iterable[tuple[Image, Array]]
    if files := series.mask_files:
        mask, volumes = np.all([read_mask(file, grid) for file in files], axis=0), means.watch(series.volumes())
    else:
        size = sum(math.prod(grid.shape) * i.count * i.grid.header.get_data_dtype().itemsize for i in series.images)
        small = size < min(KEPT_BYTES, ((limit_mb or math.inf) - BASE_MB) * 2**20 / 4)
        volumes = [volume for volume in means.watch(series.volumes()) if small] or series.volumes()
        mask = brain_mask(*means.result(), grid.spacing)

    runner = within_memory(runner, limit_mb, name, mask.size, int(mask.sum()), len(scheme))
    signal = np.empty((int(mask.sum()), len(scheme)), np.float32)
    positions = {image.path: image.grid.file_positions(mask) for image in series.images}
    fill_columns(signal, (image.scaled(stored[positions[image.path]]) for image, stored in volumes))
    b0, weighted = means.result()
    if files and (not mask.any() or misses_head(b0, weighted, mask)):
        raise DataError(f"{files[0]} misses the head in {name}: it covers background only.")
    good = usable(signal)
    if not good.any():
        raise DataError(f"{name} has no voxel to fit: all are zero or not finite.")
    if not good.all():
        log.warning(
            "%d voxel(s) in the mask are all zero or not finite, and were left out. If they are many, check the mask.",
            (~good).sum(),
        )
    part = series.run.parts[0]
    missing = open_image(part.missing).read_rows(mask, bool) if part.missing else None
    if missing is not None:
        good &= missing.mean(axis=1) <= MOST_MISSING
        missing = missing[good]
    if not good.all():
        signal, mask = _compact(signal, good), on_grid(good, mask)

    warps, layout = read_deviations(file, grid, mask) if (file := series.grad_dev_file) else (None, None)
    region = read_mask(series.roi_file, grid)[mask] if series.roi_file else None
    if region is not None and not region.any():
        raise DataError(f"{series.roi_file} lies outside the mask of {name}.")
    removed = open_image(part.removed).read_rows(mask)[:, 0] if part.removed else None
    voxels = Voxels(signal, scheme, mask, warps, region, missing, removed, series.settings.denoiser == "nlm")
    if groups.any():
        log.info("Scaling %d sets of volumes, each by its own b0.", groups.max() + 1)
        match_scales(voxels, groups, series.echo_times)
    _warn_of_bright_volumes(voxels)
    reading = Reading(
        gradients=[each.record for each in (series.raw or series).gradients],
        preprocessing=list(series.settings.preprocess),
        mask=", ".join(file.name for file in files) or "computed from the data",
        gradient_deviations=Deviations(file.name, layout) if file else None,
        sets_scaled_by_own_b0=int(groups.max()) + 1,
        voxels_fitted=len(voxels),
        voxels_left_out=int((~good).sum()),
    )
    return Scan(series, voxels, b0, runner, reading)


class _Means:
    """The mean unweighted and weighted volumes, summed while the volumes stream past."""

    def __init__(self, scheme: Scheme) -> None:
        self._is_b0 = scheme.is_b0 if scheme.is_b0.any() else np.arange(len(scheme)) == scheme.bvals.argmin()
        # By file and kind: the image, the sum of its values as they are stored, and their number.
        self._sums: dict[tuple[Path, bool], list[Any]] = {}

    def watch(self, volumes: Iterable[tuple[Image, Array]]) -> Iterator[tuple[Image, Array]]:
        for (image, stored), is_b0 in zip(volumes, self._is_b0, strict=True):
            entry = self._sums.setdefault((image.path, bool(is_b0)), [image, np.zeros(len(stored), np.float32), 0])
            with np.errstate(invalid="ignore", over="ignore"):
                np.add(entry[1], stored, out=entry[1], casting="unsafe")
            entry[2] += 1
            yield image, stored

    def result(self) -> tuple[Array, Array]:
        return self._mean(True), self._mean(False)

    def _mean(self, of_b0: bool) -> Array:
        parts = [entry for (_, is_b0), entry in self._sums.items() if is_b0 == of_b0]
        with np.errstate(invalid="ignore", over="ignore"):
            mean = sum(image.volume(total / count) * count for image, total, count in parts) / sum(
                each[2] for each in parts
            )
        return np.nan_to_num(np.asarray(mean), posinf=0, neginf=0)


def _compact(signal: Array, good: Array) -> Array:
    """Drop rows in place: a copy would double the memory."""
    rows = np.flatnonzero(good)
    for first in range(0, len(rows), 4096):
        block = rows[first : first + 4096]
        signal[first : first + len(block)] = signal[block]
    return signal[: len(rows)]


def _warn_of_bright_volumes(voxels: Voxels) -> None:
    level, scheme = np.median(voxels.signal[:: -(-len(voxels) // 2000)], axis=0), voxels.scheme
    if scheme.is_b0.any() and len(voxels) >= 100:
        dimmest = np.flatnonzero(scheme.is_b0)[level[scheme.is_b0].argmin()]
        if (bright := np.flatnonzero((scheme.bvals >= 500) & (level > level[dimmest]))).size:
            log.warning(
                "Weighted volume %d is brighter than b0 volume %d (counting from 0). Check that the b-values are in "
                "the order of the volumes.",
                bright[level[bright].argmax()],
                dimmest,
            )
