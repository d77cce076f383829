"""Fit one run, and write its maps."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from bids_mcm.fitting.acquisition.scheme import describe
from bids_mcm.fitting.calibration import Calibration
from bids_mcm.fitting.estimator import Estimator, calibrate, fit_voxels
from bids_mcm.fitting.models.model import Model
from bids_mcm.fitting.tensors import fa_and_md, low_b_tensors, tensor_volumes
from bids_mcm.io.checks.catalogue import notice, say, warn
from bids_mcm.io.checks.fit import check_fit
from bids_mcm.io.derivatives import MapWriter, sidecar, tensor_files
from bids_mcm.io.digests import mask_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.runs import Run
from bids_mcm.io.scan import GradientVerdict, Scan, load_scan
from bids_mcm.io.series import Series, open_series
from bids_mcm.pipeline.participant.steps.preprocessing import advise_preprocessing, preprocessed
from bids_mcm.pipeline.store.fit import Ingredients, StoredFit, add_tensors, place_of_grad_dev
from bids_mcm.pipeline.store.fit_record import (
    FitNotes,
    FitSidecar,
    ModelDescription,
    analyses_of_source,
    fit_record,
)
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.preprocessed import PreprocessingNotes, preprocessing_record
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.rereading import READER, misreading
from bids_mcm.pipeline.store.step import Job, Step, holding
from bids_mcm.preprocess.gradient_check import check_gradients
from bids_mcm.utils.compute.runner import Maps
from bids_mcm.utils.errors import CannotCreateError, DataError
from bids_mcm.utils.journal import Journal, journal
from bids_mcm.utils.plain import changed, to_json
from bids_mcm.utils.settings import FitSettings, ReadSettings

log = logging.getLogger(__name__)


def fit_algorithm(settings: FitSettings) -> int:
    """Return the version of the fitting algorithm. A stored fit of another version is redone."""
    return 4 if settings.selection == "auto" else 1


def can_be_built_on(fit: StoredFit) -> bool:
    """Return whether a stored fit is recent enough to be bootstrapped or refitted by this release.

    Versions 2 and 3 of the default method learnt the same kind of priors as the current one.
    """
    return fit.entry.algorithm in (fit_algorithm(fit.settings), 2, 3)


def fit_run(
    run: Run,
    names: Names,
    reading: ReadSettings,
    settings: FitSettings,
    calibration: Calibration | None,
    job: Job,
    keep: Callable[[Scan], None] | None = None,
) -> bool:
    """Preprocess and fit a run unless that is done, and return whether it was fitted now.

    `keep` is given the scan that was fitted, which saves its caller from reading it again.
    """
    with journal() as said, holding(names.lock):
        step = FitStep(
            preprocessed(open_series(run, reading), names, job),
            names,
            settings,
            calibration,
            said,
            keep,
        )
        if step.update(job):
            return True
        notes = step.record.notes()
        now = changed(notes, grad_dev=place_of_grad_dev(step.series, names), reader=READER)
        if now != notes:
            step.record.amend(now)
    return False


@dataclass(frozen=True)
class FitStep(Step[FitNotes]):
    """The step that fits one run and writes its maps.

    `said` collects the messages about this run, from the opening of its files on.
    """

    series: Series
    names: Names
    settings: FitSettings
    calibration: Calibration | None
    said: Journal
    keep: Callable[[Scan], None] | None = None

    title = "result"

    @property
    def algorithm(self) -> int:
        """The version of the fitting algorithm for these settings. Older fits are redone."""
        return fit_algorithm(self.settings)

    @property
    def record(self) -> Record[FitNotes]:
        """The JSON record that lists the inputs and output files of this fit."""
        return fit_record(self.names)

    @property
    def lock(self) -> Path:
        """The lock file that keeps two jobs from writing this run's outputs at once."""
        return self.names.lock

    def inputs(self) -> Mapping[str, object]:
        """Return the digests of the input files, the settings and any given calibration."""
        settings = asdict(self.settings) | (self.series.raw or self.series).settings.choices
        return to_json(Ingredients(self.series.digests, settings, self.calibration))

    def parents(self) -> list[Record[PreprocessingNotes]]:
        """Return the record of any preprocessing by this program.

        A change in it outdates the fit.
        """
        return [preprocessing_record(self.names)] if self.series.raw else []

    def flaw(self, job: Job) -> str | None:
        """Say why a fit by an earlier release must be redone although its inputs are unchanged.

        Return None if it need not be.
        """
        notes = self.record.notes()
        if "tensor" in notes.maps and "tensor1" not in notes.maps:
            return "its tensor map claims another order than it has"
        if not notes.low_b_tensor and (
            notes.grad_dev
            or self.series.grad_dev_file
            or tensor_volumes(self.series.scheme) is not None
        ):
            return "its fa and md came from all shells, with no gradient deviations"
        return misreading(notes.reader, notes.mask, self.series, job)

    def make(self, draft: Draft, job: Job) -> FitNotes:
        """Load the scan, calibrate, check the gradients, fit every voxel and write the maps."""
        series = self.series
        advise_preprocessing(series)
        scan = load_scan(series, job.runner, job.mem_mb)
        mask = mask_digest(scan.voxels.mask, series.grid.affine)
        self._fits_with_other_mask(mask, job.force)  # refuses before the long work
        log.info("%s voxels; %s.", f"{len(scan.voxels):,}", describe(series.scheme))
        try:
            estimator = calibrate(scan.voxels, self.settings, scan.runner, self.calibration)
        except DataError as error:
            raise DataError(f"{series.images[0].path.name}: {error}") from None
        tensors = low_b_tensors(scan.voxels, scan.runner)
        verdict = _check_gradients(scan, tensors)
        add_tensors(draft, self.names, tensors.pop("elements"))
        maps = fit_voxels(estimator, scan.runner)
        say(*check_fit(scan, estimator.plan.model, maps).notices)
        for note in (
            notice("value-on-bound", text) for text in estimator.parameters.values_on_bounds
        ):
            log.info("%s", note.message, extra={"notice": note})
        files = as_files(maps, estimator.plan.model)
        files |= fa_and_md(tensors)
        about = self._sidecar(scan, estimator, verdict)
        del estimator, tensors, maps  # the writing needs their memory
        self._write(draft, scan, files, about)
        if self.keep:
            self.keep(scan)
        names = self.names
        return FitNotes(
            dict(names.entities),
            names.model,
            names.selection,
            mask,
            place_of_grad_dev(series, names),
            sorted(files),
            about,
            READER,
            low_b_tensor=True,
            is_checked=True,
        )

    def displaced(self, notes: FitNotes, job: Job) -> list[Record[FitNotes]]:
        """Return the records of the run's fits by other models that used another mask.

        The new fit overwrites their shared mask file, so they are removed.
        """
        return self._fits_with_other_mask(notes.mask, job.force)

    def _fits_with_other_mask(self, mask: str, force: bool) -> list[Record[FitNotes]]:
        """Find this run's fits by other models or selections whose mask differs from the checksum
        `mask`.

        They share the mask file with this one, so they are replaced only with `force`, and
        otherwise cause an error.
        """
        rivals = [
            names
            for names, notes in analyses_of_source(self.names)
            if names != self.names and notes.mask != mask
        ]
        for names in rivals:
            if not force and (entry := fit_record(names).entry()) and entry.finished:
                raise CannotCreateError(
                    f"{names.mask} belongs to an analysis with --selection {names.selection} of "
                    "other voxels. Use another output folder, or --force to replace that "
                    "analysis."
                )
        return [fit_record(names) for names in rivals]

    def _sidecar(self, scan: Scan, estimator: Estimator, verdict: GradientVerdict) -> FitSidecar:
        """Gather the metadata that all maps of a fit share: the model, the inputs and the
        warnings.
        """
        run = self.series.run
        sources = [part.dataset.uri(part.image) for part in run.parts]
        description = (
            f"{estimator.plan.model.description}, with 0 to {self.settings.max_fascicles} fascicles"
        )
        return FitSidecar(
            ModelDescription(description, estimator.parameters),
            sources,
            changed(scan.reading, gradient_check=verdict),
            self.said.warnings,
            tuple(self.said.notices),
            sources[0] if "space" in run.entities else None,
        )

    def _write(self, draft: Draft, scan: Scan, files: Maps, about: FitSidecar) -> None:
        """Stage a fit's maps with their sidecars, the mask of the fitted voxels, and the log."""
        names = self.names
        grid = self.series.grid
        mask = scan.voxels.mask
        writer = MapWriter(draft, grid, mask, to_json(about))
        for name, values in files.items():
            writer.parameter(names.map(name), name, values)
        place = {
            key: value
            for key, value in writer.common.items()
            if key in ("Sources", "SpatialReference")
        }
        fields = {
            "Description": "The voxels that were fitted.",
            "Type": "ROI" if self.series.settings.mask else "Brain",
        }
        MapWriter(draft, grid, mask, place).described(
            names.mask, np.ones(len(scan.voxels), np.uint8), fields
        )
        draft.shared |= {names.mask, sidecar(names.mask)}
        draft.add_text(self.record.path.with_suffix(".log"), "\n".join(self.said.lines) + "\n")


def as_files(maps: Maps, model: Model) -> Maps:
    """Convert a fit's arrays to the output maps, by name, each as (voxels,) or (voxels, volumes).

    Directions and fractions become peaks, and the isotropic compartments are summed in vfiso.
    """
    files = {
        name: values for name, values in maps.items() if name not in ("directions", "isotropic")
    }
    files["peaks"] = maps["directions"] * maps["vf"][..., None]
    files = {
        name: values.reshape(len(values), -1) if values.ndim > 2 else values
        for name, values in files.items()
    }
    files["vfiso"] = np.minimum(maps["isotropic"].sum(axis=1), 1)
    if len(model.isotropic) > 1:
        files |= {
            f"vf{name}": values
            for name, values in zip(model.isotropic, maps["isotropic"].T, strict=True)
        }
    return files | (tensor_files(files["tensor"]) if "tensor" in files else {})


def _check_gradients(scan: Scan, tensors: Maps) -> GradientVerdict:
    """Warn if the tensors line up better with a flipped or swapped gradient table.

    Return the verdict for the sidecar. The table itself is not changed.
    """
    gradients = (scan.series.raw or scan.series).gradients[0]
    check = check_gradients(tensors, scan.voxels.mask, scan.series.grid.affine, gradients.file_axes)
    if check.better:
        warn(
            "gradient-table",
            f"The gradient table looks wrong: fibres line up better with {check.better} in "
            f"{gradients.reading.directions}. Nothing was changed, so directions are probably "
            "mirrored or turned.",
        )
    return GradientVerdict(check.verdict, check.better)
