"""The models beside ball-and-stick: signals against independent float64 forms, slopes, fits and
outputs.
"""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, optimize
from scipy.spatial.transform import Rotation

import bids_mcm
from bids_mcm import Scheme
from bids_mcm.core.arguments import Floats2, Ints1
from bids_mcm.core.compiler import kernel
from bids_mcm.core.lanes import WIDTH, as_rows
from bids_mcm.core.mixture import Mixture, Observations, Term
from bids_mcm.core.projection import complete_normal_equations, project
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from bids_mcm.fitting.acquisition.scheme import wave_vectors
from bids_mcm.fitting.models.candidates import Candidates, SearchOptions, fit_candidates
from bids_mcm.fitting.models.identify import FAMILIES
from bids_mcm.fitting.models.model import Candidate
from bids_mcm.fitting.models.multi_tensor import tensors
from bids_mcm.fitting.selection.decide import combine
from bids_mcm.fitting.selection.judge import CandidateScores
from bids_mcm.fitting.selection.plan import Plan
from bids_mcm.utils.settings import FitSettings
from tests.datasets import TRUTH, add_run, finish, start
from tests.io.test_exports import assert_true_directions, read_anima
from tests.oracle import COMPARTMENTS, central_differences
from tests.support import only, read_map, read_sidecar, run, unit_peaks

SCHEME = protocol({1000: 30, 2000: 30, 3000: 30}, b0_volumes=3)
# As scanners write them: shells interleaved, and b-values that differ a little.
UNEVEN = Scheme(
    np.tile([5, 995, 2990, 1005, 2010, 3000, 1995, 6000], 5), protocol({1: 40}).bvecs[1:]
)
MODELS = {
    "ballcylinders": "ball-cylinders",
    "multitensor": "multi-tensor",
    "watson": "watson",
    "ddi": "ddi",
}
SYMMETRIC = [[0, 5, 4], [5, 1, 3], [4, 3, 2]]


def random_candidate(model, count, voxels, rng, margin=0.02):
    def draw(scalar, *shape):
        return scalar.lower + (scalar.upper - scalar.lower) * rng.uniform(
            margin, 1 - margin, (voxels, *shape)
        )

    axes = Rotation.random(voxels, random_state=rng).as_matrix()[:, :count]
    shares = rng.dirichlet([4] * len(model.isotropic) + [20] * count, voxels)
    shared, own = (
        {n: draw(s) for n, s in model.shared.items()},
        {n: draw(s, count) for n, s in model.own.items()},
    )
    return Candidate(
        *np.split(shares, [len(model.isotropic)], axis=1),
        axes * np.sign(axes[..., 2:]),
        shared,
        own,
    )


@pytest.mark.parametrize("warped", [False, True])
@pytest.mark.parametrize("label", MODELS)
def test_signal_and_slopes_match_an_independent_form(rng, label, warped):
    model = FAMILIES[label](True, "auto").bounded("axial", 0.5, 3.0)
    if label == "ballcylinders":
        model = model.bounded("radial", 0.0, 0.8)
    mixture = Mixture(
        (Term(model.fascicle, model.fascicle_scalars, 0),),
        dict.fromkeys(model.fascicle_scalars, (0, 9)),
    )
    drawn = random_candidate(model, 1, 18, rng)
    solutions = np.column_stack(
        [drawn.amplitudes, *(drawn.own[n] for n in model.fascicle_scalars), drawn.axes[:, 0]]
    )
    warps = np.eye(3) + rng.normal(0, 0.04, (18, 3, 3)) if warped else None
    points = wave_vectors(UNEVEN)
    signals, slopes = (
        mixture.predict(points, solutions, warps),
        mixture.jacobian(points, solutions, warps),
    )
    # The Watson series ends at order 16, which shows at b = 6000 with d near 3.
    tolerance = np.where(
        (label == "watson") & (UNEVEN.bvals > 2500), 4e-3, 3e-4 if label == "watson" else 2e-5
    )
    for k, x in enumerate(solutions):
        q = points @ warps[k].T if warped else points

        def plain(x, q=q):
            return x[0] * COMPARTMENTS[model.fascicle.__name__](q, x[-3:], *x[1:-3])

        assert (np.abs(signals[k] - plain(x)) < tolerance).all()
        assert (np.abs(slopes[k] - central_differences(plain, x)) < 60 * tolerance).all()


def test_a_mixture_that_turns_negative_is_measured_as_its_magnitude(rng):
    mixture, points = FAMILIES["ddi"](True, "auto").mixture(1), wave_vectors(UNEVEN)
    x = np.array([0, 0, 0.01, 0.99, 2.5, 0.1, 0.85, 0.6, 0, 0.8])

    def plain(x):
        water = np.exp(-np.outer(UNEVEN.bvals / 1000, [1, 3, 0])) @ x[:3]
        return water + x[3] * COMPARTMENTS["ddi"](points, x[7:], *x[4:7])

    assert plain(x).min() < -0.05
    np.testing.assert_allclose(mixture.predict(points, x[None])[0], np.abs(plain(x)), atol=2e-5)
    np.testing.assert_allclose(
        mixture.jacobian(points, x[None])[0],
        central_differences(lambda x: np.abs(plain(x)), x),
        atol=1e-3,
    )


@pytest.mark.parametrize("count", [1, 2])
@pytest.mark.parametrize("label", MODELS)
def test_noise_free_signals_give_back_their_parameters(rng, label, count):
    model, points = FAMILIES[label](True, "auto"), wave_vectors(SCHEME)
    true = random_candidate(model, count, 32, rng, margin=0.25)
    measured = model.mixture(count).predict(points, model.pack(true))
    fit = fit_candidates(
        model, Observations(points, measured), count, SearchOptions(4, 300, 1e-4)
    ).members[count]
    order = (
        np.arange(32)[:, None],
        np.abs(np.einsum("vik,vjk->vij", true.axes, fit.axes)).argmax(axis=2),
    )
    assert np.quantile(angular_errors(fit.axes, true.axes), 0.9) < 0.1
    assert np.quantile(np.abs(fit.amplitudes[order] - true.amplitudes), 0.9) < 0.01
    found, wanted = (
        {"tensor": tensors(each)} if label == "multitensor" else each.own for each in (fit, true)
    )
    for name in found:
        assert np.quantile(np.abs(found[name][order] - wanted[name]), 0.9) < 0.02, name


@kernel
def _projection(normal: Floats2, terms: int, owners: Ints1, amplitudes: Floats2) -> None:
    if len(owners):
        complete_normal_equations(as_rows(normal), terms, owners, as_rows(amplitudes))
    else:
        project(as_rows(normal), terms, as_rows(amplitudes))


def in_lanes(columns, amplitudes):
    gram = (columns.T @ columns)[np.tril_indices(columns.shape[1])]
    return (
        np.repeat(values[:, None], WIDTH, axis=1).astype(np.float32)
        for values in (gram, amplitudes)
    )


@given(st.integers(0, 2**32), st.integers(1, 7))
def test_projected_amplitudes_match_scipys_nnls(seed, terms):
    rng = np.random.default_rng(seed)
    basis, measured, first = (
        rng.normal(0.5, 1, (20, terms)),
        rng.normal(0.5, 1, 20),
        rng.normal(size=terms).clip(0),
    )
    normal, amplitudes = in_lanes(np.column_stack([basis, measured - basis @ first]), first)
    _projection(normal, terms, np.zeros(0, np.int64), amplitudes)
    np.testing.assert_allclose(amplitudes[:, 0], optimize.nnls(basis, measured)[0], atol=1e-4)


def test_the_projected_jacobian_is_exact_where_kaufmans_is_not(rng):
    t, rates = np.linspace(0, 3, 25), np.array([0.3, 2.5])
    measured = np.exp(-np.outer(t, [0.2, 1.2])) @ [0.5, 0.5] + rng.normal(0, 0.08, 25)

    def residuals(rates):
        basis = np.exp(-np.outer(t, rates))
        return measured - basis @ np.linalg.lstsq(basis, measured)[0]

    def reduced(packed):
        matrix = np.zeros((5, 5))
        matrix[np.tril_indices(5)] = packed[:, 0]
        matrix = (matrix + np.tril(matrix, -1).T)[:4, :4]
        return matrix[2:, 2:] - matrix[2:, :2] @ np.linalg.solve(matrix[:2, :2], matrix[:2, 2:])

    basis = np.exp(-np.outer(t, rates))
    best = np.linalg.lstsq(basis, measured)[0]
    normal, amplitudes = in_lanes(
        np.column_stack([basis, -t[:, None] * basis * best, residuals(rates)]), best
    )
    exact = optimize.approx_fprime(rates, residuals, 1e-7)
    assert not np.allclose(reduced(normal), exact.T @ exact, rtol=0.02)
    _projection(normal, 2, np.arange(2), amplitudes)
    np.testing.assert_allclose(reduced(normal), exact.T @ exact, rtol=2e-3)


def test_tensors_are_averaged_in_the_log_euclidean_sense(rng):
    model = FAMILIES["multitensor"](True, "auto")
    members = [random_candidate(model, count, 5, rng) for count in range(3)]
    near = members[1].axes[:, 0] + rng.normal(0, 0.05, (5, 3))
    members[2].axes[:, 0] = near / np.linalg.norm(near, axis=1, keepdims=True)
    judged = CandidateScores(
        Candidates(tuple(members), None), None, np.tile([0, 0.7, 0.3], (5, 1)), None, None
    )
    answer = combine(Plan(model, FitSettings(max_fascicles=2), 2, None), judged)
    stored = model.to_maps(answer) | {
        "vf": answer.amplitudes,
        "directions": answer.axes,
        "isotropic": answer.isotropic,
    }
    for voxel in range(5):
        one, two = (linalg.logm(tensors(member)[voxel, 0][SYMMETRIC]) for member in members[1:])
        mean = linalg.expm(0.7 * one + 0.3 * two)
        np.testing.assert_allclose(
            tensors(model.from_maps(stored))[voxel, 0][SYMMETRIC], mean, atol=1e-4
        )
        np.testing.assert_allclose(
            1000 * stored["tensor"][voxel, :6],
            mean[[0, 1, 2, 0, 0, 1], [0, 1, 2, 1, 2, 2]],
            atol=1e-4,
        )
        assert stored["tensorrd"][voxel, 0] == pytest.approx(
            np.linalg.eigvalsh(mean)[:2].mean() / 1000, rel=1e-3
        )


@pytest.mark.parametrize("model", MODELS.values())
def test_the_default_selection_counts_fascicles_with_every_model(rng, model):
    truth, scheme = phantom((12, 12), rng, grey=True), protocol({1000: 30, 2000: 60}, 6)
    clean = signal(truth, scheme, radial=0.5)
    fit = bids_mcm.fit(with_noise(clean, 33, rng), scheme, model=model)
    assert np.mean(fit.count == truth.count) > 0.9
    assert np.median(np.abs(fit.predict(scheme) - clean)) < 12


@pytest.mark.parametrize("several_shells", [pytest.param(False, marks=pytest.mark.slow), True])
@pytest.mark.parametrize(
    "label, kind",
    [("ballcylinders", "Zeppelin"), ("multitensor", "Tensor"), ("watson", "NODDI"), ("ddi", "DDI")],
)
def test_every_model_goes_through_the_whole_command(tmp_path, rng, label, kind, several_shells):

    bids, out, scheme = (
        tmp_path / "bids",
        tmp_path / "out",
        SCHEME if several_shells else protocol({1500: 60}, 2),
    )
    add_run(
        bids, data=with_noise(signal(TRUTH, scheme, radial=0.5), 10, rng), scheme=scheme, axes="PSL"
    )
    chosen, exports = (
        ("--model", MODELS[label]),
        ("--export", "anima", "fixels", "bedpostx", "averaged"),
    )
    assert run(bids, out, *chosen, *exports, "--bootstrap", 5, report=True) == 0
    assert run(bids, out, *chosen, "--aligned", level="group", report=True) == 0
    page = (out / "sub-01.html").read_text()
    for heading in ("Fascicles", "Maps", "Acquisition", "Where this person"):
        assert page.count(f"<h3>{heading}") == 1
    assert only(out, f"sub-01_model-{label}_contrast-w2_stat-z_statmap.nii.gz")
    said = "\n".join(read_sidecar(out)["Warnings"])
    assert ("One shell cannot determine" in said) == (
        not several_shells and label != "ballcylinders"
    )
    weights, compartments, affine = read_anima(only(out, "*.mcm"))
    water = ["FreeWater", "StationaryWater", "IRWater"] if several_shells else ["FreeWater"]
    assert [name for name, _ in compartments] == water + [kind] * 3
    values = np.stack([each for _, each in compartments[-3:]], axis=3)
    axes = (
        values[..., :3]
        if kind in ("NODDI", "DDI")
        else np.linalg.eigh(values[..., [[0, 1, 3], [1, 2, 4], [3, 4, 5]]])[1][..., -1]
    )
    assert_true_directions(axes * [-1, -1, 1] * weights[..., -3:, None], affine)


@pytest.mark.parametrize("model", MODELS.values())
@pytest.mark.parametrize("selection", ["average", "bic", "ftest", "generalization"])
def test_every_model_takes_every_selection(rng, model, selection):
    truth = phantom((6, 5), rng, classes=((1, 0), (2, 90)))
    fit = bids_mcm.fit(
        with_noise(signal(truth, SCHEME, radial=0.5), 20, rng),
        SCHEME,
        model=model,
        selection=selection,
        max_fascicles=4 if selection == "bic" else 3,
    )
    assert np.nanmedian(angular_errors(fit.directions, truth.directions)) < 4
    np.testing.assert_allclose(fit.fractions.sum(axis=-1) + fit.isotropic_fraction, 1, atol=1e-5)
    assert all(np.isfinite(values).all() for values in fit.parameters.values())


def test_cylinders_take_the_callosums_diffusivities_and_follow_the_abstract(rng):
    truth, scheme = head(*grid(6.0)), protocol({1000: 40})
    callosal = (truth.count == 1) & (truth.fractions[..., 0] > 0)
    b, along = scheme.bvals / 1000, np.square(truth.directions[callosal][:, 0] @ scheme.bvecs.T)
    clean = signal(truth, scheme, radial=0.5)
    clean[callosal] = 1000 * np.exp(-b * (0.2 + 1.6 * along))
    data, mask = with_noise(clean, 10, rng), truth.s0 > 0
    fit = bids_mcm.fit(data, scheme, mask, model="ball-cylinders", selection="average")
    measured = fit.settings["MeasuredDiffusivities"]
    assert "corpus callosum" in measured["Region"]
    assert measured["Values"] == pytest.approx({"axial": 1.8e-3, "radial": 0.2e-3}, rel=0.1)
    assert fit.settings["IsotropicCompartments"] == ["free"] and not fit.weights[..., 0].any()
    best = fit.weights[mask].argmax(axis=1)
    penalty = fit.criterion[mask][np.arange(len(best)), best] - len(scheme) * np.log(
        np.square(fit.rmse[mask])
    )
    # S0 and σ add the same to every candidate.
    np.testing.assert_allclose(penalty - 6 * best, 4, atol=0.05)
    other = bids_mcm.fit(
        data,
        scheme,
        mask,
        model="ball-cylinders",
        roi=(truth.count == 1) & ~callosal,
        diffusivities={"radial": 1e-4},
    )
    assert (
        other.settings["FixedValues"]["radial"] == 1e-4
        and other.settings["FixedValues"]["axial"] < 1.75e-3
    )


def test_diffusivities_can_be_fixed_or_bounded_for_fixed_tissue(tmp_path, rng, capsys):
    truth, cold = (
        phantom((6, 5), rng, classes=((1, 0), (2, 90))),
        Scheme(3 * SCHEME.bvals, SCHEME.bvecs),
    )
    add_run(
        tmp_path / "bids",
        data=with_noise(signal(truth, cold, 0.55, radial=0.15), 10, rng),
        scheme=cold,
    )
    given = (
        "--diffusivity",
        "axial=0.0002:0.001",
        "radial=0:0.0002",
        "free=0.002",
        "restricted=0.00055",
    )
    assert (
        run(
            tmp_path / "bids",
            tmp_path / "out",
            "--model",
            "multi-tensor",
            "--selection",
            "bic",
            *given,
        )
        == 0
    )
    assert np.median(read_map(tmp_path / "out", "tensorad")[..., 0]) == pytest.approx(
        0.55e-3, rel=0.06
    )
    assert (
        np.nanmedian(
            angular_errors(unit_peaks(read_map(tmp_path / "out", "peaks")), truth.directions)
        )
        < 2
    )
    assert read_sidecar(tmp_path / "out")["Model"]["Parameters"]["FixedValues"]["free"] == 0.002
    for wrong in ("axial=1.7", "axial", "axial=0.002:0.001", "axial=nan", "colour=0.001"):
        assert (
            run(tmp_path / "bids", tmp_path / "out", "--model", "watson", "--diffusivity", wrong)
            == 64
        )
    assert "It has: " in capsys.readouterr().err


@pytest.mark.slow
def test_asking_for_one_model_compiles_no_other(tmp_path):
    add_run(tmp_path / "bids")
    setup = """
import sys, bids_mcm.core.compiler as compiler
plain = compiler._load
compiler._load = lambda function: (
    print("Needs", function.__module__, file=sys.stderr) or plain(function)
)
"""
    code, messages = finish(
        start(tmp_path / "bids", tmp_path / "out", "--model", "watson", setup=setup)
    )
    assert code == 0
    assert {
        line.rpartition(".")[2]
        for line in messages.splitlines()
        if "Needs bids_mcm.fitting.models" in line
    } == {
        "ball",
        "watson",
        "probes",  # picks every model's starts
    }


def test_a_lesions_radial_diffusivity_is_not_hidden_by_the_prior(rng):
    truth, scheme = phantom((20, 20), rng, classes=((1, 0),) * 3), protocol({1000: 30, 2000: 60}, 6)
    radial = np.where(np.arange(20)[:, None, None] < 3, 0.5, 0.2)
    along, b = np.square(truth.directions[..., 0, :] @ scheme.bvecs.T), scheme.bvals / 1000
    data = with_noise(1000 * np.exp(-b * (radial + (1.7 - radial) * along)), 25, rng)
    found = bids_mcm.fit(data, scheme, model="multi-tensor").parameters["tensorrd"][..., 0]
    assert np.median(found[:, 3:]) == pytest.approx(0.2e-3, rel=0.2)
    assert np.median(found[:, :3]) == pytest.approx(0.5e-3, rel=0.2)
