"""--preprocess susceptibility: from a run's field source to the field on its grid."""

import logging
from dataclasses import dataclass, replace

import numpy as np

from bids_mcm.io.checks.catalogue import warn
from bids_mcm.io.fields import FieldSource, phase_step, readout_time, shims_differ, suffix
from bids_mcm.io.runs import Part
from bids_mcm.io.series import Series
from bids_mcm.pipeline.participant.steps.field_sources import fit_opposed, measured_field
from bids_mcm.pipeline.store.preprocessed import FieldNotes
from bids_mcm.preprocess.field import (
    Echo,
    OffResonanceField,
    find_head,
    likeness,
    unfolded,
)
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import DataError, UserError
from bids_mcm.utils.plain import changed

log = logging.getLogger(__name__)

# Stands in where no sidecar of a pair gives the time. The correction does not depend on it; the
# field's scale does.
USUAL_READOUT = 0.05
# The mutual information with the field's anatomy, in nats, under which the two show no common head.
LEAST_LIKENESS = 0.2
# Interpolation alone changes it by this share, so a field that moves little neither gains nor
# loses.
LIKENESS_TOLERANCE = 0.02


@dataclass(frozen=True)
class Distortion:
    """A run's off-resonance field in Hz, and each volume's shift in voxels per Hz (volumes, 3)."""

    hertz: Array
    rates: Array
    notes: FieldNotes

    def undone(self, volumes: Array, affine: Array, runner: Runner) -> Array:
        """Return a copy of the volumes corrected for susceptibility distortion, ignoring head
        motion.
        """
        copy = np.empty_like(volumes)

        def fill(k: int) -> None:
            copy[k] = Echo(volumes[k], affine, self.rates[k]).corrected(self.hertz)

        runner.each(fill, range(len(volumes)))
        return copy

    def noise_undone(self, sigma: Array, affine: Array) -> Array:
        """Correct a noise map (X, Y, Z) for distortion, as the signal is corrected.

        With several phase encodings, the result is their root mean square.
        """
        corrected = (
            Echo(sigma, affine, rate).corrected(self.hertz)
            for rate in np.unique(self.rates, axis=0)
        )
        return np.asarray(np.sqrt(np.mean([np.square(each) for each in corrected], axis=0)))


def find_distortion(raw: Series, volumes: Array, runner: Runner) -> Distortion | None:
    """Estimate the off-resonance field on a run's grid, given its `volumes` (volumes, X, Y, Z).

    Return None if the run must stay uncorrected, which a warning then explains.
    """
    try:
        return _distortion(raw, volumes, runner)
    except UserError as error:
        warn(
            "no-field",
            f"{raw.images[0].path.name} is not corrected for distortion: {str(error).rstrip('.')}.",
        )
        return None


def _distortion(raw: Series, volumes: Array, runner: Runner) -> Distortion:
    """Estimate a run's off-resonance field from a reversed scan or a field map, on the run's grid.

    A field that was not estimated from this very scan is registered to it, and must be shown to
    improve it. Raise DataError with the reason if the run cannot be corrected.
    """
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
        pair, held_out = fit_opposed(source, rate_of[len(parts) :], raw.settings, runner)
        field = pair.field
        notes = FieldNotes(notes.sources, "pair", pair.before, pair.after, held_out)
        known = {
            source.parts[0].image: np.eye(4),
            source.parts[1].image: np.linalg.inv(pair.to_second),
        }
    else:
        field = measured_field(source)
        known = {}
    matrix = known[own.image] if own.image in known else find_head(field, scan)
    placed = field.moved(matrix, raw.grid.shape, raw.grid.affine)
    hertz = unfolded(placed.hertz, rates)
    if own.image not in known:
        gain = _proven_gain(field, replace(placed, hertz=hertz), scan, source)
        notes = changed(notes, likeness_gain=gain)
    encoded = source.parts if source.is_pair else source.parts[:1]
    others = [part.image.name for part in encoded if shims_differ(own, part)]
    if others:
        warn(
            "other-shim",
            f"{' and '.join(others)} had another ShimSetting than {own.image.name}, so another "
            "field.",
        )
    return Distortion(hertz, rates, notes)


def _rates(parts: list[Part], is_pair: bool) -> Array:
    """Return each image's distortion in voxels per Hz, with shape (images, 3).

    It is the phase-encoding direction times the readout time. A missing time is guessed, with a
    warning, only for a pair of opposed scans.
    """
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


def _proven_gain(
    field: OffResonanceField, placed: OffResonanceField, scan: Echo, source: FieldSource
) -> float:
    """Check that a distortion field improves a scan that it was not estimated from.

    Return the relative gain in mutual information with the field's undistorted anatomical image.
    `placed` is `field` on the scan's grid. If the correction does harm, raise a DataError that
    names the sidecar entry most likely to be wrong.
    """
    no_field = replace(field, hertz=np.zeros_like(field.hertz))
    anatomy = no_field.moved(find_head(no_field, scan), scan.volume.shape, scan.affine).anatomy
    before = likeness(scan.volume, anatomy)
    after = likeness(scan.corrected(placed.hertz), placed.anatomy)
    log.debug("Likeness to the field's anatomy: %.3f before, %.3f after.", before, after)
    if max(before, after) < LEAST_LIKENESS:
        raise DataError(
            f"{source.names} do not show its head, as if phase and magnitude were swapped"
        )

    def likeness_with(rate: Array) -> float:
        return likeness(replace(scan, rate=rate).corrected(placed.hertz), anatomy)

    # A field that is twice too strong would match no worse than the uncorrected scan. So the
    # correction must also match at least as well as one with half of the field.
    if after >= (1 - LIKENESS_TOLERANCE) * max(before, likeness_with(scan.rate / 2)):
        return after / before - 1

    other_rates = {
        "the sign of its PhaseEncodingDirection": [-scan.rate],
        "the axis of its PhaseEncodingDirection": [
            sign * np.roll(scan.rate, turn) for sign in (-1, 1) for turn in (1, 2)
        ],
        "its TotalReadoutTime, or the field's units or echo times": [scan.rate / 2, scan.rate / 5],
    }
    cause = max(other_rates, key=lambda each: max(map(likeness_with, other_rates[each])))
    raise DataError(f"the field of {source.names} fits it no better than none. Check {cause}")
