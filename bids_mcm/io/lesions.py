"""Find a run's lesion mask, and read it as people draw and save such masks."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import scipy
from nibabel.affines import apply_affine, from_matvec

from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image
from bids_mcm.io.runs import Part, split_name
from bids_mcm.io.transforms import ANATOMICAL_SPACES
from bids_mcm.spatial.registration import Volume, world_points
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

_LESION = re.compile(
    r"sub-.*_(desc|label)-(L|(?i:lesions?|tumou?r|resection))_(.*_)?(mask|roi)\.nii(\.gz)?"
)
RAW_SPACES = ("orig", "anat", "native", "individual")  # names of the raw T1's own space
MOST_LABELS = 10  # Whole numbers up to this are always labels, as of a tumour's parts.


def is_lesion_file(path: Path) -> bool:
    """Tell whether a file has one of the names that BIDS datasets give to lesion masks."""
    return bool(_LESION.fullmatch(path.name))


def anatomy_folders(part: Part, root: Path) -> list[Path]:
    """List where the anat folders of a diffusion image (`part`) would lie in the dataset at `root`.

    The session's folder comes first, and then the participant's. They need not exist.
    """
    session = root / part.image.parents[1].relative_to(part.dataset.root)
    participant = root / f"sub-{part.entities['sub']}"
    return list(dict.fromkeys([session / "anat", participant / "anat"]))


def find_lesion(part: Part) -> Path | None:
    """Find a mask such as *_label-lesion_roi beside a run or in an anat folder, or return None.

    With --derivatives, the raw dataset is searched too. A mask in the run's own space is preferred
    to one on the raw T1, and that to one on a template.
    """
    own_space = part.entities.get("space")

    def rank(file: Path) -> int | None:
        """Rank a lesion mask by its space, from 0 for the best, or return None if it is
        unusable.
        """
        space = split_name(file)[0].get("space")
        if space == own_space:
            return 0
        if space in (None, *RAW_SPACES) or (space == "T1w" and own_space is None):
            return 1
        if space in ANATOMICAL_SPACES:  # another program's alignment of the head
            return None
        return 2 if space and space.startswith("MNI") else None

    ranks = {file: rank(file) for file in _lesion_files(part)}
    usable = {file: each for file, each in ranks.items() if each is not None}
    return min(usable, key=usable.__getitem__, default=None)


def unused_lesion_files(part: Part) -> list[Path]:
    """List a run's lesion masks that will not be used, so that the user can be warned of them.

    Copies of the chosen mask in other spaces are not listed.
    """

    def subject_of(file: Path) -> set[str]:
        entities = split_name(file)[0]
        return {f"{key}-{entities[key]}" for key in ("label", "desc", "hemi") if key in entities}

    chosen = find_lesion(part)
    files = _lesion_files(part)
    return [file for file in files if not chosen or subject_of(file) != subject_of(chosen)]


def _lesion_files(part: Part) -> Iterator[Path]:
    """Yield the lesion masks whose BIDS names apply to a diffusion image, from its dwi and anat
    folders.
    """
    entities = part.entities
    folders = [part.image.parent, *anatomy_folders(part, part.dataset.root)]
    if part.dataset.raw_root:
        folders += anatomy_folders(part, part.dataset.raw_root)
    for folder in folders:
        files = filter(is_lesion_file, folder.glob("sub-*.nii*"))
        for file in sorted(files, key=lambda file: (-len(file.name), file.name)):
            own = split_name(file)[0]
            is_anatomical = folder.name == "anat"
            shared = {"sub", "ses"} if is_anatomical else own.keys() - {"desc", "label", "space"}
            if all(own.get(key, entities.get(key)) == entities.get(key) for key in shared):
                yield file


def read_outline(path: Path) -> tuple[Volume, float]:
    """Read a lesion's mask on its own grid.

    Returns
    -------
    outline : Volume
        The voxels that were drawn, which may be none.
    threshold : float
        The value above which they lie. It is 0 for labels, and half the largest value for
        probabilities and for a mask that was interpolated.

    Raises
    ------
    DataError
        If the file has several volumes, or marks everything but the lesion.
    """
    image = open_image(path)
    if image.count != 1:
        raise DataError(f"{path} has {image.count} volumes, but a lesion's mask must have one.")
    values = np.nan_to_num(image.read()[..., 0], posinf=0, neginf=0)
    threshold = float(values.max() / 2) if _is_graded(values) else 0.0
    drawn = values > threshold
    if drawn.mean() > 0.5 and drawn[np.ix_([0, -1], [0, -1], [0, -1])].all():
        raise DataError(
            f"{path} marks {drawn.mean():.0%} of its image, with all corners, so it seems to be "
            "inverted. Give a mask that is 1 in the lesion and 0 elsewhere."
        )
    return Volume(drawn, image.grid.affine), threshold


def _is_graded(values: Array) -> bool:
    """Return whether a lesion image holds probabilities or interpolated values, and not labels.

    Labels are whole numbers that equal most of their neighbours, whereas a graded edge changes at
    each step.
    """
    positive = values[values > 0]
    if not len(positive) or positive.min() == positive.max():
        return False
    if (positive != np.rint(positive)).any():
        return True
    if positive.max() <= MOST_LABELS:
        return False
    labels, _ = scipy.ndimage.label(values > 0)
    largest_piece = labels == 1 + np.bincount(labels[labels > 0] - 1).argmax()
    if len(np.unique(values[largest_piece])) > MOST_LABELS:
        return True
    pairs = changes = 0
    for axis in range(3):
        lines = np.moveaxis(values, axis, 0)
        lower = np.minimum(lines[:-1], lines[1:])
        is_below_top = (lower > 0) & (lower < positive.max())
        pairs += is_below_top.sum()
        changes += (is_below_top & (lines[:-1] != lines[1:])).sum()
    return bool(changes > pairs / 2)


def outline_on_grid(outline: Volume, grid: Grid) -> Array:
    """Resample a lesion mask to another grid in the same world space, preserving its volume.

    `outline` holds the mask and its affine, and the result is a boolean array of `grid.shape`.
    From a finer grid, the voxels that hold most of the lesion are chosen. At least one voxel is
    chosen however small the lesion is, unless the lesion lies outside the grid.
    """
    outline = _without_thick_slices(outline, grid.spacing.min())
    voxel_ratio = abs(np.linalg.det(outline.affine) / np.linalg.det(grid.affine))
    if voxel_ratio > 0.5:
        on_grid = outline.at(world_points(grid.shape, grid.affine), order=0) > 0
        if on_grid.any():
            return on_grid
    to_grid = np.linalg.solve(grid.affine, outline.affine)
    places = np.rint(apply_affine(to_grid, np.argwhere(outline.data))).astype(int)
    places = places[((places >= 0) & (places < grid.shape)).all(axis=1)]
    voxels, counts = np.unique(np.ravel_multi_index(places.T, grid.shape), return_counts=True)
    wanted = max(round(len(places) * voxel_ratio), 1)
    mask = np.zeros(grid.shape, bool)
    mask.flat[voxels[np.argsort(-counts, kind="stable")[:wanted]]] = True
    return mask


def _without_thick_slices(outline: Volume, voxel: float) -> Volume:
    """Subdivide a lesion mask's voxels along the axes in which they are longer than `voxel` mm.

    Otherwise, mapping their centres to a finer grid would leave gaps.
    """
    lengths = np.linalg.norm(outline.affine[:3, :3], axis=0)
    parts = np.where(lengths > voxel, np.ceil(2 * lengths / voxel), 1).astype(int)
    if (parts == 1).all():
        return outline
    [box] = scipy.ndimage.find_objects(outline.data.astype(np.uint8))
    first = [each.start for each in box] - (parts - 1) / (2 * parts)
    split = np.kron(outline.data[box], np.ones(parts, bool))
    return Volume(split, outline.affine @ from_matvec(np.diag(1 / parts), first))
