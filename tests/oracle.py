"""Signals in plain float64, and fits by SciPy: what the vectorised core is checked against."""

import numpy as np
from scipy.optimize import leastsq
from scipy.spatial.transform import Rotation


def ball_and_sticks(scheme, ball, amplitudes, d, axes):
    b = scheme.bvals / 1000
    return (
        ball * np.exp(-b * d)
        + np.exp(-b[:, None] * d * (scheme.bvecs @ np.reshape(axes, (-1, 3)).T) ** 2) @ amplitudes
    )


def best_sse(scheme, measured, count, rng, runs):
    """The lowest sum of squares from many random starts, by MINPACK.

    That has no bounds. So amplitudes are squares, d follows a sine from 0.02 to 4, and axes are
    free 3-vectors.
    """
    b, g = scheme.bvals[:, None] / 1000, scheme.bvecs

    def split(x):
        vectors = x[count + 2 :].reshape(-1, 3)
        length = np.sqrt(np.square(vectors).sum(axis=1, keepdims=True))
        return (
            x[0] ** 2,
            x[1 : count + 1] ** 2,
            2.01 + 1.99 * np.sin(x[count + 1]),
            vectors / length,
            length,
        )

    def residuals(x):
        return ball_and_sticks(scheme, *split(x)[:4]) - measured

    def jacobian(x):
        ball, amplitudes, d, axes, length = split(x)
        c = g @ axes.T
        sticks, sphere = np.exp(-b * d * c**2), np.exp(-b * d)
        by_d = (
            -b
            * (ball * sphere + (c**2 * sticks) @ amplitudes[:, None])
            * 1.99
            * np.cos(x[count + 1])
        )
        by_axis = (
            (-2 * b * d * c * sticks * amplitudes)[..., None]
            * (g[:, None] - c[..., None] * axes)
            / length
        )
        return np.hstack(
            [2 * x[0] * sphere, 2 * x[1 : count + 1] * sticks, by_d, by_axis.reshape(len(g), -1)]
        )

    def descend():
        start = [
            *np.sqrt(rng.dirichlet(np.ones(count + 1))),
            rng.uniform(-0.7, 0.5),
            *rng.normal(size=3 * count),
        ]
        found = leastsq(
            residuals,
            start,
            Dfun=jacobian,
            ftol=1e-5,
            maxfev=60,
            diag=np.ones(len(start)),
            factor=0.3,
            full_output=True,
        )
        return np.square(found[2]["fvec"]).sum()

    return min(descend() for _ in range(runs))


def central_differences(function, x, step=1e-5):
    """Slopes by each entry of x but the last three, and then along the two tangents of that unit
    axis.
    """
    ax, ay, az = x[-3:]
    sign = np.copysign(1, az)
    k = -1 / (sign + az)
    moves = np.eye(len(x))[:-1]
    moves[-2:, -3:] = [
        [1 + sign * ax * ax * k, sign * ax * ay * k, -sign * ax],
        [ax * ay * k, sign + ay * ay * k, -ay],
    ]
    return np.array(
        [(function(x + step * move) - function(x - step * move)) / (2 * step) for move in moves]
    )


def _shortest_turn(axis):
    return Rotation.align_vectors([axis], [[0, 0, 1]])[0].as_matrix()


def _gaussian(q, tensor):
    return np.exp(-np.einsum("ni,ij,nj->n", q, tensor, q))


def _tensor(q, axis, axial, radial, c=0, s=0):
    local = [[radial * (1 + c), radial * s, 0], [radial * s, radial * (1 - c), 0], [0, 0, axial]]
    return _gaussian(q @ _shortest_turn(axis), np.array(local))


def _on_the_sphere(axis, density):
    """Nodes, and the weights of a density of cos θ, by a product rule."""
    z, weights = np.polynomial.legendre.leggauss(80)
    turn = np.exp(2j * np.pi * np.arange(48) / 48)
    ring = np.sqrt(1 - z * z)[:, None] * turn
    nodes = (
        np.column_stack([ring.real.ravel(), ring.imag.ravel(), z.repeat(48)])
        @ _shortest_turn(axis).T
    )
    weights = (weights * density(z)).repeat(48)
    return nodes, weights / weights.sum()


def _watson(q, axis, d, dispersion, intra):
    nodes, weights = _on_the_sphere(axis, lambda z: np.exp(z * z / np.tan(np.pi / 2 * dispersion)))
    hindered = d * (1 - intra) * np.eye(3) + d * intra * (nodes.T * weights) @ nodes
    return intra * np.exp(-d * np.square(q @ nodes.T)) @ weights + (1 - intra) * _gaussian(
        q, hindered
    )


def _ddi(q, axis, axial, dispersion, intra):
    """The Fourier transform of displacements on a von Mises-Fisher sphere, plus Gaussian ones."""
    kappa = 1 / np.tan(np.pi / 2 * dispersion)
    nodes, weights = _on_the_sphere(axis, lambda z: np.exp(kappa * z))
    blur = _tensor(q, axis, (1 - intra) * axial, (1 - intra) * axial / (kappa + 1))
    return blur * (np.cos(np.sqrt(2 * intra * axial) * q @ nodes.T) @ weights)


COMPARTMENTS = {"zeppelin": _tensor, "tensor": _tensor, "watson": _watson, "ddi": _ddi}
