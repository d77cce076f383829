"""The lines that the group level prints when it is done."""

from collections.abc import Mapping

from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.statmaps import Outcome
from bids_mcm.pipeline.store.tests import NOT_FOR_DIAGNOSIS
from bids_mcm.report import wording


def describe_maps(
    label: str,
    contrasts: Mapping[str, Outcome],
    per_fascicle: bool = False,
    family_wise: bool = False,
) -> str:
    """Say in one line how many voxels or fascicles are significant in each contrast.

    The counts are by false discovery rate. With `family_wise`, those by TFCE are added.
    """
    if not contrasts:
        return f"{label}: means only"
    counts = []
    for name, outcome in contrasts.items():
        counts.append(f"{outcome.significant:,} for {name}")
        if family_wise and outcome.family_wise:
            counts[-1] += f" (by TFCE, family-wise: {outcome.family_wise.significant:,})"
    tested = max(each.tested for each in contrasts.values())
    elements = "fascicles" if per_fascicle else "voxels"
    return f"{label}: of {tested:,} {elements}, significant by FDR: {', '.join(counts)}"


def map_lines(cohort: CohortResults) -> list[str]:
    """Return a line for each test and single case that says how much of its maps is significant."""
    lines = []
    for test in cohort.tests:
        per_fascicle = test.measures[0].per_fascicle
        if not test.cases:
            label = (
                f"{cohort.reference.space.name}, {len(test.hypothesis.participants)} participant(s)"
            )
            lines.append(describe_maps(label, test.notes.contrasts, per_fascicle, not test.is_mean))
        for case in test.cases:
            notes = case.record.notes()
            found = describe_maps(f"sub-{case.label} alone", notes.contrasts, per_fascicle)
            alarms = [
                f"{round(each.rate * each.controls)} of {each.controls}"
                for each in notes.false_alarms.values()
            ]
            lines.append(
                f"{found}; false alarms in {', '.join(alarms)} controls. {NOT_FOR_DIAGNOSIS}"
            )
    return lines


def finding_lines(cohort: CohortResults) -> list[str]:
    """Return the cohort's findings in tracts, in the same sentences that open the reports."""
    if not cohort.atlas.sets or all(test.is_mean for test in cohort.tests):
        return []
    statements = [
        statement
        for test in wording.in_order_of_interest(cohort.tests)
        for case in test.cases
        for statement in wording.case_statements(case.label, test, case.record.notes())
    ]
    return [str(each).strip() for each in [*statements, *wording.study_statements(cohort)]]
