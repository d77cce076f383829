"""Find the images that measure a run's off-resonance field, and read how each was encoded."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.io.digests import digest, file_digest
from bids_mcm.io.images import open_image
from bids_mcm.io.runs import NIFTI, Folders, Part, describe_part, split_name
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError, UserError

ECHO_PLANAR = ("dwi", "epi", "sbref")
MAPS = ("fieldmap", "phasediff", "phase1")
# What a correction depends on, of all that a sidecar says.
_USED = (
    "PhaseEncodingDirection",
    "TotalReadoutTime",
    "EffectiveEchoSpacing",
    "EstimatedTotalReadoutTime",
    "ReconMatrixPE",
    "EchoTime",
    "EchoTime1",
    "EchoTime2",
    "Units",
    "ShimSetting",
)
_STATED_TIMES = ("TotalReadoutTime", "EffectiveEchoSpacing", "EstimatedTotalReadoutTime")
_WATER_FAT_PPM = 3.4
_MHZ_PER_TESLA = 42.577


@dataclass(frozen=True)
class FieldSource:
    """The images from which a scan's off-resonance field is estimated, to correct its distortion.

    They are two scans with opposed phase encoding, or a field map with its companions. A non-empty
    `fault` says why they cannot be used.
    """

    parts: tuple[Part, ...]
    is_guessed: bool = False
    fault: str = ""

    @property
    def is_pair(self) -> bool:
        """Whether the field comes from echo-planar scans, and not from a measured map."""
        return suffix(self.parts[0]) in ECHO_PLANAR

    @property
    def names(self) -> str:
        """The images' file names, for messages."""
        return " and ".join(part.image.name for part in self.parts)

    @property
    def digest(self) -> str:
        """A checksum of the images, b-values and encoding, which shows whether a stored field is
        valid.
        """
        tables = [
            part.bval and part.bval.is_file() and file_digest(part.bval) for part in self.parts
        ]
        images = [part.image.is_file() and file_digest(part.image) for part in self.parts]
        return digest([images, tables, encodings(self.parts), self.fault])


def encodings(parts: Sequence[Part]) -> list[list[Any]]:
    """List, for each image, the sidecar values that susceptibility correction depends on."""
    return [_encoding(part) for part in parts]


def _encoding(part: Part) -> list[Any]:
    """List the values in one image's sidecar that susceptibility correction depends on.

    A change in them means that the correction must be redone.
    """
    values = [part.metadata.get(key) for key in _USED]
    if not any(part.metadata.get(key) for key in _STATED_TIMES):
        with suppress(UserError):
            if derived := _derived_readout_time(part):
                values.append(derived)
    return values


def suffix(part: Part) -> str:
    """Return an image's BIDS suffix, such as "dwi" or "epi"."""
    return split_name(part.image)[1].partition(".")[0]


def find_field(parts: Sequence[Part]) -> FieldSource | None:
    """Find the field map or the reversed scan with which a run's distortion can be corrected.

    They are sought by the run's B0FieldSource, then by IntendedFor, then by the run's own
    B0FieldIdentifier, and last as any opposed scan of the session. Identifiers hold in all of the
    participant's sessions, but the run's own session comes first.

    Parameters
    ----------
    parts : sequence of Part
        The parts of one run.

    Returns
    -------
    FieldSource or None
        The images, with a `fault` if they cannot be used. It is None if there are none.
    """
    own = parts[0]
    session = _images_in(own, [own.image.parents[1]])
    named = _named_sources(parts, session)
    if all(each.fault for each in named) and "ses" in own.entities:
        others = sorted(set(own.image.parents[2].glob("ses-*")) - {own.image.parents[1]})
        named += _named_sources(parts, session + _images_in(own, others))
    if named:
        return next((each for each in named if not each.fault), named[0])
    if wanted := _labels(parts, "B0FieldSource"):
        fault = (
            f"no dwi, sbref or field map of this participant has the B0FieldIdentifier {wanted[0]}"
        )
        return FieldSource((own,), fault=fault)
    # An fMRI run's reference has another contrast, and is used only where a sidecar asks for it.
    alike = [each for each in session if each.image.parent.name != "func"]
    free = [each for each in alike if suffix(each) in ECHO_PLANAR and are_opposed(own, each)]
    # Scans that were meant for others come last, and so do those with another shim.
    free.sort(
        key=lambda each: (
            shims_differ(own, each),
            bool(_texts(each.metadata, "IntendedFor")),
            -_likeness(own, each),
        )
    )
    return replace(_pair(own, free[0]), is_guessed=True) if free else None


def _labels(parts: Sequence[Part], key: str) -> list[str]:
    """Collect the strings under `key`, such as B0FieldSource, from the sidecars of a
    run's images.
    """
    return [label for part in parts for label in _texts(part.metadata, key)]


def _named_sources(parts: Sequence[Part], images: list[Part]) -> list[FieldSource]:
    """List the field maps and reversed scans among `images` that the sidecars link to a run.

    In order of preference, the links are B0FieldSource, IntendedFor and a shared B0FieldIdentifier.
    """

    def bearing(label: str) -> list[Part]:
        return [each for each in images if label in _texts(each.metadata, "B0FieldIdentifier")]

    groups = [bearing(label) for label in _labels(parts, "B0FieldSource")]
    groups.append([each for each in images if any(_is_intended(each, part) for part in parts)])
    own_groups = [bearing(label) for label in _labels(parts, "B0FieldIdentifier")]
    groups += [members for members in own_groups if len(members) > 1]
    return [_source(parts[0], members, images) for members in groups if members]


def _images_in(part: Part, sessions: Sequence[Path]) -> list[Part]:
    """List the images in these session folders that could serve to estimate a distortion field.

    They are the diffusion images, the field maps and the fMRI reference images, in that order.
    """
    folders = Folders()
    files = [
        file
        for session in sessions
        for kind in (part.image.parent.name, "fmap", "func")
        for file in folders.files(session / kind)
        if kind != "func" or split_name(file)[1].startswith("sbref.")
    ]
    found = []
    for file in files:
        if file.name.endswith(NIFTI) and split_name(file)[0].get("part", "mag") == "mag":
            # A damaged sidecar is reported where its own image is used.
            with suppress(UserError):
                found.append(_with_own_table(describe_part(part.dataset, file, folders)))
    return found


def _with_own_table(part: Part) -> Part:
    """Give a field-map or reference image only the .bval file beside it, never an inherited one."""
    table = part.image.with_name(part.image.name.partition(".")[0] + ".bval")
    return part if suffix(part) == "dwi" else replace(part, bval=table if table.is_file() else None)


def _texts(metadata: Mapping[str, Any], key: str) -> list[str]:
    """Return a sidecar entry as a list of strings, whether it holds one, several or none."""
    given = metadata.get(key)
    return [
        each.strip()
        for each in (given if isinstance(given, list) else [given])
        if isinstance(each, str)
    ]


def _is_intended(image: Part, run: Part) -> bool:
    """Return whether a field-map image's IntendedFor names this diffusion run.

    Only file names are compared, because they are unique in a dataset, and paths are often written
    wrongly.
    """
    names = (
        Path(each.replace("\\", "/")).name.partition(".")[0]
        for each in _texts(image.metadata, "IntendedFor")
    )
    return run.image.name.partition(".")[0] in names


def _likeness(first: Part, second: Part) -> int:
    """Count the BIDS entities, such as acq and run, on which two images' names agree."""
    return len(first.entities.items() & second.entities.items())


def _source(own: Part, members: list[Part], session: list[Part]) -> FieldSource:
    """Choose, among the linked images `members`, those that will correct the distortion of `own`.

    A pair with opposed phase encoding is preferred to a field map, as it shows the distortion
    itself. If neither can be used, the result's `fault` says why.
    """
    scans = sorted(
        (each for each in members if suffix(each) in ECHO_PLANAR),
        key=lambda each: each.image != own.image,
    )
    for first in (*scans, own):
        opposed = [each for each in scans if are_opposed(first, each)]
        second = max(
            opposed,
            key=lambda each: (suffix(each) == suffix(first), _likeness(first, each)),
            default=None,
        )
        if second:
            return _pair(first, second)
    if measured := next((each for each in members if suffix(each) in MAPS), None):
        beside = {suffix(each): each for each in session if each.entities == measured.entities}
        magnitude = beside.get("magnitude1") or beside.get("magnitude")
        needed = [
            measured,
            *([beside.get("phase2")] if suffix(measured) == "phase1" else []),
            magnitude,
        ]
        fault = (
            ""
            if all(needed)
            else f"{measured.image.name} lacks its magnitude image or its second phase"
        )
        return FieldSource(tuple(each for each in needed if each), fault=fault)
    involved = tuple({each.image: each for each in (own, *scans)}.values())
    directions = (
        _axis_alone(each)
        or f"{each.image.name} has {each.metadata.get('PhaseEncodingDirection', 'none')}"
        for each in involved
    )
    return FieldSource(
        involved, fault=f"no two have an opposed PhaseEncodingDirection: {', '.join(directions)}"
    )


def _pair(*parts: Part) -> FieldSource:
    """Wrap two opposed scans as a `FieldSource`, sorted so that both runs get the same one."""
    return FieldSource(tuple(sorted(parts, key=lambda part: part.image)))


def _axis_alone(part: Part) -> str | None:
    """Return advice if a sidecar gives the phase-encoding axis without its polarity, else None.

    Philips scanners write such sidecars.
    """
    axis = part.metadata.get("PhaseEncodingAxis")
    if not axis or part.metadata.get("PhaseEncodingDirection"):
        return None
    return (
        f"{part.image.name} has only a PhaseEncodingAxis. Add a PhaseEncodingDirection of {axis} "
        f"or {axis}- to its sidecar"
    )


def phase_step(part: Part) -> Array:
    """Return an image's phase-encoding direction as a signed unit vector (3,) in voxel axes.

    The axes are those of the image after its reorientation to the nearest of RAS+, and not those of
    the file. Raise DataError if the sidecar has no valid PhaseEncodingDirection.
    """
    if remedy := _axis_alone(part):
        raise DataError(remedy)
    given = part.metadata.get("PhaseEncodingDirection")
    if str(given).strip() not in ("i", "j", "k", "i-", "j-", "k-"):
        raise DataError(
            f"the PhaseEncodingDirection of {part.image.name} is {given or 'missing'}, not i, j "
            "or k"
        )
    grid = open_image(part.image).grid
    text = str(given).strip()
    in_world = grid.stored_affine[:3, "ijk".index(text[0])] * (-1 if "-" in text else 1)
    return np.rint(np.linalg.solve(grid.affine[:3, :3], in_world))


def phase_direction(part: Part) -> str | None:
    """Name the phase-encoding direction, as in "left to right", or return None if it is unknown."""
    with suppress(UserError):
        axis = int(np.abs(step := phase_step(part)).argmax())
        ends = (("left", "right"), ("posterior", "anterior"), ("inferior", "superior"))[axis]
        return " to ".join(ends[:: int(step[axis])])
    return None


def are_opposed(first: Part, second: Part) -> bool:
    """Return whether two images have opposed phase encoding. It is False if either's is unknown."""
    with suppress(UserError):
        return bool(phase_step(first) @ phase_step(second) < 0)
    return False


def shims_differ(first: Part, second: Part) -> bool:
    """Return whether both images state a ShimSetting, and the two differ."""
    shims = [part.metadata.get("ShimSetting") for part in (first, second)]
    return all(shims) and shims[0] != shims[1]


def seconds(part: Part, key: str) -> float | None:
    """Read a time in seconds from an image's sidecar, or return None if it is not given.

    Raise DataError unless it lies between 0 and 1.
    """
    given = part.metadata.get(key)
    if given in (None, "n/a", ""):
        return None
    with suppress(ValueError, TypeError):
        if math.isfinite(value := float(given)) and 0 < value < 1:
            return value
    raise DataError(
        f"{key} of {part.image.name} is {given}, but must be a time in seconds, under 1"
    )


def readout_time(part: Part) -> float | None:
    """Return the total readout time in seconds, as stated or derived, or None if it is unknown."""
    if given := seconds(part, "TotalReadoutTime"):
        return given
    if spacing := seconds(part, "EffectiveEchoSpacing"):
        return spacing * (_lines(part) - 1)
    return seconds(part, "EstimatedTotalReadoutTime") or _derived_readout_time(part)


def _derived_readout_time(part: Part) -> float | None:
    """Derive the total readout time in seconds from vendors' sidecar fields, or return None.

    This is for sidecars that do not state it.
    """
    if spacing := seconds(part, "EstimatedEffectiveEchoSpacing"):
        return spacing * (_lines(part) - 1)
    if bandwidth := _positive(part, "BandwidthPerPixelPhaseEncode"):
        return (_lines(part) - 1) / (bandwidth * _lines(part))
    shift = _positive(part, "WaterFatShift")
    echoes = _positive(part, "EPIFactor") or _positive(part, "EchoTrainLength")
    megahertz = _positive(part, "ImagingFrequency")
    megahertz = megahertz or _MHZ_PER_TESLA * _positive(part, "MagneticFieldStrength")
    if shift and echoes and megahertz:
        return shift / (_WATER_FAT_PPM * megahertz) * echoes / (echoes + 1)
    acceleration = _positive(part, "ParallelReductionFactorInPlane")
    if acceleration and (spacing := seconds(part, "EchoSpacing")):
        return spacing / acceleration * (_lines(part) - 1)
    return None


def _lines(part: Part) -> float:
    """Return the number of reconstructed lines along an image's phase-encoding axis."""
    stated = _positive(part, "ReconMatrixPE")
    return stated or float(np.abs(phase_step(part)) @ open_image(part.image).grid.shape)


def _positive(part: Part, key: str) -> float:
    """Return a positive number from the sidecar, or 0 if it has none under this key."""
    with suppress(ValueError, TypeError):
        value = float(part.metadata.get(key, 0))
        return value if 0 < value < math.inf else 0.0
    return 0.0
