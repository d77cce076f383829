"""--preprocess: take a raw run through its steps, and write the image, gradients and confounds."""

import logging
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from scipy import ndimage

from bids_mcm.checks.catalogue import warn
from bids_mcm.compute.memory import within_memory
from bids_mcm.compute.runner import Runner
from bids_mcm.core.mixture import Array
from bids_mcm.errors import CannotCreateError, DataError
from bids_mcm.estimate.noise_map import blur, noise_variance
from bids_mcm.estimate.survey import survey
from bids_mcm.findings import warning
from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.io.fields import find_field
from bids_mcm.io.gradients import table_text
from bids_mcm.io.images import Image
from bids_mcm.io.runs import Run
from bids_mcm.io.scan import sets_of_one_gain
from bids_mcm.io.series import SAME_ECHO_TIME, Series, scale_groups
from bids_mcm.io.tables import add_table
from bids_mcm.journal import already_said, journal
from bids_mcm.models.ball_stick import ball_stick
from bids_mcm.models.identify import largest_candidate
from bids_mcm.plain import changed, to_json
from bids_mcm.preprocess.correction import Stack, mend_dropouts, realign
from bids_mcm.preprocess.denoise import denoise_mppca, denoise_nlm
from bids_mcm.preprocess.dropouts import list_slices
from bids_mcm.preprocess.field import Echo
from bids_mcm.preprocess.masks import THINNEST_HEAD, brain_mask
from bids_mcm.preprocess.motion import estimate_motion, motion_parameters, rotated
from bids_mcm.preprocess.prediction import FEWEST_IN_GROUP, like_volumes
from bids_mcm.settings import ReadSettings
from bids_mcm.spatial.registration import transform
from bids_mcm.store.fit_record import analyses_of_source
from bids_mcm.store.names import Names
from bids_mcm.store.preprocessed import PreprocessingNotes, preprocessed_series, preprocessing_record
from bids_mcm.store.records import Record, differences
from bids_mcm.store.step import Job, Step
from bids_mcm.voxels import Voxels, on_grid, usable

log = logging.getLogger(__name__)

MANY_DROPOUTS = 0.05
FAST_MOTION = 3.0  # mm from one volume to the next, on average
CONFOUNDS = {
    **{
        f"trans_{axis}": f"Shift of the brain's centre from the first b0 along world {axis} (RAS+), in mm."
        for axis in "xyz"
    },
    **{f"rot_{axis}": f"The {axis} component of the head's rotation vector, in radians." for axis in "xyz"},
    "framewise_displacement": "Sum of the changes from the volume before, in mm, with rotations taken at 50 mm.",
    "stretch": "The largest stretch by eddy currents, as a share.",
    "eddy_shift": "The shift that follows the gradient, in mm. It is taken for eddy currents, not for motion.",
    "dropouts": "Slices that lost signal and were left out.",
}


def preprocessed(raw: Series, names: Names, job: Job) -> Series:
    """The series to fit: `raw` itself, or its preprocessed image if --preprocess was given."""
    if not raw.settings.preprocess:
        return raw
    step = Preprocessing(raw, names)
    if not step.update(job):  # the fit's record repeats what was found then
        notes = step.record.notes()
        for finding in notes.findings or map(warning, notes.warnings):
            log.warning("%s", finding.message, extra={"finding": finding})
    return preprocessed_series(raw, names)


def advise_preprocessing(series: Series) -> None:
    if not _is_preprocessed(series) and min(series.grid.shape) >= THINNEST_HEAD:
        log.info("This is a raw scan: --preprocess motion denoise would correct it first.", extra={"journal": False})


def advise_field(runs: Sequence[Run], settings: ReadSettings) -> None:
    """Once for a command."""
    if "susceptibility" in settings.preprocess:
        return
    for run in (run for run in runs if not run.parts[0].dataset.is_derivative):
        if (source := find_field(run.parts)) and not source.fault:
            text = (
                "The dataset measures its field, as in %s. Add --preprocess susceptibility to correct the distortion."
            )
            log.warning(text, source.names, extra={"journal": False})
            return


def _is_preprocessed(series: Series) -> bool:
    return any(part.dataset.is_derivative or "_desc-preproc_" in part.image.name for part in series.run.parts)


@dataclass(frozen=True)
class Preprocessing(Step[PreprocessingNotes]):
    raw: Series
    names: Names

    title = "preprocessing"

    @property
    def algorithm(self) -> int:
        return 4 if "motion" in self.raw.settings.preprocess else 3

    @property
    def record(self) -> Record[PreprocessingNotes]:
        return preprocessing_record(self.names)

    @property
    def lock(self) -> Path:
        return self.names.lock

    def inputs(self) -> Mapping[str, object]:
        digests = {name: value for name, value in self.raw.digests.items() if name not in ("the mask", "the region")}
        return {"Inputs": digests, "Settings": self.raw.settings.choices}

    def make(self, draft: Draft, job: Job) -> PreprocessingNotes:
        raw, name = self.raw, self.raw.images[0].path.name
        if not job.force:
            self._refuse_if_others_need_it()
        with journal() as said:
            if _is_preprocessed(raw):
                log.warning(
                    "%s is already preprocessed. Doing it again blurs it, and denoising misjudges noise that was "
                    "interpolated. Leave out --preprocess.",
                    name,
                )
            size = math.prod(raw.grid.shape)  # two copies of the whole image are held
            within_memory(job.runner, job.mem_mb, name, 3 * size, size // 2, 4 * len(raw.scheme))
            notes = _preprocess(raw, self.names, draft, job.runner)
        return changed(notes, warnings=said.warnings, findings=tuple(said.findings))

    def _refuse_if_others_need_it(self) -> None:
        """Other settings would take the image from under the analyses that were made from it."""
        old = self.record.entry()
        if not old or not differences(old.made_from["Settings"], to_json(self.raw.settings.choices)):
            return
        users = {record.path for record in self.record.dependants()}
        for names, _ in analyses_of_source(self.names):
            if names != self.names and names.record("fit") in users:
                raise CannotCreateError(
                    f"{names.preprocessed('dwi.nii.gz')} belongs to an analysis (model {names.model}, selection "
                    f"{names.selection}) with other preprocessing. Use another output folder, or --force to "
                    "replace that analysis."
                )


def _preprocess(raw: Series, names: Names, draft: Draft, runner: Runner) -> PreprocessingNotes:
    from bids_mcm.steps.susceptibility import find_distortion  # slow to import

    grid, scheme, steps = raw.grid, raw.scheme, raw.settings.preprocess
    scale_groups(raw)  # refuses parts that cannot be joined
    volumes, finite = _read(raw, runner)
    distortion = find_distortion(raw, volumes, runner) if "susceptibility" in steps else None
    hertz, rates = (distortion.hertz, distortion.rates) if distortion else (None, np.zeros((len(scheme), 3)))
    # Volumes that are distorted differently cannot predict each other.
    encodings = np.unique(np.abs(rates - rates[scheme.is_b0.argmax()]), axis=0, return_inverse=True)[1]
    groups = like_volumes(scheme, raw.echo_times * len(scheme) + encodings)
    mask = brain_mask(_mean(volumes, groups == 0), _mean(volumes, ~scheme.is_b0), grid.spacing)
    _match_gains(raw, volumes, mask)
    motion = np.tile(np.eye(4), (len(scheme), 1, 1))
    if "motion" in steps:
        alike = volumes
        if hertz is not None and encodings.any():
            alike = np.empty_like(volumes)
            runner.each(
                lambda k: np.copyto(alike[k], Echo(volumes[k], grid.affine, rates[k]).corrected(hertz)),
                range(len(scheme)),
            )
        motion = estimate_motion(alike, grid.affine, mask, scheme, groups, runner)
        del alike
    stack = Stack(volumes, grid.affine, grid.slice_axis, mask, motion)
    dropped = mend_dropouts(stack, scheme, groups, runner)
    if dropped.any():
        log.info("%d slice(s) lost signal and are left out: %s.", dropped.sum(), list_slices(dropped))
    common: dict[str, Any] = {"Sources": [part.dataset.uri(part.image) for part in raw.run.parts]}
    common["SpatialReference"] = common["Sources"][0]
    writer = MapWriter(draft, grid, np.ones(grid.shape, bool), common)
    if "denoise" in steps:
        stack, removed = _denoised(stack, raw, runner)
        if hertz is not None:  # the noise moves and brightens with the signal
            kinds = (Echo(removed, grid.affine, rates[encodings == each][0]) for each in np.unique(encodings))
            removed = np.sqrt(np.mean([np.square(each.corrected(hertz)) for each in kinds], axis=0))
        about: dict[str, Any] = {
            "Description": "Standard deviation of the noise that denoising removed.",
            "Units": "arbitrary",
        }
        writer.described(names.preprocessed("removed"), removed.ravel(), about)
    missing = realign(stack, dropped, runner, hertz, rates)
    if distortion:
        about = {"Description": "The off-resonance field that was corrected for.", "Units": "Hz"}
        MapWriter(draft, grid, writer.mask, common | {"Sources": distortion.notes.sources}).described(
            names.preprocessed("fieldmap.nii.gz"), distortion.hertz.ravel(), about
        )
    if missing.any():
        about = {"Description": "Samples that were not measured: dropouts, and what moved out of view.", "Type": "ROI"}
        writer.described(names.preprocessed("missing"), missing.view(np.uint8), about)
    stack.volumes[:, ~finite] = np.nan
    times = np.unique(raw.echo_times * SAME_ECHO_TIME).round(6)
    about = {
        "Description": f"After {' and '.join(steps)}. "
        + "Susceptibility distortion is not corrected." * (not distortion),
        "SkullStripped": False,
    }
    about |= (
        {"EchoTime": times[0] if len(times) == 1 else (raw.echo_times * SAME_ECHO_TIME).tolist()} if times.all() else {}
    )
    writer.described(names.preprocessed("dwi.nii.gz"), stack.volumes.reshape(len(scheme), -1).T, about)
    draft.add_text(names.preprocessed("dwi.bval"), table_text(scheme.bvals[None]))
    draft.add_text(names.preprocessed("dwi.bvec"), table_text((rotated(scheme.bvecs, motion) @ grid.to_world("fsl")).T))
    columns = {"dropouts": dropped.sum(axis=0)}
    if "motion" in steps:
        columns = (
            motion_parameters(motion, transform(grid.affine, np.argwhere(mask).mean(axis=0)), scheme, encodings)
            | columns
        )
        if np.nanmean(columns["framewise_displacement"]) > FAST_MOTION:
            warn("fast-motion", "The head moved so fast that it moved within volumes too, which is not corrected.")
    if dropped.mean() > MANY_DROPOUTS:
        warn("many-dropouts", f"{dropped.mean():.0%} of the slices lost signal, so fewer crossings will be found.")
    rows = [
        {name: None if np.isnan(values[k]) else values[k].item() for name, values in columns.items()}
        for k in range(len(scheme))
    ]
    add_table(draft, names.preprocessed("confounds"), {name: CONFOUNDS[name] for name in columns}, rows, common | STAMP)
    return PreprocessingNotes(
        rows,
        [(int(place), int(volume)) for place, volume in np.argwhere(dropped)],
        [],
        field=distortion.notes if distortion else None,
    )


def _read(raw: Series, runner: Runner) -> tuple[Array, Array]:
    """Volumes along the first axis, with 0 for what is not finite; and the voxels that are finite in all."""
    name, shape = raw.images[0].path.name, raw.grid.shape
    if (~raw.scheme.is_b0).sum() < FEWEST_IN_GROUP:
        raise DataError(f"{name} has too few weighted volumes to predict one from the others.")
    if "motion" in raw.settings.preprocess and min(shape) < THINNEST_HEAD:
        raise DataError(f"{name} is only {min(shape)} voxels thick, too thin to register. Leave out the step motion.")
    if sorted(shape)[1] < 5:
        raise DataError(f"{name} is too small to denoise: that takes 5×5 voxels in a slice.")
    volumes, finite = np.empty((len(raw.scheme), *shape), np.float32), np.ones(shape, bool)

    def fill(job: tuple[Array, tuple[Image, Array]]) -> None:
        volume, (image, stored) = job
        volume[...] = image.volume(stored)
        if (bad := ~np.isfinite(volume)).any():
            volume[bad], finite[bad] = 0, False

    runner.each(fill, zip(volumes, raw.volumes(), strict=True))
    return volumes, finite


def _mean(volumes: Array, which: Array) -> Array:
    return np.tensordot((which / which.sum()).astype(np.float32), volumes, 1)


def _match_gains(raw: Series, volumes: Array, mask: Array) -> None:
    """The parts of a split acquisition become one image, so those with one echo time get one gain."""
    part, is_b0 = sets_of_one_gain(raw, volumes, mask), raw.scheme.is_b0
    for time in np.unique(raw.echo_times):
        sets = [(part == index) & (raw.echo_times == time) for index in np.unique(part[raw.echo_times == time])]
        levels = [np.median(volumes[own & is_b0][:, mask]) for own in sets] if len(sets) > 1 else []
        for own, level in zip(sets, levels, strict=False):
            volumes[own] *= levels[0] / level


def _denoised(stack: Stack, raw: Series, runner: Runner) -> tuple[Stack, Array]:
    mask = ndimage.binary_dilation(stack.mask) & stack.volumes.any(axis=0)
    if raw.settings.denoiser == "mppca":
        clean = denoise_mppca(stack.volumes, mask, runner)
    else:
        clean = denoise_nlm(stack.volumes, mask, _noise_level(stack, raw, mask, runner), runner)
    weighted = np.flatnonzero(~raw.scheme.is_b0)
    variance = np.asarray(sum(np.square(stack.volumes[k][mask] - clean[k][mask]) for k in weighted)) / len(weighted)
    return replace(stack, volumes=clean), on_grid(
        np.sqrt(blur(variance, mask) / blur(np.ones_like(variance), mask)), mask
    )


def _noise_level(stack: Stack, raw: Series, mask: Array, runner: Runner) -> Array:
    signal = np.ascontiguousarray(stack.volumes[:, mask].T)
    mask, model = (
        on_grid(good := usable(signal), mask),
        ball_stick(several_shells=len(np.unique(raw.scheme.bvals.round(-3))) > 2),
    )
    with already_said():
        first = survey(Voxels(signal[good], raw.scheme, mask), model, largest_candidate(model, raw.scheme, 3), runner)
    sigma = np.sqrt(noise_variance(first, mask, runner)) * first.unit
    return np.where(mask, on_grid(sigma, mask), np.median(sigma)).astype(float)
