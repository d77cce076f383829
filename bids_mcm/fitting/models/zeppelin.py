"""The zeppelin: a diffusion tensor that is symmetric about its axis."""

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
    """Compute an axially symmetric tensor's signal for measurement `i`.

    The signal and its derivatives by the direction are written to `out`. The derivatives by the
    axial and the radial diffusivity are returned. `frame` is the axis and its two tangents.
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
    """Compute the signal exp(-b·D⊥ - b·(D∥ - D⊥)(g·μ)²) of a zeppelin, and its derivatives.

    Here b is in ms/µm² and D in µm²/ms.
    """
    amplitude = values[0]
    axial = values[1]
    radial = values[2]
    axis = vector_at(values + 3)
    u, v = tangents(axis)
    for i in range(len(points.table)):
        by_axial, by_radial = zeppelin_at(points, out, i, amplitude, axial, radial, (axis, u, v))
        emit_slope(out, i, 1, by_axial)
        emit_slope(out, i, 2, by_radial)
