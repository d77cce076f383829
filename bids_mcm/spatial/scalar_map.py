"""Sample a scalar map that another tool made, and judge whether it lies on a scan's anatomy."""

from dataclasses import dataclass
from functools import cached_property
from itertools import product

import numpy as np
import scipy
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import floats
from bids_mcm.spatial.interpolation import sample
from bids_mcm.utils.arrays import Array

_JUDGED_VOXELS = 3000
_CLASSES = 5  # of each of the scan's own maps
_SHIFTS = np.array(list(product((0, -4, 4, -9, 9), repeat=3)))  # mm


@dataclass(frozen=True)
class ScalarMap:
    """An upright 3D image with its affine.

    It has no value where it is NaN or infinite, nor in its background: the zeros that are
    connected to the image's border, which is how tools mark what lies outside their mask.
    """

    data: Array
    affine: Array

    @cached_property
    def known(self) -> Array:
        """A mask (X, Y, Z) of the voxels that have a value."""
        is_finite = np.isfinite(self.data)
        labels, _ = scipy.ndimage.label(np.pad(~is_finite | (self.data == 0), 1, constant_values=1))
        return np.asarray(is_finite & (labels != labels[0, 0, 0])[1:-1, 1:-1, 1:-1])

    @cached_property
    def _padded(self) -> tuple[Array, Array, Array]:
        """The values and their mask within a border of zeros, and the matrix to their voxels."""
        to_voxels = np.linalg.inv(self.affine)
        to_voxels[:3, 3] += 1
        values = np.pad(np.where(self.known, self.data, 0), 1)
        return floats(values), floats(np.pad(self.known, 1)), to_voxels

    def at(self, points: Array) -> Array:
        """Interpolate trilinearly among the voxels that have a value.

        Parameters
        ----------
        points : (n, 3) array
            World positions in mm.

        Returns
        -------
        (n,) float32 array
            NaN where those voxels have at most half of the weight.
        """
        values, known, to_voxels = self._padded
        weights = sample(known, to_voxels, points.T)
        return np.asarray(
            sample(values, to_voxels, points.T) / np.where(weights > 0.5, weights, np.nan)
        )

    def sharply_at(self, points: Array) -> Array:
        """Like `at`, but by cubic convolution (Keys, IEEE Trans. ASSP 1981), which blurs less.

        Linear interpolation lowers the values of a thin tract by a few per cent. A spline would
        spread a single huge value far, whereas this kernel reaches two voxels. Where one of its
        64 voxels has no value, the result is the linear one.
        """
        values, known, to_voxels = self._padded
        result = self.at(points)
        places = apply_affine(to_voxels, points)
        inside = np.flatnonzero(
            ((places >= 1) & (places < np.subtract(values.shape, 2))).all(axis=1)
        )
        corners = places[inside].astype(int)
        weights = _keys_weights(floats(places[inside] - corners).T)
        firsts = np.ravel_multi_index((corners - 1).T, values.shape)
        total = np.zeros(len(inside), np.float32)
        is_whole = np.ones(len(inside), bool)
        for i, j, k in product(range(4), repeat=3):
            voxels = firsts + np.ravel_multi_index((i, j, k), values.shape)
            total += weights[i, 0] * weights[j, 1] * weights[k, 2] * values.take(voxels)
            is_whole &= known.take(voxels) > 0
        result[inside[is_whole]] = total[is_whole]
        return result

    @property
    def centre(self) -> Array:
        """The centroid of the voxels that have a value, in world mm."""
        return np.asarray(apply_affine(self.affine, scipy.ndimage.center_of_mass(self.known)))


def _keys_weights(t: Array) -> Array:
    """Return the cubic convolution weights (Keys 1981) of the voxels at -1, 0, 1 and 2
    around `t`.
    """
    u = 1 - t
    return (
        np.array([-t * u * u, u * (2 + 2 * t - 3 * t * t), t * (2 + 2 * u - 3 * u * u), -u * t * t])
        / 2
    )


@dataclass(frozen=True)
class Resemblance:
    """The share of a map's variance that a scan's anatomy explains, from 0 to 1.

    It is given for the map `as_placed`, and for the `best` shift, whose length is `shift_mm`.
    `mirrored` is that of the map with its first axis, which runs from left to right, reversed.
    """

    as_placed: float
    best: float
    shift_mm: float
    mirrored: float


def resemblance(image: ScalarMap, points: Array, anatomy: Array) -> Resemblance:
    """Compare a map with a scan by the correlation ratio (Roche et al., MICCAI 1998).

    The ratio assumes nothing about the map's contrast. The shifts that are tried lie around zero
    and around the one that joins the two centroids.

    Parameters
    ----------
    image : ScalarMap
        The map, with a value in some voxel.
    points : (n, 3) array
        Where the voxels of the scan's brain should lie in the map's world, in mm.
    anatomy : (n, k) array
        The scan's own maps in those voxels, such as FA and MD. Their quantiles give the classes.

    Returns
    -------
    Resemblance
    """
    to_centre = image.centre - points.mean(axis=0)
    chosen = np.random.default_rng(0).permutation(len(points))[:_JUDGED_VOXELS]
    points = points[np.sort(chosen)]
    classes = np.zeros(len(points), int)
    for own in anatomy[np.sort(chosen)].T:
        edges = np.quantile(own, np.arange(1, _CLASSES) / _CLASSES)
        classes = classes * _CLASSES + np.searchsorted(edges, own)
    # A ratio of two images can be huge in a few voxels, which would hold all the variance.
    low, high = np.quantile(image.data[image.known], [0.01, 0.99])

    def ratio_at(places: Array) -> float:
        return _correlation_ratio(np.clip(image.at(places), low, high), classes)

    shifts = np.vstack([_SHIFTS, to_centre + _SHIFTS])
    ratios = [ratio_at(points + shift) for shift in shifts]
    reversal = np.diag([-1.0, 1, 1, 1])
    reversal[0, 3] = len(image.data) - 1
    mirror = image.affine @ reversal @ np.linalg.inv(image.affine)
    shift_mm = float(np.linalg.norm(shifts[np.argmax(ratios)]))
    return Resemblance(ratios[0], max(ratios), shift_mm, ratio_at(apply_affine(mirror, points)))


def _correlation_ratio(values: Array, classes: Array) -> float:
    """Return the share of the values' variance that the classes explain, adjusted for their number.

    It is 0 if most values are missing, or all are equal.
    """
    known = np.isfinite(values)
    values, classes = values[known].astype(float), classes[known]
    sizes = np.bincount(classes)
    freedom = len(values) - np.count_nonzero(sizes)
    if known.mean() < 0.3 or freedom < 100 or np.ptp(values) <= 1e-5 * np.abs(values).max():
        return 0.0
    means = np.bincount(classes, values) / np.maximum(sizes, 1)
    within = np.square(values - means[classes]).sum() / freedom
    return max(float(1 - within / values.var(ddof=1)), 0.0)
