"""Write the HTML report of a group analysis, and add its results to the participants' reports."""

from collections.abc import Sequence
from dataclasses import replace

from bids_mcm.pipeline.participant.steps.quality_row import QualityRow
from bids_mcm.pipeline.store.bootstrap import StoredParticipantTests
from bids_mcm.pipeline.store.results import GroupResults
from bids_mcm.pipeline.store.step import Job
from bids_mcm.pipeline.summary import Summary
from bids_mcm.report.further_sections import report_case, report_tests
from bids_mcm.report.group import group_content, update_group_pages
from bids_mcm.report.participant import (
    report_fit,
    report_viewer,
    update_page,
)
from bids_mcm.report.statistics import participant_tests_section


def write_reports(
    results: GroupResults,
    tested: Sequence[StoredParticipantTests],
    wanted: bool,
    job: Job,
    summary: Summary,
) -> None:
    """Write the group's HTML report and update those of the participants.

    If reports are not `wanted` (--no-report), it only removes those that are outdated.
    """
    if wanted:
        _add_sections(results, tested, job, summary)
    people = {fit.run.subject: fit.names for fit in results.fits}
    has_cases = any(test.cases for cohort in results.cohorts for test in cohort.tests)
    has_lone_case = wanted and has_cases and len(people) == 1
    for subject, names in people.items():
        if not summary.has_report_fault(subject):
            with summary.drawing(subject):
                for analysis in {None, results.names.analysis}:
                    own = replace(names, analysis=analysis)
                    page = update_page(own.root, own.participant_folder, job)
                    if has_lone_case and analysis == results.names.analysis:
                        summary.add_report(page)

    with summary.drawing(None):
        results.run_notices = {fit.run.name: QualityRow(fit).notices for fit in results.fits}
        # One participant's own tests are all that such a study has to show.
        own_tests = (
            [participant_tests_section(each) for each in tested]
            if wanted and len(people) == 1
            else []
        )
        content = group_content(results, [each.record.identity for each in tested], own_tests)
        if wanted:
            content.update(job)
            summary.add_report(results.names.report)
        elif job.force or content.staleness():
            content.remove()
        update_group_pages(results.names, results.outdated, wanted, job)


def _add_sections(
    results: GroupResults, tested: Sequence[StoredParticipantTests], job: Job, summary: Summary
) -> None:
    """Write the sections of the participants' HTML reports: tests, single cases, fit and viewer."""
    for tests in tested:
        with summary.drawing(tests.repeats.fits[0].run.subject):
            report_tests(tests, job)
    for cohort in results.cohorts:
        for test in cohort.tests:
            for case in test.cases:
                with summary.drawing(case.label):
                    report_case(case, test, cohort, job)
    for fit in results.fits:
        with summary.drawing(fit.run.subject):
            report_fit(fit, replace(job, force=False))
            report_viewer(fit, replace(job, force=False))
