"""Apply --bids-filter-file, the "dwi" entry of an fMRIPrep-style filter.

In it, null means that an entity is absent and "*" that it is present.
"""

import json
import re
from collections.abc import Sequence
from difflib import get_close_matches
from pathlib import Path
from typing import Any

from bids_mcm.io.text import read_json
from bids_mcm.utils.errors import DataError, UsageError

PYBIDS_CONFIGS = ["bids", "derivatives"]
_LONG_NAMES = {
    "sub": "subject",
    "ses": "session",
    "acq": "acquisition",
    "dir": "direction",
    "rec": "reconstruction",
}
_PREFIXES = {long: f"{short}-" for short, long in _LONG_NAMES.items()} | {
    "run": "run-",
    "space": "space-",
}
_PRESENT = "*"
# Other apps store pybids' constants as text.
_CONSTANTS: dict[str, list[str | None]] = {
    "NONE": [None],
    "ANY": [_PRESENT],
    "REQUIRED": [_PRESENT],
    "OPTIONAL": [None, _PRESENT],
}


def apply_filter(path: Path, images: Sequence[Path], root: Path) -> list[Path]:
    """Keep the images that pass the filter file at `path`.

    Entities are read only from the path below `root`. pybids' own queries read the whole path, so
    under scratch_run-1/ every run would be the first.
    """
    from bids.layout import Config, parse_file_entities

    known = {
        name: entity
        for config in PYBIDS_CONFIGS
        for name, entity in Config.load(config).entities.items()
    }
    wanted = _read(path, list(known))

    def passes(image: Path) -> bool:
        found = parse_file_entities(f"/{image.relative_to(root)}", [known[name] for name in wanted])
        return all(
            any(_matches(found.get(name), label) for label in labels)
            for name, labels in wanted.items()
        )

    return [image for image in images if passes(image)]


def _matches(found: str | int | None, label: str | None) -> bool:
    """Return whether a file's value of a BIDS entity matches one label of the filter.

    None matches an absent entity, and "*" any value.
    """
    if found is None or label is None:
        return found is label
    if isinstance(found, int) and label.isdecimal():
        return found == int(label)
    return label.lstrip(".") in (_PRESENT, str(found).lstrip("."))


def _read(path: Path, known: list[str]) -> dict[str, list[str | None]]:
    """Read a --bids-filter-file as the accepted labels of each BIDS entity among those `known`."""
    try:
        filters = read_json(path).get("dwi")
    except DataError as error:
        raise UsageError(str(error)) from None
    if not isinstance(filters, dict):
        raise UsageError(
            f'{path} has no "dwi" entry. It should look like {{"dwi": {{"session": "1"}}}}.'
        )
    wanted: dict[str, list[str | None]] = {}
    for key, value in filters.items():
        name = str(_LONG_NAMES.get(key, key))
        if name in wanted:
            raise UsageError(f"{path} filters by {name} twice.")
        if name not in known:
            advice = "".join(
                f" Did you mean {meant}?" for meant in get_close_matches(name, known, 1)
            )
            raise UsageError(
                f"{path} filters by {name!r}, which is not an entity of BIDS file names.{advice}"
            )
        values = value if isinstance(value, list) and value else [value]
        wanted[name] = [label for each in values for label in _labels(path, name, each)]
    return wanted


def _labels(path: Path, name: str, value: Any) -> list[str | None]:
    """Convert one JSON value of a --bids-filter-file to labels, with None for an absent entity."""
    if value is None:
        return [None]
    if type(value) is int or (type(value) is float and value.is_integer()):
        return [str(int(value))]
    if not isinstance(value, str):
        raise UsageError(
            f'{path}: {name} must be a label, a list of labels, null or "*", '
            f"not {json.dumps(value)}."
        )
    if named := re.match(rf"<Query\.({'|'.join(_CONSTANTS)})\b", value):
        return _CONSTANTS[named[1]]
    return [value.strip().removeprefix(_PREFIXES.get(name, ""))]
