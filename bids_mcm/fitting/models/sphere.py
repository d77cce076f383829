"""Water in impermeable spheres."""

from bids_mcm.core.compiler import callback
from bids_mcm.core.lanes import stack_rows
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope, point
from bids_mcm.core.vecmath import exp
from bids_mcm.fitting.models.restriction import SPHERE, apparent_diffusivity, new_timing


@callback
def sphere(values: Values, points: Points, out: Output) -> None:
    """Compute the signal of water in impermeable spheres, and its derivatives.

    It is isotropic, with an apparent diffusivity that follows from the free diffusivity, the radius
    in µm and the pulse timings.
    """
    amplitude = values[0]
    apparent = stack_rows(3)
    for i in range(len(points.table)):
        if new_timing(points, i):
            apparent_diffusivity(SPHERE, values + 1, points, i, apparent)
        _, b = point(points, i)
        signal = exp(-b * apparent[0])
        emit_signal(out, i, amplitude, signal)
        emit_slope(out, i, 1, -amplitude * b * signal * apparent[1])
        emit_slope(out, i, 2, -amplitude * b * signal * apparent[2])
