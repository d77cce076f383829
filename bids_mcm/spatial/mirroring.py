"""Tell whether a head's voxels run against its header.

A brain is nearly its own mirror image from left to right, so that axis cannot be judged.
"""

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.spatial.registration import Volume, register_linear

FAULTS = {
    "back to front": (1, -1, 1),
    "upside down": (1, 1, -1),
    "upside down and back to front": (1, -1, -1),
}
COARSE = 4.0  # mm
# By this much, a mirror image must correlate better with the template than the head does.
LEAST_GAIN = 0.1


def mirroring(template: Volume, head: Volume) -> str | None:
    """Detect whether a brain image is flipped relative to the orientation in its header.

    The image is registered affinely to the template as it is, and with its anterior-posterior axis,
    its inferior-superior axis or both reversed. A left-right flip cannot be detected.

    Parameters
    ----------
    template, head : Volume
        The template's T1-weighted brain and a scan's image of similar contrast. Both must be zero
        around the brain.

    Returns
    -------
    str or None
        "back to front", "upside down" or "upside down and back to front" for the best reversal, if
        it raises the correlation with the template by more than 0.1. Otherwise None.
    """
    template = template.coarsened(COARSE)
    head = head.coarsened(COARSE)
    likeness = {
        fault: _likeness(template, Volume(head.data, np.diag([*signs, 1]) @ head.affine))
        for fault, signs in FAULTS.items()
    }
    best = max(likeness, key=likeness.__getitem__)
    return best if likeness[best] > _likeness(template, head) + LEAST_GAIN else None


def _likeness(template: Volume, head: Volume) -> float:
    """Register a head affinely to the template, and return their correlation within the brain."""
    brain = template.data > 0.25 * template.data.max()
    matrix = register_linear(template, head, rigid=False)
    points = apply_affine(matrix @ template.affine, np.argwhere(brain))
    seen = head.in_view(points)
    values = head.at(points[seen])
    if seen.sum() < 100 or not values.std():
        return 0.0
    return float(np.corrcoef(values, template.data[brain][seen])[0, 1])
