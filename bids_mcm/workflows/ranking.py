"""--rank-models at participant level: rank the models in each run's region."""

import logging
from dataclasses import asdict, replace
from functools import partial

import numpy as np

from bids_mcm.compute.runner import Runner
from bids_mcm.compute.spreading import over_runs
from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.io import camino
from bids_mcm.io.atomic import locked
from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.records import Record, digest
from bids_mcm.io.runs import Run
from bids_mcm.io.scan import load_scan
from bids_mcm.io.series import Series, open_series
from bids_mcm.io.tables import add_table
from bids_mcm.journal import journal
from bids_mcm.ranking.rank import COLUMNS, rank
from bids_mcm.ranking.region import region_signal
from bids_mcm.report.ranking import ranking_section
from bids_mcm.settings import Options
from bids_mcm.store.names import Names
from bids_mcm.timings import pulse_timings
from bids_mcm.workflows.participant import open_validated
from bids_mcm.workflows.prepared import ensure_prepared
from bids_mcm.workflows.reporting import ensure_section, update_page
from bids_mcm.workflows.summary import Summary

log = logging.getLogger(__name__)


def ranking_names(run: Run, options: Options) -> Names:
    return Names(options.output_dir, run.entities, "ranking", "auto")


def ranking_record(names: Names) -> Record:
    return Record(names.root, names.record("ranking"))


def run_rankings(options: Options, runner: Runner) -> Summary:
    found = open_validated(options)
    summary = Summary(faults=found.faults)
    for outcome in over_runs(partial(_one_run, options), found.runs, runner):
        summary.absorb(outcome)
    return summary


def _one_run(options: Options, run: Run, runner: Runner) -> Summary:
    summary, names = Summary(), ranking_names(run, options)
    log.info("%s", run.name)
    with summary.attempt(run.name), locked(names.lock):
        record = _ensure_ranking(run, names, options, runner)
        table = record.read()["Table"]
        summary.lines.append(
            f"{run.name}: the best of {len(table)} by BIC are {', '.join(row['model'] for row in table[:3])}"
        )
        if options.report:
            ensure_section(record, lambda: ranking_section(run.name, record.read()), options.force)
    summary.add_report(update_page(names))
    return summary


def _ensure_ranking(run: Run, names: Names, options: Options, runner: Runner) -> Record:
    record = ranking_record(names)
    with journal() as notes:
        series = open_series(run, replace(options.read, mask=options.read.mask or options.read.roi))
        timings = _timings(series, options)
        if options.read.preprocess:
            series = ensure_prepared(series, names, options, runner)
        inputs = series.digests | {"the timings": digest(timings if timings is None else timings.tolist())}
        made_from = {"Inputs": inputs, "Settings": asdict(options.rank) | series.settings.choices}
        if not options.force and record.staleness(made_from) is None:
            return record
        scan = load_scan(series, runner, options.mem_mb)
        try:
            signal = region_signal(scan.voxels, timings, series.echo_times, options.rank, scan.runner)
        except DataError as error:
            raise DataError(f"{series.images[0].path.name}: {error}") from None
        ranking, curves = rank(signal, options.rank, scan.runner)
    sources = [part.dataset.uri(part.image) for part in run.parts]
    common = {
        "Sources": sources,
        "Ranking": ranking.settings,
        "Settings": made_from["Settings"],
        "Warnings": notes.warnings,
    }
    places = {f"rank{k}": f"Share of random halves with BIC rank {k}." for k in range(1, len(ranking.table) + 1)}
    shares = [
        {"model": row["model"], **dict(zip(places, each, strict=True))}
        for row, each in zip(ranking.table, ranking.stability, strict=True)
    ]
    with record.replacing(made_from) as draft:
        add_table(draft, names.ranking("models.tsv"), COLUMNS, ranking.table, common | STAMP)
        add_table(draft, names.ranking("stability.tsv"), {"model": COLUMNS["model"]} | places, shares, common | STAMP)
        about = {
            "Description": "The voxels that were averaged.",
            "Type": "ROI",
            "Sources": sources,
            "SpatialReference": sources[0],
        }
        MapWriter(draft, series.grid, scan.voxels.mask, about).described(
            names.ranking("mask.nii.gz"), signal.rows.astype(np.uint8), {}
        )
        draft.notes |= {
            "Sidecar": common,
            "Table": ranking.table,
            "Stability": ranking.stability.tolist(),
            "Curves": curves,
        }
    return record


def _timings(series: Series, options: Options) -> Array | None:
    """From the scheme file, else the sidecars, else the options."""
    if (table := series.scheme_table) is not None:
        return pulse_timings(
            table[:, camino.SMALL_DELTA],
            table[:, camino.BIG_DELTA],
            ~series.scheme.is_b0,
            str(series.settings.scheme_file),
        )
    parts = []
    for part, gradients in zip(series.run.parts, series.gradients, strict=True):
        cells = part.metadata.get("SmallDelta"), part.metadata.get("BigDelta", part.metadata.get("LargeDelta"))
        stored = tuple(None if value in ("n/a", "") else value for value in cells)
        given = options.small_delta, options.big_delta
        if None not in stored and given != (None, None):
            log.warning(
                "The sidecar of %s has pulse timings, so the options' are not used. Mend it if it is wrong.",
                part.image.name,
            )
        small, big = (theirs if ours is None else ours for ours, theirs in zip(stored, given, strict=True))
        if small is None or big is None:
            return None
        weighted = np.zeros(len(gradients.kept), bool)
        weighted[gradients.kept] = ~gradients.scheme.is_b0
        parts.append(
            pulse_timings(small, big, weighted, f"the sidecar or options for {part.image.name}")[gradients.kept]
        )
    return np.vstack(parts)
