"""Rank the models in one run's region."""

import logging
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from pathlib import Path

import numpy as np

from bids_mcm.fitting.acquisition.timings import pulse_timings
from bids_mcm.fitting.ranking.rank import COLUMNS, rank
from bids_mcm.fitting.ranking.region import region_signal
from bids_mcm.io import camino
from bids_mcm.io.derivatives import STAMP, MapWriter
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.runs import Run
from bids_mcm.io.scan import load_scan
from bids_mcm.io.series import Series, open_series
from bids_mcm.io.tables import add_table
from bids_mcm.pipeline.participant.steps.preprocessing import preprocessed
from bids_mcm.pipeline.store.fit import Ingredients, changed_inputs, place_of_grad_dev, reopen
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.preprocessed import PreprocessingNotes, preprocessing_record
from bids_mcm.pipeline.store.ranking import (
    Measurements,
    RankingNotes,
    RankingSidecar,
    ranking_record,
)
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.rereading import READER, misreading
from bids_mcm.pipeline.store.step import Job, Step, holding
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.journal import Journal, journal
from bids_mcm.utils.plain import from_json, to_json
from bids_mcm.utils.settings import RankSettings, ReadSettings

log = logging.getLogger(__name__)

Deltas = tuple[float | None, float | None]  # --small-delta and --big-delta


def rank_run(
    run: Run, names: Names, reading: ReadSettings, settings: RankSettings, deltas: Deltas, job: Job
) -> Record[RankingNotes]:
    """Rank the compartment models in one run's region, unless that is done, and return
    its record.
    """
    with journal() as said, holding(names.lock):
        raw = open_series(run, reading)
        timings = _timings(raw, deltas)
        step = RunRanking(preprocessed(raw, names, job), names, settings, timings, said)
        step.update(job)
    return step.record


def check_ranking(run: Run, names: Names, grad_dev: str | None) -> None:
    """Raise DataError unless a run's stored model ranking is complete and its inputs are
    unchanged.
    """
    record = ranking_record(names)
    damage = record.damage()
    if damage or not (entry := record.entry()):
        raise DataError(str(damage))
    made_from = from_json(entry.made_from, Ingredients)
    series = reopen(
        run, names, made_from, names.ranking("mask.nii.gz"), grad_dev, record.notes().grad_dev
    )
    # A scheme file, which the group level is not given, may have held the echo times.
    if changes := [name for name in changed_inputs(made_from, series) if name != "the echo times"]:
        raise DataError(f"{', '.join(changes)} changed since it was ranked")


@dataclass(frozen=True)
class RunRanking(Step[RankingNotes]):
    """The step that ranks compartment models in one run's region, and writes the tables."""

    series: Series
    names: Names
    settings: RankSettings
    timings: Array | None
    said: Journal

    title = "ranking"

    @property
    def record(self) -> Record[RankingNotes]:
        """The JSON record that lists the inputs and output files of the run's model ranking."""
        return ranking_record(self.names)

    @property
    def lock(self) -> Path:
        """The lock file that keeps two jobs from writing this run's outputs at once."""
        return self.names.lock

    @property
    def _choices(self) -> dict[str, object]:
        """The ranking's and the reader's settings, whose change outdates a stored ranking."""
        return asdict(self.settings) | self.series.settings.choices

    def inputs(self) -> Mapping[str, object]:
        """Return the settings, and the digests of the input files and of the pulse timings."""
        timings = digest(None if self.timings is None else self.timings.tolist())
        return to_json(Ingredients(self.series.digests | {"the timings": timings}, self._choices))

    def parents(self) -> list[Record[PreprocessingNotes]]:
        """Return the record of any preprocessing by this program.

        A change in it outdates the ranking.
        """
        return [preprocessing_record(self.names)] if self.series.raw else []

    def flaw(self, job: Job) -> str | None:
        """Say how the release that made the stored ranking misread this scan, or return None."""
        return misreading(self.record.notes().reader, None, self.series, job)

    def make(self, draft: Draft, job: Job) -> RankingNotes:
        """Average the region's signal, rank the models by their fit to it, and write the tables."""
        series = self.series
        names = self.names
        scan = load_scan(series, job.runner, job.mem_mb)
        try:
            signal = region_signal(
                scan.voxels, self.timings, series.echo_time_steps, self.settings, scan.runner
            )
        except DataError as error:
            raise DataError(f"{series.images[0].path.name}: {error}") from None
        ranking, curves = rank(signal, self.settings, scan.runner)
        sources = [part.dataset.uri(part.image) for part in (series.raw or series).run.parts]
        about = RankingSidecar(
            sources,
            from_json(to_json(ranking.settings), Measurements),
            self._choices,
            self.said.warnings,
        )
        places = {
            f"rank{k}": f"Share of random halves with BIC rank {k}."
            for k in range(1, len(ranking.table) + 1)
        }
        shares = [
            {"model": row["model"], **dict(zip(places, each, strict=True))}
            for row, each in zip(ranking.table, ranking.stability, strict=True)
        ]
        common = to_json(about) | STAMP
        add_table(draft, names.ranking("models.tsv"), COLUMNS, ranking.table, common)
        add_table(
            draft,
            names.ranking("stability.tsv"),
            {"model": COLUMNS["model"]} | places,
            shares,
            common,
        )
        fields = {
            "Description": "The voxels that were averaged.",
            "Type": "ROI",
            "SpatialReference": sources[0],
        }
        writer = MapWriter(draft, series.grid, scan.voxels.mask, {"Sources": sources})
        writer.described(names.ranking("mask.nii.gz"), signal.rows.astype(np.uint8), fields)
        return RankingNotes(
            about,
            ranking.table,
            ranking.stability.tolist(),
            curves,
            place_of_grad_dev(series, names),
            READER,
        )


def _timings(series: Series, given: Deltas) -> Array | None:
    """Return the pulse timings δ and Δ in seconds (volumes, 2), or None if they are unknown.

    They come from the scheme file, else from the sidecars, else from the options.
    """
    table = series.scheme_table
    if table is not None:
        return pulse_timings(
            table[:, camino.SMALL_DELTA],
            table[:, camino.BIG_DELTA],
            ~series.scheme.is_b0,
            str(series.settings.scheme_file),
        )
    parts = []
    for part, gradients in zip(series.run.parts, series.gradients, strict=True):
        cells = (
            part.metadata.get("SmallDelta"),
            part.metadata.get("BigDelta", part.metadata.get("LargeDelta")),
        )
        stored = tuple(None if value in ("n/a", "") else value for value in cells)
        if None not in stored and given != (None, None):
            log.warning(
                "The sidecar of %s has pulse timings, so those of the options are not used. "
                "Correct it if needed.",
                part.image.name,
            )
        small, big = (
            theirs if ours is None else ours for ours, theirs in zip(stored, given, strict=True)
        )
        if small is None or big is None:
            return None
        weighted = np.zeros(len(gradients.kept), bool)
        weighted[gradients.kept] = ~gradients.scheme.is_b0
        parts.append(
            pulse_timings(small, big, weighted, f"the sidecar or options for {part.image.name}")[
                gradients.kept
            ]
        )
    return np.vstack(parts)
