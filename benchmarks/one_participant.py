"""python -m benchmarks.one_participant: error rates and power of one person's tests, and coverage
of the cones.
"""

import logging
from dataclasses import dataclass

import numpy as np

from benchmarks.common import header
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import SimulatedTissue, protocol, signal, with_noise
from bids_mcm.fitting.acquisition.voxels import Voxels
from bids_mcm.fitting.bootstrap import bootstrap_scan
from bids_mcm.fitting.estimator import calibrate, fit_voxels
from bids_mcm.pipeline.participant.steps.repeats import joined
from bids_mcm.stats.inference.testing import participant_test
from bids_mcm.utils.compute.resources import allowed_cores
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import FitSettings

RUNNER = Runner(allowed_cores())
SNR = 30
NULL = 0.25
FDR = 0.05
REPLICATES = 100
TRIALS = 3


@dataclass(frozen=True)
class Person:
    truth: SimulatedTissue
    directions: int

    def figures(self, repeats: int, rng: np.random.Generator) -> list[float]:
        """The false discovery proportion and power for w3; then the cones' coverage with one and
        two fascicles.
        """
        scheme = protocol({1000: self.directions})
        inside = self.truth.s0 > 0
        clean = signal(self.truth, scheme, radial=0.3)[inside]
        count = self.truth.count[inside]
        scans = [Voxels(with_noise(clean, 1000 / SNR, rng), scheme, inside) for _ in range(repeats)]
        estimator = calibrate(joined(scans), FitSettings(), RUNNER)
        maps = bootstrap_scan(
            estimator, int(rng.integers(1 << 30)), REPLICATES, RUNNER
        ) | fit_voxels(estimator, RUNNER)
        found = (
            participant_test(
                maps["bootmean"][count > 0, 3], maps["bootvariance"][count > 0, 3], NULL
            ).q
            <= FDR
        )
        true = count[count > 0] == 3
        held = angular_errors(self.truth.directions[inside], maps["directions"]) <= maps["cone"]
        coverage = [held[(count == n) & (maps["count"] == n), :n].mean() for n in (1, 2)]
        return [(found & ~true).sum() / max(found.sum(), 1), found[true].mean(), *coverage]


def main() -> None:
    logging.disable(logging.WARNING)
    rng = np.random.default_rng(0)
    unrelated = phantom((20, 20), rng)
    people = {
        "phantom, 30": Person(unrelated, 30),
        "phantom, 64": Person(unrelated, 64),
        "head, 30": Person(head(*grid(6.0)), 30),
    }
    header("False discovery proportion / power for w3", *people)

    def show(label: str, pairs: np.ndarray) -> None:
        print(
            f"| {label} | "
            + " | ".join(f"{first:.3f} / {second:.3f}" for first, second in pairs)
            + " |",
            flush=True,
        )

    for repeats in (6, 2, 1):
        figures = np.mean(
            [[each.figures(repeats, rng) for each in people.values()] for _ in range(TRIALS)],
            axis=0,
        )
        show(f"{repeats} scan(s)", figures[:, :2])
    show("Cone coverage of one scan, one / two fascicles", figures[:, 2:])


if __name__ == "__main__":
    main()
