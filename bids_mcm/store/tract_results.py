"""The tables of a test of tracts, and what a report shows of it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy import special

from bids_mcm.base.plain import Plain
from bids_mcm.cohort.explanation import EXPLANATIONS
from bids_mcm.core.mixture import Array
from bids_mcm.design.people import known_mean
from bids_mcm.inference.testing import GroupTest
from bids_mcm.io.tables import Cell

TEST_COLUMNS = {
    "n": "The people who have a value here.",
    "effect": (
        "The first group minus the second, a slope for each unit of the column, or a change. For "
        "an F-test, the largest difference between two groups."
    ),
    "ci_low": (
        "The lower end of the effect's 95% confidence interval, not corrected for the number of "
        "tests."
    ),
    "ci_high": "Its upper end.",
    "percent": (
        "The effect as a percentage of the second group's mean; for a change, of the first "
        "visit's; and for a slope, of everybody's. For logfc, the change of the cross-section."
    ),
    "d": (
        "The effect over the standard deviation of the residuals. For a slope it is for one SD "
        "of the column."
    ),
    "p": "Uncorrected p-value.",
    "q": "Benjamini-Hochberg adjusted p-value, over this table.",
    "pfwe": (
        "Family-wise p-value over this table, by the largest statistic; for nodes by TFCE along "
        "each tract."
    ),
}
STATISTIC_COLUMNS = {
    "statistic": "t; or F, for several groups.",
    "df": "Its degrees of freedom; for F those of the denominator.",
    "pcommand": "pfwe times the number of such tables that the command tested (Bonferroni).",
}
EXPLANATION_COLUMNS = {
    "explanation": (
        "The best of four simple explanations of the change, if its weight is 0.75 or more: loss "
        "(or gain), fanning, water or diffusivity. Otherwise unclear. It is no histology."
    ),
    **{f"w_{name}": f"The Akaike weight of the explanation {name}." for name in EXPLANATIONS},
}


class Profile(Plain, frozen=True):
    """A line along a tract's nodes, with a band."""

    label: str
    middle: list[float | None]
    low: list[float | None]
    high: list[float | None]


class ShownTract(Plain, frozen=True):
    name: str
    people: list[float | None]  # each one's value, or their change
    profiles: list[Profile]
    significant: list[bool]  # by node


class TractOutcome(Plain, frozen=True):
    """`rows` are those of the table of tracts.

    `detectable` is in per cent, for the median tract.
    """

    rows: list[dict[str, Cell]]
    shown: list[ShownTract]
    detectable: float | None = None


def plain_numbers(values: Array) -> list[float | None]:
    return [value if np.isfinite(value) else None for value in np.asarray(values, float).tolist()]


def mean_profiles(values: Array, groups: Mapping[str, Array]) -> list[Profile]:
    """Each group's mean of `values` (nodes, people), with its 95% confidence band."""
    lines = []
    for label, members in groups.items():
        own = values[:, members].T.astype(float)
        mean = known_mean(own)
        freedom = np.isfinite(own).sum(axis=0) - 1.0
        freedom[freedom < 1] = np.nan
        half = special.stdtrit(freedom, 0.975) * np.sqrt(
            known_mean(np.square(own - mean)) / freedom
        )
        lines.append(Profile(label, *map(plain_numbers, (mean, mean - half, mean + half))))
    return lines


def as_percent(effect: Any, baseline: Any, is_logarithm: bool) -> Any:
    return (
        100 * np.expm1(effect)
        if is_logarithm
        else 100 * effect / np.where(baseline > 0, baseline, np.nan)
    )


def result_rows(
    test: GroupTest,
    table: Array,
    baseline: Array,
    is_logarithm: bool,
    unit: float = 1.0,
    family: int = 1,
) -> list[dict[str, Cell]]:
    """A row for each element of a test whose effect is one number.

    `unit` is the SD of a slope's column.
    """
    low, high = test.interval()
    columns: Mapping[str, Sequence[float] | Array] = {
        "effect": test.effect,
        "ci_low": low,
        "ci_high": high,
        "percent": as_percent(test.effect, baseline, is_logarithm),
        "percent_low": as_percent(low, baseline, is_logarithm),
        "percent_high": as_percent(high, baseline, is_logarithm),
        "d": test.effect * unit / np.where(test.spread > 0, test.spread, np.nan),
        **{name: getattr(test, name) for name in ("p", "q", "pfwe", "statistic", "z")},
        "df": test.freedom,
        "pcommand": np.minimum(test.pfwe * family, 1),
    }
    lists = [plain_numbers(np.where(test.tested, values, np.nan)) for values in columns.values()]
    counts = np.isfinite(table).sum(axis=1).tolist()
    return [
        {"n": n, **dict(zip(columns, cells, strict=True))}
        for n, *cells in zip(counts, *lists, strict=True)
    ]


def strongest_first(rows: Sequence[dict[str, Cell]]) -> list[dict[str, Cell]]:
    """The tracts by their evidence, then those without a test, and last all white matter, which
    `rows` begins with.
    """
    whole, *tracts = rows
    return [*sorted(tracts, key=lambda row: (row["pfwe"] or 2, row["p"] or 2)), whole]
