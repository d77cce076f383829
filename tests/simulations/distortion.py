"""Susceptibility distortion, by a forward model of its own."""

import numpy as np


def distorted(image: np.ndarray, shifts: np.ndarray, axis: int) -> np.ndarray:
    """A forward model with pile-up: each eighth of a voxel moves by its shift, and adds to the
    voxel where it lands.
    """
    image, shifts = (np.moveaxis(each, axis, -1) for each in (image, shifts))
    size = image.shape[-1]
    fine = (np.arange(8 * image.shape[-1]) + 0.5) / 8 - 0.5
    spread = np.column_stack([np.interp(fine, np.arange(size), unit) for unit in np.eye(size)]).T
    places = np.rint(fine + shifts @ spread).clip(0, size - 1).astype(int)
    places += size * np.arange(image.size // size).reshape(*image.shape[:2], 1)
    landed = np.bincount(places.ravel(), (image @ spread).ravel() / 8, image.size)
    return np.moveaxis(landed.reshape(image.shape), -1, axis)


def sinus_shifts(positions: np.ndarray) -> np.ndarray:
    """In mm: up to 14 above the eyes, and 9 the other way at the ears.

    `positions` are mm from the brain's centre.
    """
    blobs = [(14, (0, 45, -20), 16), (-9, (50, 0, -30), 14), (-9, (-50, 0, -30), 14)]
    near = (
        size * np.exp(-np.square(positions - at).sum(axis=-1) / (2 * width**2))
        for size, at, width in blobs
    )
    return sum(near) + 0.03 * positions[..., 2]
