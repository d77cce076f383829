"""One fanning bundle in each voxel, simulated with no code of the fitted models."""

import numpy as np

from bids_mcm.scheme import Scheme, hemisphere


def fans(count: int, scheme: Scheme, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Noise-free signals (count, volumes) with S0 = 1, and each bundle's axis.

    Axons follow Bingham's density exp(κ(n·μ)² + β(n·ν)²) with κ from 3 to 16. Half of the bundles are round
    (Watson's, β = 0), and the rest have β up to 2κ/3. An axon is a stick in a zeppelin of the usual tortuosity.
    """
    axons, b = hemisphere(1000), scheme.bvals / 1000
    along = np.square(axons @ scheme.bvecs.T).astype(np.float32)
    frames = np.linalg.qr(rng.normal(size=(count, 3, 3)))[0]
    kappa = rng.uniform(3, 16, (count, 1))
    beta = kappa * rng.uniform(0, 2 / 3, (count, 1)) * (rng.random((count, 1)) < 0.5)
    density = np.exp(kappa * np.square(frames[:, 0] @ axons.T) + beta * np.square(frames[:, 1] @ axons.T))
    density /= density.sum(axis=1, keepdims=True)
    tissues = [(intra, d) for intra in np.linspace(0.3, 0.8, 6) for d in (1.7, 2.0, 2.3)]
    kind, signals = rng.integers(len(tissues), size=count), np.empty((count, len(b)))
    for index, (intra, d) in enumerate(tissues):
        axon = np.exp(-b * d * along) * (intra + (1 - intra) * np.exp(-b * d * (1 - intra) * (1 - along)))
        signals[kind == index] = density[kind == index] @ axon
    return signals, frames[:, 0]
