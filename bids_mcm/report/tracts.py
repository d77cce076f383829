"""The tables of a test of all whole tracts, of their laterality, and of an atlas's regions."""

from collections.abc import Sequence
from typing import Any

from bids_mcm.io.tables import Row
from bids_mcm.pipeline.store.tests import CohortHypothesis, TractOutcome
from bids_mcm.report import figures
from bids_mcm.report.finding_wording import effect_in_words, effect_noun, p_value, rounded
from bids_mcm.report.pages import render
from bids_mcm.report.pictures import Picture
from bids_mcm.stats.design.text import counted
from bids_mcm.stats.findings.conclusion import Finding, Kind
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.tracts.names import WHOLE, abbreviations, spelled_out, split_side

NEAREST = 10  # tracts in the plot of a test that has no finding


def tract_tables_html(
    outcome: TractOutcome,
    measure: Measure,
    test: CohortHypothesis,
    is_case: bool = False,
    letter: str = "",
) -> str:
    """Draw the folded tables of one contrast: whole tracts, left against right, and regions.

    Parameters
    ----------
    outcome : TractOutcome
        The stored rows, and the findings to which they are related.
    measure : Measure
        The quantity that was compared.
    test : CohortHypothesis
        The design.
    is_case : bool
        Whether one patient was compared with controls.
    letter : str
        What goes before the number of each finding.
    """
    findings = outcome.conclusion.findings if outcome.conclusion else ()
    level = TUNING.case_false_alarms if is_case else FAMILY_WISE_LEVEL
    tracts = [_cells(row) | _part_in_findings(row, findings, letter, level) for row in outcome.rows]
    return render(
        "tracts",
        measure=measure.words,
        effect="this patient minus what the controls predict" if is_case else effect_in_words(test),
        is_case=is_case,
        level=level,
        noun=effect_noun(test).capitalize(),
        count=counted(len(tracts) - 1, "tract"),
        tracts=tracts,
        unresolved=sum(bool(row.get("unresolved")) for row in outcome.rows),
        pairs=_pair_cells(outcome),
        regions=[_cells(row) for row in outcome.regions],
    )


def nearest_tracts_picture(
    outcome: TractOutcome, measure: Measure, test: CohortHypothesis, context: str
) -> Picture | None:
    """Draw a forest plot of the tracts with the smallest p-values, for a test without findings."""
    tested = [
        row
        for row in outcome.rows
        if row["percent"] is not None and not row.get("unresolved") and row["tract"] != WHOLE
    ]
    rows = tested[:NEAREST]
    if not rows:
        return None
    which = f"the {NEAREST} tracts nearest to significance" if tested[NEAREST:] else "each tract"
    figure = figures.effects(
        f"{measure.title} in {which}\n({effect_in_words(test)}; none is significant)",
        f"{effect_noun(test).capitalize()}, % (95% CI, not corrected)",
        [spelled_out(str(row["tract"])) for row in rows],
        [row["percent"] for row in rows],
        [[row.get(end) for row in rows] for end in ("percent_low", "percent_high")],
        [False] * len(rows),
    )
    return Picture.of(figure, context, "nearest tracts")


def _cells(row: Row, in_percent: bool = True) -> dict[str, object]:
    """Format a row of tracts, pairs or regions with the digits that a finding's sentence has."""
    keys = ("percent", "percent_low", "percent_high")
    numbers: list[Any] = [
        row.get(key) for key in (keys if in_percent else ("effect", "ci_low", "ci_high"))
    ]
    size, low, high = (None if each is None else rounded(each) for each in numbers)
    pfwe = row["pfwe"]
    cells: dict[str, object] = {
        "size": size,
        "interval": low and f"{low} to {high}",
        "pfwe": None if pfwe is None or row.get("unresolved") else p_value(float(pfwe)),
        "n": row["n"],
    }
    if "region" in row:
        return cells | {"name": str(row["name"] or row["region"])}
    name = str(row["tract"])
    return cells | {
        "name": spelled_out(name),
        "table_name": name,
        "abbreviations": abbreviations(name),
    }


def _pair_cells(outcome: TractOutcome) -> list[dict[str, object]]:
    """Format the left-right pairs, without those whose tracts are too thin for the voxels."""
    thin = {split_side(str(row["tract"]))[0] for row in outcome.rows if row.get("unresolved")}
    return [_cells(row, in_percent=False) for row in outcome.laterality if row["tract"] not in thin]


def _part_in_findings(
    row: Row, findings: Sequence[Finding], letter: str, level: float
) -> dict[str, object]:
    """Say how a whole tract is related to the findings, and highlight it if one names it."""
    tract = row["tract"]
    named, others = [], []
    for number, finding in enumerate(findings, 1):
        label = f"finding {letter}{number}"
        if tract == finding.tract and finding.kind is not Kind.PATCH:
            named.append(f"a stretch of it is {label}" if finding.where else label)
        elif tract in finding.alternatives:
            others.append(f"part or all of it could be the cause of {label}")
        elif tract in finding.echoes:
            others.append(f"differs only where it overlaps {label}")
        elif tract in finding.tracts and not finding.damage:
            others.append(f"one of the main tracts in the patch of {label}")
    return {
        "result": "; ".join(named + others) or _plain_result(row, level),
        "outlier": bool(named),
    }


def _plain_result(row: Row, level: float) -> str:
    """Word the result of a tract that has no part in any finding."""
    if row["pfwe"] is None:
        return "could not be tested"
    if row.get("unresolved"):
        return "not searched: too thin for the voxels"
    if row["tract"] == WHOLE:
        return "no finding (a separate test, with an uncorrected p and a stricter threshold)"
    return "not significant" if float(row["pfwe"]) > level else "no finding of its own"
