"""The people behind a tract's result: their values, their groups' figures and their profiles."""

from collections.abc import Mapping

import numpy as np
from scipy import special

from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.design.people import known_mean
from bids_mcm.stats.findings.conclusion import GroupSummary, Profile
from bids_mcm.utils.arrays import Array


def plain_numbers(values: Array) -> list[float | None]:
    """Convert an array to a list that JSON can hold, with None for values that are not finite."""
    return [value if np.isfinite(value) else None for value in np.asarray(values, float).tolist()]


def split_people(design: Design) -> dict[str, Array]:
    """Masks of the people: the groups, those below and above a number's median, or everyone."""
    if not design.term:
        return {"everyone": np.ones(len(design.people), bool)}
    column = design.grouping or design.term[0].column
    cells = np.array(list(design.cells(column).values()))
    if design.grouping:
        return {str(name): cells == name for name in design.groups or np.unique(cells)}
    return split_at_median(column.name, cells)


def split_at_median(name: str, numbers: Array) -> dict[str, Array]:
    """Split people at the median of a variable, and return the two masks under labels such as "age
    ≤ 40".
    """
    middle = np.nanmedian(numbers)
    if middle == np.nanmax(numbers):  # as where most people reach a test's ceiling
        return {
            f"{name} < {middle:.4g}": numbers < middle,
            f"{name} = {middle:.4g}": numbers == middle,
        }
    return {f"{name} ≤ {middle:.4g}": numbers <= middle, f"{name} > {middle:.4g}": numbers > middle}


def group_summaries(values: Array, design: Design) -> list[GroupSummary]:
    """Give the size, mean and standard deviation of `values` (people,) in each group, or in
    everyone.
    """
    groups = split_people(design) if design.grouping else {"everyone": np.ones(len(values), bool)}
    return [summary_of(label, values[members]) for label, members in groups.items()]


def summary_of(label: str, values: Array) -> GroupSummary:
    """Return the number, mean and standard deviation of a group's finite values."""
    known = values[np.isfinite(values)].astype(float)
    deviation = float(known.std(ddof=1)) if len(known) > 1 else None
    return GroupSummary(label, len(known), float(known.mean()) if len(known) else 0.0, deviation)


def mean_profiles(values: Array, groups: Mapping[str, Array]) -> list[Profile]:
    """Compute each group's mean profile along a tract, with its 95% confidence interval.

    Parameters
    ----------
    values : ndarray, shape (nodes, people)
        Each person's value at each node, with NaN where it is missing.
    groups : mapping of str to ndarray
        Each group's label, and the mask or indices of its people.

    Returns
    -------
    list of Profile
        For each group, the mean at each node and the ends of its pointwise Student's t interval.
        Values that cannot be estimated are None.
    """
    lines = []
    for label, members in groups.items():
        own = values[:, members].T.astype(float)
        mean = known_mean(own)
        freedom = np.isfinite(own).sum(axis=0) - 1.0
        freedom[freedom < 1] = np.nan
        error = np.sqrt(known_mean(np.square(own - mean)) / freedom)
        half = special.stdtrit(freedom, 0.975) * error
        edges = plain_numbers(mean - half), plain_numbers(mean + half)
        lines.append(Profile(label, plain_numbers(mean), *edges))
    return lines
