"""Reduce each person's runs to one value: their mean, or their change over visits.

An element is whatever is tested, such as a voxel, a fascicle or a tract.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

import numpy as np

from bids_mcm.stats.design.columns import Column
from bids_mcm.stats.design.text import versus
from bids_mcm.stats.design.variables import RunFacts, Variables
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError, UsageError


@dataclass(frozen=True)
class Change:
    """How --change measures time: by two `sessions` (later, earlier), or by a `column` of times."""

    sessions: tuple[str, str] | None = None
    column: Column | None = None

    @classmethod
    def parse(cls, text: str, variables: Variables) -> "Change":
        """Parse --change, which is either two sessions as LATER-EARLIER, or a column of times."""
        known = sorted({run.session.casefold() for run in variables.runs} - {""})
        pair = re.fullmatch(r"(?:ses-)?([^-]+)-(?:ses-)?([^-]+)", text.strip())
        unknown = [name for name in pair.groups() if name.casefold() not in known] if pair else []
        if pair and not unknown and pair[1].casefold() != pair[2].casefold():
            return cls(sessions=(pair[1], pair[2]))
        if not known or (pair and not variables.has(text)):
            fault = (
                f"names the session {unknown[0]!r}, which no fitted run has"
                if unknown
                else "needs two sessions"
            )
            sessions = (
                f"The sessions are: {', '.join(known)}." if known else "The runs have no sessions."
            )
            raise UsageError(f"--change {fault}. {sessions}")
        column = variables.column(text)
        if column.numbers is None:
            raise DataError(
                f"--change needs two sessions, or numbers or dates. The {column.title} holds "
                "categories."
            )
        return cls(column=column)

    @property
    def name(self) -> str:
        """The change's label in file names, such as PostVsPre or PerYears."""
        return "Per" + versus([self.column.name]) if self.column else versus(self.sessions or ())

    def time(self, run: RunFacts) -> float | None:
        """Return a run's time: its value in the column, or 1 in the later and 0 in the earlier
        session.

        A run that has no such time gets None.
        """
        if self.column:
            return (self.column.numbers or {}).get(run.name)
        later, earlier = self.sessions or ("", "")
        return {later.casefold(): 1.0, earlier.casefold(): 0.0}.get(run.session.casefold())


@dataclass(frozen=True)
class Person:
    """One participant in a test: the names of their runs in each visit, the earliest first.

    Without `times` all runs count as one visit.
    """

    visits: Sequence[Sequence[str]]
    times: Sequence[float] | None = None

    @classmethod
    def of(cls, runs: Sequence[RunFacts], change: Change | None) -> "Person | None":
        """Group one person's runs into visits.

        Return None if a `change` needs two times and lacks them.
        """
        if not change:
            return cls([[run.name for run in runs]])
        sessions: dict[str, list[tuple[float, str]]] = {}
        for run in runs:
            time = change.time(run)
            if time is not None:
                sessions.setdefault(run.session, []).append((time, run.name))
        visits = sorted(
            (fmean(time for time, _ in own), [name for _, name in own]) for own in sessions.values()
        )
        times = [time for time, _ in visits]
        return cls([names for _, names in visits], times) if len(set(times)) > 1 else None

    @property
    def runs(self) -> list[str]:
        """The names of all the person's runs, in the order of the visits."""
        return [run for visit in self.visits for run in visit]

    def combine(self, read: Callable[[str], Array]) -> tuple[Array, Array]:
        """Reduce a person's runs to the values that are tested: their mean, or their change over
        time.

        Return those values, and the first visit's. `read` gives a run's values (elements,), with
        NaN where it has none. The runs of a visit are averaged. A change is the least-squares slope
        over the visits that have a value.
        """
        visits = [
            known_mean(np.array([read(run) for run in runs])) if runs[1:] else read(runs[0])
            for runs in self.visits
        ]
        if self.times is None:
            return visits[0], visits[0]
        values = np.array(visits, float)
        times = np.where(
            np.isfinite(values), np.subtract(self.times, self.times[0])[:, None], np.nan
        )
        times -= known_mean(times)
        squares = np.nansum(times * times, axis=0)
        return np.nansum(times * values, axis=0) / np.where(
            squares > 1e-20, squares, np.nan
        ), visits[0]

    def summary(self, numbers: Mapping[str, float]) -> tuple[float, float]:
        """Return a person's mean of a numeric variable, given by run, and its slope over their
        visits.

        The slope is 0 if no change is tested, and NaN if it cannot be estimated.
        """
        known = [numbers[run] for run in self.runs if run in numbers]
        if self.times is None or not known:
            return fmean(known) if known else np.nan, 0.0
        if len(set(known)) == 1:
            return known[0], 0.0
        return fmean(known), float(
            self.combine(lambda run: np.array([numbers.get(run, np.nan)]))[0][0]
        )

    def categories(self, labels: Mapping[str, str]) -> list[str]:
        """List the distinct `labels` of the person's runs, in the order of the visits."""
        return list(dict.fromkeys(labels[run] for run in self.runs if run in labels))


def known_mean(values: Array) -> Array:
    """Average along the first axis, ignoring NaN. The result is NaN where all values are."""
    count = np.isfinite(values).sum(axis=0)
    return np.asarray(np.nansum(values, axis=0) / np.where(count > 0, count, np.nan), values.dtype)
