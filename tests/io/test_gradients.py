"""b-values and vectors: units, lengths, gaps and axes."""

from itertools import permutations, product

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.spatial.transform import Rotation

from bids_mcm.demo.tissue import protocol, signal
from bids_mcm.fitting.acquisition.scheme import Scheme, shells, subset
from bids_mcm.io.gradients import read_gradients
from bids_mcm.io.images import open_image
from bids_mcm.io.runs import Dataset, Folders, describe_part
from bids_mcm.utils.settings import ReadSettings
from tests.datasets import (
    DATA,
    SCHEME,
    TRUTH,
    add_run,
    assert_same,
    assert_true,
    beside,
    edit_table,
    errors,
    fitted,
    noisy,
    save,
    warnings,
)
from tests.support import read_map, read_sidecar, run

SIGNED_PERMUTATIONS = [
    np.eye(3)[list(p)] * s for p in permutations(range(3)) for s in product((1, -1), repeat=3)
]


def record(out):
    return read_sidecar(out)["Input"]["Gradients"][0]


@given(
    storage=st.sampled_from(SIGNED_PERMUTATIONS),
    angles=st.tuples(*[st.floats(-3, 3)] * 3),
    spacing=st.tuples(*[st.floats(0.1, 5)] * 3),
    convention=st.sampled_from(["auto", "fsl", "voxel"]),
    by_rows=st.booleans(),
    decimals=st.integers(2, 8),
    unit=st.sampled_from([1, 1e6, 1e-3]),
)
def test_any_table_comes_out_in_world_axes(
    tmp_path_factory, storage, angles, spacing, convention, by_rows, decimals, unit
):
    axes, affine = Rotation.from_rotvec(angles).as_matrix() @ storage, np.eye(4)
    affine[:3, :3] = axes * spacing
    root = tmp_path_factory.mktemp("table")
    path = save(root / "sub-01/dwi/sub-01_dwi.nii", DATA[:1, :1, :1], affine)
    vectors = np.array([[g @ axis for axis in axes.T] for g in SCHEME.bvecs])
    if convention != "voxel" and np.cross(axes[:, 0], axes[:, 1]) @ axes[:, 2] > 0:
        vectors[:, 0] *= -1
    np.savetxt(beside(path, ".bvec"), vectors if by_rows else vectors.T, f"%.{decimals}f")
    np.savetxt(beside(path, ".bval"), unit * (SCHEME.bvals if by_rows else SCHEME.bvals[None]))
    part = describe_part(Dataset(root, "source", False, False), path, Folders())
    scheme = read_gradients(part, open_image(path), ReadSettings(bvec_convention=convention)).scheme
    np.testing.assert_allclose(scheme.bvals, SCHEME.bvals)
    np.testing.assert_allclose(scheme.bvecs, SCHEME.bvecs, atol=10.0**-decimals + 1e-5)


@pytest.mark.parametrize("b0", [(5, 5), (55, 65)])
def test_true_b_values_are_fitted(bids, out, rng, b0):
    nominal = protocol({1000: 30, 2000: 30}, b0_volumes=2)
    bvals = np.r_[b0, nominal.bvals[2:] + rng.integers(-30, 31, 60)]
    scheme = Scheme(bvals, np.vstack([np.eye(3)[:2], nominal.bvecs[2:]]))
    assert [count for _, count in shells(scheme)] == [2, 30, 30]
    add_run(bids, data=noisy(signal(TRUTH, scheme), 0.5), scheme=scheme)
    assert run(bids, out, "--selection", "bic") == 0
    # Rounded b-values would leave residuals of about 5, and take up to a tenth off S0.
    assert np.median(read_map(out, "rmse")) < 0.6
    np.testing.assert_allclose(read_map(out, "s0"), 1000, rtol=0.003)


def test_nan_vector_on_a_b0(bids, out, image, clean):
    lines = beside(image, ".bvec").read_text().splitlines()
    beside(image, ".bvec").write_text("\n".join("-nan " + line.partition(" ")[2] for line in lines))
    assert run(bids, out) == 0
    assert_same(out, clean)


def test_nan_vector_on_a_weighted_volume(bids, out, image, capsys):
    edit_table(image, ".bvec", lambda table: table[17].fill(np.nan))
    assert run(bids, out) == 65
    assert "volume 17" in capsys.readouterr().err


def test_trace_volume_is_left_out(bids, out, clean):
    image = add_run(
        bids, data=np.concatenate([DATA, DATA[..., 2:].mean(axis=-1, keepdims=True)], axis=-1)
    )
    edit_table(image, ".bval", lambda table: np.r_[table, 1000])
    edit_table(image, ".bvec", lambda table: np.vstack([table, np.zeros(3)]))
    assert run(bids, out) == 0
    assert_same(out, clean)
    assert "trace" in warnings(out)
    assert record(out)["VolumesLeftOut"] == [32]


def test_rounded_vectors_are_normalised(bids, out, image):
    edit_table(image, ".bvec", lambda table: table.round(2))
    assert run(bids, out) == 0
    assert_true(out)
    assert record(out)["BvalScaling"] is False


@pytest.mark.parametrize(
    ("written", "choice"), [("largest", "yes"), ("true", "no"), ("true", "auto")]
)
def test_short_vectors(bids, out, capsys, written, choice):
    scheme = protocol({1000: 30, 2000: 30})
    image = add_run(bids, data=noisy(signal(TRUTH, scheme)), scheme=scheme)
    edit_table(image, ".bvec", lambda table: table * np.sqrt(scheme.bvals / 2000)[:, None])
    if written == "largest":
        edit_table(image, ".bval", lambda table: 2000 * (table > 0))
        assert run(bids, out) == 65
        assert "--bval-scaling" in capsys.readouterr().err
    assert run(bids, out, "--bval-scaling", choice) == 0
    assert_true(out)
    assert np.median(read_map(out, "diffusivity")[1:]) == pytest.approx(1.7e-3, rel=0.03)
    assert record(out)["BvalScaling"] is (choice == "yes")
    assert ("lengths" in warnings(out)) is (choice == "auto")


@pytest.mark.parametrize(("factor", "unit"), [(1e6, "s/m²"), (1e-3, "ms/µm²")])
def test_other_units_are_converted(bids, out, image, clean, factor, unit):
    edit_table(image, ".bval", lambda table: table * factor)
    assert run(bids, out) == 0
    assert_same(out, clean)
    np.testing.assert_allclose(
        read_map(out, "diffusivity"), read_map(clean, "diffusivity"), rtol=1e-3
    )
    assert unit in warnings(out)


def test_other_units_without_a_b0_are_not_skipped(bids, out, capsys):
    add_run(bids, "sub-02")
    image = add_run(bids, data=DATA[..., 2:], scheme=subset(SCHEME, np.arange(2, 32)))
    edit_table(image, ".bval", lambda table: table / 1000)
    assert run(bids, out) == 65
    assert "ms/µm²" in capsys.readouterr().err


@pytest.mark.parametrize("extension", [".bval", ".bvec"])
def test_counts_differ(bids, out, image, capsys, extension):
    edit_table(image, extension, lambda table: table[:-1])
    assert run(bids, out) == 65
    message = capsys.readouterr().err
    assert all(
        word in message for word in (f"sub-01_dwi{extension}", "sub-01_dwi.nii.gz", " 31 ", " 32 ")
    )
    assert not fitted(out)


def test_no_b0(bids, out):
    add_run(bids, data=DATA[..., 2:], scheme=subset(SCHEME, np.arange(2, 32)))
    assert run(bids, out) == 0
    assert_true(out)
    assert "no b0" in warnings(out)


def test_too_few_directions(bids, out):
    scheme = protocol({1000: 6}, b0_volumes=2)
    add_run(bids, data=noisy(signal(TRUTH, scheme), 1), scheme=scheme)
    assert run(bids, out) == 0
    assert "at most 1 fascicle" in warnings(out)
    assert not read_map(out, "weights")[..., 2:].any()
    assert np.nanmedian(errors(out)[1]) < 2


def test_q_space_lattice(bids, out):
    q = np.array(
        [p for p in product(range(-3, 4), repeat=3) if p >= (0, 0, 0) and np.dot(p, p) <= 11], float
    )
    scheme = Scheme(
        300 * (q * q).sum(axis=1), q / np.maximum(np.linalg.norm(q, axis=1, keepdims=True), 1)
    )
    add_run(bids, data=noisy(signal(TRUTH, scheme)), scheme=scheme)
    assert run(bids, out) == 0
    assert_true(out)


def test_b0_threshold(bids, out, image):
    edit_table(image, ".bval", lambda table: np.maximum(table, 150))
    assert run(bids, out, "--b0-threshold", 150) == 0
    assert_true(out)
    assert (record(out)["B0Threshold"], record(out)["VolumesLeftOut"]) == (150, [])


def test_voxel_convention(bids, out, image, clean):
    np.savetxt(beside(image, ".bvec"), SCHEME.bvecs.T)  # the image is stored RAS
    assert run(bids, out, "--bvec-convention", "voxel") == 0
    assert_same(out, clean)
    assert record(out)["BvecConvention"] == "voxel"
