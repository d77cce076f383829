"""Results in sentences, which the console and the reports share."""

from collections.abc import Mapping, Sequence

from bids_mcm.cohort.tracts import WHOLE
from bids_mcm.design.text import listed
from bids_mcm.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.io.bundles import spelled_out
from bids_mcm.io.tables import Row
from bids_mcm.steps.group.provenance import CohortHypothesis, TestNotes
from bids_mcm.steps.group.single_cases import NOT_FOR_DIAGNOSIS, CaseNotes
from bids_mcm.steps.measures import describe_quantity
from bids_mcm.store.statmaps import Outcome
from bids_mcm.store.tract_results import TractOutcome
from bids_mcm.store.values import BY_FASCICLE

TRACTS_IN_WORDS = 3
_EXPLANATIONS = {
    "loss": "a loss of fibres",
    "gain": "a gain of fibres",
    "fanning": "a change in how its fibres fan",
    "water": "a change in free water",
    "diffusivity": "a change in diffusivity",
}


def quantity_of(contrast: str, design_name: str) -> str:
    return contrast.removesuffix(design_name)


def effect_in_words(test: CohortHypothesis) -> str:
    """What the sign and the size of an effect mean."""
    change = (
        f"the slope on {test.time}"
        if test.time
        else test.change and "session {} minus session {}".format(*test.change)
    )
    if not test.column:
        return f"each person's change ({change})"
    term = (
        " minus ".join(test.groups) if test.groups else f"the slope for each unit of {test.column}"
    )
    if test.design and test.design.tested > 1:
        term = f"the largest difference between the groups of {test.column}"
    elif "*" in test.column:
        term = f"the interaction {test.column}"
    return f"{term}, in each person's change ({change})" if change else term


def significant_rows(
    outcome: TractOutcome, column: str = "pfwe", level: float = FAMILY_WISE_LEVEL
) -> list[Row]:
    return [
        row for row in outcome.rows if row[column] is not None and float(row[column] or 0) <= level
    ]


def tract_sentences(notes: TestNotes, only_findings: bool = False) -> list[str]:
    """For each contrast: the strongest tracts; or that none differs, and what the study could have
    seen.
    """
    sentences = []
    test = notes.sidecar.test
    for contrast, outcome in notes.tracts.items():
        what = describe_quantity(quantity_of(contrast, notes.name))
        found = significant_rows(outcome)
        if found:
            first, *others = found
            sentences.append(" ".join([_finding(first, what, test), *_qualifiers(first)]))
            sentences += [
                " ".join([_finding(row, what, test), *_qualifiers(row)[:1]])
                for row in others[: TRACTS_IN_WORDS - 1]
            ]
            if rest := others[TRACTS_IN_WORDS - 1 :]:
                sentences.append(
                    "It also differs in: "
                    f"{listed((spelled_out(str(row['tract'])) for row in rest), 6)}."
                )
        elif not only_findings:
            limit = (
                outcome.detectable
                and f" The study had 80% power for a {_rounded(outcome.detectable)}% change of a "
                "typical tract's mean."
            )
            sentences.append(
                f"No tract differs in {what} ({effect_in_words(test)}) at a family-wise p ≤ "
                f"{FAMILY_WISE_LEVEL:g}.{limit or ''}"
            )
    return sentences


def _finding(row: Row, what: str, test: CohortHypothesis) -> str:
    chance = f"family-wise p = {float(row['pfwe'] or 0):.2g}"
    if test.measure == "weights" and (
        overall := row.get("pcommand")
    ):  # several weights are tested beside the fractions
        chance += f", or {float(overall):.2g} over all measures"
    keys = (
        ("percent", "percent_low", "percent_high")
        if row["percent"] is not None
        else ("effect", "ci_low", "ci_high")
    )
    unit = "%" if keys[0] == "percent" else ""
    size = float(row[keys[0]] or 0)
    what = "fibre cross-section" if test.measure == "logfc" and unit else what
    subject = f"The {what} of {_the(str(row['tract']))}"
    amount = f"{_rounded(abs(size))}{unit}"
    if row[keys[1]] is None:
        return f"{subject} differs with {test.column}, by up to {amount} ({chance})."
    low, high = sorted((1 if size > 0 else -1) * float(row[key] or 0) for key in keys[1:])
    detail = f"(95% interval {_rounded(low)} to {_rounded(high)}{unit}; {chance})"
    side = "higher" if size > 0 else "lower"
    when = (
        _for_each(test.time)
        if test.time
        else test.change and "from session {1} to {0}".format(*test.change)
    )
    if test.groups and not when:
        return (
            f"{subject} is {amount} {side} in {test.groups[0]} than in {test.groups[1]} {detail}."
        )
    moves = f"{'rises' if size > 0 else 'falls'} by {amount}"
    if not test.column:
        return f"{subject} {moves} {when} {detail}."
    if test.groups:
        return (
            f"{subject} {moves} {when} in {test.groups[0]}, relative to {test.groups[1]} {detail}."
        )
    if "*" in test.column or when:
        return (
            f"{subject} shows an effect of {'+' if size > 0 else '−'}{amount}: "
            f"{effect_in_words(test)} {detail}."
        )
    return f"{subject} {moves} {_for_each(test.column)} {detail}."


def _for_each(variable: str) -> str:
    is_unit = variable.lower() in ("years", "months", "weeks", "days")
    return f"each {variable.lower()[:-1]}" if is_unit else f"for each unit of {variable}"


def _rounded(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 10 else f"{value:.2g}"


def _the(tract: str) -> str:
    return (
        spelled_out(tract)
        if tract == WHOLE or spelled_out(tract) == tract
        else f"the {spelled_out(tract)}"
    )


def _qualifiers(row: Row) -> list[str]:
    texts = []
    name = str(row.get("explanation"))
    if name in _EXPLANATIONS:
        weight = float(row["w_loss" if name == "gain" else f"w_{name}"] or 0)
        texts.append(
            f"Of four simple explanations, {_EXPLANATIONS[name]} fits best (weight {weight:.2f})."
        )
    elif name == "unclear":
        texts.append("What changed in it is unclear.")
    if row.get("shares_with"):
        others = listed(map(_the, str(row["shares_with"]).split(",")), 3)
        texts.append(f"It shares fascicles with {others}, and cannot be told from them.")
    return texts


def describe_maps(
    label: str, contrasts: Mapping[str, Outcome], measure: str, family_wise: bool
) -> str:
    if not contrasts:
        return f"{label}: means only"
    found = ", ".join(
        f"{each.significant:,} for {name}"
        + (
            f" ({each.family_wise.significant:,} family-wise)"
            if family_wise and each.family_wise
            else ""
        )
        for name, each in contrasts.items()
    )
    tested = max(each.tested for each in contrasts.values())
    return (
        f"{label}: of {tested:,} {'fascicles' if measure in BY_FASCICLE else 'voxels'}, "
        f"significant by FDR: {found}"
    )


def case_lines(label: str, measure: str, notes: CaseNotes) -> list[str]:
    alarms = ", ".join(
        f"{round(each.rate * each.controls)} of {each.controls}"
        for each in notes.false_alarms.values()
    )
    found = describe_maps(f"sub-{label} alone", notes.contrasts, measure, family_wise=False)
    return [
        f"{found}; false alarms in {alarms} controls. {NOT_FOR_DIAGNOSIS}",
        *case_sentences(label, notes),
    ]


def case_sentences(label: str, notes: CaseNotes) -> list[str]:
    sentences = []
    test = notes.sidecar.test
    for contrast, outcome in notes.tracts.items():
        what = describe_quantity(contrast.partition("Vs")[0])
        found = [
            f"{_the(str(row['tract']))} (z = {float(row['z'] or 0):.1f})"
            for row in significant_rows(outcome, "q", test.fdr)
        ]
        if found or test.measure != "weights":
            sentences.append(
                f"sub-{label}: the {what} differs from the controls' in "
                f"{listed(found, 5) or 'no tract'}."
            )
    return sentences


def map_sentences(notes: TestNotes, only_findings: bool = False) -> list[str]:
    """For a study without tracts: how much of each map is significant."""
    sentences = []
    test = notes.sidecar.test
    for contrast, outcome in notes.contrasts.items():
        what = describe_quantity(quantity_of(contrast, notes.name))
        found = outcome.family_wise or outcome
        where = (
            f"{found.significant:,} of {found.tested:,} "
            f"{'fascicles' if test.measure in BY_FASCICLE else 'voxels'}"
        )
        text = (
            f"The {what} ({effect_in_words(test)}) differs in {where} at a family-wise p ≤ "
            f"{FAMILY_WISE_LEVEL:g}."
        )
        if found.clusters and isinstance(percent := found.clusters[0].get("percent"), float):
            text += " ".join(
                [
                    f" In the largest cluster the effect is {percent:+.0f}%.",
                    *_qualifiers(found.clusters[0]),
                ]
            )
        sentences += [text] if found.significant or not only_findings else []
    return sentences


def has_finding(notes: CaseNotes) -> bool:
    """In a tract, or if there are none, in a map."""
    if notes.tracts:
        return any(
            significant_rows(each, "q", notes.sidecar.test.fdr) for each in notes.tracts.values()
        )
    return any(each.significant for each in notes.contrasts.values())


def cases_sentence(measure: str, found: Sequence[str], cases: int, controls: int) -> str:
    what = "weights" if measure == "weights" else describe_quantity(measure)
    who = listed(f"sub-{label}" for label in found)
    text = f"{len(found)} of {cases} case(s) differ from {controls} controls in the {what}"
    return f"{text}{f': {who}' * bool(found)}. {NOT_FOR_DIAGNOSIS}"
