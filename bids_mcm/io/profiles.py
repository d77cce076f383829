"""Read tract profiles in the format of AFQ-Browser, which AFQ, pyAFQ and `--export afq` write."""

from dataclasses import dataclass
from pathlib import Path

import numpy as np
import pandas as pd

from bids_mcm.io.tables import MISSING, read_rows
from bids_mcm.io.text import require_file
from bids_mcm.stats.design.columns import Cells
from bids_mcm.stats.design.text import folded, listed
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

NODES_FILE, SUBJECTS_FILE = "nodes.csv", "subjects.csv"
_SUBJECT, _SESSION, _TRACT, _NODE = "subjectID", "sessionID", "tractID", "nodeID"


@dataclass(frozen=True)
class Profiles:
    """Everybody's values at the nodes of some tracts.

    Attributes
    ----------
    visits : list of tuple of str
        The subject and the session of each visit. The session is empty if the table has none.
    tracts, nodes : list
        Each node's tract and its number in the table. A tract's nodes follow each other in order.
    values : dict of ndarray, shape (nodes, visits)
        By measure. NaN marks a missing value.
    """

    visits: list[tuple[str, str]]
    tracts: list[str]
    nodes: list[int]
    values: dict[str, Array]


def read_profiles(path: Path) -> Profiles:
    """Read tract profiles from a nodes.csv, which has a row for each subject, tract and node.

    The rows are identified by subjectID, tractID, nodeID and optionally sessionID. Every further
    column of numbers is a measure. Tracts may have any number of nodes.

    Returns
    -------
    Profiles
        Each measure's `values` (nodes, visits), with NaN where one is missing. A visit is one
        session of one subject, and the nodes of all tracts are concatenated.

    Raises
    ------
    DataError
        If a column is missing, a node occurs twice, or a measure holds text among its numbers.
    """
    table = _read_nodes(path)
    keys = [_SUBJECT, _SESSION, _TRACT, _NODE]
    if (twice := table.duplicated(keys)).any():
        subject, _, tract, node = table.loc[twice, keys].iloc[0]
        raise DataError(f"{path} has node {node} of {tract} twice for {subject}. Keep one row.")
    visit_of, visits = pd.MultiIndex.from_frame(table[[_SUBJECT, _SESSION]]).factorize()
    tract_of, tracts = pd.factorize(table[_TRACT])
    node_of, nodes = pd.MultiIndex.from_arrays([tract_of, table[_NODE]]).factorize(sort=True)
    values = {}
    for name in table.columns.drop(keys):
        if (numbers := _numbers(table[name], path)) is not None:
            values[name] = np.full((len(nodes), len(visits)), np.nan, np.float32)
            values[name][node_of, visit_of] = numbers
    if not values:
        raise DataError(f"{path} has no column of values, such as fa.")
    return Profiles(
        list(visits),
        [tracts[tract] for tract, _ in nodes],
        [int(node) for _, node in nodes],
        values,
    )


def _read_nodes(path: Path) -> pd.DataFrame:
    """Read AFQ's nodes.csv, with its key columns checked and given their standard names."""
    try:
        table = pd.read_csv(require_file(path), dtype=str, keep_default_na=False)
    except ValueError as error:
        raise DataError(f"{path} cannot be read as a table in UTF-8: {error}") from None
    usual = {folded(name): name for name in (_SUBJECT, _SESSION, _TRACT, _NODE)}
    table = table.rename(columns=lambda name: usual.get(folded(name), name.strip()))
    table = table.loc[:, ~table.columns.str.startswith("Unnamed: ")]
    if lacking := [name for name in (_SUBJECT, _TRACT, _NODE) if name not in table]:
        raise DataError(
            f"{path} lacks the column {listed(lacking)}. It has: {listed(table.columns.tolist())}."
        )
    if table.empty:
        raise DataError(f"{path} has no rows.")
    if _SESSION not in table or table[_SESSION].nunique() == 1:
        table[_SESSION] = ""
    for name in (_SUBJECT, _SESSION, _TRACT):
        table[name] = table[name].str.strip()
    nodes = pd.to_numeric(table[_NODE], errors="coerce")
    if not (is_whole := nodes % 1 == 0).all():
        raise DataError(
            f"{path}: the {_NODE} {table[_NODE][~is_whole].iloc[0]!r} is no whole number."
        )
    return table.assign(**{_NODE: nodes.astype(int)})


def _numbers(cells: "pd.Series[str]", path: Path) -> Array | None:
    """Convert a column of nodes.csv to numbers, or return None if it has none and so is
    no measure.
    """
    numbers = pd.to_numeric(cells, errors="coerce")
    if numbers.isna().all():
        return None
    if texts := [text for text in cells[numbers.isna()].unique() if folded(text) not in MISSING]:
        raise DataError(f"{path}: the column {cells.name} holds {texts[0]!r} among its numbers.")
    return np.where(np.isfinite(numbers), numbers, np.nan)


def read_subjects(path: Path, visits: dict[str, tuple[str, str]]) -> dict[str, Cells]:
    """Read the variables, such as age or group, in the subjects.csv that accompanies a nodes.csv.

    Parameters
    ----------
    path : Path
        The table, with a row for each subject, or for each of their sessions.
    visits : dict
        The subjectID and sessionID of each visit, keyed by the name that it has in the result.

    Returns
    -------
    dict of Cells
        Each column's text by visit name. The keys are the column names in lower case and with
        normalised spacing.
    """
    subject_key, session_key = folded(_SUBJECT), folded(_SESSION)
    names, rows = read_rows(path, subject_key)
    by_subject: dict[str, list[str]] = {}
    for visit, (subject, _) in visits.items():
        by_subject.setdefault(subject, []).append(visit)
    if not any(row[subject_key] in by_subject for row in rows):
        raise DataError(
            f"{path} has none of the {_SUBJECT}s of {NODES_FILE}, such as {listed(by_subject, 3)}."
        )
    texts: dict[str, dict[str, str]] = {
        key: {} for key in names if key not in (subject_key, session_key)
    }
    for row in rows:
        for visit in by_subject.get(row[subject_key], ()):
            session = visits[visit][1]
            if session and row.get(session_key, session) != session:
                continue
            for key in texts.keys() & row.keys():
                if texts[key].setdefault(visit, row[key]) != row[key]:
                    raise DataError(
                        f"{path} has two rows for {row[subject_key]} that differ in {names[key]}."
                    )
    return {key: Cells(names[key], path.name, own) for key, own in texts.items() if own}
