"""Template space: a made-up template, QSIPrep's transform and our own registration."""

import json
import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor, wait

import h5py
import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from nitransforms.io.itk import ITKDisplacementsField
from scipy import ndimage

from bids_mcm.demo.dataset import write_description
from bids_mcm.demo.head import head
from bids_mcm.demo.phantom import angular_errors
from bids_mcm.io.atomic import locked
from bids_mcm.io.templates import load_template
from bids_mcm.io.transforms import map_points
from bids_mcm.io.validator import find_validator, validator_errors
from bids_mcm.spatial.registration import Volume
from bids_mcm.spatial.to_template import RegisteredHead
from bids_mcm.utils.errors import DataError, MissingInputError
from tests.datasets import contents, edit_table, save
from tests.spatial.images import register_nonlinear
from tests.studies import (
    SHORT_SCHEME,
    about,
    fit,
    group,
    motion,
    moved_head,
    rates,
    scan,
    significant,
    statmap,
    table,
    upright_grid,
    was_tested,
)
from tests.support import only, read_map, read_sidecar, run, unit_peaks, upright

SHAPE, AFFINE = upright_grid(4.0)
TRUTH, NODES = head(SHAPE, AFFINE), apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
BRAIN = TRUTH.s0 > 0
T1 = ((100 - 30 * TRUTH.grey - 80 * TRUTH.fluid) * BRAIN).astype(np.float32)
TOY = ("--output-spaces", "Toy")
RUN_SHAPE, RUN_AFFINE = upright_grid(6.0)
LPS = np.diag([-1.0, -1, 1, 1])
# From the template to the runs, in RAS: a displacement, then an affine.
LINEAR, DISPLACEMENT = motion((4, -3, 10), (2, -3, 1), 0.92), motion((0, 0, -5), (-5, 4, 3))
TO_RUN = LINEAR @ DISPLACEMENT


def write_template(home, name="Toy", t1=T1, affine=AFFINE):
    save(home / f"tpl-{name}/tpl-{name}_res-01_T1w.nii.gz", t1, affine, axes="LAS")
    save(home / f"tpl-{name}/tpl-{name}_res-01_desc-brain_mask.nii.gz", t1 > 0, affine, axes="LAS")


def write_composite(path, linear=LINEAR, displacement=DISPLACEMENT, shape=SHAPE, affine=AFFINE):
    """As ANTs writes it: in LPS, with the affine about a centre, x varying fastest, and the last
    applied first.
    """
    matrix, centre, grid = LPS @ linear @ LPS, np.array([7.0, -20, 11]), LPS @ affine
    nodes = apply_affine(grid, np.moveaxis(np.indices(shape), 0, -1))
    field, spacing = (
        apply_affine(LPS @ displacement @ LPS, nodes) - nodes,
        np.linalg.norm(grid[:3, :3], axis=0),
    )
    members = {
        "CompositeTransform": (),
        "AffineTransform": (
            [*matrix[:3, :3].ravel(), *apply_affine(matrix, centre) - centre],
            centre,
        ),
        "DisplacementFieldTransform": (
            field.transpose(2, 1, 0, 3).ravel(),
            [*shape, *grid[:3, 3], *spacing, *(grid[:3, :3] / spacing).ravel()],
        ),
    }
    path.parent.mkdir(parents=True, exist_ok=True)
    with h5py.File(path, "w") as file:
        for number, (kind, values) in enumerate(members.items()):
            member = file.create_group(f"TransformGroup/{number}")
            member["TransformType"] = [f"{kind}_double_3_3".encode()]
            member.update(
                zip(("TransformParameters", "TransformFixedParameters"), values, strict=False)
            )
    return path


def saved_points(out):
    """Where the kept transform, read as ITK's, takes the template's voxels."""
    return (
        NODES
        + ITKDisplacementsField.from_image(
            nib.load(only(out, "*_from-dwi_*_xfm.nii.gz"))
        ).get_fdata()
    )


@pytest.fixture(scope="module", autouse=True)
def home(tmp_path_factory):
    write_template(folder := tmp_path_factory.mktemp("home"))
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(folder))
        yield folder


def add_qsiprep(bids, label, space="ACPC", linear=LINEAR):
    """The segmentation calls only the right half of the white matter so."""
    write_description(bids, DatasetType="derivative", GeneratedBy=[{"Name": "qsiprep"}])
    tissue, stem = moved_head(RUN_SHAPE, RUN_AFFINE, TO_RUN), bids / f"sub-{label}/anat/sub-{label}"
    image = scan(
        bids,
        f"sub-{label}_space-{space}_desc-preproc",
        tissue,
        RUN_AFFINE,
        SHORT_SCHEME,
        axes="LPS",
    )
    edit_table(image, ".bvec", lambda table: table * [-1, 1, 1])  # QSIPrep writes plain voxel axes
    fine, right = moved_head(SHAPE, AFFINE, TO_RUN), NODES[..., 0] > 0
    labels = np.select([(fine.count > 0) & right, fine.fluid > 0, True], [3, 1, 2]) * (fine.s0 > 0)
    name = "_space-ACPC_dseg.nii.gz" if space == "ACPC" else "_dseg.nii.gz"
    save(stem.with_name(stem.name + name), labels.astype(np.uint8), AFFINE, axes="LPS")
    save(stem.with_name(f"{stem.name}_space-Toy_dseg.nii.gz"), BRAIN, AFFINE)
    write_composite(stem.with_name(f"{stem.name}_from-{space}_to-Toy_mode-image_xfm.h5"), linear)
    write_composite(
        stem.with_name(f"{stem.name}_from-Toy_to-{space}_mode-image_xfm.h5"), np.linalg.inv(linear)
    )


@pytest.fixture(scope="module")
def qsiprep(tmp_path_factory, home):
    """Three good participants, one of them with the old names, and one whose transform and
    registration fail.
    """
    root = tmp_path_factory.mktemp("qsiprep")
    add_qsiprep(root / "bids", "01")
    add_qsiprep(root / "bids", "02")
    add_qsiprep(root / "bids", "03", space="T1w")
    add_qsiprep(root / "bids", "04", linear=motion(shift=(30, 0, 0)) @ LINEAR)
    fit(root / "bids", root / "out")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(RegisteredHead, "in_scan", lambda self, points: points + 20)
        assert group(root / "bids", root / "out", *TOY) == 0
    return root


def test_a_composite_maps_the_templates_points_to_the_run(tmp_path):
    points = map_points(write_composite(tmp_path / "xfm.h5"), NODES)
    np.testing.assert_allclose(points, apply_affine(TO_RUN, NODES), atol=1e-3)


@pytest.mark.parametrize("turn", [0, 20], ids=["straight", "oblique"])
def test_a_field_on_another_grid_than_the_templates(tmp_path, turn):
    shape, affine = upright_grid(5.0)
    path = write_composite(
        tmp_path / "xfm.h5", shape=shape, affine=motion((0, 0, turn)) @ LPS @ affine
    )
    inner = NODES[np.linalg.norm(NODES, axis=-1) < 40]
    np.testing.assert_allclose(map_points(path, inner), apply_affine(TO_RUN, inner), atol=0.05)


@pytest.mark.parametrize("first", [0, 10])
def test_outside_a_cropped_field_only_the_affine_applies(tmp_path, first):
    shape, affine = (SHAPE[0] - 10, *SHAPE[1:]), AFFINE @ motion(shift=(first, 0, 0))
    expected = apply_affine(LINEAR, NODES)
    expected[first : first + shape[0]] = apply_affine(TO_RUN, NODES[first : first + shape[0]])
    points = map_points(write_composite(tmp_path / "xfm.h5", shape=shape, affine=affine), NODES)
    np.testing.assert_allclose(points, expected, atol=1e-3)


def test_a_damaged_transform_is_named(tmp_path):
    path = write_composite(tmp_path / "xfm.h5")
    path.write_bytes(path.read_bytes()[:5000])
    with pytest.raises(DataError, match=r"xfm\.h5 cannot be read"):
        map_points(path, NODES)


@pytest.mark.parametrize("label", ["01", "03"])
def test_qsipreps_transform_carries_the_weights(qsiprep, label):
    folder, expected = qsiprep / f"out/sub-{label}", apply_affine(TO_RUN, NODES)
    np.testing.assert_allclose(saved_points(folder), expected, atol=0.01)
    ours, own = (
        read_map(folder, "weights", f"sub-{label}_space-{space}") for space in ("Toy", "[AT][C1]*")
    )
    places = apply_affine(np.linalg.inv(RUN_AFFINE), saved_points(folder)[TRUTH.count > 0]).T
    np.testing.assert_allclose(
        ours[TRUTH.count > 0, 3], ndimage.map_coordinates(own[..., 3], places, order=1), atol=1e-4
    )
    np.testing.assert_allclose(
        ours.sum(axis=-1), upright(only(folder, "*space-Toy_desc-fit_mask.nii.gz")), atol=1e-4
    )
    assert not list(folder.rglob("*space-Toy*peaks*"))


def test_the_cohort_is_tested_in_qsipreps_white_matter(qsiprep):
    tested = was_tested(qsiprep / "out/group")
    expected = (TRUTH.count > 0) & (apply_affine(TO_RUN, NODES)[..., 0] > 0)
    assert 2 * (tested & expected).sum() / (tested.sum() + expected.sum()) > 0.85
    found = significant(qsiprep / "out/group", "w3")
    assert rates(found, (TRUTH.count == 3) & expected)[1] > 0.5
    assert not (found & ~ndimage.binary_dilation(TRUTH.count == 3, np.ones((3, 3, 3)))).any()


def test_the_cohorts_fascicles_lie_along_the_templates_bundles(qsiprep):
    """The runs are turned by 7° from the template."""
    peaks, inner = (
        upright(only(qsiprep / "out/group", "*param-peaks_dwimap.nii.gz")),
        TRUTH.count == 1,
    )
    assert np.nanmedian(angular_errors(unit_peaks(peaks), TRUTH.directions)[inner]) < 2.5
    errors = [row["cohort_error"] for row in table(qsiprep / "out/group", "*_runs.tsv")]
    assert all(0.01 < float(error) < 0.04 for error in errors[:3]) and errors[3] == "n/a"


@pytest.mark.slow
def test_a_failed_registration_is_flagged_and_left_out(qsiprep):
    rows = table(qsiprep / "out/group", "*_runs.tsv")
    assert ["registration" in row["outlier"] for row in rows] == [False, False, False, True]
    assert [float(row["dice"]) > 0.9 for row in rows] == [True, True, True, False]
    assert about(qsiprep / "out/group")["Test"]["Participants"] == ["sub-01", "sub-02", "sub-03"]
    assert not list((qsiprep / "out/sub-04").rglob("*space-Toy*"))


@pytest.mark.parametrize(
    "fault",
    [motion(scale=1.3), pytest.param(motion(shift=(30, 0, 0)), marks=pytest.mark.slow)],
    ids=["infant", "off"],
)
def test_a_transform_that_fails_its_check_gives_way_to_our_own(bids, out, capsys, fault):
    add_qsiprep(bids, "01", linear=fault @ LINEAR)
    assert run(bids, out, "--nprocs", 1, *TOY, report=True) == 0
    errors = np.linalg.norm(saved_points(out) - apply_affine(TO_RUN, NODES), axis=-1)
    assert np.median(errors[TRUTH.count > 0]) < 3
    (found,) = read_sidecar(out, source="sub-01_space-Toy")["Registration"]["Findings"]
    assert found["Code"] == "transform-replaced"
    for text in (capsys.readouterr().err, (out / "sub-01.html").read_text()):
        assert "to-Toy_mode-image_xfm.h5 does not bring" in text


@pytest.mark.slow
def test_a_failure_in_the_first_of_two_spaces_stays_flagged(qsiprep, copy, bids, out, home):
    copy(qsiprep)
    write_template(home, "Other")
    write_composite(bids / "sub-04/anat/sub-04_from-ACPC_to-Other_mode-image_xfm.h5")
    write_composite(bids / "sub-01/anat/sub-01_from-ACPC_to-Other_mode-image_xfm.h5")
    assert group(bids, out, *TOY, "Other", "--participant-label", "01", "04") == 0
    assert "registration" in table(out / "group", "*_runs.tsv")[1]["outlier"]


@pytest.mark.slow
def test_a_corrected_transform_is_used_and_the_others_are_kept(qsiprep, copy, bids, out):
    copy(qsiprep)
    write_composite(only(bids / "sub-04", "*to-Toy*"))
    before = only(out / "sub-01", "*_from-dwi_*_xfm.nii.gz").stat().st_mtime_ns
    assert group(bids, out, *TOY) == 0
    assert len(about(out / "group")["Test"]["Participants"]) == 4
    assert only(out / "sub-01", "*_from-dwi_*_xfm.nii.gz").stat().st_mtime_ns == before


@pytest.mark.slow
def test_a_mask_in_the_templates_space(qsiprep, copy, bids, out, tmp_path):
    copy(qsiprep)
    assert (
        group(
            bids,
            out,
            *TOY,
            "--mask",
            save(tmp_path / "mask.nii", TRUTH.count == 2, AFFINE, axes="LPS"),
        )
        == 0
    )
    assert np.array_equal(was_tested(out / "group"), TRUTH.count == 2)


@pytest.mark.slow
def test_one_mask_for_all_on_a_grid_of_unknown_space_is_refused(
    qsiprep, copy, bids, out, tmp_path, capsys
):
    copy(qsiprep)
    shape, affine = upright_grid(3.0)
    mask = save(tmp_path / "mask.nii", head(shape, affine).count == 2, affine)
    assert group(bids, out, *TOY, "--mask", mask) == 65
    assert "space-Toy" in capsys.readouterr().err
    assert group(bids, out, *TOY, "--mask", mask.rename(tmp_path / "space-Toy_mask.nii")) == 0
    assert np.mean((was_tested(out / "group"))[TRUTH.count == 2]) > 0.85


@pytest.mark.slow
@pytest.mark.skipif(not find_validator(), reason="the BIDS validator is not installed")
def test_the_validator_finds_no_error(qsiprep):
    assert validator_errors(find_validator(), qsiprep / "out") == []


def test_our_own_registration_recovers_a_known_transform(bids, out):
    far = motion(shift=(40, -60, 90))  # scanners put the origin anywhere
    scan(bids, "sub-01", moved_head(RUN_SHAPE, RUN_AFFINE, TO_RUN), far @ RUN_AFFINE, SHORT_SCHEME)
    fit(bids, out, *TOY)
    errors = np.linalg.norm(saved_points(out) - apply_affine(far @ TO_RUN, NODES), axis=-1)
    # Inside its uniform bundles the head has no landmark finer than the run's 6 mm voxels. It moved
    # by up to 13 mm.
    assert np.median(errors[TRUTH.count > 0]) < 3
    assert errors[TRUTH.count > 0].max() < 6
    assert read_sidecar(out, source="sub-01_space-Toy")["Registration"]["Dice"] > 0.9


def test_the_nonlinear_stage_recovers_a_bend_that_no_affine_can(rng):
    texture = ndimage.gaussian_filter(rng.normal(size=SHAPE), 1.2)
    moving, true = (
        T1 * (1 + 0.15 * texture / texture.std()),
        NODES + 4 * np.sin(NODES[..., [1, 2, 0]] / 15),
    )
    places = np.moveaxis(apply_affine(np.linalg.inv(AFFINE), true), -1, 0)
    points = register_nonlinear(
        Volume(ndimage.map_coordinates(moving, places, order=1), AFFINE),
        Volume(moving, AFFINE),
        NODES,
    )
    # The best affine leaves 3 mm.
    assert np.median(np.linalg.norm(points - true, axis=-1)[TRUTH.count > 0]) < 1.5


def test_a_run_in_the_templates_space_keeps_its_own_maps(bids, out):
    write_description(bids, DatasetType="derivative")
    scan(
        bids, "sub-01_space-Toy_desc-preproc", head(RUN_SHAPE, RUN_AFFINE), RUN_AFFINE, SHORT_SCHEME
    )
    fit(bids, out)
    before = contents(out, "*.nii.gz")
    assert group(bids, out, *TOY, "--bootstrap", 0) == 0
    after = contents(out, "*.nii.gz")
    assert [path.name for path in before if after[path] != before[path]] == []
    assert statmap(out / "group", "w3", "effect")[TRUTH.count == 3].mean() > 0.5


def test_without_a_template_or_network_the_rest_is_finished(bids, out, capsys):
    for label in ("01", "02"):
        scan(bids, f"sub-{label}")
    assert run(bids, out, "--bootstrap", 5, "--output-spaces", "MNI152NLin2009cAsym") == 66
    capsys.readouterr()
    assert group(bids, out) == 66
    messages = capsys.readouterr().err
    assert all(
        part in messages
        for part in ("TEMPLATEFLOW_HOME", "python -m bids_mcm.io.templates", "--aligned")
    )
    assert (
        len(list(out.glob("sub-*/dwi/*w3_stat-q_statmap.nii.gz")))
        == len(table(out, "*_runs.tsv"))
        == 2
    )


def test_a_fine_template_is_taken_at_2_mm_in_the_same_place(home):
    t1, affine = np.zeros((21, 25, 23), np.float32), motion(shift=(-10, -14, -8))
    t1[4:9, 6:15, 10:17] = 50
    write_template(home, "Fine", t1, affine)
    template = load_template("Fine")
    assert template.grid.spacing.tolist() == [2, 2, 2]
    for image in (template.t1, template.mask):
        np.testing.assert_allclose(
            apply_affine(template.grid.affine, ndimage.center_of_mass(image)), [-4, -4, 5], 1e-5
        )


def test_a_coarser_template_fetched_later_changes_nothing(home):
    write_template(home, "Both")
    before = load_template("Both").grid
    for ending in ("desc-brain_T1w", "desc-brain_mask"):
        nib.save(
            nib.Nifti1Image(T1[::2, ::2, ::2], AFFINE),
            home / f"tpl-Both/tpl-Both_res-02_{ending}.nii.gz",
        )
    assert load_template("Both").grid.matches(before)


def test_another_jobs_download_is_waited_for(home):
    write_template(home, "Late")
    whole = (path := home / "tpl-Late/tpl-Late_res-01_T1w.nii.gz").read_bytes()
    with ThreadPoolExecutor(1) as pool, locked(home / ".bids_mcm.lock"):
        path.write_bytes(whole[:500])
        reader = pool.submit(load_template, "Late")
        wait([reader], timeout=0.5)
        path.write_bytes(whole)
    assert reader.result().grid.shape == SHAPE


@pytest.mark.parametrize(("size", "message"), [(0, "fetching it failed"), (500, "Remove it")])
def test_a_stub_or_a_broken_download_is_no_template(home, size, message):
    write_template(home, "Cut")
    os.truncate(home / "tpl-Cut/tpl-Cut_res-01_T1w.nii.gz", size)
    with pytest.raises(MissingInputError, match=message):
        load_template("Cut")


FETCH = """
import json, pathlib, socket, sys, types
import requests

def get(url, **options):
    name = "tpl-Toy_res-01_" + url.split("_", 1)[1].removeprefix("res-01_")
    content = pathlib.Path(sys.argv[1], name).read_bytes()
    return types.SimpleNamespace(status_code=200, headers={}, iter_content=lambda size: [content])

requests.get, socket.socket.connect, socket.getaddrinfo = get, None, None
from bids_mcm.io.templates import load_template
print(json.dumps(load_template(sys.argv[2]).grid.shape))
"""


@pytest.mark.slow
@pytest.mark.parametrize("name", ["MNI152NLin2009cAsym", "MNI305"])
def test_the_first_download_into_an_empty_folder(home, tmp_path, name):
    """TemplateFlow's own client against a mock server; in another process, as it reads its folder
    on import.
    """
    variables = os.environ | {
        "TEMPLATEFLOW_HOME": str(tmp_path / "new"),
        "TEMPLATEFLOW_USE_DATALAD": "0",
    }
    command = [sys.executable, "-c", FETCH, home / "tpl-Toy", name]
    done = subprocess.run(command, env=variables, capture_output=True, text=True, check=False)
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout) == list(SHAPE)
