"""Gaussian diffusion with a full tensor.

D = λ·μμᵀ + r·[(1 + c)·uuᵀ + (1 - c)·vvᵀ + s·(uvᵀ + vuᵀ)], where u and v are x and y carried along
by the shortest turn from z to μ. Simple bounds on λ, r, c and s keep it positive definite, and
nothing is singular where two eigenvalues meet. The frame's one pole is at μ = -z, so fits start
with z ≥ 0.
"""

import numpy as np

from bids_mcm.core.compiler import callback
from bids_mcm.core.lanes import maximum
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope, point
from bids_mcm.core.vecmath import dot, exp, tangents, vector_at
from bids_mcm.utils.arrays import Array

_POLE = 1e-4


@callback
def tensor(values: Values, points: Points, out: Output) -> None:
    """Compute a full tensor's signal exp(-b·gᵀDg) and its derivatives.

    Here b is in ms/µm² and D in µm²/ms (Commowick et al. 2016, equation 2).
    """
    amplitude, axial, radial, c, s = values[0], values[1], values[2], values[3], values[4]
    x, y, z = axis = vector_at(values + 5)
    k = 1.0 / maximum(1.0 + z, _POLE)
    u = (1.0 - k * x * x, -k * x * y, -x)
    v = (-k * x * y, 1.0 - k * y * y, -y)
    # A step along a tangent tilts the frame towards u and v, and twists it about the axis.
    t1, t2 = tangents(axis)
    first = dot(t1, u), dot(t1, v), k * (y * t1[0] - x * t1[1])
    second = dot(t2, u), dot(t2, v), k * (y * t2[0] - x * t2[1])
    for i in range(len(points.table)):
        q, _ = point(points, i)
        a, p, r = dot(q, axis), dot(q, u), dot(q, v)
        mp = p + c * p + s * r
        mr = r - c * r + s * p
        across = p * mp + r * mr
        signal = exp(-axial * a * a - radial * across)
        common = -amplitude * signal
        turning = (
            a * (axial * p - radial * mp),
            a * (axial * r - radial * mr),
            radial * (mp * r - mr * p),
        )
        emit_signal(out, i, amplitude, signal)
        emit_slope(out, i, 1, common * a * a)
        emit_slope(out, i, 2, common * across)
        emit_slope(out, i, 3, common * radial * (p * p - r * r))
        emit_slope(out, i, 4, common * radial * 2.0 * p * r)
        emit_slope(out, i, 5, 2.0 * common * dot(turning, first))
        emit_slope(out, i, 6, 2.0 * common * dot(turning, second))


def frame(axes: Array) -> tuple[Array, Array]:
    """Return the unit vectors u and v perpendicular to each axis, as the tensor model
    defines them.
    """
    x, y, z = np.moveaxis(axes, -1, 0)
    k = 1 / np.maximum(1 + z, _POLE)
    return np.stack([1 - k * x * x, -k * x * y, -x], axis=-1), np.stack(
        [-k * x * y, 1 - k * y * y, -y], axis=-1
    )
