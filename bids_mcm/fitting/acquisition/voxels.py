"""The measurements to be fitted, as arrays."""

from dataclasses import dataclass, replace

import numpy as np

from bids_mcm.core.arguments import Flags1, Floats2, floats
from bids_mcm.core.compiler import kernel
from bids_mcm.core.linear import row_means
from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.acquisition.scheme import Scheme, wave_vectors
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner

# Mean diffusivity of brain tissue in mm²/s, used only to scale signals when there is no b0.
TYPICAL_DECAY = 0.7e-3
SAMPLE_SIZE = 3000
CHUNK_VALUES = 600_000


@dataclass(frozen=True)
class Voxels:
    """The diffusion signal of the voxels in a mask, with all that a fit must know about it.

    Attributes
    ----------
    signal : ndarray, shape (voxels, volumes)
        One row for each true voxel of `mask`, in C order and in the image's units.
    scheme : Scheme
        The b-values and gradient directions.
    mask : ndarray of bool
        The voxels on the image grid.
    warps : ndarray, shape (voxels, 3, 3), optional
        Each voxel's matrix from nominal to true gradients.
    region : ndarray of bool, shape (voxels,), optional
        The rows that the user chose as a sample of one bundle.
    """

    signal: Array
    scheme: Scheme
    mask: Array
    warps: Array | None = None
    region: Array | None = None
    missing: Array | None = None  # samples that take no part in the fit
    removed: Array | None = None  # the standard deviation of the noise that denoising took away
    floorless: bool = False  # whether that took the noise floor too

    def __len__(self) -> int:
        return len(self.signal)

    def take(self, rows: Array) -> "Voxels":
        """Return the voxels with these indices, as a plain list of voxels without spatial
        neighbours.
        """
        fields = {
            name: getattr(self, name)
            for name in ("signal", "warps", "region", "missing", "removed")
        }
        taken = {name: values[rows] for name, values in fields.items() if values is not None}
        return replace(self, mask=np.ones(len(rows), bool), **taken)

    def observe(self, rows: slice | Array) -> tuple[Observations, Array]:
        """Prepare some rows for the solver by dividing each voxel's signal by its approximate S0.

        Return the observations and that scale, which has shape (rows,).
        """
        signal = self.signal[rows]
        scale = signal_scale(signal, self.scheme)
        warps = None if self.warps is None else self.warps[rows]
        weights = None if self.missing is None else (~self.missing[rows]).astype(np.float32)
        removed = (
            None if self.removed is None else np.square(np.minimum(self.removed[rows] / scale, 1e3))
        )
        return Observations(
            wave_vectors(self.scheme),
            signal / scale[:, None],
            weights=weights,
            warps=warps,
            removed=removed,
        ), scale


def in_small_chunks(runner: Runner, voxels: Voxels) -> Runner:
    """Return a runner that takes fewer voxels at a time if the scan has many volumes.

    Large chunks take memory when they are copied, and no longer fit the CPU's cache.
    """
    return replace(runner, chunk=min(runner.chunk, max(CHUNK_VALUES // len(voxels.scheme), 256)))


def few(rows: Array) -> Array:
    """Take at most `SAMPLE_SIZE` evenly spaced rows, which suffice to estimate a typical value."""
    return rows[:: -(-len(rows) // SAMPLE_SIZE)]


def signal_scale(signal: Array, scheme: Scheme) -> Array:
    """Estimate the unweighted signal S0 (voxels,) from a signal of shape (voxels, volumes).

    The estimate is the mean b0. Without b0 volumes, it is extrapolated from the lowest b-values
    with a diffusivity of 0.7 µm²/ms, by a factor of at most e. It is at least the mean absolute
    signal, so it is positive even where the b0 is not.
    """
    lowest = scheme.bvals <= max(scheme.b0_threshold, 1.1 * scheme.bvals.min())
    gain = (
        1.0 if scheme.is_b0.any() else float(np.exp(min(TYPICAL_DECAY * scheme.bvals.min(), 1.0)))
    )
    return np.asarray(np.maximum(gain * row_means(signal, lowest), row_means(np.abs(signal))))


def usable(signal: Array) -> Array:
    """Mark the rows of a (voxels, volumes) signal that are finite and not all zero.

    Negative values are valid data.
    """
    good = np.empty(len(signal), bool)
    _mark_usable(floats(signal), good)
    return good


@kernel
def _mark_usable(signal: Floats2, good: Flags1) -> None:
    """Set `good` for each voxel (row) whose signal is finite and not all zero."""
    for row in range(len(signal)):
        finite = nonzero = 0
        for volume in range(signal.shape[1]):
            finite += abs(signal[row, volume]) < np.inf
            nonzero += signal[row, volume] != 0
        good[row] = finite == signal.shape[1] and nonzero > 0


def on_grid(values: Array, mask: Array) -> Array:
    """Place `values` (voxels, ...) in the true voxels of `mask`, with zeros elsewhere."""
    grid = np.zeros(mask.shape + values.shape[1:], values.dtype)
    grid[mask] = values
    return grid


def filled_slices(mask: Array) -> list[Array]:
    """Return for each axis the indices of the slices in which the mask holds a voxel.

    SciPy's find_objects takes over twice as long.
    """
    axes = range(mask.ndim)
    return [
        np.flatnonzero(mask.any(axis=tuple(other for other in axes if other != axis)))
        for axis in axes
    ]
