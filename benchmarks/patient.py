"""One patient, on real heads: cavities, streamlines beside TractSeg and tckgen, and a pushed tract.

python -m benchmarks.patient DIR {cavities,dice,rescans,anatomy,pushed,time}

`anatomy` looks at the streamlines of all runs whose outputs lie anywhere in DIR.
"""

import argparse
import itertools
import json
import shutil
import subprocess
from pathlib import Path

import nibabel as nib
import numpy as np
import pandas as pd
from nibabel.affines import apply_affine
from scipy import ndimage, spatial

from benchmarks.common import COMMAND, data_folder, header, measure, row
from benchmarks.real_tracts import PAIRS
from bids_mcm.cli import main
from bids_mcm.io.images import open_image
from bids_mcm.io.transforms import read_field
from bids_mcm.report.patient_wording import NAMED_FIRST
from bids_mcm.spatial.deformation import Deformation
from bids_mcm.spatial.registration import world_points
from bids_mcm.tracts.names import the

MAJOR = {theirs: ours for ours, theirs in PAIRS.items()}
FURTHER = {
    "MLF_left": "MiddleLongitudinalFasciculusL",
    "MLF_right": "MiddleLongitudinalFasciculusR",
    "CC_2": "CorpusCallosum_ForcepsMinor",
    "CC_7": "CorpusCallosum_ForcepsMajor",
}
CAVITY_TRACTS = [
    (MAJOR | FURTHER)[name]
    for name in ["AF_left", "CST_right", "IFO_right", "ILF_left", "OR_left", "CC_2"]
]
CAVITY_ML = (2, 10, 30)
PUSH, PUSH_WIDTH = 8.0, 20.0  # mm
QUIET = ["--skip-bids-validation", "--no-report"]


def head():
    return nib.load(data_folder() / "tractseg/sub-01/dwi/sub-01_dwi.nii.gz")


def analyse(folder, data, *options):
    """Of the head, with other voxels. Gives the folder of its maps."""
    dwi = folder / "bids/sub-01/dwi"
    dwi.mkdir(parents=True, exist_ok=True)
    source = data_folder() / "tractseg"
    for name in (
        "dataset_description.json",
        "sub-01/dwi/sub-01_dwi.bval",
        "sub-01/dwi/sub-01_dwi.bvec",
    ):
        shutil.copyfile(source / name, folder / "bids" / name)
    nib.Nifti1Image(data, head().affine).to_filename(dwi / "sub-01_dwi.nii")
    assert (
        main([str(folder / "bids"), str(folder / "out"), "participant", *QUIET, *map(str, options)])
        == 0
    )
    return folder / "out/sub-01/dwi"


def intact(folder):
    return analyse(folder / "intact", head().get_fdata(dtype="f4"), "--export", "streamlines")


def weights_of(maps):
    path = next(maps.glob("*desc-tracts_dwimap.json"))
    volumes = nib.load(path.with_suffix(".nii.gz")).get_fdata(dtype="f4")
    return dict(
        zip(json.loads(path.read_text())["Tracts"], np.moveaxis(volumes, -1, 0), strict=True)
    )


def positions(image):
    return apply_affine(image.affine, np.moveaxis(np.indices(image.shape[:3]), 0, -1))


def densest(weights):
    return positions(head())[
        np.unravel_index(ndimage.gaussian_filter(weights, 2).argmax(), weights.shape)
    ]


def cavities(folder):
    image = head()
    weights = weights_of(intact(folder))
    b = np.loadtxt(data_folder() / "tractseg/sub-01/dwi/sub-01_dwi.bval")
    rng = np.random.default_rng(0)
    header(
        "Tract, ml",
        "True share",
        "lesion / truth",
        "Named with the mask",
        "Named without",
        "Found ml",
    )
    for tract, ml in itertools.product(CAVITY_TRACTS, CAVITY_ML):
        radius = (750 * ml / np.pi) ** (1 / 3)
        inside = np.linalg.norm(positions(image) - densest(weights[tract]), axis=-1) < radius
        data = image.get_fdata(dtype="f4").copy()
        level = np.percentile(data[..., b < 100], 99)
        data[inside] = np.abs(
            level * (np.exp(-3e-3 * b) + rng.normal(0, 0.012, data[inside].shape))
        )
        mask = folder / "cavity.nii.gz"
        nib.Nifti1Image(inside.astype("u1"), image.affine).to_filename(mask)
        maps = analyse(folder / "cavity", data, "--tracts", "hcp1065", "--lesions", mask)
        table = pd.read_csv(next(maps.glob("*_tracts.tsv")), sep="\t").set_index(
            ["measure", "tract"]
        )
        with_mask = tracts_record(maps)
        without = tracts_record(analyse(folder / "cavity", data, "--tracts", "hcp1065"))
        named = [
            tract in [hit["Tract"] for hit in each.get("Hits", [])[:NAMED_FIRST]]
            for each in (with_mask, without)
        ]
        truth = weights[tract][inside].sum() / weights[tract].sum()
        found = without.get("Damage", {}).get("cavity", 0)
        row(f"{the(tract)}, {ml}", [truth, table.value["lesion", tract] / truth, *named, found], 2)


def tracts_record(maps):
    return json.loads(next(maps.parent.glob("log/*_tracts.json")).read_text())


def visited(path, template):
    """The mask of a file's streamlines, by MRtrix."""
    out = path.with_suffix(".nii")
    subprocess.run(["tckmap", "-quiet", "-force", "-template", template, path, out], check=True)
    found = nib.as_closest_canonical(nib.load(out)).get_fdata() > 0
    out.unlink()
    return found


def overlap(first, second):
    return 2 * (first & second).sum() / (first.sum() + second.sum())


def canonical(data, image):
    return (
        np.asarray(
            nib.as_closest_canonical(nib.Nifti1Image(data.astype("u1"), image.affine)).dataobj
        )
        > 0
    )


def tckgen(folder, maps, weights):
    """Through the same fascicles, seeded in the atlas's map of the tract and kept near it."""
    image = head()
    masks = {"seed": weights > 0.5, "mask": ndimage.binary_dilation(weights > 0.1)}
    for name, mask in masks.items():
        nib.Nifti1Image(mask.astype("u1"), image.affine).to_filename(folder / f"{name}.nii")
    peaks = next(maps.glob("sub-01_model-*param-peaks_dwimap.nii.gz"))
    options = "-quiet -force -algorithm FACT -cutoff 0.01 -select 500 -minlength 40 -nthreads 0"
    regions = ["-seed_image", folder / "seed.nii", "-mask", folder / "mask.nii"]
    subprocess.run(["tckgen", *options.split(), *regions, peaks, folder / "theirs.tck"], check=True)
    return folder / "theirs.tck"


def dice(folder):
    maps = intact(folder)
    weights = weights_of(maps)
    reference = data_folder() / "reference/tractseg"
    names = (reference / "bundles.txt").read_text().split()
    theirs = (
        nib.as_closest_canonical(nib.load(reference / "bundles.nii.gz")).get_fdata(dtype="f4") > 0
    )
    template = reference / "mask.nii.gz"
    header("Dice with TractSeg", "Streamlines", "tckgen", "The atlas's map")
    rows = []
    for name, tract in (MAJOR | FURTHER).items():
        masks = [
            visited(next(maps.glob(f"*_streamlines/{tract}.tck")), template),
            visited(tckgen(folder, maps, weights[tract]), template),
            canonical(weights[tract] > 0, head()),
        ]
        rows.append([overlap(mask, theirs[..., names.index(name)]) for mask in masks])
        row(name, rows[-1], 2)
    row("Median of the major tracts", np.median(rows[: len(MAJOR)], axis=0).tolist(), 2)
    row("Median of all", np.median(rows, axis=0).tolist(), 2)


def rescans(folder):
    """The five runs share one grid."""
    out = folder / "rescans"
    main(
        [str(data_folder() / "rescans"), str(out), "participant", *QUIET, "--export", "streamlines"]
    )
    runs = sorted(out.glob("sub-01/dwi/*_streamlines"))
    template = next(out.glob("sub-01/dwi/*run-1_desc-fit_mask.nii.gz"))
    overlaps = []
    for tract in MAJOR.values():
        if all((run / f"{tract}.tck").exists() for run in runs):
            masks = [visited(run / f"{tract}.tck", template) for run in runs]
            overlaps.append(np.mean([overlap(*pair) for pair in itertools.combinations(masks, 2)]))
    header("Between rescans", "Tracts found in all", "Median Dice", "Least")
    row("Streamlines", [len(overlaps), np.median(overlaps), min(overlaps)], 2)


def in_template(path):
    """The streamlines of a file in the template's world, by their run's own transform."""
    (transform,) = path.parents[1].glob(f"{path.parent.name.rpartition('_')[0]}_from-dwi_*.nii.gz")
    grid = open_image(transform).grid
    lines = nib.streamlines.load(path).streamlines
    in_run = world_points(grid.shape, grid.affine) + read_field(transform)
    points = Deformation(in_run, grid.affine).to_template(lines.get_data())
    return np.split(points, np.cumsum([len(line) for line in lines])[:-1])


def anatomy(folder):
    """Shares of streamlines by landmarks in MNI space, in which the atlas has 0, 0.18 and 1."""
    header(
        "Left, right",
        *["Corticospinal: in the dorsal pons"] * 2,
        *["In the lateral fan"] * 2,
        *["Optic radiation: reaching the thalamus"] * 2,
    )
    for run in sorted(folder.glob("**/*_streamlines")):
        shares = []
        for side in "LR":
            lines = in_template(run / f"CorticospinalTract{side}.tck")
            crossing = [line for line in lines if line[:, 2].min() < -30 < line[:, 2].max()]
            dorsal = [line[np.abs(line[:, 2] + 30).argmin(), 1] < -32 for line in crossing]
            lateral = [(np.abs(line[line[:, 2] > 20, 0]) > 35).any() for line in lines]
            lines = in_template(run / f"OpticRadiation{side}.tck")
            medial = [(np.abs(line[line[:, 1] > -36, 0]) < 27).any() for line in lines]
            shares.append(
                [np.mean(dorsal) if dorsal else np.nan, np.mean(lateral), np.mean(medial)]
            )
        row(str(run.relative_to(folder)), np.ravel(shares, order="F").tolist())


def pushed(folder):
    """The truth is the intact head's streamlines, moved as the tissue was.

    The signal is not turned with the tissue, which makes the task a little harder.
    """
    image = head()
    maps = intact(folder)
    weights = weights_of(maps)
    header(
        "Median mm from the truth, where it moved most",
        "In the pushed head",
        "Left where they were",
    )
    pushes = {
        "AF_left": [0, 0, 1],
        "CST_right": [1, 0, 0],
        "IFO_right": [0, 0, 1],
        "OR_left": [-1, 0, 0],
    }
    for name, way in pushes.items():
        tract = MAJOR[name]
        centre = densest(weights[tract])

        def shift(points, centre=centre, way=way):
            distances = np.linalg.norm(points - centre, axis=-1, keepdims=True)
            return PUSH * np.exp(-0.5 * (distances / PUSH_WIDTH) ** 2) * way

        sources = targets = positions(image)
        for _ in range(10):
            sources = targets - shift(sources)
        places = np.moveaxis(apply_affine(np.linalg.inv(image.affine), sources), -1, 0)
        volumes = np.moveaxis(image.get_fdata(dtype="f4"), -1, 0)
        data = np.stack([ndimage.map_coordinates(each, places, order=1) for each in volumes], -1)
        moved = analyse(folder / "pushed", data, "--export", "streamlines")
        before, found = (
            nib.streamlines.load(
                next(each.glob(f"*_streamlines/{tract}.tck"))
            ).streamlines.get_data()
            for each in (maps, moved)
        )
        truth = before + shift(before)
        near = centre + shift(centre)

        def middle(points, near=near):
            return points[np.linalg.norm(points - near, axis=1) < PUSH_WIDTH]

        # Any point of a thick bundle is near some other, so the shift of its middle is given too.
        distances = [
            np.median(spatial.KDTree(truth).query(middle(each))[0]) for each in (found, before)
        ]
        offsets = [
            abs((np.median(middle(each), 0) - np.median(middle(truth), 0)) @ way)
            for each in (found, before)
        ]
        row(name, distances, 1)
        row(f"{name}, its middle", offsets, 1)


def time(folder):
    command = [
        *COMMAND,
        data_folder() / "tractseg",
        folder / "timed",
        "participant",
        *QUIET,
        "--force",
        "--nprocs",
        1,
    ]
    plain, tracked = (measure(*command, *more).cpu_s for more in ([], ["--export", "streamlines"]))
    header("CPU seconds", "Fit", "With streamlines", "Ratio")
    row("One head", [plain, tracked, tracked / plain], 1)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (cavities, dice, rescans, anatomy, pushed, time)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("part", choices=parts)
    arguments = parser.parse_args()
    arguments.folder.mkdir(parents=True, exist_ok=True)
    parts[arguments.part](arguments.folder)
