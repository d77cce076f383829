"""participant --tracts: which of a run's own fascicles follow each tract, and the
tracts' values.
"""

import functools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mcm.analysis.atlas import Atlas
from bids_mcm.analysis.elements import Anatomy
from bids_mcm.analysis.measures import measure_run
from bids_mcm.base.errors import DataError
from bids_mcm.cohort.tracts import Bundle, find_tracts
from bids_mcm.core.compiler import floats
from bids_mcm.core.mixture import Array
from bids_mcm.design.variables import RunFacts
from bids_mcm.io.bundles import read_bundles
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.io.templates import Template
from bids_mcm.spatial.registration import Volume
from bids_mcm.steps.group.reference import TractsNotes, missing_tracts
from bids_mcm.steps.template_maps import TemplateMaps
from bids_mcm.store.fit import StoredFit, split_peaks
from bids_mcm.store.names import Names
from bids_mcm.store.records import Record
from bids_mcm.store.step import Job, NamedStep
from bids_mcm.store.value_tables import add_value_tables, run_values


@dataclass(frozen=True)
class RunTracts(NamedStep[TractsNotes]):
    """The bundles of `source` lie in the `template`'s space, or without one in the run's.

    `bundles` is their digest.
    """

    fit: StoredFit
    source: str
    bundles: str
    template: Template | None

    step = "tracts"
    notes_type = TractsNotes

    @property
    def names(self) -> Names:
        return self.fit.names

    def inputs(self) -> Mapping[str, object]:
        return {"the bundles": self.bundles} | self.fit.mask_digests

    def parents(self) -> list[Record[Any]]:
        return [
            self.fit.record,
            *([TemplateMaps(self.fit, self.template).record] if self.template else []),
        ]

    def make(self, draft: Draft, job: Job) -> TractsNotes:
        fit = self.fit
        mask = fit.mask()
        vf, directions = split_peaks(fit.rows("peaks", mask))
        is_white = fit.test_mask(None)[mask][np.nonzero(vf > 0)[0]]
        anatomy = Anatomy(mask, fit.grid.spacing, vf, directions, is_white)
        eligible = np.ones(len(is_white), bool)
        tracts = find_tracts(self._bundles_in_run(), mask, fit.grid.affine, directions, eligible)
        warnings = missing_tracts(tracts, self.source, f"the brain of {fit.run.name}")
        run = RunFacts(fit.run.name, fit.run.subject, fit.run.entities.get("ses", ""))
        atlas = Atlas(anatomy, tracts)
        found = (
            run_values(run, measure, values, atlas)
            for measure, values in measure_run(_OwnMaps(fit, anatomy)).items()
        )
        about = {"Sources": fit.notes.sidecar.sources}
        add_value_tables(draft, self.names.statistics, tracts, found, about)

        weights = np.zeros((len(tracts.names), len(vf)), np.float32)
        np.maximum.at(weights, (tracts.owners, anatomy.voxel_of[tracts.members]), tracts.weights)
        fields = {
            "Description": (
                "One volume for each tract: the weight, up to 1, of the fascicle that follows it "
                "there."
            ),
            "Units": "1",
            "Tracts": list(tracts.names),
            "OrientationEncoding": {"Type": "scalar"},
        }
        MapWriter(draft, fit.grid, mask, about).described(self.names.tracts, weights.T, fields)
        return TractsNotes(warnings)

    def _bundles_in_run(self) -> dict[str, Bundle]:
        bundles = _bundles(self.source, self.bundles)
        if not self.template:
            return bundles
        maps = TemplateMaps(self.fit, self.template)
        if maps.record.notes().registration.failed:
            raise DataError(
                f"its registration to {self.template.name} failed, so its tracts cannot be named."
            )
        field = [
            Volume(floats(each), self.template.grid.affine)
            for each in np.moveaxis(maps.warp().points, -1, 0)
        ]

        def carried(points: Array) -> Array:
            return np.column_stack([each.at(points, mode="nearest") for each in field])

        def in_run(bundle: Bundle) -> Bundle:
            # Points beyond the template's grid have no place in the run.
            points = np.where(
                field[0].in_view(bundle.points)[:, None], carried(bundle.points), np.float32(1e6)
            )
            steps = carried(bundle.points + bundle.tangents) - carried(
                bundle.points - bundle.tangents
            )
            return Bundle(
                points,
                steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-9),
                bundle.places,
            )

        return {name: in_run(bundle) for name, bundle in bundles.items()}


@functools.lru_cache(maxsize=1)
def _bundles(source: str, _digest: str) -> dict[str, Bundle]:
    return read_bundles(source)


@dataclass(frozen=True)
class _OwnMaps:
    fit: StoredFit
    anatomy: Anatomy

    def map(self, name: str) -> Any:
        if name == "lesion":
            lesion = self.fit.lesion()
            return None if lesion is None else lesion[self.anatomy.voxels]
        return self.fit.rows(name, self.anatomy.voxels) if name in self.fit.notes.maps else None

    def fractions(self) -> Array:
        return self.anatomy.typical

    def log_cross_sections(self) -> None:
        return None
