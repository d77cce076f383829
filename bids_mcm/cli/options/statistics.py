"""The options of the bootstrap and of the group's tests."""

import argparse
from typing import Any

from bids_mcm.cli.values import (
    MeasureNames,
    analysis_name,
    number_within,
    resolved_path,
)
from bids_mcm.stats.findings.measures import MEASURES, WEIGHTS, measure_options
from bids_mcm.utils import settings


def add_statistics_options(parser: argparse.ArgumentParser) -> None:
    """Add the options that say what is tested, in whom, and how."""
    add = parser.add_argument_group("uncertainty and group statistics").add_argument
    add(
        "--bootstrap",
        type=number_within(int, 0, settings.MOST_REPLICATES),
        metavar="B",
        help=(
            "the number of bootstrap replicates, which give the uncertainty of each voxel's "
            "fascicle count, directions and fractions: at least 5, or 0 for none (default: none "
            "at participant level; at group level 100, but only for repeated scans or a single "
            "participant)"
        ),
    )
    several: dict[str, Any] = {"nargs": "+", "action": "extend", "default": []}
    add(
        "--contrast",
        dest="contrasts",
        **several,
        metavar="TERM",
        help=(
            "what to test, using columns of participants.tsv: group:patient-control is patients "
            "minus controls in the column group; age tests a slope; site compares all of its "
            "categories (an F-test); group:a-b*age tests whether the slope on age differs between "
            "a and b"
        ),
    )
    add(
        "--change",
        metavar="B-A|COLUMN",
        help=(
            "test the change within people between sessions: post-pre is ses-post minus ses-pre, "
            "and a column of sessions.tsv, such as years, gives each person's slope over it. With "
            "--contrast, these changes are what is compared"
        ),
    )
    add(
        "--covariates",
        **several,
        metavar="COLUMN",
        help=(
            "what to adjust for: columns of participants.tsv, as in age, age^2 or age*sex; or "
            "what this program finds for each scan: noise, motion, error (the fit's residual), "
            "protocol (b-values and voxel size), scanner, or global (the tested measure's median "
            "over all white matter)"
        ),
    )
    add(
        "--tail",
        choices=settings.TAILS,
        default="both",
        help=(
            "both for a two-sided test (the default); less or greater for an effect below or "
            "above 0"
        ),
    )
    add(
        "--blocks",
        metavar="COLUMN",
        help=(
            "a column of participants.tsv whose equal values mark people who are not independent, "
            "such as families, twins or matched pairs"
        ),
    )
    add(
        "--analysis",
        type=analysis_name,
        metavar="NAME",
        help="keep this command's tests apart, in group/analysis-NAME/, with a report of their own",
    )
    add(
        "--exclude",
        **several,
        metavar="LABEL",
        help=(
            "leave people, sessions or runs out of the tests, as in 03, sub-03_ses-2 or "
            "sub-03_run-1"
        ),
    )
    add(
        "--subset",
        **several,
        metavar="COLUMN=VALUE",
        help=(
            "test only the people or sessions with these values in a column, as in sex=F or "
            "site=a,b"
        ),
    )
    add(
        "--reference",
        type=resolved_path,
        metavar="DIR",
        help=(
            "measure along the fascicle (fixel) template of an earlier study instead of building "
            "one; give that study's output folder, or a copy of its *_reference folder"
        ),
    )
    add(
        "--select-tracts",
        **several,
        metavar="PATTERN",
        help=(
            "test only these tracts, and correct for multiple comparisons over them alone: names "
            "or shell patterns, as in 'Arcuate*', in any letter case"
        ),
    )
    add(
        "--measures",
        **several,
        choices=MeasureNames(measure_options()),
        metavar="NAME",
        help=(
            f"the values to test: {_measures_in_words()}, or a name from --maps. vf and logfc are "
            "per fascicle, and the others per voxel (default: "
            f"{' '.join(settings.DEFAULT_MEASURES)})"
        ),
    )
    add(
        "--single-case",
        action="store_true",
        help=(
            "with --contrast COLUMN:A-B, compare each person of group A alone with the controls "
            "in group B; for research, not diagnosis"
        ),
    )
    add(
        "--permutations",
        type=number_within(int, settings.FEWEST_RESAMPLES, settings.MOST_RESAMPLES),
        default=settings.DEFAULT_RESAMPLES,
        metavar="N",
        help=(
            "the number of resamples from which family-wise p-values are computed (default: "
            f"{settings.DEFAULT_RESAMPLES})"
        ),
    )
    add(
        "--atlas",
        type=resolved_path,
        metavar="FILE",
        help=(
            "a label image in the template's space; every measure is also averaged and tested in "
            "each of its regions"
        ),
    )
    add(
        "--null-weight",
        type=number_within(float, 0, 1),
        metavar="W",
        help=(
            "with --measures weights, the null value against which the Akaike weight of each "
            "number of fascicles is tested (default: equal weights; 0 gives the test of Stamm et "
            "al. 2014)"
        ),
    )
    add(
        "--fdr",
        type=number_within(float, 0, 1),
        default=0.05,
        metavar="Q",
        help="the false discovery rate at which statistical maps are thresholded (default: 0.05)",
    )


def _measures_in_words() -> str:
    """List the built-in measures for --help, each with its meaning."""
    alone = [each for each in MEASURES.values() if each.can_be_tested and not each.family]
    return ", ".join(
        [
            f"{WEIGHTS} (the Akaike weights of 0, 1, 2 and 3 fascicles)",
            *(f"{each.name} ({each.words})" for each in alone),
        ]
    )
