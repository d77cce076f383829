"""A run's damage and its tracts in sentences, which the console and the pages share."""

from collections.abc import Mapping, Sequence

from bids_mcm.stats.design.text import counted, listed
from bids_mcm.tracts.lesion_overlap import Hit
from bids_mcm.tracts.names import spelled_out, the

NAMED_FIRST = 6


def damage(volumes: Mapping[str, float], hits: Sequence[Hit]) -> str:
    """Say in one sentence what share of each tract a lesion or cavity takes.

    `volumes` gives the size in ml under the keys "lesion" and "cavity".
    """
    parts = []
    if volumes.get("lesion"):
        parts.append(f"the lesion of {_ml(volumes['lesion'])}")
    if volumes.get("cavity"):
        parts.append(f"a cavity of {_ml(volumes['cavity'])} that no mask gave")
    subject = " and ".join(parts)
    subject = subject[0].upper() + subject[1:]
    verb = "take" if len(parts) > 1 else "takes"
    if not hits:
        return f"{subject} {verb} under 1% of each named tract."
    shares = [f"{hit.share:.0%} of {the(hit.tract)}" for hit in hits[:NAMED_FIRST]]
    if len(hits) > NAMED_FIRST:
        shares.append(f"part of {counted(len(hits) - NAMED_FIRST, 'further tract')}")
    if len(shares) == 1:
        return f"{subject} {verb} {shares[0]}."
    return f"{subject} {verb} {', '.join(shares[:-1])} and {shares[-1]}."


def outcomes(counts: Mapping[str, int]) -> str:
    """Say what became of a run's tracts, in counts that add up to their number."""
    words = {
        "followed": "found",
        "measured": "measured",
        "not followed": "measured, but with no streamlines",
        "no fascicle": "with no fascicle",
        "cut off": "cut by the field of view",
        "unresolved": "too thin for the voxels",
    }
    parts = [f"{counts[key]} {text}" for key, text in words.items() if key in counts]
    return f"Of {counted(sum(counts.values()), 'tract')}: {'; '.join(parts)}."


def cut_off(tracts: Sequence[str]) -> str:
    """Name the tracts that have no mean because the field of view or the mask cuts them."""
    return (
        f"The field of view or the mask cuts {counted(len(tracts), 'tract')}, whose means are n/a: "
        f"{listed(map(spelled_out, tracts), 4)}."
    )


def doubtful(tracts: Sequence[str]) -> str:
    """Name the tracts that the registration may have misplaced."""
    return (
        f"The registration is uncertain along {counted(len(tracts), 'tract')}, which may lie "
        f"several mm off: {listed(map(spelled_out, tracts), 4)}."
    )


def _ml(volume: float) -> str:
    return f"{volume:.0f} ml" if volume >= 10 else f"{volume:.2g} ml"
