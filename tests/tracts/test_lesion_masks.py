"""Lesion masks as people make them: their values, their names and their spaces."""

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage
from scipy.io import savemat

import bids_mcm
from bids_mcm.io.grid import Grid
from bids_mcm.io.lesion_space import lesion_space
from bids_mcm.io.lesions import find_lesion, outline_on_grid, read_outline, unused_lesion_files
from bids_mcm.io.runs import Dataset, Part
from bids_mcm.io.templates import Template
from bids_mcm.pipeline.participant.steps.lesions import read_lesion
from bids_mcm.spatial.registration import world_points
from bids_mcm.utils.errors import DataError
from tests.datasets import save
from tests.studies import motion
from tests.support import run
from tests.tracts.clinic import CAVITY, IN_SCANNER, OPTIONS, POSITIONS

SCAN = Grid((30, 30, 24), motion(shift=(-37, -37, -29)) @ np.diag([2.5, 2.5, 2.5, 1]))
FINE = Grid((70, 72, 60), motion((8, -5, 12), (-30, -40, -32)))
TEMPLATE_GRID = Grid((20, 22, 20), motion(shift=(-40, -44, -40)) @ np.diag([4, 4, 4, 1]))
ONES = np.ones(TEMPLATE_GRID.shape)
TEMPLATE = Template("MNI152NLin2009cAsym", TEMPLATE_GRID, ONES, ONES > 0, TEMPLATE_GRID)
BALL_ML = 4 / 3 * np.pi * 1.2**3


def ball(grid, centre=(5, -3, 2), radius=12):
    return np.linalg.norm(world_points(grid.shape, grid.affine) - centre, axis=-1) < radius


def part_in(root, space=None, raw_root=None):
    name = f"sub-01_space-{space}_desc-preproc_dwi.nii.gz" if space else "sub-01_dwi.nii.gz"
    dataset = Dataset(root, "source", bool(space), bool(space), raw_root)
    return Part(dataset, root / "sub-01/dwi" / name, {}, None, None, None, None, None)


class Fit:
    """What `read_lesion` needs of a stored fit."""

    def __init__(self, path, part, space="auto"):
        self.lesion_file, self.lesion_space, self.grid = path, space, SCAN
        self.run = type("Run", (), {"parts": [part], "name": "sub-01"})

    def mask(self):
        return ball(SCAN, (0, 0, 0), 29)


def blurred(top):
    return lambda mask: top * ndimage.gaussian_filter(1.0 * mask, 1)


@pytest.mark.parametrize("grid", [SCAN, FINE], ids=["on the scan", "on a finer, turned grid"])
@pytest.mark.parametrize(
    "saved",
    [
        lambda mask: 255 * mask,
        blurred(1.002),
        lambda mask: np.rint(blurred(100)(mask)),
        lambda mask: np.rint(blurred(255)(mask)),
        lambda mask: ndimage.shift(1.0 * mask, 0.3, order=3),  # It rings through the whole image.
        lambda mask: mask * (1 + 3 * ndimage.binary_erosion(mask)),
        lambda mask: mask * np.where(np.indices(mask.shape)[0] < mask.shape[0] / 2, 3, 40),
    ],
    ids=["255", "1.002", "per cent", "bytes", "splines", "labels", "large labels"],
)
def test_a_mask_has_its_drawn_volume(tmp_path, grid, saved):
    path = save(tmp_path / "lesion.nii.gz", saved(ball(grid)).astype("f4"), grid.affine)
    mask = read_lesion(Fit(path, part_in(tmp_path), "scan"), None).in_run
    assert mask.sum() * 2.5**3 / 1000 == pytest.approx(BALL_ML, rel=0.15)
    assert (mask & ball(SCAN)).sum() > 0.85 * mask.sum()


@pytest.mark.parametrize("outside", [True, False], ids=["whole image", "within the brain"])
def test_an_inverted_mask_is_refused_as_such(tmp_path, outside):
    inverted = ~ball(SCAN) & (outside | ball(SCAN, (0, 0, 0), 29))
    path = save(tmp_path / "lesion.nii.gz", inverted, SCAN.affine)
    with pytest.raises(DataError, match=r"lesion\.nii\.gz marks .* inverted"):
        read_lesion(Fit(path, part_in(tmp_path)), None)


def test_a_lesion_smaller_than_a_voxel_is_kept_and_named(tmp_path):
    path = save(tmp_path / "lesion.nii.gz", ball(FINE, (6, -3, 2), 1), FINE.affine)
    lesion = read_lesion(Fit(path, part_in(tmp_path), "scan"), None)
    [voxel] = np.argwhere(lesion.in_run)
    assert np.linalg.norm(apply_affine(SCAN.affine, voxel) - [6, -3, 2]) < 2.5
    assert [each.code for each in lesion.notices] == ["small-lesion"]


def test_a_mask_on_thick_slices_has_no_gaps(tmp_path):
    flair = Grid((100, 100, 12), motion(shift=(-20, -28, -26)) @ np.diag([0.5, 0.5, 5, 1]))
    path = save(tmp_path / "lesion.nii.gz", ball(flair), flair.affine)
    mask = outline_on_grid(read_outline(path)[0], SCAN)
    assert mask[ball(SCAN, radius=8)].all()
    assert mask.sum() * 2.5**3 / 1000 == pytest.approx(BALL_ML, rel=0.1)


def test_a_wide_floor_of_small_probabilities_is_no_lesion(tmp_path):
    values = np.rint(blurred(98)(ball(SCAN))) + 2 * ball(SCAN, (0, 0, 0), 29)
    outline, _ = read_outline(save(tmp_path / "lesion.nii.gz", values.astype("u1"), SCAN.affine))
    assert outline.data.sum() * 2.5**3 / 1000 == pytest.approx(BALL_ML, rel=0.15)


@pytest.mark.parametrize(
    ("names", "unused"),
    [
        (["label-resection_mask", "label-tumor_mask"], 1),
        (["space-FLAIR_label-L_mask"], 1),
        (["label-L_mask", "space-MNI152NLin6Asym_label-L_mask"], 0),
    ],
)
def test_a_mask_that_is_passed_over_is_listed(tmp_path, names, unused):
    for name in names:
        save(tmp_path / f"sub-01/anat/sub-01_{name}.nii.gz", ball(SCAN), SCAN.affine)
    assert len(unused_lesion_files(part_in(tmp_path))) == unused


def test_a_coarser_mask_keeps_its_place(tmp_path):
    path = save(tmp_path / "lesion.nii.gz", ball(TEMPLATE_GRID), TEMPLATE_GRID.affine)
    mask = outline_on_grid(read_outline(path)[0], SCAN)
    assert (mask & ball(SCAN)).sum() > 0.85 * max(mask.sum(), ball(SCAN).sum())


@pytest.mark.parametrize(
    ("shape", "size", "lowest"),
    [((79, 95, 79), 2, -70), ((157, 189, 156), 1, -70), ((157, 189, 136), 1, -50)],
)
def test_a_mask_on_a_grid_of_spm_is_in_the_template_but_not_in_silence(
    tmp_path, shape, size, lowest
):
    affine = motion(shift=(78, -112, lowest)) @ np.diag([-size, size, size, 1])
    path = save(tmp_path / "wlesion.nii.gz", np.zeros(shape, "u1"), affine)
    found = lesion_space(path, "auto", part_in(tmp_path), SCAN, TEMPLATE)
    assert found.kind == "template" and found.guess


@pytest.mark.parametrize(
    ("name", "chosen", "kind", "is_guess"),
    [
        ("stroke_MNI.nii.gz", "auto", "template", False),
        ("insomnia.nii.gz", "auto", "scan", True),
        ("sub-MNI01_label-lesion_roi.nii.gz", "auto", "scan", True),
        ("sub-01_space-orig_label-L_mask.nii.gz", "auto", "anat", False),
        ("stroke_MNI.nii.gz", "scan", "scan", False),
        ("stroke.nii.gz", "template", "template", False),
    ],
)
def test_the_option_and_then_the_name_decide_the_space(tmp_path, name, chosen, kind, is_guess):
    path = save(tmp_path / name, ball(FINE), FINE.affine)
    found = lesion_space(path, chosen, part_in(tmp_path), SCAN, TEMPLATE)
    assert (found.kind, bool(found.guess)) == (kind, is_guess)


@pytest.mark.parametrize(
    "name", ["space-orig_label-L_mask", "label-tumor_mask", "label-lesion_roi", "desc-lesion_mask"]
)
@pytest.mark.parametrize("space", [None, "ACPC"], ids=["raw", "with --derivatives"])
def test_a_mask_in_the_raw_anat_folder_is_found(tmp_path, name, space):
    raw = tmp_path / "raw"
    path = save(raw / f"sub-01/anat/sub-01_{name}.nii.gz", ball(SCAN), SCAN.affine)
    save(raw / "sub-01/anat/sub-01_label-GM_mask.nii.gz", ball(SCAN), SCAN.affine)
    part = part_in(tmp_path / "qsiprep", space, raw) if space else part_in(raw)
    assert find_lesion(part) == path


def test_a_mask_on_the_raw_t1_is_moved_as_qsiprep_moved_the_head_or_is_refused(tmp_path):
    raw, qsiprep = tmp_path / "raw", tmp_path / "qsiprep"
    part = part_in(qsiprep, "ACPC", raw)
    # ITK maps a point p of the ACPC image to L (p - c) + c + t in the raw one, all in LPS.
    linear, shift, centre = (
        motion((10, 0, 25))[:3, :3],
        np.array([4.0, 9, -6]),
        np.array([9.0, 0, 5]),
    )
    in_raw = (linear @ ([-5, 3, 2] - centre) + centre + shift) * [-1, -1, 1]
    save(raw / "sub-01/anat/sub-01_T1w.nii.gz", ball(FINE), FINE.affine)
    path = save(raw / "sub-01/anat/sub-01_label-L_mask.nii.gz", ball(FINE, in_raw), FINE.affine)
    with pytest.raises(DataError, match="from-anat_to-ACPC"):
        read_lesion(Fit(path, part), TEMPLATE)

    (qsiprep / "sub-01/anat").mkdir(parents=True)
    values = {"AffineTransform_float_3_3": np.r_[linear.ravel(), shift], "fixed": centre}
    transform = qsiprep / "sub-01/anat/sub-01_from-anat_to-ACPC_mode-image_xfm.mat"
    savemat(transform, values, format="4", oned_as="column")
    mask = read_lesion(Fit(path, part), TEMPLATE).in_run
    assert (mask & ball(SCAN)).sum() > 0.9 * max(mask.sum(), ball(SCAN).sum())

    elsewhere = path.rename(qsiprep / "sub-01/anat" / path.name)
    with pytest.raises(DataError, match="--lesion-space anat"):
        read_lesion(Fit(elsewhere, part_in(qsiprep, "ACPC")), TEMPLATE)


@pytest.mark.slow
def test_a_corrected_mask_leaves_nothing_of_the_old_one(clinic, copy, bids, out, tmp_path):
    copy(clinic)
    assert "The lesion of" in (out / "sub-masked.html").read_text()
    assert len(bids_mcm.load(out / "sub-masked").tracts)
    save(tmp_path / "lesions/masked.nii.gz", CAVITY & (POSITIONS[..., 2] > 12), IN_SCANNER)
    with pytest.raises(DataError, match=r"masked\.nii\.gz has changed"):
        _ = bids_mcm.load(out / "sub-masked").tracts
    assert run(bids, out, "--participant-label", "masked", report=True) == 0
    assert not list(out.glob("sub-masked/dwi/*_tracts.tsv"))
    assert "The lesion of" not in (out / "sub-masked.html").read_text()


@pytest.mark.slow
def test_another_model_has_the_same_registration_also_in_another_folder(clinic, tmp_path):
    options = ("--participant-label", "healthy", *OPTIONS[:2], "--selection", "bic")
    assert run(clinic / "bids", tmp_path, *options, "--max-fascicles", 1) == 0
    ours, theirs = (
        next(out.glob("sub-healthy/dwi/*from-dwi*xfm.nii.gz")) for out in (tmp_path, clinic / "out")
    )
    assert ours.read_bytes() == theirs.read_bytes()
