"""Every quality check, with its severity and its remedy. docs/inputs.md lists them for users.

A "note" says what was done about a fault, "check" that the maps may be wrong, and "stop" that they
probably are.
"""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from typing import NamedTuple

from bids_mcm.utils.notices import Notice, Severity

log = logging.getLogger(__name__)
_held: ContextVar[list[Notice] | None] = ContextVar("notices", default=None)


class Check(NamedTuple):
    """How grave a failed check is, and what the user can do about it."""

    severity: Severity
    remedy: str


CHECKS = {
    # A table against itself, and against another table.
    "b-value-units": Check("check", "Check the protocol, and write s/mm²."),
    "b-value-offset": Check("note", "Check the protocol, and write s/mm²."),
    "vector-lengths": Check("check", "To scale b anyway, give --bval-scaling yes."),
    "tables-disagree": Check("check", "Remove the wrong file."),
    # The tables against the image.
    "no-weighting": Check("stop", "If it is a diffusion scan, restore its .bval file."),
    "trace-volumes": Check("note", "If they are not trace images, correct the vectors."),
    "unlabelled-b0": Check("note", "Correct the .bval file."),
    "volume-order": Check("check", "Check that the b-values are in the order of the volumes."),
    "bright-volumes": Check("stop", "If they are b0s, correct the .bval file."),
    "gradient-table": Check("stop", "Correct the file, or see --bvec-convention."),
    "repeats-disagree": Check("stop", "Remove those volumes, or correct their vectors."),
    "volumes-disagree": Check("check", "Remove those volumes, or correct their vectors."),
    # One volume against another.
    "gains-matched": Check(
        "note", "If that is wrong, store them as separate files with one MultipartID."
    ),
    "gains-differ": Check("check", "Store each series with its b0, under one MultipartID."),
    "phase-encoding": Check("check", "Correct them with --preprocess susceptibility."),
    "grids-differ": Check("check", "To join them, use QSIPrep."),
    # A run against its field.
    "no-field": Check(
        "check", "Correct the sidecars, or compare it only with runs of its phase encoding."
    ),
    "other-shim": Check("check", "Look at the correction in the report."),
    "readout-time": Check(
        "note", "Unless the times were equal, add it. The field's scale in Hz depends on it."
    ),
    # Values against their type.
    "negative-b0": Check("check", "Convert the scan again, to floats."),
    "clipped-b0": Check("check", "Convert the scan to floats, or mask those voxels out."),
    "voxels-left-out": Check("note", "If they are many, check the mask."),
    "real-part": Check("check", "Unless its phase was corrected, supply the magnitude."),
    # Headers and masks against the head.
    "no-orientation": Check("check", "Convert it again."),
    "forms-mirrored": Check("check", "Check left and right."),
    "mask-header": Check("check", "Check it, and give it the image's affine."),
    "mask-misplaced": Check("check", "Give a mask in this run's space."),
    "mask-probabilities": Check("note", "For another threshold, make the mask binary yourself."),
    "blank-slices": Check("check", "Look for missing DICOM files."),
    "ghost": Check("check", "Look at the b0 image, and consider leaving this run out."),
    "no-atlas": Check("note", "With the atlas, tracts are placed better, above all in patients."),
    "transform-replaced": Check("check", "Look at the registration in the report."),
    "registration-failed": Check("check", "Look at the registration in the report."),
    "other-registration": Check(
        "check", "Run the group level again for the study that --reference names."
    ),
    # The anatomy against the template.
    "cavity": Check("check", "Look at its mask. To give the lesion's own outline, use --lesions."),
    "lesion": Check("note", "Check that its outline is right."),
    "lesion-space": Check("check", "Confirm or correct that with --lesion-space."),
    "small-lesion": Check("note", "Its volume and its shares of tracts are overstated."),
    "large-ventricles": Check("check", "Compare it only with controls of a similar age."),
    "wet-white-matter": Check(
        "check",
        "Check MD in those tracts too. To count that tissue as lesion, include it in the mask "
        "of --lesions.",
    ),
    "mass-effect": Check("check", "Look at those tracts before you use their values."),
    "doubtful-tracts": Check("check", "The tract tables mark them in the column `placement`."),
    "brain-outside-mask": Check("check", "Unless that tissue is gone, give a larger --mask."),
    "field-of-view": Check("note", "The coverage of each tract says how much of it was scanned."),
    "tracts-cut-off": Check("note", "Their profiles hold the part that was scanned."),
    # The fit against the data.
    "few-directions": Check(
        "check",
        "Trust the main directions, but not the fascicle counts. For those, acquire 30 or more "
        "directions.",
    ),
    "little-white-matter": Check("check", "Check the mask and the b-values."),
    "low-snr": Check("check", "Compare fascicle counts only with scans of similar quality."),
    "value-on-bound": Check(
        "note",
        "Compare fascicle counts only with scans that were fitted with the same --calibration.",
    ),
    "motion": Check("check", "Fit with --preprocess motion, or preprocess with QSIPrep."),
    "fast-motion": Check("check", "Consider leaving this run out."),
    "many-dropouts": Check("check", "Consider leaving this run out."),
    "dropouts": Check("check", "Fit with --preprocess motion, which leaves them out."),
}


def notice(code: str, text: str, remedy: str | None = None) -> Notice:
    """Build the warning of the quality check `code`, with that check's severity and remedy.

    A given `remedy` replaces the usual one, for when the user has already tried that.
    """
    return Notice(code, CHECKS[code].severity, text, remedy or CHECKS[code].remedy)


def say(*notices: Notice) -> None:
    """Log the warnings of quality checks, so that they reach the console and the scan's record.

    Within `unsaid`, they are collected instead.
    """
    held = _held.get()
    if held is not None:
        held += notices
        return
    for each in notices:
        log.warning("%s", each.message, extra={"notice": each})


@contextmanager
def unsaid() -> Iterator[list[Notice]]:
    """Collect the warnings of quality checks in the yielded list, instead of logging them."""
    token = _held.set(held := list[Notice]())
    try:
        yield held
    finally:
        _held.reset(token)


def warn(code: str, text: str) -> None:
    """Log a warning of the quality check `code`, with this text and the check's usual remedy."""
    say(notice(code, text))


def as_ranges(numbers: list[int]) -> str:
    """Format increasing integers as ranges, such as "2, 5 to 9", naming at most eight ranges."""
    present = set(numbers)
    firsts, lasts = ([n for n in numbers if n + step not in present] for step in (-1, 1))
    stretches = [
        str(first) if first == last else f"{first} to {last}"
        for first, last in zip(firsts, lasts, strict=True)
    ]
    return ", ".join(stretches[:8]) + (" and others" if len(stretches) > 8 else "")
