"""Find a participant's repeated scans, and remove the maps of those that are gone."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass, replace

from bids_mcm.io.runs import join_entities
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.fit_record import FitNotes
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.step import holding
from bids_mcm.utils.plain import Plain

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Repeats:
    """The runs of one protocol in one session, which may be a single run.

    `names` lacks `run` if there are several.
    """

    fits: tuple[StoredFit, ...]
    names: Names

    @classmethod
    def single(cls, fit: StoredFit) -> "Repeats":
        """Make the set of repeated scans that holds just this run, for a run without repeats."""
        return cls((fit,), fit.names)

    @property
    def pooled(self) -> bool:
        """Whether this set holds several repeated scans, and not a single run."""
        return len(self.fits) > 1


def group_repeats(fits: Sequence[StoredFit]) -> list[Repeats]:
    """Group fits into sets of repeated scans, which differ only in `run` and share a protocol."""
    by_name: dict[str, list[list[StoredFit]]] = {}
    for fit in fits:
        sets = by_name.setdefault(join_entities(_without_run(fit)), [])
        home = next(
            (members for members in sets if all(_repeats(other, fit) for other in members)), None
        )
        if home:
            home.append(fit)
        else:
            sets.append([fit])
    found = []
    for sets in by_name.values():
        for members in sets:
            names = members[0].names
            named_alike = len(members) > 1 and len(sets) == 1
            found.append(
                Repeats(
                    tuple(members),
                    replace(names, entities=_without_run(members[0])) if named_alike else names,
                )
            )
    return found


def _without_run(fit: StoredFit) -> dict[str, str]:
    """Return a fit's BIDS entities without `run`, which repeated scans have in common."""
    return {key: value for key, value in fit.run.entities.items() if key != "run"}


def _repeats(first: StoredFit, second: StoredFit) -> bool:
    """Return whether two runs repeat one acquisition, and can be combined.

    They must share their b-values, voxel size, echo time and phase encoding, and not be parts of
    one multipart scan.
    """
    label, other = (fit.run.parts[0].metadata.get("MultipartID") for fit in (first, second))
    same_echo = round(abs(first.echo_time - second.echo_time), 6) <= 1e-3
    # Another phase encoding distorts the head differently, which no rigid motion undoes.
    encodings = {
        str(fit.run.parts[0].metadata.get("PhaseEncodingDirection")) for fit in (first, second)
    }
    return (
        not (label and label == other)
        and same_echo
        and len(encodings) == 1
        and first.shares_protocol(second)
    )


def remove_maps_of_deleted_repeats(fit: StoredFit) -> None:
    """Delete the bootstrap maps that combined this run with a repeated scan that no
    longer exists.
    """
    dataset = fit.run.parts[0].dataset
    root = fit.names.root

    def is_gone(name: str) -> bool:
        """Return whether the fit with this record, or its source image, has been deleted."""
        record = Record(root, root / name, FitNotes)
        if not record.entry():
            return True
        files = [uri.split(":", 2) for uri in record.notes().sidecar.sources]
        return any(
            link == dataset.link and not (dataset.root / path).exists() for _, link, path in files
        )

    for path in fit.record.path.parent.glob("sub-*_repeats.json"):
        with holding(fit.names.lock):
            entry = (record := Record(root, path, Plain)).entry()
            if entry and fit.record.name in entry.parents and any(map(is_gone, entry.parents)):
                log.info(
                    "Removing the maps that pooled %s with a repeat that is gone.", fit.run.name
                )
                record.remove()
