"""Fit and evaluate mixtures, which are sums of terms with non-negative amplitudes.

In diffusion MRI a term is a compartment, a point is one gradient, and a problem is one voxel. Many
problems are solved in one call.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from bids_mcm.core import solver, terms
from bids_mcm.core.arguments import floats
from bids_mcm.core.compiler import address_of
from bids_mcm.core.lanes import WIDTH
from bids_mcm.core.likelihoods import Noise
from bids_mcm.core.normal_equations import MAX_PARAMETERS
from bids_mcm.core.terms import Layout
from bids_mcm.utils.arrays import Array, take_rows

_MOST_LAYOUTS = 1000
_layouts: dict[Any, Layout] = {}


@dataclass(frozen=True)
class Term:
    """One compartment of a mixture: its signal function, its parameters and the index of its axis.

    A parameter is given by name if it is fitted, and otherwise as a constant.

    Attributes
    ----------
    kernel : callable
        The compiled function that gives the term's signal and derivatives. See `core.terms`.
    scalars : tuple of str or float
        The kernel's scalar arguments. A name is a fitted parameter, and a number is a constant.
    axis : int, optional
        Which of the mixture's unit axes the term uses. An isotropic term has none.
    """

    kernel: Callable[..., None]
    scalars: tuple[str | float, ...] = ()
    axis: int | None = None


@dataclass(frozen=True)
class Observations:
    """The data of many small fitting problems, such as voxels, measured at the same points.

    Attributes
    ----------
    points : ndarray, shape (points, 3 or more)
        Where the values were measured, such as the wave vectors √b·g.
    measured : ndarray, shape (problems, points)
        The measured values.
    noise : Noise
        The noise model.
    variance : ndarray, shape (problems,), optional
        The noise variance, in the squared units of `measured`.
    weights : ndarray, shape (problems, points), optional
        The weight of each value in the cost.
    warps : ndarray, shape (problems, 3, 3), optional
        A matrix by which each problem's points are multiplied, as for gradient non-linearity.
    """

    points: Array
    measured: Array
    noise: Noise = Noise.GAUSSIAN
    variance: Array | None = None
    weights: Array | None = None
    warps: Array | None = None
    # The variance that denoising removed, with shape (problems,). The solver ignores it, but model
    # selection must add `removed_squares` to the costs.
    removed: Array | None = None
    # Gaussian priors, by the scalar's name. Each has a mean, and for each problem the ratio of the
    # noise variance to the prior's variance. The prior on "name" also holds for each "name:k".
    priors: Mapping[str, tuple[float, Array]] = field(default_factory=dict)

    @property
    def counts(self) -> Array:
        """The number of measurements that each problem uses, with shape (problems, 1)."""
        return (
            np.full((len(self.measured), 1), len(self.points))
            if self.weights is None
            else self.weights.sum(axis=1, keepdims=True)
        )

    @property
    def removed_squares(self) -> Array:
        """The amount to add to each voxel's residual sum of squares after denoising, as
        (problems, 1).

        It is half of what the denoiser removed. With that share, pure noise is given no more
        fascicles than it would be without denoising.
        """
        return self.counts * (0 if self.removed is None else 0.5 * self.removed[:, None])

    def take(self, rows: Array | slice) -> "Observations":
        """Return the observations of the problems that `rows` selects."""
        optional = {
            name: getattr(self, name)
            for name in ("measured", "variance", "weights", "warps", "removed")
        }
        taken: dict[str, Any] = {
            name: take_rows(values, rows) for name, values in optional.items() if values is not None
        }
        priors = {name: (mean, precision[rows]) for name, (mean, precision) in self.priors.items()}
        return replace(self, priors=priors, **taken)


@dataclass(frozen=True)
class Mixture:
    """A non-negative sum of compartments (`terms`), with bounds on their parameters.

    One set of its parameters is called a solution. It is a row of `width` numbers: each term's
    amplitude, the scalars in the order of `bounds`, and then three numbers for each unit axis.

    Attributes
    ----------
    terms : tuple of Term
        The terms of the sum.
    bounds : mapping of str to (float, float)
        The lower and upper bound of each scalar that the terms name.
    magnitude : bool
        Whether the absolute value of the sum is what is measured.
    projected : bool
        Whether to fit by variable projection. Each scalar and axis must then belong to one term.
    held_axes : bool
        Whether the axes stay fixed at their starting values.
    """

    terms: tuple[Term, ...]
    bounds: Mapping[str, tuple[float, float]]
    magnitude: bool = False
    projected: bool = False
    held_axes: bool = False

    @cached_property
    def axis_count(self) -> int:
        """The number of distinct axes that the compartments use."""
        return len({term.axis for term in self.terms} - {None})

    @property
    def bounded_count(self) -> int:
        """The number of amplitudes and scalars, which come before the axes in a solution."""
        return len(self.terms) + len(self.bounds)

    @property
    def freedom(self) -> int:
        """The number of free parameters, in which each axis counts as two."""
        return self.bounded_count + 2 * self._free_axes

    @property
    def _free_axes(self) -> int:
        """The number of directions that the solver estimates, which is 0 if they are held fixed."""
        return 0 if self.held_axes else self.axis_count

    @property
    def width(self) -> int:
        """The length of a solution's row, in which each axis takes three numbers."""
        return self.bounded_count + 3 * self.axis_count

    def column(self, scalar: str) -> int:
        """Return the column of a named scalar in a solution."""
        return len(self.terms) + list(self.bounds).index(scalar)

    def amplitudes(self, solutions: Array) -> Array:
        """Take the amplitudes (..., terms) from solutions (..., width)."""
        return solutions[..., : len(self.terms)]

    def axes(self, solutions: Array) -> Array:
        """Take the unit axes (..., axes, 3) from solutions (..., width)."""
        return solutions[..., self.bounded_count :].reshape(
            *solutions.shape[:-1], self.axis_count, 3
        )

    def off_bounds(self, solutions: Array) -> Array:
        """Mark the amplitudes and parameters of `solutions` that lie strictly within their bounds.

        `solutions` has shape (problems, width), and the result (problems, bounded_count).
        """
        lower, upper = self._limits()
        return (solutions[:, : self.bounded_count] > lower) & (
            solutions[:, : self.bounded_count] < upper
        )

    def _limits(self) -> tuple[Array, Array]:
        """Return the lower and upper bounds of the amplitudes, which are 0 and ∞, and of the
        parameters.
        """
        lower, upper = zip(*[(0.0, np.inf)] * len(self.terms), *self.bounds.values(), strict=True)
        return floats(lower), floats(upper)

    def solve(
        self,
        observed: Observations,
        starts: Array,
        max_steps: int,
        tolerance: float,
        near: bool = False,
    ) -> tuple[Array, Array]:
        """Fit the mixture to each problem from each of its starts, by bounded Levenberg-Marquardt.

        Parameters
        ----------
        observed : Observations
            The data, the noise model and any priors.
        starts : ndarray, shape (problems, starts, width)
            The starting solutions.
        max_steps : int
            The most steps of one fit.
        tolerance : float
            A fit ends when the next step would gain less than this in -2 log L.
        near : bool
            Whether the starts are the solutions of similar problems, which need less damping.

        Returns
        -------
        solutions : ndarray, shape (problems, starts, width)
            The fitted parameters.
        costs : ndarray, shape (problems, starts)
            -2σ² log L up to a constant, plus the priors' cost. For Gaussian noise it is the sum of
            squares.
        """
        layout = self._layout()
        solutions = np.array(starts, np.float32, order="C").reshape(-1, self.width)
        costs = np.empty(len(solutions), np.float32)
        if len(solutions):
            table = point_table(observed.points)
            problems = self._problems(observed)
            damping = solver.NEAR if near else solver.COLD
            scratch = self._scratch(table)
            solver.minimise(
                layout, table, problems, solutions, costs, max_steps, tolerance, damping, scratch
            )
        return solutions.reshape(starts.shape), costs.reshape(starts.shape[:2])

    def predict(self, points: Array, solutions: Array, warps: Array | None = None) -> Array:
        """Evaluate solutions (problems, width) at the points, and return the signal
        (problems, points).

        Parameters
        ----------
        points : ndarray, shape (points, 3 or more)
            Where to evaluate the mixture, such as the wave vectors √b·g.
        solutions : ndarray, shape (problems, width)
            The parameters.
        warps : ndarray, shape (problems, 3, 3), optional
            A matrix by which each problem's points are multiplied.

        Returns
        -------
        ndarray, shape (problems, points)
            The signal, in the units of the amplitudes.
        """
        return self._evaluate(points, solutions, warps, 0)[0]

    def jacobian(self, points: Array, solutions: Array, warps: Array | None = None) -> Array:
        """Return the signal's derivatives by the free parameters, as
        (problems, parameters, points).

        The arguments are those of `predict`. An axis has two derivatives, along its
        `vecmath.tangents`.
        """
        return self._evaluate(points, solutions, warps, self.freedom)[1]

    def _evaluate(
        self, points: Array, solutions: Array, warps: Array | None, rows: int
    ) -> tuple[Array, Array]:
        """Compute each solution's signal and the first `rows` rows of its Jacobian, in compiled
        code.
        """
        table = point_table(points)
        signal = np.empty((len(solutions), len(table)), np.float32)
        slopes = np.empty((len(solutions), rows, len(table)), np.float32)
        scratch = self._scratch(table)
        solver.evaluate(
            self._layout(), table, or_empty(warps, 3), floats(solutions), signal, slopes, scratch
        )
        return signal, slopes

    def _problems(self, observed: Observations) -> solver.Problems:
        """Convert observations to the solver's float32 arrays, with each prior in its parameter's
        column.
        """
        kinds = {self.column(name): name.partition(":")[0] for name in self.bounds}
        priors = {
            column: observed.priors[kind]
            for column, kind in kinds.items()
            if kind in observed.priors
        }
        mean = np.zeros(max(priors, default=-1) + 1, np.float32)
        precision = np.zeros((len(observed.measured), len(mean)), np.float32)
        for column, prior in priors.items():
            mean[column], precision[:, column] = prior
        return solver.Problems(
            floats(observed.measured),
            or_empty(observed.variance, 1),
            or_empty(observed.weights, 2),
            or_empty(observed.warps, 3),
            precision,
            mean,
            int(observed.noise),
        )

    def _scratch(self, table: Array) -> Array:
        """Allocate the solver's working memory for this table of measurement points."""
        return aligned_rows(solver.scratch_rows(len(table), self.freedom))

    def _layout(self) -> Layout:
        """Return the cached description of the mixture that the compiled solver reads.

        A layout holds addresses that are valid only in this process, so it is not kept on the
        mixture, which may be sent to another.
        """
        key = self.terms, tuple(self.bounds.items()), self.magnitude, self.projected, self.held_axes
        layout = _layouts.get(key)
        if not layout:
            if len(_layouts) > _MOST_LAYOUTS:
                _layouts.clear()
            layout = _layouts[key] = self._new_layout()
        return layout

    def _new_layout(self) -> Layout:
        """Describe the mixture to the compiled solver, as a table with a row for each compartment.

        A row holds the address of the compartment's signal function, the positions of its
        parameters in a solution, and the rows of the Jacobian that it fills.
        """
        table = np.zeros((len(self.terms), terms.TERM_COLUMNS), np.int64)
        constants: list[float] = []
        owners: dict[int, int] = {}
        for index, term in enumerate(self.terms):
            values = [index]
            rows = [index]
            for scalar in term.scalars:
                if isinstance(scalar, str):
                    values.append(self.column(scalar))
                    rows.append(self.column(scalar))
                else:
                    values.append(self.width + len(constants))
                    rows.append(self.freedom)
                    constants.append(scalar)
            if term.axis is not None:
                values += [self.bounded_count + 3 * term.axis + k for k in range(3)]
                rows += [
                    self.freedom if self.held_axes else self.bounded_count + 2 * term.axis + k
                    for k in range(2)
                ]
            table[index, terms.ADDRESS] = address_of(term.kernel)
            table[index, terms.SHARED] = sum(1 << k for k, row in enumerate(rows) if row in owners)
            table[index, terms.VALUE_INDEX : terms.VALUE_INDEX + len(values)] = values
            table[index, terms.ROW_INDEX : terms.ROW_INDEX + len(rows)] = rows
            owners |= {row: index for row in rows if row != self.freedom}
        if self.width + len(constants) > MAX_PARAMETERS - 3 or len(self.terms) > terms.MAX_TERMS:
            raise ValueError("The mixture has more parameters than the solver has room for.")
        projected = range(len(self.terms), self.freedom if self.projected else 0)
        owned = np.array([owners[row] for row in projected], np.int64)
        return Layout(
            table, *self._limits(), floats(constants), self._free_axes, self.magnitude, owned
        )


def point_table(points: Array) -> Array:
    """Insert each wave vector's squared length, its b-value, as the fourth column for the solver.

    Parameters
    ----------
    points : ndarray, shape (points, 3 + k)
        The vectors, such as √b·g, and any further columns.

    Returns
    -------
    ndarray of float32, shape (points, 4 + k)
        The same, with each vector's squared length inserted as the fourth column.
    """
    return floats(
        np.column_stack([points[:, :3], np.square(points[:, :3]).sum(axis=1), points[:, 3:]])
    )


def or_empty(values: Array | None, dimensions: int) -> Array:
    """Convert an optional array to float32 for compiled code.

    None becomes an empty array with this number of `dimensions`.
    """
    return np.empty((0,) * dimensions, np.float32) if values is None else floats(values)


def aligned_rows(count: int) -> Array:
    """Allocate zeroed memory for `count` SIMD vectors.

    The result is a flat float32 array of at least `count` × `WIDTH` elements. It begins on a cache
    line, so that no vector straddles two of them.
    """
    memory = np.zeros((count + 1) * WIDTH, np.float32)
    return memory[-memory.ctypes.data // 4 % WIDTH :]
