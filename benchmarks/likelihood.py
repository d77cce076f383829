"""Tables 1 and 2 of Commowick et al. 2016, and our solver beside them: python -m
benchmarks.likelihood [VOXELS]

One tensor and three kinds of isotropic water, with Gaussian noise of 8% of S0.
The eight rows have our bounds, and start from the same tensor fit.
"""

import sys
import time
from contextlib import suppress
from functools import partial

import nlopt
import numpy as np
from scipy import optimize

from benchmarks.common import header
from bids_mcm.core.mixture import Observations
from bids_mcm.demo.tissue import protocol
from bids_mcm.fitting.acquisition.scheme import Scheme, wave_vectors
from bids_mcm.fitting.models.candidates import maximum_likelihood
from bids_mcm.fitting.models.multi_tensor import SCALARS, multi_tensor
from bids_mcm.fitting.models.tensor import frame
from bids_mcm.fitting.models.tensor_fit import fit_tensors

SCHEMES = (
    protocol({1000: 30, 2000: 18, 3000: 12}, 5),
    protocol({1000: 90, 2000: 90, 3000: 90}, 18),
)
# Restricted, free and stationary water, then the fascicle.
WATER = np.array([1.0, 3.0, 0.0])
WEIGHTS = np.array([0.1, 0.07, 0.03, 0.8])
SIGMA = 0.08
# The axis's polar angle and azimuth, then the tensor's scalars.
LOWER = np.array([-2.5, -7.0, *(scalar.lower for scalar in SCALARS.values())])
UPPER = np.array([2.5, 7.0, *(scalar.upper for scalar in SCALARS.values())])
MANY = 20_000


def tensors(x: np.ndarray) -> np.ndarray:
    """From rows of parameters, which may be complex."""
    theta, phi, axial, radial, c, s = x.T[..., None]
    axis = np.hstack([np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)])
    u, v = frame(axis)
    across = ((1 + c) * u + s * v)[:, :, None] * u[:, None] + ((1 - c) * v + s * u)[:, :, None] * v[
        :, None
    ]
    return ((axial * axis)[:, :, None] * axis[:, None] + radial[..., None] * across).reshape(-1, 9)


class Voxel:
    """The three strategies' objectives in float64.

    Derivatives of the tensor are exact, by the complex step.
    """

    def __init__(self, scheme: Scheme, measured: np.ndarray) -> None:
        q = wave_vectors(scheme)
        self.y = measured
        self.outer = (q[:, :, None] * q[:, None]).reshape(-1, 9)
        self.water = np.exp(-np.outer(scheme.bvals / 1000, WATER))
        axis = fit_tensors(q, measured[None].astype(np.float32)).vectors[0, 0].astype(float)
        x, y, z = axis * np.copysign(1, axis[2])
        self.start = np.array(
            [np.arccos(min(z, 1)), np.arctan2(y, x), *(each.start for each in SCALARS.values())]
        )

    def basis(self, x: np.ndarray) -> np.ndarray:
        return np.column_stack([self.water, np.exp(-self.outer @ tensors(x[None])[0])])

    def slopes(self, x: np.ndarray, basis: np.ndarray) -> np.ndarray:
        return -basis[:, 3:] * (self.outer @ tensors(x + 1e-20j * np.eye(6)).imag.T * 1e20)

    def project(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        basis = self.basis(x)
        amplitudes = optimize.nnls(basis, self.y)[0]
        return basis, amplitudes, self.y - basis @ amplitudes

    def projected_jacobian(self, x: np.ndarray) -> np.ndarray:
        basis, amplitudes, residuals = self.project(x)
        slopes = self.slopes(x, basis)
        inverse = np.linalg.pinv(basis * (amplitudes > 0))
        return -amplitudes[3] * (slopes - basis @ (inverse @ slopes)) - np.outer(
            inverse[3], residuals @ slopes
        )

    def projected_cost(self, x: np.ndarray, gradient: np.ndarray) -> float:
        basis, amplitudes, residuals = self.project(x)
        if gradient.size:
            gradient[:] = (
                -2 * amplitudes[3] * residuals @ self.slopes(x, basis) / (residuals @ residuals)
            )
        return float(np.log(residuals @ residuals))

    def scaled(self, x: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """For the tensor's parameters followed by three weights, with S0 profiled out."""
        basis = self.basis(x[:6])
        weights = np.array([x[6], 1 - x[6:].sum(), x[7], x[8]])
        shape = basis @ weights
        s0 = shape @ self.y / (shape @ shape)
        return basis, s0 * weights, self.y - s0 * shape

    def weighted_cost(self, marginal: bool, x: np.ndarray, gradient: np.ndarray) -> float:
        basis, amplitudes, residuals = self.scaled(x)
        s0 = amplitudes.sum()
        sse = residuals @ residuals
        share = marginal / (len(self.y) - 1)
        shape = basis @ amplitudes / s0
        if gradient.size:
            slopes = np.hstack(
                [x[8] * self.slopes(x[:6], basis), basis[:, [0, 2, 3]] - basis[:, 1:2]]
            )
            gradient[:] = (-2 * s0 * residuals / sse + 2 * share * shape / (shape @ shape)) @ slopes
        return float(np.log(sse) + share * np.log(shape @ shape))


def by_nlopt(strategy: str, algorithm: int, voxel: Voxel) -> tuple[np.ndarray, np.ndarray]:
    extra = 0 if strategy == "varpro" else 3
    search = nlopt.opt(algorithm, 6 + extra)
    search.set_ftol_abs(1e-9)
    search.set_xtol_abs(1e-6)
    if extra:
        inner = search
        search = nlopt.opt(nlopt.AUGLAG, 9)
        search.set_local_optimizer(inner)
        search.set_ftol_abs(1e-9)
        search.add_inequality_constraint(_weights_over_one, 1e-9)
    cost = partial(voxel.weighted_cost, strategy == "marginal") if extra else voxel.projected_cost
    seen = []

    def objective(x: np.ndarray, gradient: np.ndarray) -> float:
        value = cost(x, gradient)
        if x[6:].sum() <= 1 + 1e-6:
            seen.append((value, x.copy()))
        return value

    search.set_min_objective(objective)
    search.set_lower_bounds([*LOWER, *[0] * extra])
    search.set_upper_bounds([*UPPER, *[1] * extra])
    search.set_initial_step(0.05)
    search.set_maxeval(3000)
    with suppress(nlopt.RoundoffLimited):
        search.optimize([*voxel.start, *(0.1, 0.1, 0.7)[:extra]])
    return (voxel.scaled if extra else voxel.project)(min(seen, key=lambda pair: pair[0])[1])[1:]


def _weights_over_one(x: np.ndarray, gradient: np.ndarray) -> float:
    if gradient.size:
        gradient[:] = np.arange(9) >= 6
    return float(x[6:].sum() - 1)


def by_levenberg_marquardt(exact: bool, voxel: Voxel) -> tuple[np.ndarray, np.ndarray]:
    """MINPACK has no bounds, so the parameters are mapped onto the real line, as in the paper."""
    middle = (LOWER + UPPER) / 2
    half = (UPPER - LOWER) / 2
    found = optimize.least_squares(
        lambda t: voxel.project(middle + half * np.sin(t))[2],
        np.arcsin((voxel.start - middle) / half),
        (lambda t: voxel.projected_jacobian(middle + half * np.sin(t)) * half * np.cos(t))
        if exact
        else "2-point",
        method="lm",
    )
    return voxel.project(middle + half * np.sin(found.x))[1:]


ROWS = {
    f"{strategy.capitalize()}, {name}": partial(by_nlopt, strategy, algorithm)
    for strategy in ("marginal", "profile", "varpro")
    for name, algorithm in (("BOBYQA", nlopt.LN_BOBYQA), ("CCSA", nlopt.LD_CCSAQ))
} | {
    "Varpro, LM (approximate)": partial(by_levenberg_marquardt, False),
    "Varpro, LM (exact)": partial(by_levenberg_marquardt, True),
}


def ours(scheme: Scheme, measured: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Both the isotropic candidate and the one with a tensor, as the command fits them."""
    model = multi_tensor(True, "aicc")
    points = wave_vectors(scheme)
    fit = maximum_likelihood(model, Observations(points, measured.astype(np.float32)), 1).members[1]
    return np.hstack([fit.isotropic, fit.amplitudes]), measured - model.mixture(1).predict(
        points, model.pack(fit)
    )


def simulate(scheme: Scheme, count: int, rng: np.random.Generator) -> np.ndarray:
    values = rng.uniform([1.5, 0.25, 0.15], [2.0, 0.45, 0.25], (count, 3))
    along = wave_vectors(scheme) @ np.linalg.qr(rng.normal(size=(count, 3, 3)))[0]
    fascicle = np.exp(-(np.square(along) * values[:, None]).sum(axis=2))
    water = np.exp(-np.outer(scheme.bvals / 1000, WATER)) @ WEIGHTS[:3]
    return water + WEIGHTS[3] * fascicle + rng.normal(0, SIGMA, fascicle.shape)


def main() -> None:
    few = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    for scheme in SCHEMES:
        measured = simulate(scheme, MANY, np.random.default_rng(0))
        best = np.square(ours(scheme, measured[:few])[1]).sum(axis=1)
        header(
            f"N = {len(scheme)}",
            "Voxels",
            "ms a voxel",
            "σ² error, %",
            "S0 error, %",
            "Weights' error × 100",
            "−2 log L less ours",
        )
        methods = [
            (
                name,
                few,
                lambda rows, fit=fit, scheme=scheme: map(
                    np.array, zip(*(fit(Voxel(scheme, y)) for y in rows), strict=True)
                ),
            )
            for name, fit in ROWS.items()
        ]
        for name, count, fit in [
            *methods,
            *(("bids_mcm", n, partial(ours, scheme)) for n in (few, MANY)),
        ]:
            started = time.process_time()
            amplitudes, residuals = fit(measured[:count])
            spent = time.process_time() - started
            s0 = amplitudes.sum(axis=1)
            sse = np.square(residuals).sum(axis=1)
            figures = (
                f"{1000 * spent / count:.3g}",
                f"{100 * (sse.mean() / len(scheme) / SIGMA**2 - 1):.2f}",
                f"{100 * (s0.mean() - 1):.2f}",
                f"{100 * np.square(amplitudes / s0[:, None] - WEIGHTS).sum(axis=1).mean():.2f}",
                f"{len(scheme) * np.log(sse[:few] / best).mean():.4f}",
            )
            print(f"| {name} | {count:,} | {' | '.join(figures)} |", flush=True)


if __name__ == "__main__":
    main()
