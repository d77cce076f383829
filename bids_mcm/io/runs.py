"""Datasets, their diffusion images and the files that belong to each, by BIDS inheritance."""

import os
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_mcm.errors import DataError, MissingInputError, UsageError
from bids_mcm.io.text import read_json

NIFTI = (".nii.gz", ".nii")


@dataclass(frozen=True)
class Dataset:
    """`link` is the dataset's name in BIDS URIs."""

    root: Path
    link: str
    is_derivative: bool
    is_qsiprep: bool

    def uri(self, path: Path) -> str:
        return f"bids:{self.link}:{path.relative_to(self.root).as_posix()}"


@dataclass(frozen=True)
class Part:
    """One image, and the files found for it."""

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
        return source_entities(self.image)

    @property
    def multipart_id(self) -> str:
        """Empty if there is none."""
        label = self.metadata.get("MultipartID")
        return "" if label in (None, "n/a") else str(label).strip()

    @property
    def is_real_part(self) -> bool:
        """Such values have Gaussian noise, with no floor."""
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
        return join_entities(self.entities)

    @property
    def subject(self) -> str:
        return self.entities["sub"]

    def user_file(self, template: str) -> Path:
        if "{session}" in template and "ses" not in self.entities:
            raise UsageError(f"{template} asks for a session, but {self.name} has none.")
        return Path(template.replace("{subject}", self.subject).replace("{session}", self.entities.get("ses", "")))


def split_name(path: Path) -> tuple[dict[str, str], str]:
    """A BIDS name's entities in order, and the rest, such as 'dwi.nii.gz'."""
    *pairs, tail = path.name.split("_")
    return {key: value for key, _, value in (pair.partition("-") for pair in pairs)}, tail


def source_entities(image: Path) -> dict[str, str]:
    return {key: value for key, value in split_name(image)[0].items() if key not in ("desc", "part")}


def join_entities(entities: Mapping[str, str]) -> str:
    return "_".join(f"{key}-{value}" for key, value in entities.items())


def describe_part(dataset: Dataset, image: Path, masks: Dataset | None = None) -> Part:
    """Resolve inheritance here: pybids can return another run's bval without a word."""
    entities = split_name(image)[0]
    metadata: dict[str, Any] = {}
    for level in _inherited(dataset.root, image.parent, entities, ("dwi.json",)):
        for sidecar in level:
            metadata |= read_json(sidecar)

    def nearest(tail: str) -> Path | None:
        levels = _inherited(dataset.root, image.parent, entities, (tail,))
        return _most_specific(levels[-1], image) if levels else None

    table = image.with_name(image.name.rpartition("_")[0] + "_dwi.b")
    folder = masks.root / image.parent.relative_to(dataset.root) if masks else image.parent
    return Part(
        dataset,
        image,
        metadata,
        nearest("dwi.bval"),
        nearest("dwi.bvec"),
        table if os.path.lexists(table) else None,
        mask=companion(folder, entities | {"desc": "brain"}, "mask"),
        grad_dev=companion(image.parent, entities, "graddev"),
    )


def companion(folder: Path, entities: Mapping[str, str], suffix: str) -> Path | None:
    """The image in a folder that applies to these entities and lies in the same space."""
    files = _applicable(folder, entities, tuple(suffix + extension for extension in NIFTI))
    files = [file for file in files if split_name(file)[0].get("space") == entities.get("space")]
    return files[-1] if files else None


def _inherited(root: Path, folder: Path, entities: Mapping[str, str], tails: tuple[str, ...]) -> list[list[Path]]:
    """The applicable files of each level that has any, from the root down."""
    relative = folder.relative_to(root)
    levels = (_applicable(root / level, entities, tails) for level in (*reversed(relative.parents), relative))
    return [files for files in levels if files]


def _applicable(folder: Path, entities: Mapping[str, str], tails: tuple[str, ...]) -> list[Path]:
    """Files with no entity that the image lacks, least specific first."""
    try:
        files = [file for file in folder.iterdir() if file.name.endswith(tails) and file.name[0] != "."]
    except FileNotFoundError:
        return []
    except OSError as error:
        raise MissingInputError(f"{folder} cannot be listed: {error.strerror}.") from None
    named = [(file, *split_name(file)) for file in files]
    matching = [(len(own), file) for file, own, tail in named if tail in tails and own.items() <= entities.items()]
    return [file for _, file in sorted(matching)]


def _most_specific(files: list[Path], image: Path) -> Path:
    for other in files[:-1]:
        if not split_name(other)[0].items() < split_name(files[-1])[0].items():
            raise DataError(f"Both {other.name} and {files[-1].name} apply to {image.name}. BIDS allows only one.")
    return files[-1]
