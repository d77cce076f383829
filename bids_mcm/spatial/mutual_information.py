"""Rigid and affine registration of images with unlike contrast, by mutual information (Mattes et
al. 2003).
"""

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, floats
from bids_mcm.core.compiler import kernel
from bids_mcm.core.lanes import stack_array
from bids_mcm.spatial.interpolation import sample_with_gradient, spline_weights
from bids_mcm.utils.arrays import Array

BINS = 32
# The last bin starts at this quantile, so that a few bright voxels cannot crowd the rest.
BRIGHTEST = 0.999
MOST_STEPS = 60


def generators(rigid: bool) -> Array:
    """Return the generators (the Lie algebra basis) of the 3D rigid or affine transforms.

    The result has shape (12, 4, 4): three translations, three rotations, three scalings and three
    symmetric shears, each in the order x, y, z. With `rigid`, only the first six are returned. The
    matrix exponential of a weighted sum of them is a transform in homogeneous coordinates.
    """
    basis = np.zeros((12, 4, 4))
    for axis in range(3):
        second, third = (axis + 1) % 3, (axis + 2) % 3
        basis[axis, axis, 3] = 1
        basis[3 + axis, third, second] = 1
        basis[3 + axis, second, third] = -1
        basis[6 + axis, axis, axis] = 1
        basis[9 + axis, third, second] = basis[9 + axis, second, third] = 1
    return basis[:6] if rigid else basis


def maximise_information(
    points: Array, values: Array, moving: Array, to_voxels: Array, start: Array, rigid: bool
) -> Array:
    """Register an image to samples of a fixed image by maximising their mutual information.

    The mutual information is that of Mattes et al. 2003, and it is maximised by L-BFGS-B.

    Parameters
    ----------
    points : ndarray, shape (3, n)
        Positions in the fixed image, in mm from the centre of rotation (the middle of the head).
    values : ndarray, shape (n,)
        The fixed image at those points.
    moving : ndarray, shape (X, Y, Z)
        The image to register.
    to_voxels : ndarray, shape (4, 4)
        The transform from the moving image's world coordinates (mm) to its voxel indices.
    start : ndarray, shape (4, 4)
        The initial estimate of M.
    rigid : bool
        Whether the change from `start` is rigid, or any affine transform.

    Returns
    -------
    ndarray, shape (4, 4)
        The matrix M for which `moving` at `to_voxels` · M · `points` best matches `values`.
    """
    from scipy.linalg import expm, expm_frechet
    from scipy.optimize import minimize

    # Each parameter moves the points by about a mm.
    basis = generators(rigid)
    basis[3:] /= np.sqrt(np.square(points).mean())
    points = floats(points)
    fixed = _in_bins(values)
    moving = _in_bins(moving)
    homogeneous = np.vstack([points, np.ones_like(points[:1])])

    def cost(parameters: Array) -> tuple[float, Array]:
        """Return the negative mutual information of a transform's parameters, and its gradient."""
        logarithm = np.tensordot(parameters, basis, 1)
        change = expm(logarithm)
        sampled = sample_with_gradient(moving, to_voxels @ start @ change, points)
        information, slopes = mutual_information(fixed, sampled[0])
        by_change = np.zeros((4, 4))
        by_change[:3] = np.linalg.solve(change[:3, :3].T, (sampled[1:] * slopes) @ homogeneous.T)
        by_logarithm = expm_frechet(logarithm.T, by_change, compute_expm=False)
        return -information, -np.tensordot(basis, by_logarithm, 2)

    options = {"maxiter": MOST_STEPS, "maxls": 8, "ftol": 1e-7, "gtol": 1e-6}
    found = minimize(cost, np.zeros(len(basis)), jac=True, method="L-BFGS-B", options=options)
    return start @ expm(np.tensordot(found.x, basis, 1))


def mutual_information(fixed: Array, moving: Array) -> tuple[float, Array]:
    """Return two images' mutual information in nats, and its derivative by each moving value.

    Both hold values from 0 to BINS - 1. A fixed value is shared between two bins, and a moving one
    among four by a cubic B-spline, which makes the derivative smooth.
    """
    fixed, moving = floats(fixed), floats(moving)
    counts = np.zeros((BINS + 1, BINS + 3), np.float32)
    slopes = np.empty_like(moving)
    _count(fixed, moving, counts)
    joint = counts / counts.sum(dtype=float) + 1e-12
    logarithms = np.log(joint / np.outer(joint.sum(axis=1), joint.sum(axis=0)))
    _differentiate(fixed, moving, floats(np.diff(logarithms) / len(moving)), slopes)
    return float(np.sum(joint * logarithms)), slopes


def _in_bins(values: Array) -> Array:
    """Scale intensities to the histogram's range, from 0 to BINS - 1."""
    low = values.min()
    high = np.quantile(values[values > low], BRIGHTEST) if values.max() > low else low + 1
    return floats(np.minimum((values - low) / (high - low), 1) * (BINS - 1))


@kernel
def _count(fixed: Floats1, moving: Floats1, counts: Floats2) -> None:
    """Fill `counts` with the joint histogram of two images, for their mutual information.

    A fixed value is spread linearly over two bins, and a moving one over four by a cubic B-spline.
    """
    # float32 would lose small weights beside the background's count.
    sums = stack_array(counts.shape, np.float64)
    for n in range(len(fixed)):
        row, column = min(max(int(fixed[n]), 0), BINS - 1), min(max(int(moving[n]), 0), BINS - 1)
        share = fixed[n] - np.float32(row)
        weights = spline_weights(moving[n] - np.float32(column))
        for k in range(4):
            sums[row, column + k] += (1 - share) * weights[k]
            sums[row + 1, column + k] += share * weights[k]
    for row in range(counts.shape[0]):
        for column in range(counts.shape[1]):
            counts[row, column] = sums[row, column]


@kernel
def _differentiate(fixed: Floats1, moving: Floats1, differences: Floats2, slopes: Floats1) -> None:
    """Write the derivative of the mutual information by each moving value to `slopes`.

    `differences` are those of the joint histogram's log ratios along the moving axis. A cubic
    B-spline's derivative is their quadratic B-spline.
    """
    for n in range(len(fixed)):
        row, column = min(max(int(fixed[n]), 0), BINS - 1), min(max(int(moving[n]), 0), BINS - 1)
        share = fixed[n] - row
        t = moving[n] - column
        total = 0.0
        weights = (0.5 * (1 - t) * (1 - t), 0.5 + t * (1 - t), 0.5 * t * t)
        for k in range(3):
            total += weights[k] * (
                (1 - share) * differences[row, column + k]
                + share * differences[row + 1, column + k]
            )
        slopes[n] = total
