"""The group level: test each participant who has a bootstrap, then measure and compare
the cohort.
"""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial

from bids_mcm.fitting.calibration import Calibration
from bids_mcm.io.atlases import atlas_digests, read_atlas
from bids_mcm.io.digests import digest, remembering_digests
from bids_mcm.io.templates import Template
from bids_mcm.io.variables import read_variables
from bids_mcm.pipeline.datasets import check_lesions, comparable_fits, open_datasets
from bids_mcm.pipeline.group.analysis import run_tests, with_controls_of
from bids_mcm.pipeline.group.command_checks import check_designs, check_target
from bids_mcm.pipeline.group.command_terms import columns_in_use
from bids_mcm.pipeline.group.damage import name_abnormalities, name_damage
from bids_mcm.pipeline.group.reports import write_reports
from bids_mcm.pipeline.group.steps import earlier
from bids_mcm.pipeline.group.steps.analysis import Analysis
from bids_mcm.pipeline.group.steps.calibration import StudyCalibration, study_calibrations
from bids_mcm.pipeline.group.steps.participant_tests import ParticipantTests
from bids_mcm.pipeline.group.steps.protocols import (
    acquisition_warnings,
    find_protocols,
    run_facts,
)
from bids_mcm.pipeline.group.steps.run_table import Quality, RunTable
from bids_mcm.pipeline.group.steps.runs import side_by_side, update_each
from bids_mcm.pipeline.group.steps.study import Masks
from bids_mcm.pipeline.group.steps.tables import TableSource
from bids_mcm.pipeline.group.study import (
    GroupSpace,
    find_targets,
    index_values,
    measure_runs,
    name_tracts,
    write_tables,
)
from bids_mcm.pipeline.group.user_maps import check_maps, measure_maps
from bids_mcm.pipeline.participant.earlier_work import (
    naming_what_is_removed,
    refuse_to_replace_tracts,
)
from bids_mcm.pipeline.participant.quality_table import refresh_quality_table
from bids_mcm.pipeline.participant.steps.bootstrap import (
    Bootstrap,
    stored_replicates,
)
from bids_mcm.pipeline.participant.steps.fit import can_be_built_on
from bids_mcm.pipeline.participant.steps.inverse_transform import InverseTransform
from bids_mcm.pipeline.participant.steps.registration import Alignment
from bids_mcm.pipeline.participant.steps.template_maps import TemplateMaps
from bids_mcm.pipeline.store.bootstrap import StoredParticipantTests
from bids_mcm.pipeline.store.calibration import read_calibration
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.lesion_file import remove_results_of_old_lesion
from bids_mcm.pipeline.store.names import group_names
from bids_mcm.pipeline.store.reference import Space, about_tracts, read_about, read_tracts
from bids_mcm.pipeline.store.registration import StoredRegistration
from bids_mcm.pipeline.store.repeats import Repeats, group_repeats, remove_maps_of_deleted_repeats
from bids_mcm.pipeline.store.results import CohortResults, GroupResults
from bids_mcm.pipeline.store.step import Job, holding
from bids_mcm.pipeline.store.tests import Choices
from bids_mcm.pipeline.store.values import note_dataset, values_record
from bids_mcm.pipeline.summary import Summary
from bids_mcm.report import console
from bids_mcm.report.further_sections import report_registration
from bids_mcm.stats.design.variables import Variables
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.elements import region_means
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import DataError, UsageError
from bids_mcm.utils.journal import journal
from bids_mcm.utils.notices import Notice
from bids_mcm.utils.settings import DEFAULT_REPLICATES, Options

log = logging.getLogger(__name__)


def run_group(options: Options, runner: Runner) -> Summary:
    """Run the group level, from the stored fits to the statistics and the reports.

    It first checks the designs and inputs, and tests each participant who has a bootstrap. In each
    common space it then registers the runs, builds the reference, measures each run along the
    reference's fascicles, and runs the tests.

    Parameters
    ----------
    options : Options
        The command.
    runner : Runner
        The threads that share the work.

    Returns
    -------
    Summary
        The lines for the console, the reports, and the faults of what could not be done.
    """
    if "streamlines" in options.exports:
        raise UsageError(
            "--export streamlines tracks one run, so give it at the participant level."
        )
    found = open_datasets(options)
    summary = Summary()
    job = Job(runner, options.mem_mb, options.force)
    with journal() as said, remembering_digests(options.output_dir / "group/log/.digests.json"):
        fits = comparable_fits(found, options)
        study = group_names(fits[0].names, None)
        results = GroupResults(study.of_analysis(options.analysis), fits, find_protocols(fits))
        variables = read_variables(found.datasets[0].root, run_facts(fits, results.protocols, {}))
        check_designs(variables, [*(run.name for run in found.runs), *found.faults], options)
        check_lesions(fits, options.lesions)
        for fit in fits:
            remove_results_of_old_lesion(fit)
        check_maps(fits, options)
        for fit in () if options.aligned else fits:
            refuse_to_replace_tracts(fit, options, places_tracts=False)
        given = (
            read_calibration(options.calibration, fits[0].settings) if options.calibration else None
        )
        targets = find_targets(fits, options, summary)
        for target in targets:
            check_target(target, options)
            Masks(options.read.mask, target.space, {fit.run.name: fit for fit in fits}).check()

        tested = _test_participants(fits, [each.space for each in targets], options, job, summary)
        command = _Command(options, job, summary, results, _measure_quality(fits, job))
        variables = replace(variables, runs=run_facts(fits, results.protocols, command.figures))
        with holding(study.lock):
            note_dataset(options.output_dir, found.datasets[0].root)
            calibrations = _calibrate(fits, targets, given, job)
            for target in targets:
                usable = command.register(target.space)
                with summary.attempt(f"The cohort in {target.space.name}"):
                    command.analyse(target, usable, calibrations, variables)
            results.rows = RunTable(fits, command.figures, command.alignments).run(job).rows
            results.registration_methods = sorted(
                {each.method for each in command.alignments.values()}
            )
            failures = [
                Notice("failure", "stop", f"{name}: {error}")
                for name, error in summary.faults.items()
            ]
            results.notices = [*failures, *said.notices]
            write_reports(results, tested, options.report, job, summary)
        # The registrations' warnings now stand on the runs' pages, so they belong in their rows.
        refresh_quality_table(fits, options, summary)
    summary.lines += map(console.cohort_line, results.cohorts)
    summary.findings += console.result_lines(results, options.report)
    return summary


@dataclass
class _Command:
    """The state that one group command gathers as it goes.

    `figures` holds each run's quality measures and `alignments` its registration. Both are keyed by
    the name of the run.
    """

    options: Options
    job: Job
    summary: Summary
    results: GroupResults
    figures: dict[str, dict[str, float]]
    alignments: dict[str, Alignment] = field(default_factory=dict)

    def register(self, space: Space) -> list[StoredFit]:
        """Register each run to the space, and return the fits for which that succeeded."""
        fits, job = self.results.fits, self.job
        if not space.template:
            return list(fits)
        register = partial(_register, space.template, self.options.report)
        stale = [fit for fit in fits if job.force or TemplateMaps(fit, space.template).staleness()]
        outcomes = side_by_side("Registering", register, stale, stale, job)
        done = dict(zip((fit.run.name for fit in stale), outcomes, strict=True))
        usable = []
        notices = {}
        for fit in fits:
            alignment, outcome = done.get(fit.run.name) or register(fit, job)
            self.summary.absorb(outcome)
            if not alignment:
                continue
            if alignment.failed or fit.run.name not in self.alignments:
                self.alignments[fit.run.name] = alignment
            if alignment.failed:
                log.warning(
                    "%s It is left out of the cohort.", alignment.failure(fit.run.name, space.name)
                )
            else:
                usable.append(fit)
                notices[fit.run.name] = alignment.notices
        name_abnormalities(notices)
        return usable

    def analyse(
        self,
        target: GroupSpace,
        fits: Sequence[StoredFit],
        calibrations: tuple[Calibration, ...],
        variables: Variables,
    ) -> None:
        """Measure and test the cohort in one space, and note which earlier tests are outdated."""
        if not fits:
            raise DataError("no run could be brought to that space.")
        options = self.options
        before = earlier.all_tests(group_names(fits[0].names, target.space.name))
        variables = variables.only({fit.run.name for fit in fits})
        analysis, cohort = self._measure(target, fits, calibrations, variables)
        self.results.cohorts.append(cohort)
        try:
            if target.reference and options.single_case:
                analysis = with_controls_of(target.reference, analysis, options)
            for test in run_tests(analysis, variables, options, self.job, self.summary):
                cohort.tests.append(test)  # one by one, so that a fault keeps those before it
        finally:
            # Another analysis may use private columns that this one does not.
            with_all = replace(
                analysis, variables=analysis.variables.joined(replace(variables, runs=[]))
            )
            made = [test.record for test in cohort.tests]
            for name, texts in earlier.review(with_all, before, made).items():
                self.results.outdated.setdefault(name, []).extend(texts)

    def _measure(
        self,
        target: GroupSpace,
        fits: Sequence[StoredFit],
        calibrations: tuple[Calibration, ...],
        variables: Variables,
    ) -> tuple[Analysis, CohortResults]:
        """Build the reference, measure each run, name the tracts and write the tables.

        It returns the input of the tests, and the results to which the tests will be added.
        """
        options, job = self.options, self.job
        by_name = {fit.run.name: fit for fit in fits}
        study = group_names(fits[0].names, target.space.name)
        names = study.of_analysis(options.analysis)
        masks = Masks(options.read.mask, target.space, by_name)

        measured = measure_runs(target, fits, calibrations, job)
        for step in measured:
            error = step.record.notes().error
            if error is not None:
                self.figures[step.fit.run.name]["cohort_error"] = error
        maps = measure_maps(fits, target.space, study, options, job)
        values = index_values(measured, maps, masks, job)
        tracts = None
        with self.summary.attempt(f"The tracts in {target.space.name}"):
            tracts = name_tracts(target, names, options, job)
        regions = None
        if options.atlas:
            regions = region_means(values.anatomy, *read_atlas(options.atlas, target.space.grid))
        named = read_tracts(tracts.folder) if tracts else None
        atlas = Atlas(values.anatomy, named, options.select_tracts, regions, values.voxel_size)
        source = TableSource(
            study, values, variables.runs, atlas, masks.digest, tracts.record if tracts else None
        )
        name_damage(values, atlas)
        write_tables(source, names, tracts, variables, options, job)
        variables = variables.without_private(but=columns_in_use(variables, options))

        analysis = Analysis(
            study=study,
            names=names,
            choices=_choices(options, masks.digest, tracts.bundles if tracts else None),
            values=values,
            measures=values_record(study).notes().quantities,
            atlas=atlas,
            variables=variables,
            fits=by_name,
            protocols=self.results.protocols,
            warnings=acquisition_warnings(values, variables.runs),
        )
        about = about_tracts(tracts.folder) if tracts else None
        is_hcp1065 = bool(about and about.is_hcp1065)
        return analysis, CohortResults(
            values.reference, atlas, is_hcp1065, fits, analysis.protocols, values
        )


def _choices(options: Options, mask: str | None, tracts: str | None) -> Choices:
    """Collect the options that affect a statistical test. `mask` and `tracts` are checksums."""
    return Choices(
        exclude=tuple(options.exclude),
        subset=tuple(options.subset),
        mask=mask,
        tracts=tracts,
        null_weight=options.null_weight,
        permutations=options.permutations,
        random_seed=options.random_seed,
        fdr=options.fdr,
        select_tracts=tuple(options.select_tracts),
        atlas=digest(atlas_digests(options.atlas)) if options.atlas else None,
    )


def _measure_quality(fits: Sequence[StoredFit], job: Job) -> dict[str, dict[str, float]]:
    """Return each run's quality measures, keyed by the name of the run."""
    steps = [Quality(fit) for fit in fits]
    update_each("Measuring each run's quality", steps, fits, job)
    return {step.fit.run.name: step.record.notes().figures for step in steps}


def _calibrate(
    fits: Sequence[StoredFit], targets: Sequence[GroupSpace], given: Calibration | None, job: Job
) -> tuple[Calibration, ...]:
    """Store and return the priors and single-fascicle response that the whole study shares.

    They come from --reference, or else from --calibration (`given`), or else from the fits.
    """
    folder = targets[0].reference if targets else None
    calibrations = read_about(folder).calibrations if folder else study_calibrations(fits, given)
    sources = [] if given or folder else [uri for fit in fits for uri in fit.notes.sidecar.sources]
    StudyCalibration(group_names(fits[0].names, None), calibrations, sources).update(job)
    return calibrations


def _test_participants(
    fits: Sequence[StoredFit], spaces: Sequence[Space], options: Options, job: Job, summary: Summary
) -> list[StoredParticipantTests]:
    """Test each voxel's model weights within each participant who has, or is due, a bootstrap."""
    mask = options.read.mask
    run_mask = None if any(space.holds(mask) for space in spaces) else mask
    has_controls = options.single_case and options.reference
    lone = len({fit.run.subject for fit in fits}) == 1 and not has_controls
    for fit in fits:
        remove_maps_of_deleted_repeats(fit)
    tested = []
    for repeats in group_repeats(fits):
        source = repeats.names.source
        with summary.attempt(source):
            if _bootstrapped(repeats, options, job, lone):
                step = ParticipantTests(
                    repeats, options.null_weight, options.fdr, run_mask, options.analysis
                )
                step.update(job)
                summary.lines.append(f"{source}: the number of fascicles was tested by a bootstrap")
                tested.append(step.stored)
    return tested


def _bootstrapped(repeats: Repeats, options: Options, job: Job, lone: bool) -> bool:
    """Make a bootstrap if one is wanted, and return whether the runs now have one.

    Repeated scans get one without --bootstrap, and so does the only participant of a study
    (`lone`).
    """
    replicates = options.bootstrap
    stored = stored_replicates(repeats, options.aligned)
    unasked = replicates is None and (repeats.pooled or lone) and can_be_built_on(repeats.fits[0])
    if unasked and (job.force or not stored):
        replicates = stored or DEFAULT_REPLICATES
    if replicates:
        Bootstrap(repeats, replicates, options.random_seed, options.aligned).update(job)
    return bool(replicates or stored)


def _register(
    template: Template, report: bool, fit: StoredFit, job: Job
) -> tuple[Alignment | None, Summary]:
    """Register one run to the template. The alignment is None if an error prevented that."""
    summary = Summary()
    alignment = None
    maps = TemplateMaps(fit, template)
    with summary.attempt(fit.run.name), naming_what_is_removed(fit):
        alignment = maps.run(job).registration
        if not alignment.failed:
            InverseTransform(maps).update(job)
    if alignment and report:
        with summary.drawing(fit.run.subject):
            report_registration(StoredRegistration(fit, template), job)
    return alignment, summary
