"""Test one participant's weights against the spread of their bootstrap."""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np

from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.digests import file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.images import open_image
from bids_mcm.pipeline.store.bootstrap import (
    BootstrapNotes,
    ParticipantTestNotes,
    ParticipantTestSidecar,
    StoredParticipantTests,
    bootstrap_record,
)
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.repeats import Repeats
from bids_mcm.pipeline.store.statmaps import Hypothesis, StatWriter
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.stats.findings.measures import MEASURES, null_values
from bids_mcm.stats.inference.elements import MapLayout
from bids_mcm.stats.inference.testing import participant_test
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.plain import to_json


@dataclass(frozen=True)
class ParticipantTests(NamedStep[ParticipantTestNotes]):
    """The step that tests one participant's model weights in each voxel, and writes the statistical
    maps.
    """

    repeats: Repeats
    null_weight: float | None
    fdr: float
    user_mask: str | None
    analysis: str | None = None

    step = "tests"
    notes_type = ParticipantTestNotes

    @property
    def names(self) -> Names:
        """The names of the participant's files within this analysis."""
        return replace(self.repeats.names, analysis=self.analysis)

    @property
    def stored(self) -> StoredParticipantTests:
        """The finished tests, in the form that reports read."""
        return StoredParticipantTests(self.repeats, self.names, self.record)

    def _voxels(self) -> Array:
        """Mark the voxels to test. Repeats that were fitted together show white matter that the
        first alone can miss.
        """
        together = self.repeats.names.map("repeatvfiso")
        vfiso = (
            open_image(together).read()[..., 0]
            if self.repeats.pooled and together.exists()
            else None
        )
        return self.repeats.fits[0].test_mask(self.user_mask, vfiso)

    def inputs(self) -> Mapping[str, object]:
        """Return the test options and the mask's checksum, whose change outdates the tests."""
        first = self.repeats.fits[0]
        mask = (
            file_digest(first.run.user_file(self.user_mask))
            if self.user_mask
            else first.mask_digests["the segmentation"]
        )
        return {
            "null_weight": self.null_weight,
            "fdr": self.fdr,
            "the mask": [bool(self.user_mask), mask],
        }

    def parents(self) -> list[Record[BootstrapNotes]]:
        """Return the record of the participant's bootstrap. A change in it outdates the tests."""
        return [bootstrap_record(self.repeats)]

    def make(self, draft: Draft, job: Job) -> ParticipantTestNotes:
        """Test in each voxel whether the Akaike weight of 0, 1, ... fascicles exceeds its null
        value.

        The z-tests use the bootstrap's means and variances. ARD's mean fractions are tested too.
        """
        first = self.repeats.fits[0]
        names = self.repeats.names
        prefix = "repeat" if self.repeats.pooled else "boot"
        has_fractions = "vfmean" in first.notes.maps  # ARD's, which are tested too
        kinds = ["", "vf"] if has_fractions else [""]
        mean, variance = (
            np.concatenate(
                [open_image(names.map(prefix + kind + moment)).read() for kind in kinds], axis=-1
            )
            for moment in ("mean", "variance")
        )
        mask = self._voxels() & mean.any(axis=-1)
        slots = first.settings.max_fascicles
        tested = [MEASURES[f"w{n}"] for n in range(slots + 1)]
        if has_fractions:
            tested += [MEASURES[f"f{n}"] for n in range(1, slots + 1)]
        nulls = {each: each.null_of_mean(slots, self.null_weight) for each in tested}
        if not mask.any():
            raise DataError(
                "there is no voxel to test. Give a --mask that overlaps the fitted voxels."
            )
        source = bootstrap_record(self.repeats).notes().sidecar
        voxels = "--mask" if self.user_mask else "white matter"
        hypothesis = Hypothesis(
            fdr=self.fdr, alternative="greater", voxels=voxels, **null_values(nulls)
        )
        about = ParticipantTestSidecar(
            source.model, source.sources, source.bootstrap, hypothesis, source.sources[0]
        )
        writer = StatWriter(
            MapWriter(draft, first.grid, mask, to_json(about)),
            self.names.statistics,
            MapLayout(mask),
        )
        outcomes = {}
        for n, each in enumerate(tested):
            test = participant_test(
                mean[mask, n], variance[mask, n], nulls[each], each.least_spread
            )
            outcomes[each.name] = writer.test(each.name, test, self.fdr)
        return ParticipantTestNotes(about, outcomes)
