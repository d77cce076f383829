"""The sections about one cohort: each design with its tests, its fascicles, and its
single cases.
"""

import os
from collections.abc import Sequence
from itertools import groupby
from pathlib import Path

import numpy as np

from bids_mcm.pipeline.store.reference import Reference
from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.tests import NOT_FOR_DIAGNOSIS, CohortHypothesis, StoredTest
from bids_mcm.report import colours, group_methods, wording
from bids_mcm.report.finding_wording import effect_in_words, place_in_words
from bids_mcm.report.pages import Section, folded, render
from bids_mcm.report.pictures import Arrangement
from bids_mcm.report.scene import Background, DrawnFascicles, Overlay, Scene
from bids_mcm.report.statistics import Backdrop, Shown, draw_means, draw_tests, draw_untested_means
from bids_mcm.report.sticks import draw_sticks
from bids_mcm.report.tracts import TractPanel
from bids_mcm.report.viewer import viewer_html
from bids_mcm.stats.design.balance import Confound
from bids_mcm.stats.design.text import counted, listed
from bids_mcm.stats.design.variables import OWN_VARIABLES
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.utils.arrays import Array

COHORT_BUDGET = 6_000_000  # bytes, for the viewer
_COLOURED = "Significant fascicles are coloured by their effect, and all others are grey."


def backdrop_of(cohort: CohortResults, viewer: str) -> Backdrop:
    """Return the anatomical image and the reference fascicles on which a cohort's tests
    are drawn.
    """
    reference = cohort.reference
    template = reference.space.template
    anatomy = (
        template.t1 if template else np.mean([fit.t1_like() for fit in cohort.fits[:8]], axis=0)
    )
    fascicles = DrawnFascicles(reference.directions, reference.fractions)
    return Backdrop(reference.space.grid, anatomy, reference.voxels, fascicles, viewer)


def cohort_sections(cohort: CohortResults) -> list[Section]:
    """Draw a cohort's sections: the requested tests, the anatomy, and last the mean weights."""
    backdrop = backdrop_of(cohort, f"cohort-{cohort.reference.space.name}")
    with_cases = [test for test in cohort.tests if test.cases]
    tests = wording.in_order_of_interest([test for test in cohort.tests if not test.cases])
    asked = [_cases_section(with_cases, cohort)] if with_cases else []
    means: list[Section] = []
    overlays: list[Overlay] = []
    for _, group in groupby(tests, lambda test: test.notes.name):
        of_design = list(group)
        sections = _design_sections(of_design, cohort, backdrop)
        (means if of_design[0].is_mean else asked).extend(sections)
        for number, test in enumerate(of_design):
            is_aside = number > 0 and bool(test.measures[0].family)
            overlays += _shown(test, cohort).overlays(backdrop.mask, only_significant=is_aside)
    return [*asked, _overview(cohort, backdrop, overlays), *means]


def _design_sections(
    tests: Sequence[StoredTest], cohort: CohortResults, backdrop: Backdrop
) -> list[Section]:
    """Draw one design: the tracts of each measure, the design itself, and then the maps."""
    first = tests[0]
    title = f"{_title(first.hypothesis)} ({cohort.reference.space.name})"
    of_tracts = []
    of_maps = []
    for test in tests:
        is_aside = test is not first and bool(test.measures[0].family)
        shown = _shown(test, cohort)
        tracts = _tracts_html(test, shown, cohort, backdrop, with_figures=not is_aside)
        maps = _maps_html(test, shown, backdrop)
        methods = group_methods.describe_test(test, cohort)
        if is_aside:
            html = folded("The weights of the candidates", tracts + maps)
            of_maps.append(Section(title, html, (), methods, printed=False))
        else:
            of_tracts.append(Section(title, tracts))
            of_maps.append(Section(title, maps, (), methods, printed=not (tracts or test.is_mean)))
    if not first.is_mean or first.hypothesis.covariates:
        of_tracts.append(Section(title, design_html(first)))
    return [section for section in of_tracts if section.html] + of_maps


def _title(test: CohortHypothesis) -> str:
    if not (test.column or test.change or test.time):
        return "Mean weights"
    text = effect_in_words(test)
    return text if test.groups else text[0].upper() + text[1:]


def _overview(cohort: CohortResults, backdrop: Backdrop, overlays: Sequence[Overlay]) -> Section:
    """Draw the cohort's reference fascicles, and the viewer that holds all tests."""
    reference = cohort.reference
    found = reference.fascicles
    facts: dict[str, float | str] = {
        "People in the reference": reference.about.people,
        "Runs measured": len(cohort.fits),
    }
    for count, size in enumerate(np.bincount(found.count, minlength=found.vf.shape[1] + 1)):
        facts[f"Voxels with {counted(count, 'fascicle')}"] = f"{size / len(found.vf):.1%}"
    html = render(
        "fascicles",
        facts=facts,
        sticks=draw_sticks(backdrop.mask, backdrop.grid, found.directions, found.vf),
        key=backdrop.viewer,
        explorer=cohort_viewer(reference, backdrop, overlays, COHORT_BUDGET),
    )
    is_all_there_is = all(test.is_mean for test in cohort.tests)
    return Section(f"The cohort's anatomy ({reference.space.name})", html, printed=is_all_there_is)


def cohort_viewer(
    reference: Reference,
    backdrop: Backdrop,
    overlays: Sequence[Overlay],
    budget: int,
    lesion: Array | None = None,
) -> str:
    """Return the HTML of a viewer of the reference with these tests, within `budget` bytes.

    `lesion` is one patient's mask (X, Y, Z) in the cohort's space, which is outlined.
    """
    found = reference.fascicles
    maps = [
        Background("Anatomy", backdrop.anatomy),
        Background("Number of fascicles", found.count, colours.counts(found.vf.shape[1])),
        Background("Share of people with white matter", reference.white),
    ]
    scene = Scene(
        backdrop.grid,
        backdrop.mask,
        maps,
        backdrop.fascicles,
        found.weights,
        overlays,
        of_cohort=True,
        lesion=lesion,
    )
    return viewer_html(scene, str(backdrop.viewer), budget)


def _shown(test: StoredTest, cohort: CohortResults) -> Shown:
    return Shown(
        test.names,
        test.hypothesis,
        test.notes.contrasts,
        family_wise=not test.is_mean,
        people=arrangement(test, cohort, test.hypothesis.participants, test.names.root),
        is_mean=test.is_mean,
        design=test.notes.name,
        effect="" if test.is_mean else effect_in_words(test.hypothesis),
    )


def arrangement(
    test: StoredTest, cohort: CohortResults, people: Sequence[str], folder: Path
) -> Arrangement:
    """Say where some of a test's `people` stand in a plot, with links relative to `folder`."""
    about = test.hypothesis
    design = test.notes.design
    assert design
    place_of = dict(zip(about.participants, design.places, strict=True))
    pages = {f"sub-{fit.run.subject}": fit.names.report for fit in cohort.fits}
    links = [
        Path(os.path.relpath(pages[who], folder)).as_posix() if who in pages else None
        for who in people
    ]
    is_change = bool(about.change or about.time)
    return Arrangement(design.across, [place_of[who] for who in people], is_change, people, links)


def _tracts_html(
    test: StoredTest, shown: Shown, cohort: CohortResults, backdrop: Backdrop, with_figures: bool
) -> str:
    html = ""
    for contrast, outcome in test.notes.tracts.items():
        assert shown.people
        measure = test.notes.measure_of(contrast)
        panel = TractPanel(
            contrast,
            outcome,
            measure,
            shown.effect,
            source_of(measure, cohort),
            shown.people,
            cohort.atlas,
            backdrop,
            context=f"{test.names.analysis or ''} {cohort.reference.space.name} {contrast}",
        )
        html += panel.html(with_figures)
    return html


def source_of(measure: Measure, cohort: CohortResults) -> str:
    """Say in words what a measure was computed from, which is usually a list of b-values."""
    if measure.is_users_map:
        return "the map that --maps gave"
    if measure.needs_warp:
        return "the warp to the template"
    return group_methods.b_values_of(measure, cohort.protocols)


def map_heading_and_hint(measure: Measure) -> tuple[str, str]:
    """Return the heading of a measure's maps, and the text that says how to read them."""
    if measure.family:
        return "The weights of the candidates", measure.hint
    if measure.per_fascicle:
        return f"{measure.title} of each fascicle", f"{measure.hint} {_COLOURED}".strip()
    return f"{measure.title} of each voxel", measure.hint


def _maps_html(test: StoredTest, shown: Shown, backdrop: Backdrop) -> str:
    if not shown.contrasts:
        return draw_untested_means(test.names, test.measures, backdrop)
    if test.is_mean:
        return draw_means(shown, backdrop, {"Participants": len(test.hypothesis.participants)})
    heading, hint = map_heading_and_hint(test.measures[0])
    return draw_tests(shown, backdrop, heading, f"The effect is {shown.effect}. {hint}", {})


def design_html(test: StoredTest) -> str:
    """Draw a test's design: its groups, each participant's variables, and the check of
    confounds.
    """
    about = test.hypothesis
    design = test.notes.design
    assert design
    confounds = test.notes.sidecar.confounds
    # Users name the columns, so they are keyed by number: no name of theirs can be taken for ours.
    rows = [
        {"label": label, "runs": design.runs[row]}
        | {str(n): cells[row] for n, cells in enumerate(design.columns.values())}
        for row, label in enumerate(about.participants)
    ]
    return render(
        "design",
        facts={
            "Participants": len(about.participants),
            "Adjusted for": ", ".join(about.covariates) or "nothing",
            "Left out": listed(about.left_out, 6) or "nobody",
        },
        group_columns={str(n): name for n, name in enumerate(design.groups[0])},
        groups=[{str(n): text for n, text in enumerate(row.values())} for row in design.groups],
        columns={"label": "Participant", "runs": "Runs"}
        | {str(n): name for n, name in enumerate(design.columns)},
        rows=rows,
        has_term=not test.is_mean,
        checked=listed(map(_confound_name, confounds)),
        confounds=[
            _confound_row(each) for each in sorted(confounds, key=lambda each: not each.suspect)
        ],
        suspect=any(each.suspect for each in confounds),
    )


def _confound_name(confound: Confound) -> str:
    return confound.name if confound.file else OWN_VARIABLES[confound.name]


def _confound_row(confound: Confound) -> dict[str, object]:
    name = _confound_name(confound)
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


def _cases_section(tests: Sequence[StoredTest], cohort: CohortResults) -> Section:
    """Draw the table of all single cases, with links to their own pages."""
    rows = []
    for case in (case for test in tests for case in test.cases):
        notes = case.record.notes()
        for contrast, in_map in notes.contrasts.items():
            outcome = notes.tracts.get(contrast)
            findings = outcome.conclusion.findings if outcome and outcome.conclusion else ()
            alarms = notes.tract_alarms.get(contrast) or notes.false_alarms[contrast]
            rows.append(
                {
                    "case": f"sub-{case.label}",
                    "link": case.names.report.relative_to(case.names.root).as_posix(),
                    "contrast": contrast,
                    "tracts": listed(map(place_in_words, findings), 3),
                    "found": in_map.significant,
                    "alarms": f"{alarms.rate:.0%} of {alarms.controls}",
                }
            )
    columns = {
        "case": "Case",
        "contrast": "Test",
        "tracts": "Findings",
        "found": "Significant in the map",
        "alarms": "Controls with a false alarm",
    }
    html = render(
        "maps",
        heading="Each case against the controls",
        hint=f"{NOT_FOR_DIAGNOSIS} A case's name leads to their own report.",
        facts={},
        panels=[],
        tables=[("All tests", columns, rows)],
    )
    designs = {test.notes.name: design_html(test) for test in tests}
    methods = " ".join(group_methods.describe_single_cases(test, cohort) for test in tests)
    title = f"Single cases ({cohort.reference.space.name})"
    return Section(title, html + "".join(designs.values()), (), methods)
