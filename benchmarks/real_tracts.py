"""python -m benchmarks.real_tracts [PART...]: tracts and fractions on real heads.

The parts are tractseg, rescans, als, tissue and changes; by default all are run. They need
BIDS_MCM_TEST_DATA, the atlas in BIDS_MCM_ATLASES, and the default template in TEMPLATEFLOW_HOME.
"""

import json
import shutil
import sys
import tempfile
from collections import Counter
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from scipy import sparse

import bids_mcm
from benchmarks.common import COMMAND, data_folder, header, measure, row, tool
from bids_mcm.demo.dataset import write_description

QUIET = ("--skip-bids-validation", "--no-report", "--quiet", "--nprocs", 1)
# Ours, with {} for the side, and TractSeg's.
MAJOR = {
    "ArcuateFasciculus{}": "AF",
    "Cingulum{}_FrontalParietal": "CG",
    "CorticospinalTract{}": "CST",
    "InferiorFrontoOccipitalFasciculus{}": "IFO",
    "InferiorLongitudinalFasciculus{}": "ILF",
    "OpticRadiation{}": "OR",
    "SuperiorLongitudinalFasciculus{}_2": "SLF_II",
    "SuperiorLongitudinalFasciculus{}_3": "SLF_III",
    "ThalamicRadiation{}_Anterior": "ATR",
    "UncinateFasciculus{}": "UF",
}
PAIRS = {
    ours.format(side[0].upper()): f"{theirs}_{side}"
    for ours, theirs in MAJOR.items()
    for side in ("left", "right")
}


def overlaps(out: Path) -> np.ndarray:
    """For each major tract, the share of its weight inside TractSeg's mask, and the Dice."""
    (path,) = out.rglob("*desc-tracts_dwimap.nii.gz")
    folder = data_folder() / "reference/tractseg"
    ours, theirs = (
        np.asarray(nib.as_closest_canonical(nib.load(each)).dataobj)
        for each in (path, folder / "bundles.nii.gz")
    )
    names = json.loads(path.with_suffix("").with_suffix(".json").read_text())["Tracts"]
    others = (folder / "bundles.txt").read_text().split()
    pairs = (
        (ours[..., names.index(a)], theirs[..., others.index(b)] > 0) for a, b in PAIRS.items()
    )
    return np.array(
        [
            (w[mask].sum() / w.sum(), 2 * (w[mask] > 0).sum() / ((w > 0).sum() + mask.sum()))
            for w, mask in pairs
        ]
    )


def tractseg(folder: Path) -> None:
    command = (*COMMAND, data_folder() / "tractseg")
    plain, named = (
        measure(*command, folder / name, "participant", *QUIET, "--tracts", name)
        for name in ("none", "hcp1065")
    )
    header(
        "Median of 20 tracts", "Weight inside TractSeg's", "Dice", "CPU s, plain fit", "With tracts"
    )
    row("tractseg", [*np.median(overlaps(folder / "hcp1065"), axis=0), plain.cpu_s, named.cpu_s], 2)


def variation(paths: list[Path], name: str) -> float:
    table = pd.concat(pd.read_csv(path, sep="\t") for path in paths)
    values = table[(table.measure == name) & table.tract.isin(PAIRS)].groupby("tract").value
    return float((100 * values.std() / values.mean()).median())


def rescans(folder: Path) -> None:
    command = (*COMMAND, data_folder() / "rescans", folder)
    measure(*command, "participant", *QUIET, "--tracts", "hcp1065")
    measure(*command, "group", *QUIET, "--bootstrap", 0, "--measures", "vf")
    header("Median coefficient of variation, %", "vf", "fa")
    for level, pattern in {
        "Group level": "group/*_tracts.tsv",
        "Participant level": "sub-*/**/*_tracts.tsv",
    }.items():
        row(level, [variation(list(folder.glob(pattern)), name) for name in ("vf", "fa")], 2)


def als(folder: Path) -> None:
    nodes, people = (
        pd.read_csv(data_folder() / f"profiles-als/{name}.csv") for name in ("nodes", "subjects")
    )
    table = nodes.pivot(index=["tractID", "nodeID"], columns="subjectID", values="fa")[
        people.subjectID
    ]
    tracts = table.index.get_level_values(0)
    design = np.column_stack([people["class"] == "ALS", np.ones(len(people))])
    graph = sparse.diags_array((tracts[1:] == tracts[:-1]) * 1.0, offsets=1)
    found = bids_mcm.test(table, design, [1, 0], graph=graph)
    for rule, chances in {"FDR": found.q, "Family-wise, by TFCE": found.pfwe}.items():
        print(
            f"Nodes with lower FA, {rule}: "
            f"{dict(Counter(tracts[(chances <= 0.05) & (found.effect < 0)]))}"
        )
    whole = bids_mcm.test(means := table.groupby(level=0).mean(), design, [1, 0])
    print(
        "Tracts: "
        + str(
            {
                name: round(float(p), 3)
                for name, p in zip(means.index, whole.pfwe, strict=True)
                if p <= 0.05
            }
        )
    )


def tissue(folder: Path) -> None:
    header("Change of the fractions in %, by number of fascicles", "Water", "Diffusivity")
    scans = [
        *data_folder().glob("heads/*/dwi/*_dwi.bval"),
        *data_folder().glob("vendors/*/dwi/*_dwi.bval"),
    ]
    for stem in (
        path.with_suffix("") for path in sorted(scans) if (np.loadtxt(path) > 100).sum() >= 20
    ):
        own = folder / stem.name
        measure(
            *COMMAND,
            stem.parents[2],
            own / "fit",
            "participant",
            *QUIET,
            "--participant-label",
            stem.parents[1].name,
        )
        (mask,) = own.glob(f"fit/*/dwi/{stem.name[:-4]}_desc-fit_mask.nii.gz")
        changes = tool("try_tissue")["changes"](own, str(stem), str(mask))
        print(
            f"| {stem.name} | "
            + " | ".join(", ".join(f"{x:+.1f}" for x in each) for each in changes.values())
            + " |",
            flush=True,
        )


def changes(folder: Path) -> None:
    """The five rescans are the controls, and changed copies of them the patients."""
    changed = {
        "water": lambda signal, s0, b: 0.9 * signal + 0.1 * s0 * np.exp(-3e-3 * b),
        "slower": lambda signal, s0, b: s0 * (np.maximum(signal, 0) / s0) ** 0.9,
        "control": lambda signal, s0, b: signal,
    }
    write_description(bids := folder / "bids")
    rows = ["participant_id\tgroup"]
    for n, path in enumerate(sorted(data_folder().glob("rescans/**/*_dwi.nii.gz"))):
        image = nib.load(path)
        stem = str(path).removesuffix(".nii.gz")
        signal = image.get_fdata(dtype=np.float32)
        b = np.loadtxt(f"{stem}.bval")
        for name, change in changed.items():
            (target := bids / f"sub-{name}{n}/dwi/sub-{name}{n}_dwi").parent.mkdir(parents=True)
            data = change(
                signal, np.maximum(signal[..., b < 100].mean(axis=-1, keepdims=True), 1), b
            )
            nib.save(nib.Nifti1Image(data.astype(np.float32), image.affine), f"{target}.nii")
            for table in ("bval", "bvec"):
                shutil.copyfile(f"{stem}.{table}", f"{target}.{table}")
            rows.append(f"sub-{name}{n}\t{name}")
    (bids / "participants.tsv").write_text("\n".join(rows) + "\n")
    measure(*COMMAND, bids, folder / "out", "participant", *QUIET)
    terms = ("--contrast", "group:water-control", "group:slower-control", "--permutations", 499)
    measure(*COMMAND, bids, folder / "out", "group", *QUIET, "--measures", "vf", *terms)
    for path in sorted(folder.glob("out/group/*contrast-*_tracts.tsv")):
        table = pd.read_csv(path, sep="\t")
        print(
            path.name.split("_")[2],
            f"median {table.percent.median():+.1f}%",
            dict(Counter(table.explanation.dropna())),
        )


if __name__ == "__main__":
    parts = {each.__name__: each for each in (tractseg, rescans, als, tissue, changes)}
    for part in sys.argv[1:] or parts:
        with tempfile.TemporaryDirectory() as scratch:
            parts[part](Path(scratch))
