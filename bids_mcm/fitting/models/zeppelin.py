"""Gaussian diffusion that is symmetric about an axis: the cylinder of the ISMRM abstract."""

from bids_mcm.core.compiler import callback, inline
from bids_mcm.core.lanes import Lanes
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope, point
from bids_mcm.core.vecmath import Vector, dot, exp, tangents, vector_at


@inline
def zeppelin_at(
    points: Points,
    out: Output,
    i: int,
    amplitude: Lanes,
    axial: Lanes,
    radial: Lanes,
    frame: tuple[Vector, Vector, Vector],
) -> tuple[Lanes, Lanes]:
    """Emit point i's signal and its slopes by the axis; return its slopes by the two
    diffusivities.
    """
    q, b = point(points, i)
    along = dot(q, frame[0])
    across = b - along * along
    signal = exp(-axial * along * along - radial * across)
    common = -amplitude * signal
    turning = 2.0 * (axial - radial) * along * common
    emit_signal(out, i, amplitude, signal)
    emit_slope(out, i, 3, turning * dot(q, frame[1]))
    emit_slope(out, i, 4, turning * dot(q, frame[2]))
    return common * along * along, common * across


@callback
def zeppelin(values: Values, points: Points, out: Output) -> None:
    """exp(-b·D⊥ - b·(D∥ - D⊥)(g·μ)²), with b in ms/µm² and D in µm²/ms."""
    amplitude = values[0]
    axial = values[1]
    radial = values[2]
    axis = vector_at(values + 3)
    u, v = tangents(axis)
    for i in range(len(points.table)):
        by_axial, by_radial = zeppelin_at(points, out, i, amplitude, axial, radial, (axis, u, v))
        emit_slope(out, i, 1, by_axial)
        emit_slope(out, i, 2, by_radial)
