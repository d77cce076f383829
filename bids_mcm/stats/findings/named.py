"""Test one measure in all that has a name: tracts, their nodes, their pairs, and regions."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.cases import CaseTester, Caution, detectable_effects, learn_caution
from bids_mcm.stats.findings.compare import Comparison, GroupTester, RowTester, as_percent, compare
from bids_mcm.stats.findings.conclude import conclude
from bids_mcm.stats.findings.conclusion import Conclusion, Evidence, Profile, Verdict
from bids_mcm.stats.findings.evidence import mean_profiles, plain_numbers, split_people
from bids_mcm.stats.findings.explaining import Signals
from bids_mcm.stats.findings.findings import StepwiseSearch
from bids_mcm.stats.findings.power import detectable_percent, why_never_significant
from bids_mcm.stats.findings.sample import Sample, Table
from bids_mcm.stats.inference.resampling import ResamplingOptions
from bids_mcm.stats.inference.testing import FAMILY_WISE_LEVEL
from bids_mcm.tracts.bundles import NODES
from bids_mcm.tracts.names import WHOLE, ends_of
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import changed

# So many findings keep the values that their figures need.
SHOWN_FINDINGS = 6


@dataclass(frozen=True)
class NamedResults:
    """`comparisons` are by the kind of their elements. Without tracts there is no conclusion."""

    comparisons: Mapping[str, Comparison]
    conclusion: Conclusion | None = None
    evidence: Sequence[Evidence] = field(default_factory=list)


def compare_named(
    sample: Sample,
    atlas: Atlas,
    resampling_options: ResamplingOptions,
    signals: Signals | None = None,
) -> NamedResults:
    comparisons = {
        kind: compare(sample, each, resampling_options) for kind, each in atlas.sets.items()
    }
    if not atlas.tracts:
        return NamedResults(comparisons)
    design, tracts = sample.design, comparisons["tracts"]
    if reason := why_never_significant(design, resampling_options.resamples):
        conclusion = Conclusion.not_tested(reason)
    else:
        search = _search(
            sample, GroupTester(design, resampling_options), atlas, tracts, design.needs_global
        )
        conclusion = conclude(search, atlas.tracts, signals)
    if conclusion.verdict is Verdict.NONE_FOUND and not sample.measure.family:
        is_logarithm = sample.measure.is_logarithm
        percent = detectable_percent(
            tracts, sample.adjusted_design, resampling_options, is_logarithm
        )
        conclusion = changed(conclusion, detectable=percent)

    evidence = []
    for name in _worth_showing(conclusion, tracts):
        people, nodes = _rows_of(name, comparisons)
        lines = mean_profiles(comparisons["nodes"].table.values[nodes], split_people(design))
        significant = (comparisons["nodes"].test.pfwe[nodes] <= FAMILY_WISE_LEVEL).tolist()
        evidence.append(
            Evidence(name, plain_numbers(people), lines, significant, _ends(name, atlas))
        )
    return NamedResults(comparisons, conclusion, evidence)


@dataclass(frozen=True)
class CaseNorms:
    """What the controls of a single-case design show, learnt once for all of its cases."""

    sample: Sample
    atlas: Atlas
    signals: Signals | None = None

    @cached_property
    def _tables(self) -> dict[str, Table]:
        return {kind: self.sample.table(each) for kind, each in self.atlas.sets.items()}

    @cached_property
    def _level(self) -> Table:
        return self.sample.global_level()

    def _level_for(self, kind: str) -> Table | None:
        """The global level cancels in a pair, and is all that white matter as a whole shows."""
        return None if kind in ("whole", "laterality") else self._level

    @cached_property
    def cautions(self) -> dict[str, Caution]:
        tester = CaseTester(self.sample.design, 0, self.sample.measure.is_logarithm)
        return {
            kind: learn_caution(tester.norm(table, self._level_for(kind)))
            for kind, table in self._tables.items()
        }

    def test(self, case: int, shown: Sequence[int]) -> NamedResults:
        """Of the design's row `case`. The evidence holds the values of the rows `shown`."""
        sample, atlas = self.sample, self.atlas
        judges = {
            kind: CaseTester(sample.design, case, sample.measure.is_logarithm, caution)
            for kind, caution in self.cautions.items()
        }
        comparisons = {
            kind: Comparison(
                atlas.sets[kind], table, judges[kind].corrected(table, self._level_for(kind))
            )
            for kind, table in self._tables.items()
        }
        if not atlas.tracts:
            return NamedResults(comparisons)
        tracts = comparisons["tracts"]
        search = _search(sample, judges["tracts"], atlas, tracts, always_adjusts=True)
        conclusion = conclude(search, atlas.tracts, self.signals)
        effects = detectable_effects(tracts.test, self.cautions["tracts"])
        percents = as_percent(effects, tracts.table.baseline, sample.measure.is_logarithm)
        known = percents[tracts.test.tested & np.isfinite(percents)]
        if len(known):
            conclusion = changed(conclusion, detectable=float(np.median(known)))

        evidence = []
        along = comparisons["nodes"]
        for name in _worth_showing(conclusion, tracts):
            people, nodes = _rows_of(name, comparisons)
            value, expected, low, high = (
                plain_numbers(each[nodes]) for each in case_band(along, case)
            )
            lines = [
                Profile("controls, 95% range", expected, low, high),
                Profile(f"sub-{list(sample.design.people)[case]}", value, [], []),
            ]
            significant = (along.test.pfwe[nodes] <= judges["nodes"].threshold).tolist()
            values = plain_numbers(people[list(shown)])
            evidence.append(Evidence(name, values, lines, significant, _ends(name, atlas)))
        return NamedResults(comparisons, conclusion, evidence)


def case_band(comparison: Comparison, case: int) -> list[Array]:
    """The case's value, what the controls predict, and the two ends of the range of 95% of them."""
    test, value = comparison.test, comparison.table.values[:, case]
    expected = np.where(test.tested, value - test.effect, np.nan)
    half = test.interval()[1] - test.effect
    return [value, expected, expected - half, expected + half]


def _search(
    sample: Sample, tester: RowTester, atlas: Atlas, first_look: Comparison, always_adjusts: bool
) -> StepwiseSearch:
    return StepwiseSearch(
        sample,
        tester,
        atlas.chosen_tracts,
        atlas.all_tracts,
        first_look,
        always_adjusts,
        tests_whole=not atlas.patterns,
    )


def _worth_showing(conclusion: Conclusion, tracts: Comparison) -> list[str]:
    """The findings; or without any, the tract that came nearest."""
    if conclusion.findings or not tracts.test.tested.any():
        return [each.tract for each in conclusion.findings[:SHOWN_FINDINGS]]
    return [str(tracts.elements.labels["tract"][int(tracts.test.p.argmin())])]


def _rows_of(name: str, comparisons: Mapping[str, Comparison]) -> tuple[Array, slice]:
    """Each person's value in a tract, and the rows of its nodes. All white matter has none."""
    if name == WHOLE:
        return comparisons["whole"].table.values[0], slice(0)
    row = list(comparisons["tracts"].elements.labels["tract"]).index(name)
    return comparisons["tracts"].table.values[row], slice(row * NODES, (row + 1) * NODES)


def _ends(name: str, atlas: Atlas) -> tuple[str, str]:
    if name == WHOLE or not atlas.tracts:
        return "", ""
    return ends_of(name, atlas.tracts.cores[list(atlas.tracts.names).index(name)])
