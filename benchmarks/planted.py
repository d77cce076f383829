"""Healthy people measured along one reference, and what each disease changes in their fractions.

    python -m benchmarks.planted DIR {copies,brains}

The people are those of tools/make_copies.py or of tools/make_brains.py --whole. They go through
both levels of the command once. Some are then simulated again with a disease, in the same place and
with the same noise, and are measured through their own warp. That measurement is linear, so
`benchmarks.findings` can add any multiple of the change to any person.
"""

import argparse
import subprocess
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np

import bids_mcm
from benchmarks.common import COMMAND, tool
from bids_mcm.cohort.fractions import fit_fractions
from bids_mcm.pipeline.datasets import open_datasets, stored_fit
from bids_mcm.pipeline.group.steps.runs import Transfer
from bids_mcm.pipeline.store.step import Job
from bids_mcm.utils.compute.runner import Runner
from bids_mcm.utils.settings import Options, Query

SEED = 5
HEALTHY = {"copies": 48, "brains": 24}
DISEASED = 6
SIZE = 0.4
BRAIN_TRACTS = ("arcuate", "corticospinal", "optic")


def diseased_copies() -> Iterator[tuple[str, int, np.ndarray, np.ndarray]]:
    """The disease, the person's number, the scan and its affine."""
    copies = tool("make_copies")
    for bundle in copies["NAMES"]:
        for person in range(DISEASED):
            rng = np.random.default_rng([SEED, person])
            tissue = copies["tissue"](rng, bundle, SIZE)
            signal = copies["scan"](rng, tissue, rng.uniform(30, 40))[0]
            yield bundle, person, signal, copies["head"]()[0]


def brain(person: int, tract: str, size: float) -> tuple[np.ndarray, np.ndarray]:
    brains = tool("make_brains")
    rng = np.random.default_rng([SEED, person, 1])
    b, gradients = brains["gradients"]("clinical")
    snr = rng.uniform(20, 30)
    affine, signal = brains["scan"](
        [SEED, person], rng, True, b, gradients, "loss", size, tract, snr
    )
    return 1000 * signal, affine


def diseased_brains() -> Iterator[tuple[str, int, np.ndarray, np.ndarray]]:
    for tract in BRAIN_TRACTS:
        for person in range(DISEASED):
            yield tract, person, *brain(person, tract, SIZE)


def write_healthy(folder: Path, kind: str) -> None:
    if kind == "copies":
        tool("make_copies")["write"](folder, HEALTHY[kind], patients=0, seed=SEED)
        return
    b, gradients = tool("make_brains")["gradients"]("clinical")
    for person in range(HEALTHY[kind]):
        name = f"sub-{person + 1:02}"
        stem = folder / "bids" / name / "dwi" / f"{name}_dwi"
        stem.parent.mkdir(parents=True)
        signal, affine = brain(person, "arcuate", 0)
        nib.Nifti1Image(np.rint(signal).astype("i2"), affine).to_filename(f"{stem}.nii")
        np.savetxt(f"{stem}.bval", b[None], fmt="%g")
        np.savetxt(f"{stem}.bvec", (gradients * [-1, 1, 1]).T, fmt="%.6f")
    (folder / "bids/dataset_description.json").write_text('{"Name": "x", "BIDSVersion": "1.10.0"}')


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("kind", choices=HEALTHY)
    arguments = parser.parse_args()
    bids, out = arguments.folder / "bids", arguments.folder / "out"
    if not bids.exists():
        write_healthy(arguments.folder, arguments.kind)
    quick = ["--no-report", "--skip-bids-validation", "--permutations", "19", "--nprocs", "1"]
    for level in ("participant", "group"):
        subprocess.run([*COMMAND, bids, out, level, *quick, "--quiet"], check=True)

    study = bids_mcm.load(out)
    healthy = study.values("vf")
    reference = study.reference
    options = Options(Query(bids), out)
    fits = [stored_fit(run, options) for run in open_datasets(options).runs]
    changes: dict[str, list[np.ndarray]] = {}
    scans = diseased_copies() if arguments.kind == "copies" else diseased_brains()
    for disease, person, signal, affine in scans:
        voxels = fits[person].scan(Job(Runner())).voxels
        upright = nib.as_closest_canonical(nib.Nifti1Image(np.rint(signal), affine)).dataobj
        voxels = replace(voxels, signal=np.asarray(upright, np.float32)[voxels.mask])
        placed = Transfer.of(fits[person], reference.space, reference.voxels).signal(voxels)
        found = fit_fractions(
            placed, reference.directions, reference.fractions, reference.about.kernel
        )
        change = np.nan_to_num(found.vf[reference.present] - healthy[:, person]) / SIZE
        changes.setdefault(disease, []).append(change)
    np.savez(arguments.folder / "changes.npz", **changes)


if __name__ == "__main__":
    main()
