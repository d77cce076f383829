"""The accuracy that docs/validation.md states.

Most of the default's constants show on real scans alone.
"""

import re
from itertools import islice
from pathlib import Path

import numpy as np
import pytest

import bids_mcm
from tests.simulations.references import references

pytestmark = pytest.mark.slow

MANUAL = (Path(__file__).parents[2] / "docs/validation.md").read_text(encoding="utf-8")
ROWS = {
    "FiberCup": ("FiberCup, b = 650", "FiberCup, b = 1500", "FiberCup, b = 2000"),
    "Real brains": ("prisma30", "rescans run 1"),
    "`rescans80`": ("rescans80",),
}


@pytest.fixture(scope="module")
def fitted(real_data):
    scans = (each for each in islice(references(real_data), 10) if not each.name.startswith("ISBI"))
    return {each.name: (each, bids_mcm.fit(each.volumes, each.scheme, each.mask)) for each in scans}


@pytest.mark.parametrize("row", ROWS)
def test_f1_is_what_the_manual_says(fitted, row):
    stated = map(float, re.search(rf"^\| {row}.*?\| (.*?) \|", MANUAL, re.M)[1].split(","))
    for (scan, fit), figure in zip((fitted[name] for name in ROWS[row]), stated, strict=True):
        assert scan.f1(fit.directions) > figure - 0.004, scan.name


def test_a_rich_scan_solves_three_way_voxels(fitted):
    reference, fit = fitted["rescans80"]
    assert reference.solved(fit.directions, 3) > 0.12


def test_twenty_directions_give_few_third_fascicles(fitted):
    """They cannot show three, so nearly all are artefacts in the cortex."""
    assert np.sum(fitted["rescans run 1"][1].count == 3) < 1120
