"""Write Anima's multi-compartment format: an XML file, and NRRD vector images in LPS axes."""

from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

from bids_mcm.core.linear import outer
from bids_mcm.fitting.models.model import Candidate, Model
from bids_mcm.fitting.models.multi_tensor import tensors
from bids_mcm.io.compression import write_gzip
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.grid import Grid
from bids_mcm.io.transforms import RAS_TO_LPS
from bids_mcm.utils.arrays import Array

# From our xx, yy, zz, yz, xz, xy to its xx, xy, yy, xz, yz, zz, and from RAS to LPS.
TENSOR_ORDER = [0, 5, 1, 4, 3, 2]
TENSOR_SIGNS = np.array([1, 1, 1, -1, -1, 1], np.float32)
IDENTITY = np.array([1, 1, 1, 0, 0, 0], np.float32)
TO_MM2_PER_S = 1e-3
# In µm²/ms. Anima averages the logarithms of tensors, so even its sticks have a radial diffusivity.
LEAST_RADIAL = 0.01
Value = Callable[[str], Array]


def write_anima(writer: MapWriter, path: Path, model: Model, answer: Candidate) -> None:
    """Export a fitted model in Anima's multi-compartment format, with diffusivities in mm²/s.

    Parameters
    ----------
    writer : MapWriter
        Provides the image grid and the mask, and stages the files.
    path : Path
        The XML file. The NRRD images go in a folder of the same name without the extension.
    model : Model
        The compartment model that was fitted.
    answer : Candidate
        The fitted parameters, with one row for each voxel of the mask. Its amplitudes must be
        signal fractions.
    """
    compartments = [*_isotropic(model, answer), *_fascicles(model, answer)]
    root = ElementTree.Element("Model")
    positions = writer.grid.file_positions(writer.mask)

    def add(parent: ElementTree.Element, tag: str, ending: str, rows: Array) -> None:
        """Stage one NRRD image of the model, and name it in the XML element `parent`."""
        name = ElementTree.SubElement(parent, tag).text = f"{path.stem}_{ending}.nrrd"
        writer.draft.add(
            path.with_suffix("") / name,
            partial(_write, grid=writer.grid, positions=positions, rows=rows),
        )

    add(root, "Weights", "weights", np.column_stack([weight for _, weight, _ in compartments]))
    for number, (kind, weight, values) in enumerate(compartments):
        element = ElementTree.SubElement(root, "Compartment")
        ElementTree.SubElement(element, "Type").text = kind
        add(element, "FileName", str(number), values * (weight > 0)[:, None])
    ElementTree.indent(root)
    writer.draft.add_text(
        path, '<?xml version="1.0"?>\n' + ElementTree.tostring(root, "unicode") + "\n"
    )


def _isotropic(model: Model, answer: Candidate) -> Iterator[tuple[str, Array, Array]]:
    """Yield each isotropic compartment's type, weight and diffusivity.

    Anima's reader silently needs this order: free, stationary, and then restricted water.
    """
    names = list(model.isotropic)
    kinds = {"free" if "free" in names else names[0]: "FreeWater"} | {
        "stationary": "StationaryWater"
    }
    for name in [name for name in kinds if name in names] + [
        name for name in names if name not in kinds
    ]:
        diffusivity = model.value(answer, str(model.isotropic[name].scalars[0]))
        yield (
            kinds.get(name, "IRWater"),
            answer.isotropic[:, names.index(name)],
            diffusivity[:, :1] * TO_MM2_PER_S,
        )


def _fascicles(model: Model, answer: Candidate) -> Iterator[tuple[str, Array, Array]]:
    """Yield each fascicle's Anima compartment type, its fraction and its parameters."""
    kind, values = _FASCICLES[model.fascicle.__name__](partial(model.value, answer), answer)
    for slot in range(answer.count):
        yield kind, answer.amplitudes[:, slot], values[:, slot]


def _tensor(kind: str, matrices: Array) -> tuple[str, Array]:
    """Return `kind` and the tensors (..., 6) in Anima's element order, LPS axes and mm²/s."""
    return kind, matrices[..., TENSOR_ORDER] * TENSOR_SIGNS * TO_MM2_PER_S


def _symmetric(
    kind: str, answer: Candidate, axial: Array, radial: Array | float
) -> tuple[str, Array]:
    """Convert fascicles with these axial and radial diffusivities to Anima's tensor elements."""
    along = outer(answer.axes)
    across = np.maximum(radial, LEAST_RADIAL, dtype=np.float32)
    return _tensor(kind, along * axial[..., None] + (IDENTITY - along) * across[..., None])


def _dispersed(kind: str, answer: Candidate, *values: Array) -> tuple[str, Array]:
    """Return `kind` and Anima's parameters of a dispersed fascicle: its LPS direction, then
    `values`.
    """
    return kind, np.dstack([answer.axes * RAS_TO_LPS, *values])


_FASCICLES: dict[str, Callable[[Value, Candidate], tuple[str, Array]]] = {
    "stick": lambda value, answer: _symmetric("Stick", answer, value("diffusivity"), 0.0),
    "zeppelin": lambda value, answer: _symmetric(
        "Zeppelin", answer, value("axial"), value("radial")
    ),
    "tensor": lambda value, answer: _tensor("Tensor", tensors(answer)),
    "watson": lambda value, answer: _dispersed(
        "NODDI", answer, value("dispersion"), value("intra"), value("axial") * TO_MM2_PER_S
    ),
    "ddi": lambda value, answer: _dispersed(
        "DDI",
        answer,
        1 / np.tan(np.pi / 2 * value("dispersion")),
        value("axial") * TO_MM2_PER_S,
        value("intra"),
    ),
}


def _write(path: Path, grid: Grid, positions: Array, rows: Array) -> None:
    """Write a gzipped NRRD vector image in LPS axes, as Anima reads it.

    `rows` (voxels, components) go to the flat indices `positions`, and other voxels are 0.
    """

    def vector(values: Array) -> str:
        return "(" + ",".join(f"{value + 0:.17g}" for value in values * RAS_TO_LPS) + ")"

    *steps, origin = grid.stored_affine[:3].T
    header = {
        "type": "double",
        "dimension": 4,
        "space": "left-posterior-superior",
        "sizes": " ".join(map(str, (rows.shape[1], *grid.stored_shape))),
        "space directions": " ".join(["none", *map(vector, steps)]),
        "kinds": "vector domain domain domain",
        "endian": "little",
        "encoding": "gzip",
        "space origin": vector(origin),
    }
    data = np.zeros((np.prod(grid.stored_shape), rows.shape[1]), "<f8")
    data[positions] = rows
    text = "NRRD0004\n" + "".join(f"{key}: {value}\n" for key, value in header.items()) + "\n"
    with path.open("wb") as file:
        file.write(text.encode())
        write_gzip(file, data.tobytes())
