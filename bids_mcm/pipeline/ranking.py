"""--rank-models: rank the models in each run's region, then across the group."""

import logging
from dataclasses import replace
from functools import partial

from bids_mcm.io.runs import Run
from bids_mcm.pipeline.datasets import open_datasets
from bids_mcm.pipeline.group.steps.ranking import GroupRanking, current_rankings
from bids_mcm.pipeline.participant.steps.ranking import rank_run
from bids_mcm.pipeline.store.ranking import ranking_names
from bids_mcm.pipeline.store.step import Job
from bids_mcm.pipeline.summary import Summary
from bids_mcm.report.further_sections import report_ranking
from bids_mcm.report.group_ranking import write_group_ranking_page
from bids_mcm.report.participant import update_page
from bids_mcm.utils.compute.ordered import over_runs
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import Options

log = logging.getLogger(__name__)


def run_rankings(options: Options, runner: Runner) -> Summary:
    """Rank the compartment models in each selected run's region (Ferizi et al. 2013)."""
    found = open_datasets(options, validating=True)
    summary = Summary(faults=found.faults)
    for outcome in over_runs(partial(_one_run, options), found.runs, runner):
        summary.absorb(outcome)
    return summary


def _one_run(options: Options, run: Run, runner: Runner) -> Summary:
    """Rank the models in one run, and update the participant's report."""
    summary = Summary()
    names = ranking_names(options.output_dir, run)
    job = Job(runner, options.mem_mb, options.force)
    log.info("%s", run.name)
    with summary.attempt(run.name):
        reading = replace(options.read, mask=options.read.mask or options.read.roi)
        record = rank_run(
            run, names, reading, options.rank, (options.small_delta, options.big_delta), job
        )
        models = record.notes().models
        summary.lines.append(
            f"{run.name}: the best of {len(models)} by BIC are {', '.join(models[:3])}"
        )
        if options.report:
            with summary.drawing(run.subject):
                report_ranking(record, names, job)
    if not summary.has_report_fault(run.subject):
        with summary.drawing(run.subject):
            summary.add_report(update_page(names.root, names.participant_folder, job))
    return summary


def run_group_ranking(options: Options, runner: Runner) -> Summary:
    """Combine the runs' stored rankings into mean ranks, and write the group's report."""
    rankings, warnings = current_rankings(
        open_datasets(options), options.output_dir, options.read.grad_dev
    )
    step = GroupRanking(rankings, warnings)
    step.update(Job(runner, force=options.force))
    people = {run.subject for run, _ in rankings}
    best = ", ".join(step.ranks.models[:3])
    summary = Summary(
        [
            f"{len(rankings)} run(s) of {len(people)} participant(s): the best by mean rank are "
            f"{best}"
        ]
    )
    if options.report:
        with summary.drawing(None):
            summary.add_report(
                write_group_ranking_page(step.stored, Job(runner, force=options.force))
            )
    return summary
