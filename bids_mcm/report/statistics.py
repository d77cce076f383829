"""Statistical maps and their clusters."""

from collections.abc import Mapping, Sequence

from bids_mcm.core.mixture import Array
from bids_mcm.findings import warning
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image
from bids_mcm.report import colours, methods
from bids_mcm.report.colours import RISING, Scale
from bids_mcm.report.pages import Section, analysis_name, render
from bids_mcm.report.slices import Slicer
from bids_mcm.steps.cohort_tests import CohortNotes
from bids_mcm.steps.participant_tests import ParticipantTests
from bids_mcm.store.names import StatNames
from bids_mcm.store.statmaps import Hypothesis, Outcome

CLUSTER_HEADINGS = {"cluster": "Cluster", "voxels": "Voxels", "volume": "mm³", "x": "x", "y": "y", "z": "z"}
CLUSTER_HEADINGS |= {"peak_z": "Peak z", "peak_q": "Peak q", "mean_effect": "Mean effect"}


def participant_tests_section(tests: ParticipantTests) -> Section:
    notes, first, names = tests.record.notes(), tests.repeats.fits[0], tests.repeats.names
    html = _draw(notes.sidecar.test, notes.contrasts, (), None, {}, names.statistics, first.grid, first.t1_like())
    return Section(analysis_name(names), html, (), methods.describe_participant_test(notes.sidecar))


def cohort_section(notes: CohortNotes, names: StatNames, grid: Grid, anatomy: Array) -> Section:
    test = notes.sidecar.test
    facts = {"Participants": float(len(test.participants))}
    html = _draw(test, notes.contrasts, notes.quantities, test.groups, facts, names, grid, anatomy)
    text = methods.describe_cohort_test(test) if notes.contrasts else ""
    return Section(f"Cohort ({test.space})", html, [warning(each) for each in notes.sidecar.warnings], text)


def _draw(
    test: Hypothesis,
    contrasts: Mapping[str, Outcome],
    means: Sequence[str],
    groups: Sequence[str] | None,
    facts: dict[str, float],
    names: StatNames,
    grid: Grid,
    anatomy: Array,
) -> str:
    slicer = Slicer(anatomy > 0, grid.spacing)
    scale = Scale(colours.DIVERGING, -1, 1) if groups else Scale(RISING)
    panels, tables = [], []
    for name in contrasts or means:
        effect = open_image(names.statmap(name, "effect", masked=bool(contrasts))).read()[..., 0]
        found = contrasts.get(name)
        title = f"{name}: significant in {found.significant:,} voxel(s)" if found else f"{name}: mean"
        panels.append(slicer.panel(title, effect, scale, effect != 0, anatomy))
        if found and found.clusters:
            tables.append(
                (f"{name}: {found.cluster_count:,} cluster(s), the largest first", CLUSTER_HEADINGS, found.clusters)
            )
    if not contrasts:
        heading, hint = "Mean weights", "Nothing was tested."
    elif groups:
        heading, hint = (
            f"Difference: {groups[0]} minus {groups[1]}",
            "The difference in weight, where it is significant.",
        )
    else:
        heading = "Where the data support each number of fascicles"
        hint = f"The weight, where it lies significantly above {test.null_value:.3g}."
    if contrasts:
        facts |= {"Voxels tested": max(each.tested for each in contrasts.values()), "False discovery rate": test.fdr}
    hint += " w1 is the weight of the candidate with one fascicle, and so on."
    if test.null_fraction is not None:
        hint += f" f1 is the first fascicle's fraction, tested against {test.null_fraction:g}."
    return render("maps", heading=heading, hint=hint, facts=facts, panels=panels, tables=tables)
