"""Each run's quality in the group's page."""

from collections.abc import Sequence
from statistics import median

from msgspec.structs import asdict

from bids_mcm.io.tables import Row
from bids_mcm.pipeline.store.results import GroupResults
from bids_mcm.report import figures
from bids_mcm.report.pages import Section, anchor, render
from bids_mcm.report.pictures import Picture
from bids_mcm.stats.design.text import counted, listed
from bids_mcm.utils.notices import Notice, warning

HEADINGS = {
    "voxels": "Voxels of white matter",
    "error": "Fit error / S0",
    "noise": "Noise / S0",
    "dice": "Dice",
}
HEADINGS |= {"motion": "Motion, mm", "cohort_error": "Cohort fit error / S0"}
HEADINGS |= {f"count{n}": f"Share with {counted(n, 'fascicle')}" for n in range(5)}
PROTOCOL_HEADINGS = {
    "name": "Protocol",
    "scheme": "Volumes",
    "voxel_size": "Voxel, mm",
    "echo_time": "Echo time, s",
}
PROTOCOL_HEADINGS |= {"most_fascicles": "Most fascicles", "count": "Runs", "example": "Example"}
_FAILURES = {
    "registration": "its registration failed",
    "gradients": "its gradient table looks wrong",
    "voxels": "it has no white matter",
}
_FIGURES = {
    "error": "fit error",
    "noise": "noise level",
    "motion": "head motion in mm",
    "cohort_error": "misfit along the cohort's fascicles",
    **{f"count{n}": f"share of voxels with {counted(n, 'fascicle')}" for n in range(5)},
}


def _reasons(row: Row, everyone: Sequence[Row]) -> str:
    """Say why a run stands out: in which measure, in which direction, and by how much."""
    reasons = []
    for name in filter(None, str(row["outlier"] or "").split(",")):
        if name in _FAILURES:
            reasons.append(_FAILURES[name])
            continue
        value = float(row[name] or 0)
        usual = median(float(each[name] or 0) for each in everyone if each.get(name) is not None)
        side = "high" if value > usual else "low"
        reasons.append(
            f"its {_FIGURES[name]} is {side}, {value:.2g} against a median of {usual:.2g}"
        )
    return "; ".join(reasons)


def run_notices(rows: Sequence[Row]) -> list[Notice]:
    """Return warnings that name the runs that stand out, and those whose fits gave warnings."""
    notices = []
    if odd := [f"{row['source']} ({_reasons(row, rows)})" for row in rows if row["outlier"]]:
        notices.append(
            warning(
                f"These runs stand out: {listed(odd)}. Open their reports, and --exclude those "
                "that are faulty."
            )
        )
    if warned := [str(row["source"]) for row in rows if row["warnings"]]:
        notices.append(warning(f"The fits of {listed(warned)} gave warnings. Read their reports."))
    return notices


def runs_section(results: GroupResults, tested: int) -> Section:
    """Draw each run's quality measures and the table of acquisition protocols.

    `tested` is the number of participants with bootstrap tests of their own.
    """
    rows = results.rows
    pages = {
        fit.run.name: fit.names.report.name for fit in results.fits if fit.names.report.exists()
    }
    linked = [
        {
            **row,
            "link": pages.get(name := str(row["source"])),
            "anchor": anchor(name),
            "why": _reasons(row, rows),
        }
        for row in rows
    ]
    known = {
        name: text
        for name, text in HEADINGS.items()
        if any(row.get(name) is not None for row in rows)
    }
    flagged = {
        text: [
            (n, str(row["source"]))
            for n, row in enumerate(rows)
            if name in str(row["outlier"]).split(",")
        ]
        for name, text in known.items()
    }
    columns = {
        text: [row.get(name) for row in rows]
        for name, text in known.items()
        if name not in ("voxels", "count0")
    }
    protocols = [
        asdict(each) | {"count": len(each.runs), "example": each.runs[0]}
        for each in results.protocols
    ]
    html = render(
        "runs",
        facts={"Runs": len(rows), "Participants with tests of their own": tested},
        pictures=[
            Picture.of(figures.quality("Each run's quality in white matter", columns, flagged))
        ]
        if columns and rows[1:]
        else [],
        notices=[
            (row, each)
            for row, fit in zip(linked, results.fits, strict=True)
            for each in fit.notes.sidecar.all_notices
        ],
        outliers=[row for row in linked if row["outlier"]],
        tables=[
            ("Protocols", PROTOCOL_HEADINGS, protocols),
            ("Each run", {"source": "Run"} | known | {"warnings": "Warnings"}, linked),
        ],
    )
    return Section("Runs", html, printed=False)
