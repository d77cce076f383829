"""What a reader must know before using a fit, each with what to do about it."""

from collections.abc import Sequence

import numpy as np

from bids_mcm.checks.catalogue import finding
from bids_mcm.core.mixture import Array
from bids_mcm.findings import Finding
from bids_mcm.preprocess.dropouts import FEWEST_VOXELS, list_slices

LOW_SNR = 10
# Whole brains have fascicles in well over this share of their voxels.
LEAST_WHITE_MATTER = 0.1
MOTION_RESIDUAL = 0.07


def fit_findings(white_share: float, snr: float | None) -> list[Finding]:
    findings = []
    if white_share < LEAST_WHITE_MATTER:
        text = f"Only {white_share:.0%} of the voxels look like white matter."
        findings.append(finding("little-white-matter", text))
    if snr is not None and snr < LOW_SNR:
        text = f"In white matter S0 is only {snr:.0f} times the noise, so weak crossings will be missed."
        findings.append(finding("low-snr", text))
    return findings


def motion_findings(residuals: Array, sizes: Array, dropouts: Array, steps: Sequence[str]) -> list[Finding]:
    """A head that moves gains and loses signal in the slices at its ends."""
    findings = []
    judged = residuals[sizes >= FEWEST_VOXELS]
    if len(judged) and np.quantile(np.abs(judged), 0.95) > MOTION_RESIDUAL:
        text = (
            "Whole slices differ from the fit, as they do when the head moves. That makes false fascicles at the "
            "brain's edges."
        )
        remedy = "Registration did not remove it: preprocess with QSIPrep." if "motion" in steps else None
        findings.append(finding("motion", text, remedy))
    if dropouts.any():
        text = (
            f"{dropouts.sum()} slice(s) lost signal, most likely to motion, and can show false fascicles: "
            f"{list_slices(dropouts)}."
        )
        remedy = "They were not left out: consider removing those volumes." if steps else None
        findings.append(finding("dropouts", text, remedy))
    return findings
