"""python -m benchmarks.ablation [NAME[=VALUE]...]: what each of the default's constants earns in
F1.

Each is switched off, or else moved far, on real heads, physical and simulated phantoms and fans.
Choose values by the sets before the bar, and read what they give on those after it. With
NAME=VALUE, only that change is tried.
"""

import ast
import logging
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace

import numpy as np

import bids_mcm
from benchmarks.common import data_folder
from bids_mcm.fitting.tuning import TUNED
from tests.simulations.references import Reference, references, untuned_references

CHOOSING = (
    "FiberCup, b = 650",
    "FiberCup, b = 2000",
    "ISBI 2013, b = 1000",
    "prisma30",
    "Fans, 30 directions",
)
OFF = {
    "smoothing_voxels": 1.0,
    "largest_contribution": 1e9,
    "outlier_z": (1e8, 1e9),
    "related": (2.0, 3.0),
    "likeness_scale": 1e9,
    "gradual_change": 0.0,
    "least_uncertainty": 1e-6,
    "least_fraction": 0.0,
    "faint_fraction": 1e-6,
    "single_fascicle_share": 0.1,
    "tolerance_per_gain": 0.0,
    "least_tolerance": 0.0,
    "most_tolerance": 1.0,
    "order_two_tolerance": 1.0,
    "high_order_tolerance": (0.0, 1.0),
    "high_order_anisotropy": 1.0,
    "dispersion": 0.0,
    "sharpness_spread": 10.0,
    "fan_angle": (0.0, 0.0),
    "fan_penalty": 1e9,
    "third_rebate": 0.0,
    "level_cost": (0.0, 1.0),
    "full_voxel_spread": 1e9,
    "overdispersion": 0.0,
}


@contextmanager
def changed(values: dict[str, object]) -> Iterator[None]:
    before = dict(vars(TUNED))
    vars(TUNED).update(vars(replace(TUNED, **values)))
    try:
        yield
    finally:
        vars(TUNED).update(before)


def scores(sets: list[Reference]) -> np.ndarray:
    return np.array(
        [
            each.f1(bids_mcm.fit(each.volumes, each.scheme, each.mask, nprocs=1).directions)
            for each in sets
        ]
    )


def main() -> None:
    logging.disable(logging.WARNING)
    sets = sorted(
        [*references(data_folder()), *untuned_references()],
        key=lambda each: each.name not in CHOOSING,
    )
    usual = scores(sets)

    def show(label: str, cells: list[str]) -> None:
        print(
            f"| {label} | "
            + " | ".join([*cells[: len(CHOOSING)], "‖", *cells[len(CHOOSING) :]])
            + " |",
            flush=True,
        )

    show("Change of F1, in thousandths", [each.name for each in sets])
    show("F1 as it is", [f"{each:.3f}" for each in usual])
    for trial in sys.argv[1:] or OFF:
        pairs = (each.partition("=") for each in trial.split())
        with changed(
            values := {
                name: ast.literal_eval(text) if text else OFF[name] for name, _, text in pairs
            }
        ):
            show(str(values), [f"{1000 * each:+.0f}" for each in scores(sets) - usual])


if __name__ == "__main__":
    main()
