"""Gradient tables against each other and the image, and runs that cannot stand alone."""

import numpy as np
import pytest

from bids_mcm.demo.tissue import protocol, signal
from bids_mcm.utils.errors import DataError
from tests.datasets import (
    DATA,
    SCHEME,
    TRUTH,
    add_run,
    assert_same,
    assert_true,
    beside,
    edit_table,
    fitted,
    noisy,
)
from tests.io.checks.reading import part_of, read
from tests.support import read_sidecar, run

TABLE = np.column_stack([SCHEME.bvecs, SCHEME.bvals])
STALE = {
    "mirrored": TABLE * [-1, 1, 1, 1],
    "reordered": TABLE[[0, 1, *range(31, 1, -1)]],
    "other b": TABLE * [1, 1, 1, 2],
    "short": TABLE[:-1],
}


@pytest.mark.parametrize("fault", STALE)
def test_the_bvec_wins_over_a_b_file(bids, image, fault):
    np.savetxt(beside(image, ".b"), STALE[fault])
    scan, found = read(bids)
    np.testing.assert_allclose(scan.voxels.scheme.bvecs, SCHEME.bvecs, atol=1e-6)
    assert "sub-01_dwi.b disagrees with sub-01_dwi.bvec" in found["tables-disagree"]


def test_a_b_file_that_agrees_up_to_sign_and_rounding(bids, image):
    np.savetxt(beside(image, ".b"), TABLE * [-1, -1, -1, 1], "%.3f")
    assert read(bids)[1] == {}


def test_a_change_to_either_table_redoes_the_fit(bids, out, image, capsys):
    np.savetxt(beside(image, ".b"), TABLE)
    assert run(bids, out) == 0
    for change in (
        lambda: edit_table(image, ".bvec", lambda table: table * [1, -1, 1]),
        lambda: np.savetxt(beside(image, ".b"), STALE["mirrored"]),
    ):
        change()
        assert run(bids, out) == 0
        assert "Replacing the earlier result" in capsys.readouterr().err
    assert_true(out, directions=TRUTH.directions * [1, -1, 1])


@pytest.mark.parametrize(("b", "volumes"), [(1000, [0, 1]), (150, [0, 1]), (1000, [1])])
def test_a_zero_vector_on_a_bright_volume_is_a_b0(bids, image, b, volumes):
    edit_table(image, ".bval", lambda table: table.put(volumes, b))
    scan, found = read(bids)
    assert np.array_equal(scan.voxels.scheme.bvals, SCHEME.bvals) and list(found) == [
        "unlabelled-b0"
    ]


def test_a_trace_image_and_an_adc_map_beside_such_a_b0_are_left_out(bids):
    trace = DATA[..., 2:].mean(axis=-1, keepdims=True)
    data = np.concatenate([DATA, trace, 2000 * np.log(DATA[..., :1] / trace)], axis=-1)
    image = add_run(bids, data=data, scheme=part_of(SCHEME, [*range(32), 0, 0]))
    edit_table(image, ".bval", lambda table: np.full_like(table, 1000))
    scan, found = read(bids)
    assert (
        np.array_equal(scan.voxels.scheme.bvals, SCHEME.bvals)
        and "32 to 33" in found["trace-volumes"]
    )


@pytest.mark.parametrize(
    "volumes", [np.s_[2:], np.s_[:], np.s_[20:]], ids=["weighted", "all", "some"]
)
def test_a_billion_added_to_the_b_values(bids, image, volumes):
    bvals = SCHEME.bvals.copy()
    bvals[volumes] += 1e9
    np.savetxt(beside(image, ".bval"), bvals[None], "%d")
    scan, found = read(bids)
    assert np.array_equal(scan.voxels.scheme.bvals, SCHEME.bvals) and list(found) == [
        "b-value-offset"
    ]


def test_mixed_units_are_refused(bids, image):
    edit_table(image, ".bval", lambda table: table.put(5, 3e9))
    with pytest.raises(DataError, match="Write all in s/mm²"):
        read(bids)


@pytest.mark.parametrize(("source", "b"), [("sub-02", 0), ("sub-01_run-2", 0), ("sub-01_run-2", 5)])
def test_a_full_scan_without_b_values_is_named_under_quiet(bids, out, image, capsys, source, b):
    other = add_run(bids, source)
    edit_table(other, ".bval", lambda table: np.full_like(table, b))
    edit_table(other, ".bvec", np.zeros_like)
    assert run(bids, out, "--quiet") == 0
    assert f"{other.name} was skipped" in capsys.readouterr().err


@pytest.mark.parametrize(("weighted", "label"), [(3, None), (6, None), (6, "a")])
def test_a_short_reverse_run_is_skipped_or_joined(bids, out, capsys, weighted, label):
    short = protocol({1000: weighted}, b0_volumes=3)
    add_run(bids, "sub-01_dir-AP", MultipartID=label)
    add_run(bids, "sub-01_dir-PA", noisy(signal(TRUTH, short)), short, MultipartID=label)
    assert run(bids, out) == 0
    assert fitted(out) == ["sub-01" if label else "sub-01_dir-AP"]
    assert ("Skipping sub-01_dir-PA" in capsys.readouterr().err) == (not label)
    assert_true(out, fitted(out)[0])


@pytest.mark.parametrize(
    "parts",
    [(np.s_[:2], np.s_[2:]), (np.s_[2:], np.s_[:2]), (np.s_[:2], np.s_[2:9], np.s_[9:])],
    ids=str,
)
def test_b0s_in_a_part_of_their_own(bids, out, clean, parts):
    for number, volumes in enumerate(parts, 1):
        add_run(
            bids,
            f"sub-01_run-{number}",
            DATA[..., volumes],
            part_of(SCHEME, volumes),
            MultipartID="a",
        )
    assert run(bids, out) == 0
    assert_same(out, clean)


@pytest.mark.parametrize("imaginary", [False, True])
def test_a_real_part_is_fitted_with_gaussian_noise(bids, out, imaginary):
    scheme = protocol({1000: 30, 3000: 30}, b0_volumes=2)
    # Magnitudes that have a floor, so that only the name can lead to the Gaussian model.
    data = noisy(signal(TRUTH, scheme), 40)
    for source in (
        "sub-01_part-real",
        "sub-02_part-mag",
        "sub-02_part-real",
        *["sub-01_part-imag"] * imaginary,
    ):
        add_run(bids, source, data, scheme)
    assert run(bids, out) == 0
    real, magnitude = (read_sidecar(out, source=source) for source in ("sub-01", "sub-02"))
    assert (
        real["Model"]["Parameters"]["NoiseModel"]
        == "gaussian"
        != magnitude["Model"]["Parameters"]["NoiseModel"]
    )
    assert ("real-part" in [each["Code"] for each in real["Findings"]]) == imaginary


@pytest.mark.parametrize("extension", [".mif", ".mif.gz", ".nrrd"])
def test_another_format_is_refused_by_name(bids, out, image, capsys, extension):
    other = add_run(bids, "sub-02")
    other.rename(beside(other, extension))
    assert run(bids, out) == 65
    assert f"sub-02_dwi{extension} is not a NIfTI image" in capsys.readouterr().err
    assert fitted(out) == ["sub-01"]


def test_a_mif_mask_is_refused_by_name(bids, image, tmp_path):
    (tmp_path / "mask.mif").write_text("mrtrix image\ndim: 3,5,4\nEND\n")
    with pytest.raises(DataError, match=r"mask\.mif is not a NIfTI image.*mrconvert"):
        read(bids, mask=tmp_path / "mask.mif")
