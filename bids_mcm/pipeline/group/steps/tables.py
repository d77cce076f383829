"""A study's values by tract, node, pair and region, as long tables and as a wide one."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bids_mcm.io.derivatives import STAMP
from bids_mcm.io.digests import digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.tables import add_frame, add_lines, exact_text, line
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.result_tables import REGION_COLUMNS
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.pipeline.store.value_tables import (
    WHO,
    RunValues,
    add_value_tables,
    damage_values,
    run_values,
)
from bids_mcm.pipeline.store.values import Values, values_record
from bids_mcm.stats.design.columns import Column
from bids_mcm.stats.design.matrix import Design, Request, build_design
from bids_mcm.stats.design.people import Person, known_mean
from bids_mcm.stats.design.variables import RunFacts, Variables
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.measures import VF_SCALES, WEIGHTS, Measure
from bids_mcm.tracts.names import WHOLE
from bids_mcm.tracts.placement import doubtful_tracts
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import Plain, changed


@dataclass(frozen=True)
class TableSource:
    """What the tables are made from. `mask` is the digest of --mask."""

    study: StatNames
    values: Values
    runs: Sequence[RunFacts]
    atlas: Atlas
    mask: str | None
    tracts_record: Record[Any] | None

    @property
    def measures(self) -> list[Measure]:
        """The measures that the study's runs have."""
        return values_record(self.study).notes().measures

    @property
    def visits(self) -> dict[tuple[str, str], Person]:
        """The runs of each participant and session."""
        runs: dict[tuple[str, str], list[str]] = {}
        for run in self.runs:
            runs.setdefault((run.participant, run.session), []).append(run.name)
        return {visit: Person([own]) for visit, own in runs.items()}


@dataclass(frozen=True)
class TractTables(NamedStep[Plain]):
    """The step that writes each run's values by tract, node and pair of tracts.

    `names` are the study's, or those of an analysis that has other tracts or another mask.
    """

    source: TableSource
    names: StatNames

    step = "tractTables"
    notes_type = Plain
    algorithm = 3

    def inputs(self) -> Mapping[str, object]:
        """Return the checksum of --mask, whose change outdates the tables of tract values."""
        return {"the mask": self.source.mask}

    def parents(self) -> list[Record[Any]]:
        """Return the records of the study's values and tracts.

        A change in them outdates these tables.
        """
        assert self.source.tracts_record
        return [values_record(self.source.study), self.source.tracts_record]

    def make(self, draft: Draft, job: Job) -> Plain:
        """Write the tables of each run's values in the tracts."""
        atlas = self.source.atlas
        assert atlas.tracts
        add_value_tables(draft, self.names, atlas.tracts, self._values(), atlas.unresolved, {})
        return Plain()

    def _values(self) -> Iterator[RunValues]:
        """Yield every run's tract values for the tables, with the tracts whose registration is
        doubtful.
        """
        source = self.source
        measures = source.measures
        for run in source.runs:
            doubtful = self._doubtful(run)
            for each in self._values_of(run, measures):
                yield replace(each, doubtful=doubtful)

    def _values_of(self, run: RunFacts, measures: Sequence[Measure]) -> Iterator[RunValues]:
        """Yield one run's means by tract and node for each measure, and then its lesion
        statistics.
        """
        source = self.source
        for measure in measures:
            yield run_values(run, measure, source.values.read(run.name, measure), source.atlas)
        volumes = source.values.runs[run.name].damage
        if volumes and source.atlas.tracts:
            is_damaged = source.values.damaged(run.name) > 0.5
            yield from damage_values(run, source.atlas.tracts, volumes, is_damaged)

    def _doubtful(self, run: RunFacts) -> Array | None:
        """Mark the tracts that lie where this run's registration is unreliable, or return None."""
        atlas = self.source.atlas
        region = self.source.values.stored(run.name, "doubtful").get("doubtful")
        if region is None or not atlas.tracts:
            return None
        return doubtful_tracts(atlas.tracts, region[atlas.anatomy.voxel_of])


@dataclass(frozen=True)
class WideTable(TractTables):
    """The step that writes a table with a row for each visit and a column for each tract and
    measure.

    It also has the variables (`columns`) that the command uses. `designs` has, for each name in
    --measures, the design that is adjusted for `global`, if any.
    """

    columns: Sequence[Column] = ()
    designs: Mapping[str, Design] = field(default_factory=dict)

    step = "wide"
    algorithm = 3

    def inputs(self) -> Mapping[str, object]:
        """Return the mask, covariates and designs, whose change outdates this table."""
        designs = {
            option: [each.name, list(each.people), digest(each.matrix.round(9).tolist())]
            for option, each in self.designs.items()
        }
        return {
            **super().inputs(),
            "the covariates": [*(column.name for column in self.columns), *designs.items()],
            "their values": digest([dict(column.values) for column in self.columns]),
        }

    def make(self, draft: Draft, job: Job) -> Plain:
        """Write a table with a row for each visit, and a column for each covariate and each tract's
        measure.
        """
        measures = self.source.measures
        tracts = [WHOLE, *self.source.atlas.all_tracts.names]
        covariates = [column for column in self.columns if column.name not in WHO]
        described = WHO | {column.name: f"The {column.title}." for column in covariates}
        described |= {
            f"{tract}_{measure.name}": f"The mean {measure.words}, over the visit's runs."
            for tract in tracts
            for measure in measures
        }
        levels = []
        for measure in (each for each in measures if each.can_be_tested):
            described[f"global_{measure.name}"], by_run = self._global_levels(measure)
            levels.append(by_run)

        def lines() -> Iterator[str]:
            for (participant, session), visit in self.source.visits.items():
                who = [f"sub-{participant}", session and f"ses-{session}"]
                cells = [_cell(column, visit) for column in covariates]
                means = np.column_stack([self._means(visit, measure) for measure in measures])
                own = [
                    next((each[run] for run in visit.runs if run in each), None) for each in levels
                ]
                yield line([*who, *cells, *means.ravel().tolist(), *own]) + "\n"

        add_lines(draft, self.names.table("wide"), described, lines(), {"Notes": VF_SCALES} | STAMP)
        return Plain()

    def _global_levels(self, measure: Measure) -> tuple[str, dict[str, float]]:
        """Return the description and each run's value of a measure's median over all white matter.

        It is the covariate `global` as a test used it, or else each visit's own level.
        """
        about = f"The level of the {measure.words} over all white matter"
        design = self.designs.get(measure.option)
        if design:
            about += (
                f", as the test {design.name} used it for the covariate global. It is the same "
                "in each of a person's rows"
            )
            about += ", and is their change between visits." if design.change else "."
        else:
            design = self._each_visit
            about += ": the visit's median over small patches. No test was adjusted for it."
        levels = self.source.values.sample(design, measure).global_level().values[0]
        people = zip(design.people.values(), levels.tolist(), strict=True)
        return about, {run: level for person, level in people for run in person.runs}

    @cached_property
    def _each_visit(self) -> Design:
        """A design that tests nothing and treats each visit as a person, to compute visits' global
        levels.
        """
        runs = [
            changed(run, participant=f"{run.participant}_{run.session}") for run in self.source.runs
        ]
        return build_design(Request(), Variables(runs))

    def _means(self, visit: Person, measure: Measure) -> Array:
        """Return one visit's mean of a measure over all white matter, and then over each tract."""

        def of_run(run: str) -> Array:
            values = self.source.values.read(run, measure)
            sets = self.source.atlas.whole, self.source.atlas.all_tracts
            return np.concatenate([each.reduce(measure, values) for each in sets])

        return visit.combine(of_run)[0]


def _cell(column: Column, visit: Person) -> str:
    """Format a visit's value of a variable for the wide table: its mean, or its categories."""
    if column.numbers is None:
        return " and ".join(visit.categories(column.labels))
    return exact_text(visit.summary(column.numbers)[0])


@dataclass(frozen=True)
class RegionTables(NamedStep[Plain]):
    """The step that writes the tables of --atlas: values by participant and region, and their
    means.
    """

    source: TableSource
    digests: Sequence[str | None]
    names: StatNames

    step = "regions"
    notes_type = Plain
    algorithm = 2

    def inputs(self) -> Mapping[str, object]:
        """Return the checksums of the mask and the atlas, whose change outdates these tables."""
        return {"the mask": self.source.mask, "the atlas": self.digests}

    def parents(self) -> list[Record[Any]]:
        """Return the record of the study's values. A change in it outdates these tables."""
        return [values_record(self.source.study)]

    def displaced(self, notes: Plain, job: Job) -> list[Record[Any]]:
        """Return the record of the mean weights' test if it holds these tables, as it did in format
        version 2.
        """
        record = Record(self.names.root, self.names.record("mean"), Plain)
        entry = record.entry()
        has_them = entry and any(name.endswith("_regions.tsv") for name in entry.files)
        return [record] if has_them else []

    def make(self, draft: Draft, job: Job) -> Plain:
        """Write each person's means in the regions of the atlas, and their means over people."""
        # The weights were the first columns to be released, and stay first.
        weights = [each for each in self.source.measures if each.family == WEIGHTS]
        others = [each for each in self.source.measures if each.family != WEIGHTS]
        runs: dict[str, list[str]] = {}
        for run in self.source.runs:
            runs.setdefault(f"sub-{run.participant}", []).append(run.name)
        people = pd.concat(
            self._of_person(Person([own]), weights + others).assign(participant_id=label)
            for label, own in runs.items()
        )
        by_region = people.drop(columns="participant_id").groupby(["region", "name"])
        regions = by_region.mean().assign(participants=by_region.size()).reset_index()

        first = {"region": REGION_COLUMNS["region"], "voxels": "Fitted voxels in the region."}
        first |= {each.name: f"Mean {each.words}." for each in weights}
        last = {each.name: f"Mean {each.words}." for each in others} | {
            "name": REGION_COLUMNS["name"]
        }
        columns = {"participant_id": WHO["participant_id"]} | first | last
        add_frame(draft, self.names.table("participants"), columns, people, STAMP)
        columns = first | {"participants": "How many the means are over."} | last
        add_frame(draft, self.names.table("regions"), columns, regions, STAMP)
        return Plain()

    def _of_person(self, person: Person, measures: Sequence[Measure]) -> pd.DataFrame:
        """Tabulate one person's mean of each measure in each atlas region, over the part that was
        scanned.
        """
        regions = self.source.atlas.regions
        assert regions is not None and regions.voxel_weights is not None
        frame = pd.DataFrame(dict(regions.labels))
        for measure in measures:
            values = known_mean(
                np.array([self.source.values.read(run, measure) for run in person.runs])
            )
            weights = regions.weights if measure.per_fascicle else regions.voxel_weights
            sizes = weights @ np.isfinite(values)
            frame[measure.name] = (
                weights @ np.nan_to_num(values) / np.where(sizes > 0, sizes, np.nan)
            )
            if "voxels" not in frame:
                frame["voxels"] = sizes.astype(int)
        return frame[frame["voxels"] > 0]
