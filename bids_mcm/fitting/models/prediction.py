"""The signal that a finished fit's maps stand for."""

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, wave_vectors
from bids_mcm.fitting.models.model import Model
from bids_mcm.utils.arrays import Array, take_rows
from bids_mcm.utils.compute.runner import Maps


def predict(
    model: Model, maps: Maps, scheme: Scheme, rows: slice | Array, warps: Array | None = None
) -> Array:
    """Predict the noise-free signal of a fitted model on a gradient scheme.

    Parameters
    ----------
    model : Model
        The compartment model that was fitted.
    maps : dict of ndarray
        The result of `fit_voxels`, with one row for each voxel.
    scheme : Scheme
        The b-values and gradient directions, which need not be those of the fit.
    rows : slice or ndarray
        The voxels to predict, as an index into the maps.
    warps : ndarray, shape (rows, 3, 3), optional
        Each voxel's matrix from nominal to true gradients, for gradient non-linearity.

    Returns
    -------
    ndarray, shape (rows, volumes)
        The signal in the image's units.
    """
    needed = ("isotropic", "vf", "directions", *model.map_names)
    answer = model.from_maps({name: take_rows(maps[name], rows) for name in needed})
    signal = model.mixture(answer.count).predict(wave_vectors(scheme), model.pack(answer), warps)
    return np.asarray(signal * maps["s0"][rows, None])
