"""Make version4.tar.xz: what format version 4 added, which is findings and a patient's own tracts.

The study is registered to a made-up template. The patient has a lesion, streamlines, and a
comparison with the study's controls. Run it with commit 31ceb83 installed, from outside this
checkout:

    python make_version4.py version4.tar.xz
"""

import json
import os
import sys
import tarfile
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from bids_mcm.patient import tracking
from make_version1 import RNG, add_run, anonymous, run
from nibabel.affines import apply_affine

from bids_mcm.demo.dataset import write_bundles, write_description
from bids_mcm.demo.head import grid, head, streamlines

# A few dozen streamlines of each tract keep the archive small.
tracking.SEEDS_AT_ONCE, tracking.ENOUGH = 100, 20

PLACE = "--output-spaces Toy --tracts tracts"
LESION = "--lesions clinic/lesion.nii.gz"
TEST = "--contrast group:patient-control --measures vf --bootstrap 0"
COMMANDS = {
    "study": [
        "participant --no-report",
        f"group {PLACE} {TEST} --permutations 199 --no-report",
    ],
    "clinic": [
        f"participant {PLACE} {LESION} --export streamlines --no-report",
        f"group --reference study/out {LESION} {TEST} --single-case --no-report",
    ],
}


def template():
    shape, affine = grid(10.0)
    tissue, folder = head(shape, affine), Path("templateflow/tpl-Toy")
    folder.mkdir(parents=True)
    t1 = ((100 - 30 * tissue.grey - 80 * tissue.fluid) * (tissue.s0 > 0)).astype(np.float32)
    nib.save(nib.Nifti1Image(t1, affine), folder / "tpl-Toy_res-01_T1w.nii.gz")
    mask = nib.Nifti1Image((t1 > 0).astype(np.uint8), affine)
    nib.save(mask, folder / "tpl-Toy_res-01_desc-brain_mask.nii.gz")
    os.environ["TEMPLATEFLOW_HOME"] = str(folder.parent.resolve())
    write_bundles(Path("tracts"), streamlines())


def study():
    """Six controls, and four patients who have lost half of their right association tract."""
    bids = Path("study/bids")
    write_description(bids)
    shape, affine = grid(10.0)
    rows = ["participant_id\tgroup"]
    for number in range(1, 11):
        tissue = head(shape, affine)
        tissue.fractions[...] *= RNG.normal(1, 0.02)
        if number > 6:
            tissue.fractions[: shape[0] // 2, ..., 2] *= 0.5
        add_run(bids, f"sub-{number:02}", tissue, affine)
        rows.append(f"sub-{number:02}\t{'patient' if number > 6 else 'control'}")
    (bids / "participants.tsv").write_text("\n".join(rows) + "\n")


def clinic():
    """One patient with a cavity in the left association tract, who lies off the centre."""
    bids = Path("clinic/bids")
    write_description(bids)
    shape, affine = grid(8.0)
    tissue = head(shape, affine)
    positions = apply_affine(affine, np.moveaxis(np.indices(shape), 0, -1))
    cavity = np.linalg.norm(positions - [-29, 14, 12], axis=-1) < 13
    tissue.fractions[cavity] = tissue.grey[cavity] = 0
    tissue.fluid[cavity] = 1
    tissue.s0[cavity] = tissue.s0.max()
    affine[:3, 3] += 6, 25, -14
    add_run(bids, "sub-99", tissue, affine)
    nib.save(nib.Nifti1Image(cavity.astype(np.uint8), affine), "clinic/lesion.nii.gz")
    (bids / "participants.tsv").write_text("participant_id\tgroup\nsub-99\tpatient\n")


if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory(prefix="study") as folder:
        os.chdir(folder)
        template()
        study()
        clinic()
        for name, commands in COMMANDS.items():
            Path(name, "commands.json").write_text(json.dumps(commands))
            for command in commands:
                run(name, *command.split(), "--nprocs", "1")
        with tarfile.open(archive, "w:xz", preset=9) as tar:
            for name in ("templateflow", "tracts", *COMMANDS):
                tar.add(name, filter=anonymous)
