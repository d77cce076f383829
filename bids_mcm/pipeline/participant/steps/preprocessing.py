"""--preprocess: keep a run's corrected image, gradients and confounds up to date."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from bids_mcm.io.atomic import as_json
from bids_mcm.io.derivatives import STAMP, MapWriter, sidecar
from bids_mcm.io.draft import Draft
from bids_mcm.io.fields import find_field
from bids_mcm.io.gradients import table_text
from bids_mcm.io.image_writer import ImageWriter, to_stored_order
from bids_mcm.io.runs import Run
from bids_mcm.io.series import ECHO_TIME_STEP, Series
from bids_mcm.io.tables import add_table
from bids_mcm.pipeline.store.fit_record import analyses_of_source
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.preprocessed import (
    PreprocessingNotes,
    add_pictures,
    preprocessed_series,
    preprocessing_record,
)
from bids_mcm.pipeline.store.records import Record, differences
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.memory import preprocessing_mb
from bids_mcm.utils.errors import CannotCreateError, DataError
from bids_mcm.utils.journal import journal
from bids_mcm.utils.notices import warning
from bids_mcm.utils.plain import changed, to_json
from bids_mcm.utils.settings import ReadSettings

if TYPE_CHECKING:
    from bids_mcm.pipeline.participant.steps.correcting import Corrected

log = logging.getLogger(__name__)

CONFOUNDS = {
    **{
        f"trans_{axis}": (
            f"Shift of the brain's centre from the first b0 along world {axis} (RAS+), in mm."
        )
        for axis in "xyz"
    },
    **{
        f"rot_{axis}": f"The {axis} component of the head's rotation vector, in radians."
        for axis in "xyz"
    },
    "framewise_displacement": (
        "Sum of the changes from the volume before, in mm, with rotations taken at 50 mm."
    ),
    "stretch": "The largest stretch by eddy currents, as a share.",
    "eddy_shift": (
        "The shift that follows the gradient, in mm. It is taken for eddy currents, not for motion."
    ),
    "dropouts": "Slices that lost signal and were left out.",
}


def preprocessed(raw: Series, names: Names, job: Job) -> Series:
    """Return the scan to fit: `raw` itself, or with --preprocess its corrected image.

    The image is made unless a current one is stored.
    """
    if not raw.settings.preprocess:
        return raw
    step = Preprocessing(raw, names)
    if not step.update(job):  # the fit's record repeats what was found then
        notes = step.record.notes()
        for notice in notes.notices or map(warning, notes.warnings):
            log.warning("%s", notice.message, extra={"notice": notice})
    series = preprocessed_series(raw, names)
    series.images[0].in_memory.extend(step.volumes)
    return series


def advise_preprocessing(series: Series) -> None:
    """Point to --preprocess if a raw scan of a whole head is about to be fitted."""
    if not _is_preprocessed(series) and min(series.grid.shape) >= THINNEST_HEAD:
        log.info(
            "This is a raw scan: --preprocess motion denoise would correct it first.",
            extra={"journal": False},
        )


def advise_field(runs: Sequence[Run], settings: ReadSettings) -> None:
    """Warn once if the dataset has a field map or a reversed scan that the command does not use."""
    if "susceptibility" in settings.preprocess:
        return
    for run in (run for run in runs if not run.parts[0].dataset.is_derivative):
        source = find_field(run.parts)
        if source and not source.fault:
            text = (
                "The dataset has a field map or a scan with reversed phase encoding, such as %s. "
                "Add --preprocess susceptibility to correct the distortion."
            )
            log.warning(text, source.names, extra={"journal": False})
            return


def _is_preprocessed(series: Series) -> bool:
    """Return whether a scan comes from a derivative dataset, or is named desc-preproc."""
    return any(
        part.dataset.is_derivative or "_desc-preproc_" in part.image.name
        for part in series.run.parts
    )


@dataclass(frozen=True)
class Preprocessing(Step[PreprocessingNotes]):
    """The step that corrects a raw run.

    `volumes` keeps the result in memory if it was just made.
    """

    raw: Series
    names: Names
    volumes: list[Array] = field(default_factory=list, compare=False, repr=False)

    title = "preprocessing"

    @property
    def algorithm(self) -> int:
        """The version of the chosen corrections' algorithm.

        A stored image of another version is redone.
        """
        steps = self.raw.settings.preprocess
        if "susceptibility" in steps:
            return 5
        return 4 if "motion" in steps else 3

    @property
    def record(self) -> Record[PreprocessingNotes]:
        """The JSON record that lists the inputs and output files of the run's preprocessing."""
        return preprocessing_record(self.names)

    @property
    def lock(self) -> Path:
        """The lock file that keeps two jobs from writing this run's outputs at once."""
        return self.names.lock

    def inputs(self) -> Mapping[str, object]:
        """Return the settings, and the digests of the raw files except the mask and the region."""
        digests = {
            name: value
            for name, value in self.raw.digests.items()
            if name not in ("the mask", "the region")
        }
        return {"Inputs": digests, "Settings": self.raw.settings.choices}

    def make(self, draft: Draft, job: Job) -> PreprocessingNotes:
        """Check that the memory suffices, correct the raw scan, and write the result."""
        from bids_mcm.pipeline.participant.steps.correcting import correct  # slow to import

        raw = self.raw
        name = self.raw.images[0].path.name
        if not job.force:
            self._refuse_if_others_need_it()
        with journal() as said:
            if _is_preprocessed(raw):
                log.warning(
                    "%s is already preprocessed. Doing it again blurs it, and denoising "
                    "misjudges noise that was interpolated. Leave out --preprocess.",
                    name,
                )
            needed = preprocessing_mb(math.prod(raw.grid.shape), len(raw.scheme))
            if job.mem_mb is not None and needed > job.mem_mb:
                raise DataError(
                    f"Preprocessing {name} needs about {needed} MB, but {job.mem_mb} MB are "
                    "allowed. Raise --mem-mb and the job's memory."
                )
            done = correct(raw, job.runner)
            volumes = to_stored_order(done.volumes, raw.grid)
            notes = _store(raw, done, volumes, self.names, draft)
            self.volumes.extend(volumes)
        return changed(notes, warnings=said.warnings, notices=tuple(said.notices))

    def _refuse_if_others_need_it(self) -> None:
        """Raise an error if new settings would replace a preprocessed image that other fits rest
        on.
        """
        old = self.record.entry()
        if not old or not differences(
            old.made_from["Settings"], to_json(self.raw.settings.choices)
        ):
            return
        users = {record.path for record in self.record.dependants()}
        for names, _ in analyses_of_source(self.names):
            if names != self.names and names.record("fit") in users:
                raise CannotCreateError(
                    f"{names.preprocessed('dwi.nii.gz')} belongs to an analysis (model "
                    f"{names.model}, selection {names.selection}) with other preprocessing. Use "
                    "another output folder, or --force to replace that analysis."
                )


def _store(
    raw: Series, done: "Corrected", volumes: Array, names: Names, draft: Draft
) -> PreprocessingNotes:
    """Stage the outputs of preprocessing: the image, gradients, confounds and auxiliary maps.

    `volumes` are the corrected ones in the file's voxel order. Return what the step's record keeps
    of them.
    """
    grid = raw.grid
    scheme = raw.scheme
    sources = [part.dataset.uri(part.image) for part in raw.run.parts]
    common: dict[str, Any] = {"Sources": sources, "SpatialReference": sources[0]}
    writer = MapWriter(draft, grid, np.ones(grid.shape, bool), common)

    def add_volumes(path: Path, stored: Array, about: Mapping[str, Any]) -> None:
        draft.add(path, partial(ImageWriter(grid, writer.mask).write_stored, volumes=stored))
        draft.add_text(sidecar(path), as_json({**about, **common, **STAMP}))

    if done.removed is not None:
        about = {
            "Description": "Standard deviation of the noise that denoising removed.",
            "Units": "arbitrary",
        }
        writer.described(names.preprocessed("removed"), done.removed.ravel(), about)
    if distortion := done.distortion:
        about = {"Description": "The off-resonance field that was corrected for.", "Units": "Hz"}
        field_writer = replace(writer, common=common | {"Sources": distortion.notes.sources})
        field_writer.described(
            names.preprocessed("fieldmap.nii.gz"), distortion.hertz.ravel(), about
        )
    if done.missing.any():
        about = {
            "Description": "Samples that were not measured: dropouts, and what moved out of view.",
            "Type": "ROI",
        }
        missing = to_stored_order(done.missing.view(np.uint8), grid)
        add_volumes(names.preprocessed("missing"), missing, about)
    add_volumes(names.preprocessed("dwi.nii.gz"), volumes, _about(raw, done))
    draft.add_text(names.preprocessed("dwi.bval"), table_text(scheme.bvals[None]))
    draft.add_text(
        names.preprocessed("dwi.bvec"), table_text((done.bvecs @ grid.to_world("fsl")).T)
    )
    rows = [
        {
            name: None if np.isnan(values[k]) else values[k].item()
            for name, values in done.confounds.items()
        }
        for k in range(len(scheme))
    ]
    columns = {name: CONFOUNDS[name] for name in done.confounds}
    add_table(draft, names.preprocessed("confounds"), columns, rows, common | STAMP)
    add_pictures(draft, names, done.pictures)
    dropouts = [(int(place), int(volume)) for place, volume in np.argwhere(done.dropped)]
    return PreprocessingNotes(rows, dropouts, [], field=distortion.notes if distortion else None)


def _about(raw: Series, done: "Corrected") -> dict[str, Any]:
    """Build the sidecar of a preprocessed image: its corrections and its echo times."""
    uncorrected = "" if done.distortion else "Susceptibility distortion is not corrected."
    about: dict[str, Any] = {
        "Description": f"After {' and '.join(raw.settings.preprocess)}. {uncorrected}"
    }
    about["SkullStripped"] = False
    times = np.unique(raw.echo_time_steps * ECHO_TIME_STEP).round(6)
    if times.all():
        about["EchoTime"] = (
            times[0] if len(times) == 1 else (raw.echo_time_steps * ECHO_TIME_STEP).tolist()
        )
    return about
