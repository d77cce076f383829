"""Preprocessing in a report: before and after, the motion, and what was left out."""

import numpy as np

from bids_mcm.io.images import open_image
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.preprocessed import preprocessing_record, read_pictures
from bids_mcm.preprocess.dropouts import list_slices
from bids_mcm.report import charts, methods
from bids_mcm.report.colours import DIVERGING, GREY, RISING, Scale, upper_end
from bids_mcm.report.pages import Section, analysis_name, render
from bids_mcm.report.slices import Slicer


def preprocessing_section(fit: StoredFit) -> Section:
    """Draw a run's preprocessing: images before and after, head motion, dropouts and the field."""
    notes = preprocessing_record(fit.names).notes()
    series = fit.series
    mask = fit.mask()
    rows = [{name: value or 0.0 for name, value in row.items()} for row in notes.confounds]
    dropped = np.zeros((mask.shape[fit.grid.slice_axis], len(rows)), bool)
    for place, volume in notes.dropouts:
        dropped[place, volume] = True
    facts: dict[str, float | str] = {
        "Steps chosen by --preprocess": ", ".join(series.settings.preprocess),
        "Slices left out for signal dropout": int(dropped.sum()),
    }
    lines = []
    if "trans_x" in rows[0]:
        steps = [row["framewise_displacement"] for row in rows[1:]]
        facts |= {
            "Mean framewise displacement": f"{np.mean(steps):.2f} mm",
            "Largest framewise displacement": f"{max(steps):.2f} mm",
        }
        for kind, title, factor in (
            ("trans", "Shift, mm", 1),
            ("rot", "Rotation, degrees", 180 / np.pi),
        ):
            lines.append(
                charts.lines(
                    title,
                    {axis: [factor * row[f"{kind}_{axis}"] for row in rows] for axis in "xyz"},
                )
            )
    slicer = Slicer(mask, fit.grid.spacing)
    before, after = read_pictures(series, fit.names)
    panels = []
    for k, (title, colours) in enumerate(
        (("A diffusion-weighted volume", GREY), ("Standard deviation over volumes", RISING))
    ):
        scale = Scale(colours, 0, upper_end(before[k][mask]))
        panels += [
            slicer.panel(f"{title}, {when}", images[k], scale, np.ones_like(mask))
            for when, images in (("before", before), ("after", after))
        ]
    if notes.field:
        facts["Source of the distortion field"] = ", ".join(
            each.rpartition("/")[2] for each in notes.field.sources
        )
        if notes.field.before is not None and notes.field.after is not None:
            facts["Correlation of the scans with opposite phase encoding"] = (
                f"{notes.field.before:.2f} before, {notes.field.after:.2f} after"
            )
        if notes.field.held_out:
            before_and_after = "{:.2f} before, {:.2f} after".format(*notes.field.held_out)
            facts["The same correlation in diffusion-weighted volumes (not used for the field)"] = (
                before_and_after
            )
        if notes.field.likeness_gain is not None:
            facts["Change in similarity to the undistorted anatomical image"] = (
                f"{notes.field.likeness_gain:+.0%}"
            )
        hertz = open_image(fit.names.preprocessed("fieldmap.nii.gz")).read()[..., 0]
        top = upper_end(np.abs(hertz[mask]))
        panels.append(slicer.panel("Field, Hz", hertz, Scale(DIVERGING, -top, top)))
    html = render(
        "preprocessing",
        corrected=bool(notes.field),
        facts=facts,
        dropouts=list_slices(dropped),
        panels=panels,
        charts=lines,
    )
    text = methods.describe_preprocessing(fit)
    return Section(analysis_name(fit.names), html, (), text)
