"""Run the statistical tests of a group command: each term of --contrast, for each measure."""

import logging
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from bids_mcm.pipeline.group.command_terms import columns_in_use, request_of
from bids_mcm.pipeline.group.steps.analysis import Analysis, AppliedDesign
from bids_mcm.pipeline.group.steps.export import CohortFixels
from bids_mcm.pipeline.group.steps.provenance import plan_test
from bids_mcm.pipeline.group.steps.single_cases import update_single_cases
from bids_mcm.pipeline.group.steps.study import borrow
from bids_mcm.pipeline.group.steps.tests import CohortTests
from bids_mcm.pipeline.store.step import Job
from bids_mcm.pipeline.store.tests import StoredTest
from bids_mcm.pipeline.summary import Summary
from bids_mcm.stats.design.balance import confound_warnings, describe_groups, find_confounds
from bids_mcm.stats.design.matrix import Request
from bids_mcm.stats.design.terms import pairs_after, parse_term
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.design.variables import Variables
from bids_mcm.stats.findings.measures import WEIGHTS
from bids_mcm.stats.inference.testing import FEWEST_CONTROLS
from bids_mcm.utils.errors import DataError, UsageError
from bids_mcm.utils.settings import Options

log = logging.getLogger(__name__)


def with_controls_of(reference: Path, analysis: Analysis, options: Options) -> Analysis:
    """Add controls from the study given with --reference, if a single-case analysis has too few."""
    names = replace(analysis.study, root=reference.parents[1], folder=reference.parent)
    if names.root == analysis.study.root or not (found := borrow(names)):
        return analysis
    (files, theirs) = found
    ours = analysis.variables
    controls: set[str] = set()
    for name in (term.partition(":")[0] for term in options.contrasts):
        if theirs.unread and not theirs.has(name):
            log.warning("%s cannot give controls by %s. %s", names.root, name, theirs.unread[0])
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


def plan(analysis: Analysis, options: Options) -> list[tuple[AppliedDesign, Sequence[str]]]:
    """List the designs that a group command tests, each with the measures to test by it.

    The one-sample test of the model weights comes first, if the weights are among the measures.
    """
    if not (options.contrasts or options.change):
        return [(analysis.apply(request_of(None, options)), [WEIGHTS])]
    tests: list[tuple[AppliedDesign, Sequence[str]]] = []
    if WEIGHTS in options.measures:
        # Without another study's controls.
        ours = replace(analysis, variables=analysis.variables.only(analysis.fits))
        tests.append((ours.apply(Request(blocks=options.blocks)), [WEIGHTS]))
    return tests + [(applied, options.measures) for applied in _designs(analysis, options)]


def _designs(analysis: Analysis, options: Options) -> list[AppliedDesign]:
    """Build the design matrix of each term of --contrast.

    An F-test of a few groups is followed by the tests of their pairs.
    """
    terms: list[str | None] = [*dict.fromkeys(options.contrasts)] or [None]
    designs = [analysis.apply(request_of(term, options)) for term in terms]
    name, count = Counter(each.design.name for each in designs).most_common(1)[0]
    if count > 1:
        raise UsageError(
            f"Two terms of --contrast would both write maps named {name}. Give only one of them."
        )
    for test in [each for each in designs if each.design.tested > 1]:
        for pair in pairs_after(str(test.design.request.term), test.variables.only(test.runs)):
            try:
                found = analysis.apply(request_of(pair, options))
            except DataError as error:
                log.warning("The pair %s is not tested. %s", pair, error)
                continue
            if {*(found.design.groups or ())} not in [
                {*(each.design.groups or ())} for each in designs
            ]:
                # That the other groups take no part is what a pair means, and no cause for a
                # warning.
                design = replace(found.design, warnings=test.design.warnings)
                designs.append(replace(found, design=design))
    return designs


def run_tests(
    analysis: Analysis, all_variables: Variables, options: Options, job: Job, summary: Summary
) -> Iterator[StoredTest]:
    """Run or reuse every test of a group command, and yield each as it is finished.

    `all_variables` also has the private columns that are not in use, which are checked for
    confounds.
    """
    tests = plan(analysis, options)
    _show_designs([applied for applied, _ in tests], all_variables)
    family = sum(
        len(analysis.measures_of(option))
        for applied, wanted in tests
        if not applied.design.is_mean
        for option in wanted
    )
    space = analysis.values.reference.space.name
    of_fascicles = []
    while tests:  # a design holds large graphs, so each is let go when it is done
        applied, wanted = tests.pop(0)
        design = applied.design
        for option in wanted:
            title = f"The test of {option} for {design.name}" if design.name else "The mean weights"
            with summary.attempt(f"{title} in {space}"):
                if design.request.single_case:
                    yield update_single_cases(plan_test(applied, option, None), analysis.fits, job)
                    continue
                step = CohortTests(plan_test(applied, option, None if design.is_mean else family))
                step.update(job)
                yield step.stored
                if "fixels" in options.exports and step.plan.measures[0].per_fascicle:
                    of_fascicles.append(step)
    if "fixels" in options.exports:
        shared = analysis.variables.shared(columns_in_use(analysis.variables, options))
        CohortFixels(analysis, of_fascicles, shared).update(job)


def _show_designs(designs: Sequence[AppliedDesign], all_variables: Variables) -> None:
    """Log each design's groups, notes and warnings before the tests begin, with each text once."""
    for text in dict.fromkeys(text for each in designs for text in each.design.notes):
        log.info("%s", text)
    for each in designs:
        if not each.design.is_mean:
            log.info("%s", _describe(each))
            _warn_of_private_columns(each, all_variables)
    for text in dict.fromkeys(text for each in designs for text in each.warnings):
        log.warning("%s", text)


def _describe(applied: AppliedDesign) -> str:
    """Describe a design for the console: each group's size and make-up, and the confounds
    checked.
    """
    lines = [f"The design {applied.design.name}:"]
    for row in describe_groups(applied.design, applied.variables):
        facts = [
            text if text.startswith(name) else f"{name} {text}"
            for name, text in row.items()
            if name != "group"
        ]
        lines.append(f"  {row['group']}: {'; '.join(facts)}")
    checked = listed((confound.name for confound in applied.confounds), 20)
    if checked:
        lines.append(f"  Checked for imbalance: {checked}.")
    else:
        lines.append("  No other recorded variable varies, so none was checked for imbalance.")
    return "\n".join(lines)


def _warn_of_private_columns(applied: AppliedDesign, all_variables: Variables) -> None:
    """Warn if a column of phenotype/ that the test does not use is confounded with the tested term.

    Only the console names the column, because such columns must not appear in any output.
    """
    private = all_variables.private
    unused = {key: private[key] for key in private if key not in applied.variables.tables}
    confounds = find_confounds(applied.design, replace(applied.variables, tables=unused))
    for text in confound_warnings(applied.design, [each for each in confounds if each.file]):
        log.warning("%s", text, extra={"journal": False})
        log.warning(
            "A column of phenotype/ goes with the tested variable and may confound the result. "
            "Such columns are confidential, so only the console names it."
        )
