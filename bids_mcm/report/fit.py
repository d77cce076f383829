"""A fit in a report: its fascicles, its maps and its residuals."""

import numpy as np

from bids_mcm.fitting.acquisition.scheme import describe
from bids_mcm.fitting.acquisition.voxels import on_grid
from bids_mcm.io.checks.catalogue import notice
from bids_mcm.io.checks.fit import check_fit
from bids_mcm.io.digests import digest
from bids_mcm.io.scan import Scan
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.preprocess.masks import WHITE_MATTER_FRACTION
from bids_mcm.report import charts, colours, methods
from bids_mcm.report.colours import RISING, Scale, upper_end
from bids_mcm.report.pages import Section, analysis_name, render
from bids_mcm.report.slices import Panel, Slicer
from bids_mcm.report.sticks import draw_sticks
from bids_mcm.stats.design.text import counted
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.runner import Maps

SHOWN = ("count", "weights", "rmse", "sigma", "vffree", "detectionlimit")
RARELY = 0.05
FIRST_FASCICLE = {
    "tensorfa": "FA",
    "tensormd": "MD",
    "dispersion": "Dispersion",
    "intra": "Intra-axonal fraction",
}


def fit_section(fit: StoredFit, scan: Scan) -> Section:
    """Draw a run's fit: its key figures, fascicles, maps, residuals and gradient directions.

    `scan` holds the signal that was fitted, from which the residuals are computed.
    """
    mask = scan.voxels.mask
    scheme = scan.voxels.scheme
    sidecar = fit.notes.sidecar
    extra = [name for name in SHOWN if name in fit.notes.maps]
    maps = fit.answer(mask) | {name: fit.rows(name, mask) for name in extra}
    white = maps["vf"].sum(axis=1) > WHITE_MATTER_FRACTION
    check = check_fit(scan, fit.model, maps)
    counts = maps["count"][white].astype(int)
    shares = np.bincount(counts, minlength=maps["weights"].shape[1]) / max(len(counts), 1)
    facts = {
        "Voxels fitted": len(white),
        "Voxel size": " × ".join(f"{size:.3g}" for size in fit.grid.spacing) + " mm",
        "Volumes": describe(scheme),
        "SNR of white matter at b = 0": check.snr and round(check.snr),
        "Model": fit.model.description,
    }
    has_two = maps["count"] == 2
    could_have_three = "detectionlimit" in maps and maps["vf"].shape[1] > 2 and has_two.any()
    html = render(
        "fit",
        key=digest(str(fit.names.map("").name))[:8],
        facts=facts,
        white_fraction=WHITE_MATTER_FRACTION,
        shares=[
            f"{share:.0%} have {counted(count, 'fascicle')}"
            for count, share in enumerate(shares)
            if count and white.any()
        ],
        third=third_fascicle(maps["detectionlimit"][has_two]) if could_have_three else "",
        sticks=draw_sticks(mask, fit.grid, maps["directions"], maps["vf"]),
        panels=_fit_panels(scan, maps),
        residuals=charts.residual_map(check.residuals, check.dropouts),
        first_slice=("the left", "the back", "below")[fit.grid.slice_axis],
        dots=charts.scheme_dots(scheme),
        check=sidecar.input.gradient_check,
    )
    notices = sidecar.all_notices
    if not fit.notes.is_checked:
        notices += [
            notice("value-on-bound", text) for text in fit.parameters.values_on_bounds
        ] + check.notices
    return Section(analysis_name(fit.names), html, notices, methods.describe_fits([fit]))


def third_fascicle(limits: Array) -> str:
    """Say in words whether this scan could show a third fascicle in a voxel.

    `limits` holds the detection limit of each voxel with two fascicles. That is the smallest
    fraction at which a further one would be found, or 1 if none would be.
    """
    possible = limits[limits < 1]
    share = len(possible) / len(limits)
    if share < RARELY:
        return "a third would nearly always have been missed"
    return (
        f"this scan could have shown a third in {share:.0%}. There, it would typically "
        f"have needed a fraction of at least {np.median(possible):.2f}"
    )


def _fit_panels(scan: Scan, maps: Maps) -> list[Panel]:
    """Draw the mask, and each map that the fit has. `maps` have a row for each fitted voxel."""
    mask = scan.voxels.mask
    share = Scale(RISING)
    slicer = Slicer(mask, scan.series.grid.spacing)
    shown = {"Number of fascicles": (maps["count"], colours.counts(maps["vf"].shape[1]))}
    shown["Largest weight"] = maps["weights"].max(axis=1), share
    if "detectionlimit" in maps:
        shown["Detection limit"] = maps["detectionlimit"], Scale(RISING, 0, 0.4, "or more")
    shown["Isotropic fraction"] = maps["isotropic"].sum(axis=1), share
    if "vffree" in maps:
        shown["Free water"] = maps["vffree"], share
    for name, title in FIRST_FASCICLE.items():
        if name in maps:
            shown[f"{title} of the largest fascicle"] = (
                maps[name][:, 0],
                Scale(RISING, 0, upper_end(maps[name][:, 0])),
            )
    error = Scale(RISING, 0, upper_end(maps["rmse"]))
    if "sigma" in maps:
        shown["Noise level"] = maps["sigma"], error
    shown["Fit error"] = maps["rmse"], error
    panels = [
        slicer.panel(title, on_grid(values, mask), scale)
        for title, (values, scale) in shown.items()
    ]
    return [slicer.anatomy("Outline of the mask on the b = 0 image", scan.b0, mask), *panels]
