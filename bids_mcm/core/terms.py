"""What the kernel of one term of a mixture receives, and how a whole mixture is evaluated.

A term's kernel is ``f(values, points, out)``. ``values`` holds its amplitude, its scalars and, if
it has one, its axis. For each point it calls ``emit_signal`` once, and ``emit_slope`` for each
scalar and for each of the axis's two tangents. Kernels are called through pointers, so the solver
is compiled once, whatever the model.
"""

from typing import Annotated, Any, NamedTuple

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints1, Ints2, Pointers
from bids_mcm.core.compiler import helper, inline
from bids_mcm.core.lanes import Lanes, Rows, call_at, splat, stack_rows, where
from bids_mcm.core.vecmath import Vector

Values = Annotated[Any, Pointers()]

MAX_VALUES, MAX_TERMS = 8, 8
# Columns of `Layout.terms`.
ADDRESS = 0
SHARED = 1
VALUE_INDEX = 2
ROW_INDEX = 2 + MAX_VALUES
TERM_COLUMNS = 2 + 2 * MAX_VALUES


class Layout(NamedTuple):
    """A `Mixture` in the form that kernels take.

    Its parameters are the amplitudes and scalars, followed by three numbers for each axis. With
    `magnitude`, the prediction is the sum's absolute value. For variable projection, `owners` gives
    the term to which each free parameter after the amplitudes belongs. Otherwise it is empty.
    """

    terms: Ints2
    lower: Floats1
    upper: Floats1
    constants: Floats1
    axes: int
    magnitude: bool
    owners: Ints1


class Points(NamedTuple):
    """The measurement points of a fit: the wave vectors √b·g, their b-values and any timings.

    With gradient non-linearity, each SIMD lane has its own in `per_lane`. Each row of `table` holds
    x, y, z, their squared length, and any further columns. With `use_per_lane`, the first four come
    from `per_lane` instead, where each lane has its own.
    """

    table: Floats2
    per_lane: Values
    use_per_lane: bool


class Output(NamedTuple):
    """Where a term's kernel writes: the prediction, and the term's rows of the Jacobian.

    If bit k of `shared` is set, an earlier term has the same parameter, so row k is added to.
    """

    prediction: Values
    rows: Annotated[Any, Pointers(MAX_VALUES)]
    shared: int


@inline
def point(points: Points, i: int) -> tuple[Vector, Lanes]:
    """Return the wave vector √b·g of measurement `i` and its squared length, the b-value."""
    if points.use_per_lane:
        own = points.per_lane + 4 * i
        return (own[0], own[1], own[2]), own[3]
    table = points.table
    return (splat(table[i, 0]), splat(table[i, 1]), splat(table[i, 2])), splat(table[i, 3])


@inline
def new_length(points: Points, i: int) -> bool:
    """Return whether measurement `i` may have another b-value than the one before it.

    If not, a compartment can reuse what depends on b alone.
    """
    return i == 0 or points.use_per_lane or points.table[i, 3] != points.table[i - 1, 3]


@inline
def emit_signal(out: Output, i: int, amplitude: Lanes, signal: Lanes) -> None:
    """Add a compartment's `amplitude` · `signal` to the prediction of measurement `i`.

    `signal` is also recorded in the Jacobian, as the derivative by the amplitude.
    """
    out.rows[0][i] = signal
    out.prediction[i] += amplitude * signal


@inline
def emit_slope(out: Output, i: int, k: int, slope: Lanes) -> None:
    """Store a compartment's derivative by its k-th parameter in the Jacobian, for measurement `i`.

    It is added to what is there if other compartments share the parameter. `slope` is the
    derivative of amplitude · signal by the term's k-th parameter. Its scalars are numbered from 1,
    and are followed by the two tangents of its axis.
    """
    if out.shared >> k & 1:
        slope += out.rows[k][i]
    out.rows[k][i] = slope


@helper
def evaluate_terms(
    layout: Layout, x: Rows, points: Points, prediction: Rows, jacobian: Rows
) -> None:
    """Sum the signals of a mixture's compartments into `prediction`, and fill the `jacobian`.

    `x` holds the parameters and then the constants. Derivatives by constants land in the row after
    the last, which the caller must provide.
    """
    count = len(points.table)
    values = stack_rows(MAX_VALUES)
    for i in range(count):
        prediction[i] = 0.0
    terms = layout.terms
    for t in range(len(terms)):
        for k in range(MAX_VALUES):
            values[k] = x[terms[t, VALUE_INDEX + k]]
        rows = (
            jacobian + count * terms[t, ROW_INDEX],
            jacobian + count * terms[t, ROW_INDEX + 1],
            jacobian + count * terms[t, ROW_INDEX + 2],
            jacobian + count * terms[t, ROW_INDEX + 3],
            jacobian + count * terms[t, ROW_INDEX + 4],
            jacobian + count * terms[t, ROW_INDEX + 5],
            jacobian + count * terms[t, ROW_INDEX + 6],
            jacobian + count * terms[t, ROW_INDEX + 7],
        )
        call_at(terms[t, ADDRESS], (values, points, Output(prediction, rows, terms[t, SHARED])))
    for i in range(count if layout.magnitude else 0):
        sign = where(prediction[i] < 0.0, -1.0, 1.0)
        prediction[i] *= sign
        for k in range(len(layout.lower) + 2 * layout.axes):
            jacobian[k * count + i] *= sign


@inline
def warp_points(points: Points, warps: Floats3, problem: int, lane: int) -> None:
    """Apply one voxel's gradient non-linearity to the wave vectors of its SIMD lane.

    `warps` (problems, 3, 3) holds the matrix of each voxel.
    """
    table = points.table
    for i in range(len(table)):
        square = 0.0
        for a in range(3):
            value = (
                warps[problem, a, 0] * table[i, 0]
                + warps[problem, a, 1] * table[i, 1]
                + warps[problem, a, 2] * table[i, 2]
            )
            points.per_lane[4 * i + a, lane] = value
            square += value * value
        points.per_lane[4 * i + 3, lane] = square
