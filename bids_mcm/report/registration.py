"""A run beside the template that it was registered to."""

import numpy as np

from bids_mcm.io.checks.catalogue import notice
from bids_mcm.pipeline.store.registration import StoredRegistration
from bids_mcm.report import methods
from bids_mcm.report.pages import Section, analysis_name, render
from bids_mcm.report.slices import Slicer
from bids_mcm.spatial.registration import Volume


def registration_section(stored: StoredRegistration) -> Section:
    """Draw a registered run and the template with each other's outlines, and give their overlap."""
    fit = stored.fit
    template = stored.template
    alignment = stored.record.notes().registration
    warp = stored.warp()
    slicer = Slicer(template.mask, template.grid.spacing)
    covered = warp.covered()
    moved = Volume(fit.t1_like(), fit.grid.affine).at(warp.points)
    white = template.mask & (template.t1 >= np.quantile(template.t1[template.mask], 0.6))
    html = render(
        "maps",
        heading=f"Registration to {template.name}",
        hint=(
            "The first two pictures compare the edge of the brain, which should agree. In the "
            "third, the outline should follow the corpus callosum and the ventricles. This scan "
            "is shown as an image with the contrast of a T1, made from its FA and MD. Both "
            "measures of agreement are 1 for a perfect match."
        ),
        facts={
            "Overlap of the two brain masks where scanned (Dice)": round(alignment.dice, 2),
            "Correlation of the two images": round(alignment.correlation, 2),
        },
        panels=[
            slicer.anatomy("This scan, with the template's outline", moved, template.mask),
            slicer.anatomy("The template, with this scan's outline", template.t1, covered),
            slicer.anatomy("This scan, with the template's white matter", moved, white),
        ],
        tables=[],
    )
    failure = alignment.failure(fit.run.name, template.name) + " Its own maps are not affected."
    notices = [notice("registration-failed", failure)] if alignment.failed else alignment.notices
    return Section(
        analysis_name(fit.names),
        html,
        notices,
        methods.describe_registration(template.name, alignment.method),
    )
