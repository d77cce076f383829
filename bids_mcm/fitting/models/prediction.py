"""The signal that a finished fit's maps stand for."""

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme, wave_vectors
from bids_mcm.fitting.models.model import Model
from bids_mcm.utils.arrays import Array, take_rows
from bids_mcm.utils.compute.runner import Maps


def predict(
    model: Model, maps: Maps, scheme: Scheme, rows: slice | Array, warps: Array | None = None
) -> Array:
    """Predict the noise-free signal of some `rows` of a fit's maps on a gradient scheme.

    The result has shape (rows, volumes) and the image's units. `warps` (rows, 3, 3) are the
    matrices from nominal to true gradients.
    """
    needed = ("isotropic", "vf", "directions", *model.map_names)
    answer = model.from_maps({name: take_rows(maps[name], rows) for name in needed})
    signal = model.mixture(answer.count).predict(wave_vectors(scheme), model.pack(answer), warps)
    return np.asarray(signal * maps["s0"][rows, None])
