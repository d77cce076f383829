"""A run's own tracts on its page: their 3D view, their table, and the lesion that takes them."""

from typing import Any

from bids_mcm.io.checks.catalogue import notice
from bids_mcm.pipeline.store.run_tracts import RunTractsNotes, StoredTracts
from bids_mcm.pipeline.store.step import Job
from bids_mcm.report import methods, patient_wording
from bids_mcm.report.explorer import viewer_key
from bids_mcm.report.lesion import LesionImage, lesion_html, most_cut_first
from bids_mcm.report.pages import Section, analysis_name, render
from bids_mcm.report.participant_page import tracts_heading
from bids_mcm.report.tract_scene import LINES_SHOWN, tract_scene
from bids_mcm.tracts.names import abbreviations, spelled_out
from bids_mcm.utils.notices import Notice, warning

HEADINGS = {
    "name": "Tract",
    "volume": "Volume, ml",
    "length": "Median length, mm",
    "distance": "Distance from the {noun}, mm",
    "remark": "Remark",
}
TRACTS_AT_FIRST = 3


def lesion_section(stored: StoredTracts, job: Job) -> Section:
    """Draw a run's lesion or cavity on its own scan, with the tracts that it takes."""
    fit = stored.fit
    notes = stored.record.notes()
    b0 = fit.scan(job).b0  # the fitted maps are empty where the mask leaves a cavity out
    shown = LesionImage(
        fit.grid, fit.mask(), stored.damaged, b0, "this scan's b = 0 image", viewer_key(fit)
    )
    source = fit.names.statistics.table("tracts").name
    html = lesion_html(notes.damage, notes.hits, notes.unresolved, shown, source)
    return Section(analysis_name(fit.names), html)


def tracts_section(stored: StoredTracts) -> Section:
    """Draw the streamlines that were tracked in a run, in three dimensions and as a table."""
    fit = stored.fit
    notes = stored.record.notes()
    has_damage = any(notes.damage.values())
    noun = patient_wording.damage_noun(notes.damage)
    courses = notes.courses or {}
    rows = _rows(notes)
    columns = {
        key: text.format(noun=noun)
        for key, text in HEADINGS.items()
        if any(row.get(key) is not None for row in rows)
    }
    hit = [each.tract for each in most_cut_first(notes.hits)]
    taken = [tract for tract in hit if tract in courses]
    others = sorted(courses.keys() - taken, key=lambda tract: spelled_out(tract).casefold())
    largest = sorted(courses, key=lambda tract: -courses[tract].volume)
    folder = fit.names.export("streamlines")
    files = {spelled_out(tract): folder / f"{tract}.tck" for tract in (*taken, *others)}
    html = render(
        "patient",
        scene=tract_scene(fit.mask(), stored.damaged, fit.grid.affine, files) if files else None,
        taken_count=len(taken),
        at_first=[spelled_out(tract) for tract in (taken or largest)[:TRACTS_AT_FIRST]],
        not_found=[
            spelled_out(tract) for tract in hit if tract not in (*courses, *notes.unresolved)
        ],
        noun=noun,
        lines_shown=LINES_SHOWN,
        was_tracked=notes.courses is not None,
        source=fit.names.statistics.table("tracts").name,
        columns=columns,
        rows=rows,
    )
    described = methods.describe_run_tracts(notes.is_hcp1065, has_damage, notes.courses is not None)
    return Section(tracts_heading(fit.names), html, _notices(notes), described)


def _notices(notes: RunTractsNotes) -> list[Notice]:
    notices = [warning(text) for text in notes.warnings]
    if notes.damage.get("lesion"):
        notices.append(
            notice("lesion", "The scan has a lesion, and its tracts' values include it.")
        )
    if notes.doubtful:
        remedy = 'The folded table under "Tracts" marks each of them as "position uncertain".'
        notices.append(notice("doubtful-tracts", patient_wording.doubtful(notes.doubtful), remedy))
    if notes.cut_off:
        notices.append(notice("tracts-cut-off", patient_wording.cut_off(notes.cut_off)))
    return notices


def _rows(notes: RunTractsNotes) -> list[dict[str, Any]]:
    """Return a row for each tract that has streamlines or needs a remark, in alphabetical order."""
    courses = notes.courses or {}
    hit = {each.tract for each in notes.hits}
    remarks = {
        "too thin for the voxels": set(notes.unresolved),
        "partly outside the scan or its mask": set(notes.cut_off),
        "no streamlines found": set()
        if notes.courses is None
        else hit - {*courses, *notes.unresolved},
        "position uncertain": set(notes.doubtful),
    }
    rows = []
    for tract in set(courses).union(*remarks.values()):
        remark = "; ".join(text for text, tracts in remarks.items() if tract in tracts)
        row: dict[str, Any] = {"name": spelled_out(tract), "remark": remark or None}
        row |= {"table_name": tract, "abbreviations": abbreviations(tract)}
        if course := courses.get(tract):
            row["distance"] = None if course.distance is None else round(course.distance)
            if tract not in notes.cut_off:  # a part of a tract has neither its volume nor length
                row |= {"volume": round(course.volume, 1), "length": round(course.length)}
        rows.append(row)
    return sorted(rows, key=lambda row: row["name"].casefold())
