"""Does something else, such as noise or the protocol, go with the tested term?"""

from collections.abc import Mapping

import numpy as np
from scipy import special

from bids_mcm.core.mixture import Array
from bids_mcm.inference.design import Design
from bids_mcm.inference.regression import span
from bids_mcm.plain import Plain

# The chance of any false alarm among all the figures of one design.
FALSE_ALARMS = 0.05
# By participant: numbers, or the names of categories. Those without a value are absent or NaN.
Figure = Mapping[str, float] | Mapping[str, str]


class Confound(Plain, frozen=True):
    """How a figure goes with the tested term, once the covariates are taken out of both.

    `correlation` is positive if a number is higher in the first group, rises along the slope, or rises between the
    sessions. For categories it is never negative. `p` is from the F-test of that correlation. If the covariates
    hold the figure already, it is `adjusted`, and nothing of it is left to go with the term.
    """

    name: str
    correlation: float
    p: float
    suspect: bool
    adjusted: bool
    categorical: bool


def find_confounds(design: Design, figures: Mapping[str, Figure]) -> list[Confound]:
    """One result for each figure that varies and can be checked. A plain mean has no term to confound.

    For a design of changes, give each number's change. A change alone is checked against numbers only.
    """
    if not design.two_sided:
        return []
    checked = []
    for name, figure in figures.items():
        known = [label in figure and figure[label] == figure[label] for label in design.participants]  # NaN is not
        cells = np.array([figure[label] for label, has in zip(design.participants, known, strict=True) if has])
        categorical = cells.dtype.kind == "U"
        if len(np.unique(cells)) > 1 if design.column else not categorical and cells.any():
            columns = cells[:, None] == np.unique(cells) if categorical else cells[:, None]
            if found := _association(design.matrix[known], columns.astype(float)):
                checked.append((name, categorical, *found))
    return [
        Confound(name, abs(r) if categorical else r, p, p * len(checked) <= FALSE_ALARMS, adjusted, categorical)
        for name, categorical, r, p, adjusted in checked
    ]


def _association(matrix: Array, columns: Array) -> tuple[float, float, bool] | None:
    """The partial correlation, its p, and whether the covariates hold the columns. None if too few people have them."""
    others = span(matrix[:, 1:])
    both = np.column_stack([matrix[:, 0], columns])
    both /= np.maximum(np.linalg.norm(both, axis=0), 1e-300)
    both -= others @ (others.T @ both)
    term, columns = both[:, 0], both[:, 1:]
    # A covariate was rounded when it became text, so a little of the figure is always left.
    if np.linalg.norm(columns) < 1e-4:
        return 0.0, 1.0, True
    added = span(columns)
    spare = len(matrix) - others.shape[1] - added.shape[1]
    if spare < 1 or np.linalg.norm(term) < 1e-8:
        return None
    explained = min(float(np.square(added.T @ term).sum() / (term @ term)), 1.0)
    p = special.betainc(spare / 2, added.shape[1] / 2, 1 - explained)
    return float(np.copysign(np.sqrt(explained), term @ columns[:, 0])), float(p), False
