"""Warn of what could mislead in a cohort's maps."""

import logging
from collections.abc import Mapping, Sequence

import numpy as np

from bids_mcm.inference.design import Design
from bids_mcm.scheme import describe
from bids_mcm.store.fit import StoredFit

log = logging.getLogger(__name__)


People = Mapping[str, Sequence[StoredFit]]


def warn_of_protocols(people: People, design: Design) -> None:
    protocols: list[StoredFit] = []
    members: dict[int, list[str]] = {}
    for label in design.participants:
        for fit in people[label]:
            known = (k for k, other in enumerate(protocols) if _alike(fit, other))
            if (index := next(known, len(protocols))) == len(protocols):
                protocols.append(fit)
            members.setdefault(index, []).append(label)
    if len(protocols) == 1:
        return

    def headcount(labels: Sequence[str]) -> str:
        chosen = np.isin(design.participants, labels)
        if not design.groups:
            return f"{chosen.sum()} participant(s)"
        first = int(design.matrix[chosen, 0].sum())
        return f"{first} of {design.groups[0]} and {chosen.sum() - first} of {design.groups[1]}"

    listed = "; ".join(
        f"{describe(fit.series.scheme)} at {fit.grid.spacing.prod() ** (1 / 3):.1f} mm"
        + (f", echo time {time:g} s" if (time := fit.echo_time) else "")
        + f": {headcount(members[k])}, such as sub-{members[k][0]}"
        for k, fit in enumerate(protocols)
    )
    effect = "they can pass for a difference between the groups" if design.groups else "the mean mixes them"
    log.warning("The protocols differ (%s). Weights depend on the protocol, so %s.", listed, effect)


def _alike(first: StoredFit, second: StoredFit) -> bool:
    """An echo time that is not given is not held against a run."""
    shorter, longer = sorted((first.echo_time, second.echo_time))
    return first.shares_protocol(second) and (not shorter or longer <= 1.05 * shorter)
