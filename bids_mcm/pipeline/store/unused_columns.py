"""Remove from an older output folder the columns of the dataset's tables that no test used.

Releases before 0.5.0 copied every column of participants.tsv and sessions.tsv.
"""

import csv
import io
import logging
import re
from collections.abc import Collection, Iterable
from itertools import compress
from pathlib import Path

from bids_mcm.io.atomic import as_json, write_text
from bids_mcm.io.text import read_json
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.step import holding
from bids_mcm.pipeline.store.tests import TestNotes
from bids_mcm.pipeline.store.values import VariablesNotes, note_dataset
from bids_mcm.stats.design.text import folded
from bids_mcm.stats.design.variables import ALWAYS_SHARED
from bids_mcm.utils.plain import Plain, changed

log = logging.getLogger(__name__)

_FIRST_CLEAN_FORMAT = 5
_EXPORTED_TABLES = ("subjects.csv", "cohort.csv")
_OWN_COLUMNS = {"", "subjectid", "participant_id", "session_id", "scalar_name", "source_file"}


def columns_of_tests(tests: Iterable[TestNotes]) -> set[str]:
    """Return the names of the variables that stored tests use, normalised for case."""
    texts: list[str | None] = []
    for notes in tests:
        test = notes.sidecar.test
        texts += [test.column, test.time, test.blocks, *test.covariates]
        subset = notes.origin.choices.subset if notes.origin else ()
        texts += [condition.partition("=")[0] for condition in subset]
    return {folded(name) for text in texts if text for name in (text, *re.split(r"[*^]", text))}


def remove_unused_columns(root: Path, dataset: Path) -> None:
    """Remove the participants' variables that no test used from an older release's outputs.

    They may be confidential, and results are often shared.

    Parameters
    ----------
    root : Path
        The output folder. Nothing is written unless an earlier release left such columns in it.
    dataset : Path
        The dataset, in which `load` finds the removed columns from now on.
    """
    older = [
        record
        for step in ("variables", "afq", "fixels")
        for path in _records(root, f"*_{step}.json")
        if (entry := (record := Record(root, path, Plain)).entry())
        and entry.format_version < _FIRST_CLEAN_FORMAT
    ]
    if not older:
        return
    with holding(root / "group/log/.lock"):
        tests = (Record(root, path, TestNotes) for path in _records(root, "*.json"))
        kept = columns_of_tests(each.notes() for each in tests if each.entry()) | ALWAYS_SHARED
        note_dataset(root, dataset)
        were_cleaned = [_clean(record, kept) for record in older]
    if any(were_cleaned):
        text = "Columns of the dataset's tables that no test used were removed from %s."
        log.info(text, root / "group", extra={"journal": False})


def _records(root: Path, pattern: str) -> list[Path]:
    """List the group level's JSON records that match a glob, including those of named analyses."""
    return [*root.glob(f"group/log/{pattern}"), *root.glob(f"group/analysis-*/log/{pattern}")]


def _clean(record: Record[Plain], kept: Collection[str]) -> bool:
    """Remove all participants' variables but those `kept` from an old record or its exported table.

    Return whether any were removed.
    """
    variables = Record(record.root, record.path, VariablesNotes)
    if variables.entry():
        notes = variables.notes()
        tables = {key: cells for key, cells in notes.tables.items() if key in kept}
        if tables != notes.tables:
            variables.amend(changed(notes, tables=tables))
        return tables != notes.tables
    entry = record.entry()
    for name in entry.files if entry else ():
        path = record.root / name
        if path.name in _EXPORTED_TABLES and path.is_file() and _clean_table(path, kept):
            content = read_json(record.path)
            content["Files"][name] = path.stat().st_size
            write_text(record.path, as_json(content))
            return True
    return False


def _clean_table(path: Path, kept: Collection[str]) -> bool:
    """Rewrite an exported CSV file with only its identifiers and the `kept` variables.

    Return whether any column was removed.
    """
    with path.open(encoding="utf-8", errors="backslashreplace", newline="") as file:
        rows = list(csv.reader(file))
    is_kept = [folded(name) in {*_OWN_COLUMNS, *kept} for name in (rows[0] if rows else ())]
    if all(is_kept):
        return False
    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(compress(row, is_kept) for row in rows)
    write_text(path, text.getvalue())
    return True
