"""One run's row in the table of quality: its verdict, motion, signal-to-noise and coverage."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from msgspec import field

from bids_mcm.io.checks.catalogue import notice
from bids_mcm.io.confounds import find_confounds_tables, mean_displacement
from bids_mcm.io.digests import digest, file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import Cell
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.quality import RowNotes, row_record
from bids_mcm.pipeline.store.records import Notes, Record
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.preprocess.coverage import brain_coverage
from bids_mcm.preprocess.masks import THINNEST_HEAD, WHITE_MATTER_FRACTION
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import SEVERITIES, Notice, warning
from bids_mcm.utils.plain import Plain, to_json

_VERDICTS = {"note": "usable", "check": "check", "stop": "do not use"}


class _Noticed(Plain, frozen=True):
    """The part of any step's JSON record that holds the warnings of its quality checks."""

    notices: tuple[Notice, ...] = field(default=(), name="Findings")
    failed: bool = False


class _Warned(Plain, frozen=True):
    """The part of a step's JSON record that holds its warnings as plain text."""

    warnings: list[str]


class _Registered(Plain, frozen=True):
    """The part of a registration's JSON record that holds its warnings and whether it failed."""

    registration: _Noticed


def naming_cells(names: Names) -> dict[str, Cell]:
    """Return the cells of runs.tsv that identify a row: participant, session, run and model."""
    session = names.entities.get("ses")
    return {
        "participant_id": f"sub-{names.entities['sub']}",
        "session_id": session and f"ses-{session}",
        "source": names.source,
        "model": names.model,
        "selection": names.selection,
    }


def confounds_tables(fit: StoredFit) -> list[Path]:
    """The tables that hold a run's head motion: our own correction's, or else QSIPrep's."""
    if "motion" in fit.notes.sidecar.input.preprocessing:
        return [fit.names.preprocessed("confounds")]
    return find_confounds_tables(fit.run.parts[0])


@dataclass(frozen=True)
class QualityRow(Step[RowNotes]):
    """The step that stores a run's row in the table of quality.

    Update it after the run's other steps and its page, whose warnings it gathers.
    """

    fit: StoredFit

    @property
    def names(self) -> Names:
        """The object that builds the BIDS paths of this run's output files."""
        return self.fit.names

    @property
    def record(self) -> Record[RowNotes]:
        """The JSON record that stores the run's row of the quality table, and its inputs."""
        return row_record(self.names)

    @property
    def lock(self) -> Path:
        """The lock file that keeps two jobs from writing this run's outputs at once."""
        return self.names.lock

    def inputs(self) -> Mapping[str, object]:
        """Return digests of the run's warnings and motion tables, and whether it has a report."""
        return {
            "the checks": digest(to_json(self.notices)),
            "the motion": [file_digest(table) for table in confounds_tables(self.fit)],
            "the report": self._has_page,
        }

    def parents(self) -> list[Record[Any]]:
        """Return the record of the run's fit.

        A change in it outdates its row of quality measures.
        """
        return [self.fit.record]

    def make(self, draft: Draft, job: Job) -> RowNotes:
        """Work out the run's verdict, motion, SNR, coverage and mask volume in ml."""
        fit = self.fit
        mask = fit.mask()
        notices = self.notices
        is_head = min(mask.shape) >= THINNEST_HEAD
        codes = dict.fromkeys(each.code for each in notices)
        cells: dict[str, Cell] = {
            "verdict": _VERDICTS[notices[0].severity if notices else "note"],
            "reason": " ".join(each.text for each in notices),
            "checks": ",".join(codes),
            "motion": _rounded(mean_displacement(confounds_tables(fit)), 3),
            "snr": _rounded(self._signal_to_noise(mask), 1),
            "coverage": _rounded(brain_coverage(mask), 2) if is_head else None,
            "volume": _rounded(mask.sum() * fit.grid.spacing.prod() / 1000, 3),
            "report": self.names.report.name if self._has_page else None,
        }
        return RowNotes(naming_cells(self.names) | cells)

    @property
    def _has_page(self) -> bool:
        """Whether the run has an HTML report, or stored sections of one that is being rewritten."""
        sections = self._notes_in(self.fit.record.path.parent / "report", "*", Plain)
        return self.names.report.exists() or bool(list(sections))

    def _signal_to_noise(self, mask: Array) -> float | None:
        """Return the median of S0 over the noise level in white matter, or None if there
        is none.
        """
        fit = self.fit
        white = mask & (1 - fit.map("vfiso") > WHITE_MATTER_FRACTION)
        if not white.any():
            return None
        noise = fit.rows("sigma" if "sigma" in fit.notes.maps else "rmse", white)
        return float(np.median(fit.rows("s0", white) / np.maximum(noise, 1e-30)))

    @cached_property
    def notices(self) -> Sequence[Notice]:
        """All warnings about this run, from its fit, registration, maps and report, the gravest
        first.
        """
        found = list(self.fit.notes.sidecar.all_notices)
        folder = self.fit.record.path.parent
        for stored in self._notes_in(folder, "map-*", _Warned):
            found += map(warning, stored.warnings)
        for section in self._notes_in(folder / "report", "*", _Noticed):
            found += section.notices
        for each in self._notes_in(folder, "to*", _Registered):
            found += each.registration.notices
            is_named = any(other.code == "registration-failed" for other in found)
            if each.registration.failed and not is_named:
                text = "The registration to the template failed."
                found.append(notice("registration-failed", text))
        return sorted(dict.fromkeys(found), key=lambda each: -SEVERITIES.index(each.severity))

    def _notes_in(self, folder: Path, steps: str, kind: type[Notes]) -> Iterator[Notes]:
        """Yield the contents of this fit's up-to-date JSON records whose step matches the glob
        `steps`.
        """
        pattern = self.names.record(steps).name
        for path in sorted(folder.glob(pattern)):
            is_of_this_fit = path.name.count("_") == pattern.count("_")
            record = Record(self.names.root, path, kind)
            if is_of_this_fit and record.is_current():
                yield record.notes()


def _rounded(value: float | None, digits: int) -> float | None:
    """Round a number to these digits, and pass None through."""
    return None if value is None else round(float(value), digits)
