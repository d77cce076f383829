"""--help, which shows the options that most users need. --help-all shows every option."""

import argparse
import textwrap
from copy import copy
from typing import Any

SECTIONS = {
    "each scan": ("--participant-label", "--preprocess", "--export", "--lesions", "--maps"),
    "group level": ("--contrast", "--covariates", "--change", "--single-case", "--measures"),
    "running": ("--nprocs", "--force", "--help-all", "--version"),
}
# These options have choices that few users need, which are left to --help-all.
ABRIDGED = {
    "--export": (
        "also write: streamlines (the atlas's tracts, tracked in each scan, as .tck), fod or "
        "fixels (for MRtrix), or bedpostx (for FSL's tracking). --help-all has more formats"
    ),
}
EXAMPLES = """examples:
  bids_mcm bids out participant --preprocess motion denoise
  bids_mcm bids out group --contrast group:patient-control --covariates age
Then open out/index.html for the scans' quality, or out/group.html for the study."""


class WholeWordsFormatter(argparse.HelpFormatter):
    """A help formatter that breaks no line at a hyphen, so that examples stay in one piece."""

    def _split_lines(self, text: str, width: int) -> list[str]:
        """Wrap one option's help at spaces only."""
        return textwrap.wrap(" ".join(text.split()), width, break_on_hyphens=False)


class PrintShortHelp(argparse.Action):
    """The argparse action of --help, which prints only the options that most users need."""

    def __call__(self, parser: argparse.ArgumentParser, *unused: Any, **unused_too: Any) -> None:
        """Print the short help, and exit."""
        print(short_help(parser))
        parser.exit()


def short_help(parser: argparse.ArgumentParser) -> str:
    """Format the positional arguments and the options in `SECTIONS`, each by its main name."""
    formatter = WholeWordsFormatter(parser.prog)
    formatter.add_usage(parser.usage, [], [])
    formatter.add_text(parser.description)
    sections = {"arguments": [each for each in parser._actions if not each.option_strings]}
    for title, flags in SECTIONS.items():
        sections[title] = [copy(parser._option_string_actions[flag]) for flag in flags]
        for action, flag in zip(sections[title], flags, strict=True):
            action.option_strings = [flag]
            action.help = ABRIDGED.get(flag, action.help)
            if action.nargs == "+":  # "STEP..." is shorter than "STEP [STEP ...]"
                action.nargs, action.metavar = None, f"{action.metavar}..."
    for title, actions in sections.items():
        formatter.start_section(title)
        formatter.add_arguments(actions)
        formatter.end_section()
    return f"{formatter.format_help()}\n{EXAMPLES}"
