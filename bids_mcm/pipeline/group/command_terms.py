"""What a group command asks to test, and which columns of the dataset's tables that uses."""

from contextlib import suppress

from bids_mcm.stats.design.matrix import Request
from bids_mcm.stats.design.terms import parse_term
from bids_mcm.stats.design.text import folded
from bids_mcm.stats.design.variables import Variables
from bids_mcm.utils.errors import UserError
from bids_mcm.utils.settings import Options


def request_of(term: str | None, options: Options) -> Request:
    """Describe the test of one term of --contrast, with the command's covariates and other options.

    With a `term` of None, the mean or the --change is tested.
    """
    return Request(
        term,
        tuple(options.covariates),
        options.change,
        options.blocks,
        options.tail,
        options.single_case,
    )


def columns_in_use(variables: Variables, options: Options) -> list[str]:
    """List the variables that a group command's options use, with their names normalised
    for case.
    """
    names = [condition.partition("=")[0] for condition in options.subset]
    names += filter(None, [options.change, options.blocks])
    for text in (*options.contrasts, *options.covariates):
        names.append(text.partition(":")[0])  # the groups may be those of a --reference
        with suppress(UserError):
            names += [factor.column.name for factor in parse_term(text, variables)]
    return [key for key in dict.fromkeys(map(folded, names)) if variables.has(key)]
