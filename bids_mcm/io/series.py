"""A run as it is known before a voxel is read: headers, gradients and the files that go with it."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.io import camino
from bids_mcm.io.checks.catalogue import warn
from bids_mcm.io.digests import digest, file_digest
from bids_mcm.io.fields import FieldSource, encodings, find_field
from bids_mcm.io.gradients import Gradients, read_gradients
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import Image, open_image, warn_of_orientation
from bids_mcm.io.runs import Part, Run
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.settings import ReadSettings

ECHO_TIME_STEP = 1e-4  # s. Echo times are rounded to this, so that nearly equal ones are equal.


@dataclass(frozen=True)
class Series:
    """A run whose headers and gradient tables have been read, but none of its voxels."""

    run: Run
    settings: ReadSettings
    images: tuple[Image, ...]
    gradients: tuple[Gradients, ...]
    raw: "Series | None" = None  # if this is our own preprocessed image

    @property
    def grid(self) -> Grid:
        """The grid that all of the run's images share."""
        return self.images[0].grid

    @cached_property
    def scheme(self) -> Scheme:
        """The gradients of all kept volumes of the run's images, in world axes."""
        bvals = np.concatenate([each.scheme.bvals for each in self.gradients])
        bvecs = np.concatenate([each.scheme.bvecs for each in self.gradients])
        return Scheme(bvals, bvecs, b0_threshold=self.settings.b0_threshold)

    @property
    def mask_files(self) -> list[Path]:
        """The mask that the user gave, or else the masks that come with the run's images."""
        if self.settings.mask:
            return [self.run.user_file(self.settings.mask)]
        return sorted({part.mask for part in self.run.parts if part.mask})

    @property
    def grad_dev_file(self) -> Path | None:
        """The image of gradient non-linearity from --grad-dev, or else any that lies beside the
        scan.
        """
        return (
            self.run.user_file(self.settings.grad_dev)
            if self.settings.grad_dev
            else self.run.parts[0].grad_dev
        )

    @property
    def roi_file(self) -> Path | None:
        """The file of the region that the user gave for this run, if any."""
        return self.run.user_file(self.settings.roi) if self.settings.roi else None

    @cached_property
    def field_source(self) -> FieldSource | None:
        """The field map or reversed scan for susceptibility correction, if that was asked for."""
        return find_field(self.run.parts) if "susceptibility" in self.settings.preprocess else None

    def volumes(self) -> Iterator[tuple[Image, Array]]:
        """Yield each usable volume of the run with its image, flat and unscaled as the file holds
        it.
        """
        for image, gradients in zip(self.images, self.gradients, strict=True):
            yield from (
                (image, stored)
                for stored, kept in zip(image.stored_volumes(), gradients.kept, strict=True)
                if kept
            )

    @cached_property
    def scheme_table(self) -> Array | None:
        """The Camino scheme of --scheme-file (volumes, 7): x, y, z, |G|, Δ, δ and TE.

        None if not given.
        """
        if not self.settings.scheme_file:
            return None
        kept = np.concatenate([each.kept for each in self.gradients])
        return camino.read_scheme_file(
            self.run.user_file(self.settings.scheme_file), self.scheme.bvals, kept
        )

    @cached_property
    def echo_time_steps(self) -> Array:
        """Each volume's echo time as a whole number of `ECHO_TIME_STEP`, or 0 if it is
        not given.
        """
        if self.scheme_table is not None:
            return np.asarray(np.rint(self.scheme_table[:, camino.ECHO_TIME] / ECHO_TIME_STEP))
        times = [
            _echo_times(part, len(g.kept))[g.kept]
            for part, g in zip(self.run.parts, self.gradients, strict=True)
        ]
        return np.asarray(np.rint(np.concatenate(times) / ECHO_TIME_STEP))

    @cached_property
    def digests(self) -> dict[str, str | list[str] | None]:
        """A checksum of each input of the run, by which a stored fit is known to be up to date.

        The keys name the inputs in messages. Moving or touching a dataset changes no checksum.
        """
        if self.raw:
            return self.raw.digests | {"the prepared image": file_digest(self.images[0].path)}
        table = self.scheme.bvals, self.scheme.bvecs
        overruled = [file_digest(each.overruled) for each in self.gradients if each.overruled]
        rare: dict[str, str | list[str] | None] = {"the .b file": overruled} if overruled else {}
        if self.field_source:
            rare["the field"] = digest([self.field_source.digest, encodings(self.run.parts)])
        return rare | {
            "the image": [file_digest(image.path) for image in self.images],
            "the mask": [file_digest(file) for file in self.mask_files],
            "the region": file_digest(self.roi_file) if self.roi_file else None,
            "the gradient deviations": file_digest(self.grad_dev_file)
            if self.grad_dev_file
            else None,
            "the gradients": digest([(np.round(values, 6) + 0.0).tolist() for values in table]),
            "the echo times": digest((self.echo_time_steps - self.echo_time_steps.min()).tolist()),
        }


def open_series(run: Run, settings: ReadSettings) -> Series:
    """Read a run's image headers and gradient tables, and warn of what is doubtful in them."""
    images = tuple(open_image(part.image) for part in run.parts)
    for image in images:
        warn_of_orientation(image)
    if run.apart_from:
        names = " and ".join((images[0].path.name, *run.apart_from))
        warn(
            "grids-differ",
            f"{names} share a MultipartID but not a grid, so they are fitted separately.",
        )
    for part in run.parts:
        if (
            part.is_real_part
            and part.image.with_name(part.image.name.replace("part-real", "part-imag")).exists()
        ):
            warn(
                "real-part",
                f"{part.image.name} has an imaginary part beside it, but is fitted alone.",
            )
    gradients = tuple(
        read_gradients(part, image, settings) for part, image in zip(run.parts, images, strict=True)
    )
    return Series(run, settings, images, gradients)


def _echo_times(part: Part, count: int) -> Array:
    """Return the sidecar's EchoTime in seconds for each of `count` volumes, or zeros if it has
    none.
    """
    given = part.metadata.get("EchoTime")
    try:
        times = np.broadcast_to(np.array(0 if given in (None, "n/a", "") else given, float), count)
    except (ValueError, TypeError):
        times = np.array(np.nan)
    if not np.isfinite(times).all():
        raise DataError(
            f"EchoTime in the sidecar of {part.image.name} must be a number, or one for each of "
            f"its {count} volumes."
        )
    return times


def scale_groups(series: Series) -> Array:
    """Group a run's volumes by file and echo time, into sets that share an intensity scale.

    The result has shape (volumes,) and numbers the sets from 0, starting with the shortest echo
    time. Raise DataError if one of several sets has no b0 to be scaled by.
    """
    part = np.repeat(np.arange(len(series.images)), [len(each.scheme) for each in series.gradients])
    times = series.echo_time_steps
    is_b0 = series.scheme.is_b0
    for time in np.unique(times):
        _lend_b0s(part, times == time, is_b0)
    keys, groups = np.unique(np.column_stack([times, part]), axis=0, return_inverse=True)
    for group, (time, index) in enumerate(keys):
        if len(keys) > 1 and not is_b0[groups == group].any():
            raise DataError(
                f"{series.images[int(index)].path.name} has no b0 at echo time "
                f"{time * ECHO_TIME_STEP:g} s, so those volumes cannot be scaled to the rest. "
                "Remove them, or fit the parts separately with --separate-runs."
            )
    directions = {str(part.metadata.get("PhaseEncodingDirection")) for part in series.run.parts}
    if len(directions) > 1 and not series.field_source:
        warn("phase-encoding", "The parts differ in phase encoding, so their distortions differ.")
    return np.asarray(groups)


def _lend_b0s(part: Array, chosen: Array, is_b0: Array) -> None:
    """Let each file of a multipart run that has no b0 be scaled by the nearest file of b0s only.

    `part` (volumes,) holds each volume's file number, and is changed in place for the `chosen`
    volumes.
    """
    numbers = np.unique(part[chosen])
    lenders = [number for number in numbers if is_b0[chosen & (part == number)].all()]
    for number in numbers if lenders else ():
        if not is_b0[own := chosen & (part == number)].any():
            part[own] = lenders[int(np.abs(np.array(lenders) - number).argmin())]
