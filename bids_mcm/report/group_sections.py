"""The sections of a study's page about one cohort, in the order in which a reader asks for them."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import groupby
from string import ascii_uppercase

from markupsafe import escape

from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.tests import StoredTest
from bids_mcm.report import wording
from bids_mcm.report.cohort import (
    arrangement,
    backdrop_of,
    cohort_viewer,
    participant_links,
    shown_maps,
)
from bids_mcm.report.dots import Arrangement
from bids_mcm.report.finding_wording import (
    GLOBAL_LEVEL,
    FindingWords,
    capitalised,
    comparison_in_words,
    effect_in_words,
    the_group,
)
from bids_mcm.report.findings import FindingFigures
from bids_mcm.report.group_design import design_html
from bids_mcm.report.group_warnings import PARTICIPANTS
from bids_mcm.report.group_weights import weights_html
from bids_mcm.report.pages import Section, render
from bids_mcm.report.scene import Overlay
from bids_mcm.report.statistics import Backdrop, draw_tests
from bids_mcm.report.tracts import nearest_tracts_picture, tract_tables_html
from bids_mcm.stats.findings.conclusion import Kind, Verdict
from bids_mcm.tracts.bundles import NODES
from bids_mcm.utils.plain import changed

COHORT_BUDGET = 6_000_000  # bytes, for the viewer
WEIGHTS = "Number of fascicles"


@dataclass(frozen=True)
class CohortSections:
    """Draws the results of one `cohort`."""

    cohort: CohortResults

    def sections(self) -> list[Section]:
        """Draw every section that has something to show."""
        contents = {
            "Findings": self._findings_html(),
            PARTICIPANTS: "".join(design_html(own[0], self._links) for own in self._designs),
            "All tracts": "".join(map(self._tables_html, self._figures)),
            "Maps": self._maps_html(),
            WEIGHTS: weights_html(self.cohort.tests, self._backdrop),
        }
        return [Section(title, html) for title, html in contents.items() if html]

    @cached_property
    def _backdrop(self) -> Backdrop:
        return backdrop_of(self.cohort, f"cohort-{self.cohort.reference.space.name}")

    @cached_property
    def _links(self) -> dict[str, str]:
        """The address of each person's page. A single case's is the one with their comparison."""
        root = self.cohort.fits[0].names.root
        of_cases = {
            f"sub-{case.label}": case.names.report.relative_to(root).as_posix()
            for test in self.cohort.tests
            for case in test.cases
        }
        return participant_links(self.cohort, root) | of_cases

    @cached_property
    def _designs(self) -> list[list[StoredTest]]:
        """The tests that open the page, with those of one design together."""
        tests = wording.main_tests(self.cohort.tests)
        return [list(own) for _, own in groupby(tests, lambda test: test.notes.name)]

    @property
    def _group_tests(self) -> list[StoredTest]:
        """The tests of one measure each in groups, without the weights and the single cases."""
        tests = (test for own in self._designs for test in own)
        return [test for test in tests if not (test.cases or test.measures[0].family)]

    def _people(self, test: StoredTest) -> Arrangement:
        return arrangement(test, self.cohort, test.hypothesis.participants, test.names.root)

    @cached_property
    def _figures(self) -> list[FindingFigures]:
        """What draws each group test of tracts or regions. If several have findings, each of those
        gets a letter, so that the numbers can stay those of the result files.
        """
        space = self.cohort.reference.space.name
        figures = [
            FindingFigures(
                contrast,
                outcome,
                test.measures[0],
                test.hypothesis,
                self._people(test),
                self.cohort.atlas,
                self._backdrop,
                context=f"{test.names.analysis or ''} {space} {contrast}",
            )
            for test in self._group_tests
            for contrast, outcome in test.notes.tracts.items()
        ]
        with_findings = [n for n, each in enumerate(figures) if each.findings]
        if len(with_findings) > 1:
            for count, n in enumerate(with_findings):
                repeats, letter = divmod(count, len(ascii_uppercase))
                figures[n] = replace(figures[n], letter=ascii_uppercase[letter] * (repeats + 1))
        return figures

    def _figures_of(self, test: StoredTest) -> list[FindingFigures]:
        return [each for each in self._figures if each.contrast in test.notes.tracts]

    def _findings_html(self) -> str:
        """Draw the sentences of all designs, the terms that they use, and then the figures."""
        findings = [finding for each in self._figures for finding in each.findings]
        measures = dict.fromkeys(test.measures[0] for own in self._designs for test in own)
        without_findings = [
            each
            for each in self._figures
            if each.outcome.conclusion and each.outcome.conclusion.verdict is Verdict.NONE_FOUND
        ]
        nearest = [
            nearest_tracts_picture(each.outcome, each.measure, each.test, each.context)
            for each in ([] if findings else without_findings[:1])
        ]
        shared = [self._shared_sentences(own) for own in self._designs]
        common = [
            text for own in shared[:1] for text in own if all(text in each for each in shared)
        ]
        return render(
            "findings",
            designs=[
                self._summary(tests) | {"shared": [text for text in own if text not in common]}
                for tests, own in zip(self._designs, shared, strict=True)
            ],
            common=common,
            nothing_compared="" if self._designs else wording.NOTHING_COMPARED,
            no_tracts="" if self.cohort.atlas.tracts else wording.NO_TRACTS,
            definitions=list(dict.fromkeys(each.hint for each in measures if each.hint)),
            nodes=NODES if any(each.kind in (Kind.TRACT, Kind.STRETCH) for each in findings) else 0,
            has_patch=any(each.kind is Kind.PATCH for each in findings),
            is_explained=any(each.explanation for each in findings),
            has_letters=any(each.letter for each in self._figures),
            resamples=next((each.test.resamples for each in self._figures), None),
            has_several_tests=len(self._group_tests) > 1,
            figures=[each.html(number) for each in self._figures for number in each.drawn],
            undrawn=[
                each.label(number)
                for each in self._figures
                for number in range(each.drawn.stop, len(each.findings) + 1)
            ],
            nearest=list(filter(None, nearest)),
            links=self._links,
        )

    def _shared_sentences(self, tests: Sequence[StoredTest]) -> list[str]:
        """Say what holds for all the results of one design."""
        if any(test.cases for test in tests) and self.cohort.atlas.tracts:
            return [f"Local differences of single cases are adjusted for {GLOBAL_LEVEL}."]
        outcomes = (each.outcome for test in tests for each in self._figures_of(test))
        conclusions = [each.conclusion for each in outcomes if each.conclusion]
        return wording.shared_sentences(conclusions, tests[0].hypothesis)

    def _summary(self, tests: Sequence[StoredTest]) -> dict[str, object]:
        """Collect the title of one design and the sentences of its tests."""
        about = tests[0].hypothesis
        lines: list[dict[str, str]] = []
        for test in tests:
            for figures in self._figures_of(test):
                lines += _finding_lines(figures)
            lines += [each._asdict() for each in wording.other_statements(test)]
        title = comparison_in_words(about)
        if about.groups and tests[0].cases:
            title = f"each {about.groups[0]} alone, against {the_group(about.groups[1])}"
        return {
            "title": capitalised(title),
            "lines": [line for n, line in enumerate(lines) if line not in lines[:n]],
            "cases": [row for test in tests for row in _findings_of_cases(test)],
        }

    def _tables_html(self, figures: FindingFigures) -> str:
        html = tract_tables_html(
            figures.outcome, figures.measure, figures.test, letter=figures.letter
        )
        if len(self._designs) == 1:
            return html
        heading = f"{figures.measure.title}: {comparison_in_words(figures.test)}"
        return f"<h3>{escape(heading)}</h3>{html}"

    def _maps_html(self) -> str:
        """Draw the test of each fascicle or voxel, and the viewer that holds every map."""
        backdrop = self._backdrop
        maps = []
        for test in self._group_tests:
            measure = test.measures[0]
            people = None if wording.conclusion_of(test) else self._people(test)
            heading = f"{measure.title} ({effect_in_words(test.hypothesis)})"
            maps.append(draw_tests(shown_maps(test, people), backdrop, heading, "", {}))
        return render(
            "group_maps",
            maps=maps,
            has_tracts=any(each.outcome.conclusion for each in self._figures),
            viewer=cohort_viewer(self.cohort.reference, backdrop, self._overlays(), COHORT_BUDGET),
        )

    def _overlays(self) -> list[Overlay]:
        """Read the viewer's layers. The weights are among them only where there is a difference to
        see, or nothing else.
        """
        mask = self._backdrop.mask
        overlays = []
        for test in self._group_tests:
            overlays += shown_maps(test).overlays(mask)
            for figures in self._figures_of(test):
                overlays += figures.overlays(shown_maps(test))
        for test in wording.in_order_of_interest(self.cohort.tests):
            if test.measures[0].family and not (test.is_mean and self._designs):
                overlays += shown_maps(test).overlays(mask, only_significant=True)
        return overlays


def _finding_lines(figures: FindingFigures) -> list[dict[str, str]]:
    """Word each finding of a test with the link to its figure, or say that there is none."""
    conclusion = figures.outcome.conclusion
    if not conclusion:
        return []
    if not conclusion.findings:
        return [wording.no_finding_statement(conclusion, figures.measure, figures.test)._asdict()]
    return [
        {
            "label": figures.label(number),
            "key": figures.key(number) if number in figures.drawn else "",
            "headline": figures.words(number).headline(),
            "detail": figures.words(number).test_and_doubts(),
        }
        for number in range(1, len(conclusion.findings) + 1)
    ]


def _findings_of_cases(test: StoredTest) -> list[tuple[str, str]]:
    """Pair each single case that has findings in tracts with their sentences."""
    rows = []
    for case in test.cases:
        notes = case.record.notes()
        sentences = [
            FindingWords(
                changed(finding, is_relative=False),  # the page says that once for all
                test.notes.measure_of(contrast),
                test.hypothesis,
                notes.tract_alarms[contrast].controls,
            ).headline()
            for contrast, outcome in notes.tracts.items()
            for finding in (outcome.conclusion.findings if outcome.conclusion else ())
        ]
        if sentences:
            rows.append((f"sub-{case.label}", " ".join(sentences)))
    return rows
