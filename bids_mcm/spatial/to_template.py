"""Register a head to a template: an affine stage, and then a diffeomorphic one."""

from dataclasses import dataclass

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import floats
from bids_mcm.spatial.aligned_head import AlignedHead
from bids_mcm.spatial.diffeomorphic import Features, find_field
from bids_mcm.spatial.head import HeadImages
from bids_mcm.spatial.interpolation import sample
from bids_mcm.spatial.morphology import within
from bids_mcm.spatial.registration import Volume, register_head
from bids_mcm.spatial.target import RegistrationTarget
from bids_mcm.utils.arrays import Array

FLUID_GREY = 0.35  # In the affine stage fluid is this bright, so that it differs from background.


@dataclass(frozen=True)
class DrawnLesion:
    """A lesion's mask as the user drew it: in the scan's world or in the template's."""

    in_scan: Volume | None = None
    in_template: Volume | None = None


@dataclass(frozen=True)
class RegisteredHead:
    """An affinely aligned head, and the (3, X, Y, Z) `field` in voxels that refines it."""

    aligned: AlignedHead
    field: Array

    def in_scan(self, points: Array) -> Array:
        """Map points of shape (..., 3) from the template's world to the scan's."""
        affine = self.aligned.target.affine
        places = floats(points.reshape(-1, 3).T)
        shifts = np.array([sample(each, np.linalg.inv(affine), places) for each in self.field])
        matrix = floats(self.aligned.matrix)
        moved = matrix[:3, :3] @ (places + floats(affine[:3, :3]) @ shifts) + matrix[:3, 3:]
        return np.asarray(moved.T.reshape(points.shape))

    def warped(self, volume: Array) -> Array:
        """Carry an (X, Y, Z) volume from the aligned head to the template."""
        places = self.field + np.indices(volume.shape, np.float32)
        return sample(volume, np.eye(4), places.reshape(3, -1)).reshape(volume.shape)


def register(head: HeadImages, target: RegistrationTarget, lesion: DrawnLesion) -> RegisteredHead:
    """Register a head to a template, by its fibre directions if the template has them.

    Cavities, missing parts and all that is out of view are ignored, so the warp is interpolated
    there. The lesion and wet white matter are matched by what remains of their directions alone.
    """
    image = head.image + FLUID_GREY * head.mask * np.maximum(1 - head.image, 0)
    matrix = register_head(
        Volume(target.image, target.affine), Volume(image, head.affine), head.mask, target.spacing
    )
    return _deform(_aligned(head, target, matrix, lesion))


def refine(registered: RegisteredHead) -> RegisteredHead:
    """Continue a non-linear registration with further steps, for tissue that a mass has
    pushed far.
    """
    return _deform(registered.aligned, registered.field)


def _deform(aligned: AlignedHead, start: Array | None = None) -> RegisteredHead:
    """Run the non-linear stage of the registration on an affinely aligned head.

    Lesions, cavities and oedema do not count in the image term. `start` is an earlier field to
    continue from.
    """
    field = find_field(
        Features(aligned.target.image, aligned.target.directions),
        Features(aligned.image, aligned.directions),
        has_image=aligned.in_view & ~within(aligned.gone, 1) & ~aligned.wet,
        has_directions=aligned.in_view & (aligned.lesion | ~aligned.gone),
        out_of_view=~aligned.in_view,
        start=start,
    )
    return RegisteredHead(aligned, field)


def adopt(
    head: HeadImages, target: RegistrationTarget, lesion: DrawnLesion, landed: Array
) -> RegisteredHead:
    """Describe a registration that was made elsewhere in the same terms as our own.

    `landed` (X, Y, Z, 3) holds the position in the scan's world of each of the target's voxels.
    """
    sources = target.points[target.mask]
    homogeneous = np.column_stack([sources, np.ones(len(sources))])
    matrix = np.eye(4)
    matrix[:3] = np.linalg.lstsq(homogeneous, landed[target.mask], rcond=None)[0].T
    places = np.moveaxis(apply_affine(np.linalg.pinv(matrix @ target.affine), landed), -1, 0)
    field = floats(places - np.indices(target.mask.shape))
    return RegisteredHead(_aligned(head, target, matrix, lesion), field)


def _aligned(
    head: HeadImages, target: RegistrationTarget, matrix: Array, lesion: DrawnLesion
) -> AlignedHead:
    """Resample a head and any lesion mask to the template's grid, by the affine `matrix`."""
    on_grid = None
    if lesion.in_scan is not None:
        on_grid = lesion.in_scan.at(apply_affine(matrix, target.points)) > 0.2
    elif lesion.in_template is not None:
        # The warp is not known yet, so a margin allows for it.
        on_grid = within(lesion.in_template.at(target.points) > 0.2, 1)
    return AlignedHead.of(head, target, matrix, on_grid)
