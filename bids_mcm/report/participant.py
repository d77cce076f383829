"""Keep each participant's page in step with their results.

Each section is stored by itself, and is removed when the result that it shows changes. The page is
put together from the stored sections, so jobs for other sessions add to it. A failure to draw a
section leaves the results as they are.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from threading import Lock
from typing import Any

import numpy as np
from msgspec import field

from bids_mcm import __version__
from bids_mcm.io.atomic import writing
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.scan import Scan
from bids_mcm.pipeline.store.bootstrap import bootstrap_record
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import add_arrays, read_arrays
from bids_mcm.pipeline.store.repeats import Repeats
from bids_mcm.pipeline.store.step import Job, Step, holding
from bids_mcm.report.explorer import explorer_section
from bids_mcm.report.fit import fit_section
from bids_mcm.report.pages import Page, PageFile, Section, analysis_name, render
from bids_mcm.report.participant_page import (
    CASE_LESION,
    OWN_LESION,
    participant_page,
    tracts_heading,
)
from bids_mcm.report.preprocessing import preprocessing_section
from bids_mcm.report.viewer import BUDGET
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import Notice
from bids_mcm.utils.plain import Plain

_updating = Lock()  # runs side by side share a page, also where files cannot be locked
_FOLDER = "report"
# The bytes for the sections of one run. With the scripts and the text around them, they stay under
# 10 MB, and under 8 MB for a patient, whose page also carries the 1.9 MB of plotly.
_BYTES_FOR_A_RUN, _BYTES_FOR_A_PATIENT = 9_800_000, 5_900_000


class SectionNotes(Plain, frozen=True):
    """What a stored section's record holds beside its HTML: its place, warnings and methods."""

    analysis: str
    kind: str
    notices: list[Notice] = field(name="Findings")
    methods: str
    lead: str = ""


def _section_record(root: Path, shown: Path, kind: str) -> Record[SectionNotes]:
    """Return the record of a section of this `kind` on the result whose record is at `shown`."""
    return Record(root, shown.parent / _FOLDER / f"{shown.stem}-{kind}.json", SectionNotes)


@dataclass(frozen=True)
class StoredSection(Step[SectionNotes]):
    """The step that draws one section of a participant's page and stores its HTML.

    `shown` is the record of the result that the section shows, so the section is removed when that
    result changes. `kind` decides its place on the page.
    """

    shown: Record[Any]
    names: Names
    kind: str
    draw: Callable[[], Section]

    @property
    def record(self) -> Record[SectionNotes]:
        """The section's record, which is named after the result that it shows."""
        return _section_record(self.shown.root, self.shown.path, self.kind)

    @property
    def lock(self) -> Path:
        """The lock of the run's files."""
        return self.names.lock

    def inputs(self) -> Mapping[str, object]:
        """Return the program's version, so that a new release draws the section again."""
        return {"version": __version__}

    def parents(self) -> list[Record[Any]]:
        """The section depends on the result that it shows."""
        return [self.shown]

    def make(self, draft: Draft, job: Job) -> SectionNotes:
        """Draw the section, and store its HTML."""
        section = self.draw()
        draft.add_text(self.record.path.with_suffix(".txt"), section.html)
        return SectionNotes(
            section.analysis, self.kind, list(section.notices), section.methods, section.lead
        )


@dataclass(frozen=True)
class LesionSection(StoredSection):
    """The section on a run's own lesion. It keeps the mask `damaged` (X, Y, Z) for the viewer."""

    damaged: Array

    def make(self, draft: Draft, job: Job) -> SectionNotes:
        """Draw the section, and store its HTML and the indices of the mask's voxels."""
        add_arrays(draft, _voxels_file(self.record), {"voxels": np.flatnonzero(self.damaged)})
        return super().make(draft, job)


def _voxels_file(record: Record[SectionNotes]) -> Path:
    return record.path.with_suffix(".npz")


@dataclass(frozen=True)
class ViewerSection(StoredSection):
    """The section with a run's slice viewer, which must fit in `budget` bytes.

    `extras` are the records of what it shows beside the fit: a bootstrap's cones of uncertainty,
    and a lesion's outline. It is removed with any of them.
    """

    extras: Sequence[Record[Any]]
    budget: int

    def inputs(self) -> Mapping[str, object]:
        """Return the program's version and the budget of bytes."""
        return {**super().inputs(), "budget": self.budget}

    def parents(self) -> list[Record[Any]]:
        """The viewer depends on the fit and on its extras."""
        return [self.shown, *self.extras]


def report_viewer(fit: StoredFit, job: Job) -> None:
    """Bring a run's slice viewer up to date.

    It shows the fit's maps and fascicles, any cones of uncertainty from a bootstrap, and the
    outline of any lesion. Call it after the run's other sections are drawn: the page's size is
    limited, so the viewer gets the room that they leave.
    """
    bootstrap = bootstrap_record(Repeats.single(fit))
    has_cones = bootstrap.is_current() and fit.names.map("cone").exists()
    lesion = _section_record(fit.names.root, fit.names.record("tracts"), OWN_LESION)
    has_lesion = lesion.is_current()
    budget = _room_for_viewer(fit)

    def draw() -> Section:
        mask = None
        if has_lesion:
            mask = np.zeros(fit.grid.shape, bool)
            mask.flat[read_arrays(_voxels_file(lesion))["voxels"]] = True
        return explorer_section(fit, has_cones, budget, mask)

    extras: list[Record[Any]] = [*[bootstrap] * has_cones, *[lesion] * has_lesion]
    ViewerSection(fit.record, fit.names, "viewer", draw, extras, budget).update(job)


def _room_for_viewer(fit: StoredFit) -> int:
    """Return the number of bytes that a run's viewer may take.

    A page with tracts, or with a comparison with controls, is a patient's. Otherwise the number is
    the same for all small scans, so that adding a section does not redraw their viewer.
    """
    taken = 0
    total = _BYTES_FOR_A_RUN
    analysis = analysis_name(fit.names)
    for path in (fit.record.path.parent / _FOLDER).glob("sub-*.json"):
        record = Record(fit.names.root, path, SectionNotes)
        if not (entry := record.entry()):
            continue
        notes = record.notes()
        is_case = notes.kind in ("case", CASE_LESION)
        is_own = notes.analysis in (analysis, tracts_heading(fit.names)) and notes.kind != "viewer"
        if is_case or is_own:
            taken += entry.files.get(record.name.removesuffix(".json") + ".txt", 0)
            if is_case or notes.kind == "tracts":
                total = _BYTES_FOR_A_PATIENT
    return min(BUDGET, total - taken)


def report_fit(fit: StoredFit, job: Job, take_scan: Callable[[], Scan] | None = None) -> None:
    """Bring up to date the sections that show a run's fit and any preprocessing.

    `take_scan` hands over the run's scan if it is still in memory. Without it the scan is read
    again.
    """
    scan = take_scan or partial(fit.scan, job)
    StoredSection(fit.record, fit.names, "fit", lambda: fit_section(fit, scan())).update(job)
    if fit.notes.sidecar.input.preprocessing:
        StoredSection(
            fit.record, fit.names, "preprocessing", partial(preprocessing_section, fit)
        ).update(job)


def update_page(
    root: Path, participant_folder: Path, job: Job, aside: str | None = None
) -> Path | None:
    """Put a participant's page together from their current sections, and return its path.

    It returns None if there is no such section. Without an `aside`, the page links back to the
    group's page if there is one.
    """
    folder = participant_folder / "log" / _FOLDER
    path = participant_folder.with_name(f"{participant_folder.name}.html")
    if not folder.is_dir():
        return None
    with _updating, holding(folder.parent / ".report.lock"):
        records = (Record(root, each, SectionNotes) for each in sorted(folder.glob("sub-*.json")))
        current = [record for record in records if record.is_current()]
        if not current:
            _remove_page(root, folder, path)
            return None

        def draw() -> Page:
            return participant_page(participant_folder.name, list(map(_read_section, current)))

        content = digest([(record.identity, record.path.stat().st_size) for record in current])
        if aside is None:
            aside = participant_aside(root, participant_folder, [])
        PageFile(root, folder, path, content, draw, aside, current).update(job)
    return path


def _remove_page(root: Path, folder: Path, path: Path) -> None:
    """Remove a page that has no current section.

    A page of format version 1 never had sections, so it stays until one of its results is made
    again.
    """
    entries = (Record(root, each, Plain).entry() for each in folder.parent.glob("*.json"))
    if any(entry and entry.format_version > 1 for entry in entries):
        Record(root, folder / "page.json", Plain).remove()
        with writing(path):
            path.unlink(missing_ok=True)


def participant_aside(root: Path, participant_folder: Path, outdated: Sequence[str]) -> str:
    """Return the HTML that links to the study's pages and lists what is `outdated` in
    the analysis.
    """
    analysis_folder = participant_folder.parent
    links = {"The study": root / "group.html"}
    if analysis_folder != root:
        links = {
            "The analysis": root / f"group_{analysis_folder.name}.html",
            "This participant's scans": root / f"{participant_folder.name}.html",
        }
    is_study = (root / "group").is_dir()
    return render(
        "notice",
        heading="This analysis is outdated.",
        outdated=outdated,
        analyses=[],
        links={
            text: Path(os.path.relpath(page, analysis_folder)).as_posix()
            for text, page in links.items()
            if is_study
        },
    )


def _read_section(record: Record[SectionNotes]) -> tuple[str, Section]:
    """Read a stored section, and return it with its kind."""
    notes = record.notes()
    html = record.path.with_suffix(".txt").read_text(encoding="utf-8")
    return notes.kind, Section(notes.analysis, html, notes.notices, notes.methods, notes.lead)
