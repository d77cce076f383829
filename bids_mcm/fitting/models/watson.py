"""NODDI's fascicle (Zhang et al. 2012): Watson-dispersed sticks, and the hindered space around
them.
"""

import numpy as np

from bids_mcm.core.compiler import callback, helper, inline
from bids_mcm.core.lanes import Lanes, Rows, maximum, splat, sqrt, stack_rows
from bids_mcm.core.terms import Output, Points, Values, emit_signal, emit_slope, point
from bids_mcm.core.vecmath import dot, exp, tangents, vector_at
from bids_mcm.fitting.models.dispersion import ORDERS, concentration, moments
from bids_mcm.fitting.models.model import Model, Scalar
from bids_mcm.fitting.models.water import with_identified_water

SCALARS = {
    "dispersion": Scalar(lower=0.01, upper=0.4, start=0.1, is_diffusivity=False, prior_spread=0.04),
    "intra": Scalar(lower=0.2, upper=1.0, start=0.6, is_diffusivity=False, prior_spread=0.1),
}
# b-values within this span, in ms/µm², share one series and differ by its first derivative.
SHELL_SPAN = 0.012
_MOMENTS, _SERIES = 2 * ORDERS, 3 * ORDERS


def watson_model(several_shells: bool, selection: str) -> Model:
    """Build the model of Watson-dispersed sticks. One shell fixes its intra-axonal fraction."""
    model = Model(
        "Watson-dispersed sticks",
        watson,
        ("axial", *SCALARS),
        own=SCALARS,
        constants={"axial": 1.7},
    )
    model = with_identified_water(model, several_shells)
    return model if several_shells else model.unidentified("intra")


@callback
def watson(values: Values, points: Points, out: Output) -> None:
    """Compute the signal of a NODDI-like fascicle and its derivatives (Zhang et al. 2012).

    With the intra-axonal fraction ν, the signal is ν·Σ (2l + 1)·wₗ(κ)·sₗ(bd)·Pₗ(g·μ) +
    (1 - ν)·exp(-bd·[1 - ⅔ν(1 - w₂P₂)]).

    wₗ and sₗ are the Legendre moments of the Watson density and of a stick's signal. The hindered
    space is the density's mean of zeppelins with D⊥ = d(1 - ν).
    """
    amplitude = values[0]
    d = values[1]
    intra = values[3]
    axis = vector_at(values + 4)
    u, v = tangents(axis)
    kappa, by_index = concentration(values[2])
    density, series = stack_rows(_MOMENTS), stack_rows(_SERIES)
    _density(kappa, by_index, density)
    table = points.table
    done = -1.0
    while True:
        low = _next_b(points, done)
        if low == np.inf:
            return
        top = low + SHELL_SPAN
        centre = low * d
        _fill_series(centre, density, series)
        for i in range(len(table)):
            if not done < table[i, 3] <= top:
                continue
            q, b = point(points, i)
            x = b * d
            length = 1.0 / sqrt(maximum(b, 1e-12))
            if points.use_per_lane:
                centre = x
                _fill_series(centre, density, series)
            c = dot(q, axis) * length
            sticks, by_dispersion, by_x, by_c = _sum_series(series, c, x - centre)
            p2 = 1.5 * c * c - 0.5
            order = (2 / 3) * (1.0 - density[1] * p2)
            hindered = exp(-x * (1.0 - intra * order))
            outer = (1.0 - intra) * hindered
            turning = amplitude * length * intra * (by_c - 2.0 * outer * x * density[1] * c)
            emit_signal(out, i, amplitude, intra * sticks + outer)
            emit_slope(out, i, 1, amplitude * b * (intra * by_x - outer * (1.0 - intra * order)))
            emit_slope(
                out,
                i,
                2,
                amplitude
                * intra
                * (by_dispersion - (2 / 3) * outer * x * density[ORDERS + 1] * p2),
            )
            emit_slope(out, i, 3, amplitude * (sticks - hindered + outer * x * order))
            emit_slope(out, i, 4, turning * dot(q, u))
            emit_slope(out, i, 5, turning * dot(q, v))
        done = top


@inline
def _next_b(points: Points, above: float) -> float:
    """Return the smallest b-value that exceeds `above`, or infinity."""
    low = np.inf
    for i in range(len(points.table)):
        if above < points.table[i, 3] < low:
            low = points.table[i, 3]
    return low


@inline
def _density(kappa: Lanes, by_index: Lanes, out: Rows) -> None:
    """Compute the Watson density's Legendre moments, and their derivatives by the
    dispersion index.
    """
    moments(-kappa, out)
    total = out[0]
    total_slope = out[ORDERS]
    for k in range(ORDERS):
        out[k] /= total
        out[ORDERS + k] = -by_index * (out[ORDERS + k] - out[k] * total_slope) / total


@helper
def _fill_series(x: Lanes, density: Rows, series: Rows) -> None:
    """Compute the Legendre series of Watson-dispersed sticks at x = b·d.

    Each order gets three rows of `series`: its coefficient, and that coefficient's derivatives by
    the dispersion index and by x.
    """
    stick = stack_rows(_MOMENTS)
    moments(x, stick)
    for k in range(ORDERS):
        series[3 * k] = (4 * k + 1) * stick[k] * density[k]
        series[3 * k + 1] = (4 * k + 1) * stick[k] * density[ORDERS + k]
        series[3 * k + 2] = (4 * k + 1) * stick[ORDERS + k] * density[k]


@inline
def _sum_series(series: Rows, c: Lanes, shift: Lanes) -> tuple[Lanes, Lanes, Lanes, Lanes]:
    """Evaluate the Legendre series of dispersed sticks at `c`, the cosine of gradient and axis.

    The series was made for some x = b·d, and is extrapolated linearly to x + `shift`. Return the
    signal and its derivatives by the dispersion index, x and c. Bonnet's recursion gives the
    polynomials.
    """
    value = series[0]
    by_dispersion = series[1]
    by_x = series[2]
    by_c = splat(0.0)
    even = splat(1.0)
    odd = c
    slope = splat(0.0)
    for k in range(1, ORDERS):
        slope += (4 * k - 1) * odd
        even = (2 - 1 / (2 * k)) * c * odd - (1 - 1 / (2 * k)) * even
        odd = (2 - 1 / (2 * k + 1)) * c * even - (1 - 1 / (2 * k + 1)) * odd
        value += series[3 * k] * even
        by_dispersion += series[3 * k + 1] * even
        by_x += series[3 * k + 2] * even
        by_c += series[3 * k] * slope
    return value + shift * by_x, by_dispersion, by_x, by_c
