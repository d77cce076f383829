"""What was learnt, as plain data."""

import json
import tarfile
from itertools import permutations
from pathlib import Path

import numpy as np
import pytest

import bids_mcm
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.calibration import (
    Calibration,
    DiffusivityPrior,
    MisfitTolerance,
    pool_calibrations,
)
from bids_mcm.fitting.parameters import Parameters
from bids_mcm.utils.plain import from_json, to_json
from tests.support import only, run

CLINICAL = protocol({1000: 30})


def released_parameters():
    with tarfile.open(
        Path(__file__).parents[1] / "pipeline/store/released/version1.tar.xz"
    ) as archive:
        files = [each for each in archive if each.name.endswith("_dwimap.json") and each.isfile()]
        sidecars = [json.load(archive.extractfile(each)) for each in files]
    return [
        each["Model"]["Parameters"] for each in sidecars if "Parameters" in each.get("Model", {})
    ]


def test_released_sidecars_are_read_without_loss():
    released = released_parameters()
    assert released
    for content in released:
        assert to_json(from_json(content, Parameters)) == {"DiffusivityPrior": None} | content


def test_pooling_ignores_order_outliers_and_scans_that_learnt_nothing():
    def learnt(tolerance, mean):
        return Calibration(
            MisfitTolerance(tolerance, "learnt"),
            DiffusivityPrior(mean, mean / 8, "mm^2/s", "learnt"),
        )

    scans = [learnt(0.005, 1.2e-3), learnt(0.006, 3e-3), learnt(0.015, 1.3e-3)]
    scans.append(Calibration(MisfitTolerance(0.004, "fallback")))
    for order in permutations(scans):
        assert from_json(to_json(pool_calibrations(order)), Calibration) == learnt(0.006, 1.3e-3)


@pytest.fixture(scope="module")
def whole():
    rng = np.random.default_rng(0)
    data = with_noise(signal(phantom((20, 20), rng), CLINICAL, radial=0.5), 33, rng)
    return data, bids_mcm.fit(data, CLINICAL)


def test_a_small_region_is_judged_as_in_the_whole_scan(whole, caplog):
    data, fit = whole
    region = np.s_[2:, :6, :6]
    judged = bids_mcm.fit(data[region], CLINICAL, calibration=fit)
    assert not caplog.text
    assert judged.settings["Response"] == fit.settings["Response"] | {"Source": "calibration"}
    alone = bids_mcm.fit(data[region], CLINICAL)
    assert (
        np.mean(judged.count == fit.count[region])
        > 0.96
        > np.mean(alone.count == fit.count[region])
    )
    given = bids_mcm.fit(data[region], CLINICAL, calibration=fit.settings, misfit_tolerance=0.01)
    assert given.settings["MisfitTolerance"] == {"Value": 0.01, "Source": "given"}


def test_a_calibration_from_other_b_values_gives_no_response(whole, rng, caplog):
    scheme = protocol({2000: 30})
    fit = bids_mcm.fit(
        with_noise(signal(phantom((15, 15), rng), scheme), 30, rng), scheme, calibration=whole[1]
    )
    assert "was learnt at b = 1000" in caplog.text
    assert [fit.settings[key]["Source"] for key in ("MisfitTolerance", "Response")] == [
        "calibration",
        "learnt",
    ]


def test_a_value_on_its_bound_is_named(rng):
    truth = phantom((20, 20), rng, [(1, 0), (2, 90)])
    truth.fractions[:] /= 40
    fit = bids_mcm.fit(with_noise(signal(truth, CLINICAL), 0.3, rng), CLINICAL)
    assert fit.settings["OnBounds"] == ["Floors"]


def test_the_command_takes_a_map_or_a_groups_calibration(bids, out, image, clean, tmp_path):
    learnt = json.loads(only(clean, "*param-count*.json").read_text())["Model"]["Parameters"]
    (group := tmp_path / "group.json").write_text(
        json.dumps({"MisfitTolerance": {"Value": 0.01, "Source": "learnt"}})
    )
    for file, value in (
        (only(clean, "*param-count*.gz"), learnt["MisfitTolerance"]["Value"]),
        (group, 0.01),
    ):
        assert run(bids, out, "--calibration", file) == 0
        used = json.loads(only(out, "*param-detectionlimit*.json").read_text())["Model"][
            "Parameters"
        ]
        assert used["MisfitTolerance"] == {"Value": value, "Source": "calibration"}


@pytest.mark.parametrize(
    ("content", "options", "code", "words"),
    [
        (None, [], 66, "does not exist"),
        ("{", [], 65, "not valid JSON"),
        ('{"Name": "a dataset"}', [], 64, "nothing that was learnt"),
        ('{"MisfitTolerance": {"Value": 7, "Source": "learnt"}}', [], 64, "between 0 and 1"),
        (
            '{"Response": {"Diffusivity": 1.7, "Sharpness": 1, "Source": "learnt"}}',
            [],
            64,
            "such as 0.0015",
        ),
        (
            '{"MisfitTolerance": {"Value": 0.01, "Source": "learnt"}}',
            ["--selection", "bic"],
            64,
            "not 'bic'",
        ),
    ],
)
def test_a_bad_calibration_is_refused_by_name(
    bids, out, image, tmp_path, capsys, content, options, code, words
):
    file = tmp_path / "standard.json"
    if content:
        file.write_text(content)
    assert run(bids, out, "--calibration", file, *options) == code
    message = capsys.readouterr().err
    assert words in message and file.name in message and not out.exists()
