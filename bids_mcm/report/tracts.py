"""A test of tracts on a page: one figure for each finding, the nearest tracts, and a
table of all.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.fitting.acquisition.voxels import on_grid
from bids_mcm.io.tables import Row
from bids_mcm.pipeline.store.tests import TractOutcome
from bids_mcm.report import figures
from bids_mcm.report.finding_wording import place_in_words
from bids_mcm.report.pages import render
from bids_mcm.report.pictures import Arrangement, Picture, axis_title
from bids_mcm.report.statistics import Backdrop
from bids_mcm.report.viewer import Jump
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.conclusion import Evidence, Finding, Kind
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.tracts.bundles import NODES
from bids_mcm.tracts.names import WHOLE, spelled_out, the
from bids_mcm.utils.arrays import Array

if TYPE_CHECKING:
    from matplotlib.figure import Figure

NEAREST = 10
HEADINGS = {
    "name": "Name",
    "role": "Result",
    "percent": "Difference, %",
    "interval": "95% interval",
    "pfwe": "Family-wise p",
    "q": "q",
    "d": "d",
    "z": "z",
    "n": "People",
}
PAIR_HEADINGS = {
    "name": "Pair",
    "effect": "Effect on (L − R) / (L + R)",
    "pfwe": "Family-wise p",
    "q": "q",
    "z": "z",
}
FINDING_HEADINGS = {
    "name": "Finding",
    "measured": "Measured difference, %",
    "interval": "95% interval",
    "statistic": "t or F",
    "freedom": "Degrees of freedom",
    "pfwe": "Family-wise p",
    "explanation": "Best explanation",
    "alternatives": "Cannot be told from",
    "echoes": "Tracts that differ only through it",
}


def profile_lines(evidence: Evidence) -> figures.Lines:
    """Return each group's profile along a tract, with its band, as the figures take them."""
    return {
        each.label: (each.middle, each.low, each.high) for each in evidence.profiles if each.middle
    }


@dataclass(frozen=True)
class TractPanel:
    """Draws one contrast's results in tracts.

    `effect` says in words what is compared, and `b_values` which shells gave the measure.
    """

    contrast: str
    outcome: TractOutcome
    measure: Measure
    effect: str
    b_values: str
    people: Arrangement
    atlas: Atlas
    backdrop: Backdrop
    context: str
    is_case: bool = False

    @property
    def findings(self) -> Sequence[Finding]:
        """The contrast's findings, which are none if no conclusion was drawn."""
        return self.outcome.conclusion.findings if self.outcome.conclusion else ()

    def html(self, with_figures: bool, with_findings: bool = True) -> str:
        """Draw the findings, their figures, and the tables of tracts, laterality and regions."""
        rows = [self._row(row) for row in self.outcome.rows]
        tested = [
            row for row in self.outcome.rows if row["p"] is not None and not row.get("unresolved")
        ]
        shown = self.outcome.shown if with_figures else ()
        tables = [
            (f"All {len(rows) - 1} tracts", HEADINGS, rows),
            (
                "Laterality of each pair",
                PAIR_HEADINGS,
                list(map(self._row, self.outcome.laterality)),
            ),
            ("Each region of the atlas", HEADINGS, list(map(self._row, self.outcome.regions))),
        ]
        return render(
            "tracts",
            heading=f"{self.measure.title} of each {'tract' if rows else 'region'}",
            b_values=self.b_values,
            is_case=self.is_case,
            findings=findings_table(self.findings) if with_findings else "",
            shown=[self._shown(*each) for each in zip(shown, [*self.findings, None], strict=False)],
            overview=Picture.of(self._overview(tested), self.context)
            if tested and with_figures
            else None,
            tables=[
                (title, {key: text for key, text in headings.items() if _is_used(key, own)}, own)
                for title, headings, own in tables
                if own
            ],
        )

    def _finding(self, tract: object) -> Finding | None:
        """Return the finding that names this tract or a stretch of it, if there is one."""
        named = (each for each in self.findings if each.kind is not Kind.PATCH)
        return next((each for each in named if each.tract == tract), None)

    def _row(self, row: Row) -> dict[str, object]:
        """Complete a row of a table of tracts, pairs or regions with its role in the findings."""
        tract = row.get("tract")
        role = "too thin for the voxels" if row.get("unresolved") else None
        for number, finding in enumerate(self.findings, 1):
            if tract == finding.tract and finding.kind is not Kind.PATCH:
                role = (
                    f"a stretch of it is finding {number}" if finding.where else f"finding {number}"
                )
            elif tract in finding.alternatives:
                role = f"alternative to finding {number}"
            elif tract in finding.echoes:
                role = f"differs through finding {number}"
        name = spelled_out(str(tract)) if tract else str(row["name"] or row["region"])
        interval = _interval(row.get("percent_low"), row.get("percent_high"))
        return {
            **row,
            "name": name,
            "role": role,
            "outlier": bool(self._finding(tract)),
            "interval": interval,
        }

    def _overview(self, tested: Sequence[Row]) -> "Figure":
        """Draw a forest plot of the findings, the tracts nearest to significance, and all white
        matter.
        """
        tracts = [row for row in tested if row["tract"] != WHOLE]
        rows = [row for n, row in enumerate(tracts) if n < NEAREST or self._finding(row["tract"])]
        rows += [row for row in tested if row["tract"] == WHOLE]
        in_percent = all(row["percent"] is not None for row in rows)
        keys = (
            ("percent", "percent_low", "percent_high")
            if in_percent
            else ("effect", "ci_low", "ci_high")
        )
        sizes, *intervals = ([row.get(key) for row in rows] for key in keys)
        return figures.effects(
            f"{self.measure.words}: {self.effect}",
            f"Difference over the whole tract{', %' if in_percent else ''}, with its 95% interval",
            [spelled_out(str(row["tract"])) for row in rows],
            sizes,
            intervals,
            [bool(self._finding(row["tract"])) for row in rows],
            ("holds a finding", "no finding of its own"),
        )

    def _shown(self, evidence: Evidence, finding: Finding | None) -> tuple[Picture, Jump | None]:
        """Draw a finding, or the tract nearest to significance, and give its link to the viewer."""
        anatomy = self.atlas.anatomy
        weights = self._weights(evidence, finding)
        by_voxel = np.zeros(len(anatomy.fractions))
        np.maximum.at(by_voxel, anatomy.voxel_of, weights)
        brain = figures.InBrain(
            self.backdrop.anatomy, on_grid(by_voxel, anatomy.voxels), anatomy.spacing
        )
        title = f"{the(evidence.name)}: the nearest to a finding, and not significant"
        figure = figures.finding(
            place_in_words(finding) if finding else title,
            axis_title(self.measure, self.people.is_change),
            brain,
            figures.People(self.people.across, self.people.places, evidence.people),
            profile_lines(evidence),
            evidence.significant,
            evidence.ends,
        )
        picture = self.people.picture(figure, evidence.people, self.context)
        if not (finding and self.backdrop.viewer and weights.any()):
            return picture, None
        middle = anatomy.central(weights)
        x, y, z = apply_affine(self.backdrop.grid.affine, anatomy.places[middle]).tolist()
        slot = int(np.nonzero(anatomy.present)[1][middle])
        return picture, Jump(self.backdrop.viewer, self.contrast, (x, y, z), slot)

    def _weights(self, evidence: Evidence, finding: Finding | None) -> Array:
        """Return each fascicle's weight in the place that a figure shows."""
        if finding and finding.kind is Kind.PATCH:
            weights = np.zeros(len(self.atlas.anatomy.typical))
            for first, stop in evidence.fascicles:
                weights[first:stop] = 1
            return weights
        if evidence.name == WHOLE:
            return self.atlas.anatomy.is_white.astype(float)
        where = finding and finding.where
        nodes = np.arange(where.first, where.last + 1) if where else np.arange(NODES)
        rows = self.atlas.all_tracts.names.index(evidence.name) * NODES + nodes
        return self.atlas.all_nodes.weights[rows].sum(axis=0)


def findings_table(findings: Sequence[Finding]) -> str:
    """Return the HTML table of these findings, or an empty string if there are none."""
    rows = [_finding_row(each) for each in findings]
    return render("table", kind="findings", columns=FINDING_HEADINGS, rows=rows) if rows else ""


def _finding_row(finding: Finding) -> dict[str, object]:
    measured = finding.measured
    return {
        "name": place_in_words(finding).removeprefix("the "),
        "measured": measured.value if measured else None,
        "interval": _interval(measured.low, measured.high) if measured else None,
        "statistic": finding.statistic,
        "freedom": finding.freedom,
        "pfwe": finding.pfwe,
        "explanation": finding.explanation.verdict if finding.explanation else None,
        "alternatives": ", ".join(map(spelled_out, finding.alternatives)),
        "echoes": listed(map(spelled_out, finding.echoes), 4),
    }


def _is_used(key: str, rows: Sequence[dict[str, object]]) -> bool:
    return any(row.get(key) is not None for row in rows)


def _interval(low: object, high: object) -> str | None:
    return None if low is None else f"{low:.3g} to {high:.3g}"
