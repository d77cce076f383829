"""The group level: test each participant who has a bootstrap, then the cohort."""

import logging
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Any

from bids_mcm.compute.runner import Runner
from bids_mcm.compute.spreading import over_runs
from bids_mcm.errors import DataError, MissingInputError, UserError
from bids_mcm.inference.design import Design, build_design, find_column, parse_contrast
from bids_mcm.io.atomic import locked
from bids_mcm.io.derivatives import STAMP
from bids_mcm.io.discovery import Found
from bids_mcm.io.records import Record, differences
from bids_mcm.io.tables import add_table, read_participants
from bids_mcm.io.templates import Template, load_template
from bids_mcm.journal import journal
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.settings import DEFAULT_REPLICATES, DEFAULT_SPACE, FitSettings, Options
from bids_mcm.store.names import group_names
from bids_mcm.workflows.bootstrapping import bootstrap_record, ensure_bootstrap, is_bootstrapped
from bids_mcm.workflows.cohort import Space, analyse, gather, shared_space
from bids_mcm.workflows.group_report import GroupResults, report_group
from bids_mcm.workflows.individual import test_participant
from bids_mcm.workflows.participant import names_for, open_datasets
from bids_mcm.workflows.quality import quality_rows, run_columns
from bids_mcm.workflows.repeats import Unit, group_repeats
from bids_mcm.workflows.reporting import report_space
from bids_mcm.workflows.spaces import ensure_space, failure
from bids_mcm.workflows.stored import Stored
from bids_mcm.workflows.summary import Summary

log = logging.getLogger(__name__)

# These say how to read a file, and may rightly differ between participants.
READING = ("b0_threshold", "bvec_convention", "bval_scaling")


def run_group(options: Options, runner: Runner) -> Summary:
    found, summary = open_datasets(options), Summary()
    with journal() as notes:
        results = GroupResults(_finished(found, options))
        labels = sorted({stored.run.subject for stored in results.fits})
        table = _participants_table(found, labels, options)
        spaces = _spaces(results.fits, options, summary, lone=len(labels) == 1)
        run_mask = None if any(space.holds(options.read.mask) for space in spaces) else options.read.mask
        for unit in group_repeats(results.fits):
            with summary.attempt(unit.names.source):
                if _ensure_replicates(unit, options, runner, lone=len(labels) == 1):
                    summary.lines.append(_describe(unit.names.source, test_participant(unit, options, run_mask)))
                    results.tested.append(unit)
        names = group_names(results.fits[0].names, None)
        with locked(names.lock):
            for space in spaces:
                _test_cohort(results, space, table, options, runner, summary)
            rows = quality_rows(results.fits, results.registrations)
            columns = run_columns(results.fits[0].settings.max_fascicles + 1)
            with Record(names.root, names.record("runs")).replacing({}) as draft:
                add_table(draft, names.table("runs"), columns, rows, STAMP)
            report_group(results, rows, notes.warnings, options, runner, summary)
    return summary


def _test_cohort(
    results: GroupResults,
    space: Space,
    table: dict[str, dict[str, str]],
    options: Options,
    runner: Runner,
    summary: Summary,
) -> None:
    people = _in_space(results.fits, space, options, results.registrations, runner, summary)
    with summary.attempt(f"The cohort in {space.name}"):
        if not people:
            raise DataError("no run could be brought to that space.")
        designs = _designs(table, list(people), options)
        cohort = gather(space, people, options)
        for design in designs:
            results.cohorts.append((space, record := analyse(cohort, design, options)))
            summary.lines.append(_describe(f"{space.name}, {len(design.participants)} participant(s)", record))


def _finished(found: Found, options: Options) -> list[Stored]:
    """The fits that are whole, current and alike. The others are named."""
    results, missing = [], {name: str(error) for name, error in found.faults.items()}
    for run in found.runs:
        stored = Stored(run, names_for(run, options))
        try:
            if reason := stored.record().damage():
                raise DataError(reason)
            stored.check_inputs()
            results.append(stored)
        except UserError as error:
            missing[run.name] = str(error).rstrip(".")
    listed = "; ".join(f"{name} ({reason})" for name, reason in missing.items())
    if not results:
        raise MissingInputError(
            f"{options.output_dir} has no usable participant result for --model {options.fit.model} and --selection "
            f"{options.fit.selection}: {listed}. Run the participant level first{_other_analyses(found, options)}."
        )
    if missing:
        log.warning(
            "Left out, for want of a current participant result: %s. Run the participant level for them.", listed
        )
    _check_alike(results, options.fit)
    return results


def _other_analyses(found: Found, options: Options) -> str:
    given = set()
    for names in (names_for(run, options) for run in found.runs):
        for path in set(names.all_records("fit")) - {names.record("fit")}:
            if settings := Record(names.root, path).read().get("MadeFrom", {}).get("Settings"):
                given.add(f"--model {settings['model']} --selection {settings['selection']}")
    return "".join(f", or give {each}" for each in sorted(given))


def _check_alike(results: Sequence[Stored], asked: FitSettings) -> None:
    first = results[0]

    def unlike(stored: Stored) -> list[str]:
        names = differences(first.content["MadeFrom"]["Settings"], stored.content["MadeFrom"]["Settings"])
        return [name for name in names if name not in (*READING, "model")]

    if odd := [f"{stored.run.name} ({', '.join(unlike(stored))})" for stored in results if unlike(stored)]:
        raise DataError(
            f"These were fitted with other settings than {first.run.name}: {'; '.join(odd)}. Fit them alike, or "
            "leave them out."
        )
    default, used = vars(FitSettings()), first.content["MadeFrom"]["Settings"]
    if ignored := [
        name for name, value in vars(asked).items() if name != "model" and value not in (default[name], used.get(name))
    ]:
        raise DataError(
            f"{first.run.name} was not fitted with the {', '.join(ignored)} given. Run the participant level with "
            "it first."
        )
    if len(versions := {stored.content["Version"] for stored in results}) > 1:
        log.warning(
            "The fits come from bids_mcm %s. Run the participant level again to make them alike.",
            " and ".join(sorted(versions)),
        )


def _participants_table(found: Found, labels: list[str], options: Options) -> dict[str, dict[str, str]]:
    """Read before any long step, so that a mistyped column stops the job at once."""
    if not options.contrast and not options.covariates:
        return {}
    table = read_participants(found.datasets[0].root / "participants.tsv", labels)
    if options.contrast:
        parse_contrast(table, options.contrast)
    for name in options.covariates:
        find_column(table, name)
    return table


def _designs(table: dict[str, dict[str, str]], labels: list[str], options: Options) -> list[Design]:
    chosen = build_design(table, labels, options.contrast, options.covariates)
    return [build_design(table, labels, None, ()), chosen] if options.contrast else [chosen]


def _spaces(results: Sequence[Stored], options: Options, summary: Summary, lone: bool) -> list[Space]:
    if options.aligned:
        return [shared_space(results)]
    if lone and not options.output_spaces and min(results[0].grid.shape) < THINNEST_HEAD:
        log.info("The image is too thin to register, so no maps are made in %s.", DEFAULT_SPACE)
        return []
    spaces = []
    for name in options.output_spaces or [DEFAULT_SPACE]:
        optional = lone and not options.output_spaces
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
    results: Sequence[Stored],
    space: Space,
    options: Options,
    registrations: dict[str, dict[str, Any]],
    runner: Runner,
    summary: Summary,
) -> dict[str, list[Stored]]:
    usable = list(results)
    if space.template:
        outcomes = over_runs(partial(_register, space.template, options), results, runner)
        for stored, (quality, outcome) in zip(results, outcomes, strict=True):
            summary.absorb(outcome)
            if quality and not registrations.get(stored.run.name, {}).get("Failed"):
                registrations[stored.run.name] = quality
            if not quality or quality["Failed"]:
                usable.remove(stored)
    people = defaultdict(list)
    for stored in usable:
        people[stored.run.subject].append(stored)
    return dict(people)


def _register(template: Template, options: Options, stored: Stored, runner: Runner) -> tuple[dict[str, Any], Summary]:
    summary, quality = Summary(), {}
    with summary.attempt(stored.run.name):
        quality = ensure_space(stored, template, options.force)
        report_space(stored, template, options)
        if quality["Failed"]:
            log.warning("%s It is left out of the cohort.", failure(stored, template, quality))
    return quality, summary


def _ensure_replicates(unit: Unit, options: Options, runner: Runner, lone: bool) -> bool:
    """Whether the unit now has a bootstrap. Repeats and a lone participant get one unasked."""
    by_default = options.bootstrap is None and (len(unit.members) > 1 or lone)
    if options.bootstrap:
        ensure_bootstrap(unit, options, options.bootstrap, runner)
    elif by_default and not is_bootstrapped(unit, options, None):
        ensure_bootstrap(unit, options, DEFAULT_REPLICATES, runner)
    elif by_default and options.force:
        ensure_bootstrap(unit, options, bootstrap_record(unit).read()["MadeFrom"]["replicates"], runner)
    return is_bootstrapped(unit, options, None)


def _describe(label: str, record: Record) -> str:
    contrasts = record.read()["Contrasts"]
    found = ", ".join(f"{each['Significant']:,} for {name}" for name, each in contrasts.items())
    tested = max((each["Tested"] for each in contrasts.values()), default=0)
    return f"{label}: of {tested:,} voxels, significant are {found}" if contrasts else f"{label}: means only"
