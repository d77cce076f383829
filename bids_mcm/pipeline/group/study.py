"""Turn fitted runs into a study's values and tables.

The functions choose the common space, build the cohort's fascicle template there
(called the reference in the code), measure each run along its fascicles, and name the tracts.
"""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from bids_mcm.fitting.calibration import Calibration
from bids_mcm.io.atlases import atlas_digests
from bids_mcm.io.bundles import fits_atlas, source_digest
from bids_mcm.io.checks.catalogue import warn
from bids_mcm.io.templates import load_template
from bids_mcm.pipeline.datasets import unlike_settings
from bids_mcm.pipeline.group.command_terms import columns_in_use, request_of
from bids_mcm.pipeline.group.steps.afq import AfqTables
from bids_mcm.pipeline.group.steps.measure import Measured
from bids_mcm.pipeline.group.steps.reference import (
    CopiedReference,
    PooledReference,
    ReferenceTracts,
)
from bids_mcm.pipeline.group.steps.runs import shared_space, update_each
from bids_mcm.pipeline.group.steps.study import Index, Masks
from bids_mcm.pipeline.group.steps.tables import RegionTables, TableSource, TractTables, WideTable
from bids_mcm.pipeline.group.user_maps import MapFiles
from bids_mcm.pipeline.store import reference as stored
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import StatNames, group_names
from bids_mcm.pipeline.store.reference import Space
from bids_mcm.pipeline.store.registration import methods_used
from bids_mcm.pipeline.store.registration_methods import GIVEN
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.pipeline.store.tests import stored_tests
from bids_mcm.pipeline.store.unused_columns import columns_of_tests
from bids_mcm.pipeline.store.values import (
    StoredRun,
    StudyNotes,
    Values,
    VariablesNotes,
    private_record,
)
from bids_mcm.pipeline.summary import Summary
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.stats.design.columns import Cells, Column
from bids_mcm.stats.design.matrix import Design, build_design
from bids_mcm.stats.design.variables import Variables, select
from bids_mcm.utils.errors import DataError, MissingInputError, UsageError, UserError
from bids_mcm.utils.settings import DEFAULT_SPACE, HCP1065, NO_TRACTS, Options

log = logging.getLogger(__name__)

_Step = TypeVar("_Step", bound=Step[Any])
# The inputs of tracts and tables that an option sets, and not the data.
_CHOSEN_BY_OPTIONS = {"the bundles", "the mask", "the atlas", "the covariates"}


@dataclass(frozen=True)
class GroupSpace:
    """A space in which people are compared, and the folder of --reference if that is given."""

    space: Space
    reference: Path | None = None


def find_targets(fits: Sequence[StoredFit], options: Options, summary: Summary) -> list[GroupSpace]:
    """Choose the common spaces in which the runs are compared.

    That is the space of --reference, or the scans' own grid under --aligned, or else the templates
    of --output-spaces. A study of one participant may have none.
    """
    if options.reference:
        return _given_targets(options.reference, fits, options)
    if options.aligned:
        return [GroupSpace(shared_space(fits))]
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
            targets.append(GroupSpace(Space(name, template.grid, template)))
        except MissingInputError as error:
            if optional:
                log.info(
                    "One participant needs no template, so no maps are made in %s. %s", name, error
                )
            else:
                summary.faults[f"The cohort in {name}"] = error
    return targets


def _given_targets(given: Path, fits: Sequence[StoredFit], options: Options) -> list[GroupSpace]:
    """Find the fascicle templates in the folder of --reference, and check that these fits suit
    them.
    """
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
        targets.append(GroupSpace(space, folder))
    return targets


def measure_runs(
    target: GroupSpace,
    fits: Sequence[StoredFit],
    calibrations: tuple[Calibration, ...],
    job: Job,
) -> list[Measured]:
    """Build the cohort's fascicle template in one space, and measure every run along its fascicles.

    With --reference, the template is copied from another study. It returns the finished step of
    each run, which knows where that run's values are stored.
    """
    space = target.space
    names = group_names(fits[0].names, target.space.name)
    step = (
        CopiedReference(names, target.reference)
        if target.reference
        else PooledReference(names, space, fits, calibrations)
    )
    step.update(job)
    if target.reference:
        _compare_registrations(target.reference, methods_used(fits, space.template))
    steps = [Measured(fit, space, names) for fit in fits]
    update_each("Measuring each run", steps, fits, job)
    return steps


def _compare_registrations(reference: Path, methods: Sequence[str]) -> None:
    """Warn if these runs were registered by another method than those of --reference."""
    # An older reference noted no method. Of today's, it can only have had a given transform.
    theirs = stored.read_about(reference).registration or (GIVEN,)
    if not set(methods) <= set(theirs):
        warn(
            "other-registration",
            f"The runs of the reference {reference.name} were registered by another method than "
            "these, such as that of a release before 0.5.0. Their tracts lie slightly elsewhere, "
            "which can look like a difference between people.",
        )


def tract_source(target: GroupSpace, options: Options) -> str | Path | None:
    """Choose where the tract definitions come from, or return None if no tracts are to be named.

    That is the folder of --reference if it already has the wanted tracts, and otherwise the value
    of --tracts or the default atlas.
    """
    theirs = stored.about_tracts(target.reference) if target.reference else None
    if options.tracts == NO_TRACTS:
        return None
    if theirs and (not options.tracts or source_digest(options.tracts) == theirs.bundles):
        return target.reference
    return options.tracts or (HCP1065 if fits_atlas(target.space.name) else None)


def where_it_belongs(make: Callable[[StatNames], _Step], names: StatNames) -> _Step:
    """Return the study's shared step, or the analysis's own if the shared one was made with other
    options.

    So a named analysis never replaces the study's tracts and tables with others.
    """
    shared = make(names.of_analysis(None))
    if not names.analysis:
        return shared
    own = make(names)
    if _CHOSEN_BY_OPTIONS & {*shared.changed_inputs()}:
        return own
    if own.record.entry():
        own.record.remove()
    return shared


def name_tracts(
    target: GroupSpace, names: StatNames, options: Options, job: Job
) -> ReferenceTracts | None:
    """Assign the fascicles of the cohort's template to named tracts, and return that step.

    It returns None if there are no tracts. Without --tracts, a missing atlas is only a warning.
    """
    source = tract_source(target, options)
    space = target.space
    if source is None:
        if not options.tracts and space.name.startswith("MNI"):
            log.warning(
                "No tracts are named, as the atlas %s does not fit %s.", HCP1065, space.name
            )
        return None
    if source == HCP1065 and space.template and not fits_atlas(space.name):
        log.warning(
            "The atlas %s lies in adult MNI space, so it may not fit %s.", HCP1065, space.name
        )
    theirs = stored.about_tracts(source) if isinstance(source, Path) else None
    bundles = theirs.bundles if theirs else source_digest(str(source))
    step = where_it_belongs(
        partial(ReferenceTracts, names.of_analysis(None), source, bundles), names
    )
    try:
        warnings = step.run(job).warnings
    except MissingInputError as error:
        if options.tracts:
            raise
        log.warning("No tracts are named. %s", error)
        return None
    for text in warnings:
        log.warning("%s", text)
    return step


def index_values(measured: Sequence[Measured], maps: MapFiles, masks: Masks, job: Job) -> Values:
    """Write the index of the files that hold each run's values, and return a reader of them.

    The values are the runs' own measures and the user's scalar `maps` (--maps).
    """
    study = measured[0].cohort
    runs = {}
    measures: list[str] = []
    for step in measured:
        notes = step.record.notes()
        name = step.fit.run.name
        file = step.file.relative_to(study.root).as_posix()
        voxel_size = round(float(step.fit.grid.spacing.prod() ** (1 / 3)), 2)
        runs[name] = StoredRun(
            file, step.record.identity, notes.b_values, notes.damage, dict(maps[name]), voxel_size
        )
        measures += notes.quantities
    measures += sorted(name for own in maps.values() for name in own)
    Index(study, "values", StudyNotes(runs, list(dict.fromkeys(measures)))).update(job)
    reference = stored.read_reference(study.other("reference"))
    return Values(study.root, reference, runs, partial(masks.inside, reference))


def index_variables(
    variables: Variables, in_use: Sequence[str], names: StatNames, job: Job
) -> dict[str, Cells]:
    """Store age and sex with the study, and with the analysis the columns that its tests use.

    Returns the latter: those `in_use` by this command, and those of its earlier tests.
    """
    public = variables.shared()
    notes = VariablesNotes(list(variables.runs), public)
    Index(names.of_analysis(None), "variables", notes).update(job)
    used = variables.shared({*in_use, *columns_of_tests(stored_tests(names).values())})
    private = {key: cells for key, cells in used.items() if key not in public}
    if private:
        Index(names, "phenotype", VariablesNotes([], private)).update(job)
    elif private_record(names).entry():
        private_record(names).remove()
    return private


def write_tables(
    source: TableSource,
    names: StatNames,
    tracts: ReferenceTracts | None,
    variables: Variables,
    options: Options,
    job: Job,
) -> None:
    """Write the TSV tables of each participant's values by tract and atlas region, with
    covariates.
    """
    in_use = columns_in_use(variables, options)
    private = index_variables(variables, in_use, names, job)
    if options.atlas:
        where_it_belongs(partial(RegionTables, source, atlas_digests(options.atlas)), names).update(
            job
        )
    if not tracts:
        return
    columns = [_column(variables, name) for name in in_use]
    designs = _designs_with_global(variables, options)
    makers: list[Callable[[StatNames], TractTables]] = [
        partial(TractTables, source),
        partial(WideTable, source, columns=columns, designs=designs),
    ]
    if "afq" in options.exports:
        makers.append(partial(AfqTables, source, private=tuple(private.values())))
    for make in makers:
        has_own_tracts = tracts.names.analysis is not None
        (make(names) if has_own_tracts else where_it_belongs(make, names)).update(job)


def _designs_with_global(variables: Variables, options: Options) -> dict[str, Design]:
    """Return the first design for each measure, if it has the whole-brain covariate `global`.

    The table with one row per visit uses it to add that covariate as a column.
    """
    if not (options.contrasts or options.change):
        return {}
    request = request_of(next(iter(options.contrasts), None), options)
    try:
        design = build_design(request, select(variables, options.exclude, options.subset))
    except UserError:  # the test names the fault, or takes its controls from another study
        return {}
    return dict.fromkeys(options.measures, design) if design.needs_global else {}


def _column(variables: Variables, name: str) -> Column:
    """Return a column of the participants' variables, as categories if it mixes numbers
    and text.
    """
    try:
        return variables.column(name)
    except DataError:
        return variables.column(name, categories=True)
