"""Tables, atlases and folders that were once misread in silence, or refused without advice."""

import csv
import io
import json
import os
import zipfile

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from bids_mcm.io import templates
from bids_mcm.io.atlases import read_atlas
from bids_mcm.io.bundles import read_bundles, source_digest
from bids_mcm.io.fields import find_field, readout_time
from bids_mcm.io.images import open_image
from bids_mcm.io.tables import cell_text, exact_text, line, read_rows
from bids_mcm.io.text import read_text
from bids_mcm.stats.design.columns import Cells, as_column
from bids_mcm.utils.errors import DataError, MissingInputError
from tests.datasets import add_run, beside, save
from tests.io.test_bundles import LINES, write_trx
from tests.preprocess.test_susceptibility import part_of
from tests.spatial.test_spaces import write_template
from tests.support import run

HEADER = ["participant_id", "site", "group", "note"]
PEOPLE = [[f"sub-{n}", f"site{n}", "ab"[n % 2], f"note{n}"] for n in range(5)]


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("tables") / "participants.tsv"


def rows_of(file, text):
    file.write_text(text, encoding="utf-8")
    return read_rows(file, "participant_id")[1]


@pytest.mark.parametrize("word", ["τ1", "≥89", "€", "−1", "Müller", "東京", "\u200b", "São"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_one_unusual_word_is_decoded_wherever_it_stands(file, word, encoding):
    word = word.encode(encoding, "ignore").decode(encoding)
    for before in ("", "participant_id\tsite\nsub-01\t", "sub-01\tx\n" * 2000):
        text = f"#{before}{word}\nsub-02\tx\n"
        file.write_bytes(text.encode(encoding))
        assert read_text(file) == text


@given(
    places=st.sets(st.tuples(st.integers(0, 4), st.integers(1, 3)), min_size=1, max_size=4),
    mark=st.sampled_from(['"', '" ', '"tall']),
    delimiter=st.sampled_from("\t,;"),
)
def test_stray_quotation_marks_never_move_a_value(file, places, mark, delimiter):
    # Two such words in one row are a well-formed quotation, which no reader can tell from one.
    places = dict(places).items() if mark == '"tall' else places
    cells = [list(row) for row in PEOPLE]
    for row, column in places:
        cells[row][column] = mark
    try:
        rows = rows_of(file, "".join(delimiter.join(row) + "\n" for row in [HEADER, *cells]))
    except DataError as error:
        assert "quotation mark" in str(error)
    else:
        for found, written in zip(rows, cells, strict=True):
            assert all(found[k] == v for k, v in zip(HEADER, written, strict=True) if v != mark)


def test_two_ditto_marks_are_refused_with_their_row(file):
    text = 'participant_id\tsite\tgroup\nsub-1\tA\ta\nsub-2\t"\ta\nsub-3\t"\tb\n'
    with pytest.raises(DataError, match=r"row of sub-2.*ditto"):
        rows_of(file, text)


def test_a_ditto_mark_that_a_spreadsheet_quoted_is_no_category(file):
    (row,) = rows_of(file, 'participant_id\tsite\nsub-2\t""""\n')
    with pytest.raises(DataError, match='ditto mark " for sub-2'):
        as_column(Cells("site", file.name, {"sub-1": "A", "sub-2": row["site"]}))


@pytest.mark.parametrize("delimiter", "\t,;")
def test_notes_may_hold_lines_delimiters_and_quotation_marks(file, delimiter):
    notes = ["moved,\nrescanned", 'said "no"', f"a{delimiter}b", "last\n", "5' 6\""]
    rows = [[*row[:3], note] for row, note in zip(PEOPLE, notes, strict=True)]
    csv.writer(text := io.StringIO(), delimiter=delimiter).writerows([HEADER, *rows])
    found = rows_of(file, text.getvalue())
    assert [row["note"] for row in found] == [" ".join(note.split()) for note in notes]


def test_a_site_called_nat_is_no_missing_date(file):
    rows = rows_of(file, "participant_id\tsite\nsub-1\tNat\nsub-2\tNAT\nsub-3\tNaT\n")
    assert [row.get("site") for row in rows] == ["Nat", "NAT", None]


@pytest.mark.parametrize("name", ["acq_time", "scan_date"])
def test_a_spreadsheets_day_counts_are_dates(name):
    def years(name, *texts):
        return as_column(Cells(name, "sessions.tsv", dict(zip("abc", texts, strict=True)))).numbers

    dates = years(name, "2020-03-04", "2021-03-04T12:00:00", "2019-01-01")
    assert years(name, "43894", "44259,5", "2019-01-01") == pytest.approx(dates, abs=1e-7)
    assert years("income", "43894", "44259", "43466")["a"] == 43894


@pytest.mark.parametrize("mark", [" ", "\u202f", "'", ",", "."])
def test_millions_with_marks_between_their_thousands_are_numbers(mark):
    numbers = {"a": 1450123, "b": -1234567, "c": 21333000}
    texts = {run: f"{number:,}".replace(",", mark) for run, number in numbers.items()}
    assert as_column(Cells("icv", "participants.tsv", texts)).numbers == numbers


def test_the_padding_of_a_fixed_width_export_is_trimmed(file):
    assert rows_of(file, "participant_id\tsite\nsub-1\0\0\tA\0\n") == [
        {"participant_id": "sub-1", "site": "A"}
    ]


@pytest.mark.parametrize("delimiter", "\t,")
def test_what_the_user_typed_is_read_back(delimiter):
    typed = ["-/-", "+/+", "+", "-ve", "Nat", "1234567", "-1234567.125", "-1e-3", 'a "b", c']
    text = "".join(line([cell, 1], delimiter) + "\n" for cell in ["value", *typed])
    assert pd.read_csv(io.StringIO(text), sep=delimiter)["value"].tolist() == typed
    assert [cell_text(exact_text(x)) for x in (1234567.0, -0.1, np.nan)] == [
        "1234567",
        "-0.1",
        "n/a",
    ]


@pytest.mark.parametrize(
    "formula",
    ["=1+1", "=a", " =1", "@SUM(A1)", "-2+3", "-A1", "+cmd|' /C calc'!A0", "-sum(a:a)", "-1\n=2"],
)
def test_a_formula_is_never_live(formula):
    assert cell_text(formula) == f"'{formula}"


def test_large_labels_and_regions_of_one_name_are_kept_apart(tmp_path):
    labels = np.array([2**24, 2**24 + 1, 614454277], np.int32).reshape(3, 1, 1)
    path = tmp_path / "atlas_dseg.nii.gz"
    nib.save(nib.Nifti1Image(labels, np.eye(4)), path)
    table = "index\tname\n16777216\tfornix\n16777217\tfornix\n614454277\tpons\n"
    (tmp_path / "atlas_dseg.tsv").write_text(table)
    found, names = read_atlas(path, open_image(path).grid)
    np.testing.assert_array_equal(found, labels)
    assert list(names.values()) == ["fornix (16777216)", "fornix (16777217)", "pons"]


def test_a_trx_may_be_a_folder(tmp_path):
    write_trx(tmp_path / "all.trx", LINES, {"Odd": [3, 1], "Even": [0, 2]})
    folder = tmp_path / "bundles/all.trx"
    with zipfile.ZipFile(tmp_path / "all.trx") as archive:
        archive.extractall(folder)
    expected = read_bundles(str(tmp_path / "all.trx"))
    for source in (folder, folder.parent):
        found = read_bundles(str(source))
        assert found.keys() == expected.keys()
        for name, bundle in found.items():
            np.testing.assert_array_equal(bundle.points, expected[name].points)
    before = source_digest(str(folder))
    next(folder.glob("groups/Odd*")).unlink()
    assert source_digest(str(folder)) != before


def test_an_fmri_reference_gives_the_field_only_if_it_is_named(bids):
    add_run(bids, "sub-01", PhaseEncodingDirection="j", B0FieldSource="pair")
    add_run(bids, "sub-02", PhaseEncodingDirection="j")
    for label in ("sub-01", "sub-02"):
        path = save(bids / f"{label}/func/{label}_task-rest_sbref.nii.gz", np.ones((4, 4, 4)))
        sidecar = {"PhaseEncodingDirection": "j-", "B0FieldIdentifier": "pair"}
        beside(path, ".json").write_text(json.dumps(sidecar))
    source = find_field(part_of(bids, "sub-01"))
    assert source.names == "sub-01_dwi.nii.gz and sub-01_task-rest_sbref.nii.gz"
    assert not source.fault
    assert find_field(part_of(bids, "sub-02")) is None


def test_the_readout_time_follows_from_the_echo_spacing_and_the_acceleration(bids):
    fields = {"EchoSpacing": 0.001, "ParallelReductionFactorInPlane": 2, "ReconMatrixPE": 101}
    add_run(bids, PhaseEncodingDirection="j", **fields)
    assert readout_time(part_of(bids, "sub-01")[0]) == pytest.approx(0.05)


@pytest.mark.parametrize("ending", ["T1w", "desc-brain_mask"])
def test_a_download_that_was_cut_off_is_fetched_again(tmp_path, monkeypatch, ending):
    monkeypatch.setenv("TEMPLATEFLOW_HOME", str(tmp_path))
    write_template(tmp_path, "Cut")
    whole = {path: path.read_bytes() for path in tmp_path.glob("tpl-Cut/*")}
    cut = tmp_path / f"tpl-Cut/tpl-Cut_res-01_{ending}.nii.gz"
    os.truncate(cut, len(whole[cut]) - 9)
    with pytest.raises(MissingInputError, match="truncated"):
        templates.load_template("Cut")
    assert cut.read_bytes() == whole[cut][:-9]

    def fill_empty_files(name):
        for path, content in whole.items():
            if not path.stat().st_size:
                path.write_bytes(content)

    monkeypatch.setattr(templates, "_download", fill_empty_files)
    assert templates.load_template("Cut").mask.any()
    assert {path: path.read_bytes() for path in tmp_path.glob("tpl-Cut/*")} == whole


@pytest.mark.parametrize(
    ("image", "given", "study"),
    [
        ("100307/T1w/Diffusion/data.nii.gz", "", "Human Connectome Project"),
        ("100307/T1w/Diffusion/data.nii.gz", "100307/T1w/Diffusion", "Human Connectome Project"),
        ("sub-01/T1w/Diffusion/data.nii.gz", "", "Human Connectome Project"),
        ("1000123/dMRI/dMRI/data_ud.nii.gz", "1000123", "UK Biobank"),
    ],
)
def test_the_layouts_of_large_studies_are_named(bids, out, capsys, image, given, study):
    save(bids / image, np.ones((2, 2, 2)))
    assert run(bids / given, out) in (16, 18)
    message = capsys.readouterr().err
    assert study in message and "sub-<label>_dwi.nii.gz" in message
