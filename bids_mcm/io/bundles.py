"""Streamline bundles: the HCP-1065 atlas, from its cache or the network, and a user's own files.

`python -m bids_mcm.io.bundles` fetches the atlas.
"""

import hashlib
import io
import logging
import os
import struct
import sys
import uuid
from collections.abc import Container, Sequence
from pathlib import Path

import numpy as np
from isal import igzip
from nibabel.affines import apply_affine

from bids_mcm.io.atomic import make_folder, writing
from bids_mcm.io.digests import digest, file_digest
from bids_mcm.io.streamlines import EXTENSIONS, bundle_name, read_streamlines, streamlines_digest
from bids_mcm.tracts.bundles import Bundle, running_alike
from bids_mcm.tracts.names import WHOLE
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError, MissingInputError, UserError
from bids_mcm.utils.settings import HCP1065

log = logging.getLogger(__name__)

ATLAS_FILES = {
    "ICBM152_adult.tt.gz": "481d62767b77e4196ff74dcbc444b0cf302d9e86bdd7fc7a92ffcbc13e0adc93",
    "ICBM152_adult.tt.gz.txt": "20d9ca860c4395fa8d1c4296eef35cc3d7773ad7742800ec90f074c266769125",
}
# The atlas lies in MNI 2009a. These averages of the same people agree with it to about a voxel.
# Other names that begin with MNI152, such as the linear average, do not.
ATLAS_SPACES = [
    f"MNI152NLin{name}{side}"
    for name in ("2009a", "2009b", "2009c", "6")
    for side in ("Asym", "Sym")
]
# The repository has moved from the first name to the second.
ATLAS_URLS = tuple(
    ""
    f"https://raw.githubusercontent.com/{repository}/216ad94c447ac8e39615047397b1989fc06e6a82/ICBM152_adult"
    for repository in ("frankyeh/DSI-Studio-atlas", "data-others/atlas")
)
PATIENCE_SECONDS = 10
LARGEST_DOWNLOAD = 16 << 20


def atlas_folder() -> Path:
    """Return the tract atlas's cache folder: BIDS_MCM_ATLASES, or one in ~/.cache."""
    default = os.path.expanduser("~/.cache/bids_mcm/atlases")  # noqa: PTH111
    return Path(os.environ.get("BIDS_MCM_ATLASES") or default)


def fits_atlas(space: str) -> bool:
    """Return whether the HCP-1065 tract atlas is aligned with the template named `space`."""
    return space in ATLAS_SPACES


def source_digest(source: str) -> str:
    """Return a checksum of the bundles that --tracts names, without opening the built-in atlas."""
    if source == HCP1065:
        return digest(ATLAS_FILES)
    files = bundle_files(Path(source))
    return digest({name: streamlines_digest(path) for name, path in files.items()})


def read_bundles(source: str) -> dict[str, Bundle]:
    """Read the streamline bundles that define the tracts, from the HCP-1065 atlas or from files.

    The streamlines are resampled to points about 2 mm apart and oriented alike within each bundle.
    Each right tract is then oriented as the mirror image of its left partner, so that their
    profiles can be compared node by node. An empty bundle is skipped with a warning.

    Parameters
    ----------
    source : str
        The value of --tracts: the atlas's name `HCP1065`, or the path of a streamline file or of a
        folder of them. The atlas is downloaded if it is not in the cache.

    Returns
    -------
    dict of Bundle
        The bundles by tract name. Each holds the `points` (n, 3) of all its streamlines, their unit
        `tangents` (n, 3), their positions along the tract from 0 to 1 (`places`), and the index of
        each point's streamline (`lines`). The points are in world (RAS+) mm of the source's own
        space, which is MNI 2009a for the atlas. No registration is applied.

    Raises
    ------
    DataError
        If a file is damaged, a tract name is repeated or reserved, or all bundles are empty.
    MissingInputError
        If there is no streamline file at `source`, or the atlas cannot be downloaded.
    """
    if source == HCP1065:
        return running_alike(_read_atlas(*fetch_atlas()))
    bundles: dict[str, Bundle] = {}
    for path in bundle_files(Path(source)).values():
        for name, lines in read_streamlines(path).items():
            _refuse_if_taken(name, bundles, path)
            bundle = _bundle_of(lines) if lines else None
            if bundle and len(bundle.points):
                bundles[name] = bundle
            else:
                log.warning("%s in %s is empty, so it gives no tract.", name, path)
    if not bundles:
        raise DataError(f"No bundle in {source} has a streamline.")
    return running_alike(bundles)


def _bundle_of(lines: Sequence[Array]) -> Bundle:
    """Join streamlines, each of shape (points, 3) in mm, into one `Bundle`."""
    return Bundle.of(np.concatenate(lines), np.array([len(line) for line in lines]))


def _refuse_if_taken(name: str, taken: Container[str], path: Path) -> None:
    """Raise DataError if a bundle's name is already used, or is reserved for all white matter."""
    if name == WHOLE or name in taken:
        raise DataError(f"The tract name {name} is taken already. Rename or remove {path}.")


def bundle_files(folder: Path) -> dict[str, Path]:
    """List the streamline files of a --tracts folder by bundle name.

    A single file may be given in place of the folder, as a .trx can hold all bundles.
    """
    if (folder.is_file() or (folder / "header.json").is_file()) and (name := bundle_name(folder)):
        return {name: folder}
    if not folder.is_dir():
        raise MissingInputError(
            f"{folder} is not a folder. --tracts takes {HCP1065}, none, or a folder of bundles."
        )
    files: dict[str, Path] = {}
    for path in sorted(folder.iterdir()):
        if name := bundle_name(path):
            _refuse_if_taken(name, files, path)
            files[name] = path
    if not files:
        raise MissingInputError(f"{folder} holds no {', '.join(EXTENSIONS)} file.")
    return files


def fetch_atlas() -> list[Path]:
    """Return the paths of the atlas's files, downloading any that are missing or damaged.

    A cached file with the right checksum is used with no network call.
    """
    paths = [atlas_folder() / name for name in ATLAS_FILES]
    for path in paths:
        if not path.is_file() or file_digest(path) != ATLAS_FILES[path.name]:
            try:
                _store(path, _download(path.name))
            except (OSError, UserError) as error:
                raise MissingInputError(
                    f"The tract atlas needs {path}, which is "
                    f"{'damaged' if path.exists() else 'not there'}, and fetching it failed "
                    f"({str(error).rstrip('.')}). On a machine with network access, set "
                    "BIDS_MCM_ATLASES to an empty folder and run `python -m "
                    "bids_mcm.io.bundles`. Then copy that folder here and point BIDS_MCM_ATLASES "
                    "at it."
                ) from None
    return paths


def _download(name: str) -> bytes:
    """Download one file of the tract atlas from the first address whose copy has the right
    checksum.
    """
    from http.client import HTTPException
    from urllib.request import urlopen

    fault: Exception | str = ""
    for url in ATLAS_URLS:
        try:
            with urlopen(f"{url}/{name}", timeout=PATIENCE_SECONDS) as response:
                content = response.read(LARGEST_DOWNLOAD)
            if hashlib.sha256(content).hexdigest() == ATLAS_FILES[name]:
                return content
            fault = "the download has another checksum"
        except (OSError, HTTPException) as error:
            fault = error
    raise OSError(str(fault))


def _store(path: Path, content: bytes) -> None:
    """Write a downloaded file to the cache atomically, through a temporary name."""
    draft = path.with_name(f".draft-{uuid.uuid4().hex}")
    with writing(path):
        make_folder(path.parent)
        try:
            draft.write_bytes(content)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)


def _read_atlas(tracks: Path, labels: Path) -> dict[str, Bundle]:
    """Read the streamlines of an atlas in DSI Studio's format, and the names of their bundles."""
    from scipy.io import loadmat

    content = loadmat(io.BytesIO(igzip.decompress(tracks.read_bytes())))
    points, lengths = _decoded(content["track"].astype(np.uint8).ravel())
    affine = content["trans_to_mni"].reshape(4, 4)
    names = [name.partition("_")[2] for name in labels.read_text().split()]
    owners = content["cluster"].ravel()
    lines = np.split(points, np.cumsum(lengths)[:-1])
    bundles = {}
    for number in np.unique(owners):
        own = np.flatnonzero(owners == number)
        voxels = np.concatenate([lines[line] for line in own]) / 32
        bundles[names[number]] = Bundle.of(apply_affine(affine, voxels), lengths[own])
    return bundles


def _decoded(raw: Array) -> tuple[Array, Array]:
    """Decode the bytes of DSI Studio's TinyTrack format into streamline points.

    Each streamline is four int32 (its number of coordinates and its first point), followed by int8
    steps. Return all points (points, 3) in 1/32 voxel, and the number of points in each streamline.
    """
    offsets = [0]
    while offsets[-1] < len(raw):
        offsets.append(offsets[-1] + 13 + struct.unpack_from("<i", raw.data, offsets[-1])[0])
    header_bytes = np.array(offsets[:-1])[:, None] + np.arange(16)
    headers = raw[header_bytes].view("<i4")
    lengths = headers[:, 0].astype(np.int64) // 3
    # The last three bytes of each header stay, and stand for a step to the first point.
    steps = np.delete(raw, header_bytes[:, :13].ravel()).view(np.int8).reshape(-1, 3)
    points = np.cumsum(steps, axis=0, dtype=np.int32)
    points += np.repeat(headers[:, 1:] - points[np.cumsum(lengths) - lengths], lengths, axis=0)
    return points, lengths


def main(arguments: Sequence[str]) -> int | str:
    """Fetch the atlas, so that it can be copied to a machine without a network."""
    try:
        print(f"{HCP1065} is in {fetch_atlas()[0].parent}")
    except UserError as failure:
        return str(failure)
    return 0


if __name__ == "__main__":
    sys.exit(main(sys.argv[1:]))
