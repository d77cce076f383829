"""Describe the clusters of a test in figures."""

import numpy as np

from bids_mcm.stats.inference.elements import MapLayout
from bids_mcm.stats.inference.graph import Cluster
from bids_mcm.stats.inference.testing import GroupTest, Test
from bids_mcm.utils.arrays import Array


def cluster_figures(
    cluster: Cluster, test: Test, q: Array, elements: MapLayout, affine: Array
) -> dict[str, float]:
    """Compute a cluster's row of the cluster table: its size, peak, mean effect and direction.

    Parameters
    ----------
    cluster : Cluster
        The indices of the cluster's elements (voxels or fascicles) and of its peak.
    test : Test
        The test results in all elements of the map.
    q : ndarray, shape (elements,)
        The p-values adjusted for the false discovery rate.
    elements : MapLayout
        The voxel of each element, and its direction if it is a fascicle.
    affine : ndarray, shape (4, 4)
        The transform from voxel indices to world coordinates in mm.

    Returns
    -------
    dict of str to float
        The number of `voxels`, their `volume` in mm³, the peak's world position `x`, `y` and `z`,
        `peak_z` (its z-score), `peak_q` and `mean_effect`. A group test adds `peak_pfwe`. A map of
        fascicles adds the number of `fascicles`, the peak's index within its voxel (`peak_slot`),
        and the mean axis as `direction_x`, `direction_y` and `direction_z`.
    """
    members = cluster.members
    peak = cluster.peak
    voxels = (
        cluster.size
        if elements.directions is None
        else len(np.unique(elements.places[members], axis=0))
    )
    row = {"voxels": voxels, "volume": voxels * abs(np.linalg.det(affine))}
    row |= dict(zip("xyz", affine[:3] @ [*elements.places[peak], 1], strict=True))
    row |= {"peak_z": test.z[peak], "peak_q": q[peak], "mean_effect": test.effect[members].mean()}
    if isinstance(test, GroupTest):
        row["peak_pfwe"] = test.pfwe[peak]
    if elements.directions is not None:
        voxel, slot = (each[members] for each in elements.indices)
        row |= {"fascicles": cluster.size, "peak_slot": elements.indices[1][peak]}
        row |= {
            f"direction_{axis}": value
            for axis, value in zip("xyz", mean_axis(elements.directions[voxel, slot]), strict=True)
        }
    return {name: float(value) for name, value in row.items()}


def mean_axis(axes: Array) -> Array:
    """Return the mean of axes μ (n, 3): the main eigenvector of Σ μμᵀ, with a standard sign."""
    axis = np.linalg.eigh(axes.T.astype(float) @ axes)[1][:, -1]
    return np.asarray(axis * np.sign(axis[np.abs(axis).argmax()]))
