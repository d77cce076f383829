"""Everybody's results in an output folder on which only the participant level has run."""

from collections.abc import Iterator, Mapping
from contextlib import suppress
from functools import cached_property
from pathlib import Path

import pandas as pd

from bids_mcm.api.participant import Participant
from bids_mcm.pipeline.store.quality import COLUMNS, stored_rows
from bids_mcm.stats.design.text import listed
from bids_mcm.utils.errors import DataError


class Participants(Mapping[str, Participant]):
    """Each participant who has a finished fit, by a label such as "sub-01" or "01".

    `load` makes one from an output folder in which the group level has not run. Its tables hold
    each scan's own values. For tests, run the group level and load the folder again.
    """

    def __init__(self, root: Path) -> None:
        self._root = root
        self._people: dict[str, Participant] = {}
        for folder in sorted(root.glob("sub-*/")):
            with suppress(DataError):  # it has no finished fit
                self._people[folder.name] = Participant(folder)
        if not self._people:
            raise DataError(f"{root} holds no finished fit. Run the participant level first.")

    def __getitem__(self, label: str) -> Participant:
        return self._people[f"sub-{label.removeprefix('sub-')}"]

    def __iter__(self) -> Iterator[str]:
        return iter(self._people)

    def __len__(self) -> int:
        return len(self._people)

    def __repr__(self) -> str:
        return f"<Participants, without a group level: {listed(self)}>"

    @cached_property
    def runs(self) -> pd.DataFrame:
        """The rows of runs.tsv: each run's verdict, motion, signal-to-noise ratio and coverage."""
        return pd.DataFrame(stored_rows(self._root), columns=list(COLUMNS))

    @cached_property
    def tracts(self) -> pd.DataFrame:
        """Each run's `value` and `coverage` of each `measure` and `tract`.

        It is empty unless the command had --tracts, --maps or --export streamlines.
        """
        return _stacked([each.tracts for each in self.values()])

    @cached_property
    def profiles(self) -> pd.DataFrame:
        """Each run's `value` and `coverage` of each `measure` at each `node` along each `tract`."""
        return _stacked([each.profiles for each in self.values()])

    @cached_property
    def laterality(self) -> pd.DataFrame:
        """The left-right asymmetry of each `measure` in each pair of tracts, for each run.

        `value` is (left − right) / (left + right) of the two tracts' values in `tracts`. `tract` is
        their name without its side, such as "ArcuateFasciculus". The table is empty if `tracts` is.
        """
        return _stacked([each.laterality for each in self.values()])


def _stacked(frames: list[pd.DataFrame]) -> pd.DataFrame:
    """Concatenate tables, skipping the empty ones. If all are empty, the columns are kept."""
    return pd.concat([each for each in frames if len(each)] or frames[:1], ignore_index=True)
