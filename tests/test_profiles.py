"""Tract profiles in AFQ's format open as a study, and give findings by the command's own code."""

import numpy as np
import pandas as pd
import pytest
from scipy import ndimage, stats

import bids_mcm

NODES = {
    "Left Arcuate": range(100),
    "Right Arcuate": range(100),
    "NA": range(1, 8),
    "CST": range(33),
}
PEOPLE = [f"{n:03}" for n in range(30)]
IS_PATIENT = np.arange(30) < 12
TEST = {"contrast": "class:ill-well", "permutations": 199, "nprocs": 1}


def write(folder, rng, loss=0.0, lost=range(20, 45), **columns):
    frames = []
    for person, is_patient in zip(PEOPLE, IS_PATIENT, strict=True):
        for tract, nodes in NODES.items():
            noise = ndimage.gaussian_filter1d(rng.normal(size=len(nodes)), 2)
            is_lost = is_patient * (tract == "Left Arcuate") * np.isin(nodes, lost)
            fa = 0.5 * (1 + 0.1 * noise) * (1 - loss * is_lost)
            frames.append(
                pd.DataFrame({"subjectID": person, "tractID": tract, "nodeID": nodes, "dti_fa": fa})
            )
    nodes = pd.concat(frames, ignore_index=True).sample(frac=1, random_state=0)
    nodes.to_csv(folder / "nodes.csv")
    subjects = {"subjectID": PEOPLE, "class": np.where(IS_PATIENT, "ill", "well"), **columns}
    pd.DataFrame(subjects).to_csv(folder / "subjects.csv")
    return nodes


def test_a_stretch_is_found_and_follows_from_the_table(tmp_path, rng):
    nodes = write(tmp_path, rng, 0.15)
    study = bids_mcm.load(tmp_path)
    assert study.measures == ["dti_fa"] and set(study.tract_names[1:]) == set(NODES)
    assert len(study.profiles) == len(nodes) and study.values().shape == (240, 30)
    (finding,) = study.test(**TEST).findings.itertuples()
    assert (finding.kind, finding.tract) == ("stretch", "Left Arcuate")
    assert abs(finding.first_node - 20) <= 5 and abs(finding.last_node - 44) <= 5
    own = nodes[
        (nodes.tractID == finding.tract)
        & nodes.nodeID.between(finding.first_node, finding.last_node)
    ]
    means = own.groupby("subjectID").dti_fa.mean().to_numpy()
    welch = stats.ttest_ind(means[:12], means[12:], equal_var=False)
    assert finding.t == pytest.approx(welch.statistic, 1e-3)
    assert finding.measured == pytest.approx(
        100 * (means[:12].mean() / means[12:].mean() - 1), 1e-3
    )
    assert study.plot("NA", by="class").axes[0].lines[0].get_xydata().shape == (7, 2)


def test_single_cases_keep_their_own_names(tmp_path, rng):
    write(tmp_path, rng, 0.4)
    result = bids_mcm.load(tmp_path).test(**TEST, single_case=True, exclude=PEOPLE[2:12])
    firsts = result.findings.query("finding == 1")
    assert sorted(firsts.participant_id) == ["000", "001"] and set(firsts.tract) == {"Left Arcuate"}
    assert result.verdict == "differs" and "sub-" not in result.text
    assert set(result.tracts.participant_id) == {"000", "001"}


def test_no_difference_names_the_tail_and_the_untested_tracts(tmp_path, rng):
    nodes = write(tmp_path, rng, 0.15)
    nodes[(nodes.tractID != "CST") | (nodes.subjectID > "011")].to_csv(tmp_path / "nodes.csv")
    text = bids_mcm.load(tmp_path).test(**TEST, tail="greater").text
    assert text.startswith("No tract differs") and "only for higher values in ill" in text
    assert "1 tract could not be tested: CST." in text


def test_python_warns_as_the_command_does(tmp_path, rng):
    write(tmp_path, rng, age=40 + 20 * IS_PATIENT + rng.integers(0, 9, 30), site="Rennes")
    with pytest.warns(UserWarning) as given:
        bids_mcm.load(tmp_path).test(**TEST, covariates="site")
    texts = " ".join(str(each.message) for each in given)
    assert "covariate site is the same for everyone" in texts
    assert "differs between the groups: age" in texts


@pytest.mark.parametrize(
    ("spoil", "message"),
    [
        (lambda nodes: pd.concat([nodes, nodes[:1]]), "twice"),
        (lambda nodes: nodes.drop(columns="nodeID"), "lacks the column nodeID"),
        (lambda nodes: nodes.drop(columns="dti_fa"), "no column of values"),
        (lambda nodes: nodes.assign(dti_fa=["0,5", *nodes.dti_fa[1:]]), "holds '0,5'"),
        (lambda nodes: nodes.assign(subjectID="x" + nodes.subjectID), "none of the subjectIDs"),
    ],
)
def test_a_faulty_table_is_named(tmp_path, rng, spoil, message):
    spoil(write(tmp_path, rng)).to_csv(tmp_path / "nodes.csv")
    with pytest.raises(ValueError, match=rf"\.csv.*{message}"):
        bids_mcm.load(tmp_path)


@pytest.mark.filterwarnings("ignore:In AlsVsCtrl")
def test_als_gives_the_two_corticospinal_tracts(real_data):
    findings = bids_mcm.load(real_data / "profiles-als").test("class:ALS-CTRL", nprocs=1).findings
    assert sorted(findings.tract) == ["Left Corticospinal", "Right Corticospinal"]


def test_both_anomalous_people_are_found(real_data):
    result = bids_mcm.load(real_data / "profiles-cases").test(
        "group:patient-control", single_case=True
    )
    assert set(result.findings.participant_id) == {"ANOM1", "ANOM2"}
