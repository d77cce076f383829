"""The table of a test's findings, and that of the values from which they can be reproduced."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from bids_mcm.io.tables import Cell
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.conclusion import Conclusion, Finding, Kind, Size, Verdict
from bids_mcm.stats.findings.sample import Table
from bids_mcm.utils.plain import to_json

_FIRST_COLUMNS = {
    "finding": (
        "Its number. A patient's lesion comes first, then a change of all white matter, then the "
        "others from the largest."
    ),
    "tract": (
        "The tract that fits the change best. For a patch, the tract that has the largest share of "
        "it. A change of the whole brain is AllWhiteMatter."
    ),
    "percent": (
        "An estimate of the change in the tract's own fibres, without those of the tracts that run "
        "with it. It is n/a where that estimate is unstable, and for a patch. For measures other "
        "than vf, and for all white matter, it is the measured difference."
    ),
    "percent_low": "The lower end of that estimate's 95% interval.",
    "percent_high": "Its upper end.",
    "pfwe": (
        "The family-wise p-value of the measured difference, over all tracts, stretches and "
        "patches "
        "that were searched. All white matter and a patient's lesion are not part of that search, "
        "and have their own p-values."
    ),
    "explanation": (
        "What changed: loss, gain, fanning, water, diffusivity or unclear. Where no direction of "
        "change is known, as for a slope across people, amount stands for loss or gain."
    ),
    "where": "The place that was tested, in words.",
    "alternatives": "The tracts that this study cannot tell from the one that is named.",
    "echoes": "The tracts that differ only through this finding.",
}
_TEST_AND_PLACE_COLUMNS = {
    "measured": (
        "The difference in the value that was tested, in per cent of the second group's mean; for "
        "a change, of the first visit's; for a slope, of everybody's; and for a single case, of "
        "what the controls predict. It is n/a for a lesion whose value does not differ."
    ),
    "measured_low": "The lower end of its 95% confidence interval, not corrected for the search.",
    "measured_high": "Its upper end.",
    "t": "The t statistic of that difference. It is n/a for an F-test, whose F is in the sidecar.",
    "df": "Its degrees of freedom.",
    "kind": "tract, stretch, patch or global.",
    "first_node": "A stretch's first node.",
    "last_node": "Its last node.",
    **{axis: f"World {axis} (RAS+, mm) of the place's middle." for axis in "xyz"},
}
FINDING_COLUMNS = _FIRST_COLUMNS | _TEST_AND_PLACE_COLUMNS
# The table of cases was released with a column z, which must keep its meaning.
CASES_RENAMED = {"z": "z_mm"}
CASES_COLUMNS = {
    "participant_id": "The case.",
    **_FIRST_COLUMNS,
    "z": "The case's normal deviate, as in their table of tracts. The coordinate is z_mm.",
    **{CASES_RENAMED.get(name, name): text for name, text in _TEST_AND_PLACE_COLUMNS.items()},
}
_VALUE = (
    "The value that was tested for finding {number}: the person's mean over its place, or the "
    "change of that mean."
)
_CASE_VALUE = " Unless the finding is global, each control is brought to the case's global level."


def findings_frame(conclusion: Conclusion) -> pd.DataFrame:
    """Tabulate a test's findings in their order, with the columns of `FINDING_COLUMNS`.

    A finding is a tract, a stretch of one, a patch, a lesion or all white matter that differs. Its
    row gives its place, its effect with the confidence interval, and its test.
    """
    rows = [_finding_row(n, each) for n, each in enumerate(conclusion.findings, 1)]
    return pd.DataFrame(rows, columns=list(FINDING_COLUMNS))


def _finding_row(number: int, finding: Finding) -> dict[str, Cell]:
    """Build one finding's row of the findings table: its tract, effect size, test and location."""
    where = finding.where
    is_f_test = bool(finding.effect and finding.effect.low is None)
    return {
        "finding": number,
        "tract": finding.tract,
        **_size_cells("percent", finding.percent),
        "pfwe": finding.pfwe,
        "explanation": finding.explanation.verdict if finding.explanation else None,
        "where": _where(finding),
        "alternatives": ",".join(finding.alternatives) or None,
        "echoes": ",".join(finding.echoes) or None,
        **_size_cells("measured", finding.measured),
        "t": None if is_f_test else finding.statistic,
        "df": finding.freedom,
        "kind": finding.kind and str(finding.kind),
        "first_node": where.first if where else None,
        "last_node": where.last if where else None,
        **dict(zip("xyz", finding.middle or (None,) * 3, strict=True)),
    }


def _size_cells(name: str, size: Size | None) -> dict[str, Cell]:
    """Return the table cells `name`, `name`_low and `name`_high of an effect and its interval."""
    numbers = (size.value, size.low, size.high) if size else (None,) * 3
    return dict(zip((name, f"{name}_low", f"{name}_high"), numbers, strict=True))


def _where(finding: Finding) -> str:
    """Describe a finding's location in words: a whole tract, a range of its nodes, or a region."""
    if finding.where:
        return f"{finding.where.words} (nodes {finding.where.first} to {finding.where.last})"
    if finding.kind is not Kind.PATCH:
        return "whole tract"
    what = " and ".join(finding.damage) if finding.damage else "patch"
    tracts = f" in {', '.join(finding.tracts)}" if finding.tracts else ""
    return f"{what} of {finding.volume:.1f} ml{tracts}"


def conclusion_fields(conclusion: Conclusion) -> dict[str, Any]:
    """Return a test's verdict and findings as JSON, for the sidecar of its table of findings."""
    return {"Tested": conclusion.verdict is not Verdict.NOT_TESTED, **to_json(conclusion)}


def values_table(tested: Table, design: Design) -> tuple[dict[str, str], pd.DataFrame]:
    """Tabulate each person's covariates and tested values, so that a finding can be reproduced.

    Parameters
    ----------
    tested : Table
        A row for each finding, and a column for each of the design's people.
    design : Design
        The design as it was tested.

    Returns
    -------
    columns : dict
        Each column's description.
    frame : DataFrame
        The table.
    """
    table: dict[str, tuple[str, Any]] = {
        "participant_id": ("The participant.", [f"sub-{label}" for label in design.people])
    }
    for number, name in enumerate(design.columns):
        about = "A covariate as it entered the model, centred and scaled."
        if number < design.tested:
            about = "The term that was tested."
        elif name == "mean":
            about = "The intercept."
        table[_unused("intercept" if name == "mean" else name, table)] = (
            about,
            design.matrix[:, number],
        )
    if design.blocks is not None:
        table[_unused("block", table)] = (
            "People in one block are not independent.",
            design.blocks + 1,
        )
    case = _CASE_VALUE if design.request.single_case else ""
    for number, values in enumerate(tested.values, 1):
        table[_unused(f"finding{number}", table)] = _VALUE.format(number=number) + case, values
    if design.change:
        for number, baseline in enumerate(tested.baseline, 1):
            about = f"The first visits' mean, of which finding {number} is a percentage."
            table[_unused(f"baseline{number}", table)] = about, baseline
    frame = pd.DataFrame({name: cells for name, (_, cells) in table.items()})
    return {name: about for name, (about, _) in table.items()}, frame


def _unused(name: str, columns: Mapping[str, object]) -> str:
    """Append underscores to a column's name until it is free, as a user's covariate may have it."""
    while name in columns:
        name += "_"
    return name
