"""A known field, put on the demo's head by a forward model, through the command."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from nibabel.affines import apply_affine

from bids_mcm.cli.parser import build_parser, to_options
from bids_mcm.demo.head import head
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.io.fields import find_field, readout_time
from bids_mcm.pipeline.datasets import open_datasets
from bids_mcm.preprocess.opposed import without_folds
from bids_mcm.preprocess.phase import in_radians, unwrap
from tests.datasets import add_run, beside, contents, save, warnings
from tests.simulations.distortion import distorted, sinus_shifts
from tests.studies import motion, moved_head, table, upright_grid
from tests.support import only, run, upright

(SHAPE, AFFINE), SCHEME, TIME = upright_grid(5.0), protocol({1000: 20}), 0.05
SHAPE = tuple(size + 4 for size in SHAPE)
AFFINE[:3, 3] -= 10
TISSUE, POSITIONS = head(SHAPE, AFFINE), apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
CLEAN, BRAIN, HERTZ = (
    signal(TISSUE, SCHEME, radial=0.5),
    TISSUE.s0 > 0,
    sinus_shifts(POSITIONS) / 5 / TIME,
)
STEP = ("--preprocess", "susceptibility")


def acquired(axis, sign, clean=CLEAN, hertz=HERTZ, axes="RAS", seed=0):
    """The scan with this upright phase encoding, and its sidecar if it is stored along `axes`."""
    data = np.stack(
        [distorted(each, sign * TIME * hertz, axis) for each in np.moveaxis(clean, -1, 0)], axis=-1
    )
    stored = next(n for n, code in enumerate(axes) if code in ("RL", "AP", "SI")[axis])
    direction = "ijk"[stored] + "-" * ((sign > 0) != (axes[stored] in "RAS"))
    return with_noise(data, 20, np.random.default_rng(seed)), {
        "PhaseEncodingDirection": direction,
        "TotalReadoutTime": TIME,
    }


def add_scan(bids, source="sub-01", axis=1, sign=1, axes="RAS", hertz=HERTZ, **more):
    data, sidecar = acquired(axis, sign, hertz=hertz, axes=axes, seed=sign + 1)
    return add_run(bids, source, data, SCHEME, AFFINE, axes, **sidecar | more)


def add_fmap(bids, name, data, axes="RAS", **sidecar):
    path = save(bids / f"sub-01/fmap/sub-01_{name}.nii.gz", data.astype(np.float32), AFFINE, axes)
    beside(path, ".json").write_text(json.dumps(sidecar))


def add_epi(bids, axis=1, sign=-1, axes="RAS", hertz=HERTZ, moved=(0, 0, 0), **more):
    later = (
        signal(moved_head(SHAPE, AFFINE, motion(shift=moved)), SCHEME)[..., :1]
        if any(moved)
        else CLEAN[..., :1]
    )
    data, sidecar = acquired(axis, sign, later, hertz, axes, 5)
    add_fmap(
        bids,
        "dir-other_epi",
        data,
        axes,
        **{"IntendedFor": "dwi/sub-01_dwi.nii.gz"} | sidecar | more,
    )


def field_error(out, source="sub-01", hertz=HERTZ):
    return (
        np.median(
            np.abs(upright(only(out, f"{source}_desc-preproc_fieldmap.nii.gz")) - hertz)[BRAIN]
        )
        * TIME
    )


def image_error(data):
    return np.abs(data - CLEAN)[BRAIN & (np.abs(HERTZ) * TIME > 0.7)].mean()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis", "sign", "axes"), [(1, 1, "RAS"), (1, -1, "LPS"), (0, 1, "PSL"), (2, -1, "ALI")]
)
def test_a_reversed_epi_gives_the_field_despite_motion(bids, out, axis, sign, axes):
    raw = add_scan(bids, axis=axis, sign=sign, axes=axes)
    add_epi(bids, axis, -sign, "LAS", moved=np.roll([0, 2, 0], axis))
    assert run(bids, out, *STEP) == 0
    assert field_error(out) < 0.1 < 0.15 < np.abs(HERTZ[BRAIN]).mean() * TIME and not warnings(out)
    assert image_error(upright(only(out, "*desc-preproc_dwi.nii.gz"))) < 0.6 * image_error(
        upright(raw)
    )


def test_threads_change_nothing(bids, out, tmp_path, monkeypatch):
    monkeypatch.setattr("bids_mcm.preprocess.opposed.FACES_PER_THREAD", 10_000)
    add_scan(bids)
    add_epi(bids)
    assert run(bids, out, *STEP, "--nprocs", 1) == 0
    assert run(bids, tmp_path / "two", *STEP, "--nprocs", 2) == 0
    assert contents(out, "*preproc*.nii.gz") == contents(tmp_path / "two", "*preproc*.nii.gz")


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["weighted", "both polarities"])
def test_an_epi_may_hold_other_volumes_too(bids, out, kind):
    add_scan(bids)
    opposed, sidecar = acquired(1, -1, seed=5)
    alike = acquired(1, 1, CLEAN[..., :1], seed=6)[0]
    volumes = opposed if kind == "weighted" else np.concatenate([alike, opposed[..., :1]], axis=-1)
    add_fmap(bids, "dir-other_epi", volumes, IntendedFor="dwi/sub-01_dwi.nii.gz", **sidecar)
    assert run(bids, out, *STEP, report=True) == 0
    assert field_error(out) < 0.1 and not warnings(out)
    assert ("(not used for the field)" in (out / "sub-01.html").read_text()) == (kind == "weighted")


@pytest.mark.parametrize("kind", ["phasediff", "fieldmap"])
def test_a_measured_map_with_another_shim(bids, out, kind):
    add_scan(bids, sign=-1, axes="LPS", B0FieldSource="gre", ShimSetting=[1, 2])
    phase = np.angle(np.exp(2j * np.pi * HERTZ * 0.012)) * 4096 / np.pi  # it wraps at 42 Hz
    values, sidecar = (
        (phase, {"EchoTime1": 0.004, "EchoTime2": 0.016})
        if kind == "phasediff"
        else (2 * np.pi * HERTZ, {"Units": "rad/s"})
    )
    add_fmap(bids, kind, values, "LAS", B0FieldIdentifier="gre", ShimSetting=[1, 3], **sidecar)
    add_fmap(bids, "magnitude" + "1" * (kind == "phasediff"), np.sqrt(CLEAN[..., 0]))
    assert run(bids, out, *STEP, report=True) == 0
    assert field_error(out) < 0.05 and "ShimSetting" in warnings(out)
    assert "Field, Hz" in (out / "sub-01.html").read_text()


@pytest.mark.slow
def test_opposed_runs_share_a_field_and_an_unused_one_is_named_once(bids, out, capsys):
    for source, sign in (("sub-01_dir-PA", 1), ("sub-01_dir-AP", -1)):
        add_scan(bids, source, sign=sign)
    assert run(bids, out) == 0
    assert capsys.readouterr().err.count("Add --preprocess susceptibility") == 1
    assert run(bids, out, "--aligned", "--bootstrap", 0, level="group") == 0
    assert "differ in phase encoding" in capsys.readouterr().err
    assert run(bids, out, *STEP, "denoise") == 0
    assert "No sidecar names a field" in capsys.readouterr().err
    assert max(field_error(out, f"sub-01_dir-{way}") for way in ("AP", "PA")) < 0.1
    assert run(bids, out, "--aligned", "--bootstrap", 0, level="group") == 0
    assert "differ in phase encoding" not in capsys.readouterr().err


@pytest.mark.slow
def test_the_parts_of_one_acquisition_are_joined_after_their_correction(bids, out):
    raw = [
        add_scan(bids, f"sub-01_dir-{way}", sign=sign, MultipartID="one")
        for way, sign in (("PA", 1), ("AP", -1))
    ]
    assert run(bids, out, *STEP, "motion") == 0
    halves = np.split(upright(only(out, "sub-01_desc-preproc_dwi.nii.gz")), 2, axis=-1)
    assert max(map(image_error, halves)) < 0.7 * max(image_error(upright(each)) for each in raw)
    assert "phase encoding" not in warnings(out)
    assert (
        np.mean(
            [float(row["framewise_displacement"]) for row in table(out, "*_timeseries.tsv")[1:]]
        )
        < 1
    )


@pytest.mark.parametrize(
    ("scan", "epi", "cause"),
    [
        ({}, None, "no field map names it"),
        ({"B0FieldSource": "gone"}, None, "B0FieldIdentifier gone"),
        ({}, {"sign": 1}, "no two have an opposed"),
        ({}, {"PhaseEncodingDirection": None}, "no two have an opposed"),
        ({}, {"sign": 1, "PhaseEncodingDirection": "j-"}, "is not reversed"),
        (
            {"PhaseEncodingDirection": None, "PhaseEncodingAxis": "j"},
            {},
            "Add a PhaseEncodingDirection of j or j-",
        ),
        ({"TotalReadoutTime": 50}, {}, "in seconds"),
        ({"PhaseEncodingDirection": "i"}, {"PhaseEncodingDirection": "i-"}, "contradicts"),
    ],
)
def test_a_run_whose_field_cannot_be_used_is_named_and_left_as_it_is(bids, out, scan, epi, cause):
    raw = add_scan(bids, **scan)
    if epi is not None:
        add_epi(bids, **epi)
    assert run(bids, out, *STEP) == 0
    assert (
        "is not corrected" in warnings(out)
        and cause in warnings(out)
        and not list(out.rglob("*fieldmap*"))
    )
    np.testing.assert_allclose(
        upright(only(out, "*desc-preproc_dwi.nii.gz")), upright(raw), rtol=1e-6
    )


@pytest.mark.parametrize(
    ("sidecar", "cause"),
    [
        ({"PhaseEncodingDirection": "j-"}, "Check the sign"),
        ({"PhaseEncodingDirection": "i"}, "no better than none"),
        ({"TotalReadoutTime": 4 * TIME}, "Check its TotalReadoutTime"),
        ({}, "swapped"),
    ],
)
def test_a_field_map_that_does_not_help_is_not_used(bids, out, rng, sidecar, cause):
    raw = add_scan(bids, B0FieldSource="gre", **sidecar)
    phase = np.where(BRAIN, 2 * np.pi * HERTZ * 0.002, rng.uniform(-np.pi, np.pi, SHAPE))
    images = [phase, np.sqrt(CLEAN[..., 0])]
    first, second = images if sidecar else images[::-1]
    add_fmap(bids, "phasediff", first, B0FieldIdentifier="gre", EchoTime1=0.004, EchoTime2=0.006)
    add_fmap(bids, "magnitude1", second)
    assert run(bids, out, *STEP) == 0
    assert "sub-01_phasediff" in warnings(out) and cause in warnings(out)
    np.testing.assert_allclose(
        upright(only(out, "*desc-preproc_dwi.nii.gz")), upright(raw), rtol=1e-6
    )


def part_of(bids, name):
    return next(each for each in open_datasets(options_of(bids)).runs if each.name == name).parts


def options_of(bids):
    return to_options(
        build_parser().parse_args([str(bids), str(bids.parent / "out"), "participant"])
    )


def test_identifiers_hold_on_the_run_itself_and_across_sessions(bids):
    tiny = np.ones((4, 4, 4, 1))
    add_run(bids, "sub-01_ses-a", PhaseEncodingDirection="j", B0FieldIdentifier="pair")
    add_run(bids, "sub-01_ses-b", PhaseEncodingDirection="j", B0FieldSource="pair")
    for number, sidecar in enumerate([{}, {"B0FieldIdentifier": "pair"}], 1):
        path = save(bids / f"sub-01/ses-a/fmap/sub-01_ses-a_dir-AP_run-{number}_epi.nii.gz", tiny)
        beside(path, ".json").write_text(json.dumps({"PhaseEncodingDirection": "j-"} | sidecar))
    for name in ("sub-01_ses-a", "sub-01_ses-b"):
        source = find_field(part_of(bids, name))
        assert source.names == "sub-01_ses-a_dwi.nii.gz and sub-01_ses-a_dir-AP_run-2_epi.nii.gz"


@pytest.mark.parametrize(
    ("sidecar", "seconds"),
    [
        ({"EffectiveEchoSpacing": 0.0005, "ReconMatrixPE": 101}, 0.05),
        ({"EstimatedEffectiveEchoSpacing": 0.0005, "ReconMatrixPE": 101}, 0.05),
        ({"BandwidthPerPixelPhaseEncode": 20, "ReconMatrixPE": 100}, 0.0495),
        ({"WaterFatShift": 21.76, "ImagingFrequency": 128, "EPIFactor": 49}, 0.049),
    ],
)
def test_the_readout_time_follows_from_other_fields(bids, sidecar, seconds):
    add_run(bids, PhaseEncodingDirection="j", **sidecar)
    assert readout_time(part_of(bids, "sub-01")[0]) == pytest.approx(seconds)


@pytest.mark.parametrize(("units", "factor"), [("rad", 1), ("", 1), ("degrees", 180 / np.pi)])
@pytest.mark.parametrize("is_wrapped", [True, False])
def test_phase_in_stated_units_may_be_unwrapped_already(units, factor, is_wrapped):
    true = 0.2 * HERTZ
    stored = factor * (np.angle(np.exp(1j * true)) if is_wrapped else true)
    assert np.abs(true).max() > 2 * np.pi
    np.testing.assert_allclose(
        unwrap(in_radians(stored, units), BRAIN)[BRAIN], true[BRAIN], atol=1e-3
    )


@pytest.mark.slow
def test_a_new_field_map_corrects_the_run_again(bids, out):
    add_scan(bids)
    assert run(bids, out, *STEP) == 0
    add_epi(bids)
    assert run(bids, out, *STEP) == 0
    assert field_error(out) < 0.1 and not warnings(out)


@given(arrays(np.float32, (2, 9, 2), elements=st.floats(-20, 20, width=32)))
def test_no_field_keeps_a_fold_and_a_gentle_one_is_kept(shifts):
    gentle = without_folds(shifts, 0.9)
    assert np.abs(np.diff(gentle, axis=1)).max() <= 0.9001
    np.testing.assert_allclose(without_folds(gentle, 0.9), gentle, atol=1e-4)


@pytest.mark.parametrize(
    "stored", [lambda x: x, lambda x: x * 4096 / np.pi, lambda x: (x + np.pi) * 2048 / np.pi]
)
def test_phase_is_unwrapped_from_any_scanners_units(stored):
    true = 0.2 * HERTZ
    np.testing.assert_allclose(
        unwrap(in_radians(stored(np.angle(np.exp(1j * true)))), BRAIN)[BRAIN],
        true[BRAIN],
        atol=1e-3,
    )
