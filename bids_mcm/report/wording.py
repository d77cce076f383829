"""Stored conclusions in sentences, which the console, the pages and Python share."""

from collections.abc import Sequence
from typing import NamedTuple

from bids_mcm.io.tables import Row
from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.tests import NOT_FOR_DIAGNOSIS, CaseNotes, CohortHypothesis, StoredTest
from bids_mcm.stats.design.text import counted, listed
from bids_mcm.stats.findings.conclusion import Conclusion, Finding, Size, Verdict
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.tracts.names import WHOLE, the

FINDINGS_IN_WORDS = 4
NO_TRACTS = "No tracts were named. To name them, give --tracts."
_EXPLANATIONS = {
    "loss": "a loss of fibres",
    "gain": "a gain of fibres",
    "fanning": "a change in how its fibres fan",
    "water": "a change in free water",
    "diffusivity": "a change in diffusivity",
}


class Statement(NamedTuple):
    """What was found, and then the figures that a paper needs."""

    headline: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.headline} {self.detail}".rstrip()


def in_order_of_interest(tests: Sequence[StoredTest]) -> list[StoredTest]:
    """Designs in the order in which they were asked for.

    Within one, the primary measure comes first.

    That is the fibre fraction if it was tested. The weights come last, and their plain mean after
    all.
    """
    designs = list(dict.fromkeys(test.notes.name for test in tests))

    def place(test: StoredTest) -> tuple[bool, int, bool, bool]:
        measure = test.measures[0]
        return (
            test.is_mean,
            designs.index(test.notes.name),
            not measure.is_fibre_amount,
            bool(measure.family),
        )

    return sorted(tests, key=place)


def study_statements(cohort: CohortResults) -> list[Statement]:
    statements = []
    tests = [test for test in in_order_of_interest(cohort.tests) if not test.is_mean]
    for number, test in enumerate(tests):
        is_primary = not number or test.notes.name != tests[number - 1].notes.name
        if test.cases:
            statements.append(_cases_statement(test))
        elif test.measures[0].family and not is_primary:
            statements.append(_weights_statement(test))
        else:
            statements += _test_statements(test)
    if not tests:
        people = counted(len({fit.run.subject for fit in cohort.fits}), "participant")
        statements.append(
            Statement(f"Measured: {people}. To compare people, give --contrast or --change.")
        )
    if not cohort.atlas.tracts:
        statements.append(Statement(NO_TRACTS))
    return list(dict.fromkeys(statements))


def _test_statements(test: StoredTest) -> list[Statement]:
    statements = []
    for contrast in test.notes.contrasts:
        measure = test.notes.measure_of(contrast)
        outcome = test.notes.tracts.get(contrast)
        if outcome and outcome.conclusion:
            statements += conclusion_statements(outcome.conclusion, measure, test.hypothesis)
        else:
            statements.append(_map_statement(test, contrast))
        if outcome and outcome.regions:
            statements.append(_regions_statement(outcome.regions, measure, test.hypothesis))
    return statements


def conclusion_statements(
    conclusion: Conclusion, measure: Measure, test: CohortHypothesis
) -> list[Statement]:
    """Each finding; or that there is none, and what could have been seen; or why nothing was
    tested.
    """
    effect = effect_in_words(test)
    if conclusion.verdict is Verdict.NOT_TESTED:
        return [Statement(f"No tract could be tested ({effect}): {conclusion.reason}.")]
    if conclusion.verdict is Verdict.NONE_FOUND:
        headline = (
            f"No tract differs in {measure.words} ({effect}) at a family-wise p ≤ "
            f"{FAMILY_WISE_LEVEL:g}, of {conclusion.tracts_tested} tested."
        )
        return [Statement(headline, _power(conclusion, measure, test))]
    statements = [
        Statement(_headline(each, measure, test), _detail(each, measure, test))
        for each in conclusion.findings[:FINDINGS_IN_WORDS]
    ]
    if rest := conclusion.findings[FINDINGS_IN_WORDS:]:
        statements.append(
            Statement(f"Further findings: {_tracts([each.tract for each in rest], 6)}.")
        )
    return statements


def _power(conclusion: Conclusion, measure: Measure, test: CohortHypothesis) -> str:
    if measure.family or (test.design and test.design.tested > 1):
        return ""
    if conclusion.detectable is None or conclusion.detectable > 100:
        return (
            "That says little: the study would have missed even a very large change in one tract."
        )
    per_unit = f" {_for_each(test.column)}" if test.column and not test.groups else ""
    per_unit += f" {_for_each(test.time)}" if test.time else ""
    return (
        f"The study had 80% power for a change of {rounded(conclusion.detectable)}%{per_unit} in a "
        "typical tract's mean. A smaller one may have been missed."
    )


def effect_in_words(test: CohortHypothesis) -> str:
    """What the sign and the size of an effect mean."""
    change = None
    if test.time:
        change = f"the slope on {test.time}"
    elif test.change:
        change = f"session {test.change[0]} minus session {test.change[1]}"
    if not test.column:
        return f"each person's change ({change})"
    if test.design and test.design.tested > 1:
        term = f"the largest difference between the groups of {test.column}"
    elif "*" in test.column:
        term = f"the interaction {test.column}"
    elif test.groups:
        term = " minus ".join(test.groups)
    else:
        term = f"the slope for each unit of {test.column}"
    return f"{term}, in each person's change ({change})" if change else term


def _amount(finding: Finding) -> tuple[Size, str]:
    """In per cent if that is known, and the unit."""
    return (finding.percent, "%") if finding.percent else (finding.effect, "")


def _subject(finding: Finding, measure: Measure) -> str:
    # A percentage is of the quantity itself, and not of its logarithm.
    words = measure.words.removeprefix("logarithm of the ") if finding.percent else measure.words
    return f"The {words} of {the(finding.tract)}"


def _interval(finding: Finding) -> str:
    """On the side of the estimate, as in "13 to 25%" for a loss."""
    size, unit = _amount(finding)
    if size.low is None or size.high is None:
        return ""
    low, high = (size.low, size.high) if size.value > 0 else (-size.high, -size.low)
    return f" (95% interval {rounded(low)} to {rounded(high)}{unit})"


def place_in_words(finding: Finding) -> str:
    if finding.tract == WHOLE:
        return ""
    if not finding.where:
        return ", over the whole tract"
    return f", in its {finding.where.words}"


def _headline(finding: Finding, measure: Measure, test: CohortHypothesis) -> str:
    size, unit = _amount(finding)
    amount = f"{rounded(abs(size.value))}{unit}"
    is_rise = size.value > 0
    moves = f"{'rises' if is_rise else 'falls'} by {amount}"
    when = None
    if test.time:
        when = _for_each(test.time)
    elif test.change:
        when = f"from session {test.change[1]} to {test.change[0]}"

    if size.low is None:
        verb = f"differs with {test.column}, by up to {amount}"
    elif test.groups and not when:
        verb = (
            f"is {amount} {'higher' if is_rise else 'lower'} in {test.groups[0]} than in "
            f"{test.groups[1]}"
        )
    elif test.groups:
        verb = f"{moves} {when} in {test.groups[0]}, relative to {test.groups[1]}"
    elif not test.column:
        verb = f"{moves} {when}"
    elif "*" in test.column or when:
        verb = f"{moves} with {effect_in_words(test)}"
    else:
        verb = f"{moves} {_for_each(test.column)}"
    return f"{_subject(finding, measure)} {verb}{_interval(finding)}{place_in_words(finding)}."


def _detail(finding: Finding, measure: Measure, test: CohortHypothesis) -> str:
    means = [
        f"{each.mean:.3g}"
        + (f" ± {each.deviation:.2g}" if each.deviation is not None else "")
        + (f" in {each.label}" if len(finding.groups) > 1 else "")
        + f" (n = {each.people})"
        for each in finding.groups
        if each.people
    ]
    tested = test.design.tested if test.design else 1
    statistic = (
        f"t({finding.freedom:.1f})" if tested == 1 else f"F({tested}, {finding.freedom:.1f})"
    )
    figures = [f"{statistic} = {finding.statistic:.2f}"]
    if finding.partial_r is not None:
        figures.append(f"partial r = {finding.partial_r:.2f}")
    figures.append(f"{'p' if finding.tract == WHOLE else 'family-wise p'} = {finding.pfwe:.2g}")
    covariates = [name for name in test.covariates if name != "global" or finding.tract != WHOLE]
    if covariates:
        figures.append(f"adjusted for {listed(covariates)}")
    what = "level" if finding.tract == WHOLE else "whole tract's mean"
    what = f"change of the {what}" if test.time or test.change else what
    unit = f", in {measure.printed_unit}," if measure.printed_unit else ""
    sentence = f"The {what}{unit} is {' and '.join(means)}; {', '.join(figures)}."
    return " ".join(
        filter(None, [sentence, _why_means_differ(finding, measure), *_qualifiers(finding)])
    )


def _why_means_differ(finding: Finding, measure: Measure) -> str:
    """A reader who works the percentage out from the tract's mean gets another."""
    diluting = []
    if finding.where:
        diluting.append("the rest of the tract")
    if measure.is_fibre_amount and finding.tract != WHOLE:
        diluting.append("other tracts' fibres")
    return f"The tract's mean dilutes the change with {' and '.join(diluting)}." if diluting else ""


def _qualifiers(finding: Finding) -> list[str]:
    texts = []
    explanation = finding.explanation
    if explanation and explanation.verdict in _EXPLANATIONS:
        weight = max(explanation.weights.values())
        words = _EXPLANATIONS[explanation.verdict]
        texts.append(f"Of four simple explanations, {words} fits best (weight {weight:.2f}).")
    elif explanation:
        texts.append("What changed in it is unclear.")
    if finding.alternatives:
        texts.append(f"These data cannot tell it from {_tracts(finding.alternatives, 3)}.")
    if finding.echoes:
        texts.append(
            f"It explains why {counted(len(finding.echoes), 'other tract')} seemed to differ."
        )
    return texts


def _weights_statement(test: StoredTest) -> Statement:
    """One line for them all. A weight counts only if it holds over all maps of the command."""
    family = test.hypothesis.maps_in_command or 1
    conclusions = {
        test.notes.measure_of(contrast): outcome.conclusion
        for contrast, outcome in test.notes.tracts.items()
        if outcome.conclusion
    }
    subject = f"The candidates' weights ({effect_in_words(test.hypothesis)})"
    if not conclusions:
        found = sum(
            (each.family_wise or each).significant for each in test.notes.contrasts.values()
        )
        return Statement(
            "", f"{subject} differ in {counted(found, 'voxel')}, summed over their maps."
        )
    if all(each.verdict is Verdict.NOT_TESTED for each in conclusions.values()):
        return Statement("", f"{subject} could not be tested either.")
    least_p: dict[str, float] = {}
    for conclusion in conclusions.values():
        for finding in conclusion.findings[:1]:
            least_p[finding.tract] = min(finding.pfwe * family, least_p.get(finding.tract, 1))
    differing = [
        f"{the(tract)} (p = {p:.2g})" for tract, p in least_p.items() if p <= FAMILY_WISE_LEVEL
    ]
    outcome = f"differ in {listed(differing) or 'no tract'}"
    return Statement(
        "", f"Corrected over all {family} measures, {subject[0].lower()}{subject[1:]} {outcome}."
    )


def _map_statement(test: StoredTest, contrast: str) -> Statement:
    """For a study without tracts: how much of the map is significant."""
    measure = test.notes.measure_of(contrast)
    outcome = test.notes.contrasts[contrast]
    found = outcome.family_wise or outcome
    headline = (
        f"The {measure.words} ({effect_in_words(test.hypothesis)}) differs in "
        f"{found.significant:,} of "
        f"{counted(found.tested, 'fascicle' if measure.per_fascicle else 'voxel')} at a "
        f"family-wise p ≤ {FAMILY_WISE_LEVEL:g}."
    )
    largest = found.clusters[0] if found.clusters else {}
    details = []
    if isinstance(percent := largest.get("percent"), float):
        details.append(f"In the largest cluster the effect is {percent:+.0f}%.")
    if words := _EXPLANATIONS.get(str(largest.get("explanation"))):
        details.append(f"Of four simple explanations, {words} fits best.")
    return Statement(headline, " ".join(details))


def _regions_statement(rows: Sequence[Row], measure: Measure, test: CohortHypothesis) -> Statement:
    tested = [row for row in rows if row["pfwe"] is not None]
    if not tested:
        return Statement("No region of the atlas could be tested: too few people have half of any.")
    names = [
        str(row["name"] or row["region"])
        for row in tested
        if float(row["pfwe"] or 0) <= FAMILY_WISE_LEVEL
    ]
    return Statement(
        f"The {measure.words} ({effect_in_words(test)}) differs in {len(names)} of "
        f"{counted(len(tested), 'region')}" + (f": {listed(names, 6)}." if names else ".")
    )


def case_statements(label: str, test: StoredTest, notes: CaseNotes) -> list[Statement]:
    """One person's findings. Of the weights, only findings are spoken of."""
    statements = []
    for contrast, outcome in notes.tracts.items():
        measure = test.notes.measure_of(contrast)
        conclusion = outcome.conclusion
        if not conclusion or (measure.family and not conclusion.findings):
            continue
        controls = counted(notes.tract_alarms[contrast].controls, "control")
        if conclusion.verdict is Verdict.NOT_TESTED:
            statements.append(
                Statement(f"sub-{label}: no tract could be tested: {conclusion.reason}.")
            )
        elif conclusion.verdict is Verdict.NONE_FOUND:
            headline = f"sub-{label}: no tract differs from {controls} in {measure.words}."
            statements.append(Statement(headline, _reach_of_controls(conclusion)))
        for number, finding in enumerate(
            conclusion.findings[: 1 if measure.family else FINDINGS_IN_WORDS]
        ):
            size, unit = _amount(finding)
            side = "higher" if size.value > 0 else "lower"
            subject = _subject(finding, measure)
            headline = (
                f"sub-{label}: {subject[0].lower()}{subject[1:]} is "
                f"{rounded(abs(size.value))}{unit} {side} than expected from "
                f"{controls}{_interval(finding)}{place_in_words(finding)}."
            )
            kind_of_p = "p" if finding.tract == WHOLE else "family-wise p"
            details = [
                f"z = {finding.z:.1f}, {kind_of_p} = {finding.pfwe:.2g}.",
                _why_means_differ(finding, measure),
                *_qualifiers(finding),
            ]
            if not number:
                details.append(_reach_of_controls(conclusion))
            statements.append(Statement(headline, " ".join(filter(None, details))))
    return statements


def _reach_of_controls(conclusion: Conclusion) -> str:
    if conclusion.detectable is None:
        return ""
    return (
        f"These controls would show a change of {rounded(conclusion.detectable)}% in a typical "
        "tract's mean four times in five."
    )


def has_finding(notes: CaseNotes) -> bool:
    """In a tract, or if there are none, in a map."""
    conclusions = [each.conclusion for each in notes.tracts.values() if each.conclusion]
    if conclusions:
        return any(each.findings for each in conclusions)
    return any(each.significant for each in notes.contrasts.values())


def _cases_statement(test: StoredTest) -> Statement:
    found = [f"sub-{case.label}" for case in test.cases if has_finding(case.record.notes())]
    measure = test.measures[0]
    controls = len(test.hypothesis.participants) - len(test.cases)
    text = (
        f"{len(found)} of {len(test.cases)} case(s) differ from {controls} controls in the "
        f"{measure.family or measure.words}"
    )
    return Statement(f"{text}: {listed(found)}." if found else f"{text}.", NOT_FOR_DIAGNOSIS)


def _for_each(variable: str) -> str:
    is_unit = variable.lower() in ("years", "months", "weeks", "days")
    return f"each {variable.lower()[:-1]}" if is_unit else f"for each unit of {variable}"


def rounded(value: float) -> str:
    return f"{value:.0f}" if abs(value) >= 9.95 else f"{value:.2g}"


def _tracts(names: Sequence[str], most: int) -> str:
    return listed(map(the, names), most)
