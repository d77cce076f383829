"""Refuse a group command that cannot work before any long step."""

import logging
from collections.abc import Sequence
from dataclasses import replace

from bids_mcm.io.atlases import read_atlas
from bids_mcm.io.bundles import fetch_atlas, read_bundles
from bids_mcm.pipeline.group.command_terms import columns_in_use, request_of
from bids_mcm.pipeline.group.study import GroupSpace, tract_source
from bids_mcm.pipeline.store.reference import about_tracts
from bids_mcm.stats.design.matrix import build_design
from bids_mcm.stats.design.people import Change
from bids_mcm.stats.design.terms import parse_term
from bids_mcm.stats.design.text import folded
from bids_mcm.stats.design.variables import GLOBAL, Variables, matches, select
from bids_mcm.stats.findings.atlas import select_tracts
from bids_mcm.stats.findings.measures import measures_of
from bids_mcm.stats.findings.power import why_never_significant
from bids_mcm.utils.errors import UsageError
from bids_mcm.utils.plain import changed
from bids_mcm.utils.settings import HCP1065, Options

log = logging.getLogger(__name__)

# The runs' own variables that are known only once their quality is measured.
_NOT_YET_KNOWN = {"noise": 1.0, "motion": 1.0, "error": 1.0}


def check_designs(variables: Variables, known_runs: Sequence[str], options: Options) -> None:
    """Check a group command's statistical options before the long work begins.

    A mistyped name raises an error, and a design in which nothing could be significant causes a
    warning.
    """
    _check_exclusions(known_runs, options)
    runs = [changed(run, own=_NOT_YET_KNOWN | run.own) for run in variables.runs]
    subset = [
        each for each in options.subset if folded(each.partition("=")[0]) not in _NOT_YET_KNOWN
    ]
    variables = select(replace(variables, runs=runs), options.exclude, subset)
    if options.change:
        Change.parse(options.change, variables)
    if options.blocks:
        variables.column(options.blocks, categories=True)
    for text in options.covariates:
        if folded(text) != GLOBAL:
            parse_term(text, variables)
    if options.single_case and options.reference:  # the controls may be of the other study
        return
    for text in options.contrasts:
        parse_term(text, variables)
    if _NOT_YET_KNOWN.keys() & {*columns_in_use(variables, options)}:
        return
    terms: Sequence[str | None] = options.contrasts or ([None] if options.change else [])
    for term in terms:
        design = build_design(request_of(term, options), variables)
        if not options.single_case and (
            reason := why_never_significant(design, options.permutations)
        ):
            log.warning("The test %s can find nothing: %s.", design.name, reason)


def _check_exclusions(known_runs: Sequence[str], options: Options) -> None:
    """Raise UsageError if a label of --exclude matches no run, or warn if runs were filtered."""
    query = options.query
    for label in options.exclude:
        if any(matches(label, run) for run in known_runs):
            continue
        if not (query.participants or query.sessions or query.filter_file):
            raise UsageError(
                f"--exclude {label} matches no run. Labels look like 03, sub-03_ses-2 or "
                "sub-03_run-1."
            )
        log.warning("--exclude %s matches none of the selected runs.", label)


def check_target(target: GroupSpace, options: Options) -> None:
    """Raise an error unless the requested measures, atlas and tracts exist in this group space."""
    for option in options.measures:
        if not target.space.template and any(each.needs_warp for each in measures_of(option)):
            raise UsageError(
                f"{option} comes from the warp to a template, and with --aligned, or a reference "
                "that was made with it, there is no warp."
            )
    if options.atlas:
        read_atlas(options.atlas, target.space.grid)
    source = tract_source(target, options)
    needs_tracts = options.select_tracts or "afq" in options.exports
    if source is None and needs_tracts:
        option = "--select-tracts" if options.select_tracts else "--export afq"
        raise UsageError(f"{option} needs tracts. Give --tracts.")
    names: Sequence[str] = ()
    if isinstance(source, str) and (source != HCP1065 or options.select_tracts):
        names = list(read_bundles(source))
    elif source == HCP1065 and (options.tracts or needs_tracts):
        fetch_atlas()
    elif source and not isinstance(source, str) and (about := about_tracts(source)):
        names = about.names
    if options.select_tracts:
        select_tracts(options.select_tracts, names)
