"""Studies of tools/make_copies.py that go through the whole command, registration included.

    python -m benchmarks.whole_studies DIR [--seed N] [--only-fit]

Fitting and registering people is what takes the time, so each cohort of 24 holds six studies in a
factorial design. Each of six bundles is diseased in 12 of the people, and any two of the diseases
are orthogonal. A study tests one disease, with the other five and the global level as covariates.
That leaves it 16 degrees of freedom, where a plain study of 12 against 12 has 21.
"""

import argparse
import json
import subprocess
from pathlib import Path

import numpy as np

from benchmarks.common import COMMAND
from benchmarks.planted import COPIES
from bids_mcm.io.tables import read_frame

PEOPLE = 24
NAMED = ("AF_left", "CST_left", "IFO_right", "OR_left", "CC_7", "SLF_III_right")
# The bundles of each cohort with their losses. Those of the second chose no constant.
COHORTS = {
    "named": dict.fromkeys(NAMED, 0.2),
    "heldout": dict.fromkeys(("AF_right", "POPT_left", "ST_FO_left"), 0.25)
    | dict.fromkeys(("CST_right", "IFO_left", "CC_6"), 0.4),
}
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
        found = [
            f"{row.kind} {row.tract} {row.measured:+.0f}% t={row.t:.1f}"
            for row in findings.itertuples()
        ]
        print(f"{bundle}, {loss:.0%}: {'; '.join(found) or 'nothing'}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seed", type=int, default=101)
    parser.add_argument("--only-fit", action="store_true", help="stop before the group level")
    arguments = parser.parse_args()
    for seed, (name, losses) in enumerate(COHORTS.items(), arguments.seed):
        bids, out = arguments.folder / name / "bids", arguments.folder / name / "out"
        if not bids.exists():
            write_cohort(bids, losses, seed)
        subprocess.run([*COMMAND, bids, out, "participant", *QUICK], check=True)
        if not arguments.only_fit:
            run_studies(bids, out, losses)


if __name__ == "__main__":
    main()
