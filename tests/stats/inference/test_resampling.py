"""The resampled test of a design, against SciPy, nilearn, MRtrix, plain formulas and simulated
studies.
"""

import shutil
from contextlib import contextmanager
from itertools import pairwise

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from scipy import ndimage, sparse, stats
from scipy.sparse.csgraph import connected_components

import bids_mcm
from bids_mcm.stats.inference.graph import find_clusters, voxel_graph
from bids_mcm.stats.inference.refitting import pack, packed_size, refit
from bids_mcm.stats.inference.regression import LinearModel, nearly_normal, regress
from bids_mcm.stats.inference.tail import tail_fitted_p
from bids_mcm.stats.inference.tfce import LEVELS, Enhancer, levels_of
from bids_mcm.utils.compute.runner import Runner
from tests.simulations import designs
from tests.simulations.designs import design_of, design_test, planted_box, smooth_noise
from tests.simulations.peer_statistics import mrtrix_maps, mrtrix_study

FIELDS = ("effect", "variance", "statistic", "z", "p", "q", "pfwe", "tested")


def two_groups(first, second, **covariates):
    return design_of(
        "group:a-b", list(covariates), group=["a"] * first + ["b"] * second, **covariates
    )


def run(values, design, shape=None, runner=None, resamples=99, **options):
    graph = voxel_graph(np.ones(shape or (len(values), 1, 1), bool))
    return design_test(
        values.astype(np.float32), design, graph, runner or Runner(), resamples=resamples, **options
    )


def plain_fit(y, matrix):
    """The first coefficient and its HC2 variance, by the textbook's sandwich."""
    matrix, y = matrix[np.isfinite(y)], y[np.isfinite(y)]
    solve = np.linalg.pinv(matrix)
    residuals = y - matrix @ solve @ y
    return solve[0] @ y, (solve @ np.diag(residuals**2 / (1 - np.diag(matrix @ solve))) @ solve.T)[
        0, 0
    ]


@pytest.mark.parametrize("corners", [False, True])
def test_clusters_on_the_voxel_graph_are_scipys(rng, corners):
    mask, z = rng.random((7, 6, 5)) < 0.8, rng.normal(size=(7, 6, 5))
    found = find_clusters(z[mask], np.abs(z[mask]) > 0.8, voxel_graph(mask, corners))
    expected = set()
    for sign in (1, -1):
        labels, count = ndimage.label(
            mask & (sign * z > 0.8), np.ones((3, 3, 3)) if corners else None
        )
        expected |= {
            (sign, *np.flatnonzero(labels[mask] == label)) for label in range(1, count + 1)
        }
    assert {(cluster.sign, *cluster.members) for cluster in found} == expected
    assert all(abs(z[mask][each.peak]) == np.abs(z[mask][each.members]).max() for each in found)
    assert [each.size for each in found] == sorted(
        (len(each) - 1 for each in expected), reverse=True
    )


@pytest.mark.parametrize("two_sided", [False, True])
def test_tfce_is_the_integral_over_thresholds(rng, two_sided):
    shape, step = (8, 7, 6), 0.005
    z, expected = 1.5 * smooth_noise(rng, shape, 1).reshape(shape), np.zeros(shape)
    z[0], z[1, :3] = 0, 2  # ties
    for side in (z, -z) if two_sided else (z,):
        for height in np.arange(step / 2, side.max(), step):
            labels = ndimage.label(side > height)[0]
            expected += (
                (labels > 0) * np.sqrt(np.bincount(labels.ravel())[labels]) * height**2 * step
            )
    one_way = sparse.csr_array(sparse.tril(voxel_graph(np.ones(shape, bool))))
    enhanced = Enhancer.on(one_way, np.arange(z.size), two_sided)(z.ravel())
    np.testing.assert_allclose(enhanced, expected.ravel(), rtol=0.01, atol=0.02)


@pytest.mark.parametrize("rounding", [1e-6, 1.0], ids=["rough", "plateaus"])
def test_tfce_on_a_dense_graph_where_many_basins_meet(rng, rounding):
    elements = 400
    graph = sparse.csr_array(sparse.random_array((elements, elements), density=0.015, rng=rng))
    maps = (np.round(2 * rng.normal(size=(19, elements)) / rounding) * rounding).astype(np.float32)
    enhance = Enhancer.on(graph, np.arange(elements), two_sided=True)
    maxima = enhance.maxima(maps, np.ones(19, bool), np.zeros(LEVELS, np.int64))
    for z, largest in zip(maps[::9], maxima[::9], strict=True):
        expected = np.zeros(elements)
        for side in (z, -z):
            heights = np.unique(np.maximum(side, 0)).astype(float)
            for low, high in pairwise(heights):
                above = np.flatnonzero(side >= high)
                labels = connected_components(graph[above][:, above], directed=False)[1]
                expected[above] += np.sqrt(np.bincount(labels)[labels]) * (high**3 - low**3) / 3
        np.testing.assert_allclose(enhance(z), expected, rtol=0.002, atol=0.002)
        assert largest == pytest.approx(expected.max(), rel=0.002)


def test_a_resampled_f_is_on_the_scale_of_the_observed_one(rng):
    matrix = np.column_stack([np.eye(3)[np.arange(18) % 3, :2], np.ones(18)])
    values, model = rng.normal(size=(16, 18)), LinearModel.of(matrix, np.eye(2, 3))
    fit = regress(values, model, 0)
    room = np.empty((1, packed_size(model), 16), np.float32)
    part = pack(fit, np.isfinite(values), np.arange(16), room)
    [z] = refit([part], model, np.arange(18)[None], np.ones((1, 18)))
    np.testing.assert_allclose(z, nearly_normal(fit.root, fit.freedom, 2), atol=1e-4)


def test_maps_that_are_enhanced_together_do_not_affect_each_other(rng):
    maps = (smooth_noise(rng, (6, 5, 4), 5).T * [[3], [1], [0], [2], [1]]).astype(np.float32)
    enhance = Enhancer.on(voxel_graph(np.ones((6, 5, 4), bool)), np.arange(120), two_sided=True)
    counts, is_counted = np.zeros(LEVELS, np.int64), np.array([True, False, True, True, False])
    together = enhance.maxima(maps, is_counted, counts)
    alone = [enhance.maxima(z[None], np.zeros(1, bool), counts)[0] for z in maps]
    assert together.tolist() == alone
    np.testing.assert_allclose(together, [enhance(z).max() for z in maps], rtol=1e-6)
    levels = levels_of(np.abs(maps[is_counted])).ravel()
    np.testing.assert_array_equal(counts, np.bincount(levels, minlength=LEVELS))


def test_a_mean_gets_students_t_among_those_who_cover_the_element(rng):
    values = rng.normal(0.5, 1, (2500, 9)).astype(np.float32)
    values[:, 4:][rng.random((2500, 5)) < 0.3] = np.nan
    test = run(values, design_of(None, person=range(9)), null=0.25)
    expected = stats.ttest_1samp(
        values[::10].astype(float), 0.25, axis=1, nan_policy="omit", alternative="greater"
    )
    np.testing.assert_allclose(test.statistic[::10], expected.statistic, atol=1e-6)
    np.testing.assert_allclose(test.effect, np.nanmean(values, axis=1), atol=1e-6)
    assert (test.p[::10] >= expected.pvalue - 1e-9).all()
    np.testing.assert_allclose(test.p[::10], expected.pvalue, atol=0.04)
    np.testing.assert_allclose(test.z, stats.norm.isf(test.p), atol=1e-6)


def test_two_groups_get_welchs_t_and_the_floor_is_not_written(rng):
    a, b = rng.normal(0.5, 3, (200, 5)), rng.normal(0, 1, (200, 11))
    test, floored = (
        run(np.hstack([a, b]), two_groups(5, 11), least_spread=floor) for floor in (0, 50)
    )
    np.testing.assert_allclose(
        test.statistic, stats.ttest_ind(a, b, axis=1, equal_var=False).statistic, atol=1e-5
    )
    np.testing.assert_allclose(
        test.z, np.sign(test.statistic) * stats.norm.isf(test.p / 2), atol=1e-9
    )
    np.testing.assert_allclose(
        floored.variance, a.var(1, ddof=1) / 5 + b.var(1, ddof=1) / 11, rtol=1e-5
    )
    np.testing.assert_allclose(floored.statistic, floored.effect / (50 * np.sqrt(1 / 5 + 1 / 11)))


def test_a_slope_is_for_each_unit_of_its_column(rng):
    age, site = rng.integers(20, 70, 18), list("abc") * 6
    values = (rng.normal(size=(30, 18)) + 0.02 * age).astype(np.float32)
    values[10:, 5] = np.nan
    test = run(values, design_of("age", ["site"], age=age, site=site))
    matrix = np.column_stack([age, np.tile(np.eye(3), (6, 1))])
    expected = np.array([plain_fit(y.astype(float), matrix) for y in values])
    np.testing.assert_allclose(np.column_stack([test.effect, test.variance]), expected, rtol=1e-6)


@pytest.mark.parametrize("covariates", [0, 5])
def test_a_resample_is_a_new_fit_to_the_residuals_of_those_present(rng, covariates):
    matrix = np.column_stack([np.arange(20) < 8, np.ones(20), rng.normal(size=(20, covariates))])
    values, model = rng.normal(size=(37, 20)), LinearModel.of(matrix, np.eye(1, 2 + covariates))
    values[20:][rng.random((17, 20)) < 0.15] = np.nan
    orders, signs = np.array([rng.permutation(20) for _ in range(3)]), rng.choice([-1, 1], (3, 20))
    fit, covered = regress(values, model, 0), np.isfinite(values)
    rooms = np.empty((2, 2, packed_size(model), 16), np.float32)
    parts = [
        pack(fit, covered, *pair) for pair in zip(np.split(np.arange(37), [19]), rooms, strict=True)
    ]
    for order, sign, z in zip(orders, signs, refit(parts, model, orders, signs), strict=True):
        for y, present, freedom, found in zip(values, covered, fit.freedom, z, strict=True):
            residuals = y - matrix[:, 1:] @ np.linalg.lstsq(matrix[present, 1:], y[present])[0]
            givers = order.copy()
            while not present[givers[present]].all():
                givers = np.where(present[givers], givers, order[givers])
            assert sorted(givers[present]) == np.flatnonzero(present).tolist()
            effect, variance = plain_fit(
                np.where(present, sign * residuals[givers], np.nan), matrix
            )
            t = effect / np.sqrt(variance)
            assert found == pytest.approx(nearly_normal(t, freedom), abs=1e-4)


def test_t_is_nilearns(rng):
    from nilearn.mass_univariate import permuted_ols

    values, design = rng.normal(size=(50, 20)), two_groups(10, 10)
    theirs = permuted_ols(design.matrix[:, :1], values.T, n_perm=0, verbose=0)["t"][0]
    np.testing.assert_allclose(run(values, design).statistic, theirs, atol=1e-5)


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("mrclusterstats"), reason="needs MRtrix")
def test_t_and_the_family_wise_p_are_mrtrixs(rng, tmp_path):
    shape, design = (8, 8, 6), two_groups(12, 12)
    values = smooth_noise(rng, shape, 24) + np.outer(planted_box(shape), design.matrix[:, 0])
    mrtrix_study(tmp_path, values, design, shape)
    resamples = 6000  # MRtrix's shuffles differ from run to run, whatever its seed
    t, pfwe = mrtrix_maps(tmp_path, resamples)
    test = run(values, design, shape, resamples=resamples)
    np.testing.assert_allclose(test.statistic, t, atol=1e-3)
    telling = (pfwe > 0.01) & (pfwe < 0.3)
    assert telling.sum() > 10
    np.testing.assert_allclose(test.pfwe[telling], pfwe[telling], atol=0.05)


@pytest.mark.parametrize("saturated", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_200_separated_voxels_among_100_000_are_found(rng, saturated):
    values = (
        rng.beta(0.1, 0.6, (100_000, 16)).round(2)
        if saturated
        else rng.normal(0.5, 0.1, (100_000, 16))
    )
    values[::500] = np.repeat([1, 0], 8)
    test = run(values, two_groups(8, 8), (50, 50, 40), resamples=32, least_spread=0.1)
    found = test.q <= 0.05
    assert found[::500].all()
    assert found.sum() <= 215
    assert test.z[::500].min() > np.sqrt(15)


def test_agreement_by_chance_among_zeros_and_ones_is_no_finding(rng):
    """Student's tails alone would call it overwhelming, as neither group shows any spread."""
    values = (rng.random((60_000, 14)) < 0.5).astype(float)
    test = run(values, two_groups(7, 7), resamples=32)
    assert np.abs(test.statistic).max() > 100
    assert test.q.min() > 0.05


@pytest.mark.slow
@pytest.mark.parametrize(
    ("plan", "kind"),
    [
        ("8 against 32, the 8 with 3 times the spread", "normal"),
        ("Paired change in 12", "normal"),
        ("Slope in 30, with a correlated covariate", "gaps"),
        ("12 against 12", "weights, gaps"),
    ],
)
def test_error_rates_are_held_with_power(plan, kind):
    """Of 500 studies, over 7.4% fail once in 100 at a true rate of 0.05, and 98 times at 0.10."""
    plans = designs.WEIGHT_PLANS if "weights" in kind else designs.PLANS
    family, any_q, voxel, fdr, power, fdr_power = designs.rates(
        plans[plan], kind, 500, shape=(6, 6, 6), resamples=39
    )
    assert 0.02 <= family <= 0.074
    assert any_q <= 0.074
    assert max(voxel, fdr) <= 0.06
    assert min(power, fdr_power) >= 0.6


@pytest.mark.parametrize("is_sharp", [False, True])
def test_only_a_map_with_a_clear_boundary_stops_early(rng, is_sharp):
    shape, design = (20, 20, 14), two_groups(10, 10)
    ramp = np.linspace(0, 1.6, np.prod(shape)) ** 3 / 2.5
    effect = 3.0 * (ramp > 0.5) if is_sharp else 0.7 * ramp
    values = smooth_noise(rng, shape, 20) + np.outer(effect, design.matrix[:, 0])
    full, adaptive = (
        run(values, design, shape, resamples=1000, fits_tail=each).pfwe for each in (False, True)
    )
    assert np.sum(full <= 0.05) > 100
    assert np.array_equal(full, adaptive) != is_sharp
    assert np.sum(adaptive <= 0.05) == pytest.approx(np.sum(full <= 0.05), rel=0.03)
    short = run(values, design, shape, resamples=1000, most_share=0.25).pfwe
    assert not np.array_equal(full, short)
    assert np.sum(short <= 0.05) == pytest.approx(np.sum(full <= 0.05), rel=0.15)


@pytest.mark.parametrize("draw", ["gumbel", "lognormal", "exponential"])
def test_a_fitted_tail_holds_the_level(rng, draw):
    maxima = 5 + getattr(rng, draw)(size=(6000, 129))
    p = np.array([tail_fitted_p(each[:1], each[1:], 1000)[0] for each in maxima])
    assert 0.035 < np.mean(p <= 0.05) < 0.06 and np.mean(p <= 0.01) < 0.016


@pytest.mark.parametrize(
    ("blocks", "message"),
    [
        ([0, 0, 1, 1, 2, 2, np.nan, np.nan], "no label in the row.* 6, 7"),
        (["a", "a", "b", "b", "c", "c", "d", np.nan], "no label"),
        ([0, 0, 1, 1, 2, 2, 3, None], "no label"),
        (np.ma.masked_equal([0, 0, 1, 1, 2, 2, 3, 9], 9), "no label"),
        ([0] * 8, "only 1 block"),
        ([0, 1] * 4, "only 2 block"),
    ],
)
def test_blocks_that_cannot_serve_are_refused(rng, blocks, message):
    with pytest.raises(ValueError, match=message):
        bids_mcm.test(rng.normal(size=(3, 8)), two_groups(4, 4).matrix, [1, 0], blocks=blocks)


def test_masks_and_none_mark_missing_values(rng):
    values, design = rng.normal(size=(3, 12)), two_groups(6, 6).matrix
    values[0, 0] = 1e6
    masked = np.ma.masked_greater(values, 1e5)
    expected = bids_mcm.test(masked.filled(np.nan), design, [1, 0], permutations=19)
    for marked in (masked, masked.tolist()):
        np.testing.assert_array_equal(
            bids_mcm.test(marked, design, [1, 0], permutations=19).p, expected.p
        )
    for arguments in (
        (None, design, [1, 0]),
        (values, None, [1, 0]),
        (values, np.ma.masked_equal(design, 0), [1, 0]),
    ):
        with pytest.raises(ValueError, match="must be"):
            bids_mcm.test(*arguments)


def test_weights_far_below_the_null_do_not_hide_those_above_it(rng):
    values = np.zeros((20**3, 10))
    values[:3] = rng.normal(0.45, 0.1, (3, 10))
    test = run(values, design_of(None, person=range(10)), (20, 20, 20), null=0.25, least_spread=0.1)
    assert np.flatnonzero(test.pfwe <= 0.05).tolist() == [0, 1, 2]
    assert (test.z[3:] < 0).all()


def test_a_small_cohort_cannot_beat_the_number_of_its_relabellings():
    values = np.repeat([[1.0, 0.0]], 3, axis=1).repeat(5, axis=0)
    assert run(values, two_groups(3, 3), resamples=2000).pfwe == pytest.approx(2 / 20, abs=0.02)


def test_an_element_that_too_few_cover_is_not_tested_and_does_not_count_in_q(rng):
    values = rng.normal(size=(4, 8)) + np.repeat([9, 0], 4)
    values[1, :4] = values[2, :3] = values[3] = np.nan
    test = run(values, two_groups(4, 4))
    assert test.tested.tolist() == [True, False, False, False]
    assert test.q.tolist() == [test.p[0], 1, 1, 1]
    assert test.pfwe[1:].tolist() == [1, 1, 1]
    assert not np.any([test.effect[1:], test.variance[1:], test.statistic[1:], test.z[1:]])


def test_threads_and_units_change_nothing_and_progress_is_shown(rng):
    values, design, done = (
        rng.normal(size=(16_000, 12)),
        two_groups(5, 7, age=rng.normal(size=12)),
        [],
    )
    values[rng.random(values.shape) < 0.05] = np.nan

    @contextmanager
    def progress(label, total):
        yield lambda amount: done.append(amount / total)

    first = run(values, design, resamples=40)
    again = run(
        values, design, resamples=40, runner=Runner(threads=3, chunk=100, progress=progress)
    )
    assert all(np.array_equal(getattr(first, name), getattr(again, name)) for name in FIELDS)
    assert sum(done) == pytest.approx(2)
    np.testing.assert_allclose(run(values / 2**40, design, resamples=40).p, first.p)
    assert not np.array_equal(run(values, design, resamples=40, seed=1).pfwe, first.pfwe)


@settings(max_examples=40)
@given(
    arrays(
        np.float32,
        (6, 9),
        elements=st.floats(0, 1, width=32) | st.sampled_from([0, 1, np.nan, np.inf]),
    )
)
def test_any_table_gives_finite_maps_and_swapping_the_groups_turns_the_sign(values):
    columns = {"group": list("aaaabbbbb"), "age": np.sin(np.arange(9))}
    test, other = (
        run(values, design_of(f"group:{pair}", ["age"], **columns), resamples=16)
        for pair in ("a-b", "b-a")
    )
    assert all(np.isfinite(getattr(test, name)).all() for name in FIELDS)
    assert (
        (test.p > 0)
        & (test.p <= test.q + 1e-15)
        & (test.q <= 1)
        & (test.pfwe > 0)
        & (test.pfwe <= 1)
    ).all()
    np.testing.assert_allclose(
        [other.effect, other.statistic], [-test.effect, -test.statistic], atol=1e-5
    )


def test_weights_that_are_tiny_in_everybody_differ_nowhere(rng):
    values, design = (
        1e-30 * rng.random((64, 8), np.float32),
        design_of("group:a-b", group="aaaabbbb"),
    )
    test = design_test(
        values,
        design,
        voxel_graph(np.ones((4, 4, 4), bool)),
        Runner(),
        resamples=20,
        least_spread=0.1,
    )
    assert (test.pfwe == 1).all()


def test_tables_with_nothing_to_test():
    assert len(run(np.zeros((0, 8)), two_groups(4, 4)).q) == 0
    constant = run(np.full((5, 8), 0.3), two_groups(4, 4))
    assert constant.tested.all()
    assert (np.array([constant.p, constant.pfwe]) == 1).all()
    with pytest.raises(ValueError, match="8 rows"):
        bids_mcm.test(np.zeros((5, 7)), two_groups(4, 4).matrix, [1, 0])
