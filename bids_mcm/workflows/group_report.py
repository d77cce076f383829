"""The group's page: the cohort's maps, and each run's quality with a link to its own report."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from bids_mcm.compute.runner import Runner
from bids_mcm.io.atomic import write_text, writing
from bids_mcm.io.records import Record
from bids_mcm.report import methods
from bids_mcm.report.pages import Section, page, render
from bids_mcm.report.verdict import CHECK, STOP, Finding
from bids_mcm.scheme import describe
from bids_mcm.settings import Options
from bids_mcm.store.names import group_names
from bids_mcm.workflows.cohort import Space
from bids_mcm.workflows.repeats import Unit
from bids_mcm.workflows.reporting import ensure_section, harmless, report_fit, update_page
from bids_mcm.workflows.results import Result
from bids_mcm.workflows.sections import analysis_name, tests_section
from bids_mcm.workflows.spaces import t1_like
from bids_mcm.workflows.stored import Stored
from bids_mcm.workflows.summary import Summary

HEADINGS = {"source": "Run", "voxels": "White matter", "error": "Fit error", "noise": "Noise", "dice": "Dice"}


@dataclass
class GroupResults:
    """What the group level made, gathered for its page."""

    fits: Sequence[Stored]
    tested: list[Unit] = field(default_factory=list)
    cohorts: list[tuple[Space, Record]] = field(default_factory=list)
    registrations: dict[str, dict[str, Any]] = field(default_factory=dict)


def unit_section(unit: Unit) -> Section:
    first, content = unit.members[0], Result(unit.names).record("tests").read()
    return tests_section(analysis_name(unit.names), content, unit.names.statistics, first.grid, t1_like(first))


def report_group(
    results: GroupResults,
    rows: Sequence[Mapping[str, Any]],
    warnings: Sequence[str],
    options: Options,
    runner: Runner,
    summary: Summary,
) -> None:
    """Even without reports, pages that these results outdate go."""
    path = group_names(results.fits[0].names, None).report
    with writing(path):
        path.unlink(missing_ok=True)
    for unit in results.tested if options.report else ():
        ensure_section(Result(unit.names).record("tests"), partial(unit_section, unit), options.force)
    for stored in results.fits:
        report_fit(stored, options, runner)
    for names in {stored.run.subject: stored.names for stored in results.fits}.values():
        update_page(names)
    if options.report:
        with harmless("the group"):
            _write_page(results, rows, warnings, [f"{name}: {error}" for name, error in summary.faults.items()])
            summary.add_report(path)


def _write_page(
    results: GroupResults, rows: Sequence[Mapping[str, Any]], warnings: Sequence[str], faults: Sequence[str]
) -> None:
    first = results.fits[0]
    sections = []
    for space, record in results.cohorts:
        anatomy = space.template.t1 if space.template else np.mean([t1_like(each) for each in results.fits[:8]], axis=0)
        names = group_names(first.names, space.name)
        sections.append(tests_section(f"Cohort ({space.name})", record.read(), names, space.grid, anatomy))
    if len({stored.run.subject for stored in results.fits}) == 1:
        sections = [unit_section(unit) for unit in results.tested] + sections
    paragraph = [
        methods.describe_fits(
            [each.content for each in results.fits], [describe(each.series.scheme) for each in results.fits]
        )
    ]
    paragraph.append(methods.describe_preprocessing(first.series.settings.preprocess, first.series.settings.denoiser))
    for space, _ in results.cohorts:
        paragraph += [
            methods.describe_registration(space.name, each["Method"]) for each in results.registrations.values()
        ]
    # What several tests have in common is said once, after the last.
    sentences = [sentence for section in sections for sentence in re.split(r"(?<=\.) (?=[A-Z])", section.methods)]
    paragraph += reversed(dict.fromkeys(reversed(sentences)))
    findings = [Finding(STOP, text) for text in faults] + [Finding(CHECK, text) for text in warnings]
    sections = [replace(section, findings=()) for section in sections] + [_runs_section(results, rows, findings)]
    text = page("Group", sections, {"": " ".join(filter(None, dict.fromkeys(paragraph)))})
    names = group_names(first.names, None)
    write_text(names.report, text, names.lock.parent)


def _runs_section(results: GroupResults, rows: Sequence[Mapping[str, Any]], findings: list[Finding]) -> Section:
    counts = {f"count{n}": f"With {n}" for n in range(results.fits[0].settings.max_fascicles + 1)}
    links = {stored.run.name: stored.names.report.name for stored in results.fits if stored.names.report.exists()}
    linked = [{**row, "link": links.get(row["source"])} for row in rows]
    if odd := [f"{row['source']} ({row['outlier']})" for row in rows if row["outlier"]]:
        text = f"These runs stand out: {'; '.join(odd)}. Open their reports, and leave out those that are faulty."
        findings = [*findings, Finding(CHECK, text)]
    if warned := [row["source"] for row in rows if row["warnings"]]:
        findings = [*findings, Finding(CHECK, f"The fits of {', '.join(warned)} gave warnings. Read their reports.")]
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
