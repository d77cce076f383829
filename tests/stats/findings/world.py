"""A small anatomy of straight tracts, and people in it, as plain arrays.

Five pairs of tracts run front to back. Beside the left First lies Neighbour, which shares half of
its fascicles. Across crosses them all.
"""

from functools import cache

import numpy as np
from scipy import ndimage

from bids_mcm.stats.findings.atlas import Atlas
from bids_mcm.stats.findings.elements import Anatomy
from bids_mcm.stats.findings.measures import MEASURES
from bids_mcm.stats.findings.sample import Sample
from bids_mcm.tracts.bundles import Bundle
from bids_mcm.tracts.weights import TractWeighting

SHAPE, SPACING = (60, 20, 2), 4.0
AFFINE = np.diag([SPACING, SPACING, SPACING, 1])
AFFINE[0, 3] = -SPACING * (SHAPE[0] - 1) / 2
PAIRS = ("First", "Second", "Third", "Fourth", "Fifth")


def _bundle(starts, way):
    lines = [np.linspace(start, np.add(start, way), 20) for start in starts]
    points = np.concatenate(lines) @ AFFINE[:3, :3].T + AFFINE[:3, 3]
    return Bundle.of(points, np.full(len(lines), 20))


@cache
def atlas():
    columns = {"Neighbour": (2, 3, 4)}
    for n, name in enumerate(PAIRS):
        first = 0 if not n else 2 + 5 * n
        columns[f"{name}L"] = [first + k for k in range(4 if not n else 3)]
        columns[f"{name}R"] = [SHAPE[0] - 1 - x for x in columns[f"{name}L"]]
    bundles = {
        name: _bundle([(x, 0, z) for x in own for z in range(2)], (0, SHAPE[1] - 1, 0))
        for name, own in columns.items()
    }
    bundles["Across"] = _bundle(
        [(0, y, z) for y in (9, 10) for z in range(2)], (SHAPE[0] - 1, 0, 0)
    )
    voxels = np.ones(SHAPE, bool)
    is_crossed = np.abs(np.indices(SHAPE)[1].ravel() - 9.5) < 3
    fractions = np.column_stack([np.full(voxels.size, 0.4), 0.3 * is_crossed]).astype(np.float32)
    directions = (np.eye(3)[[1, 0]] * (fractions > 0)[..., None]).astype(np.float32)
    everything = np.ones(np.count_nonzero(fractions), bool)
    anatomy = Anatomy(voxels, np.full(3, SPACING), fractions, directions, everything, AFFINE)
    return Atlas(anatomy, TractWeighting(voxels, AFFINE, directions).tracts(bundles, everything))


def share_of(tract):
    """Each fascicle's share of fibres of this tract."""
    weights = atlas().all_tracts.weights.toarray()
    return weights[atlas().all_tracts.names.index(tract)] / np.maximum(weights.sum(axis=0), 0.1)


def along():
    """Each fascicle's place from the back (0) to the front (1)."""
    anatomy = atlas().anatomy
    return np.argwhere(anatomy.voxels)[anatomy.voxel_of, 1] / (SHAPE[1] - 1)


def ball(centre, radius):
    """Whether each fascicle lies within the radius of a point, in mm."""
    places = atlas().anatomy.places @ AFFINE[:3, :3].T + AFFINE[:3, 3]
    return np.linalg.norm(places - centre, axis=1) < radius


def person(rng):
    """People differ as a whole by 3%, from place to place by 5%, and by noise."""
    anatomy = atlas().anatomy
    field = ndimage.gaussian_filter(rng.normal(size=(*SHAPE, 2)), (1.5, 3, 1, 0), mode="wrap")
    local = 0.05 * field.reshape(-1, 2)[anatomy.present] / field.std()
    noise = 0.1 * rng.normal(size=len(local))
    return (anatomy.typical * (1 + 0.03 * rng.normal() + local + noise)).astype(np.float32)


def sample(design, rng, loss=0.0):
    """Each person loses `loss`, which may be by fascicle, times their value in the
    tested column.
    """
    values = {
        own.runs[0]: person(rng) * (1 - np.float32(dose * loss))
        for own, dose in zip(design.people.values(), design.matrix[:, 0], strict=True)
    }
    return Sample(design, MEASURES["vf"], atlas().anatomy, values.__getitem__)
