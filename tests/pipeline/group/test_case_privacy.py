"""One patient's results never speak of another patient."""

import pytest

from bids_mcm.pipeline.group.steps.case_privacy import own_warnings


@pytest.mark.parametrize(
    ("text", "kept"),
    [
        ("The protocols differ.", ["The protocols differ."]),
        ("Left out of the test: sub-10 (no age), sub-11 (no sex).", []),
        ("The b-values of sub-10_run-2 are far.", []),
        (
            "The b-values of sub-1_ses-a, sub-10, sub-c are.",
            ["The b-values of sub-1_ses-a, sub-c are."],
        ),
        ("The b-values of sub-10, sub-11 and 3 more are.", ["The b-values of further runs are."]),
    ],
)
def test_warnings_keep_the_case_and_the_controls(text, kept):
    assert own_warnings([text], {"1", "c"}) == kept
