"""Name the bundles that do not fit the brain that they were laid on."""

from collections.abc import Mapping
from pathlib import Path

import numpy as np

from bids_mcm.io.bundles import bundle_files
from bids_mcm.stats.design.text import listed
from bids_mcm.tracts.bundles import Bundle, Tracts
from bids_mcm.tracts.weights import TractWeighting
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.plain import Plain
from bids_mcm.utils.settings import HCP1065

# Along bundles that are in place, more than this share of the points have a fascicle that points
# their way.
LEAST_AGREEMENT = 0.5
# One bundle among well-placed ones is named below this, which is about what chance gives. Shorter
# ones than these mm, such as cranial nerves, fall that low in good scans too.
LEAST_OWN_AGREEMENT, SHORTEST_JUDGED = 0.22, 60.0


class TractsNotes(Plain, frozen=True):
    """The warnings about the bundles that a record of tracts stores."""

    warnings: list[str]


def doubts_about(
    tracts: Tracts,
    bundles: Mapping[str, Bundle],
    weighting: TractWeighting,
    source: str,
    place: str,
) -> list[str]:
    """Warn of a user's bundles (--tracts) that lie outside the brain or do not follow its fibres.

    `source` is their folder, and `place` names the brain in the messages. Raise DataError if all of
    them miss it.
    """
    outside = ~tracts.in_view.any(axis=1)
    unfollowed = tracts.by_tract.sum(axis=1) == 0
    names = np.array(tracts.names)
    if outside.all():
        raise DataError(
            f"All bundles of {source} lie outside {place}: {listed(names, 3)}. They must be in "
            "its world axes, in mm."
        )
    if source == HCP1065:  # some, such as the cranial nerves, are missing from most scans
        return []
    files = bundle_files(Path(source))
    names = np.array([files[name].name if name in files else name for name in tracts.names])
    agreements = np.array([weighting.agreement(bundle) for bundle in bundles.values()])
    are_misplaced = np.nanmedian(agreements) < LEAST_AGREEMENT
    is_long = np.array([bundle.mean_length >= SHORTEST_JUDGED for bundle in bundles.values()])
    astray = is_long & (agreements < LEAST_OWN_AGREEMENT)
    if are_misplaced:
        astray = agreements < LEAST_AGREEMENT
    faults = {
        f"lie outside {place}, so their values are n/a": outside,
        "have too few fascicles along them, so their values are n/a": unfollowed & ~outside,
        f"do not follow the fascicles in {place}, so their values may be of other anatomy. Check "
        "that they are in RAS+ axes and not LPS, and in that space and not one person's": astray
        & ~unfollowed,
    }
    return [
        f"These bundles of {Path(source)} {fault}: {listed(names[which], 200)}."
        for fault, which in faults.items()
        if which.any()
    ]
