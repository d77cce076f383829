"""The cohort: each participant counts once, in one space, in the voxels that enough of them cover."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.inference.design import Design
from bids_mcm.inference.testing import FEWEST_PARTICIPANTS, cohort_test
from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image, read_labels, read_mask
from bids_mcm.io.tables import add_table
from bids_mcm.journal import journal
from bids_mcm.plain import Plain, to_json
from bids_mcm.settings import Options
from bids_mcm.steps.cohort_checks import warn_of_protocols
from bids_mcm.steps.group_space import Space
from bids_mcm.steps.measures import has_fractions, null_values, quantities
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.fit_record import FitNotes
from bids_mcm.store.names import StatNames, group_names
from bids_mcm.store.records import Record
from bids_mcm.store.statmaps import Hypothesis, Outcome, write_effect, write_test
from bids_mcm.store.step import Job, Step

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Cohort:
    space: Space
    people: Mapping[str, Sequence[StoredFit]]
    mask: Array
    weights: Array  # (quantities, voxels of the mask, participants); NaN where one has no fit
    regions: list[dict[str, Any]]


def gather(space: Space, people: Mapping[str, Sequence[StoredFit]], options: Options) -> Cohort:
    """Two passes, so that only the tested voxels of all participants are ever in memory together."""
    in_template = space.holds(options.read.mask)
    if space.template and options.read.mask and not in_template and len(people) > 1:
        _check_mask_of_runs(options.read.mask, space, people)
    atlas = _read_atlas(options.atlas, space.grid) if options.atlas else None
    coverage, votes, regions = np.zeros(space.grid.shape), np.zeros(space.grid.shape), []
    for label, runs in people.items():
        names = [each.name for each in quantities(runs[0], options.null_weight)]
        weights, fitted = _person(space, runs)
        covered = fitted > 0
        coverage += covered
        if not in_template:
            shares = sum(space.test_share(fit, options.read.mask) for fit in runs)
            votes += covered * shares / np.maximum(fitted, 1)
        if atlas is not None:
            regions += _by_region(f"sub-{label}", names, weights[covered & (atlas > 0)], atlas[covered & (atlas > 0)])
    wanted = read_mask(Path(str(options.read.mask)), space.grid) if in_template else votes >= 0.5 * coverage
    mask = wanted & (coverage >= max(len(people) / 2, min(FEWEST_PARTICIPANTS, len(people))))
    if not mask.any():
        raise DataError(f"No voxel in {space.name} is white matter, or in --mask, in half of the participants.")
    table = np.empty((weights.shape[-1], int(mask.sum()), len(people)), np.float32)
    for column, runs in enumerate(people.values()):
        table[..., column] = _person(space, runs)[0][mask].T
    return Cohort(space, people, mask, table, regions)


def _check_mask_of_runs(user_mask: str, space: Space, people: Mapping[str, Sequence[StoredFit]]) -> None:
    """One file for heads that lie differently would select other anatomy in each."""
    if "{" in user_mask:
        return
    grid = open_image(Path(user_mask)).grid
    if not all(grid.matches(fit.grid) for runs in people.values() for fit in runs):
        raise DataError(
            f"{user_mask} is on neither the template's grid nor the runs'. If it lies in the template's space, put "
            f"space-{space.name} in its name. For a mask of each participant, put {{subject}} in the path."
        )


def _read_atlas(path: Path, grid: Grid) -> Array:
    labels = read_labels(path, grid)
    if np.abs(labels - labels.round()).max() > 0.05:
        raise DataError(f"The labels of {path} must be whole numbers. Resample an atlas by nearest neighbour only.")
    return labels.round().astype(int)


def _person(space: Space, runs: Sequence[StoredFit]) -> tuple[Array, Array]:
    """The mean over one person's runs, and how many have a fit in each voxel: there, a run's weights sum to 1."""
    maps = ("weights", "vfmean") if has_fractions(runs[0]) else ("weights",)
    total = np.asarray(sum(np.concatenate([space.map(fit, name) for name in maps], axis=-1) for fit in runs))
    count = np.asarray(sum(np.moveaxis(total, -1, 0)[: runs[0].settings.max_fascicles + 1])).round()
    return total / np.where(count > 0, count, np.nan)[..., None], count


def _by_region(participant: str, names: Sequence[str], weights: Array, labels: Array) -> list[dict[str, Any]]:
    regions, index, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    means = {name: np.bincount(index, column) / sizes for name, column in zip(names, weights.T, strict=True)}
    return [
        {"participant_id": participant, "region": region, "voxels": sizes[k]}
        | {name: values[k] for name, values in means.items()}
        for k, region in enumerate(regions)
    ]


class CohortHypothesis(Hypothesis, frozen=True, kw_only=True):
    space: str
    participants: list[str]
    column: str | None
    groups: tuple[str, str] | None
    covariates: list[str]


class CohortSidecar(Plain, frozen=True):
    test: CohortHypothesis
    settings: dict[str, object]
    warnings: list[str]


class CohortNotes(Plain, frozen=True):
    sidecar: CohortSidecar
    contrasts: dict[str, Outcome]
    quantities: list[str]
    name: str


@dataclass(frozen=True)
class CohortTests(Step[CohortNotes]):
    """Test every weight by one design, and write the maps and tables."""

    cohort: Cohort
    design: Design
    options: Options

    @property
    def names(self) -> StatNames:
        return group_names(next(iter(self.cohort.people.values()))[0].names, self.cohort.space.name)

    @property
    def record(self) -> Record[CohortNotes]:
        return Record(self.names.root, self.names.record(self.design.name or "mean"), CohortNotes)

    @property
    def lock(self) -> Path:
        return self.names.lock

    def parents(self) -> list[Record[FitNotes]]:
        return [fit.record for label in self.design.participants for fit in self.cohort.people[label]]

    def make(self, draft: Draft, job: Job) -> CohortNotes:
        cohort, design, options, names = self.cohort, self.design, self.options, self.names
        first = next(iter(cohort.people.values()))[0]
        columns = [list(cohort.people).index(label) for label in design.participants]
        tested = [replace(each, null=0.0) if design.groups else each for each in quantities(first, options.null_weight)]
        with journal() as said:
            warn_of_protocols(cohort.people, design)
            if means_only := len(columns) < FEWEST_PARTICIPANTS:
                level = logging.INFO if len(cohort.people) == 1 else logging.WARNING
                log.log(
                    level, "A cohort test needs three participants, so with %d only means are written.", len(columns)
                )
        hypothesis = CohortHypothesis(
            space=cohort.space.name,
            participants=[f"sub-{label}" for label in design.participants],
            column=design.column,
            groups=design.groups,
            covariates=list(design.covariates),
            fdr=options.fdr,
            alternative="two-sided" if design.groups else "greater",
            voxels="--mask" if options.read.mask else "white matter",
            **null_values(tested),
        )
        about = CohortSidecar(hypothesis, first.made_from.settings, said.warnings)
        self._warn_of_replacing(hypothesis)
        if design.groups or not options.contrast:  # the command's last design
            self._warn_of_outdated()
        writer, outcomes = MapWriter(draft, cohort.space.grid, cohort.mask, to_json(about)), {}
        for each, weights in zip(tested, cohort.weights, strict=True):
            contrast, values = each.name + design.name, weights[:, columns]
            if means_only:
                write_effect(
                    writer, names, contrast, np.nansum(values, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
                )
            else:
                test = cohort_test(values, design.matrix, each.null, bool(design.groups), each.least_spread)
                outcomes[contrast] = write_test(writer, names, contrast, test, options.fdr)
        if cohort.regions and not design.groups:
            _write_regions(writer, names, cohort, {each.name: f"Mean {each.about}." for each in tested})
        return CohortNotes(about, outcomes, [each.name for each in tested], design.name)

    def _warn_of_replacing(self, new: CohortHypothesis) -> None:
        """File names tell neither the column nor the covariates."""
        before, after = to_json(self.record.notes().sidecar.test if self.record.entry() else new), to_json(new)
        if changes := [f"{key}: {before[key]}" for key in ("Column", "Covariates") if before[key] != after[key]]:
            log.warning("These maps replace those of another design with the same names (%s).", "; ".join(changes))

    def _warn_of_outdated(self) -> None:
        """Other contrasts stay in the folder, and would pass for results of this cohort."""
        fits, pattern = (
            {fit.entry.identity for runs in self.cohort.people.values() for fit in runs},
            self.names.record("*Vs*"),
        )
        for record in (
            Record(self.names.root, path, CohortNotes) for path in sorted(pattern.parent.glob(pattern.name))
        ):
            if (entry := record.entry()) and not fits.issuperset(entry.parents.values()):
                name = record.notes().name
                if name != self.design.name and record.path == self.names.record(name):
                    log.warning(
                        "The earlier maps of %s in %s rest on fits that have changed or are not in this cohort. Run "
                        "that --contrast again.",
                        name,
                        self.cohort.space.name,
                    )


def _write_regions(writer: MapWriter, names: StatNames, cohort: Cohort, weights: dict[str, str]) -> None:
    columns = {"region": "The label in the atlas.", "voxels": "Fitted voxels in the region."} | weights
    add_table(
        writer.draft,
        names.table("participants"),
        {"participant_id": "The participant."} | columns,
        cohort.regions,
        STAMP,
    )
    means = []
    for region in sorted({row["region"] for row in cohort.regions}):
        rows = [row for row in cohort.regions if row["region"] == region]
        means.append(
            {name: np.mean([row[name] for row in rows]) for name in columns}
            | {"region": region, "participants": len(rows)}
        )
    add_table(
        writer.draft, names.table("regions"), columns | {"participants": "How many the means are over."}, means, STAMP
    )
