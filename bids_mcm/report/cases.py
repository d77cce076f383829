"""One patient against the controls, for the patient's own page."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import cycle
from string import ascii_uppercase

import numpy as np

from bids_mcm.fitting.acquisition.voxels import on_grid
from bids_mcm.io.digests import digest
from bids_mcm.io.tables import read_frame
from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.tests import CaseNotes, StoredCase, StoredTest
from bids_mcm.report import group_methods, patient_wording, wording
from bids_mcm.report.case_profiles import HEIGHT, LEAST_DAMAGED, WIDTH, ProfileChart, profile_chart
from bids_mcm.report.case_results import findings_html, map_html, weights_html
from bids_mcm.report.cohort import (
    arrangement,
    backdrop_of,
    cohort_viewer,
)
from bids_mcm.report.dots import Arrangement
from bids_mcm.report.findings import FindingFigures
from bids_mcm.report.lesion import LesionImage, lesion_html, most_cut_first
from bids_mcm.report.pages import Section, render
from bids_mcm.report.pictures import axis_title
from bids_mcm.report.statistics import Backdrop, Shown, draw_tests
from bids_mcm.report.tracts import tract_tables_html
from bids_mcm.stats.findings.conclusion import Finding
from bids_mcm.tracts.bundles import NODES
from bids_mcm.tracts.names import spelled_out
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import warning
from bids_mcm.utils.plain import changed

# The bytes for the viewer of one measure, and for those of all measures together.
VIEWER_BUDGET, ALL_VIEWERS_BUDGET = 1_800_000, 2_400_000
_ABOUT_EXPLANATIONS = (
    '<p class="hint">What a change looks like is the best of four simple explanations of the '
    "signal: the amount of fibres, their fanning, free water and diffusivity. Wide fanning or "
    "demyelination can also look like a loss of fibres.</p>"
)


@dataclass(frozen=True)
class CaseReport:
    """Draws one `case` of a single-case `test` in a `cohort`. It reads files only when asked."""

    case: StoredCase
    test: StoredTest
    cohort: CohortResults

    @cached_property
    def _notes(self) -> CaseNotes:
        return self.case.record.notes()

    @property
    def _main_tests(self) -> list[StoredTest]:
        """The cohort's single-case tests of anything but the weights of the counts."""
        return [each for each in self.cohort.tests if each.cases and not each.measures[0].family]

    @property
    def is_aside(self) -> bool:
        """Whether this is the test of the weights, and another measure opens the page."""
        return bool(self.test.measures[0].family and self._main_tests)

    @property
    def lesion_finding(self) -> Finding | None:
        """The finding that is the patient's lesion or cavity, if they have one."""
        conclusions = (each.conclusion for each in self._notes.tracts.values() if each.conclusion)
        return next((each for own in conclusions for each in own.findings if each.damage), None)

    @cached_property
    def _damaged(self) -> Array:
        """The share of each of the reference's voxels that lies in the lesion or cavity."""
        values = self.cohort.values
        runs = [fit.run.name for fit in self.cohort.fits if fit.run.subject == self.case.label]
        finding = self.lesion_finding
        for run in runs:  # of several visits, the finding describes the one with most damage
            volumes = {kind: ml for kind, ml in values.runs[run].damage.items() if ml}
            if finding and volumes == finding.damage:
                return np.nan_to_num(values.damaged(run))
        return np.zeros(len(self.cohort.reference.white))

    @property
    def _lesion_mask(self) -> Array:
        """The lesion or cavity as a mask (X, Y, Z) in the cohort's space."""
        return on_grid(self._damaged > 0.5 * self._damaged.max(), self.cohort.reference.voxels)

    @cached_property
    def _backdrop(self) -> Backdrop:
        """The cohort's anatomy, with the key of a viewer if there is anything to show in one."""
        notes = self._notes
        in_maps = any(each.significant for each in notes.contrasts.values())
        has_viewer = (in_maps or wording.has_finding(notes)) and not self.is_aside
        key = f"case-{digest(self.case.record.name)[:8]}"
        return backdrop_of(self.cohort, key if has_viewer else "")

    @property
    def _heading(self) -> str:
        assert self.test.hypothesis.groups
        controls = self.test.hypothesis.groups[1]
        return f"sub-{self.case.label} against {controls} ({self.cohort.reference.space.name})"

    def lesion_section(self) -> Section:
        """Draw the lesion in the cohort's space, with the tracts that it takes."""
        finding, backdrop, atlas = self.lesion_finding, self._backdrop, self.cohort.atlas
        assert finding and finding.damage
        has_template = self.cohort.reference.space.template is not None
        shown = LesionImage(
            backdrop.grid,
            backdrop.anatomy > 0,
            self._lesion_mask,
            backdrop.anatomy,
            "the template" if has_template else "the study's mean image",
            str(backdrop.viewer),
        )
        unresolved = np.array(atlas.all_tracts.names)[atlas.unresolved].tolist()
        source = f"group/{self.test.names.table('tracts').name}"
        html = lesion_html(finding.damage, finding.hits, unresolved, shown, source)
        return Section(self._heading, html)

    def _profiles(self, contrast: str, finding: Finding) -> list[ProfileChart]:
        """Lay out the profile of each tested tract that the lesion takes, the most cut first."""
        atlas = self.cohort.atlas
        table = read_frame(self.case.names.statistics.table("profiles", contrast))
        weights = atlas.all_nodes.weights
        inside = weights @ self._damaged[atlas.anatomy.voxel_of]
        shares = (inside / np.maximum(weights.sum(axis=1), 1e-9)).reshape(-1, NODES)
        charts = (
            profile_chart(
                spelled_out(hit.tract),
                atlas.ends(hit.tract),
                table[table["tract"].astype(str) == hit.tract],
                shares[atlas.all_tracts.names.index(hit.tract)],
            )
            for hit in most_cut_first(finding.hits)
        )
        return [chart for chart in charts if chart]

    def _profiles_html(self, contrast: str) -> str:
        finding = self.lesion_finding
        if not (finding and finding.damage):
            return ""
        charts = self._profiles(contrast, finding)
        if not charts:
            return ""
        measure = self.test.notes.measure_of(contrast)
        is_change = bool(self.test.hypothesis.change or self.test.hypothesis.time)
        return render(
            "profiles",
            measure=measure,
            axis=axis_title(measure, is_change),
            noun=patient_wording.damage_noun(finding.damage),
            person=f"sub-{self.case.label}",
            charts=charts,
            missing=len(finding.hits) - len(charts),
            nodes=NODES,
            least_damaged=LEAST_DAMAGED,
            width=WIDTH,
            height=HEIGHT,
        )

    def section(self) -> Section:
        """Draw the comparison. Its findings in words lead the page."""
        test, notes = self.test, self._notes
        lead = ""
        if self.is_aside:
            html = weights_html(test, notes)
        else:
            alarms = notes.tract_alarms
            lead = "".join(findings_html(each, alarms[each.contrast]) for each in self._figures)
            html = self._body()
        methods = (
            group_methods.describe_cohort(self.cohort),
            group_methods.describe_single_cases(_without_those_left_out(test), self.cohort),
        )
        notices = [warning(each) for each in notes.sidecar.warnings]
        return Section(self._heading, html, notices, "\n\n".join(methods), lead)

    @cached_property
    def _people(self) -> Arrangement:
        labels = [f"sub-{label}" for label in self._notes.shown]
        return arrangement(self.test, self.cohort, labels, self.case.names.report.parent)

    @cached_property
    def _figures(self) -> list[FindingFigures]:
        """The findings of each measure. Those of several measures are told apart by a letter."""
        tests = self._main_tests or [self.test]
        contrasts = [each.name + test.notes.name for test in tests for each in test.measures]
        letters = dict(zip(contrasts, cycle(ascii_uppercase), strict=False))
        return [
            FindingFigures(
                contrast,
                outcome,
                self.test.notes.measure_of(contrast),
                self.test.hypothesis,
                self._people,
                self.cohort.atlas,
                self._backdrop,
                context=f"sub-{self.case.label} {contrast}",
                controls=self._notes.tract_alarms[contrast].controls,
                letter=letters[contrast] if len(letters) > 1 else "",
            )
            for contrast, outcome in self._notes.tracts.items()
        ]

    def _body(self) -> str:
        """Draw the profiles, each finding, the tables of tracts, the maps and their viewer."""
        case, cohort = self.case, self.cohort
        notes, backdrop = self._notes, self._backdrop
        shown = Shown(
            case.names.statistics,
            notes.sidecar.test,
            notes.contrasts,
            people=self._people,
            is_mean=False,
            design=self.test.notes.name,
            effect=f"sub-{case.label} minus the expected value",
        )
        overlays = shown.overlays(backdrop.mask) if backdrop.viewer else []
        parts = []
        for each in self._figures:
            parts.append(self._profiles_html(each.contrast))
            numbers = [number for number in each.drawn if not each.findings[number - 1].damage]
            parts += map(each.html, numbers)
            if any(each.findings[number - 1].explanation for number in numbers):
                parts.append(_ABOUT_EXPLANATIONS)
            parts.append(
                tract_tables_html(
                    each.outcome, each.measure, each.test, is_case=True, letter=each.letter
                )
            )
            overlays += each.overlays(shown)
        if cohort.atlas.tracts:
            for contrast in notes.contrasts:
                key = digest([case.record.name, contrast])[:8]
                parts.append(map_html(shown, notes, contrast, backdrop, key))
        else:
            parts.append(self._clusters_html(shown))
        if backdrop.viewer:
            budget = min(VIEWER_BUDGET, ALL_VIEWERS_BUDGET // max(len(self._main_tests), 1))
            lesion = self._lesion_mask if self._damaged.any() else None
            viewer = cohort_viewer(cohort.reference, backdrop, overlays, budget, lesion)
            parts.append(render("case_viewer", viewer=viewer))
        return "".join(parts)

    def _clusters_html(self, shown: Shown) -> str:
        """Draw the maps with their clusters, which are the whole result if there are no tracts."""
        measure = self.test.measures[0]
        heading = "Weight of each number of fascicles" if measure.family else measure.title
        hint = (
            f"{measure.hint} The effect is this person's value minus the value expected from the "
            "controls. To measure false alarms, each control was tested against the others."
        )
        facts: dict[str, float | str] = {
            f"Controls with a false alarm ({shown.measure(name).words})": (
                f"{len(each.flagged)} of {each.controls}"
            )
            for name, each in self._notes.false_alarms.items()
        }
        return draw_tests(shown, self._backdrop, heading, hint, facts)


def _without_those_left_out(test: StoredTest) -> StoredTest:
    """Drop the list of people left out, who may be other patients and must not be named here."""
    sidecar = changed(test.notes.sidecar, test=changed(test.hypothesis, left_out={}))
    return replace(test, notes=changed(test.notes, sidecar=sidecar))
