"""The one line that says how far a page's results can be used."""

from collections.abc import Sequence

from bids_mcm.utils.notices import Notice

# The troubles that a reader meets most often, by the codes of their notices.
_TROUBLES = {
    "few-directions": "too few directions to count crossings",
    "motion": "the head moved",
    "fast-motion": "the head moved",
    "dropouts": "the head moved",
    "many-dropouts": "the head moved",
    "low-snr": "the scan is noisy",
    "cavity": "the brain has a cavity",
    "no-field": "the distortion is not corrected",
    "registration-failed": "the registration failed",
}


def verdict(notices: Sequence[Notice]) -> str:
    """Say in one line whether the results can be used, judging by the gravest notice."""
    severities = {each.severity for each in notices}
    if "stop" in severities:
        return "✕ Do not use these results as they are"
    if "check" not in severities:
        return "✓ Usable, with these notes" if notices else "✓ No check found a problem"
    troubles = dict.fromkeys(_TROUBLES[each.code] for each in notices if each.code in _TROUBLES)
    advice = "! Read the warnings before you use these results"
    return f"{advice}: {'; '.join(troubles)}" if troubles else advice
