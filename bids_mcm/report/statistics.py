"""Statistical maps and their clusters, for one participant, a cohort or a single case."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_mcm.fitting.acquisition.voxels import on_grid
from bids_mcm.io.digests import digest
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image
from bids_mcm.io.tables import Row
from bids_mcm.pipeline.store.bootstrap import StoredParticipantTests
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.statmaps import Hypothesis, Outcome
from bids_mcm.report import colours, methods
from bids_mcm.report.colours import RISING, Scale
from bids_mcm.report.dots import Arrangement, dot_plot
from bids_mcm.report.finding_wording import coordinate, joined, p_value, rounded
from bids_mcm.report.pages import Section, analysis_name, render
from bids_mcm.report.pictures import axis_title
from bids_mcm.report.scene import DrawnFascicles, Overlay
from bids_mcm.report.slices import Panel, Slicer
from bids_mcm.report.sticks import Sticks, draw_sticks
from bids_mcm.report.viewer import Jump
from bids_mcm.stats.design.text import counted
from bids_mcm.stats.findings.measures import MEASURES, WHAT_WEIGHTS_ARE, Measure
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.tracts.names import spelled_out
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Json

PLOTTED_CLUSTERS = 3
_DIRECTIONS = ("left–right", "front–back", "up–down")


@dataclass(frozen=True)
class Backdrop:
    """The anatomical image and the fascicles on which tests are drawn.

    `fascicles` has a row for each voxel of `mask`. `viewer` is the key of the page's viewer, to
    which clusters and findings link. `template` names the template that `anatomy` is, if any.
    """

    grid: Grid
    anatomy: Array
    mask: Array
    fascicles: DrawnFascicles | None = None
    viewer: str | None = None
    template: str | None = None


@dataclass(frozen=True)
class Shown:
    """The stored tests of one measure, and the rule by which they are shown as significant.

    Give `people` where the clusters are a study's only result. The page then shows the size of
    each cluster's effect, and each person's value in the largest.
    """

    names: StatNames
    hypothesis: Hypothesis
    contrasts: Mapping[str, Outcome]
    family_wise: bool = False
    people: Arrangement | None = None
    is_mean: bool = True
    design: str = ""  # its name in the files
    effect: str = ""  # in words
    noun: str = "difference"  # or "slope"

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
        return f"{title} ({self.effect})" if self.effect else title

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
        """What counts as significant, such as "FDR q ≤ 0.05"."""
        return (
            f"family-wise p ≤ {FAMILY_WISE_LEVEL:g}"
            if self.family_wise
            else f"FDR q ≤ {self.hypothesis.fdr:g}"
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
        chances = {"family-wise p": "pfwe"} if self.family_wise else {"q": "q"}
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
    shown = Shown(tests.names.statistics, notes.sidecar.test, notes.contrasts)
    html = draw_means(
        shown,
        Backdrop(first.grid, first.t1_like(), first.mask()),
        "Where this person's data support each number of fascicles",
        f"{WHAT_WEIGHTS_ARE} A bootstrap of this person's scans gives each weight's uncertainty.",
    )
    name = analysis_name(tests.repeats.names)
    return Section(name, html, (), methods.describe_participant_test(notes.sidecar))


def draw_means(shown: Shown, backdrop: Backdrop, heading: str, hint: str) -> str:
    """Draw where each weight lies significantly above its null value, as HTML."""
    test = shown.hypothesis
    weights = [name for name in shown.contrasts if shown.measure(name).null_fraction is None]
    is_equal_share = np.isclose(test.null_value * len(weights), 1)
    null = f"{test.null_value:.3g}" + (", an equal share for each model" if is_equal_share else "")
    hint += (
        " A voxel is coloured by its weight where that is significantly above "
        f"{null} ({shown.rule}). This describes the anatomy: it compares nobody, "
        "and is not a finding."
    )
    if test.null_fraction is not None:
        hint += (
            f" The fractions of the fascicles are likewise tested against {test.null_fraction:g}."
        )
    panels = [
        _voxel_panel(shown, name, backdrop)
        for name in shown.contrasts
        if shown.outcome(name).significant
    ]
    empty = _without_significance(shown)
    if empty:
        hint += f" No voxel is significant for {joined(empty, 'or')}."
    return render("maps", heading=heading, hint=hint.strip(), facts={}, panels=panels, tables=[])


def draw_untested_means(names: StatNames, measures: Sequence[Measure], backdrop: Backdrop) -> str:
    """Draw the maps of mean weights for a cohort that is too small for a test, as HTML."""
    slicer = Slicer(backdrop.anatomy > 0, backdrop.grid.spacing)
    panels = []
    for measure in measures:
        mean = open_image(names.statmap(measure.name, "effect")).read()[..., 0]
        panels.append(
            slicer.panel(f"Mean {measure.words}", mean, Scale(RISING), mean != 0, backdrop.anatomy)
        )
    hint = "These are the means over all participants, who are too few for a test."
    return render("maps", heading="", hint=hint, facts={}, panels=panels, tables=[])


@dataclass(frozen=True)
class _SignificantMap:
    """What a page shows of one contrast that has significant voxels or fascicles."""

    count: str
    sticks: Sticks | None
    panel: Panel | None
    caption: str
    columns: Mapping[str, str]
    rows: Sequence[Mapping[str, object]]
    dots: Sequence[Json]


def draw_tests(
    shown: Shown,
    backdrop: Backdrop,
    heading: str,
    hint: str,
    facts: Mapping[str, float | str],
    with_clusters: bool = True,
) -> str:
    """Draw each contrast's significant voxels or fascicles and its table of clusters, as HTML.

    `heading`, the explanation `hint` and the named `facts` stand above them. Without
    `with_clusters`, the tables are left to the result files.
    """
    tested = max(each.tested for each in shown.contrasts.values())
    noun = "fascicle" if shown.by_fascicle else "voxel"
    empty = _without_significance(shown)
    which = f" for {joined(empty, 'or')}" if len(empty) < len(shown.contrasts) else ""
    return render(
        "test",
        heading=heading,
        hint=hint,
        facts=facts,
        with_clusters=with_clusters,
        nothing=f"None of the {counted(tested, noun)} is significant{which} ({shown.rule})."
        if empty
        else "",
        maps=[
            _significant_map(shown, name, backdrop)
            for name in shown.contrasts
            if shown.outcome(name).significant
        ],
        key=digest([shown.names.stem, *shown.contrasts])[:8],
    )


def _without_significance(shown: Shown) -> list[str]:
    """Name the measures in whose maps nothing is significant."""
    empty = (name for name in shown.contrasts if not shown.outcome(name).significant)
    return [f"the {shown.measure(name).words}" for name in empty]


def _significant_effects(shown: Shown, contrast: str, mask: Array) -> Array:
    """Read a contrast's effects within a mask, with NaN where they are not significant."""
    is_significant = shown.rows(contrast, "significant", mask) > 0
    return np.where(is_significant, shown.rows(contrast, "effect", mask), np.nan)


def _voxel_panel(shown: Shown, contrast: str, backdrop: Backdrop) -> Panel:
    effects = _significant_effects(shown, contrast, backdrop.mask)
    volume = on_grid(np.nan_to_num(effects), backdrop.mask)
    measure = shown.measure(contrast)
    title, scale = f"{measure.title}: {shown.noun}", colours.effect_scale(effects, shown.unit)
    if shown.is_mean:
        voxels = counted(shown.outcome(contrast).significant, "voxel")
        title, scale = f"{measure.title}: significant in {voxels}", Scale(RISING)
    slicer = Slicer(backdrop.anatomy > 0, backdrop.grid.spacing)
    return slicer.panel(title, volume, scale, volume != 0, backdrop.anatomy)


def _significant_map(shown: Shown, contrast: str, backdrop: Backdrop) -> _SignificantMap:
    found, measure = shown.outcome(contrast), shown.measure(contrast)
    noun = "fascicle" if shown.by_fascicle else "voxel"
    sticks = panel = None
    if shown.by_fascicle and (cohort := backdrop.fascicles):
        effects = _significant_effects(shown, contrast, backdrop.mask)
        scale = colours.effect_scale(effects, f"({shown.noun} in the {measure.words})")
        sticks = draw_sticks(
            backdrop.mask, backdrop.grid, cohort.directions, cohort.fractions, effects, scale
        )
    else:
        panel = _voxel_panel(shown, contrast, backdrop)

    rows = [_cluster_row(shown, contrast, cluster, backdrop.viewer) for cluster in found.clusters]
    caption = f"They form {counted(found.cluster_count, 'cluster')} of neighbouring {noun}s"
    if len(rows) < found.cluster_count:
        caption += f", of which these are the {len(rows)} largest"
    headings = {
        "name": "Cluster",
        "named": "Tracts in it",
        "sign": "Sign",
        "percent": f"{shown.noun.capitalize()}, %",
        "volume": "Volume, ml",
        "direction": "Main fibre direction",
        "peak": "Peak x, y, z, mm",
        "p": "Family-wise p at the peak" if shown.family_wise else "q at the peak",
    }
    dots = []
    if shown.people:
        axis = axis_title(measure, shown.people.is_change)
        dots = [
            dot_plot(shown.people, values, f"{axis} in cluster {number}")
            for number, values in enumerate(found.values[:PLOTTED_CLUSTERS], 1)
        ]
    return _SignificantMap(
        f"The {measure.words} differs in {found.significant:,} of {counted(found.tested, noun)} "
        f"({shown.rule}).",
        sticks,
        panel,
        f"{caption}.",
        {name: text for name, text in headings.items() if any(row.get(name) for row in rows)},
        rows,
        dots,
    )


def _cluster_row(
    shown: Shown, contrast: str, cluster: Row, viewer: str | None
) -> dict[str, object]:
    def number(name: str) -> float:
        return float(cluster.get(name) or 0)

    peak = number("x"), number("y"), number("z")
    row: dict[str, object] = {
        "name": f"Cluster {number('cluster'):.0f}",
        "volume": rounded(number("volume") / 1000),
        "peak": ", ".join(map(coordinate, peak)),
        "p": p_value(number("peak_pfwe" if shown.family_wise else "peak_q")),
    }
    if shown.people and cluster.get("percent") is not None:
        row["percent"] = rounded(number("percent"))
    else:
        row["sign"] = "positive" if number("mean_effect") > 0 else "negative"
    if "tracts" in cluster:
        tracts = str(cluster["tracts"] or "no named tract").split(",")
        row["named"] = ", ".join(map(spelled_out, tracts))
    slot = None
    if shown.by_fascicle:
        slot = int(number("peak_slot"))
        along = np.abs([number(f"direction_{name}") for name in "xyz"]).argmax()
        row["direction"] = _DIRECTIONS[along]
    if viewer:
        row["jump"] = Jump(viewer, contrast, peak, slot)
        row["jump_name"] = f"cluster {number('cluster'):.0f} of the {shown.measure(contrast).words}"
    return row
