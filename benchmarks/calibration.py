"""Error rates and power of the tests, and coverage of the cones, on simulations: python -m benchmarks.calibration"""

import logging
from dataclasses import replace

import numpy as np

from benchmarks.common import header
from bids_mcm.compute.resources import allowed_cores
from bids_mcm.compute.runner import Runner
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import Tissue, protocol, signal, with_noise
from bids_mcm.estimate.bootstrap import bootstrap_repeats, bootstrap_scan
from bids_mcm.estimate.fitting import Estimator, calibrate, fit_voxels
from bids_mcm.inference.testing import cohort_test, participant_test
from bids_mcm.settings import FitSettings
from bids_mcm.voxels import Voxels

RUNNER, SNR, NULL, FDR, REPLICATES, TRIALS = Runner(allowed_cores()), 30, 0.25, 0.05, 100, 3


class Study:
    """Scans of one tissue, tested where it has a fascicle."""

    def __init__(self, truth: Tissue, directions: int, rng: np.random.Generator) -> None:
        self.truth, self.scheme, self.rng = truth, protocol({1000: directions}), rng
        self.inside = truth.s0 > 0
        self.count = truth.count[self.inside]
        self.white = self.count > 0

    def scan(self, person: bool = False) -> Estimator:
        """People differ in diffusivity and in their fascicles' fractions."""
        scale, diffusivity = (self.rng.uniform(0.85, 1.1), self.rng.normal(1.7, 0.1)) if person else (1, 1.7)
        clean = signal(
            replace(self.truth, fractions=self.truth.fractions * scale), self.scheme, diffusivity, radial=0.3
        )
        voxels = Voxels(with_noise(clean[self.inside], 1000 / SNR, self.rng), self.scheme, self.inside)
        return calibrate(voxels, FitSettings(), RUNNER)

    def rates(self, q: np.ndarray) -> tuple[float, float]:
        true, found = self.count[self.white] == 3, q <= FDR
        return (found & ~true).sum() / max(found.sum(), 1), found[true].mean()

    def repeats(self, count: int) -> tuple[float, float]:
        scans = [self.scan() for _ in range(count)]
        maps = bootstrap_repeats(scans, int(self.rng.integers(1 << 30)), REPLICATES, RUNNER)
        return self.rates(
            participant_test(maps["repeatmean"][self.white, 3], maps["repeatvariance"][self.white, 3], NULL).q
        )

    def single(self) -> tuple[float, ...]:
        """The rates, then the cones' coverage in voxels with one and with two fascicles."""
        scan = self.scan()
        maps = bootstrap_scan(scan, int(self.rng.integers(1 << 30)), REPLICATES, RUNNER) | fit_voxels(scan, RUNNER)
        held = angular_errors(self.truth.directions[self.inside], maps["directions"]) <= maps["cone"]
        coverage = [held[(self.count == n) & (maps["count"] == n), :n].mean() for n in (1, 2)]
        test = participant_test(maps["bootmean"][self.white, 3], maps["bootvariance"][self.white, 3], NULL)
        return *self.rates(test.q), *coverage

    def people(self, count: int) -> np.ndarray:
        return np.column_stack(
            [fit_voxels(self.scan(person=True), RUNNER)["weights"][self.white, 3] for _ in range(count)]
        )


def main() -> None:
    logging.disable(logging.WARNING)
    rng = np.random.default_rng(0)
    tissues = {"phantom": phantom((20, 20), rng), "head": head(*grid(6.0))}
    studies = {
        f"{name}, {n}": Study(truth, n, rng)
        for name, n in (("phantom", 64), ("head", 64), ("phantom", 30))
        for truth in [tissues[name]]
    }
    header("False discovery proportion / power for w3", *studies)

    def show(label: str, results: list[np.ndarray]) -> None:
        print(
            f"| {label} | " + " | ".join(" / ".join(f"{value:.3f}" for value in each) for each in results) + " |",
            flush=True,
        )

    pools = [study.people(48) for study in studies.values()]

    def draws(pool: np.ndarray, size: int) -> list[np.ndarray]:
        return [pool[:, rng.permutation(pool.shape[1])[:size]] for _ in range(60)]

    for size in (3, 8, 24):
        rates = [
            [s.rates(cohort_test(d, np.ones((size, 1)), NULL, False).q) for d in draws(pool, size)]
            for s, pool in zip(studies.values(), pools, strict=True)
        ]
        show(f"Cohort of {size}", [np.mean(each, axis=0) for each in rates])
    for sizes in ((4, 4), (12, 12), (8, 32)):
        design = np.column_stack([np.repeat([1, 0], sizes), np.ones(sum(sizes))])
        show(
            f"Like groups of {sizes[0]} and {sizes[1]}: studies with any discovery",
            [
                [np.mean([cohort_test(d, design, 0, True).q.min() <= FDR for d in draws(pool, sum(sizes))])]
                for pool in pools
            ],
        )
    for count in (10, 4, 2):
        show(
            f"{count} repeats",
            [np.mean([study.repeats(count) for _ in range(TRIALS)], axis=0) for study in studies.values()],
        )
    singles = [np.mean([study.single() for _ in range(TRIALS)], axis=0) for study in studies.values()]
    show("One scan", [each[:2] for each in singles])
    show("Cone coverage, one / two fascicles", [each[2:] for each in singles])


if __name__ == "__main__":
    main()
