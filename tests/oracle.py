"""Ball-and-stick in plain float64, fitted by SciPy: what the vectorised core is checked against."""

import numpy as np
from scipy.optimize import least_squares


def ball_and_sticks(scheme, ball, amplitudes, d, axes):
    b = scheme.bvals / 1000
    return (
        ball * np.exp(-b * d) + np.exp(-b[:, None] * d * (scheme.bvecs @ np.reshape(axes, (-1, 3)).T) ** 2) @ amplitudes
    )


def best_sse(scheme, measured, count, rng, runs):
    """The lowest sum of squares from many random starts. Axes are free 3-vectors, normalised in the model."""
    b, g = scheme.bvals[:, None] / 1000, scheme.bvecs

    def split(x):
        vectors = x[count + 2 :].reshape(-1, 3)
        length = np.linalg.norm(vectors, axis=1, keepdims=True)
        return x[0], x[1 : count + 1], x[count + 1], vectors / length, length

    def residuals(x):
        return ball_and_sticks(scheme, *split(x)[:4]) - measured

    def jacobian(x):
        ball, amplitudes, d, axes, length = split(x)
        c = g @ axes.T
        sticks, sphere = np.exp(-b * d * c**2), np.exp(-b * d)
        by_d = -b * (ball * sphere + (c**2 * sticks) @ amplitudes[:, None])
        by_axis = (-2 * b * d * c * sticks * amplitudes)[..., None] * (g[:, None] - c[..., None] * axes) / length
        return np.hstack([sphere, sticks, by_d, by_axis.reshape(len(g), -1)])

    lower = [0] * (count + 1) + [0.02] + [-np.inf] * 3 * count
    upper = [np.inf] * (count + 1) + [4] + [np.inf] * 3 * count
    starts = [
        [*rng.dirichlet(np.ones(count + 1)), rng.uniform(0.7, 3), *rng.normal(size=3 * count)] for _ in range(runs)
    ]
    return min(2 * least_squares(residuals, x, jacobian, (lower, upper), ftol=1e-5, max_nfev=60).cost for x in starts)
