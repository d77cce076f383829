"""Accuracy on reference scans and on simulations: python -m benchmarks.accuracy

MRtrix3 is run too if it is installed, which takes most of the time.
"""

import logging
import shutil
from collections.abc import Iterable
from pathlib import Path

import numpy as np

import bids_mcm
from benchmarks.common import data_folder, header, load, read_scan, row, true_counts
from benchmarks.mrtrix import deconvolved
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from tests.simulations.planting import in_real_scan, in_simulation
from tests.simulations.references import Reference, reference_image, references, untuned_references

PHANTOMS = (
    "clinical30stick",
    "clinical30zeppelin",
    "clinical30brain",
    "twoshell105brain",
    "hcp288stick",
)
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
    weights = []
    right = []
    for name in PHANTOMS:
        volumes, scheme = load(data / "phantoms" / name)
        true = true_counts(name)
        fits = [bids_mcm.fit(volumes, scheme, selection=selection) for selection in SELECTIONS]
        order = rng.permutation(true.size)
        shuffled = bids_mcm.fit(
            volumes.reshape(true.size, -1)[order].reshape(volumes.shape), scheme
        )
        row(
            name,
            [
                *(np.mean(fit.count == true) for fit in fits),
                np.mean(shuffled.count.ravel() == true.ravel()[order]),
            ],
        )
        if name.startswith("clinical"):
            weights.append([fit.weights.ravel() for fit in fits[:2]])
            right.append((true[..., None] == np.arange(4)).ravel())
    header("Weight, ± 0.025", "True under auto", "True under average")
    for level in (0.6, 0.8, 0.95):
        row(
            str(level),
            [np.concatenate(right)[np.abs(w - level) < 0.025].mean() for w in np.hstack(weights)],
            2,
        )


def known_fascicles(sets: Iterable[Reference], title: str) -> None:
    """F1, where a fascicle within 20° of its reference is a match. rescans80's reference is
    MRtrix's own result.
    """
    header(title, "F1", "MRtrix3", "Three-way voxels solved")
    for each in sets:
        ours = bids_mcm.fit(each.volumes, each.scheme, each.mask).directions
        theirs = np.nan
        if shutil.which("dwi2fod") and each.name != "rescans80":
            theirs = max(
                map(
                    each.f1,
                    deconvolved(each.volumes, each.scheme, each.mask, each.peaks.any(axis=-1)),
                )
            )
        row(each.name, [each.f1(ours), theirs, each.solved(ours, 3)])


def regions(data: Path) -> None:
    mask, labels, water = (
        reference_image(data, name)
        for name in ("prisma/mask", "prisma/regions", "known/water_mask")
    )
    header("Real scan", *SELECTIONS)
    counts = [
        bids_mcm.fit(*load(data / "prisma"), mask, selection=selection).count
        for selection in SELECTIONS
    ]
    wanted = {
        "callosum has one": [1],
        "fluid has none": [0],
        "mid-FA white matter has two or more": [2, 3],
        "grey matter has at most one": [0, 1],
    }
    for region, (label, allowed) in enumerate(wanted.items(), 1):
        row(
            f"prisma: {label}",
            [np.isin(count[labels == region], allowed).mean() for count in counts],
        )
    scan = read_scan(data / "known/sub-water/dwi/sub-water_dwi")
    row(
        "water has none",
        [
            np.mean(bids_mcm.fit(*scan, water, selection=s).count[water > 0] == 0)
            for s in SELECTIONS
        ],
    )


def detection_limits(data: Path, rng: np.random.Generator) -> None:
    header(
        "Planted at the limit",
        *(f"{n} fascicle: {what}" for n in ("1st", "2nd", "3rd") for what in ("limit", "found")),
    )
    for label, scheme in PROTOCOLS.items():
        row(f"{label}, SNR 30", np.ravel(in_simulation(scheme, 30, rng)), 2)
    row(
        "rescans80",
        np.ravel(
            in_real_scan(*load(data / "rescans80"), reference_image(data, "rescans/mask") > 0)
        ),
        2,
    )


def noise_levels(rng: np.random.Generator) -> None:
    header("Simulated, 30 directions", *SELECTIONS)
    truth = phantom((30, 30), rng, grey=True)
    scheme = PROTOCOLS["30 at b = 1000"]
    clean = signal(truth, scheme, rng.normal(1.7, 0.15, truth.s0.shape), radial=0.5)
    for label, snr in {
        "15": 15,
        "30": 30,
        "50": 50,
        "20 to 60 across the image": np.linspace(20, 60, 30),
    }.items():
        volumes = with_noise(clean, 1000 / snr, rng)
        row(
            f"SNR {label}",
            [
                np.mean(bids_mcm.fit(volumes, scheme, selection=s).count == truth.count)
                for s in SELECTIONS
            ],
        )


def smallest_angles(rng: np.random.Generator) -> None:
    """The smallest angle from which on four in five crossings are found, at the least and the most
    tolerance.
    """
    header("Protocol", "ε = 0.001", "ε = 0.008", "ε = 0.015")
    angles = np.arange(20, 75, 5)
    truth = phantom((15, 15), rng, [(1, 0)] * 2 + [(2, angle) for angle in angles])
    for label, scheme in PROTOCOLS.items():
        volumes = with_noise(signal(truth, scheme, radial=0.5), 1000 / 30, rng)
        found = [
            (bids_mcm.fit(volumes, scheme, misfit_tolerance=e).count[2:] == 2).mean(axis=(1, 2))
            for e in (0.001, 0.008, 0.015)
        ]
        row(label, [angles[share < 0.8].max(initial=15) + 5 for share in found], 0)


def main() -> None:
    logging.disable(logging.WARNING)
    data = data_folder()
    rng = np.random.default_rng(0)
    known_fascicles(references(data), "In view when constants were chosen")
    known_fascicles(untuned_references(), "Only reported")
    regions(data)
    detection_limits(data, rng)
    reference_phantoms(data, rng)
    noise_levels(rng)
    smallest_angles(rng)


if __name__ == "__main__":
    main()
