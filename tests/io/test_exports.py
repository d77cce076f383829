"""Each export, read back by its documented convention, against the true world directions."""

import json
import re
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import nibabel as nib
import nrrd
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from bids_mcm.demo.dataset import write_description
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import protocol, signal
from bids_mcm.io.exports.tck import write_tck
from bids_mcm.io.validator import find_validator, validator_errors
from tests.datasets import AFFINE, DATA, SCHEME, TRUTH, add_run, contents, edit_table, noisy, save
from tests.support import only, read_map, read_sidecar, run, unit_peaks, upright

ALL = ("--export", "bedpostx", "fixels", "anima", "averaged", "fod")
needs_mrtrix = pytest.mark.skipif(not shutil.which("fixel2peaks"), reason="MRtrix is not installed")


@pytest.fixture(scope="module", params=["LAS", "RAS", "oblique", "qsiprep"])
def out(request, tmp_path_factory):
    root, affine = tmp_path_factory.mktemp(request.param), AFFINE.copy()
    if request.param == "oblique":
        affine[:3] = (
            Rotation.from_euler("xyz", [20, -15, 25], degrees=True).as_matrix() @ affine[:3]
        )
    axes = {"oblique": "PSL", "qsiprep": "LPS"}.get(request.param, request.param)
    image = add_run(root / "bids", affine=affine, axes=axes)
    if request.param == "qsiprep":
        write_description(
            root / "bids", DatasetType="derivative", GeneratedBy=[{"Name": "QSIPrep"}]
        )
        edit_table(image, ".bvec", lambda table: table * [-1, 1, 1])
    assert run(root / "bids", root / "out", *ALL) == 0
    return root / "out"


def assert_true_directions(vectors, affine):
    """`vectors` are (i, j, k, fascicles, 3), in world axes on the stored grid."""
    upright = nib.orientations.apply_orientation(
        vectors.reshape(*vectors.shape[:3], -1), nib.io_orientation(affine)
    )
    assert np.nanquantile(angular_errors(unit_peaks(upright), TRUTH.directions), 0.95) < 2.5


def fsl_to_world(affine):
    return (
        affine[:3, :3]
        / np.linalg.norm(affine[:3, :3], axis=0)
        * [-np.sign(np.linalg.det(affine)), 1, 1]
    )


def read_samples(folder):
    """Fractions (i, j, k, fibre, sample), world axes and the affine."""
    f, theta, phi = (
        np.stack(
            [nib.load(folder / f"merged_{name}{i}samples.nii.gz").get_fdata() for i in (1, 2, 3)],
            axis=3,
        )
        for name in ("f", "th", "ph")
    )
    assert theta.all() and phi.all()
    affine = nib.load(folder / "nodif_brain_mask.nii.gz").affine
    axes = np.stack(
        [np.sin(theta) * np.cos(phi), np.sin(theta) * np.sin(phi), np.cos(theta)], axis=-1
    )
    return f, axes @ fsl_to_world(affine).T, affine


def test_bedpostx(out):
    folder = only(out, "*.bedpostX")
    f, axes, affine = read_samples(folder)
    assert f.shape[-1] == 50
    assert (np.diff(f.mean(axis=-1), axis=-1) <= 1e-6).all()
    for sample in (0, 49):
        assert_true_directions(axes[..., sample, :] * (f[..., sample, None] > 0.05), affine)
    dyads = np.stack([nib.load(folder / f"dyads{i}.nii.gz").get_fdata() for i in (1, 2, 3)], axis=3)
    dyads = dyads @ fsl_to_world(affine).T
    assert_true_directions(dyads * (f.mean(axis=-1, keepdims=True) > 0.05), affine)
    # Samples differ, yet each stays with its own fascicle.
    strong = f.mean(axis=-1) > 0.1
    cosines = np.abs(np.einsum("vsk,vk->vs", axes[strong], dyads[strong]))
    assert cosines.min() > np.cos(np.radians(5))
    assert f[strong].std(axis=-1).min() > 1e-4
    dispersion = nib.load(folder / "dyads1_dispersion.nii.gz").get_fdata()[strong[..., 0]]
    first = np.einsum(
        "vsk,vk->vs", axes[..., 0, :, :][strong[..., 0]], dyads[..., 0, :][strong[..., 0]]
    )
    np.testing.assert_allclose(dispersion, 1 - np.square(first).mean(axis=1), atol=2e-6)
    np.testing.assert_allclose(
        np.loadtxt(folder / "bvecs").T @ fsl_to_world(affine).T, SCHEME.bvecs, atol=1e-5
    )
    np.testing.assert_array_equal(np.loadtxt(folder / "bvals"), SCHEME.bvals)
    np.testing.assert_array_equal(np.loadtxt(folder / "xfms/eye.mat"), np.eye(4))


def test_samples_scatter_as_far_as_the_estimate_errs(tmp_path, rng):
    truth = phantom((20, 15), rng, classes=((1, 0), (2, 90)))
    add_run(tmp_path / "bids", data=noisy(signal(truth, SCHEME), 33))
    assert run(tmp_path / "bids", tmp_path / "out", "--export", "bedpostx") == 0
    _, axes, _ = read_samples(only(tmp_path / "out", "*.bedpostX"))
    estimate = unit_peaks(read_map(tmp_path / "out", "peaks"))
    error = np.nanmedian(angular_errors(estimate, truth.directions))
    scatter = np.nanmedian([angular_errors(axes[..., k, :], estimate) for k in range(50)])
    assert 0.75 < scatter / error < 1.3
    f = read_samples(only(tmp_path / "out", "*.bedpostX"))[0]
    assert np.mean(f[0, :, :, 0].min(axis=-1) > 0.25) > 0.98, (
        "a single fascicle must stay fibre 1 in every sample"
    )


def test_fixels(out):
    folder = only(out, "*_fixels")
    index, directions, vf = (
        nib.load(folder / f"{name}.nii") for name in ("index", "directions", "vf")
    )
    assert isinstance(index, nib.Nifti2Image)
    count, offset = np.moveaxis(np.asarray(index.dataobj), -1, 0)
    assert directions.shape == (count.sum(), 3, 1) and vf.shape == (count.sum(), 1, 1)
    vectors = np.zeros((*count.shape, 3, 3))
    for voxel in np.ndindex(count.shape):
        own = slice(offset[voxel], offset[voxel] + count[voxel])
        vectors[voxel][: count[voxel]] = (directions.get_fdata() * vf.get_fdata())[own, :, 0]
    assert_true_directions(vectors, index.affine)
    np.testing.assert_allclose(
        vectors.ravel(), nib.load(only(out, "*param-peaks*.gz")).get_fdata().ravel(), atol=1e-6
    )


@needs_mrtrix
def test_mrtrix_reads_the_fixels(out, tmp_path):
    subprocess.run(
        ["fixel2peaks", "-quiet", only(out, "*_fixels") / "vf.nii", tmp_path / "peaks.nii"],
        check=True,
    )
    theirs = nib.as_closest_canonical(nib.load(tmp_path / "peaks.nii")).get_fdata()
    np.testing.assert_allclose(theirs, read_map(out, "peaks")[..., : theirs.shape[-1]], atol=1e-6)


@needs_mrtrix
def test_mrtrix_finds_our_fascicles_in_the_fod(out, tmp_path):
    fod = only(out, "*param-fod_dwimap.nii.gz")
    subprocess.run(["sh2peaks", "-quiet", "-num", "2", fod, tmp_path / "peaks.nii"], check=True)
    theirs = unit_peaks(np.nan_to_num(upright(tmp_path / "peaks.nii")))
    ours = unit_peaks(read_map(out, "peaks"))
    cosines = np.abs(np.einsum("...ik,...jk->...ij", ours, theirs)).max(axis=-1)
    assert cosines[ours.any(axis=-1)].min() > np.cos(np.radians(1))
    integrals = read_map(out, "fod")[..., 0] * np.sqrt(4 * np.pi)
    np.testing.assert_allclose(integrals, read_map(out, "vf").sum(axis=-1), atol=1e-5)


@needs_mrtrix
def test_mrtrix_pairs_streamlines_with_their_scalars_by_the_timestamp(tmp_path, rng):
    save(tmp_path / "image.nii", np.ones((4, 4, 4)), np.eye(4))
    for name in "ab":
        write_tck(tmp_path / f"{name}.tck", rng.uniform(0, 3, (9, 3)), np.array([4, 5]), 1.0)
    subprocess.run(["tcksample", "-quiet", "a.tck", "image.nii", "a.tsf"], cwd=tmp_path, check=True)

    def complaints(tracks):
        command = ["tsfvalidate", "a.tsf", tracks]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stderr

    assert "checked OK" in complaints("a.tck") and "timestamp" not in complaints("a.tck")
    assert "timestamp" in complaints("b.tck")


def read_anima(path):
    """Weights, each compartment's type and values with the vector axis last, and the RAS affine."""
    model, folder = ElementTree.parse(path).getroot(), path.with_suffix("")
    weights, header = nrrd.read(str(folder / model.findtext("Weights")))
    assert (header["space"], header["type"]) == ("left-posterior-superior", "double")
    affine = np.eye(4)
    affine[:3] = np.column_stack([*header["space directions"][1:], header["space origin"]]) * [
        [-1],
        [-1],
        [1],
    ]
    compartments = [
        (
            each.findtext("Type"),
            np.moveaxis(nrrd.read(str(folder / each.findtext("FileName")))[0], 0, -1),
        )
        for each in model.iter("Compartment")
    ]
    return np.moveaxis(weights, 0, -1), compartments, affine


def test_anima(out):
    weights, compartments, affine = read_anima(only(out, "*.mcm"))
    assert [kind for kind, _ in compartments] == ["FreeWater", "Stick", "Stick", "Stick"]
    np.testing.assert_allclose(weights.sum(axis=-1), 1, atol=1e-5)
    np.testing.assert_allclose(affine, nib.load(only(out, "*param-peaks*.gz")).affine, atol=1e-5)
    tensors = np.stack(
        [values[..., [[0, 1, 3], [1, 2, 4], [3, 4, 5]]] for _, values in compartments[1:]], axis=3
    )
    values, vectors = np.linalg.eigh(tensors)
    assert_true_directions(vectors[..., -1] * [-1, -1, 1] * weights[..., 1:, None], affine)
    assert np.median(values[..., -1][weights[..., 1:] > 0]) == pytest.approx(1.7e-3, rel=0.03)
    np.testing.assert_allclose(values[..., :2][weights[..., 1:] > 0], 1e-5, rtol=1e-3)
    assert np.median(compartments[0][1]) == pytest.approx(1.7e-3, rel=0.03)


def test_averaged(out):
    image = nib.load(only(out, "*param-averaged*.gz"))
    vectors = image.get_fdata().reshape(*image.shape[:3], 6, 3)
    assert_true_directions(
        vectors * (np.linalg.norm(vectors, axis=-1, keepdims=True) > 0.02), image.affine
    )


def test_averaged_occupancies_are_those_that_the_papers_procedure_merges(tmp_path):
    add_run(tmp_path / "bids")
    assert (
        run(tmp_path / "bids", tmp_path / "out", "--selection", "average", "--export", "averaged")
        == 0
    )
    occupancy = np.linalg.norm(
        read_map(tmp_path / "out", "averaged").reshape(*DATA.shape[:3], 6, 3), axis=-1
    )
    np.testing.assert_allclose(
        occupancy.sum(axis=-1)[1:], read_map(tmp_path / "out", "vf").sum(axis=-1)[1:], atol=1e-5
    )


def test_exports_are_added_without_a_new_fit_and_go_with_it(tmp_path):
    bids, out = tmp_path / "bids", tmp_path / "out"
    add_run(bids)
    assert run(bids, out) == 0
    before, written = set(out.rglob("*")), only(out, "*param-count*.gz").stat().st_mtime_ns
    assert run(bids, out, *ALL) == 0
    assert only(out, "*param-count*.gz").stat().st_mtime_ns == written
    assert run(bids, tmp_path / "fresh", *ALL, "--nprocs", 2) == 0
    assert contents(out) == contents(tmp_path / "fresh")
    if validator := find_validator():
        assert validator_errors(validator, out) == []
    assert run(bids, out, "--no-neighbours") == 0
    assert set(out.rglob("*")) == before
    assert json.loads(only(out, "*_fit.json").read_text())["Finished"]


def assert_crosses_the_midline(streamlines, reach):
    spans = [line[:, 0].min() < -reach and line[:, 0].max() > reach for line in streamlines]
    assert len(spans) > 20 and np.mean(spans) > 0.5


def test_the_dipy_recipe_of_the_docs(tmp_path, monkeypatch):
    shape, affine = grid(5.0)
    scheme = protocol({1000: 30})
    add_run(
        tmp_path / "bids",
        data=noisy(signal(head(shape, affine), scheme), 20),
        scheme=scheme,
        affine=affine,
        axes="PSL",
    )
    assert run(tmp_path / "bids", tmp_path / "out") == 0
    monkeypatch.chdir(tmp_path)
    docs = (Path(__file__).parents[2] / "docs/exports.md").read_text()
    exec(re.search(r"```python\n(.*?)```", docs, re.S)[1], {})
    lines = nib.streamlines.load(tmp_path / "tracks.tck").streamlines
    assert_crosses_the_midline([line for line in lines if np.abs(line[:, 0]).min() < 3], 35)


@pytest.mark.slow
@needs_mrtrix
def test_mrtrix_tracks_across_a_real_corpus_callosum(real_data, tmp_path):
    assert run(real_data / "heads", tmp_path, "--participant-label", "01") == 0
    peaks = only(tmp_path, "*param-peaks*.gz")
    image = nib.load(peaks)
    first = image.get_fdata()[..., :3]
    places = nib.affines.apply_affine(image.affine, np.moveaxis(np.indices(first.shape[:3]), 0, -1))
    centre = places[first.any(axis=-1)].mean(axis=0)
    # Seeds are chosen by place and strength alone, not by direction.
    seeds = (
        (np.abs(places - centre)[..., 0] < 2)
        & (places[..., 2] > centre[2])
        & (np.linalg.norm(first, axis=-1) > 0.45)
    )
    nib.save(nib.Nifti1Image(seeds.astype(np.uint8), image.affine), tmp_path / "seeds.nii")
    options = [
        "-seed_grid_per_voxel",
        tmp_path / "seeds.nii",
        "1",
        "-select",
        "0",
        "-cutoff",
        "0.05",
        "-angle",
        "45",
    ]
    subprocess.run(
        ["tckgen", "-quiet", "-algorithm", "FACT", peaks, tmp_path / "t.tck", *options], check=True
    )
    assert_crosses_the_midline(
        [line - centre for line in nib.streamlines.load(tmp_path / "t.tck").streamlines], 10
    )


@needs_mrtrix
def test_mrtrix_reads_the_mif_fixels_in_silence(out, tmp_path):
    command = ["fixel2peaks", only(out, "*_fixels") / "mif/vf.mif", tmp_path / "peaks.nii"]
    assert not re.search(
        "ERROR|WARNING", subprocess.run(command, check=True, capture_output=True, text=True).stderr
    )
    theirs, ours = (
        nib.as_closest_canonical(nib.load(p))
        for p in (tmp_path / "peaks.nii", only(out, "*m-peaks*.gz"))
    )
    np.testing.assert_allclose(
        theirs.get_fdata(), ours.get_fdata()[..., : theirs.shape[-1]], atol=1e-6
    )
    np.testing.assert_allclose(theirs.affine, ours.affine, atol=1e-4)


@pytest.mark.parametrize("fibre", [2, 3])
def test_the_thresholded_dyads_that_tractseg_loads(out, fibre):
    names = (f"dyads{fibre}_thr0.05", f"dyads{fibre}", f"mean_f{fibre}samples")
    kept, dyads, f = (nib.load(only(out, f"{name}.nii.gz")).get_fdata() for name in names)
    np.testing.assert_array_equal(kept, dyads * (f >= 0.05)[..., None])
    assert kept.any(axis=-1).sum() == (TRUTH.count >= fibre).sum()


def test_each_fascicles_tensor_conforms_to_bep016(tmp_path):
    scheme, out = protocol({1000: 30, 2500: 30}, b0_volumes=2), tmp_path / "out"
    add_run(
        tmp_path / "bids", data=noisy(signal(TRUTH, scheme, radial=0.3)), scheme=scheme, axes="PSL"
    )
    assert run(tmp_path / "bids", out, "--model", "multi-tensor", "--max-fascicles", 2) == 0
    tensors = np.stack(
        [read_map(out, f"tensor{n}")[..., [[0, 1, 2], [1, 3, 4], [2, 4, 5]]] for n in (1, 2)],
        axis=3,
    )
    values, vectors = np.linalg.eigh(tensors)
    present = read_map(out, "vf") > 0
    assert values[present].min() > -1e-9
    assert_true_directions(
        np.pad(vectors[..., -1] * present[..., None], [(0, 0)] * 3 + [(0, 1), (0, 0)]), AFFINE
    )
    as_mrtrix = read_map(out, "tensor").reshape(*present.shape, 6)[
        ..., [[0, 3, 4], [3, 1, 5], [4, 5, 2]]
    ]
    np.testing.assert_array_equal(as_mrtrix, tensors)
    conforming = {"Type": "tensor", "TensorRank": 2, "EncodingAxis": 3, "Reference": "xyz"}
    assert read_sidecar(out, "tensor2")["OrientationEncoding"] == conforming
    assert read_sidecar(out, "tensor")["OrientationEncoding"] == {"Type": "scalar"}
