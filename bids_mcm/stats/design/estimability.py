"""Refuse a design that cannot answer its question, and name the covariates that are to blame.

In each function, `sources` names the covariate behind each of the matrix's columns, and is empty
for the others.
"""

from collections.abc import Callable, Sequence

import numpy as np

from bids_mcm.stats.inference.testing import FEWEST_CONTROLS
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError


def check_estimable(
    matrix: Array, tested: int, sources: Array, people: Sequence[str], subject: str
) -> None:
    """Raise DataError if the design cannot estimate its term, or if the effect rests on one person.

    `matrix` has shape (people, columns), and its first `tested` columns are the term. `subject`
    begins the error message with the term and its verb, as in "The groups are".
    """
    matrix = matrix / np.maximum(np.linalg.norm(matrix, axis=0), 1e-300)
    if len(matrix) <= _rank(matrix):
        aim = f"to adjust for {_names(sources)}" if any(sources) else "for this test"
        raise DataError(f"{len(matrix)} participants are too few {aim}.")

    def hide_the_term(kept: Array) -> bool:
        """Return whether the `kept` columns are collinear with the tested term."""
        return _rank(matrix[:, kept]) < _rank(matrix[:, kept][:, tested:]) + tested

    def deciders(kept: Array) -> Array:
        """List the people with leverage 1 who influence the effect, so its error is unknown."""
        solve = np.linalg.pinv(matrix[:, kept], rcond=1e-8)
        exact = np.einsum("ij,ji->i", matrix[:, kept], solve) > 1 - 1e-6
        return np.flatnonzero(exact & (np.abs(solve[:tested]) > 1e-6).any(axis=0))

    everything = np.ones(len(sources), bool)
    if hide_the_term(everything):
        culprits = _to_blame(hide_the_term, sources) or "the other terms"
        raise DataError(
            f"{subject} fully determined by {culprits}, so no test can separate the two."
        )
    alone = deciders(everything)
    if len(alone):
        culprits = _to_blame(lambda kept: len(deciders(kept)) > 0, sources) or "the tested column"
        raise DataError(
            f"No other participant has the same value as sub-{people[alone[0]]} in {culprits}, so "
            "the effect would rest on that one participant. Leave out the participant or the "
            "column."
        )


def check_controls(matrix: Array, sources: Array) -> None:
    """Raise DataError unless a regression on the controls alone can predict every single case.

    The first column of `matrix` (people, columns) marks the cases. `sources` names the covariate
    behind each column.
    """
    matrix, controls = matrix[:, 1:], matrix[:, 0] == 0
    if controls.sum() - _rank(matrix[controls]) < FEWEST_CONTROLS - 1:
        raise DataError(f"{controls.sum()} controls are too few to adjust for {_names(sources)}.")

    def set_cases_apart(kept: Array) -> bool:
        """Return whether the `kept` columns have a lower rank in the controls than in everyone."""
        return _rank(matrix[controls][:, kept]) < _rank(matrix[:, kept])

    if set_cases_apart(np.ones(matrix.shape[1], bool)):
        culprits = _to_blame(set_cases_apart, sources[1:])
        raise DataError(
            f"A case has a value that no control has in {culprits}, so the controls cannot "
            "predict it."
        )


def _rank(matrix: Array) -> int:
    """Return the numerical rank of a matrix, which is 0 if it is empty."""
    return int(np.linalg.matrix_rank(matrix, rtol=1e-8)) if matrix.size else 0


def _names(sources: Array) -> str:
    """Join the distinct covariate names behind a design matrix's columns, for an error message."""
    return ", ".join(name for name in dict.fromkeys(sources.tolist()) if name)


def _to_blame(fails: Callable[[Array], bool], sources: Array) -> str:
    """Name a minimal set of covariates that makes a design invalid, for the error message.

    `fails` tells whether the design is invalid with a given mask of columns, and `sources` names
    each column's covariate.
    """
    blamed = [name for name in dict.fromkeys(sources.tolist()) if name]
    for name in blamed.copy():
        if fails(np.isin(sources, ["", *blamed]) & (sources != name)):
            blamed.remove(name)
    return ", ".join(blamed)
