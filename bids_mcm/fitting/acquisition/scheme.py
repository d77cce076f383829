"""The diffusion weighting of each volume."""

from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from bids_mcm.utils.errors import DataError
from bids_mcm.utils.settings import DEFAULT_B0_THRESHOLD

# A vector counts as unit while |log ‖g‖²| stays under this: what two printed decimals can cause.
UNIT_TOLERANCE = 0.02
SHELL_GAP = 80.0
# No scanner reaches this in s/mm², and any diffusion scan exceeds it in s/m².
LARGEST_B = 1e6


class Scheme:
    """The diffusion weighting of N volumes.

    Parameters
    ----------
    bvals : array_like of shape (N,), or dipy.core.gradients.GradientTable
        The b-values in s/mm². A table also gives the vectors.
    bvecs : array_like, shape (N, 3) or (3, N)
        Unit gradient directions.
    b0_threshold : float
        Volumes with b up to this set the signal's scale, and may have a zero or NaN vector.
        Every volume is fitted at its true b-value.

    Examples
    --------
    >>> Scheme([0, 1000, 1000], [[0, 0, 0], [1, 0, 0], [0, 1, 0]])
    <Scheme: 1 at b = 0, 2 at b = 1000 s/mm²>
    """

    def __init__(
        self,
        bvals: Any,
        bvecs: ArrayLike | None = None,
        *,
        b0_threshold: float = DEFAULT_B0_THRESHOLD,
    ) -> None:
        if bvecs is None:
            if not hasattr(bvals, "bvecs"):
                raise DataError("A scheme needs b-values and vectors, or a DIPY GradientTable.")
            bvals, bvecs = bvals.bvals, bvals.bvecs
        self.b0_threshold = float(b0_threshold)
        self.bvals: NDArray[np.float64] = _checked_bvals(bvals)
        self.bvecs: NDArray[np.float64] = _unit_vectors(bvecs, self.bvals, self.b0_threshold)
        self.bvals.flags.writeable = self.bvecs.flags.writeable = False

    def __len__(self) -> int:
        return len(self.bvals)

    def __repr__(self) -> str:
        return f"<Scheme: {describe(self)}>"

    @cached_property
    def is_b0(self) -> NDArray[np.bool_]:
        """Whether each volume's b-value is at most `b0_threshold`, with shape (N,)."""
        return self.bvals <= self.b0_threshold


def _checked_bvals(given: ArrayLike) -> NDArray[np.float64]:
    """Return the b-values as a float array, or raise DataError unless they are valid in s/mm²."""
    bvals = np.atleast_1d(np.array(given, float).squeeze())
    if bvals.ndim != 1 or not len(bvals):
        raise DataError(
            f"b-values must be one list of numbers, not an array of shape {bvals.shape}."
        )
    bad = np.flatnonzero(~np.isfinite(bvals) | (bvals < 0))
    if bad.size:
        raise DataError(f"The b-value of volume {bad[0]} (counting from 0) is {bvals[bad[0]]:g}.")
    if bvals.max() > LARGEST_B:
        raise DataError(
            f"The largest b-value is {bvals.max():g}. Give b-values in s/mm², not s/m²."
        )
    return bvals


def _unit_vectors(
    given: ArrayLike, bvals: NDArray[np.float64], threshold: float
) -> NDArray[np.float64]:
    """Return the gradient directions as (volumes, 3) unit vectors, and zeros where there is none.

    Raise DataError if a volume with b above `threshold` has a vector whose length is not 1.
    """
    vectors = np.atleast_2d(np.array(given, float))
    if vectors.shape != (len(bvals), 3):
        vectors = vectors.T
    if vectors.shape != (len(bvals), 3):
        raise DataError(
            f"There are {len(bvals)} b-values, but the vectors have shape {np.shape(given)}."
        )
    length = np.linalg.norm(vectors, axis=1)
    usable = np.isfinite(length) & (length > 0)
    off_unit = np.abs(2 * np.log(np.where(usable, length, 1e-9))) > UNIT_TOLERANCE
    bad = np.flatnonzero(off_unit & (bvals > threshold))
    if bad.size:
        raise DataError(
            f"Volume {bad[0]} (counting from 0) has b = {bvals[bad[0]]:g}, "
            f"but its vector has length {length[bad[0]]:.4g}, not 1."
        )
    return np.where(usable[:, None], vectors / np.where(usable, length, 1)[:, None], 0.0)


def subset(scheme: Scheme, volumes: NDArray[Any]) -> Scheme:
    """Return the scheme of some volumes, given as indices or as a boolean mask."""
    return Scheme(scheme.bvals[volumes], scheme.bvecs[volumes], b0_threshold=scheme.b0_threshold)


def wave_vectors(scheme: Scheme) -> NDArray[np.float64]:
    """Return q = √b·g for each volume, with shape (volumes, 3).

    Here b is in ms/µm², which keeps float32 well scaled. A volume without a direction gets q = 0.
    """
    return np.asarray(np.sqrt(scheme.bvals / 1000)[:, None] * scheme.bvecs)


def shell_index(scheme: Scheme) -> NDArray[np.int64]:
    """Number each volume's shell: 0 for b0 volumes, then 1, 2, ... by increasing b-value.

    A shell spans at most `SHELL_GAP` s/mm² or a tenth of its b-value, whichever is larger.
    """
    index = np.zeros(len(scheme), np.int64)
    shell = 0
    lowest = -np.inf
    for volume in np.argsort(scheme.bvals, kind="stable"):
        b = scheme.bvals[volume]
        if scheme.is_b0[volume]:
            continue
        if b - lowest > max(SHELL_GAP, 0.1 * b):
            shell = shell + 1
            lowest = b
        index[volume] = shell
    return index


def shells(scheme: Scheme) -> list[tuple[float, int]]:
    """List each shell's mean b-value (s/mm²) and number of volumes, with any b0 volumes first."""
    index = shell_index(scheme)
    return [
        (float(scheme.bvals[index == k].mean()), int((index == k).sum())) for k in np.unique(index)
    ]


def describe(scheme: Scheme) -> str:
    """Summarise the shells in words, such as "1 at b = 0, 30 at b = 1000 s/mm²"."""
    found = shells(scheme)
    if len(found) > 6:
        return f"{len(scheme)} volumes at b = {found[0][0]:.0f} to {found[-1][0]:.0f} s/mm²"
    return ", ".join(f"{count} at b = {b:.0f}" for b, count in found) + " s/mm²"


def distinct_measurements(scheme: Scheme) -> int:
    """Count the weighted volumes that differ in shell, or in direction by more than a degree."""
    weighted = ~scheme.is_b0
    vectors = scheme.bvecs[weighted]
    index = shell_index(scheme)[weighted]
    same = (np.abs(vectors @ vectors.T) > np.cos(np.radians(1))) & (index[:, None] == index)
    return int((~np.tril(same, -1).any(axis=1)).sum())


def hemisphere(count: int) -> NDArray[np.float64]:
    """Return unit vectors of shape (count, 3), spread evenly over z > 0 on a Fibonacci spiral."""
    k = np.arange(count) + 0.5
    z = k / count
    turn = k * np.pi * (3 - np.sqrt(5))
    radius = np.sqrt(1 - z * z)
    return np.column_stack([radius * np.cos(turn), radius * np.sin(turn), z])
