"""--preprocess susceptibility: from a run's field source to the field on its grid."""

import logging
from dataclasses import dataclass, replace
from itertools import islice, takewhile

import numpy as np

from bids_mcm.base.errors import DataError, UserError
from bids_mcm.base.settings import ReadSettings
from bids_mcm.checks.catalogue import warn
from bids_mcm.checks.tables import in_usual_units
from bids_mcm.compute.runner import Runner
from bids_mcm.core.compiler import floats
from bids_mcm.core.mixture import Array
from bids_mcm.io.fields import FieldSource, phase_step, readout_time, seconds, shims_differ, suffix
from bids_mcm.io.gradients import is_unweighted
from bids_mcm.io.images import open_image, resample
from bids_mcm.io.runs import Part
from bids_mcm.io.series import Series
from bids_mcm.io.text import read_numbers
from bids_mcm.preprocess.field import (
    Echo,
    Field,
    PairFit,
    better_axis,
    find_head,
    fit_pair,
    likeness,
    unfolded,
)
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.preprocess.phase import extended, in_radians, solid_head, unwrap
from bids_mcm.store.preprocessed import FieldNotes

log = logging.getLogger(__name__)

# Stands in where no sidecar of a pair gives the time. The correction does not depend on it; the
# field's scale does.
USUAL_READOUT = 0.05
# Corrected images that agree less than this do not show one head in one contrast.
LEAST_AGREEMENT = 0.6
HERTZ_PER = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 42.577e6}
# The last pair's fit, by its digest: the runs that name one field follow each other.
_fitted: dict[str, PairFit] = {}


@dataclass(frozen=True)
class Distortion:
    """The field in Hz on a run's grid, and for each volume the voxels by which 1 Hz moves its
    signal.
    """

    hertz: Array
    rates: Array
    notes: FieldNotes

    def undone(self, volumes: Array, affine: Array, runner: Runner) -> Array:
        """A corrected copy of all volumes, as if the head had kept still."""
        copy = np.empty_like(volumes)

        def fill(k: int) -> None:
            copy[k] = Echo(volumes[k], affine, self.rates[k]).corrected(self.hertz)

        runner.each(fill, range(len(volumes)))
        return copy

    def noise_undone(self, sigma: Array, affine: Array) -> Array:
        """A noise level moves and brightens with the signal.

        This is its root mean square over the phase encodings.
        """
        corrected = (
            Echo(sigma, affine, rate).corrected(self.hertz)
            for rate in np.unique(self.rates, axis=0)
        )
        return np.asarray(np.sqrt(np.mean([np.square(each) for each in corrected], axis=0)))


def find_distortion(raw: Series, volumes: Array, runner: Runner) -> Distortion | None:
    """None if the run must stay uncorrected, which a warning then explains."""
    try:
        return _distortion(raw, volumes, runner)
    except UserError as error:
        warn(
            "no-field",
            f"{raw.images[0].path.name} is not corrected for distortion: {str(error).rstrip('.')}.",
        )
        return None


def _distortion(raw: Series, volumes: Array, runner: Runner) -> Distortion:
    source = raw.field_source
    if not source:
        raise DataError(
            "no field map names it, and its session has no scan with opposed phase encoding"
        )
    if source.fault:
        raise DataError(source.fault)
    if min(raw.grid.shape) < THINNEST_HEAD // 2:
        raise DataError("it has too few slices")
    if source.is_guessed:
        log.info(
            "No sidecar names a field for this run, so the opposed scans %s are used.", source.names
        )
    parts = raw.run.parts
    sizes = [len(each.scheme) for each in raw.gradients]
    rate_of = _rates([*parts, *source.parts] if source.is_pair else list(parts), source.is_pair)
    rates = np.repeat(rate_of[: len(parts)], sizes, axis=0)
    first = int(raw.scheme.is_b0.argmax())
    own = parts[np.searchsorted(np.cumsum(sizes), first, "right")]
    scan = Echo(volumes[first], raw.grid.affine, rates[first])
    notes = FieldNotes(
        [part.dataset.uri(part.image) for part in source.parts], suffix(source.parts[0])
    )
    if source.is_pair:
        pair = _fit_pair(source, rate_of[len(parts) :], raw.settings, runner)
        field = pair.field
        notes = FieldNotes(notes.sources, "pair", pair.before, pair.after)
        known = {
            source.parts[0].image: np.eye(4),
            source.parts[1].image: np.linalg.inv(pair.to_second),
        }
    else:
        field = _measured_field(source)
        known = {}
    matrix = known[own.image] if own.image in known else find_head(field, scan)
    field = field.moved(matrix, raw.grid.shape, raw.grid.affine)
    hertz = unfolded(field.hertz, rates)
    if own.image not in known:
        _check_direction(replace(field, hertz=hertz), scan, source)
    others = [
        part.image.name for part in source.parts[: 1 + source.is_pair] if shims_differ(own, part)
    ]
    if others:
        warn(
            "other-shim",
            f"{' and '.join(others)} had another ShimSetting than {own.image.name}, so another "
            "field.",
        )
    return Distortion(hertz, rates, notes)


def _rates(parts: list[Part], is_pair: bool) -> Array:
    steps = np.array([phase_step(part) for part in parts])
    times = [readout_time(part) for part in parts]
    lacking = " and ".join(
        dict.fromkeys(part.image.name for part, time in zip(parts, times, strict=True) if not time)
    )
    if lacking:
        if not is_pair:
            raise DataError(f"a field map needs the TotalReadoutTime of {lacking}")
        taken = next(filter(None, times), USUAL_READOUT)
        warn(
            "readout-time",
            f"TotalReadoutTime is missing for {lacking}, and is taken as {taken:g} s.",
        )
        times = [time or taken for time in times]
    return np.asarray(steps * np.array(times)[:, None])


def _fit_pair(source: FieldSource, rates: Array, settings: ReadSettings, runner: Runner) -> PairFit:
    if found := _fitted.get(key := f"{source.digest} {rates.tolist()} {settings.b0_threshold}"):
        return found
    first, second = (
        _unweighted(part, rate, settings) for part, rate in zip(source.parts, rates, strict=True)
    )
    axis = better_axis(first, second, runner)
    if axis is not None:
        way = ("left to right", "front to back", "top to bottom")[axis]
        raise DataError(
            f"{source.names} differ from {way}, which contradicts their PhaseEncodingDirection"
        )
    found = fit_pair(first, second, runner)
    if not found.after >= max(found.before - 0.005, LEAST_AGREEMENT):
        raise DataError(
            f"{source.names} correlate at only {found.after:.2f} after it, and {found.before:.2f} "
            "before"
        )
    _fitted.clear()
    _fitted[key] = found
    return found


def _unweighted(part: Part, rate: Array, settings: ReadSettings) -> Echo:
    """The mean of the first b0s that follow each other.

    The head may have moved before later ones.
    """
    image = open_image(part.image)
    is_b0 = np.ones(image.count, bool)
    if part.bval and not is_unweighted(part, settings):
        is_b0 = (
            in_usual_units(read_numbers(part.bval).ravel()).values[: image.count]
            <= settings.b0_threshold
        )
    if not is_b0.any():
        raise DataError(f"{part.image.name} has no b0")
    first = int(is_b0.argmax())
    count = len(list(takewhile(bool, is_b0[first:])))
    volumes = [
        image.volume(stored) for stored in islice(image.stored_volumes(), first, first + count)
    ]
    return Echo(_with_signal(np.mean(volumes, axis=0), part), image.grid.affine, rate)


def _with_signal(volume: Array, part: Part) -> Array:
    if not np.ptp(volume := np.nan_to_num(volume, posinf=0, neginf=0).clip(0)):
        raise DataError(f"{part.image.name} is blank")
    return floats(volume)


def _measured_field(source: FieldSource) -> Field:
    (measured, *_, magnitude) = source.parts
    images = [open_image(part.image) for part in source.parts]
    grid = images[0].grid
    *maps, anatomy = (
        resample(np.nan_to_num(each.read()[..., 0]), each.grid, grid, 1) for each in images
    )
    head = solid_head(_with_signal(anatomy, magnitude))
    if not head.any():
        raise DataError(f"no head was found in {magnitude.image.name}")
    if suffix(measured) == "fieldmap":
        scale = HERTZ_PER.get(str(units := measured.metadata.get("Units")).lower())
        if not scale:
            raise DataError(
                f"the Units of {measured.image.name} are {units or 'missing'}, not Hz, rad/s or T"
            )
        return Field(extended(scale * maps[0], head), floats(anatomy), grid.affine)
    if len(maps) == 1:
        phase = in_radians(maps[0])
        times = [seconds(measured, f"EchoTime{n}") for n in (1, 2)]
    else:
        phase = in_radians(maps[1]) - in_radians(maps[0])
        times = [seconds(each, "EchoTime") for each in source.parts[:2]]
    if not (times[0] and times[1] and times[0] != times[1]):
        raise DataError(
            f"{measured.image.name} needs two different echo times (EchoTime1 and EchoTime2)"
        )
    hertz = unwrap(phase, head) / (2 * np.pi * (times[1] - times[0]))
    return Field(extended(hertz, head), floats(anatomy), grid.affine)


def _check_direction(field: Field, scan: Echo, source: FieldSource) -> None:
    """With a wrong sign the distortion would be doubled.

    Then the opposite field suits the anatomy better than none.
    """
    opposite, none, ours = (
        likeness(scan.corrected(floats(sign * field.hertz)), field.anatomy) for sign in (-1, 0, 1)
    )
    if ours < 0.98 * min(none, opposite) and none < opposite * 1.02:
        raise DataError(
            f"the field of {source.names} fits it worse than none. Is a PhaseEncodingDirection "
            "wrong?"
        )
