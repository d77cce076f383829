"""Water in parallel impermeable cylinders."""

from bids_mcm.core.compiler import callback
from bids_mcm.core.lanes import stack_rows
from bids_mcm.core.terms import Output, Points, Values, emit_slope
from bids_mcm.core.vecmath import tangents, vector_at
from bids_mcm.fitting.models.restriction import CYLINDER, apparent_diffusivity, new_timing
from bids_mcm.fitting.models.zeppelin import zeppelin_at


@callback
def cylinder(values: Values, points: Points, out: Output) -> None:
    """Compute the signal of water in parallel impermeable cylinders, and its derivatives.

    It is that of an axially symmetric tensor whose radial diffusivity follows from the free
    diffusivity, the radius in µm and the pulse timings.
    """
    amplitude = values[0]
    diffusivity = values[1]
    axis = vector_at(values + 3)
    u, v = tangents(axis)
    across = stack_rows(3)
    for i in range(len(points.table)):
        if new_timing(points, i):
            apparent_diffusivity(CYLINDER, values + 1, points, i, across)
        by_axial, by_radial = zeppelin_at(
            points, out, i, amplitude, diffusivity, across[0], (axis, u, v)
        )
        emit_slope(out, i, 1, by_axial + by_radial * across[1])
        emit_slope(out, i, 2, by_radial * across[2])
