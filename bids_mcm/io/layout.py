"""Open a BIDS dataset and list its diffusion images. pybids is slow, so it is loaded only for
--bids-database-dir and --bids-filter-file.
"""

import logging
import os
import re
import shutil
import tempfile
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any

from bids_mcm.io.filters import PYBIDS_CONFIGS, apply_filter
from bids_mcm.io.lookalikes import advice_on_other_layout
from bids_mcm.io.runs import NIFTI, Dataset, split_name
from bids_mcm.io.text import read_json
from bids_mcm.utils.errors import (
    CannotCreateError,
    InputOutputError,
    InvalidDatasetError,
    MissingInputError,
    UsageError,
    UserError,
)

log = logging.getLogger(__name__)

OTHER_FORMATS = (".mif", ".mif.gz", ".mih", ".nrrd", ".nhdr", ".mgz", ".mgh", ".hdr", ".mnc")
# Under a participant's: one more than BIDS allows, so that a misplaced image is named.
DEEPEST_FOLDER = 3
DATABASE_FILE = "layout_index.sqlite"
# Python's stand-ins for bytes of a name that it cannot decode. SQLite cannot store them.
_UNDECODED = re.compile("[\udc80-\udcff]")


def open_dataset(root: Path, link: str, strict: bool) -> Dataset:
    """Open a BIDS dataset, and tell from its description whether it is raw, derived or QSIPrep's.

    `link` is its name in BIDS URIs. An unreadable description is an error if `strict`, and
    otherwise a warning.
    """
    if not root.is_dir():
        raise MissingInputError(
            f"{root} is not a folder." if root.exists() else f"{root} does not exist."
        )
    if _UNDECODED.search(str(root)):
        raise UsageError(
            f"The path {root} is not in the locale's encoding. Rename it, or set PYTHONUTF8=1."
        )
    if (root / "qsiprep").is_dir() and not any(root.glob("sub-*/")):  # QSIPrep up to 0.22
        root = root / "qsiprep"
    try:
        description = read_json(root / "dataset_description.json")
    except UserError as error:
        if not any(root.glob("sub-*/")):
            raise InvalidDatasetError(
                f"{root} is not a BIDS dataset: it has no sub-* folder, and {error}"
                + advice_on_other_layout(root)
            ) from None
        if strict:
            raise InvalidDatasetError(
                f"{error} That file tells which gradient convention holds. Correct it, or give "
                "--skip-bids-validation."
            ) from None
        log.warning(
            "%s The dataset is taken as raw BIDS. If QSIPrep made it, give --bvec-convention "
            "voxel.",
            error,
        )
        description = {}
    makers = [description.get("PipelineDescription")]
    makers += (
        generated if isinstance(generated := description.get("GeneratedBy"), list) else [generated]
    )
    is_qsiprep = any(
        "qsiprep" in str(m.get("Name") if isinstance(m, dict) else m).lower() for m in makers
    )
    return Dataset(
        root, link, is_qsiprep or description.get("DatasetType") == "derivative", is_qsiprep
    )


def list_images(
    dataset: Dataset,
    participants: Sequence[str],
    filter_file: Path | None,
    database_dir: Path | None,
) -> list[Path]:
    """List the diffusion images of the chosen participants, or of all, that pass the
    filter file.
    """
    found = (
        _indexed(dataset.root, database_dir)
        if database_dir
        else _listed(dataset.root, participants)
    )
    images = sorted(found)
    if filter_file:
        images = apply_filter(filter_file, images, dataset.root)
    return [image for image in images if _is_selected(image, dataset.root, participants)]


def _listed(root: Path, participants: Sequence[str]) -> Iterator[Path]:
    """Yield the *_dwi.nii[.gz] files in the chosen participants' folders, by walking those folders.

    Those of others are never opened.
    """

    def below(folder: str, depth: int) -> Iterator[Path]:
        for entry in list(os.scandir(folder)):
            if entry.name[0] == "." or _UNDECODED.search(entry.name):
                continue
            if entry.name.endswith(("_dwi.nii", "_dwi.nii.gz")):
                yield Path(entry.path)
            elif depth and entry.is_dir():
                yield from below(entry.path, depth - 1)

    for folder in root.glob("sub-*/"):
        if (not participants or folder.name[4:] in participants) and not _UNDECODED.search(
            folder.name
        ):
            yield from below(str(folder), DEEPEST_FOLDER)


def _indexed(root: Path, database_dir: Path) -> list[Path]:
    """List a dataset's diffusion images from the pybids index in `database_dir`."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of descriptions and sidecars, which we read ourselves
        layout = _stored_layout(root, database_dir)
        found = layout.get(return_type="filename", suffix="dwi", extension=list(NIFTI))
    return [root / Path(name).relative_to(layout.root) for name in found]


def other_formats(root: Path, participants: Sequence[str]) -> list[Path]:
    """List the diffusion images in formats such as .mif or .nrrd that have no NIfTI copy."""
    return sorted(
        file
        for label in participants or ["*"]
        for folder in ("dwi", "ses-*/dwi")
        for file in root.glob(f"sub-{label}/{folder}/sub-*_dwi.*")
        if file.name.endswith(OTHER_FORMATS)
        and not any(
            file.with_name(file.name.partition(".")[0] + extension).exists() for extension in NIFTI
        )
    )


def _is_selected(image: Path, root: Path, participants: Sequence[str]) -> bool:
    """Return whether a file is a diffusion image of a chosen participant, in its proper BIDS
    folder.

    A file whose name contradicts its folder is skipped with a warning.
    """
    entities, tail = split_name(image)
    if image.parent.name != "dwi" or image.name[0] == "." or tail not in ("dwi.nii", "dwi.nii.gz"):
        return False
    top, *_ = folders = image.relative_to(root).parts[:-2] or ("",)
    if not top.startswith("sub-") or (participants and top[4:] not in participants):
        return False
    if folders != tuple(
        f"{key}-{entities[key]}" for key in ("sub", "ses") if key in entities
    ) or not all(entities.values()):
        log.warning("Skipping %s: its name is not a BIDS name for the folder that it is in.", image)
        return False
    return True


def _index(root: Path, database: Path) -> Any:
    """Build a pybids index of a dataset.

    Metadata is left out, because one malformed JSON file anywhere would abort the indexing.
    """
    from bids.layout import BIDSLayout, BIDSLayoutIndexer

    ignore = [re.compile(r"^/(?!sub-[^/]+(/|$))."), re.compile(r"/\."), _UNDECODED]
    indexer = BIDSLayoutIndexer(validate=False, index_metadata=False, ignore=ignore)
    return BIDSLayout(
        root, validate=False, indexer=indexer, database_path=database, config=PYBIDS_CONFIGS
    )


def _stored_layout(root: Path, folder: Path) -> Any:
    """Load the pybids index in `folder`, building it first if there is none.

    It is built under a temporary name, so parallel jobs never see half of one.
    """
    from bids.layout import BIDSLayout
    from sqlalchemy.exc import SQLAlchemyError

    if not (folder / DATABASE_FILE).exists():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            draft = Path(tempfile.mkdtemp(prefix=".index-", dir=folder))
        except OSError as error:
            raise CannotCreateError(
                f"The index cannot be created in {folder}: {error.strerror}."
            ) from None
        try:
            _index(root, draft).session.close()
            with suppress(FileExistsError):
                if not (folder / DATABASE_FILE).exists():
                    (draft / DATABASE_FILE).rename(folder / DATABASE_FILE)
        except SQLAlchemyError as error:
            raise InputOutputError(
                f"The index cannot be written in {folder}: {str(error).splitlines()[0]}."
            ) from None
        finally:
            shutil.rmtree(draft, ignore_errors=True)
    try:
        layout = BIDSLayout.load(folder)
    except (SQLAlchemyError, ValueError, AttributeError) as error:
        raise UsageError(
            f"{folder} holds no usable pybids index ({str(error).splitlines()[0]}). Remove it."
        ) from None
    if Path(layout.root).resolve() != root.resolve():
        raise UsageError(f"The index in {folder} is of {layout.root}, not of {root}.")
    log.info("Using the index in %s. Files added since it was made are not seen.", folder)
    return layout
