"""One participant's results, read from their folder."""

import warnings
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING

from bids_mcm.api.fitting import Fit
from bids_mcm.io.tables import read_frame
from bids_mcm.pipeline.store.finding_tables import FINDING_COLUMNS
from bids_mcm.pipeline.store.fit_record import FitNotes
from bids_mcm.pipeline.store.lesion_file import made_from_another_lesion
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.standalone import read_fit
from bids_mcm.report.pages import analysis_name
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.findings.atlas import select_tracts
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError, UsageError

if TYPE_CHECKING:
    from pandas import DataFrame


class Participant:
    """What both levels wrote about one person. `load` makes one from their folder.

    A table is empty if the command did not write it. Tables have a column `source` for the run or
    test that each row comes from.

    Attributes
    ----------
    runs : list of str
        The runs that were fitted, as `fit` and `streamlines` take them.
    """

    def __init__(self, folder: Path) -> None:
        self._folder = folder
        self._root = (
            folder.parents[2] if folder.parent.name.startswith("analysis-") else folder.parent
        )
        self._names: dict[str, Names] = {}
        for path in sorted((self._root / folder.name).glob("log/*_fit.json")):
            record = Record(self._root, path, FitNotes)
            if not record.damage():
                notes = record.notes()
                names = Names(self._root, notes.entities, notes.model, notes.selection)
                self._names[analysis_name(names)] = names
        if not self._names:
            raise DataError(f"{folder} holds no finished fit. Run the participant level first.")
        self.runs = list(self._names)

    def __repr__(self) -> str:
        return f"<Participant {self._folder.name}: {listed(self.runs)}>"

    def _run(self, run: str | None) -> Names:
        """Return the file names of the run called `run`, or of the only run if that is None."""
        if run is None and len(self.runs) == 1:
            return self._names[self.runs[0]]
        if run not in self._names:
            raise UsageError(f"run must be one of {listed(self.runs)}, not {run!r}.")
        return self._names[run]

    def fit(self, run: str | None = None) -> Fit:
        """Load the fit of a run, which need not be named if there is only one."""
        return Fit(*read_fit(self._run(run).map("count")))

    def streamlines(self, tract: str, run: str | None = None) -> list[Array]:
        """A tract's streamlines from `--export streamlines`, each (points, 3) in world mm.

        The list is empty if the tract was not found in this scan.
        """
        import nibabel as nib

        folder = self._run(run).export("streamlines")
        known = self.tracts.query("measure == 'volume'")["tract"].unique().tolist()
        if not known:
            raise DataError(
                f"{folder} does not exist. Give --export streamlines at participant level."
            )
        names = select_tracts([tract], known)
        if len(names) > 1:
            raise UsageError(f"{tract!r} matches several tracts: {listed(names)}.")
        path = folder / f"{names[0]}.tck"
        return list(nib.streamlines.load(str(path)).streamlines) if path.exists() else []

    @cached_property
    def tracts(self) -> "DataFrame":
        """Each run's `value` and `coverage` of each `measure` and `tract`."""
        return self._of_runs("tracts", ["tract", "measure", "value", "coverage"])

    @cached_property
    def profiles(self) -> "DataFrame":
        """Each run's `value` and `coverage` of each `measure` at each `node` along each `tract`."""
        return self._of_runs("profiles", ["tract", "node", "measure", "value", "coverage"])

    @cached_property
    def laterality(self) -> "DataFrame":
        """The left-right asymmetry of each `measure` in each pair of tracts, for each run.

        `value` is (left − right) / (left + right) of the two tracts' values in `tracts`. `tract` is
        their name without its side, such as "ArcuateFasciculus". The table is empty if `tracts` is.
        """
        return self._of_runs("laterality", ["tract", "measure", "value"])

    @cached_property
    def findings(self) -> "DataFrame":
        """The findings of `--single-case`, which compares this person with the controls.

        Raises
        ------
        ValueError
            If there are none to give, but a comparison with controls did not search for any. That
            is so for one without tracts, and for those of releases before 0.4.
        """
        self._check_lesion()
        paths = sorted(self._folder.glob("**/dwi/*_contrast-*_findings.tsv"))
        files = {path.name.removesuffix("_findings.tsv"): path for path in paths}
        findings = _joined(files, list(FINDING_COLUMNS))
        clusters = self._folder.glob("**/dwi/*_contrast-*Vs*_clusters.tsv")
        compared = {path.name.removesuffix("_clusters.tsv") for path in clusters}
        unsearched = sorted(name for name in compared - files.keys() if "_desc-fwe" not in name)
        if unsearched:
            text = (
                f"{self._folder} holds comparisons with controls that have no table of findings, "
                f"because an older release made them or no tracts were named: "
                f"{listed(unsearched, 3)}. "
                "That does not mean that nothing differs. Read their maps and tables, or run the "
                "group level again with --single-case."
            )
            if findings.empty:
                raise DataError(text)
            warnings.warn(text, stacklevel=3)
        return findings

    def _check_lesion(self) -> None:
        """Raise an error if a lesion mask has changed since the tracts were measured with it."""
        for names in self._names.values():
            for _, file in made_from_another_lesion(names):
                raise DataError(
                    f"{file} has changed since the tracts of {names.source} were measured with it. "
                    "Run the same commands again."
                )

    def _of_runs(self, kind: str, columns: list[str]) -> "DataFrame":
        """Read this person's table of one `kind`, such as "tracts", stacked over all their runs."""
        self._check_lesion()
        return _joined(
            {run: names.statistics.table(kind) for run, names in self._names.items()}, columns
        )


def _joined(files: dict[str, Path], columns: list[str]) -> "DataFrame":
    """Stack the tables that exist, with each one's key in a column `source`."""
    import pandas as pd

    frames = [
        read_frame(path).assign(source=source) for source, path in files.items() if path.exists()
    ]
    filled = [frame for frame in frames if len(frame)]
    return (
        pd.concat(filled, ignore_index=True)
        if filled
        else pd.DataFrame(columns=[*columns, "source"])
    )
