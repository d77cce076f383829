"""python -m benchmarks.bundles [PART...]: does the group level say which bundle changed?

The parts are power, confounds and voxels; by default all are run. The studies are those of
tools/make_cohort.py, which lies beside BIDS_MCM_TEST_DATA with score_cohort.py. Its three equal
bundles at right angles are the hardest case for fractions; benchmarks.brains has real anatomy.
"""

import csv
import json
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import COMMAND, header, measure, row, tool

SEEDS = range(5)
GROUPS = ("--contrast", "group:patient-control")
CHANGE = ("--change", "post-pre")
QUIET = ("--skip-bids-validation", "--no-report", "--quiet", "--nprocs", 1)


@dataclass
class Study:
    folder: Path
    seconds: float = 0.0

    def run(self, level: str, *options: object) -> None:
        mask = ("--mask", self.folder / "mask.nii.gz") if level == "participant" else ("--aligned",)
        self.seconds += measure(
            *COMMAND, self.folder / "bids", self.folder / "out", level, *mask, *QUIET, *options
        ).cpu_s

    def image(self, pattern: str) -> np.ndarray:
        (path,) = self.folder.glob(f"out/**/*{pattern}*.nii.gz")
        return nib.load(path).get_fdata(dtype=np.float32)

    @property
    def is_patient(self) -> dict[str, bool]:
        rows = csv.DictReader(
            (self.folder / "bids/participants.tsv").read_text().splitlines(), delimiter="\t"
        )
        return {each["participant_id"]: each["group"] == "patient" for each in rows}

    @property
    def truth(self) -> np.lib.npyio.NpzFile:
        return np.load(self.folder / "truth.npz")

    def score(self, p: np.ndarray, peaks: np.ndarray | None = None) -> list[float]:
        """The shares of the planted, the crossing and the far fascicles that are significant."""
        peaks = self.image("aligned_model-ballstick_param-peaks") if peaks is None else peaks
        return list(tool("score_cohort")["score"](peaks, p, self.truth).values())


@contextmanager
def fitted(**settings: object) -> Iterator[Study]:
    with tempfile.TemporaryDirectory() as folder:
        tool("make_cohort")["write"](folder, **settings)
        (study := Study(Path(folder))).run("participant")
        yield study


def power() -> None:
    header("Study, mean of five", "Planted", "Crossing", "Far")
    studies = {
        "30% loss": ({"loss": 0.3}, GROUPS),
        "Ageing": ({"ageing": 0.4}, ("--contrast", "age")),
        "25% loss between sessions": (
            {"people": 8, "loss": 0.25, "sessions": True},
            GROUPS + CHANGE,
        ),
    }
    for name, (settings, options) in studies.items():
        scores = []
        for seed in SEEDS:
            with fitted(seed=seed, **settings) as study:
                study.run("group", "--measures", "vf", *options)
                scores.append(study.score(study.image("contrast-vf*_stat-pfwe")))
        row(name, np.mean(scores, axis=0))
    scores = []
    alarms = []
    for seed in SEEDS:
        with fitted(seed=seed, people=20, loss=0.6) as study:
            study.run("group", "--measures", "vf", "--single-case", *GROUPS)
            patients = [label for label, is_patient in study.is_patient.items() if is_patient]
            scores += [
                study.score(study.image(f"{label}_*vfVsControl_stat-q")) for label in patients
            ]
            sidecar = next(study.folder.glob("out/**/*vfVsControl_stat-q_statmap.json"))
            alarms.append(json.loads(sidecar.read_text())["FalseAlarms"]["Rate"])
    row("60% loss, each patient alone", np.mean(scores, axis=0))
    print(f"Controls flagged as a single case: {alarms}")


def confounds() -> None:
    """What else moves fractions.

    Patients' diffusivity is lowered by giving their scans lower b-values than stated.
    """
    header(
        "No loss, but patients have",
        "Fascicles significant",
        "Their mean change, %",
        "Weights: voxels by FDR",
        "Outside the bundle",
    )
    for name, settings in {
        "a bundle that fans 10° more": {"patient_fan": 10},
        "a 10% lower diffusivity": {},
    }.items():
        with tempfile.TemporaryDirectory() as folder:
            _simulate(folder, settings, slower=not settings)
            (study := Study(Path(folder))).run("participant")
            study.run("group", *GROUPS)
            found = study.image("vfPatient*stat-pfwe") <= 0.05
            effect = study.image("vfPatient*stat-effect_statmap")
            percent = (
                100
                * effect[found].sum()
                / max(study.image("aligned_model-ballstick_param-vf_")[found].sum(), 1e-9)
            )
            flagged = np.any([study.image(f"w{n}Patient*stat-q") <= 0.05 for n in range(4)], axis=0)
            bundles = np.linalg.norm(study.truth["peaks"], axis=-1)
            unchanged = (bundles[..., 0] < 0.02) & (bundles.sum(axis=-1) > 0.2)
            row(
                name,
                [
                    found.sum() / np.count_nonzero(effect),
                    percent,
                    flagged.sum(),
                    flagged[unchanged].mean(),
                ],
            )


def _simulate(folder: str, settings: dict, slower: bool) -> None:
    write = tool("make_cohort")["write"]
    scan = write.__globals__["scan"]
    scanned = []

    def scan_in_turn(*arguments: np.ndarray) -> np.ndarray:
        *tissue, b, g = arguments
        scanned.append(is_patient := len(scanned) % 2)
        return scan(*tissue, b * (1 - 0.1 * slower * is_patient), g)

    write.__globals__["scan"] = scan_in_turn
    write(folder, **settings)


def voxels() -> None:
    header(
        "vfiso",
        "Planted voxels, family-wise",
        "Share of the far",
        "Planted voxels, FDR",
        "Share of the far",
    )
    studies = {
        "Ageing by 60%": ({"ageing": 0.6}, ("--contrast", "age")),
        "60% loss between sessions": (
            {"people": 8, "loss": 0.6, "sessions": True},
            GROUPS + CHANGE,
        ),
    }
    for name, (settings, options) in studies.items():
        with fitted(**settings) as study:
            study.run("group", "--measures", "vfiso", *options)
            planted = (
                study.truth["planted"] * (np.linalg.norm(study.truth["peaks"], axis=-1) > 0.2)
            ).max(axis=-1) > 0.5
            far = (study.truth["planted"].max(axis=-1) < 0.05) & (
                study.image("contrast-vfiso*stat-variance") > 0
            )
            found = (study.image(f"contrast-vfiso*stat-{kind}") <= 0.05 for kind in ("pfwe", "q"))
            row(
                name,
                [figure for each in found for figure in (each[planted].sum(), each[far].mean())],
            )


if __name__ == "__main__":
    sys.stdout.reconfigure(line_buffering=True)
    parts = {each.__name__: each for each in (power, confounds, voxels)}
    for name in sys.argv[1:] or parts:
        parts[name]()
