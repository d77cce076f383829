"""Multi-tensor (Commowick et al. 2016): isotropic water and full tensors, fitted by variable
projection.
"""

from collections.abc import Callable, Mapping
from dataclasses import replace

import numpy as np

from bids_mcm.core.linear import eigen, outer
from bids_mcm.fitting.models.model import Candidate, Model, Scalar
from bids_mcm.fitting.models.tensor import frame, tensor
from bids_mcm.fitting.models.tensor_fit import Tensors
from bids_mcm.fitting.models.water import with_identified_water
from bids_mcm.utils.arrays import Array

# c² + s² < 1 keeps the smallest eigenvalue positive.
FLATNESS = Scalar(lower=-0.7, upper=0.7, start=0.0, is_diffusivity=False, prior_spread=0.1)
SCALARS = {
    "axial": Scalar(lower=1.0, upper=3.0, start=1.7, prior_spread=0.25),
    "radial": Scalar(lower=0.005, upper=0.7, start=0.25, prior_spread=0.06),
    "c": FLATNESS,
    "s": FLATNESS,
}
# Between our xx, yy, zz, yz, xz, xy and the maps' xx, yy, zz, xy, xz, yz, which is MRtrix's order.
MAP_ORDER = [0, 1, 2, 5, 4, 3]
_LOGARITHM = [f"log{k}" for k in range(6)]


def multi_tensor(several_shells: bool, selection: str) -> Model:
    """Build the model of isotropic water and one full tensor per fascicle
    (Commowick et al. 2016).
    """
    model = with_identified_water(
        TensorModel("multi-tensor", tensor, tuple(SCALARS), own=SCALARS, projected=True),
        several_shells,
    )
    if not several_shells:  # a tensor's size cannot be separated from its fraction
        return model.unidentified("axial")
    # A flat tensor absorbs a fan in the first pass, which hides the misfit that the priors then
    # bring out.
    return replace(model, least_tolerance=0.005)


class TensorModel(Model):
    """The multi-tensor model, which averages tensors by their logarithms and maps all six
    elements.
    """

    def for_averaging(self, candidate: Candidate) -> Candidate:
        """Replace each tensor by its matrix logarithm, so that their mean is log-Euclidean."""
        logarithm = _apply(lambda values: np.log(np.maximum(values, 1e-6)), tensors(candidate))
        return replace(
            candidate, own=dict(zip(_LOGARITHM, np.moveaxis(logarithm, -1, 0), strict=True))
        )

    def from_averaging(self, candidate: Candidate) -> Candidate:
        """Turn averaged matrix logarithms back into tensors."""
        return _from_tensors(
            candidate,
            _apply(np.exp, np.stack([candidate.own[name] for name in _LOGARITHM], axis=-1)),
        )

    @property
    def map_names(self) -> tuple[str, ...]:
        """The names of the maps that `to_maps` returns."""
        return (*self.shared, "tensor", "tensorfa", "tensormd", "tensorad", "tensorrd")

    def to_maps(self, answer: Candidate) -> dict[str, Array]:
        """Return each fascicle's tensor, FA, MD, AD and RD, with all diffusivities in mm²/s."""
        whole = tensors(answer)
        values, vectors = eigen(whole)
        flat = Tensors(values.reshape(-1, 3), vectors)
        present = answer.amplitudes > 0
        return {name: values * np.float32(1e-3) for name, values in answer.shared.items()} | {
            "tensor": (whole[..., MAP_ORDER] * np.float32(1e-3)).reshape(len(whole), -1),
            "tensorfa": flat.anisotropy.reshape(present.shape) * present,
            "tensormd": flat.mean_diffusivity.reshape(present.shape) / 1000,
            "tensorad": values[..., 0] / 1000,
            "tensorrd": (values[..., 1] + values[..., 2]) / 2000,
        }

    def from_maps(self, maps: Mapping[str, Array]) -> Candidate:
        """Rebuild the fitted parameters from the maps, whose tensors are in mm²/s."""
        whole = 1000 * maps["tensor"].reshape(*maps["vf"].shape, 6)[..., MAP_ORDER]
        shared = {name: 1000 * maps[name] for name in self.shared}
        return _from_tensors(
            Candidate(maps["isotropic"], maps["vf"], maps["directions"], shared, {}), whole
        )


def tensors(candidate: Candidate) -> Array:
    """Compute each fascicle's diffusion tensor from the parameters of a multi-tensor fit.

    The result has shape (voxels, fascicles, 6), in the order xx, yy, zz, yz, xz, xy. It is in
    µm²/ms, and in the same axes as the fitted directions.
    """
    axial, radial, c, s = (candidate.own[name][..., None] for name in SCALARS)
    u, v = frame(candidate.axes)
    mixed = outer(u + v) - outer(u) - outer(v)
    return axial * outer(candidate.axes) + radial * (
        (1 + c) * outer(u) + (1 - c) * outer(v) + s * mixed
    )


def _apply(function: Callable[[Array], Array], matrices: Array) -> Array:
    """Apply a function to the eigenvalues of symmetric matrices, each given by six elements."""
    values, vectors = eigen(matrices)
    return np.asarray(
        sum(function(values[..., k, None]) * outer(vectors[..., k, :]) for k in range(3))
    )


def _from_tensors(candidate: Candidate, matrices: Array) -> Candidate:
    """Convert tensors (voxels, fascicles, 6) to the fit's parameters, and put those in `candidate`.

    They are the principal axis, the axial and mean radial diffusivity, and two numbers for the
    radial asymmetry.
    """
    values, vectors = eigen(matrices)
    axes = vectors[..., 0, :] * np.where(vectors[..., 0, 2:] < 0, np.float32(-1), np.float32(1))
    cosine, sine = (sum(np.moveaxis(each * vectors[..., 1, :], -1, 0)) for each in frame(axes))
    radial = np.maximum((values[..., 1] + values[..., 2]) / 2, 1e-9)
    flatness = (values[..., 1] - values[..., 2]) / (2 * radial)
    own = (
        values[..., 0],
        radial,
        flatness * (cosine * cosine - sine * sine),
        flatness * 2 * cosine * sine,
    )
    return replace(candidate, axes=axes, own=dict(zip(SCALARS, own, strict=True)))
