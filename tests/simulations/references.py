"""The scans whose fascicles are known, and the score of a fit against them."""

from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcm.demo.tissue import protocol, with_noise
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.fitting.selection.answer import padded
from bids_mcm.fitting.selection.pairing import assign, squared_cosines
from tests.simulations.fans import crossing_fans, fans

MATCH_DEGREES = 20
KNOWN = {
    "FiberCup": ("fibercup", (650, 1500, 2000)),
    "ISBI 2013": ("isbi2013", (1000, 3000)),
    "ISBI 2012": ("isbi2012", (1500, 3000)),
}
# The scan, its mask and its reference.
HEADS = {
    "prisma30": ("prisma30/sub-01/dwi/sub-01_dwi", "prisma", "prisma30"),
    "rescans run 1": ("rescans/sub-01/dwi/sub-01_run-1_dwi", "rescans", "rescans"),
    "rescans80": ("rescans80/sub-01/dwi/sub-01_dwi", "rescans", "rescans"),
}
# Simulations that took no part in choosing constants: the scheme, SNR, the axons' share, and that
# of free water.
UNTUNED = {
    "Crossing fans, eight shells": (
        protocol(dict.fromkeys(range(750, 6001, 750), 30), 12),
        25,
        (0.4, 0.7),
        0.1,
    ),
    "Crossing fans, 64 at b = 1500": (protocol({1500: 64}, 4), 25, (0.4, 0.7), 0.1),
    "Crossing fans, as in a newborn": (
        protocol({400: 32, 1000: 44, 2600: 64}, 10),
        40,
        (0.1, 0.25),
        0.3,
    ),
}


@dataclass(frozen=True)
class Reference:
    """`peaks` is (x, y, z, 3 · slots) in the axes of the scheme, and zero where nothing
    is known.
    """

    name: str
    volumes: np.ndarray
    scheme: Scheme
    mask: np.ndarray
    peaks: np.ndarray

    def tally(self, found: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Matches, fascicles found and fascicles wanted in each known voxel.

        Pairs are one to one.
        """
        known = self.peaks.any(axis=-1)
        ours, theirs = (
            np.nan_to_num(each[known]).reshape(known.sum(), -1, 3) for each in (found, self.peaks)
        )
        slots = max(ours.shape[1], theirs.shape[1])
        ours, theirs = (
            padded(each / (np.linalg.norm(each, axis=-1, keepdims=True) + 1e-30), slots)
            for each in (ours, theirs)
        )
        close = (squared_cosines(ours, theirs) > np.cos(np.radians(MATCH_DEGREES)) ** 2).astype(int)
        matches = np.take_along_axis(close, assign(close)[..., None], axis=2).sum(axis=(1, 2))
        return matches, ours.any(axis=-1).sum(axis=1), theirs.any(axis=-1).sum(axis=1)

    def f1(self, found: np.ndarray) -> float:
        matches, ours, theirs = self.tally(found)
        return 2 * matches.sum() / (ours.sum() + theirs.sum())

    def solved(self, found: np.ndarray, count: int) -> float:
        """The share of voxels with this many fascicles in which all are matched, and no other is
        found.
        """
        matches, ours, theirs = self.tally(found)
        return (
            np.mean(((matches == count) & (ours == count))[theirs == count])
            if count in theirs
            else np.nan
        )


def read_scan(stem: Path) -> tuple[np.ndarray, Scheme]:
    """With the gradients in world axes.

    FSL's bvecs have x flipped if the image's determinant is positive.
    """
    image = nib.load(f"{stem}.nii.gz")
    rotation = image.affine[:3, :3] / np.linalg.norm(image.affine[:3, :3], axis=0)
    rotation[:, 0] *= -np.sign(np.linalg.det(rotation))
    scheme = Scheme(np.loadtxt(f"{stem}.bval"), rotation @ np.loadtxt(f"{stem}.bvec"))
    return image.get_fdata(dtype=np.float32), scheme


def reference_image(data: Path, name: str) -> np.ndarray:
    return np.nan_to_num(
        nib.load(data / "reference" / f"{name}.nii.gz").get_fdata(dtype=np.float32)
    )


def references(data: Path) -> Iterator[Reference]:
    """The sets that were in view when the default's constants were chosen."""
    for name, (subject, shells) in KNOWN.items():
        mask, peaks = (
            reference_image(data, f"known/{subject}_{kind}") for kind in ("mask", "peaks")
        )
        for b in shells:
            scan = read_scan(data / f"known/sub-{subject}/dwi/sub-{subject}_acq-b{b}_dwi")
            yield Reference(f"{name}, b = {b}", *scan, mask > 0, peaks)
    for name, (stem, mask, peaks) in HEADS.items():
        inside = reference_image(data, f"{mask}/mask") > 0
        yield Reference(
            name, *read_scan(data / stem), inside, reference_image(data, f"{peaks}/peaks")
        )
    rng = np.random.default_rng(0)
    shape = (20, 20, 6)
    rich = protocol({1000: 90, 2000: 90, 3000: 90}, 18)
    for name, scheme in {
        "Fans, 288 volumes": rich,
        "Fans, 30 directions": protocol({1000: 30}),
    }.items():
        clean, axes = (each.reshape(*shape, -1) for each in fans(np.prod(shape), scheme, rng))
        yield Reference(
            name, with_noise(1000 * clean, 1000 / 30, rng), scheme, np.ones(shape, bool), axes
        )


def untuned_references() -> Iterator[Reference]:
    rng = np.random.default_rng(1)
    for name, (scheme, snr, intra, water) in UNTUNED.items():
        clean, peaks = crossing_fans(20, scheme, rng, intra, water)
        yield Reference(
            name, with_noise(1000 * clean, 1000 / snr, rng), scheme, peaks.any(axis=-1), peaks
        )
