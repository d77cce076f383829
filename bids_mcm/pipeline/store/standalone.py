"""Read a run's fit from its output folder alone, without the dataset that it was made from."""

from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.fitting.acquisition.voxels import on_grid
from bids_mcm.fitting.estimator import fitted_model
from bids_mcm.fitting.models.model import Model
from bids_mcm.io.derivatives import sidecar
from bids_mcm.io.images import open_image
from bids_mcm.io.text import require_file
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.fit_record import FitNotes
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.journal import already_said
from bids_mcm.utils.plain import to_json


def read_fit(path: Path) -> tuple[Model, Maps, Array, dict[str, Any], Array]:
    """Read the whole fit that the map at `path` belongs to.

    Return the model, the maps with one row per voxel, the mask (X, Y, Z), the parameters and the
    affine. Voxels are in the order of the stored files, and not upright.
    """
    fit = _fit_of(require_file(path))
    with already_said():
        model = _model(fit)
    upright = fit.mask()
    grid = fit.grid
    further = [name for name in fit.notes.maps if name in _FURTHER]
    maps = fit.answer(upright, model) | {name: fit.rows(name, upright) for name in further}
    maps["vf"] = maps["vf"].reshape(len(maps["s0"]), -1)
    mask = grid.as_stored(upright)
    rows = grid.as_stored(on_grid(np.arange(upright.sum()), upright))[mask]
    maps = {
        name: values[rows].astype(np.uint8 if name in ("count", "confidence") else np.float32)
        for name, values in maps.items()
    }
    return model, maps, mask, to_json(fit.parameters), grid.stored_affine


_FURTHER = (
    "count",
    "weights",
    "criterion",
    "confidence",
    "evidence",
    "rmse",
    "sigma",
    "detectionlimit",
)


def _fit_of(path: Path) -> StoredFit:
    """Find the stored fit that a map belongs to, from the records in its participant's log folder.

    Raise DataError if there is none, or if it is incomplete.
    """
    person = next(
        (folder for folder in path.parents if folder.name.startswith("sub-")), path.parent
    )
    for record in (
        Record(person.parent, file, FitNotes) for file in sorted(person.glob("log/*_fit.json"))
    ):
        entry = record.entry()
        if entry and sidecar(path).relative_to(record.root).as_posix() in entry.files:
            if damage := record.damage():
                raise DataError(
                    f"The fit that {path} belongs to is not whole: {damage}. Run the participant "
                    "level again."
                )
            notes = record.notes()
            no_run: Any = None
            return StoredFit(
                no_run, Names(record.root, notes.entities, notes.model, notes.selection)
            )
    if path.name.endswith((".nii", ".nii.gz")):
        open_image(path)
    raise DataError(
        f"{path} is not a map of a run's own fit, in an output folder with its participant's log/ "
        "folder."
    )


def _model(fit: StoredFit) -> Model:
    """Rebuild a fit's model without its scan.

    The protocol decides the model only by whether it has several shells, which the stored
    parameters reveal.
    """
    settings = fit.settings
    parameters = fit.parameters
    for b_values in ([0, 1000, 1000], [0, 1000, 3000]):
        try:
            model = fitted_model(Scheme(b_values, np.eye(3)), settings, parameters)
        except ValueError:  # a given diffusivity that only the other has
            continue
        if list(model.isotropic) == parameters.isotropic_compartments and {*model.map_names} <= {
            *fit.notes.maps
        }:
            return model
    raise DataError(f"{fit.record.path} describes a model that this release does not know.")
