"""Streamlines in the simulated head, whose tracts are known."""

import nibabel as nib
import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from bids_mcm.demo.head import grid, head, streamlines
from bids_mcm.io.exports.tck import write_tck
from bids_mcm.spatial.deformation import Deformation
from bids_mcm.tracts.bundles import Bundle
from bids_mcm.tracts.tracking import Streamlines, Tracker

SHAPE, AFFINE = grid(3.0)
POSITIONS = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
NOTHING = np.zeros(SHAPE, bool)
LINES = [line for line in streamlines()["AssociationTractL"] if len(line) > 1]
GUIDE = Bundle.of(np.concatenate(LINES), np.array([len(line) for line in LINES]))


def track(tissue, cavity=NOTHING, seed=0):
    mask = tissue.s0 > 0
    tracker = Tracker(mask, AFFINE, tissue.directions[mask], cavity, cavity)
    return tracker.track(GUIDE, np.random.default_rng(seed))


def test_a_tract_is_followed_through_its_crossings_from_end_to_end():
    found = track(head(SHAPE, AFFINE))
    assert np.quantile(KDTree(GUIDE.points).query(found.points)[0], 0.95) < 4
    true_length = np.median([2.0 * len(line) for line in LINES])
    assert 0.9 * true_length < found.median_length < 1.1 * true_length
    again = track(head(SHAPE, AFFINE))
    np.testing.assert_array_equal(again.points, found.points)


def test_streamlines_follow_the_scan_where_it_leaves_the_atlas():
    """The tract bends upwards by 8 mm at its ends, and its guides do not."""
    tissue = head(SHAPE, AFFINE)
    tissue.directions[..., 2, 2] += (tissue.fractions[..., 2] > 0) * POSITIONS[..., 1] * 16 / 45**2
    tissue.directions[...] /= np.maximum(
        np.linalg.norm(tissue.directions, axis=-1, keepdims=True), 1e-9
    )
    found = track(tissue)
    lines = np.split(found.points, np.cumsum(found.counts)[:-1])
    bends = [np.polyfit(line[:, 1], line[:, 2], 2)[0] * 45**2 for line in lines]
    assert abs(np.median(bends) - 8) < 1


def test_streamlines_stop_at_a_cavity_and_remain_on_both_sides():
    cavity = np.abs(POSITIONS[..., 1]) < 8
    y = track(head(SHAPE, AFFINE), cavity).points[:, 1]
    assert np.abs(y).min() > 5 and 0.3 < np.mean(y > 0) < 0.7


def test_a_tract_that_is_gone_is_not_found_in_its_neighbours_or_in_noise(rng):
    tissue = head(SHAPE, AFFINE)
    tissue.directions[..., 2, :] = 0
    assert track(tissue) is None
    noise = rng.normal(size=tissue.directions.shape)
    tissue.directions[...] = noise / np.linalg.norm(noise, axis=-1, keepdims=True)
    assert track(tissue) is None


def test_a_file_holds_the_streamlines_and_their_figures_are_plain(tmp_path):
    points = np.float32([[0, 0, 0], [2, 0, 0], [4, 0, 0], [0, 9, 0], [0, 9, 2]])
    found = Streamlines(points, np.array([3, 2]))
    assert (found.median_length, found.voxel_count(np.eye(4))) == (3, 8)
    write_tck(tmp_path / "a.tck", found.points, found.counts, 2)
    read = nib.streamlines.load(tmp_path / "a.tck").streamlines
    assert [len(line) for line in read] == [3, 2] and np.array_equal(read.get_data(), points)


@given(st.floats(-8, 8), st.floats(0.8, 1.25), st.integers(0, 99))
def test_a_warp_is_undone_by_its_inverse(push, scale, seed):
    bump = np.exp(-np.square(POSITIONS / 25).sum(axis=-1, keepdims=True))
    field = Deformation(scale * POSITIONS + push * bump + [5, -20, 9], AFFINE)
    points = np.random.default_rng(seed).uniform(-40, 40, (20, 3))
    np.testing.assert_allclose(field.to_template(field.to_run(points)), points, atol=0.05)
