"""A kernel with a known answer, which takes one argument of every kind and can also fail."""

from typing import NamedTuple

import numpy as np

from bids_mcm.core.arguments import Floats2, as_words
from bids_mcm.core.machine_code import call_entry


class Line(NamedTuple):
    """A straight line, with which the test kernel checks that a named tuple is passed correctly."""

    slope: float
    intercept: int


def kernel(table: Floats2, line: Line, fails: bool) -> None:
    """Evaluate a line at the last entry of the table's first row, and store it in `table[1, 0]`.

    This test function checks how compiled code is called, and raises an error if `fails` is set.
    """
    if fails:
        raise ValueError
    table[1, 0] = line.slope * table[0, table.shape[1] - 1] + line.intercept


def gives_known_answer(address: int) -> bool:
    """Return whether the compiled `kernel` at this address computes and fails as it should."""
    table = np.array([[1, 2, 3], [4, 5, 6]], np.float32)
    line = Line(0.5, -7)
    succeeds = call_entry(address, as_words(kernel, (table, line, False)))
    fails = not call_entry(address, as_words(kernel, (table, line, True)))
    return succeeds and fails and table.tolist() == [[1, 2, 3], [-5.5, 5, 6]]
