"""--help is short, and --help-all has the rest."""

import re

import pytest

from bids_mcm.cli.parser import build_parser


def printed(flag, capsys, monkeypatch):
    monkeypatch.setenv("COLUMNS", "100")
    with pytest.raises(SystemExit) as exit_:
        build_parser().parse_args([flag])
    assert exit_.value.code == 0
    return capsys.readouterr().out


def test_help_fits_two_screens_and_its_examples_parse(capsys, monkeypatch):
    text = printed("--help", capsys, monkeypatch)
    assert len(text.splitlines()) <= 60 and "--help-all" in text
    examples = re.findall(r"^  bids_mcm (bids .*)", text, re.M)
    assert [build_parser().parse_args(each.split()).level for each in examples] == [
        "participant",
        "group",
    ]


def test_help_all_names_every_option(capsys, monkeypatch):
    named = set(re.findall(r"(?<!\S)--?[\w-]+", printed("--help-all", capsys, monkeypatch)))
    assert named >= set(build_parser()._option_string_actions)
