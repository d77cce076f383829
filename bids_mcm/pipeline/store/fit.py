"""A finished fit, read back for the steps that build on it."""

import os
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_mcm.fitting.acquisition.scheme import SHELL_GAP
from bids_mcm.fitting.calibration import Calibration
from bids_mcm.fitting.estimator import Estimator, calibrate, fitted_model
from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.parameters import Parameters
from bids_mcm.fitting.tensors import low_b_tensors
from bids_mcm.io.digests import digest, file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image, read_labels, read_mask
from bids_mcm.io.lesions import find_lesion
from bids_mcm.io.runs import Run
from bids_mcm.io.scan import Scan, load_scan
from bids_mcm.io.series import ECHO_TIME_STEP, Series, open_series
from bids_mcm.io.transforms import find_acpc_transform, find_segmentation
from bids_mcm.pipeline.store.fit_record import FitNotes, fit_record
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.preprocessed import preprocessed_series
from bids_mcm.pipeline.store.records import Entry, Record, differences
from bids_mcm.pipeline.store.step import Job
from bids_mcm.preprocess.masks import white_matter_mask
from bids_mcm.tracts.lesions import FLUID
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.journal import already_said
from bids_mcm.utils.plain import Plain, from_json
from bids_mcm.utils.settings import FitSettings, ReadSettings

# Inputs that need not be there any more, because the outputs hold their effect.
USED_UP = dict.fromkeys(("the mask", "the region", "the timings"))


class Ingredients(Plain, frozen=True):
    """The input digests, settings and calibration that a fit or a ranking was made from."""

    inputs: dict[str, str | list[str] | None]
    settings: dict[str, object]
    calibration: Calibration | None = None


def split_peaks(peaks: Array) -> tuple[Array, Array]:
    """Split peaks (voxels, 3L) into fractions (voxels, L) and unit directions (voxels, L, 3).

    Each of the L peaks is a fascicle's direction multiplied by its fraction. An absent fascicle has
    a fraction of 0 and a direction of zeros.
    """
    vectors = peaks.reshape(len(peaks), -1, 3)
    lengths = np.linalg.norm(vectors, axis=2)
    return lengths, vectors / np.maximum(lengths, 1e-30)[..., None]


def _tensor_file(names: Names) -> Path:
    """Return the path of the .npy file in which a fit keeps its diffusion tensors."""
    return names.record("tensors").with_suffix(".npy")


def add_tensors(draft: Draft, names: Names, elements: Array) -> None:
    """Keep a fit's (voxels, 6) tensors, so that the registration need not read the scan."""

    def write(path: Path) -> None:
        with path.open("wb") as file:
            np.save(file, elements)

    draft.add(_tensor_file(names), write)


def place_of_grad_dev(series: Series, names: Names) -> str | None:
    """Return the path of --grad-dev relative to the output folder, or None if it was not given.

    A relative path stays valid if both are moved together.
    """
    given = series.settings.grad_dev
    return given and os.path.relpath(series.run.user_file(given).resolve(), names.root.resolve())


def reopen(
    run: Run, names: Names, made_from: Ingredients, mask: Path, given: str | None, noted: str | None
) -> Series:
    """Open a run with the settings and the `mask` with which a stored result was made.

    Any image of gradient non-linearity is sought where --grad-dev is `given` now and where the
    record `noted` it, and is recognised by its checksum.
    """
    places = ([run.user_file(given)] if given else []) + (
        [names.root.resolve() / noted] if noted else []
    )
    wanted = made_from.inputs["the gradient deviations"]
    grad_dev = next(
        (str(file) for file in places if file.is_file() and file_digest(file) == wanted), None
    )
    if noted and not grad_dev:
        raise DataError(
            "the gradient deviations that were used are no longer at "
            f"{os.path.normpath(places[-1])}. Name that file with --grad-dev"
        )
    reading = replace(
        from_json(made_from.settings, ReadSettings), mask=str(mask), grad_dev=grad_dev
    )
    with already_said():
        series = open_series(run, reading)
    return preprocessed_series(series, names) if reading.preprocess else series


def changed_inputs(made_from: Ingredients, series: Series) -> list[str]:
    """Name the inputs of a run, such as its image or gradients, that changed since a result was
    made.

    Those in `USED_UP`, such as the mask, are ignored.
    """
    return differences(made_from.inputs | USED_UP, series.digests | USED_UP)


@dataclass(frozen=True)
class StoredFit:
    """One run's finished fit, read from the output folder on demand.

    Settings come from the record, not from the present command line, and no large array is kept.
    `grad_dev` is the present --grad-dev, in case the file has moved since the fit. `lesions` and
    `lesion_space` are the options of those names.
    """

    run: Run
    names: Names
    grad_dev: str | None = None
    lesions: str | None = None
    lesion_space: str = "auto"

    def __reduce__(self) -> tuple[type, tuple[object, ...]]:
        """Pickle the fit for a cluster's worker without its cached values."""
        return StoredFit, (self.run, self.names, self.grad_dev, self.lesions, self.lesion_space)

    @cached_property
    def record(self) -> Record[FitNotes]:
        """The JSON record that lists the fit's files and what they were made from."""
        return fit_record(self.names)

    @cached_property
    def notes(self) -> FitNotes:
        """The fit's stored metadata: its model, the names of its maps, and its sidecar."""
        return self.record.notes()

    @cached_property
    def entry(self) -> Entry:
        """The fit's stored version, inputs and files.

        It raises DataError if the run is not fitted.
        """
        entry = self.record.entry()
        if not entry:
            raise DataError("it has not been fitted")
        return entry

    @cached_property
    def made_from(self) -> Ingredients:
        """The input digests, settings and calibration of the fit."""
        return from_json(self.entry.made_from, Ingredients)

    @property
    def parameters(self) -> Parameters:
        """The options and learnt values that the sidecars record."""
        return self.notes.sidecar.model.parameters

    @property
    def settings(self) -> FitSettings:
        """The settings that would repeat this fit, with any measured diffusivities as
        fixed values.
        """
        given = from_json(self.made_from.settings, FitSettings)
        measured = self.parameters.measured_diffusivities
        return replace(
            given,
            diffusivities={**(measured.values if measured else {}), **given.diffusivity_bounds},
        )

    @cached_property
    def series(self) -> Series:
        """The run's headers and gradients, opened with the fit's own mask and preprocessing."""
        return reopen(
            self.run,
            self.names,
            self.made_from,
            self.names.mask,
            self.grad_dev,
            self.notes.grad_dev,
        )

    @property
    def echo_time(self) -> float:
        """The run's longest echo time in seconds, or 0 if none is given.

        It serves to tell whether two runs share a protocol.
        """
        return float(self.series.echo_time_steps.max()) * ECHO_TIME_STEP

    def shares_protocol(self, other: "StoredFit") -> bool:
        """Return whether two runs have the same b-values, in any order, and the same voxel size."""
        ours, theirs = (np.sort(fit.series.scheme.bvals) for fit in (self, other))
        same_voxels = np.allclose(
            np.sort(self.grid.spacing), np.sort(other.grid.spacing), rtol=0.05
        )
        return (
            same_voxels
            and len(ours) == len(theirs)
            and np.allclose(ours, theirs, rtol=0.05, atol=SHELL_GAP)
        )

    def check(self) -> None:
        """Raise DataError unless the files are whole and the inputs are those that were fitted."""
        if damage := self.record.damage():
            raise DataError(damage)
        if changes := changed_inputs(self.made_from, self.series):
            raise DataError(f"{', '.join(changes)} changed since it was fitted")

    def scan(self, job: Job) -> Scan:
        """Read the run's fitted voxels again, without repeating its warnings."""
        with already_said():
            return load_scan(self.series, job.runner, job.mem_mb)

    def estimator(self, scan: Scan, calibration: Calibration | None = None) -> Estimator:
        """Rebuild the model, noise map and priors that gave this fit, so that voxels can be
        refitted.

        Another `calibration`, such as a study's, replaces the scan's own priors.
        """
        with already_said():
            return calibrate(
                scan.voxels, self.settings, scan.runner, calibration or self.made_from.calibration
            )

    @cached_property
    def model(self) -> Model:
        """The compartment model that the maps belong to."""
        with already_said():
            return fitted_model(self.series.scheme, self.settings, self.parameters)

    @cached_property
    def grid(self) -> Grid:
        """The grid of the run and its maps."""
        return open_image(self.names.mask).grid

    def mask(self) -> Array:
        """Read the mask of the fitted voxels, with shape (X, Y, Z)."""
        return read_mask(self.names.mask, self.grid)

    @cached_property
    def lesion_file(self) -> Path | None:
        """The run's lesion mask from --lesions or from the dataset, or None. People without a
        lesion need no file.
        """
        if not self.lesions:
            return find_lesion(self.run.parts[0])
        path = self.run.user_file(self.lesions)
        return path if path.exists() or path.is_symlink() else None

    @cached_property
    def mask_digests(self) -> dict[str, str | None]:
        """The checksums of the lesion mask and the segmentation, whose change outdates
        later steps.
        """
        lesion = self.lesion_file
        segmentation = find_segmentation(self.run.parts[0])
        return {
            "the lesion": self._lesion_digest(lesion) if lesion else None,
            "the segmentation": file_digest(segmentation) if segmentation else None,
        }

    def _lesion_digest(self, lesion: Path) -> str:
        """Return a checksum of a lesion mask and of all that decides where it lies."""
        matrix = find_acpc_transform(self.run.parts[0])
        return digest(
            [file_digest(lesion), lesion.name, self.lesion_space, matrix and file_digest(matrix)]
        )

    def map(self, name: str) -> Array:
        """Read one of the fit's maps as (X, Y, Z) in RAS+ order, with a fourth axis for several
        volumes.
        """
        volumes = open_image(self.names.map(name)).read()
        return volumes[..., 0] if volumes.shape[-1] == 1 else volumes

    def rows(self, name: str, mask: Array) -> Array:
        """Read one of the fit's maps in the voxels of a mask, as (voxels,) or (voxels, volumes)."""
        image = open_image(self.names.map(name))
        rows = image.read_rows(mask)
        return rows[:, 0] if len(image.grid.header.get_data_shape()) == 3 else rows

    def answer(self, mask: Array, model: Model | None = None) -> Maps:
        """Read the fitted model's fractions, directions, S0 and other parameters in the voxels of a
        mask.
        """
        model = model or self.model
        maps = {name: self.rows(name, mask) for name in ("vf", "s0", *model.map_names)}
        parts = model.isotropic if len(model.isotropic) > 1 else ["iso"]
        isotropic = np.column_stack([self.rows(f"vf{name}", mask) for name in parts])
        return maps | {
            "isotropic": isotropic,
            "directions": split_peaks(self.rows("peaks", mask))[1],
        }

    def tensors(self, job: Job) -> Array:
        """Return the (voxels, 6) diffusion tensors of the mask, in µm²/ms and world axes."""
        if _tensor_file(self.names).exists():
            elements = np.load(_tensor_file(self.names))
        else:  # Fits before format version 5 did not keep them.
            elements = low_b_tensors(self.scan(job).voxels, job.runner)["elements"]
        return np.asarray(elements, np.float32)

    def fluid(self) -> Array:
        """Mark the voxels (X, Y, Z) whose mean diffusivity is that of fluid."""
        return np.asarray(self.map("md") > FLUID)

    def t1_like(self) -> Array:
        """Make an image (X, Y, Z) with dark fluid, grey cortex and bright white matter.

        It comes from the maps of FA and MD, which no bias field and no compartment model affects.
        """
        tissue = np.exp(-1000 * np.maximum(self.map("md"), 0))
        mask = self.mask()
        tissue /= np.median(tissue[mask])
        return mask * np.minimum(tissue, 1.1) * (1 + 0.7 * np.minimum(self.map("fa"), 0.45))

    def test_mask(self, user_mask: str | None, vfiso: Array | None = None) -> Array:
        """Mark the voxels (X, Y, Z) to test: those fitted within the user's mask, or else white
        matter.

        `vfiso` (X, Y, Z) replaces the fit's own isotropic fraction in finding white matter.
        """
        mask = self.mask()
        if user_mask:
            return mask & read_mask(self.run.user_file(user_mask), self.grid)
        fraction = 1 - (self.map("vfiso") if vfiso is None else vfiso)
        if file := find_segmentation(self.run.parts[0]):
            # Tools number the tissues differently, so the data say which label is white matter.
            labels = read_labels(file, self.grid)
            present = [label for label in np.unique(labels[mask]) if label > 0]
            white = max(
                present, key=lambda label: fraction[mask & (labels == label)].mean(), default=-1
            )
            return mask & (labels == white)
        return white_matter_mask(fraction, mask)
