"""Stored conclusions in sentences, which the console, the pages and Python share."""

from collections.abc import Sequence
from typing import NamedTuple

from bids_mcm.io.tables import Row
from bids_mcm.pipeline.store.tests import NOT_FOR_DIAGNOSIS, CaseNotes, CohortHypothesis, StoredTest
from bids_mcm.report.finding_wording import (
    GLOBAL_LEVEL,
    FindingWords,
    capitalised,
    comparison_in_words,
    covariates_in_words,
    effect_noun,
    explanation_in_words,
    for_each,
    group_sizes,
    joined,
    outlier_in_words,
    place_in_words,
    rounded,
    the_group,
)
from bids_mcm.stats.design.text import counted, listed
from bids_mcm.stats.design.variables import GLOBAL
from bids_mcm.stats.findings.conclusion import Conclusion, Finding, Kind, Verdict
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.tracts.names import the
from bids_mcm.utils.plain import changed

FINDINGS_IN_WORDS = 4
NO_TRACTS = "No tracts were named. To name them, give --tracts."
NOTHING_COMPARED = "No comparison of people was made. To make one, give --contrast or --change."
_SIGNIFICANT = f"family-wise p ≤ {FAMILY_WISE_LEVEL:g}"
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


def main_tests(tests: Sequence[StoredTest]) -> list[StoredTest]:
    """Select the tests whose results open the report and end the console's lines.

    They are the comparisons of people. That of the model weights is among them only if its design
    has no other measure.
    """
    compared = [test for test in in_order_of_interest(tests) if not test.is_mean]
    with_others = {test.notes.name for test in compared if not test.measures[0].family}
    return [
        test
        for test in compared
        if not (test.measures[0].family and test.notes.name in with_others)
    ]


def conclusion_of(test: StoredTest) -> Conclusion | None:
    """Return the conclusion of a group test of one measure, or None if there were no tracts."""
    outcome = next(iter(test.notes.tracts.values()), None)
    return outcome.conclusion if outcome else None


def statements_of(test: StoredTest) -> list[Statement]:
    """Word the whole result of one stored test, as the console prints it."""
    conclusion = conclusion_of(test)
    if test.cases or test.measures[0].family or not conclusion:
        return other_statements(test)
    statements = conclusion_statements(conclusion, test.measures[0], test.hypothesis)
    return statements + other_statements(test)


def other_statements(test: StoredTest) -> list[Statement]:
    """Word what a stored test gave besides a conclusion about one measure in tracts.

    That is its single cases, its weights, its regions, and its maps. The maps are mentioned only if
    there are no tracts, or if they hold something although the tracts have no finding.
    """
    if test.cases:
        return [_cases_statement(test)]
    if test.measures[0].family:
        return [weights_statement(test)]
    statements = []
    conclusion = conclusion_of(test)
    for contrast, in_map in test.notes.contrasts.items():
        is_significant = (in_map.family_wise or in_map).significant
        if not conclusion or (is_significant and not conclusion.findings):
            statements.append(_map_statement(test, contrast))
    for outcome in test.notes.tracts.values():
        if outcome.regions:
            statements.append(_regions_statement(outcome.regions, test))
    return statements


def conclusion_statements(
    conclusion: Conclusion, measure: Measure, test: CohortHypothesis
) -> list[Statement]:
    """Word the conclusion of one group test of tracts.

    Parameters
    ----------
    conclusion : Conclusion
        What the search of the tracts found.
    measure : Measure
        The quantity that was compared.
    test : CohortHypothesis
        The design.

    Returns
    -------
    list of Statement
        First any outlying people. Then each finding, or the statement that there is none, and last
        what the findings have in common.
    """
    statements = [Statement("", text) for text in outlier_sentences(conclusion, measure, test)]
    if conclusion.findings:
        statements += _findings_statements(conclusion.findings, measure, test)
    else:
        statements.append(no_finding_statement(conclusion, measure, test))
    if shared := shared_sentences([conclusion], test):
        statements.append(Statement("", " ".join(shared)))
    return statements


def outlier_sentences(
    conclusion: Conclusion, measure: Measure, test: CohortHypothesis
) -> list[str]:
    """Name each person who lies far from the others, with the result without them."""
    return [
        outlier_in_words(each, conclusion.findings, measure, test) for each in conclusion.outliers
    ]


def no_finding_statement(
    conclusion: Conclusion, measure: Measure, test: CohortHypothesis
) -> Statement:
    """Say that no tract differs and what the study could have shown, or why there was no test."""
    comparison = comparison_in_words(test)
    if conclusion.verdict is Verdict.NOT_TESTED:
        return Statement(f"No tract could be tested ({comparison}): {conclusion.reason}.")
    return Statement(
        f"No tract differs significantly in its {measure.words} ({comparison}).",
        " ".join(filter(None, [_untested(conclusion), _power(conclusion, measure, test)])),
    )


def shared_sentences(conclusions: Sequence[Conclusion], test: CohortHypothesis) -> list[str]:
    """Say once what holds for all conclusions of one design: the people, the covariates and the
    correction of the p-values.
    """
    tested = [each for each in conclusions if each.verdict is not Verdict.NOT_TESTED]
    if not tested:
        return []
    findings = [finding for each in tested for finding in each.findings]
    people = len(test.participants)
    sizes = next((group_sizes(each) for each in findings if each.people == people), "")
    covariates = covariates_in_words(test) + [GLOBAL_LEVEL] * (GLOBAL in test.covariates)
    adjusted = f", and was adjusted for {joined(covariates)}" if covariates else ""
    sentences = [f"The test included {people} people{sizes}{adjusted}."]
    if any(each.is_relative for each in findings):
        sentences.append("A local finding is therefore a difference beyond that overall level.")
    if any(each.measured for each in findings):
        sentences += _baseline(test)
    tracts = counted(max(each.tracts_tested for each in tested), "tract")
    chosen = " chosen beforehand" if test.selected_tracts else ""
    sentences.append(
        f"Significant means {_SIGNIFICANT}, which is corrected for the {tracts}{chosen} and for "
        "all smaller places that were searched."
    )
    if any(each.kind is Kind.GLOBAL for each in findings):
        unadjusted = ", and is not adjusted for that median" if GLOBAL in test.covariates else ""
        sentences.append(f"The test of all white matter needs no such correction{unadjusted}.")
    return [*sentences, *filter(None, [_tail(test)])]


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


def _baseline(test: CohortHypothesis) -> list[str]:
    """Say what a finding's percentage is a percentage of."""
    if test.change or test.time:
        return ["Percentages are of the mean at the first visit."]
    if test.groups:
        return [f"Percentages are of the mean in {the_group(test.groups[1])}."]
    return ["Percentages are of the mean over everybody."] if effect_noun(test) == "slope" else []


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
        f"The study had 80% power for a difference of {rounded(conclusion.detectable)}%{per_unit} "
        "in a typical tract's mean. A smaller one may have been missed."
    )


def weight_findings(test: StoredTest) -> list[tuple[Measure, Finding, float]]:
    """List the findings in the model weights, each with its weight and its corrected p-value.

    A finding counts only if it stays significant after a Bonferroni correction over all the
    measures that the command tested, because there is one test for each weight.
    """
    measures = test.hypothesis.maps_in_command or 1
    found = (
        (test.notes.measure_of(contrast), finding, (finding.pfwe or 1) * measures)
        for contrast, outcome in test.notes.tracts.items()
        for finding in (outcome.conclusion.findings if outcome.conclusion else ())
    )
    return [(weight, finding, p) for weight, finding, p in found if p <= FAMILY_WISE_LEVEL]


def weights_statement(test: StoredTest) -> Statement:
    """Answer in one sentence whether any of the model weights differs between the people."""
    if test.cases:
        return _cases_statement(test)
    subject = "the evidence for the number of fascicles"
    comparison = comparison_in_words(test.hypothesis)
    conclusions = [each.conclusion for each in test.notes.tracts.values() if each.conclusion]
    if not conclusions:
        maps = [each.family_wise or each for each in test.notes.contrasts.values()]
        differing = sum(bool(each.significant) for each in maps)
        return Statement(
            f"Of {len(maps)} maps of {subject} ({comparison}), {differing} had significant voxels."
        )
    if all(each.verdict is Verdict.NOT_TESTED for each in conclusions):
        return Statement(f"No tract could be tested ({comparison}): {conclusions[0].reason}.")
    places = [place_in_words(finding) for _, finding, _ in weight_findings(test)]
    headline = f"No tract differs significantly in {subject} ({comparison})."
    if places:
        where = joined(list(dict.fromkeys(places)), most=4)
        headline = f"{capitalised(subject)} differs ({comparison}) in {where}."
    return Statement(
        headline,
        "There is one test for each weight, so these family-wise p-values are also multiplied by "
        f"{test.hypothesis.maps_in_command or 1}, the number of all measures that were tested, the "
        "weights included.",
    )


def _map_statement(test: StoredTest, contrast: str) -> Statement:
    """Say how much of a map is significant."""
    measure = test.notes.measure_of(contrast)
    outcome = test.notes.contrasts[contrast]
    found = outcome.family_wise or outcome
    noun = "fascicle" if measure.per_fascicle else "voxel"
    result = (
        f"{measure.words} differs in {found.significant:,} of {counted(found.tested, noun)} "
        f"({comparison_in_words(test.hypothesis)}; {_SIGNIFICANT})."
    )
    if conclusion_of(test):
        return Statement(f"In a separate test of each {noun}, the {result}")
    largest = found.clusters[0] if found.clusters else {}
    details = []
    if isinstance(percent := largest.get("percent"), float):
        details.append(f"In the largest cluster the difference is {rounded(percent)}%.")
    if verdict := largest.get("explanation"):
        details.append(explanation_in_words(str(verdict)))
    return Statement(f"The {result}", " ".join(details))


def _regions_statement(rows: Sequence[Row], test: StoredTest) -> Statement:
    tested = [row for row in rows if row["pfwe"] is not None]
    if not tested:
        return Statement("No region of the atlas could be tested: too few people have half of any.")
    names = [
        str(row["name"] or row["region"])
        for row in tested
        if float(row["pfwe"] or 0) <= FAMILY_WISE_LEVEL
    ]
    return Statement(
        f"The {test.measures[0].words} ({comparison_in_words(test.hypothesis)}) differs in "
        f"{len(names)} of {counted(len(tested), 'region')} of the atlas"
        + (f": {listed(names, 6)}." if names else ".")
    )


def case_statements(
    label: str, test: StoredTest, notes: CaseNotes, with_weights: bool = False
) -> list[Statement]:
    """Word one patient's results.

    A model weight is mentioned only `with_weights`, and only if it has a finding.
    """
    statements = []
    for contrast, outcome in notes.tracts.items():
        measure = test.notes.measure_of(contrast)
        conclusion = outcome.conclusion
        if not conclusion or (measure.family and not (with_weights and conclusion.findings)):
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
    """Word the conclusion of one patient's comparison with controls, for the console.

    Parameters
    ----------
    participant : str
        The patient's name, which begins each statement.
    conclusion : Conclusion
        What the search of the tracts found.
    measure : Measure
        The quantity that was compared.
    test : CohortHypothesis
        The design.
    controls : int
        The number of controls.

    Returns
    -------
    list of Statement
        Each finding, or the statement that there is none or that no tract could be tested.
    """
    if conclusion.verdict is Verdict.NOT_TESTED:
        statements = [Statement(f"No tract could be tested: {conclusion.reason}.")]
    elif conclusion.verdict is Verdict.NONE_FOUND:
        headline = f"No tract differs from {counted(controls, 'control')} in its {measure.words}."
        details = _untested(conclusion), reach_of_controls(conclusion)
        statements = [Statement(headline, " ".join(filter(None, details)))]
    else:
        *statements, last = _findings_statements(conclusion.findings, measure, test, controls)
        detail = f"{last.detail} {reach_of_controls(conclusion)}".strip()
        statements.append(Statement(last.headline, detail))
    return [
        Statement(f"{participant}: {each.headline[0].lower()}{each.headline[1:]}", each.detail)
        for each in statements
    ]


def reach_of_controls(conclusion: Conclusion) -> str:
    """Say what change in a typical tract these controls would reveal with 80% power."""
    if conclusion.detectable is None:
        return ""
    return (
        f"Against these controls, a change of {rounded(conclusion.detectable)}% in a typical "
        "tract's mean would be found four times in five."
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
    quantity = "evidence for the number of fascicles" if measure.family else measure.words
    controls = len(test.hypothesis.participants) - len(test.cases)
    text = (
        f"{len(found)} of {counted(len(test.cases), 'patient')} "
        f"{'differs' if len(found) == 1 else 'differ'} from the {controls} controls in the "
        f"{quantity}"
    )
    # The controls are the same for every case, and so are their false alarms.
    notes = test.cases[0].record.notes()
    alarms = (notes.tract_alarms or notes.false_alarms).values()
    flagged = {who for each in alarms for who in each.flagged}
    return Statement(
        f"{text}: {joined(found, most=12)}." if found else f"{text}.",
        f"Testing each control against the others gave false alarms in {len(flagged)} of "
        f"{controls} controls. {NOT_FOR_DIAGNOSIS}",
    )
