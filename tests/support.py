"""Run the command, and read what it wrote with nibabel alone."""

import json

import nibabel as nib
import numpy as np

from bids_mcm.cli import main


def run(bids, out, *options, level="participant", report=False):
    """The exit code of the command, run in this process.

    It takes one core unless `options` say otherwise, as other tests run on the second.
    """
    options = ("--nprocs", 1, *options)
    options += () if report else ("--no-report",)
    return main([str(bids), str(out), level, "--skip-bids-validation", *map(str, options)])


def only(folder, pattern):
    (path,) = folder.rglob(pattern)
    return path


def upright(path):
    return nib.as_closest_canonical(nib.load(path)).get_fdata()


def read_map(out, name, source="sub-01"):
    """A parameter map with its voxels in RAS order."""
    return upright(only(out, f"{source}_model-*_param-{name}_*dwimap.nii.gz"))


def read_sidecar(out, name="count", source="sub-01"):
    return json.loads(only(out, f"{source}_model-*_param-{name}_*dwimap.json").read_text())


def unit_peaks(peaks):
    """(..., 3L) peaks as (..., L, 3) unit vectors, zero in unused slots."""
    vectors = peaks.reshape(*peaks.shape[:-1], -1, 3)
    return vectors / np.maximum(np.linalg.norm(vectors, axis=-1, keepdims=True), 1e-12)
