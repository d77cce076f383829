"""Sum the runs of a cohort, blind to group, in memory that does not grow with it.

Any protocol measures one function of direction in each node: the fascicles' orientation density F. A shell's signal is

    S(g) / S0 = level + Σₗ rₗ(b) Σₘ Fₗₘ·Yₗₘ(g),   l = 2, 4,

with a free level. The runs' normal equations for the 14 numbers Fₗₘ are added. So a run with 12 directions, which
cannot determine F alone, still gives what it knows.
"""

from dataclasses import dataclass, field

import numpy as np
from numpy.polynomial import legendre

from bids_mcm.core.harmonics import ORDER, harmonic_products
from bids_mcm.core.mixture import Array
from bids_mcm.spatial.placing import Placed, Shell, chunks

# People differ by about this share of S0 in each harmonic. It keeps one long scan from outweighing all others.
BETWEEN_PEOPLE = 0.005
# The kernel is learnt in at most this many nodes, for which each shell is also kept apart.
SAMPLED_NODES = 16384

_ROW, _COLUMN = np.tril_indices(len(ORDER) + 1)
_WITHOUT_LEVEL = np.flatnonzero(_COLUMN > 0)


@dataclass
class Pool:
    """Weighted sums over runs. Normal equations are lower triangles, with the measured values as the last row."""

    equations: Array  # (nodes, 120), for F, divided by the variance
    coverage: Array  # (nodes,): how many people were scanned there
    shells: dict[int, Array] = field(default_factory=dict)  # by b-value: (sampled nodes, 136), for the plain signal
    people: float = 0.0
    noise: float = 0.0  # the sum of the people's median noise levels, as shares of S0

    @classmethod
    def empty(cls, node_count: int) -> "Pool":
        return cls(np.zeros((node_count, len(_WITHOUT_LEVEL)), np.float32), np.zeros(node_count, np.float32))

    def add(self, other: "Pool") -> None:
        """Add in place. Sums are rounded, so the same result needs the same order of runs."""
        self.equations += other.equations
        self.coverage += other.coverage
        for b, products in other.shells.items():
            self.shells[b] = self.shells.get(b, 0) + products
        self.people += other.people
        self.noise += other.noise


def contribution(run: Placed, weight: float = 1.0) -> Pool:
    """The pool of one run. Give each of a person's k runs the `weight` 1/k."""
    pool, nodes = Pool.empty(len(run.scanned)), np.flatnonzero(run.scanned)
    if not len(nodes):
        return pool
    typical = float(np.median(run.noise))
    pool.coverage[nodes], pool.people, pool.noise = weight, weight, weight * typical
    volumes = sum(len(shell.gradients) for shell in run.shells)
    # Fluid is bright at b = 0, which makes its noise look small. It must not count more than tissue.
    precision = weight / (np.square(np.maximum(run.noise, typical)) + volumes * BETWEEN_PEOPLE**2)
    sample = sampled_nodes(len(run.scanned))
    sampled_rows = np.searchsorted(nodes, sample[run.scanned[sample]])
    for shell in run.shells:
        scale = np.append(nominal_response(shell.b)[ORDER // 2], 1).astype(np.float32)
        scales = (scale[_ROW] * scale[_COLUMN])[_WITHOUT_LEVEL]
        for rows in chunks(len(nodes)):
            products = shell_products(run, shell, rows, mean_weight=0).take(_WITHOUT_LEVEL, axis=1)
            pool.equations[nodes[rows]] += products * scales * precision[rows, None]
        pool.shells[shell.b] = np.zeros((len(sample), len(_ROW)), np.float32)
        pool.shells[shell.b][run.scanned[sample]] = shell_products(run, shell, sampled_rows, 1) * (weight / volumes)
    return pool


def shell_products(run: Placed, shell: Shell, rows: slice | Array, mean_weight: float) -> Array:
    """`harmonic_products` of some of the scanned nodes, in the group's axes."""
    return harmonic_products(shell.gradients, run.turns[rows], shell.signal[rows], shell.weights[rows], mean_weight)


def sampled_nodes(node_count: int) -> Array:
    return np.unique(np.linspace(0, node_count - 1, min(node_count, SAMPLED_NODES)).round().astype(np.intp))


def nominal_response(b: float) -> Array:
    """r₀, r₂ and r₄ at a b-value in s/mm², where Σ (2l + 1)·rₗ·Pₗ(g·μ) is the signal of typical white matter.

    It only has to put the shells on about one scale. The cohort's own kernel is learnt afterwards.
    """
    cosines, weights = legendre.leggauss(32)
    sticks, hindered = np.exp(-b * 2e-3 * cosines**2), np.exp(-b * (0.6e-3 + 1.2e-3 * cosines**2))
    return np.asarray(0.5 * weights * (0.5 * sticks + 0.5 * hindered) @ legendre.legvander(cosines, 4)[:, ::2])
