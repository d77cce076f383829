"""The Python interface to a study: its stored values, and the command's own analysis of them."""

import re
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bids_mcm.api.statistics import effort_of
from bids_mcm.pipeline.group.steps.planned import lesion_of
from bids_mcm.pipeline.group.steps.protocols import acquisition_warnings
from bids_mcm.pipeline.group.steps.provenance import hypothesis_of
from bids_mcm.pipeline.store.finding_tables import findings_frame
from bids_mcm.pipeline.store.names import StatNames
from bids_mcm.pipeline.store.reference import Reference, read_reference, read_tracts
from bids_mcm.pipeline.store.result_tables import ResultTables
from bids_mcm.pipeline.store.tests import NOT_FOR_DIAGNOSIS
from bids_mcm.pipeline.store.values import Values, is_whole, stored_variables, values_record
from bids_mcm.report import figures, wording
from bids_mcm.report.pictures import axis_title
from bids_mcm.stats.design.balance import confound_warnings, find_confounds
from bids_mcm.stats.design.columns import as_column
from bids_mcm.stats.design.matrix import Request, build_design
from bids_mcm.stats.design.text import folded, listed
from bids_mcm.stats.design.variables import Variables, matches, select
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.conclude import Lesion
from bids_mcm.stats.findings.conclusion import Verdict
from bids_mcm.stats.findings.elements import Averages
from bids_mcm.stats.findings.evidence import mean_profiles
from bids_mcm.stats.findings.explaining import Signals
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.stats.findings.named import CaseNorms, compare_named
from bids_mcm.stats.findings.sample import Sample
from bids_mcm.stats.inference.elements import MapLayout
from bids_mcm.tracts.bundles import node_graph
from bids_mcm.tracts.names import WHOLE, spelled_out, the, word_by_word
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError, UsageError, UserError
from bids_mcm.utils.settings import DEFAULT_RESAMPLES, TAILS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


_USUAL_MEASURES = ("vf", "fa", "dti_fa", "dki_fa")


@dataclass(frozen=True)
class StudyResult:
    """What `Study.test` returns. Printed, it gives the command's sentences.

    Attributes
    ----------
    verdict : str
        "differs", "no difference found" or "not tested". Single cases differ if any one does.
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

    _elements: tuple[str, ...] = ("voxels", "fascicles", "tracts", "nodes")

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
        self._atlas = Atlas(reference.anatomy, tracts, voxel_size=self._values.voxel_size)
        self._variables = stored_variables(names)
        self._measures = {measure.name: measure for measure in notes.measures}
        self._space = reference.space.name
        self._signals: Signals | None = self._values.signals
        self._warnings = acquisition_warnings(self._values, self._variables.runs)
        self.tract_names = [WHOLE, *(tracts.names if tracts else ())]
        self.measures = list(self._measures)

    def __repr__(self) -> str:
        visits = len(self._variables.runs)
        tracts = len(self.tract_names) - 1
        return f"<Study: {visits} visits and {tracts} tracts in {self._space}>"

    @property
    def reference(self) -> Reference:
        """The study's fascicle template (its fixels), along which every visit was measured.

        It has the `affine`, the mask `voxels`, and for each voxel of the mask the `fractions` and
        `directions` of its fascicles.
        """
        return self._values.reference

    @cached_property
    def visits(self) -> pd.DataFrame:
        """A table of the study's variables with a row for each run, in the column order of
        `values`.
        """
        runs = self._variables.runs
        table: dict[str, Any] = {
            "participant_id": [self._participant_id(run.participant) for run in runs],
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

    def _read(self, run: str, measure: Measure) -> Array:
        """Return one run's stored values of a measure, for each voxel or fascicle of the
        template.
        """
        return self._values.read(run, measure)

    def _lesion(self, runs: Sequence[str]) -> Lesion | None:
        """Return the lesion that was stored with one person's runs, or None."""
        return lesion_of(self._values, runs)

    def _participant_id(self, label: str) -> str:
        """Return a participant's name as the tables show it, such as "sub-01"."""
        return f"sub-{label}"

    def _kept(self, exclude: Sequence[str]) -> Variables:
        """Return the variables of the runs that `exclude` leaves."""
        for label in exclude:
            if not any(matches(label, run.name) for run in self._variables.runs):
                raise UsageError(f"exclude: {label!r} matches no run.")
        return select(self._variables, exclude, ())

    def _measure(self, name: str | None) -> Measure:
        """Look up a measure by name, or choose the default one if `name` is None."""
        if name is None:
            usual = [each for each in _USUAL_MEASURES if each in self._measures]
            name = (usual or self.measures)[0]
        if name not in self.measures:
            raise UsageError(f"measure must be one of {listed(self.measures)}, not {name!r}.")
        return self._measures[name]

    def _sets(self, elements: str) -> list[Averages]:
        """Return the weights that average a run's values over each tract or each node."""
        if not self._atlas.tracts:
            return [self._atlas.whole] if elements == "tracts" else []
        return (
            [self._atlas.whole, self._atlas.all_tracts]
            if elements == "tracts"
            else [self._atlas.all_nodes]
        )

    def _means_and_coverage(self, measure: Measure, elements: str) -> NDArray[np.float32]:
        """Return the means and the coverage of each tract or node, as (2, elements, visits)."""
        columns = []
        for run in self._variables.runs:
            values = self._read(run.name, measure)
            parts = [each.means_and_coverage(measure, values) for each in self._sets(elements)]
            columns.append(np.hstack([np.empty((2, 0)), *parts]))
        return np.stack(columns, axis=-1).astype(np.float32)

    def values(
        self, measure: str | None = None, elements: str | None = None
    ) -> NDArray[np.float32]:
        """Return one measure as an array (elements, visits), with NaN where a visit has no value.

        Parameters
        ----------
        measure : str, optional
            One of `measures`. By default vf, or for profiles without it their FA or first measure.
        elements : {"voxels", "fascicles", "tracts", "nodes"}, optional
            By default the measure's own: fascicles for vf and logfc, else voxels. Voxels are in C
            order of the reference's mask, and fascicles in that of its fractions above 0. Tracts
            follow `tract_names`. Nodes are those of each tract in turn, without AllWhiteMatter.
        """
        wanted = self._measure(measure)
        own = "fascicles" if wanted.per_fascicle else "voxels"
        if own not in self._elements:
            own = "nodes"
        if (elements := elements or own) in ("tracts", "nodes"):
            return self._means_and_coverage(wanted, elements)[0]
        if elements != own:
            raise UsageError(
                f"For {wanted.name}, elements must be {own}, tracts or nodes, not {elements!r}."
            )
        return np.column_stack([self._read(run.name, wanted) for run in self._variables.runs])

    def graph(self, elements: str) -> Any:
        """Return the sparse adjacency matrix of "voxels", "fascicles" or "nodes", as `test` takes
        it.

        For "tracts", which have no neighbours, it returns None.
        """
        if elements not in self._elements:
            raise UsageError(f"elements must be one of {listed(self._elements)}, not {elements!r}.")
        if elements == "tracts":
            return None
        if elements == "nodes":
            return self._atlas.all_nodes.graph if self._atlas.tracts else node_graph(0)
        directions = self.reference.directions if elements == "fascicles" else None
        return MapLayout(self.reference.voxels, directions).graph

    @cached_property
    def tracts(self) -> pd.DataFrame:
        """Every measure's `value` and `coverage` for each visit and tract, in long form."""
        return self._long("tracts", {"tract": self.tract_names})

    @cached_property
    def profiles(self) -> pd.DataFrame:
        """The tract profiles, with a row for each visit, tract, `node` and measure.

        A tract's nodes are numbered from one end to the other, from 0 in this program's own
        studies. `value` is the measure's mean in the node. `coverage` is the share of the node,
        from 0 to 1, in which the visit has values.
        """
        labels = self._atlas.all_nodes.labels if self._atlas.tracts else {"tract": [], "node": []}
        return self._long("nodes", dict(labels))

    def _long(self, elements: str, places: dict[str, Any]) -> pd.DataFrame:
        """Build a long table of values, with a row for each measure, visit and tract or node.

        `places` holds the columns that label the `elements`, which are "tracts" or "nodes".
        """
        visits = self.visits[["participant_id", "session_id", "source"]]
        rows = visits.merge(pd.DataFrame(places), how="cross")
        parts = []
        for name in self.measures:
            values, coverage = self._means_and_coverage(self._measures[name], elements)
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
        measure: str | None = None,
        change: str | None = None,
        blocks: str | None = None,
        tail: str = "both",
        single_case: bool = False,
        exclude: str | Sequence[str] = (),
        subset: str | Sequence[str] = (),
        permutations: int = DEFAULT_RESAMPLES,
        random_seed: int = 0,
        nprocs: int | None = None,
    ) -> StudyResult:
        """Test the tracts as the command does, with options of the same names. No file is written.

        Parameters
        ----------
        contrast : str, optional
            As `--contrast`, such as "group:patient-control" or "age". A `change` needs none.
        covariates : str or sequence of str
            As `--covariates`, such as ["age", "global"].
        tracts : str or sequence of str
            As `--select-tracts`: names or shell patterns. By default all.
        measure : str, optional
            One of `measures`. By default vf, or for profiles without it their FA or first measure.
        single_case : bool
            Compare each member of the contrast's first group alone with the second group. Every
            table of the result then has a column `participant_id`.
        change, blocks, tail, exclude, subset, permutations, random_seed, nprocs
            As the options of those names.

        Returns
        -------
        StudyResult

        Warns
        -----
        UserWarning
            As the command does: of people who are left out, of confounds and of unlike protocols.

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
        variables = select(self._kept(_several(exclude)), (), _several(subset))
        request = Request(contrast, _several(covariates), change, blocks, tail, single_case)
        design = build_design(request, variables)
        imbalances = confound_warnings(design, find_confounds(design, variables))
        for text in [*self._warnings, *design.warnings, *imbalances]:
            warnings.warn(self._with_own_names(text), stacklevel=2)
        atlas = replace(self._atlas, patterns=_several(tracts)) if tracts else self._atlas
        sample = Sample(design, wanted, atlas.anatomy, partial(self._read, measure=wanted))
        if single_case:
            return self._single_cases(sample, atlas)
        options = effort_of(permutations, random_seed, nprocs)
        results = compare_named(sample, atlas, options, self._signals)
        assert results.conclusion
        hypothesis = hypothesis_of(design, self._space)
        statements = wording.conclusion_statements(results.conclusion, wanted, hypothesis)
        return self._result(ResultTables(results, wanted, design, atlas), statements)

    def _single_cases(self, sample: Sample, atlas: Atlas) -> StudyResult:
        """Compare each member of the contrast's first group alone with the second group."""
        design, measure = sample.design, sample.measure
        norms = CaseNorms(sample, atlas, self._signals)
        hypothesis = hypothesis_of(design, self._space)
        controls = int(np.sum(design.matrix[:, 0] == 0))
        cases = {}
        for row, (label, person) in enumerate(design.people.items()):
            if design.matrix[row, 0]:
                results = norms.test(row, (), self._lesion(person.runs))
                assert results.conclusion
                statements = wording.case_conclusion_statements(
                    f"sub-{label}", results.conclusion, measure, hypothesis, controls
                )
                tables = ResultTables(results, measure, design, atlas, case=row)
                cases[self._participant_id(label)] = self._result(tables, statements)
        return _of_all_cases(cases)

    def _result(self, tables: ResultTables, statements: Sequence[wording.Statement]) -> StudyResult:
        """Gather a finished test's verdict, tables and sentences in the `StudyResult` for
        the user.
        """
        conclusion = tables.results.conclusion
        assert conclusion
        has_pairs = "laterality" in tables.results.comparisons
        pairs = tables.frame("laterality") if has_pairs else pd.DataFrame()
        tracts, profiles, pairs = (
            frame.drop(columns="pcommand", errors="ignore")
            for frame in (tables.tracts_frame(), tables.frame("nodes"), pairs)
        )
        return StudyResult(
            verdict=str(conclusion.verdict),
            reason=conclusion.reason,
            detectable=conclusion.detectable,
            findings=findings_frame(conclusion),
            tracts=tracts,
            profiles=profiles,
            laterality=pairs,
            text=self._with_own_names("\n".join(map(str, statements))),
        )

    def _with_own_names(self, text: str) -> str:
        """Replace each sub-<label> in a message by the name that this study gives that person."""
        labels = sorted({run.participant for run in self._variables.runs}, key=len, reverse=True)
        pattern = f"sub-({'|'.join(map(re.escape, labels))})"
        return re.sub(pattern, lambda match: self._participant_id(match[1]), text)

    def plot(
        self, tract: str | None = None, measure: str | None = None, by: str | None = None
    ) -> "Figure":
        """Draw a tract's mean profile over people with its 95% band, and return the Matplotlib
        figure.

        Parameters
        ----------
        tract : str, optional
            One of `tract_names`, or that name as the report spells it. Without it, each visit's
            mean over all white matter is drawn.
        measure : str, optional
            One of `measures`. By default vf, or for profiles without it their FA or first measure.
        by : str, optional
            A column of `visits`. Its categories get a line each. If it holds numbers, each visit's
            mean over the tract is drawn against them, with the slope.
        """
        columns = {folded(name): name for name in self.visits}
        if by and folded(by) not in columns:
            raise UsageError(f"by must be one of {listed(columns.values(), 40)}, not {by!r}.")
        spellings = {
            spell(each): each for each in self.tract_names for spell in (word_by_word, spelled_out)
        }
        name = spellings.get(tract or "", tract) or WHOLE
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

        is_own = np.array(self._atlas.all_nodes.names) == name
        nodes = pd.DataFrame(self.values(measure, "nodes")[is_own].T)
        means = nodes.groupby([groups, self.visits["participant_id"]]).mean()
        group_of = means.index.get_level_values(0)
        profiles = mean_profiles(
            means.to_numpy().T, {each: group_of == each for each in group_of.unique()}
        )
        lines = {each.label: (each.middle, each.low, each.high) for each in profiles}
        ends = self._atlas.ends(name)
        return figures.profile(
            f"Along the {spelled_out(name)}", axis, lines, [False] * is_own.sum(), ends=ends
        )


def _of_all_cases(cases: dict[str, StudyResult]) -> StudyResult:
    """Join the single-case results of several patients, keyed by participant, into one result.

    The tables gain a column participant_id, and the verdict is "differs" if any patient does.
    """

    def joined(name: str) -> pd.DataFrame:
        frames = {who: getattr(each, name).astype(object) for who, each in cases.items()}
        table = pd.concat(frames, names=["participant_id"]).reset_index(level=0)
        return table.reset_index(drop=True).infer_objects()

    results = list(cases.values())
    verdicts = {each.verdict for each in results}
    verdict = next(str(each) for each in Verdict if each in verdicts)
    detectable = [each.detectable for each in results if each.detectable is not None]
    return StudyResult(
        verdict=verdict,
        reason=results[0].reason if verdict == Verdict.NOT_TESTED else None,
        detectable=float(np.median(detectable)) if detectable else None,
        findings=joined("findings"),
        tracts=joined("tracts"),
        profiles=joined("profiles"),
        laterality=joined("laterality"),
        text="\n".join([*(each.text for each in results), NOT_FOR_DIAGNOSIS]),
    )


def _several(given: str | Sequence[str] | None) -> tuple[str, ...]:
    """Turn an argument that is one string, several or None into a tuple of strings."""
    return (given,) if isinstance(given, str) else tuple(given or ())
