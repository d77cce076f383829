"""Measure the named tracts in one scan, for --tracts at the participant level."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
from scipy import sparse

from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.participant.steps.bundle_checks import doubts_about
from bids_mcm.pipeline.participant.steps.placement import Placement
from bids_mcm.pipeline.participant.steps.streamlines import RunStreamlines
from bids_mcm.pipeline.store.fit import split_peaks
from bids_mcm.pipeline.store.lesion_file import note_lesion_file
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.run_tracts import OUTCOMES, Course, RunTractsNotes
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.pipeline.store.user_maps import stored_maps
from bids_mcm.pipeline.store.value_tables import (
    RunValues,
    add_value_tables,
    damage_values,
    figure_values,
    run_values,
)
from bids_mcm.stats.design.variables import RunFacts
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.elements import Anatomy
from bids_mcm.stats.findings.measures import MEASURES, measure_run
from bids_mcm.tracts.bundles import Tracts
from bids_mcm.tracts.lesion_overlap import hit_tracts
from bids_mcm.tracts.lesions import millilitres
from bids_mcm.tracts.resolution import unresolved_tracts
from bids_mcm.tracts.weights import TractWeighting
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.settings import HCP1065

# A lost fascicle counts in all white matter if it has this weight in some tract.
_WHITE_WEIGHT = 0.2


@dataclass(frozen=True)
class RunTracts(NamedStep[RunTractsNotes]):
    """The step that assigns a run's fascicles to tracts, and writes the tracts' weights
    and values.
    """

    placement: Placement

    step = "tracts"
    notes_type = RunTractsNotes
    algorithm = 4

    @property
    def names(self) -> Names:
        """The object that builds the BIDS paths of this run's output files."""
        return self.placement.fit.names

    @property
    def _streamlines(self) -> RunStreamlines | None:
        """The step that tracked these bundles in this run, if its streamlines are stored,
        or None.
        """
        step = RunStreamlines(self.placement, random_seed=0)
        return step if step.is_of_these_bundles() else None

    def inputs(self) -> Mapping[str, object]:
        """Return the checksums of the atlas bundles and masks, whose change outdates the tables."""
        return self.placement.inputs

    def parents(self) -> list[Record[Any]]:
        """Return the records of the fit and of any warp, streamlines and --maps.

        A change in them outdates the tables.
        """
        streamlines = self._streamlines
        maps = [each.record for each in stored_maps(self.names)]
        return [*self.placement.parents, *([streamlines.record] if streamlines else []), *maps]

    def make(self, draft: Draft, job: Job) -> RunTractsNotes:
        """Assign the run's own fascicles to tracts, and measure each tract and the damage to it."""
        placement = self.placement
        fit = placement.fit
        own = _OwnMaps(placement)
        tracts = own.tracts
        place = f"the brain of {fit.run.name}"
        warnings = doubts_about(tracts, placement.bundles, own.weighting, placement.source, place)
        warnings += [
            text for each in stored_maps(self.names) for text in each.record.notes().warnings
        ]
        warnings += [each.message for each in placement.lesion_notices]
        is_cut_off = placement.cut_off
        is_unresolved = unresolved_tracts(tracts.names, fit.grid.spacing)
        volumes = {
            name: millilitres(mask, fit.grid.spacing)
            for name, mask in placement.damage.masks.items()
        }
        courses = self._streamlines.record.notes().found if self._streamlines else None

        run = RunFacts(fit.run.name, fit.run.subject, fit.run.entities.get("ses", ""))
        atlas = Atlas(own.anatomy, tracts)
        is_damaged = placement.damaged[own.voxels]
        given = {
            MEASURES[each.name]: each.on_scan(fit.mask())[own.voxels]
            for each in stored_maps(self.names)
        }
        found = [
            run_values(run, measure, values, atlas, left_out=is_cut_off & measure.can_be_tested)
            for measure, values in (measure_run(own) | given).items()
        ]
        found += damage_values(run, tracts, volumes, is_damaged)
        if courses is not None:
            found += _course_values(
                run, tracts, courses, is_cut_off, has_damage=bool(is_damaged.any())
            )
        found = [replace(each, doubtful=placement.doubtful) for each in found]
        about = {"Sources": fit.notes.sidecar.sources}
        add_value_tables(draft, self.names.statistics, tracts, found, is_unresolved, about)
        self._write_weights(draft, own, about)
        return RunTractsNotes(
            warnings,
            placement.source == HCP1065,
            volumes,
            hit_tracts(tracts, own.anatomy.voxel_of, is_damaged),
            tuple(np.array(tracts.names)[is_cut_off & ~is_unresolved].tolist()),
            courses,
            tuple(compress(tracts.names, () if placement.doubtful is None else placement.doubtful)),
            note_lesion_file(fit),
            tuple(compress(tracts.names, is_unresolved)),
            _outcomes(tracts, is_unresolved, is_cut_off, courses),
        )

    def _write_weights(self, draft: Draft, own: "_OwnMaps", about: Mapping[str, Any]) -> None:
        """Write an image with one volume for each tract, holding that tract's weight in
        each voxel.
        """
        tracts = own.tracts
        # Of a voxel's fascicles, the one with the largest weight stands for it. Their entries
        # adjoin.
        voxels = own.anatomy.voxel_of[tracts.members]
        is_new = (np.diff(voxels, prepend=-1) != 0) | (np.diff(tracts.owners, prepend=-1) != 0)
        firsts = np.flatnonzero(is_new)
        largest = np.maximum.reduceat(tracts.weights, firsts)
        shape = int(own.voxels.sum()), len(tracts.names)
        weights = sparse.csc_array((largest, (voxels[firsts], tracts.owners[firsts])), shape)
        fields = {
            "Description": (
                "One volume for each tract: the weight, up to 1, of the fascicle that follows it "
                "there. In a lesion or cavity, that is the weight of the fascicle that is expected."
            ),
            "Units": "1",
            "Tracts": list(tracts.names),
            "OrientationEncoding": {"Type": "scalar"},
        }
        writer = MapWriter(draft, self.placement.fit.grid, own.voxels, about)
        writer.described(self.names.tracts, weights, fields)


def _course_values(
    run: RunFacts,
    tracts: Tracts,
    courses: Mapping[str, Course],
    is_cut_off: Array,
    has_damage: bool,
) -> Iterator[RunValues]:
    """Yield the volume, length and distance from any lesion of each tracked bundle, for the tables.

    A tract that the field of view cuts off gets no volume and no length.
    """
    for figure in ("volume", "length", "distance") if has_damage else ("volume", "length"):
        values = np.array(
            [getattr(courses.get(name), figure, np.nan) for name in tracts.names], float
        )
        if figure != "distance":  # A part of a tract has neither its volume nor its length.
            values[is_cut_off] = np.nan
        yield figure_values(run, figure, values)


def _outcomes(
    tracts: Tracts, is_unresolved: Array, is_cut_off: Array, courses: Mapping[str, Course] | None
) -> dict[str, int]:
    """Count a run's tracts by what became of them, such as too thin, out of view or tracked.

    Each counts under the first of `OUTCOMES` that applies.
    """
    is_followed = np.isin(tracts.names, list(courses or ()))
    applies = [
        is_unresolved,
        is_cut_off,
        tracts.by_tract.sum(axis=1) == 0,
        ~is_followed & (courses is not None),
        is_followed,
        np.ones_like(is_followed),
    ]
    counts = np.bincount(np.argmax(applies, axis=0), minlength=len(OUTCOMES))
    return {name: int(count) for name, count in zip(OUTCOMES, counts, strict=True) if count}


@dataclass(frozen=True)
class _OwnMaps:
    """One run's fitted maps on its own grid, in the form from which tracts are measured
    (`RunMaps`).

    A damaged voxel has one more fascicle, whose fraction is 0. It stands for those that are gone.
    """

    placement: Placement

    @cached_property
    def _fitted(self) -> Array:
        """The mask (X, Y, Z) of the voxels that were fitted."""
        return self.placement.fit.mask()

    @cached_property
    def voxels(self) -> Array:
        """The mask (X, Y, Z) of the voxels that are measured: those fitted, and any lesion or
        cavity.
        """
        return np.asarray(self._fitted | self.placement.damaged)

    @cached_property
    def _peaks(self) -> tuple[Array, Array]:
        """The fascicles' fractions (voxels, L) and unit directions (voxels, L, 3)."""
        return split_peaks(self.placement.fit.rows("peaks", self.voxels))

    @cached_property
    def weighting(self) -> TractWeighting:
        """The object that assigns this run's fascicles to atlas bundles."""
        placement = self.placement
        damaged = placement.damaged[self.voxels]
        return TractWeighting(self.voxels, placement.fit.grid.affine, self._peaks[1], damaged)

    @cached_property
    def tracts(self) -> Tracts:
        """The weight of each of this run's fascicles in each named tract."""
        return self.weighting.tracts(self.placement.bundles)

    @cached_property
    def anatomy(self) -> Anatomy:
        """The run's voxels and fascicles, with those marked that count as all white matter.

        The placeholder for a lesion's lost fibres counts if some tract is expected there.
        """
        fit = self.placement.fit
        present = self.weighting.present
        voxel_of, slot_of = np.nonzero(present)
        is_white = fit.test_mask(None)[self.voxels][voxel_of]
        is_expected = np.zeros(len(voxel_of), bool)
        is_expected[self.tracts.members[self.tracts.weights >= _WHITE_WEIGHT]] = True
        is_gone = slot_of == present.shape[1] - 1
        is_white[is_gone] = is_expected[is_gone]
        directions = np.pad(self._peaks[1], [(0, 0), (0, 1), (0, 0)])
        # One run has no typical fractions: all of its fascicles are measured, and weigh alike.
        return Anatomy(
            self.voxels, fit.grid.spacing, present.astype(np.float32), directions, is_white
        )

    def map(self, name: str) -> Any:
        """Return a fitted map or a damage mask in the measured voxels, or None if there is no such
        map.

        A map is NaN in damaged voxels that were not fitted.
        """
        fit = self.placement.fit
        masks = self.placement.damage.masks
        if name in masks:
            return masks[name][self.voxels]
        if name not in fit.notes.maps:
            return None
        rows = fit.rows(name, self.voxels).astype(np.float32)
        rows[~self._fitted[self.voxels]] = np.nan
        return rows

    def fractions(self) -> Array:
        """Return each fascicle's fraction, with 0 for the placeholders of fibres lost to
        a lesion.
        """
        return np.pad(self._peaks[0], [(0, 0), (0, 1)])[self.weighting.present]

    def log_cross_sections(self) -> None:
        """Return None, because fibre cross-sections are only measured against a study's
        template.
        """
