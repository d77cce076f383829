"""One finding in sentences: the measured difference with its test, and then what qualifies it."""

from collections.abc import Sequence
from dataclasses import dataclass

from bids_mcm.pipeline.store.tests import CohortHypothesis
from bids_mcm.stats.design.text import counted, listed
from bids_mcm.stats.findings.conclusion import Finding, Kind, Outlier, Size
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.tracts.names import the

EXPLANATIONS = {
    "loss": "a loss of fibres",
    "gain": "a gain of fibres",
    "amount": "a difference in the amount of fibres",
    "fanning": "a change in how the fibres fan",
    "water": "a change in free water",
    "diffusivity": "a change in diffusivity",
}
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
        """Say in one sentence what differs, where, and by how much."""
        finding = self.finding
        if finding.damage:
            return self._lesion()
        relative = ", relative to each person's level in all white matter" * finding.is_relative
        if self.controls is not None:
            relative = ", given this person's level in all white matter" * finding.is_relative
        return f"The {self._quantity} of {place_in_words(finding)} {self._difference()}{relative}."

    def _difference(self) -> str:
        """Word the size and the interval, as in "is 12% lower in a than in b (...)"."""
        test = self.test
        size, unit = self._size
        amount = f"{rounded(abs(size.value))}{unit}"
        side = "higher" if size.value > 0 else "lower"
        moves = f"{'rises' if size.value > 0 else 'falls'} by {amount}"
        when = None
        if test.time:
            when = for_each(test.time)
        elif test.change:
            when = f"from session {test.change[1]} to {test.change[0]}"

        if size.low is None:
            verb = f"differs with {test.column}, by up to {amount}"
        elif self.controls is not None and when:
            verb = f"{moves} {when}, beyond the change in {counted(self.controls, 'control')}"
        elif self.controls is not None:
            verb = f"is {amount} {side} than expected from {counted(self.controls, 'control')}"
        elif test.groups and not when:
            verb = f"is {amount} {side} in {test.groups[0]} than in {test.groups[1]}"
        elif test.groups:
            verb = f"{moves} {when} in {test.groups[0]}, compared with {test.groups[1]}"
        elif not test.column:
            verb = f"{moves} {when}"
        elif "*" in test.column or when:
            verb = f"{moves} with {effect_in_words(test)}"
        else:
            verb = f"is {amount} {side} {for_each(test.column)}"
        return f"{verb}{_interval(size, unit)}"

    def _lesion(self) -> str:
        """Say which tracts a lesion or cavity takes, and how the measure differs there."""
        finding = self.finding
        assert finding.damage
        names = {"lesion": "the lesion", "cavity": "a cavity"}
        parts = [f"{names[kind]} of {_ml(volume)}" for kind, volume in finding.damage.items()]
        subject = " and ".join(parts)
        shares = [f"{hit.share:.0%} of {the(hit.tract)}" for hit in finding.hits]
        takes = "take" if len(parts) > 1 else "takes"
        taken = listed(shares, _NAMED_HITS) or "under 1% of each tract"
        first = f"{subject[0].upper()}{subject[1:]} {takes} {taken}."
        effect = finding.effect
        if not effect:
            return f"{first} The {self._quantity} could not be compared there."
        if (effect.low or 0) * (effect.high or 0) <= 0:
            return (
                f"{first} There, the {self._quantity} does not differ clearly from the controls'."
            )
        relative = ", given this person's level in all white matter" * finding.is_relative
        return f"{first} There, the {self._quantity} {self._difference()}{relative}."

    def detail(self) -> str:
        """Give the sentences that follow the headline: the statistics and what qualifies them."""
        sentences = [self._figures(), self._own_fibres(), *self._qualifiers()]
        return " ".join(filter(None, sentences))

    def _statistics(self) -> str:
        """Word the test, as in "t(21.3) = -6.20, family-wise p = 0.002"."""
        finding = self.finding
        tested = self.test.design.tested if self.test.design else 1
        freedom = f"{finding.freedom:.1f}"
        name = f"t({freedom})" if tested == 1 else f"F({tested}, {freedom})"
        figures = [f"{name} = {finding.statistic:.2f}"]
        if finding.partial_r is not None:
            figures.append(f"partial r = {finding.partial_r:.2f}")
        is_searched = finding.kind is not Kind.GLOBAL and not finding.damage
        figures.append(f"{'family-wise p' if is_searched else 'p'} = {finding.pfwe:.2g}")
        return ", ".join(figures)

    def _figures(self) -> str:
        """Word the test with its covariates, and each group's mean."""
        finding, test = self.finding, self.test
        if finding.statistic is None:
            return ""
        covariates = [name for name in test.covariates if name != "global"]
        adjusted = f", adjusted for {listed(covariates)}" if covariates else ""
        figures = f"{self._statistics()}{adjusted}."
        if self.controls is not None:
            return figures
        means = [
            f"{each.mean:.3g}"
            + (f" ± {each.deviation:.2g}" if each.deviation is not None else "")
            + (f" in {each.label}" if len(finding.groups) > 1 else "")
            + f" (n = {each.people})"
            for each in finding.groups
            if each.people
        ]
        what = "mean change" if test.time or test.change else "mean"
        what = f"unadjusted {what}" if covariates or finding.is_relative else what
        unit = f", in {self.measure.printed_unit}," if self.measure.printed_unit else ""
        return f"{figures} The {what}{unit} is {' and '.join(means)}."

    def _own_fibres(self) -> str:
        """Word the estimated change in the tract's own fibres, apart from tracts that
        overlap it.
        """
        percent = self.finding.percent
        if not (percent and self.measure.is_fibre_amount) or self.finding.kind is Kind.GLOBAL:
            return ""
        return (
            "Other tracts run through the same place; for this tract's own fibres, the estimate is "
            f"{rounded(abs(percent.value))}%{_interval(percent, '%')}."
        )

    def _qualifiers(self) -> list[str]:
        """Word the finding's extent, the tracts that could explain it too, and its likely cause."""
        finding = self.finding
        texts = []
        if finding.kind is Kind.PATCH and not finding.damage:
            texts.append(f"The patch lies in {_tracts(finding.tracts, 3) or 'no named tract'}.")
        if finding.rest_differs:
            texts.append(
                "The change may reach beyond these nodes, as the mean of the others differs too "
                "(p ≤ 0.05, uncorrected)."
            )
        if self.measure.is_fibre_amount and finding.measured and finding.measured.value < -100:
            texts.append("Fractions are not bounded at zero, so a complete loss can exceed 100%.")
        if finding.reach:
            texts.append(f"It is part of a wider change, of about {_ml(finding.reach)}.")
        if finding.likelier:
            texts.append(
                f"The likelier cause is {the(finding.likelier)}, which runs with it and was not "
                "among the tracts that were tested."
            )
        if others := [each for each in finding.alternatives if each != finding.likelier]:
            texts.append(f"These data cannot tell it from {_tracts(others, 3)}.")
        if finding.echoes:
            texts.append(f"It explains why {counted(len(finding.echoes), 'other tract')} differed.")
        if explanation := finding.explanation:
            words = EXPLANATIONS.get(explanation.verdict)
            texts.append(
                f"Of four simple explanations, {words} fits best."
                if words
                else "What changed in the tissue is unclear."
            )
        return texts

    def without(self) -> str:
        """Word this finding briefly, as the result of a test that left out an outlier."""
        effect = self.finding.effect
        if not effect:
            return "too few people are left for a test"
        return f"the {self._quantity} there {self._difference()}; {self._statistics()}"


def outlier_in_words(outlier: Outlier, measure: Measure, test: CohortHypothesis) -> str:
    """Say who lies far from the others, where, and what the result would be without them."""
    place = f"finding {outlier.finding}"
    if outlier.finding is None and outlier.without:
        place = place_in_words(outlier.without)
    side = "above" if outlier.distance > 0 else "below"
    others = "the rest of their group" if test.groups else "what the other people predict"
    fact = (
        f"In {place}, {outlier.participant} lies {abs(outlier.distance):.1f} standard deviations "
        f"{side} {others}."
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
        x, y, z = (round(each) for each in finding.middle or (0, 0, 0))
        return f"a patch of {_ml(finding.volume or 0)} around x = {x}, y = {y}, z = {z}"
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


def for_each(variable: str) -> str:
    """Word the unit of a slope, as in "each year" or "for each unit of dose"."""
    is_unit = variable.lower() in ("years", "months", "weeks", "days")
    return f"each {variable.lower()[:-1]}" if is_unit else f"for each unit of {variable}"


def rounded(value: float) -> str:
    """Format a number to two significant digits, or as a whole number if it has more."""
    return f"{value:.0f}" if abs(value) >= 9.95 else f"{value:.2g}"


def _interval(size: Size, unit: str) -> str:
    """Word the 95% interval with the estimate's sign made positive, as in "13 to 25%"
    for a loss.
    """
    if size.low is None or size.high is None:
        return ""
    low, high = (size.low, size.high) if size.value > 0 else (-size.high, -size.low)
    return f" (95% interval {rounded(low)} to {rounded(high)}{unit})"


def _ml(volume: float) -> str:
    return f"{rounded(volume)} ml"


def _tracts(names: Sequence[str], most: int) -> str:
    return listed(map(the, names), most)
