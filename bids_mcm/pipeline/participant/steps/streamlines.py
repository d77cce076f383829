"""Track each named tract in one scan, for --export streamlines."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from itertools import compress
from typing import Any

import numpy as np

from bids_mcm.io.draft import Draft
from bids_mcm.io.exports.tck import write_tck
from bids_mcm.pipeline.participant.steps.bootstrap import seed_for
from bids_mcm.pipeline.participant.steps.placement import Placement
from bids_mcm.pipeline.store.fit import split_peaks
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.run_tracts import Course
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.tracts.resolution import unresolved_tracts
from bids_mcm.tracts.stepping import STEP
from bids_mcm.tracts.streamlines import Streamlines
from bids_mcm.tracts.tracking import Tracker
from bids_mcm.utils.plain import Plain

log = logging.getLogger(__name__)


class StreamlinesNotes(Plain, frozen=True):
    """What the step's record keeps: the volume, length and lesion distance of each tract found."""

    found: dict[str, Course]


@dataclass(frozen=True)
class RunStreamlines(NamedStep[StreamlinesNotes]):
    """The step that tracks each bundle that the run's voxels resolve, and writes those found."""

    placement: Placement
    random_seed: int

    step = "streamlines"
    notes_type = StreamlinesNotes
    algorithm = 2

    @property
    def names(self) -> Names:
        """The object that builds the BIDS paths of this run's output files."""
        return self.placement.fit.names

    def inputs(self) -> Mapping[str, object]:
        """Return checksums of the bundles and masks, and the seed.

        A change outdates the tracking.
        """
        return {**self.placement.inputs, "seed": self.random_seed}

    def parents(self) -> list[Record[Any]]:
        """Return the records of the fit and of any registration.

        A change in them outdates the streamlines.
        """
        return self.placement.parents

    def is_of_these_bundles(self) -> bool:
        """Return whether the stored streamlines are up to date, whatever seed they were
        made with.
        """
        return self.record.is_current() and {*self.changed_inputs()} <= {"seed"}

    def make(self, draft: Draft, job: Job) -> StreamlinesNotes:
        """Track each bundle along the run's own fascicles, except those too thin for its voxels."""
        fit = self.placement.fit
        bundles = self.placement.bundles
        names = list(compress(bundles, ~unresolved_tracts(list(bundles), fit.grid.spacing)))
        log.info("%s: tracking.", fit.run.name)
        mask = fit.mask()
        directions = split_peaks(fit.rows("peaks", mask))[1]
        fa = fit.rows("fa", mask)
        damaged = self.placement.damaged
        tracker = Tracker(mask, fit.grid.affine, directions, fa, damaged, fit.fluid(), bundles)

        def track(name: str) -> tuple[Streamlines, Course] | None:
            rng = np.random.default_rng(seed_for(self.random_seed, name))
            streamlines = tracker.track(name, rng)
            return (streamlines, _course(streamlines, tracker)) if streamlines else None

        found = {}
        for name, result in zip(names, job.runner.each(track, names), strict=True):
            if result:
                streamlines, found[name] = result
                write = partial(
                    write_tck,
                    points=streamlines.points,
                    counts=streamlines.counts,
                    step=STEP,
                )
                draft.add(self.names.export("streamlines") / f"{name}.tck", write)
        return StreamlinesNotes(found)


def _course(streamlines: Streamlines, tracker: Tracker) -> Course:
    """Measure a tracked bundle's volume in ml, and its length and distance from any
    lesion in mm.
    """
    voxel_ml = abs(np.linalg.det(tracker.affine)) / 1000
    distance = None
    if tracker.to_damage is not None:
        distance = float(tracker.to_damage.at(streamlines.points, mode="nearest").min())
    volume = float(
        np.count_nonzero(streamlines.visited(tracker.mask.shape, tracker.affine)) * voxel_ml
    )
    return Course(volume, streamlines.median_length, distance)
