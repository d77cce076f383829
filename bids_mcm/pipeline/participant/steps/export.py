"""Write a finished fit in other tools' formats."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from bids_mcm.fitting.models.model import Candidate
from bids_mcm.fitting.samples import bootstrap_samples
from bids_mcm.fitting.selection.averaging import averaged_compartments
from bids_mcm.fitting.selection.sampled import SAMPLES
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.draft import Draft
from bids_mcm.io.exports.anima import write_anima
from bids_mcm.io.exports.bedpostx import write_bedpostx
from bids_mcm.io.exports.fixels import write_fixels
from bids_mcm.io.exports.fod import fod_coefficients
from bids_mcm.io.images import open_image
from bids_mcm.pipeline.participant.steps.bootstrap import seed_for, with_room_for
from bids_mcm.pipeline.store.fit import StoredFit, split_peaks
from bids_mcm.pipeline.store.fit_record import FitNotes
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.step import Job, Step
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.plain import Plain, to_json

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Export(Step[Plain]):
    """The step that writes a fit in one format of --export.

    `random_seed` is for bedpostx's samples.
    """

    fit: StoredFit
    kind: str
    random_seed: int

    @property
    def algorithm(self) -> int:
        """The version of this export's format, which outdates older files when it rises.

        Version 2 added the .mif files of fixels and the thresholded dyads of bedpostx.
        """
        return 2 if self.kind in ("fixels", "bedpostx") else 1

    @property
    def record(self) -> Record[Plain]:
        """The JSON record that lists the inputs and output files of this export."""
        return Record(self.fit.names.root, self.fit.names.record(self.kind), Plain)

    @property
    def lock(self) -> Path:
        """The lock file that keeps two jobs from writing this run's outputs at once."""
        return self.fit.names.lock

    def inputs(self) -> Mapping[str, object]:
        """Return the random seed, which affects only the bedpostx export."""
        return {"seed": self.random_seed if self.kind == "bedpostx" else None}

    def parents(self) -> list[Record[FitNotes]]:
        """Return the record of the run's fit. A change in it outdates the export."""
        return [self.fit.record]

    def make(self, draft: Draft, job: Job) -> Plain:
        """Write the run's fit in the format that `kind` names."""
        log.info("%s: exporting %s.", self.fit.run.name, self.kind)
        writer = MapWriter(draft, self.fit.grid, self.fit.mask(), to_json(self.fit.notes.sidecar))
        _WRITERS[self.kind](self.fit, writer, self.random_seed, job)
        return Plain()


def _bedpostx(fit: StoredFit, writer: MapWriter, random_seed: int, job: Job) -> None:
    """Export a fit as a bedpostX folder, for FSL's probtrackx2."""
    samples = _samples(fit, random_seed, job)
    maps = fit.answer(writer.mask)
    model = fit.model
    diffusivity = model.value(model.from_maps(maps), model.fascicle_scalars[0])[:, 0] / 1000
    write_bedpostx(
        writer, fit.names.export("bedpostx"), samples, fit.series.scheme, maps["s0"], diffusivity
    )


def _samples(fit: StoredFit, random_seed: int, job: Job) -> Array:
    """Return samples of each voxel's fascicles (voxels, samples, fascicles, 3), for probtrackx2.

    They are the stored posterior samples of an ARD fit, and are otherwise drawn by a wild
    bootstrap.
    """
    slots = fit.settings.max_fascicles
    if "samples" in fit.notes.maps:
        rows = open_image(fit.names.map("samples")).read_rows(fit.mask(), np.uint16)
        return rows.reshape(len(rows), -1, slots, 3)
    scan = fit.scan(job)
    # The samples as they are drawn, and one fascicle's as they are written, in copies of the
    # signal.
    copies = 1 + -(-SAMPLES * (6 * slots + 18) // (4 * len(scan.voxels.scheme)))
    seed = seed_for(random_seed, fit.names.source)
    return bootstrap_samples(fit.estimator(scan), seed, with_room_for(copies, scan, job))


def _fixels(fit: StoredFit, writer: MapWriter, random_seed: int, job: Job) -> None:
    """Export a fit as an MRtrix fixel directory, with a data file for each per-fascicle
    parameter.
    """
    maps = fit.answer(writer.mask)
    if not maps["vf"].any():
        raise DataError("No voxel has a fascicle, and a fixel directory cannot be empty.")
    present = maps["directions"].any(axis=-1)
    values = [
        (name, each[present])
        for name, each in maps.items()
        if each.shape == present.shape and name != "isotropic"
    ]
    write_fixels(writer, fit.names.export("fixels"), maps["directions"], values)


def _fod(fit: StoredFit, writer: MapWriter, random_seed: int, job: Job) -> None:
    """Export a fit as a fibre orientation distribution in MRtrix's spherical harmonics."""
    fractions, directions = split_peaks(fit.rows("peaks", writer.mask))
    writer.parameter(fit.names.map("fod"), "fod", fod_coefficients(directions, fractions))


def _anima(fit: StoredFit, writer: MapWriter, random_seed: int, job: Job) -> None:
    """Export a fit in Anima's multi-compartment format."""
    write_anima(
        writer, fit.names.export("anima"), fit.model, fit.model.from_maps(fit.answer(writer.mask))
    )


def _averaged(fit: StoredFit, writer: MapWriter, random_seed: int, job: Job) -> None:
    """Export the L! compartments of the averaged model of Stamm et al. 2014, as a peaks image.

    They are rebuilt from the stored fits with 1 to L fascicles and their Akaike weights.
    """
    largest = fit.parameters.largest_candidate
    peaks = fit.rows("candidates", writer.mask)
    weights = fit.rows("weights", writer.mask)[:, : largest + 1]

    def average(rows: slice) -> dict[str, Array]:
        members = []
        fractions, axes = split_peaks(peaks[rows])
        for count in range(largest + 1):
            own = slice(count * (count - 1) // 2, count * (count + 1) // 2)
            members.append(
                Candidate(
                    1 - fractions[:, own].sum(axis=1, keepdims=True),
                    fractions[:, own],
                    axes[:, own],
                    {},
                    {},
                )
            )
        compartments = averaged_compartments(members, weights[rows])
        return {
            "peaks": (compartments.axes * compartments.amplitudes[..., None]).reshape(len(axes), -1)
        }

    averaged = job.runner.quietly().over_voxels("Averaging", len(peaks), average, dict)
    writer.parameter(fit.names.map("averaged"), "averaged", averaged["peaks"])


_WRITERS: dict[str, Callable[[StoredFit, MapWriter, int, Job], None]] = {
    "bedpostx": _bedpostx,
    "fixels": _fixels,
    "fod": _fod,
    "anima": _anima,
    "averaged": _averaged,
}
