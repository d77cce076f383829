"""Weighted means of values of which some are missing."""

from typing import Annotated, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from bids_mcm.core.arguments import ArrayOf, Floats1, Ints1, floats
from bids_mcm.core.compiler import kernel
from bids_mcm.utils.arrays import Array

# A run must have measured this share of the weight of a tract or node, or its mean would be of
# other anatomy.
LEAST_MEASURED = 0.5

_Doubles = Annotated[NDArray[np.float64], ArrayOf(np.float64, 1)]
_Columns = Annotated[NDArray[np.int32], ArrayOf(np.int32, 1)]


class _Sums(NamedTuple):
    """The weighted sums of each row, over all of its weight or only where the value is known."""

    values: _Doubles
    weight: _Doubles
    known_weight: _Doubles
    typical: _Doubles
    known_typical: _Doubles


def weighted_means(
    weights: sparse.csr_array, values: Array, typical: Array | None = None
) -> tuple[Array, Array]:
    """Compute weighted means of values of which some are missing.

    Parameters
    ----------
    weights : sparse array, shape (rows, n)
        The weight of each value in each mean.
    values : ndarray, shape (n,)
        The values, with NaN where they were not measured.
    typical : ndarray, shape (n,), optional
        Typical values, by which each mean is corrected for the part that is missing.

    Returns
    -------
    means : ndarray, shape (rows,)
        NaN where less than `LEAST_MEASURED` of the weight was measured.
    measured : ndarray, shape (rows,)
        The share of each row's weight that was measured.
    """
    if weights.shape[1] != len(values) or (typical is not None and len(typical) != len(values)):
        raise ValueError(f"{len(values)} values do not suit weights of shape {weights.shape}.")
    sums = _Sums(*np.zeros((len(_Sums._fields), weights.shape[0])))
    _add_up(
        np.require(weights.indptr, np.int64, ["C", "W"]),
        np.require(weights.indices, np.int32, ["C", "W"]),
        np.require(weights.data, np.float64, ["C", "W"]),
        floats(values),
        floats(values if typical is None else typical),
        sums,
    )
    measured = sums.known_weight / np.maximum(sums.weight, 1e-12)
    support = sums.known_weight
    if typical is not None:
        support = sums.weight * sums.known_typical / np.maximum(sums.typical, 1e-12)
    return sums.values / np.where(measured >= LEAST_MEASURED, support, np.nan), measured


@kernel
def _add_up(
    starts: Ints1,
    columns: _Columns,
    weights: _Doubles,
    values: Floats1,
    typical: Floats1,
    sums: _Sums,
) -> None:
    """Accumulate the weighted sums for `weighted_means`, skipping values that are not finite.

    The first three arguments are the arrays of a CSR matrix of weights.
    """
    for row in range(len(starts) - 1):
        of_values = of_weight = of_known_weight = of_typical = of_known_typical = 0.0
        for entry in range(starts[row], starts[row + 1]):
            column = np.uint32(columns[entry])
            weight = weights[entry]
            of_weight += weight
            of_typical += weight * typical[column]
            if abs(values[column]) < np.inf:
                of_values += weight * values[column]
                of_known_weight += weight
                of_known_typical += weight * typical[column]
        sums.values[row] = of_values
        sums.weight[row] = of_weight
        sums.known_weight[row] = of_known_weight
        sums.typical[row] = of_typical
        sums.known_typical[row] = of_known_typical
