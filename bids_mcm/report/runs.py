"""The section of a study's page about the quality of each scan."""

from msgspec.structs import asdict

from bids_mcm.pipeline.store.results import GroupResults
from bids_mcm.report.group_warnings import QUALITY, in_brief, troubles_of_scans
from bids_mcm.report.pages import Section, anchor, render
from bids_mcm.report.sticks import draw_sticks

# By the column of the table of runs: its heading, and what it holds.
MEASURES = {
    "motion": ("Motion, mm", "Motion is the head's mean displacement from one volume to the next."),
    "noise": ("Noise", "Noise is its standard deviation as a share of the b = 0 signal."),
    "error": ("Fit error", "Fit error is the RMS residual of the scan's own fit, as such a share."),
    "cohort_error": (
        "Error along the cohort's fascicles",
        "The error along the cohort's fascicles says how badly the directions that everybody "
        "shares suit a scan, and a poor registration raises it. It is computed in the common "
        "space and on another scale than the fit error, so compare it only between scans.",
    ),
    "dice": ("Dice", "Dice is the overlap of the registered brain with the template's."),
}
PROTOCOL_HEADINGS = {
    "name": "Protocol",
    "scheme": "Volumes",
    "voxel_size": "Voxel, mm",
    "echo_time": "Echo time, s",
    "count": "Scans",
}


def scan_links(results: GroupResults) -> dict[str, str]:
    """Map the name of each scan that has a report to that report's address."""
    return {
        fit.run.name: fit.names.report.name for fit in results.fits if fit.names.report.exists()
    }


def runs_section(results: GroupResults) -> Section:
    """Draw the acquisition protocols, each scan's quality, and the fascicles that all share."""
    links = scan_links(results)
    rows = []
    for row, troubles in zip(results.rows, troubles_of_scans(results).values(), strict=True):
        name = str(row["source"])
        rows.append(
            {
                **row,
                "link": links.get(name),
                "anchor": anchor(name),
                "result": " ".join(in_brief(*each) for each in troubles.items()),
                "outlier": any(each.severity != "note" for each in troubles.values()),
            }
        )
    known = {
        name: texts
        for name, texts in MEASURES.items()
        if any(row.get(name) is not None for row in results.rows)
    }
    columns = {"source": "Scan"} | {name: heading for name, (heading, _) in known.items()}
    if any(row["result"] for row in rows):
        columns["result"] = "What the checks found"
    references = [cohort.reference for cohort in results.cohorts]
    html = render(
        "runs",
        protocol_columns=PROTOCOL_HEADINGS,
        protocols=[asdict(each) | {"count": len(each.runs)} for each in results.protocols],
        columns=columns,
        rows=sorted(rows, key=lambda row: not row["outlier"]),
        definitions=[definition for _, definition in known.values()],
        templates=[
            (
                each.about.people,
                draw_sticks(each.voxels, each.space.grid, each.directions, each.fractions),
            )
            for each in references
        ],
    )
    return Section(QUALITY, html)
