"""The restricted compartments, and the ranking of the 32 models."""

import csv
import functools
import json
from itertools import product

import numpy as np
import pytest
from scipy import linalg, sparse

import bids_mcm
from bids_mcm.core.mixture import Mixture
from bids_mcm.fitting.acquisition.scheme import hemisphere, wave_vectors
from bids_mcm.fitting.ranking.catalogue import MODELS, PLACES
from bids_mcm.io.camino import GYROMAGNETIC_RATIO
from bids_mcm.io.validator import find_validator, validator_errors
from tests.datasets import add_run, save
from tests.oracle import COMPARTMENTS, central_differences
from tests.support import only, run, upright

AXIS = np.array([0.96, 0.0, 0.28])


def papers_protocol(directions):
    """The scheme, and Camino's columns |G|, Δ, δ and TE: 32 shells, each with three b0 volumes."""
    rows, vectors = [], []
    for k, (strength, small, big) in enumerate(
        product((0.055, 0.06), (0.006, 0.01, 0.015, 0.022), (0.03, 0.05, 0.07, 0.09))
    ):
        rows += [(0, 0, 0, big + small + 0.02)] * 3 + [
            (strength, big, small, big + small + 0.02)
        ] * directions
        vectors += [
            np.zeros((3, 3)),
            np.roll(hemisphere(directions), k, axis=1) * [1, (-1) ** (k // 3), 1],
        ]
    strength, big, small, _ = (columns := np.array(rows)).T
    return bids_mcm.Scheme(
        (GYROMAGNETIC_RATIO * strength * small) ** 2 * (big - small / 3) / 1e6, np.vstack(vectors)
    ), columns


@functools.cache
def walled(dimensions, d, radius, small, big, cells=200):
    """The apparent diffusivity in a disc or ball: the phase's variance, from the position's
    autocorrelation.

    That comes from the diffusion equation on a radial grid, and is integrated over the two pulses
    numerically.
    """
    edges = np.linspace(0, radius, cells + 1)
    r, volume = (edges[1:] + edges[:-1]) / 2, np.diff(edges**dimensions) / dimensions
    step = sparse.diags([-1.0, 1.0], [0, 1], (cells - 1, cells)).toarray()
    stiffness = step.T * edges[1:-1] ** (dimensions - 1) @ step * cells / radius + np.diag(
        (dimensions - 1) * volume / r**2
    )
    rates, modes = linalg.eigh(d * stiffness, np.diag(volume))
    power = np.square(modes.T @ (volume * r)) / volume.sum() / dimensions
    lag = np.concatenate([[0], np.geomspace(1e-6, small, 3000)])

    def overlap(shift):
        both = np.exp(-np.outer(np.abs(shift + lag), rates[:60])) + np.exp(
            -np.outer(np.abs(shift - lag), rates[:60])
        )
        return np.trapezoid((small - lag) * (both @ power[:60]), lag)

    return (overlap(0) - overlap(big)) / (small**2 * (big - small / 3))


def plain(name, points, axis=AXIS, axial=1.8, radial=0.7, radius=5.0, c=0.0, s=0.0):
    """One compartment's signal in float64. Points have δ and Δ in ms after √b·g."""
    q, b = points[:, :3], np.square(points[:, :3]).sum(axis=1)
    across = {"Ball": axial, "Zeppelin": radial, "Tensor": radial}.get(name, 0.0)
    if name in ("Cylinder", "Astrocylinders", "Sphere"):
        across = np.array(
            [walled(2 + (name == "Sphere"), axial, radius, *timing) for timing in points[:, 3:]]
        )
    if name == "Tensor":
        return COMPARTMENTS["tensor"](q, axis, axial, radial, c, s)
    if name in ("Dot", "Sphere"):
        return np.exp(-b * across)
    if name.startswith("Astro"):
        return np.exp(-b * across) * np.exp(
            -np.outer(b * (axial - across), np.square(np.arange(0.00025, 1, 0.0005)))
        ).mean(axis=1)
    return np.exp(-b * across - (axial - across) * np.square(q @ axis / np.linalg.norm(axis)))


def points_of(scheme, columns):
    return np.hstack(
        [
            wave_vectors(scheme),
            1000 * np.where(columns[:, :1] > 0, columns[:, [2, 1]], [0.01, 0.03]),
        ]
    )


SCHEME, COLUMNS = papers_protocol(8)
POINTS = points_of(SCHEME, COLUMNS)


def alone(name, *scalars):
    term = (PLACES[1] | PLACES[2])[name][0]
    return Mixture((term,), dict.fromkeys(term.scalars, (0, 99))), np.array(
        [0.7, *scalars, *(AXIS if term.axis == 0 else ())]
    )


@pytest.mark.parametrize(
    "d, radius", [(1.8, 2.0), pytest.param(0.6, 6.0, marks=pytest.mark.slow), (2.5, 18.0)]
)
@pytest.mark.parametrize("name", ["Cylinder", "Sphere", "Astrocylinders", "Astrosticks"])
def test_restricted_signals_and_slopes_match_the_diffusion_equation(name, d, radius):
    points = POINTS[5::44]
    mixture, x = alone(name, *(d, radius)[: 1 + (name != "Astrosticks")])

    def expected(x):
        return x[0] * plain(name, points, x[-3:], x[1], radius=x[2])

    full = x if name == "Cylinder" else np.array([0.7, d, radius, *AXIS])
    np.testing.assert_allclose(mixture.predict(points, x[None])[0], expected(full), atol=1e-4)
    slopes = central_differences(expected, full, 1e-3)[: mixture.freedom]
    np.testing.assert_allclose(mixture.jacobian(points, x[None])[0], slopes, atol=5e-4)


@pytest.mark.parametrize(
    "name, limit", [("Cylinder", "Stick"), ("Sphere", "Dot"), ("Astrocylinders", "Astrosticks")]
)
def test_limits_of_the_radius(name, limit):
    mixture, x = alone(name, 1.8, 0.0)
    np.testing.assert_allclose(
        mixture.predict(POINTS, x[None])[0], 0.7 * plain(limit, POINTS), atol=1e-5
    )
    x[2] = 400.0  # walls this far apart hardly matter
    np.testing.assert_allclose(
        mixture.predict(POINTS, x[None])[0], 0.7 * plain("Ball", POINTS), atol=0.02
    )


def test_the_catalogue_and_its_nesting(rng):
    assert len({model.name for model in MODELS}) == 32
    sizes = {model.name: model.mixture.freedom for model in MODELS}
    assert [
        sizes[name] for name in ("Ball-Stick", "Tensor", "Bizeppelin", "Tensor-Cylinder-Sphere")
    ] == [5, 7, 7, 11]
    pairs = [(model, simpler) for model in MODELS for simpler in model.nested()]
    assert {model.name for model, _ in pairs} == set(sizes) - {"Tensor", "Ball-Stick"}
    for model, simpler in pairs:
        assert MODELS.index(simpler) < MODELS.index(model)
        x = simpler.random_starts(AXIS, 3, rng)
        np.testing.assert_allclose(
            model.mixture.predict(POINTS, model.embed(simpler, x)),
            simpler.mixture.predict(POINTS, x),
            atol=1e-5,
        )


def simulate(name, points, rng, voxels=4, **values):
    parts = name.split("-")
    shares = {1: [1], 2: [0.45, 0.55], 3: [0.35, 0.45, 0.2]}[len(parts)]
    clean = sum(
        share * plain(part, points, **values) for share, part in zip(shares, parts, strict=True)
    )
    return np.hypot(
        clean + rng.normal(0, 0.01, (voxels, len(points))),
        rng.normal(0, 0.01, (voxels, len(points))),
    )


@pytest.mark.parametrize(
    "name",
    [
        "Tensor",
        "Ball-Stick",
        "Zeppelin-Cylinder",
        "Zeppelin-Stick-Dot",
        "Tensor-Stick-Sphere",
        "Zeppelin-Stick-Astrosticks",
    ],
)
def test_bic_picks_the_generating_model(rng, name):
    scheme, columns = papers_protocol(15)
    data = simulate(name, points_of(scheme, columns), rng, radius=7.0, c=0.4)
    ranking = bids_mcm.rank_models(
        data * np.exp(-columns[:, 3] / 0.07),
        scheme,
        big_delta=columns[:, 1],
        small_delta=columns[:, 2],
        echo_times=columns[:, 3],
        rank_starts=32,
    )
    best = ranking.table[0]
    assert best["model"] == name and best["stability"] > 0.8
    assert best["axial"] == pytest.approx(1.8e-3, rel=0.03)
    assert abs(np.dot([best[k] for k in "xyz"], AXIS)) > 0.999
    assert best.get("radius", best.get("third_radius", 7.0)) == pytest.approx(7.0, rel=0.1)
    assert ranking.settings["Sigma"] == pytest.approx(0.005, rel=0.2)
    np.testing.assert_allclose([ranking.stability.sum(axis=0), ranking.stability.sum(axis=1)], 1)


def read_table(path):
    return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))


@pytest.fixture
def data(rng):
    """Four coherent voxels, one turned away and one isotropic."""
    rows = simulate("Zeppelin-Stick-Dot", POINTS, rng, 6)
    rows[4] = simulate("Zeppelin-Stick-Dot", POINTS, rng, 1, axis=np.array([0.94, 0.2, 0.275]))
    rows[5] = plain("Ball", POINTS)
    return (900 * rows * np.exp(-COLUMNS[:, 3] / 0.07)).astype(np.float32).reshape(3, 2, 1, -1)


QUICK = ("--rank-models", "--rank-starts", 16)
SIDECAR = dict(zip(("BigDelta", "SmallDelta", "EchoTime"), COLUMNS[:, 1:].T.tolist(), strict=True))


def test_the_command_at_both_levels(tmp_path, data):
    bids, out = tmp_path / "bids", tmp_path / "out"
    add_run(bids, "sub-01_ses-1", data, SCHEME, axes="PSL", **SIDECAR)
    add_run(
        bids,
        "sub-01_ses-2",
        data,
        SCHEME,
        LargeDelta=(1000 * COLUMNS[:, 1]).tolist(),
        SmallDelta=(1000 * COLUMNS[:, 2]).tolist(),
        EchoTime=SIDECAR["EchoTime"],
    )
    add_run(bids, "sub-02", data, SCHEME, EchoTime=SIDECAR["EchoTime"])
    assert run(bids, out, *QUICK, report=True) == 0
    first, second, untimed = (
        read_table(only(out, f"sub-{s}_desc-ranking_models.tsv"))
        for s in ("01_ses-1", "01_ses-2", "02")
    )
    assert list(first[0])[:8] == [
        "model",
        "k",
        "lse",
        "aic",
        "bic",
        "lse_rank",
        "aic_rank",
        "bic_rank",
    ]
    assert (len(first), first[0]["model"], len(untimed)) == (32, "Zeppelin-Stick-Dot", 11)
    np.testing.assert_allclose(
        *([float(row["bic"]) for row in table] for table in (first, second)), rtol=1e-3
    )
    assert upright(only(out, "sub-02_desc-ranking_mask.nii.gz")).ravel().tolist() == [
        1,
        1,
        1,
        1,
        0,
        0,
    ]
    about = json.loads(only(out, "sub-02_desc-ranking_models.json").read_text())
    assert (
        "Ball-Cylinder" in about["Ranking"]["ModelsLeftOut"]
        and "Ball-Cylinder" in (out / "sub-02.html").read_text()
    )

    # The paper's objective, from the parameters that the table gives.
    b0 = [
        data[:2].reshape(4, -1)[:, SCHEME.is_b0 & (COLUMNS[:, 3] == time)].mean(axis=1)
        for time in COLUMNS[:, 3]
    ]
    measured, sigma = (
        (data[:2].reshape(4, -1) / np.transpose(b0)).mean(axis=0),
        about["Ranking"]["Sigma"],
    )
    best = {
        name: float(value) for name, value in first[0].items() if name != "model" and value != "n/a"
    }
    values = np.array([best[k] for k in "xyz"]), 1000 * best["axial"], 1000 * best["radial"]
    signal = best["s0"] * sum(
        best[f"f{k}"] * plain(part, POINTS, *values)
        for k, part in enumerate(("Zeppelin", "Stick", "Dot"), 1)
    )
    lse = np.square(measured - np.hypot(signal, sigma))[measured >= 0.1].sum() / (2 * sigma**2)
    assert (best["lse"], best["bic"]) == pytest.approx(
        (lse, 2 * lse + 7 * np.log((measured >= 0.1).sum())), rel=0.005
    )

    assert run(bids, out, "--rank-models", level="group", report=True) == 0
    group = read_table(out / "group/desc-ranking_models.tsv")
    assert (len(group), group[0]["model"], group[0]["mean_rank"], group[0]["first"]) == (
        11,
        "Zeppelin-Stick-Dot",
        "1",
        "3",
    )
    assert "BIC rank across runs" in (out / "group.html").read_text()
    if validator := find_validator():
        assert validator_errors(validator, out) == []


@pytest.mark.slow
def test_a_camino_file_gives_what_the_sidecar_gives_at_any_thread_count(tmp_path, data, capsys):
    add_run(tmp_path / "a", data=data, scheme=SCHEME, **SIDECAR)
    add_run(tmp_path / "b", data=data, scheme=SCHEME)
    file, table = tmp_path / "scheme.txt", np.hstack([SCHEME.bvecs, COLUMNS])
    np.savetxt(
        file,
        table,
        header="VERSION: STEJSKALTANNER",
        comments="",
        newline="\r\n",
        encoding="utf-8-sig",
    )
    assert run(tmp_path / "a", tmp_path / "A", *QUICK, "--nprocs", 2) == 0
    assert run(tmp_path / "b", tmp_path / "B", *QUICK, "--nprocs", 1, "--scheme-file", file) == 0
    assert (
        only(tmp_path / "A", "*models.tsv").read_text()
        == only(tmp_path / "B", "*models.tsv").read_text()
    )
    np.savetxt(file, table[::-1])
    assert run(tmp_path / "b", tmp_path / "B", *QUICK, "--scheme-file", file) == 65
    assert "must follow the run's volumes" in capsys.readouterr().err


def test_thresholds_that_nothing_passes_and_schemes_that_tell_too_little(tmp_path, data, capsys):
    bids, out = tmp_path / "bids", tmp_path / "out"
    add_run(bids, data=data, scheme=SCHEME, **SIDECAR)
    roi = save(tmp_path / "roi.nii.gz", np.arange(6).reshape(3, 2, 1) == 5)
    for options, advice in (
        (("--roi", roi), "lower --rank-fa"),
        (("--rank-angle", 0.01), "raise --rank-angle"),
    ):
        assert run(bids, out, *QUICK, *options) == 65
        assert advice in capsys.readouterr().err
    shell = bids_mcm.Scheme([0] + [1000] * 40, np.vstack([[0, 0, 0], hemisphere(40)]))
    add_run(
        bids,
        data=np.tile(plain("Zeppelin", wave_vectors(shell), radial=0.3), (2, 2, 1, 1)),
        scheme=shell,
    )
    assert run(bids, out, *QUICK, "--big-delta", 0.04, "--small-delta", 0.02) == 0
    assert "cannot support this ranking" in capsys.readouterr().err
    assert run(bids, out, *QUICK, "--big-delta", 0.02, "--small-delta", 0.04) == 65


@pytest.mark.slow
def test_real_callosum_voxels(real_data, tmp_path):
    assert run(real_data / "callosum", tmp_path, *QUICK) == 0
    lse = {row["model"]: float(row["lse"]) for row in read_table(only(tmp_path, "*models.tsv"))}
    assert len(lse) == 32 and max(lse, key=lse.get) in ("Tensor", "Ball-Stick")
    assert all(
        lse[model.name] <= lse[simpler.name] for model in MODELS for simpler in model.nested()
    )
