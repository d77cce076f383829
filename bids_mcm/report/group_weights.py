"""The one section of a study's page about the tests of the model weights."""

from collections.abc import Sequence

from bids_mcm.pipeline.store.tests import CohortHypothesis, StoredTest
from bids_mcm.report import wording
from bids_mcm.report.cohort import shown_maps
from bids_mcm.report.finding_wording import (
    comparison_in_words,
    effect_in_words,
    effect_noun,
    p_value,
    place_in_words,
    the_group,
)
from bids_mcm.report.pages import render
from bids_mcm.report.statistics import Backdrop, draw_means, draw_tests, draw_untested_means
from bids_mcm.stats.findings.conclusion import Finding
from bids_mcm.stats.findings.measures import WHAT_WEIGHTS_ARE


def weights_html(tests: Sequence[StoredTest], backdrop: Backdrop) -> str:
    """Draw whether the weights differ between people, and where each is high on average.

    It returns an empty string if none of a cohort's `tests` is of the weights.
    """
    of_weights = [test for test in wording.in_order_of_interest(tests) if test.measures[0].family]
    if not of_weights:
        return ""
    return render(
        "weights",
        explanation=WHAT_WEIGHTS_ARE,
        comparisons=[_comparison(test, backdrop) for test in of_weights if not test.is_mean],
        means=[_means_html(test, backdrop) for test in of_weights if test.is_mean],
    )


def _comparison(test: StoredTest, backdrop: Backdrop) -> dict[str, object]:
    about = test.hypothesis
    rows = [
        {
            "name": place_in_words(finding).removeprefix("the "),
            "result": f"The {weight.words} {_direction(finding, about)}.",
            "p": p_value(p),
        }
        for weight, finding, p in wording.weight_findings(test)
    ]
    maps = ""
    if test.notes.contrasts:
        has_tracts = wording.conclusion_of(test) is not None
        maps = draw_tests(shown_maps(test), backdrop, "", "", {}, with_clusters=not has_tracts)
    return {
        "title": comparison_in_words(about),
        "effect": effect_in_words(about),
        "answer": wording.weights_statement(test),
        "rows": rows,
        "maps": maps,
    }


def _direction(finding: Finding, test: CohortHypothesis) -> str:
    """Word the sign of a finding, as in "is lower in the patient group"."""
    if not finding.effect or finding.effect.low is None:
        return "differs"
    is_positive = finding.effect.value > 0
    if test.groups and not (test.change or test.time):
        return f"is {'higher' if is_positive else 'lower'} in {the_group(test.groups[0])}"
    return f"has a {'positive' if is_positive else 'negative'} {effect_noun(test)}"


def _means_html(test: StoredTest, backdrop: Backdrop) -> str:
    if not test.notes.contrasts:
        return draw_untested_means(test.names, test.measures, backdrop)
    people = len(test.hypothesis.participants)
    hint = f"The maps show the mean weights of {people} participants."
    return draw_means(shown_maps(test), backdrop, "", hint)
