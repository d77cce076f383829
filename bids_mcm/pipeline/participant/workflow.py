"""The participant level: fit each run, and add what was asked for."""

import logging
import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import numpy as np

from bids_mcm.fitting.calibration import Calibration
from bids_mcm.io.checks.catalogue import say
from bids_mcm.io.images import open_image
from bids_mcm.io.runs import Run, split_name
from bids_mcm.io.scan import Scan
from bids_mcm.io.templates import Template, load_template
from bids_mcm.pipeline.datasets import check_lesions, open_datasets, output_names, stored_fit
from bids_mcm.pipeline.participant.earlier_work import (
    naming_what_is_removed,
    refuse_to_replace_fit,
    refuse_to_replace_tracts,
)
from bids_mcm.pipeline.participant.quality_table import (
    keeping_quality_table,
    note_outcome,
    noting_outcome,
)
from bids_mcm.pipeline.participant.steps.fit import fit_run
from bids_mcm.pipeline.participant.steps.preprocessing import advise_field
from bids_mcm.pipeline.participant.steps.quality_row import QualityRow
from bids_mcm.pipeline.store.calibration import read_calibration
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.lesion_file import remove_results_of_old_lesion
from bids_mcm.pipeline.store.repeats import Repeats, group_repeats, remove_maps_of_deleted_repeats
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.pipeline.summary import Summary
from bids_mcm.utils.compute.memory import BASE_MB, needed_mb
from bids_mcm.utils.compute.ordered import over_runs
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.errors import UsageError, UserError
from bids_mcm.utils.plain import changed
from bids_mcm.utils.settings import DEFAULT_SPACE, HCP1065, NO_TRACTS, Options

log = logging.getLogger(__name__)

_Result = TypeVar("_Result")
MOST_AT_ONCE = 4  # runs; each takes its own memory


def steps_after_fit(fit: StoredFit, options: Options) -> list[Step[Any]]:
    """List the bootstrap and the exports that the options ask for on top of one run's fit."""
    steps: list[Step[Any]] = []
    if options.bootstrap:
        from bids_mcm.pipeline.participant.steps.bootstrap import Bootstrap  # slow to import

        steps.append(Bootstrap(Repeats.single(fit), options.bootstrap, options.random_seed))
    if kinds := [kind for kind in dict.fromkeys(options.exports) if kind != "streamlines"]:
        from bids_mcm.pipeline.participant.steps.export import Export  # slow to import

        steps += [Export(fit, kind, options.random_seed) for kind in kinds]
    return steps


def _tract_source(options: Options) -> str | None:
    """Return the atlas or folder of bundles to measure in each run, or None if none is needed."""
    if "streamlines" not in options.exports and not options.maps:
        return None if options.tracts == NO_TRACTS else options.tracts
    if options.tracts == NO_TRACTS:
        option = "--maps" if options.maps else "--export streamlines"
        raise UsageError(f"{option} needs tracts to follow, but --tracts is none.")
    return options.tracts or HCP1065


def run_participants(options: Options, runner: Runner) -> Summary:
    """Fit every selected run, build what was asked for on it, and update the table of quality.

    Parameters
    ----------
    options : Options
        The command line.
    runner : Runner
        The threads or the cluster to work on.

    Returns
    -------
    Summary
        What was done, and the fault of each run that failed. One fault does not stop other runs.
    """
    if "afq" in options.exports:
        raise UsageError("--export afq gathers a study's tracts, so give it at the group level.")
    calibration = (
        read_calibration(options.calibration, options.fit) if options.calibration else None
    )
    found = open_datasets(options, validating=True)
    summary = Summary(faults=dict(found.faults))
    templates = []
    fits = []
    check_lesions(
        [stored_fit(run, options) for run in found.runs], options.lesions, whole_study=False
    )
    advise_field(found.runs, options.read)
    if tracts := _tract_source(options):  # refuses before the long work
        from bids_mcm.io.bundles import fetch_atlas, source_digest  # slow to import
        from bids_mcm.pipeline.participant.steps.user_maps import check_map_patterns

        check_map_patterns(found.runs, options.maps)
        fetch_atlas() if tracts == HCP1065 else source_digest(tracts)
    for name in options.output_spaces or (
        [DEFAULT_SPACE] if tracts and not options.aligned else []
    ):
        with summary.attempt(name):
            templates.append(load_template(name))
    with keeping_quality_table(found.runs, options, summary):
        for name, fault in found.faults.items():
            if name.startswith("sub-"):
                note_outcome(output_names(split_name(Path(f"{name}_"))[0], options), fault, options)
        work = partial(_one_run, options, calibration, templates)
        for fit, outcome in _each_run(work, found.runs, options, runner):
            summary.absorb(outcome)
            fits += [fit] if fit else []
    repeated = [
        repeats for repeats in (group_repeats(fits) if options.bootstrap else ()) if repeats.pooled
    ]
    for outcome in over_runs(partial(_bootstrap_repeats, options), repeated, runner):
        summary.absorb(outcome)
    return summary


def _each_run(
    work: Callable[[Run, Runner], _Result], runs: Sequence[Run], options: Options, runner: Runner
) -> Iterator[_Result]:
    """Yield the result of `work` for each run, in order, processing a few runs in parallel.

    A third of a run's work uses only one core, so this is quicker if the memory allows it. The last
    runs get all the cores.
    """
    most = min(len(runs), MOST_AT_ONCE) if not runner.remote else 1
    if most > 1 and options.mem_mb:
        most = min(most, options.mem_mb // max(map(_most_memory_mb, runs)))
    at_once = max((count for count in range(2, most + 1) if runner.threads % count == 0), default=1)
    in_company = len(runs) - len(runs) % at_once
    yield from over_runs(work, runs[:in_company], runner, at_once, "Runs" if at_once > 1 else "")
    yield from over_runs(work, runs[in_company:], runner)


def _most_memory_mb(run: Run) -> int:
    """Estimate a run's peak memory in MB at worst: with preprocessing, and every voxel in
    the mask.
    """
    try:
        images = [open_image(part.image) for part in run.parts]
    except UserError:  # its own turn will name the fault
        return BASE_MB
    size = math.prod(images[0].grid.shape)
    return needed_mb(3 * size, size, 4 * sum(image.count for image in images))


def _one_run(
    options: Options,
    calibration: Calibration | None,
    templates: list[Template],
    run: Run,
    runner: Runner,
) -> tuple[StoredFit | None, Summary]:
    """Do the whole participant level for one run: the fit, exports, registration, tracts and
    report.

    Return the fit, or None if it failed, and the lines and errors for the console.
    """
    summary = Summary()
    job = Job(runner, options.mem_mb, options.force)
    fit = stored_fit(run, options)
    done = False
    log.info("%s", run.name, extra={"heading": True})
    if paged := options.report or fit.names.report.exists():
        from bids_mcm.report import participant as reports  # slow to import
    source = _tract_source(options)
    with summary.attempt(run.name), naming_what_is_removed(fit):
        refuse_to_replace_fit(stored_fit(run, options), options)
        if source or templates:
            refuse_to_replace_tracts(fit, options, places_tracts=bool(source))
        loaded: list[Scan] = []
        with noting_outcome(fit.names, options):
            fitted_now = fit_run(
                run, fit.names, options.read, options.fit, calibration, job, loaded.append
            )
        done = True
        summary.lines.append(f"{run.name}: {_describe(fit) if fitted_now else 'already fitted'}")
        remove_maps_of_deleted_repeats(fit)
        remove_results_of_old_lesion(fit)
        if options.report:
            with summary.drawing(run.subject):
                reports.report_fit(fit, job, loaded.pop if loaded else None)
        loaded.clear()  # later steps need the memory
        for step in steps_after_fit(fit, options):
            step.update(job)
        for template in templates:
            _to_template(fit, template, options, job, summary)
        if source and (templates or options.aligned):
            from bids_mcm.pipeline.participant.tracts import name_run_tracts  # slow to import

            name_run_tracts(fit, source, next(iter(templates), None), options, job, summary)
    if done and options.report and not summary.has_report_fault(run.subject):
        with summary.drawing(run.subject):
            reports.report_viewer(fit, job)
    if paged and not summary.has_report_fault(run.subject):
        with summary.drawing(run.subject):
            summary.add_report(
                reports.update_page(fit.names.root, fit.names.participant_folder, job)
            )
    if done:
        with summary.attempt(f"The quality of {run.name}"):
            QualityRow(fit).update(job)
    return fit if done else None, summary


def _to_template(
    fit: StoredFit, template: Template, options: Options, job: Job, summary: Summary
) -> None:
    """Register one run to a template, write its maps and transforms, and report any warnings."""
    # Both are slow to import.
    from bids_mcm.pipeline.participant.steps.inverse_transform import InverseTransform
    from bids_mcm.pipeline.participant.steps.template_maps import TemplateMaps
    from bids_mcm.pipeline.store.registration import StoredRegistration

    maps = TemplateMaps(fit, template)
    alignment = maps.run(job).registration
    say(*(changed(each, text=f"{fit.run.name}: {each.text}") for each in alignment.notices))
    if alignment.failed:
        log.warning("%s", alignment.failure(fit.run.name, template.name))
    else:
        InverseTransform(maps).update(job)
    if options.report:
        from bids_mcm.report.further_sections import report_registration  # slow to import

        with summary.drawing(fit.run.subject):
            report_registration(StoredRegistration(fit, template), job)


def _bootstrap_repeats(options: Options, repeats: Repeats, runner: Runner) -> Summary:
    """Bootstrap one set of repeated scans together, and return any error in a summary."""
    from bids_mcm.pipeline.participant.steps.bootstrap import Bootstrap  # slow to import

    summary = Summary()
    job = Job(runner, options.mem_mb, options.force)
    with summary.attempt(repeats.names.source):
        Bootstrap(repeats, options.bootstrap or 0, options.random_seed, options.aligned).update(job)
    return summary


def _describe(fit: StoredFit) -> str:
    """Summarise a fit for the console: the share of its voxels with each number of fascicles."""
    counts = fit.rows("count", fit.mask()).astype(int)
    warnings = len(fit.notes.sidecar.warnings)
    shares = ", ".join(
        f"{n / len(counts):.0%} with {count}" for count, n in enumerate(np.bincount(counts))
    )
    return f"{len(counts):,} voxels, of which {shares} fascicle(s)" + (
        f"; {warnings} warning(s)" if warnings else ""
    )
