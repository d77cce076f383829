"""The group's page: the cohort's maps, and each run's quality with a link to its own report."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np

from bids_mcm.findings import Finding, warning
from bids_mcm.io.atomic import write_text, writing
from bids_mcm.io.tables import Row
from bids_mcm.report import methods
from bids_mcm.report.pages import Section, harmless, page, render
from bids_mcm.report.participant import report_fit, report_tests, update_page
from bids_mcm.report.statistics import cohort_section, participant_tests_section
from bids_mcm.steps.cohort_tests import CohortNotes
from bids_mcm.steps.group_space import Space
from bids_mcm.steps.participant_tests import ParticipantTests
from bids_mcm.steps.registration import Alignment
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.names import group_names
from bids_mcm.store.step import Job

HEADINGS = {"source": "Run", "voxels": "White matter", "error": "Fit error", "noise": "Noise", "dice": "Dice"}


@dataclass
class GroupResults:
    """What the group level made, gathered for its page."""

    fits: Sequence[StoredFit]
    tested: list[ParticipantTests] = field(default_factory=list)
    cohorts: list[tuple[Space, CohortNotes]] = field(default_factory=list)
    alignments: dict[str, Alignment] = field(default_factory=dict)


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
    sections = []
    for space, notes in results.cohorts:
        anatomy = (
            space.template.t1 if space.template else np.mean([each.t1_like() for each in results.fits[:8]], axis=0)
        )
        names = group_names(first.names, space.name)
        sections.append(cohort_section(notes, names, space.grid, anatomy))
    if len({fit.run.subject for fit in results.fits}) == 1:
        sections = [participant_tests_section(tests) for tests in results.tested] + sections
    paragraph = [methods.describe_fits(results.fits)]
    paragraph.append(methods.describe_preprocessing(first.series.settings.preprocess, first.series.settings.denoiser))
    for space, _ in results.cohorts:
        paragraph += [methods.describe_registration(space.name, each.method) for each in results.alignments.values()]
    # What several tests have in common is said once, after the last.
    sentences = [sentence for section in sections for sentence in re.split(r"(?<=\.) (?=[A-Z])", section.methods)]
    paragraph += reversed(dict.fromkeys(reversed(sentences)))
    sections = [replace(section, findings=()) for section in sections] + [_runs_section(results, rows, findings)]
    text = page("Group", sections, {"": " ".join(filter(None, dict.fromkeys(paragraph)))})
    names = group_names(first.names, None)
    write_text(names.report, text, names.lock.parent)


def _runs_section(results: GroupResults, rows: Sequence[Row], findings: list[Finding]) -> Section:
    counts = {f"count{n}": f"With {n}" for n in range(results.fits[0].settings.max_fascicles + 1)}
    links = {fit.run.name: fit.names.report.name for fit in results.fits if fit.names.report.exists()}
    linked = [{**row, "link": links.get(str(row["source"]))} for row in rows]
    if odd := [f"{row['source']} ({row['outlier']})" for row in rows if row["outlier"]]:
        text = f"These runs stand out: {'; '.join(odd)}. Open their reports, and leave out those that are faulty."
        findings = [*findings, warning(text)]
    if warned := [str(row["source"]) for row in rows if row["warnings"]]:
        findings = [*findings, warning(f"The fits of {', '.join(warned)} gave warnings. Read their reports.")]
    html = render(
        "maps",
        heading="Quality",
        hint="Fit error and noise are shares of S0, and the counts are shares of white matter. A run's name leads to "
        "its report, which also has its own tests if it was bootstrapped.",
        facts={"Runs": len(rows), "Outliers": len(odd), "Tested on their own": len(results.tested)},
        panels=[],
        tables=[("Each run", HEADINGS | counts | {"warnings": "Warnings", "outlier": "Stands out in"}, linked)],
    )
    return Section("Runs", html, findings)
