"""A Boutiques descriptor of the command, made from its parser."""

import argparse
import json
from pathlib import Path
from typing import Any

from bids_mcm import __version__
from bids_mcm.utils import errors
from bids_mcm.utils.settings import LEVELS

# The ids that the BIDS execution draft reserves.
RESERVED = {"bids_dir": "InputDataset", "output_dir": "OutputLocation", "level": "AnalysisLevel"}
RESERVED |= {"participants": "SubjectLabel", "sessions": "SessionLabel", "version": "ToolVersion"}
WRITTEN = ("output_dir", "database_dir")


class PrintDescriptor(argparse.Action):
    """The argparse action of --bids-exec-spec."""

    def __call__(self, parser: argparse.ArgumentParser, *unused: Any, **unused_too: Any) -> None:
        """Print the command's Boutiques descriptor as JSON, and exit."""
        print(json.dumps(descriptor(parser), indent=2))
        parser.exit()


def descriptor(parser: argparse.ArgumentParser) -> dict[str, Any]:
    """Describe the command's options, outputs and exit codes in the Boutiques format."""
    inputs = [
        _input(action) for action in parser._actions if not isinstance(action, PrintDescriptor)
    ]
    return {
        "name": parser.prog,
        "description": parser.description,
        "tool-version": __version__,
        "schema-version": "0.5",
        "command-line": " ".join([parser.prog, *(each["value-key"] for each in inputs)]),
        "inputs": inputs,
        "output-files": [
            {"id": "Results", "name": "BIDS derivatives", "path-template": "[OutputLocation]"}
        ],
        "error-codes": [
            {"code": kind.exit_code, "description": kind.__doc__}
            for kind in errors.UserError.__subclasses__()
        ],
        "custom": {"BIDSApplicationVersion": "draft", "BIDSAppSpecVersion": "draft"},
    }


def _input(action: argparse.Action) -> dict[str, Any]:
    """Describe one command-line argument as an input of a Boutiques descriptor."""
    flags = action.option_strings
    name = (
        max(flags[:2], key=lambda flag: flag.startswith("--")).lstrip("-") if flags else action.dest
    )
    identity = RESERVED.get(action.dest) or name.title().replace("-", "")
    kind = getattr(action.type, "__annotations__", {}).get("return", action.type)
    entry: dict[str, Any] = {
        "id": identity,
        "name": name,
        "description": action.help,
        "value-key": f"[{identity}]",
    }
    entry |= {"type": "String", "optional": bool(flags)} | (
        {"command-line-flag": flags[0]} if flags else {}
    )
    if action.nargs == 0:
        return entry | {"type": "Flag"}
    if kind in (int, float):
        entry |= {"type": "Number", "integer": kind is int}
    elif kind is Path and action.dest not in WRITTEN:
        entry["type"] = "File"
    choices = LEVELS if action.dest == "level" else action.choices
    if choices and action.dest != "measures":  # --maps adds to its choices
        entry["value-choices"] = list(choices)
    if action.dest == "bids_dir":
        entry |= {"list": True, "max-list-entries": 1}
    if isinstance(action.nargs, int):
        entry |= {"min-list-entries": action.nargs, "max-list-entries": action.nargs}
    return entry | ({"list": True} if action.nargs else {})
