"""Healthy people measured along one reference, and what each disease changes in their values.

    python -m benchmarks.planted DIR

The people are those of tools/make_copies.py, and go through both levels of the command once. Each
disease is then planted in the signal of a few of them, which is measured again through their own
warp. That measurement is linear, so `benchmarks.findings` can add any multiple of the change to any
person. What a disease does to the registration is left out: `benchmarks.whole_studies` has that.
"""

import argparse
import subprocess
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
from scipy import ndimage

import bids_mcm
from benchmarks.common import COMMAND, tool
from bids_mcm.cohort.fractions import fit_fractions
from bids_mcm.pipeline.datasets import open_datasets, stored_fit
from bids_mcm.pipeline.group.steps.runs import Transfer
from bids_mcm.pipeline.store.step import Job
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import Options, Query

SEED = 5
HEALTHY, DISEASED = 40, 3
SIZE = 0.4
COPIES = tool("make_copies")
# The constants of the search were chosen on the first set of bundles, and never on the second.
TUNING_BUNDLES = [
    *COPIES["NAMES"],
    *("ATR_left", "CC_2", "CG_right", "FPT_right", "MLF_left", "SLF_II_left", "T_PAR_right", "MCP"),
]
HELD_OUT_BUNDLES = [
    *("AF_right", "CST_right", "IFO_left", "ILF_right", "UF_left", "OR_right", "SLF_I_left"),
    *("CC_4", "CC_6", "CG_left", "POPT_left", "STR_right", "ST_FO_left", "ST_PREM_right"),
    *("T_PREF_left", "SCP_right"),
]
BALLS, BALL_RADIUS = 48, 10
HEMISPHERE = "-1000,0,0,1000"  # a ball whose surface is nearly the midline
# Other changes of the tissue, which test the explanations.
TISSUE_CHANGES = ("loss", "wet loss", "water", "diffusivity", "fanning", "radial", "loss and water")
TISSUE_PLACES = ("AF_right", "CST_right", "CC_6", "ILF_right", HEMISPHERE)


def balls() -> list[str]:
    """Balls around random voxels that lie in some bundle, as the tool names them."""
    affine, *_, brain, _, amounts, _ = COPIES["head"]()
    in_bundles = np.unique(np.concatenate([COPIES["along"](each)[0] for each in TUNING_BUNDLES]))
    fibres = amounts.sum(axis=1)[in_bundles]
    rows = np.random.default_rng(SEED).choice(in_bundles[fibres > np.median(fibres)], BALLS)
    centres = nib.affines.apply_affine(affine, np.argwhere(brain)[rows])
    return [f"{x:.0f},{y:.0f},{z:.0f},{BALL_RADIUS}" for x, y, z in centres]


def signal_change(place: str, kind: str) -> np.ndarray:
    """What a disease adds to the signal of the head's brain voxels, (voxels, volumes)."""
    _, signal, b, gradients, brain, directions, amounts, difference = COPIES["head"]()
    rows, shares = COPIES["diseased"](place)
    own = amounts[rows] * shares
    before = np.maximum(signal[brain][rows], 1e-3)
    s0 = before[:, b < 100].mean(axis=1, keepdims=True)
    squares = np.square(directions @ gradients.T)
    fibre = np.exp(-b / 1000 * (0.25 + 1.55 * squares))
    water = np.exp(-3e-3 * b)
    spread = np.exp(6 * np.square(directions @ directions.T))
    spread /= spread.sum(axis=1, keepdims=True)
    changes = {
        "loss": lambda: -SIZE * own @ difference,
        "wet loss": lambda: -SIZE * own @ (fibre - water),
        "water": lambda: 0.25 * (s0 * water - before),
        "diffusivity": lambda: s0 * (before / s0) ** 0.65 - before,
        "fanning": lambda: own @ (spread @ fibre - fibre),
        "radial": lambda: own @ (np.exp(-b / 1000 * (0.6 + 1.2 * squares)) - fibre),
        "loss and water": lambda: -SIZE / 2 * own @ difference + 0.12 * (s0 * water - before),
    }
    change = np.zeros((len(amounts), len(b)), np.float32)
    change[rows] = changes[kind]()
    return change


def places_in_head(person: int) -> np.ndarray:
    """Where each voxel of a person's scan lies on the head's grid, (x, y, z, 3) in RAS order."""
    affine, signal, *_ = COPIES["head"]()
    rng = np.random.default_rng([SEED, person])
    COPIES["tissue"](rng, "", 0)  # these two calls only advance the generator as the tool does
    rng.uniform(30, 40)
    indices = np.zeros_like(signal)
    indices[..., :3] = np.moveaxis(np.indices(signal.shape[:3]), 0, -1)
    moved = COPIES["scan"](rng, indices, np.inf)[0][..., :3]
    return np.asarray(nib.as_closest_canonical(nib.Nifti1Image(moved, affine)).dataobj)


def diseases() -> Iterator[tuple[str, str]]:
    bundles = TUNING_BUNDLES + HELD_OUT_BUNDLES
    thirds = [f"{bundle}:{third}" for bundle in bundles[:8] + bundles[16:24] for third in range(3)]
    yield from ((place, "loss") for place in [*bundles, *thirds, *balls()])
    yield from ((place, kind) for place in TISSUE_PLACES for kind in TISSUE_CHANGES)


def measure_changes(bids: Path, out: Path, person: int) -> dict[str, np.ndarray]:
    """One person's changes, by the place, the kind of disease and the name of the stored array."""
    reference = bids_mcm.load(out).reference
    options = Options(Query(bids), out)
    fit = stored_fit(open_datasets(options).runs[person], options)
    voxels = fit.scan(Job(Runner())).voxels
    transfer = Transfer.of(fit, reference.space, reference.voxels)
    at = places_in_head(person)[voxels.mask].T
    brain = COPIES["head"]()[4]

    def measured(signal: np.ndarray) -> dict[str, np.ndarray]:
        placed = transfer.signal(replace(voxels, signal=signal))
        kernel = reference.about.kernel
        found = fit_fractions(placed, reference.directions, reference.fractions, kernel)
        orders = found.orders[:, 0][reference.present]
        return {"vf": found.vf[reference.present], "level": found.levels[:, 0], "orders": orders}

    healthy = measured(voxels.signal)
    changes = {}
    for place, kind in dict.fromkeys(diseases()):
        on_grid = np.zeros((voxels.signal.shape[1], *brain.shape), np.float32)
        on_grid[:, brain] = signal_change(place, kind).T
        reached = ndimage.map_coordinates(np.abs(on_grid[-1]), at, order=1) > 0
        signal = voxels.signal.copy()
        for volume, image in enumerate(on_grid):
            signal[reached, volume] += ndimage.map_coordinates(image, at[:, reached], order=1)
        ill = measured(signal)
        for name in ill if place in TISSUE_PLACES else ["vf"]:
            change = np.nan_to_num(ill[name] - healthy[name]) / SIZE
            changes[f"{place}/{kind}/{name}"] = change.astype(np.float16)
    return changes


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args().folder
    bids, out = folder / "bids", folder / "out"
    if not out.exists():
        COPIES["write"](folder, HEALTHY, patients=0, seed=SEED)
        quick = ["--no-report", "--skip-bids-validation", "--nprocs", "1", "--quiet"]
        subprocess.run([*COMMAND, bids, out, "participant", *quick], check=True)
        subprocess.run([*COMMAND, bids, out, "group", "--permutations", "19", *quick], check=True)
    people = [measure_changes(bids, out, person) for person in range(DISEASED)]
    changes = {key: [each[key] for each in people] for key in people[0]}
    np.savez_compressed(folder / "changes.npz", **changes)


if __name__ == "__main__":
    main()
