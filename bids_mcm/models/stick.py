"""Diffusion along one axis only."""

from bids_mcm.core.compiler import callback
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope, point
from bids_mcm.core.vecmath import dot, exp, tangents, vector_at


@callback
def stick(values: Values, points: Points, out: Output) -> None:
    """exp(-b·d·(g·μ)²) = exp(-d·(q·μ)²), with q = √b·g (Stamm et al. 2014, equation 5)."""
    amplitude, diffusivity, axis = values[0], values[1], vector_at(values + 2)
    u, v = tangents(axis)
    for i in range(len(points.table)):
        q, _ = point(points, i)
        along = dot(q, axis)
        signal = exp(-diffusivity * along * along)
        common = -amplitude * along * signal
        turning = 2.0 * diffusivity * common
        emit_signal(out, i, amplitude, signal)
        emit_slope(out, i, 1, common * along)
        emit_slope(out, i, 2, turning * dot(q, u))
        emit_slope(out, i, 3, turning * dot(q, v))
