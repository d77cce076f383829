"""The Python interface to a study: its stored values, and the command's own analysis of them."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bids_mcm.api.statistics import effort_of
from bids_mcm.pipeline.group.steps.provenance import hypothesis_of
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.reference import Reference, read_reference, read_tracts
from bids_mcm.pipeline.store.result_tables import FINDING_COLUMNS, ResultTables, findings_frame
from bids_mcm.pipeline.store.values import Values, is_whole, stored_variables, values_record
from bids_mcm.report import figures, wording
from bids_mcm.report.pictures import axis_title
from bids_mcm.stats.design.columns import as_column
from bids_mcm.stats.design.matrix import Request, build_design
from bids_mcm.stats.design.text import folded, listed
from bids_mcm.stats.design.variables import matches, select
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.elements import Averages
from bids_mcm.stats.findings.evidence import mean_profiles
from bids_mcm.stats.findings.measures import MEASURES, Measure
from bids_mcm.stats.findings.named import compare_named
from bids_mcm.stats.inference.elements import MapLayout
from bids_mcm.tracts.bundles import NODES, node_graph
from bids_mcm.tracts.names import WHOLE, ends_of, spelled_out, the
from bids_mcm.utils.errors import DataError, UsageError, UserError
from bids_mcm.utils.settings import DEFAULT_RESAMPLES, TAILS

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_ELEMENTS = ("voxels", "fascicles", "tracts", "nodes")


@dataclass(frozen=True)
class StudyResult:
    """What `Study.test` returns. Printed, it gives the command's sentences.

    Attributes
    ----------
    verdict : str
        "differs", "no difference found" or "not tested".
    reason : str or None
        Why nothing was tested.
    detectable : float or None
        With no difference found: the change of a typical tract's mean, in per cent, that would have
        been found four times in five.
    findings, tracts, profiles, laterality : DataFrame
        The command's tables of those names.
    """

    verdict: str
    reason: str | None
    detectable: float | None
    findings: pd.DataFrame = field(repr=False)
    tracts: pd.DataFrame = field(repr=False)
    profiles: pd.DataFrame = field(repr=False)
    laterality: pd.DataFrame = field(repr=False)
    text: str = ""

    def __str__(self) -> str:
        return self.text


class Study:
    """What the group level measured in an output folder. `load` makes one.

    A visit is one run. No value is masked by the group level's `--mask`, smoothed or adjusted.

    Attributes
    ----------
    tract_names : list of str
        AllWhiteMatter, then the tracts.
    measures : list of str
        The names that `values` takes.
    """

    def __init__(self, names: StatNames) -> None:
        folder = names.other("reference")
        reference = read_reference(folder)
        tracts = read_tracts(folder)
        if not is_whole(names):
            raise DataError(
                f"{values_record(names).path} is missing or outdated. Run the group level again."
            )
        notes = values_record(names).notes()
        self._values = Values(names.root, reference, notes.runs)
        self._atlas = Atlas(reference.anatomy, tracts)
        self._variables = stored_variables(names)
        self.tract_names = [WHOLE, *(tracts.names if tracts else ())]
        self.measures = [measure.name for measure in notes.measures]

    def __repr__(self) -> str:
        visits = len(self._variables.runs)
        tracts = len(self.tract_names) - 1
        return f"<Study: {visits} visits and {tracts} tracts in {self.reference.space.name}>"

    @property
    def reference(self) -> Reference:
        """Its `affine`, the mask `voxels`, and by voxel the `fractions` and `directions` of the
        cohort's fascicles.
        """
        return self._values.reference

    @cached_property
    def visits(self) -> pd.DataFrame:
        """A row for each run, in the order of the columns of `values`, with the dataset's
        variables.
        """
        runs = self._variables.runs
        table: dict[str, Any] = {
            "participant_id": [f"sub-{run.participant}" for run in runs],
            "session_id": [f"ses-{run.session}" if run.session else None for run in runs],
            "source": [run.name for run in runs],
        }
        for cells in self._variables.tables.values():
            try:
                known: Any = as_column(cells).values
            except UserError:
                known = cells.texts
            table.setdefault(cells.name, [known.get(run.name) for run in runs])
        for name in dict.fromkeys(name for run in runs for name in run.own):
            table.setdefault(name, [run.own.get(name) for run in runs])
        return pd.DataFrame(table)

    def _measure(self, name: str) -> Measure:
        if name not in self.measures:
            raise UsageError(f"measure must be one of {listed(self.measures)}, not {name!r}.")
        return MEASURES[name]

    def _sets(self, elements: str) -> list[Averages]:
        if not self._atlas.tracts:
            return [self._atlas.whole] if elements == "tracts" else []
        return (
            [self._atlas.whole, self._atlas.all_tracts]
            if elements == "tracts"
            else [self._atlas.all_nodes]
        )

    def _means_and_coverage(self, measure: Measure, elements: str) -> NDArray[np.float32]:
        """(2, elements, visits)."""
        columns = []
        for run in self._variables.runs:
            values = self._values.read(run.name, measure)
            parts = [each.means_and_coverage(measure, values) for each in self._sets(elements)]
            columns.append(np.hstack([np.empty((2, 0)), *parts]))
        return np.stack(columns, axis=-1).astype(np.float32)

    def values(self, measure: str = "vf", elements: str | None = None) -> NDArray[np.float32]:
        """One measure, as (elements, visits). It is NaN where a visit has no value.

        Parameters
        ----------
        measure : str
            One of `measures`.
        elements : {"voxels", "fascicles", "tracts", "nodes"}, optional
            By default the measure's own: fascicles for vf and logfc, else voxels. Voxels are in C
            order of the reference's mask, and fascicles in that of its fractions above 0. Tracts
            follow `tract_names`. Nodes are 20 for each tract, without AllWhiteMatter.
        """
        wanted = self._measure(measure)
        own = "fascicles" if wanted.per_fascicle else "voxels"
        if elements in ("tracts", "nodes"):
            return self._means_and_coverage(wanted, elements)[0]
        if elements not in (None, own):
            raise UsageError(
                f"For {measure}, elements must be {own}, tracts or nodes, not {elements!r}."
            )
        return np.column_stack(
            [self._values.read(run.name, wanted) for run in self._variables.runs]
        )

    def graph(self, elements: str) -> Any:
        """Which "voxels", "fascicles" or "nodes" are neighbours, as `test` takes it."""
        if elements not in _ELEMENTS:
            raise UsageError(f"elements must be one of {listed(_ELEMENTS)}, not {elements!r}.")
        if elements == "tracts":
            return None
        if elements == "nodes":
            return node_graph(len(self.tract_names) - 1)
        directions = self.reference.directions if elements == "fascicles" else None
        return MapLayout(self.reference.voxels, directions).graph

    @cached_property
    def tracts(self) -> pd.DataFrame:
        """Every measure's `value` and `coverage` for each visit and tract, in long form."""
        return self._long("tracts", {"tract": self.tract_names})

    @cached_property
    def profiles(self) -> pd.DataFrame:
        """The same for each node."""
        names = self.tract_names[1:]
        return self._long(
            "nodes",
            {"tract": np.repeat(names, NODES), "node": np.tile(np.arange(NODES), len(names))},
        )

    def _long(self, elements: str, places: dict[str, Any]) -> pd.DataFrame:
        visits = self.visits[["participant_id", "session_id", "source"]]
        rows = visits.merge(pd.DataFrame(places), how="cross")
        parts = []
        for name in self.measures:
            values, coverage = self._means_and_coverage(MEASURES[name], elements)
            parts.append(
                rows.assign(measure=name, value=values.T.ravel(), coverage=coverage.T.ravel())
            )
        return pd.concat(parts, ignore_index=True)

    def test(
        self,
        contrast: str | None = None,
        covariates: str | Sequence[str] = (),
        tracts: str | Sequence[str] = (),
        *,
        measure: str = "vf",
        change: str | None = None,
        blocks: str | None = None,
        tail: str = "both",
        exclude: str | Sequence[str] = (),
        subset: str | Sequence[str] = (),
        permutations: int = DEFAULT_RESAMPLES,
        random_seed: int = 0,
        nprocs: int | None = None,
    ) -> StudyResult:
        """The command's own analysis of the tracts, in its own terms. No file is written.

        Parameters
        ----------
        contrast : str, optional
            As `--contrast`, such as "group:patient-control" or "age". A `change` needs none.
        covariates : str or sequence of str
            As `--covariates`, such as ["age", "global"].
        tracts : str or sequence of str
            As `--select-tracts`: names or shell patterns. By default all.
        measure : str
            One of `measures`.
        change, blocks, tail, exclude, subset, permutations, random_seed, nprocs
            As the options of those names.

        Returns
        -------
        StudyResult

        Raises
        ------
        ValueError
            If a name is not known, or the design cannot be tested.
        """
        wanted = self._measure(measure)
        if not (contrast or change):
            raise UsageError("Give a contrast or a change to test.")
        if tail not in TAILS:
            raise UsageError(f"tail must be one of {listed(TAILS)}.")
        if not self._atlas.tracts:
            raise DataError("This study has no tracts. Run its group level with --tracts.")
        for label in _several(exclude):
            if not any(matches(label, run.name) for run in self._variables.runs):
                raise UsageError(f"exclude: {label!r} matches no run.")
        variables = select(self._variables, _several(exclude), _several(subset))
        design = build_design(
            Request(contrast, _several(covariates), change, blocks, tail), variables
        )
        for text in design.warnings:
            warnings.warn(text, stacklevel=2)
        atlas = replace(self._atlas, patterns=_several(tracts))
        resampling_options = effort_of(permutations, random_seed, nprocs)
        results = compare_named(
            self._values.sample(design, wanted), atlas, resampling_options, self._values.signals
        )
        conclusion = results.conclusion
        assert conclusion
        tables = ResultTables(results, wanted, design, atlas.tracts)
        statements = wording.conclusion_statements(
            conclusion, wanted, hypothesis_of(design, self.reference.space.name)
        )
        has_pairs = "laterality" in results.comparisons
        return StudyResult(
            verdict=str(conclusion.verdict),
            reason=conclusion.reason,
            detectable=conclusion.detectable,
            findings=findings_frame(conclusion)[list(FINDING_COLUMNS)],
            tracts=tables.tracts_frame().drop(columns="pcommand"),
            profiles=tables.frame("nodes").drop(columns="pcommand"),
            laterality=tables.frame("laterality").drop(columns="pcommand")
            if has_pairs
            else pd.DataFrame(),
            text="\n".join(map(str, statements)),
        )

    def plot(
        self, tract: str | None = None, measure: str = "vf", by: str | None = None
    ) -> "Figure":
        """A tract's profile, as a Matplotlib figure: the mean over people, with its 95% band.

        Parameters
        ----------
        tract : str, optional
            One of `tract_names`, or that name as the report spells it. Without it, each visit's
            mean over all white matter is drawn.
        measure : str
            One of `measures`.
        by : str, optional
            A column of `visits`. Its categories get a line each. If it holds numbers, each visit's
            mean over the tract is drawn against them, with the slope.
        """
        columns = {folded(name): name for name in self.visits}
        if by and folded(by) not in columns:
            raise UsageError(f"by must be one of {listed(columns.values(), 40)}, not {by!r}.")
        name = {spelled_out(each): each for each in self.tract_names}.get(
            tract or "", tract
        ) or WHOLE
        if name not in self.tract_names:
            raise UsageError(
                f"{tract!r} is not one of tract_names, which begins {listed(self.tract_names, 4)}."
            )
        number = self.tract_names.index(name)
        axis = axis_title(self._measure(measure))
        cells = self.visits[columns[folded(by)]] if by else pd.Series("everyone", self.visits.index)
        is_number = pd.api.types.is_numeric_dtype(cells)
        groups = cells if is_number else cells.fillna("n/a").astype(str)
        if is_number or name == WHOLE:
            title = f"Each visit's mean over {the(name)}"
            return figures.people(
                title, axis, by or "", groups.tolist(), self.values(measure, "tracts")[number]
            )

        assert self._atlas.tracts
        nodes = pd.DataFrame(self.values(measure, "nodes")[(number - 1) * NODES : number * NODES].T)
        means = nodes.groupby([groups, self.visits["participant_id"]]).mean()
        group_of = means.index.get_level_values(0)
        profiles = mean_profiles(
            means.to_numpy().T, {each: group_of == each for each in group_of.unique()}
        )
        lines = {each.label: (each.middle, each.low, each.high) for each in profiles}
        ends = ends_of(name, self._atlas.tracts.cores[number - 1])
        return figures.profile(
            f"Along the {spelled_out(name)}", axis, lines, [False] * NODES, ends=ends
        )


def _several(given: str | Sequence[str] | None) -> tuple[str, ...]:
    return (given,) if isinstance(given, str) else tuple(given or ())
