"""Streamlines in the simulated head, whose tracts are known."""

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from scipy.spatial import KDTree

from bids_mcm.demo.head import grid, head, streamlines
from bids_mcm.io.exports.tck import write_tck
from bids_mcm.spatial.deformation import Deformation
from bids_mcm.tracts.bundles import Bundle
from bids_mcm.tracts.stepping import MOST_STEPS, STEPS, WHITE, FascicleField, follow_guides
from bids_mcm.tracts.streamlines import Streamlines
from bids_mcm.tracts.tracking import Tracker

SHAPE, AFFINE = grid(3.0)
POSITIONS = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
NOTHING = np.zeros(SHAPE, bool)
LINES = [line for line in streamlines()["AssociationTractL"] if len(line) > 1]
GUIDE = Bundle.of(np.concatenate(LINES), np.array([len(line) for line in LINES]))


def track(tissue, cavity=NOTHING, seed=0):
    mask = tissue.s0 > 0
    fa = 0.05 + 0.6 * tissue.fractions[mask].sum(axis=-1)
    tracker = Tracker(mask, AFFINE, tissue.directions[mask], fa, cavity, cavity, {"own": GUIDE})
    return tracker.track("own", np.random.default_rng(seed))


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


def bundle_of(lines):
    return Bundle.of(np.concatenate(lines), np.array([len(line) for line in lines]))


def track_in_block(directions, bundles, fa=0.5, lesion=False):
    """In a block of 2 mm voxels whose first lies at the origin. The tract is called own.

    Tissue without fascicles lies beside it, or shuffling the voxels would change nothing.
    """

    def widened(values):
        values = np.broadcast_to(values, directions.shape[: np.ndim(values) or 3])
        return np.concatenate([values, *[np.zeros_like(values)] * 5], axis=1)

    axes, lesion = widened(directions).reshape(-1, 1, 3), widened(lesion)
    mask, affine = np.ones_like(lesion), np.diag([2.0, 2, 2, 1])
    tracker = Tracker(mask, affine, axes, widened(fa).ravel(), lesion, ~mask, bundles)
    found = tracker.track("own", np.random.default_rng(0))
    return np.split(found.points, np.cumsum(found.counts)[:-1]) if found else []


UPWARDS = np.broadcast_to([0.0, 0, 1], (20, 20, 50, 3))
HEIGHTS = np.arange(4.0, 95)


def upright_lines(*places):
    return [np.column_stack([0 * HEIGHTS + x, 0 * HEIGHTS + y, HEIGHTS]) for x, y in places]


def test_a_streamline_goes_to_the_tract_that_holds_more_of_it():
    """Two tracts share their upper half. The guides of one lean 6 mm aside in the lower half."""
    straight = upright_lines((20, 20), (21, 20), (20, 21))
    leaning = [line + np.outer(np.clip(50 - HEIGHTS, 0, 24) / 4, [1, 0, 0]) for line in straight]
    own, rival = bundle_of(leaning), bundle_of(straight)

    def share_on_the_rivals_course(bundles):
        places = np.array([line[0, :2] for line in track_in_block(UPWARDS, bundles)])
        return np.mean(np.linalg.norm(places - [20, 20], axis=1) < 2)

    assert share_on_the_rivals_course({"own": own}) > 0.05
    others = {f"copy{n}": own for n in range(70)}  # The rival's bit then lies in a second word.
    assert share_on_the_rivals_course({"own": own, **others, "rival": rival}) == 0


def test_a_wide_bundle_tolerates_a_course_that_a_narrow_one_does_not():
    """The scan's fascicles drift by 22 mm over the length of the guides."""
    drifting = np.broadcast_to(np.array([0.24, 0, 1]) / np.hypot(0.24, 1), UPWARDS.shape)
    narrow = bundle_of(upright_lines((20, 20), (20, 21)))
    wide = bundle_of(upright_lines((20, 12), (20, 28)))
    assert not track_in_block(drifting, {"own": narrow})
    assert len(track_in_block(drifting, {"own": wide})) > 1000


@pytest.mark.parametrize(("fa", "is_bridged"), [(0.3, True), (0.05, False)])
def test_a_missed_crossing_is_bridged_in_white_matter_alone(fa, is_bridged):
    directions, fas = UPWARDS.copy(), np.full(UPWARDS.shape[:3], 0.5)
    directions[:, :, 22:27], fas[:, :, 22:27] = [1, 0, 0], fa
    assert (
        bool(track_in_block(directions, {"own": bundle_of(upright_lines((20, 20)))}, fas))
        is is_bridged
    )


def test_a_solid_lesion_without_the_tracts_fascicles_is_not_bridged():
    directions, lesion = UPWARDS.copy(), np.zeros(UPWARDS.shape[:3], bool)
    directions[:, :, 22:27], lesion[:, :, 22:27] = [1, 0, 0], True
    lines = track_in_block(directions, {"own": bundle_of(upright_lines((20, 20)))}, lesion=lesion)
    assert lines and not any(line[:, 2].min() < 48 < line[:, 2].max() for line in lines)


def test_streamlines_cross_tissue_of_low_anisotropy_but_do_not_end_in_it():
    fa = np.full(UPWARDS.shape[:3], 0.5)
    fa[:, :, 20:30] = fa[:, :, 42:] = 0.1
    lines = track_in_block(UPWARDS, {"own": bundle_of(upright_lines((20, 20)))}, fa)
    tops = [line[:, 2].max() for line in lines]
    assert 81 <= np.median(tops) <= 83 and np.median([line[:, 2].min() for line in lines]) < 6


def test_a_tight_bend_is_followed_without_drifting_outwards(rng):
    """Fascicles circle an axis, as in Meyer's loop. Euler's method would drift by over 2 mm."""
    x, y, _ = np.indices((30, 30, 3)) - 14.5
    directions = np.stack([-y, x, 0 * x], axis=-1) / np.hypot(x, y)[..., None]
    mask, affine = np.ones(x.shape, bool), np.eye(4)
    affine[:2, 3] = -14.5
    field = FascicleField.of(mask, affine, np.full(mask.size, WHITE), directions[mask][:, None])
    angles = np.arange(0, np.pi, 0.25)
    cos, sin, one = np.cos(angles), np.sin(angles), np.ones_like(angles)
    guides = np.float32([8 * cos, 8 * sin, one, -sin, cos, 0 * one, 3 * one]).T.copy()
    count = 40  # more than there are lanes
    lines = np.zeros((count, 2 * MOST_STEPS + 1, 3), np.float32)
    radii = rng.uniform(7, 9, count)
    lines[:, MOST_STEPS, 0], lines[:, MOST_STEPS, 2] = radii, 1
    halves, starts = np.zeros((count, 4), np.int64), np.zeros(count, np.int64)
    follow_guides(
        field, guides, np.arange(count), starts, starts + len(angles) - 1, 1, lines, halves
    )
    assert halves[:, STEPS].min() >= 10
    np.testing.assert_allclose(np.hypot(*lines[:, MOST_STEPS + 10, :2].T), radii, atol=0.4)


def test_a_file_holds_the_streamlines_and_their_figures_are_plain(tmp_path):
    points = np.float32([[0, 0, 0], [2, 0, 0], [4, 0, 0], [0, 9, 0], [0, 9, 2]])
    found = Streamlines(points, np.array([3, 2]))
    assert (found.median_length, found.visited((10, 10, 10), np.eye(4)).sum()) == (3, 8)
    write_tck(tmp_path / "a.tck", found.points, found.counts, 2)
    read = nib.streamlines.load(tmp_path / "a.tck").streamlines
    assert [len(line) for line in read] == [3, 2] and np.array_equal(read.get_data(), points)


@given(st.floats(-8, 8), st.floats(0.8, 1.25), st.integers(0, 99))
def test_a_warp_is_undone_by_its_inverse(push, scale, seed):
    bump = np.exp(-np.square(POSITIONS / 25).sum(axis=-1, keepdims=True))
    field = Deformation(scale * POSITIONS + push * bump + [5, -20, 9], AFFINE)
    points = np.random.default_rng(seed).uniform(-40, 40, (20, 3))
    np.testing.assert_allclose(field.to_template(field.to_run(points)), points, atol=0.05)
