"""The options that place a scan in a template, and name its tracts and its lesion."""

import argparse

from bids_mcm.cli.values import (
    named_map,
    path_pattern,
    space_name,
    tract_source,
)
from bids_mcm.utils import settings


def add_anatomy_options(parser: argparse.ArgumentParser) -> None:
    """Add the options for registration, tracts, lesions and the user's own maps."""
    add = parser.add_argument_group("registration, tracts and lesions").add_argument
    add(
        "--output-spaces",
        nargs="+",
        type=space_name,
        default=[],
        metavar="SPACE",
        help=(
            "the templates to register to, by their TemplateFlow names; maps are written there at "
            f"2 mm (default at group level: {settings.DEFAULT_SPACE})"
        ),
    )
    add(
        "--aligned",
        action="store_true",
        help="skip registration, because all runs are already aligned on one grid",
    )
    add(
        "--tracts",
        type=tract_source,
        metavar="SOURCE",
        help=(
            "the atlas of tracts to measure: hcp1065, none, or a folder of .tck, .trk or .trx "
            "bundles in the template's space (default: hcp1065 at group level in adult MNI space, "
            "and for --maps or --export streamlines; else none)"
        ),
    )
    add(
        "--lesions",
        type=path_pattern,
        metavar="FILE",
        help=(
            "a lesion mask, to be given at both levels. Its damage to each tract is reported, and "
            "it is left out of the registration to the MNI template. {subject} and {session} stand "
            "for each scan's labels (default: a *_label-lesion_roi image in the dataset)"
        ),
    )
    add(
        "--lesion-space",
        choices=settings.LESION_SPACES,
        default="auto",
        help=(
            "where the lesion mask was drawn: on the diffusion scan, on the raw anatomical image, "
            "or on the template (default: auto, which decides by its file name and grid, with a "
            "warning if that is a guess)"
        ),
    )
    add(
        "--maps",
        nargs="+",
        action="extend",
        default=[],
        type=named_map,
        metavar="NAME=FILE",
        help=(
            "also average your own scalar images along the tracts, under a name of your choice, "
            "as in ndi=noddi/sub-{subject}_ndi.nii.gz. They must already be aligned with the "
            "diffusion scan or with the template"
        ),
    )
