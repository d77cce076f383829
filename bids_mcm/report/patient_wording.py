"""A run's damage and its tracts in sentences, which the console and the pages share."""

from collections.abc import Mapping, Sequence

from bids_mcm.stats.design.text import counted, listed
from bids_mcm.tracts.lesion_overlap import Hit
from bids_mcm.tracts.names import spelled_out, the

NAMED_FIRST = 6
NAMED_IN_HEADLINE = 2


def damage_noun(volumes: Mapping[str, float]) -> str:
    """Return one word for a run's damage, given the ml of its "lesion" and of its "cavity"."""
    kinds = [kind for kind in ("lesion", "cavity") if volumes.get(kind)]
    return kinds[0] if len(kinds) == 1 else "damage"


def damage(volumes: Mapping[str, float], hits: Sequence[Hit]) -> str:
    """Say in one sentence what share of each tract's volume a lesion or cavity takes.

    `volumes` gives the size in ml under the keys "lesion" and "cavity". The first of the `hits`
    are named, and the others counted.
    """
    if not hits:
        return f"{_damage_takes(volumes)} under 1% of each named tract."
    shares = [f"{_share(hit.share)} of {the(hit.tract)}" for hit in hits[:NAMED_FIRST]]
    if len(hits) > NAMED_FIRST:
        shares.append(f"part of {counted(len(hits) - NAMED_FIRST, 'further tract')}")
    taken = shares[0] if len(shares) == 1 else f"{', '.join(shares[:-1])} and {shares[-1]}"
    return f"{_damage_takes(volumes)} {taken}."


def damage_headline(volumes: Mapping[str, float], hits: Sequence[Hit]) -> str:
    """Write the heading of the table of `hits`. It names the tracts only if they are few."""
    if len(hits) <= NAMED_IN_HEADLINE:
        return damage(volumes, hits)
    headline = f"{_damage_takes(volumes)} part of {len(hits)} tracts"
    if mostly_cut := sum(round(100 * (hit.cut or 0)) >= 50 for hit in hits):
        return f"{headline}, and cuts {mostly_cut} of them by half or more."
    return f"{headline}."


def _damage_takes(volumes: Mapping[str, float]) -> str:
    """Begin a sentence, as in "The lesion of 12 ml takes"."""
    articles = {"lesion": "the", "cavity": "a"}
    parts = [
        f"{article} {kind} of {_ml(volumes[kind])}"
        for kind, article in articles.items()
        if volumes.get(kind)
    ]
    subject = " and ".join(parts)
    return f"{subject[0].upper()}{subject[1:]} {'take' if len(parts) > 1 else 'takes'}"


def _share(share: float) -> str:
    return f"{share:.0%}" if share >= 0.005 else "under 1%"


def outcomes(counts: Mapping[str, int]) -> str:
    """Say in one sentence how many of a run's tracts were found, and why the others were not.

    `counts` gives the number of tracts with each outcome, such as "followed" or "unresolved".
    """
    words = {
        "followed": "found",
        "measured": "measured",
        "not followed": "measured, but with no streamlines",
        "no fascicle": "with no fascicle",
        "cut off": "partly outside the field of view",
        "unresolved": "too thin for the voxels",
    }
    parts = [f"{counts[key]} {text}" for key, text in words.items() if key in counts]
    return f"Of {counted(sum(counts.values()), 'tract')}: {'; '.join(parts)}."


def cut_off(tracts: Sequence[str]) -> str:
    """Name the tracts that have no mean because the field of view or the mask cuts them."""
    return (
        f"The field of view or the mask lacks part of {counted(len(tracts), 'tract')}, so no "
        f"mean is given for: {listed(map(spelled_out, tracts), 4)}."
    )


def doubtful(tracts: Sequence[str]) -> str:
    """Name the tracts that the registration may have misplaced."""
    return (
        f"The registration is uncertain along {counted(len(tracts), 'tract')}, which may lie "
        f"several mm off: {listed(map(spelled_out, tracts), 4)}."
    )


def _ml(volume: float) -> str:
    return f"{volume:.0f} ml" if volume >= 10 else f"{volume:.2g} ml"
