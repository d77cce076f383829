"""Tables and JSON as editors and spreadsheets save them."""

import json

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from bids_mcm.io.text import read_json, read_numbers
from bids_mcm.utils.errors import DataError, UserError
from tests.datasets import assert_same, beside
from tests.support import run

ENCODINGS = ("utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
# The separator, the decimal mark and the quote.
DIALECTS = (" .", "\t.", ",.", ";.", ";,", "\t,", " ,", ',."', ',,"', ';,"')


@pytest.fixture(scope="module")
def file(tmp_path_factory):
    return tmp_path_factory.mktemp("text") / "file"


@given(
    table=arrays(float, st.tuples(st.integers(1, 8), st.integers(2, 8)), elements=st.floats(-1, 1)),
    dialect=st.sampled_from(DIALECTS),
    form=st.sampled_from(["{:.6f}", "{:.6e}", "{:+.6E}"]),
    newline=st.sampled_from(["\n", "\r\n", "\r"]),
    blank_lines=st.integers(0, 3),
    encoding=st.sampled_from(ENCODINGS),
)
def test_any_dialect_gives_the_numbers(file, table, dialect, form, newline, blank_lines, encoding):
    separator, mark, quote = dialect[0], dialect[1], dialect[2:]
    lines = [
        separator.join(quote + form.format(x).replace(".", mark) + quote for x in row)
        for row in table
    ]
    file.write_bytes((newline.join(lines) + newline * blank_lines).encode(encoding))
    np.testing.assert_allclose(read_numbers(file), table, atol=1e-6)


@given(
    st.binary(max_size=40)
    | st.text('0123456789.,;-+eE \t\n"#nan{}[]:', max_size=30).map(str.encode)
)
def test_any_bytes_are_read_or_refused(file, content):
    file.write_bytes(content)
    for reader in (read_numbers, read_json):
        try:
            reader(file)
        except UserError as error:
            assert str(file) in str(error)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0,1000,1000", [[0, 1000, 1000]]),
        ("0, 1000, 1000,\n,,,\n", [[0, 1000, 1000]]),
        ("sep=;\n0;995,5;1000", [[0, 995.5, 1000]]),
        ('0,"995,5",1000', [[0, 995.5, 1000]]),
        ('0,"0,707","-0,707"', [[0, 0.707, -0.707]]),
        ("# made by hand\n0 \u22120.5 .5", [[0, -0.5, 0.5]]),
        ("-nan NaN -nan(ind) 1", [[np.nan, np.nan, np.nan, 1]]),
    ],
)
def test_spellings(file, text, expected):
    file.write_text(text, encoding="utf-8")
    np.testing.assert_array_equal(read_numbers(file), expected)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "no numbers"),
        ("0 1,000 2,000", "decimals or thousands"),
        ('0,"1,000","2,000"', "decimals or thousands"),
        ("bval\n0\n1000", "line 1: 'bval' is not a number"),
        ("0 1 0\n0 1", "3 numbers on line 1, but 2 on line 2"),
        ("0,,1,0\n0,1,,0\n1,0,0,", "line 1: a cell is empty"),
    ],
)
def test_doubtful_tables_are_refused(file, text, cause):
    file.write_text(text)
    with pytest.raises(DataError, match=cause):
        read_numbers(file)


@pytest.mark.parametrize("encoding", ENCODINGS)
def test_json_in_any_encoding(file, encoding):
    file.write_bytes('{\r\n"EchoTime": 0.089, "Site": "Université\tX"}\r\n'.encode(encoding))
    assert read_json(file) == {"EchoTime": 0.089, "Site": "Université\tX"}


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        (b'{"a": 1,\n}', "line [12]"),
        (b"[1]", "JSON object"),
        (b'{"EchoTime": 0.08, "EchoTime": 0.09}', "two different values"),
        ('{"Site": "表示"}'.encode("cp932"), "UTF-8"),
        (b'{"a": ' + b"1" * 5000 + b"}", "not valid JSON"),
    ],
    ids=["trailing comma", "list", "repeated key", "Shift JIS", "endless number"],
)
def test_doubtful_json_is_refused(file, content, cause):
    file.write_bytes(content)
    with pytest.raises(DataError, match=cause):
        read_json(file)


@pytest.mark.parametrize(
    "text", ["0\n995,5\n1000\n", "0,0\r\n995,50\r\n1000,0", "0\n995,500\n1000,000"]
)
def test_a_column_with_decimal_commas(file, text):
    file.write_text(text)
    assert read_numbers(file).tolist() == [[0], [995.5], [1000]]


def test_a_column_whose_commas_may_mark_thousands(file):
    file.write_text("0\n1,000\n2,000\n")
    with pytest.raises(DataError, match="decimals or thousands"):
        read_numbers(file)


@pytest.mark.parametrize(("separator", "encoding"), [("\t", "utf-16"), (",", "utf-8-sig")])
def test_a_dataset_saved_on_windows(bids, out, image, clean, separator, encoding):
    for extension in (".bval", ".bvec"):
        rows = np.loadtxt(beside(image, extension), ndmin=2).T
        text = "\r\n".join(separator.join(map(str, row)) for row in rows) + "\r\n\r\n"
        beside(image, extension).write_bytes(text.encode(encoding))
    for path in (beside(image, ".json"), bids / "dataset_description.json"):
        path.write_bytes(
            json.dumps(json.loads(path.read_text()), indent=1)
            .replace("\n", "\r\n")
            .encode(encoding)
        )
    assert run(bids, out) == 0
    assert_same(out, clean)
