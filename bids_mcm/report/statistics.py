"""Statistical maps and their clusters, for one participant, a cohort or a single case."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_mcm.io.digests import digest
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image
from bids_mcm.pipeline.store.bootstrap import StoredParticipantTests
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.statmaps import Hypothesis, Outcome
from bids_mcm.report import colours, methods
from bids_mcm.report.colours import RISING, Scale
from bids_mcm.report.pages import Section, analysis_name, render
from bids_mcm.report.pictures import Arrangement, Picture
from bids_mcm.report.scene import DrawnFascicles, Overlay
from bids_mcm.report.slices import Slicer
from bids_mcm.report.sticks import draw_sticks
from bids_mcm.report.viewer import Jump
from bids_mcm.stats.design.text import counted
from bids_mcm.stats.findings.measures import MEASURES, Measure
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.tracts.names import spelled_out
from bids_mcm.utils.arrays import Array

CLUSTER_HEADINGS = {
    "cluster": "Cluster",
    "percent": "Change, %",
    "peak_pfwe": "Family-wise p",
    "volume": "Volume, mm³",
}
CLUSTER_HEADINGS |= {
    "named": "Tracts",
    "explanation": "Best explanation",
    "peak": "Peak, mm",
    "direction": "Direction",
}
CLUSTER_HEADINGS |= {"mean_effect": "Mean effect", "peak_z": "z", "peak_q": "q"}
PLOTTED_CLUSTERS = 3
_AXES = ("left to right", "front to back", "up and down")
_Table = tuple[str, dict[str, str], list[dict[str, object]], list[Picture]]


@dataclass(frozen=True)
class Backdrop:
    """The anatomical image and the fascicles on which tests are drawn.

    `fascicles` has a row for each voxel of `mask`. `viewer` is the key of the page's viewer, to
    which clusters and findings link.
    """

    grid: Grid
    anatomy: Array
    mask: Array
    fascicles: DrawnFascicles | None = None
    viewer: str | None = None


@dataclass(frozen=True)
class Shown:
    """The stored tests of one measure, and the rule by which they are shown as significant."""

    names: StatNames
    hypothesis: Hypothesis
    contrasts: Mapping[str, Outcome]
    family_wise: bool = False
    people: Arrangement | None = None
    is_mean: bool = True
    design: str = ""  # its name in the files
    effect: str = ""  # in words

    def measure(self, contrast: str) -> Measure:
        """Return the measure that a contrast tests."""
        return MEASURES[contrast.removesuffix(self.design)]

    @property
    def by_fascicle(self) -> bool:
        """Whether the maps have a value for each fascicle, and not for each voxel."""
        return self.measure(next(iter(self.contrasts))).per_fascicle

    @property
    def unit(self) -> str:
        """The measure's unit, as it is printed."""
        return self.measure(next(iter(self.contrasts))).printed_unit

    def title(self, contrast: str) -> str:
        """Name a contrast for the reader, by its measure and what is compared."""
        title = self.measure(contrast).title
        return f"{title}, {self.effect}" if self.effect else title

    def _layer_title(self, contrast: str) -> str:
        """Name a contrast in the viewer.

        A mean weight is significant in most of a healthy brain, which must not read as a finding.
        """
        if not self.is_mean:
            return self.title(contrast)
        null = self.measure(contrast).null_fraction or self.hypothesis.null_value
        return f"Not a comparison of people: mean {self.measure(contrast).words} above {null:.3g}"

    @property
    def rule(self) -> str:
        """What counts as significant, such as "q ≤ 0.05"."""
        return (
            f"family-wise p ≤ {FAMILY_WISE_LEVEL:g}"
            if self.family_wise
            else f"q ≤ {self.hypothesis.fdr:g}"
        )

    def outcome(self, contrast: str) -> Outcome:
        """Return a contrast's counts and clusters, family-wise if that is the rule and
        else by FDR.
        """
        found = self.contrasts[contrast]
        return (self.family_wise and found.family_wise) or found

    def rows(self, contrast: str, statistic: str, mask: Array) -> Array:
        """Read one statistic's map within a mask, as (voxels, L) for fascicles and else (voxels,).

        The statistic "significant" follows `rule`.
        """
        path = self.names.statmap(contrast, statistic)
        if statistic == "significant":
            path = self.names.significant(contrast, "fwe" if self.family_wise else "fdr")
        rows = open_image(path).read_rows(mask)
        return rows if self.by_fascicle else rows[:, 0]

    def overlays(self, mask: Array, only_significant: bool = False) -> list[Overlay]:
        """Read the contrasts as layers of the viewer, or only those with something significant."""
        names = [
            name
            for name in self.contrasts
            if self.outcome(name).significant or not only_significant
        ]
        return [self._overlay(name, mask) for name in names]

    def _overlay(self, contrast: str, mask: Array) -> Overlay:
        effect = self.rows(contrast, "effect", mask)
        z = self.rows(contrast, "z", mask)
        chances = {"p": "p", "q": "q", "family-wise p": "pfwe"}
        return Overlay(
            name=contrast,
            effect=effect,
            z=z,
            chances={title: self.rows(contrast, name, mask) for title, name in chances.items()},
            significant=self.rows(contrast, "significant", mask) > 0,
            tested=(effect != 0) | (z != 0),
            unit=self.unit,
            rule=self.rule,
            is_mean=self.is_mean,
            title=self._layer_title(contrast),
        )


def participant_tests_section(tests: StoredParticipantTests) -> Section:
    """Draw where one participant's bootstrap supports each number of fascicles."""
    notes = tests.record.notes()
    first = tests.repeats.fits[0]
    names = tests.repeats.names
    shown = Shown(tests.names.statistics, notes.sidecar.test, notes.contrasts)
    html = draw_means(shown, Backdrop(first.grid, first.t1_like(), first.mask()), {})
    return Section(analysis_name(names), html, (), methods.describe_participant_test(notes.sidecar))


def draw_means(shown: Shown, backdrop: Backdrop, facts: Mapping[str, float | str]) -> str:
    """Draw where each mean weight lies significantly above its null value, as HTML."""
    test = shown.hypothesis
    hint = f"The weight, where it lies significantly above {test.null_value:.3g}."
    if test.null_fraction is not None:
        hint += f" Fractions are tested against {test.null_fraction:g}."
    return draw_tests(
        shown, backdrop, "Where the data support each number of fascicles", hint, facts
    )


def draw_untested_means(names: StatNames, measures: Sequence[Measure], backdrop: Backdrop) -> str:
    """Draw the maps of mean weights for a cohort in which nothing was tested, as HTML."""
    slicer = Slicer(backdrop.anatomy > 0, backdrop.grid.spacing)
    panels = []
    for measure in measures:
        mean = open_image(names.statmap(measure.name, "effect")).read()[..., 0]
        panels.append(
            slicer.panel(f"Mean {measure.words}", mean, Scale(RISING), mean != 0, backdrop.anatomy)
        )
    return render(
        "maps",
        heading="Mean weights",
        hint="Nothing was tested.",
        facts={},
        panels=panels,
        tables=[],
    )


def draw_tests(
    shown: Shown, backdrop: Backdrop, heading: str, hint: str, facts: Mapping[str, float | str]
) -> str:
    """Draw each contrast's significant voxels or fascicles and its table of clusters, as HTML."""
    slicer = Slicer(backdrop.anatomy > 0, backdrop.grid.spacing)
    mask = backdrop.mask
    two_sided = not shown.is_mean
    noun = "fascicle" if shown.by_fascicle else "voxel"
    facts = {
        **facts,
        f"{noun.capitalize()}s tested": max(each.tested for each in shown.contrasts.values()),
    }
    drawings = []
    panels = []
    tables = []
    for name, counts in shown.contrasts.items():
        if two_sided and counts.family_wise:
            totals = (
                f"{counts.family_wise.significant:,} family-wise, {counts.significant:,} by FDR"
            )
            facts[
                f"Significant: {shown.title(name)}" if len(shown.contrasts) > 1 else "Significant"
            ] = totals
        found = shown.outcome(name)
        if found.clusters:
            tables.append(_cluster_table(shown, name, backdrop.viewer))
        elif two_sided:
            continue
        effect = np.where(
            shown.rows(name, "significant", mask) > 0, shown.rows(name, "effect", mask), np.nan
        )
        if shown.by_fascicle and (cohort := backdrop.fascicles):
            drawings.append(
                draw_sticks(mask, backdrop.grid, cohort.directions, cohort.fractions, effect)
            )
        else:
            scale = colours.effect_scale(effect, shown.unit) if two_sided else Scale(RISING)
            volume = np.zeros(mask.shape, np.float32)
            volume[mask] = np.nan_to_num(effect)
            title = f"{shown.title(name)}: significant in {counted(found.significant, 'voxel')}"
            panels.append(slicer.panel(title, volume, scale, volume != 0, backdrop.anatomy))
    hint += f" Significant means {shown.rule}." + (" Nothing is significant." if not tables else "")
    key = digest([shown.names.stem, *shown.contrasts])[:8]
    return render(
        "test",
        heading=heading,
        hint=hint,
        facts=facts,
        drawings=drawings,
        panels=panels,
        tables=tables,
        key=key,
    )


def _cluster_table(shown: Shown, contrast: str, viewer: str | None) -> _Table:
    found = shown.outcome(contrast)
    rows = []
    for cluster in found.clusters:
        x, y, z = (float(cluster[name] or 0) for name in "xyz")
        row: dict[str, object] = {**cluster, "peak": f"{x:.0f}, {y:.0f}, {z:.0f}"}
        if "tracts" in cluster:
            row["named"] = ", ".join(map(spelled_out, str(cluster["tracts"]).split(",")))
        if shown.by_fascicle:
            row["direction"] = _AXES[
                np.abs([cluster[f"direction_{name}"] or 0 for name in "xyz"]).argmax()
            ]
        if viewer:
            row["jump"] = Jump(
                viewer,
                contrast,
                (x, y, z),
                int(cluster["peak_slot"] or 0) if shown.by_fascicle else None,
            )
        rows.append(row)
    title = f"{shown.title(contrast)}: {counted(found.cluster_count, 'cluster')}"
    if len(rows) < found.cluster_count:
        title += f", of which these are the {len(rows)} largest"
    plots = []
    if shown.people and not shown.is_mean and not shown.measure(contrast).family:
        for number, values in enumerate(found.values[:PLOTTED_CLUSTERS], 1):
            heading = f"Each person's mean in cluster {number}"
            context = f"{shown.names.stem} {contrast}"
            plots.append(shown.people.plot(heading, shown.measure(contrast), values, context))
    columns = {name: text for name, text in CLUSTER_HEADINGS.items() if name in rows[0]}
    return title, columns, rows, plots
