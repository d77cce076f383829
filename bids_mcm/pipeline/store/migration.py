"""Read the records of earlier format versions as today's. Nothing is rewritten on disk."""

from pathlib import Path

from bids_mcm.io.digests import digest
from bids_mcm.io.text import read_json
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.plain import Json


def migrated(content: Json, path: Path, root: Path) -> Json:
    """Convert a record's JSON from format version 1 to the present layout. Later versions are
    unchanged.

    Version 1 named no algorithm and no parents: everything was made by the first algorithm, and
    related by file name.
    """
    if content.get("FormatVersion", 1) > 1 or not isinstance(content.get("MadeFrom"), dict):
        return content
    made_from = dict(content["MadeFrom"])
    identity = _identity(content)
    stem, _, step = path.stem.rpartition("_")
    fits = made_from.pop("the fits", []) + (
        [made_from.pop("the fit")] if "the fit" in made_from else []
    )
    if step == "tests":  # it has the ingredients of its bootstrap, and so its identity
        parents = {
            path.with_name(f"{stem}_{'repeats' if len(fits) > 1 else 'bootstrap'}.json"): identity
        }
        identity = digest([identity, step])
    elif "the prepared image" in made_from.get("Inputs", ()):
        parent = path.with_name(f"{stem.partition('_model-')[0]}_prepared.json")
        parents = {parent: _identity_at(parent)}
    else:
        beside = (
            {_identity_at(file): file for file in path.parent.glob("*_fit.json")} if fits else {}
        )
        parents = {beside.get(fit, path.with_name(fit)): fit for fit in fits}
    named = {parent.relative_to(root).as_posix(): each for parent, each in parents.items()}
    return content | {
        "FormatVersion": 1,
        "Algorithm": 1,
        "Identity": identity,
        "MadeFrom": made_from,
        "Parents": named,
    }


def _identity(content: Json) -> str:
    """Return the checksum that identifies an old record, computed from its inputs if it
    has none.
    """
    return content.get("Identity") or digest([content.get("MadeFrom"), content.get("Version")])


def _identity_at(path: Path) -> str:
    """Return the identifying checksum of the old record at `path`, or "" if it cannot be read."""
    try:
        return _identity(read_json(path)) if path.is_file() else ""
    except DataError:
        return ""
