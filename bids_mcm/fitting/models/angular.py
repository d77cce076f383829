"""Compress the anisotropic ("angular") part of a diffusion signal to at most 27 numbers.

All that is isotropic is projected out first, so no water, however slow, can be mistaken for a
fascicle. The numbers are coordinates in an orthonormal basis, so their noise is that of one volume.
"""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from bids_mcm.core.harmonics import harmonics
from bids_mcm.core.linear import multiply, row_sums
from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.models.duplicates import Duplicates, find_duplicates
from bids_mcm.fitting.models.harmonic_fascicle import (
    LOW_ORDERS,
    ORDER_OF,
    ORDERS,
    harmonic_fascicle,
    stick_coefficients,
)
from bids_mcm.fitting.models.model import Model, Scalar
from bids_mcm.utils.arrays import Array

ANGULAR_MODEL = Model(
    "harmonic fascicles",
    harmonic_fascicle,
    ("sharpness",),
    shared={"sharpness": Scalar(0.05, 3.0, 1.0, False)},
)
FASTEST_WATER = 4.0  # µm²/ms
# Shares of the sum of squares of a stick's order 2. Order 6 is left out under the first, and an
# entry under the second.
FAINT_ORDER, FAINT_ENTRY = 1.5e-3, 1e-5
# A column of which less than this share is new adds nothing to a basis.
DEPENDENT = 0.02
FILLING_ROUNDS = 8


@dataclass(frozen=True)
class AngularBasis:
    """An orthonormal basis for the anisotropic part of the signal on one gradient scheme.

    A stick with fraction f and axis μ has the coordinates f·`matrix`·Y(μ), where Y are the
    spherical harmonics.
    """

    vectors: Array  # (volumes, coordinates), orthonormal
    matrix: Array  # (coordinates, 14 or 27 harmonics), upper triangular
    orders: Array  # the lowest order of harmonics in each coordinate
    # (volumes,): gives the fraction of sticks, beside a ball, that the mean signal suggests.
    level: Array
    isotropic: Array  # (volumes, columns), orthonormal: what is projected out
    duplicates: Duplicates

    @property
    def leftover_freedom(self) -> int:
        """The residual degrees of freedom: the volumes, less the basis functions and the
        repeats.
        """
        return (
            len(self.vectors)
            - self.vectors.shape[1]
            - self.isotropic.shape[1]
            - self.duplicates.count
        )

    @property
    def points(self) -> Array:
        """The basis's matrix, padded to the layout in which the solver passes gradients to a
        compartment.

        The compartment `harmonic_fascicle` reads one of its rows where others read a gradient.
        """
        return np.pad(self.matrix, [(0, 0), (3, 0)])

    def responses(self, axes: Array, sharpness: float) -> Array:
        """Return the signal of a unit-fraction fascicle along each axis, expressed in this basis.

        The shape is (axes, coordinates). `sharpness` scales the harmonics of order 4, and its cube
        those of order 6.
        """
        scaled = harmonics(axes, ORDERS) * sharpness ** np.select(
            [ORDER_OF == 4, ORDER_OF == 6], [1, 3]
        )
        return np.asarray(scaled[:, : self.matrix.shape[1]] @ self.matrix.T)

    def completed(self, observed: Observations) -> Array:
        """Return the signal (voxels, volumes) with missing samples, such as dropouts, filled in.

        They are predicted from the voxel's other samples by repeated projection on the basis. The
        signal is first corrected to the nominal b-values if the gradients are non-linear.
        """
        signal = at_nominal_b(observed)
        if observed.weights is None or not len(
            rows := np.flatnonzero(row_sums(1 - observed.weights))
        ):
            return signal
        # Higher orders are shrunk, or they would follow the missing value wherever it starts.
        basis = np.hstack([self.isotropic, self.vectors * np.sqrt(0.8 ** (self.orders - 2))])
        signal = signal.copy()
        present = observed.weights[rows] > 0
        filled = signal[rows]
        for _ in range(FILLING_ROUNDS):
            filled = np.where(present, filled, multiply(multiply(filled, basis), basis.T))
        signal[rows] = filled
        return signal

    def summarise(self, observed: Observations) -> tuple[Array, Array, Array]:
        """Project each voxel's signal on this basis of anisotropic signals.

        Return its coordinates (voxels, coordinates), the total fascicle fraction that its mean
        signal suggests (voxels,), and its residual sum of squares (voxels,).
        """
        signal = self.completed(observed)
        found = multiply(signal, np.column_stack([self.vectors, self.isotropic, self.level]))
        if self.duplicates.count:
            residuals = signal - multiply(
                found[:, :-1], np.hstack([self.vectors, self.isotropic]).T
            )
            leftover = row_sums(np.square(self.duplicates.lack_of_fit(residuals)))
        else:
            leftover = np.maximum(
                row_sums(np.square(signal)) - row_sums(np.square(found[:, :-1])), 0
            )
        return np.ascontiguousarray(found[:, : len(self.orders)]), found[:, -1], leftover


def angular_basis(points: Array, diffusivity: float) -> AngularBasis:
    """Build an orthonormal spherical-harmonic basis for the anisotropic part of the signal.

    `points` (volumes, 3) are the wave vectors √b·g, and `diffusivity` is that of the sticks in
    µm²/ms. The default method counts fascicles in this basis.
    """
    return _angular_basis(np.ascontiguousarray(points, float).tobytes(), diffusivity)


@lru_cache(maxsize=256)
def _angular_basis(packed: bytes, diffusivity: float) -> AngularBasis:
    """Do the work of `angular_basis`, with the wave vectors as bytes so that it can be cached."""
    points = np.frombuffer(packed).reshape(-1, 3)
    b, directions = lengths_and_directions(points)
    isotropic = isotropic_basis(b)
    stick = stick_coefficients(b * diffusivity)
    design = stick[:, ORDER_OF] * harmonics(directions, ORDERS)
    energy = np.square(design).sum(axis=0)
    order_two = energy[ORDER_OF == 2].mean()
    if energy[ORDER_OF == 6].mean() < FAINT_ORDER * order_two:
        design = design[:, :LOW_ORDERS]
    vectors, kept = extend_basis(isotropic, design)
    matrix = np.triu(vectors.T @ design)
    matrix[np.square(matrix) < FAINT_ENTRY * order_two] = 0
    level = np.linalg.pinv(np.column_stack([np.exp(-b * diffusivity), stick[:, 0]]), rcond=1e-2)[1]
    return AngularBasis(vectors, matrix, ORDER_OF[kept], level, isotropic, find_duplicates(points))


def lengths_and_directions(points: Array) -> tuple[Array, Array]:
    """Split wave vectors (volumes, 3) into b-values in ms/µm² and unit directions."""
    b = np.square(points).sum(axis=1)
    return b, points / np.sqrt(np.maximum(b, 1e-20))[:, None]


def isotropic_basis(b: Array) -> Array:
    """Build an orthonormal basis (volumes, columns) for all isotropic signals exp(-b·d).

    `b` is in ms/µm². A scheme with a few shells gets one column for each.
    """
    rates = np.geomspace(0.1 / b.max(), max(10 / b.max(), FASTEST_WATER), 16)
    vectors, values, _ = np.linalg.svd(np.exp(-b[:, None] * rates), full_matrices=False)
    return np.asarray(vectors[:, values > 1e-3 * values[0]])


def extend_basis(basis: Array, columns: Array) -> tuple[Array, Array]:
    """Extend an orthonormal `basis` by Gram-Schmidt, skipping `columns` that it nearly spans.

    Return the new orthonormal columns, and the index in `columns` that each came from.
    """
    rows = np.zeros((basis.shape[1] + columns.shape[1], len(basis)))
    kept: list[int] = []
    rows[: basis.shape[1]] = basis.T
    for index, column in enumerate(columns.T):
        new = column - (rows @ column) @ rows
        if new @ new > DEPENDENT**2 * (column @ column) + 1e-20:
            new -= (rows @ new) @ rows
            rows[basis.shape[1] + len(kept)] = new / np.sqrt(new @ new)
            kept.append(index)
    return rows[basis.shape[1] :][: len(kept)].T, np.array(kept, int)


def at_nominal_b(observed: Observations) -> Array:
    """Correct the signal for the change of b-value that gradient non-linearity causes.

    With the true value b' and S0 = 1, the result is S^(b/b'). The change of direction is left in.

    Otherwise a b that varies with direction would make isotropic water look anisotropic. For
    fascicles this is rough.
    """
    if observed.warps is None:
        return observed.measured
    b, directions = lengths_and_directions(observed.points)
    metric = sum(observed.warps[:, k, :, None] * observed.warps[:, k, None, :] for k in range(3))
    pairs = (directions[:, :, None] * directions[:, None, :]).reshape(-1, 9)
    stretch = multiply(np.reshape(metric, (-1, 9)), pairs.T) + (b == 0)
    exponent = np.clip(1 / np.maximum(stretch, 1e-3) - 1, -0.5, 0.5)
    return np.asarray(
        observed.measured * np.clip(observed.measured, 0.02, 1) ** exponent, np.float32
    )


def true_axes(axes: Array, warps: Array | None) -> Array:
    """Correct fitted fascicle directions (voxels, fascicles, 3) for gradient non-linearity.

    With each voxel's matrix W in `warps`, a fascicle along μ appears along Wᵀμ.
    """
    if warps is None:
        return axes
    first, second, third = (warps[:, None, :, k] for k in range(3))
    # Up to a factor.
    inverse = np.cross(second, third), np.cross(third, first), np.cross(first, second)
    turned = np.asarray(sum(axes[..., k, None] * inverse[k] for k in range(3)))
    return np.asarray(
        turned / np.maximum(np.linalg.norm(turned, axis=-1, keepdims=True), 1e-20), np.float32
    )
