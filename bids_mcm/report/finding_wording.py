"""One finding in sentences: the measured difference with its test, and then what qualifies it."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bids_mcm.pipeline.store.tests import CohortHypothesis
from bids_mcm.stats.design.text import counted, listed
from bids_mcm.stats.design.variables import GLOBAL, OWN_VARIABLES
from bids_mcm.stats.findings.conclusion import Finding, Kind, Outlier, Size
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.tracts.names import the
from bids_mcm.utils.plain import changed

EXPLANATIONS = {
    "loss": "a loss of fibres",
    "gain": "a gain of fibres",
    "amount": "a difference in the amount of fibres",
    "fanning": "a change in how the fibres fan",
    "water": "a change in free water",
    "diffusivity": "a change in diffusivity",
}
GLOBAL_LEVEL = "each person's median over all white matter"
_NAMED_HITS = 4


@dataclass(frozen=True)
class FindingWords:
    """Puts one finding of a `measure` into sentences.

    `controls` is the number of controls for a single case, and None for a test of groups.
    """

    finding: Finding
    measure: Measure
    test: CohortHypothesis
    controls: int | None = None

    @property
    def _size(self) -> tuple[Size, str]:
        """Return the difference and its unit, which is per cent where there is a baseline."""
        if self.finding.measured:
            return self.finding.measured, "%"
        assert self.finding.effect
        unit = self.measure.printed_unit
        return self.finding.effect, f" {unit}" if unit else ""

    @property
    def _quantity(self) -> str:
        """Name the quantity. A percentage is of the quantity itself, and not of its logarithm."""
        words = self.measure.words
        return words.removeprefix("logarithm of the ") if self.finding.measured else words

    def headline(self) -> str:
        """Say in one sentence what differs, where, and by how much.

        A single case's sentence is read alone, so it also gives the interval and the adjustment.
        """
        finding = self.finding
        if finding.damage:
            return f"{self._tracts_in_lesion()} {self.in_lesion()}"
        subject = f"The {self._quantity} of {place_in_words(finding)}"
        if self.controls is None:
            return f"{subject} {self._difference()}."
        return f"{subject} {self._difference_of_case()}."

    def _difference_of_case(self) -> str:
        text = f"{self._difference()} ({self._interval()})"
        if self.finding.is_relative:
            return f"{text}, given this person's median over all white matter"
        return text

    @property
    def _is_bounded(self) -> bool:
        """Whether the difference is a share of a level, of which no more than all can be lost."""
        test = self.test
        is_level = bool(test.groups) and not (test.change or test.time or self.measure.is_logarithm)
        return is_level and self.measure.is_fibre_amount and bool(self.finding.measured)

    def _interval(self) -> str:
        """Word the 95% confidence interval, or nothing for an F-test."""
        size, unit = self._size
        if self._is_bounded and size.low is not None and size.high is not None and size.low < -100:
            return f"95% CI: at least {rounded(min(-size.high, 100))}% lower"
        return _interval(size, unit)

    def _difference(self) -> str:
        """Word the size, as in "is 12% lower in a than in b"."""
        test = self.test
        size, unit = self._size
        amount = f"{rounded(abs(size.value))}{unit}"
        if self._is_bounded and round(size.value) <= -100:
            amount = "about 100%"  # noise can take a fitted fraction below zero
        side = "higher" if size.value > 0 else "lower"
        moves = f"{'rises' if size.value > 0 else 'falls'} by {amount}"
        first, second = map(the_group, test.groups or ("", ""))
        when = None
        if test.time:
            when = for_each(test.time)
        elif test.change:
            when = f"from session {test.change[1]} to {test.change[0]}"

        if size.low is None:
            verb = f"differs by up to {amount} ({comparison_in_words(test)})"
        elif self.controls is not None and when:
            verb = f"{moves} {when}, beyond the change in {counted(self.controls, 'control')}"
        elif self.controls is not None:
            verb = f"is {amount} {side} than expected from {counted(self.controls, 'control')}"
        elif test.groups and not when:
            verb = f"is {amount} {side} in {first} than in {second}"
        elif test.groups:
            verb = f"{moves} {when} in {first}, compared with {second}"
        elif not test.column:
            verb = f"{moves} {when}"
        elif "*" in test.column or when:
            verb = f"{moves} with {effect_in_words(test)}"
        else:
            verb = f"is {amount} {side} {for_each(test.column)}"
        return verb

    def _tracts_in_lesion(self) -> str:
        """Say which tracts a lesion or cavity takes."""
        finding = self.finding
        assert finding.damage
        names = {"lesion": "the lesion", "cavity": "a cavity"}
        parts = [f"{names[kind]} of {_ml(volume)}" for kind, volume in finding.damage.items()]
        shares = [f"{hit.share:.0%} of {the(hit.tract)}" for hit in finding.hits]
        takes = "take" if len(parts) > 1 else "takes"
        taken = listed(shares, _NAMED_HITS) or "under 1% of each tract"
        return f"{capitalised(' and '.join(parts))} {takes} {taken}."

    def in_lesion(self) -> str:
        """Say how the measure differs within a single case's lesion or cavity."""
        subject = f"In {place_in_words(self.finding)}, the {self._quantity}"
        effect = self.finding.effect
        if not effect:
            return f"{subject} could not be compared with the controls'."
        if (effect.low or 0) * (effect.high or 0) <= 0:
            return f"{subject} does not differ clearly from the controls'."
        return f"{subject} {self._difference_of_case()}."

    def statistics(self) -> str:
        """Word the test, as in "95% CI 13 to 25%; t(21.3) = -6.20; family-wise p = 0.002".

        It is empty if no test was possible.
        """
        finding = self.finding
        if finding.statistic is None or finding.pfwe is None:
            return ""
        tested = self.test.design.tested if self.test.design else 1
        freedom = f"{finding.freedom:.1f}".removesuffix(".0")
        name = f"t({freedom})" if tested == 1 else f"F({tested}, {freedom})"
        figures = [self._interval()] if self.controls is None else []
        figures.append(f"{name} = {finding.statistic:.2f}")
        if finding.partial_r is not None:
            figures.append(
                f"{'partial r' if self.test.covariates else 'r'} = {finding.partial_r:.2f}"
            )
        is_searched = finding.kind is not Kind.GLOBAL and not finding.damage
        figures.append(f"{'family-wise p' if is_searched else 'p'} = {p_value(finding.pfwe)}")
        return "; ".join(filter(None, figures))

    def detail(self) -> str:
        """Give all the sentences that follow the headline."""
        return " ".join(filter(None, [self.test_and_doubts(), self.remarks()]))

    def test_and_doubts(self) -> str:
        """Give the statistics, and name any other tract that could be the cause."""
        finding = self.finding
        statistics = self.statistics()
        if self.controls is None and finding.people < len(self.test.participants):
            statistics += f"; only {finding.people} people have a value here"
        texts = [f"{statistics}."] if statistics else []
        if finding.likelier:
            texts.append(
                f"The likelier cause is {the(finding.likelier)}, which runs with it and was not "
                "among the tracts that were tested."
            )
        if others := [each for each in finding.alternatives if each != finding.likelier]:
            texts.append(f"The cause could also lie in part or all of {_tracts(others, 'or')}.")
        return " ".join(texts)

    def remarks(self) -> str:
        """Word how far the change reaches, its size in the tract's own fibres, and its cause."""
        finding = self.finding
        texts = []
        if finding.kind is Kind.PATCH and not finding.damage:
            texts.append(f"The patch lies in {_tracts(finding.tracts) or 'no named tract'}.")
        if finding.rest_differs:
            texts.append(
                "The change may reach beyond these nodes, because the rest of the tract differs "
                "too, in an uncorrected test."
            )
        if finding.reach:
            texts.append(f"It is part of a wider change, of about {_ml(finding.reach)}.")
        if count := len(finding.echoes):
            differ = (
                "differs only where it overlaps" if count == 1 else "differ only where they overlap"
            )
            texts.append(f"{counted(count, 'other tract')} {differ} this change.")
        if finding.percent and self.measure.is_fibre_amount and finding.kind is not Kind.GLOBAL:
            own = replace(self, finding=changed(finding, measured=finding.percent))
            texts.append(
                "The measured difference is diluted by any healthy fibres that run alongside. "
                "Allowing for those by the atlas, the fraction of this tract's own fibres "
                f"{own._difference()} ({own._interval()})."
            )
        if finding.explanation:
            texts.append(explanation_in_words(finding.explanation.verdict))
        return " ".join(texts)

    def sample(self) -> str:
        """Say in whom the finding was tested, as in "n = 16 (a: 8, b: 8); adjusted for age"."""
        finding = self.finding
        people = f"n = {finding.people}{group_sizes(finding)}"
        if self.controls is not None:
            people = f"one patient and {counted(finding.people - 1, 'control')}"
        adjusted = covariates_in_words(self.test)
        if finding.is_relative and self.controls is None:
            adjusted.append(GLOBAL_LEVEL)
        return f"{people}; adjusted for {joined(adjusted)}" if adjusted else people

    def means(self) -> str:
        """Give each group's mean and standard deviation of the tested value, before adjustment."""
        groups = [each for each in self.finding.groups if each.people]
        # All numbers get the decimals that the smallest standard deviation needs for two digits.
        spread = min((each.deviation or abs(each.mean) or 1 for each in groups), default=1)
        decimals = max(1 - math.floor(math.log10(spread)), 0)
        means = [
            f"{each.mean:.{decimals}f}"
            + (f" ± {each.deviation:.{decimals}f}" if each.deviation is not None else "")
            + (f" in {the_group(each.label)}" if len(groups) > 1 else "")
            for each in groups
        ]
        unit = f", in {self.measure.printed_unit}," if self.measure.printed_unit else ""
        return f"The mean ± SD{unit} is {joined(means)}."

    def without(self) -> str:
        """Word this finding briefly, as the result of a test that left out an outlier."""
        if not self.finding.effect:
            return "too few people are left for a test"
        return f"the {self._quantity} there {self._difference()} ({self.statistics()})"


def explanation_in_words(verdict: str) -> str:
    """Say which explanation of a change fits the signal best, given its stored `verdict`."""
    if verdict in EXPLANATIONS:
        return f"The change in the signal looks most like {EXPLANATIONS[verdict]}."
    return "What changed in the tissue is unclear."


def outlier_in_words(
    outlier: Outlier, findings: Sequence[Finding], measure: Measure, test: CohortHypothesis
) -> str:
    """Say who lies far from the others, where, and what the result would be without them."""
    finding = findings[outlier.finding - 1] if outlier.finding else outlier.without
    place = f" of {place_in_words(finding)}" if finding else ""
    side = "above" if outlier.distance > 0 else "below"
    others = "the rest of their group" if test.groups else "what the other people predict"
    fact = (
        f"{outlier.participant} is an outlier in the {measure.words}{place}: "
        f"{abs(outlier.distance):.1f} standard deviations {side} {others}."
    )
    if not outlier.without:
        return f"{fact} Without this person, too few would be left for a test."
    result = FindingWords(outlier.without, measure, test).without()
    consequence = "" if outlier.finding else " That would be a finding."
    return f"{fact} Without this person, {result}.{consequence}"


def place_in_words(finding: Finding) -> str:
    """Name a finding's place, as in "the middle third of the left arcuate fasciculus (nodes 7 to
    13)".
    """
    if finding.damage:
        return f"the {' and the '.join(finding.damage)}"
    if finding.kind is Kind.PATCH:
        x, y, z = map(coordinate, finding.middle or (0, 0, 0))
        return f"a patch of {_ml(finding.volume or 0)} around x = {x}, y = {y}, z = {z} mm"
    tract = the(finding.tract or "")
    if where := finding.where:
        return f"the {where.words} of {tract} (nodes {where.first} to {where.last})"
    return tract


def effect_in_words(test: CohortHypothesis) -> str:
    """Say what a test's effect is, as in "patients minus controls"."""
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


def effect_noun(test: CohortHypothesis) -> str:
    """Return "slope" if a test's effect is for each unit of a number, and else "difference"."""
    is_single = not test.design or test.design.tested == 1
    is_on_number = test.column and is_single and not (test.groups or "*" in test.column)
    return "slope" if is_on_number or test.time else "difference"


def the_group(label: str) -> str:
    """Word a user's label, as in "the patient group" or "group A"."""
    return f"the {label} group" if label.isalpha() and len(label) > 2 else f"group {label}"


def comparison_in_words(test: CohortHypothesis) -> str:
    """Name what a test compares, as in "patient versus control" or "association with age"."""
    parts = []
    if test.time:
        parts.append(f"change {for_each(test.time)}")
    elif test.change:
        parts.append(f"change from session {test.change[1]} to {test.change[0]}")
    if test.column and "*" in test.column:
        parts.append(f"interaction {test.column}")
    elif test.design and test.design.tested > 1:
        parts.append(f"comparison of all levels of {test.column}")
    elif test.groups:
        parts.append(" versus ".join(test.groups))
    elif test.column:
        parts.append(f"association with {test.column}")
    return ", ".join(parts)


def covariates_in_words(test: CohortHypothesis) -> list[str]:
    """Name a test's covariates, apart from the global level."""
    return [OWN_VARIABLES.get(name, name) for name in test.covariates if name != GLOBAL]


def group_sizes(finding: Finding) -> str:
    """Word the groups' sizes, as in " (patient: 8, control: 8)". Without groups it is empty."""
    sizes = [f"{each.label}: {each.people}" for each in finding.groups]
    return f" ({', '.join(sizes)})" if len(sizes) > 1 else ""


def for_each(variable: str) -> str:
    """Word the unit of a slope, as in "each year" or "for each unit of dose"."""
    is_unit = variable.lower() in ("years", "months", "weeks", "days")
    return f"each {variable.lower()[:-1]}" if is_unit else f"for each unit of {variable}"


def rounded(value: float) -> str:
    """Format a number to two significant digits, or as a whole number if it has more."""
    return f"{value:.0f}" if abs(value) >= 9.95 else f"{value:.2g}"


def p_value(p: float) -> str:
    """Format a p-value to two significant digits, or to four if two would round it to 0.05."""
    text = f"{p:.2g}"
    return f"{p:.4g}" if float(text) == FAMILY_WISE_LEVEL else text


def coordinate(millimetres: float) -> str:
    """Format a coordinate to at most one decimal."""
    return f"{millimetres:z.1f}".removesuffix(".0")


def capitalised(text: str) -> str:
    """Give a text a capital first letter, and leave the other letters as they are."""
    return text[:1].upper() + text[1:]


def joined(items: Sequence[str], word: str = "and", most: int = 8) -> str:
    """Join items as in "a, b and c". A list of over `most` items ends in "and N more"."""
    if len(items) < 2 or len(items) > most:
        return listed(items, most)
    return f"{', '.join(items[:-1])} {word} {items[-1]}"


def _interval(size: Size, unit: str) -> str:
    """Word the 95% interval with the estimate's sign made positive, as in "13 to 25%"
    for a loss.
    """
    if size.low is None or size.high is None:
        return ""
    low, high = (size.low, size.high) if size.value > 0 else (-size.high, -size.low)
    return f"95% CI {rounded(low)} to {rounded(high)}{unit}"


def _ml(volume: float) -> str:
    return f"{rounded(volume)} ml"


def _tracts(names: Sequence[str], word: str = "and") -> str:
    return joined([the(name) for name in names], word, most=3)
