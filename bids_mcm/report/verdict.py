"""The one line that says how far a page's results can be used."""

from collections.abc import Sequence

from bids_mcm.utils.notices import Notice

# What a check noticed as a plain fact, by the code of its notice.
PLAIN_FACTS = {
    "few-directions": "there are too few directions to count crossings",
    "motion": "the head moved",
    "fast-motion": "the head moved",
    "dropouts": "the head moved",
    "many-dropouts": "the head moved",
    "low-snr": "the scan is noisy",
    "ghost": "the images have a ghost",
    "blank-slices": "slices are blank",
    "gradient-table": "the gradient table looks wrong",
    "no-field": "the distortion is not corrected",
    "registration-failed": "the registration failed",
    "cavity": "the brain has a cavity",
    "lesion": "a lesion was outlined",
    "large-ventricles": "the ventricles are large",
    "mass-effect": "tracts are displaced",
    "doubtful-tracts": "some tracts may be misplaced",
    "field-of-view": "part of the brain was not scanned",
    "tracts-cut-off": "some tracts leave the field of view",
}


def verdict(notices: Sequence[Notice]) -> str:
    """Say in one line whether the results can be used, judging by the gravest notice."""
    severities = {each.severity for each in notices}
    if "stop" in severities:
        return "✕ Do not use these results as they are"
    if "check" not in severities:
        return "✓ The checks gave no warning" if notices else "✓ No check found a problem"
    codes = [each.code for each in notices if each.severity == "check"]
    facts = dict.fromkeys(PLAIN_FACTS[code] for code in codes if code in PLAIN_FACTS)
    advice = "! Read the warnings before you use these results"
    return f"{advice}: {'; '.join(facts)}" if facts else advice
