"""Datasets, their diffusion images and the files that belong to each, by BIDS inheritance."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_mcm.io.text import read_json
from bids_mcm.utils.errors import DataError, MissingInputError, UsageError

NIFTI = (".nii.gz", ".nii")


@dataclass(frozen=True)
class Dataset:
    """A BIDS dataset, whose name in BIDS URIs is `link`.

    `raw_root` is the dataset that this one was derived from, if it was given with --derivatives.
    """

    root: Path
    link: str
    is_derivative: bool
    is_qsiprep: bool
    raw_root: Path | None = None

    def uri(self, path: Path) -> str:
        """Return the BIDS URI of a file in this dataset."""
        return f"bids:{self.link}:{path.relative_to(self.root).as_posix()}"


@dataclass(frozen=True)
class Part:
    """One image file of a run, with its metadata, gradient tables and mask."""

    dataset: Dataset
    image: Path
    metadata: Mapping[str, Any]
    bval: Path | None
    bvec: Path | None
    mrtrix_table: Path | None
    mask: Path | None
    grad_dev: Path | None
    # Of our own preprocessing: the samples that were not measured, and the noise that was removed.
    missing: Path | None = None
    removed: Path | None = None

    @property
    def entities(self) -> dict[str, str]:
        """The BIDS entities of the image's name, without `desc` and `part`."""
        return source_entities(self.image)

    @property
    def multipart_id(self) -> str:
        """The sidecar's MultipartID, or an empty string."""
        label = self.metadata.get("MultipartID")
        return "" if label in (None, "n/a") else str(label).strip()

    @property
    def is_real_part(self) -> bool:
        """Whether the image is the real part of complex data, whose noise is Gaussian with no
        floor.
        """
        return split_name(self.image)[0].get("part") == "real"


@dataclass(frozen=True)
class Run:
    """One acquisition: usually one image, or the parts that share a MultipartID.

    `apart_from` names the images that share that label too, but not the grid.
    """

    parts: tuple[Part, ...]
    entities: Mapping[str, str]
    apart_from: tuple[str, ...] = ()

    @property
    def name(self) -> str:
        """The run's entities as text, such as sub-01_ses-1_run-2."""
        return join_entities(self.entities)

    @property
    def subject(self) -> str:
        """The participant's label, without "sub-"."""
        return self.entities["sub"]

    def user_file(self, template: str) -> Path:
        """Fill in {subject} and {session} in a path that the user gave."""
        if "{session}" in template and "ses" not in self.entities:
            raise UsageError(f"{template} asks for a session, but {self.name} has none.")
        return Path(
            template.replace("{subject}", self.subject).replace(
                "{session}", self.entities.get("ses", "")
            )
        )


def split_name(path: Path) -> tuple[dict[str, str], str]:
    """Split a BIDS file name into its entities, in order, and the rest, such as 'dwi.nii.gz'."""
    *pairs, tail = path.name.split("_")
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, tail


def source_entities(image: Path) -> dict[str, str]:
    """Return the BIDS entities in an image's name, except desc and part."""
    return {
        key: value for key, value in split_name(image)[0].items() if key not in ("desc", "part")
    }


def join_entities(entities: Mapping[str, str]) -> str:
    """Join BIDS entities into text such as sub-01_ses-1."""
    return "_".join(f"{key}-{value}" for key, value in entities.items())


class Folders:
    """Finds files by BIDS entities.

    Each folder is listed once, as every run of a large dataset asks for its root.
    """

    def __init__(self) -> None:
        self._files: dict[Path, dict[str, list[tuple[dict[str, str], Path]]]] = {}

    def ending_in(self, folder: Path, tail: str) -> list[tuple[dict[str, str], Path]]:
        """List a folder's files whose last name part is `tail`, such as "dwi.json", with their
        entities.
        """
        return self._listed(folder).get(tail, [])

    def files(self, folder: Path) -> list[Path]:
        """List a folder's files in order, without hidden ones."""
        return sorted(file for named in self._listed(folder).values() for _, file in named)

    def _listed(self, folder: Path) -> dict[str, list[tuple[dict[str, str], Path]]]:
        """Return a folder's files grouped by suffix and extension, listing the folder only once."""
        if folder not in self._files:
            self._files[folder] = _by_tail(folder)
        return self._files[folder]

    def applicable(self, folder: Path, entities: Mapping[str, str], *tails: str) -> list[Path]:
        """List a folder's files that apply to an image by BIDS inheritance, least specific first.

        They end in one of `tails`, and have no entity that the image's `entities` lack.
        """
        named = (pair for tail in tails for pair in self.ending_in(folder, tail))
        return [
            file
            for _, file in sorted(
                (len(own), file) for own, file in named if own.items() <= entities.items()
            )
        ]

    def inherited(self, root: Path, image: Path, tail: str) -> list[list[Path]]:
        """List the files, such as sidecars, that an image inherits in each folder from `root` down.

        `tail` is their suffix and extension, such as "dwi.json".
        """
        folders = image.parents[: len(image.parts) - len(root.parts)]
        entities = split_name(image)[0]
        return [
            files
            for folder in reversed(folders)
            if (files := self.applicable(folder, entities, tail))
        ]

    def metadata(self, root: Path, image: Path) -> dict[str, Any]:
        """Merge the JSON sidecars that apply to an image, by the inheritance principle of BIDS."""
        suffix = split_name(image)[1].partition(".")[0]
        merged = dict[str, Any]()
        for level in self.inherited(root, image, f"{suffix}.json"):
            for sidecar in level:
                merged |= read_json(sidecar)
        return merged

    def companion(self, folder: Path, entities: Mapping[str, str], suffix: str) -> Path | None:
        """Find an image's companion with this BIDS suffix, such as its mask, or return None.

        The companion must lie in the same space.
        """
        files = self.applicable(folder, entities, *(suffix + extension for extension in NIFTI))
        files = [
            file for file in files if split_name(file)[0].get("space") == entities.get("space")
        ]
        return files[-1] if files else None


def _by_tail(folder: Path) -> dict[str, list[tuple[dict[str, str], Path]]]:
    """Group a folder's files by the last part of their names, such as "dwi.json", with their
    entities.
    """
    try:
        files = sorted(file for file in folder.iterdir() if file.name[0] != ".")
    except FileNotFoundError:
        return {}
    except OSError as error:
        raise MissingInputError(f"{folder} cannot be listed: {error.strerror}.") from None
    found: dict[str, list[tuple[dict[str, str], Path]]] = {}
    for file in files:
        entities, tail = split_name(file)
        found.setdefault(tail, []).append((entities, file))
    return found


def describe_part(
    dataset: Dataset, image: Path, folders: Folders, masks: Dataset | None = None
) -> Part:
    """Find an image's metadata, gradient tables, mask and gradient deviations.

    Inheritance is resolved here, because pybids can silently return another run's .bval file.
    """
    entities = split_name(image)[0]

    def nearest(tail: str) -> Path | None:
        levels = folders.inherited(dataset.root, image, tail)
        return _most_specific(levels[-1], image) if levels else None

    table = image.with_name(image.name.rpartition("_")[0] + "_dwi.b")
    folder = masks.root / image.parent.relative_to(dataset.root) if masks else image.parent
    return Part(
        dataset,
        image,
        folders.metadata(dataset.root, image),
        nearest("dwi.bval"),
        nearest("dwi.bvec"),
        table if os.path.lexists(table) else None,
        mask=folders.companion(folder, entities | {"desc": "brain"}, "mask"),
        grad_dev=folders.companion(image.parent, entities, "graddev"),
    )


def _most_specific(files: list[Path], image: Path) -> Path:
    """Return the last of the files that an image inherits, or raise DataError if two of them tie.

    The last must have every BIDS entity of the others, and more.
    """
    for other in files[:-1]:
        if not split_name(other)[0].items() < split_name(files[-1])[0].items():
            raise DataError(
                f"Both {other.name} and {files[-1].name} apply to {image.name}. BIDS allows only "
                "one."
            )
    return files[-1]
