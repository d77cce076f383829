"""The people who are compared in one space, and the voxels in which they can be."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bids_mcm.compute.memory import needed_mb
from bids_mcm.compute.ordered import in_order
from bids_mcm.compute.runner import Runner
from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.inference.testing import FEWEST_PARTICIPANTS
from bids_mcm.io.images import open_image, read_mask
from bids_mcm.steps.group.space import Space
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.names import StatNames, group_names
from bids_mcm.store.step import Job, Step

People = Mapping[str, Sequence[StoredFit]]
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")
# A run in the group's space takes up to this many times the memory of its fit.
PLACED_RUN = 1.5


@dataclass(frozen=True)
class Cohort:
    """Each person counts once, however many runs they have."""

    space: Space
    people: People
    coverage: Array  # on the grid: how many people were scanned there
    votes: Array  # for how many of them it is white matter, or within --mask

    @property
    def fits(self) -> list[StoredFit]:
        return runs_of(self.people)

    @property
    def names(self) -> StatNames:
        return group_names(self.fits[0].names, self.space.name)

    def mask(self, least_share: float) -> Array:
        """The voxels that half of the people cover, and that `least_share` of those vote for. It is blind to group."""
        enough = self.coverage >= max(len(self.people) / 2, min(FEWEST_PARTICIPANTS, len(self.people)))
        mask = enough & (self.votes >= least_share * self.coverage)
        if not mask.any():
            raise DataError(f"No voxel in {self.space.name} is white matter, or in --mask, in enough participants.")
        return np.asarray(mask)


def by_participant(fits: Sequence[StoredFit]) -> People:
    people: dict[str, list[StoredFit]] = {}
    for fit in fits:
        people.setdefault(fit.run.subject, []).append(fit)
    return people


def runs_of(people: People) -> list[StoredFit]:
    return [fit for runs in people.values() for fit in runs]


def gather(space: Space, people: People, user_mask: str | None, job: Job) -> Cohort:
    in_template = space.holds(user_mask)
    if space.template and user_mask and not in_template and len(people) > 1:
        _check_mask_of_runs(user_mask, space, people)
    coverage, votes = np.zeros((2, *space.grid.shape), np.float32)
    ballot = partial(_vote, space, None if in_template else user_mask)
    for covered, vote in side_by_side("Finding white matter", ballot, list(people.values()), runs_of(people), job):
        coverage += covered
        votes += vote
    if in_template:
        votes = coverage * read_mask(Path(str(user_mask)), space.grid)
    return Cohort(space, people, coverage, votes)


def _vote(space: Space, user_mask: str | None, runs: Sequence[StoredFit], job: Job) -> tuple[Array, Array]:
    """Where a person was scanned, and how far it is white matter in any of their runs: a later one may lose it."""
    covered = np.any([space.covered(fit) for fit in runs], axis=0)
    return covered, covered * np.max([space.test_share(fit, user_mask) for fit in runs], axis=0).astype(np.float32)


def _check_mask_of_runs(user_mask: str, space: Space, people: People) -> None:
    """One file for heads that lie differently would select other anatomy in each."""
    if "{" in user_mask:
        return
    grid = open_image(Path(user_mask)).grid
    if not all(grid.matches(fit.grid) for fit in runs_of(people)):
        raise DataError(
            f"{user_mask} is on neither the template's grid nor the runs'. If it lies in the template's space, put "
            f"space-{space.name} in its name. For a mask of each participant, put {{subject}} in the path."
        )


def side_by_side(
    label: str, work: Callable[[_Item, Job], _Result], items: Sequence[_Item], fits: Sequence[StoredFit], job: Job
) -> Iterator[_Result]:
    """`work` for each item, on as many at a time as the cores allow, and as memory does if each holds one of `fits`."""
    sizes = (
        (int(np.prod(fit.grid.shape)), fit.notes.sidecar.input.voxels_fitted, len(fit.series.scheme)) for fit in fits
    )
    largest = PLACED_RUN * max(needed_mb(*each, job.runner.chunk) for each in sizes)
    at_once = max(int(job.mem_mb // largest), 1) if job.mem_mb else len(items)
    return in_order(label, partial(_as_job, work, job.mem_mb, job.force), items, job.runner, at_once)


def _as_job(
    work: Callable[[_Item, Job], _Result], mem_mb: int | None, force: bool, item: _Item, runner: Runner
) -> _Result:
    return work(item, Job(runner, mem_mb, force))


def update_each(label: str, steps: Sequence[Step[Any]], fits: Sequence[StoredFit], job: Job) -> None:
    """Bring one step for each run up to date."""
    if stale := [step for step in steps if job.force or step.staleness()]:
        list(side_by_side(label, _update, stale, fits, job))


def _update(step: Step[Any], job: Job) -> bool:
    return step.update(job)
