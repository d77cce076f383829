"""The group's page: the cohort's maps, and each run's quality with a link to its own report."""

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from msgspec.structs import asdict

from bids_mcm.findings import Finding, warning
from bids_mcm.io.atomic import write_text, writing
from bids_mcm.io.tables import Row
from bids_mcm.journal import already_said
from bids_mcm.report import methods
from bids_mcm.report.cohort import cohort_sections
from bids_mcm.report.pages import Section, harmless, page, render
from bids_mcm.report.participant import report_case, report_fit, report_tests, update_page
from bids_mcm.report.statistics import participant_tests_section
from bids_mcm.steps.group.protocols import find_protocols
from bids_mcm.steps.group.results import GroupResults
from bids_mcm.store.names import group_names
from bids_mcm.store.step import Job

HEADINGS = {"source": "Run", "voxels": "Voxels", "error": "Fit error", "noise": "Noise", "dice": "Dice"}
HEADINGS |= {"motion": "Motion, mm", "cohort_error": "Cohort fit error"}
PROTOCOL_HEADINGS = {"name": "Protocol", "scheme": "Volumes", "voxel_size": "Voxel, mm", "echo_time": "Echo time, s"}
PROTOCOL_HEADINGS |= {"most_fascicles": "Most fascicles", "count": "Runs", "example": "Example"}


def report_group(
    results: GroupResults,
    rows: Sequence[Row],
    findings: Sequence[Finding],
    faults: Sequence[str],
    wanted: bool,
    job: Job,
) -> Path | None:
    """Write the group's page and complete the participants'. Even if none is `wanted`, outdated pages go."""
    path = group_names(results.fits[0].names, None).report
    with writing(path):
        path.unlink(missing_ok=True)
    if wanted:
        for tests in results.tested:
            report_tests(tests, job)
        for case in (case for cohort in results.cohorts for case in cohort.cases):
            report_case(case, job)
        for fit in results.fits:
            report_fit(fit, replace(job, force=False))
    for names in {fit.run.subject: fit.names for fit in results.fits}.values():
        update_page(names)
    if wanted:
        with harmless("the group"):
            _write_page(results, rows, [*(Finding("failure", "stop", text) for text in faults), *findings])
            return path
    return None


def _write_page(results: GroupResults, rows: Sequence[Row], findings: list[Finding]) -> None:
    first = results.fits[0]
    sections = [section for cohort in results.cohorts for section in cohort_sections(cohort)]
    if len({fit.run.subject for fit in results.fits}) == 1:
        sections = [participant_tests_section(tests) for tests in results.tested] + sections
    paragraph = [methods.describe_fits(results.fits)]
    paragraph.append(methods.describe_preprocessing(first.series.settings.preprocess, first.series.settings.denoiser))
    for space in (each.maps.cohort.space for each in results.cohorts):
        paragraph += [methods.describe_registration(space.name, each.method) for each in results.alignments.values()]
    # What several tests have in common is said once, after the last.
    sentences = [sentence for section in sections for sentence in re.split(r"(?<=\.) (?=[A-Z])", section.methods)]
    paragraph += reversed(dict.fromkeys(reversed(sentences)))
    sections = [replace(section, findings=()) for section in sections] + [_runs_section(results, rows, findings)]
    text = page("Group", sections, {"": " ".join(filter(None, dict.fromkeys(paragraph)))})
    names = group_names(first.names, None)
    write_text(names.report, text, names.lock.parent)


def _runs_section(results: GroupResults, rows: Sequence[Row], findings: list[Finding]) -> Section:
    counts = {f"count{n}": f"{n} fascicle{'s' * (n != 1)}" for n in range(results.fits[0].settings.max_fascicles + 1)}
    links = {fit.run.name: fit.names.report.name for fit in results.fits if fit.names.report.exists()}
    linked = [{**row, "link": links.get(str(row["source"]))} for row in rows]
    if odd := [f"{row['source']} ({row['outlier']})" for row in rows if row["outlier"]]:
        text = f"These runs stand out: {'; '.join(odd)}. Open their reports, and leave out those that are faulty."
        findings = [*findings, warning(text)]
    if warned := [str(row["source"]) for row in rows if row["warnings"]]:
        findings = [*findings, warning(f"The fits of {', '.join(warned)} gave warnings. Read their reports.")]
    known = {name: text for name, text in HEADINGS.items() if any(row.get(name) is not None for row in rows)}
    with already_said():
        protocols = find_protocols(results.fits)
    html = render(
        "maps",
        heading="Quality",
        hint="All values are for white matter. Errors and noise are relative to S0, and the columns of fascicles are "
        "shares of the voxels. The cohort fit error is that of the fit along the cohort's fascicles: a poor "
        "registration raises it. A run's name leads to its report.",
        facts={"Runs": len(rows), "Outliers": len(odd), "Participants with tests of their own": len(results.tested)},
        panels=[],
        tables=[
            (
                "Protocols",
                PROTOCOL_HEADINGS,
                [asdict(each) | {"count": len(each.runs), "example": each.runs[0]} for each in protocols],
            ),
            ("Each run", known | counts | {"warnings": "Warnings", "outlier": "Stands out in"}, linked),
        ],
    )
    return Section("Runs", html, findings)
