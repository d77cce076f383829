"""The cohort's single-fibre response, or *kernel*: a fascicle's signal by direction and b-value.

With fractions fₖ along the axes μₖ, a shell's signal is

    S(g) / S0 = level + Σₖ fₖ·[second(b)·P₂(g·μₖ) + fourth(b)·P₄(g·μₖ)].

The level is free in each voxel and shell, so water and grey matter are never read as fascicles. The
unit of f is the share of S0 in parallel sticks of 2.0 µm²/ms that would give the same term of order
2.
"""

from collections.abc import Callable, Mapping

import numpy as np
from numpy.polynomial import legendre

from bids_mcm.cohort.moments import ORDER, symmetric, unit_harmonics
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain

STICK_DIFFUSIVITY = 2.0e-3  # mm²/s
# In ln(b). Shells this close share what is learnt, so that no group of people is measured by a
# kernel of its own.
SHARING_WIDTH = 0.25
# In ln(b). Between shells further apart than this, the kernel cannot be carried to within a few per
# cent.
NEARBY = 0.25


class ShellKernel(Plain, frozen=True):
    """The single-fibre response at one b-value (s/mm²): its factors of P₂ and P₄, as
    shares of S0.
    """

    b_value: int
    people: float
    second: float
    fourth: float


class Kernel(Plain, frozen=True):
    """The response of one fascicle in each shell, as learnt from the cohort's pooled signal."""

    shells: tuple[ShellKernel, ...]
    noise: float  # of a typical run, as a share of S0
    single_fraction: float  # of the cohort's most anisotropic voxels
    sharpness: float  # order 4 over order 2 in a pooled fascicle; about 1 for parallel fibres
    misfit_tolerance: float

    def at(self, b: float) -> Array:
        """Return the factors of P₂ and P₄ in a fascicle's signal at a b-value in s/mm², as (2,).

        They are those of typical white matter, times the gains that were learnt in nearby shells.
        """
        if not self.shells:
            return typical_terms(b)[1:]
        distances = np.square(np.log([each.b_value / b for each in self.shells]) / SHARING_WIDTH)
        weights = [each.people for each in self.shells] * np.exp(
            -0.5 * (distances - distances.min())
        )
        gains = [
            np.divide([each.second, each.fourth], typical_terms(each.b_value)[1:])
            for each in self.shells
        ]
        return np.asarray(typical_terms(b)[1:] * np.average(gains, axis=0, weights=weights))


def are_nearby(first: float, second: float) -> bool:
    """Return whether two positive b-values are similar enough to share a single-fibre response.

    The criterion is |ln(first / second)| ≤ 0.25, which is a ratio of up to about 1.28.
    """
    return bool(abs(np.log(first / second)) <= NEARBY)


def typical_terms(b: float) -> Array:
    """Return the Legendre factors of P₀, P₂ and P₄ in typical white matter's signal, at b in s/mm².

    That tissue is taken to be half sticks and half hindered water.
    """
    return _terms(
        lambda squares: (
            0.5 * np.exp(-b * 2e-3 * squares) + 0.5 * np.exp(-b * (0.6e-3 + 1.2e-3 * squares))
        )
    )


def stick_terms(b: float) -> Array:
    """Return the factors of P₀, P₂ and P₄ in a stick's signal, at a b-value in s/mm²."""
    return _terms(lambda squares: np.exp(-b * STICK_DIFFUSIVITY * squares))


def _terms(signal: Callable[[Array], Array]) -> Array:
    """Expand a fibre's `signal`, a function of the squared cosine to the gradient, in P₀, P₂ and
    P₄.
    """
    cosines, weights = _QUADRATURE
    return np.asarray(
        weights * signal(cosines**2) @ legendre.legvander(cosines, 4)[:, ::2] * [0.5, 2.5, 4.5]
    )


_QUADRATURE = legendre.leggauss(32)


def learn_shells(
    products: Mapping[int, Array], people: Mapping[int, float], directions: Array, vf: Array
) -> tuple[tuple[ShellKernel, ...], float]:
    """Learn the single-fibre response in each shell, from the cohort's pooled signal.

    `products` holds each b-value's normal equations, and `people` its weight. They are regressed on
    the template's `directions` and fractions `vf`, which may have any scale. Return the response by
    shell, and the factor that turns `vf` into equivalent fractions of sticks.
    """
    density = np.einsum(
        "nk,nkh->nh", vf.astype(np.float64), unit_harmonics(directions) / (2 * ORDER + 1)
    )
    terms = {}
    for b in sorted(products):
        used = (products[b][:, 0] > 0) & (density[:, 0] > 0)
        if used.any():
            terms[b] = _regress(symmetric(products[b][used]).astype(np.float64), density[used])
    # Each b-value counts by what it tells of order 2, so that a very low one cannot set the unit.
    sticks = {b: stick_terms(b)[1] for b in terms}
    total = sum(people[b] * sticks[b] ** 2 for b in terms)
    scale = (
        max(float(sum(people[b] * sticks[b] * terms[b][0] for b in terms) / total), 1e-3)
        if terms
        else 1.0
    )
    return tuple(ShellKernel(b, people[b], *(terms[b] / scale).tolist()) for b in terms), scale


def _regress(products: Array, density: Array) -> Array:
    """Estimate one shell's factors of P₂ and P₄ in the fibre response, by least squares over
    voxels.

    `products` are each voxel's normal equations of the harmonics and the signal, and `density` the
    harmonics of its fascicles. Each voxel's mean signal is left free.
    """
    # Columns: the terms of orders 2 and 4, and the measured signal.
    design = np.zeros((len(density), len(ORDER) + 1, 3))
    design[:, :-1, 0] = density * (ORDER == 2)
    design[:, :-1, 1] = density * (ORDER == 4)
    design[:, -1, 2] = 1
    counts = products[:, 0, 0]
    means = np.einsum("nh,nhk->nk", products[:, 0], design) / counts[:, None]
    about_means = (design.transpose(0, 2, 1) @ products @ design).sum(axis=0)
    about_means -= np.einsum("n,nj,nk->jk", counts, means, means)
    return np.linalg.solve(
        about_means[:2, :2] + 1e-6 * counts.sum() * np.eye(2), about_means[:2, 2]
    )
