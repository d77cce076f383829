"""Simulated studies, and the group level's outputs read with nibabel and csv alone."""

import csv
import json
import zlib

import numpy as np
from scipy.spatial.transform import Rotation

from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise
from tests.datasets import add_run
from tests.support import only, run, upright

SCHEME, SHORT_SCHEME, SNR = protocol({1000: 64}), protocol({1000: 30}), 30
# Voxels with 0, 1, 2, 2, 2 and 3 fascicles along the first axis, on an upright grid.
SMALL = phantom((5, 4), np.random.default_rng(1))
AFFINE = np.array([[2.0, 0, 0, -3], [0, 2.5, 0, 7], [0, 0, 3, -11], [0, 0, 0, 1]])


def scan(bids, source, tissue=SMALL, affine=AFFINE, scheme=SCHEME, snr=SNR, seed=0, **metadata):
    """Each source has noise of its own."""
    rng = np.random.default_rng([seed, zlib.crc32(source.encode())])
    data = with_noise(signal(tissue, scheme, radial=0.3), 1000 / snr, rng)
    return add_run(bids, source, data, scheme, affine, **metadata)


def fit(bids, out, *options):
    assert run(bids, out, *options) == 0


def group(bids, out, *options):
    return run(bids, out, "--permutations", 199, *options, level="group")


def upright_grid(voxel_mm):
    shape, affine = grid(voxel_mm)
    return shape, np.diag([-1, 1, 1, 1]) @ affine


def motion(degrees=(0, 0, 0), shift=(0, 0, 0), scale=1.0):
    matrix = np.eye(4)
    matrix[:3, :3], matrix[:3, 3] = (
        Rotation.from_rotvec(degrees, degrees=True).as_matrix() * scale,
        shift,
    )
    return matrix


def moved_head(shape, affine, matrix):
    """The head with its point p at `matrix` p, and its fascicles turned along."""
    tissue = head(shape, np.linalg.inv(matrix) @ affine)
    turned = tissue.directions @ matrix[:3, :3].T
    tissue.directions[:] = turned / np.maximum(np.linalg.norm(turned, axis=-1, keepdims=True), 1e-9)
    return tissue


def statmap(folder, contrast, statistic):
    return upright(only(folder, f"*_contrast-{contrast}_stat-{statistic}_statmap.nii.gz"))


def was_tested(folder, contrast="w3"):
    return np.any([statmap(folder, contrast, name) != 0 for name in ("effect", "z")], axis=0)


def significant(folder, contrast):
    return upright(only(folder, f"*_contrast-{contrast}_desc-fdr_mask.nii.gz")) > 0


def about(folder, contrast="w3"):
    return json.loads(only(folder, f"*_contrast-{contrast}_stat-effect_statmap.json").read_text())


def table(folder, pattern):
    with only(folder, pattern).open() as file:
        return list(csv.DictReader(file, delimiter="\t"))


def write_participants(bids, labels, **columns):
    rows = [
        ("participant_id", *columns),
        *zip([f"sub-{label}" for label in labels], *columns.values(), strict=True),
    ]
    (bids / "participants.tsv").write_text("".join("\t".join(map(str, row)) + "\n" for row in rows))


def rates(found, true):
    """The false discovery proportion, and the power."""
    return (found & ~true).sum() / max(found.sum(), 1), found[true].mean()
