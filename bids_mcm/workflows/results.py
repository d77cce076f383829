"""A run's fit as files: what it is made from, writing it, and reading it back."""

import hashlib
from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from bids_mcm.compute.runner import Maps
from bids_mcm.core.mixture import Array
from bids_mcm.errors import CannotCreateError
from bids_mcm.io.derivatives import MapWriter, sidecar
from bids_mcm.io.records import Draft, Record, digest
from bids_mcm.io.scan import Scan
from bids_mcm.io.series import Series
from bids_mcm.models.model import Model
from bids_mcm.settings import FitSettings
from bids_mcm.store.names import Names


@dataclass(frozen=True)
class Result:
    """Where one run's analysis lies. Each step of it has a record."""

    names: Names

    def record(self, step: str = "fit") -> Record:
        return Record(self.names.root, self.names.record(step))

    def dependants(self) -> tuple[Record, ...]:
        """The records of all that was derived from this fit."""
        fit = self.names.record("fit")
        stem = fit.name.removesuffix("fit.json")
        later = [path for path in fit.parent.glob(stem + "*.json") if "_" not in path.name[len(stem) :] and path != fit]
        if old := self.record().read():  # pooled repeats go by another name
            identity = digest([old["MadeFrom"], old["Version"]])
            for path in (*fit.parent.glob("*_repeats.json"), *fit.parent.glob("*_tests.json")):
                if identity in Record(self.names.root, path).read().get("MadeFrom", {}).get("the fits", ()):
                    later.append(path)
        return tuple(Record(self.names.root, path) for path in sorted(set(later)))


def ingredients(series: Series, settings: FitSettings) -> dict[str, Any]:
    """All that decides the maps."""
    return {"Inputs": series.digests, "Settings": asdict(settings) | (series.raw or series).settings.choices}


def mask_digest(mask: Array, affine: Array) -> str:
    return digest([hashlib.sha256(np.packbits(mask).tobytes()).hexdigest(), mask.shape, affine.round(4).tolist()])


def fits_of_source(names: Names) -> Iterator[tuple[Result, dict[str, Any]]]:
    """Every analysis of this source, with its record's content. They share a mask and a prepared image."""
    for path in names.all_records("fit"):
        if content := Record(names.root, path).read():
            yield Result(replace(names, model=content["Model"], selection=content["Selection"])), content


def rivals(result: Result, scan: Scan, force: bool) -> tuple[Record, ...]:
    """Other analyses of this source that its new mask file would belie. They go only with `force`."""
    mask = mask_digest(scan.voxels.mask, scan.series.grid.affine)
    found: list[Record] = []
    for other, content in fits_of_source(result.names):
        if other != result and content["Mask"] != mask:
            if content["Finished"] and not force:
                raise CannotCreateError(
                    f"{result.names.mask} belongs to an analysis with --selection {content['Selection']} of other "
                    "voxels. Use another output folder, or --force to replace that analysis."
                )
            found += [*other.dependants(), other.record()]
    return tuple(found)


def write_fit(
    draft: Draft, names: Names, scan: Scan, model: Model, maps: Maps, parameters: Mapping[str, Any], warnings: list[str]
) -> None:
    grid, mask, run = scan.series.grid, scan.voxels.mask, scan.series.run
    sources = [part.dataset.uri(part.image) for part in run.parts]
    place = {"Sources": sources} | ({"SpatialReference": sources[0]} if "space" in run.entities else {})
    common = {
        "Model": {
            "Description": f"{model.description}, with 0 to {maps['vf'].shape[1]} fascicles",
            "Parameters": parameters,
        },
        **place,
        "Input": scan.record,
        "Warnings": warnings,
    }
    files = {name: values for name, values in maps.items() if name not in ("directions", "isotropic")}
    files["peaks"] = (maps["directions"] * maps["vf"][..., None]).reshape(len(scan.voxels), -1)
    files = {name: values.reshape(len(values), -1) if values.ndim > 2 else values for name, values in files.items()}
    files["vfiso"] = np.minimum(maps["isotropic"].sum(axis=1), 1)
    if len(model.isotropic) > 1:
        files |= {f"vf{name}": values for name, values in zip(model.isotropic, maps["isotropic"].T, strict=True)}
    writer = MapWriter(draft, grid, mask, common)
    for name, values in files.items():
        writer.parameter(names.map(name), name, values)
    fields = {"Description": "The voxels that were fitted.", "Type": "ROI" if scan.series.settings.mask else "Brain"}
    MapWriter(draft, grid, mask, place).described(names.mask, np.ones(len(scan.voxels), np.uint8), fields)
    draft.shared |= {names.mask, sidecar(names.mask)}
    draft.notes |= {
        "Entities": names.entities,
        "Model": names.model,
        "Selection": names.selection,
        "Mask": mask_digest(mask, grid.affine),
        "GradDev": scan.series.settings.grad_dev and str(run.user_file(scan.series.settings.grad_dev).resolve()),
        "Maps": sorted(files),
        "Sidecar": common,
    }
