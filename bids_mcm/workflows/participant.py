"""The participant level: fit each run that is not already done."""

import logging
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from bids_mcm.compute.runner import Maps, Runner
from bids_mcm.compute.spreading import over_runs
from bids_mcm.errors import DataError, NothingSelectedError
from bids_mcm.estimate.fitting import fit_prepared, prepare
from bids_mcm.estimate.tensors import tensor_maps
from bids_mcm.io.atomic import locked
from bids_mcm.io.derivatives import open_output, refuse_inside
from bids_mcm.io.discovery import Found, find_runs
from bids_mcm.io.runs import Run
from bids_mcm.io.scan import Scan, load_scan
from bids_mcm.io.series import Series, open_series
from bids_mcm.io.templates import Template, load_template
from bids_mcm.io.validator import validate
from bids_mcm.journal import Journal, journal
from bids_mcm.models.identify import model_label
from bids_mcm.preprocess.gradient_check import check_gradients
from bids_mcm.scheme import describe
from bids_mcm.settings import Options
from bids_mcm.store.names import Names
from bids_mcm.workflows.bootstrapping import alone, ensure_bootstrap
from bids_mcm.workflows.exports import ensure_export
from bids_mcm.workflows.prepared import advise, ensure_prepared
from bids_mcm.workflows.repeats import Unit, group_repeats
from bids_mcm.workflows.reporting import report_fit, report_space, update_page
from bids_mcm.workflows.results import Result, ingredients, rivals, write_fit
from bids_mcm.workflows.spaces import ensure_space, failure
from bids_mcm.workflows.stored import Stored
from bids_mcm.workflows.summary import Summary

log = logging.getLogger(__name__)


def open_datasets(options: Options) -> Found:
    query = options.query
    inputs = [path for path in (query.bids_dir, query.derivatives) if path and path.is_dir()]
    refuse_inside(options.output_dir, inputs)
    if query.database_dir and not any(query.database_dir.glob("*.sqlite")):
        refuse_inside(query.database_dir, inputs)
    found = find_runs(query, options.read)
    if not found.runs and not found.faults:
        raise NothingSelectedError(f"No selected run of {query.bids_dir} has a diffusion-weighted volume.")
    open_output(options.output_dir, found.datasets)
    return found


def open_validated(options: Options) -> Found:
    found = open_datasets(options)
    if options.query.validate and found.runs and not found.datasets[0].is_derivative:
        validate(found.datasets[0].root, {run.subject for run in found.runs})
    return found


def run_participants(options: Options, runner: Runner) -> Summary:
    if options.contrast or options.covariates or options.atlas or options.null_weight is not None:
        log.warning("--contrast, --covariates, --atlas and --null-weight take effect at the group level only.")
    found = open_validated(options)
    summary = Summary(faults=found.faults)
    templates = []
    for name in options.output_spaces:
        with summary.attempt(name):
            templates.append(load_template(name))
    finished = []
    for stored, outcome in over_runs(partial(_one_run, options, templates), found.runs, runner):
        summary.absorb(outcome)
        finished += [stored] if stored else []
    repeated = [unit for unit in (group_repeats(finished) if options.bootstrap else ()) if len(unit.members) > 1]
    for outcome in over_runs(partial(_repeats, options), repeated, runner):
        summary.absorb(outcome)
    return summary


def _one_run(options: Options, templates: list[Template], run: Run, runner: Runner) -> tuple[Stored | None, Summary]:
    summary, stored = Summary(), None
    with summary.attempt(run.name):
        summary.lines.append(f"{run.name}: {process_run(run, options, runner)}")
        stored = Stored(run, names_for(run, options))
        _build_on(stored, options, templates, runner)
    summary.add_report(update_page(names_for(run, options)))
    # A copy, without the headers that were read meanwhile: it may have to travel back from a cluster's worker.
    return stored and replace(stored), summary


def _repeats(options: Options, unit: Unit, runner: Runner) -> Summary:
    summary = Summary()
    with summary.attempt(unit.names.source):
        ensure_bootstrap(unit, options, options.bootstrap or 0, runner)
    return summary


def names_for(run: Run, options: Options) -> Names:
    return Names(options.output_dir, run.entities, model_label(options.fit), options.fit.selection)


def _build_on(stored: Stored, options: Options, templates: list[Template], runner: Runner) -> None:
    """The steps that can be added to a finished fit."""
    report_fit(stored, options, runner, options.force)
    if options.bootstrap:
        ensure_bootstrap(alone(stored), options, options.bootstrap, runner)
    for kind in dict.fromkeys(options.exports):
        ensure_export(stored, kind, options, runner)
    for template in templates:
        if (quality := ensure_space(stored, template, options.force))["Failed"]:
            log.warning("%s", failure(stored, template, quality))
        report_space(stored, template, options)


def process_run(run: Run, options: Options, runner: Runner) -> str:
    """Bring one run's outputs up to date, and say what that took."""
    result = Result(names_for(run, options))
    log.info("%s", run.name)
    with journal() as notes:
        series = open_series(run, options.read)
        with locked(result.names.lock):
            if options.read.preprocess:
                series = ensure_prepared(series, result.names, options, runner)
            made_from = ingredients(series, options.fit)
            reason = "--force was given" if options.force else result.record().staleness(made_from)
            if reason is None:
                return "already done, skipped"
            if not options.read.preprocess:
                advise(series)
            if result.record().read():
                log.info("Replacing the earlier result: %s.", reason, extra={"journal": False})
            return _fit(series, made_from, result, options, runner, notes)


def _fit(
    series: Series, made_from: dict[str, Any], result: Result, options: Options, runner: Runner, notes: Journal
) -> str:
    scan = load_scan(series, runner, options.mem_mb)
    outdated = (*result.dependants(), *rivals(result, scan, options.force))
    log.info("%s voxels; %s.", f"{len(scan.voxels):,}", describe(series.scheme))
    try:
        prepared = prepare(scan.voxels, options.fit, scan.runner)
    except DataError as error:
        raise DataError(f"{series.images[0].path.name}: {error}") from None
    tensors = tensor_maps(scan.voxels, scan.runner)
    scan = replace(scan, record=scan.record | {"GradientCheck": _check_gradients(scan, tensors)})
    maps = fit_prepared(prepared, scan.runner) | {"fa": tensors["fa"], "md": tensors["values"].mean(axis=1) / 1000}
    with result.record().replacing(made_from, outdated) as draft:
        write_fit(draft, result.names, scan, prepared.plan.model, maps, prepared.record, notes.warnings)
        draft.add_text(result.record().path.with_suffix(".log"), "\n".join(notes.lines) + "\n")
    shares = ", ".join(f"{count}: {n / len(scan.voxels):.0%}" for count, n in enumerate(np.bincount(maps["count"])))
    return f"{len(scan.voxels):,} voxels; fascicles {shares}" + f"; {len(notes.warnings)} warning(s)" * bool(
        notes.warnings
    )


def _check_gradients(scan: Scan, tensors: Maps) -> dict[str, str | None]:
    gradients = (scan.series.raw or scan.series).gradients[0]
    check = check_gradients(tensors, scan.voxels.mask, scan.series.grid.affine, gradients.file_axes)
    if check.better:
        log.warning(
            "The gradient table looks wrong: fibres run on through the image better with %s in %s. Nothing was "
            "changed, so directions are probably mirrored or turned. Correct the file, or see --bvec-convention.",
            check.better,
            gradients.record["Directions"],
        )
    return {"Verdict": check.verdict, "BetterWith": check.better}
