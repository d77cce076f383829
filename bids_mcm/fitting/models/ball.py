"""Isotropic Gaussian diffusion."""

from bids_mcm.core.compiler import callback
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope, new_length, point
from bids_mcm.core.vecmath import exp


@callback
def ball(values: Values, points: Points, out: Output) -> None:
    """Compute the isotropic signal a·exp(-b·d) and its derivatives, as a callback of the solver.

    `values` holds the amplitude a and the diffusivity d in µm²/ms. `points` holds the measurements'
    wave vectors √b·g, with b in ms/µm². The signal and its derivatives are written to `out`.
    """
    amplitude, diffusivity = values[0], values[1]
    signal = slope = amplitude
    for i in range(len(points.table)):
        if new_length(points, i):
            _, b = point(points, i)
            signal = exp(-b * diffusivity)
            slope = -amplitude * b * signal
        emit_signal(out, i, amplitude, signal)
        emit_slope(out, i, 1, slope)
