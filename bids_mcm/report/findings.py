"""The figure of each finding on a page, and its layer in the viewer."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.fitting.acquisition.voxels import on_grid
from bids_mcm.pipeline.store.tests import CohortHypothesis, TractOutcome
from bids_mcm.report import paper_figure
from bids_mcm.report.dots import Arrangement, dot_plot
from bids_mcm.report.finding_wording import FindingWords, capitalised, place_in_words
from bids_mcm.report.pages import anchor, render
from bids_mcm.report.pictures import Picture, axis_title
from bids_mcm.report.scene import Overlay
from bids_mcm.report.statistics import Backdrop, Shown
from bids_mcm.report.viewer import Jump
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.conclusion import Evidence, Finding, Kind
from bids_mcm.stats.findings.measures import Measure
from bids_mcm.tracts.bundles import NODES
from bids_mcm.utils.arrays import Array

# The viewer counts a fascicle as part of a finding from this share of the largest weight.
_LEAST_WEIGHT = 0.1


@dataclass(frozen=True)
class FindingFigures:
    """Draws the findings of one contrast, which are numbered from 1 as in their table.

    `context` enters the names of saved figures. `controls` is their number for a single case, and
    None for a test of groups. `letter` goes before each number, where several tests on one page
    have findings.
    """

    contrast: str
    outcome: TractOutcome
    measure: Measure
    test: CohortHypothesis
    people: Arrangement
    atlas: Atlas
    backdrop: Backdrop
    context: str
    controls: int | None = None
    letter: str = ""

    @property
    def findings(self) -> Sequence[Finding]:
        """The contrast's findings, which are none if no conclusion was drawn."""
        return self.outcome.conclusion.findings if self.outcome.conclusion else ()

    @property
    def drawn(self) -> range:
        """The numbers of the findings whose figures' data were stored."""
        return range(1, 1 + min(len(self.findings), len(self.outcome.shown)))

    def words(self, number: int) -> FindingWords:
        """Return the sentences of one finding."""
        return FindingWords(self.findings[number - 1], self.measure, self.test, self.controls)

    def label(self, number: int) -> str:
        """Name a finding as the page does, such as "Finding 2"."""
        return f"Finding {self.letter}{number}"

    def key(self, number: int) -> str:
        """Return the id of a finding's figure, which is also the name of its layer."""
        return anchor(f"{self.contrast}-finding-{self.letter}{number}")

    def html(self, number: int) -> str:
        """Draw one finding, with each person's value and a button that shows it in the viewer."""
        if number not in self.drawn:
            return ""
        words, evidence = self.words(number), self.outcome.shown[number - 1]
        weights = self._weights(words.finding, evidence)
        axis = axis_title(self.measure, self.people.is_change)
        is_case = self.controls is not None
        is_unadjusted = bool(self.test.covariates) and not is_case
        figure = paper_figure.finding_figure(
            words.headline(),
            [words.statistics(), words.sample()],
            self._place(words.finding, weights),
            evidence,
            self.people,
            axis,
            band="" if is_case else "Mean and its 95% CI",
            is_unadjusted=is_unadjusted,
        )
        people = zip(
            self.people.labels, self.people.links, self.people.places, evidence.people, strict=True
        )
        return render(
            "finding",
            key=self.key(number),
            label=self.label(number),
            name=self._name(number),
            picture=Picture.of(figure, self.context, self.label(number)),
            shown_share=paper_figure.LEFT_WIDTH / paper_figure.WIDTH,
            dots=dot_plot(self.people, evidence.people, axis),
            arrangement=self.people,
            means="" if is_case else words.means(),
            is_unadjusted=is_unadjusted,
            has_profile=any(each.middle for each in evidence.profiles),
            is_levelled=is_case and words.finding.is_relative,
            remarks=words.remarks(),
            jump=self._jump(number, weights),
            axis=axis,
            rows=[
                {"person": label, "link": link, "place": place, "value": value}
                for label, link, place, value in people
            ],
        )

    def overlays(self, shown: Shown) -> list[Overlay]:
        """Return a layer of the viewer for each finding that is not a lesion.

        A layer colours the finding's fascicles or voxels by their own effects, read from `shown`.
        """
        numbers = [number for number in self.drawn if not self.findings[number - 1].damage]
        if not numbers:
            return []
        effect, z = (
            shown.rows(self.contrast, name, self.backdrop.mask) for name in ("effect", "z")
        )
        present = self.atlas.anatomy.present
        overlays = []
        for number in numbers:
            weights = self._weights(self.findings[number - 1], self.outcome.shown[number - 1])
            inside = np.zeros(present.shape, bool)
            inside[present] = weights > _LEAST_WEIGHT * weights.max()
            voxels = np.asarray(inside.any(axis=1))
            overlays.append(
                Overlay(
                    self.key(number),
                    effect,
                    z,
                    chances={},
                    significant=inside if shown.by_fascicle else voxels,
                    tested=present & voxels[:, None] if shown.by_fascicle else voxels,
                    unit=shown.unit,
                    rule="the finding lies",
                    title=capitalised(self._name(number)),
                    is_place=True,
                )
            )
        return overlays

    def _name(self, number: int) -> str:
        """Name a finding with its place, as in "finding 1: left arcuate fasciculus"."""
        place = place_in_words(self.findings[number - 1]).removeprefix("the ")
        return f"finding {self.letter}{number}: {place}"

    def _weights(self, finding: Finding, evidence: Evidence) -> Array:
        """Return each fascicle's weight in the mean that was tested, with shape (fascicles,)."""
        anatomy = self.atlas.anatomy
        if finding.kind is Kind.PATCH:
            weights = np.zeros(len(anatomy.typical))
            for first, stop in evidence.fascicles:
                weights[first:stop] = 1
            return weights
        if finding.kind is Kind.GLOBAL:
            return anatomy.is_white.astype(float)
        where = finding.where
        nodes = range(where.first, where.last + 1) if where else range(NODES)
        return self._weights_of_nodes(evidence.name, nodes)

    def _weights_of_nodes(self, tract: str, nodes: range) -> Array:
        rows = self.atlas.all_tracts.names.index(tract) * NODES + np.array(nodes)
        return np.asarray(self.atlas.all_nodes.weights[rows].sum(axis=0))

    def _middle(self, finding: Finding, weights: Array) -> Array:
        """Return the voxel at the coordinates that the table of findings gives."""
        if finding.middle is None:
            return np.asarray(self.atlas.anatomy.places[self.atlas.anatomy.central(weights)])
        to_voxels = np.linalg.inv(self.backdrop.grid.affine)
        return np.rint(apply_affine(to_voxels, finding.middle)).astype(int)

    def _place(self, finding: Finding, weights: Array) -> paper_figure.Place:
        tract = None
        if finding.tract and finding.kind in (Kind.TRACT, Kind.STRETCH):
            tract = self._as_volume(self._weights_of_nodes(finding.tract, range(NODES)))
        return paper_figure.Place(
            self.backdrop.anatomy,
            self.backdrop.grid,
            self.backdrop.template or "the scans' common space",
            tuple(self._middle(finding, weights).tolist()),
            self._as_volume(weights),
            tract,
        )

    def _as_volume(self, weights: Array) -> Array:
        """Return the largest weight of each voxel's fascicles, with shape (X, Y, Z)."""
        anatomy = self.atlas.anatomy
        by_voxel = np.zeros(len(anatomy.fractions))
        np.maximum.at(by_voxel, anatomy.voxel_of, weights)
        return on_grid(by_voxel, anatomy.voxels)

    def _jump(self, number: int, weights: Array) -> Jump | None:
        """Lead to the finding's middle, and there to the fascicle that has most weight in it."""
        finding, anatomy = self.findings[number - 1], self.atlas.anatomy
        if not self.backdrop.viewer or finding.damage:
            return None
        voxel = self._middle(finding, weights)
        is_there = (anatomy.places == voxel).all(axis=1)
        slot = np.nonzero(anatomy.present)[1][np.argmax(weights * is_there)]
        x, y, z = apply_affine(self.backdrop.grid.affine, voxel).tolist()
        return Jump(self.backdrop.viewer, self.key(number), (x, y, z), int(slot))
