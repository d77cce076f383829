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
    """Register a scan to a template, first affinely and then diffeomorphically.

    The diffeomorphic stage matches a T1-like image, and also the fibre directions if the template
    has them. It ignores cavities, missing tissue and whatever is outside the field of view, so the
    warp is interpolated there. Lesions and oedema are matched by their fibre directions alone.

    Parameters
    ----------
    head : HeadImages
        The scan's T1-like image, brain mask and fibre directions, derived from its tensors.
    target : RegistrationTarget
        The template on the registration's working grid, of shape (X, Y, Z).
    lesion : DrawnLesion
        The user's lesion mask in the scan's or the template's space. It may hold neither.

    Returns
    -------
    RegisteredHead
        The affinely aligned scan, and the displacement field (3, X, Y, Z) in voxels of the working
        grid. Its method `in_scan` maps points from the template's world coordinates to the scan's.
    """
    image = head.image + FLUID_GREY * head.mask * np.maximum(1 - head.image, 0)
    matrix = register_head(
        Volume(target.image, target.affine), Volume(image, head.affine), head.mask, target.spacing
    )
    return _deform(_aligned(head, target, matrix, lesion))


def refine(registered: RegisteredHead) -> RegisteredHead:
    """Run the diffeomorphic stage of `register` again, starting from its earlier result.

    The further iterations serve for tissue that a mass has displaced far. The result has the same
    affine transform as `registered`, and a new displacement field.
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
    """Convert a warp that was computed elsewhere into the form that `register` returns.

    The warp is split into its least-squares affine fit within the template's brain, and the
    remaining displacement field. No registration is run.

    Parameters
    ----------
    head, target, lesion
        The scan's images, the template and any lesion mask, as for `register`.
    landed : ndarray, shape (X, Y, Z, 3)
        The warp: the position of each voxel of `target` in the scan's world coordinates, in mm.

    Returns
    -------
    RegisteredHead
        The affinely aligned scan and the displacement field.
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
