"""Studies of tools/make_copies.py that go through the whole command, registration included.

    python -m benchmarks.whole_studies DIR [--seed N] [--parts NAME...]

Fitting and registering people is what takes the time, so each cohort of 24 holds six studies in a
factorial design. Each of six bundles is diseased in 12 of the people, and any two of the diseases
are orthogonal. A study tests one disease, with the other five and the global level as covariates.
That leaves it 16 degrees of freedom, where a plain study of 12 against 12 has 21.

The part `cases` compares 24 patients, who each lost 40% in a third of a bundle, with 20 controls.
"""

import argparse
import json
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.common import COMMAND
from benchmarks.planted import COPIES, HELD_OUT_BUNDLES, TUNING_BUNDLES
from bids_mcm.io.tables import read_frame

PEOPLE = 24
NAMED = ("AF_left", "CST_left", "IFO_right", "OR_left", "CC_7", "SLF_III_right")
# The bundles of each cohort with their losses. Only those of the first chose any constant.
COHORTS = {
    "named": dict.fromkeys(NAMED, 0.2),
    "heldout": dict.fromkeys(("AF_right", "POPT_left", "ST_FO_left"), 0.25)
    | dict.fromkeys(("CST_right", "IFO_left", "CC_6"), 0.4),
    "local": dict.fromkeys(("AF_right:0", "CST_right:2", "IFO_left:1"), 0.3)
    | dict.fromkeys(("-26,-14,32,10", "18,44,10,10", "-24,-60,32,10"), 0.3),
}
CONTROLS = 20
CASES = [
    f"{bundle}:{number % 3}"
    for number, bundle in enumerate([*HELD_OUT_BUNDLES[:12], *TUNING_BUNDLES[:12]])
]
QUICK = ["--no-report", "--skip-bids-validation", "--nprocs", "1", "--quiet"]


def is_diseased(diseases: int) -> np.ndarray:
    """Orthogonal halves of the people, (people, diseases), from Paley's Hadamard matrix."""
    prime = PEOPLE - 1
    squares = np.arange(prime) ** 2 % prime
    rows = np.isin((np.arange(prime)[:, None] + np.arange(diseases)) % prime, squares)
    return np.vstack([rows, np.zeros(diseases, bool)])


def write_cohort(bids: Path, losses: dict[str, float], seed: int) -> None:
    lines = ["\t".join(["participant_id", *(f"disease{n}" for n in range(len(losses)))])]
    for person, has in enumerate(is_diseased(len(losses))):
        signals = []
        for size in dict.fromkeys(losses.values()):
            own = [
                each for each, ill in zip(losses, has, strict=True) if ill and losses[each] == size
            ]
            rng = np.random.default_rng([seed, person])
            signals.append(COPIES["tissue"](rng, "+".join(own), size * bool(own)))
        signal = signals[0]
        if signals[1:]:
            healthy = COPIES["tissue"](np.random.default_rng([seed, person]), "", 0)
            signal = healthy + sum(each - healthy for each in signals)
        name = f"sub-{person + 1:02}"
        COPIES["write_scan"](bids, name, *COPIES["scan"](rng, signal, rng.uniform(30, 40)))
        lines.append(
            "\t".join([name, *(f"ill{n}" if ill else "well" for n, ill in enumerate(has))])
        )
    write_tables(bids, lines)


def write_cases(bids: Path, seed: int) -> None:
    lines = ["participant_id\tgroup"]
    for person, place in enumerate(CASES + [""] * CONTROLS):
        rng = np.random.default_rng([seed, person])
        signal = COPIES["tissue"](rng, place, 0.4 * bool(place))
        name = f"sub-{person + 1:02}"
        COPIES["write_scan"](bids, name, *COPIES["scan"](rng, signal, rng.uniform(30, 40)))
        lines.append(f"{name}\t{'patient' if place else 'control'}")
    write_tables(bids, lines)


def write_tables(bids: Path, lines: list[str]) -> None:
    (bids / "participants.tsv").write_text("\n".join(lines) + "\n")
    (bids / "dataset_description.json").write_text(
        json.dumps({"Name": "x", "BIDSVersion": "1.10.0"})
    )


def run_studies(bids: Path, out: Path, losses: dict[str, float]) -> None:
    columns = [f"disease{n}" for n in range(len(losses))]
    tests = ["--contrast", *(f"{column}:ill{n}-well" for n, column in enumerate(columns))]
    tests += ["--covariates", "global", *columns, "--measures", "vf", "--permutations", "99"]
    subprocess.run([*COMMAND, bids, out, "group", *tests, *QUICK], check=True)
    for number, (bundle, loss) in enumerate(losses.items()):
        findings = read_frame(next(out.glob(f"group/*-vfIll{number}VsWell_findings.tsv")))
        print(f"{bundle}, {loss:.0%}: {in_words(findings)}", flush=True)


def run_cases(bids: Path, out: Path) -> None:
    test = ["--contrast", "group:patient-control", "--single-case", "--measures", "vf"]
    subprocess.run([*COMMAND, bids, out, "group", *test, *QUICK], check=True)
    findings = read_frame(next(out.glob("group/*-vfVsControl_cases.tsv")))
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
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=101)
    parts = [*COHORTS, "cases"]
    parser.add_argument("--parts", nargs="+", choices=parts, default=parts)
    arguments = parser.parse_args()
    for name in arguments.parts:
        bids, out = arguments.folder / name / "bids", arguments.folder / name / "out"
        seed = arguments.seed + parts.index(name)
        if name == "cases" and not bids.exists():
            write_cases(bids, seed)
        elif not bids.exists():
            write_cohort(bids, COHORTS[name], seed)
        subprocess.run([*COMMAND, bids, out, "participant", *QUICK], check=True)
        if name == "cases":
            run_cases(bids, out)
        else:
            run_studies(bids, out, COHORTS[name])


if __name__ == "__main__":
    main()
