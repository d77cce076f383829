"""Users' bundles in each format, and the atlas from a server on loopback."""

import functools
import gzip
import hashlib
import json
import logging
import threading
import tracemalloc
import zipfile
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import nibabel as nib
import numpy as np
import pytest
from trx import trx_file_memmap

from bids_mcm.demo.dataset import write_bundles
from bids_mcm.io import bundles
from bids_mcm.io.bundles import read_bundles
from bids_mcm.stats.findings.atlas import select_tracts
from bids_mcm.tracts.names import spelled_out
from bids_mcm.utils.errors import DataError, MissingInputError
from tests.datasets import atlas_files

T = np.arange(40.0)
LINES = [np.column_stack([T * 0 + n, T, T * T / 64]) for n in range(4)]
GRID = np.array([[-2.0, 0, 0, 30], [0, 2, 0, -8], [0, 0, 2, -4], [0, 0, 0, 1]])


def test_each_format_gives_the_same_bundle(tmp_path):
    write_bundles(tmp_path, {"a": LINES})
    tractogram = nib.streamlines.Tractogram(LINES, affine_to_rasmm=np.eye(4))
    header = {
        "voxel_to_rasmm": GRID,
        "voxel_sizes": (2, 2, 2),
        "dimensions": (40, 40, 40),
        "voxel_order": "LAS",
    }
    nib.streamlines.save(tractogram, str(tmp_path / "b.trk"), header=header)
    reference = nib.Nifti1Image(np.zeros((40, 40, 40), np.uint8), GRID)
    trx_file_memmap.save(
        trx_file_memmap.TrxFile.from_tractogram(tractogram, reference), str(tmp_path / "c.trx")
    )
    (tmp_path / "c.trx").chmod(0o444)
    (tmp_path / "d.trk.gz").write_bytes(gzip.compress((tmp_path / "b.trk").read_bytes()))
    found = read_bundles(str(tmp_path))
    first, *others = found.values()
    assert list(found) == list("abcd")
    np.testing.assert_allclose(first.points[:, 2], first.points[:, 1] ** 2 / 64, atol=0.03)
    for other in others:
        np.testing.assert_allclose(other.points, first.points, atol=0.05)


@pytest.mark.parametrize("extension", bundles.EXTENSIONS)
def test_a_damaged_bundle_is_named(tmp_path, extension):
    (tmp_path / f"bad{extension}").write_bytes(b"mrtrix tracks\n\x00\x01")
    with pytest.raises(DataError, match=f"bad{extension}"):
        read_bundles(str(tmp_path))


def test_an_empty_bundle_is_named_and_passed_over(tmp_path, caplog, monkeypatch):
    monkeypatch.setattr(bundles.log.parent, "propagate", True)
    write_bundles(tmp_path, {"full": LINES, "empty": []})
    assert list(read_bundles(str(tmp_path))) == ["full"] and "empty.tck" in caplog.text


@pytest.fixture
def served(tmp_path, monkeypatch):
    """A folder with an atlas of one tract in DSI Studio's format, at the second of two
    addresses.
    """
    files = atlas_files({"ToyL": LINES}, GRID)
    (folder := tmp_path / "served").mkdir()
    for name, content in files.items():
        (folder / name).write_bytes(content)
    server = ThreadingHTTPServer(
        ("127.0.0.1", 0), functools.partial(SimpleHTTPRequestHandler, directory=tmp_path)
    )
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    monkeypatch.setattr(
        bundles,
        "ATLAS_FILES",
        {name: hashlib.sha256(each).hexdigest() for name, each in files.items()},
    )
    monkeypatch.setattr(
        bundles,
        "ATLAS_URLS",
        [f"http://127.0.0.1:{server.server_port}/{name}" for name in ("moved", "served")],
    )
    monkeypatch.setenv("BIDS_MCM_ATLASES", str(tmp_path / "cache"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    yield folder
    server.shutdown()
    server.server_close()


def test_the_atlas_is_fetched_once_and_again_if_it_is_damaged(served, tmp_path, monkeypatch):
    points = read_bundles("hcp1065")["ToyL"].points
    np.testing.assert_allclose(np.unique(points[:, 0]), [24, 26, 28, 30])
    np.testing.assert_allclose(
        (points[:, 2] + 4) / 2, ((points[:, 1] + 8) / 2) ** 2 / 64, atol=0.05
    )
    next((tmp_path / "cache").glob("*.gz")).write_bytes(b"cut")
    assert list(read_bundles("hcp1065")) == ["ToyL"]
    monkeypatch.setattr(bundles, "ATLAS_URLS", ())
    assert list(read_bundles("hcp1065")) == ["ToyL"]


def test_a_download_with_another_checksum_is_not_kept(served, tmp_path):
    next(served.glob("*.gz")).write_bytes(b"<html>Sign in</html>")
    with pytest.raises(MissingInputError, match=r"another checksum.*BIDS_MCM_ATLASES"):
        read_bundles("hcp1065")
    assert not list(tmp_path.glob("cache/*"))


@pytest.mark.parametrize(
    ("name", "words"),
    [
        ("ArcuateFasciculusL", "left arcuate fasciculus"),
        ("CingulumR_FrontalParietal", "right fronto-parietal cingulum"),
        ("InferiorFrontoOccipitalFasciculusL", "left inferior fronto-occipital fasciculus"),
        ("SuperiorLongitudinalFasciculusR_3", "right superior longitudinal fasciculus III"),
        ("CorpusCallosum_ForcepsMajor", "forceps major"),
        ("CNVIIL", "left cranial nerve VII"),
        ("AF_left", "AF_left"),
    ],
)
def test_names_in_words(name, words):
    assert spelled_out(name) == words


@pytest.mark.parametrize(
    ("pattern", "selected"),
    [
        ("left anterior thalamic radiation", "ThalamicRadiationL_Anterior"),
        ("left thalamic radiation (anterior)", "ThalamicRadiationL_Anterior"),
        ("*radiation", "OpticRadiationL"),
    ],
)
def test_a_tract_is_selected_by_its_usual_spelling_and_as_in_earlier_releases(pattern, selected):
    assert select_tracts([pattern], ["OpticRadiationL", "ThalamicRadiationL_Anterior"]) == [
        selected
    ]


def write_trx(path, lines, groups, last_offset=True, missing_bytes=0):
    offsets = np.cumsum([0, *map(len, lines)]).astype("<u4")
    positions = np.concatenate(lines).astype("<f2").tobytes()
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        sizes = {"NB_VERTICES": int(offsets[-1]), "NB_STREAMLINES": len(lines)}
        archive.writestr("header.json", json.dumps(sizes))
        archive.writestr("positions.3.float16", positions[: len(positions) - missing_bytes])
        archive.writestr("offsets.uint32", (offsets if last_offset else offsets[:-1]).tobytes())
        for name, members in groups.items():
            archive.writestr(f"groups/{name}.uint32", np.array(members, "<u4").tobytes())


@pytest.mark.parametrize("last_offset", [True, False])
def test_each_group_of_a_trx_is_a_tract(tmp_path, last_offset):
    write_trx(tmp_path / "all.trx", LINES, {"Odd": [3, 1], "Even": [0, 2]}, last_offset)
    handlers = list(logging.getLogger().handlers)
    for source in (tmp_path, tmp_path / "all.trx"):
        found = read_bundles(str(source))
        assert {name: set(each.points[:, 0]) for name, each in found.items()} == {
            "Odd": {1, 3},
            "Even": {0, 2},
        }
    assert logging.getLogger().handlers == handlers  # one more would print each line twice


def write_trk(path, change):
    nib.streamlines.save(nib.streamlines.Tractogram(LINES, affine_to_rasmm=np.eye(4)), str(path))
    path.write_bytes(change(path.read_bytes()))


def cut_tck(folder):
    write_bundles(folder, {"bad": LINES})
    (folder / "bad.tck").write_bytes((folder / "bad.tck").read_bytes()[: -12 * 42])


ZIGZAG = np.tile([[-4000.0, 0, 0], [4000, 0, 0]], (15_000, 1))
FAULTS = {
    "no vox_to_ras": lambda folder: write_trk(
        folder / "bad.trk", lambda raw: raw[:440] + bytes(64) + raw[504:]
    ),
    "holds 3 of 4": lambda folder: write_trk(folder / "bad.trk", lambda raw: raw[: -(4 + 12 * 40)]),
    "may be cut short": cut_tck,
    "do not match its header": lambda folder: write_trx(
        folder / "bad.trx", LINES, {}, missing_bytes=6
    ),
    "as if in metres": lambda folder: write_bundles(
        folder, {"bad": [each / 1000 for each in LINES]}
    ),
    "the limit is 2,000 mm": lambda folder: write_bundles(folder, {"bad": [ZIGZAG]}),
}


@pytest.mark.parametrize("cause", FAULTS)
def test_a_faulty_bundle_is_refused_by_name_in_little_memory(tmp_path, cause):
    FAULTS[cause](tmp_path)
    tracemalloc.start()
    try:
        with pytest.raises(DataError, match=rf"bad\.t.*{cause}"):
            read_bundles(str(tmp_path))
        assert tracemalloc.get_traced_memory()[1] < 50 << 20
    finally:
        tracemalloc.stop()


def test_the_atlas_fits_only_the_nonlinear_adult_averages():
    assert bundles.fits_atlas("MNI152NLin6Asym") and not bundles.fits_atlas("MNI152Lin")
