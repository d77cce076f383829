"""The options of the bootstrap and of the group's tests."""

import argparse
from typing import Any

from bids_mcm.cli.values import (
    MeasureNames,
    analysis_name,
    number_within,
    resolved_path,
)
from bids_mcm.stats.findings.measures import measure_options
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
            "what to test, by permutation with family-wise correction, from columns of "
            "participants.tsv: group:patient-control is patients minus controls in the column "
            "group; age tests a slope; site compares all its categories (F-test); 'group:a-b*age' "
            "compares the slopes on age of a and b"
        ),
    )
    add(
        "--change",
        metavar="A-B|COLUMN",
        help=(
            "test each person's change between sessions: post-pre is ses-post minus ses-pre; a "
            "column of sessions.tsv, such as years, gives the slope over it. With --contrast, "
            "these changes are what is compared"
        ),
    )
    add(
        "--covariates",
        **several,
        metavar="COLUMN",
        help=(
            "what to adjust for: columns of participants.tsv, as in age, age^2 or age*sex; or "
            "these, found for each scan: noise, motion, error (the fit's residual), protocol (one "
            "category per set of b-values and voxel size), scanner, or global (the tested "
            "measure's median in white matter)"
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
            f"the values to test (default: {' '.join(settings.DEFAULT_MEASURES)}). Per fascicle: "
            "vf (its share of the signal), logfc (log of its cross-section relative to the "
            "template). Per voxel: weights (the probabilities of 0, 1, 2 and 3 fascicles, as "
            "Akaike weights, each tested separately), vfiso (isotropic water's share), fa and md "
            "(tensor FA and MD), or a name from --maps"
        ),
    )
    add(
        "--single-case",
        action="store_true",
        help=(
            "with --contrast COLUMN:A-B, compare the people of group A one at a time with the "
            "controls in group B; for research, not diagnosis"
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
