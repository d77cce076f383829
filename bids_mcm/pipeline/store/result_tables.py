"""The tables of a test of tracts, nodes, pairs or regions, and of its findings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from bids_mcm.cohort.explanation import EXPLANATIONS
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import Cell, add_frame, records_of
from bids_mcm.pipeline.store.finding_tables import (
    FINDING_COLUMNS,
    conclusion_fields,
    findings_frame,
    values_table,
)
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.tests import TractOutcome
from bids_mcm.pipeline.store.value_tables import NODE_COLUMN, PAIR_COLUMN
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.cases import case_baseline
from bids_mcm.stats.findings.compare import Comparison, as_percent
from bids_mcm.stats.findings.conclusion import Explanation, Kind
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.named import NamedResults, case_band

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
        "The best of four simple explanations of the change, if it fits and has a weight of 0.9: "
        "loss, gain or amount of fibres, fanning, water or diffusivity. Otherwise unclear. It is "
        "no histology, and only a finding has one."
    ),
    **{f"w_{name}": f"The Akaike weight of the explanation {name}." for name in EXPLANATIONS},
}
SHARING_COLUMN = {"shares_with": "Tracts that run through many of the same fascicles."}
CASE_COLUMNS = {
    "z": (
        "The case's normal deviate, after it was scaled to keep the controls' false alarms rare. "
        "In this table each row's variance is pooled with the others', while a finding's t and "
        "interval use its own variance alone."
    ),
    "value": "The case's value, or its change.",
    "expected": "What the controls predict for the case's covariates and global level.",
    "band_low": "The lower end of the range that holds 95% of such controls.",
    "band_high": "Its upper end.",
}
TRACT_COLUMN = {"tract": "The tract. AllWhiteMatter is not part of the correction over tracts."}
REGION_COLUMNS = {
    "region": "The label in the atlas.",
    "name": "The region's name in the atlas's table.",
}
_UNRESOLVED_COLUMN = {
    "unresolved": (
        "1 if the tract is too thin for the scans' voxels. Its values are then mostly those of its "
        "neighbours, and it is never a finding."
    )
}
_SEARCH_COLUMN = {
    "pfwe": (
        "The family-wise p-value over all tracts, stretches and patches that were searched for "
        "findings. It is 1 for a tract that the voxels cannot resolve."
    )
}


def comparison_frame(comparison: Comparison, measure: Measure, design: Design) -> pd.DataFrame:
    """Tabulate a test's effect, confidence interval and p-values for each tract, node or region."""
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
    """Sort a table's rows by family-wise and then uncorrected p-value, with untested rows last."""
    return frame.sort_values(["pfwe", "p"], kind="stable")


def explanation_cells(explanation: Explanation | None) -> dict[str, Cell]:
    """Return the table cells that say what kind of tissue change explains a finding.

    They hold the best explanation, such as loss or water, and the Akaike weight of each.
    """
    if not explanation:
        return {}
    weights = {f"w_{name}": weight for name, weight in explanation.weights.items()}
    return {"explanation": explanation.verdict, **weights}


@dataclass(frozen=True)
class ResultTables:
    """Builds and writes the result tables of one test: one measure under one design.

    `design` is the one that was tested. `case` is a single case's column in the tables of values,
    and `family` is the number of such tests in the command.
    """

    results: NamedResults
    measure: Measure
    design: Design
    atlas: Atlas
    family: int = 1
    case: int | None = None

    def frame(self, kind: str) -> pd.DataFrame:
        """Tabulate the test's results for each element of one `kind`, such as "tracts" or "nodes".

        A single case also gets its value, and the controls' prediction and 95% range.
        """
        comparison = self.results.comparisons[kind]
        if self.case is None:
            frame = comparison_frame(comparison, self.measure, self.design)
            return frame.assign(pcommand=np.minimum(frame["pfwe"] * self.family, 1))
        value, expected, low, high = case_band(comparison, self.case)
        baseline = case_baseline(comparison.table, expected, self.design)
        against_expected = replace(comparison, table=replace(comparison.table, baseline=baseline))
        frame = comparison_frame(against_expected, self.measure, self.design)
        return frame.assign(value=value, expected=expected, band_low=low, band_high=high)

    def tracts_frame(self) -> pd.DataFrame:
        """Tabulate the test's results by tract, the most significant first and all white matter
        last.
        """
        tracts = self.atlas.tracts
        assert tracts and self.results.conclusion
        frame = pd.concat([strongest_first(self.frame("tracts")), self.frame("whole")])
        sharing = dict(zip(tracts.names, map(",".join, tracts.companions), strict=True))
        explained = {
            each.tract: explanation_cells(each.explanation)
            for each in self.results.conclusion.findings
            if each.kind is not Kind.PATCH
        }
        cells = pd.DataFrame.from_dict(explained, orient="index", columns=list(EXPLANATION_COLUMNS))
        frame = frame.assign(shares_with=frame["tract"].map(sharing)).join(cells, on="tract")
        unresolved = np.array(tracts.names)[self.atlas.unresolved]
        frame["unresolved"] = frame["tract"].isin(unresolved).astype(int)
        return frame.reset_index(drop=True)

    def write(self, draft: Draft, names: StatNames, fields: Mapping[str, Any]) -> TractOutcome:
        """Stage all of a test's tables, with `fields` in their sidecars, and return what reports
        need.
        """
        contrast = self.measure.name + self.design.name
        last = STATISTIC_COLUMNS if self.case is None else CASE_COLUMNS

        def add(
            kind: str, columns: Mapping[str, str], frame: pd.DataFrame
        ) -> list[dict[str, Cell]]:
            add_frame(draft, names.table(kind, contrast), columns, frame, fields)
            return records_of(frame)

        def add_plain(kind: str, labels: Mapping[str, str]) -> Sequence[dict[str, Cell]]:
            """Stage the table of left-right pairs or of atlas regions, if the test has one."""
            if kind not in self.results.comparisons:
                return ()
            return add(kind, {**labels, **TEST_COLUMNS, **last}, strongest_first(self.frame(kind)))

        pairs = add_plain("laterality", PAIR_COLUMN)
        regions = add_plain("regions", REGION_COLUMNS)
        conclusion = self.results.conclusion
        if not conclusion:
            return TractOutcome([], [], regions=regions)

        columns = TRACT_COLUMN | TEST_COLUMNS | _SEARCH_COLUMN
        node_columns = TRACT_COLUMN | NODE_COLUMN
        if self.case is None:
            columns |= EXPLANATION_COLUMNS if self.measure.is_fibre_amount else {}
            columns |= last | SHARING_COLUMN
            node_columns |= TEST_COLUMNS | last
        else:
            columns |= last
            node_columns |= last
        rows = add("tracts", columns | _UNRESOLVED_COLUMN, self.tracts_frame())
        add_frame(
            draft, names.table("profiles", contrast), node_columns, self.frame("nodes"), fields
        )
        about = {**fields, **conclusion_fields(conclusion)}
        path = names.table("findings", contrast)
        add_frame(draft, path, FINDING_COLUMNS, findings_frame(conclusion), about)
        assert self.results.tested_values
        columns, values = values_table(self.results.tested_values, self.design)
        add_frame(draft, names.table("values", contrast, "findings"), columns, values, fields)
        return TractOutcome(rows, list(self.results.evidence), conclusion, pairs, regions)
