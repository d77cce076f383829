"""Estimate a scan's single-fascicle response, and how well that response fits."""

import numpy as np

from bids_mcm.core.harmonics import harmonics
from bids_mcm.core.linear import eigen, outer
from bids_mcm.fitting.acquisition.scheme import hemisphere
from bids_mcm.fitting.calibration import GaussianPrior, Response
from bids_mcm.fitting.models.angular import angular_basis
from bids_mcm.fitting.selection import counting
from bids_mcm.fitting.selection.plan import Batch
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import changed
from bids_mcm.utils.robust import robust_spread

SHARPNESS_BOUNDS = (0.2, 2.0)
NARROWEST_LEVEL = 0.1  # as a share of the typical fraction


def single_fascicle_shapes(singles: Batch, diffusivity: float) -> tuple[float, float]:
    """Estimate the single-fascicle response from voxels that hold one fibre bundle.

    Each voxel's spherical harmonics are compared with those of a stick of this `diffusivity`
    (µm²/ms) along its principal axis. Return the median fraction, which is the relative size of
    order 2, and the median sharpness, which is the relative size of order 4 divided by that
    fraction.
    """
    basis = angular_basis(singles.observed.points, diffusivity)
    coordinates = basis.summarise(singles.observed)[0].astype(float)
    low = basis.orders == 2
    sphere = hemisphere(100)
    profile = (
        coordinates[:, low] @ np.linalg.pinv(basis.matrix[low, :5]).T @ harmonics(sphere, (2,)).T
    )
    along = harmonics(eigen(profile @ outer(sphere))[1][:, 0].astype(float), (2, 4))
    second = along[:, :5] @ basis.matrix[:, :5].T
    fourth = along[:, 5:] @ basis.matrix[:, 5:14].T
    design = np.stack([second, fourth], axis=-1)
    sizes = (np.linalg.pinv(design) @ coordinates[..., None])[..., 0]
    sharpness = (
        np.median(sizes[:, 1] / np.maximum(sizes[:, 0], 1e-9)) if (basis.orders == 4).any() else 1.0
    )
    return float(np.median(sizes[:, 0])), float(np.clip(sharpness, *SHARPNESS_BOUNDS))


def gains_of_further_fascicles(singles: Batch, response: Response, largest: int) -> Array:
    """Measure how badly the `response` fits each voxel that is taken to hold one fascicle.

    It is the share of the voxel's anisotropy that only further fascicles explain, beyond what they
    gain by fitting noise.
    """
    assert singles.noise_variance is not None
    signal = counting.angular_signal(singles, response, 0.0)
    costs = counting.fit_angular(signal, largest).costs
    best = costs.min(axis=1)
    return np.asarray(
        (costs[:, 1] - best - 6 * singles.noise_variance) / np.maximum(costs[:, 0] - best, 1e-20)
    )


def with_level(white_matter: Batch, response: Response, tolerance: float, largest: int) -> Response:
    """Add to the response a prior that predicts the total fascicle fraction from the mean signal.

    The fascicles of a sample of white matter are counted first. The prior is the median ratio of
    their total fraction to the fraction that the direction-averaged signal suggests, and the spread
    about it. The response is unchanged if fewer than half of the voxels can be used.
    """
    signal = counting.angular_signal(white_matter, response, tolerance)
    fits = counting.fit_angular(signal, largest)
    chosen = counting.angular_scores(signal, fits, white_matter.least_fraction).argmin(axis=1)
    rows = np.flatnonzero((chosen > 0) & (signal.level > 0))
    if len(rows) < len(chosen) / 2:
        return response
    total = np.column_stack([member.s0 for member in fits.members[1:]])[rows, chosen[rows] - 1]
    ratio = float(np.median(total / signal.level[rows]))
    spread = max(
        robust_spread(total - ratio * signal.level[rows]), NARROWEST_LEVEL * np.median(total)
    )
    return changed(response, level=GaussianPrior(ratio, float(spread)))
