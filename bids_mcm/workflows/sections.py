"""What each step's stored files look like in a report."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from bids_mcm.compute.runner import Maps
from bids_mcm.core.mixture import Array
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image
from bids_mcm.io.records import digest
from bids_mcm.io.scan import Scan
from bids_mcm.io.templates import Template
from bids_mcm.models.prediction import predict
from bids_mcm.preprocess.dropouts import find_dropouts, slice_residuals, slice_sums
from bids_mcm.preprocess.masks import WHITE_MATTER_FRACTION
from bids_mcm.report import charts, colours, methods
from bids_mcm.report.colours import RISING, Scale, upper_end
from bids_mcm.report.pages import Section, render
from bids_mcm.report.slices import Panel, Slicer
from bids_mcm.report.sticks import draw_sticks
from bids_mcm.report.verdict import CHECK, Finding, fit_findings, motion_findings
from bids_mcm.scheme import describe
from bids_mcm.store.names import Names, StatNames
from bids_mcm.voxels import on_grid
from bids_mcm.workflows.spaces import failure, space_record, stored_warp, t1_like
from bids_mcm.workflows.stored import Stored

CLUSTER_HEADINGS = {"cluster": "Cluster", "voxels": "Voxels", "volume": "mm³", "x": "x", "y": "y", "z": "z"}
CLUSTER_HEADINGS |= {"peak_z": "Peak z", "peak_q": "Peak q", "mean_effect": "Mean effect"}

FIRST_FASCICLE = {"tensorfa": "FA", "tensormd": "MD", "dispersion": "Dispersion", "intra": "Intra-axonal fraction"}


def analysis_name(names: Names) -> str:
    chosen = [name for name in (names.model, names.selection) if name not in ("ballstick", "auto")]
    return names.source + f" ({', '.join(chosen)})" * bool(chosen)


def fit_section(stored: Stored, scan: Scan) -> Section:
    mask, scheme, sidecar = scan.voxels.mask, scan.voxels.scheme, stored.content["Sidecar"]
    extra = [name for name in ("count", "weights", "rmse", "sigma", "vffree") if name in stored.content["Maps"]]
    answer = stored.answer(mask)
    maps = answer | {name: stored.rows(name, mask) for name in extra}
    white = maps["vf"].sum(axis=1) > WHITE_MATTER_FRACTION
    noise = maps.get("sigma", maps["rmse"])
    snr = float(np.median(maps["s0"][white] / np.maximum(noise[white], 1e-30))) if white.any() else None
    residuals, sizes = _residuals(stored, scan, answer)
    dropouts = find_dropouts(residuals, sizes, scheme)
    counts = maps["count"][white].astype(int)
    shares = np.bincount(counts, minlength=maps["weights"].shape[1]) / max(len(counts), 1)
    facts = {
        "Voxels fitted": len(white),
        "Voxel size": " × ".join(f"{size:.3g}" for size in stored.grid.spacing) + " mm",
        "Volumes": describe(scheme),
        "S0 / noise in white matter": snr and round(snr),
        f"White matter with {' / '.join(map(str, range(1, len(shares))))} fascicle(s)": " / ".join(
            f"{share:.0%}" for share in shares[1:]
        ),
        "Model": stored.model.description,
    }
    html = render(
        "fit",
        key=digest(str(stored.names.map("").name))[:8],
        facts=facts,
        sticks=draw_sticks(mask, stored.grid, maps["directions"], maps["vf"]),
        panels=_fit_panels(scan, maps),
        residuals=charts.residual_map(residuals, dropouts),
        first_slice=("the left", "the back", "below")[stored.grid.slice_axis],
        dots=charts.scheme_dots(scheme),
        check=sidecar["Input"]["GradientCheck"],
    )
    findings = fit_findings(sidecar, float(white.mean()), snr) + motion_findings(
        residuals, sizes, dropouts, scan.series.settings.preprocess
    )
    return Section(
        analysis_name(stored.names), html, findings, methods.describe_fits([stored.content], [describe(scheme)])
    )


def _fit_panels(scan: Scan, maps: Maps) -> list[Panel]:
    mask, share = scan.voxels.mask, Scale(RISING)
    slicer = Slicer(mask, scan.series.grid.spacing)
    shown = {"Number of fascicles": (maps["count"], colours.counts(maps["vf"].shape[1]))}
    for count, weight in enumerate(maps["weights"].T):
        shown[f"Weight of {count} fascicle{'s' * (count != 1)}"] = weight, share
    shown["Isotropic water"] = maps["isotropic"].sum(axis=1), share
    if "vffree" in maps:
        shown["Free water"] = maps["vffree"], share
    for name, title in FIRST_FASCICLE.items():
        if name in maps:
            shown[f"{title} of the first fascicle"] = maps[name][:, 0], Scale(RISING, 0, upper_end(maps[name][:, 0]))
    error = Scale(RISING, 0, upper_end(maps["rmse"]))
    if "sigma" in maps:
        shown["Noise level"] = maps["sigma"], error
    shown["Fit error"] = maps["rmse"], error
    panels = [slicer.panel(title, on_grid(values, mask), scale) for title, (values, scale) in shown.items()]
    return [slicer.anatomy("Mask on the b0", scan.b0, mask), *panels]


def _residuals(stored: Stored, scan: Scan, answer: Maps) -> tuple[Array, Array]:
    voxels, axis = scan.voxels, stored.grid.slice_axis
    slices, count = np.nonzero(voxels.mask)[axis], voxels.mask.shape[axis]
    measured, predicted = np.zeros((2, count, len(voxels.scheme)))
    for rows in (slice(first, first + scan.runner.chunk) for first in range(0, len(voxels), scan.runner.chunk)):
        warps = None if voxels.warps is None else voxels.warps[rows]
        used = 1 if voxels.missing is None else ~voxels.missing[rows]
        measured += slice_sums(used * voxels.signal[rows], slices[rows], count)
        predicted += slice_sums(used * predict(stored.model, answer, voxels.scheme, rows, warps), slices[rows], count)
    return slice_residuals(measured, predicted, voxels.scheme), np.bincount(slices, minlength=count)


def space_section(stored: Stored, template: Template) -> Section:
    quality, warp = space_record(stored, template.name).read()["Registration"], stored_warp(stored, template)
    slicer, covered = Slicer(template.mask, template.grid.spacing), warp.covered()
    moved = on_grid(warp.rows(t1_like(stored), covered, order=1), covered)
    html = render(
        "maps",
        heading=f"Registration to {template.name}",
        hint="The ventricles and the brain's edge should lie in the same places in both sets of pictures.",
        facts={"Overlap (Dice)": quality["Dice"], "Correlation": quality["Correlation"], "Method": quality["Method"]},
        panels=[
            slicer.anatomy("This scan, with the template's outline", moved, template.mask),
            slicer.anatomy("The template, with this scan's outline", template.t1, covered),
        ],
        tables=[],
    )
    findings = (
        [Finding(CHECK, failure(stored, template, quality) + " Its own maps are not affected.")]
        if quality["Failed"]
        else []
    )
    return Section(
        analysis_name(stored.names), html, findings, methods.describe_registration(template.name, quality["Method"])
    )


def tests_section(analysis: str, content: Mapping[str, Any], names: StatNames, grid: Grid, anatomy: Array) -> Section:
    """One participant's tests or a cohort's, from their record."""
    test, contrasts = content["Sidecar"]["Test"], content["Contrasts"]
    slicer, groups = Slicer(anatomy > 0, grid.spacing), test.get("Groups")
    scale = Scale(colours.DIVERGING, -1, 1) if groups else Scale(RISING)
    panels, tables = [], []
    for name in contrasts or content["Quantities"]:
        effect = open_image(names.statmap(name, "effect", masked=bool(contrasts))).read()[..., 0]
        found = contrasts.get(name)
        title = f"{name}: significant in {found['Significant']:,} voxel(s)" if found else f"{name}: mean"
        panels.append(slicer.panel(title, effect, scale, effect != 0, anatomy))
        if found and found["Clusters"]:
            title = f"{name}: {found['ClusterCount']:,} cluster(s), the largest first"
            tables.append((title, CLUSTER_HEADINGS, found["Clusters"]))
    if not contrasts:
        heading, hint = "Mean weights", "Nothing was tested."
    elif groups:
        heading, hint = (
            f"Difference: {groups[0]} minus {groups[1]}",
            "The difference in weight, where it is significant.",
        )
    else:
        heading, hint = (
            "Where the data support each number of fascicles",
            f"The weight, where it lies significantly above {test['NullValue']:.3g}.",
        )
    facts = {"Participants": len(test["Participants"])} if "Participants" in test else {}
    if contrasts:
        facts |= {
            "Voxels tested": max(each["Tested"] for each in contrasts.values()),
            "False discovery rate": test["FDR"],
        }
    hint += " w1 is the weight of the candidate with one fascicle, and so on."
    if "NullFraction" in test:
        hint += f" f1 is the first fascicle's fraction, tested against {test['NullFraction']:g}."
    html = render("maps", heading=heading, hint=hint, facts=facts, panels=panels, tables=tables)
    findings = [Finding(CHECK, text) for text in content["Sidecar"].get("Warnings", ())]
    return Section(analysis, html, findings, methods.describe_test(content["Sidecar"]) if contrasts else "")
