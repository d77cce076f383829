"""One patient against the controls, for the patient's own page."""

from dataclasses import replace

from bids_mcm.io.digests import digest
from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.tests import NOT_FOR_DIAGNOSIS, StoredCase, StoredTest
from bids_mcm.report import group_methods, wording
from bids_mcm.report.cohort import (
    arrangement,
    backdrop_of,
    cohort_viewer,
    map_heading_and_hint,
    source_of,
)
from bids_mcm.report.pages import Section, folded, render
from bids_mcm.report.statistics import Shown, draw_tests
from bids_mcm.report.tracts import TractPanel, findings_table
from bids_mcm.stats.findings.conclusion import Finding
from bids_mcm.utils.notices import warning
from bids_mcm.utils.plain import changed

# Bytes for the viewer of each test. The page holds the run's own viewer too.
CASE_BUDGET = 1_200_000


def case_section(case: StoredCase, test: StoredTest, cohort: CohortResults) -> Section:
    """Draw one patient's comparison with the controls: the findings, the maps and the viewer."""
    notes = case.record.notes()
    assert test.hypothesis.groups
    controls = test.hypothesis.groups[1]
    is_aside = bool(test.measures[0].family)
    has_viewer = any(each.significant for each in notes.contrasts.values())
    has_viewer |= wording.has_finding(notes) and not is_aside
    backdrop = backdrop_of(cohort, f"case-{digest(case.record.name)[:8]}" if has_viewer else "")
    people = arrangement(
        test, cohort, [f"sub-{label}" for label in notes.shown], case.names.report.parent
    )
    effect = f"sub-{case.label} minus {controls}"
    shown = Shown(
        case.names.statistics,
        notes.sidecar.test,
        notes.contrasts,
        people=people,
        is_mean=False,
        design=test.notes.name,
        effect=effect,
    )
    html = ""
    findings: list[Finding] = []
    for contrast, outcome in notes.tracts.items():
        measure = test.notes.measure_of(contrast)
        source = source_of(measure, cohort)
        context = f"sub-{case.label} {contrast}"
        panel = TractPanel(
            contrast,
            outcome,
            measure,
            effect,
            source,
            people,
            cohort.atlas,
            backdrop,
            context,
            is_case=True,
        )
        html += panel.html(with_figures=not is_aside, with_findings=is_aside)
        findings += panel.findings

    heading, hint = map_heading_and_hint(test.measures[0])
    hint = (
        f"{NOT_FOR_DIAGNOSIS} The effect is this person's value minus the value expected from the "
        f"group {controls}. To measure false alarms, each member of that group was tested against "
        f"the others. {hint}"
    )
    facts: dict[str, float | str] = {
        f"Controls with a false alarm ({shown.title(name)})": (
            f"{len(each.flagged)} of {each.controls}"
        )
        for name, each in notes.false_alarms.items()
    }
    html += draw_tests(shown, backdrop, heading, hint, facts)
    if has_viewer:
        html += str(
            cohort_viewer(cohort.reference, backdrop, shown.overlays(backdrop.mask), CASE_BUDGET)
        )
    statements = wording.case_statements(case.label, test, notes)
    lead = render(
        "lead", statements=statements, table=findings_table(findings), caution=NOT_FOR_DIAGNOSIS
    )
    methods = (
        group_methods.describe_cohort(cohort),
        group_methods.describe_single_cases(_without_those_left_out(test), cohort),
    )
    return Section(
        f"sub-{case.label} against {controls} ({cohort.reference.space.name})",
        folded(heading, html) if is_aside else html,
        [warning(each) for each in notes.sidecar.warnings],
        " ".join(methods),
        lead="" if is_aside else lead,
    )


def _without_those_left_out(test: StoredTest) -> StoredTest:
    """Drop the list of people left out, who may be other patients and must not be named here."""
    sidecar = changed(test.notes.sidecar, test=changed(test.hypothesis, left_out={}))
    return replace(test, notes=changed(test.notes, sidecar=sidecar))
