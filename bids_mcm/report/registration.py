"""A run beside the template that it was registered to."""

from bids_mcm.checks.catalogue import finding
from bids_mcm.report import methods
from bids_mcm.report.pages import Section, analysis_name, render
from bids_mcm.report.slices import Slicer
from bids_mcm.spatial.registration import Volume
from bids_mcm.steps.template_maps import TemplateMaps


def registration_section(maps: TemplateMaps) -> Section:
    fit, template, alignment, warp = maps.fit, maps.template, maps.record.notes().registration, maps.warp()
    slicer, covered = Slicer(template.mask, template.grid.spacing), warp.covered()
    moved = Volume(fit.t1_like(), fit.grid.affine).at(warp.points)
    html = render(
        "maps",
        heading=f"Registration to {template.name}",
        hint="The ventricles and the brain's edge should lie in the same places in both sets of pictures.",
        facts={
            "Overlap within the field of view (Dice)": alignment.dice,
            "Correlation": alignment.correlation,
            "Method": alignment.method,
        },
        panels=[
            slicer.anatomy("This scan, with the template's outline", moved, template.mask),
            slicer.anatomy("The template, with this scan's outline", template.t1, covered),
        ],
        tables=[],
    )
    failure = alignment.failure(fit.run.name, template.name) + " Its own maps are not affected."
    findings = [finding("registration-failed", failure)] if alignment.failed else alignment.findings
    return Section(
        analysis_name(fit.names), html, findings, methods.describe_registration(template.name, alignment.method)
    )
