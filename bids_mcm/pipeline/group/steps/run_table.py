"""Each run's quality figures, with those that stand out from the cohort flagged."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from bids_mcm.io.confounds import mean_displacement
from bids_mcm.io.derivatives import STAMP
from bids_mcm.io.digests import digest, file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import Cell, add_table
from bids_mcm.pipeline.participant.steps.quality_row import confounds_tables
from bids_mcm.pipeline.participant.steps.registration import Alignment
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.fit_record import FitNotes
from bids_mcm.pipeline.store.names import Names, StatNames, group_names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.stats.inference.outliers import outliers
from bids_mcm.utils.plain import Plain, to_json

# A figure is no outlier for differing by a few of these, however alike the other runs are.
LEAST_SPREAD = {"count": 0.02, "error": 0.003, "noise": 0.003, "motion": 0.1, "cohort_error": 0.003}


def run_columns(candidates: int) -> dict[str, str]:
    """Describe each column of the group's table of runs, for this number of candidate models."""
    return {
        "participant_id": "The participant.",
        "source": "The run.",
        "voxels": "Voxels of white matter.",
        **{f"count{n}": f"Share of white matter with {n} fascicles." for n in range(candidates)},
        "error": "Median of rmse / s0 in white matter.",
        "noise": "Median of sigma / s0 in white matter, where the noise was estimated.",
        "dice": (
            "Overlap of the brain with the template's within the field of view, where it was "
            "registered."
        ),
        "warnings": "How many warnings the fit gave.",
        "outlier": (
            "The quality measures that lie over 3.5 robust standard deviations from the cohort's "
            "median, and failed checks."
        ),
        "findings": "The codes of what the checks of its inputs found.",
        "motion": (
            "Mean framewise displacement in mm, where QSIPrep or --preprocess motion measured it."
        ),
        "cohort_error": (
            "Median error of the fit along the cohort's fascicles, as a share of S0. A poor "
            "registration raises it."
        ),
    }


class RunTableNotes(Plain, frozen=True):
    """The rows of the group's table of runs, each a mapping from column name to value."""

    rows: list[dict[str, Cell]]


class QualityNotes(Plain, frozen=True):
    """One run's quality measures, by the name of their column in the table of runs."""

    figures: dict[str, float]


@dataclass(frozen=True)
class Quality(NamedStep[QualityNotes]):
    """The step that computes a run's quality figures, by column. Those that are unknown are left
    out.
    """

    fit: StoredFit

    step = "quality"
    notes_type = QualityNotes

    @property
    def names(self) -> Names:
        """The object that builds the BIDS paths of this run's output files."""
        return self.fit.names

    def inputs(self) -> Mapping[str, object]:
        """Return checksums of the segmentation and motion tables, whose change outdates the
        measures.
        """
        return {
            "the segmentation": self.fit.mask_digests["the segmentation"],
            "the motion": [file_digest(table) for table in confounds_tables(self.fit)],
        }

    def parents(self) -> list[Record[FitNotes]]:
        """Return the record of the run's fit. A change in it outdates its quality measures."""
        return [self.fit.record]

    def make(self, draft: Draft, job: Job) -> QualityNotes:
        """Measure the run's head motion and, in white matter, its fascicle counts, fit error and
        noise.
        """
        fit = self.fit
        white = self.fit.test_mask(None)
        figures: dict[str, float] = {"voxels": int(white.sum())}
        if white.any():
            counts = np.bincount(
                fit.rows("count", white).astype(int), minlength=fit.settings.max_fascicles + 1
            )
            figures |= {f"count{n}": float(size / white.sum()) for n, size in enumerate(counts)}
            s0 = np.maximum(fit.rows("s0", white), 1e-30)
            maps = {
                column: name
                for column, name in (("error", "rmse"), ("noise", "sigma"))
                if name in fit.notes.maps
            }
            figures |= {
                column: float(np.median(fit.rows(name, white) / s0))
                for column, name in maps.items()
            }
        motion = mean_displacement(confounds_tables(fit))
        return QualityNotes(figures | ({} if motion is None else {"motion": motion}))


@dataclass(frozen=True)
class RunTable(NamedStep[RunTableNotes]):
    """The step that writes the group's table of runs, and flags outliers in it.

    `figures` and `alignments` are keyed by run name.
    """

    fits: Sequence[StoredFit]
    figures: Mapping[str, Mapping[str, float]]
    alignments: Mapping[str, Alignment]

    step = "runs"
    notes_type = RunTableNotes

    @property
    def names(self) -> StatNames:
        """The names of the group's files, without a space."""
        return group_names(self.fits[0].names, None)

    def inputs(self) -> Mapping[str, object]:
        """Return a checksum of the runs' fits and quality, whose change outdates the table."""
        runs = [[fit.entry.identity for fit in self.fits], self.figures, self.alignments]
        return {"the runs": digest(to_json(runs))}

    def make(self, draft: Draft, job: Job) -> RunTableNotes:
        """Write the table of runs, and flag those that fail a check or lie far from the cohort's
        median.
        """
        columns = run_columns(self.fits[0].settings.max_fascicles + 1)
        figures = [self.figures[fit.run.name] for fit in self.fits]
        flags = [self._failed_checks(fit, own) for fit, own in zip(self.fits, figures, strict=True)]
        for name in columns:
            if spread := LEAST_SPREAD.get(name.rstrip("01234")):
                known = np.array([n for n, own in enumerate(figures) if name in own], int)
                for n in known[outliers(np.array([figures[n][name] for n in known]), spread)]:
                    flags[n].append(name)
        rows = [self._row(*each) for each in zip(self.fits, figures, flags, strict=True)]
        add_table(draft, self.names.table("runs"), columns, rows, STAMP)
        return RunTableNotes(rows)

    def _failed_checks(self, fit: StoredFit, figures: Mapping[str, float]) -> list[str]:
        """List a run's failed checks: its registration, its gradient table, or a lack of white
        matter.
        """
        alignment = self.alignments.get(fit.run.name)
        check = fit.notes.sidecar.input.gradient_check
        failed = {
            "registration": alignment and alignment.failed,
            "gradients": check and check.better_with,
            "voxels": not figures["voxels"],
        }
        return [name for name in failed if failed[name]]

    def _row(
        self, fit: StoredFit, figures: Mapping[str, float], flags: list[str]
    ) -> dict[str, Cell]:
        """Build one run's row of the group's quality table, with the `flags` that make it an
        outlier.
        """
        alignment = self.alignments.get(fit.run.name)
        about = fit.notes.sidecar
        notices = [*about.all_notices, *(alignment.notices if alignment else ())]
        return {
            "participant_id": f"sub-{fit.run.subject}",
            "source": fit.run.name,
            **figures,
            "voxels": int(figures["voxels"]),
            "dice": alignment.dice if alignment else None,
            "warnings": len(about.warnings),
            "outlier": ",".join(flags),
            "findings": ",".join(dict.fromkeys(notice.code for notice in notices)),
        }
