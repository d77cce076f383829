"""participants.tsv as people and spreadsheets save it, and the design that comes of it."""

import numpy as np
import pytest

from bids_mcm.io.variables import read_variables
from bids_mcm.stats.design.matrix import Request, build_design
from bids_mcm.stats.design.variables import RunFacts
from bids_mcm.utils.errors import DataError, UsageError

LABELS = ["01", "02", "03", "04", "05", "06"]
AGES = np.array([25.5, 31, 47, 52.25, 38, 29])
GROUPS = ["patient", "control"] * 3
TEXT = "participant_id\tgroup\tage\n" + "".join(
    f"sub-{label}\t{group}\t{age:g}\n"
    for label, group, age in zip(LABELS, GROUPS, AGES, strict=True)
)


@pytest.fixture
def design(tmp_path):
    def build(
        text=TEXT, contrast="group:patient-control", covariates=("age",), labels=LABELS, **columns
    ):
        for name, cells in columns.items():
            text = "".join(
                f"{line}\t{cell}\n"
                for line, cell in zip(text.splitlines(), [name, *cells], strict=True)
            )
        (tmp_path / "participants.tsv").write_bytes(
            text if isinstance(text, bytes) else text.encode()
        )
        variables = read_variables(tmp_path, [RunFacts(f"sub-{label}", label) for label in labels])
        return build_design(Request(contrast, tuple(columns or covariates)), variables)

    return build


def standard(values):
    return (values - np.mean(values)) / np.std(values)


SAVED = {
    "plain": TEXT,
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16 with CRLF": TEXT.replace("\n", "\r\n").encode("utf-16"),
    "Windows-1252 with a title": ("Étude\t\t\n\n" + TEXT).encode("cp1252"),
    "commas": TEXT.replace("\t", ","),
    "semicolons and decimal commas": "sep=;\n" + TEXT.replace("\t", ";").replace(".", ","),
    "quoted": "".join('"' + line.replace("\t", '"\t"') + '"\n' for line in TEXT.splitlines()),
    "padded": TEXT.replace("\t", "\xa0\t ").replace("\n", " \t\t\n\t\t\n"),
    "capitals": TEXT.upper(),
    "zeros lost": TEXT.replace("sub-0", ""),
    "rows reversed": "\n".join([TEXT.splitlines()[0], *TEXT.splitlines()[:0:-1]]),
    "a row for each session": TEXT.replace("\n", "\tses-a\n").replace("ses-a", "session_id", 1)
    + TEXT.partition("\n")[2].replace("\n", "\tses-b\n"),
    "a row twice, and a total": TEXT + TEXT.splitlines()[1] + "\n\t\t223\n",
}


@pytest.mark.parametrize("text", SAVED.values(), ids=SAVED)
def test_however_it_was_saved(design, text):
    made = design(text)
    assert (list(made.people), made.name) == (LABELS, "PatientVsControl")
    np.testing.assert_allclose(made.matrix.T, [[1, 0] * 3, [1] * 6, standard(AGES)])


@pytest.mark.parametrize("cell", ["", "n/a", "NA", "#N/A", "#VALUE!", "#DIV/0!", "NULL", ".", "?"])
def test_a_missing_value_is_no_category_and_is_named(design, cell):
    made = design(sex=["F", "F", "M", "M", "F", cell])
    assert list(made.people) == LABELS[:5]
    assert "sub-06 (no sex)" in made.warnings[0]


def test_a_third_group_and_a_missing_row_are_named(design):
    made = design(TEXT.replace("06\tcontrol", "06\tsibling"), labels=[*LABELS, "07"])
    assert list(made.people) == LABELS[:5]
    assert "sub-06 (group is sibling), sub-07 (no group)" in made.warnings[0]


def test_nobody_gets_another_participants_row(design):
    """sub-6 is not sub-06, and a row of totals is not sub-00."""
    made = design(TEXT.replace("sub-06", "sub-6") + "\tcontrol\t37\n", labels=["00", *LABELS])
    assert list(made.people) == LABELS[:5]


def test_the_label_00_without_its_zero(design):
    labels = ["00", *LABELS[1:]]
    assert list(design(TEXT.replace("sub-01", "0"), labels=labels).people) == labels


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (TEXT + "sub-01\tcontrol\t25.5\n", "two different rows for sub-01: its group"),
        (TEXT.replace("participant_id", "subject"), "no participant_id"),
        (TEXT.replace("age", "Group"), "no column twice"),
        (TEXT.replace("\t", ",").replace(".", ","), "more cells"),
        (TEXT.replace("47", "old"), "mixes numbers with text"),
        (TEXT.replace("47", "1e999"), "1e999"),
        (TEXT.replace("control", "sibling", 2), "needs two in each"),
    ],
)
def test_faulty_tables_are_refused(design, text, message):
    with pytest.raises(DataError, match=message):
        design(text)


@pytest.mark.parametrize("mark", ",.")
def test_a_mark_that_may_part_thousands_is_refused(design, mark):
    with pytest.raises(DataError, match="decimals or thousands"):
        design(icv=[f"{n:,}".replace(",", mark) for n in (1450, 987, 1210, 1333, 1502, 1100)])


@pytest.mark.parametrize(
    "cells",
    [["1,125", "0,5", "2", "1,25", "3", "-1"], ["1.125", "0.5", "2", "1.25", "3", "\u22121"]],
)
def test_decimal_commas_and_typeset_minus_signs(design, cells):
    np.testing.assert_allclose(
        design(score=cells).matrix[:, 2], standard([1.125, 0.5, 2, 1.25, 3, -1])
    )


@pytest.mark.parametrize("unit", ["{} years", "0{}Y", "{}%", "{} cm3"])
def test_numbers_with_a_unit_are_not_taken_for_categories(design, unit):
    with pytest.raises(DataError, match="unit"):
        design(span=[unit.format(n) for n in (20, 20, 30, 30, 45, 45)])


def test_categories_get_a_column_each_but_one(design):
    made = design(site=["3T", "3T", "b", "b", "c", "c"])
    np.testing.assert_allclose(
        made.matrix[:, 2:].T, [standard([0, 0, 1, 1, 0, 0]), standard([0, 0, 0, 0, 1, 1])]
    )


def test_numbers_that_look_like_codes_warn(design):
    assert not design().warnings
    assert "site1" in design(site=[1, 1, 2, 2, 3, 3]).warnings[0]


def test_a_covariate_that_gives_the_groups_away_is_refused(design):
    with pytest.raises(DataError, match="are fully determined by site"):
        design(site=["a", "b"] * 3)


@pytest.mark.parametrize(
    "contrast", ["arm:patient-control", "group:patient-healthy", "group:control-control"]
)
def test_a_mistyped_contrast(design, contrast):
    with pytest.raises(UsageError):
        design(contrast=contrast)


@pytest.mark.parametrize(
    ("first", "second", "name"),
    [
        ("early-onset", "late onset", "EarlyOnsetVsLateOnset"),
        ("+", "-", "PlusVsMinus"),
        ("APOE+", "APOE-", "ApoePlusVsApoeMinus"),
    ],
)
def test_names_of_contrasts(design, first, second, name):
    made = design(
        TEXT.replace("patient", first).replace("control", second), f"group:{first}-{second}"
    )
    assert (made.name, made.matrix[:2, 0].tolist()) == (name, [1, 0])


@pytest.mark.parametrize(
    ("first", "second"), [("<65", ">65"), ("1.5", "15"), ("1", "-1"), ("ä1", "ö1")]
)
def test_a_contrast_and_its_reverse_never_share_a_name(design, first, second):
    text = TEXT.replace("patient", first).replace("control", second)
    names = [design(text, f"group:{a}-{b}").name for a, b in ((first, second), (second, first))]
    assert names[0] != names[1]
    assert all(name.isascii() and name.isalnum() for name in names)
