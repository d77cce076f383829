"""Each run's row in the table of quality, as it is stored for the jobs that share a folder."""

import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

import msgspec

from bids_mcm.io.atomic import as_json, write_text, writing
from bids_mcm.io.tables import Cell
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.utils.plain import Plain

_FOLDER = "log/runs"  # in a participant's folder, and for failures in the output folder
FAILED = "failed"
COLUMNS = {
    "participant_id": "The participant.",
    "session_id": "The session.",
    "source": "The run.",
    "model": "The model of the fit. A run that was fitted in several ways has a row for each.",
    "selection": "The method that chose the number of fascicles.",
    "verdict": (
        "usable: no check gave a warning. check: read the reason before you use the results. "
        "do not use: the results are probably wrong. failed: the run could not be fitted."
    ),
    "reason": "What the checks found, the gravest first, or why the run failed.",
    "checks": "The codes of those checks, separated by commas.",
    "motion": (
        "Mean framewise displacement in mm, where QSIPrep or --preprocess motion measured it."
    ),
    "snr": "Signal-to-noise ratio: the median of S0 over the noise level in white matter.",
    "coverage": (
        "The share of the brain that was scanned and fitted, estimated from the flat faces where "
        "the field of view or a given mask cuts it."
    ),
    "volume": "The volume of the fitted voxels in ml.",
    "report": "The participant's report, relative to this table.",
}


class RowNotes(Plain, frozen=True):
    """One run's row in the table of quality, keyed by `COLUMNS`."""

    row: dict[str, Cell]


def row_record(names: Names) -> Record[RowNotes]:
    """Return the JSON record that holds a fitted run's row of runs.tsv."""
    return Record(names.root, names.participant_folder / _FOLDER / _file_name(names), RowNotes)


def _file_name(names: Names) -> str:
    """Return the name of the JSON file that holds a run's row of runs.tsv."""
    return names.record("row").name


def stored_rows(root: Path) -> list[dict[str, Cell]]:
    """Read every run's row of quality measures in an output folder, whichever job wrote it.

    Parameters
    ----------
    root : Path
        The output folder.

    Returns
    -------
    list of dict
        Keyed by `COLUMNS`, in the order of the runs' names. If the latest attempt to fit a run
        failed, that failure stands in place of the row of its earlier fit.
    """
    rows = {}
    decoder = msgspec.json.Decoder(RowNotes)
    for path in _row_files(root):
        # Another job may be replacing it, and will then bring the table up to date itself.
        with suppress(FileNotFoundError, msgspec.DecodeError), open(path, "rb") as file:  # noqa: PTH123
            row = decoder.decode(file.read()).row
            rows[str(row["source"]), str(row["model"]), str(row["selection"])] = row
    return [rows[key] for key in sorted(rows)]


def note_failure(names: Names, row: dict[str, Cell] | None) -> None:
    """Store the row of a run that could not be fitted, or with None forget an earlier failure.

    Parameters
    ----------
    names : Names
        The run's outputs.
    row : dict or None
        Keyed by `COLUMNS`.
    """
    path = names.root / _FOLDER / _file_name(names)
    if row:
        write_text(path, as_json({"Row": row}))
    elif path.exists():
        with writing(path):
            path.unlink(missing_ok=True)


def _row_files(root: Path) -> Iterator[str]:
    """Yield the paths of the JSON files that hold the rows of runs.tsv, with failed runs last.
    pathlib would be too slow for a thousand participants.
    """
    folders = [f"{name}/{_FOLDER}" for name in os.listdir(root) if _is_participant(name)]  # noqa: PTH208
    for folder in (*folders, _FOLDER):
        with suppress(FileNotFoundError, NotADirectoryError, PermissionError):
            for name in os.listdir(f"{root}/{folder}"):  # noqa: PTH208
                if name.startswith("sub-") and name.endswith(".json"):
                    yield f"{root}/{folder}/{name}"


def _is_participant(name: str) -> bool:
    """Return whether a name in the output folder is a participant's folder, and not their
    report.
    """
    return name.startswith("sub-") and "." not in name
