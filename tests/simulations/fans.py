"""Bundles that fan, simulated with no code of the fitted models.

Signals are noise-free, with S0 = 1.
"""

import numpy as np

from bids_mcm.demo.phantom import phantom
from bids_mcm.fitting.acquisition.scheme import Scheme, hemisphere


def fans(count: int, scheme: Scheme, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """One wide fan in each voxel, with κ from 3 to 16: signals (count, volumes), and each fan's
    axis.
    """
    axes = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0][:, 0]
    return _bundles(axes, rng.uniform(3, 16, (count, 1)), (0.3, 0.8), scheme, rng), axes


def crossing_fans(
    side: int, scheme: Scheme, rng: np.random.Generator, intra: tuple[float, float], water: float
) -> tuple[np.ndarray, np.ndarray]:
    """One to three bundles with κ from 8 to 30, beside a share of free water: signals and peaks on
    a grid.
    """
    tissue = phantom((side, side), rng, [(1, 0), (1, 0), (2, 90), (2, 70), (2, 55), (3, 90)])
    shares = tissue.fractions / tissue.fractions.sum(axis=-1, keepdims=True)
    there = shares > 0
    each = np.zeros((*shares.shape, len(scheme)))
    each[there] = _bundles(
        tissue.directions[there], rng.uniform(8, 30, (there.sum(), 1)), intra, scheme, rng
    )
    signals = (1 - water) * (shares[..., None] * each).sum(axis=-2) + water * np.exp(
        -0.003 * scheme.bvals
    )
    return signals, tissue.directions.reshape(*shares.shape[:-1], 9)


def _bundles(
    axes: np.ndarray,
    kappa: np.ndarray,
    intra: tuple[float, float],
    scheme: Scheme,
    rng: np.random.Generator,
) -> np.ndarray:
    """Axons follow Bingham's density exp(κ(n·μ)² + β(n·w)²), with w at right angles to μ.

    Half of the bundles are round (Watson's, β = 0), and the rest have β up to 2κ/3. An axon is a
    stick in a zeppelin of the usual tortuosity, and `intra` is the range of the stick's share.
    """
    axons = hemisphere(1000)
    b = scheme.bvals / 1000
    count = len(axes)
    along = np.square(axons @ scheme.bvecs.T)
    wide = np.cross(axes, rng.normal(size=axes.shape))
    wide /= np.linalg.norm(wide, axis=1, keepdims=True)
    beta = kappa * rng.uniform(0, 2 / 3, (count, 1)) * (rng.random((count, 1)) < 0.5)
    density = np.exp(kappa * np.square(axes @ axons.T) + beta * np.square(wide @ axons.T))
    density /= density.sum(axis=1, keepdims=True)
    tissues = [(share, d) for share in np.linspace(*intra, 6) for d in (1.7, 2.0, 2.3)]
    kind = rng.integers(len(tissues), size=count)
    signals = np.empty((count, len(b)))
    for index, (share, d) in enumerate(tissues):
        axon = np.exp(-b * d * along) * (
            share + (1 - share) * np.exp(-b * d * (1 - share) * (1 - along))
        )
        signals[kind == index] = density[kind == index] @ axon
    return signals
