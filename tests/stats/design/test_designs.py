"""Slopes, changes, designs that cannot be estimated, and what goes with the tested term."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

from bids_mcm.stats.design import balance
from bids_mcm.utils.errors import DataError, UsageError
from bids_mcm.utils.plain import changed, to_json
from tests.simulations.designs import design_of, variables_of

AGE = [23, 35, 41, 29, 62, 55, 47, 38, 66, 31, 58, 44]
COLUMNS = {"group": ["patient", "control"] * 6, "age": AGE, "sex": list("ffmm") * 3}


def by_person(values):
    return list(values)


def find_confounds(design, figures):
    """The figures are the runs' own. With a change, a number is its rise from 10."""

    def own(run):
        found = {name: values[int(run.participant)] for name, values in figures.items()}
        numbers = {
            name: float(value) for name, value in found.items() if not isinstance(value, str)
        }
        if design.change:
            numbers = {
                name: 10 + value * (run.session == "post") for name, value in numbers.items()
            }
        return {name: value for name, value in (found | numbers).items() if value == value}

    variables = variables_of(
        design.change.sessions if design.change else ("",), person=list(design.people)
    )
    runs = [changed(run, own=own(run)) for run in variables.runs]
    return balance.find_confounds(design, replace(variables, runs=runs, tables={}))


@pytest.mark.parametrize(
    ("contrast", "change", "name", "columns"),
    [
        (None, None, "", ["mean"]),
        (None, ("post", "pre"), "PostVsPre", ["mean"]),
        (" Age", None, "Age", ["age", "mean"]),
        ("age", ("2", "1"), "Age2Vs1", ["age", "mean"]),
        (
            "group:patient-control",
            ("post", "pre"),
            "PatientVsControlPostVsPre",
            ["group: patient", "mean"],
        ),
    ],
)
def test_names_and_sides(contrast, change, name, columns):
    design = design_of(contrast, ["sex", "SEX"], change, **COLUMNS)
    assert (design.name, design.columns, not design.is_mean) == (
        name,
        [*columns, "sex: m"],
        bool(name),
    )
    assert design.matrix.shape == (12, len(columns) + 1)


@pytest.mark.parametrize(
    ("contrast", "columns", "message"),
    [
        ("age", {"born": 2020 - np.array(AGE)}, "age is fully determined by born,"),
        (
            "age",
            {"one": np.arange(12) ** 2, "rest": AGE - np.arange(12) ** 2},
            "is fully determined by one, rest,",
        ),
        ("group:patient-control", {"site": list("ab") * 6}, "groups are fully determined by site,"),
        ("age", {"name": list("abcdefghijkl")}, "too few to adjust for sex, name"),
        (None, {"site": list("aaaaaaaaaaab")}, "same value as sub-11 in site,"),
        ("age", {"age": [30] * 12}, "same age"),
        ("age", {"age": [30] * 11 + [31]}, "same value as sub-11 in the tested column,"),
        ("age", {"age": [*AGE[1:], "old"]}, "mixes numbers with text"),
    ],
)
def test_what_cannot_be_estimated_is_refused_with_its_columns(contrast, columns, message):
    with pytest.raises(DataError, match=message):
        design_of(
            contrast, ["sex", *(name for name in columns if name != "age")], **COLUMNS | columns
        )


def test_a_single_case_needs_controls_who_can_predict_it():
    columns = {"group": ["patient"] + ["control"] * 11, "age": AGE, "site": list("cabababababa")}
    assert (
        len(design_of("group:patient-control", ["age"], single_case=True, **columns).people) == 12
    )
    with pytest.raises(DataError, match="no control has in site,"):
        design_of("group:patient-control", ["age", "site"], single_case=True, **columns)
    with pytest.raises(DataError, match="needs 5 controls"):
        design_of("group:control-patient", single_case=True, **columns)
    with pytest.raises(UsageError, match="two groups"):
        design_of("age", single_case=True, **columns)


def test_confounds_are_scipys_correlation_and_analysis_of_variance(rng):
    noise, protocol = (
        0.03 + np.array(AGE) / 2000 + rng.normal(0, 0.002, 12),
        np.array(list("abc") * 4),
    )
    figures = {
        "noise": by_person([np.nan, *noise[1:]]),
        "protocol": by_person(protocol),
        "motion": by_person([1] * 12),
    }
    number, category = find_confounds(design_of("age", **COLUMNS), figures)
    assert (number.correlation, number.p) == pytest.approx(
        tuple(stats.pearsonr(noise[1:], AGE[1:]))
    )
    assert category.p == pytest.approx(
        stats.f_oneway(*(np.array(AGE)[protocol == each] for each in "abc")).pvalue
    )
    assert category.p > 0.05, (
        "twelve people cannot prove that mean ages of 32, 48 and 52 differ, yet that is named"
    )
    assert [(each.suspect, each.categorical) for each in (number, category)] == [
        (True, False),
        (True, True),
    ]
    assert to_json(number)["Name"] == "noise"


def test_a_covariate_clears_what_it_explains(rng):
    noise = np.tile([0.05, 0.03], 6) + rng.normal(0, 0.004, 12)
    figures = {"noise": by_person(noise), "error": by_person(noise + rng.normal(0, 0.001, 12))}
    before, after = (
        find_confounds(
            design_of("group:patient-control", covariates, noise=noise.round(7), **COLUMNS), figures
        )
        for covariates in ([], ["noise"])
    )
    assert [(each.suspect, each.adjusted) for each in before + after] == [
        (1, 0),
        (1, 0),
        (0, 1),
        (0, 0),
    ]


def test_a_change_is_confounded_by_a_figure_that_changes_too(rng):
    change = rng.normal(-1, 0.5, 12)
    figures = {"noise": by_person(change), "protocol": by_person("ab" * 6)}
    (found,) = find_confounds(design_of(None, change=("post", "pre"), **COLUMNS), figures)
    assert (found.p, found.suspect) == (pytest.approx(stats.ttest_1samp(change, 0).pvalue), True)
    assert found.correlation < 0
    assert find_confounds(design_of(None, **COLUMNS), figures) == []


def test_confounds_raise_few_false_alarms_and_find_unequal_noise(rng):
    design, alarms = design_of("group:a-b", group=list("ab") * 12), []
    for _ in range(400):
        noise = 1 / rng.uniform(20, 30, 24)
        figures = {
            "motion": rng.lognormal(size=24),
            "error": rng.normal(5, size=24),
            "scanner": rng.choice(list("abc"), 24),
        }
        for ratio in (1, 1.3):
            figures["noise"] = noise * np.tile([ratio, 1], 12)
            found = find_confounds(
                design, {name: by_person(values) for name, values in figures.items()}
            )
            alarms.append(any(each.suspect for each in found))
    assert np.mean(alarms[::2]) <= 0.07
    assert np.mean(alarms[1::2]) >= 0.95
