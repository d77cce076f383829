"""Warn of what could mislead in a cohort's maps."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from bids_mcm.inference.design import Design
from bids_mcm.io.records import Record
from bids_mcm.io.series import SAME_ECHO_TIME
from bids_mcm.scheme import describe
from bids_mcm.store.names import StatNames
from bids_mcm.workflows.stored import Stored

log = logging.getLogger(__name__)


People = Mapping[str, Sequence[Stored]]


def warn_of_replacing(record: Record, about: Mapping[str, Any]) -> None:
    """File names tell neither the column nor the covariates."""
    old = record.read().get("Sidecar", {}).get("Test", about)
    if changed := [f"{key}: {old.get(key)}" for key in ("Column", "Covariates") if old.get(key) != about[key]]:
        log.warning("These maps replace those of another design with the same names (%s).", "; ".join(changed))


def warn_of_outdated(people: People, space: str, names: StatNames, design: Design) -> None:
    """Other contrasts stay in the folder, and would pass for results of this cohort."""
    fits, pattern = {stored.identity for runs in people.values() for stored in runs}, names.record("*Vs*")
    for path in sorted(pattern.parent.glob(pattern.name)):
        content = Record(names.root, path).read()
        name = content.get("Name", design.name)
        if name != design.name and path == names.record(name) and not fits.issuperset(content["MadeFrom"]["the fits"]):
            log.warning(
                "The earlier maps of %s in %s rest on fits that have changed or are not in this cohort. Run that "
                "--contrast again.",
                name,
                space,
            )


def warn_of_protocols(people: People, design: Design) -> None:
    protocols: list[Stored] = []
    members: dict[int, list[str]] = {}
    for label in design.participants:
        for stored in people[label]:
            known = (k for k, other in enumerate(protocols) if _alike(stored, other))
            if (index := next(known, len(protocols))) == len(protocols):
                protocols.append(stored)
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
        f"{describe(stored.series.scheme)} at {stored.grid.spacing.prod() ** (1 / 3):.1f} mm"
        + (f", echo time {time:g} s" if (time := _echo_time(stored)) else "")
        + f": {headcount(members[k])}, such as sub-{members[k][0]}"
        for k, stored in enumerate(protocols)
    )
    effect = "they can pass for a difference between the groups" if design.groups else "the mean mixes them"
    log.warning("The protocols differ (%s). Weights depend on the protocol, so %s.", listed, effect)


def _alike(first: Stored, second: Stored) -> bool:
    """An echo time that is not given is not held against a run."""
    shorter, longer = sorted(map(_echo_time, (first, second)))
    return first.shares_protocol(second) and (not shorter or longer <= 1.05 * shorter)


def _echo_time(stored: Stored) -> float:
    return float(stored.series.echo_times.max()) * SAME_ECHO_TIME
