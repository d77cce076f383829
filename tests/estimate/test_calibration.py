"""What was learnt, as plain data."""

import json
import tarfile
from itertools import permutations
from pathlib import Path

from bids_mcm.estimate.calibration import Calibration, DiffusivityPrior, MisfitTolerance, pool_calibrations
from bids_mcm.estimate.parameters import Parameters
from bids_mcm.plain import from_json, to_json


def released_parameters():
    with tarfile.open(Path(__file__).parents[1] / "store/released/version1.tar.xz") as archive:
        files = [each for each in archive if each.name.endswith("_dwimap.json") and each.isfile()]
        sidecars = [json.load(archive.extractfile(each)) for each in files]
    return [each["Model"]["Parameters"] for each in sidecars if "Parameters" in each.get("Model", {})]


def test_released_sidecars_are_read_without_loss():
    released = released_parameters()
    assert released
    for content in released:
        assert to_json(from_json(content, Parameters)) == {"DiffusivityPrior": None} | content


def test_pooling_ignores_order_outliers_and_scans_that_learnt_nothing():
    def learnt(tolerance, mean):
        return Calibration(MisfitTolerance(tolerance, "learnt"), DiffusivityPrior(mean, mean / 8, "mm^2/s", "learnt"))

    scans = [learnt(0.005, 1.2e-3), learnt(0.006, 3e-3), learnt(0.015, 1.3e-3)]
    scans.append(Calibration(MisfitTolerance(0.004, "fallback")))
    for order in permutations(scans):
        assert from_json(to_json(pool_calibrations(order)), Calibration) == learnt(0.006, 1.3e-3)
