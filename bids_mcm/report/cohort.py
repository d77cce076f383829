"""The sections about one cohort: its fascicles, each design with its tests, and single cases."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import groupby

import numpy as np

from bids_mcm.findings import Finding, warning
from bids_mcm.inference.confounds import Confound
from bids_mcm.inference.design import Design, as_numbers
from bids_mcm.io.digests import digest
from bids_mcm.io.images import open_image
from bids_mcm.report import colours, group_methods
from bids_mcm.report.pages import Section, render
from bids_mcm.report.people import Arrangement
from bids_mcm.report.scene import Fascicles, Map, Overlay, Scene
from bids_mcm.report.statistics import Backdrop, Shown, draw_means, draw_tests, draw_untested_means
from bids_mcm.report.sticks import draw_sticks
from bids_mcm.report.viewer import viewer_html
from bids_mcm.steps.group.cohort import Cohort
from bids_mcm.steps.group.comparisons import RUN_VARIABLES, Comparison
from bids_mcm.steps.group.fascicles import read_fascicles
from bids_mcm.steps.group.results import CohortResults
from bids_mcm.steps.group.single_cases import NOT_FOR_DIAGNOSIS, SingleCase
from bids_mcm.steps.group.tests import CohortTests

# Bytes for the viewer of a cohort, and for each one in a patient's page, which holds the run's own viewer too.
COHORT_BUDGET, CASE_BUDGET = 6_000_000, 1_200_000
_MEASURES = {
    "vf": ("Each fascicle's fraction", "Significant fascicles are coloured by their effect, and all others are grey."),
    "weights": ("The weights of the candidates", "w1 is the weight of the candidate with one fascicle, and so on."),
    "vfiso": ("The isotropic fraction", "It rises where a fascicle is lost, and where there is more water."),
    "fa": ("Fractional anisotropy", "In a crossing it can rise when a bundle is lost."),
    "md": ("Mean diffusivity", "It comes from a tensor fit."),
}


def backdrop_of(cohort: Cohort, with_fascicles: bool, viewer: str) -> Backdrop:
    space, mask, fascicles = cohort.space, cohort.coverage > 0, None
    anatomy = space.template.t1 if space.template else np.mean([fit.t1_like() for fit in cohort.fits[:8]], axis=0)
    if with_fascicles:
        fractions, directions = read_fascicles(cohort.names, mask)
        fascicles = Fascicles(directions, fractions)
    return Backdrop(space.grid, anatomy, mask, fascicles, viewer)


def cohort_sections(results: CohortResults) -> list[Section]:
    cohort = results.maps.cohort
    backdrop = backdrop_of(cohort, bool(results.fascicles), f"cohort-{cohort.space.name}")
    # What was asked for comes first, and within a design the fascicles.
    order = {name: n for n, name in enumerate(dict.fromkeys(step.comparison.design.name for step in results.tests))}
    tests = sorted(
        results.tests,
        key=lambda s: (s.comparison.design.name == "", order[s.comparison.design.name], s.measure != "vf"),
    )
    shown = [_shown(step) for step in tests]
    sections = [_overview(results, backdrop, [overlay for each in shown for overlay in each.overlays(backdrop.mask)])]
    for name, pairs in groupby(zip(tests, shown, strict=True), lambda pair: pair[0].comparison.design.name):
        own, title = list(pairs), f"{name or 'Mean weights'} ({cohort.space.name})"
        comparison = own[0][0].comparison
        if comparison.design.two_sided or comparison.design.covariates:
            sections.append(Section(title, _design(comparison)))
        sections += [_test_section(title, step, each, backdrop) for step, each in own]
    if results.cases:
        sections.insert(1, _cases_section(results))
    return sections


def _overview(results: CohortResults, backdrop: Backdrop, overlays: Sequence[Overlay]) -> Section:
    cohort, drawn = results.maps.cohort, backdrop.fascicles
    facts: dict[str, float | str] = {"Participants": len(cohort.people), "Runs": len(cohort.fits)}
    for count, size in enumerate(counts := results.fascicles.counts if results.fascicles else ()):
        facts[f"Voxels with {count} fascicle{'s' * (count != 1)}"] = f"{size / sum(counts):.1%}"
    html = render(
        "fascicles",
        facts=facts,
        sticks=drawn and draw_sticks(backdrop.mask, backdrop.grid, drawn.directions, drawn.fractions),
        key=backdrop.viewer,
        explorer=_viewer(cohort, backdrop, overlays, COHORT_BUDGET),
    )
    warped = cohort.space.template is not None
    text = group_methods.describe_cohort(bool(results.maps.calibration), bool(results.fascicles), warped)
    return Section(f"Cohort ({cohort.space.name})", html, (), text)


def _viewer(cohort: Cohort, backdrop: Backdrop, overlays: Sequence[Overlay], budget: int) -> str:
    mask, fascicles, weights = backdrop.mask, backdrop.fascicles, None
    maps = [Map("Anatomy", backdrop.anatomy), Map("Participants scanned here", cohort.coverage[mask].astype(int))]
    if fascicles:
        count = (fascicles.fractions > 0).sum(axis=1)
        maps.insert(1, Map("Number of fascicles", count, colours.counts(fascicles.fractions.shape[1])))
        weights = open_image(cohort.names.map("weights")).read_rows(mask)
    scene = Scene(backdrop.grid, mask, maps, fascicles, weights, overlays, of_cohort=True)
    return viewer_html(scene, str(backdrop.viewer), budget)


def _shown(step: CohortTests) -> Shown:
    notes, comparison = step.record.notes(), step.comparison
    return Shown(
        step.names,
        notes.sidecar.test,
        notes.contrasts,
        family_wise=comparison.design.two_sided,
        by_fascicle=step.measure == "vf",
        unit=_unit(step.quantities[0].units),
        people=_arrangement(comparison, comparison.design.participants),
    )


def _unit(units: str) -> str:
    return "" if units == "1" else units.replace("^2", "²")


def _arrangement(comparison: Comparison, labels: Sequence[str]) -> Arrangement:
    column, named = comparison.design.column, [f"sub-{label}" for label in labels]
    if not column:
        return Arrangement(named, "")
    cells = [comparison.cells[label][column] for label in labels]
    numbers = None if comparison.design.groups else as_numbers(column, cells)
    return (
        Arrangement(named, column, groups=cells)
        if numbers is None
        else Arrangement(named, column, numbers=list(numbers))
    )


def _test_section(title: str, step: CohortTests, shown: Shown, backdrop: Backdrop) -> Section:
    design = step.comparison.design
    if not shown.contrasts:
        return Section(title, draw_untested_means(step.names, [each.name for each in step.quantities], backdrop))
    if design.two_sided:
        heading, hint = _MEASURES[step.measure]
        html = draw_tests(shown, backdrop, heading, f"The effect is {_effect(design)}. {hint}", {})
    else:
        html = draw_means(shown, backdrop, {"Participants": len(design.participants)})
    return Section(title, html, (), group_methods.describe_test(step.sidecar.test))


def _effect(design: Design) -> str:
    change = design.change and f"session {design.change[0]} minus session {design.change[1]}"
    if not design.column:
        return str(change)
    term = " minus ".join(design.groups) if design.groups else f"the slope for each unit of {design.column}"
    return f"{term}, in each person's change ({change})" if change else term


def _design(comparison: Comparison) -> str:
    design = comparison.design
    facts: dict[str, float | str] = {"Participants": len(design.participants)}
    if design.two_sided:
        facts["Tested"] = _effect(design)
    if design.groups:
        first = int(design.matrix[:, 0].sum())
        facts["Groups"] = f"{first} {design.groups[0]}, {len(design.participants) - first} {design.groups[1]}"
    facts["Adjusted for"] = ", ".join(design.covariates) or "nothing"
    names = list(comparison.cells[design.participants[0]])
    # Users name the columns, so they are keyed by number: no name of theirs can be taken for a key of ours.
    rows = [
        {"label": f"sub-{label}", "runs": len(runs)}
        | {str(n): _readable(comparison.cells[label][name]) for n, name in enumerate(names)}
        for label, runs in comparison.people.items()
    ]
    return render(
        "design",
        facts=facts,
        columns={"label": "Participant", "runs": "Runs"} | {str(n): name for n, name in enumerate(names)},
        rows=rows,
        two_sided=design.two_sided,
        confounds=[_confound_row(each) for each in comparison.confounds],
        suspect=any(each.suspect for each in comparison.confounds),
    )


def _readable(cell: str) -> str | float:
    """Numbers that were computed have an exponent and many digits."""
    try:
        return float(cell) if "e" in cell else cell
    except ValueError:
        return cell


def _confound_row(confound: Confound) -> dict[str, object]:
    name = RUN_VARIABLES[confound.name].capitalize()
    if confound.adjusted:
        return {"name": name, "verdict": "adjusted for"}
    verdict = f"add --covariates {confound.name}" if confound.suspect else "no sign of a confound"
    return {
        "name": name,
        "correlation": confound.correlation,
        "p": confound.p,
        "verdict": verdict,
        "outlier": confound.suspect,
    }


def _cases_section(results: CohortResults) -> Section:
    rows, sentences = [], []
    for case in results.cases:
        notes = case.record.notes()
        sentences.append(group_methods.describe_single_cases(notes.sidecar.test))
        for name, found in notes.contrasts.items():
            alarms = notes.false_alarms[name]
            row = {"case": f"sub-{case.label}", "link": case.names.report.name, "contrast": name}
            rows.append(row | {"found": found.significant, "alarms": f"{len(alarms.flagged)} of {alarms.controls}"})
    columns = {"case": "Case", "contrast": "Test", "found": "Significant", "alarms": "Controls with a false alarm"}
    designs = {case.norms.comparison.design.name: case.norms.comparison for case in results.cases}
    hint = f"{NOT_FOR_DIAGNOSIS} A case's name leads to their own report."
    html = render(
        "maps",
        heading="Each case against the controls",
        hint=hint,
        facts={},
        panels=[],
        tables=[("All tests", columns, rows)],
    )
    title = f"Single cases ({results.maps.cohort.space.name})"
    return Section(title, "".join(map(_design, designs.values())) + html, (), " ".join(sentences))


def case_section(case: SingleCase) -> Section:
    """For the patient's own page."""
    notes, norms = case.record.notes(), case.norms
    cohort, design = norms.maps.cohort, norms.comparison.design
    assert design.groups
    backdrop = backdrop_of(cohort, norms.measure == "vf", "case-" + digest(case.record.name)[:8])
    people = _arrangement(norms.comparison, case.shown)
    shown = Shown(case.names.statistics, notes.sidecar.test, notes.contrasts, False, norms.measure == "vf")
    shown = replace(shown, unit=_unit(norms.quantities[0].units), people=people)
    facts = {
        f"{name}: controls with a false alarm": f"{len(each.flagged)} of {each.controls} ({each.rate:.0%})"
        for name, each in notes.false_alarms.items()
    }
    heading, hint = _MEASURES[norms.measure]
    hint = (
        f"{NOT_FOR_DIAGNOSIS} The effect is this person's value minus the value expected from the group "
        f"{design.groups[1]}. To measure false alarms, each member of that group was tested against the others. {hint}"
    )
    html = draw_tests(shown, backdrop, heading, hint, facts)
    if any(each.significant for each in notes.contrasts.values()):
        html += str(_viewer(cohort, backdrop, shown.overlays(backdrop.mask), CASE_BUDGET))
    findings: list[Finding] = [warning(text) for text in notes.sidecar.warnings]
    title = f"sub-{case.label} {design.case_name} ({cohort.space.name})"
    return Section(title, html, findings, group_methods.describe_single_cases(notes.sidecar.test))
