"""Test one measure in tracts, nodes, pairs and regions, and search the tracts for findings."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial

import numpy as np

from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.cases import CaseSearch, CaseTester, Caution, learn_caution
from bids_mcm.stats.findings.compare import Comparison, GroupTester, as_percent, compare, problem_of
from bids_mcm.stats.findings.conclude import Described, Describer, Lesion
from bids_mcm.stats.findings.conclusion import Conclusion, Evidence, Kind, Profile, Verdict
from bids_mcm.stats.findings.evidence import mean_profiles, plain_numbers, split_people
from bids_mcm.stats.findings.explaining import Signals
from bids_mcm.stats.findings.influence import find_outliers
from bids_mcm.stats.findings.power import detectable_percent, why_never_significant
from bids_mcm.stats.findings.sample import Sample, Table
from bids_mcm.stats.findings.search import StepwiseSearch
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.inference.resampling import ResamplingOptions
from bids_mcm.stats.inference.testing import GroupTest
from bids_mcm.stats.inference.weighted import WeightedNull
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import changed

# So many findings keep the values that their figures need.
SHOWN_FINDINGS = 6


@dataclass(frozen=True)
class NamedResults:
    """The tests of one measure by one design. Without tracts there is no conclusion.

    Attributes
    ----------
    comparisons : mapping
        By the kind of their elements, as in `Atlas.sets`.
    tested_values : Table or None
        A row for each finding, with the value that was tested in each person who took part.
    """

    comparisons: Mapping[str, Comparison]
    conclusion: Conclusion | None = None
    evidence: Sequence[Evidence] = field(default_factory=list)
    tested_values: Table | None = None


@dataclass(frozen=True)
class GroupSearch:
    """A search whose family-wise p-values come from resampling a design's residuals."""

    search: StepwiseSearch
    null: WeightedNull
    shares: Array

    @classmethod
    def of(cls, sample: Sample, atlas: Atlas, options: ResamplingOptions) -> "GroupSearch":
        """Tabulate a sample in the places searched for its measure, and resample the null
        distribution of the search.
        """
        tester = GroupTester(sample.design)
        places = atlas.places_for(sample.measure)
        table = places.table(sample)
        level = sample.global_level()
        is_relative = sample.design.needs_global
        covariate = level if is_relative else None
        tested = tester.plain(table, covariate).tested
        shares = places.error_shares(TUNING.group_shares, tested)
        problem = problem_of(table.values, tester.adjusted(covariate))
        null = WeightedNull.of(problem, shares, options)

        def family_test(table: Table, level: Table | None) -> GroupTest:
            test = tester.plain(table, level)
            return replace(test, pfwe=null.pfwe(test, shares))

        whole = None if atlas.patterns else compare(sample, atlas.whole, options).test
        search = StepwiseSearch(
            sample, tester, places, table, level, is_relative, family_test, whole
        )
        return cls(search, null, shares)


def compare_named(
    sample: Sample, atlas: Atlas, options: ResamplingOptions, signals: Signals | None = None
) -> NamedResults:
    """Test a design on one measure in a cohort's tracts and regions, and describe the findings.

    Parameters
    ----------
    sample : Sample
        The design, and each run's values of the measure.
    atlas : Atlas
        The tracts and atlas regions of the cohort.
    options : ResamplingOptions
        The number of resamples and their seed.
    signals : Signals, optional
        The runs' diffusion signals. With them, each finding in a fibre fraction is given its likely
        cause, such as fibre loss or free water.

    Returns
    -------
    NamedResults
        Its `comparisons` hold one family of tests for each kind of element that the atlas has: all
        white matter, tracts, nodes along the tracts, left-right pairs and regions. If there are
        tracts, it also holds the `conclusion` with the significant findings, and the data for their
        figures.
    """
    comparisons = {kind: compare(sample, each, options) for kind, each in atlas.sets.items()}
    if not atlas.tracts:
        return NamedResults(comparisons)
    design = sample.design
    group = GroupSearch.of(sample, atlas, options)
    search = group.search
    comparisons["tracts"] = _with_pfwe_of(search, comparisons["tracts"], atlas)
    found: list[Described] = []
    reason = why_never_significant(design, options.resamples) or _why_untested(search)
    if reason:
        conclusion = Conclusion.not_tested(reason)
    else:
        causes = search.causes()
        found = Describer(search, atlas, signals).findings(causes, None)
        conclusion = _conclusion(found, comparisons["tracts"], atlas)
        if not sample.measure.family:
            search_of = partial(_group_search, atlas=atlas, options=options)
            outliers = find_outliers(search, causes, atlas, search_of)
            detectable = None if found else _detectable(group, options)
            conclusion = changed(conclusion, outliers=outliers, detectable=detectable)

    nodes = comparisons["nodes"].table.values
    evidence = [
        changed(each, profiles=mean_profiles(nodes[rows], split_people(design)))
        for each, rows in _worth_showing(found, comparisons, atlas)
    ]
    return NamedResults(comparisons, conclusion, evidence, _tested_values(found, design))


def _group_search(sample: Sample, atlas: Atlas, options: ResamplingOptions) -> StepwiseSearch:
    """Set up the search for a sample, so that it can be repeated without an outlier."""
    return GroupSearch.of(sample, atlas, options).search


def _detectable(group: GroupSearch, options: ResamplingOptions) -> float | None:
    """Return the change of a typical tract's mean, in per cent, that the search had 80% power to
    find.
    """
    search = group.search
    tracts = np.flatnonzero(group.shares[search.places.rows[Kind.TRACT]])
    if not len(tracts):
        return None
    design = search.tester.adjusted(search.covariate)
    is_logarithm = search.sample.measure.is_logarithm
    share = float(group.shares[tracts[0]])
    table = search.table.only(tracts)
    return detectable_percent(table, design, group.null, share, options, is_logarithm)


@dataclass(frozen=True)
class CaseNorms:
    """What the controls of a single-case design show, learnt once for all of its cases."""

    sample: Sample
    atlas: Atlas
    signals: Signals | None = None

    @cached_property
    def _tables(self) -> dict[str, Table]:
        """Everybody's values in the tracts, nodes, left-right pairs and regions."""
        return {kind: self.sample.kept_table(each) for kind, each in self.atlas.sets.items()}

    @cached_property
    def _level(self) -> Table:
        """Each person's global level, which is their median over all white matter."""
        return self.sample.global_level()

    def _level_for(self, kind: str) -> Table | None:
        """Return the global level by which this kind of element is adjusted, or None.

        The level cancels in a left-right index, and it is the very thing that the mean over all
        white matter tests.
        """
        return None if kind in ("whole", "laterality") else self._level

    @cached_property
    def _cautions(self) -> dict[str, Caution]:
        """For each set of elements, the factor that divides z, from testing each control against
        the rest.
        """
        tester = CaseTester(self.sample, 0)
        return {
            kind: learn_caution(tester.norm(table, self._level_for(kind)))
            for kind, table in self._tables.items()
        }

    @cached_property
    def _furthest_whole(self) -> float:
        """The controls' largest |z| in all white matter, which a global finding must exceed."""
        norm = CaseTester(self.sample, 0).norm(self._tables["whole"], None)
        controls = np.flatnonzero(norm.is_control).tolist()
        return max(abs(float(norm.test(row).z[0])) for row in controls)

    @cached_property
    def _case_search(self) -> CaseSearch:
        """The tests in tracts, stretches and patches. One person needs all the power there is, so
        fascicles that vary much between people count for less in stretches and patches.
        """
        places = self.atlas.places_for(self.sample.measure)
        is_profile = self.atlas.anatomy.affine is None  # its stretches stay plain means
        if places.has_parts and not is_profile:
            places = replace(places, precisions=self.sample.precisions())
        return CaseSearch(self.sample, places, places.table(self.sample), self._level)

    @property
    def caution(self) -> Caution:
        """The factor that divides z, and the controls who would have a finding themselves.

        They are those of the search for findings, or of the atlas regions if there are no tracts.
        """
        return self._case_search.caution if self.atlas.tracts else self._cautions["regions"]

    def test(self, case: int, shown: Sequence[int], lesion: Lesion | None = None) -> NamedResults:
        """Compare one person with the controls.

        Parameters
        ----------
        case : int
            The person's row in the design.
        shown : sequence of int
            The rows of the people whose values the figures are to hold.
        lesion : Lesion, optional
            The person's lesion or cavity, which becomes their first finding.
        """
        sample, atlas = self.sample, self.atlas
        tester = CaseTester(sample, case)
        comparisons = {
            kind: Comparison(
                atlas.sets[kind],
                table,
                tester.corrected(table, self._level_for(kind), self._cautions[kind]),
            )
            for kind, table in self._tables.items()
        }
        if not atlas.tracts:
            return NamedResults(comparisons)
        cases = self._case_search
        whole: GroupTest | None = comparisons["whole"].test
        if atlas.patterns or abs(comparisons["whole"].test.z[0]) <= self._furthest_whole:
            whole = None
        family_test = partial(cases.family_test, case)
        search = StepwiseSearch(
            sample, tester, cases.places, cases.table, self._level, True, family_test, whole
        )
        tracts = Comparison(
            atlas.chosen_tracts, self._tables["tracts"], search.first_look.only(atlas.chosen)
        )
        comparisons["tracts"] = tracts
        lesion = None if sample.measure.family else lesion
        found: list[Described] = []
        if (reason := _why_untested(search)) and not lesion:
            conclusion = Conclusion.not_tested(reason)
        else:
            causes = search.causes(lesion.fascicles(atlas.anatomy) if lesion else None)
            describer = Describer(search, atlas, self.signals)
            found = describer.findings(causes, lesion)
            effects = cases.detectable_effects(search.first_look)[atlas.chosen]
            percents = as_percent(effects, tracts.table.baseline, sample.measure.is_logarithm)
            known = percents[np.isfinite(percents)]
            detectable = float(np.median(known)) if len(known) else None
            conclusion = changed(_conclusion(found, tracts, atlas), detectable=detectable)

        labels = list(sample.design.people)
        design = tester.adjusted(None)
        evidence = []
        band = case_band(comparisons["nodes"], case)
        for each, rows in _worth_showing(found, comparisons, atlas):
            value, expected, low, high = (plain_numbers(line[rows]) for line in band)
            lines = [
                Profile("controls, 95% range", expected, low, high),
                Profile(f"sub-{labels[case]}", value, [], []),
            ]
            value_of = dict(zip(design.people if found else labels, each.people, strict=True))
            people = [value_of[labels[row]] for row in shown]
            evidence.append(changed(each, people=people, profiles=lines))
        return NamedResults(comparisons, conclusion, evidence, _tested_values(found, design))


def case_band(comparison: Comparison, case: int) -> list[Array]:
    """Return a single case's values and the 95% prediction interval from the controls.

    Parameters
    ----------
    comparison : Comparison
        The test of this case against the controls, in elements such as tracts or nodes.
    case : int
        The case's column in `comparison.table.values`.

    Returns
    -------
    list of four ndarrays, each of shape (elements,)
        The case's value, the value that the controls predict for it, and the lower and upper ends
        of the interval, in the measure's unit. The last three are NaN in untested elements.
    """
    test, value = comparison.test, comparison.table.values[:, case]
    expected = np.where(test.tested, value - test.effect, np.nan)
    half = test.interval()[1] - test.effect
    return [value, expected, expected - half, expected + half]


def _with_pfwe_of(search: StepwiseSearch, tracts: Comparison, atlas: Atlas) -> Comparison:
    """Replace the tracts' family-wise p-values by those of the whole search, so that each tract has
    only one.
    """
    return replace(tracts, test=replace(tracts.test, pfwe=search.first_look.pfwe[atlas.chosen]))


def _why_untested(search: StepwiseSearch) -> str | None:
    """Return the reason why no tract could be tested, as the end of a sentence, or None if one
    could.
    """
    places = search.places
    tracts = np.flatnonzero(places.searched_tracts)
    if not len(tracts):
        return "the voxels are too large to resolve any of them"
    if not places.tracts.sizes[tracts].any():
        return "none of them has fascicles in the voxels that were measured"
    if not search.first_look.tested[tracts].any():
        return "too few people have half of any tract in their scan and mask"
    return None


def _conclusion(found: Sequence[Described], tracts: Comparison, atlas: Atlas) -> Conclusion:
    """Combine the findings with the number of tested tracts and the names of the others."""
    is_tested = tracts.test.tested & atlas.places.searched_tracts[atlas.chosen]
    return Conclusion(
        Verdict.DIFFERS if found else Verdict.NONE_FOUND,
        tuple(each.finding for each in found),
        tracts_tested=int(is_tested.sum()),
        untested=tuple(np.array(atlas.chosen_tracts.names)[~is_tested].tolist()),
    )


def _tested_values(found: Sequence[Described], design: Design) -> Table:
    """Stack the value that each finding tested in each person into a table (findings, people)."""
    values = np.array([each.values for each in found]).reshape(len(found), len(design.people))
    return Table(values, np.array([each.baseline for each in found]))


def _worth_showing(
    found: Sequence[Described], comparisons: Mapping[str, Comparison], atlas: Atlas
) -> list[tuple[Evidence, Array]]:
    """Choose what the report draws: the first few findings, or else the tract with the smallest p.

    Each comes as its `Evidence`, whose profiles the caller fills in, and the rows of its tract's
    nodes.
    """
    labels = comparisons["nodes"].elements.labels
    tracts = comparisons["tracts"]
    is_searched = tracts.test.tested & atlas.places.searched_tracts[atlas.chosen]
    if not found and is_searched.any():
        nearest = int(np.where(is_searched, tracts.test.p, np.inf).argmin())
        name = atlas.chosen_tracts.names[nearest]
        rows = np.flatnonzero(np.array(labels["tract"]) == name)
        people = plain_numbers(tracts.table.values[nearest])
        return [(Evidence(name, people, [], [False] * len(rows), atlas.ends(name)), rows)]
    shown = []
    for each in found[:SHOWN_FINDINGS]:
        name = each.finding.tract or ""
        where = each.finding.where
        is_patch = each.finding.kind is Kind.PATCH
        rows = np.flatnonzero((np.array(labels["tract"]) == name) & (not is_patch))
        numbers = np.array(labels["node"])[rows].tolist()
        marked = [bool(where and where.first <= number <= where.last) for number in numbers]
        fascicles = _as_ranges(each.weights > 0) if is_patch else ()
        people = plain_numbers(each.values)
        shown.append((Evidence(name, people, [], marked, atlas.ends(name), fascicles), rows))
    return shown


def _as_ranges(mask: Array) -> tuple[tuple[int, int], ...]:
    """The start and the stop of each run of true values."""
    edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).tolist()
    return tuple(zip(edges[::2], edges[1::2], strict=True))
