"""The cohort's own fascicles, from the pooled signal, and each run's fractions along them."""

import logging
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.io.images import open_image
from bids_mcm.plain import Plain, to_json
from bids_mcm.spatial.fascicles import find_fascicles
from bids_mcm.spatial.fractions import fit_fractions
from bids_mcm.spatial.kernel import Kernel
from bids_mcm.spatial.placing import Placed, place
from bids_mcm.spatial.pooling import Pool, contribution
from bids_mcm.steps.group.cohort import Cohort, side_by_side
from bids_mcm.steps.group.space import Space
from bids_mcm.store.fit import StoredFit, split_peaks
from bids_mcm.store.names import StatNames
from bids_mcm.store.records import Record
from bids_mcm.store.step import Job, Step

log = logging.getLogger(__name__)


class FasciclesSidecar(Plain, frozen=True):
    participants: list[str]
    sources: list[str]
    kernel: Kernel


class FasciclesNotes(Plain, frozen=True):
    sidecar: FasciclesSidecar
    counts: list[int]  # how many voxels have 0, 1, ... fascicles


def fascicles_record(names: StatNames) -> Record[FasciclesNotes]:
    return Record(names.root, names.record("fascicles"), FasciclesNotes)


def read_fascicles(names: StatNames, mask: Array) -> tuple[Array, Array]:
    """The cohort's fractions (voxels, L) and directions (voxels, L, 3) in the voxels of a mask."""
    return split_peaks(open_image(names.map("peaks")).read_rows(mask))


def read_nodes(names: StatNames) -> Array:
    """The voxels in which the cohort's fascicles were sought."""
    return np.asarray(open_image(names.map("weights")).read().any(axis=-1))


@dataclass(frozen=True)
class CohortFascicles(Step[FasciclesNotes]):
    cohort: Cohort

    title = "fascicles of the cohort"

    @property
    def record(self) -> Record[FasciclesNotes]:
        return fascicles_record(self.cohort.names)

    @property
    def lock(self) -> Path:
        return self.cohort.names.lock

    def inputs(self) -> Mapping[str, object]:
        return {"the runs": [fit.run.name for fit in self.cohort.fits]}

    def parents(self) -> list[Record[Any]]:
        return [record for fit in self.cohort.fits for record in self.cohort.space.records(fit)]

    def make(self, draft: Draft, job: Job) -> FasciclesNotes:
        cohort, space, fits = self.cohort, self.cohort.space, self.cohort.fits
        nodes = (cohort.coverage > 0) & (space.template.mask if space.template else True)
        pool, shares = Pool.empty(int(nodes.sum())), [(fit, 1 / len(cohort.people[fit.run.subject])) for fit in fits]
        for part in side_by_side("Pooling the runs", partial(_contribute, space, nodes), shares, fits, job):
            pool.add(part)
        slots = fits[0].settings.max_fascicles
        found = find_fascicles(pool, slots, job.runner)
        sources = [uri for fit in fits for uri in fit.notes.sidecar.sources]
        about = FasciclesSidecar([f"sub-{label}" for label in cohort.people], sources, found.kernel)
        writer = MapWriter(draft, space.grid, nodes, to_json(about))
        peaks = (found.directions * found.vf[..., None]).reshape(len(found.vf), -1)
        for name, rows in {"peaks": peaks, "count": found.count, "vf": found.vf, "weights": found.weights}.items():
            writer.parameter(cohort.names.map(name), name, rows)
        return FasciclesNotes(about, np.bincount(found.count, minlength=slots + 1).tolist())


def _contribute(space: Space, nodes: Array, share: tuple[StoredFit, float], job: Job) -> Pool:
    fit, weight = share
    return contribution(_placed(fit, space, nodes, job), weight)


def _placed(fit: StoredFit, space: Space, nodes: Array, job: Job) -> Placed:
    voxels, warp = fit.scan(job).voxels, space.warp(fit)
    return place(
        voxels,
        nodes,
        sigma=fit.rows("sigma", voxels.mask) if "sigma" in fit.notes.maps else None,
        magnitude=fit.parameters.noise_model != "gaussian",
        affine=fit.grid.affine,
        points=warp.points if warp else None,
        grid_affine=space.grid.affine,
    )


class FractionsNotes(Plain, frozen=True):
    error: float | None  # the median fit error where the cohort has a fascicle, as a share of S0


@dataclass(frozen=True)
class RunFractions(Step[FractionsNotes]):
    """`cohort` names the cohort's files."""

    fit: StoredFit
    space: Space
    cohort: StatNames

    @property
    def record(self) -> Record[FractionsNotes]:
        return Record(self.fit.names.root, self.fit.names.record(f"fractionsIn{self.space.name}"), FractionsNotes)

    @property
    def lock(self) -> Path:
        return self.fit.names.lock

    def path(self, name: str = "vf") -> Path:
        return self.fit.names.in_cohort(self.space.name).map(f"cohort{name}")

    def parents(self) -> list[Record[Any]]:
        return [*self.space.records(self.fit), fascicles_record(self.cohort)]

    def make(self, draft: Draft, job: Job) -> FractionsNotes:
        nodes, pooled = read_nodes(self.cohort), fascicles_record(self.cohort).notes().sidecar
        cohort_vf, directions = read_fascicles(self.cohort, nodes)
        try:
            found = fit_fractions(_placed(self.fit, self.space, nodes, job), directions, cohort_vf, pooled.kernel)
        except DataError as error:
            raise DataError(f"{self.fit.run.name} has no fractions along the cohort's fascicles: {error}.") from None
        fascicles = f"bids::{self.cohort.map('peaks').relative_to(self.cohort.root).as_posix()}"
        about = {"Sources": [*self.fit.notes.sidecar.sources, fascicles], "Participants": pooled.participants}
        writer = MapWriter(draft, self.space.grid, nodes, to_json(about | {"Kernel": pooled.kernel}))
        writer.parameter(self.path("vf"), "cohortvf", found.vf)
        writer.parameter(self.path("error"), "cohorterror", np.nan_to_num(found.error))
        errors = found.error[cohort_vf.any(axis=1) & np.isfinite(found.error)]
        return FractionsNotes(float(np.median(errors)) if len(errors) else None)
