"""Remember which lesion mask a result was made from, so that a corrected mask is noticed."""

import logging
import os
from collections.abc import Iterator
from pathlib import Path

from bids_mcm.io.digests import file_digest
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.step import holding
from bids_mcm.utils.plain import Plain

log = logging.getLogger(__name__)


class LesionFile(Plain, frozen=True):
    """The path and the digest of a lesion mask."""

    path: str  # from the output folder
    digest: str


class _Notes(Plain, frozen=True):
    """The part that the records of a registration and of a run's tracts have in common."""

    lesion_file: LesionFile | None = None


def note_lesion_file(fit: StoredFit) -> LesionFile | None:
    """Return the relative path and checksum of a run's lesion mask, or None if it has no mask.

    They are stored so that a later edit of the mask is noticed.
    """
    if not (path := fit.lesion_file):
        return None
    # A link is not followed, as DataLad points it elsewhere when the file is corrected.
    place = path.parent.resolve() / path.name
    return LesionFile(os.path.relpath(place, fit.names.root.resolve()), file_digest(path))


def made_from_another_lesion(names: Names) -> Iterator[tuple[Record[_Notes], Path]]:
    """Find a run's stored results that were made from an earlier version of its lesion mask.

    `names` gives the paths of the run's outputs. The record of each registration or tract analysis
    is yielded with the path of its mask, if that file's checksum has changed since.
    """
    pattern = names.record("to*")
    for path in [*sorted(pattern.parent.glob(pattern.name)), names.record("tracts")]:
        record = Record(names.root, path, _Notes)
        if record.entry() and (noted := record.notes().lesion_file):
            file = Path(os.path.normpath(names.root.resolve() / noted.path))
            if file.is_file() and file_digest(file) != noted.digest:
                yield record, file


def remove_results_of_old_lesion(fit: StoredFit) -> None:
    """Remove a run's registration and tracts if their lesion mask was corrected since."""
    for record, file in made_from_another_lesion(fit.names):
        with holding(fit.names.lock):
            record.remove()
        log.info("%s has changed, so what was made from it is removed.", file.name)
