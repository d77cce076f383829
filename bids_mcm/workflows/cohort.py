"""The cohort: each participant counts once, in one space, in the voxels that enough of them cover."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image, read_labels, read_mask
from bids_mcm.io.names import StatNames, group_names
from bids_mcm.io.records import Record
from bids_mcm.io.tables import add_table
from bids_mcm.io.templates import Template
from bids_mcm.scheme import describe
from bids_mcm.settings import Options
from bids_mcm.stats.design import Design
from bids_mcm.stats.testing import FEWEST_PARTICIPANTS, cohort_test
from bids_mcm.workflows.journal import journal
from bids_mcm.workflows.scan import SAME_ECHO_TIME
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

    def weights(self, stored: Stored) -> Array:
        return open_image((stored.names.in_space(self.name) if self.template else stored.names).map("weights")).read()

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
    weights: Array  # (candidates, voxels of the mask, participants); NaN where one has no fit
    regions: list[dict[str, Any]]


def gather(space: Space, people: Mapping[str, Sequence[Stored]], options: Options) -> Cohort:
    """Two passes, so that only the tested voxels of all participants are ever in memory together."""
    in_template = space.holds(options.read.mask)
    if space.template and options.read.mask and not in_template and len(people) > 1:
        _check_mask_of_runs(options.read.mask, space, people)
    atlas = _read_atlas(options.atlas, space.grid) if options.atlas else None
    coverage, votes, regions = np.zeros(space.grid.shape), np.zeros(space.grid.shape), []
    for label, runs in people.items():
        weights, fitted = _person(space, runs)
        covered = fitted > 0
        coverage += covered
        if not in_template:
            shares = sum(space.test_share(stored, options.read.mask) for stored in runs)
            votes += covered * shares / np.maximum(fitted, 1)
        if atlas is not None:
            regions += _by_region(f"sub-{label}", weights[covered & (atlas > 0)], atlas[covered & (atlas > 0)])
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
    total = np.asarray(sum(space.weights(stored) for stored in runs))
    count = np.asarray(sum(np.moveaxis(total, -1, 0))).round()
    return total / np.where(count > 0, count, np.nan)[..., None], count


def _by_region(participant: str, weights: Array, labels: Array) -> list[dict[str, Any]]:
    regions, index, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    means = {f"w{count}": np.bincount(index, column) / sizes for count, column in enumerate(weights.T)}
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
    null = 0.0 if design.groups else options.null_weight_for(len(cohort.weights))
    with journal() as notes:
        _warn_of_protocols(cohort, design)
        if means_only := len(columns) < FEWEST_PARTICIPANTS:
            log.warning(
                "%d participant(s) show too little of how people vary for a test, so only means are written.",
                len(columns),
            )
    about = {
        "Space": cohort.space.name,
        "Participants": [f"sub-{label}" for label in design.participants],
        "Column": design.column,
        "Groups": design.groups,
        "Covariates": list(design.covariates),
        "NullValue": null,
        "FDR": options.fdr,
        "Alternative": "two-sided" if design.groups else "greater",
        "Voxels": "--mask" if options.read.mask else "white matter",
    }
    common = {"Test": about, "Settings": first.content["MadeFrom"]["Settings"], "Warnings": notes.warnings}
    fits = [stored.identity for label in design.participants for stored in cohort.people[label]]
    _warn_of_replacing(record, about)
    if design.groups or not options.contrast:  # the command's last design
        _warn_of_outdated(cohort, names, design)
    with record.replacing({"the fits": fits}) as draft:
        writer, summaries = MapWriter(draft, cohort.space.grid, cohort.mask, common), {}
        for count, weights in enumerate(cohort.weights):
            contrast = f"w{count}{design.name}"
            if means_only:
                values = weights[:, columns]
                write_effect(
                    writer, names, contrast, np.nansum(values, axis=1) / np.maximum(np.isfinite(values).sum(axis=1), 1)
                )
            else:
                test = cohort_test(weights[:, columns], design.matrix, null, two_sided=bool(design.groups))
                summaries[contrast] = write_test(writer, names, contrast, test, options.fdr)
        if cohort.regions and not design.groups:
            _write_regions(writer, names, cohort)
        draft.notes |= {
            "Sidecar": common,
            "Contrasts": summaries,
            "Candidates": len(cohort.weights),
            "Name": design.name,
        }
    return record


def _warn_of_replacing(record: Record, about: Mapping[str, Any]) -> None:
    """File names tell neither the column nor the covariates."""
    old = record.read().get("Sidecar", {}).get("Test", about)
    if changed := [f"{key}: {old.get(key)}" for key in ("Column", "Covariates") if old.get(key) != about[key]]:
        log.warning("These maps replace those of another design with the same names (%s).", "; ".join(changed))


def _warn_of_outdated(cohort: Cohort, names: StatNames, design: Design) -> None:
    """Other contrasts stay in the folder, and would pass for results of this cohort."""
    fits, pattern = {stored.identity for runs in cohort.people.values() for stored in runs}, names.record("*Vs*")
    for path in sorted(pattern.parent.glob(pattern.name)):
        content = Record(names.root, path).read()
        name = content.get("Name", design.name)
        if name != design.name and path == names.record(name) and not fits.issuperset(content["MadeFrom"]["the fits"]):
            log.warning(
                "The earlier maps of %s in %s rest on fits that have changed or are not in this cohort. Run that "
                "--contrast again.",
                name,
                cohort.space.name,
            )


def _write_regions(writer: MapWriter, names: StatNames, cohort: Cohort) -> None:
    weights = {
        f"w{count}": f"Mean weight of the candidate with {count} fascicles." for count in range(len(cohort.weights))
    }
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


def _warn_of_protocols(cohort: Cohort, design: Design) -> None:
    protocols: list[Stored] = []
    members: dict[int, list[str]] = {}
    for label in design.participants:
        for stored in cohort.people[label]:
            known = (k for k, other in enumerate(protocols) if _alike(stored, other))
            if (index := next(known, len(protocols))) == len(protocols):
                protocols.append(stored)
            members.setdefault(index, []).append(label)
    if len(protocols) == 1:
        return

    def headcount(labels: Sequence[str]) -> str:
        chosen = np.isin(design.participants, labels)
        if not design.groups:
            return f"{chosen.sum()} participant(s)"
        first = int(design.matrix[chosen, 0].sum())
        return f"{first} of {design.groups[0]} and {chosen.sum() - first} of {design.groups[1]}"

    listed = "; ".join(
        f"{describe(stored.series.scheme)} at {stored.grid.spacing.prod() ** (1 / 3):.1f} mm"
        + (f", echo time {time:g} s" if (time := _echo_time(stored)) else "")
        + f": {headcount(members[k])}, such as sub-{members[k][0]}"
        for k, stored in enumerate(protocols)
    )
    effect = "they can pass for a difference between the groups" if design.groups else "the mean mixes them"
    log.warning("The protocols differ (%s). Weights depend on the protocol, so %s.", listed, effect)


def _alike(first: Stored, second: Stored) -> bool:
    """An echo time that is not given is not held against a run."""
    shorter, longer = sorted(map(_echo_time, (first, second)))
    return first.shares_protocol(second) and (not shorter or longer <= 1.05 * shorter)


def _echo_time(stored: Stored) -> float:
    return float(stored.series.echo_times.max()) * SAME_ECHO_TIME
