"""Write a finished fit in other tools' formats."""

import logging
from collections.abc import Callable

import numpy as np

from bids_mcm.compute.runner import Runner
from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.estimate.samples import bootstrap_samples
from bids_mcm.estimate.selection.averaging import averaged_compartments
from bids_mcm.estimate.selection.sampled import SAMPLES
from bids_mcm.io.atomic import locked
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.exports.anima import write_anima
from bids_mcm.io.exports.bedpostx import write_bedpostx
from bids_mcm.io.exports.fixels import write_fixels
from bids_mcm.io.images import open_image
from bids_mcm.models.model import Candidate
from bids_mcm.settings import Options
from bids_mcm.workflows.bootstrapping import for_copies, seed_for
from bids_mcm.workflows.stored import Stored, split_peaks

log = logging.getLogger(__name__)


def ensure_export(stored: Stored, kind: str, options: Options, runner: Runner) -> None:
    record = stored.record(kind)
    made_from = {"the fit": stored.identity, "seed": options.random_seed if kind == "bedpostx" else None}
    with locked(stored.names.lock):
        if options.force or record.staleness(made_from):
            log.info("%s: exporting %s.", stored.run.name, kind)
            with record.replacing(made_from) as draft:
                writer = MapWriter(draft, stored.grid, stored.mask(), stored.content["Sidecar"])
                _WRITERS[kind](stored, writer, options, runner)


def _bedpostx(stored: Stored, writer: MapWriter, options: Options, runner: Runner) -> None:
    samples, maps, model = _samples(stored, options, runner), stored.answer(writer.mask), stored.model
    diffusivity = model.value(model.from_maps(maps), model.fascicle_scalars[0])[:, 0] / 1000
    write_bedpostx(writer, stored.names.export("bedpostx"), samples, stored.series.scheme, maps["s0"], diffusivity)


def _samples(stored: Stored, options: Options, runner: Runner) -> Array:
    slots = stored.settings.max_fascicles
    if "samples" in stored.content["Maps"]:
        rows = open_image(stored.names.map("samples")).read_rows(stored.mask(), np.uint16)
        return rows.reshape(len(rows), -1, slots, 3)
    scan = stored.scan(runner, options.mem_mb)
    # The samples as they are drawn, and one fascicle's as they are written, in copies of the signal.
    copies = 1 + -(-SAMPLES * (6 * slots + 18) // (4 * len(scan.voxels.scheme)))
    seed = seed_for(options, stored.names.source)
    return bootstrap_samples(stored.prepared(scan), seed, for_copies(scan, copies, options))


def _fixels(stored: Stored, writer: MapWriter, options: Options, runner: Runner) -> None:
    maps = stored.answer(writer.mask)
    if not maps["vf"].any():
        raise DataError("No voxel has a fascicle, and a fixel directory cannot be empty.")
    values = {name: each for name, each in maps.items() if each.shape == maps["vf"].shape and name != "isotropic"}
    write_fixels(writer, stored.names.export("fixels"), maps["directions"], values)


def _anima(stored: Stored, writer: MapWriter, options: Options, runner: Runner) -> None:
    write_anima(writer, stored.names.export("anima"), stored.model, stored.model.from_maps(stored.answer(writer.mask)))


def _averaged(stored: Stored, writer: MapWriter, options: Options, runner: Runner) -> None:
    largest = stored.parameters["LargestCandidate"]
    peaks, weights = stored.rows("candidates", writer.mask), stored.rows("weights", writer.mask)[:, : largest + 1]

    def average(rows: slice) -> dict[str, Array]:
        members = []
        fractions, axes = split_peaks(peaks[rows])
        for count in range(largest + 1):
            own = slice(count * (count - 1) // 2, count * (count + 1) // 2)
            members.append(
                Candidate(1 - fractions[:, own].sum(axis=1, keepdims=True), fractions[:, own], axes[:, own], {}, {})
            )
        compartments = averaged_compartments(members, weights[rows])
        return {"peaks": (compartments.axes * compartments.amplitudes[..., None]).reshape(len(axes), -1)}

    averaged = runner.quietly().over_voxels("Averaging", len(peaks), average, dict)
    writer.parameter(stored.names.map("averaged"), "averaged", averaged["peaks"])


_WRITERS: dict[str, Callable[[Stored, MapWriter, Options, Runner], None]] = {
    "bedpostx": _bedpostx,
    "fixels": _fixels,
    "anima": _anima,
    "averaged": _averaged,
}
