"""Store and read a study's *reference*: its fascicle (fixel) template and that template's tracts.

It holds all that measuring a new scan needs, and nothing about any one person.
"""

import functools
import shutil
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path
from zipfile import BadZipFile

import numpy as np

from bids_mcm.cohort.fascicles import Fascicles
from bids_mcm.cohort.kernel import Kernel
from bids_mcm.cohort.smoothing import LEAST_TESTED
from bids_mcm.fitting.calibration import Calibration
from bids_mcm.io.atomic import as_json
from bids_mcm.io.derivatives import STAMP, MapWriter, check_format
from bids_mcm.io.digests import digest, file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image
from bids_mcm.io.templates import Template
from bids_mcm.io.text import read_json
from bids_mcm.pipeline.store.fit import split_peaks
from bids_mcm.stats.findings.elements import Anatomy
from bids_mcm.tracts.bundles import Paths, Tracts
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError, MissingInputError, UsageError
from bids_mcm.utils.plain import Plain, changed, from_json, to_json

DESCRIPTION = "reference.json"
TRACT_DESCRIPTION = "tracts.json"
TRACT_ARRAYS = "tracts.npz"
_IMAGES = ("voxels", "peaks", "weights", "white", "template", "brain")
_TRACT_FIELDS = ("owners", "members", "weights", "places", "in_view", "cores")
_PATH_FIELDS = ("lines", "voxels", "owners")


@dataclass(frozen=True)
class Space:
    """The space in which a group is compared: a template, or else the grid that all runs share."""

    name: str
    grid: Grid
    template: Template | None = None

    def holds(self, user_mask: str | None) -> bool:
        """Return whether the user's --mask lies in this template's space, and not in the
        runs' own.
        """
        if not (self.template and user_mask) or "{" in user_mask:
            return False
        grid = open_image(Path(user_mask)).grid
        name = Path(user_mask).name
        named = self.name in name or ("MNI" in name and "MNI" in self.name)
        return named or grid.matches(self.grid) or grid.matches(self.template.source_grid)


class About(Plain, frozen=True):
    """The description of a study's fascicle template, as stored in reference.json.

    `settings` are those of the fits, and `calibrations` begins with the commonest protocol's.
    """

    space: str
    model: str
    settings: dict[str, object]
    people: int
    kernel: Kernel
    calibrations: tuple[Calibration, ...]
    # Before it was resampled.
    template_grid: tuple[tuple[int, ...], list[list[float]]] | None = None
    checksums: dict[str, str] = {}  # noqa: RUF012 (msgspec copies it)
    # The methods that registered the runs. Releases before 0.5.0 did not note theirs.
    registration: tuple[str, ...] = ()

    @property
    def digest(self) -> str:
        """A checksum of the whole fascicle template, as this description lists those of
        its files.
        """
        return digest(to_json(self))


@dataclass(frozen=True)
class Reference:
    """A cohort's fascicle template: the directions and fractions along which every run is measured.

    Arrays by voxel have a row for each true voxel of `voxels`. Arrays by fascicle follow `present`
    in C order.
    """

    about: About
    space: Space
    voxels: Array
    fascicles: Fascicles
    white: Array  # by voxel: the share of the people for whom it is white matter

    @property
    def affine(self) -> Array:
        """The (4, 4) matrix from the group's voxel indices to world mm."""
        return self.space.grid.affine

    @property
    def fractions(self) -> Array:
        """The cohort's fascicle fractions, with shape (voxels, L)."""
        return self.fascicles.vf

    @property
    def directions(self) -> Array:
        """The cohort's fascicle directions in world axes, with shape (voxels, L, 3)."""
        return self.fascicles.directions

    @cached_property
    def present(self) -> Array:
        """A mask (voxels, L) of the template's fascicles that exist, as a voxel may have fewer than
        L.
        """
        return np.asarray(self.fascicles.vf > 0)

    @cached_property
    def anatomy(self) -> Anatomy:
        """The template's voxels and fascicles, in the form that the statistical tests take.

        All white matter means the large fascicles in voxels that are white matter in half of the
        people. If there are none, it means all large fascicles.
        """
        inside = self.large & (self.white[np.nonzero(self.present)[0]] >= 0.5)
        is_white = inside if inside.any() else self.large
        return Anatomy(
            self.voxels,
            self.space.grid.spacing,
            self.fractions,
            self.directions,
            is_white,
            self.affine,
        )

    @cached_property
    def vf(self) -> Array:
        """The fraction of each fascicle that is present, with shape (fascicles,)."""
        return np.asarray(self.fascicles.vf[self.present])

    @cached_property
    def large(self) -> Array:
        """A mask (fascicles,) of the template's fascicles that are large enough to measure in one
        scan.
        """
        return np.asarray(self.vf >= LEAST_TESTED * self.about.kernel.single_fraction)


def add_reference(draft: Draft, folder: Path, reference: Reference) -> About:
    """Stage the files of a study's fascicle template in `folder`.

    Return its description, which now holds their checksums.
    """
    space = reference.space
    found = reference.fascicles
    peaks = (found.directions * found.vf[..., None]).reshape(len(found.vf), -1)
    images = {
        "voxels": np.ones(len(peaks), np.uint8),
        "peaks": peaks,
        "weights": found.weights,
        "white": reference.white,
    }
    for name, rows in images.items():
        MapWriter(draft, space.grid, reference.voxels, {}).image(folder / f"{name}.nii.gz", rows)
    about = reference.about
    if template := space.template:
        writer = MapWriter(draft, space.grid, np.ones(space.grid.shape, bool), {})
        writer.image(folder / "template.nii.gz", template.t1.ravel())
        writer.image(folder / "brain.nii.gz", template.mask.ravel().astype(np.uint8))
        about = changed(
            about, template_grid=(template.source_grid.shape, template.source_grid.affine.tolist())
        )
    checksums = {
        final.name: file_digest(path)
        for final, path in draft.files.items()
        if final.parent == folder
    }
    # As it will be read back, so that its digest is the same then.
    about = from_json(to_json(changed(about, checksums=checksums)), About)
    draft.add_text(folder / DESCRIPTION, as_json(to_json(about) | STAMP))
    return about


def copy_files(draft: Draft, source: Path, folder: Path, names: Sequence[str]) -> None:
    """Stage copies of the named files of the folder `source`, as outputs in `folder`."""
    for name in names:
        draft.add(folder / name, partial(shutil.copyfile, source / name))


def find_references(given: Path, ending: str) -> list[Path]:
    """Find the folders of the fascicle templates that --reference points to, one for each space.

    `ending` is the part of a folder's name after the space, which names the model and selection
    method.
    """
    if (given / DESCRIPTION).exists():
        return [given]
    if not given.is_dir():
        raise MissingInputError(f"--reference {given} is not a folder.")
    folders = (given, given / "group")
    found = [
        path.parent
        for folder in folders
        for path in sorted(folder.glob(f"space-*_{ending}/{DESCRIPTION}"))
    ]
    if found:
        return found
    raise MissingInputError(
        f"{given} holds no reference for this --model and --selection: no folder "
        f"group/space-*_{ending}. Run the group level of that study with this release first."
    )


def _remedy(folder: Path) -> str:
    """Return the sentence that tells a user how to repair a damaged fascicle template."""
    if any(folder.parent.glob("log/*_fascicles.json")):
        return f"Run the group level of {folder.parents[1]} again, which makes it anew."
    return "Copy the reference again."


def damage_of(read: Callable[[Path], object], folder: Path) -> str | None:
    """Try to `read` a stored fascicle template, and return why it is unusable, or None if it is
    sound.
    """
    try:
        read(folder)
    except (DataError, MissingInputError):
        return "one of its files is damaged"
    return None


def read_about(folder: Path) -> About:
    """Read the reference.json of a fascicle template, or raise DataError if it is damaged."""
    try:
        content = read_json(folder / DESCRIPTION)
        check_format(content, folder / DESCRIPTION)
        about = from_json(content, About)
    except ValueError as error:
        raise DataError(f"{folder / DESCRIPTION} is damaged: {error}. " + _remedy(folder)) from None
    wanted = {f"{name}.nii.gz" for name in _IMAGES[: 6 if about.template_grid else 4]}
    if about.checksums.keys() != wanted or not about.space.isalnum():
        raise DataError(f"{folder / DESCRIPTION} does not describe a reference. " + _remedy(folder))
    return about


def read_reference(folder: Path) -> Reference:
    """Read a study's fascicle template, after checking its files against their checksums.

    The last one is cached, because every run that a worker measures asks for it.
    """
    about = read_about(folder)
    for name, checksum in about.checksums.items():
        if not (folder / name).is_file() or file_digest(folder / name) != checksum:
            raise DataError(f"{folder / name} is not the file that was saved. " + _remedy(folder))
    return _read_reference(folder, about.digest)


@functools.lru_cache(maxsize=1)
def _read_reference(folder: Path, _digest: str) -> Reference:
    """Load a fascicle template's images. The last one is cached under its checksum, `_digest`."""
    about = read_about(folder)
    images = {name.partition(".")[0]: open_image(folder / name) for name in about.checksums}
    grid = images["voxels"].grid
    voxels = images["voxels"].read()[..., 0] > 0
    template = None
    if about.template_grid:
        t1, brain = (
            np.ascontiguousarray(images[name].read()[..., 0]) for name in ("template", "brain")
        )
        source = Grid(about.template_grid[0], np.array(about.template_grid[1]))
        template = Template(about.space, grid, t1, brain > 0, source)
    vf, directions = split_peaks(images["peaks"].read_rows(voxels))
    fascicles = Fascicles(directions, vf, images["weights"].read_rows(voxels), about.kernel)
    return Reference(
        about,
        Space(about.space, grid, template),
        voxels,
        fascicles,
        images["white"].read_rows(voxels)[:, 0],
    )


def check_settings(about: About, folder: Path, model: str, differing: Sequence[str]) -> None:
    """Raise UsageError if the template of --reference came from another model or other settings.

    `differing` names the settings that differ from those of the present fits.
    """
    if differing := (["model"] if model != about.model else []) + list(differing):
        raise UsageError(
            f"The runs of {folder} were fitted with another {', '.join(differing)}. Fit these "
            "alike."
        )


class AboutTracts(Plain, frozen=True):
    """The content of tracts.json, which describes a reference's tracts."""

    names: list[str]
    bundles: str  # the digest of the streamlines
    is_hcp1065: bool
    fascicle_count: int
    checksum: str


def add_tracts(draft: Draft, folder: Path, tracts: Tracts, bundles: str, is_hcp1065: bool) -> None:
    """Stage the files that assign a template's fascicles to named tracts.

    `bundles` is the checksum of the atlas's streamlines.
    """
    arrays = {name: getattr(tracts, name) for name in _TRACT_FIELDS}
    if tracts.paths:
        arrays |= {f"path_{name}": getattr(tracts.paths, name) for name in _PATH_FIELDS}
    add_arrays(draft, folder / TRACT_ARRAYS, arrays)
    checksum = file_digest(draft.files[folder / TRACT_ARRAYS])
    about = AboutTracts(list(tracts.names), bundles, is_hcp1065, tracts.fascicle_count, checksum)
    draft.add_text(folder / TRACT_DESCRIPTION, as_json(to_json(about) | STAMP))


def about_tracts(folder: Path) -> AboutTracts | None:
    """Read the description of a fascicle template's tracts, or return None if it has none.

    Raise DataError if their file fails its checksum.
    """
    path = folder / TRACT_DESCRIPTION
    if not path.exists():
        return None
    try:
        about = from_json(read_json(path), AboutTracts)
    except ValueError as error:
        raise DataError(f"{path} is damaged: {error}. " + _remedy(folder)) from None
    if file_digest(folder / TRACT_ARRAYS) != about.checksum:
        raise DataError(
            f"{folder / TRACT_ARRAYS} is not the file that was saved. " + _remedy(folder)
        )
    return about


def read_tracts(folder: Path) -> Tracts | None:
    """Read which of a template's fascicles belong to each tract, or return None if it has no
    tracts.
    """
    about = about_tracts(folder)
    if not about:
        return None
    arrays = read_arrays(folder / TRACT_ARRAYS, *_TRACT_FIELDS)
    stored = read_arrays(folder / TRACT_ARRAYS, *(f"path_{name}" for name in _PATH_FIELDS))
    paths = Paths(*stored.values()) if stored else None
    return Tracts(names=about.names, fascicle_count=about.fascicle_count, paths=paths, **arrays)


def add_arrays(draft: Draft, path: Path, arrays: Mapping[str, Array]) -> None:
    """Stage an uncompressed .npz file of named arrays among a step's outputs."""

    def write(target: Path) -> None:
        with target.open("wb") as file:
            np.savez(file, **arrays)  # type: ignore[arg-type]

    draft.add(path, write)


def read_arrays(path: Path, *names: str) -> dict[str, Array]:
    """Read the named arrays of an .npz file, or all if none is named. Missing names are skipped."""
    try:
        with np.load(path) as file:
            return {name: file[name] for name in names or file.files if name in file}
    except FileNotFoundError:
        raise MissingInputError(
            f"{path} does not exist. Run the group level in its output folder again."
        ) from None
    except (BadZipFile, ValueError, EOFError) as error:
        raise DataError(
            f"{path} is damaged ({error}). Remove it, and run the group level again."
        ) from None
