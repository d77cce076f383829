"""Starting points for a fit, from the diffusion tensor and the fit with one fascicle fewer."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_mcm.core.linear import multiply
from bids_mcm.core.mixture import Observations
from bids_mcm.fitting.models.model import Candidate, Model
from bids_mcm.fitting.models.probes import PROBE_AXES, best_probes
from bids_mcm.fitting.models.tensor_fit import Tensors
from bids_mcm.utils.arrays import Array

# b·d of the sticks that probe the residuals, at the median b-value.
PROBE_SHARPNESS = 3.0


@dataclass(frozen=True)
class Clues:
    """The data, their tensors and the fit with one fascicle fewer, from which starts are made."""

    model: Model
    observed: Observations
    tensors: Tensors
    smaller: Candidate

    @cached_property
    def residual_peaks(self) -> tuple[Array, Array]:
        """The two directions in which a further stick best explains the smaller model's
        residuals.
        """
        points = self.observed.points
        mixture = self.model.mixture(self.smaller.count)
        residuals = self.observed.measured - mixture.predict(points, self.model.pack(self.smaller))
        b = np.square(points).sum(axis=1)
        probes = np.exp(-PROBE_SHARPNESS * np.square(points @ PROBE_AXES.T) / np.median(b[b > 0]))
        radial = np.vander(np.sqrt(b / b.max()), 4)
        probes -= radial @ np.linalg.lstsq(radial, probes, rcond=1e-3)[0]
        return best_probes(residuals, (probes / (np.linalg.norm(probes, axis=0) + 1e-9)).T)[1:]


Start = Callable[[Clues], Candidate]


def spread(model: Model, tensors: Tensors, axes: Array, total: float) -> Candidate:
    """Build a starting point with equal fascicles along `axes` (voxels, fascicles, 3).

    Their fractions sum to `total`, and the diffusivity is set to match the tensor's mean
    diffusivity.
    """
    voxels, count = axes.shape[:2]
    shared: dict[str, Array] = {
        name: np.full(voxels, scalar.start, np.float32) for name, scalar in model.shared.items()
    }
    if "diffusivity" in shared:
        shared["diffusivity"] = tensors.mean_diffusivity / (1 - 0.75 * total)
    if "isodiffusivity" in shared:
        shared["isodiffusivity"] = tensors.mean_diffusivity
    isotropic = np.zeros((voxels, len(model.isotropic)), np.float32)
    isotropic[:, 0] = 1 - total
    own = {
        name: np.full((voxels, count), scalar.start, np.float32)
        for name, scalar in model.own.items()
    }
    amplitudes = np.full((voxels, count), total / max(count, 1), np.float32)
    return Candidate(isotropic, amplitudes, axes * np.copysign(1, axes[..., 2:]), shared, own)


def grown(clues: Clues) -> Candidate:
    """Start from the fit with one fascicle fewer, plus a new fascicle of fraction 0.

    It points along the residuals' highest peak. From this start the larger model can never fit
    worse.
    """
    smaller = clues.smaller
    new = spread(clues.model, clues.tensors, clues.residual_peaks[0][:, None], 0.0)
    return replace(
        smaller,
        amplitudes=np.hstack([smaller.amplitudes, new.amplitudes]),
        axes=np.hstack([smaller.axes, new.axes]),
        own={name: np.hstack([values, new.own[name]]) for name, values in smaller.own.items()},
    )


def runner_up(clues: Clues) -> Candidate:
    """Start from the smaller fit's directions and the residuals' second peak, with equal
    fractions.
    """
    axes = np.hstack([clues.smaller.axes, clues.residual_peaks[1][:, None]])
    return spread(clues.model, clues.tensors, axes, 0.8)


def tensor_frame(*weights: tuple[float, float, float], total: float) -> Start:
    """Return a function that starts fascicles along fixed combinations of the tensor's
    eigenvectors.

    Each of `weights` gives one fascicle's combination, and `total` is the sum of their fractions.
    """
    unit = np.array(weights, np.float32) / np.linalg.norm(weights, axis=1, keepdims=True).astype(
        np.float32
    )

    def start(clues: Clues) -> Candidate:
        axes = multiply(clues.tensors.vectors.reshape(-1, 9), np.kron(unit.T, np.eye(3)))
        return spread(clues.model, clues.tensors, axes.reshape(-1, len(unit), 3), total)

    return start


# The dense starts (total near 1) find the second basin of ball-and-stick: little ball and a high
# diffusivity.
STARTS: dict[int, tuple[Start, ...]] = {
    1: (grown,),
    2: (
        grown,
        runner_up,
        tensor_frame((1, 0.5, 0), (1, -0.5, 0), total=0.95),
        tensor_frame((1, 0, 0.7), (1, 0, -0.7), total=0.95),
    ),
    3: (
        grown,
        runner_up,
        tensor_frame((1, 1.4, 0), (1, -0.7, 1.2), (1, -0.7, -1.2), total=0.95),
        tensor_frame((1, 0, 0), (0, 1, 1), (0, 1, -1), total=1.0),
    ),
    4: (grown, runner_up, tensor_frame((1, 1, 1), (1, -1, 1), (1, 1, -1), (1, -1, -1), total=0.95)),
}
