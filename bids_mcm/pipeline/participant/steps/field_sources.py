"""Estimate an off-resonance field from two scans with opposed phase encoding, or a field map."""

from dataclasses import dataclass, replace
from itertools import islice, takewhile

import numpy as np

from bids_mcm.core.arguments import floats
from bids_mcm.io.checks.tables import in_usual_units
from bids_mcm.io.fields import FieldSource, seconds, suffix
from bids_mcm.io.gradients import is_unweighted
from bids_mcm.io.images import Image, open_image, resample
from bids_mcm.io.runs import Part
from bids_mcm.io.text import read_numbers
from bids_mcm.preprocess.field import (
    Echo,
    OffResonanceField,
    PairFit,
    agreement,
    agreements_of,
    better_axis,
    fit_pair,
    head_of,
)
from bids_mcm.preprocess.phase import extended, in_radians, solid_head, unwrap
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.settings import ReadSettings

# Corrected images that agree less than this do not show one head in one contrast.
LEAST_AGREEMENT = 0.6
AGREEMENT_TOLERANCE = 0.005
# Every head shifts some of its signal by more than this many voxels against the rest.
LEAST_SHIFT = 0.15
# Without a table, a volume is a b0 if it has this share of the brightest one's signal.
B0_BRIGHTNESS = 0.75
WEIGHTED_VOLUMES = 6  # that test a pair's field
HERTZ_PER = {"hz": 1.0, "rad/s": 1 / (2 * np.pi), "t": 42.577e6}

_Agreements = tuple[float, float]
# The last pair's fit, by its digest: the runs that name one field follow each other.
_fitted: dict[str, tuple[PairFit, _Agreements | None]] = {}


@dataclass(frozen=True)
class _Volumes:
    """The volumes of one image that serve to estimate a distortion field.

    They are its first consecutive b0s, and the mean of a few weighted volumes. The head may have
    moved before later b0s.
    """

    part: Part
    image: Image
    b0s: list[Array]
    weighted: Array | None


def fit_opposed(
    source: FieldSource, rates: Array, settings: ReadSettings, runner: Runner
) -> tuple[PairFit, _Agreements | None]:
    """Estimate the off-resonance field from the b0s of two scans with opposed phase encoding.

    `rates` (2, 3) is each scan's shift in voxels per Hz. Return the fit, and the correlation of the
    two scans' weighted volumes before and after correction, if both have any. Raise DataError if
    the correction does not make the scans agree.
    """
    key = f"{source.digest} {rates.tolist()} {settings.b0_threshold}"
    if known := _fitted.get(key):
        return known
    ours, theirs = (_read(part, settings) for part in source.parts)
    first = Echo(_opposed_b0(ours, theirs), ours.image.grid.affine, rates[0])
    second = Echo(_opposed_b0(theirs, ours), theirs.image.grid.affine, rates[1])
    pair = fit_pair(first, second, runner)
    shifts = pair.field.hertz[head_of(first.volume)] * np.abs(rates).max()
    if np.quantile(np.abs(shifts - np.median(shifts)), 0.99) < LEAST_SHIFT:
        raise DataError(
            f"{source.names} are distorted alike, so one of them is not reversed as its "
            "PhaseEncodingDirection says"
        )
    axis = better_axis(first, second, runner)
    if axis is not None:
        way = ("left to right", "front to back", "top to bottom")[axis]
        raise DataError(
            f"{source.names} differ from {way}, which contradicts their PhaseEncodingDirection"
        )
    if not pair.after >= max(pair.before - AGREEMENT_TOLERANCE, LEAST_AGREEMENT):
        raise DataError(
            f"{source.names} correlate at only {pair.after:.2f} after it, and {pair.before:.2f} "
            "before"
        )
    held_out = None
    if ours.weighted is not None and theirs.weighted is not None:
        weighted = replace(first, volume=ours.weighted), replace(second, volume=theirs.weighted)
        held_out = before, after = agreements_of(*weighted, pair)
        if after < before - 4 * AGREEMENT_TOLERANCE:
            raise DataError(
                f"the weighted volumes of {source.names} correlate at {after:.2f} after it, and "
                f"{before:.2f} before, as if their b0s were of another scan"
            )
    _fitted.clear()
    _fitted[key] = pair, held_out
    return pair, held_out


def _read(part: Part, settings: ReadSettings) -> _Volumes:
    """Read an image's first consecutive b0s and a few weighted volumes, to estimate a
    field from.
    """
    image = open_image(part.image)
    is_b0 = _b0_volumes(part, image, settings)
    if not is_b0.any():
        raise DataError(f"{part.image.name} has no b0")
    first = int(is_b0.argmax())
    b0s = range(first, first + len(list(takewhile(bool, is_b0[first:]))))
    weighted = np.flatnonzero(~is_b0)[:WEIGHTED_VOLUMES].tolist()
    needed = islice(image.stored_volumes(), max([*b0s, *weighted]) + 1)
    volumes = {
        number: image.volume(stored)
        for number, stored in enumerate(needed)
        if number in b0s or number in weighted
    }
    mean = _with_signal(np.mean([volumes[n] for n in weighted], axis=0), part) if weighted else None
    return _Volumes(part, image, [volumes[n] for n in b0s], mean)


def _b0_volumes(part: Part, image: Image, settings: ReadSettings) -> Array:
    """Mark an image's b0 volumes by its b-values, or by their brightness if those cannot tell."""
    if part.bval and not is_unweighted(part, settings):
        b_values = in_usual_units(read_numbers(part.bval).ravel()).values[: image.count]
        return np.asarray(b_values <= settings.b0_threshold)
    levels = np.array([np.nanmean(image.volume(stored)) for stored in image.stored_volumes()])
    return np.asarray(~(levels < B0_BRIGHTNESS * np.nanmax(levels)))


def _opposed_b0(own: _Volumes, other: _Volumes) -> Array:
    """Return the mean b0 of one image of a pair with opposed phase encoding.

    An epi file may hold both polarities, so its volumes that resemble the `other` image are left
    out.
    """
    b0s = [np.nan_to_num(each, posinf=0, neginf=0) for each in own.b0s]
    if suffix(own.part) == "epi" and len(b0s) > 1 and all(np.ptp(each) for each in b0s):
        theirs = _with_signal(other.b0s[0], other.part)
        theirs = resample(theirs, other.image.grid, own.image.grid, 1)
        to_theirs = [agreement(each, theirs) for each in b0s]
        opposed = b0s[int(np.argmin(to_theirs))]
        b0s = [
            each
            for each, like_theirs in zip(b0s, to_theirs, strict=True)
            if each is opposed or agreement(each, opposed) > like_theirs
        ]
    return _with_signal(np.mean(b0s, axis=0), own.part)


def _with_signal(volume: Array, part: Part) -> Array:
    """Set a volume's negative and non-finite values to 0, and raise DataError if it is blank."""
    if not np.ptp(volume := np.nan_to_num(volume, posinf=0, neginf=0).clip(0)):
        raise DataError(f"{part.image.name} is blank")
    return floats(volume)


def measured_field(source: FieldSource) -> OffResonanceField:
    """Read a field in Hz from a field map, a phase difference or two phase images.

    It is extrapolated beyond the head.
    """
    measured, *_, magnitude = source.parts
    images = [open_image(part.image) for part in source.parts]
    grid = images[0].grid
    *maps, anatomy = (
        resample(np.nan_to_num(each.read()[..., 0]), each.grid, grid, 1) for each in images
    )
    head = solid_head(_with_signal(anatomy, magnitude))
    if not head.any():
        raise DataError(f"no head was found in {magnitude.image.name}")
    if suffix(measured) == "fieldmap":
        units = _units(measured)
        scale = HERTZ_PER.get(units.lower())
        if not scale:
            raise DataError(
                f"the Units of {measured.image.name} are {units or 'missing'}, not Hz, rad/s or T"
            )
        return OffResonanceField(extended(scale * maps[0], head), floats(anatomy), grid.affine)
    if len(maps) == 1:
        phase = in_radians(maps[0], _units(measured))
        times = [seconds(measured, f"EchoTime{n}") for n in (1, 2)]
    else:
        phase = in_radians(maps[1], _units(source.parts[1])) - in_radians(maps[0], _units(measured))
        times = [seconds(each, "EchoTime") for each in source.parts[:2]]
    if not (times[0] and times[1] and times[0] != times[1]):
        raise DataError(
            f"{measured.image.name} needs two different echo times (EchoTime1 and EchoTime2)"
        )
    hertz = unwrap(phase, head) / (2 * np.pi * (times[1] - times[0]))
    return OffResonanceField(extended(hertz, head), floats(anatomy), grid.affine)


def _units(part: Part) -> str:
    """Return the Units in an image's sidecar, or an empty string."""
    return str(part.metadata.get("Units") or "").strip()
