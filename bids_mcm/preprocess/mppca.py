"""Denoising by Marchenko-Pastur PCA, with one patch in each vector lane."""

import math
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints1, Ints2, floats
from bids_mcm.core.compiler import helper, inline, kernel
from bids_mcm.core.lanes import (
    BLOCK,
    WIDTH,
    Lanes,
    Rows,
    as_rows,
    bits,
    gather,
    maximum,
    minimum,
    rows_from,
    splat,
    stack_array,
    stack_rows,
    where,
)
from bids_mcm.core.mixture import aligned_rows
from bids_mcm.core.normal_equations import cross_products, row_start
from bids_mcm.preprocess.eigen import (
    eigenvalue,
    tridiagonal_eigenvector,
    tridiagonalise,
    undo_reflections,
)
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner

# Neighbouring patches say nearly the same, so one is centred on every second voxel along each axis.
PATCH_STEP = 2
# A product of matrices is formed in blocks of this many rows and columns.
_BLOCK_ROWS, _BLOCK_COLUMNS = 2, 4


class _Workspace(NamedTuple):
    """The arrays for WIDTH patches at a time. Their last axis holds the lanes."""

    patch: Floats3  # (volumes, voxels), both padded with zeros
    means: Floats2  # (volumes,)
    covariance: Floats2  # its lower triangle
    diagonal: Floats2
    beside: Floats2
    values: Floats2  # the eigenvalues, largest first
    vectors: Floats3  # (components, volumes)
    scores: Floats3  # (components, voxels)
    scratch: Floats2


def denoise_mppca(volumes: Array, mask: Array, runner: Runner) -> Array:
    """Remove the principal components of each patch that are noise (Veraart et al. 2016).

    The eigenvalues that noise alone gives follow the Marchenko-Pastur law, which sets the threshold
    by the same rule as in DIPY's `mppca`. Patches have at least 5×5×5 voxels, and more voxels than
    there are volumes.

    Parameters
    ----------
    volumes : ndarray of shape (volumes, X, Y, Z)
        The scan, in any unit.
    mask : ndarray of bool, of shape (X, Y, Z)
        The voxels to denoise. Each gets the mean of the patches that hold it.
    runner : Runner
        Gives the threads, whose number does not change the result.

    Returns
    -------
    ndarray of float32, of shape (volumes, X, Y, Z)
        The denoised scan. It is unchanged outside the mask.
    """
    volumes = floats(volumes)
    widths = (2 * _patch_radius(np.array(mask.shape), len(volumes)) + 1).tolist()
    total, count = np.zeros(volumes.shape, np.float32), np.zeros(mask.shape, np.float32)
    firsts = _starts(mask.shape[0], widths[0])
    # Slabs this far apart share no voxel, so threads can add to `total` at once, and always in the
    # same order.
    apart = widths[0] // PATCH_STEP + 1
    with runner.progress("Denoising", len(firsts)) as advance:
        for turn in (firsts[offset::apart] for offset in range(apart)):
            runner.each(partial(_add_slab, volumes, mask, widths, total, count), turn)
            advance(len(turn))
    count = np.maximum(count, 1)
    outside = ~mask
    for clean, volume in zip(total, volumes, strict=True):
        clean /= count
        np.copyto(clean, volume, where=outside)
    return total


def _add_slab(
    volumes: Array, mask: Array, widths: list[int], total: Array, count: Array, first: int
) -> None:
    """Denoise the MP-PCA patches that begin in plane `first` and touch the mask.

    They are added to `total`, and `count` counts the patches that hold each voxel.
    """
    _, height, depth = mask.shape
    rows, columns = np.meshgrid(
        _starts(height, widths[1]), _starts(depth, widths[2]), indexing="ij"
    )
    shadow = mask[first : first + widths[0]].any(axis=0)
    touches = sliding_window_view(shadow, widths[1:])[rows, columns].any(axis=(2, 3))
    if not touches.any():
        return
    corners = np.column_stack([first * height + rows[touches], columns[touches]])
    offsets = np.array([height * depth, depth, 1]) @ np.indices(widths).reshape(3, -1)
    workspace = _workspace(len(volumes), len(offsets))
    flat = volumes.ravel()
    _add_patches(flat, depth, corners, offsets, workspace, total.ravel(), count.ravel())


def _starts(size: int, width: int) -> list[int]:
    """List the first voxels of the denoising patches along an axis, so that they cover
    all of it.
    """
    return [*range(0, size - width, PATCH_STEP), size - width]


def _patch_radius(shape: Array, volumes: int) -> Array:
    """Return the radius along each axis of the smallest MP-PCA patch with more voxels than volumes.

    It is at least 5×5×5 where the image allows that.
    """
    fitting = [np.minimum(radius, (shape - 1) // 2) for radius in range(2, 12)]
    return next((radius for radius in fitting if np.prod(2 * radius + 1) > volumes), fitting[-1])


def _workspace(volumes: int, voxels: int) -> _Workspace:
    """Allocate the arrays in which MP-PCA denoises 16 patches at a time, one in each SIMD lane."""
    rows = volumes + max(BLOCK, _BLOCK_ROWS)
    columns = -(-voxels // _BLOCK_COLUMNS) * _BLOCK_COLUMNS
    return _Workspace(
        patch=_aligned_zeros(rows, columns),
        means=_aligned_zeros(volumes),
        covariance=_aligned_zeros(rows * (rows + 1) // 2),
        diagonal=_aligned_zeros(volumes),
        beside=_aligned_zeros(volumes),
        values=_aligned_zeros(volumes),
        vectors=_aligned_zeros(rows, volumes),
        scores=_aligned_zeros(rows, columns),
        scratch=_aligned_zeros(volumes),
    )


def _aligned_zeros(*shape: int) -> Array:
    """Allocate a cache-aligned float32 array of this shape, with a last axis for the SIMD lanes."""
    size = math.prod(shape)
    return aligned_rows(size)[: size * WIDTH].reshape(*shape, WIDTH)


@kernel
def _add_patches(
    flat: Floats1,
    depth: int,
    corners: Ints2,
    offsets: Ints1,
    space: _Workspace,
    total: Floats1,
    count: Floats1,
) -> None:
    """Denoise patches by MP-PCA, adding each to `total` and 1 to the `count` of each of its voxels.

    A volume is seen as a table with `depth` columns, and a patch is given by the row and column of
    its corner. Its voxels lie `offsets` further on in the flat volume.
    """
    volumes, voxels = len(space.means), len(offsets)
    patch, stride = as_rows(space.patch), space.patch.shape[1]
    places = stack_rows(2)
    starts = stack_array((WIDTH,), np.int64)
    for first in range(0, len(corners), WIDTH):
        lanes = min(WIDTH, len(corners) - first)
        for lane in range(WIDTH):
            own = first + min(lane, lanes - 1)
            places[0, lane], places[1, lane] = corners[own, 0], corners[own, 1]
            starts[lane] = corners[own, 0] * depth + corners[own, 1]
        rows, columns = places[0], places[1]
        for volume in range(volumes):
            for voxel in range(voxels):
                shifted = rows_from(flat, volume * len(count) + offsets[voxel])
                patch[volume * stride + voxel] = gather(shifted, depth, rows, columns)

        _denoise(space, voxels)

        for volume in range(volumes):
            for voxel in range(voxels):
                clean = patch + (volume * stride + voxel)
                shifted = rows_from(total, volume * len(count) + offsets[voxel])
                for lane in range(lanes):
                    shifted[0, starts[lane]] += clean[0, lane]
        for lane in range(lanes):
            for voxel in range(voxels):
                count[starts[lane] + offsets[voxel]] += 1


@helper
def _denoise(space: _Workspace, voxels: int) -> None:
    """Denoise a patch by MP-PCA: project it on the principal components that exceed the noise.

    Each SIMD lane holds one patch, which is replaced in `space`.
    """
    volumes, stride = len(space.means), space.patch.shape[1]
    patch, means, covariance = as_rows(space.patch), as_rows(space.means), as_rows(space.covariance)
    diagonal, beside = as_rows(space.diagonal), as_rows(space.beside)
    values, vectors = as_rows(space.values), as_rows(space.vectors)
    scores, scratch = as_rows(space.scores), as_rows(space.scratch)

    for volume in range(volumes):
        means[volume] = _centre(patch + volume * stride, voxels)
    cross_products(patch, volumes, stride, covariance)
    _scale_to_unit_trace(covariance, volumes)
    tridiagonalise(covariance, volumes, diagonal, beside, scratch)
    components, threshold = _signal_eigenvalues(diagonal, beside, volumes, voxels, values)
    for rank in range(components):
        tridiagonal_eigenvector(diagonal, beside, volumes, values[rank], vectors, rank, scratch)
    undo_reflections(covariance, volumes, vectors, components)
    # Some lanes have fewer components than others.
    for rank in range(components):
        is_signal = values[rank] >= threshold
        for i in range(rank * volumes, (rank + 1) * volumes):
            vectors[i] = where(is_signal, vectors[i], 0.0)

    _multiply(vectors, volumes, 1, patch, components, volumes, stride, scores)
    _multiply(vectors, 1, volumes, scores, volumes, components, stride, patch)
    for volume in range(volumes):
        row = patch + volume * stride
        for voxel in range(voxels):
            row[voxel] = maximum(row[voxel] + means[volume], 0.0)


@inline
def _centre(row: Rows, size: int) -> Lanes:
    """Subtract a row's mean, and return it."""
    mean = splat(0.0)
    for i in range(size):
        mean += row[i]
    mean /= size
    for i in range(size):
        row[i] -= mean
    return mean


@inline
def _scale_to_unit_trace(matrix: Rows, size: int) -> None:
    """Divide a covariance matrix, stored as a lower triangle, by its trace in place."""
    trace = splat(1e-30)
    for i in range(size):
        trace += matrix[row_start(i) + i]
    scale = 1.0 / trace
    for i in range(row_start(size)):
        matrix[i] *= scale


@helper
def _signal_eigenvalues(
    diagonal: Rows, beside: Rows, volumes: int, voxels: int, values: Rows
) -> tuple[int, Lanes]:
    """Find a patch's eigenvalues from the largest down, until the Marchenko-Pastur noise is
    reached.

    The noise variance σ² is the mean of the largest number n of lowest eigenvalues whose range is
    within 4 σ² √(n / voxels). The trace gives that mean without the eigenvalues themselves.

    Returns the largest number of signal components in any lane, and each lane's threshold
    (1 + √(volumes / voxels))² σ².
    """
    nonzero = min(volumes, voxels - 1)
    lowest = eigenvalue(diagonal, beside, volumes, nonzero - 1)
    remaining_sum = splat(1.0)
    unknown = -1.0
    threshold = splat(unknown)
    for rank in range(nonzero):
        value = values[rank] = eigenvalue(diagonal, beside, volumes, rank)
        remaining = nonzero - rank
        # Rounding can push the mean out of the range of the values that it is the mean of.
        mean = minimum(maximum(remaining_sum / remaining, lowest), value)
        is_noise = value - lowest <= 4 * np.sqrt(remaining / voxels) * mean
        edge = (1 + np.sqrt(volumes / voxels)) ** 2 * mean
        threshold = where((threshold < 0.0) & is_noise, edge, threshold)
        if not bits(value >= threshold):
            return rank, threshold
        remaining_sum -= value
    return nonzero, threshold


@helper
def _multiply(
    left: Rows,
    row_step: int,
    inner_step: int,
    right: Rows,
    rows: int,
    inner: int,
    columns: int,
    out: Rows,
) -> None:
    """out = left · right, where entry (i, k) of `left` lies at i · row_step + k · inner_step.

    An odd number of rows is rounded up, so `left` and `out` need room for one more.
    """
    for j in range(0, columns, _BLOCK_COLUMNS):
        for i in range(0, rows, _BLOCK_ROWS):
            a0 = a1 = a2 = a3 = b0 = b1 = b2 = b3 = splat(0.0)
            for k in range(inner):
                entry = left + (i * row_step + k * inner_step)
                a, b = entry[0], entry[row_step]
                row = right + (k * columns + j)
                a0, a1, a2, a3 = a0 + a * row[0], a1 + a * row[1], a2 + a * row[2], a3 + a * row[3]
                b0, b1, b2, b3 = b0 + b * row[0], b1 + b * row[1], b2 + b * row[2], b3 + b * row[3]
            upper, lower = out + (i * columns + j), out + ((i + 1) * columns + j)
            upper[0], upper[1], upper[2], upper[3] = a0, a1, a2, a3
            lower[0], lower[1], lower[2], lower[3] = b0, b1, b2, b3
