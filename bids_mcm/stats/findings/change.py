"""The map of the tested effect, which shows the shape and the extent of a change.

It is estimated in each fascicle, and in each cell, which is a small group of neighbouring fascicles
of similar direction. A place is a tract, a stretch of one, or a patch.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.people import known_mean
from bids_mcm.stats.findings.cells import FascicleCells
from bids_mcm.stats.findings.sample import Sample, Table
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.inference.regression import span
from bids_mcm.utils.arrays import Array


@dataclass(frozen=True)
class ChangeMap:
    """The least-squares estimate of one contrast everywhere, relative to people's global `level`.

    It only chooses among places that are significant, and decides what is set aside with them, so
    it needs no p-values. `design` holds those of the sample's people who take part, and `contrast`
    weighs its tested columns.
    """

    sample: Sample
    cells: FascicleCells
    design: Design
    contrast: Array
    level: Table

    @cached_property
    def _takes_part(self) -> Array:
        """A mask of the sample's people who are in the design. A single case leaves out the other
        cases.
        """
        return np.array([label in self.design.people for label in self.sample.design.people])

    @cached_property
    def _influence(self) -> Array:
        """Each person's weight in the estimate."""
        return np.asarray(self.contrast @ np.linalg.pinv(self.design.matrix)[: self.design.tested])

    @cached_property
    def by_fascicle(self) -> Array:
        """The estimate in each fascicle. A person without a value there counts as the average."""
        count = len(self.sample.anatomy.typical)
        estimate, total, starts, missing_influence = np.zeros((4, count), np.float32)
        known = np.full(count, len(self.design.people), np.float32)
        for influence, person in zip(
            self._influence.tolist(), self.design.people.values(), strict=True
        ):
            values, start = person.combine(self.sample.by_fascicle)
            missing = np.flatnonzero(np.isnan(values + start))
            if len(missing):
                values, start = values.copy(), start.copy()
                values[missing] = start[missing] = 0
                missing_influence[missing] += influence
                known[missing] -= 1
            estimate += influence * values
            total += values
            starts += start
        estimate += missing_influence * total / np.maximum(known, 1)
        levels = self.level.values[0, self._takes_part]
        levels = np.where(np.isfinite(levels), levels, np.nan_to_num(known_mean(levels)))
        loadings = self.sample.loadings(starts / np.maximum(known, 1), self.level)
        return np.asarray(estimate - (known > 0) * loadings * (self._influence @ levels))

    @cached_property
    def _cell_t(self) -> Array:
        """Student's t of the contrast in each cell, relative to people's global level."""
        table = self.sample.kept_table(self.cells.means)
        values = self.sample.without_level(table, self.level)[:, self._takes_part]
        values = np.nan_to_num(np.where(np.isfinite(values), values, known_mean(values.T)[:, None]))
        basis = span(self.design.matrix)
        residuals = values - values @ basis @ basis.T
        variances = np.square(residuals).sum(axis=1) / max(basis.shape[0] - basis.shape[1], 1)
        errors = np.sqrt(variances) * np.linalg.norm(self._influence)
        return np.asarray(values @ self._influence / np.where(errors > 0, errors, np.inf))

    def connected(self, weights: Array, side: float, distance: float = np.inf) -> Array:
        """The fascicles that changed towards the sign `side`, and are connected to a place.

        People's bundles are wider than an atlas's, so a change reaches beyond the place that names
        it. `weights` are the place's by fascicle, and the result is a mask of fascicles. It
        reaches at most `distance` mm beyond the place.
        """
        is_changed = side * self._cell_t > TUNING.connected_t
        return self.cells.connected(is_changed, weights >= 0.5 * weights.max(), distance)

    def at_least_half(self, weights: Array) -> Array:
        """The fascicles whose cell changed at least half as much as a place with these weights."""
        in_place = np.average(self.by_fascicle, weights=weights)
        by_cell = self.cells.means.weights @ self.by_fascicle / self.cells.means.sizes
        return np.asarray(by_cell * in_place >= 0.5 * in_place**2)[self.cells.cell_of]
