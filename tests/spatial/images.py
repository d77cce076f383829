"""Register two plain images, as a head without fibres to a template without an atlas."""

import numpy as np

from bids_mcm.spatial.head import HeadImages
from bids_mcm.spatial.target import RegistrationTarget
from bids_mcm.spatial.to_template import DrawnLesion, register


def register_nonlinear(fixed, moving, points):
    mask = moving.data > 0.05 * moving.data.max()
    image = moving.data / moving.data[mask].mean()
    nothing = np.zeros((5, *mask.shape), np.float32)
    head = HeadImages(moving.affine, mask, nothing[0] > 0, image, nothing[0], nothing)
    target = RegistrationTarget.of(fixed.data, fixed.data > 0.05 * fixed.data.max(), fixed.affine)
    return register(head, target, DrawnLesion()).in_scan(points)
