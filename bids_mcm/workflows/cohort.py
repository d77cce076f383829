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
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image, read_labels, read_mask
from bids_mcm.io.records import Record
from bids_mcm.io.tables import add_table
from bids_mcm.io.templates import Template
from bids_mcm.journal import journal
from bids_mcm.settings import Options
from bids_mcm.store.names import StatNames, group_names
from bids_mcm.workflows.cohort_checks import warn_of_outdated, warn_of_protocols, warn_of_replacing
from bids_mcm.workflows.quantities import has_fractions, null_values, quantities
from bids_mcm.workflows.spaces import stored_warp
from bids_mcm.workflows.statmaps import write_effect, write_test
from bids_mcm.workflows.stored import Stored

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Space:
    """A template, or with none the one grid that all runs share."""

    name: str
    grid: Grid
    template: Template | None = None

    def values(self, stored: Stored) -> Array:
        """A volume for each tested quantity."""
        names = stored.names.in_space(self.name) if self.template else stored.names
        maps = ("weights", "vfmean") if has_fractions(stored) else ("weights",)
        return np.concatenate([open_image(names.map(name)).read() for name in maps], axis=-1)

    def test_share(self, stored: Stored, user_mask: str | None) -> Array:
        mask = stored.test_mask(user_mask)
        return stored_warp(stored, self.template).share(mask) if self.template else mask

    def holds(self, user_mask: str | None) -> bool:
        """True of a mask that lies in the template's space, and so is not for the runs."""
        if not (self.template and user_mask) or "{" in user_mask:
            return False
        grid, name = open_image(Path(user_mask)).grid, Path(user_mask).name
        named = self.name in name or ("MNI" in name and "MNI" in self.name)
        return named or grid.matches(self.grid) or grid.matches(self.template.source_grid)


def shared_space(results: Sequence[Stored]) -> Space:
    first = results[0]
    if others := [stored.run.name for stored in results if not stored.grid.matches(first.grid)]:
        raise DataError(f"--aligned needs one grid, but {', '.join(others)} differ(s) from {first.run.name}.")
    spaces = {stored.run.entities.get("space", "aligned") for stored in results}
    return Space(spaces.pop() if len(spaces) == 1 else "aligned", first.grid)


@dataclass(frozen=True)
class Cohort:
    space: Space
    people: Mapping[str, Sequence[Stored]]
    mask: Array
    weights: Array  # (quantities, voxels of the mask, participants); NaN where one has no fit
    regions: list[dict[str, Any]]


def gather(space: Space, people: Mapping[str, Sequence[Stored]], options: Options) -> Cohort:
    """Two passes, so that only the tested voxels of all participants are ever in memory together."""
    in_template = space.holds(options.read.mask)
    if space.template and options.read.mask and not in_template and len(people) > 1:
        _check_mask_of_runs(options.read.mask, space, people)
    atlas = _read_atlas(options.atlas, space.grid) if options.atlas else None
    coverage, votes, regions = np.zeros(space.grid.shape), np.zeros(space.grid.shape), []
    for label, runs in people.items():
        names = [each.name for each in quantities(runs[0], options)]
        weights, fitted = _person(space, runs)
        covered = fitted > 0
        coverage += covered
        if not in_template:
            shares = sum(space.test_share(stored, options.read.mask) for stored in runs)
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


def _check_mask_of_runs(user_mask: str, space: Space, people: Mapping[str, Sequence[Stored]]) -> None:
    """One file for heads that lie differently would select other anatomy in each."""
    if "{" in user_mask:
        return
    grid = open_image(Path(user_mask)).grid
    if not all(grid.matches(stored.grid) for runs in people.values() for stored in runs):
        raise DataError(
            f"{user_mask} is on neither the template's grid nor the runs'. If it lies in the template's space, put "
            f"space-{space.name} in its name. For a mask of each participant, put {{subject}} in the path."
        )


def _read_atlas(path: Path, grid: Grid) -> Array:
    labels = read_labels(path, grid)
    if np.abs(labels - labels.round()).max() > 0.05:
        raise DataError(f"The labels of {path} must be whole numbers. Resample an atlas by nearest neighbour only.")
    return labels.round().astype(int)


def _person(space: Space, runs: Sequence[Stored]) -> tuple[Array, Array]:
    """The mean over one person's runs, and how many have a fit in each voxel: there, a run's weights sum to 1."""
    total = np.asarray(sum(space.values(stored) for stored in runs))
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


def analyse(cohort: Cohort, design: Design, options: Options) -> Record:
    """Test every weight by one design, and write the maps and tables."""
    first = next(iter(cohort.people.values()))[0]
    names = group_names(first.names, cohort.space.name)
    record = Record(names.root, names.record(design.name or "mean"))
    columns = [list(cohort.people).index(label) for label in design.participants]
    tested = [replace(each, null=0.0) if design.groups else each for each in quantities(first, options)]
    with journal() as notes:
        warn_of_protocols(cohort.people, design)
        if means_only := len(columns) < FEWEST_PARTICIPANTS:
            level = logging.INFO if len(cohort.people) == 1 else logging.WARNING
            log.log(level, "A cohort test needs three participants, so with %d only means are written.", len(columns))
    about = {
        "Space": cohort.space.name,
        "Participants": [f"sub-{label}" for label in design.participants],
        "Column": design.column,
        "Groups": design.groups,
        "Covariates": list(design.covariates),
        **null_values(tested),
        "FDR": options.fdr,
        "Alternative": "two-sided" if design.groups else "greater",
        "Voxels": "--mask" if options.read.mask else "white matter",
    }
    common = {"Test": about, "Settings": first.content["MadeFrom"]["Settings"], "Warnings": notes.warnings}
    fits = [stored.identity for label in design.participants for stored in cohort.people[label]]
    warn_of_replacing(record, about)
    if design.groups or not options.contrast:  # the command's last design
        warn_of_outdated(cohort.people, cohort.space.name, names, design)
    with record.replacing({"the fits": fits}) as draft:
        writer, summaries = MapWriter(draft, cohort.space.grid, cohort.mask, common), {}
        for each, weights in zip(tested, cohort.weights, strict=True):
            contrast = each.name + design.name
            if means_only:
                values = weights[:, columns]
                write_effect(
                    writer, names, contrast, np.nansum(values, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
                )
            else:
                test = cohort_test(
                    weights[:, columns], design.matrix, each.null, bool(design.groups), each.least_spread
                )
                summaries[contrast] = write_test(writer, names, contrast, test, options.fdr)
        if cohort.regions and not design.groups:
            _write_regions(writer, names, cohort, {each.name: f"Mean {each.about}." for each in tested})
        draft.notes |= {
            "Sidecar": common,
            "Contrasts": summaries,
            "Quantities": [each.name for each in tested],
            "Name": design.name,
        }
    return record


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
