"""The one section of a study's page about the tests of the model weights."""

from collections.abc import Sequence

from bids_mcm.pipeline.store.tests import StoredTest
from bids_mcm.report import wording
from bids_mcm.report.cohort import shown_maps
from bids_mcm.report.finding_wording import (
    comparison_in_words,
    effect_in_words,
    p_value,
    place_in_words,
)
from bids_mcm.report.pages import render
from bids_mcm.report.statistics import Backdrop, draw_means, draw_tests, draw_untested_means
from bids_mcm.stats.findings.measures import WHAT_WEIGHTS_ARE
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL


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
    measures = about.maps_in_command or 1
    rows = [
        {
            "name": place_in_words(finding).removeprefix("the "),
            "weight": test.notes.measure_of(contrast).words,
            "sign": "positive" if finding.effect and finding.effect.value > 0 else "negative",
            "pfwe": p_value(finding.pfwe or 1),
            "survives": "yes" if (finding.pfwe or 1) * measures <= FAMILY_WISE_LEVEL else "no",
        }
        for contrast, outcome in test.notes.tracts.items()
        for finding in (outcome.conclusion.findings if outcome.conclusion else ())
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


def _means_html(test: StoredTest, backdrop: Backdrop) -> str:
    if not test.notes.contrasts:
        return draw_untested_means(test.names, test.measures, backdrop)
    people = len(test.hypothesis.participants)
    hint = f"The maps show the mean weights of {people} participants."
    return draw_means(shown_maps(test), backdrop, "", hint)
