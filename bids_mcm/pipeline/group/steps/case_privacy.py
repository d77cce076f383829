"""Keep other patients out of one patient's results, which may be handed on by themselves."""

import re
from collections.abc import Collection, Iterable

from bids_mcm.stats.design.text import listed

_RUN = r"sub-[A-Za-z0-9+]+(?:_[a-z]+-[A-Za-z0-9+]+)*"
# As `listed` writes it.
_LIST_OF_RUNS = re.compile(rf"(?P<runs>{_RUN}(?:, {_RUN})*)(?P<more> and \d+ more)?")


def own_warnings(warnings: Iterable[str], labels: Collection[str]) -> list[str]:
    """Remove the names of other patients from a design's warnings, for one patient's results.

    Parameters
    ----------
    warnings : iterable of str
        The warnings about the whole design.
    labels : collection of str
        The case and the controls, without sub-. Nobody else may be named.

    Returns
    -------
    list of str
        Everyone else is taken out of each list of runs, and a warning that names only others is
        left out.
    """

    def own_part(match: re.Match[str]) -> str:
        runs = match["runs"].split(", ")
        own = [run for run in runs if run.partition("_")[0].removeprefix("sub-") in labels]
        # The case may be among those whom a long list does not name.
        return listed([*own, "further runs"] if match["more"] else own, len(runs) + 1)

    return [
        _LIST_OF_RUNS.sub(own_part, text)
        for text in warnings
        if all(own_part(match) for match in _LIST_OF_RUNS.finditer(text))
    ]
