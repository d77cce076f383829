"""The tables of a test of tracts, nodes, pairs or regions, and of its findings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_mcm.cohort.explanation import EXPLANATIONS
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import Cell, add_frame, records_of
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.tests import TractOutcome
from bids_mcm.pipeline.store.value_tables import NODE_COLUMN, PAIR_COLUMN
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.compare import Comparison, as_percent
from bids_mcm.stats.findings.conclusion import Conclusion, Explanation, Finding, Verdict
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.named import NamedResults, case_band
from bids_mcm.tracts.bundles import Tracts
from bids_mcm.utils.plain import to_json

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
        "(or gain), fanning, water or diffusivity. Otherwise unclear. It is no histology, and "
        "only a finding has one."
    ),
    **{f"w_{name}": f"The Akaike weight of the explanation {name}." for name in EXPLANATIONS},
}
SHARING_COLUMN = {"shares_with": "Tracts that run through many of the same fascicles."}
CASE_COLUMNS = {
    "z": "The case's normal deviate, after it was scaled to keep the controls' false alarms rare.",
    "value": "The case's value, or its change.",
    "expected": "What the controls predict for the case's covariates and global level.",
    "band_low": "The lower end of the range that holds 95% of such controls.",
    "band_high": "Its upper end.",
}
TRACT_COLUMN = {"tract": "The tract. AllWhiteMatter is tested on its own, in no family."}
REGION_COLUMNS = {
    "region": "The label in the atlas.",
    "name": "The region's name in the atlas's table.",
}
FINDING_COLUMNS = {
    "finding": "Its number, the strongest first.",
    "tract": "The tract that explains it best. A change of the whole brain is AllWhiteMatter.",
    "percent": "The change in the tract's own fibres, at the place that `where` gives. For a "
    "measure of voxels, or of the cross-section, it is the change of the mean there.",
    "percent_low": "The lower end of its 95% interval.",
    "percent_high": "Its upper end.",
    "pfwe": (
        "The family-wise p of the tract's mean; for a further finding, also outside the earlier "
        "ones. For AllWhiteMatter, its own p."
    ),
    "explanation": "What changed: loss, gain, fanning, water, diffusivity or unclear.",
    "where": "The stretch that differs, or whole tract.",
    "alternatives": "The tracts that this study cannot tell from the one that is named.",
    "echoes": "The tracts that differ only through the fascicles of this finding.",
}


def comparison_frame(comparison: Comparison, measure: Measure, design: Design) -> pd.DataFrame:
    """A row for each element, with its labels."""
    test = comparison.test.as_one_effect()
    low, high = test.interval()
    is_slope = design.term and not design.groups and design.tested == 1
    step = design.matrix[:, 0].std(ddof=1) if is_slope else 1.0
    frame = pd.DataFrame({"effect": test.effect, "ci_low": low, "ci_high": high})
    for name, column in (
        ("percent", "effect"),
        ("percent_low", "ci_low"),
        ("percent_high", "ci_high"),
    ):
        frame[name] = as_percent(
            frame[column].to_numpy(), comparison.table.baseline, measure.is_logarithm
        )
        if comparison.elements.kind == "laterality":  # its baseline is about 0
            frame[name] = np.nan
    frame["d"] = test.effect * step / np.where(test.spread > 0, test.spread, np.nan)
    frame = frame.assign(
        p=test.p, q=test.q, pfwe=test.pfwe, statistic=test.statistic, df=test.freedom, z=test.z
    )
    frame.loc[~test.tested] = np.nan
    labels = pd.DataFrame(dict(comparison.elements.labels))
    return labels.assign(n=np.isfinite(comparison.table.values).sum(axis=1)).join(frame)


def strongest_first(frame: pd.DataFrame) -> pd.DataFrame:
    """Those without a test come last."""
    return frame.sort_values(["pfwe", "p"], kind="stable")


def findings_frame(conclusion: Conclusion) -> pd.DataFrame:
    """With `z` after the `FINDING_COLUMNS`."""
    rows = [_finding_row(n, each) for n, each in enumerate(conclusion.findings, 1)]
    return pd.DataFrame(rows, columns=[*FINDING_COLUMNS, "z"])


def _finding_row(number: int, finding: Finding) -> dict[str, Cell]:
    percent, where = finding.percent, finding.where
    return {
        "finding": number,
        "tract": finding.tract,
        "percent": percent.value if percent else None,
        "percent_low": percent.low if percent else None,
        "percent_high": percent.high if percent else None,
        "pfwe": finding.pfwe,
        "explanation": finding.explanation.verdict if finding.explanation else None,
        "where": f"{where.words} (nodes {where.first} to {where.last})" if where else "whole tract",
        "alternatives": ",".join(finding.alternatives) or None,
        "echoes": ",".join(finding.echoes) or None,
        "z": finding.z,
    }


def conclusion_fields(conclusion: Conclusion) -> dict[str, Any]:
    """For the sidecar of a table of findings."""
    return {"Tested": conclusion.verdict is not Verdict.NOT_TESTED, **to_json(conclusion)}


def explanation_cells(explanation: Explanation | None) -> dict[str, Cell]:
    if not explanation:
        return {}
    weights = {f"w_{name}": weight for name, weight in explanation.weights.items()}
    return {"explanation": explanation.verdict, **weights}


@dataclass(frozen=True)
class ResultTables:
    """The tables of one measure and design. `case` is a single case's row in the design.

    `family` is the number of such tests in the command.
    """

    results: NamedResults
    measure: Measure
    design: Design
    tracts: Tracts | None
    family: int = 1
    case: int | None = None

    def frame(self, kind: str) -> pd.DataFrame:
        """Of the elements of one kind, in their own order."""
        comparison = self.results.comparisons[kind]
        if self.case is None:
            frame = comparison_frame(comparison, self.measure, self.design)
            return frame.assign(pcommand=np.minimum(frame["pfwe"] * self.family, 1))
        value, expected, low, high = case_band(comparison, self.case)
        against_expected = replace(comparison, table=replace(comparison.table, baseline=expected))
        frame = comparison_frame(against_expected, self.measure, self.design)
        return frame.assign(value=value, expected=expected, band_low=low, band_high=high)

    def tracts_frame(self) -> pd.DataFrame:
        """The strongest first, and all white matter last. Only a finding has an explanation."""
        assert self.tracts and self.results.conclusion
        frame = pd.concat([strongest_first(self.frame("tracts")), self.frame("whole")])
        sharing = dict(zip(self.tracts.names, map(",".join, self.tracts.companions), strict=True))
        explained = {
            each.tract: explanation_cells(each.explanation)
            for each in self.results.conclusion.findings
        }
        cells = pd.DataFrame.from_dict(explained, orient="index", columns=list(EXPLANATION_COLUMNS))
        frame = frame.assign(shares_with=frame["tract"].map(sharing)).join(cells, on="tract")
        return frame.reset_index(drop=True)

    def write(self, draft: Draft, names: StatNames, fields: Mapping[str, Any]) -> TractOutcome:
        contrast = self.measure.name + self.design.name
        last = STATISTIC_COLUMNS if self.case is None else CASE_COLUMNS

        def add(
            kind: str, columns: Mapping[str, str], frame: pd.DataFrame
        ) -> list[dict[str, Cell]]:
            add_frame(draft, names.table(kind, contrast), columns, frame, fields)
            return records_of(frame)

        def add_plain(kind: str, labels: Mapping[str, str]) -> Sequence[dict[str, Cell]]:
            if kind not in self.results.comparisons:
                return ()
            return add(kind, {**labels, **TEST_COLUMNS, **last}, strongest_first(self.frame(kind)))

        pairs = add_plain("laterality", PAIR_COLUMN)
        regions = add_plain("regions", REGION_COLUMNS)
        conclusion = self.results.conclusion
        if not conclusion:
            return TractOutcome([], [], regions=regions)

        columns = TRACT_COLUMN | TEST_COLUMNS
        node_columns = TRACT_COLUMN | NODE_COLUMN
        if self.case is None:
            columns |= EXPLANATION_COLUMNS if self.measure.is_fibre_amount else {}
            columns |= last | SHARING_COLUMN
            node_columns |= TEST_COLUMNS | last
        else:
            columns |= last
            node_columns |= last
        rows = add("tracts", columns, self.tracts_frame())
        add_frame(
            draft, names.table("profiles", contrast), node_columns, self.frame("nodes"), fields
        )
        about = {**fields, **conclusion_fields(conclusion)}
        path = names.table("findings", contrast)
        add_frame(draft, path, FINDING_COLUMNS, findings_frame(conclusion), about)
        return TractOutcome(rows, list(self.results.evidence), conclusion, pairs, regions)
