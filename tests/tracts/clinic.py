"""A head with a cavity in its left association tract."""

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.demo.dataset import write_bundles
from bids_mcm.demo.head import head, streamlines
from tests.datasets import save
from tests.spatial.test_spaces import write_template
from tests.studies import SHORT_SCHEME, motion, scan, upright_grid

SHAPE, AFFINE = upright_grid(4.0)
IN_SCANNER = motion(shift=(6, 25, -14)) @ AFFINE
TRACT = "AssociationTractL"
POSITIONS = apply_affine(AFFINE, np.moveaxis(np.indices(SHAPE), 0, -1))
CAVITY = np.linalg.norm(POSITIONS - [-29, 14, 12], axis=-1) < 13
OPTIONS = ("--output-spaces", "Toy", "--tracts")


def prepare(root):
    tissue = head(SHAPE, AFFINE)
    t1 = (100 - 30 * tissue.grey - 80 * tissue.fluid) * (tissue.s0 > 0)
    write_template(root / "templates", "Toy", t1.astype(np.float32), AFFINE)
    write_bundles(root / "tracts", streamlines())


def add_patient(root, label):
    tissue = head(SHAPE, AFFINE)
    if label != "healthy":
        tissue.fractions[CAVITY] = tissue.grey[CAVITY] = 0
        tissue.fluid[CAVITY] = 1
        tissue.s0[CAVITY] = tissue.s0.max()
    scan(root / "bids", f"sub-{label}", tissue, IN_SCANNER, SHORT_SCHEME)
    affine = {"masked": IN_SCANNER, "template": AFFINE}.get(label)
    if affine is not None:
        save(root / f"lesions/{label}.nii.gz", CAVITY, affine)
