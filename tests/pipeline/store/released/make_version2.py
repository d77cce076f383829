"""Make version2.tar.xz: what format version 2 added, which is the tests of fascicles, changes and
single cases.

Run it with commit 2df4db7 installed, from outside this checkout:

    python make_version2.py version2.tar.xz
"""

import json
import os
import sys
import tarfile
import tempfile
from pathlib import Path

import nibabel as nib
import numpy as np
from make_version1 import RNG, add_run, anonymous, run

from bids_mcm.demo.dataset import write_description
from bids_mcm.demo.phantom import phantom

GROUP = "group --aligned --permutations 99 --bootstrap 0"
COMMANDS = [
    "participant --no-report",
    "participant --participant-label 02 --bootstrap 5 --export bedpostx fixels anima averaged",
    f"{GROUP} --session-label a --measures vf md --contrast group:b-a --single-case --no-report",
    f"{GROUP} --change b-a --measures vf --no-report",
    f"{GROUP} --contrast age --measures weights vf fa --export fixels --atlas study/atlas.nii.gz",
]

if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory(prefix="study") as folder:
        os.chdir(folder)
        bids, tissue, affine = Path("study/bids"), phantom((2, 3), RNG), np.diag([-2.0, 2, 2, 1])
        write_description(bids)
        for number in range(1, 9):
            for session in "ab"[: 1 + (number < 6)]:
                add_run(bids, f"sub-0{number}_ses-{session}", tissue, affine)
        rows = "".join(
            f"sub-0{number}\t{'ab'[number == 8]}\t{20 + number**2}\n" for number in range(1, 9)
        )
        (bids / "participants.tsv").write_text("participant_id\tgroup\tage\n" + rows)
        nib.save(nib.Nifti1Image(tissue.count.astype(np.uint8), affine), "study/atlas.nii.gz")
        Path("study/commands.json").write_text(json.dumps(COMMANDS))
        for command in COMMANDS:
            run("study", *command.split())
        with tarfile.open(archive, "w:xz") as tar:
            tar.add("study", filter=anonymous)
