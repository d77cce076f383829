"""Parse the command line, and turn it into the settings of a command."""

import argparse
import re
import sys
from dataclasses import fields
from difflib import get_close_matches
from typing import Any, NoReturn

from bids_mcm import __version__
from bids_mcm.cli.options.anatomy import add_anatomy_options
from bids_mcm.cli.options.general import add_common_options, add_running_options
from bids_mcm.cli.options.model import add_model_options, add_ranking_options, add_selection_options
from bids_mcm.cli.options.reading import add_reading_options
from bids_mcm.cli.options.statistics import add_statistics_options
from bids_mcm.cli.short_help import PrintShortHelp, WholeWordsFormatter
from bids_mcm.cli.values import (
    resolved_path,
)
from bids_mcm.utils import settings
from bids_mcm.utils.compute.resources import allowed_cores, allowed_memory_mb
from bids_mcm.utils.errors import UsageError


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises UsageError, and suggests the option that was
    probably meant.
    """

    def parse_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Parse the arguments, allowing `--contrast TERM` to stand before the positional ones."""
        words = list(sys.argv[1:] if args is None else args)
        try:
            return super().parse_args(words, namespace)
        except UsageError:
            # --contrast takes several terms, but one term may also stand before the positional
            # arguments.
            if "--contrast" not in words[:-1]:
                raise
            at = words.index("--contrast")
            return self.parse_args(
                [*words[:at], f"--contrast={words[at + 1]}", *words[at + 2 :]], namespace
            )

    def error(self, message: str) -> NoReturn:
        """Raise UsageError instead of exiting, with the closest known option if one is mistyped."""
        unknown = re.findall(r" (--[\w-]+)", message) if message.startswith("unrecognized") else []
        meant = [
            name
            for each in unknown
            for name in get_close_matches(each, self._option_string_actions, 1, 0.7)
        ]
        advice = f"Did you mean {' and '.join(meant)}?" if meant else "See bids_mcm --help."
        raise UsageError(f"{message}. {advice}")


def build_parser() -> argparse.ArgumentParser:
    """Build the parser of the bids_mcm command, with all of its options."""
    parser = _Parser(
        prog="bids_mcm",
        usage=f"bids_mcm BIDS_DIR OUTPUT_DIR {{{','.join(settings.LEVELS)}}} [options]",
        description=(
            "Fit the number, directions and signal fractions of the fibre populations (fascicles, "
            "or fixels) in each voxel of diffusion MRI, by averaging ball-and-stick models with 0 "
            "to 3 sticks. Then find which tracts of the HCP1065 atlas (downloaded automatically) "
            "differ between groups or in one patient."
        ),
        epilog="Method: Stamm, Commowick, Pérez and Barillot, IEEE ISBI 2014, pp. 238-241.",
        formatter_class=WholeWordsFormatter,
        allow_abbrev=False,
        add_help=False,
    )
    add = parser.add_argument
    add(
        "bids_dir",
        metavar="BIDS_DIR",
        type=resolved_path,
        help="a raw BIDS dataset, or a preprocessed one such as QSIPrep's",
    )
    add("output_dir", metavar="OUTPUT_DIR", type=resolved_path, help="where the results go")
    add(
        "level",
        metavar=f"{{{','.join(settings.LEVELS)}}}",
        help="participant fits each scan; group, run after it, does the statistics",
    )
    add(
        "-h",
        "--help",
        action=PrintShortHelp,
        nargs=0,
        default=argparse.SUPPRESS,
        help="show the options that most users need",
    )
    add("--help-all", action="help", help="show every option")
    add("--version", action="version", version=f"bids_mcm {__version__}", help="show the version")
    add_common_options(parser)
    add_anatomy_options(parser)
    add_statistics_options(parser)
    add_model_options(parser)
    add_selection_options(parser)
    add_ranking_options(parser)
    add_reading_options(parser)
    add_running_options(parser)
    return parser


def to_options(arguments: argparse.Namespace) -> settings.Options:
    """Turn the parsed arguments into checked settings, filling in the available cores and
    memory.
    """
    maps = dict(arguments.maps)
    if len(maps) < len(set(arguments.maps)):
        raise UsageError("--maps gives one name to two files. Give each map a name of its own.")
    given = vars(arguments) | {
        "maps": maps,
        "nprocs": min(arguments.nprocs or allowed_cores(), allowed_cores()),
        "mem_mb": arguments.mem_mb or allowed_memory_mb(),
        "diffusivities": dict(arguments.diffusivities),
        "measures": tuple(dict.fromkeys(arguments.measures or settings.DEFAULT_MEASURES)),
    }

    def build(kind: Any) -> Any:
        """Make a dataclass of settings from the arguments that are named like its fields."""
        return kind(**{field.name: given[field.name] for field in fields(kind)})

    given |= {
        "query": build(settings.Query),
        "read": build(settings.ReadSettings),
        "fit": build(settings.FitSettings),
    }
    given["rank"] = build(settings.RankSettings)
    options: settings.Options = build(settings.Options)
    return options
