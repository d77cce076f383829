"""Run the BIDS validator, where it is installed, on the chosen participants."""

import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path
from typing import Any

log = logging.getLogger(__name__)

TIME_LIMIT_S = 300
# These come of showing the validator some participants only.
ARTEFACTS = ("PARTICIPANT_ID_MISMATCH", "SIDECAR_WITHOUT_DATAFILE")


def find_validator() -> str | None:
    """Return the path of the BIDS validator, beside this Python or on the PATH, or None."""
    path = os.pathsep.join([str(Path(sys.executable).parent), os.environ.get("PATH", "")])
    return shutil.which("bids-validator-deno", path=path) or shutil.which(
        "bids-validator", path=path
    )


def validator_errors(program: str, dataset: Path) -> list[dict[str, Any]]:
    """Run the BIDS validator on a dataset, within a time limit, and return the errors it
    reports.
    """
    with tempfile.TemporaryDirectory() as cache, tempfile.TemporaryFile() as answer:
        environment = os.environ | {"DENO_DIR": cache, "DENO_NO_UPDATE_CHECK": "1"}
        command = [program, str(dataset), "--json"]
        # Not subprocess.run, which waits without limit for a killed process: on a stalled file
        # system it never ends.
        process = subprocess.Popen(
            command, stdout=answer, stderr=subprocess.DEVNULL, env=environment
        )
        try:
            process.wait(TIME_LIMIT_S)
        finally:
            process.kill()
            with suppress(subprocess.TimeoutExpired):
                process.wait(1)
        answer.seek(0)
        return [
            issue for issue in json.load(answer)["issues"]["issues"] if issue["severity"] == "error"
        ]


def validate(root: Path, subjects: Iterable[str]) -> None:
    """Run the BIDS validator on some participants, if it is installed, and warn of its errors.

    It never stops the command, because our own readers find and name the faults that keep a run
    from being read.
    """
    program = find_validator()
    if not program:
        log.debug("The BIDS validator is not installed.")
        return
    log.info("Validating the dataset (--skip-bids-validation skips this).")
    try:
        with tempfile.TemporaryDirectory() as view:
            _link_view(root, subjects, Path(view))
            errors = [
                error
                for error in validator_errors(program, Path(view))
                if error["code"] not in ARTEFACTS
            ]
    except (OSError, ValueError, KeyError, TypeError, subprocess.TimeoutExpired) as error:
        log.warning(
            "The BIDS validator gave no usable answer (%s), so the dataset was not validated.",
            error,
        )
        return
    if errors:
        examples = {error["code"]: error.get("location", "") for error in errors}
        listed = "; ".join(f"{code} {place}".strip() for code, place in list(examples.items())[:5])
        log.warning(
            "The BIDS validator found %d error(s): %s. Runs that can be read are still fitted.",
            len(errors),
            listed,
        )


def _link_view(root: Path, subjects: Iterable[str], view: Path) -> None:
    """Build a copy of a dataset from symbolic links in `view`, with only the chosen participants.

    This lets the BIDS validator skip the others. Top-level files and stimuli are linked too.
    """
    folders = [root / name for name in (*(f"sub-{subject}" for subject in subjects), "stimuli")]
    for file in [*root.iterdir(), *(path for folder in folders for path in folder.rglob("[!.]*"))]:
        link = view / file.relative_to(root)
        if file.is_file():
            link.parent.mkdir(parents=True, exist_ok=True)
            link.symlink_to(file)
        elif file.is_symlink() and not file.exists() and file.is_relative_to(root / "stimuli"):
            # DataLad has not fetched it. A stimulus is only looked for, never read.
            link.parent.mkdir(parents=True, exist_ok=True)
            link.write_text("not fetched")
