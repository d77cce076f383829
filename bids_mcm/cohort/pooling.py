"""Sum the runs of a cohort, blind to group, in memory that does not grow with it.

Any protocol measures one function of direction in each voxel: the fascicles' orientation density F.
A shell's signal is

    S(g) / S0 = level + Σₗ rₗ(b) Σₘ Fₗₘ·Yₗₘ(g),   l = 2, 4,

with a free level. The runs' normal equations for the 14 numbers Fₗₘ are added. So a run with 12
directions, which cannot determine F alone, still gives what it knows.
"""

from dataclasses import dataclass, field

import numpy as np

from bids_mcm.cohort.kernel import typical_terms
from bids_mcm.cohort.moments import ORDER, harmonic_products
from bids_mcm.cohort.placing import Placed, chunks
from bids_mcm.core.arguments import Floats1, Floats2, Ints1, floats
from bids_mcm.core.compiler import kernel
from bids_mcm.utils.arrays import Array

# People differ by about this share of S0 in each harmonic. It keeps one long scan from outweighing
# all others.
BETWEEN_PEOPLE = 0.005
# The kernel is learnt in at most this many voxels, for which each shell is also kept apart.
SAMPLED_VOXELS = 16384

_ROW, _COLUMN = np.tril_indices(len(ORDER) + 1)
_WITHOUT_LEVEL = np.flatnonzero(_COLUMN > 0)


@dataclass
class Pool:
    """The normal equations of the fibre orientation density in each voxel, summed over a cohort.

    Normal equations are lower triangles, with the measured values as the last row.
    """

    equations: Array  # (voxels, 120), for F, divided by the variance
    coverage: Array  # (voxels,): how many people were scanned there
    # By b-value: (sampled voxels, 136), for the plain signal.
    shells: dict[int, Array] = field(default_factory=dict)
    shell_people: dict[int, float] = field(default_factory=dict)
    people: float = 0.0
    noise: float = 0.0  # the sum of the people's median noise levels, as shares of S0

    @classmethod
    def empty(cls, voxel_count: int) -> "Pool":
        """Create a pool of `voxel_count` voxels that holds no run yet."""
        return cls(
            np.zeros((voxel_count, len(_WITHOUT_LEVEL)), np.float32),
            np.zeros(voxel_count, np.float32),
        )

    def add(self, run: Placed, weight: float = 1.0) -> None:
        """Add one scan to the cohort's sums. Give each of a person's k runs the `weight` 1/k.

        The sums are rounded, so the order of the runs affects the last digits.
        """
        voxels = np.flatnonzero(run.scanned)
        if not len(voxels):
            return
        typical = float(np.median(run.noise))
        volume_count = len(run.gradients)
        self.coverage[voxels] += weight
        self.people += weight
        self.noise += weight * typical
        # Fluid is bright at b = 0, which makes its noise look small. It must not count more than
        # tissue.
        precision = weight / (
            np.square(np.maximum(run.noise, typical)) + volume_count * BETWEEN_PEOPLE**2
        )
        sample = sampled_voxels(len(run.scanned))
        sampled_rows = np.searchsorted(voxels, sample[run.scanned[sample]])
        for b, volumes in run.shells.items():
            # The typical response only has to put the shells on about one scale. The kernel is
            # learnt afterwards.
            scale = np.append(typical_terms(b)[ORDER // 2] / (2 * ORDER + 1), 1)
            scales = floats((scale[_ROW] * scale[_COLUMN])[_WITHOUT_LEVEL])
            for rows in chunks(len(voxels)):
                products = _shell_products(run, volumes, rows, mean_weight=0)
                _add_scaled(
                    products,
                    _WITHOUT_LEVEL,
                    scales,
                    floats(precision[rows]),
                    voxels[rows],
                    self.equations,
                )
            plain = self.shells.setdefault(b, np.zeros((len(sample), len(_ROW)), np.float32))
            plain[run.scanned[sample]] += _shell_products(run, volumes, sampled_rows, 1) * (
                weight / volume_count
            )
            self.shell_people[b] = (
                self.shell_people.get(b, 0) + weight * (volumes.stop - volumes.start) / volume_count
            )


def sampled_voxels(voxel_count: int) -> Array:
    """Return the indices of the evenly spaced voxels in which the cohort's fibre response is
    learnt.
    """
    return np.unique(
        np.linspace(0, voxel_count - 1, min(voxel_count, SAMPLED_VOXELS)).round().astype(np.intp)
    )


def _shell_products(run: Placed, volumes: slice, rows: slice | Array, mean_weight: float) -> Array:
    """Form the normal equations of spherical harmonics for one shell of a scan, in the template's
    axes.
    """
    signal = run.signal[rows, volumes]
    weights = np.ones_like(signal) if run.weights is None else run.weights[rows, volumes]
    return harmonic_products(run.gradients[volumes], run.turns[rows], signal, weights, mean_weight)


@kernel
def _add_scaled(
    products: Floats2, columns: Ints1, scales: Floats1, weights: Floats1, rows: Ints1, sums: Floats2
) -> None:
    """Add a scan's normal equations to the cohort's `sums`, in the voxels `rows`.

    The chosen `columns` of `products` are multiplied by their `scales`, and each voxel by its
    weight.
    """
    for n, row in enumerate(rows):
        for k, column in enumerate(columns):
            sums[row, k] += products[n, column] * scales[k] * weights[n]
