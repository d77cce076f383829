"""Users' bundles in each format, and the atlas from a server on loopback."""

import functools
import hashlib
import threading
from http.server import SimpleHTTPRequestHandler, ThreadingHTTPServer

import nibabel as nib
import numpy as np
import pytest
from trx import trx_file_memmap

from bids_mcm.base.errors import DataError, MissingInputError
from bids_mcm.demo.dataset import write_bundles
from bids_mcm.io import bundles
from bids_mcm.io.bundles import read_bundles, spelled_out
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
    first, *others = read_bundles(str(tmp_path)).values()
    assert len(others) == 2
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
        ("CingulumR_FrontalParietal", "right cingulum (frontal parietal)"),
        ("CNVIIL", "left cranial nerve VII"),
        ("AF_left", "AF_left"),
    ],
)
def test_names_in_words(name, words):
    assert spelled_out(name) == words
