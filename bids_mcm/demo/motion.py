"""A simulated head that moves between volumes."""

import numpy as np
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mcm.demo.tissue import SimulatedTissue, signal
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.utils.arrays import Array


def random_motion(count: int, degrees: float, mm: float, rng: np.random.Generator) -> Array:
    """Draw rigid transforms (count, 4, 4) of up to these degrees and mm.

    The first is the identity.
    """
    vectors = rng.normal(size=(2, count, 3))
    vectors *= rng.random((2, count, 1)) / np.linalg.norm(vectors, axis=2, keepdims=True)
    matrices = np.tile(np.eye(4), (count, 1, 1))
    matrices[1:, :3, :3] = Rotation.from_rotvec(degrees * vectors[0, 1:], degrees=True).as_matrix()
    matrices[1:, :3, 3] = mm * vectors[1, 1:]
    return matrices


def moved_scan(tissue: SimulatedTissue, affine: Array, scheme: Scheme, motion: Array) -> Array:
    """Simulate a noise-free scan (X, Y, Z, N) of a head that moves between volumes.

    `motion` has shape (N, 4, 4). In volume k the tissue from world point x lies at motion[k] · x.
    The scanner's gradients stay fixed, so they turn relative to the tissue.
    """
    felt = np.linalg.solve(motion[:, :3, :3], scheme.bvecs[..., None])[..., 0]
    length = np.maximum(np.linalg.norm(felt, axis=1, keepdims=True), 1e-9)
    still = signal(tissue, Scheme(scheme.bvals, felt / length), radial=0.5)
    to_still = np.linalg.inv(motion @ affine) @ affine
    return np.stack(
        [ndimage.affine_transform(still[..., k], matrix) for k, matrix in enumerate(to_still)],
        axis=-1,
    )


def on_one_hemisphere(scheme: Scheme, axis: int) -> Scheme:
    """Flip each gradient to the positive side of an axis.

    As in most scanners' tables, the gradients then average to about half a unit along that axis.
    """
    return Scheme(scheme.bvals, scheme.bvecs * np.where(scheme.bvecs[:, [axis]] < 0, -1, 1))


def eddy_currents(scheme: Scheme, strength: float) -> Array:
    """Return each volume's distortion by eddy currents, as affine matrices (N, 4, 4).

    A point r moves along y by strength · (g · r), where the strongest gradient g has length 1.
    """
    matrices = np.tile(np.eye(4), (len(scheme), 1, 1))
    matrices[:, 1, :3] += (
        strength * scheme.bvecs * np.sqrt(scheme.bvals / scheme.bvals.max())[:, None]
    )
    return matrices
