"""A run's own tracts on its page: those that its damage affects, and all of them in 3D."""

from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_mcm.io.checks.catalogue import notice
from bids_mcm.io.exports.tck import read_first
from bids_mcm.pipeline.store.run_tracts import RunTractsNotes, StoredTracts
from bids_mcm.pipeline.store.tests import NOT_FOR_DIAGNOSIS
from bids_mcm.report import methods, patient_wording
from bids_mcm.report.pages import Section, analysis_name, render
from bids_mcm.tracts.names import spelled_out
from bids_mcm.tracts.stepping import MOST_STEPS
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import Notice, warning

HEADINGS = {
    "name": "Tract",
    "share": "Share in the damage, %",
    "cut": "Streamlines cut, %",
    "volume": "Own streamlines, ml",
    "length": "Length, mm",
    "distance": "Distance from the damage, mm",
    "placement": "Placement",
}
ROWS_IN_LEAD = 8
TRACTS_AT_FIRST = 3
LINES_SHOWN, POINTS_SHOWN = 50, 20
SURFACE_POINTS = 4000


def tracts_section(stored: StoredTracts) -> Section:
    """Draw a run's own tracts: how much of each a lesion takes, their table, and a 3D view."""
    notes = stored.record.notes()
    has_damage = any(notes.damage.values())
    rows = _rows(notes)
    columns = {
        key: text for key, text in HEADINGS.items() if any(row.get(key) is not None for row in rows)
    }
    lead = ""
    if has_damage:
        statement = {
            "headline": patient_wording.damage(notes.damage, notes.hits),
            "detail": "Each share is of the tract as it would be without the damage. All of a "
            "tract's values include the damaged part.",
        }
        worst = rows[: min(len(notes.hits), ROWS_IN_LEAD)]
        table = render("table", kind="affected", columns=columns, rows=worst) if worst else ""
        lead = render("lead", statements=[statement], table=table, caution=NOT_FOR_DIAGNOSIS)
    html = render(
        "patient",
        columns=columns,
        rows=rows,
        scene=_scene(stored, notes) if notes.courses else None,
        was_tracked=notes.courses is not None,
        caution=NOT_FOR_DIAGNOSIS,
    )
    described = methods.describe_run_tracts(notes.is_hcp1065, has_damage, notes.courses is not None)
    return Section(analysis_name(stored.fit.names), html, _notices(notes), described, lead)


def _notices(notes: RunTractsNotes) -> list[Notice]:
    notices = [warning(text) for text in notes.warnings]
    if notes.damage.get("lesion"):
        notices.append(
            notice("lesion", "The scan has a lesion, and its tracts' values include it.")
        )
    if notes.doubtful:
        notices.append(notice("doubtful-tracts", patient_wording.doubtful(notes.doubtful)))
    if notes.cut_off:
        notices.append(notice("tracts-cut-off", patient_wording.cut_off(notes.cut_off)))
    return notices


def _rows(notes: RunTractsNotes) -> list[dict[str, Any]]:
    """Return a table row for each tract, with those that the damage hits first."""
    rows: dict[str, dict[str, Any]] = {}
    for hit in notes.hits:
        cut = None if hit.cut is None else round(100 * hit.cut)
        rows[hit.tract] = {"share": round(100 * hit.share), "cut": cut}
        if notes.courses is not None:
            rows[hit.tract]["volume"] = "not found"
    for tract, course in (notes.courses or {}).items():
        figures: dict[str, Any] = {
            "volume": round(course.volume, 1),
            "length": round(course.length),
        }
        if tract in notes.cut_off:
            figures = {"volume": "cut off"}
        distance = None if course.distance is None else round(course.distance)
        rows[tract] = rows.get(tract, {}) | figures | {"distance": distance}
    for tract in notes.unresolved:
        if tract in rows or notes.courses is not None:
            rows[tract] = rows.get(tract, {}) | {"volume": "unresolved"}
    for tract in notes.doubtful:
        rows[tract] = rows.get(tract, {}) | {"placement": "doubtful"}
    return [{"name": spelled_out(tract), **row} for tract, row in rows.items()]


def _scene(stored: StoredTracts, notes: RunTractsNotes) -> dict[str, Any]:
    """Return the points that `templates/tracts3d.js` draws, in half mm from the brain's middle."""
    fit = stored.fit
    courses = notes.courses or {}
    brain = _surface(fit.mask(), fit.grid.affine)
    middle = (brain.min(axis=0) + brain.max(axis=0)) / 2

    def packed(points: Array) -> list[int]:
        return list(np.rint(2 * (points - middle)).astype(int).ravel().tolist())

    hit = [each.tract for each in notes.hits if each.tract in courses]
    largest = sorted(courses, key=lambda tract: -courses[tract].volume)
    at_first = (hit or largest)[:TRACTS_AT_FIRST]
    folder = stored.fit.names.export("streamlines")
    return {
        "pointsPerLine": POINTS_SHOWN,
        "brain": packed(brain),
        "damage": packed(_surface(stored.damaged, fit.grid.affine)),
        "tracts": [
            {
                "name": spelled_out(tract),
                "shown": tract in at_first,
                "points": packed(_sketches(folder / f"{tract}.tck")),
            }
            for tract in dict.fromkeys(
                [*hit, *sorted(courses, key=lambda tract: spelled_out(tract).casefold())]
            )
        ],
    }


def _surface(mask: Array, affine: Array) -> Array:
    """Sample points on a mask's surface, as world coordinates (N, 3) in mm."""
    edge = np.argwhere(mask & ~ndimage.binary_erosion(mask))
    chosen = np.random.default_rng(0).permutation(len(edge))[:SURFACE_POINTS]
    return apply_affine(affine, edge[chosen])


def _sketches(path: Path) -> Array:
    """Read a file's first streamlines, which are in no order, as an array (lines,
    POINTS_SHOWN, 3).
    """
    shares = np.linspace(0, 1, POINTS_SHOWN)
    lines = read_first(path, LINES_SHOWN, 2 * MOST_STEPS + 1)
    return np.array([line[np.rint(shares * (len(line) - 1)).astype(int)] for line in lines])
