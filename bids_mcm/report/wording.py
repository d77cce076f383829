"""Stored conclusions in sentences, which the console, the pages and Python share."""

from collections.abc import Sequence
from typing import NamedTuple

from bids_mcm.io.tables import Row
from bids_mcm.pipeline.store.results import CohortResults
from bids_mcm.pipeline.store.tests import NOT_FOR_DIAGNOSIS, CaseNotes, CohortHypothesis, StoredTest
from bids_mcm.report.finding_wording import (
    EXPLANATIONS,
    FindingWords,
    effect_in_words,
    for_each,
    outlier_in_words,
    place_in_words,
    rounded,
)
from bids_mcm.stats.design.text import counted, listed
from bids_mcm.stats.findings.conclusion import Conclusion, Finding, Verdict
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.tracts.names import the
from bids_mcm.utils.plain import changed

FINDINGS_IN_WORDS = 4
NO_TRACTS = "No tracts were named. To name them, give --tracts."
_ONE_SIDE = {"less": "lower", "greater": "higher"}


class Statement(NamedTuple):
    """What was found, and then the figures that a paper needs."""

    headline: str
    detail: str = ""

    def __str__(self) -> str:
        return f"{self.headline} {self.detail}".strip()


def in_order_of_interest(tests: Sequence[StoredTest]) -> list[StoredTest]:
    """Sort tests by design, in the order in which the designs were asked for.

    Within a design the fibre fraction comes first, if it was tested, and the candidates' weights
    come last. The plain mean of the weights follows all designs.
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
    """Word the results of all of a cohort's tests, as they open its report."""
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
    """Word the conclusion of one test of tracts.

    It gives each finding; or says that there is none, and what change could have been detected; or
    says why nothing was tested. Sentences about outlying people follow.
    """
    effect = effect_in_words(test)
    if conclusion.verdict is Verdict.NOT_TESTED:
        return [Statement(f"No tract could be tested ({effect}): {conclusion.reason}.")]
    if conclusion.verdict is Verdict.NONE_FOUND:
        headline = (
            f"No tract differs in {measure.words} ({effect}) at a family-wise p ≤ "
            f"{FAMILY_WISE_LEVEL:g}, of {conclusion.tracts_tested} tested."
        )
        details = _tail(test), _untested(conclusion), _power(conclusion, measure, test)
        statements = [Statement(headline, " ".join(filter(None, details)))]
    else:
        statements = _findings_statements(conclusion.findings, measure, test)
    outliers = (outlier_in_words(each, measure, test) for each in conclusion.outliers)
    return statements + [Statement("", text) for text in outliers]


def _findings_statements(
    findings: Sequence[Finding],
    measure: Measure,
    test: CohortHypothesis,
    controls: int | None = None,
) -> list[Statement]:
    first = (FindingWords(each, measure, test, controls) for each in findings[:FINDINGS_IN_WORDS])
    statements = [Statement(words.headline(), words.detail()) for words in first]
    if rest := findings[FINDINGS_IN_WORDS:]:
        statements.append(
            Statement(f"There are further findings in {listed(map(place_in_words, rest), 6)}.")
        )
    return statements


def _tail(test: CohortHypothesis) -> str:
    """Say in which direction a one-sided test looked, or nothing if it was two-sided."""
    side = _ONE_SIDE.get(test.alternative)
    if not side:
        return ""
    sought = (
        f"{side} values in {test.groups[0]}"
        if test.groups and not (test.change or test.time)
        else ""
    )
    sought = sought or f"a {'negative' if side == 'lower' else 'positive'} effect"
    return f"The test was one-sided: it looked only for {sought}."


def _untested(conclusion: Conclusion) -> str:
    if not conclusion.untested:
        return ""
    tracts = listed(map(the, conclusion.untested), 6)
    return f"{counted(len(conclusion.untested), 'tract')} could not be tested: {tracts}."


def _power(conclusion: Conclusion, measure: Measure, test: CohortHypothesis) -> str:
    """Say what change in a typical tract the study would have detected with 80% power."""
    if measure.family or (test.design and test.design.tested > 1):
        return ""
    if conclusion.detectable is None or conclusion.detectable > 100:
        return (
            "That says little: the study would have missed even a very large change in one tract."
        )
    per_unit = f" {for_each(test.column)}" if test.column and not test.groups else ""
    per_unit += f" {for_each(test.time)}" if test.time else ""
    return (
        f"The study had 80% power for a change of {rounded(conclusion.detectable)}%{per_unit} in a "
        "typical tract's mean. A smaller one may have been missed."
    )


def _weights_statement(test: StoredTest) -> Statement:
    """Sum up the tests of all candidates' weights in one line.

    A finding counts only if it survives a Bonferroni correction over all maps of the command.
    """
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
            place = place_in_words(finding)
            least_p[place] = min((finding.pfwe or 1) * family, least_p.get(place, 1))
    differing = [f"{place} (p = {p:.2g})" for place, p in least_p.items() if p <= FAMILY_WISE_LEVEL]
    outcome = f"differ in {listed(differing) or 'no tract'}"
    return Statement(
        "", f"Corrected over all {family} measures, {subject[0].lower()}{subject[1:]} {outcome}."
    )


def _map_statement(test: StoredTest, contrast: str) -> Statement:
    """Say how much of a map is significant, for a study without tracts."""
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
    if words := EXPLANATIONS.get(str(largest.get("explanation"))):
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
    """Word one patient's results. A candidate's weight is mentioned only if it has a finding."""
    statements = []
    for contrast, outcome in notes.tracts.items():
        measure = test.notes.measure_of(contrast)
        conclusion = outcome.conclusion
        if not conclusion or (measure.family and not conclusion.findings):
            continue
        if measure.family:
            conclusion = changed(conclusion, findings=conclusion.findings[:1])
        controls = notes.tract_alarms[contrast].controls
        statements += case_conclusion_statements(
            f"sub-{label}", conclusion, measure, test.hypothesis, controls
        )
    return statements


def case_conclusion_statements(
    participant: str,
    conclusion: Conclusion,
    measure: Measure,
    test: CohortHypothesis,
    controls: int,
) -> list[Statement]:
    """Word what the comparison of one participant with this many controls found in one measure."""
    if conclusion.verdict is Verdict.NOT_TESTED:
        statements = [Statement(f"No tract could be tested: {conclusion.reason}.")]
    elif conclusion.verdict is Verdict.NONE_FOUND:
        headline = f"No tract differs from {counted(controls, 'control')} in {measure.words}."
        details = _untested(conclusion), _reach_of_controls(conclusion)
        statements = [Statement(headline, " ".join(filter(None, details)))]
    else:
        *statements, last = _findings_statements(conclusion.findings, measure, test, controls)
        detail = f"{last.detail} {_reach_of_controls(conclusion)}".strip()
        statements.append(Statement(last.headline, detail))
    return [
        Statement(f"{participant}: {each.headline[0].lower()}{each.headline[1:]}", each.detail)
        for each in statements
    ]


def _reach_of_controls(conclusion: Conclusion) -> str:
    """Say what change in a typical tract these controls would reveal with 80% power."""
    if conclusion.detectable is None:
        return ""
    return (
        f"These controls would show a change of {rounded(conclusion.detectable)}% in a typical "
        "tract's mean four times in five."
    )


def has_finding(notes: CaseNotes) -> bool:
    """Return whether a single case has a finding in a tract or, without tracts, in a map."""
    conclusions = [each.conclusion for each in notes.tracts.values() if each.conclusion]
    if conclusions:
        return any(each.findings for each in conclusions)
    return any(each.significant for each in notes.contrasts.values())


def _cases_statement(test: StoredTest) -> Statement:
    """Say how many of the single cases differ from the controls, and name them."""
    found = [f"sub-{case.label}" for case in test.cases if has_finding(case.record.notes())]
    measure = test.measures[0]
    controls = len(test.hypothesis.participants) - len(test.cases)
    text = (
        f"{len(found)} of {len(test.cases)} case(s) differ from {controls} controls in the "
        f"{measure.family or measure.words}"
    )
    return Statement(f"{text}: {listed(found)}." if found else f"{text}.", NOT_FOR_DIAGNOSIS)
