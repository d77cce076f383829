"""An analysis's page: the finding first, then each design with its tests, and each
run's quality.
"""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from bids_mcm import __version__
from bids_mcm.base.notices import SEVERITIES, Notice
from bids_mcm.base.plain import to_json
from bids_mcm.io.atomic import write_text, writing
from bids_mcm.io.digests import digest
from bids_mcm.io.tables import Row
from bids_mcm.report import group_methods, methods, wording
from bids_mcm.report.cohort import cohort_sections, in_order_of_interest
from bids_mcm.report.pages import harmless, has_stamp, page, render
from bids_mcm.report.participant import report_case, report_fit, report_tests, update_page
from bids_mcm.report.runs import run_notices, runs_section
from bids_mcm.report.statistics import participant_tests_section
from bids_mcm.steps.group.earlier import analyses_in
from bids_mcm.steps.group.results import GroupResults
from bids_mcm.store.names import StatNames, group_names
from bids_mcm.store.step import Job, Step

_NOTICE = re.compile(
    r'<aside id="notice">.*?</aside>|(?<=</header>)(?!\s*<aside id="notice">)', re.DOTALL
)
_NO_TRACTS = "No tracts were named. To name them, give --tracts."
_USUAL_CAUTION = (
    "A fraction is a share of the signal, not a count of axons. Only recorded variables were "
    "checked for imbalance."
)


def report_group(
    results: GroupResults,
    rows: Sequence[Row],
    notices: Sequence[Notice],
    faults: Sequence[str],
    wanted: bool,
    job: Job,
) -> Path | None:
    """Write the analysis's page and complete the participants'.

    Even if none is `wanted`, outdated pages go.
    """
    names = group_names(results.fits[0].names, None).of_analysis(results.analysis)
    cases = [case for cohort in results.cohorts for norms in cohort.norms for case in norms.cases]
    if wanted:
        for tests in results.tested:
            report_tests(tests, job)
        for case in cases:
            report_case(case, job)
        for fit in results.fits:
            report_fit(fit, replace(job, force=False))
    for own in {fit.run.subject: fit.names for fit in results.fits}.values():
        for analysis in {None, results.analysis}:
            update_page(replace(own, analysis=analysis))
    notices = [
        *(Notice("failure", "stop", text) for text in faults),
        *notices,
        *run_notices(rows),
    ]
    steps: list[Step[Any]] = [
        *results.tested,
        *(step for cohort in results.cohorts for step in (*cohort.tests, *cohort.norms)),
    ]
    stamp = digest(to_json([__version__, [step.record.identity for step in steps], rows, notices]))
    if job.force or not has_stamp(names.report, stamp):
        with writing(names.report):
            names.report.unlink(missing_ok=True)
        with harmless("the group"):
            if wanted:
                write_text(names.report, _page(results, rows, notices, stamp), names.lock.parent)
    _post_notices(names, results, wanted)
    return names.report if wanted and names.report.exists() else None


def _page(results: GroupResults, rows: Sequence[Row], notices: list[Notice], stamp: str) -> str:
    sections = [section for cohort in results.cohorts for section in cohort_sections(cohort)]
    if len({fit.run.subject for fit in results.fits}) == 1:
        sections = [participant_tests_section(tests) for tests in results.tested] + sections
    ways = Counter(map(methods.describe_preprocessing, results.fits))
    paragraph = [
        *(
            (f"For {count} run(s): " if len(ways) > 1 else "") + text
            for text, count in ways.items()
        ),
        methods.describe_fits(results.fits),
    ]
    for analysis in (each.analysis for each in results.cohorts):
        space = analysis.values.reference.space.name
        used = sorted({each.method for each in results.alignments.values()})
        paragraph += [
            *(methods.describe_registration(space, each) for each in used),
            group_methods.describe_cohort(analysis),
        ]
    # What several tests have in common is said once, after the last.
    sentences = [
        sentence
        for section in sections
        for sentence in re.split(r"(?<=\.) (?=[A-Z])", section.methods)
    ]
    paragraph += reversed(dict.fromkeys(reversed(sentences)))
    sections = [replace(section, notices=()) for section in sections]
    sections.append(replace(runs_section(results, rows), notices=notices))
    gravest = max(
        notices,
        key=lambda each: (SEVERITIES.index(each.severity), "look like an effect" in each.text),
        default=None,
    )
    lead = render(
        "lead",
        sentences=_findings_in_words(results),
        caution=gravest.message if gravest else _USUAL_CAUTION,
    )
    title = f"Group analysis {results.analysis}" if results.analysis else "Group"
    return page(
        title, sections, {"": " ".join(filter(None, dict.fromkeys(paragraph)))}, lead, stamp
    )


def _findings_in_words(results: GroupResults) -> list[str]:
    sentences = []
    for cohort in results.cohorts:
        tests = [
            step
            for step in in_order_of_interest(cohort.tests)
            if not step.comparison.design.is_mean
        ]
        for step in tests:
            notes = step.record.notes()
            is_aside = step.measure == "weights" and step is not tests[0]
            sentences += wording.tract_sentences(notes, only_findings=is_aside)[
                : 1 if is_aside else None
            ]
            sentences += (
                [] if notes.tracts else wording.map_sentences(notes, only_findings=is_aside)
            )
        for norms in cohort.norms:
            found = [case.label for case in norms.cases if wording.has_finding(case.record.notes())]
            sentences.append(
                wording.cases_sentence(norms.measure, found, len(norms.cases), len(norms.controls))
            )
        if not (tests or cohort.norms):
            people = len({run.participant for run in cohort.analysis.variables.runs})
            sentences.append(
                f"{people} participant(s) were measured. To compare them, give --contrast or "
                "--change."
            )
        sentences += [_NO_TRACTS] if not cohort.analysis.values.tracts else []
    return list(dict.fromkeys(sentences))


def _post_notices(names: StatNames, results: GroupResults, wanted: bool) -> None:
    """Every analysis's page links to the others, and says what is outdated in it.

    Nothing else of a page changes.
    """
    everyone = {name: names.of_analysis(name) for name in analyses_in(names.root)}
    if wanted and len(everyone) > 1 and not everyone[None].report.exists():
        write_text(everyone[None].report, page("Group", [], {}, stamp="index"), names.lock.parent)
    links = [
        (
            name or "without a name",
            own.report.name if own.report.exists() else None,
            bool(results.outdated.get(name)),
        )
        for name, own in everyone.items()
    ]
    for name, own in everyone.items():
        heading = (
            "Outdated results lie beside these."
            if name == results.analysis
            else "This analysis is outdated."
        )
        texts = results.outdated.get(name, [])
        _set_notice(
            own.report,
            render("notice", heading=heading, outdated=texts, analyses=links * (len(links) > 1)),
            names,
        )
        for path in own.folder.glob("sub-*.html") if name and name != results.analysis else ():
            _set_notice(path, render("notice", heading=heading, outdated=texts, analyses=[]), names)


def _set_notice(path: Path, notice: str, names: StatNames) -> None:
    if path.exists():
        text = path.read_text(encoding="utf-8")
        now = _NOTICE.sub(lambda _: notice.strip(), text, count=1)
        if now != text:
            write_text(path, now, names.lock.parent)
