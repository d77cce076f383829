"""Fit one fanning bundle to a voxel, so that a fan is not mistaken for a crossing.

Its strands follow Bingham's density exp(κ(n·μ)² + β(n·w)²), where w is the way in which it is
widest. Such a fan is symmetric about its axes, so each order of its harmonics is a weighted sum of
a few pairs of sticks in the plane of μ and w. A table holds those weights for a grid of shapes, and
a voxel only needs the pairs.
"""

from functools import cache
from itertools import product

import numpy as np

from bids_mcm.core.arguments import Floats1, Floats2, Floats3, Ints2, floats
from bids_mcm.core.compiler import helper, inline, kernel
from bids_mcm.core.harmonics import harmonics
from bids_mcm.core.lanes import WIDTH, Lanes, Rows, maximum, splat, stack_rows
from bids_mcm.fitting.acquisition.scheme import hemisphere
from bids_mcm.fitting.models.angular import AngularBasis
from bids_mcm.fitting.models.harmonic_fascicle import ORDER_OF, ORDERS
from bids_mcm.utils.arrays import Array

CONCENTRATIONS = (3, 5, 8, 12, 18)  # κ
FLATNESSES = (0, 0.35, 0.55, 0.7)  # β / κ
# Each pair's order, and its sticks' angle on either side of μ.
_PAIRS = [(order, angle) for order in ORDERS for angle in np.linspace(0, np.pi / 2, order // 2 + 1)]
_SHARPNESS_POWER = {2: 0, 4: 1, 6: 3}  # as in `harmonic_fascicle`
_POWERS = max(ORDERS) + 1
_SHAPES = len(CONCENTRATIONS) * len(FLATNESSES)
_MOST_COORDINATES = len(ORDER_OF)
_MOST_SIGNALS = len(_PAIRS) * _MOST_COORDINATES
_ALL_POWERS = 3 * _POWERS


def fit_fans(
    basis: AngularBasis,
    sharpness: float,
    measured: Array,
    weights: Array,
    axes: Array,
    across: Array,
) -> tuple[Array, Array]:
    """Fit a single fanning bundle to each voxel, once for each of a grid of Bingham shapes.

    `measured` and `weights` (voxels, coordinates) are the anisotropic signal in `basis` and its
    least-squares weights. The unit vectors `axes` and `across` (voxels, 3) give the fan's mean
    direction and the direction in which it is widest. `sharpness` scales the higher harmonics of
    one strand's signal.

    Return the residual sums of squares and the fitted fractions, each as (voxels, shapes).
    """
    orders = [order for order in ORDERS if order in ORDER_OF[: basis.matrix.shape[1]]]
    pairs = [pair for pair in _PAIRS if pair[0] in orders]
    # From the monomials of each order to the coordinates.
    blocks = [
        sharpness ** _SHARPNESS_POWER[order]
        * _polynomials(order)
        @ basis.matrix[:, np.flatnonzero(order == ORDER_OF)].T
        for order in orders
    ]
    firsts = np.cumsum([0, *map(len, blocks)])
    spans = np.array([firsts[orders.index(order) :][:2] for order, _ in pairs])
    shapes = floats(_shape_table()[:, : len(pairs)].T)
    costs, fractions = np.empty((2, len(axes), shapes.shape[1]), np.float32)
    _fit(
        floats(np.stack([axes, across], axis=1)),
        floats(measured),
        floats(weights),
        floats([(np.cos(angle), np.sin(angle)) for _, angle in pairs]),
        spans,
        np.concatenate([_exponents(order) for order in orders]),
        floats(np.vstack(blocks)),
        shapes,
        costs,
        fractions,
    )
    return costs, fractions


@cache
def _exponents(order: int) -> Array:
    """List the exponents of x, y and z in each monomial of this degree."""
    return np.array([each for each in product(range(order + 1), repeat=3) if sum(each) == order])


@cache
def _polynomials(order: int) -> Array:
    """Return the matrix (monomials, harmonics) that writes one order's harmonics in x, y and z."""
    sphere = hemisphere(200).astype(float)
    monomials = np.prod(sphere[:, None] ** _exponents(order), axis=-1)
    return np.linalg.lstsq(monomials, harmonics(sphere, (order,)), rcond=None)[0]


@cache
def _shape_table() -> Array:
    """Approximate each Bingham fan by a weighted sum of symmetric pairs of sticks.

    Return the weights, with shape (fan shapes, pairs), for a fan along z that is widest along x.
    """
    strands = hemisphere(2000).astype(float)
    x, _, z = strands.T
    densities = np.array(
        [
            np.exp(kappa * (z * z + flat * x * x))
            for kappa, flat in product(CONCENTRATIONS, FLATNESSES)
        ]
    )
    densities /= densities.sum(axis=1, keepdims=True)
    columns = []
    for order in ORDERS:
        angles = np.array([angle for own, angle in _PAIRS if own == order])
        sticks = np.column_stack([np.sin(angles), 0 * angles, np.cos(angles)])
        pairs = harmonics(sticks, (order,)) + harmonics(sticks * [-1, 1, 1], (order,))
        fans = densities @ harmonics(strands, (order,))
        columns.append(np.linalg.lstsq(pairs.T, fans.T, rcond=None)[0].T)
    return np.hstack(columns)


@kernel
def _fit(
    frames: Floats3,
    measured: Floats2,
    weights: Floats2,
    turns: Floats2,
    spans: Ints2,
    exponents: Ints2,
    to_coordinates: Floats2,
    shapes: Floats2,
    costs: Floats2,
    fractions: Floats2,
) -> None:
    """Fit each shape of fanning bundle to each voxel by weighted least squares.

    This is the compiled loop of `fit_fans`, and fills `costs` and `fractions`. A fan's signal is a
    sum over symmetric pairs of sticks, with the weights in `shapes`.

    For each pair of sticks, `turns` holds the cosine and sine of its angle, and `spans` its range
    of monomials.
    """
    pairs, size = len(turns), measured.shape[1]
    frame = stack_rows(6)
    signal, weight = stack_rows(_MOST_COORDINATES), stack_rows(_MOST_COORDINATES)
    signals = stack_rows(_MOST_SIGNALS)
    matches, energies = stack_rows(_SHAPES), stack_rows(_SHAPES)
    results = stack_rows(2)
    for first in range(0, len(frames), WIDTH):
        last = min(WIDTH, len(frames) - first) - 1
        for lane in range(WIDTH):
            voxel = first + min(lane, last)
            for k in range(6):
                frame[k, lane] = frames[voxel, k // 3, k % 3]
            for n in range(size):
                signal[n, lane] = measured[voxel, n]
                weight[n, lane] = weights[voxel, n]
        for pair in range(pairs):
            own = slice(spans[pair, 0], spans[pair, 1])
            out = signals + pair * size
            _pair_signal(frame, turns[pair], exponents[own], to_coordinates[own], out)

        for shape in range(_SHAPES):
            matches[shape] = energies[shape] = 0.0
        for pair in range(pairs):
            match = _product(signals + pair * size, signal, weight, size)
            for shape in range(_SHAPES):
                matches[shape] += match * shapes[pair, shape]
            for other in range(pair + 1):
                overlap = _product(signals + pair * size, signals + other * size, weight, size)
                if other < pair:
                    overlap += overlap
                for shape in range(_SHAPES):
                    energies[shape] += overlap * (shapes[pair, shape] * shapes[other, shape])
        total = _product(signal, signal, weight, size)
        for shape in range(_SHAPES):
            results[0] = maximum(matches[shape], 0.0) / (energies[shape] + 1e-20)
            results[1] = total - results[0] * matches[shape]
            for lane in range(last + 1):
                fractions[first + lane, shape] = results[0, lane]
                costs[first + lane, shape] = results[1, lane]


@inline
def _product(first: Rows, second: Rows, weights: Rows, size: int) -> Lanes:
    total = splat(0.0)
    for n in range(size):
        total += first[n] * weights[n] * second[n]
    return total


@helper
def _pair_signal(
    frame: Rows, turn: Floats1, exponents: Ints2, to_coordinates: Floats2, out: Rows
) -> None:
    """Write the coordinates of two sticks that are turned either way from the fan's axis."""
    powers = stack_rows(_ALL_POWERS)
    for n in range(to_coordinates.shape[1]):
        out[n] = 0.0
    for side in (1.0, -1.0):
        for axis in range(3):
            component = turn[0] * frame[axis] + side * turn[1] * frame[3 + axis]
            powers[axis * _POWERS] = 1.0
            for k in range(axis * _POWERS + 1, (axis + 1) * _POWERS):
                powers[k] = powers[k - 1] * component
        for row in range(len(exponents)):
            i, j, k = exponents[row, 0], exponents[row, 1], exponents[row, 2]
            monomial = powers[i] * powers[_POWERS + j] * powers[2 * _POWERS + k]
            for n in range(to_coordinates.shape[1]):
                out[n] += monomial * to_coordinates[row, n]
