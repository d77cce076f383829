"""One run's tracts at the participant level: their streamlines, their values and their section."""

import logging

from bids_mcm.io.bundles import fits_atlas, source_digest
from bids_mcm.io.checks.catalogue import warn
from bids_mcm.io.templates import Template
from bids_mcm.pipeline.participant.steps.placement import Placement
from bids_mcm.pipeline.participant.steps.run_tracts import RunTracts
from bids_mcm.pipeline.participant.steps.streamlines import RunStreamlines
from bids_mcm.pipeline.participant.steps.user_maps import forget_other_maps, update_maps
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.registration import StoredRegistration
from bids_mcm.pipeline.store.run_tracts import StoredTracts
from bids_mcm.pipeline.store.step import Job
from bids_mcm.pipeline.summary import Summary
from bids_mcm.report import patient_wording
from bids_mcm.utils.settings import HCP1065, Options

log = logging.getLogger(__name__)


def name_run_tracts(
    fit: StoredFit,
    source: str,
    template: Template | None,
    options: Options,
    job: Job,
    summary: Summary,
) -> None:
    """Place the bundles in a run, track them if asked, and write its tables of tracts.

    Parameters
    ----------
    fit : StoredFit
        The run, which is registered to the `template` already.
    source : str
        The value of --tracts.
    template : Template or None
        The space of the bundles, or None if they lie in the run's own.
    options, job, summary
        The command, how its steps are run, and where its faults and sentences are gathered.
    """
    if source == HCP1065 and template and not fits_atlas(template.name):
        log.warning(
            "The atlas %s lies in adult MNI space, so it may not fit %s.", HCP1065, template.name
        )
    placement = Placement(fit, source, source_digest(source), template)
    if "streamlines" in options.exports:
        RunStreamlines(placement, options.random_seed).update(job)
    if job.force:
        forget_other_maps(fit, options.maps)
    if not (template and StoredRegistration(fit, template).record.notes().registration.failed):
        for name, error in update_maps(fit, options.maps, template, job):
            summary.faults[f"The map {name} of {fit.run.name}"] = error
    step = RunTracts(placement)
    notes = step.run(job)
    for text in notes.warnings:
        log.warning("%s", text)
    if notes.outcomes:
        log.info("%s: %s", fit.run.name, patient_wording.outcomes(notes.outcomes))
    if notes.cut_off:
        log.info("%s: %s", fit.run.name, patient_wording.cut_off(notes.cut_off))
    if notes.doubtful:
        warn("doubtful-tracts", f"{fit.run.name}: {patient_wording.doubtful(notes.doubtful)}")
    if any(notes.damage.values()):
        summary.findings.append(
            f"{fit.run.name}: {patient_wording.damage(notes.damage, notes.hits)}"
        )
    if options.report:
        from bids_mcm.report.further_sections import report_tracts  # slow to import

        with summary.drawing(fit.run.subject):
            report_tracts(StoredTracts(fit, step.record, step.placement.damaged), job)
