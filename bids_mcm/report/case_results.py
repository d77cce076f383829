"""One patient's results against the controls: their sentences, their map and their weights."""

import numpy as np

from bids_mcm.fitting.acquisition.voxels import on_grid
from bids_mcm.pipeline.store.tests import CaseNotes, FalseAlarms, StoredTest
from bids_mcm.report import wording
from bids_mcm.report.colours import effect_scale
from bids_mcm.report.finding_wording import p_value, place_in_words
from bids_mcm.report.findings import FindingFigures
from bids_mcm.report.pages import render
from bids_mcm.report.slices import Slicer, deepest_voxel
from bids_mcm.report.statistics import Backdrop, Shown
from bids_mcm.report.sticks import draw_sticks
from bids_mcm.stats.findings.conclusion import Finding, Verdict
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.tracts.names import spelled_out


def findings_html(figures: FindingFigures, alarms: FalseAlarms) -> str:
    """Word every finding of one patient in one measure, or say that there is none.

    `alarms` says how many controls had a finding when each was tested against the others. The text
    is empty if the study has no tracts.
    """
    conclusion = figures.outcome.conclusion
    if not conclusion:
        return ""
    findings = []
    for number, finding in enumerate(conclusion.findings, 1):
        words = figures.words(number)
        is_lesion = bool(finding.damage)
        findings.append(
            {
                "label": figures.label(number),
                "figure": figures.key(number) if number in figures.drawn and not is_lesion else "",
                "sentence": words.in_lesion() if is_lesion else words.headline(),
                "statistics": words.test_and_doubts(),
                "tract": spelled_out(finding.tract) if finding.tract and not is_lesion else "",
            }
        )
    return render(
        "case_findings",
        measure=figures.measure,
        findings=findings,
        reason=conclusion.reason if conclusion.verdict is Verdict.NOT_TESTED else None,
        has_lesion=any(each.damage for each in conclusion.findings),
        only_lesion=len(findings) == 1 and bool(conclusion.findings[0].damage),
        untested=len(conclusion.untested),
        reach=wording.reach_of_controls(conclusion),
        alarms=alarms,
        level=TUNING.case_false_alarms,
    )


def map_html(shown: Shown, notes: CaseNotes, contrast: str, backdrop: Backdrop, key: str) -> str:
    """Draw the slice that best shows where a patient's single fascicles or voxels differ.

    `key` tells the drawing from the others on its page.
    """
    mask = backdrop.mask
    measure = shown.measure(contrast)
    outcome = shown.outcome(contrast)
    sticks = panel = None
    if outcome.significant:
        significant = shown.rows(contrast, "significant", mask) > 0
        effect = np.where(significant, shown.rows(contrast, "effect", mask), np.nan)
        scale = effect_scale(effect, f"{shown.unit} (this person minus the expected value)".strip())
        if shown.by_fascicle and (cohort := backdrop.fascicles):
            sticks = draw_sticks(
                mask, backdrop.grid, cohort.directions, cohort.fractions, effect, scale
            )
        else:
            where = on_grid(significant, mask)
            spacing = backdrop.grid.spacing
            slicer = Slicer((backdrop.anatomy > 0) | where, spacing, deepest_voxel(where, spacing))
            values = on_grid(np.nan_to_num(effect), mask)
            panel = slicer.panel(measure.title, values, scale, where, backdrop.anatomy)
    return render(
        "case_map",
        measure=measure,
        noun="fascicle" if shown.by_fascicle else "voxel",
        outcome=outcome,
        fdr=shown.hypothesis.fdr,
        alarms=notes.false_alarms[contrast],
        sticks=sticks,
        panel=panel,
        key=key,
        clusters=shown.names.table("clusters", contrast).name,
    )


def weights_html(test: StoredTest, notes: CaseNotes) -> str:
    """Tabulate where a patient's weight of each count of fascicles differs from the controls'."""
    rows = []
    for contrast, in_map in notes.contrasts.items():
        outcome = notes.tracts.get(contrast)
        findings = outcome.conclusion.findings if outcome and outcome.conclusion else ()
        rows.append(
            {
                "measure": test.notes.measure_of(contrast).title,
                "named": _with_side_and_p(findings[0]) if findings else "none",
                "voxels": in_map.significant,
            }
        )
    columns = {"measure": "Measure", "voxels": "Single voxels that differ"}
    if any(each.conclusion for each in notes.tracts.values()):
        columns["named"] = "Significant tract that fits the change best"
    level = TUNING.case_false_alarms
    return render("case_weights", columns=columns, rows=rows, fdr=test.hypothesis.fdr, level=level)


def _with_side_and_p(finding: Finding) -> str:
    """Name a finding's place, and say whether the patient's value there is higher or lower."""
    place = place_in_words(finding).removeprefix("the ")
    if finding.effect is None or finding.pfwe is None:
        return place
    side = "higher" if finding.effect.value > 0 else "lower"
    return f"{place}: {side} than in the controls, p = {p_value(finding.pfwe)}"
