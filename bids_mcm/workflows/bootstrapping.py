"""Bootstrap a finished fit, or a set of repeats, unless that is already done."""

import logging
import zlib
from typing import Any

import numpy as np

from bids_mcm.compute.memory import within_memory
from bids_mcm.compute.runner import Maps, Runner
from bids_mcm.estimate.bootstrap import bootstrap_repeats, bootstrap_scan
from bids_mcm.estimate.fitting import prepare
from bids_mcm.io.atomic import locked
from bids_mcm.io.derivatives import MapWriter
from bids_mcm.io.records import Record
from bids_mcm.io.scan import Scan
from bids_mcm.journal import already_said
from bids_mcm.settings import Options
from bids_mcm.workflows.repeats import Unit, onto_first
from bids_mcm.workflows.results import Result
from bids_mcm.workflows.stored import Stored

log = logging.getLogger(__name__)


def seed_for(options: Options, source: str) -> int:
    return options.random_seed << 32 | zlib.crc32(source.encode())


def bootstrap_record(unit: Unit) -> Record:
    return Result(unit.names).record("repeats" if len(unit.members) > 1 else "bootstrap")


def is_bootstrapped(unit: Unit, options: Options, replicates: int | None) -> bool:
    """With `replicates` None, any number will do, and so will any seed and version."""
    record, wanted = bootstrap_record(unit), _ingredients(unit, options, replicates)
    if replicates is not None:
        return record.staleness(wanted) is None
    if record.damage():
        return False
    made_from = record.read()["MadeFrom"]
    # Repeats that were taken for aligned, and never registered, serve only under --aligned.
    return made_from["the fits"] == wanted["the fits"] and (wanted["aligned"] or not made_from["aligned"])


def ensure_bootstrap(unit: Unit, options: Options, replicates: int, runner: Runner) -> None:
    with locked(unit.names.lock):
        if not options.force and is_bootstrapped(unit, options, replicates):
            return
        first, seed = unit.members[0], seed_for(options, unit.names.source)
        method = f"volumes drawn from {len(unit.members)} repeated scans" if len(unit.members) > 1 else "wild bootstrap"
        log.info("%s: %d replicates (%s).", unit.names.source, replicates, method)
        maps = (_repeated if len(unit.members) > 1 else _single)(unit, options, seed, replicates, runner)
        fields = {"Method": method, "Replicates": replicates, "RandomSeed": options.random_seed}
        sources = [source for member in unit.members for source in member.content["Sidecar"]["Sources"]]
        outdated = (Result(unit.names).record("tests"),)
        with bootstrap_record(unit).replacing(_ingredients(unit, options, replicates), outdated) as draft:
            common = {"Model": first.content["Sidecar"]["Model"], "Sources": sources, "Bootstrap": fields}
            writer = MapWriter(draft, first.grid, first.mask(), common)
            for name, values in maps.items():
                writer.parameter(unit.names.map(name), name, values)
            draft.notes["Sidecar"] = common


def alone(stored: Stored) -> Unit:
    return Unit((stored,), stored.names)


def _ingredients(unit: Unit, options: Options, replicates: int | None) -> dict[str, Any]:
    fits = [member.identity for member in unit.members]
    return {
        "the fits": fits,
        "replicates": replicates,
        "seed": options.random_seed,
        "aligned": options.aligned and len(fits) > 1,
    }


def _single(unit: Unit, options: Options, seed: int, replicates: int, runner: Runner) -> Maps:
    scan = unit.members[0].scan(runner, options.mem_mb)
    return bootstrap_scan(unit.members[0].prepared(scan), seed, replicates, for_copies(scan, 2, options))


def _repeated(unit: Unit, options: Options, seed: int, replicates: int, runner: Runner) -> Maps:
    first, *others = unit.members
    scan = first.scan(runner, options.mem_mb)
    runner = for_copies(scan, len(others) + 2, options)
    repeats, covered = [first.prepared(scan)], np.ones(len(scan.voxels), bool)
    for member in others:
        voxels, inside = onto_first(scan, member.scan(runner, options.mem_mb), options.aligned)
        with already_said():
            repeats.append(prepare(voxels, first.settings, runner))
        covered &= inside
    maps = bootstrap_repeats(repeats, seed, replicates, runner)
    return {name: values * covered[:, None] for name, values in maps.items()}


def for_copies(scan: Scan, copies: int, options: Options) -> Runner:
    """A runner that leaves room for this many copies of the signal."""
    voxels = scan.voxels
    return within_memory(
        scan.runner, options.mem_mb, scan.series.run.name, voxels.mask.size, copies * len(voxels), len(voxels.scheme)
    )
