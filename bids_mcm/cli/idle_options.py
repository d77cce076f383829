"""Name the options that have no effect on the command they were given to."""

import argparse
import logging
from collections.abc import Iterator

from bids_mcm.utils.settings import EXPORTS, GROUP_EXPORTS

log = logging.getLogger(__name__)

_GROUP_ONLY = [
    "--contrast",
    "--change",
    "--covariates",
    "--tail",
    "--blocks",
    "--analysis",
    "--exclude",
    "--subset",
    "--reference",
    "--select-tracts",
    "--measures",
    "--single-case",
    "--permutations",
    "--atlas",
    "--null-weight",
    "--fdr",
]
_PARTICIPANT_ONLY = [
    "--preprocess",
    "--denoiser",
    "--roi",
    "--bvec-convention",
    "--bval-scaling",
    "--scheme-file",
    "--big-delta",
    "--small-delta",
]
_RANKING_ONLY = ["--rank-fa", "--rank-angle", "--noise-floor", "--rank-starts"]
_LESIONS = ["--lesions", "--lesion-space"]
_NOT_FOR_RANKING = [*_GROUP_ONLY, "--tracts", *_LESIONS, "--maps", "--aligned"]


def warn_of_idle_options(parser: argparse.ArgumentParser, arguments: argparse.Namespace) -> None:
    """Warn of options that were given but have no effect, such as --contrast at participant level.

    Parameters
    ----------
    parser : argparse.ArgumentParser
        The command's parser, which knows the defaults. An option at its default is not named.
    arguments : argparse.Namespace
        What it parsed.
    """
    values = vars(arguments)
    given = [
        action.option_strings[0]
        for action in parser._actions
        if action.option_strings and values.get(action.dest, action.default) != action.default
    ]
    given += [f"--export {kind}" for kind in dict.fromkeys(arguments.exports)]
    for idle, reason in _idle_options(arguments):
        if named := [option for option in given if option in idle]:
            verb = "has" if len(named) == 1 else "have"
            log.warning("%s %s no effect %s.", ", ".join(named), verb, reason)


def _idle_options(arguments: argparse.Namespace) -> Iterator[tuple[list[str], str]]:
    """Yield lists of the options that this command ignores, each with the reason for the
    warning.
    """
    if arguments.level == "group":
        exports = [f"--export {kind}" for kind in EXPORTS if kind not in GROUP_EXPORTS]
        idle = _PARTICIPANT_ONLY + _RANKING_ONLY + exports
        yield idle, "at the group level, only at the participant level"
    if arguments.rank_models:
        yield _NOT_FOR_RANKING, "with --rank-models"
    elif arguments.level == "participant":
        yield _GROUP_ONLY, "at the participant level, only at the group level"
        yield _RANKING_ONLY, "without --rank-models"
        has_tracts = arguments.tracts or arguments.maps or "streamlines" in arguments.exports
        if not (has_tracts or arguments.output_spaces):
            yield _LESIONS, "at the participant level without --tracts or --output-spaces"
