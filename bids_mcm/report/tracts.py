"""A test of tracts in figures and a table."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from bids_mcm.acquisition.voxels import on_grid
from bids_mcm.io.bundles import spelled_out
from bids_mcm.io.tables import Row
from bids_mcm.report import figures
from bids_mcm.report.pages import render
from bids_mcm.report.pictures import Arrangement, Picture, axis_title
from bids_mcm.report.statistics import Backdrop
from bids_mcm.steps.measures import describe_quantity
from bids_mcm.store.tract_results import ShownTract, TractOutcome
from bids_mcm.store.values import Values

if TYPE_CHECKING:
    from matplotlib.figure import Figure

STRONGEST = 15
HEADINGS = {
    "name": "Tract",
    "percent": "Change, %",
    "interval": "95% interval",
    "pfwe": "Family-wise p",
    "q": "q",
}
HEADINGS |= {"explanation": "Best explanation", "d": "d", "z": "z", "n": "People"}


def effects_figure(
    rows: Sequence[Row], found: Sequence[Row], quantity: str, effect: str
) -> "Figure":
    in_percent = all(row["percent"] is not None for row in rows)
    keys = (
        ("percent", "percent_low", "percent_high")
        if in_percent
        else ("effect", "ci_low", "ci_high")
    )
    sizes, *intervals = ([row.get(key) for row in rows] for key in keys)
    axis = f"Effect{', %' * in_percent}, with its uncorrected 95% interval"
    names = [spelled_out(str(row["tract"])) for row in rows]
    title = f"{describe_quantity(quantity)}: {effect}"
    return figures.effects(title, axis, names, sizes, intervals, [row in found for row in rows])


def profile_figure(tract: ShownTract, axis: str, remark: str = "") -> "Figure":
    lines = {each.label: (each.middle, each.low, each.high) for each in tract.profiles}
    return figures.profile(
        f"Along the {spelled_out(tract.name)}{remark}", axis, lines, tract.significant
    )


def anatomy_figure(name: str, values: Values, backdrop: Backdrop) -> "Figure":
    reference = values.reference
    weights = np.zeros(len(values.reference.white))
    np.maximum.at(
        weights, reference.homes, values.regions[[values.tract_names.index(name)]].toarray()[0]
    )
    volume = on_grid(weights, reference.voxels)
    title = f"The {spelled_out(name)}, seen through the brain"
    return figures.on_anatomy(
        title, "Weight in the tract", backdrop.anatomy, volume, backdrop.grid.spacing
    )


def draw_tracts(
    outcome: TractOutcome,
    found: Sequence[Row],
    quantity: str,
    effect: str,
    people: Arrangement,
    values: Values,
    backdrop: Backdrop,
    in_full: bool,
) -> str:
    """`found` are the significant rows.

    Unless `in_full`, there are figures only of those, and only of the first.
    """
    tested = [row for row in outcome.rows if row["p"] is not None]
    axis = axis_title(quantity, people.is_change)
    if not tested:
        return ""
    strongest = [*tested[:-1][:STRONGEST], tested[-1]]
    overview = [effects_figure(strongest, found, quantity, effect)] if in_full or found else []
    everything = (
        [effects_figure(tested, found, quantity, effect)]
        if in_full and len(tested) > len(strongest)
        else []
    )
    shown = []
    for tract in outcome.shown[: len(outcome.shown) if in_full else bool(found)]:
        dots = people.plot(f"Each person's {spelled_out(tract.name)}", quantity, tract.people)
        remark = (
            ""
            if any(row["tract"] == tract.name for row in found)
            else " (its mean is not significant)"
        )
        shown.append(
            [
                profile_figure(tract, axis, remark),
                dots,
                anatomy_figure(tract.name, values, backdrop),
            ]
        )
    rows = [
        {
            **row,
            "name": spelled_out(str(row["tract"])),
            "outlier": row in found,
            "interval": _interval(row),
        }
        for row in outcome.rows
    ]
    return render(
        "tracts",
        heading=f"{axis_title(quantity)} of each tract",
        overview=[Picture.of(each) for each in overview],
        everything=[Picture.of(each) for each in everything],
        shown=[[Picture.of(each) for each in group] for group in shown],
        columns={
            key: text
            for key, text in HEADINGS.items()
            if any(row.get(key) is not None for row in rows)
        },
        rows=rows,
    )


def _interval(row: Row) -> str | None:
    return (
        None
        if row.get("percent_low") is None
        else f"{row['percent_low']:.3g} to {row['percent_high']:.3g}"
    )
