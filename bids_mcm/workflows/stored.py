"""A finished fit, read back for the steps that build on it."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from bids_mcm.compute.runner import Maps, Runner
from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.estimate.fitting import Prepared, prepare
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image, read_labels, read_mask
from bids_mcm.io.records import Record, differences, digest
from bids_mcm.io.runs import Run
from bids_mcm.io.scan import Scan, load_scan
from bids_mcm.io.series import Series, open_series
from bids_mcm.io.transforms import find_segmentation
from bids_mcm.journal import already_said
from bids_mcm.models.identify import choose_model
from bids_mcm.models.model import Model
from bids_mcm.preprocess.masks import white_matter_mask
from bids_mcm.scheme import SHELL_GAP
from bids_mcm.settings import FitSettings, ReadSettings
from bids_mcm.store.names import Names
from bids_mcm.workflows.prepared import prepared_series
from bids_mcm.workflows.results import Result, ingredients

# Inputs whose effect the fit's own files hold.
USED_UP = {"the mask": None, "the region": None}


def split_peaks(peaks: Array) -> tuple[Array, Array]:
    """Rows of peaks as their lengths and their unit vectors."""
    vectors = peaks.reshape(len(peaks), -1, 3)
    lengths = np.linalg.norm(vectors, axis=2)
    return lengths, vectors / np.maximum(lengths, 1e-30)[..., None]


@dataclass(frozen=True)
class Stored:
    """Settings come from the record, not from the present command line. No large array is kept."""

    run: Run
    names: Names

    def record(self, step: str = "fit") -> Record:
        return Result(self.names).record(step)

    @cached_property
    def content(self) -> dict[str, Any]:
        return self.record().read()

    @property
    def identity(self) -> str:
        return digest([self.content["MadeFrom"], self.content["Version"]])

    @property
    def parameters(self) -> dict[str, Any]:
        return self.content["Sidecar"]["Model"]["Parameters"]

    def _settings(self, kind: Any) -> Any:
        known = {field.name for field in fields(kind)}
        return kind(**{name: value for name, value in self.content["MadeFrom"]["Settings"].items() if name in known})

    @property
    def settings(self) -> FitSettings:
        """With the diffusivities that were measured in a region as if they were given."""
        given, measured = self._settings(FitSettings), self.parameters.get("MeasuredDiffusivities", {})
        return replace(given, diffusivities=measured.get("Values", {}) | given.diffusivity_bounds)

    @cached_property
    def series(self) -> Series:
        reading = replace(self._settings(ReadSettings), mask=str(self.names.mask), grad_dev=self.content["GradDev"])
        with already_said():
            series = open_series(self.run, reading)
        return prepared_series(series, self.names) if reading.preprocess else series

    def shares_protocol(self, other: "Stored") -> bool:
        """The same shells, in any order, at the same resolution."""
        ours, theirs = (np.sort(stored.series.scheme.bvals) for stored in (self, other))
        same_voxels = np.allclose(np.sort(self.grid.spacing), np.sort(other.grid.spacing), rtol=0.05)
        return same_voxels and len(ours) == len(theirs) and np.allclose(ours, theirs, rtol=0.05, atol=SHELL_GAP)

    def check_inputs(self) -> None:
        made_from, now = self.content["MadeFrom"]["Inputs"], ingredients(self.series, self.settings)["Inputs"]
        if changed := differences(made_from | USED_UP, now | USED_UP):
            raise DataError(f"{', '.join(changed)} changed since it was fitted")

    def scan(self, runner: Runner, limit_mb: int | None) -> Scan:
        with already_said():
            return load_scan(self.series, runner, limit_mb)

    def prepared(self, scan: Scan) -> Prepared:
        with already_said():
            return prepare(scan.voxels, self.settings, scan.runner)

    @cached_property
    def grid(self) -> Grid:
        return open_image(self.names.mask).grid

    def mask(self) -> Array:
        return read_mask(self.names.mask, self.grid)

    def map(self, name: str) -> Array:
        """Upright, with a last axis only if it has several volumes."""
        volumes = open_image(self.names.map(name)).read()
        return volumes[..., 0] if volumes.shape[-1] == 1 else volumes

    @cached_property
    def model(self) -> Model:
        with already_said():
            return choose_model(self.series.scheme, self.settings)

    def rows(self, name: str, mask: Array) -> Array:
        """A map's values in the voxels of a mask."""
        image = open_image(self.names.map(name))
        rows = image.read_rows(mask)
        return rows[:, 0] if len(image.grid.header.get_data_shape()) == 3 else rows

    def answer(self, mask: Array) -> Maps:
        """The maps that make up the final model, as the fit returned them."""
        model = self.model
        maps = {name: self.rows(name, mask) for name in ("vf", "s0", *model.map_names)}
        parts = model.isotropic if len(model.isotropic) > 1 else ["iso"]
        isotropic = np.column_stack([self.rows(f"vf{name}", mask) for name in parts])
        return maps | {"isotropic": isotropic, "directions": split_peaks(self.rows("peaks", mask))[1]}

    def test_mask(self, user_mask: str | None) -> Array:
        """The fitted voxels within the user's mask, else within white matter."""
        mask = self.mask()
        if user_mask:
            return mask & read_mask(self.run.user_file(user_mask), self.grid)
        fraction = 1 - self.map("vfiso")
        if file := find_segmentation(self.run.parts[0]):
            # Tools number the tissues differently, so the data say which label is white matter.
            labels = read_labels(file, self.grid)
            present = [label for label in np.unique(labels[mask]) if label > 0]
            return mask & (
                labels == max(present, key=lambda label: fraction[mask & (labels == label)].mean(), default=-1)
            )
        return white_matter_mask(fraction, mask)
