"""python -m benchmarks.brains [PART...]: power, error rates and explanations on simulated brains
with real anatomy.

The parts are power, tracts, whole, visits, null, oedema, explanations and mrtrix; by default all
are run. The studies are those of tools/make_brains.py, which lies beside BIDS_MCM_TEST_DATA. The
atlas must be in BIDS_MCM_ATLASES, and for `whole` the default template in TEMPLATEFLOW_HOME.
BIDS_MCM_STUDIES names a folder that keeps the studies for reuse.
"""

import csv
import os
import sys
import tempfile
from collections import Counter, defaultdict
from functools import cache
from itertools import product
from pathlib import Path

import nibabel as nib
import numpy as np

import bids_mcm
from benchmarks.common import COMMAND, header, measure, row, tool
from benchmarks.fixel_pipeline import fixel_pipeline
from bids_mcm.stats.inference.single_case import single_cases
from bids_mcm.utils.compute.runner import Runner

SEEDS = range(1, 7)
GROUPS = ("--contrast", "group:patient-control")
WITH_GLOBAL = (*GROUPS, "--covariates", "global", "--permutations", 199)
QUIET = ("--skip-bids-validation", "--no-report", "--quiet", "--nprocs", 1)
TRACTS = {name: names[0] for name, names in tool("make_brains")["TRACTS"].items()}
RIGHT = {"loss": "loss", "wet-loss": "loss", "fanning": "fanning", "oedema": "water"}
DEFAULTS = {"size": 0.2, "protocol": "clinical", "tract": "arcuate"}
SIZES = {"loss": 0.2, "wet-loss": 0.2, "fanning": 0.5, "oedema": 0.1}


@cache
def _store() -> tempfile.TemporaryDirectory:
    return tempfile.TemporaryDirectory()


class Study:
    """Simulated and fitted when it is first asked for."""

    def __init__(self, **settings: object) -> None:
        name = "_".join(
            f"{key}-{value}"
            for key, value in sorted(settings.items())
            if value != DEFAULTS.get(key)
        )
        self.folder = Path(os.environ.get("BIDS_MCM_STUDIES") or _store().name) / name
        self.seconds = 0.0
        self.mask = () if settings.get("whole") else ("--mask", self.folder / "mask.nii.gz")
        if not (self.folder / "truth.npz").exists():
            tool("make_brains")["write"](self.folder, **settings)
        self.run("participant")

    def run(self, level: str, *options: object) -> None:
        command = (
            *COMMAND,
            self.folder / "bids",
            self.folder / "out",
            level,
            *self.mask,
            *QUIET,
            *options,
        )
        self.seconds += measure(*command).cpu_s

    def test(self, analysis: str, *options: object) -> list[dict[str, str]]:
        """The rows of the table of tracts, the strongest first."""
        space = ("--aligned", "--tracts", "hcp1065") if self.mask else ()
        self.run("group", *space, "--measures", "vf", "--analysis", analysis, *(options or GROUPS))
        (path,) = self.folder.glob(f"out/group/analysis-{analysis}/*_tracts.tsv")
        return list(csv.DictReader(path.read_text().splitlines(), delimiter="\t"))

    def image(self, pattern: str) -> nib.Nifti1Image:
        (path,) = self.folder.glob(f"out/group/{pattern}.nii.gz")
        return nib.load(path)

    def score(self, peaks: nib.Nifti1Image, p: np.ndarray) -> list[float]:
        found = tool("score_brains")["score"](peaks, p, np.load(self.folder / "truth.npz"))
        return [found.get(name, np.nan) for name in ("planted", "crossing", "far")]

    def found(self, analysis: str, scale: float = 1.0) -> list[float]:
        """The scorer counts fascicles of 0.15 or more. A `scale` above 1 takes in smaller ones."""
        peaks = self.image("*param-peaks_dwimap")
        p = self.image(f"analysis-{analysis}/*stat-pfwe_statmap")
        return self.score(nib.Nifti1Image(peaks.get_fdata() * scale, peaks.affine), p.get_fdata())


def _named(rows: list[dict[str, str]], tract: str) -> list[float]:
    """Whether the tract ranks first, whether it is significant, and how many others are."""
    significant = [
        each["tract"] for each in rows[:-1] if each["pfwe"] != "n/a" and float(each["pfwe"]) <= 0.05
    ]
    return [rows[0]["tract"] == tract, tract in significant, len(set(significant) - {tract})]


def power() -> None:
    header(
        "20% loss of the arcuate",
        "Planted",
        "Crossing",
        "Far",
        "Planted, of 0.09 or more",
        "Crossing",
        "Far",
    )
    scores = []
    for seed in SEEDS:
        (study := Study(disease="loss", seed=seed)).test("plain")
        scores.append([*study.found("plain"), *study.found("plain", 0.15 / 0.09)])
        row(f"Seed {seed}", scores[-1])
    row("Mean", np.mean(scores, axis=0))


def tracts() -> None:
    """The first row has six seeds, and the others two."""
    header(
        "Loss, mean over seeds",
        "First, with global",
        "Significant",
        "Others",
        "First, without",
        "Significant",
        "Others",
    )
    cases = [
        ("arcuate", {}),
        ("arcuate", {"size": 0.1}),
        *((name, {"tract": name}) for name in list(TRACTS)[1:]),
    ]
    for name, settings in cases:
        scores = []
        for study in (
            Study(disease="loss", seed=seed, **settings)
            for seed in SEEDS[: 2 if settings else None]
        ):
            tables = study.test("global", *WITH_GLOBAL), study.test("plain")
            scores.append([figure for rows in tables for figure in _named(rows, TRACTS[name])])
        row(f"{name}, {settings.get('size', 0.2):.0%}", np.mean(scores, axis=0), 2)


def whole() -> None:
    header("Whole heads", "First", "Significant", "Others", "Planted", "Crossing", "Far")
    study = Study(disease="loss", seed=7, whole=True)
    for name, options in {"global": ("--covariates", "global"), "plain": ()}.items():
        row(
            name,
            [*_named(study.test(name, *GROUPS, *options), TRACTS["arcuate"]), *study.found(name)],
        )


def visits() -> None:
    study = Study(disease="loss", seed=0, visits=3, size=0.15, people=8)
    for each in study.test("years", *GROUPS, "--change", "years")[:6]:
        print(*(each[name] for name in ("tract", "n", "percent", "pfwe", "explanation")))


def null(splits: int = 200) -> None:
    """Each split draws 12 and 12 from 60 healthy people."""
    (study := Study(seed=11, people=30)).test("plain", *GROUPS, "--permutations", 19)
    stored = bids_mcm.load(study.folder / "out")
    means = stored.values("vf", "tracts")
    nodes = stored.values("vf", "nodes")
    figures = []
    cases = []
    for seed in range(splits):
        people = np.random.default_rng(seed).permutation(60)
        chosen = people[:24]
        found = []
        for covariates in ([], [means[0, chosen]]):
            design = np.column_stack([np.arange(24) % 2, np.ones(24), *covariates])
            options = {
                "design": design,
                "contrast": np.eye(design.shape[1])[0],
                "permutations": 199,
                "random_seed": seed,
            }
            by_tract = bids_mcm.test(means[len(covariates) :, chosen], nprocs=1, **options)
            by_node = bids_mcm.test(
                nodes[:, chosen], graph=stored.graph("nodes"), nprocs=1, **options
            )
            (low, high) = by_tract.interval()
            found.append(
                [
                    by_tract.pfwe.min() <= 0.05 + 1e-9,
                    by_node.pfwe.min() <= 0.05 + 1e-9,
                    np.mean((low * high < 0)[by_tract.tested]),
                ]
            )
        figures.append(found)
        norms = single_cases(
            means[1:, people], np.column_stack([np.arange(60) >= 20, np.ones(60)]), None, Runner()
        )
        cases += [norms.test(case).q.min() <= 0.05 for case in range(20, 25)]
    header(
        f"{splits} null splits", "Family-wise, tracts", "Family-wise, nodes", "Intervals that cover"
    )
    for name, found in zip(("Plain", "With global"), np.mean(figures, axis=0), strict=True):
        row(name, found)
    print(
        f"Further healthy people with any tract flagged against 20 controls: {np.mean(cases):.3f}"
    )


def oedema() -> None:
    header("Oedema of 0.1, change in %", "One fascicle", "Two", "Three")
    (study := Study(disease="oedema", size=0.1, seed=1)).test("plain")
    stored = bids_mcm.load(study.folder / "out")
    region = np.load(study.folder / "truth.npz")["region"][::-1]
    fractions = stored.reference.fractions
    is_patient = np.array(stored.visits["group"] == "patient")
    counts = (fractions > 0).sum(axis=1, keepdims=True)
    values = stored.values("vf")
    places = [
        ((region[stored.reference.voxels] > 0.8)[:, None] & (counts == n) & (fractions > 0.09))[
            fractions > 0
        ]
        for n in (1, 2, 3)
    ]
    row(
        "Mean",
        [
            100 * (values[at][:, is_patient].mean() / values[at][:, ~is_patient].mean() - 1)
            for at in places
        ],
        1,
    )


def explanations() -> None:
    """Of each study's first finding. Each tract has a seed of its own."""
    table: dict[str, Counter] = defaultdict(Counter)
    cases = product(
        enumerate(("arcuate", "corticospinal", "callosum"), 1), ("clinical", "two-shell"), RIGHT
    )
    for (seed, name), protocol, disease in cases:
        study = Study(
            disease=disease, size=SIZES[disease], protocol=protocol, seed=seed, tract=name
        )
        study.test("global", *WITH_GLOBAL)
        (path,) = study.folder.glob("out/group/analysis-global/*_findings.tsv")
        first = next(csv.DictReader(path.read_text().splitlines(), delimiter="\t"), None)
        table[disease][first["explanation"] if first else "not significant"] += 1
        print(name, protocol, disease, first and first["tract"], file=sys.stderr)
    verdicts = "loss", "fanning", "water", "diffusivity", "unclear", "not significant"
    header("Disease", *verdicts)
    for disease, counts in table.items():
        row(disease, [counts[name] for name in verdicts], 0)


def mrtrix(seed: int = 3) -> None:
    header(f"Seed {seed}", "Planted", "Crossing", "Far", "CPU seconds")
    (study := Study(disease="loss", seed=seed)).test("plain")
    row("bids_mcm", [*study.found("plain"), study.seconds])
    is_patient = {
        path.name: int(path.name[4:]) % 2 == 0 for path in sorted(study.folder.glob("bids/sub-*"))
    }
    with tempfile.TemporaryDirectory() as work:
        seconds, peaks, p = fixel_pipeline(study.folder, Path(work), is_patient)
    row(
        "MRtrix",
        [
            *study.score(nib.Nifti1Image(peaks, study.image("*param-peaks_dwimap").affine), p),
            seconds,
        ],
    )


if __name__ == "__main__":
    parts = {
        each.__name__: each
        for each in (power, tracts, whole, visits, null, oedema, explanations, mrtrix)
    }
    for part in sys.argv[1:] or parts:
        parts[part]()
