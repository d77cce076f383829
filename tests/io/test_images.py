"""How images and masks are stored, and what their voxels hold."""

import gzip
import io
import tracemalloc
from itertools import permutations, product

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import ndimage
from scipy.spatial.transform import Rotation

from bids_mcm.demo.head import grid, head
from bids_mcm.demo.tissue import protocol, signal
from bids_mcm.io.compression import write_gzip
from bids_mcm.io.grid import Grid
from bids_mcm.io.image_writer import ImageWriter
from bids_mcm.io.images import open_image, resample
from bids_mcm.preprocess.masks import brain_mask
from tests.datasets import (
    AFFINE,
    DATA,
    SCHEME,
    SHAPE,
    TRUTH,
    add_run,
    assert_same,
    assert_true,
    beside,
    fitted,
    noisy,
    save,
    warnings,
)
from tests.support import only, read_map, read_sidecar, run, upright

AXIS_CODES = [codes for order in permutations(("RL", "AP", "SI")) for codes in product(*order)]
MASK = np.random.default_rng(3).random(SHAPE) < 0.7


def fit_mask(out):
    return upright(only(out, "*_desc-fit_mask.nii.gz")) > 0


@given(
    axes=st.sampled_from(AXIS_CODES),
    shape=st.tuples(*[st.integers(1, 5)] * 3),
    count=st.integers(1, 35),
)
def test_any_axis_order_is_read_and_written_back(tmp_path_factory, axes, shape, count):
    folder = tmp_path_factory.mktemp("axes")
    values = np.arange(np.prod(shape) * count, dtype=np.float32).reshape(*shape, count)
    mask = values[..., 0] / count % 3 != 1
    image = open_image(save(folder / "in.nii.gz", values, axes=axes))
    np.testing.assert_array_equal(image.read(), values)
    np.testing.assert_allclose(image.grid.affine, AFFINE)
    ImageWriter(image.grid, mask).write(folder / "out.nii.gz", image.read_rows(mask))
    assert nib.aff2axcodes(nib.load(folder / "out.nii.gz").affine) == axes
    np.testing.assert_array_equal(upright(folder / "out.nii.gz"), values * mask[..., None])


@pytest.mark.parametrize("axes", ["LAS", "LPS", "PSL", "PSR"])
def test_storage_order(bids, out, clean, axes):
    image = add_run(bids, axes=axes)
    assert run(bids, out) == 0
    assert_same(out, clean)
    np.testing.assert_array_equal(
        nib.load(only(out, "*param-peaks*.nii.gz")).affine, nib.load(image).affine
    )


@pytest.mark.parametrize("axes", ["RAS", "LAS"])
def test_oblique(bids, out, axes):
    turn = np.eye(4)
    turn[:3, :3] = Rotation.from_euler("xyz", [20, -15, 25], degrees=True).as_matrix()
    add_run(bids, affine=turn @ AFFINE, axes=axes)
    assert run(bids, out) == 0
    assert_true(out)


@pytest.mark.parametrize("form", ["qform", "nifti2", "nii", "int16", "big-endian", "5d"])
def test_file_forms(bids, out, image, clean, form):
    kind = nib.Nifti2Image if form == "nifti2" else nib.Nifti1Image
    header = nib.Nifti1Header(endianness=">") if form == "big-endian" else None
    new = kind(DATA[:, :, :, None] if form == "5d" else DATA, AFFINE, header)
    if form == "qform":
        new.set_qform(AFFINE, 1)
        new.set_sform(None, 0)
    if form == "int16":
        new.set_data_dtype(np.int16)
    image.unlink()
    nib.save(new, path := beside(image, ".nii" if form == "nii" else ".nii.gz"))
    assert form != "int16" or (
        nib.load(path).dataobj.slope != 1 and nib.load(path).dataobj.inter != 0
    )
    assert run(bids, out) == 0
    assert_same(out, clean)
    np.testing.assert_allclose(read_map(out, "s0"), read_map(clean, "s0"), rtol=1e-3)
    np.testing.assert_allclose(
        nib.load(only(out, "*param-count*.nii.gz")).affine, AFFINE, atol=1e-5
    )


@pytest.mark.parametrize("form", ["reoriented", "finer", "padded", "4d"])
def test_mask_on_another_grid(bids, out, image, tmp_path, form):
    mask, change = MASK[..., None] if form == "4d" else MASK, np.eye(4)
    if form == "finer":
        mask = np.kron(MASK, np.ones((3, 3, 3))) > 0
        change[:3] = np.column_stack([np.eye(3), -np.ones(3)]) / 3
    if form == "padded":
        mask, change[:3, 3] = np.pad(MASK, 2, constant_values=True), -2
    save(tmp_path / "01.nii.gz", mask, AFFINE @ change, "PIL")
    assert run(bids, out, "--mask", tmp_path / "{subject}.nii.gz") == 0
    assert np.array_equal(fit_mask(out), MASK)
    assert_true(out, where=MASK)
    assert not read_map(out, "s0")[~MASK].any()


@pytest.mark.parametrize("cause", ["is empty", "lies outside", "misses the head"])
def test_useless_mask(bids, out, tmp_path, capsys, cause):
    data = noisy(np.concatenate([signal(TRUTH, SCHEME), np.zeros_like(DATA)]))
    add_run(bids, data=data)
    mask, affine = np.zeros(data.shape[:3], bool), AFFINE.copy()
    mask[3:] = cause != "is empty"
    affine[0, 3] += 500 * (cause == "lies outside")
    assert run(bids, out, "--mask", save(tmp_path / "mask.nii", mask, affine)) == 65
    assert cause in capsys.readouterr().err


@pytest.mark.parametrize("margin", [0, 16])
def test_computed_mask_finds_the_brain_however_much_air_surrounds_it(margin):
    tissue, scheme = head(*grid(5)), protocol({1000: 6}, b0_volumes=4)
    data = noisy(np.pad(signal(tissue, scheme), [(margin, margin)] * 3 + [(0, 0)]), 30)
    mask = brain_mask(data[..., :4].mean(axis=-1), data[..., 4:].mean(axis=-1), np.full(3, 5.0))
    brain = np.pad(tissue.s0 > 0, margin)
    assert 2 * (mask & brain).sum() / (mask.sum() + brain.sum()) > 0.9


@pytest.mark.parametrize("given_mask", [True, False])
def test_bad_voxels_are_left_out(bids, out, tmp_path, given_mask):
    data, good = DATA.copy(), np.ones(SHAPE, bool)
    data[1, 0, 0, 5], data[1, 2, 2, 0], data[2, 1, 1], data[2, 3, 3, 9] = np.nan, np.inf, 0, -np.inf
    good[1, 0, 0] = good[1, 2, 2] = good[2, 1, 1] = good[2, 3, 3] = False
    add_run(bids, data=data)
    options = ["--mask", save(tmp_path / "all.nii", np.ones(SHAPE, bool))] * given_mask
    assert run(bids, out, *options) == 0
    assert np.array_equal(fit_mask(out), good)
    assert all(np.isfinite(upright(path)).all() for path in out.rglob("*.nii.gz"))
    if given_mask:
        assert read_sidecar(out)["Input"]["VoxelsLeftOut"] == 4
    add_run(bids)
    assert run(bids, tmp_path / "without", "--mask", save(tmp_path / "good.nii", good)) == 0
    assert_same(out, tmp_path / "without", tolerance=0)


def test_negative_values_are_data(bids, out, rng):
    scheme = protocol({1000: 30, 4000: 60})
    data = (signal(TRUTH, scheme) + rng.normal(0, 10, (*SHAPE, 91))).astype(np.float32)
    assert (data[0] < 0).any(axis=-1).all()
    add_run(bids, data=data, scheme=scheme)
    assert run(bids, out, "--selection", "bic") == 0
    assert fit_mask(out).all()
    # Clipping at zero would hide a fifth of the isotropic voxels' noise.
    assert np.mean(read_map(out, "rmse")[0]) == pytest.approx(10, rel=0.06)


@pytest.mark.parametrize("unit", [1e-3, 1e6])
def test_signal_units(bids, out, clean, unit):
    add_run(bids, data=DATA * np.float32(unit))
    assert run(bids, out) == 0
    assert_same(out, clean)
    for name in ("s0", "rmse"):
        np.testing.assert_allclose(read_map(out, name), unit * read_map(clean, name), rtol=2e-3)


@pytest.mark.parametrize(("diffusivity", "b"), [(0.1, 10_000), (0.4, 4000), (3.0, 700)])
def test_ex_vivo_and_infant_tissue(bids, out, diffusivity, b):
    scheme = protocol({b: 40}, b0_volumes=2)
    add_run(
        bids,
        data=noisy(signal(TRUTH, scheme, diffusivity), 3),
        scheme=scheme,
        affine=np.diag([0.1, 0.1, 0.1, 1]),
    )
    assert run(bids, out) == 0
    assert_true(out)
    assert np.median(read_map(out, "diffusivity")) == pytest.approx(diffusivity / 1000, rel=0.05)
    assert "on a bound" not in warnings(out)


def test_many_voxels_on_a_bound(bids, out):
    add_run(bids, data=noisy(signal(TRUTH, SCHEME, 0.005), 1))
    assert run(bids, out) == 0
    assert "is at the limit of its range" in warnings(out)


@pytest.mark.parametrize(
    ("fault", "cause"),
    [
        ("cut", "truncated"),
        ("terabytes", "limits"),
        ("gigabytes", "too short"),
        ("bit", "damaged"),
        ("html", "NIfTI"),
    ],
)
def test_a_broken_image_does_not_stop_the_others(bids, out, image, clean, capsys, fault, cause):
    add_run(bids, "sub-02")
    raw, header = image.read_bytes(), nib.load(image).header
    header.set_data_shape((10_000,) * 3 + (32,) if fault == "terabytes" else (400, 400, 400, 32))
    broken = {
        "cut": raw[:-2000],
        "bit": raw[:-6] + bytes([raw[-6] ^ 1]) + raw[-5:],
        "html": b"<html>Not found</html>",
    }
    image.write_bytes(
        broken.get(fault, gzip.compress(header.binaryblock + bytes(4) + DATA.tobytes()))
    )
    tracemalloc.start()
    try:
        assert run(bids, out) == 65
        assert tracemalloc.get_traced_memory()[1] < 50e6
    finally:
        tracemalloc.stop()
    assert cause in capsys.readouterr().err
    assert fitted(out) == ["sub-02"]
    assert_same(out, clean, "sub-02")


@pytest.mark.slow
def test_compressed_bytes_do_not_depend_on_where_the_compressor_lies():
    """Addresses cannot be seeded, so a relapse shows in only about half the runs."""
    data = (348).to_bytes(4, "little") + bytes(1000)  # opens as a NIfTI header does
    spacers, streams = [], set()
    for _ in range(20_000):
        spacers.append(np.empty(2**16, np.uint8))  # pushes the next compressor to another address
        write_gzip(file := io.BytesIO(), data)
        streams.add(file.getvalue())
    assert [gzip.decompress(stream) for stream in streams] == [data]


@pytest.mark.parametrize(("step", "first"), [(2, 0), (2, 1), (1, 3), (2, 0.5), (2, -2), (3, 2)])
def test_resampling_onto_a_subset_of_the_voxels(rng, step, first):
    volume = rng.random((9, 10, 11)).astype(np.float32)
    coarser = nib.affines.from_matvec(step * np.eye(3), [first] * 3)
    found = resample(volume, Grid(volume.shape, np.eye(4)), Grid((4, 4, 4), coarser), order=1)
    places = first + step * np.indices((4, 4, 4), float)
    expected = ndimage.map_coordinates(volume, places, order=1, mode="grid-constant")
    np.testing.assert_allclose(found, expected, atol=1e-6)
