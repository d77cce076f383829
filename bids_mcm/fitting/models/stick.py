"""Diffusion along one axis only."""

from bids_mcm.core.compiler import callback
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope, point
from bids_mcm.core.vecmath import LN2, dot, exp2, scaled, tangents, vector_at


@callback
def stick(values: Values, points: Points, out: Output) -> None:
    """Compute a stick's signal and its derivatives (Stamm et al. 2014, equation 5).

    The signal is exp(-b·d·(g·μ)²) = exp(-d·(q·μ)²), with q = √b·g.
    """
    amplitude = values[0]
    diffusivity = values[1]
    axis = vector_at(values + 2)
    u, v = tangents(axis)
    u = scaled(u, 2.0 * diffusivity)
    v = scaled(v, 2.0 * diffusivity)
    rate = diffusivity * (-1 / LN2)
    for i in range(len(points.table)):
        q, _ = point(points, i)
        along = dot(q, axis)
        signal = exp2(rate * along * along)
        common = -amplitude * along * signal
        emit_signal(out, i, amplitude, signal)
        emit_slope(out, i, 1, common * along)
        emit_slope(out, i, 2, common * dot(q, u))
        emit_slope(out, i, 3, common * dot(q, v))
