"""One cause gives one finding, at its size and place; and no cause gives none."""

from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from bids_mcm.stats.findings.atlas import select_tracts
from bids_mcm.stats.findings.conclude import Lesion
from bids_mcm.stats.findings.evidence import split_at_median
from bids_mcm.stats.findings.named import CaseNorms, compare_named
from bids_mcm.stats.findings.sizing import in_words
from bids_mcm.stats.inference.resampling import ResamplingOptions
from bids_mcm.tracts.bundles import Bundle, running_alike
from bids_mcm.tracts.names import ends_of, paired, split_side
from tests.simulations.designs import design_of
from tests.stats.findings.world import along, atlas, ball, sample, share_of


def groups(size=12, covariates=("global",), **options):
    return design_of("group:a-b", covariates, group="a" * size + "b" * size, **options)


def analyse(rng, loss, design=None, patterns=(), resamples=199):
    chosen = replace(atlas(), patterns=patterns) if patterns else atlas()
    return compare_named(
        sample(design or groups(), rng, loss), chosen, ResamplingOptions(resamples)
    )


@pytest.mark.parametrize("covariates", [(), ("global",)])
def test_a_neighbour_is_an_echo_and_the_size_is_not_diluted(rng, covariates):
    results = analyse(rng, 0.4 * share_of("FirstL"), groups(covariates=covariates))
    (finding,) = results.conclusion.findings
    assert (finding.tract, finding.where) == ("FirstL", None)
    assert finding.echoes + finding.alternatives == ["Neighbour"]
    assert finding.percent.value == pytest.approx(-40, abs=4)
    assert finding.percent.low < -40 < finding.percent.high
    assert -34 < finding.measured.value < -20
    assert finding.is_relative == bool(covariates)


def test_the_figures_of_a_finding_are_welchs(rng):
    results = analyse(rng, 0.3 * share_of("ThirdR"), groups(covariates=()))
    finding = results.conclusion.findings[0]
    values = results.comparisons["tracts"].table.values[atlas().all_tracts.names.index("ThirdR")]
    assert finding.statistic == pytest.approx(
        stats.ttest_ind(values[:12], values[12:], equal_var=False)[0], 1e-4
    )
    first = finding.groups[0]
    assert (first.label, first.people) == ("a", 12)
    assert (first.mean, first.deviation) == pytest.approx(
        (values[:12].mean(), values[:12].std(ddof=1))
    )


def test_a_slope_has_its_partial_correlation(rng):
    dose, age = rng.uniform(0, 1, 24).round(3), rng.uniform(20, 70, 24).round()
    results = analyse(rng, 0.4 * share_of("ThirdR"), design_of("dose", ["age"], dose=dose, age=age))
    values = results.comparisons["tracts"].table.values[atlas().all_tracts.names.index("ThirdR")]
    precision = np.linalg.inv(np.corrcoef([values, dose, age]))
    expected = -precision[0, 1] / np.sqrt(precision[0, 0] * precision[1, 1])
    assert results.conclusion.findings[0].partial_r == pytest.approx(expected, abs=0.03)


def test_two_causes_are_two_findings(rng):
    results = analyse(rng, 0.3 * (share_of("FirstL") + share_of("FourthR")))
    assert {each.tract for each in results.conclusion.findings} == {"FirstL", "FourthR"}


@pytest.mark.parametrize("covariates", [(), ("global",)])
def test_a_loss_of_the_whole_brain_is_one_finding(rng, covariates):
    (finding,) = analyse(rng, 0.12, groups(covariates=covariates)).conclusion.findings
    assert finding.tract == "AllWhiteMatter" and finding.percent.value == pytest.approx(-12, abs=3)


def test_a_wide_disease_hardly_moves_the_global_level():
    """It takes a quarter of the white matter, and would move the mean by 7%."""
    loss = 0.35 * sum(share_of(name) for name in ("FirstL", "SecondL", "ThirdL", "FourthR"))
    ill, healthy = (
        sample(groups(), np.random.default_rng(3), each).global_level() for each in (loss, 0)
    )
    shift = ill.values[0] / healthy.values[0]
    assert loss.mean() > 0.06 and abs(shift[:12].mean() - shift[12:].mean()) < 0.01


@pytest.mark.parametrize(("third", "words"), [(0, "posterior"), (1, "middle"), (2, "anterior")])
def test_a_local_loss_has_its_place_and_its_size_there(rng, third, words):
    loss = 0.4 * share_of("SecondR") * (np.minimum(3 * along(), 2.9).astype(int) == third)
    (finding,) = analyse(rng, loss).conclusion.findings
    assert (finding.kind, finding.tract) == ("stretch", "SecondR")
    assert finding.where.words == f"{words} third" and not finding.rest_differs
    assert finding.percent.value == pytest.approx(-40, abs=7)
    assert finding.middle[1] == pytest.approx(76 * (third + 0.5) / 3, abs=8)


def test_a_change_that_follows_no_tract_is_a_patch(rng):
    """All fibres of a ball are lost, where Across crosses ThirdL."""
    (finding,) = analyse(rng, 0.3 * ball((-66, 38, 2), 11)).conclusion.findings
    assert finding.kind == "patch" and finding.percent is None
    assert set(finding.tracts) >= {"ThirdL", "Across"} and finding.tract == finding.tracts[0]
    assert finding.middle == pytest.approx((-66, 38, 2), abs=6)
    assert finding.volume == pytest.approx(np.pi * 10**2 * 8 / 1000, rel=0.5)


def test_a_change_wider_than_its_tract_is_still_one_finding(rng):
    """The people's bundle is so wide that it fills the atlas's next one too."""
    anatomy = atlas().anatomy
    runs_along = anatomy.directions[anatomy.present][:, 1] > 0
    loss = 0.3 * runs_along * (anatomy.places[:, 0] >= 6) * (anatomy.places[:, 0] <= 14)
    (finding,) = analyse(rng, loss).conclusion.findings
    assert {finding.tract, *finding.alternatives, *finding.echoes} >= {"SecondL", "ThirdL"}


@pytest.mark.parametrize(
    ("far_loss", "is_connected", "named"),
    [
        (0.15, True, ["SecondL"]),
        (0.15, False, ["SecondL", "FifthL"]),
        (0.35, True, ["SecondL", "FifthL"]),
    ],
)
def test_a_far_tract_is_an_echo_only_if_its_change_is_weak_and_connected(
    rng, far_loss, is_connected, named
):
    x, y, _ = atlas().anatomy.places.T
    bridge = is_connected * (x > 9) * (x < 22) * (y < 4)
    loss = 0.6 * share_of("SecondL") + far_loss * share_of("FifthL") + 0.15 * bridge
    findings = analyse(rng, loss).conclusion.findings
    assert [each.tract for each in findings] == named
    assert ("FifthL" in findings[0].echoes) == ("FifthL" not in named)


@pytest.mark.parametrize("covariates", [(), ("global",)])
def test_the_spared_hemisphere_is_not_called_higher(rng, covariates):
    loss = 0.3 * (atlas().anatomy.places[:, 0] < 30)
    findings = analyse(rng, loss, groups(covariates=covariates)).conclusion.findings
    assert findings and all(each.measured.high < 0 for each in findings)


def test_a_global_finding_comes_first(rng):
    loss = 0.1 + 0.5 * share_of("FourthR")
    findings = analyse(rng, loss, groups(covariates=())).conclusion.findings
    assert [each.tract for each in findings] == ["AllWhiteMatter", "FourthR"]


def test_an_unselected_neighbour_is_named_as_the_cause(rng):
    (finding,) = analyse(rng, 0.5 * share_of("FirstL"), patterns=["Neighbour"]).conclusion.findings
    assert (finding.tract, finding.likelier, finding.percent) == ("Neighbour", "FirstL", None)
    assert "FirstL" in finding.alternatives


def test_the_own_fibres_of_twin_bundles_are_not_estimated(rng):
    tracts = atlas().tracts
    own = tracts.owners == tracts.names.index("ThirdR")
    twinned = replace(
        tracts,
        names=[*tracts.names, "Twin"],
        owners=np.append(tracts.owners, np.full(own.sum(), len(tracts.names))),
        members=np.append(tracts.members, tracts.members[own]),
        weights=np.append(tracts.weights, tracts.weights[own] * rng.uniform(0.9, 1, own.sum())),
        places=np.append(tracts.places, tracts.places[own]),
        in_view=np.vstack([tracts.in_view, tracts.in_view[:1]]),
        cores=np.vstack([tracts.cores, tracts.cores[:1]]),
    )
    people = sample(groups(), rng, 0.3 * share_of("ThirdR"))
    results = compare_named(people, replace(atlas(), tracts=twinned), ResamplingOptions(199))
    (finding,) = (each for each in results.conclusion.findings if each.kind != "global")
    assert {finding.tract, *finding.alternatives} == {"ThirdR", "Twin"}
    assert finding.percent is None and finding.measured.value == pytest.approx(-30, abs=5)


def test_a_tract_too_thin_for_the_voxels_is_no_finding(rng):
    names = [name.replace("ThirdR", "FornixR") for name in atlas().tracts.names]
    named = replace(atlas(), tracts=replace(atlas().tracts, names=names), patterns=["F*"])
    people = sample(groups(), rng, 0.3 * share_of("ThirdR"))
    fine, coarse = (
        compare_named(people, replace(named, voxel_size=size), ResamplingOptions(199)).conclusion
        for size in (2.0, 4.0)
    )
    assert [each.tract for each in fine.findings] == ["FornixR"]
    assert not coarse.findings and coarse.untested == ("FornixR",)


def with_one_ill_control(rng, loss, of_control):
    people = sample(groups(covariates=()), rng, loss * share_of("ThirdR"))
    ill = people.read("20") * (1 - of_control * share_of("ThirdR")).astype(np.float32)
    return replace(people, read=lambda run: ill if run == "20" else people.read(run))


def test_a_control_who_erases_a_finding_is_named(rng):
    people = with_one_ill_control(rng, 0.15, 0.9)
    conclusion = compare_named(people, atlas(), ResamplingOptions(199)).conclusion
    (outlier,) = conclusion.outliers
    assert not conclusion.findings
    assert (outlier.participant, outlier.finding) == ("sub-20", None) and outlier.distance < -5
    fewer = replace(people, design=people.design.without(20))
    (finding,) = compare_named(fewer, atlas(), ResamplingOptions(199)).conclusion.findings
    assert finding.tract == outlier.without.tract == "ThirdR"
    assert (finding.measured, finding.pfwe) == (outlier.without.measured, outlier.without.pfwe)


def test_an_outlier_within_a_finding_is_named_with_the_result_without_them(rng):
    people = with_one_ill_control(rng, 0.5, 0.4)
    results = compare_named(people, atlas(), ResamplingOptions(199))
    (outlier,) = results.conclusion.outliers
    values = np.delete(results.tested_values.values[0], 20)
    assert (outlier.participant, outlier.finding) == ("sub-20", 1)
    welch = stats.ttest_ind(values[:12], values[12:], equal_var=False)
    assert outlier.without.statistic == pytest.approx(welch.statistic, 1e-4)


def test_an_outlier_in_a_change_of_all_white_matter_is_named(rng):
    people = sample(groups(covariates=()), rng, 0.25)
    odd = list(people.design.people.values())[3].runs[0]
    people = replace(people, read=lambda run, read=people.read: read(run) * (1 - (run == odd) / 2))
    results = compare_named(people, atlas(), ResamplingOptions(199))
    (outlier,) = results.conclusion.outliers
    assert results.conclusion.findings[0].kind == outlier.without.kind == "global"
    assert (outlier.participant, outlier.finding) == ("sub-3", 1)
    values = np.delete(results.tested_values.values[0], 3)
    welch = stats.ttest_ind(values[:11], values[11:], equal_var=False)
    assert outlier.without.statistic == pytest.approx(welch.statistic, 1e-4)


def test_a_measure_of_both_signs_has_no_percentage(rng):
    people = sample(groups(covariates=()), rng, 0.3 * share_of("ThirdR"))
    scores = replace(
        people,
        measure=replace(people.measure, is_fibre_amount=False),
        read=lambda run: people.read(run) - atlas().anatomy.typical,
    )
    (finding,) = compare_named(scores, atlas(), ResamplingOptions(199)).conclusion.findings
    assert finding.measured is None and finding.effect.value == pytest.approx(-0.12, abs=0.02)


def test_selected_tracts_are_a_family_of_their_own(rng):
    loss = 0.3 * share_of("FirstL")
    results = analyse(rng, loss, patterns=["s*R", "THIRDL"])
    assert results.comparisons["tracts"].elements.labels["tract"] == ["SecondR", "ThirdL"]
    assert (
        results.conclusion.verdict == "no difference found"
        and results.conclusion.tracts_tested == 2
    )
    people = sample(groups(), rng, loss / 4)
    alone, among_all = (
        compare_named(people, replace(atlas(), patterns=each), ResamplingOptions(199))
        .comparisons["tracts"]
        .test
        for each in (["FirstL"], ())
    )
    assert (
        alone.p[0] / 2 <= alone.pfwe[0] < among_all.pfwe[atlas().all_tracts.names.index("FirstL")]
    )
    with pytest.raises(ValueError, match=r"nearest are: SecondL"):
        select_tracts(["SekondL"], atlas().all_tracts.names)


def test_laterality_is_left_less_right_over_their_sum(rng):
    found = analyse(rng, 0.3 * share_of("ThirdL")).comparisons
    names, means = atlas().all_tracts.names, found["tracts"].table.values
    left, right = (means[names.index(name)] for name in ("ThirdL", "ThirdR"))
    pairs = found["laterality"]
    row = pairs.elements.labels["tract"].index("Third")
    np.testing.assert_allclose(pairs.table.values[row], (left - right) / (left + right), atol=1e-6)
    assert np.flatnonzero(pairs.test.pfwe <= 0.05).tolist() == [row]


@pytest.mark.slow
def test_one_case_has_one_finding_and_few_healthy_people_have_any(rng):
    """Over many sets of controls, as one set's chance quirks return in all of its cases."""
    design = design_of("group:a-b", single_case=True, group="a" * 4 + "b" * 8)

    def findings(loss):
        norms = [CaseNorms(sample(design, rng, loss), atlas()) for _ in range(25)]
        results = [each.test(case, []) for each in norms for case in range(4)]
        return [[each.tract for each in result.conclusion.findings] for result in results]

    assert np.mean([each == ["FirstL"] for each in findings(0.6 * share_of("FirstL"))]) >= 0.8
    assert np.mean([bool(each) for each in findings(0)]) <= 0.15


def one_case(rng, loss, lesion=None):
    """The findings of a person who is typical but for their loss."""
    design = design_of("group:a-b", single_case=True, group="a" + "b" * 12)
    controls = sample(design, rng)
    case = (atlas().anatomy.typical * (1 - loss)).astype(np.float32)
    people = replace(controls, read=lambda run: case if run == "0" else controls.read(run))
    return CaseNorms(people, atlas()).test(0, [], lesion).conclusion.findings


def test_one_cases_fibre_fraction_must_rise_further_than_it_must_fall(rng):
    design = design_of("group:a-b", single_case=True, group="a" + "b" * 20)
    people = sample(design, rng)
    controls = [people.read(str(n)) for n in range(1, 21)]
    typical = np.mean(controls, axis=0)

    def least_p(change):
        values = [typical * (1 + change * share_of("SecondR")), *controls]
        own = replace(people, read=lambda run: values[int(run)])
        return CaseNorms(own, atlas()).test(0, []).comparisons["tracts"].test.pfwe.min()

    assert least_p(0.2) == pytest.approx(19 * least_p(-0.2), rel=0.3)
    assert least_p(0.4) < 0.01


def test_one_cases_local_loss_is_placed(rng):
    finding = one_case(rng, 0.6 * share_of("SecondR") * (along() > 0.66))[0]
    assert (finding.tract, finding.where.words, finding.is_relative) == (
        "SecondR",
        "anterior third",
        True,
    )


@pytest.mark.parametrize("destroyed", [1, 0])
def test_a_lesion_is_the_first_finding_whether_or_not_it_differs(rng, destroyed):
    inside = ball((-66, 12, 2), 9)
    shares = np.zeros(len(atlas().anatomy.fractions))
    shares[atlas().anatomy.voxel_of[inside]] = 1
    loss = 1 - 1.2 * (1 - destroyed * inside)  # everything else is 20% higher
    first, second = one_case(rng, loss, Lesion(shares, {"lesion": 2.0}))
    assert (first.kind, first.tract, first.hits[0].tract, first.volume) == (
        "patch",
        "ThirdL",
        "ThirdL",
        2,
    )
    assert (
        first.measured.value == pytest.approx(-100, abs=1) if destroyed else first.measured is None
    )
    assert second.kind == "global"


@pytest.mark.parametrize("is_case", [False, True])
def test_weights_are_searched_in_whole_tracts_only(rng, is_case):
    design = design_of("group:a-b", single_case=is_case, group="a" * 8 + "b" * 8)
    people = sample(design, rng, 0.8 * share_of("SecondR") * (along() > 0.5))
    people = replace(
        people, measure=replace(people.measure, family="weights", is_fibre_amount=False)
    )
    if is_case:
        results = CaseNorms(people, atlas()).test(0, [])
    else:
        results = compare_named(people, atlas(), ResamplingOptions(199))
    assert [(each.kind, each.tract) for each in results.conclusion.findings] == [
        ("tract", "SecondR")
    ]


def test_a_score_at_its_ceiling_still_parts_the_people():
    halves = split_at_median("score", np.array([28, 29, 30, 30, 30]))
    assert {name: each.sum() for name, each in halves.items()} == {"score < 30": 2, "score = 30": 3}


@given(st.integers(0, 17), st.integers(3, 20))
def test_any_stretch_has_words_that_hold_its_middle(first, length):
    nodes = range(first, min(first + length, 20))
    words = in_words(nodes, 20, ("A", "B"))
    middle = (nodes.start + nodes.stop) / 2
    assert not (words.startswith("A") and middle > 10) and not (
        words.startswith("B") and middle < 10
    )


def test_sides_pairs_and_ends():
    names = [
        "AF_left",
        "AF_right",
        "lh.cst",
        "rh.cst",
        "CingulumL_X",
        "CingulumR_X",
        "Vermis",
        "ICP_L",
    ]
    assert paired(names) == {"AF": (0, 1), "cst": (2, 3), "Cingulum_X": (4, 5)}
    assert (
        split_side("CNVIIIL") == ("CNVIII", "L")
        and split_side("DentatorubrothalamicTract-lr")[1] == ""
    )
    backwards = np.array([[-50, 16, 20], [-56, -32, -11]])
    assert ends_of("ArcuateFasciculusL", backwards) == ("frontal", "temporal")
    assert ends_of("Mine", backwards[::-1]) == ("posterior", "anterior")


def test_a_pair_runs_alike_even_where_its_longest_axis_differs():
    ends = {"CurlL": [[-20, 0, 30], [-20, 31, 0]], "CurlR": [[20, 0, 31], [20, 30, 0]]}
    bundles = {name: Bundle.of(np.linspace(*own, 30), np.array([30])) for name, own in ends.items()}
    assert np.abs(bundles["CurlL"].core * [-1, 1, 1] - bundles["CurlR"].core).max() > 20
    left, right = running_alike(bundles).values()
    np.testing.assert_allclose(left.core * [-1, 1, 1], right.core, atol=2)
