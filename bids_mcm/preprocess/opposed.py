"""Find the shifts along the phase axis that make two oppositely encoded images agree.

The method is that of Chang and Fitzpatrick (1992). Distortion moves signal along lines of the phase
axis, and keeps its sum. Let C be an image's running sum along a line, d the shift at the faces
between voxels, and r the image's rate, which is its own shift for d = 1. The corrected image is
then the difference of C(face + r·d) from face to face. We minimise the squared difference of the
two corrected images plus α·|∇d|², by Gauss-Newton from coarse to fine.

Arrays have the phase axis in the middle, so that the loops over the last axis are vectorised.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, floats
from bids_mcm.core.compiler import inline, kernel
from bids_mcm.core.lanes import stack_array
from bids_mcm.spatial.interpolation import along_axes, gaussian_matrix
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner

# No stretch may shrink to less than a tenth, so the field has no folds.
STEEPEST = 0.9
# Differences count relative to the local brightness plus this much, where 1 is the head's median.
DARK = 0.5
ITERATIONS = 12
FACES_PER_THREAD = 200_000  # fewer do not repay starting one
_ZERO, _HALF = np.array([0, 0.5], np.float32)


@dataclass(frozen=True)
class OpposedImages:
    """Two images on one grid, with a median of 1 in the head.

    Their `rates` are opposed, and the larger is ±1.
    """

    images: Array  # (2, X, phase, Z)
    rates: Array
    spacing: Array

    def corrected(self, shifts: Array) -> tuple[Array, Array]:
        """Undistort both images by the `shifts`, and return them with the slopes for Gauss-Newton.

        Return the images (2, X, phase, Z), and for each face the derivative of the difference of
        their running sums by its shift.
        """
        sums, slopes = np.empty((2, 2, *shifts.shape), np.float32)
        for each in zip(self.images, self.rates, sums, slopes, strict=True):
            _running_sums(shifts, *each, np.zeros(self.images.shape[2:], np.float32))
        return np.diff(sums, axis=2), slopes[0] - slopes[1]


def improve(
    lines: OpposedImages, shifts: Array, stiffness: float, steps: int, runner: Runner
) -> Array:
    """Refine the shifts that make two oppositely distorted images agree, by Gauss-Newton.

    Up to `steps` steps are taken. `shifts` are in voxels, and lie at the faces between them, so
    they have shape (X, phase + 1, Z). `stiffness` is the weight α of their smoothness.
    """
    couplings = floats(stiffness * np.square(lines.spacing[1] / lines.spacing))
    blur = [gaussian_matrix(size, 1.0) for size in lines.images.shape[1:]]
    images, slopes = lines.corrected(shifts)
    for _ in range(steps):
        weights = floats(1 / np.square(along_axes(np.abs(images).mean(axis=0), blur) + DARK))

        def cost(found: Array, at: Array, weights: Array = weights) -> float:
            """Return the two images' weighted squared difference, plus the roughness of
            the shifts.
            """
            roughness = sum(
                each * np.square(np.diff(at, axis=k)).sum(dtype=float)
                for k, each in enumerate(couplings)
            )
            return float((weights * np.square(found[0] - found[1])).sum(dtype=float) + roughness)

        system = _System.of(slopes, weights, couplings, runner)
        before = cost(images, shifts)
        pull = (
            np.diff(weights * (images[0] - images[1]), axis=1, prepend=_ZERO, append=_ZERO) * slopes
        )
        step = system.solve(pull - system.roughness(shifts))
        for share in (1, 0.5, 0.2):
            trial = without_folds(shifts + np.float32(share) * step, STEEPEST)
            found = lines.corrected(trial)
            if cost(found[0], trial) < before:
                shifts = trial
                (images, slopes) = found
                break
        else:
            break
    return shifts


def without_folds(shifts: Array, steepest: float, axis: int = 1) -> Array:
    """Limit the slope of `shifts` along an axis to `steepest`, so that the warp cannot fold.

    The result is the mean of the nearest curves above and below that keep within the limit.
    """
    values = np.moveaxis(shifts, axis, 0)
    above = values.copy()
    below = values.copy()
    limit = np.float32(steepest)
    for order in (slice(None), slice(None, None, -1)):
        high, low = above[order], below[order]
        for k in range(1, len(values)):
            np.maximum(high[k], high[k - 1] - limit, out=high[k])
            np.minimum(low[k], low[k - 1] + limit, out=low[k])
    return floats(np.moveaxis((above + below) / 2, 0, axis))


@dataclass(frozen=True)
class _System:
    """The Gauss-Newton equations for a distortion's shifts.

    They are tridiagonal along each phase-encoding line, and coupled to the four lines around it.
    """

    diagonal: Array
    upper: Array  # from each face to the next; 0 at the last
    pivots: Array  # the inverses of those of each line's own system
    couplings: Array
    runner: Runner

    @classmethod
    def of(cls, slopes: Array, weights: Array, couplings: Array, runner: Runner) -> "_System":
        """Build the Gauss-Newton equations for the shifts, and factor each line's tridiagonal part.

        `slopes` and `weights` describe the images' difference, and `couplings` are the smoothness
        weights along the three axes.
        """
        around = np.pad(weights, ((0, 0), (1, 1), (0, 0)))
        diagonal = np.square(slopes) * (around[:, 1:] + around[:, :-1])
        upper = np.zeros_like(slopes)
        upper[:, :-1] = -weights * slopes[:, 1:] * slopes[:, :-1] - couplings[1]
        # The ends of a line count a missing neighbour too. That only damps a step, and keeps it
        # defined in air.
        diagonal += 2 * couplings.sum()
        pivots = 1 / diagonal
        for k in range(1, pivots.shape[1]):
            pivots[:, k] = 1 / (diagonal[:, k] - np.square(upper[:, k - 1]) * pivots[:, k - 1])
        return cls(diagonal, upper, pivots, couplings, runner)

    def roughness(self, shifts: Array) -> Array:
        """Return half the gradient of the smoothness penalty α·|∇d|² with respect to the
        shifts d.
        """
        bends = (
            np.diff(np.diff(shifts, axis=k), axis=k, prepend=_ZERO, append=_ZERO) for k in range(3)
        )
        return np.asarray(
            sum(-coupling * bend for coupling, bend in zip(self.couplings, bends, strict=True))
        )

    def solve(self, residual: Array) -> Array:
        """Solve for the update of the shifts by conjugate gradients, preconditioned line
        by line.
        """
        answer, way, product, guess = np.zeros((4, *residual.shape), np.float32)
        last = 1.0
        for _ in range(ITERATIONS):
            size = self._by_planes(_precondition, self.pivots, self.upper, residual, guess)
            if size <= 1e-20:
                break
            way *= np.float32(size / last)
            way += guess
            bend = self._by_planes(
                _multiply, self.diagonal, self.upper, self.couplings, way, product
            )
            answer += np.float32(size / bend) * way
            residual -= np.float32(size / bend) * product
            last = size
        return answer

    def _by_planes(self, work: Callable[..., None], *arrays: Array) -> float:
        """Run a compiled step of conjugate gradients over the image's planes, and return its dot
        product.

        Each plane has its own part of the sum, so the result does not depend on the threads.
        """
        dots = np.zeros(len(self.diagonal), np.float32)
        threads = min(self.runner.threads, self.diagonal.size // FACES_PER_THREAD)
        if threads < 2:
            work(0, len(dots), *arrays, dots)
        else:
            edges = np.linspace(0, len(dots), threads + 1).astype(int).tolist()
            self.runner.each(lambda n: work(edges[n], edges[n + 1], *arrays, dots), range(threads))
        return float(dots.sum(dtype=float))


@inline
def _voxel(image: Array, i: int, j: int, k: int) -> np.float32:
    """Read a voxel, with its index along the phase-encoding axis clamped to the image."""
    return image[i, min(max(j, 0), image.shape[1] - 1), k]


@kernel
def _running_sums(
    shifts: Floats3,
    image: Floats3,
    rate: float,
    sums: Floats3,
    slopes: Floats3,
    to_centres: Floats2,
) -> None:
    """Integrate an image along its phase-encoding lines, up to each shifted face between voxels.

    The differences of these `sums` are the undistorted image, and `slopes` receives their
    derivatives by the shift. `to_centres` is zeroed working memory for one plane.
    """
    size = image.shape[1]
    for i in range(image.shape[0]):
        for j in range(1, size):
            for k in range(image.shape[2]):
                to_centres[j, k] = to_centres[j - 1, k] + _HALF * (
                    image[i, j - 1, k] + image[i, j, k]
                )
        for j in range(size + 1):
            for k in range(image.shape[2]):
                place = np.float32(j) - _HALF + rate * shifts[i, j, k]
                low = min(max(int(np.floor(place)), 0), size - 1)
                way = place - np.float32(low)
                here = image[i, low, k]
                rise = (_voxel(image, i, low + 1, k) - here) * max(way, _ZERO)
                sums[i, j, k] = to_centres[low, k] + way * (here + _HALF * rise)
                slopes[i, j, k] = rate * (here + rise)


@kernel
def _multiply(
    first: int,
    end: int,
    diagonal: Floats3,
    upper: Floats3,
    couplings: Floats1,
    x: Floats3,
    out: Floats3,
    dots: Floats1,
) -> None:
    """Multiply `x` by the Gauss-Newton matrix of the distortion's shifts, in planes `first` to
    `end`.

    The product goes to `out`, and each plane's x · out to `dots`, for conjugate gradients.
    """
    planes, faces, depth = x.shape
    totals = stack_array((depth,), np.float32)
    for i in range(first, end):
        totals[:] = 0
        before = max(i - 1, 0)
        after = min(i + 1, planes - 1)
        for j in range(faces):
            back, forth = (j - 1) % faces, min(j + 1, faces - 1)  # `upper` is 0 at the last face
            row = out[i, j]
            for k in range(depth):
                along = upper[i, back, k] * x[i, back, k] + upper[i, j, k] * x[i, forth, k]
                row[k] = (
                    diagonal[i, j, k] * x[i, j, k]
                    + along
                    - couplings[0] * (x[before, j, k] + x[after, j, k])
                )
            for k in range(depth - 1):
                row[k] -= couplings[2] * x[i, j, k + 1]
            for k in range(depth - 1):
                row[k + 1] -= couplings[2] * x[i, j, k]
            row[0] -= couplings[2] * x[i, j, 0]
            row[depth - 1] -= couplings[2] * x[i, j, depth - 1]
            for k in range(depth):
                totals[k] += row[k] * x[i, j, k]
        dots[i] = totals.sum()


@kernel
def _precondition(
    first: int, end: int, pivots: Floats3, upper: Floats3, x: Floats3, out: Floats3, dots: Floats1
) -> None:
    """Solve each phase-encoding line's tridiagonal system for `x`, by Thomas's algorithm.

    This preconditions conjugate gradients. The result goes to `out`, and each plane's x · out to
    `dots`.
    """
    _, faces, depth = x.shape
    totals = stack_array((depth,), np.float32)
    for i in range(first, end):
        totals[:] = 0
        for k in range(depth):
            out[i, 0, k] = x[i, 0, k] * pivots[i, 0, k]
        for j in range(1, faces):
            for k in range(depth):
                out[i, j, k] = (x[i, j, k] - upper[i, j - 1, k] * out[i, j - 1, k]) * pivots[
                    i, j, k
                ]
        for j in range(faces - 1, -1, -1):
            forth = min(j + 1, faces - 1)
            for k in range(depth):
                out[i, j, k] -= upper[i, j, k] * pivots[i, j, k] * out[i, forth, k]
                totals[k] += out[i, j, k] * x[i, j, k]
        dots[i] = totals.sum()
