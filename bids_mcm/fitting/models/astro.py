"""Sticks and cylinders that point evenly in all directions.

They are quickest if equal b-values are adjacent.
"""

from bids_mcm.core.compiler import callback
from bids_mcm.core.lanes import stack_rows
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope, new_length, point
from bids_mcm.core.vecmath import exp
from bids_mcm.fitting.models.dispersion import ORDERS, moments
from bids_mcm.fitting.models.restriction import CYLINDER, apparent_diffusivity, new_timing

_MOMENTS = 2 * ORDERS


@callback
def astrosticks(values: Values, points: Points, out: Output) -> None:
    """Compute the signal ∫₀¹ exp(-b·d·t²) dt of isotropically oriented sticks, and its slope."""
    amplitude = values[0]
    diffusivity = values[1]
    mean = stack_rows(_MOMENTS)
    for i in range(len(points.table)):
        _, b = point(points, i)
        if new_length(points, i):
            moments(b * diffusivity, mean)
        emit_signal(out, i, amplitude, mean[0])
        emit_slope(out, i, 1, amplitude * b * mean[ORDERS])


@callback
def astrocylinders(values: Values, points: Points, out: Output) -> None:
    """Compute the signal of isotropically oriented cylinders, and its derivatives.

    The signal is exp(-b·D⊥) · ∫₀¹ exp(-b·(d - D⊥)·t²) dt, where D⊥ is the apparent diffusivity
    across a cylinder.
    """
    amplitude = values[0]
    diffusivity = values[1]
    mean = stack_rows(_MOMENTS)
    across = stack_rows(3)
    for i in range(len(points.table)):
        _, b = point(points, i)
        if new_timing(points, i):
            apparent_diffusivity(CYLINDER, values + 1, points, i, across)
        if new_timing(points, i) or new_length(points, i):
            moments(b * (diffusivity - across[0]), mean)
        decay = exp(-b * across[0])
        by_axial = amplitude * b * decay * mean[ORDERS]
        by_radial = -by_axial - amplitude * b * decay * mean[0]
        emit_signal(out, i, amplitude, decay * mean[0])
        emit_slope(out, i, 1, by_axial + by_radial * across[1])
        emit_slope(out, i, 2, by_radial * across[2])
