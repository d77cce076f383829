"""One patient against the controls, for the patient's own page."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from bids_mcm.fitting.acquisition.voxels import on_grid
from bids_mcm.io.digests import digest
from bids_mcm.io.tables import read_frame
from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.tests import CaseNotes, StoredCase, StoredTest
from bids_mcm.report import group_methods, patient_wording, wording
from bids_mcm.report.case_profiles import HEIGHT, LEAST_DAMAGED, WIDTH, ProfileChart, profile_chart
from bids_mcm.report.cohort import (
    arrangement,
    backdrop_of,
    cohort_viewer,
)
from bids_mcm.report.findings import FindingFigures
from bids_mcm.report.lesion import LesionImage, lesion_html, most_cut_first
from bids_mcm.report.pages import Section, folded, render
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


@dataclass(frozen=True)
class Comparison:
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
        if not (finding and finding.damage) or self.is_aside:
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
        """Draw the comparison: the profiles, the findings, and the test of each voxel."""
        case, test, cohort = self.case, self.test, self.cohort
        notes, backdrop = self._notes, self._backdrop
        assert test.hypothesis.groups
        controls = test.hypothesis.groups[1]
        people = arrangement(
            test, cohort, [f"sub-{label}" for label in notes.shown], case.names.report.parent
        )
        effect = f"sub-{case.label} minus {controls}"
        shown = Shown(
            case.names.statistics,
            notes.sidecar.test,
            notes.contrasts,
            is_mean=False,
            design=test.notes.name,
            effect=effect,
        )
        html = ""
        overlays = shown.overlays(backdrop.mask) if backdrop.viewer else []
        for contrast, outcome in notes.tracts.items():
            measure = test.notes.measure_of(contrast)
            figures = FindingFigures(
                contrast,
                outcome,
                measure,
                test.hypothesis,
                people,
                cohort.atlas,
                backdrop,
                f"sub-{case.label} {contrast}",
                notes.tract_alarms[contrast].controls,
            )
            html += self._profiles_html(contrast)
            if not self.is_aside:
                numbers = [n for n in figures.drawn if not figures.findings[n - 1].damage]
                html += "".join(map(figures.html, numbers))
                overlays += figures.overlays(shown)
            html += tract_tables_html(outcome, measure, test.hypothesis, is_case=True)
        measure = test.measures[0]
        heading = "The number of fascicles" if measure.family else f"Maps of the {measure.words}"
        hint = measure.hint
        hint = (
            f"The effect is this person's value minus the value expected from the group "
            f"{controls}. To measure false alarms, each member of that group was tested against "
            f"the others. {hint}"
        )
        facts: dict[str, float | str] = {
            f"Controls with a false alarm ({shown.title(name)})": (
                f"{len(each.flagged)} of {each.controls}"
            )
            for name, each in notes.false_alarms.items()
        }
        html += draw_tests(shown, backdrop, heading, hint, facts)
        if backdrop.viewer:
            budget = min(VIEWER_BUDGET, ALL_VIEWERS_BUDGET // max(len(self._main_tests), 1))
            lesion = self._lesion_mask if self._damaged.any() else None
            html += str(cohort_viewer(cohort.reference, backdrop, overlays, budget, lesion))
        statements = wording.case_statements(case.label, test, notes, with_weights=True)
        methods = (
            group_methods.describe_cohort(cohort),
            group_methods.describe_single_cases(_without_those_left_out(test), cohort),
        )
        return Section(
            self._heading,
            folded(heading, html) if self.is_aside else html,
            [warning(each) for each in notes.sidecar.warnings],
            "\n\n".join(methods),
            lead="" if self.is_aside else render("lead", statements=statements, caution=""),
        )


def _without_those_left_out(test: StoredTest) -> StoredTest:
    """Drop the list of people left out, who may be other patients and must not be named here."""
    sidecar = changed(test.notes.sidecar, test=changed(test.hypothesis, left_out={}))
    return replace(test, notes=changed(test.notes, sidecar=sidecar))
