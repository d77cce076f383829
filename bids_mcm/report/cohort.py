"""The sections about one cohort: each design with its tests, its fascicles, and single cases."""

from collections.abc import Sequence
from itertools import groupby
from typing import Any

import numpy as np

from bids_mcm.base.notices import warning
from bids_mcm.design.balance import Confound, describe_groups
from bids_mcm.design.matrix import Design
from bids_mcm.design.text import listed
from bids_mcm.design.variables import OWN_VARIABLES
from bids_mcm.io.digests import digest
from bids_mcm.report import colours, group_methods, wording
from bids_mcm.report.pages import Section, folded, render
from bids_mcm.report.pictures import Arrangement
from bids_mcm.report.scene import Fascicles, Map, Overlay, Scene
from bids_mcm.report.statistics import Backdrop, Shown, draw_means, draw_tests, draw_untested_means
from bids_mcm.report.sticks import draw_sticks
from bids_mcm.report.tracts import draw_tracts
from bids_mcm.report.viewer import viewer_html
from bids_mcm.steps.group.analysis import Analysis, Comparison
from bids_mcm.steps.group.provenance import CohortHypothesis
from bids_mcm.steps.group.results import CohortResults
from bids_mcm.steps.group.single_cases import NOT_FOR_DIAGNOSIS, SingleCase
from bids_mcm.steps.group.tests import CohortTests
from bids_mcm.store.reference import Reference
from bids_mcm.store.values import BY_FASCICLE

# Bytes for the viewer of a cohort, and for each one in a patient's page, which holds the run's own
# viewer too.
COHORT_BUDGET, CASE_BUDGET = 6_000_000, 1_200_000
_COLOURED = "Significant fascicles are coloured by their effect, and all others are grey."
_MEASURES = {
    "vf": ("Each fascicle's fraction", _COLOURED),
    "logfc": (
        "Each fascicle's cross-section",
        f"It is a logarithm, and follows the size of the head. {_COLOURED}",
    ),
    "weights": (
        "The weights of the candidates",
        "w1 is the weight of the candidate with one fascicle, and so on.",
    ),
    "vfiso": (
        "The isotropic fraction",
        "It rises where a fascicle is lost, and where there is more water.",
    ),
    "fa": ("Fractional anisotropy", "In a crossing it can rise when a bundle is lost."),
    "md": ("Mean diffusivity", "It comes from a tensor fit."),
}


def backdrop_of(analysis: Analysis, viewer: str) -> Backdrop:
    reference = analysis.values.reference
    template = reference.space.template
    fits = list(analysis.fits.values())[:8]
    found = reference.fascicles
    anatomy = template.t1 if template else np.mean([fit.t1_like() for fit in fits], axis=0)
    return Backdrop(
        reference.space.grid,
        anatomy,
        reference.voxels,
        Fascicles(found.directions, found.vf),
        viewer,
    )


def in_order_of_interest(tests: Sequence[CohortTests]) -> list[CohortTests]:
    """What was asked for comes first, and within a design the fractions; the weights come last."""
    order = {
        name: n
        for n, name in enumerate(dict.fromkeys(step.comparison.design.name for step in tests))
    }
    return sorted(
        tests,
        key=lambda s: (
            s.comparison.design.is_mean,
            order[s.comparison.design.name],
            s.measure != "vf",
            s.measure == "weights",
        ),
    )


def cohort_sections(results: CohortResults) -> list[Section]:
    reference = results.analysis.values.reference
    tests = in_order_of_interest(results.tests)
    space = reference.space.name
    shown = [_shown(step) for step in tests]
    backdrop = backdrop_of(results.analysis, f"cohort-{space}")
    sections = [_cases_section(results)] if results.norms else []
    for _, group in groupby(
        zip(tests, shown, strict=True), lambda pair: pair[0].comparison.design.name
    ):
        own = list(group)
        comparison = own[0][0].comparison
        test = own[0][0].sidecar.test
        title = f"{_title(test)} ({space})"
        if not comparison.design.is_mean or comparison.design.covariates:
            sections.append(Section(title, _design(comparison, test)))
        for step, each in own:
            html = _test_html(step, each, backdrop, in_full=step is own[0][0])
            if step.measure == "weights" and step is not tests[0]:
                html = folded(_MEASURES["weights"][0], html)
            sections.append(Section(title, html, (), group_methods.describe_test(step)))
    overlays = [overlay for each in shown for overlay in each.overlays(backdrop.mask)]
    asked = [each for each in sections if not each.analysis.startswith("Mean weights (")]
    return [*asked, _overview(results.analysis, backdrop, overlays), *sections[len(asked) :]]


def _title(test: CohortHypothesis) -> str:
    if not (test.column or test.change or test.time):
        return "Mean weights"
    text = wording.effect_in_words(test)
    return text if test.groups else text[0].upper() + text[1:]


def _overview(analysis: Analysis, backdrop: Backdrop, overlays: Sequence[Overlay]) -> Section:
    reference = analysis.values.reference
    found = analysis.values.reference.fascicles
    facts: dict[str, float | str] = {
        "People in the reference": reference.about.people,
        "Runs measured": len(analysis.fits),
    }
    for count, size in enumerate(np.bincount(found.count, minlength=found.vf.shape[1] + 1)):
        facts[f"Voxels with {count} fascicle{'s' * (count != 1)}"] = f"{size / len(found.vf):.1%}"
    html = render(
        "fascicles",
        facts=facts,
        sticks=draw_sticks(backdrop.mask, backdrop.grid, found.directions, found.vf),
        key=backdrop.viewer,
        explorer=_viewer(reference, backdrop, overlays, COHORT_BUDGET),
    )
    return Section(f"The cohort's anatomy ({reference.space.name})", html)


def _viewer(
    reference: Reference, backdrop: Backdrop, overlays: Sequence[Overlay], budget: int
) -> str:
    found = reference.fascicles
    maps = [
        Map("Anatomy", backdrop.anatomy),
        Map("Number of fascicles", found.count, colours.counts(found.vf.shape[1])),
        Map("Share of people with white matter", reference.white),
    ]
    scene = Scene(
        backdrop.grid,
        backdrop.mask,
        maps,
        backdrop.fascicles,
        found.weights,
        overlays,
        of_cohort=True,
    )
    return viewer_html(scene, str(backdrop.viewer), budget)


def _shown(step: CohortTests) -> Shown:
    notes = step.record.notes()
    design = step.comparison.design
    return Shown(
        step.names,
        notes.sidecar.test,
        notes.contrasts,
        family_wise=not design.is_mean,
        by_fascicle=step.measure in BY_FASCICLE,
        unit=("mm²/s" if step.measure == "md" else ""),
        people=_arrangement(design, list(design.people)),
        is_mean=design.is_mean,
        design=design.name,
        effect="" if design.is_mean else wording.effect_in_words(notes.sidecar.test),
    )


def _arrangement(design: Design, labels: Sequence[str]) -> Arrangement:
    if not design.term:
        return Arrangement("", ["everyone"] * len(labels), bool(design.change))
    column = next(
        (each.column for each in design.term if each.column.numbers is None), design.term[0].column
    )
    cells = design.cells(column)
    kind: Any = str if column.numbers is None else float
    return Arrangement(column.name, [kind(cells[label]) for label in labels], bool(design.change))


def _test_html(step: CohortTests, shown: Shown, backdrop: Backdrop, in_full: bool) -> str:
    design = step.comparison.design
    notes = step.record.notes()
    if not shown.contrasts:
        return draw_untested_means(
            step.names, [each.name for each in step.comparison.quantities(step.measure)], backdrop
        )
    if design.is_mean:
        return draw_means(shown, backdrop, {"Participants": len(design.people)})
    (heading, hint) = _MEASURES[step.measure]
    effect = wording.effect_in_words(notes.sidecar.test)
    html = ""
    for contrast, outcome in notes.tracts.items():
        quantity = wording.quantity_of(contrast, notes.name)
        found = wording.significant_rows(outcome)
        people = shown.people
        assert people
        full = in_full and step.measure != "weights"
        html += draw_tracts(
            outcome, found, quantity, effect, people, step.comparison.values, backdrop, full
        )
    return html + draw_tests(shown, backdrop, heading, f"The effect is {effect}. {hint}", {})


def _design(comparison: Comparison, test: CohortHypothesis) -> str:
    design = comparison.design
    confounds = comparison.confounds
    facts: dict[str, float | str] = {"Participants": len(design.people)}
    facts["Adjusted for"] = ", ".join(design.covariates) or "nothing"
    facts["Left out"] = listed(test.left_out, 6) or "nobody"
    # Users name the columns, so they are keyed by number: no name of theirs can be taken for a key
    # of ours.
    cells = [design.cells(column) for column in design.used]
    rows = [
        {"label": f"sub-{label}", "runs": len(person.runs)}
        | {str(n): each[label] for n, each in enumerate(cells)}
        for label, person in design.people.items()
    ]
    groups = describe_groups(design, comparison.variables)
    return render(
        "design",
        facts=facts,
        group_columns={str(n): name for n, name in enumerate(groups[0])},
        groups=[{str(n): text for n, text in enumerate(row.values())} for row in groups],
        columns={"label": "Participant", "runs": "Runs"}
        | {str(n): each.name for n, each in enumerate(design.used)},
        rows=rows,
        has_term=not design.is_mean,
        checked=listed(
            OWN_VARIABLES.get(each.name * (not each.file), each.name) for each in confounds
        ),
        confounds=[
            _confound_row(each) for each in sorted(confounds, key=lambda each: not each.suspect)
        ],
        suspect=any(each.suspect for each in confounds),
    )


def _confound_row(confound: Confound) -> dict[str, object]:
    name = confound.name if confound.file else OWN_VARIABLES[confound.name]
    if confound.adjusted:
        return {"name": name, "verdict": "adjusted for"}
    verdict = (
        f"imbalanced: consider --covariates {confound.name}"
        if confound.suspect
        else "no large imbalance seen"
    )
    return {
        "name": name,
        "correlation": confound.correlation,
        "p": confound.p,
        "verdict": verdict,
        "outlier": confound.suspect,
    }


def _cases_section(results: CohortResults) -> Section:
    rows = []
    root = results.analysis.names.root
    for case in (case for norms in results.norms for case in norms.cases):
        notes = case.record.notes()
        for name, found in notes.contrasts.items():
            alarms = notes.false_alarms[name]
            tracts = notes.tracts.get(name)
            row = {
                "case": f"sub-{case.label}",
                "link": case.names.report.relative_to(root).as_posix(),
                "contrast": name,
            }
            row["tracts"] = (
                listed(
                    (
                        str(each["tract"])
                        for each in wording.significant_rows(tracts, "q", notes.sidecar.test.fdr)
                    ),
                    3,
                )
                if tracts
                else ""
            )
            rows.append(
                row
                | {"found": found.significant, "alarms": f"{alarms.rate:.0%} of {alarms.controls}"}
            )
    columns = {
        "case": "Case",
        "contrast": "Test",
        "tracts": "Tracts",
        "found": "Significant in the map",
    }
    columns["alarms"] = "Controls with a false alarm"
    hint = f"{NOT_FOR_DIAGNOSIS} A case's name leads to their own report."
    html = render(
        "maps",
        heading="Each case against the controls",
        hint=hint,
        facts={},
        panels=[],
        tables=[("All tests", columns, rows)],
    )
    designs = {
        norms.comparison.design.name: _design(norms.comparison, norms.sidecar.test)
        for norms in results.norms
    }
    text = " ".join(group_methods.describe_single_cases(norms) for norms in results.norms)
    return Section(
        f"Single cases ({results.analysis.values.reference.space.name})",
        "".join(designs.values()) + html,
        (),
        text,
    )


def case_section(case: SingleCase) -> Section:
    """For the patient's own page."""
    notes = case.record.notes()
    norms = case.norms
    values = case.norms.comparison.values
    design = norms.comparison.design
    test = notes.sidecar.test
    assert design.groups
    backdrop = backdrop_of(norms.comparison.analysis, "case-" + digest(case.record.name)[:8])
    people = _arrangement(design, case.shown)
    unit = "mm²/s" if norms.measure == "md" else ""
    effect = f"sub-{case.label} minus {design.groups[1]}"
    shown = Shown(
        case.names.statistics,
        test,
        notes.contrasts,
        False,
        norms.measure in BY_FASCICLE,
        unit,
        people,
        False,
        design.name,
        effect,
    )
    facts = {
        f"Controls with a false alarm ({shown.title(name)})": f"{each.rate:.0%} of {each.controls}"
        for name, each in notes.false_alarms.items()
    }
    heading, hint = _MEASURES[norms.measure]
    hint = (
        f"{NOT_FOR_DIAGNOSIS} The effect is this person's value minus the value expected from the "
        f"group {design.groups[1]}. To measure false alarms, each member of that group was tested "
        f"against the others. {hint}"
    )
    html = render("lead", sentences=wording.case_sentences(case.label, notes), caution=None)
    for contrast, outcome in notes.tracts.items():
        found = wording.significant_rows(outcome, "q", test.fdr)
        quantity = wording.quantity_of(contrast, design.name)
        html += draw_tracts(
            outcome, found, quantity, effect, people, values, backdrop, norms.measure != "weights"
        )
    html += draw_tests(shown, backdrop, heading, hint, facts)
    if any(each.significant for each in notes.contrasts.values()):
        html += str(_viewer(values.reference, backdrop, shown.overlays(backdrop.mask), CASE_BUDGET))
    title = f"sub-{case.label} against {design.groups[1]} ({values.reference.space.name})"
    text = (
        f"{group_methods.describe_cohort(norms.comparison.analysis)} "
        f"{group_methods.describe_single_cases(norms)}"
    )
    return Section(title, html, [warning(each) for each in notes.sidecar.warnings], text)
