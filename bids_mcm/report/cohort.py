"""What the pages draw a cohort's tests on: its anatomy, its viewer and its people."""

import os
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from bids_mcm.pipeline.store.reference import Reference
from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.tests import StoredTest
from bids_mcm.report import colours
from bids_mcm.report.dots import Arrangement
from bids_mcm.report.finding_wording import effect_in_words, effect_noun
from bids_mcm.report.scene import Background, DrawnFascicles, Overlay, Scene
from bids_mcm.report.statistics import Backdrop, Shown
from bids_mcm.report.viewer import viewer_html
from bids_mcm.utils.arrays import Array

_FITS_IN_MEAN_IMAGE = 8


def backdrop_of(cohort: CohortResults, viewer: str) -> Backdrop:
    """Return the anatomical image and the fascicles on which a cohort's tests are drawn.

    `viewer` is the key of the page's viewer, or empty if it has none.
    """
    reference = cohort.reference
    space = reference.space
    if space.template:
        anatomy = space.template.t1
    else:
        anatomy = np.mean([fit.t1_like() for fit in cohort.fits[:_FITS_IN_MEAN_IMAGE]], axis=0)
    fascicles = DrawnFascicles(reference.directions, reference.fractions)
    template = space.name if space.template else None
    return Backdrop(space.grid, anatomy, reference.voxels, fascicles, viewer, template)


def cohort_viewer(
    reference: Reference,
    backdrop: Backdrop,
    overlays: Sequence[Overlay],
    budget: int,
    lesion: Array | None = None,
) -> str:
    """Return the HTML of a viewer of the reference with these tests, within `budget` bytes.

    `lesion` is one patient's mask (X, Y, Z) in the cohort's space, which is outlined.
    """
    found = reference.fascicles
    maps = [
        Background("Anatomy", backdrop.anatomy),
        Background("Number of fascicles", found.count, colours.counts(found.vf.shape[1])),
        Background("Share of people with white matter", reference.white),
    ]
    scene = Scene(
        backdrop.grid,
        backdrop.mask,
        maps,
        backdrop.fascicles,
        found.weights,
        overlays,
        of_cohort=True,
        lesion=lesion,
    )
    return viewer_html(scene, str(backdrop.viewer), budget)


def shown_maps(test: StoredTest, people: Arrangement | None = None) -> Shown:
    """Return the maps of a group test as a page shows them. `people` is as in `Shown`."""
    return Shown(
        test.names,
        test.hypothesis,
        test.notes.contrasts,
        family_wise=not test.is_mean,
        people=people,
        is_mean=test.is_mean,
        design=test.notes.name,
        effect="" if test.is_mean else effect_in_words(test.hypothesis),
        noun=effect_noun(test.hypothesis),
    )


def participant_links(cohort: CohortResults, folder: Path) -> dict[str, str]:
    """Map each participant's label, such as sub-01, to their page's address from `folder`."""
    return {
        f"sub-{fit.run.subject}": Path(os.path.relpath(fit.names.report, folder)).as_posix()
        for fit in cohort.fits
    }


def arrangement(
    test: StoredTest, cohort: CohortResults, people: Sequence[str], folder: Path
) -> Arrangement:
    """Say where some of a test's `people` stand in a plot, with links relative to `folder`."""
    about = test.hypothesis
    design = test.notes.design
    assert design
    place_of = dict(zip(about.participants, design.places, strict=True))
    links = participant_links(cohort, folder)
    return Arrangement(
        design.across,
        [place_of[who] for who in people],
        bool(about.change or about.time),
        people,
        [links.get(who) for who in people],
    )
