"""Which tracts of the atlas are too thin for a scan's voxels."""

from collections.abc import Sequence

import numpy as np

from bids_mcm.tracts.names import split_side
from bids_mcm.utils.arrays import Array

# Hardly any voxel lies wholly within a tract that is no wider than this many voxels.
UNRESOLVED_VOXELS = 2
# The widths in mm of the HCP-1065 bundles that are up to 10 mm wide, as the mean of both sides.
# A width is the median, over the nodes, of the diameter of a disc that has the streamlines' spread.
# The atlas has only one or two streamlines of the third and seventh nerves, which are given 2 mm.
THIN_TRACTS = {
    "AnsaLenticularis": 5,
    "AnsaSubthalamica": 2,
    "AnteriorCommissure_Frontal": 9,
    "AnteriorCommissure_Temporal": 8,
    "Cingulum_ParahippocampalParietal": 9,
    "CNII": 4,
    "CNIII": 2,
    "CNV": 5,
    "CNVII": 2,
    "CNVIII": 6,
    "CorticobulbarTract": 7,
    "DentatorubrothalamicTract-rl": 10,
    "FasciculusLenticularis": 2,
    "FasciculusSubthalamicus": 6,
    "Fornix": 7,
    "MedialForebrainBundle": 5,
    "ReticularTract": 10,
}


def unresolved_tracts(names: Sequence[str], spacing: Array | Sequence[float] | float) -> Array:
    """Tell which tracts are too thin for a scan's voxels to tell them from their surroundings.

    A tract is unresolved if it is no wider than two voxels. Its values are then mostly those of its
    neighbours. Only the widths of the HCP-1065 atlas are known, so a tract of another name is never
    unresolved: a user's bundle may be a single centre line, whose spread says nothing.

    Parameters
    ----------
    names : sequence of str
        The tracts. A name without its side, as pairs have in the tables of laterality, also serves.
    spacing : array_like of shape (3,), or float
        The scan's voxel size in mm. The edge of a cube of the same volume is what counts.

    Returns
    -------
    ndarray of bool, of shape (len(names),)

    Examples
    --------
    >>> unresolved_tracts(["CNIIIL", "FornixL", "ArcuateFasciculusL"], 3.0).tolist()
    [True, False, False]
    """
    # Rounding keeps a header's 2.9999 mm on the same side as 3 mm.
    voxel_size = np.round(np.exp(np.log(spacing).mean()), 1)
    widths = np.array([THIN_TRACTS.get(split_side(name)[0], np.inf) for name in names])
    return np.asarray(widths <= UNRESOLVED_VOXELS * voxel_size)
