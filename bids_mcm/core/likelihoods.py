"""Noise models, each reduced to a cost, a residual and a gain for Gauss-Newton.

The cost is -2σ² log L up to a constant, so for Gaussian noise it is the sum of squares. Its slope
by the prediction is -2 · gain · residual, and its curvature is taken as 2 · gain².
"""

from enum import IntEnum

from bids_mcm.core.compiler import helper, inline
from bids_mcm.core.lanes import Lanes, Rows, maximum, splat, sqrt
from bids_mcm.core.vecmath import log, scaled_bessel


class Noise(IntEnum):
    """The noise models: Gaussian about S, Gaussian about √(S² + σ²), and Rician."""

    GAUSSIAN = 0
    OFFSET_GAUSSIAN = 1
    RICIAN = 2


_GAUSSIAN, _OFFSET_GAUSSIAN = int(Noise.GAUSSIAN), int(Noise.OFFSET_GAUSSIAN)


@inline
def _offset_gaussian(measured: Lanes, signal: Lanes, variance: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the cost, residual and Jacobian factor for Gaussian noise around √(S² + σ²).

    See Ferizi et al. 2013, equation 1.
    """
    mean = sqrt(signal * signal + variance)
    residual = measured - mean
    return residual * residual, residual, signal / mean


@inline
def _rician(measured: Lanes, signal: Lanes, variance: Lanes) -> tuple[Lanes, Lanes, Lanes]:
    """Return the cost, residual and Jacobian factor of one measurement y under Rician noise.

    The cost is y² + S² - 2σ² log I0(yS/σ²), less its value at S = y. A magnitude below 0 counts as
    0.
    """
    measured = maximum(measured, 0.0)
    ratio = measured / variance
    bessel, shrink = scaled_bessel(ratio * abs(signal))
    reference, _ = scaled_bessel(ratio * measured)
    cost = (measured - signal) * (measured - signal) - 2.0 * variance * log(bessel / reference)
    gain = maximum(signal / sqrt(signal * signal + variance), 0.3)
    return cost, (measured * shrink - signal) / gain, gain


@helper
def compare(
    noise: int,
    measured: Rows,
    prediction: Rows,
    variance: Lanes,
    weights: Rows,
    weighted: bool,
    jacobian: Rows,
    size: int,
    count: int,
) -> Lanes:
    """Compare a prediction with the measurements under a noise model, and return the cost.

    The first `size` rows of the Jacobian are scaled by the gains, and the residuals go in the next
    row. Each row has `count` vectors.
    """
    residuals = jacobian + size * count
    total = splat(0.0)
    if noise == _GAUSSIAN and not weighted:
        for i in range(count):
            residual = measured[i] - prediction[i]
            residuals[i] = residual
            total += residual * residual
        return total
    gains = prediction
    for i in range(count):
        if noise == _GAUSSIAN:
            residual = measured[i] - prediction[i]
            cost = residual * residual
            gain = splat(1.0)
        elif noise == _OFFSET_GAUSSIAN:
            cost, residual, gain = _offset_gaussian(measured[i], prediction[i], variance)
        else:
            cost, residual, gain = _rician(measured[i], prediction[i], variance)
        if weighted:
            root = sqrt(weights[i])
            cost = cost * weights[i]
            residual = residual * root
            gain = gain * root
        total += cost
        residuals[i] = residual
        gains[i] = gain
    for k in range(size):
        row = jacobian + k * count
        for i in range(count):
            row[i] *= gains[i]
    return total
