"""Simulate a small study, analyse it at both levels, and compare the results with the truth."""

import argparse
import sys
from dataclasses import replace
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy.ndimage import gaussian_filter

from bids_mcm.cli import main as bids_mcm
from bids_mcm.demo.dataset import write_bundles, write_description, write_run
from bids_mcm.demo.head import WHITE_MATTER_S0, grid, head, streamlines
from bids_mcm.demo.phantom import angular_errors
from bids_mcm.demo.tissue import SimulatedTissue, protocol, signal, with_noise
from bids_mcm.fitting.acquisition.scheme import Scheme
from bids_mcm.pipeline.store.names import Names, StatNames
from bids_mcm.tracts.names import spelled_out
from bids_mcm.utils.arrays import Array

SNR, REPEATS = 30, 3
GROUPS = ("control", "patient")
PER_GROUP = 8
# Patients lose this share of the left front-to-back bundle, within a ball about the place where two
# others cross it.
LOSS = 0.3
BUNDLE = 2
CENTRE = np.array([-30.0, 0, 12])
RADIUS = 18.0
CAVITY_RADIUS = 12.0
VISITORS, YEARLY_LOSS = 5, 0.15  # in each group of the study with visits
TRACT = "AssociationTractL"
SHAPE, AFFINE = grid()
DISTANCE = np.linalg.norm(
    apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1)) - CENTRE, axis=-1
)


def simulate(root: Path) -> SimulatedTissue:
    """Write a BIDS dataset of patients and controls on one grid.

    It returns the true tissue of sub-01, who is scanned several times.
    """
    scheme = protocol({1000: 30})
    rng = np.random.default_rng(0)
    write_description(root)
    rows = ["participant_id\tgroup\tage"]
    truths = []
    for number, group in enumerate(GROUPS * PER_GROUP, 1):
        label = f"sub-{number:02}"
        truths.append(with_loss(person(rng), LOSS if group == "patient" else 0))
        diffusivity = rng.normal(1.7, 0.04)
        for run in range(1, 1 + (REPEATS if number == 1 else 1)):
            write_run(
                root,
                f"{label}_run-{run}",
                scanned(truths[-1], scheme, diffusivity, rng),
                AFFINE,
                scheme,
            )
        rows.append(f"{label}\t{group}\t{rng.integers(20, 71)}")
    (root / "participants.tsv").write_text("\n".join(rows) + "\n")
    return truths[0]


def simulate_visits(root: Path) -> None:
    """Write a BIDS dataset with three visits about a year apart, of which sub-01 misses one.

    Patients lose more of one bundle with each year.
    """
    scheme = protocol({1000: 30})
    rng = np.random.default_rng(1)
    write_description(root)
    labels = {f"sub-{number:02}": group for number, group in enumerate(GROUPS * VISITORS, 1)}
    for label, group in labels.items():
        healthy = person(rng)
        diffusivity = rng.normal(1.7, 0.04)
        rows = ["session_id\tyears"]
        for visit in (0, 2) if label == "sub-01" else (0, 1, 2):
            years = round(visit * rng.uniform(0.9, 1.1), 2)
            tissue = with_loss(healthy, YEARLY_LOSS * years if group == "patient" else 0)
            write_run(
                root,
                f"{label}_ses-{visit}",
                scanned(tissue, scheme, diffusivity, rng),
                AFFINE,
                scheme,
            )
            rows.append(f"ses-{visit}\t{years}")
        (root / label / f"{label}_sessions.tsv").write_text("\n".join(rows) + "\n")
    rows = ["participant_id\tgroup", *map("\t".join, labels.items())]
    (root / "participants.tsv").write_text("\n".join(rows) + "\n")


def simulate_patient(root: Path) -> None:
    """Write a dataset of one patient with a cavity in the left front-to-back bundle.

    The cavity's mask is written beside the dataset.
    """
    rng = np.random.default_rng(2)
    tissue = person(rng)
    cavity = DISTANCE < CAVITY_RADIUS
    tissue.fractions[cavity] = 0
    tissue.grey[cavity] = 0
    tissue.fluid[cavity] = 1
    tissue.s0[cavity] = tissue.s0.max()
    scheme = protocol({1000: 30})
    write_description(root)
    write_run(root, "sub-99", scanned(tissue, scheme, 1.7, rng), AFFINE, scheme)
    (root / "participants.tsv").write_text("participant_id\tgroup\nsub-99\tpatient\n")
    nib.save(nib.Nifti1Image(cavity.astype(np.uint8), AFFINE), root.with_name("lesion.nii.gz"))


def scanned(
    tissue: SimulatedTissue, scheme: Scheme, diffusivity: float, rng: np.random.Generator
) -> Array:
    """Simulate a scan (X, Y, Z, N) of int16 with Rician noise. `diffusivity` is in µm²/ms."""
    clean = signal(tissue, scheme, diffusivity, radial=0.5)
    return with_noise(clean, WHITE_MATTER_S0 / SNR, rng).round().astype(np.int16)


def person(rng: np.random.Generator) -> SimulatedTissue:
    """Simulate one person's head, with a random bundle width and smooth variation in
    fibre density.
    """
    tissue = head(SHAPE, AFFINE, 15 + rng.uniform(-1, 1))
    variety = gaussian_filter(rng.normal(size=tissue.fractions.shape), (3, 3, 3, 0))
    return replace(tissue, fractions=tissue.fractions * (1 + 0.05 * variety / variety.std()))


def with_loss(tissue: SimulatedTissue, loss: float) -> SimulatedTissue:
    """Remove the share `loss` of one bundle's fraction, within RADIUS mm of CENTRE."""
    fractions = tissue.fractions.copy()
    fractions[DISTANCE < RADIUS, BUNDLE] *= 1 - loss
    return replace(tissue, fractions=fractions)


def compare_study(out: Path) -> None:
    """Print the share of fascicles that test as significant, in the simulated loss and
    elsewhere.
    """
    truth = head(SHAPE, AFFINE)
    names = _cohort_names(out)
    peaks = nib.load(names.map("peaks")).get_fdata().reshape(*SHAPE, -1, 3)
    significant = nib.load(names.statmap("vfPatientVsControl", "pfwe")).get_fdata() <= 0.05
    along = (
        np.abs(truth.directions @ peaks.mT)
        > np.cos(np.radians(30)) * np.linalg.norm(peaks, axis=-1)[..., None, :]
    )
    found = (along & significant[..., None, :]).any(axis=-1)
    present = truth.fractions > 0
    inside = (DISTANCE < RADIUS)[..., None]
    far = (DISTANCE > RADIUS + 10)[..., None]
    lost = np.arange(3) == BUNDLE
    print(
        f"\nPatients lost {LOSS:.0%} of one bundle in a crossing. At a family-wise p ≤ 0.05, "
        "significant are:"
    )
    places = {
        "of that bundle there": inside & lost,
        "that cross it": inside & ~lost,
        "far away": far,
    }
    for name, where in places.items():
        print(
            f"  {found[where & present].mean():6.1%} of the {np.sum(where & present):,} fascicles "
            f"{name}"
        )


def compare_tracts(out: Path) -> None:
    """Print the simulated loss of fibres, and the findings that the group level made in tracts."""
    print(f"\nPlanted: {-100 * LOSS:+.0f}% in the middle of the {spelled_out(TRACT)}. Found:")
    findings = pd.read_csv(_cohort_names(out).table("findings", "vfPatientVsControl"), sep="\t")
    for row in findings.itertuples():
        print(
            f"  {row.measured:+.0f}% ({row.measured_low:+.0f} to {row.measured_high:+.0f}%) in the "
            f"{spelled_out(str(row.tract))}, {row.where}: family-wise p = {row.pfwe:.3f}, "
            f"{row.explanation}; its own fibres {row.percent:+.0f}%"
        )


def _cohort_names(out: Path) -> StatNames:
    """Return the object that names the group-level files of the demo's output folder."""
    return StatNames(out, out / "group", "space-aligned_model-ballstick", "auto")


def compare_scan(truth: SimulatedTissue, out: Path) -> None:
    """Print how often sub-01's fascicles were counted rightly, and their median angular error."""
    peaks = nib.load(
        Names(out, {"sub": "01", "run": "1"}, "ballstick", "auto").map("peaks")
    ).get_fdata()
    peaks = peaks.reshape(*truth.count.shape, -1, 3)
    length = np.linalg.norm(peaks, axis=-1, keepdims=True)
    count = (length[..., 0] > 0).sum(axis=-1)
    errors = angular_errors(peaks / np.maximum(length, 1e-9), truth.directions)
    print("\nsub-01 against its truth:\n  true fascicles  voxels  right count  median error")
    for true in range(4):
        here = (truth.count == true) & (truth.s0 > 0)
        angle = f"{np.nanmedian(errors[here]):.1f}°" if true else "-"
        print(f"  {true:14d}  {here.sum():6d}  {np.mean(count[here] == true):11.1%}  {angle:>12}")


def main(argv: list[str] | None = None) -> int:
    """Simulate the dataset, analyse it unless told not to, and return the exit code."""
    parser = argparse.ArgumentParser(prog="python -m bids_mcm.demo", description=__doc__)
    parser.add_argument(
        "folder", metavar="DIR", type=Path, help="gets the folders bids, tracts and out"
    )
    parser.add_argument(
        "--data-only", action="store_true", help="write the dataset, and do not analyse it"
    )
    parser.add_argument(
        "--visits", action="store_true", help="write a dataset with visits, and do not analyse it"
    )
    parser.add_argument(
        "--patient",
        action="store_true",
        help="write one patient with a lesion, and do not analyse it",
    )
    arguments = parser.parse_args(argv)
    folder = arguments.folder
    write_bundles(folder / "tracts", streamlines())
    if arguments.visits:
        simulate_visits(folder / "bids")
    elif arguments.patient:
        simulate_patient(folder / "bids")
    else:
        truth = simulate(folder / "bids")
    if arguments.data_only or arguments.visits or arguments.patient:
        print(f"The simulated dataset is in {folder / 'bids'}")
        return 0
    common = [str(folder / "bids"), str(folder / "out"), "--skip-bids-validation"]
    test = [
        "--contrast",
        "group:patient-control",
        "--covariates",
        "global",
        "--tracts",
        str(folder / "tracts"),
    ]
    for level in (["participant"], ["group", "--aligned", *test]):
        if code := bids_mcm(common[:2] + level + common[2:]):
            return code
    compare_scan(truth, folder / "out")
    compare_study(folder / "out")
    print(f"\nOpen {folder / 'out/sub-01.html'} and {folder / 'out/group.html'}.")
    compare_tracts(folder / "out")
    return 0


if __name__ == "__main__":
    sys.exit(main())
