"""Read the streamlines of a .tck, .trk, .trk.gz or .trx file, and refuse implausible ones."""

import json
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path, PurePosixPath

import numpy as np

from bids_mcm.io.digests import digest, file_digest
from bids_mcm.io.text import require_file
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError

EXTENSIONS = (".tck", ".trk", ".trk.gz", ".trx")
# More streamlines than this add nothing to a tract's weights.
MOST_STREAMLINES = 2000
# In mm: from the origin, along one streamline, and across a whole bundle.
FARTHEST, LONGEST, SMALLEST = 10_000, 2000, 0.5
MOST_POINTS = 100_000  # of one streamline


def bundle_name(path: Path) -> str | None:
    """A file's name without its extension, or None if it is no file of streamlines."""
    for extension in EXTENSIONS:
        if path.name.lower().endswith(extension) and not path.name.startswith("."):
            return path.name[: -len(extension)]
    return None


def streamlines_digest(path: Path) -> str:
    """Return the digest of a file of streamlines, or of all files of a .trx folder."""
    if not path.is_dir():
        return file_digest(path)
    return digest({str(file.relative_to(path)): file_digest(file) for file in _files_of(path)})


def _files_of(path: Path) -> list[Path]:
    """List the files of a .trx that is stored as a folder, or else just the path itself."""
    if path.is_dir() and path.suffix.lower() == ".trx":
        return [file for file in sorted(path.rglob("[!.]*")) if not file.is_dir()]
    return [path]


def read_streamlines(path: Path) -> dict[str, list[Array]]:
    """Read the bundles of one file, or of a .trx that is stored as a folder.

    Returns
    -------
    dict
        Each bundle's streamlines by its name, as arrays of shape (points, 3) in world mm. Only a
        .trx with groups holds several bundles. A large bundle is thinned to `MOST_STREAMLINES`.

    Raises
    ------
    DataError
        If the file is damaged, or its coordinates cannot be those of a head.
    """
    for file in _files_of(path):
        require_file(file)
    name = bundle_name(path) or path.stem
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            is_trx = path.suffix.lower() == ".trx"
            bundles = _read_trx(path, name) if is_trx else {name: _read_with_nibabel(path)}
    except DataError:
        raise
    except Exception as error:  # the readers let through whatever a damaged file causes
        raise DataError(
            f"{path} cannot be read as streamlines, and may be cut short "
            f"({type(error).__name__}: {error})."
        ) from None
    return {name: _checked(lines, path) for name, lines in bundles.items()}


def _checked(lines: Sequence[Array], path: Path) -> list[Array]:
    """Drop single-point streamlines, and raise DataError unless the rest are plausible in mm."""
    kept = [np.asarray(line, float) for line in lines if len(line) > 1]
    if not kept:
        return []
    points = np.concatenate(kept)
    if not (np.abs(points) < FARTHEST).all():
        raise DataError(
            f"{path} is damaged: some of its points are not finite, or lie metres away."
        )
    longest = max(np.linalg.norm(np.diff(line, axis=0), axis=1).sum() for line in kept)
    if longest > LONGEST:
        raise DataError(
            f"{path} has a streamline of {longest:,.0f} mm, but the limit is {LONGEST:,} mm."
        )
    if 0 < np.ptp(points, axis=0).max() < SMALLEST:
        raise DataError(
            f"A bundle in {path} is only {np.ptp(points, axis=0).max():.2g} across, as if in "
            "metres. Its coordinates must be in mm."
        )
    return kept


def _stride(count: int) -> int:
    """Return the step that thins `count` streamlines to at most `MOST_STREAMLINES`."""
    return max(-(-count // MOST_STREAMLINES), 1)


def _read_with_nibabel(path: Path) -> list[Array]:
    """Read a .tck or .trk file's streamlines in world mm, thinned to `MOST_STREAMLINES`."""
    from nibabel.openers import Opener
    from nibabel.streamlines import TckFile, TrkFile
    from nibabel.streamlines.trk import header_2_dtype

    if path.suffix.lower() == ".tck":
        lines = TckFile.load(str(path)).streamlines
        return list(lines[:: _stride(len(lines))])
    with Opener(str(path)) as file:
        header = np.frombuffer(file.read(TrkFile.HEADER_SIZE), header_2_dtype)[0]
    if header["hdr_size"] != TrkFile.HEADER_SIZE:
        header = header.byteswap()
    lines = TrkFile.load(str(path)).streamlines
    if not header["voxel_to_rasmm"][3, 3]:
        raise DataError(
            f"{path} has no vox_to_ras in its header, so its place in the world is unknown. Save "
            "it again with its image's affine, or as .tck."
        )
    if len(lines) < header["nb_streamlines"]:
        raise DataError(
            f"{path} is cut short: it holds {len(lines):,} of {header['nb_streamlines']:,} "
            "streamlines."
        )
    return list(lines[:: _stride(len(lines))])


def _read_trx(path: Path, name: str) -> dict[str, list[Array]]:
    """Read the bundles of a .trx file: one for each of its groups, or else one called `name`.

    A .trx is a zip file or a folder of plain arrays. Its own library is avoided, because that opens
    the file for writing and sets up logging for the whole program.
    """
    with _opened_trx(path) as (root, sizes):
        header = json.loads((root / "header.json").read_bytes())
        count = int(header["NB_STREAMLINES"])
        if not count:
            return {name: []}
        files = [PurePosixPath(each) for each in sizes]
        arrays = {file.name.partition(".")[0]: file for file in files if len(file.parts) == 1}

        def read(file: PurePosixPath) -> Array:
            return np.frombuffer((root / str(file)).read_bytes(), _type_of(file)).astype(np.int64)

        # Some writers end the offsets with the number of points, and some do not.
        offsets = np.append(read(arrays["offsets"])[:count], header["NB_VERTICES"])
        groups = {file.stem: read(file) for file in files if file.parts[:-1] == ("groups",)}
        if all(len(members) == count for members in groups.values()) and len(groups) < 2:
            groups = {name: np.arange(count)}
        chosen = {key: own[:: _stride(len(own))].tolist() for key, own in sorted(groups.items())}
        positions = str(arrays["positions"])
        numbers = sorted(set().union(*chosen.values()))
        lines = _read_lines(root / positions, sizes[positions], offsets, numbers)
    return {key: [lines[number] for number in own] for key, own in chosen.items()}


@contextmanager
def _opened_trx(path: Path) -> Iterator[tuple[Path | zipfile.Path, dict[str, int]]]:
    """Yield the root of a .trx, and the size in bytes of each file under it."""
    if path.is_dir():
        files = _files_of(path)
        yield path, {file.relative_to(path).as_posix(): file.stat().st_size for file in files}
    else:
        with zipfile.ZipFile(path) as archive:
            members = [each for each in archive.infolist() if not each.is_dir()]
            yield zipfile.Path(archive), {each.filename: each.file_size for each in members}


def _type_of(file: PurePosixPath | Path | zipfile.Path) -> np.dtype:
    """Return the NumPy type of an array in a .trx, which its extension names, as in ".float32"."""
    return np.dtype(file.suffix[1:]).newbyteorder("<")


def _read_lines(
    file: Path | zipfile.Path, file_size: int, offsets: Array, numbers: Sequence[int]
) -> dict[int, Array]:
    """Read the streamlines with these numbers from a .trx's positions, each as (points, 3).

    `offsets` gives the first point of every streamline, and then the total.
    """
    kind = _type_of(file)
    point_bytes = 3 * kind.itemsize
    sizes = np.diff(offsets)
    if file_size != offsets[-1] * point_bytes or sizes.min() < 0:
        raise ValueError("its positions do not match its header and offsets")
    if sizes.max() > MOST_POINTS:
        raise ValueError(f"a streamline has more than the limit of {MOST_POINTS:,} points")
    lines = {}
    with file.open("rb") as positions:
        for number in numbers:
            positions.seek(int(offsets[number]) * point_bytes)
            content = positions.read(int(sizes[number]) * point_bytes)
            lines[number] = np.frombuffer(content, kind).reshape(-1, 3)
    return lines
