"""A real head, made ill or badly scanned: the warp stays or follows, and the cause is named."""

from dataclasses import dataclass

import numpy as np
import pytest
from nibabel.affines import apply_affine
from scipy import ndimage

from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.tensors import low_b_tensors
from bids_mcm.io.bundles import read_bundles
from bids_mcm.io.checks.anatomy import check_anatomy
from bids_mcm.io.checks.ghost import check_ghost
from bids_mcm.io.images import open_image
from bids_mcm.io.templates import load_template
from bids_mcm.preprocess.masks import brain_mask
from bids_mcm.spatial.assessment import Assessment
from bids_mcm.spatial.head import HeadImages
from bids_mcm.spatial.registration import Volume, world_points
from bids_mcm.spatial.target import RegistrationTarget
from bids_mcm.spatial.to_template import DrawnLesion, register
from bids_mcm.tracts.lesions import fluid_by_signal
from bids_mcm.utils.compute.runner import Runner


@dataclass
class Scan:
    """`offsets` are each voxel's mm to the right, the front and the top of the brain's middle."""

    signal: np.ndarray
    scheme: Scheme
    affine: np.ndarray
    mask: np.ndarray
    offsets: np.ndarray

    def ball(self, centre, radius):
        return self.mask & (np.linalg.norm(self.offsets - centre, axis=-1) < radius)

    def mixed(self, region, share, diffusivity):
        level = np.quantile(self.signal[self.mask, 0], 0.95)
        water = level * np.exp(-diffusivity * self.scheme.bvals, dtype="f4")
        signal = self.signal.copy()
        signal[region] += share * (water - signal[region])
        return signal

    def means(self, signal):
        return signal[..., self.scheme.is_b0].mean(-1), signal[..., ~self.scheme.is_b0].mean(-1)


@pytest.fixture(scope="module")
def scan(real_data):
    stem = real_data / "tractseg/sub-01/dwi/sub-01_dwi"
    image = open_image(stem.with_suffix(".nii.gz"))
    vectors = np.loadtxt(stem.with_suffix(".bvec")).T @ image.grid.to_world("fsl").T
    signal, affine = image.read(), image.grid.affine
    found = Scan(signal, Scheme(np.loadtxt(stem.with_suffix(".bval")), vectors), affine, None, None)
    found.mask = brain_mask(*found.means(signal), image.grid.spacing) & signal.any(axis=-1)
    points = world_points(image.grid.shape, affine)
    found.offsets = points - points[found.mask].mean(axis=0)
    return found


@pytest.fixture(scope="module")
def target(real_data):
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("TEMPLATEFLOW_HOME", str(real_data / "templateflow"))
        patch.setenv("BIDS_MCM_ATLASES", str(real_data / "tracts"))
        template = load_template("MNI152NLin2009cAsym", download=False)
        bundles = read_bundles("hcp1065").values()
    plain = RegistrationTarget.of(template.t1, template.mask, template.grid.affine)
    return plain.with_atlas((each.points, each.tangents) for each in bundles)


def registered(scan, target, signal, mask=None, affine=None):
    """Where the white matter lands, the codes of the warnings, and the assessment."""
    mask = scan.mask if mask is None else mask
    affine = scan.affine if affine is None else affine
    elements = low_b_tensors(Voxels(signal[mask], scan.scheme, mask), Runner())["elements"]
    result = register(HeadImages.of(elements.astype("f4"), mask, affine), target, DrawnLesion())
    assessment = Assessment(result)
    out_of_view = assessment.out_of_view(Volume(mask, affine))
    notices = check_anatomy(assessment, out_of_view, assessment.cavity.sum(), 0)
    return result.in_scan(target.points[target.white]), {n.code for n in notices}, assessment


@pytest.fixture(scope="module")
def intact(scan, target):
    points, codes, assessment = registered(scan, target, scan.signal)
    assert not codes and not assessment.doubtful.any()
    return points


def errors_in(region, scan, found, true):
    inside = Volume(region, scan.affine).at(true) > 0.5
    return np.linalg.norm(found - true, axis=1)[inside]


@pytest.mark.slow
def test_oedema_moves_nothing_and_is_named(scan, target, intact):
    oedema = scan.ball((28, 0, 25), 22)
    points, codes, _ = registered(scan, target, scan.mixed(oedema, 0.3, 3e-3))
    assert codes == {"wet-white-matter"}
    assert np.quantile(errors_in(oedema, scan, points, intact), 0.9) < 2


@pytest.mark.slow
def test_a_cavity_that_opens_into_a_ventricle_is_found_whole(scan, target, intact):
    cavity = scan.ball((-28, 10, 15), 18)
    points, codes, assessment = registered(scan, target, scan.mixed(cavity, 1, 3e-3))
    assert codes == {"cavity"}
    assert np.median(errors_in(cavity, scan, points, intact)) < 2.5  # one voxel
    found = assessment.registered.aligned.in_scan(assessment.cavity, cavity, scan.affine)
    assert found.sum() > 0.85 * cavity.sum()


@pytest.mark.slow
def test_half_a_brain_stays_in_its_half(scan, target, intact):
    gone = scan.mask & (scan.offsets[..., 0] > 2) & (scan.offsets[..., 2] > -22)
    points, _, assessment = registered(scan, target, scan.signal, scan.mask & ~gone)
    assert np.median(errors_in(scan.mask & ~gone, scan, points, intact)) < 1.5
    aligned = assessment.registered.aligned
    assert aligned.in_scan(aligned.missing, gone, scan.affine).sum() > 0.9 * gone.sum()
    for signal, share in ((scan.mixed(gone, 1, 3e-3), 1), (scan.signal, 0)):
        is_fluid = fluid_by_signal(*scan.means(signal), scan.mask & ~gone)
        assert is_fluid[gone].mean() == pytest.approx(share, abs=0.2)


@pytest.mark.slow
@pytest.mark.parametrize(("side", "kept"), [("top", np.s_[0:-7]), ("bottom", np.s_[18:])])
def test_the_share_beyond_the_field_of_view_is_true(scan, target, intact, side, kept):
    slices = np.flatnonzero(scan.mask.any(axis=(0, 1)))[kept]
    affine = scan.affine.copy()
    affine[:3, 3] = apply_affine(affine, [0, 0, slices[0]])
    slab = Volume(scan.mask[:, :, slices], affine)
    points, codes, assessment = registered(
        scan, target, scan.signal[:, :, slices], slab.data, affine
    )
    assert codes == {"field-of-view"}
    shares = assessment.out_of_view(slab)
    assert max(shares, key=shares.get) == side
    assert slab.in_view(points).mean() == pytest.approx(slab.in_view(intact).mean(), abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("centre", "radius", "diffusivity", "code"),
    [((40, 5, 15), 21, 1e-3, "mass-effect"), ((0, 5, 12), 25, 3e-3, "large-ventricles")],
)
def test_pushed_tissue_is_followed(scan, target, intact, centre, radius, diffusivity, code):
    """A ball is inserted, and pushes the tissue outwards, less and less towards the skull."""
    away = scan.offsets - centre
    distance = np.maximum(np.linalg.norm(away, axis=-1, keepdims=True), 1e-6)
    depth = ndimage.distance_transform_edt(scan.mask, 2.5)[..., None]
    shift = (np.cbrt(np.maximum(distance**3 - radius**3, 0)) - distance) * np.minimum(depth / 15, 1)
    sources = world_points(scan.mask.shape, scan.affine) + shift * away / distance
    voxels = np.rint(apply_affine(np.linalg.inv(scan.affine), sources)).astype(int)
    signal = scan.signal[tuple(np.moveaxis(voxels, -1, 0))]
    inserted = scan.ball(centre, radius)
    signal[inserted] = scan.mixed(inserted, 1, diffusivity)[inserted]
    points, codes, assessment = registered(scan, target, signal, scan.mask & signal.any(axis=-1))

    def errors(landed):
        origins = [Volume(sources[..., k], scan.affine).at(landed) for k in range(3)]
        return np.linalg.norm(np.column_stack(origins) - intact, axis=1)

    assert np.median(errors(points)[errors(intact) > 3]) < 1.5
    assert code in codes and "cavity" not in codes
    assert assessment.pushed.any() == (code == "mass-effect")


@pytest.mark.slow
def test_the_mask_survives_a_coil_that_is_four_times_as_bright_at_the_cortex(scan):
    upwards = np.maximum(scan.offsets, [-np.inf, -np.inf, 0])  # The coil is open below.
    gain = 1 + 3 * np.minimum(np.square(upwards / [70, 85, 65]).sum(axis=-1), 1.3)
    b0, weighted = scan.means(scan.signal)
    mask = brain_mask(b0 * gain, weighted * gain, np.full(3, 2.5))
    assert mask[ndimage.binary_erosion(scan.mask)].mean() > 0.995
    assert mask.sum() < 1.05 * scan.mask.sum()


@pytest.mark.parametrize("axis", [0, 1])
def test_a_ghost_is_named_with_its_strength(scan, axis):
    b0 = scan.means(scan.signal)[0]
    assert not check_ghost(b0, scan.mask, 2)
    [found] = check_ghost(b0 + 0.12 * np.roll(b0, b0.shape[axis] // 2, axis), scan.mask, 2)
    assert any(f"ghost with {percent}%" in found.text for percent in (11, 12, 13, 14))
