"""Bootstrap a finished fit, or the fits of repeated scans."""

import logging
import zlib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_mcm.fitting.bootstrap import bootstrap_joined, bootstrap_repeats, bootstrap_scan
from bids_mcm.fitting.estimator import calibrate, fit_voxels
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.io.scan import Scan
from bids_mcm.pipeline.participant.steps.fit import as_files, can_be_built_on
from bids_mcm.pipeline.participant.steps.repeats import joined, onto_first
from bids_mcm.pipeline.store.bootstrap import (
    BootstrapNotes,
    BootstrapSettings,
    BootstrapSidecar,
    bootstrap_record,
)
from bids_mcm.pipeline.store.fit_record import FitNotes
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.repeats import Repeats
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.utils.compute.memory import within_memory
from bids_mcm.utils.compute.runner import Maps, Runner
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.journal import already_said
from bids_mcm.utils.plain import from_json, to_json

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class _Choices:
    """The options that a stored bootstrap was made with."""

    replicates: int
    seed: int
    aligned: bool


def stored_replicates(repeats: Repeats, aligned: bool) -> int:
    """Return the number of replicates in the stored bootstrap of these fits, or 0 if none
    is valid.
    """
    record = bootstrap_record(repeats)
    if record.damage() or not (entry := record.entry()):
        return 0
    stored = from_json(entry.made_from, _Choices)
    of_these_fits = list(entry.parents.values()) == [fit.entry.identity for fit in repeats.fits]
    # Repeats that were taken for aligned, and never registered, serve only under --aligned.
    return stored.replicates if of_these_fits and (aligned or not stored.aligned) else 0


@dataclass(frozen=True)
class Bootstrap(Step[BootstrapNotes]):
    """The step that bootstraps one fit, or several repeated scans together, and writes the maps."""

    repeats: Repeats
    replicates: int
    random_seed: int
    aligned: bool = False

    title = "bootstrap"

    @property
    def algorithm(self) -> int:
        """The version of the fit's algorithm, because replicates are fitted in the same way."""
        return self.repeats.fits[0].entry.algorithm

    @property
    def record(self) -> Record[BootstrapNotes]:
        """The JSON record that lists the inputs and output files of this bootstrap."""
        return bootstrap_record(self.repeats)

    @property
    def lock(self) -> Path:
        """The lock file that keeps two jobs from writing these runs' outputs at once."""
        return self.repeats.names.lock

    def inputs(self) -> Mapping[str, object]:
        """Return the options whose change outdates a bootstrap: replicates, seed and --aligned."""
        return vars(
            _Choices(self.replicates, self.random_seed, self.aligned and self.repeats.pooled)
        )

    def parents(self) -> list[Record[FitNotes]]:
        """Return the records of the runs' fits. A change in them outdates the bootstrap."""
        return [fit.record for fit in self.repeats.fits]

    def make(self, draft: Draft, job: Job) -> BootstrapNotes:
        """Resample the one scan or the repeated scans, and write the maps that sum up the
        replicates.
        """
        fits = self.repeats.fits
        names = self.repeats.names
        if not all(map(can_be_built_on, fits)):
            raise DataError(
                "it was fitted with an older algorithm, which today's bootstrap does not "
                "describe. Run the participant level again."
            )
        method = self._method()
        log.info("%s: %d replicates (%s).", names.source, self.replicates, method)
        seed = seed_for(self.random_seed, names.source)
        maps, interpolated = (
            self._of_repeats(seed, job)
            if self.repeats.pooled
            else (self._of_one_scan(seed, job), False)
        )
        sources = [source for fit in fits for source in fit.notes.sidecar.sources]
        resampling = BootstrapSettings(method, self.replicates, self.random_seed, interpolated)
        about = BootstrapSidecar(fits[0].notes.sidecar.model, sources, resampling)
        writer = MapWriter(draft, fits[0].grid, fits[0].mask(), to_json(about))
        for name, values in maps.items():
            writer.parameter(names.map(name), name, values)
        return BootstrapNotes(about)

    @property
    def _fits_together(self) -> bool:
        """Whether repeats are joined into one scan, as the selection "auto" does.

        The other methods keep the scheme of Stamm et al. 2014, in which a replicate holds one
        scan's worth of data.
        """
        return self.repeats.fits[0].settings.selection == "auto"

    def _method(self) -> str:
        """Name the kind of bootstrap in words, for the console and the sidecars."""
        if not self.repeats.pooled:
            return "wild bootstrap"
        scans = f"{len(self.repeats.fits)} repeated scans"
        return (
            f"wild bootstrap of {scans}, fitted together"
            if self._fits_together
            else f"volumes drawn from {scans}"
        )

    def _of_one_scan(self, seed: int, job: Job) -> Maps:
        """Reload a single fitted scan, and return the maps of its wild bootstrap."""
        fit = self.repeats.fits[0]
        scan = fit.scan(job)
        return bootstrap_scan(
            fit.estimator(scan), seed, self.replicates, with_room_for(2, scan, job)
        )

    def _of_repeats(self, seed: int, job: Job) -> tuple[Maps, bool]:
        """Align repeated scans to the first, and bootstrap them together.

        Return the maps, which are 0 where a repeat has no data, and whether any repeat had to be
        interpolated.
        """
        first, *others = self.repeats.fits
        scan = first.scan(job)
        runner = with_room_for(
            3 * len(self.repeats.fits) if self._fits_together else len(others) + 2, scan, job
        )
        moved = [onto_first(scan, fit.scan(job), self.aligned) for fit in others]
        scans = [scan.voxels, *(each.voxels for each in moved)]
        with already_said():
            estimators = [
                calibrate(voxels, first.settings, runner, first.made_from.calibration)
                for voxels in ([joined(scans)] if self._fits_together else scans)
            ]
        if self._fits_together:
            maps = bootstrap_joined(estimators[0], seed, self.replicates, runner)
            together = as_files(fit_voxels(estimators[0], runner), estimators[0].plan.model)
            maps |= {f"repeat{name}": together[name] for name in ("count", "peaks", "vfiso")}
        else:
            maps = bootstrap_repeats(estimators, seed, self.replicates, runner)
        covered = np.all([each.covered for each in moved], axis=0)
        is_interpolated = any(each.interpolated for each in moved)
        return {name: (values.T * covered).T for name, values in maps.items()}, is_interpolated


def seed_for(random_seed: int, source: str) -> int:
    """Derive a run's own random seed, so that its results do not depend on the other runs."""
    return random_seed << 32 | zlib.crc32(source.encode())


def with_room_for(copies: int, scan: Scan, job: Job) -> Runner:
    """Return a runner whose chunks leave memory for this many `copies` of the scan's signal."""
    voxels = scan.voxels
    name = scan.series.run.name
    return within_memory(
        scan.runner, job.mem_mb, name, voxels.mask.size, copies * len(voxels), len(voxels.scheme)
    )
