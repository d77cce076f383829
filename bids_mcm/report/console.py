"""The lines that the group level prints when it is done."""

from bids_mcm.pipeline.store.results import CohortResults, GroupResults
from bids_mcm.pipeline.store.tests import StoredTest
from bids_mcm.report import wording
from bids_mcm.report.group_warnings import study_warnings
from bids_mcm.stats.design.text import counted


def cohort_line(cohort: CohortResults) -> str:
    """Say how many people and scans were measured, and in which space."""
    people = counted(len({fit.run.subject for fit in cohort.fits}), "participant")
    space = cohort.reference.space
    where = space.name if space.template else "the scans' common space"
    return f"Measured {counted(len(cohort.fits), 'scan')} of {people} in {where}."


def result_lines(results: GroupResults, has_report: bool) -> list[str]:
    """Return a study's results in the sentences of its report, one statement to a line."""
    statements = []
    for cohort in results.cohorts:
        tests = wording.main_tests(cohort.tests)
        for test in tests:
            statements += _of_each_case(test)
            statements += wording.statements_of(test)
        if not tests:
            statements.append(wording.Statement(wording.NOTHING_COMPARED))
    # What several tests have in common is said once, after the last of them.
    lines = list(reversed(dict.fromkeys(map(str, reversed(statements)))))
    warnings = [each for each in study_warnings(results) if each.severity != "note"]
    if warnings and has_report:
        count = counted(len(warnings), "warning")
        lines.insert(0, f"The report opens with {count}, which you should read first.")
    return lines


def _of_each_case(test: StoredTest) -> list[wording.Statement]:
    """Word each patient's results. Of several patients, the details are left to their pages."""
    statements = [
        statement
        for case in test.cases
        for statement in wording.case_statements(
            case.label, test, case.record.notes(), with_weights=True
        )
    ]
    if len(test.cases) > 1:
        return [wording.Statement(each.headline) for each in statements]
    return statements
