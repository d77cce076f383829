"""python -m benchmarks.error_rates [STUDIES]: how often the group tests find what is not there, and
what is.

Each study is a block of 12 × 12 × 10 voxels. The rates of false findings come from studies with no
effect. Power and the false discovery rate come from half as many, with an effect in a box of 64
voxels. All are at 0.05. The exit code is 1 if a target is missed.
"""

import sys

from benchmarks.common import header, row
from tests.simulations.designs import (
    FURTHER_PLANS,
    PLANS,
    WEIGHT_PLANS,
    mean,
    rates,
    single_case_rates,
)

STUDIES = 200
LEAST_RATE, MOST_RATE = 0.02, 0.08


def main(studies: int = STUDIES) -> int:
    missed = False
    kinds = {
        "normal": PLANS | FURTHER_PLANS,
        "gaps": PLANS | {"Mean of 12": mean},
        "weights": WEIGHT_PLANS,
        "weights, gaps": WEIGHT_PLANS,
    }
    for kind, plans in kinds.items():
        header(
            f"Values: {kind}",
            "Family-wise",
            "Any by FDR",
            "p ≤ 0.05",
            "FDR",
            "Power, family-wise",
            "Power, FDR",
        )
        for name, make_plan in plans.items():
            figures = rates(make_plan, kind, studies)
            row(name, figures)
            sys.stdout.flush()
            missed |= max(figures[:4]) > MOST_RATE or (kind == "normal" and figures[0] < LEAST_RATE)
    header(
        "One case, 20 controls",
        "Healthy flagged, plain",
        "Calibrated",
        "Reported",
        "Power, plain",
        "Calibrated",
    )
    for name, tails in {"Normal errors": 1e6, "Heavy tails": 8}.items():
        row(name, figures := single_case_rates(tails, studies // 4))
        missed |= figures[2] > 0.1 + 1e-9
    return int(missed)


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
