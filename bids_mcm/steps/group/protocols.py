"""Sort a cohort's runs by how they were acquired."""

import logging
from collections.abc import Sequence

from bids_mcm.plain import Plain
from bids_mcm.scheme import describe
from bids_mcm.store.fit import StoredFit

log = logging.getLogger(__name__)


class Protocol(Plain, frozen=True):
    """The first of its `runs` gives the figures."""

    name: str
    scheme: str
    voxel_size: float  # mm, of a cube of the same volume
    echo_time: float | None  # s
    most_fascicles: int  # that one scan of it can tell apart
    runs: list[str]


def find_protocols(fits: Sequence[StoredFit]) -> list[Protocol]:
    """In the order of their first runs. More than one is warned of."""
    sets: list[list[StoredFit]] = []
    for fit in fits:
        if home := next((members for members in sets if _alike(members[0], fit)), None):
            home.append(fit)
        else:
            sets.append([fit])
    if len(sets) > 1:
        log.warning(
            "The protocols differ: there are %d, which the report and the sidecars list. Every measure depends on "
            "the protocol, so means mix them. Adjust a test for it with --covariates protocol.",
            len(sets),
        )
    return [
        Protocol(
            f"protocol {number}",
            describe(first.series.scheme),
            round(float(first.grid.spacing.prod() ** (1 / 3)), 2),
            round(first.echo_time, 6) or None,
            first.parameters.largest_candidate,
            [fit.run.name for fit in (first, *others)],
        )
        for number, (first, *others) in enumerate(sets, 1)
    ]


def _alike(first: StoredFit, second: StoredFit) -> bool:
    """An echo time that is not given is not held against a run."""
    shorter, longer = sorted((first.echo_time, second.echo_time))
    return first.shares_protocol(second) and (not shorter or longer <= 1.05 * shorter)
