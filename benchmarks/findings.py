"""How often a study's findings are right, on the people of `benchmarks.planted`.

    python -m benchmarks.findings DIR PART [--studies N]

Each study draws its people from the healthy ones, and gives each patient one of the measured
changes. The parts are one, two, thirds, null, power, cases and tail; and splits, of a real study.
"""

import argparse
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import combinations
from pathlib import Path

import numpy as np
from scipy.spatial import KDTree

import bids_mcm
from benchmarks.common import header, row, tool
from bids_mcm.pipeline.store.reference import read_tracts
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.compare import Comparison, GroupTester, compare, problem_of
from bids_mcm.stats.findings.conclude import conclude
from bids_mcm.stats.findings.conclusion import Finding
from bids_mcm.stats.findings.elements import MapElements
from bids_mcm.stats.findings.findings import StepwiseSearch
from bids_mcm.stats.findings.measures import MEASURES
from bids_mcm.stats.findings.named import CaseNorms
from bids_mcm.stats.findings.power import detectable_percent
from bids_mcm.stats.findings.sample import Sample, Table
from bids_mcm.stats.inference.resampling import ResamplingOptions, run_test
from bids_mcm.tracts.names import WHOLE, ends_of
from tests.simulations.designs import design_of

VF = MEASURES["vf"]
BRAIN_NAMES = {
    "arcuate": ["ArcuateFasciculusL"],
    "corticospinal": ["CorticospinalTractL"],
    "optic": ["OpticRadiationL"],
}
RESAMPLES = 400


@dataclass(frozen=True)
class Pool:
    """`healthy` is (people, fascicles). `changes` are by disease, for a loss of 1."""

    atlas: Atlas
    healthy: np.ndarray
    changes: dict[str, np.ndarray]
    names: dict[str, list[str]]

    @classmethod
    def read(cls, folder: Path) -> "Pool":
        study = bids_mcm.load(folder / "out")
        atlas = Atlas(
            study.reference.anatomy, read_tracts(next(folder.glob("out/group/*_reference")))
        )
        names = tool("make_copies")["NAMES"] | BRAIN_NAMES
        return cls(atlas, study.values("vf").T.copy(), dict(np.load(folder / "changes.npz")), names)

    def sample(
        self, design: Design, seed: Sequence[int], change: np.ndarray | None = None
    ) -> Sample:
        rng = np.random.default_rng(seed)
        values = self.healthy[rng.permutation(len(self.healthy))[: len(design.people)]]
        if change is not None:
            for patient in np.flatnonzero(design.matrix[:, 0]):
                values[patient] += change[rng.integers(len(change))]
        return Sample(design, VF, self.atlas.anatomy, lambda run: values[int(run)])

    def findings(self, sample: Sample, seed: int) -> Sequence[Finding]:
        tracts, resampling_options = self.atlas.all_tracts, ResamplingOptions(RESAMPLES, seed)
        tester = GroupTester(sample.design, resampling_options)
        search = StepwiseSearch(
            sample,
            tester,
            tracts,
            tracts,
            compare(sample, tracts, resampling_options),
            sample.design.needs_global,
        )
        return conclude(search, self.atlas.tracts).findings


def groups(size: int, covariates: Sequence[str] = ("global",), **options) -> Design:
    return design_of("group:a-b", covariates, group="a" * size + "b" * size, **options)


def one(pool: Pool, studies: int, losses: Sequence[float]) -> None:
    columns = (
        "Any finding",
        "First is right",
        "Further",
        "Gains",
        "Size / truth",
        "Covered",
        "Called local",
    )
    header("Loss, covariates", *columns)
    for loss in losses:
        for covariates in (["global"], []):
            outcomes, sizes = [], []
            for number, (disease, change) in enumerate(pool.changes.items()):
                for seed in range(studies):
                    found = pool.findings(
                        pool.sample(groups(12, covariates), [number, seed], loss * change), seed
                    )
                    is_right = bool(found) and found[0].tract in pool.names[disease]
                    gains = sum(each.effect.value > 0 for each in found)
                    outcomes.append([bool(found), is_right, len(found[1:]), gains])
                    if is_right:
                        size = found[0].percent
                        sizes.append(
                            [
                                -size.value / 100 / loss,
                                size.low <= -100 * loss <= size.high,
                                bool(found[0].where),
                            ]
                        )
            row(
                f"{loss:.0%}, {covariates or 'none'}",
                [*np.mean(outcomes, axis=0), *np.mean(sizes, axis=0)],
                2,
            )


def two(pool: Pool, studies: int, losses: Sequence[float]) -> None:
    """Two bundles are unrelated if the one's loss takes under a tenth as much from the other."""
    header("Disease", "All named", "Further")
    tracts = pool.atlas.all_tracts
    means = {name: tracts.weights @ change.mean(axis=0) for name, change in pool.changes.items()}
    rows = {name: tracts.names.index(pool.names[name][0]) for name in means}
    pairs = [
        (a, b)
        for a, b in combinations(means, 2)
        if means[a][rows[b]] > 0.1 * means[b][rows[b]]
        and means[b][rows[a]] > 0.1 * means[a][rows[a]]
    ]
    outcomes = []
    for number, pair in enumerate(pairs * studies):
        change = losses[0] * (pool.changes[pair[0]] + pool.changes[pair[1]])
        found = [
            each.tract for each in pool.findings(pool.sample(groups(12), [number], change), number)
        ]
        named = sum(any(tract in pool.names[name] for tract in found) for name in pair)
        outcomes.append([named == 2, len(found) - named])
    row(f"{len(pairs)} unrelated pairs", np.mean(outcomes, axis=0), 2)
    everywhere = -0.1 * np.nan_to_num(pool.healthy[:6])
    for covariates in (["global"], []):
        samples = (
            pool.sample(groups(12, covariates), [seed], everywhere) for seed in range(5 * studies)
        )
        found = [[each.tract for each in pool.findings(sample, 0)] for sample in samples]
        row(
            f"10% of the brain, {covariates or 'none'}",
            np.mean([[WHOLE in each, len(each) - 1] for each in found], axis=0),
            2,
        )


def thirds(pool: Pool, studies: int, losses: Sequence[float]) -> None:
    """The change is kept only where the tract's nearest node lies in one third of it."""
    header("Loss", "Found", "Placed in its third", "Size / truth")
    anatomy, tracts = pool.atlas.anatomy, pool.atlas.tracts
    space = anatomy.spacing * np.argwhere(anatomy.voxels)[anatomy.voxel_of]
    outcomes, placed = [], []
    for number, (disease, change) in enumerate(pool.changes.items()):
        own = tracts.owners == tracts.names.index(pool.names[disease][0])
        nearest = KDTree(space[tracts.members[own]]).query(space)[1]
        third_of = np.minimum(3 * tracts.places[own][nearest], 2).astype(int)
        for third, seed in np.ndindex(3, studies):
            local = losses[0] * change * (third_of == third)
            found = pool.findings(pool.sample(groups(12), [number, third, seed], local), seed)
            outcomes.append(bool(found) and found[0].tract == pool.names[disease][0])
            if outcomes[-1]:
                where = found[0].where
                ends = ends_of(found[0].tract, tracts.cores[tracts.names.index(found[0].tract)])
                wanted = f"{(ends[0], 'middle', ends[1])[third]} third"
                placed.append(
                    [
                        bool(where) and where.words == wanted,
                        -found[0].percent.value / 100 / losses[0],
                    ]
                )
    row(f"{losses[0]:.0%} of a third", [np.mean(outcomes), *np.mean(placed, axis=0)], 2)


def null(pool: Pool, studies: int, losses: Sequence[float]) -> None:
    header("Covariates", "Any finding")
    size = min(12, len(pool.healthy) // 2)
    for covariates in (["global"], []):
        samples = (pool.sample(groups(size, covariates), [seed]) for seed in range(studies))
        row(
            str(covariates or "none"),
            [np.mean([bool(pool.findings(each, n)) for n, each in enumerate(samples)])],
        )


def splits(folder: Path, studies: int) -> None:
    """Of any real study's people, by their first runs. DIR is then its output folder."""
    study = bids_mcm.load(folder)
    reference = next(folder.glob("group/*_reference"))
    firsts = study.visits.drop_duplicates("participant_id").index
    pool = Pool(
        Atlas(study.reference.anatomy, read_tracts(reference)), study.values("vf").T[firsts], {}, {}
    )
    null(pool, studies, ())


def power(pool: Pool, studies: int, losses: Sequence[float]) -> None:
    """Each study states its detectable change.

    That is then planted in a typical tract of a new one.

    People are normal draws with the tracts' real covariance, so that there are enough of them.
    """
    header("Design", "Stated change, %", "Simulated power")
    means = np.array([pool.atlas.all_tracts.reduce(VF, each) for each in pool.healthy])
    means = means[:, np.isfinite(means).all(axis=0)]
    spreads = means.std(axis=0) / means.mean(axis=0)
    typical = np.abs(spreads - np.median(spreads)).argsort()[:9]
    designs = {f"{n} a group": groups(n, ()) for n in (4, 5, 12, 30)}
    designs["10 blocks of 2"] = groups(10, (), blocks="pair", pair=[*range(10)] * 2)
    designs["Change in 10"] = design_of(None, change=("b", "a"), person=range(10))
    rng = np.random.default_rng(0)
    relative = (means / means.mean(axis=0) - 1) / np.sqrt(len(means) - 1)
    for name, design in designs.items():
        stated, found = [], []
        for seed in range(studies):
            first, second = (rng.normal(size=(2, len(design.people), len(means))) @ relative).mT
            resampling_options = ResamplingOptions(RESAMPLES, seed)
            test = run_test(problem_of(first, design), resampling_options)
            comparison = Comparison(pool.atlas.all_tracts, Table(first, np.ones(len(first))), test)
            stated.append(
                detectable_percent(comparison, design, resampling_options, False) or np.nan
            )
            for tract in typical:
                planted = (
                    second
                    + np.eye(len(second))[:, [tract]] * design.matrix[:, 0] * stated[-1] / 100
                )
                found.append(
                    run_test(problem_of(planted, design), resampling_options).pfwe[tract] <= 0.05
                )
        row(name, [np.nanmedian(stated), np.mean(found)], 2)


def cases(pool: Pool, studies: int, losses: Sequence[float]) -> None:
    header("Controls, loss", "Any finding", "First is right", "Further")
    for controls in (6, 20):
        design = design_of("group:a-b", single_case=True, group="a" * 4 + "b" * controls)
        for loss in (0, *losses):
            outcomes = []
            for number, (disease, change) in enumerate(pool.changes.items()):
                for seed in range(studies):
                    sample = pool.sample(design, [number, seed], loss * change)
                    norms = CaseNorms(sample, pool.atlas)
                    for case in range(4):
                        found = norms.test(case, []).conclusion.findings
                        outcomes.append(
                            [
                                bool(found),
                                bool(found) and found[0].tract in pool.names[disease],
                                len(found[1:]),
                            ]
                        )
            row(f"{controls}, {loss:.0%}", np.mean(outcomes, axis=0), 2)


def tail(pool: Pool, studies: int, losses: Sequence[float]) -> None:
    """The map of fascicles by a fit to the tail of the resamples, and by their full count."""
    header("Disease", "Significant by the fit", "By the count", "Largest difference of p under 0.1")
    anatomy = pool.atlas.anatomy
    everywhere = MapElements.of_fascicles(anatomy, anatomy.present.any(axis=1), anatomy.is_white)
    for number, disease in enumerate(list(pool.changes)[:studies]):
        sample = pool.sample(groups(12), [number], losses[0] * pool.changes[disease])
        fitted, counted = (
            compare(sample, everywhere, ResamplingOptions(1000, fits_tail=fits)).test.pfwe
            for fits in (True, False)
        )
        gap = np.abs(fitted - counted)[counted < 0.1].max(initial=0)
        row(disease, [np.sum(fitted <= 0.05), np.sum(counted <= 0.05), gap])


def main() -> None:
    parts = {each.__name__: each for each in (one, two, thirds, null, power, cases, tail)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", choices=[*parts, "splits"])
    parser.add_argument("--studies", type=int, default=4, help="for each disease, or in all")
    parser.add_argument("--losses", type=float, nargs="+", default=[0.2, 0.1, 0.4])
    arguments = parser.parse_args()
    if arguments.part == "splits":
        splits(arguments.folder, arguments.studies)
        return
    parts[arguments.part](Pool.read(arguments.folder), arguments.studies, arguments.losses)


if __name__ == "__main__":
    main()
