"""Make version1.tar.xz: a simulated study with every kind of output, as format version 1 stores it.

Run it with commit 569baa1 installed, from outside this checkout:

    python make_version1.py version1.tar.xz
"""

import os
import sys
import tarfile
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np

from bids_mcm.cli import main
from bids_mcm.demo.dataset import write_description, write_run
from bids_mcm.demo.head import grid, head
from bids_mcm.demo.phantom import phantom
from bids_mcm.demo.tissue import protocol, signal, with_noise

SCHEME, RNG = protocol({1000: 20}), np.random.default_rng(0)


def add_run(bids, source, tissue, affine, scheme=SCHEME):
    data = (
        with_noise(signal(tissue, scheme, radial=0.3), 1000 / 30, RNG) * (tissue.s0 > 0)[..., None]
    )
    write_run(bids, source, data.round().astype(np.int16), affine, scheme)


def run(study, level, *options):
    assert main([f"{study}/bids", f"{study}/out", level, "--skip-bids-validation", *options]) == 0


def cohort():
    """Six people on one small grid. The first was scanned twice."""
    bids, tissue = Path("cohort/bids"), phantom((3, 3), RNG)
    write_description(bids)
    for source in ("sub-01_run-1", "sub-01_run-2", *(f"sub-0{number}" for number in range(2, 7))):
        add_run(bids, source, tissue, np.diag([-2.0, 2, 2, 1]))
    rows = "".join(
        f"sub-0{number}\t{'ab'[number % 2]}\t{20 + number**2}\n" for number in range(1, 7)
    )
    (bids / "participants.tsv").write_text("participant_id\tgroup\tage\n" + rows)
    run("cohort", "participant", "--no-report")
    exports = ("--export", "bedpostx", "fixels", "anima", "averaged")
    run("cohort", "participant", "--participant-label", "02", "--bootstrap", "5", *exports)
    run("cohort", "group", "--aligned", "--contrast", "group:a-b", "--no-report")


def ranking():
    """Two people with three shells."""
    tissue, affine = phantom((3, 3), RNG), np.diag([-2.0, 2, 2, 1])
    write_description(Path("ranking/bids"))
    for source in ("sub-01", "sub-02"):
        add_run(
            Path("ranking/bids"), source, tissue, affine, protocol({700: 20, 1500: 20, 2500: 20})
        )
    nib.save(nib.Nifti1Image((tissue.count == 1).astype(np.uint8), affine), "ranking/roi.nii.gz")
    options = (
        "--rank-models",
        "--roi",
        "ranking/roi.nii.gz",
        "--rank-starts",
        "8",
        "--rank-angle",
        "90",
    )
    for level in ("participant", "group"):
        run("ranking", level, *options, "--no-report")


def whole_head():
    """One coarse head, preprocessed and registered to a made-up template."""
    shape, affine = grid(4.0)
    tissue, folder = head(shape, affine), Path("head/templateflow/tpl-Toy")
    folder.mkdir(parents=True)
    t1 = ((100 - 30 * tissue.grey - 80 * tissue.fluid) * (tissue.s0 > 0)).astype(np.float32)
    nib.save(nib.Nifti1Image(t1, affine), folder / "tpl-Toy_res-01_T1w.nii.gz")
    nib.save(
        nib.Nifti1Image((t1 > 0).astype(np.uint8), affine),
        folder / "tpl-Toy_res-01_desc-brain_mask.nii.gz",
    )
    os.environ["TEMPLATEFLOW_HOME"] = str(folder.parent.resolve())
    write_description(Path("head/bids"))
    shape, affine = grid(8.0)
    add_run(Path("head/bids"), "sub-01", head(shape, affine), affine)
    run("head", "participant", "--preprocess", "denoise", "--output-spaces", "Toy", "--no-report")


def anonymous(member):
    return member.replace(uid=0, gid=0, uname="", gname="", mtime=0, deep=False)


if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory(prefix="study") as folder:
        os.chdir(folder)
        cohort()
        ranking()
        whole_head()
        with tarfile.open(archive, "w:xz") as tar:
            for study in ("cohort", "ranking", "head"):
                tar.add(study, filter=anonymous)
