"""The command's own test, on plain arrays."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from scipy import sparse

from bids_mcm.api.fitting import runner_for
from bids_mcm.report import figures
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.inference.resampling import Problem, ResamplingOptions, run_test
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL, GroupTest
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import UsageError
from bids_mcm.utils.settings import DEFAULT_RESAMPLES, FEWEST_RESAMPLES, MOST_RESAMPLES, TAILS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_NAMED_ROWS = 120
# A family-wise p cannot come from fewer.
FEWEST_BLOCKS = 3


@dataclass(frozen=True)
class Result(GroupTest):
    """What `test` returns: a `GroupTest` that can be drawn."""

    def plot(self, names: Sequence[str] | None = None) -> "Figure":
        """Draw the effect in each tested element, such as a tract, with its 95% interval.

        Many elements are drawn as a line. It returns the Matplotlib figure.
        """
        one = self.as_one_effect()
        found = self.pfwe <= FAMILY_WISE_LEVEL
        effect, *interval = (
            np.where(self.tested, each, np.nan) for each in (one.effect, *one.interval())
        )
        title = "Effects, significant at a family-wise p ≤ 0.05"
        axis = "Effect, with its 95% interval"
        if names is None and len(effect) > MOST_NAMED_ROWS:
            return figures.profile(title, axis, {"effect": (effect, *interval)}, found, "Element")
        return figures.effects(
            title,
            axis,
            list(map(str, range(len(effect)) if names is None else names)),
            effect,
            interval,
            found,
        )


def test(
    values: ArrayLike,
    design: ArrayLike,
    contrast: ArrayLike,
    *,
    graph: Any = None,
    blocks: ArrayLike | None = None,
    tail: str = "both",
    permutations: int = DEFAULT_RESAMPLES,
    random_seed: int = 0,
    nprocs: int | None = None,
) -> Result:
    """Test a contrast of a linear model in each row of `values`, as the command does.

    Each such row is called an element. It can be a voxel, a fascicle, a tract or a node of a
    profile.

    Parameters
    ----------
    values : array_like, shape (elements, rows)
        A row is usually a person. NaN or a mask marks a missing value, and each element is tested
        among the rows that have one.
    design : array_like, shape (rows, columns)
        The design matrix. No intercept is added.
    contrast : array_like, shape (columns,) or (k, columns)
        One row gives a t-test, and several an F-test.
    graph : sparse or dense matrix, shape (elements, elements), optional
        Which elements are neighbours, for TFCE. Without it, the family-wise p comes from the
        largest statistic.
    blocks : array_like, shape (rows,), optional
        A label for each row. Rows with one label, such as twins or one person's visits, are not
        independent.
    tail : {"both", "less", "greater"}
        The side of a t-test.
    permutations : int
        The number of resamples.
    random_seed : int
        Their seed.
    nprocs : int, optional
        The number of threads, by default one for each allowed core. It changes no result.

    Returns
    -------
    Result
        With one value for each element in `effect`, `variance`, `statistic` (t or F), `freedom`,
        `z`, `p`, `q`, `pfwe` and `tested`. `interval()` gives the 95% confidence limits, and
        `plot()` a figure.

    Raises
    ------
    ValueError
        If the shapes do not agree, a block has no label, there are too few blocks, or the design
        cannot estimate the contrast.

    Examples
    --------
    >>> import numpy as np
    >>> import bids_mcm
    >>> is_patient = np.arange(20) % 2
    >>> values = np.random.default_rng(0).normal(size=(3, 20))
    >>> values[1] -= 3 * is_patient
    >>> result = bids_mcm.test(values, np.column_stack([is_patient, np.ones(20)]), [1, 0])
    >>> (result.pfwe <= 0.05).tolist()
    [False, True, False]
    """
    table = np.atleast_2d(_numbers(values, "values"))
    matrix = _numbers(design, "design").astype(float)
    matrix = matrix.reshape(len(matrix), -1)
    rows = np.atleast_2d(_numbers(contrast, "contrast").astype(float))
    links = None if graph is None else sparse.csr_array(graph)
    elements = len(table)
    people, columns = matrix.shape
    if table.shape[1:] != (people,):
        raise UsageError(
            f"values must be (elements, {people} rows), not of the shape {table.shape}."
        )
    if rows.shape[1:] != (columns,):
        raise UsageError(
            f"contrast must have one number for each of the design's {columns} columns."
        )
    if not (np.isfinite(matrix).all() and np.isfinite(rows).all()):
        raise UsageError(
            "The design and the contrast must be finite, with nothing missing or masked."
        )
    if links is not None and links.shape != (elements, elements):
        raise UsageError(f"graph must be {elements} by {elements}.")
    if tail not in TAILS or (len(rows) > 1 and tail != "both"):
        raise UsageError(f"tail must be one of {listed(TAILS)}; for an F-test, both.")
    labels = None if blocks is None else _block_numbers(blocks, people, len(rows))
    problem = Problem(table, matrix, rows, links, labels, tail)
    return Result(**vars(run_test(problem, effort_of(permutations, random_seed, nprocs))))


def effort_of(permutations: int, random_seed: int, nprocs: int | None) -> ResamplingOptions:
    """Check the number of permutations, and bundle it with the seed and the threads for a test."""
    if not FEWEST_RESAMPLES <= permutations <= MOST_RESAMPLES:
        raise UsageError(f"permutations must be {FEWEST_RESAMPLES} to {MOST_RESAMPLES:,}.")
    return ResamplingOptions(permutations, random_seed, runner_for(nprocs))


def _numbers(given: Any, name: str) -> Array:
    """Convert to an array of floats, with NaN for each masked value, None or pandas NA."""
    import pandas as pd

    if given is None:
        raise UsageError(f"{name} must be an array of numbers, not None.")
    try:
        array = np.ma.asarray(given)
        missing = np.ma.getmaskarray(array) | pd.isna(array.data)
        if array.dtype.kind == "f" and not np.ma.is_masked(array):
            return np.atleast_1d(array.data)
        return np.atleast_1d(np.where(missing, np.nan, array.data).astype(float))
    except (TypeError, ValueError) as error:
        raise UsageError(f"{name} must be an array of numbers: {error}.") from None


def _block_numbers(blocks: Any, people: int, tested: int) -> Array:
    """Check the labels of related rows, such as families, and number these blocks from 0.

    `tested` counts the contrast's rows, which sets the least number of blocks.
    """
    import pandas as pd

    # As objects, or NumPy would turn a NaN among texts into the label "nan".
    labels: Any = np.ma.asarray(blocks, dtype=object)
    if labels.shape != (people,):
        raise UsageError(f"blocks must have a label for each of the {people} rows.")
    missing = np.flatnonzero(np.ma.getmaskarray(labels) | pd.isna(labels.data))
    if len(missing):
        raise UsageError(
            f"blocks has no label in the row(s) {listed(map(str, missing))}. Give each row that is "
            "related to no other a label of its own."
        )
    numbers, distinct = pd.factorize(labels.data, sort=True)
    fewest = max(FEWEST_BLOCKS, tested + 2)
    if len(distinct) < fewest:
        raise UsageError(
            f"blocks gives only {len(distinct)} block(s), and this test needs {fewest}. A site "
            "belongs in the design."
        )
    return numbers


test.__test__ = False  # type: ignore[attr-defined]  # so that pytest passes over it
