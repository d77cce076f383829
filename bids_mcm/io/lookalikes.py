"""Warn of files that seem meant for a scan, but are ignored because their names are not BIDS."""

import logging
import re
from collections.abc import Sequence
from pathlib import Path

from bids_mcm.io.lesions import is_lesion_file
from bids_mcm.io.runs import Dataset, Folders, Part

log = logging.getLogger(__name__)

_IMAGE = re.compile(r"\.(nii|mif|mih|nrrd|nhdr|mgz|img)(\.gz)?$", re.IGNORECASE)
_ROTATED = re.compile(r"rot.*bvec|bvec.*rot|(eddy|ecc).*bvec", re.IGNORECASE)
_OTHER_LAYOUTS = {
    "the Human Connectome Project": "T1w/Diffusion/data.nii*",
    "UK Biobank": "dMRI/dMRI/data*.nii*",
}


def name_lookalikes(
    parts: Sequence[Part], derivative: Dataset | None, folders: Folders, has_mask: bool
) -> None:
    """Warn of preprocessed images, rotated b-vectors and masks that are ignored for their names.

    There is one warning for each kind. `has_mask` says whether --mask was given.
    """
    images = []
    tables = []
    masks = []
    for part in parts:
        beside = folders.files(part.image.parent)
        if derivative and part.dataset is not derivative:
            theirs = folders.files(
                derivative.root / part.image.parent.relative_to(part.dataset.root)
            )
            images += [file for file in theirs if _IMAGE.search(file.name) and not _is_mask(file)][
                :1
            ]
        tables += [
            file for file in beside if _ROTATED.search(file.name) and _differs(file, part.bvec)
        ]
        if not (part.mask or has_mask):
            masks += [file for file in beside if _is_mask(file) and not _marks_lesion(file)]
    advice = [
        (
            images,
            "The raw scans are fitted, as the preprocessed images must be named *_dwi.nii[.gz]",
        ),
        (
            tables,
            "The .bvec file is used. If the scan was corrected for motion, put the rotated "
            "vectors in that file",
        ),
        (
            masks,
            "A brain mask is computed. To use yours, give --mask, or name it "
            "*_desc-brain_mask.nii.gz",
        ),
    ]
    for files, text in advice:
        if files:
            more = f" and {len(set(files)) - 1} more like it" if len(set(files)) > 1 else ""
            log.warning("Not used: %s%s. %s.", files[0], more, text)


def _marks_lesion(file: Path) -> bool:
    """Return whether a file's name suggests a lesion mask, and so not a brain mask."""
    return "lesion" in file.name.lower() or is_lesion_file(file)


def advice_on_other_layout(root: Path) -> str:
    """Say how to bring the HCP's or UK Biobank's scans into BIDS, if a folder holds such scans.

    Returns
    -------
    str
        Sentences to append to an error's message, or an empty string.
    """
    for study, pattern in _OTHER_LAYOUTS.items():
        parts = pattern.split("/")
        # The folder may be the scan's own, one above it, or that of a whole study.
        patterns = ["/".join(parts[first:]) for first in range(len(parts))]
        for each in (*patterns, f"*/{pattern}"):
            image = next(root.glob(each), None)
            if image and image.parent.name == parts[-2]:
                return (
                    f" {image} looks like a scan of {study}. Link or copy it, and the bvals and "
                    "bvecs beside it, to sub-<label>/dwi/sub-<label>_dwi.nii.gz, .bval and .bvec "
                    "in a new folder with a dataset_description.json. The manual's page on inputs "
                    "has the details."
                )
    return ""


def _is_mask(file: Path) -> bool:
    """Return whether a file is an image with "mask" in its name."""
    return bool(_IMAGE.search(file.name)) and "mask" in file.name.lower()


def _differs(file: Path, used: Path | None) -> bool:
    """Return whether a stray file of b-vectors holds other numbers than the .bvec file in use."""
    try:
        return file.suffix != ".bvec" and not (
            used and file.read_bytes().split() == used.read_bytes().split()
        )
    except OSError:
        return False
