"""The change in a tract's own fibres, freed from the tracts that share its fascicles.

A fascicle f holds fibres of several tracts t, so one tract's mean is diluted by the others. With
the typical fraction m and the tract's share s of the fascicle, a run's fraction is modelled as

    y(f) = m(f) · (1 + Σₜ s(t, f) · c(t)).

Ridge regression gives each c(t): how far the tract's own fibres lie from the typical ones.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import sparse

from bids_mcm.stats.findings.elements import Anatomy, ElementSet
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.utils.arrays import Array

# Where the tracts' weights add up to less than this, the rest of the fascicle is of no named tract.
LEAST_TOTAL_WEIGHT = 0.1
# Of the normal equations' diagonal. It settles tracts that run together all the way.
RIDGE = 0.01
# With more of its fascicles missing, a run gets normal equations of its own.
_FEW_MISSING = 0.02


@dataclass(frozen=True)
class OwnFibres(ElementSet):
    """1 + c for each row of `weights` (parts, fascicles): tracts, or stretches of tracts."""

    anatomy: Anatomy
    weights: sparse.csr_array

    kind = "own fibres"
    graph = None

    @property
    def sizes(self) -> Array:
        return np.asarray(self.weights.sum(axis=1))

    @cached_property
    def _design(self) -> sparse.csr_array:
        """m · s, as (parts, fascicles)."""
        totals = np.maximum(self.weights.sum(axis=0), LEAST_TOTAL_WEIGHT)
        return sparse.csr_array(self.weights * (self.anatomy.typical / totals))

    @cached_property
    def _inverse(self) -> Array:
        return _ridge_inverse(self._design)

    def variance_inflation(self, part: int) -> float:
        """The factor by which the other parts raise the variance of this one's estimate."""
        return float(self._inverse[part, part] * self._design[[part]].power(2).sum())

    def reduce(self, measure: Measure, values: Array) -> Array:
        """Estimate 1 + c for each part from one run's fractions (fascicles,), or NaN if over half
        of it is missing.
        """
        known = np.isfinite(values)
        missing = (self._design @ ~known) / np.maximum(self._design.sum(axis=1), 1e-12)
        inverse = self._inverse
        if np.quantile(missing, 0.75) > _FEW_MISSING:
            inverse = _ridge_inverse(sparse.csr_array(self._design * known))
        departures = np.where(known, values - self.anatomy.typical, 0)
        own = 1 + inverse @ (self._design @ departures)
        return np.where((missing <= 0.5) & (inverse.diagonal() > 0), own, np.nan)


def _ridge_inverse(design: sparse.csr_array) -> Array:
    """Invert the ridge-regularised normal equations, with zeros for parts that have no fascicle."""
    normal = (design @ design.T).toarray()
    used = np.ix_(normal.diagonal() > 0, normal.diagonal() > 0)
    inverse = np.zeros_like(normal)
    inverse[used] = np.linalg.inv((normal + RIDGE * np.diag(normal.diagonal()))[used])
    return inverse
