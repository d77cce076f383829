"""What a reader must know before using a fit, each with what to do about it."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from bids_mcm.core.mixture import Array
from bids_mcm.preprocess.dropouts import FEWEST_VOXELS

CHECK, STOP = 1, 2
LOW_SNR = 10
# Whole brains have fascicles in well over this share of their voxels.
LEAST_WHITE_MATTER = 0.1
MOTION_RESIDUAL = 0.07
MOST_LISTED = 12


@dataclass(frozen=True)
class Finding:
    level: int
    text: str


def fit_findings(sidecar: Mapping[str, Any], white_share: float, snr: float | None) -> list[Finding]:
    mirrored = sidecar["Input"]["GradientCheck"]["BetterWith"]
    findings = [Finding(STOP if mirrored and mirrored in text else CHECK, text) for text in sidecar["Warnings"]]
    if white_share < LEAST_WHITE_MATTER:
        text = f"Only {white_share:.0%} of the voxels look like white matter. Check the mask and the b-values."
        findings.append(Finding(CHECK, text))
    if snr is not None and snr < LOW_SNR:
        text = (
            f"In white matter S0 is only {snr:.0f} times the noise, so weak crossings will be missed. "
            "Compare counts only with scans of like quality."
        )
        findings.append(Finding(CHECK, text))
    return findings


def motion_findings(residuals: Array, sizes: Array, dropouts: Array, steps: Sequence[str]) -> list[Finding]:
    """A head that moves gains and loses signal in the slices at its ends."""
    findings = []
    judged = residuals[sizes >= FEWEST_VOXELS]
    if len(judged) and np.quantile(np.abs(judged), 0.95) > MOTION_RESIDUAL:
        text = (
            "Whole slices differ from the fit, as they do when the head moves. That makes false fascicles at the "
            "brain's edges. "
        ) + (
            "Registration did not remove it: preprocess with QSIPrep."
            if "motion" in steps
            else "Fit with --preprocess motion, or preprocess with QSIPrep."
        )
        findings.append(Finding(CHECK, text))
    if dropouts.any():
        text = (
            f"{dropouts.sum()} slice(s) lost signal, most likely to motion, and can show false fascicles: "
            f"{list_slices(dropouts)}. "
        ) + (
            "They were not left out: consider removing those volumes."
            if steps
            else "Fit with --preprocess motion, which leaves them out."
        )
        findings.append(Finding(CHECK, text))
    return findings


def list_slices(marked: Array) -> str:
    volumes = np.flatnonzero(marked.any(axis=0))
    listed = [f"volume {v}, slice {' '.join(map(str, np.flatnonzero(marked[:, v])))}" for v in volumes[:MOST_LISTED]]
    return "; ".join(listed) + f"; and {len(volumes) - MOST_LISTED} more volumes" * (len(volumes) > MOST_LISTED)
