"""The check of the gradient table against the image, on simulated tissue and on real heads."""

import shutil

import nibabel as nib
import numpy as np
import pytest
from scipy import ndimage

from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import SimulatedTissue, protocol, signal
from tests.datasets import add_run, edit_table, errors, noisy, warnings
from tests.support import only, read_map, read_sidecar, run, unit_peaks

SCHEME = protocol({1000: 20})
QUICK = ("--selection", "aic", "--max-fascicles", 1)


def verdict(out, source="sub-01"):
    return read_sidecar(out, source=source)["Input"]["GradientCheck"]


@pytest.fixture(scope="module")
def simulated():
    """Four hoops of fibres in tilted planes, in a block of tissue."""
    shape, affine = (26, 26, 26), np.diag([2.0, 2, 2, 1])
    position = np.moveaxis(np.indices(shape), 0, -1) - 12.5
    directions = np.zeros((*shape, 3, 3))
    for radius, normal in ((11, (1, 2, 4)), (9, (-4, 1, 2)), (7, (2, -4, 1)), (5, (3, 3, -1))):
        along = np.cross(unit := normal / np.linalg.norm(normal), position)
        distance = np.linalg.norm(along, axis=-1)
        inside = np.hypot(distance - radius, position @ unit) < 1.6
        directions[inside, 0] = along[inside] / distance[inside, None]
    tissue = SimulatedTissue(
        directions,
        0.7 * directions.any(axis=-1),
        np.zeros(shape),
        np.zeros(shape),
        np.full(shape, 1000),
    )
    return tissue, noisy(signal(tissue, SCHEME, radial=0.5), 20), affine


@pytest.mark.parametrize("axes", ["LAS", "PSR"])
@pytest.mark.parametrize(
    ("order", "signs", "named"),
    [
        ([0, 1, 2], [1, 1, 1], None),
        ([0, 1, 2], [-1, 1, 1], "x flipped"),
        ([0, 1, 2], [1, -1, 1], "y flipped"),
        ([0, 1, 2], [1, 1, -1], "z flipped"),
        ([1, 0, 2], [1, 1, 1], "x and y swapped"),
    ],
)
def test_the_fault_is_named(bids, out, simulated, capsys, axes, order, signs, named):
    _, data, affine = simulated
    edit_table(
        add_run(bids, "sub-01", data, SCHEME, affine, axes),
        ".bvec",
        lambda table: table[:, order] * signs,
    )
    assert run(bids, out, *QUICK) == 0
    assert verdict(out)["BetterWith"] == named
    for text in (capsys.readouterr().err, warnings(out), only(out, "*_fit.log").read_text()):
        assert named in text if named else "looks wrong" not in text


def test_the_data_are_not_changed(bids, out, simulated):
    tissue, data, affine = simulated
    edit_table(
        add_run(bids, "sub-01", data, SCHEME, affine), ".bvec", lambda table: table * [1, 1, -1]
    )
    assert run(bids, out, *QUICK) == 0
    mirrored = tissue.directions * [1, 1, -1]
    assert np.nanquantile(errors(out, directions=mirrored)[tissue.count == 1], 0.95) < 6


@pytest.mark.parametrize("voxel_mm", [3, 4, 6.5])
def test_quiet_on_broad_bundles_that_cross(bids, out, voxel_mm):
    shape, affine = grid(voxel_mm)
    add_run(
        bids, "sub-01", noisy(signal(head(shape, affine), SCHEME, radial=0.5), 30), SCHEME, affine
    )
    assert run(bids, out, *QUICK) == 0
    assert verdict(out)["BetterWith"] is None


@pytest.mark.parametrize("seed", [0, 1])
def test_quiet_on_a_small_block_of_crossing_sheets(bids, out, seed):
    """A wrong reading that leads along a sheet runs longer than the right one, which soon leaves
    the block.
    """
    rng, shape = np.random.default_rng(seed), (26, 26, 12)
    x, _, z = np.moveaxis(np.moveaxis(np.indices(shape), 0, -1) - np.array(shape) / 2, -1, 0)
    inside = np.stack([np.abs(z) < 1.5, np.hypot(x, z) < 3, np.abs(x) < 6], axis=-1)
    directions = (np.eye(3) + rng.normal(0, 0.08, (*shape, 3, 3))) * inside[..., None]
    directions /= np.maximum(np.linalg.norm(directions, axis=-1, keepdims=True), 1e-9)
    fractions = 0.8 * inside / np.maximum(inside.sum(axis=-1, keepdims=True), 1)
    tissue = SimulatedTissue(
        directions, fractions, np.zeros(shape), np.zeros(shape), np.full(shape, 1000)
    )
    add_run(
        bids,
        "sub-01",
        noisy(signal(tissue, SCHEME, radial=0.5), 40),
        SCHEME,
        np.diag([2.5, 2.5, 2.5, 1]),
    )
    assert run(bids, out, *QUICK) == 0
    assert verdict(out) == {"Verdict": "undecided", "BetterWith": None}


def test_quiet_without_structure(bids, out, rng):
    add_run(
        bids,
        data=noisy(signal(phantom((12, 12), rng, [(1, 0)] * 12), SCHEME, radial=0.5), 30),
        scheme=SCHEME,
    )
    assert run(bids, out, *QUICK) == 0
    assert verdict(out) == {"Verdict": "undecided", "BetterWith": None}


@pytest.mark.slow
@pytest.mark.parametrize("subject", ["01", "02", "04"])
def test_real_heads_as_they_are(real_data, out, subject):
    assert run(real_data / "heads", out, "--participant-label", subject, *QUICK) == 0
    assert verdict(out, f"sub-{subject}")["BetterWith"] is None


@pytest.mark.slow
@pytest.mark.parametrize("subject", ["sub-01", "sub-04"])
def test_real_heads_with_x_negated(real_data, bids, out, subject):
    (folder := bids / subject / "dwi").mkdir(parents=True)
    for file in (real_data / "heads" / subject / "dwi").iterdir():
        shutil.copyfile(file, folder / file.name)
    edit_table(only(bids, "*.nii.gz"), ".bvec", lambda table: table * [-1, 1, 1])
    assert run(bids, out, *QUICK) == 0
    assert "x flipped" in warnings(out, subject)


@pytest.mark.slow
def test_one_head_stored_both_ways(real_data, out):
    assert run(real_data / "heads", out, "--participant-label", "03") == 0
    sources = ("sub-03_run-1", "sub-03_run-2")
    assert all(verdict(out, source)["BetterWith"] is None for source in sources)
    affines = [
        nib.as_closest_canonical(nib.load(only(out, f"{s}_*param-count*.nii.gz"))).affine
        for s in sources
    ]
    first, second = (unit_peaks(read_map(out, "peaks", source))[..., 0, :] for source in sources)
    to_second = np.linalg.solve(affines[1], affines[0])
    second = np.stack(
        [ndimage.affine_transform(second[..., k], to_second, order=0) for k in range(3)], axis=-1
    )
    # Coherent white matter is chosen from the first run alone: a large fascicle that its neighbours
    # share.
    scatter = ndimage.uniform_filter(first[..., :, None] * first[..., None, :], (3, 3, 3, 1, 1))
    coherent = np.einsum("...i,...ij,...j", first, scatter, first) > 0.7
    coherent &= read_map(out, "vf", sources[0])[..., 0] > 0.3
    angles = np.degrees(np.arccos(np.abs((first * second).sum(axis=-1)).clip(max=1)))[coherent]
    assert coherent.sum() > 500
    assert np.median(angles) < 12
