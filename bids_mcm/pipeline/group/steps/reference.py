"""Build a study's fascicle template (the reference) or copy it, and assign its fascicles
to tracts.
"""

import logging
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.cohort.fascicles import Fascicles, find_fascicles
from bids_mcm.cohort.placing import Placed
from bids_mcm.cohort.pooling import Pool
from bids_mcm.fitting.calibration import Calibration
from bids_mcm.io.bundles import read_bundles
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.group.steps.runs import Transfer, records_in, side_by_side
from bids_mcm.pipeline.participant.steps.bundle_checks import TractsNotes, doubts_about
from bids_mcm.pipeline.store import reference as stored
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import About, Reference, Space
from bids_mcm.pipeline.store.registration import methods_used
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.tracts.weights import TractWeighting
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain, to_json
from bids_mcm.utils.settings import HCP1065

log = logging.getLogger(__name__)


class ReferenceNotes(Plain, frozen=True):
    """What the record of a fascicle template keeps: its voxels by fascicle count, and its
    checksum.
    """

    counts: list[int]  # how many voxels have 0, 1, ... fascicles
    digest: str = ""


def reference_record(names: StatNames) -> Record[ReferenceNotes]:
    """Return the JSON record of a study's fascicle template, whether it was built or copied."""
    return Record(names.root, names.record(PooledReference.step), ReferenceNotes)


@dataclass(frozen=True)
class PooledReference(NamedStep[ReferenceNotes]):
    """The step that pools the runs' signals, and finds the cohort's fascicles in them.

    Pooling is blind to group. Each person counts once, and without their lesion.
    """

    names: StatNames
    space: Space
    fits: Sequence[StoredFit]
    calibrations: tuple[Calibration, ...]

    step = "fascicles"
    notes_type = ReferenceNotes
    title = "reference"
    algorithm = 2

    def inputs(self) -> Mapping[str, object]:
        """Return the runs and the priors, whose change outdates the fascicle template."""
        runs = {
            fit.run.name: [
                fit.mask_digests,
                [each.identity for each in records_in(self.space, fit)],
            ]
            for fit in self.fits
        }
        return {"the runs": digest(runs), "the calibration": self.calibrations}

    def flaw(self, job: Job) -> str | None:
        """Say why the stored fascicle template is damaged and must be rebuilt, or return None."""
        return stored.damage_of(stored.read_reference, self.names.other("reference"))

    def make(self, draft: Draft, job: Job) -> ReferenceNotes:
        """Pool the runs' signals with equal weight for each person, and find the fascicles in the
        pool.
        """
        space = self.space
        fits = self.fits
        runs_of = Counter(fit.run.subject for fit in self.fits)
        voxels = space.template.mask.copy() if space.template else np.zeros(space.grid.shape, bool)
        for fit in () if space.template else fits:
            voxels |= fit.mask()
        pool = Pool.empty(int(voxels.sum()))
        white = np.zeros(voxels.sum(), np.float32)
        placed = side_by_side(
            "Pooling the runs", partial(_healthy_part, space, voxels), fits, fits, job
        )
        for (run, own_white), fit in zip(placed, fits, strict=True):
            pool.add(run, 1 / runs_of[fit.run.subject])
            white += own_white / runs_of[fit.run.subject]
        found = find_fascicles(pool, fits[0].settings.max_fascicles, job.runner)
        # Where all who were scanned have a lesion there is no fascicle, but the other measures are
        # still taken.
        kept = (
            pool.coverage > 0
            if space.template and not any(fit.lesion_file for fit in fits)
            else np.ones(len(white), bool)
        )
        voxels[voxels] = kept
        about = About(
            space.name,
            fits[0].names.model,
            fits[0].made_from.settings,
            len(runs_of),
            found.kernel,
            self.calibrations,
            registration=methods_used(fits, space.template),
        )
        found = Fascicles(found.directions[kept], found.vf[kept], found.weights[kept], found.kernel)
        reference = Reference(
            about, space, voxels, found, (white / np.maximum(pool.coverage, 1e-6))[kept]
        )
        about = stored.add_reference(draft, self.names.other("reference"), reference)
        sources = [uri for fit in fits for uri in fit.notes.sidecar.sources]
        counts = _write_maps(
            draft,
            self.names,
            reference,
            {"Participants": [f"sub-{label}" for label in runs_of], "Sources": sources},
        )
        return ReferenceNotes(counts, about.digest)


def _healthy_part(space: Space, voxels: Array, fit: StoredFit, job: Job) -> tuple[Placed, Array]:
    """Resample a run's signal and white-matter mask to the template, leaving out any lesion or
    cavity.

    These are its contribution to the study's fascicle template.
    """
    transfer = Transfer.of(fit, space, voxels)
    if transfer.damage:
        transfer = transfer.without(transfer.damaged > 0)
    run = transfer.signal(fit.scan(job).voxels)
    return run, np.nan_to_num(transfer.share(fit.test_mask(None))) * run.scanned


def _write_maps(
    draft: Draft, names: StatNames, reference: Reference, about: Mapping[str, object]
) -> list[int]:
    """Stage the fascicle template's maps of peaks, counts, fractions and weights.

    Return how many voxels have 0, 1, ... fascicles.
    """
    found = reference.fascicles
    writer = MapWriter(
        draft, reference.space.grid, reference.voxels, to_json({**about, "Kernel": found.kernel})
    )
    peaks = (found.directions * found.vf[..., None]).reshape(len(found.vf), -1)
    for name, rows in {
        "peaks": peaks,
        "count": found.count,
        "vf": found.vf,
        "weights": found.weights,
    }.items():
        writer.parameter(names.map(name), name, rows)
    return np.bincount(found.count, minlength=found.vf.shape[1] + 1).tolist()


@dataclass(frozen=True)
class CopiedReference(NamedStep[ReferenceNotes]):
    """The step that copies the reference of --reference into the output folder."""

    names: StatNames
    source: Path

    step = "fascicles"
    notes_type = ReferenceNotes
    title = "reference"
    algorithm = 2

    def inputs(self) -> Mapping[str, object]:
        """Return the checksum of the template in --reference, whose change outdates its copy."""
        return {"the reference": stored.read_about(self.source).digest}

    def update(self, job: Job) -> bool:
        """Copy the fascicle template of --reference, unless an identical one is already here.

        Keeping it means that nothing measured along it becomes outdated.
        """
        if not (self.record.damage() or self.flaw(job)):
            is_here = self.record.notes().digest == stored.read_about(self.source).digest
            if is_here:
                return False
        return super().update(job)

    def flaw(self, job: Job) -> str | None:
        """Say why the stored fascicle template is damaged and must be copied again, or
        return None.
        """
        return stored.damage_of(stored.read_reference, self.names.other("reference"))

    def make(self, draft: Draft, job: Job) -> ReferenceNotes:
        """Copy the given reference into the output folder, and write its maps."""
        reference = stored.read_reference(self.source)
        stored.copy_files(
            draft,
            self.source,
            self.names.other("reference"),
            [*reference.about.checksums, stored.DESCRIPTION],
        )
        return ReferenceNotes(_write_maps(draft, self.names, reference, {}), reference.about.digest)


@dataclass(frozen=True)
class ReferenceTracts(NamedStep[TractsNotes]):
    """The step that assigns the fascicles of the `study`'s template to named tracts.

    `names` are the study's file names, or an analysis's own. `source` is the value of --tracts, or
    a reference that has the tracts already. `bundles` is their digest.
    """

    study: StatNames
    source: str | Path
    bundles: str
    names: StatNames

    step = "tracts"
    notes_type = TractsNotes
    algorithm = 2

    @property
    def folder(self) -> Path:
        """Where the tracts are stored: with the reference, or in a named analysis's own folder."""
        return self.names.other("bundles" if self.names.analysis else "reference")

    def inputs(self) -> Mapping[str, object]:
        """Return the checksum of the atlas bundles, whose change outdates the tract labels."""
        return {"the bundles": self.bundles}

    def parents(self) -> list[Record[Any]]:
        """Return the record of the fascicle template. A change in it outdates its tract labels."""
        return [reference_record(self.study)]

    def flaw(self, job: Job) -> str | None:
        """Say why the template's stored tracts are damaged and must be remade, or return None."""
        return stored.damage_of(stored.about_tracts, self.folder)

    def make(self, draft: Draft, job: Job) -> TractsNotes:
        """Assign the template's fascicles to the atlas bundles, or copy the tracts of
        --reference.
        """
        if isinstance(self.source, Path):
            files = [stored.TRACT_ARRAYS, stored.TRACT_DESCRIPTION]
            stored.copy_files(draft, self.source, self.folder, files)
            return TractsNotes([])
        reference = stored.read_reference(self.study.other("reference"))
        bundles = read_bundles(self.source)
        weighting = TractWeighting(
            reference.voxels, reference.space.grid.affine, reference.directions
        )
        tracts = weighting.tracts(bundles, reference.large)
        place = f"the space {reference.space.name}"
        warnings = doubts_about(tracts, bundles, weighting, self.source, place)
        if empty := np.count_nonzero(tracts.by_tract.sum(axis=1) == 0):
            log.info("%d of the %d tracts have no fascicle, and are n/a.", empty, len(bundles))
        stored.add_tracts(draft, self.folder, tracts, self.bundles, self.source == HCP1065)
        return TractsNotes(warnings)


def stored_bundles_digest(names: StatNames) -> str | None:
    """Return the checksum of the atlas bundles behind a study's tracts, or None if it has none."""
    entry = Record(names.root, names.record(ReferenceTracts.step), Plain).entry()
    return str(entry.made_from["the bundles"]) if entry else None
