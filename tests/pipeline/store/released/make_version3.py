"""Make version3.tar.xz: what format version 3 added, which is named tracts and analyses.

Run it with commit e1a1e11 installed, from outside this checkout:

    python make_version3.py version3.tar.xz
"""

import json
import os
import sys
import tarfile
import tempfile
from pathlib import Path

from make_version1 import RNG, add_run, anonymous, run

from bids_mcm.demo.dataset import write_bundles, write_description
from bids_mcm.demo.head import grid, head, streamlines

GROUP = "group --aligned --permutations 199 --tracts study/tracts --contrast group:b-a"
COMMANDS = [
    "participant --no-report",
    "participant --participant-label 02 --aligned --tracts study/tracts --no-report",
    f"{GROUP} --measures vf md --export afq --no-report",
    f"{GROUP} --measures vf --single-case --analysis cases --no-report",
]

if __name__ == "__main__":
    archive = Path(sys.argv[1]).resolve()
    with tempfile.TemporaryDirectory(prefix="study") as folder:
        os.chdir(folder)
        bids = Path("study/bids")
        shape, affine = grid(12.0)
        write_description(bids)
        write_bundles(Path("study/tracts"), streamlines())
        rows = ["participant_id\tgroup"]
        for number in range(1, 11):
            tissue = head(shape, affine)
            tissue.fractions[...] *= RNG.normal(1, 0.02)
            if number > 6:
                tissue.fractions[: shape[0] // 2, ..., 2] *= 0.5
            add_run(bids, f"sub-{number:02}", tissue, affine)
            rows.append(f"sub-{number:02}\t{'b' if number > 6 else 'a'}")
        (bids / "participants.tsv").write_text("\n".join(rows) + "\n")
        Path("study/commands.json").write_text(json.dumps(COMMANDS))
        for command in COMMANDS:
            run("study", *command.split())
        with tarfile.open(archive, "w:xz") as tar:
            tar.add("study", filter=anonymous)
