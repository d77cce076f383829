"""The group level: test each participant who has a bootstrap, then the cohort."""

import logging
from collections.abc import Sequence
from functools import partial

from bids_mcm.compute.runner import Runner
from bids_mcm.compute.spreading import over_runs
from bids_mcm.errors import DataError, MissingInputError
from bids_mcm.io.templates import Template, load_template
from bids_mcm.journal import journal
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.report.group import report_group
from bids_mcm.report.participant import report_registration
from bids_mcm.settings import DEFAULT_REPLICATES, DEFAULT_SPACE, Options
from bids_mcm.steps.bootstrap import Bootstrap, remove_maps_of_deleted_repeats, stored_replicates
from bids_mcm.steps.fit import is_by_todays_algorithm
from bids_mcm.steps.group.calibration import StudyCalibration
from bids_mcm.steps.group.cohort import by_participant, side_by_side
from bids_mcm.steps.group.results import GroupResults
from bids_mcm.steps.group.space import Space, shared_space
from bids_mcm.steps.group.variables import read_variables
from bids_mcm.steps.participant_tests import ParticipantTests
from bids_mcm.steps.registration import Alignment
from bids_mcm.steps.run_table import RunTable, run_figures
from bids_mcm.steps.template_maps import TemplateMaps
from bids_mcm.store.calibration import read_calibration
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.names import group_names
from bids_mcm.store.repeats import Repeats, group_repeats
from bids_mcm.store.step import Job, holding
from bids_mcm.workflows.cohort import analyse_cohort, describe_tests
from bids_mcm.workflows.datasets import comparable_fits, open_datasets
from bids_mcm.workflows.summary import Summary

log = logging.getLogger(__name__)


def run_group(options: Options, runner: Runner) -> Summary:
    found, summary, job = open_datasets(options), Summary(), Job(runner, options.mem_mb, options.force)
    with journal() as said:
        results = GroupResults(comparable_fits(found, options))
        fits, lone = results.fits, len(by_participant(results.fits)) == 1
        variables = read_variables(found.datasets[0].root, by_participant(fits), options)
        given = read_calibration(options.calibration, fits[0].settings) if options.calibration else None
        spaces = _spaces(fits, options, summary, lone)
        _test_participants(results, spaces, options, job, summary, lone)
        figures = side_by_side("Measuring each run's quality", run_figures, fits, fits, job)
        results.figures = {fit.run.name: own for fit, own in zip(fits, list(figures), strict=True)}
        with holding(group_names(fits[0].names, None).lock):
            standard = StudyCalibration(fits, given)
            standard.update(job)
            for space in spaces:
                people = by_participant(_in_space(results, space, options, runner, summary))
                with summary.attempt(f"The cohort in {space.name}"):
                    if not people:
                        raise DataError("no run could be brought to that space.")
                    analyse_cohort(results, standard, space, people, variables, options, job, summary)
            rows = RunTable(fits, results.figures, results.alignments).run(job).rows
            faults = [f"{name}: {error}" for name, error in summary.faults.items()]
            summary.add_report(report_group(results, rows, said.findings, faults, options.report, job))
    return summary


def _test_participants(
    results: GroupResults, spaces: Sequence[Space], options: Options, job: Job, summary: Summary, lone: bool
) -> None:
    run_mask = None if any(space.holds(options.read.mask) for space in spaces) else options.read.mask
    for fit in results.fits:
        remove_maps_of_deleted_repeats(fit)
    for repeats in group_repeats(results.fits):
        with summary.attempt(repeats.names.source):
            if _bootstrapped(repeats, options, job, lone):
                tests = ParticipantTests(repeats, options.null_weight, options.fdr, run_mask)
                summary.lines.append(describe_tests(repeats.names.source, tests.run(job).contrasts, "weights", False))
                results.tested.append(tests)


def _bootstrapped(repeats: Repeats, options: Options, job: Job, lone: bool) -> bool:
    """Whether the runs now have a bootstrap. Repeats and a lone participant get one unasked."""
    replicates, stored = options.bootstrap, stored_replicates(repeats, options.aligned)
    unasked = replicates is None and (repeats.pooled or lone) and is_by_todays_algorithm(repeats.fits[0])
    if unasked and (job.force or not stored):
        replicates = stored or DEFAULT_REPLICATES
    if replicates:
        Bootstrap(repeats, replicates, options.random_seed, options.aligned).update(job)
    return bool(replicates or stored)


def _spaces(fits: Sequence[StoredFit], options: Options, summary: Summary, lone: bool) -> list[Space]:
    if options.aligned:
        return [shared_space(fits)]
    spaces, optional = [], lone and not options.output_spaces
    if optional and min(fits[0].grid.shape) < THINNEST_HEAD:
        log.info("The image is too thin to register, so no maps are made in %s.", DEFAULT_SPACE)
        return []
    for name in options.output_spaces or [DEFAULT_SPACE]:
        try:
            template = load_template(name, download=not optional)
            spaces.append(Space(name, template.grid, template))
        except MissingInputError as error:
            if optional:
                log.info("One participant needs no template, so no maps are made in %s. %s", name, error)
            else:
                summary.faults[f"The cohort in {name}"] = error
    return spaces


def _in_space(
    results: GroupResults, space: Space, options: Options, runner: Runner, summary: Summary
) -> list[StoredFit]:
    """The runs that could be brought to the space."""
    usable = list(results.fits)
    if space.template:
        outcomes = over_runs(partial(_register, space.template, options), results.fits, runner)
        for fit, (alignment, outcome) in zip(results.fits, outcomes, strict=True):
            summary.absorb(outcome)
            if alignment and (alignment.failed or fit.run.name not in results.alignments):
                results.alignments[fit.run.name] = alignment
            if not alignment or alignment.failed:
                usable.remove(fit)
    return usable


def _register(template: Template, options: Options, fit: StoredFit, runner: Runner) -> tuple[Alignment | None, Summary]:
    summary, alignment, job = Summary(), None, Job(runner, options.mem_mb, options.force)
    with summary.attempt(fit.run.name):
        maps = TemplateMaps(fit, template)
        alignment = maps.run(job).registration
        if options.report:
            report_registration(maps, job)
        if alignment.failed:
            log.warning("%s It is left out of the cohort.", alignment.failure(fit.run.name, template.name))
    return alignment, summary
