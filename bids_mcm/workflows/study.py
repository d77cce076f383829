"""From fitted runs to a study's values: the space, the reference, one pass over each run, and the
tables.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path

from bids_mcm.base.errors import DataError, MissingInputError, UsageError
from bids_mcm.base.settings import DEFAULT_SPACE, HCP1065, NO_TRACTS, Options
from bids_mcm.design.text import folded
from bids_mcm.design.variables import Variables
from bids_mcm.estimate.calibration import Calibration
from bids_mcm.io.bundles import source_digest
from bids_mcm.io.templates import load_template
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.steps.group.measure import Measured
from bids_mcm.steps.group.reference import CopiedReference, PooledReference, ReferenceTracts
from bids_mcm.steps.group.runs import shared_space, update_each
from bids_mcm.steps.group.study import Index, Masks
from bids_mcm.steps.group.tables import AfqTables, RegionTables, TractTables
from bids_mcm.store import reference as stored
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.names import StatNames, group_names
from bids_mcm.store.reference import Space
from bids_mcm.store.step import Job
from bids_mcm.store.values import StoredRun, StudyNotes, Values, VariablesNotes
from bids_mcm.workflows.datasets import unlike_settings
from bids_mcm.workflows.summary import Summary

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Target:
    """A space to compare people in, and the folder of its reference if --reference gives one."""

    space: Space
    reference: Path | None = None


def find_targets(fits: Sequence[StoredFit], options: Options, summary: Summary) -> list[Target]:
    if options.reference:
        return _given_targets(options.reference, fits, options)
    if options.aligned:
        return [Target(shared_space(fits))]
    targets = []
    optional = len({fit.run.subject for fit in fits}) == 1 and not (
        options.output_spaces or options.tracts
    )
    if optional and min(fits[0].grid.shape) < THINNEST_HEAD:
        log.info("The image is too thin to register, so no maps are made in %s.", DEFAULT_SPACE)
        return []
    for name in options.output_spaces or [DEFAULT_SPACE]:
        try:
            template = load_template(name, download=not optional)
            targets.append(Target(Space(name, template.grid, template)))
        except MissingInputError as error:
            if optional:
                log.info(
                    "One participant needs no template, so no maps are made in %s. %s", name, error
                )
            else:
                summary.faults[f"The cohort in {name}"] = error
    return targets


def _given_targets(given: Path, fits: Sequence[StoredFit], options: Options) -> list[Target]:
    folders = stored.find_references(
        given, group_names(fits[0].names, None).other("reference").name
    )
    abouts = {folder: stored.read_about(folder) for folder in folders}
    wanted = {
        folder: about
        for folder, about in abouts.items()
        if not (options.aligned and about.template_grid)
        and about.space in (options.output_spaces or [about.space])
    }
    if not wanted or set(options.output_spaces) - {about.space for about in wanted.values()}:
        spaces = ", ".join(about.space for about in abouts.values())
        raise UsageError(
            f"The reference in {given} lies in the space {spaces}. Leave out --aligned and "
            "--output-spaces."
        )
    targets = []
    for folder, about in wanted.items():
        stored.check_settings(
            about,
            folder,
            fits[0].names.model,
            unlike_settings(about.settings, fits[0].made_from.settings),
        )
        space = stored.read_reference(folder).space
        if not space.template and not shared_space(fits).grid.matches(space.grid):
            raise DataError(
                f"{folder} was made with --aligned, on another grid than that of "
                f"{fits[0].run.name}."
            )
        if not space.template and "logfc" in options.measures:
            raise UsageError(
                f"logfc comes from the warp to a template, and {folder} was made with --aligned."
            )
        targets.append(Target(space, folder))
    return targets


def measure_runs(
    target: Target,
    fits: Sequence[StoredFit],
    calibrations: tuple[Calibration, ...],
    job: Job,
    summary: Summary,
) -> list[Measured]:
    space = target.space
    names = group_names(fits[0].names, target.space.name)
    step = (
        CopiedReference(names, target.reference)
        if target.reference
        else PooledReference(names, space, fits, calibrations)
    )
    counts = step.run(job).counts
    shares = ", ".join(f"{count}: {size / sum(counts):.0%}" for count, size in enumerate(counts))
    summary.lines.append(f"{space.name}, the cohort's fascicles: {sum(counts):,} voxels; {shares}")
    steps = [Measured(fit, space, names) for fit in fits]
    update_each("Measuring each run", steps, fits, job)
    return steps


def name_tracts(target: Target, names: StatNames, options: Options, job: Job) -> str | None:
    """Give the reference its tracts, and return their digest.

    Without --tracts, a missing atlas only warns.
    """
    space = target.space
    theirs = stored.about_tracts(target.reference) if target.reference else None
    is_mni = space.name.startswith("MNI152")
    source = options.tracts or (HCP1065 if is_mni and not theirs else None)
    if source == NO_TRACTS or not (source or theirs):
        return None
    if source == HCP1065 and space.template and not is_mni:
        log.warning(
            "The atlas %s lies in adult MNI space, so it may not fit %s.", HCP1065, space.name
        )
    bundles = source_digest(source) if source else theirs.bundles if theirs else ""
    is_there = target.reference and theirs and theirs.bundles == bundles
    try:
        notes = ReferenceTracts(
            names, target.reference if target.reference and is_there else str(source), bundles
        ).run(job)
    except MissingInputError as error:
        if options.tracts:
            raise
        log.warning("No tracts are named. %s", error)
        return None
    for text in notes.warnings:
        log.warning("%s", text)
    return bundles


def index_values(
    measured: Sequence[Measured],
    variables: Variables,
    masks: Masks,
    with_tracts: bool,
    options: Options,
    job: Job,
) -> Values:
    """Note which values and variables the study has, and write its tables."""
    names = measured[0].cohort
    notes = [step.record.notes() for step in measured]
    runs = {
        step.fit.run.name: StoredRun(
            step.file.relative_to(names.root).as_posix(), step.record.identity, own.b_values
        )
        for step, own in zip(measured, notes, strict=True)
    }
    Index(
        names,
        "values",
        StudyNotes(runs, list(dict.fromkeys(name for own in notes for name in own.quantities))),
    ).update(job)
    # Of the tables in phenotype/, which can be vast and private, only what the command names is
    # copied.
    named = folded(
        " ".join(
            [
                *options.contrasts,
                *options.covariates,
                *options.subset,
                options.change or "",
                options.blocks or "",
            ]
        )
    )
    tables = {
        key: cells
        for key, cells in variables.tables.items()
        if not cells.file.startswith("phenotype/") or key in named
    }
    Index(names, "variables", VariablesNotes(list(variables.runs), tables)).update(job)

    reference = stored.read_reference(folder := names.other("reference"))
    values = Values(
        names.root,
        reference,
        runs,
        stored.read_tracts(folder) if with_tracts else None,
        partial(masks.inside, reference),
    )
    if with_tracts:
        TractTables(names, values, variables, masks.digest).update(job)
    if with_tracts and "afq" in options.exports:
        AfqTables(names, values, variables, masks.digest).update(job)
    if options.atlas:
        RegionTables(names, values, variables, masks.digest, options.atlas).update(job)
    return values
