"""The view of a dataset that the validator is shown."""

import pytest

from bids_mcm.io.validator import find_validator, validate


@pytest.mark.skipif(not find_validator(), reason="the BIDS validator is not installed")
@pytest.mark.parametrize("lacking", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_stimuli_are_found_fetched_or_not(bids, image, caplog, lacking):
    stem = bids / "sub-01/beh/sub-01_task-look"
    stem.parent.mkdir()
    rows = ["onset\tduration\tstim_file", "0\t1\tfaces/a.png", "1\t1\tb.png"]
    stem.with_name(f"{stem.name}_events.tsv").write_text("\n".join(rows) + "\n")
    (bids / "stimuli/faces").mkdir(parents=True)
    (bids / "stimuli/faces/a.png").write_text("picture")
    if not lacking:
        (bids / "stimuli/b.png").symlink_to("../.git/annex/objects/key")
    validate(bids, ["01"])
    assert ("STIMULUS_FILE_MISSING" in caplog.text) if lacking else not caplog.text
