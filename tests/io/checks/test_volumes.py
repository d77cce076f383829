"""One volume against another: gains and encodings."""

import numpy as np
import pytest

from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import SimulatedTissue, protocol, signal
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.io.checks.encoding import check_encoding
from bids_mcm.io.checks.gains import find_gains
from bids_mcm.io.checks.values import check_order
from tests.datasets import SCHEME, add_run, noisy
from tests.io.checks.reading import AFFINE, BLOCK, HEAD, joined, part_of, read
from tests.support import only, read_map, read_sidecar, run, upright

LOW, HIGH = protocol({1000: 30}, b0_volumes=2), protocol({2000: 40}, b0_volumes=2)
BACKWARDS = part_of(LOW, np.s_[::-1])


def rows(scheme, tissue=BLOCK, sigma=20):
    return noisy(signal(tissue, scheme), sigma).reshape(-1, len(scheme))


def gains_of(series, gains):
    """What the check makes of these series, merged."""
    scheme, factors = joined(*series), np.repeat(gains, [len(each) for each in series])
    return find_gains(rows(scheme) * factors, scheme, np.zeros(len(scheme), int))


@pytest.mark.parametrize(
    ("series", "gains"),
    [
        ((LOW, HIGH), (1, 0.8)),
        ((HIGH, LOW), (1, 4)),
        ((LOW, LOW, HIGH), (1, 1.1, 0.9)),
        ((LOW, LOW, LOW), (1, 0.7, 1)),
        ((BACKWARDS, BACKWARDS), (1, 1.3)),
    ],
)
def test_each_series_is_found(series, gains):
    found = gains_of(series, gains)
    assert (
        found.groups.tolist()
        == np.repeat(range(len(series)), [len(each) for each in series]).tolist()
    )
    assert [each.code for each in found.notices] == ["gains-matched"]


@pytest.mark.parametrize(
    ("series", "gains"),
    [
        (
            (*[part_of(LOW, np.s_[:2])] * 2, part_of(LOW, np.s_[2:]), part_of(HIGH, np.s_[2:])),
            (1, 0.8, 1, 0.8),
        ),
        ((LOW, part_of(LOW, np.s_[2:])), (1, 0.8)),
    ],
    ids=["all b0s first", "no second b0"],
)
def test_series_that_cannot_be_told_apart_get_a_warning_alone(series, gains):
    found = gains_of(series, gains)
    assert not found.groups.any() and [each.code for each in found.notices] == ["gains-differ"]


@pytest.mark.parametrize("shift", [1, -1])
def test_a_shifted_table_is_no_gain(shift):
    values = np.roll(rows(LOW), shift, axis=1)
    assert not find_gains(values, LOW, np.zeros(len(LOW), int)).groups.any()
    assert check_order(values, LOW)


def test_drift_is_no_gain():
    assert gains_of([LOW] * 4, (1, 0.98, 0.96, 0.94)).notices == []


def test_two_gains_give_the_maps_of_one(bids, out):
    scheme = joined(LOW, HIGH)
    data = noisy(signal(BLOCK, scheme), 20)
    data[..., len(LOW) :] *= 0.7
    add_run(bids, data=data, scheme=scheme)
    assert run(bids, out) == 0
    assert np.mean(read_map(out, "count")[5] == 3) > 0.9
    assert np.median(read_map(out, "vf")[1, ..., 0]) == pytest.approx(
        np.median(BLOCK.fractions[1, ..., 0]), abs=0.03
    )
    assert read_sidecar(out)["Input"]["SetsScaledByOwnB0"] == 2


@pytest.mark.parametrize("split", [False, True], ids=["two gains", "b0s apart"])
def test_preprocessing_writes_one_gain(bids, out, split):
    data = HEAD[8:20, 10:22, 10:16]
    if split:
        for source, volumes in (("sub-01_run-1", np.s_[:2]), ("sub-01_run-2", np.s_[2:])):
            add_run(
                bids, source, data[..., volumes], part_of(SCHEME, volumes), AFFINE, MultipartID="a"
            )
    else:
        add_run(
            bids,
            "sub-01",
            np.concatenate([data, 0.7 * data], axis=-1),
            joined(SCHEME, SCHEME),
            AFFINE,
        )
    assert run(bids, out, "--preprocess", "denoise") == 0
    assert upright(only(out, "*desc-preproc_dwi.nii.gz")).mean() == pytest.approx(
        data.mean(), rel=0.01
    )
    assert [each["Code"] for each in read_sidecar(out).get("Findings", [])].count(
        "gains-matched"
    ) == (not split)


def encoded(scheme, shape):
    """Sticks and a ball under b-tensors of this shape: 1 is linear, 0 spherical and -0.5 planar."""
    decay = 1.7e-3 * scheme.bvals
    along = np.square(BLOCK.directions @ scheme.bvecs.T)
    sticks = BLOCK.fractions[..., None] * np.exp(-decay * ((1 - shape) / 3 + shape * along))
    clean = 1000 * (
        (1 - BLOCK.fractions.sum(axis=-1, keepdims=True)) * np.exp(-decay) + sticks.sum(axis=-2)
    )
    return noisy(clean.astype("f4"), 20).reshape(-1, len(scheme))


@pytest.mark.parametrize(("shape", "count"), [(0, 30), (-0.5, 30), (0, 6), (-0.5, 10)])
def test_repeats_with_another_encoding(shape, count):
    scheme = joined(LOW, part_of(LOW, np.s_[2 : 2 + count]))
    (found,) = check_encoding(
        encoded(scheme, np.where(np.arange(len(scheme)) < len(LOW), 1, shape)), scheme
    )
    assert found.code == "repeats-disagree" and "encoding" in found.text
    assert f"(32 to {31 + count}, " in found.text


@pytest.mark.parametrize("shape", [0, -0.5])
def test_a_shell_with_another_encoding(shape):
    scheme = joined(LOW, HIGH)
    (found,) = check_encoding(encoded(scheme, np.where(scheme.bvals < 1500, 1, shape)), scheme)
    assert found.code == "volumes-disagree" and "(34 to 73, " in found.text


@pytest.mark.parametrize("sigma", [5, 40, 150])
@pytest.mark.parametrize("tissue", ["mixed", "isotropic", "one bundle"])
def test_quiet_on_linear_repeats(rng, tissue, sigma):
    made = (
        phantom((20, 15), rng, classes=((int(tissue != "isotropic"), 0),))
        if tissue != "mixed"
        else BLOCK
    )
    if tissue == "one bundle":
        made = SimulatedTissue(
            made.directions[:1, :1, :1] + 0 * made.directions,
            made.fractions,
            made.grey,
            made.fluid,
            made.s0,
        )
    scheme = joined(LOW, HIGH, LOW, protocol({5000: 30}))
    values, groups = rows(scheme, made, sigma), np.zeros(len(scheme), int)
    assert check_encoding(values, scheme) + check_order(values, scheme) == []
    assert find_gains(values, scheme, groups).notices == []


@pytest.mark.parametrize("relabelled", [[0, 1], [1]], ids=["every b0", "one b0"])
def test_a_b0_with_a_b_value_and_a_vector(bids, relabelled):
    bvals, bvecs, data = SCHEME.bvals.copy(), SCHEME.bvecs.copy(), HEAD.copy()
    bvals[relabelled], bvecs[relabelled] = 1000, (1, 0, 0)
    data[..., 1] *= 0.99
    add_run(bids, data=data, scheme=Scheme(bvals, bvecs), affine=AFFINE)
    assert "1 (counting from 0) are far brighter" in read(bids)[1]["bright-volumes"]
