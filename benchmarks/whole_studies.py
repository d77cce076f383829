"""Studies of tools/make_copies.py that go through the whole command, registration included.

    python -m benchmarks.whole_studies [--seed N] [--parts NAME...]

Each study compares 12 patients with 12 controls of its own, and takes about two CPU minutes. The
part `cases` compares 24 patients, who each lost 40% in a third of a bundle, with 20 controls.
"""

import argparse
import subprocess
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import COMMAND
from benchmarks.planted import COPIES, HELD_OUT_BUNDLES, TUNING_BUNDLES
from bids_mcm.demo.dataset import write_description
from bids_mcm.io.tables import read_frame

# The place and the size of each study's loss. Only the bundles of `named` chose any constant.
STUDIES = {
    "named": dict.fromkeys(("AF_left", "CST_left", "IFO_right", "OR_left"), 0.2),
    "heldout": dict.fromkeys(("AF_right", "POPT_left", "ST_FO_left", "ILF_right"), 0.25)
    | dict.fromkeys(("CST_right", "IFO_left", "CC_6", "CG_left"), 0.4),
    "local": dict.fromkeys(("AF_right:0", "CST_right:2", "IFO_left:1"), 0.3)
    | dict.fromkeys(("-26,-14,32,10", "18,44,10,10", "-24,-60,32,10"), 0.3),
}
CONTROLS = 20
CASES = [
    f"{bundle}:{number % 3}"
    for number, bundle in enumerate([*HELD_OUT_BUNDLES[:12], *TUNING_BUNDLES[:12]])
]
QUICK = ["--no-report", "--skip-bids-validation", "--nprocs", "1", "--quiet"]
CONTRAST = ["--contrast", "group:patient-control", "--measures", "vf"]


def analyse(folder: Path, *options: str) -> None:
    command = [*COMMAND, folder / "bids", folder / "out"]
    subprocess.run([*command, "participant", *QUICK], check=True)
    subprocess.run([*command, "group", *CONTRAST, *options, *QUICK], check=True)


def run_study(folder: Path, place: str, loss: float, seed: int) -> None:
    COPIES["write"](folder, bundle=place, size=loss, seed=seed)
    analyse(folder, "--covariates", "global", "--permutations", "199")
    findings = read_frame(next(folder.glob("out/group/*-vfPatientVsControl_findings.tsv")))
    print(f"{place}, {loss:.0%}: {in_words(findings)}", flush=True)


def write_cases(bids: Path, seed: int) -> None:
    write_description(bids)
    lines = ["participant_id\tgroup"]
    for person, place in enumerate(CASES + [""] * CONTROLS):
        rng = np.random.default_rng([seed, person])
        signal = COPIES["tissue"](rng, place, 0.4 * bool(place))
        name = f"sub-{person + 1:02}"
        COPIES["write_scan"](bids, name, *COPIES["scan"](rng, signal, rng.uniform(30, 40)))
        lines.append(f"{name}\t{'patient' if place else 'control'}")
    (bids / "participants.tsv").write_text("\n".join(lines) + "\n")


def run_cases(folder: Path, seed: int) -> None:
    write_cases(folder / "bids", seed)
    analyse(folder, "--single-case")
    findings = read_frame(next(folder.glob("out/group/*-vfVsControl_cases.tsv")))
    findings = findings.assign(z=findings["z_mm"])
    for person, place in enumerate(CASES):
        own = findings[findings["participant_id"] == f"sub-{person + 1:02}"]
        print(f"{place}, 40%: {in_words(own)}", flush=True)


def in_words(findings: pd.DataFrame) -> str:
    words = [
        f"{row.kind} {row.tract} at ({row.x}, {row.y}, {row.z}): {row.measured:+.0f}%"
        for row in findings.itertuples()
    ]
    return "; ".join(words) or "nothing"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=404)
    parts = [*STUDIES, "cases"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    every = [(part, *study) for part, own in STUDIES.items() for study in own.items()]
    for number, (part, place, loss) in enumerate(every, 1):
        if part in arguments.parts:
            with tempfile.TemporaryDirectory() as folder:
                run_study(Path(folder), place, loss, arguments.seed + number)
    if "cases" in arguments.parts:
        with tempfile.TemporaryDirectory() as folder:
            run_cases(Path(folder), arguments.seed)


if __name__ == "__main__":
    main()
