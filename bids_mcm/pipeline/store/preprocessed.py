"""A run's preprocessed image, read back as the run to fit."""

from dataclasses import replace
from pathlib import Path

import numpy as np
from msgspec import field

from bids_mcm.io.draft import Draft
from bids_mcm.io.runs import Dataset, Part, Run
from bids_mcm.io.series import ECHO_TIME_STEP, Series, open_series
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.preprocess.pictures import shell_pictures
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.journal import already_said
from bids_mcm.utils.notices import Notice
from bids_mcm.utils.plain import Plain

_LARGEST_STORED = 30_000  # within the range of float16


class FieldNotes(Plain, frozen=True):
    """The images that measured the off-resonance field, and how well the correction worked."""

    sources: list[str]
    kind: str  # pair, or the suffix of a measured map
    before: float | None = None  # the pair's correlation
    after: float | None = None
    held_out: tuple[float, float] | None = None  # the same two, of the pair's weighted volumes
    likeness_gain: float | None = None  # of a run that the field was not fitted to, as a share


class PreprocessingNotes(Plain, frozen=True):
    """What the record of a run's preprocessing stores."""

    confounds: list[dict[str, float | None]]  # a row of the confounds table for each volume
    dropouts: list[tuple[int, int]]  # slice and volume
    warnings: list[str]
    notices: tuple[Notice, ...] = field(default=(), name="Findings")
    field: FieldNotes | None = None  # if susceptibility distortion was corrected


def preprocessing_record(names: Names) -> Record[PreprocessingNotes]:
    """Return the record of a run's preprocessing, which all of its fits share."""
    return Record(names.root, names.shared_record("prepared"), PreprocessingNotes)


def _pictures_file(names: Names) -> Path:
    """Return the path of the report's images from before and after preprocessing."""
    return preprocessing_record(names).path.with_suffix(".npz")


def add_pictures(draft: Draft, names: Names, pictures: Array) -> None:
    """Store the report's two summary images of a scan, from before and after its preprocessing."""
    scale = max(float(np.abs(pictures).max()), 1e-30) / _LARGEST_STORED

    def write(path: Path) -> None:
        with path.open("wb") as file:
            np.savez(file, pictures=(pictures / scale).astype(np.float16), scale=scale)

    draft.add(_pictures_file(names), write)


def read_pictures(series: Series, names: Names) -> Array:
    """Return the report's summary images before and after preprocessing, as (2, 2, X, Y, Z).

    Each pair is one volume of the lowest shell, and that shell's standard deviation over its
    volumes. Format versions before 5 did not store them, so they are then made from the two scans.
    """
    if (path := _pictures_file(names)).exists():
        with np.load(path) as stored:
            return stored["pictures"].astype(np.float32) * float(stored["scale"])
    return np.stack(
        [
            shell_pictures((image.volume(stored) for image, stored in each.volumes()), each.scheme)
            for each in (series.raw or series, series)
        ]
    )


def field_notes(series: Series, names: Names) -> FieldNotes | None:
    """Return the notes on a run's susceptibility correction, or None if it had none."""
    return (
        preprocessing_record(names).notes().field
        if "susceptibility" in series.settings.preprocess
        else None
    )


def preprocessed_series(raw: Series, names: Names) -> Series:
    """Open the image that --preprocess wrote, as the run to be fitted in place of `raw`.

    It keeps the raw run's name, mask and gradient non-linearity.
    """
    first = raw.run.parts[0]
    part = Part(
        Dataset(names.root, "", is_derivative=True, is_qsiprep=False),
        names.preprocessed("dwi.nii.gz"),
        {"EchoTime": (raw.echo_time_steps * ECHO_TIME_STEP).tolist()},
        names.preprocessed("dwi.bval"),
        names.preprocessed("dwi.bvec"),
        None,
        first.mask,
        first.grad_dev,
        missing=path if (path := names.preprocessed("missing")).exists() else None,
        removed=names.preprocessed("removed") if "denoise" in raw.settings.preprocess else None,
    )
    reading = replace(raw.settings, bvec_convention="fsl", bval_scaling="no", scheme_file=None)
    with already_said():
        return replace(open_series(Run((part,), raw.run.entities), reading), raw=raw)
