"""Accuracy on reference scans and on simulations: python -m benchmarks.accuracy"""

import logging
from pathlib import Path

import nibabel as nib
import numpy as np

import bids_mcm
from benchmarks.common import data_folder, header, load, row, true_counts
from bids_mcm.demo.phantom import angular_errors, phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise

PHANTOMS = ("clinical30stick", "clinical30zeppelin", "clinical30brain", "twoshell105brain", "hcp288stick")
PROTOCOLS = {
    "30 at b = 1000": protocol({1000: 30}),
    "64 at b = 1000": protocol({1000: 64}, 4),
    "64 at b = 2000": protocol({2000: 64}, 4),
    "30 at 1000, 60 at 2000": protocol({1000: 30, 2000: 60}, 6),
    "90 each at 1000, 2000, 3000": protocol({1000: 90, 2000: 90, 3000: 90}, 18),
}
SELECTIONS = ("auto", "average", "aicc")


def reference_phantoms(data: Path, rng: np.random.Generator) -> None:
    header("Phantom", *SELECTIONS, "auto, shuffled")
    weights, right = [], []
    for name in PHANTOMS:
        volumes, scheme = load(data / "phantoms" / name)
        true = true_counts(name)
        fits = [bids_mcm.fit(volumes, scheme, selection=selection) for selection in SELECTIONS]
        order = rng.permutation(true.size)
        shuffled = bids_mcm.fit(volumes.reshape(true.size, -1)[order].reshape(volumes.shape), scheme)
        row(
            name,
            [*(np.mean(fit.count == true) for fit in fits), np.mean(shuffled.count.ravel() == true.ravel()[order])],
        )
        if name.startswith("clinical"):
            weights.append([fit.weights.ravel() for fit in fits[:2]])
            right.append((true[..., None] == np.arange(4)).ravel())
    header("Weight, ± 0.025", "True under auto", "True under average")
    for level in (0.6, 0.8, 0.95):
        row(str(level), [np.concatenate(right)[np.abs(w - level) < 0.025].mean() for w in np.hstack(weights)], 2)


def real_scans(data: Path) -> None:
    mask, regions, reference = (
        nib.load(data / "reference" / f"{name}.nii.gz").get_fdata()
        for name in ("prisma/mask", "prisma/regions", "prisma30/peaks")
    )
    header("Real scan", *SELECTIONS)
    counts = [bids_mcm.fit(*load(data / "prisma"), mask, selection=selection).count for selection in SELECTIONS]
    wanted = {
        "callosum has one": [1],
        "fluid has none": [0],
        "mid-FA white matter has two or more": [2, 3],
        "grey matter has at most one": [0, 1],
    }
    for region, (label, allowed) in enumerate(wanted.items(), 1):
        row(f"prisma: {label}", [np.isin(count[regions == region], allowed).mean() for count in counts])
    scored = np.nan_to_num(reference).any(axis=-1)
    theirs = np.nan_to_num(reference[scored]).reshape(-1, 3, 3)
    theirs /= np.maximum(np.linalg.norm(theirs, axis=-1, keepdims=True), 1e-12)
    scores = []
    for selection in SELECTIONS:
        ours = bids_mcm.fit(*load(data / "prisma30"), mask, selection=selection).directions[scored]
        scores.append(
            2 * (angular_errors(ours, theirs) < 20).sum() / (ours.any(axis=-1).sum() + theirs.any(axis=-1).sum())
        )
    row("prisma30: F1 against the richer scan", scores)


def noise_levels(rng: np.random.Generator) -> None:
    header("Simulated, 30 directions", *SELECTIONS)
    truth, scheme = phantom((30, 30), rng, grey=True), PROTOCOLS["30 at b = 1000"]
    clean = signal(truth, scheme, rng.normal(1.7, 0.15, truth.s0.shape), radial=0.5)
    for label, snr in {"15": 15, "30": 30, "50": 50, "20 to 60 across the image": np.linspace(20, 60, 30)}.items():
        volumes = with_noise(clean, 1000 / snr, rng)
        row(
            f"SNR {label}",
            [np.mean(bids_mcm.fit(volumes, scheme, selection=s).count == truth.count) for s in SELECTIONS],
        )


def smallest_angles(rng: np.random.Generator) -> None:
    """The smallest angle from which on four in five crossings are found, at the least and the most tolerance."""
    header("Protocol", "ε = 0.002", "ε = 0.008", "ε = 0.015")
    angles = np.arange(20, 75, 5)
    truth = phantom((15, 15), rng, [(1, 0)] * 2 + [(2, angle) for angle in angles])
    for label, scheme in PROTOCOLS.items():
        volumes = with_noise(signal(truth, scheme, radial=0.5), 1000 / 30, rng)
        found = [
            (bids_mcm.fit(volumes, scheme, misfit_tolerance=e).count[2:] == 2).mean(axis=(1, 2))
            for e in (0.002, 0.008, 0.015)
        ]
        row(label, [angles[share < 0.8].max(initial=15) + 5 for share in found], 0)


def main() -> None:
    logging.disable(logging.WARNING)
    data, rng = data_folder(), np.random.default_rng(0)
    reference_phantoms(data, rng)
    real_scans(data)
    noise_levels(rng)
    smallest_angles(rng)


if __name__ == "__main__":
    main()
