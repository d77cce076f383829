"""python -m benchmarks.registration FOLDER PART...: the registration in ill and healthy heads.

The parts are:

    lesions HEAD [CASE...]  the cases of tools/score_lesions.py, through the whole command
    ants HEAD CASE...       the same by ANTs SyN, which needs antspyx; run `lesions` first
    healthy                 the atlas's points inside TractSeg's masks
    loss BUNDLE...          how far a loss of 40% moves the warp, in people of tools/make_copies.py

HEAD is a scan of the reference data without its extension, as tractseg/sub-01/dwi/sub-01_dwi. All
parts need BIDS_MCM_TEST_DATA, the default template and the atlas.
"""

import shutil
import sys
import time
from functools import partial
from importlib import import_module
from pathlib import Path

import nibabel as nib
import numpy as np

from benchmarks.common import COMMAND, data_folder, header, measure, row, tool
from bids_mcm.io.bundles import read_bundles
from bids_mcm.io.templates import load_template
from bids_mcm.io.transforms import read_field, write_field
from bids_mcm.spatial.deformation import Deformation
from bids_mcm.spatial.registration import Volume
from bids_mcm.utils.settings import DEFAULT_SPACE, HCP1065

FIELD = "*from-dwi_to-*_xfm.nii.gz"
REGISTER = ("participant", "--output-spaces", DEFAULT_SPACE, "--no-report", "--quiet")
TRACTSEG_NAMES = {
    "AF": "ArcuateFasciculus",
    "CST": "CorticospinalTract",
    "UF": "UncinateFasciculus",
    "OR": "OpticRadiation",
    "ILF": "InferiorLongitudinalFasciculus",
    "IFO": "InferiorFrontoOccipitalFasciculus",
}


def scoring_tool():
    sys.path.insert(0, str(data_folder().parent / "tools"))
    return import_module("score_lesions")


def lesions(folder: Path, head: str, *names: str) -> None:
    scoring = scoring_tool()
    cases = scoring.patients()
    header("Case", "Median error, mm", "90th centile", "Right")
    for name in names or cases:
        result = cases[name](folder / name, head=data_folder() / head)
        row(name, [*result[:2], scoring.is_right(*result)], 1)


def register_by_ants(case: Path, *options: object) -> tuple[int, str]:
    """Stand in for the command: take our maps of this case, and replace our transform by SyN's.

    ANTs gets the scan's FA-weighted tissue image, its default settings, and any lesion as a mask.
    """
    import ants

    shutil.copytree(case.parents[1] / case.name / "out", case / "out", dirs_exist_ok=True)
    fa, md = (nib.load(next(case.rglob(f"sub-01_model*-{n}_dwimap.nii.gz"))) for n in ("fa", "md"))
    is_brain = md.get_fdata() > 0
    tissue = np.exp(-1000 * md.get_fdata())
    tissue = np.minimum(tissue / np.median(tissue[is_brain]), 1.1)
    template = load_template(DEFAULT_SPACE)

    def as_ants(data: np.ndarray, affine: np.ndarray):
        nib.save(nib.Nifti1Image(data.astype("f4"), affine), case / "image.nii")
        return ants.image_read(str(case / "image.nii"))

    fixed = as_ants(template.t1, template.grid.affine)
    moving = as_ants(is_brain * tissue * (1 + 0.7 * np.minimum(fa.get_fdata(), 0.45)), fa.affine)
    mask = None
    if "--lesions" in options:
        mask = as_ants(nib.load(options[-1]).get_fdata() == 0, fa.affine)
    started = time.process_time()
    found = ants.registration(fixed, moving, "SyN", moving_mask=mask, outprefix=f"{case}/")
    print(f"ANTs took {time.process_time() - started:.0f} CPU s.", file=sys.stderr)
    joined = ants.apply_transforms(fixed, moving, found["fwdtransforms"], compose=f"{case}/")
    write_field(next(case.rglob(FIELD)), template.grid, read_field(Path(joined)))
    return 0, ""


def ants(folder: Path, head: str, *names: str) -> None:
    scoring = scoring_tool()
    for module in ("score_lesions", "try_heads", "try_anatomy"):
        import_module(module).run = register_by_ants
    cases = scoring.patients()
    header("Case", "Median error of ANTs, mm", "90th centile")
    for name in names:
        row(name, cases[name](folder / "ants" / name, head=data_folder() / head)[:2], 1)


def landed(out: Path) -> np.ndarray:
    return load_template(DEFAULT_SPACE).points + read_field(next(out.rglob(FIELD)))


def healthy(folder: Path) -> None:
    measure(*COMMAND, data_folder() / "tractseg", folder / "healthy", *REGISTER)
    warp = Deformation(landed(folder / "healthy"), load_template(DEFAULT_SPACE).grid.affine)
    image = nib.load(data_folder() / "reference/tractseg/bundles.nii.gz")
    masks = np.asarray(image.dataobj) > 0
    names = (data_folder() / "reference/tractseg/bundles.txt").read_text().split()
    bundles = read_bundles(HCP1065)
    shares = [
        Volume(masks[..., names.index(f"{short}_{side}")], image.affine)
        .at(warp.to_run(bundles[name + side[0].upper()].points), order=0)
        .mean()
        for short, name in TRACTSEG_NAMES.items()
        for side in ("left", "right")
    ]
    print(f"Inside TractSeg's masks, as a mean of {len(shares)} tracts: {np.mean(shares):.3f}")


def loss(folder: Path, *bundles: str) -> None:
    write = partial(tool("make_copies")["write"], people=0, patients=1, seed=7)
    template = load_template(DEFAULT_SPACE)
    atlas = read_bundles(HCP1065)

    def warp_of(name: str, bundle: str, size: float) -> Deformation:
        write(folder / name, bundle=bundle, size=size)
        measure(*COMMAND, folder / name / "bids", folder / name / "out", *REGISTER)
        return Deformation(landed(folder / name / "out"), template.grid.affine)

    whole = warp_of("whole", bundles[0], 0)
    header("Bundle", "Median shift, mm", "90th centile")
    for bundle in bundles:
        points = atlas[tool("make_copies")["NAMES"][bundle][0]].points
        shifts = warp_of(bundle, bundle, 0.4).to_run(points) - whole.to_run(points)
        row(bundle, np.percentile(np.linalg.norm(shifts, axis=1), [50, 90]), 2)


if __name__ == "__main__":
    parts = {each.__name__: each for each in (lesions, ants, healthy, loss)}
    if len(sys.argv) < 3 or sys.argv[2] not in parts:
        sys.exit(__doc__)
    parts[sys.argv[2]](Path(sys.argv[1]), *sys.argv[3:])
