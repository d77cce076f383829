"""How often a study's findings are right, on the people of `benchmarks.planted`.

    python -m benchmarks.findings DIR PART [--studies N] [--held-out] [--set NAME=VALUE...]

Each study draws its people from the healthy ones, and gives each patient one of the measured
changes. For the part `splits`, DIR is the output folder of any real study.
"""

import argparse
import ast
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations
from pathlib import Path

import numpy as np
from nibabel.affines import apply_affine

import bids_mcm
from benchmarks import planted
from benchmarks.common import header, row
from bids_mcm.pipeline.store.reference import read_tracts
from bids_mcm.stats.design.matrix import Design
from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.conclude import Describer
from bids_mcm.stats.findings.conclusion import Finding, Kind
from bids_mcm.stats.findings.explaining import Signals
from bids_mcm.stats.findings.measures import MEASURES
from bids_mcm.stats.findings.named import CaseNorms, GroupSearch, compare_named
from bids_mcm.stats.findings.sample import Sample
from bids_mcm.stats.findings.tuning import TUNING
from bids_mcm.stats.inference.resampling import ResamplingOptions
from tests.simulations.designs import design_of

VF = MEASURES["vf"]
NAMES = planted.COPIES["NAMES"]
RESAMPLES = 199
VOXEL_SIZE = 2.5  # mm
NEAR = 5  # mm
MOSTLY_WHITE = 0.6


@dataclass(frozen=True)
class Pool:
    """The healthy people of a study, and the changes that were measured in some of them."""

    folder: Path
    out: Path

    @cached_property
    def study(self) -> bids_mcm.Study:
        return bids_mcm.load(self.out)

    @cached_property
    def atlas(self) -> Atlas:
        tracts = read_tracts(next(self.out.glob("group/*_reference")))
        return Atlas(self.study.reference.anatomy, tracts, voxel_size=VOXEL_SIZE)

    @cached_property
    def healthy(self) -> np.ndarray:
        """Each person's first run, (people, fascicles)."""
        firsts = self.study.visits.drop_duplicates("participant_id").index
        return self.study.values("vf").T[firsts].copy()

    def change(self, place: str, kind: str = "loss", name: str = "vf") -> np.ndarray:
        """For a size of 1, in each of the people in whom it was measured."""
        with np.load(self.folder / "changes.npz") as changes:
            return changes[f"{place}/{kind}/{name}"].astype(np.float32)

    def people(self, design: Design, seed: Sequence[int]) -> np.ndarray:
        return np.random.default_rng(seed).permutation(len(self.healthy))[: len(design.people)]

    def sample(
        self, design: Design, seed: Sequence[int], change: np.ndarray | None = None
    ) -> Sample:
        values = self.healthy[self.people(design, seed)]
        if change is not None:
            for patient in np.flatnonzero(design.matrix[:, 0]):
                values[patient] += change[patient % len(change)]
        return Sample(design, VF, self.atlas.anatomy, lambda run: values[int(run)])

    def findings(
        self, sample: Sample, seed: int = 0, signals: Signals | None = None
    ) -> list[Finding]:
        """As `compare_named` gives them, without its tables of nodes and pairs."""
        options = ResamplingOptions(RESAMPLES, seed)
        search = GroupSearch.of(sample, self.atlas, options).search
        found = Describer(search, self.atlas, signals).findings(search.causes(), None)
        return [each.finding for each in found]

    def white_share(self, change: np.ndarray) -> float:
        """The share of the changed fascicles that lie in white matter."""
        loss = -change.mean(axis=0)
        return float(self.atlas.anatomy.is_white[loss > 0.25 * np.quantile(loss, 0.9995)].mean())

    def is_placed(self, finding: Finding, change: np.ndarray) -> bool:
        """Whether a finding is local, and has its middle in or beside the core of a change."""
        if finding.kind not in (Kind.STRETCH, Kind.PATCH):
            return False
        anatomy = self.atlas.anatomy
        loss = -change.mean(axis=0)
        core = apply_affine(anatomy.affine, anatomy.places[loss >= 0.5 * np.quantile(loss, 0.9995)])
        return bool(np.linalg.norm(core - finding.middle, axis=1).min() <= NEAR)


def groups(size: int, covariates: Sequence[str] = ("global",), **options) -> Design:
    return design_of("group:a-b", covariates, group="a" * size + "b" * size, **options)


def bundles_of(options: argparse.Namespace) -> list[str]:
    return planted.HELD_OUT_BUNDLES if options.held_out else planted.TUNING_BUNDLES


def thirds_of(options: argparse.Namespace) -> list[str]:
    return [f"{bundle}:{third}" for bundle in bundles_of(options)[:8] for third in range(3)]


def is_right(found: Sequence[Finding], bundle: str) -> bool:
    return bool(found) and found[0].tract in NAMES[bundle]


def one(pool: Pool, options: argparse.Namespace) -> None:
    """One bundle loses fibres all along."""
    header("Loss", "Any finding", "Further", "Gains", "Called whole", "Measured / truth")
    for loss in options.losses or (0.25, 0.4):
        outcomes, firsts = [], []
        for number, bundle in enumerate(bundles_of(options)):
            change = loss * pool.change(bundle)
            for seed in range(options.seed, options.seed + options.studies):
                found = pool.findings(pool.sample(options.design, [number, seed], change), seed)
                gains = sum(each.effect.value > 0 for each in found)
                outcomes.append([bool(found), len(found[1:]), gains])
                firsts += [
                    [each.kind is Kind.TRACT, -each.measured.value / 100 / loss]
                    for each in found[:1]
                ]
        row(f"{loss:.0%}", [*np.mean(outcomes, axis=0), *np.mean(firsts, axis=0)], 2)


def named(pool: Pool, options: argparse.Namespace) -> None:
    """The bundles whose names in the atlas are known."""
    columns = "Any finding", "First is right", "Further", "Own fibres given", "Size / truth"
    header("Loss", *columns, "Covered")
    for loss in options.losses or (0.2,):
        outcomes, sizes = [], []
        for number, bundle in enumerate(NAMES):
            change = loss * pool.change(bundle)
            for seed in range(options.seed, options.seed + options.studies):
                found = pool.findings(pool.sample(options.design, [number, seed], change), seed)
                outcomes.append([bool(found), is_right(found, bundle), len(found[1:])])
                sizes += [found[0].percent] if is_right(found, bundle) else []
        given = [
            [-each.value / 100 / loss, each.low <= -100 * loss <= each.high]
            for each in sizes
            if each
        ]
        figures = [*np.mean(outcomes, axis=0), len(given) / len(sizes), *np.mean(given, axis=0)]
        row(f"{loss:.0%}", figures, 2)


def two(pool: Pool, options: argparse.Namespace) -> None:
    """Two bundles are unrelated if the one's loss takes under a tenth as much from the other."""
    header("Disease", "Both named", "Further")
    tracts = pool.atlas.all_tracts
    changes = {name: pool.change(name) for name in NAMES}
    means = {name: tracts.weights @ change.mean(axis=0) for name, change in changes.items()}
    rows = {name: tracts.names.index(NAMES[name][0]) for name in means}
    pairs = [
        (a, b)
        for a, b in combinations(means, 2)
        if means[a][rows[b]] > 0.1 * means[b][rows[b]]
        and means[b][rows[a]] > 0.1 * means[a][rows[a]]
    ]
    for loss in options.losses or (0.2,):
        outcomes = []
        for number, pair in enumerate(pairs * options.studies):
            change = loss * (changes[pair[0]] + changes[pair[1]])
            found = pool.findings(
                pool.sample(options.design, [number, options.seed], change), number
            )
            count = sum(any(each.tract in NAMES[name] for each in found) for name in pair)
            outcomes.append([count == 2, len(found[2:])])
        row(f"{len(pairs)} unrelated pairs, {loss:.0%}", np.mean(outcomes, axis=0), 2)


def wide(pool: Pool, options: argparse.Namespace) -> None:
    """The whole brain loses 10%, or one hemisphere 20%."""
    header("Disease", "Findings", "Global", "Gains")
    changes = {
        "Whole brain": -0.1 * np.nan_to_num(pool.healthy[:6]),
        "Hemisphere": 0.2 * pool.change(planted.HEMISPHERE),
    }
    for name, change in changes.items():
        samples = (pool.sample(options.design, [seed], change) for seed in range(options.studies))
        outcomes = [
            [
                len(found),
                sum(f.kind is Kind.GLOBAL for f in found),
                sum(f.effect.value > 0 for f in found),
            ]
            for found in map(pool.findings, samples)
        ]
        row(name, np.mean(outcomes, axis=0), 2)


def local(pool: Pool, options: argparse.Namespace) -> None:
    """A third of a bundle, or a ball, loses fibres. Half of the balls are held out."""
    header("Place", "Found", "Found and placed", "Called a patch", "Further")
    balls = np.array_split(planted.balls(), 2)[options.held_out]
    is_white = np.array([pool.white_share(pool.change(each)) >= MOSTLY_WHITE for each in balls])
    diseases = {
        "a third": thirds_of(options),
        f"one of {is_white.sum()} balls in white matter": balls[is_white],
        f"one of {(~is_white).sum()} balls that reach the cortex": balls[~is_white],
    }
    for loss in options.losses or (0.3,):
        for name, places in diseases.items():
            outcomes = []
            for number, place in enumerate(places):
                change = loss * pool.change(place)
                for seed in range(options.seed, options.seed + options.studies):
                    found = pool.findings(pool.sample(options.design, [number, seed], change), seed)
                    is_placed = bool(found) and pool.is_placed(found[0], change)
                    is_patch = bool(found) and found[0].kind is Kind.PATCH
                    outcomes.append([bool(found), is_placed, is_patch, len(found[1:])])
            row(f"{loss:.0%} of {name}", np.mean(outcomes, axis=0), 2)


def null(pool: Pool, options: argparse.Namespace) -> None:
    header("People in a group", "Any finding")
    size = min(12, len(pool.healthy) // 2)
    design = groups(size, options.covariates)
    seeds = range(options.seed, options.seed + options.studies)
    row(str(size), [np.mean([bool(pool.findings(pool.sample(design, [n]), n)) for n in seeds])])


def power(pool: Pool, options: argparse.Namespace) -> None:
    """The change that a study states is planted in a random tract of another study."""
    header("People in a group", "Stated change, %", "Share of studies that find the tract")
    places = pool.atlas.places
    rng = np.random.default_rng(options.seed)
    for size in (5, 8, 12):
        design = groups(size, options.covariates)
        resampling = ResamplingOptions(RESAMPLES)
        results = (
            compare_named(pool.sample(design, [n]), pool.atlas, resampling) for n in range(12)
        )
        stated = np.median(
            [each.conclusion.detectable for each in results if each.conclusion.detectable]
        )
        found = []
        for seed in range(options.studies):
            tract = rng.choice(np.flatnonzero(places.searched_tracts))
            change = -stated / 100 * (places.weights(tract) > 0) * pool.healthy.mean(axis=0)
            sample = pool.sample(design, [size, seed], change[None])
            test = GroupSearch.of(sample, pool.atlas, resampling).search.first_look
            found.append(test.pfwe[places.tract_of == tract].min() <= 0.05)
        row(str(size), [stated, np.mean(found)], 2)


def cases(pool: Pool, options: argparse.Namespace) -> None:
    """Eight patients with a loss of 40% in different places, beside eight healthy people."""
    header(
        "Controls, disease", "Any finding", "Right, or placed", "Further", "Healthy with a finding"
    )
    diseases = {"a third": thirds_of(options), "a bundle": list(NAMES)}
    for controls, name in ((20, "a third"), (20, "a bundle"), (6, "a bundle")):
        design = design_of("group:a-b", single_case=True, group="a" * 16 + "b" * controls)
        places = diseases[name] * options.studies
        outcomes, alarms = [], []
        for first in range(0, len(places), 8):
            changes = [0.4 * pool.change(place) for place in places[first : first + 8]]
            by_case = np.zeros((16, pool.healthy.shape[1]), np.float32)
            by_case[:8] = [change[n % len(change)] for n, change in enumerate(changes)]
            seed = [first, len(places), options.seed]
            norms = CaseNorms(pool.sample(design, seed, by_case), pool.atlas)
            results = [norms.test(case, []).conclusion.findings for case in range(16)]
            alarms += map(bool, results[8:])
            for place, change, found in zip(places[first:], changes, results, strict=False):
                if place in NAMES:
                    is_good = is_right(found, place)
                else:
                    is_good = bool(found) and pool.is_placed(found[0], change)
                outcomes.append([bool(found), is_good, len(found[1:])])
        row(f"{controls}, {name}", [*np.mean(outcomes, axis=0), np.mean(alarms)], 2)


def explanations(pool: Pool, options: argparse.Namespace) -> None:
    """What the first finding is called, for changes of the tissue in five places."""
    design = options.design
    runs = pool.study.visits["source"]
    stored = pool.study._signals
    for kind in planted.TISSUE_CHANGES:
        verdicts = Counter()
        for number, place in enumerate(planted.TISSUE_PLACES * options.studies):
            size = options.losses[0] if options.losses else 0.3
            levels, orders = (size * pool.change(place, kind, name) for name in ("level", "orders"))
            people = pool.people(design, [number, options.seed])

            def shell(run: str, b: int, people=people, levels=levels, orders=orders):
                level, order = stored.shell(runs[people[int(run)]], b)
                dose, which = design.matrix[int(run), 0], int(run) % len(levels)
                return level + dose * levels[which], order + dose * orders[which]

            b_values = dict.fromkeys(design.people, stored.b_values[runs[0]])
            signals = replace(stored, b_values=b_values, shell=shell)
            sample = pool.sample(design, [number, options.seed], size * pool.change(place, kind))
            found = pool.findings(sample, number, signals)
            verdicts[found[0].explanation.verdict if found else "no finding"] += 1
        print(f"{kind}: {dict(verdicts)}")


PARTS = {
    each.__name__: each for each in (one, named, two, wide, local, null, power, cases, explanations)
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("parts", nargs="+", choices=[*PARTS, "splits"])
    parser.add_argument("--studies", type=int, default=2, help="for each disease, or in all")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--losses", type=float, nargs="+")
    parser.add_argument("--covariates", nargs="*", default=["global"])
    parser.add_argument("--held-out", action="store_true", help="bundles that chose no constant")
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE")
    options = parser.parse_args()
    for name, _, value in (each.partition("=") for each in options.set):
        object.__setattr__(TUNING, name, ast.literal_eval(value))
    options.design = groups(12, options.covariates)
    if options.parts == ["splits"]:
        null(Pool(options.folder, options.folder), options)
        return
    pool = Pool(options.folder, options.folder / "out")
    for part in options.parts:
        PARTS[part](pool, options)


if __name__ == "__main__":
    main()
