"""From a study's values to findings: the command's terms, each tested for each measure."""

import logging
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from bids_mcm.base.errors import DataError, UsageError
from bids_mcm.base.plain import changed
from bids_mcm.base.settings import Options
from bids_mcm.design.balance import describe_groups
from bids_mcm.design.matrix import Request, build_design
from bids_mcm.design.people import Change
from bids_mcm.design.terms import pairs_after, parse_term
from bids_mcm.design.text import folded, listed
from bids_mcm.design.variables import GLOBAL, Variables, matches, select
from bids_mcm.inference.testing import FEWEST_CONTROLS
from bids_mcm.report import wording
from bids_mcm.steps.group.analysis import Analysis, Comparison
from bids_mcm.steps.group.export import CohortFixels
from bids_mcm.steps.group.results import CohortResults
from bids_mcm.steps.group.single_cases import Norms
from bids_mcm.steps.group.study import borrow
from bids_mcm.steps.group.tests import CohortTests
from bids_mcm.store.step import Job
from bids_mcm.store.values import BY_FASCICLE
from bids_mcm.workflows.summary import Summary

log = logging.getLogger(__name__)


def check_command(variables: Variables, known_runs: Sequence[str], options: Options) -> None:
    """Stop at a mistyped name before any long step.

    Noise, motion and fit error are not known yet.
    """
    for label in (
        label for label in options.exclude if not any(matches(label, run) for run in known_runs)
    ):
        if not (options.query.participants or options.query.sessions or options.query.filter_file):
            raise UsageError(
                f"--exclude {label} matches no run. Labels look like 03, sub-03_ses-2 or "
                "sub-03_run-1."
            )
        log.warning("--exclude %s matches none of the selected runs.", label)
    unknown = {"noise": 1.0, "motion": 1.0, "error": 1.0}
    variables = replace(
        variables, runs=[changed(run, own=unknown | run.own) for run in variables.runs]
    )
    variables = select(
        variables,
        options.exclude,
        [each for each in options.subset if folded(each.partition("=")[0]) not in unknown],
    )
    if options.change:
        Change.parse(options.change, variables)
    # The controls may then be of the other study.
    borrows = options.single_case and options.reference
    covariates = [text for text in options.covariates if folded(text) != GLOBAL]
    for text in (
        *(() if borrows else options.contrasts),
        *covariates,
        *filter(None, [options.blocks]),
    ):
        variables.column(text, categories=True) if text == options.blocks else parse_term(
            text, variables
        )
    asked = folded(" ".join((*options.contrasts, *covariates, *options.subset)))
    if not borrows and not any(name in asked for name in unknown):
        for term in options.contrasts:
            build_design(_request(term, options), variables)


def _request(term: str | None, options: Options) -> Request:
    return Request(
        term,
        tuple(options.covariates),
        options.change,
        options.blocks,
        options.tail,
        options.single_case,
    )


def with_controls_of(reference: Path, analysis: Analysis, options: Options) -> Analysis:
    """For single cases: if this dataset has too few controls, those of the reference's own output
    folder join it.
    """
    names = replace(analysis.study, root=reference.parents[1], folder=reference.parent)
    if names.root == analysis.study.root or not (found := borrow(names)):
        return analysis
    (files, theirs) = found
    ours = analysis.variables
    controls: set[str] = set()
    for factor in (parse_term(term, ours.joined(theirs))[0] for term in options.contrasts):
        members = {
            run
            for run, label in factor.column.labels.items()
            if factor.groups and label == factor.groups[1]
        }
        if len({run.participant for run in ours.runs if run.name in members}) < FEWEST_CONTROLS:
            controls |= members & files.keys()
    if not controls:
        return analysis
    theirs = theirs.only(controls)
    log.info("%d controls come from %s.", len({run.participant for run in theirs.runs}), names.root)
    values = replace(
        analysis.values,
        runs={**analysis.values.runs, **{run: files[run] for run in sorted(controls)}},
    )
    return replace(analysis, values=values, variables=ours.joined(theirs))


def plan(analysis: Analysis, options: Options) -> list[tuple[Comparison, str]]:
    """Each comparison and measure to test. An F-test of a few groups brings their pairs."""
    if not (options.contrasts or options.change):
        return [(analysis.compare(_request(None, options)), "weights")]
    terms: list[str | None] = [*dict.fromkeys(options.contrasts)]
    comparisons = [analysis.compare(_request(term, options)) for term in terms or [None]]
    twice = [
        name
        for name, count in Counter(each.design.name for each in comparisons).items()
        if count > 1
    ]
    if twice:
        raise UsageError(
            f"Two terms of --contrast would both write maps named {twice[0]}. Give only one of "
            "them."
        )
    for test in [each for each in comparisons if each.design.tested > 1]:
        for pair in pairs_after(str(test.design.request.term), test.variables.only(test.runs)):
            try:
                found = analysis.compare(_request(pair, options))
            except DataError as error:
                log.warning("The pair %s is not tested. %s", pair, error)
                continue
            if not any(
                set(found.design.groups or ()) == set(each.design.groups or ())
                for each in comparisons
            ):
                # That the other groups take no part is what a pair means, and no cause for a
                # warning.
                comparisons.append(
                    replace(found, design=replace(found.design, warnings=test.design.warnings))
                )
    tests = [(comparison, measure) for comparison in comparisons for measure in options.measures]
    if "weights" not in options.measures:
        return tests
    # Without another study's controls.
    ours = replace(analysis, variables=analysis.variables.only(analysis.fits))
    return [(ours.compare(Request(blocks=options.blocks)), "weights"), *tests]


def run_tests(results: CohortResults, options: Options, job: Job, summary: Summary) -> None:
    analysis = results.analysis
    tests = plan(analysis, options)
    space = analysis.values.reference.space.name
    _show_designs(list({id(comparison): comparison for comparison, _ in tests}.values()))
    family = sum(
        len(comparison.quantities(measure))
        for comparison, measure in tests
        if not comparison.design.is_mean
    )
    asides: list[str] = []
    for comparison, measure in tests:
        design = comparison.design
        with summary.attempt(
            f"The test of {measure} for {design.name} in {space}"
            if design.name
            else f"The mean weights in {space}"
        ):
            if design.request.single_case:
                (norms := Norms(comparison, measure, job)).update(job)
                for case in norms.cases:
                    summary.lines += wording.case_lines(case.label, measure, case.run(job))
                vars(norms).pop("learnt", None)  # the next measure needs the memory
                results.norms.append(norms)
            else:
                notes = (
                    step := CohortTests(comparison, measure, None if design.is_mean else family)
                ).run(job)
                label = f"{space}, {len(design.people)} participant(s)"
                summary.lines.append(
                    wording.describe_maps(label, notes.contrasts, measure, not design.is_mean)
                )
                sentences = wording.tract_sentences(notes, only_findings=measure == "weights")
                (asides if measure == "weights" else summary.findings).extend(sentences)
                results.tests.append(step)
    summary.findings += asides
    if "fixels" in options.exports:
        CohortFixels(
            analysis, [each for each in results.tests if each.measure in BY_FASCICLE]
        ).update(job)


def _show_designs(comparisons: Sequence[Comparison]) -> None:
    """Before the tests, and each text once."""
    for text in dict.fromkeys(text for each in comparisons for text in each.design.notes):
        log.info("%s", text)
    for each in (each for each in comparisons if not each.design.is_mean):
        rows = describe_groups(each.design, each.variables)
        lines = (
            f"  {row.pop('group')}: " + "; ".join(f"{name} {text}" for name, text in row.items())
            for row in rows
        )
        checked = (
            listed((confound.name for confound in each.confounds), 20)
            or "nothing, as nothing else that is known varies"
        )
        log.info(
            "%s\n%s\n  Checked against this term: %s.", each.design.name, "\n".join(lines), checked
        )
    for text in dict.fromkeys(text for each in comparisons for text in each.warnings):
        log.warning("%s", text)
