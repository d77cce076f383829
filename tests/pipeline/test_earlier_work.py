"""A forgotten option never costs finished work, and an option that does nothing is named."""

import shlex

import numpy as np
import pytest

from tests import datasets
from tests.datasets import add_run, contents, save
from tests.support import read_sidecar, run

DENOISE = "--preprocess denoise"
DATA = np.tile(datasets.DATA, (2, 1, 1, 1))  # wide enough to denoise
SHAPE = DATA.shape[:3]


@pytest.fixture
def image(bids):
    return add_run(bids, data=DATA)


@pytest.mark.parametrize(
    ("first", "second", "advice"),
    [
        (DENOISE, "", f"Repeat {DENOISE} to"),
        (f"{DENOISE} --export fod", "--export fixels", "remove the results of --export fod"),
        (f"{DENOISE} --max-fascicles 2", "", f"Repeat {DENOISE} --max-fascicles 2 to"),
        (DENOISE, f"{DENOISE} --denoiser nlm", f"Repeat {DENOISE} to"),
        ("--export fod", DENOISE, "Leave out --preprocess"),
        ("--max-fascicles 2 --export fod", "", "Repeat --max-fascicles 2 to"),
        ("--no-neighbours", "--export fixels", "Repeat --no-neighbours to"),
        ("--mask mask.nii", "--export fixels", "Repeat --mask FILE to"),
    ],
)
def test_a_forgotten_option_is_named_and_nothing_is_lost(
    bids, out, image, tmp_path, monkeypatch, capsys, first, second, advice
):
    monkeypatch.chdir(tmp_path)
    save(tmp_path / "mask.nii", np.ones(SHAPE, bool))
    assert run(bids, out, *shlex.split(first)) == 0
    before = contents(out)
    assert run(bids, out, *shlex.split(second)) == 73
    assert advice in capsys.readouterr().err
    assert contents(out) == before


def test_repeating_the_option_keeps_the_work_and_force_replaces_it(bids, out, image):
    assert run(bids, out, *DENOISE.split(), "--export", "fod") == 0
    before = contents(out, "*_dwimap.*")
    assert run(bids, out, *DENOISE.split(), "--export", "fixels") == 0
    assert contents(out, "*_dwimap.*") == before
    assert run(bids, out, "--force") == 0
    assert not read_sidecar(out)["Input"].get("Preprocessing")


def test_a_plain_fit_of_a_raw_scan_gives_way_to_preprocessing(bids, out, image):
    assert run(bids, out) == 0
    assert run(bids, out, *DENOISE.split()) == 0
    assert read_sidecar(out)["Input"]["Preprocessing"] == ["denoise"]


def test_what_goes_with_a_changed_scan_is_named(bids, out, image, capsys):
    assert run(bids, out, "--export", "fod", "fixels") == 0
    save(image, DATA[::-1])
    assert run(bids, out, "--export", "fixels") == 0
    assert "the results of --export fod were removed" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("level", "options", "named"),
    [
        ("participant", "--atlas a.nii --fdr 0.1 --measures fa", "--measures, --atlas, --fdr have"),
        ("participant", "--rank-starts 5", "--rank-starts has no effect without --rank-models"),
        ("participant", "--lesions a.nii", "--lesions has no effect"),
        ("participant", "--rank-models --tracts hcp1065", "--tracts has no effect"),
        ("group", f"{DENOISE} --export fod fixels", "--preprocess, --export fod have"),
    ],
)
def test_an_option_that_does_nothing_is_named(tmp_path, capsys, level, options, named):
    run(tmp_path / "absent", tmp_path / "out", *options.split(), level=level)
    assert f"Warning: {named}" in capsys.readouterr().err


def test_options_that_do_something_are_not_named(bids, out, image, capsys):
    assert run(bids, out, "--export", "fod", "--random-seed", 3) == 0
    assert "no effect" not in capsys.readouterr().err
