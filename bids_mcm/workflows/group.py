"""The group level: test each participant who has a bootstrap, then measure and compare
the cohort.
"""

import logging
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

from bids_mcm.base.errors import DataError, UsageError
from bids_mcm.base.journal import journal
from bids_mcm.base.settings import DEFAULT_REPLICATES, Options
from bids_mcm.compute.runner import Runner
from bids_mcm.design.variables import Variables
from bids_mcm.estimate.calibration import Calibration
from bids_mcm.io.digests import remembering_digests
from bids_mcm.io.templates import Template
from bids_mcm.io.variables import read_variables
from bids_mcm.report import wording
from bids_mcm.report.group import report_group
from bids_mcm.report.participant import report_registration
from bids_mcm.steps.bootstrap import Bootstrap, remove_maps_of_deleted_repeats, stored_replicates
from bids_mcm.steps.fit import can_be_built_on
from bids_mcm.steps.group import earlier
from bids_mcm.steps.group.analysis import Analysis, Choices
from bids_mcm.steps.group.calibration import StudyCalibration, study_calibrations
from bids_mcm.steps.group.protocols import (
    far_apart,
    find_protocols,
    mixed_distortions,
    protocol_warnings,
    run_facts,
)
from bids_mcm.steps.group.results import CohortResults, GroupResults
from bids_mcm.steps.group.runs import side_by_side, update_each
from bids_mcm.steps.group.study import Masks
from bids_mcm.steps.group.tables import read_atlas
from bids_mcm.steps.participant_tests import ParticipantTests
from bids_mcm.steps.registration import Alignment
from bids_mcm.steps.run_table import Quality, RunTable
from bids_mcm.steps.template_maps import TemplateMaps
from bids_mcm.store.calibration import read_calibration
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.names import group_names
from bids_mcm.store.reference import Space, read_about
from bids_mcm.store.repeats import Repeats, group_repeats
from bids_mcm.store.step import Job, holding
from bids_mcm.workflows.analysis import check_command, run_tests, with_controls_of
from bids_mcm.workflows.datasets import check_lesions, comparable_fits, open_datasets
from bids_mcm.workflows.study import Target, find_targets, index_values, measure_runs, name_tracts
from bids_mcm.workflows.summary import Summary

log = logging.getLogger(__name__)


def run_group(options: Options, runner: Runner) -> Summary:
    found = open_datasets(options)
    summary = Summary()
    job = Job(runner, options.mem_mb, options.force)
    with journal() as said, remembering_digests(options.output_dir / "group/log/.digests.json"):
        fits = comparable_fits(found, options)
        results = GroupResults(fits, options.analysis, find_protocols(fits))
        names = group_names(fits[0].names, None)
        variables = read_variables(found.datasets[0].root, run_facts(fits, results.protocols, {}))
        check_command(variables, [*(run.name for run in found.runs), *found.faults], options)
        check_lesions(fits, options.lesions)
        given = (
            read_calibration(options.calibration, fits[0].settings) if options.calibration else None
        )
        targets = find_targets(fits, options, summary)
        _test_participants(results, [each.space for each in targets], options, job, summary)
        update_each(
            "Measuring each run's quality", quality := [Quality(fit) for fit in fits], fits, job
        )
        results.figures = {step.fit.run.name: step.record.notes().figures for step in quality}
        variables = replace(variables, runs=run_facts(fits, results.protocols, results.figures))
        with holding(names.lock):
            calibrations = _calibrate(fits, targets, given, job)
            for target in targets:
                usable = _in_space(results, target.space, options, job, summary)
                with summary.attempt(f"The cohort in {target.space.name}"):
                    _analyse(
                        results, target, usable, calibrations, variables, options, job, summary
                    )
            table = RunTable(fits, results.figures, results.alignments)
            faults = [f"{name}: {error}" for name, error in summary.faults.items()]
            summary.add_report(
                report_group(
                    results, table.run(job).rows, said.notices, faults, options.report, job
                )
            )
    return summary


def _calibrate(
    fits: Sequence[StoredFit], targets: Sequence[Target], given: Calibration | None, job: Job
) -> tuple[Calibration, ...]:
    folder = targets[0].reference if targets else None
    calibrations = read_about(folder).calibrations if folder else study_calibrations(fits, given)
    sources = [] if given or folder else [uri for fit in fits for uri in fit.notes.sidecar.sources]
    StudyCalibration(group_names(fits[0].names, None), calibrations, sources).update(job)
    return calibrations


def _analyse(
    results: GroupResults,
    target: Target,
    fits: Sequence[StoredFit],
    calibrations: tuple[Calibration, ...],
    variables: Variables,
    options: Options,
    job: Job,
    summary: Summary,
) -> None:
    """The stages in one space: reference, values, tests, and what is left of earlier ones."""
    if not fits:
        raise DataError("no run could be brought to that space.")
    space = target.space
    by_name = {fit.run.name: fit for fit in fits}
    study = group_names(fits[0].names, space.name)
    masks = Masks(options.read.mask, space, by_name)
    variables = variables.only(by_name)
    masks.check()
    if options.atlas:
        read_atlas(options.atlas, space.grid)  # refuses before the long work
    before = earlier.stored_tests(names := study.of_analysis(options.analysis))

    measured = measure_runs(target, fits, calibrations, job, summary)
    for step in measured:
        error = step.record.notes().error
        if error is not None:
            results.figures[step.fit.run.name]["cohort_error"] = error
    tracts = None
    with summary.attempt(f"The tracts in {space.name}"):
        tracts = name_tracts(target, study, options, job)
        if "afq" in options.exports and not tracts:
            raise UsageError("--export afq needs tracts. Give --tracts.")
    values = index_values(measured, variables, masks, bool(tracts), options, job)

    b_values = {name: run.b_values for name, run in values.runs.items()}
    warnings = protocol_warnings(
        results.protocols,
        {b for own in b_values.values() for b in own},
        values.reference.about.kernel,
    )
    selection = tuple(options.exclude), tuple(options.subset), masks.digest, tracts
    choices = Choices(
        *selection, options.null_weight, options.permutations, options.random_seed, options.fdr
    )
    analysis = Analysis(
        study,
        names,
        choices,
        values,
        variables,
        by_name,
        results.protocols,
        warnings + far_apart(b_values) + mixed_distortions(variables.runs),
    )
    cohort = CohortResults(analysis)
    results.cohorts.append(cohort)
    try:
        if target.reference and options.single_case:
            cohort.analysis = with_controls_of(target.reference, analysis, options)
        run_tests(cohort, options, job, summary)
    finally:
        made = [step.record.path for step in (*cohort.tests, *cohort.norms)]
        for name, texts in earlier.review(cohort.analysis, before, made).items():
            results.outdated.setdefault(name, []).extend(texts)


def _test_participants(
    results: GroupResults, spaces: Sequence[Space], options: Options, job: Job, summary: Summary
) -> None:
    run_mask = (
        None if any(space.holds(options.read.mask) for space in spaces) else options.read.mask
    )
    lone = len({fit.run.subject for fit in results.fits}) == 1 and not (
        options.single_case and options.reference
    )
    for fit in results.fits:
        remove_maps_of_deleted_repeats(fit)
    for repeats in group_repeats(results.fits):
        with summary.attempt(repeats.names.source):
            if _bootstrapped(repeats, options, job, lone):
                tests = ParticipantTests(
                    repeats, options.null_weight, options.fdr, run_mask, options.analysis
                )
                summary.lines.append(
                    wording.describe_maps(
                        repeats.names.source, tests.run(job).contrasts, "weights", False
                    )
                )
                results.tested.append(tests)


def _bootstrapped(repeats: Repeats, options: Options, job: Job, lone: bool) -> bool:
    """Whether the runs now have a bootstrap. Repeats and a lone participant get one unasked."""
    replicates = options.bootstrap
    stored = stored_replicates(repeats, options.aligned)
    unasked = replicates is None and (repeats.pooled or lone) and can_be_built_on(repeats.fits[0])
    if unasked and (job.force or not stored):
        replicates = stored or DEFAULT_REPLICATES
    if replicates:
        Bootstrap(repeats, replicates, options.random_seed, options.aligned).update(job)
    return bool(replicates or stored)


def _in_space(
    results: GroupResults, space: Space, options: Options, job: Job, summary: Summary
) -> list[StoredFit]:
    """The runs that could be brought to the space."""
    if not space.template:
        return list(results.fits)
    usable = []
    register = partial(_register, space.template, options.report)
    stale = [
        fit for fit in results.fits if job.force or TemplateMaps(fit, space.template).staleness()
    ]
    outcomes = side_by_side("Registering", register, stale, stale, job)
    done = dict(zip((fit.run.name for fit in stale), outcomes, strict=True))
    for fit in results.fits:
        alignment, outcome = done.get(fit.run.name) or register(fit, job)
        summary.absorb(outcome)
        if alignment and (alignment.failed or fit.run.name not in results.alignments):
            results.alignments[fit.run.name] = alignment
        if alignment and alignment.failed:
            log.warning(
                "%s It is left out of the cohort.", alignment.failure(fit.run.name, space.name)
            )
        elif alignment:
            usable.append(fit)
    return usable


def _register(
    template: Template, report: bool, fit: StoredFit, job: Job
) -> tuple[Alignment | None, Summary]:
    summary = Summary()
    alignment = None
    with summary.attempt(fit.run.name):
        alignment = (maps := TemplateMaps(fit, template)).run(job).registration
        if report:
            report_registration(maps, job)
    return alignment, summary
