"""A small simulated head, in which a callosum, two fanning tracts and two long bundles cross."""

import numpy as np

from bids_mcm.demo.tissue import SimulatedTissue
from bids_mcm.utils.arrays import Array

HALF_AXES = np.array([62.0, 74.0, 54.0])  # mm
FIELD_OF_VIEW = np.array([138.0, 162.0, 126.0])
WHITE_MATTER_S0, WHITE_MATTER_DEPTH = 1000.0, 0.84


def grid(voxel_mm: float = 3.0) -> tuple[tuple[int, ...], Array]:
    """Return the shape and affine of an LAS grid that is centred on the head."""
    shape = np.round(FIELD_OF_VIEW / voxel_mm).astype(int)
    affine = np.diag([-voxel_mm, voxel_mm, voxel_mm, 1.0])
    affine[:3, 3] = -affine[:3, :3] @ (shape - 1) / 2
    return tuple(shape.tolist()), affine


def head(shape: tuple[int, ...], affine: Array, association_width: float = 15.0) -> SimulatedTissue:
    """Build the simulated head's tissue on a grid, with directions in the world axes of `affine`.

    `association_width` is the radius of the two front-to-back bundles, in mm.
    """
    position = np.moveaxis(np.indices(shape), 0, -1) @ affine[:3, :3].T + affine[:3, 3]
    x, y, z = np.moveaxis(position, -1, 0)
    depth = _depth(x, y, z)
    ventricles = (
        np.square((np.abs(x) - 8) / 6)
        + np.square((y + 4) / 26)
        + np.square((z + 6 + y * y / 90) / 8)
        < 1
    )
    inner = (depth < WHITE_MATTER_DEPTH) & ~ventricles
    zero, one = np.zeros(shape), np.ones(shape)
    bundles = [
        ((np.abs(z - 10 - x * x / 260) < 9) & (np.abs(y) < 44), (one, zero, x / 130)),
        (
            (np.abs(np.abs(x) - 28 - z * z / 300) < 12) & (np.abs(y + 4) < 34),
            (np.sign(x) * z / 150, y / 200, one),
        ),
        (
            (np.hypot(np.abs(x) - 31 + y * y / 250, z - 12) < association_width),
            (-np.sign(x) * y / 125, one, zero),
        ),
    ]
    present = np.stack([inside & inner for inside, _ in bundles], axis=-1)
    directions = np.stack([np.stack(along, axis=-1) for _, along in bundles], axis=-2)
    directions *= present[..., None] / np.linalg.norm(directions, axis=-1, keepdims=True)
    count = present.sum(axis=-1)
    fractions = present * np.array([0, 0.7, 0.38, 0.26])[count][..., None]
    fluid = ventricles | (depth > 0.95)
    grey = ~fluid & (count == 0)
    s0 = WHITE_MATTER_S0 * (depth <= 1) * (1 + 0.25 * grey + 1.2 * fluid)
    return SimulatedTissue(directions, fractions, grey.astype(float), fluid.astype(float), s0)


def _depth(x: Array, y: Array, z: Array) -> Array:
    """Return the relative radius of points in mm: 0 at the simulated head's centre, 1 at its
    surface.
    """
    return np.asarray(
        np.linalg.norm(np.stack([x * (1 + y / 600), y, z], axis=-1) / HALF_AXES, axis=-1)
    )


def streamlines() -> dict[str, list[Array]]:
    """Return the streamlines of the head's tracts by name, each (points, 3) in world mm."""
    t = np.arange(-70.0, 70, 2)
    across = [(u, v) for u in np.linspace(-1, 1, 7) for v in np.linspace(-1, 1, 15)]
    curves = {"CorpusCallosum": [(t, 42 * v + 0 * t, 10 + t * t / 260 + 7 * u) for u, v in across]}
    for side, sign in (("L", -1), ("R", 1)):
        curves[f"ProjectionTract{side}"] = [
            (sign * (28 + t * t / 300 + 10 * u), (28 * v - 4) * np.exp(t / 200), t)
            for u, v in across
        ]
        curves[f"AssociationTract{side}"] = [
            (sign * (31 - t * t / 250 + 12 * u), t, 12 + 12 * v + 0 * t)
            for u, v in across
            if np.hypot(u, v) <= 1
        ]
    return {
        name: [np.column_stack(curve)[_depth(*curve) < WHITE_MATTER_DEPTH] for curve in own]
        for name, own in curves.items()
    }
