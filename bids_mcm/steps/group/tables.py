"""Each run's values by tract, node and region, as long tables; and the same for AFQ's tools."""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.base.errors import DataError
from bids_mcm.base.plain import Plain
from bids_mcm.cohort.tracts import NODES, Tracts
from bids_mcm.core.mixture import Array
from bids_mcm.design.people import Person, known_mean
from bids_mcm.design.variables import RunFacts, Variables
from bids_mcm.io.atomic import as_json
from bids_mcm.io.derivatives import STAMP, sidecar
from bids_mcm.io.digests import file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import read_labels
from bids_mcm.io.tables import Cell, add_lines, add_table, line, read_rows
from bids_mcm.steps.measures import describe_quantity
from bids_mcm.store.names import StatNames
from bids_mcm.store.records import Record
from bids_mcm.store.step import Job, NamedStep
from bids_mcm.store.values import BY_FASCICLE, Values, study_records

_WHO = {
    "participant_id": "The participant.",
    "session_id": "The session.",
    "run": "What else names the run, such as run-2 or acq-b1000_dir-AP.",
    "tract": "The tract. AllWhiteMatter is the mean over all large fascicles in white matter.",
}
NODE_COLUMN = {
    "node": (
        f"The place along the tract, from 0 to {NODES - 1}: right to left, front to back or top "
        "to bottom."
    )
}
_WHAT = {
    "measure": "One of this sidecar's Measures.",
    "value": "The weighted mean over the fascicles that follow the tract, or over their voxels.",
    "coverage": "The share of the tract that was scanned and lies in the mask.",
}


def add_tract_tables(
    draft: Draft,
    paths: Sequence[Path],
    names: Sequence[str],
    found: Iterable[tuple[RunFacts, str, Array, Array]],
    fields: Mapping[str, Any],
) -> None:
    """`paths` are those of the tables of tracts and of profiles.

    `names` begins with AllWhiteMatter.

    `found` gives a run, a measure, and the values and coverage of each tract and then of each node.
    """
    tracts = [line([name]) for name in names]
    nodes = [f"{name}\t{node}" for name in tracts[1:] for node in range(NODES)]
    tract_lines = []
    measures = {}

    def lines(who: str, places: Sequence[str], measure: str, values: Array, coverage: Array) -> str:
        cells = zip(places, values.tolist(), coverage.tolist(), strict=True)
        return "".join(
            f"{who}\t{place}\t{measure}\t"
            f"{'n/a' if value != value else f'{value:.6g}'}\t{share:.3f}\n"
            for place, value, share in cells
        )

    def profile_lines() -> Iterator[str]:
        for run, measure, values, coverage in found:
            rest = "_".join(
                part for part in run.name.split("_") if not part.startswith(("sub-", "ses-"))
            )
            who = line([f"sub-{run.participant}", run.session and f"ses-{run.session}", rest])
            measures[measure] = describe_quantity(measure)
            tract_lines.append(
                lines(who, tracts, measure, values[: len(tracts)], coverage[: len(tracts)])
            )
            yield lines(who, nodes, measure, values[len(tracts) :], coverage[len(tracts) :])

    about = {"Measures": measures, **fields, **STAMP}
    add_lines(draft, paths[1], _WHO | NODE_COLUMN | _WHAT, profile_lines(), about)
    add_lines(draft, paths[0], _WHO | _WHAT, tract_lines, about)


@dataclass(frozen=True)
class _Tables(NamedStep[Plain]):
    """`mask` is the digest of --mask."""

    names: StatNames
    values: Values
    variables: Variables
    mask: str | None

    notes_type = Plain

    def inputs(self) -> Mapping[str, object]:
        return {"the mask": self.mask}

    def parents(self) -> list[Record[Any]]:
        return [study_records(self.names)[0]]

    @property
    def quantities(self) -> list[str]:
        return study_records(self.names)[0].notes().quantities


@dataclass(frozen=True)
class TractTables(_Tables):
    step = "tractTables"

    def parents(self) -> list[Record[Any]]:
        return [*super().parents(), Record(self.names.root, self.names.record("tracts"), Plain)]

    def make(self, draft: Draft, job: Job) -> Plain:
        values = self.values
        quantities = self.quantities
        found = (
            (run, name, *values.regional(run.name, name))
            for run in self.variables.runs
            for name in quantities
        )
        paths = self.names.table("tracts"), self.names.table("profiles")
        add_tract_tables(
            draft,
            paths,
            values.tract_names,
            found,
            {"SharesFasciclesWith": companions(values.tracts)},
        )
        return Plain()


def companions(tracts: Tracts | None) -> dict[str, list[str]]:
    return (
        {
            name: others
            for name, others in zip(tracts.names, tracts.companions, strict=True)
            if others
        }
        if tracts
        else {}
    )


@dataclass(frozen=True)
class AfqTables(TractTables):
    """As AFQ-Browser and AFQ-Insight read them. The runs of one session are averaged."""

    step = "afq"

    def parents(self) -> list[Record[Any]]:
        return [*super().parents(), study_records(self.names)[1]]

    def make(self, draft: Draft, job: Job) -> Plain:
        folder = self.names.other("afq")
        values = self.values
        tracts = self.values.tracts
        quantities = self.quantities
        assert tracts
        visits: dict[tuple[str, ...], list[str]] = {}
        with_sessions = any(run.session for run in self.variables.runs)
        for run in self.variables.runs:
            visits.setdefault(
                (f"sub-{run.participant}", run.session or "unknown")[: 1 + with_sessions], []
            ).append(run.name)
        kept = np.flatnonzero(tracts.by_tract.sum(axis=1))
        rows = 1 + len(tracts.names) + (kept[:, None] * NODES + np.arange(NODES)).ravel()
        places = [
            f"{line([tracts.names[tract]], ',')},{node}"
            for tract in kept.tolist()
            for node in range(NODES)
        ]
        who = ["subjectID", "sessionID"][: 1 + with_sessions]

        def write_nodes(path: Path) -> None:
            with path.open("w", encoding="utf-8", newline="\n") as file:
                file.write(",".join([*who, "tractID", "nodeID", *quantities]) + "\n")
                for visit, runs in visits.items():
                    table = known_mean(
                        np.array(
                            [
                                [values.regional(run, name)[0][rows] for name in quantities]
                                for run in runs
                            ]
                        )
                    )
                    for place, numbers in zip(places, table.T.tolist(), strict=True):
                        file.write(
                            ",".join(
                                [
                                    *visit,
                                    place,
                                    *("" if each != each else f"{each:.6g}" for each in numbers),
                                ]
                            )
                            + "\n"
                        )

        draft.add(folder / "nodes.csv", write_nodes)
        columns = [
            cells
            for cells in study_records(self.names)[1].notes().tables.values()
            if not cells.fault
        ]
        first_runs = {visit[0]: runs[0] for visit, runs in reversed(visits.items())}
        # AFQ-Insight takes the first column for a row number.
        people: list[list[Cell]] = [
            [n, label, *(table_cell(cells.texts.get(first_runs[label])) for cells in columns)]
            for n, label in enumerate(sorted(first_runs))
        ]
        people.insert(0, ["subjectID", *(cells.name for cells in columns)])
        text = "," + "".join(line(row, ",") + "\n" for row in people)
        draft.add_text(folder / "subjects.csv", text)
        cores = {
            tracts.names[tract]: {"coreFiber": tracts.cores[tract].astype(float).round(2).tolist()}
            for tract in kept.tolist()
        }
        draft.add_text(folder / "streamlines.json", as_json(cores))
        return Plain()


def table_cell(text: str | None) -> Cell:
    """A negative number must not be taken for a formula."""
    try:
        return float(text) if text and text[0] in "+-" else text
    except ValueError:
        return text


def read_atlas(path: Path, grid: Grid) -> tuple[Array, dict[int, str]]:
    """The labels on the grid, and their names from the table beside the image."""
    labels = read_labels(path, grid)
    if np.abs(labels - labels.round()).max() > 0.05:
        raise DataError(
            f"The labels of {path} must be whole numbers. Resample an atlas by nearest neighbour "
            "only."
        )
    table = _atlas_table(path)
    rows = read_rows(table, "index")[1] if table else []
    try:
        return labels.round().astype(int), {
            int(float(row["index"])): row.get("name", row.get("label", "")) for row in rows
        }
    except (ValueError, OverflowError):
        raise DataError(
            f"The column index of {table} must hold the atlas's labels, as whole numbers."
        ) from None


def _atlas_table(path: Path) -> Path | None:
    """One table may serve several spaces and resolutions, and then leaves those out of its name."""
    own = {*sidecar(path).stem.split("_")}
    tables = [sidecar(path).with_suffix(".tsv")]
    tables += sorted(
        (each for each in path.parent.glob("*dseg.tsv") if {*each.stem.split("_")} <= own),
        key=lambda each: -len(each.name),
    )
    return next((table for table in tables if table.is_file()), None)


@dataclass(frozen=True)
class RegionTables(_Tables):
    """--atlas: one table by participant and region, and one of its means by region."""

    atlas: Path

    step = "regions"

    def inputs(self) -> Mapping[str, object]:
        table = _atlas_table(self.atlas)
        return {
            **super().inputs(),
            "the atlas": [file_digest(self.atlas), table and file_digest(table)],
        }

    def displaced(self, notes: Plain, job: Job) -> list[Record[Any]]:
        """In format version 2 the test of the mean weights wrote these tables."""
        entry = (record := Record(self.names.root, self.names.record("mean"), Plain)).entry()
        return (
            [record] if entry and any(name.endswith("_regions.tsv") for name in entry.files) else []
        )

    def make(self, draft: Draft, job: Job) -> Plain:
        reference = self.values.reference
        atlas, titles = read_atlas(self.atlas, reference.space.grid)
        regions, index = np.unique(atlas[reference.voxels], return_inverse=True)
        # The weights keep their columns.
        quantities = sorted(self.quantities, key=lambda name: not name[-1].isdigit())
        runs: dict[str, list[str]] = {}
        for run in self.variables.runs:
            runs.setdefault(run.participant, []).append(run.name)
        people: list[dict[str, Cell]] = []
        by_region: dict[int, list[list[float]]] = {}
        for label, own in runs.items():
            sizes, means = zip(
                *(self._means(Person([own]), name, index, len(regions)) for name in quantities),
                strict=True,
            )
            for n in np.flatnonzero((regions > 0) & (sizes[0] > 0)):
                region = int(regions[n])
                figures = [int(sizes[0][n]), *(float(each[n]) for each in means)]
                by_region.setdefault(region, []).append(figures)
                named: dict[str, Cell] = {
                    "participant_id": f"sub-{label}",
                    "region": region,
                    "name": titles.get(region),
                }
                people.append(named | dict(zip(["voxels", *quantities], figures, strict=True)))
        rows: list[dict[str, Cell]] = [
            {"region": region, "name": titles.get(region), "participants": len(figures)}
            | dict(zip(["voxels", *quantities], known_mean(np.array(figures)), strict=True))
            for region, figures in sorted(by_region.items())
        ]
        about = {name: f"Mean {describe_quantity(name)}." for name in quantities}
        weights = {name: text for name, text in about.items() if name[-1].isdigit()}
        first = {
            "region": "The label in the atlas.",
            "voxels": "Fitted voxels in the region.",
        } | weights
        last = about | {"name": "The region's name in the atlas's table."}
        add_table(
            draft,
            self.names.table("participants"),
            {"participant_id": "The participant."} | first | last,
            people,
            STAMP,
        )
        add_table(
            draft,
            self.names.table("regions"),
            first | {"participants": "How many the means are over."} | last,
            rows,
            STAMP,
        )
        return Plain()

    def _means(self, person: Person, name: str, index: Array, count: int) -> tuple[Array, Array]:
        values = person.combine(lambda run: self.values.read(run, name))[0]
        index = index[self.values.reference.homes] if name in BY_FASCICLE else index
        known = np.isfinite(values)
        sizes = np.bincount(index[known], minlength=count)
        return sizes, np.bincount(index[known], values[known], count) / np.where(
            sizes > 0, sizes, np.nan
        )
