"""Bring runs to the group's space, many at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from bids_mcm.cohort.placing import Placed, place
from bids_mcm.core.arguments import floats
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.pipeline.participant.steps.lesions import read_lesion
from bids_mcm.pipeline.participant.steps.template_maps import TemplateMaps
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import Space
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.spatial.jacobians import jacobians
from bids_mcm.spatial.registration import Volume
from bids_mcm.spatial.warp import Sampler
from bids_mcm.tracts.lesions import Damage
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.compute.memory import needed_mb
from bids_mcm.utils.compute.ordered import over_runs
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import DataError

_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# A run in the group's space takes up to this many times the memory of its fit.
PLACED_RUN = 1.5


@dataclass(frozen=True)
class Transfer:
    """Carries values from a run's voxels to some of the group's.

    `jacobians` (voxels, 3, 3) are the warp's there, if there is a warp. `damage` has the share of
    each of those voxels that lies in the run's `own_damage`, scanned or not.
    """

    fit: StoredFit
    sampler: Sampler
    jacobians: Array | None
    own_damage: Damage
    damage: dict[str, Array]

    @classmethod
    def of(cls, fit: StoredFit, space: Space, voxels: Array) -> "Transfer":
        """Build the transfer from a run to the mask `voxels` (X, Y, Z) of the group's space."""
        if not space.template:
            damage = Damage(read_lesion(fit, None).in_run)
            shares = {name: floats(mask[voxels]) for name, mask in damage.masks.items()}
            return cls(fit, Sampler.on_one_grid(fit.mask(), voxels), None, damage, shares)
        maps = TemplateMaps(fit, space.template)
        warp = maps.warp()
        damage = maps.damage(warp)
        shares = {
            name: Volume(mask, fit.grid.affine).at(warp.points[voxels])
            for name, mask in damage.masks.items()
        }
        turns = jacobians(warp.points, space.grid.affine, voxels)
        return cls(fit, warp.sampler(voxels), turns, damage, shares)

    @property
    def damaged(self) -> Array:
        """The share of each of the group's voxels in any damage."""
        return np.maximum.reduce([np.zeros(len(self.sampler.scanned)), *self.damage.values()])

    def without(self, voxels: Array) -> "Transfer":
        """Return a copy that treats the marked template voxels, such as a lesion's, as
        not scanned.
        """
        scanned = self.sampler.scanned
        matrix = self.sampler.matrix
        return replace(self, sampler=Sampler(scanned & ~voxels, matrix[~voxels[scanned]]))

    def share(self, mask: Array) -> Array:
        """How much of each of the group's voxels lies in a mask on the run's grid; NaN where it was
        not scanned.
        """
        return self.sampler(mask[self.fit.mask()])

    def signal(self, voxels: Voxels) -> Placed:
        """Resample the run's diffusion signal to the template's voxels, and rotate its
        gradients.
        """
        fit = self.fit
        sigma = fit.rows("sigma", voxels.mask) if "sigma" in fit.notes.maps else None
        return place(
            voxels, self.sampler, self.jacobians, sigma, fit.parameters.noise_model != "gaussian"
        )


def records_in(space: Space, fit: StoredFit) -> list[Record[Any]]:
    """List the records of a run's fit and registration, on which its values in a template
    depend.
    """
    return [fit.record, *([TemplateMaps(fit, space.template).record] if space.template else [])]


def shared_space(fits: Sequence[StoredFit]) -> Space:
    """Return the space of runs that are --aligned, or raise DataError if their grids differ."""
    first = fits[0]
    if others := [fit.run.name for fit in fits if not fit.grid.matches(first.grid)]:
        raise DataError(
            f"--aligned needs one grid, but {', '.join(others)} differ(s) from {first.run.name}."
        )
    spaces = {fit.run.entities.get("space", "aligned") for fit in fits}
    return Space(spaces.pop() if len(spaces) == 1 else "aligned", first.grid)


def side_by_side(
    label: str,
    work: Callable[[_Item, Job], _Result],
    items: Sequence[_Item],
    fits: Sequence[StoredFit],
    job: Job,
) -> Iterator[_Result]:
    """Yield `work` for each item, running as many at a time as the cores and the memory allow.

    Each is assumed to hold the largest of the `fits` in memory.
    """
    sizes = (
        (
            int(np.prod(fit.grid.shape)),
            fit.notes.sidecar.input.voxels_fitted,
            len(fit.series.scheme),
        )
        for fit in fits
    )
    largest = PLACED_RUN * max(needed_mb(*each, job.runner.chunk) for each in sizes) if items else 1
    at_once = int(job.mem_mb // largest) if job.mem_mb else len(items)
    return over_runs(
        partial(_as_job, work, job.mem_mb, job.force), items, job.runner, at_once, label
    )


def _as_job(
    work: Callable[[_Item, Job], _Result],
    mem_mb: int | None,
    force: bool,
    item: _Item,
    runner: Runner,
) -> _Result:
    """Call `work` on one item with this runner's share of the threads.

    It can be sent to a cluster.
    """
    return work(item, Job(runner, mem_mb, force))


def update_each(
    label: str, steps: Sequence[Step[Any]], fits: Sequence[StoredFit], job: Job
) -> None:
    """Run each of the per-scan `steps` whose stored result is missing or outdated, in parallel."""
    due = [step for step in steps if job.force or step.staleness() or step.flaw(job)]
    list(side_by_side(label, _update, due, fits, job))


def _update(step: Step[Any], job: Job) -> bool:
    """Bring one processing step up to date. As a plain function, it can be sent to a cluster."""
    return step.update(job)
