"""Turn the places that a search named into findings, each with one test and its qualifiers.

A place is a whole tract, a stretch of one, or a patch. `weights` give each fascicle's part in it,
and a `level` is each person's median over all white matter. Echoes are the whole tracts that are
significant only because they pass through the same change.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine
from scipy import sparse

from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.compare import RowTester, as_percent
from bids_mcm.stats.findings.conclusion import Finding, Kind, Size, Stretch
from bids_mcm.stats.findings.elements import Anatomy, Averages
from bids_mcm.stats.findings.evidence import group_summaries
from bids_mcm.stats.findings.explaining import Signals
from bids_mcm.stats.findings.sample import Table
from bids_mcm.stats.findings.search import Cause, Causes, StepwiseSearch
from bids_mcm.stats.findings.sizing import in_words, own_fibres_percent
from bids_mcm.tracts.lesion_overlap import hit_tracts
from bids_mcm.tracts.names import WHOLE
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.plain import changed

# A finding says how far its change reaches if that is this many times its own volume.
WIDE_CHANGE = 4


@dataclass(frozen=True)
class Lesion:
    """One person's damage: its share of each voxel, and the ml of the "lesion" and the "cavity"."""

    shares: Array
    volumes: Mapping[str, float]

    def fascicles(self, anatomy: Anatomy) -> Array:
        """A mask of the fascicles that lie in it, however small it is."""
        shares = np.nan_to_num(self.shares)[anatomy.voxel_of]
        return np.asarray(shares > 0.5 * shares.max(initial=0))


@dataclass(frozen=True)
class Described:
    """A finding with the data behind it.

    Attributes
    ----------
    values : ndarray, shape (people,)
        The value that was tested in each person who takes part.
    baseline : float
        What the measured difference is a percentage of.
    weights : ndarray, shape (fascicles,)
        The place that was tested.
    """

    finding: Finding
    values: Array
    baseline: float
    weights: Array


@dataclass(frozen=True)
class Describer:
    """Turns the causes of a `search` into findings. With `signals`, they say what changed."""

    search: StepwiseSearch
    atlas: Atlas
    signals: Signals | None = None

    def findings(self, causes: Causes, lesion: Lesion | None) -> list[Described]:
        """Describe a person's lesion, then a change of all white matter, and then the causes."""
        found = [self._lesion(lesion, causes.lesion_echoes)] if lesion else []
        if causes.global_echoes is not None:
            found.append(self._all_white_matter(causes.global_echoes))
        return found + [self._cause(cause) for cause in causes.found]

    def place(self, row: int) -> Described:
        """Describe the place in this `row` of the search by its test and its location alone."""
        search = self.search
        places = search.places
        weights = places.weights(row)
        kind = places.kind_of(row)
        pfwe = float(search.first_look.pfwe[row])
        tested = self._tested(search.table.only([row]), search.covariate, weights, kind, pfwe)
        if kind is Kind.PATCH:
            return _with(tested, **self._contents(weights))
        tract = int(places.tract_of[row])
        where = self._stretch(tract, places.nodes_of(row)) if kind is Kind.STRETCH else None
        z = float(search.first_look.z[row])
        return _with(tested, tract=places.tracts.names[tract], where=where, z=z)

    def whole(self) -> Described:
        """Describe the mean over all white matter by its test alone."""
        assert self.search.whole
        table = self.search.sample.kept_table(self.atlas.whole)
        weights = self.atlas.anatomy.is_white.astype(float)
        pfwe = float(self.search.whole.pfwe[0])
        return _with(self._tested(table, None, weights, Kind.GLOBAL, pfwe), tract=WHOLE)

    def _cause(self, cause: Cause) -> Described:
        """Describe a named place, with the change in the tract's own fibres, the other tracts that
        could be the cause, and the reach of the change.
        """
        search = self.search
        described = self.place(cause.row)
        finding = described.finding
        names = search.places.tracts.names
        percent = None
        if finding.kind is not Kind.PATCH:
            percent = finding.measured
            if search.sample.measure.is_fibre_amount:
                is_in_doubt = cause.likelier is not None
                percent = None if is_in_doubt else own_fibres_percent(search, cause.row, finding)
        reach = self._volume(cause.changed)
        own_volume = self._volume(described.weights > 0.1)
        is_wide = reach and own_volume and reach >= WIDE_CHANGE * own_volume
        return self._explained(
            described,
            search.covariate,
            percent=percent,
            alternatives=[names[each] for each in cause.alternatives],
            echoes=[names[each] for each in cause.echoes],
            likelier=None if cause.likelier is None else names[cause.likelier],
            rest_differs=finding.kind is Kind.STRETCH and self._rest_differs(cause.row),
            reach=reach if is_wide else None,
        )

    def _all_white_matter(self, echoes: list[int]) -> Described:
        """Describe a change of all white matter, with the tracts that differ through it."""
        described = self.whole()
        names = [self.search.places.tracts.names[each] for each in echoes]
        return self._explained(described, None, percent=described.finding.measured, echoes=names)

    def _lesion(self, lesion: Lesion, echoes: list[int]) -> Described:
        """Describe a person's lesion as a finding. Its mask was given beforehand, so its p-value
        needs no correction.
        """
        search = self.search
        anatomy = self.atlas.anatomy
        weights = lesion.fascicles(anatomy).astype(float)
        inside = Averages("lesion", {}, anatomy, sparse.csr_array(weights[None]))
        table = search.sample.table(inside)
        described = self._tested(table, search.covariate, weights, Kind.PATCH, 0.0)
        assert self.atlas.tracts
        return _with(
            described,
            **self._contents(weights) | {"volume": sum(lesion.volumes.values())},
            damage=dict(lesion.volumes),
            hits=hit_tracts(self.atlas.tracts, anatomy.voxel_of, np.nan_to_num(lesion.shares)),
            echoes=[search.places.tracts.names[each] for each in echoes],
        )

    def _tested(
        self, table: Table, level: Table | None, weights: Array, kind: Kind, pfwe: float
    ) -> Described:
        """Make a finding from the test of a `table` that has one row, which is the place's.

        Its difference, confidence interval, t and degrees of freedom all come from this one test.
        """
        tester: RowTester = self.search.tester
        full_test = tester.plain(table, level)
        test = full_test.as_one_effect()
        values, baseline = tester.as_tested(table, level)
        design = tester.adjusted(level)
        numbers = np.array([test.effect[0], *(end[0] for end in test.interval())])
        numbers = numbers[np.isfinite(numbers)]  # an F-test has no interval
        is_logarithm = self.search.sample.measure.is_logarithm
        percents = as_percent(numbers, np.array(baseline), is_logarithm)
        is_tested = bool(test.tested[0])
        is_measured = full_test.excludes_zero()[0] and np.isfinite(percents).all()
        is_slope = bool(design.term) and not design.grouping and design.tested == 1
        finding = Finding(
            tract=None,
            percent=None,
            effect=Size(*numbers.tolist()) if is_tested else None,
            where=None,
            pfwe=tester.reported_p(pfwe, float(test.p[0])) if is_tested else None,
            statistic=float(test.statistic[0]) if is_tested else None,
            freedom=float(test.freedom[0]) if is_tested else None,
            z=float(test.z[0]) if is_tested else None,
            people=int(np.isfinite(values).sum()),
            groups=group_summaries(values, design),
            alternatives=[],
            echoes=[],
            partial_r=_partial_r(values, design.matrix) if is_slope else None,
            kind=kind,
            measured=Size(*percents.tolist()) if is_measured else None,
            is_relative=level is not None and bool(np.isfinite(level.values).any()),
            middle=None if kind is Kind.GLOBAL else self._middle(weights),
        )
        return Described(finding, values, baseline, weights)

    def _explained(self, described: Described, level: Table | None, **fields: object) -> Described:
        """Add `fields` to a finding, and for a fibre fraction the explanation of what changed."""
        effect = described.finding.effect
        if self.signals and self.search.sample.measure.is_fibre_amount and effect:
            design = self.search.tester.adjusted(level)
            fields["explanation"] = self.signals.explain(design, described.weights, effect.value)
        return _with(described, **fields)

    def _stretch(self, tract: int, rows: range) -> Stretch:
        """Name the stretch of a tract that these `rows` of the nodes make up, by numbers and in
        words.
        """
        places = self.search.places
        own = places.node_rows[tract]
        nodes = range(rows.start - own.start, rows.stop - own.start)
        words = in_words(nodes, len(own), self.atlas.ends(places.tracts.names[tract]))
        numbers = places.nodes.labels["node"]
        return Stretch(int(numbers[rows[0]]), int(numbers[rows[-1]]), words)

    def _rest_differs(self, row: int) -> bool:
        """Whether the rest of a stretch's tract differs the same way, without any correction."""
        search = self.search
        rest = search.places.weights(int(search.places.tract_of[row])) - search.places.weights(row)
        means = Averages("rest", {}, self.atlas.anatomy, sparse.csr_array(rest[None]))
        test = search.tester.plain(search.sample.table(means), search.covariate)
        is_same_way = np.sum(test.effect[0] * search.first_look.effect[row]) > 0
        return bool(is_same_way and test.excludes_zero()[0])

    def _contents(self, weights: Array) -> dict[str, object]:
        """A patch's volume and its tracts, of which the first has the largest share of it."""
        assert self.atlas.tracts
        members = np.flatnonzero(weights)
        unresolved = np.array(self.atlas.tracts.names)[self.atlas.unresolved]
        holding = self.atlas.tracts.holding(members, most=6) if len(members) else []
        tracts = [name for name in holding if name not in unresolved][:3]
        first = tracts[0] if tracts else None
        return {"tract": first, "tracts": tuple(tracts), "volume": self._volume(weights > 0)}

    def _volume(self, fascicles: Array) -> float | None:
        """The ml of the voxels that hold any of these fascicles."""
        anatomy = self.atlas.anatomy
        if anatomy.affine is None:
            return None
        return float(len(np.unique(anatomy.voxel_of[fascicles])) * anatomy.spacing.prod() / 1000)

    def _middle(self, weights: Array) -> tuple[float, float, float] | None:
        """Return the world coordinates in mm of the fascicle at the middle of a place, if it has
        any.
        """
        anatomy = self.atlas.anatomy
        if anatomy.affine is None or not weights.any():
            return None
        x, y, z = apply_affine(anatomy.affine, anatomy.places[anatomy.central(weights)]).tolist()
        return x, y, z


def _with(described: Described, **fields: object) -> Described:
    """Return a copy in which these fields of the finding are replaced."""
    finding = changed(described.finding, **fields)
    return Described(finding, described.values, described.baseline, described.weights)


def _partial_r(values: Array, matrix: Array) -> float:
    """The correlation of the values and the first column, once the others are taken out of both."""
    known = np.isfinite(values)
    both = np.column_stack([values[known], matrix[known, 0]])
    others = matrix[known, 1:]
    residuals = both - others @ np.linalg.lstsq(others, both)[0]
    return float(np.corrcoef(residuals.T)[0, 1])
