"""The tracts that a scan's voxels cannot resolve."""

import numpy as np
import pytest

from bids_mcm.io.bundles import read_bundles
from bids_mcm.tracts.bundles import node_of
from bids_mcm.tracts.names import split_side
from bids_mcm.tracts.resolution import THIN_TRACTS, unresolved_tracts

NAMES = ["CNIIIL", "CNVIIIR", "FornixL", "CorticospinalTractL", "AF_left"]


@pytest.mark.parametrize(
    ("spacing", "count"),
    [(0.8, 0), (2, 1), ([2, 2, 5], 1), ([2.9999, 3, 3], 2), (4, 3), (12, 3)],
)
def test_coarser_voxels_resolve_fewer_tracts(spacing, count):
    assert unresolved_tracts(NAMES, spacing).tolist() == [True] * count + [False] * (5 - count)


@pytest.mark.slow
def test_the_widths_are_those_of_the_atlas(real_data, monkeypatch):
    monkeypatch.setenv("BIDS_MCM_ATLASES", str(real_data / "tracts"))
    sides = {}
    for name, bundle in read_bundles("hcp1065").items():
        nodes = node_of(bundle.places)
        across = np.cross(bundle.points - bundle.core[nodes], bundle.tangents)
        squares = np.square(across).sum(axis=1)
        diameters = [np.sqrt(8 * squares[nodes == k].mean()) for k in np.unique(nodes)]
        sides.setdefault(split_side(name)[0], []).append(np.median(diameters))
    for name, widths in sides.items():
        if name in THIN_TRACTS:
            assert THIN_TRACTS[name] == pytest.approx(max(np.mean(widths), 2), abs=0.6), name
        else:
            assert np.mean(widths) > 10.4, name
    assert THIN_TRACTS.keys() <= sides.keys()
