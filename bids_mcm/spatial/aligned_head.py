"""A head on a template's grid after the affine stage, and the parts of it that cannot be matched.

An affine transform keeps shapes, so this is where cavities and missing parts are recognised. The
non-linear stage would squeeze them, unless it is told to ignore them.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.core.arguments import floats
from bids_mcm.spatial import tensors
from bids_mcm.spatial.head import HeadImages
from bids_mcm.spatial.interpolation import sample
from bids_mcm.spatial.morphology import ball_centres, pieces_touching, within
from bids_mcm.spatial.registration import Volume
from bids_mcm.spatial.target import RegistrationTarget
from bids_mcm.utils.arrays import Array

# All lengths are in mm of an adult brain.
# A part of the brain is missing if it holds a ball of this radius. Thinner gaps between the two
# outlines are ordinary differences of shape.
MISSING_RADIUS = 9.0
CAVITY_RADIUS = 4.5  # A cavity holds a ball of fluid with this radius, which is a third of a ml.
# Sulci and ventricles widen with age, on both sides alike. So a cavity must lie further from the
# template's fluid if the other hemisphere has fluid there too, to within the asymmetry.
ONE_SIDED_DEPTH, TWO_SIDED_DEPTH, ASYMMETRY = 3.0, 9.0, 9.0
WET = 1.25  # White matter is wet above this multiple of its usual diffusivity.


@dataclass(frozen=True)
class AlignedHead:
    """A scan's images after affine alignment to a template, on the registration's working grid.

    `matrix` is the (4, 4) transform from the template's world to the scan's. `in_view` marks the
    scan's field of view, and `lesion` the mask that the user drew.
    """

    target: RegistrationTarget
    matrix: Array
    in_view: Array
    lesion: Array
    mask: Array
    fluid: Array
    image: Array
    wetness: Array
    directions: Array

    @classmethod
    def of(
        cls, head: HeadImages, target: RegistrationTarget, matrix: Array, lesion: Array | None
    ) -> "AlignedHead":
        """Resample a scan's images to the template by the affine `matrix`, and rotate its
        directions.

        `lesion` must already be on the template's working grid.
        """
        stack = [head.mask, head.fluid, head.image, head.wetness, *head.directions]
        voxel = target.spacing * np.cbrt(abs(np.linalg.det(matrix)))
        coarse = Volume(floats(stack), head.affine).coarsened(voxel)
        to_voxels = np.linalg.inv(coarse.affine) @ matrix
        points = floats(target.points.reshape(-1, 3).T)
        shape = target.mask.shape
        mask, fluid, image, wetness, *directions = (
            sample(each, to_voxels, points).reshape(shape) for each in coarse.data
        )
        left, _, right = np.linalg.svd(matrix[:3, :3])
        in_view = Volume(head.mask, np.linalg.inv(matrix) @ head.affine).in_view(target.points)
        return cls(
            target,
            matrix,
            in_view,
            np.zeros(shape, bool) if lesion is None else lesion,
            in_view & (mask > 0.5),
            in_view & (fluid > 0.5),
            image,
            wetness,
            tensors.rotated(np.array(directions), (left @ right).T),
        )

    @cached_property
    def missing(self) -> Array:
        """A mask of the thick parts of the template's brain that are in view but not in the scan's
        mask.
        """
        has_no_tissue = self.in_view & (~self.mask | self.fluid)
        radius = self.target.voxels(MISSING_RADIUS)
        gap = self.target.mask & has_no_tissue & ~self.lesion
        centres = ball_centres(gap, radius) & ~self.mask
        return within(centres, 1.8 * radius) & has_no_tissue

    @cached_property
    def cavity_centres(self) -> Array:
        """A mask of the cores of possible cavities: thick fluid where the template has tissue.

        Ventricles and sulci that are wide in both hemispheres do not count.
        """
        target = self.target
        fluid = self.fluid & ~self.lesion
        centres = ball_centres(fluid, max(target.voxels(CAVITY_RADIUS), 1))
        centres &= ~target.ventricle_walls
        if not centres.any():
            return centres
        inner = ball_centres(fluid, 1)
        is_two_sided = within(target.mirrored(inner), target.voxels(ASYMMETRY))
        is_ventricle = pieces_touching(inner | target.ventricles, target.ventricles)
        centres &= ~(is_two_sided & is_ventricle)
        least_depth = np.where(
            is_two_sided, target.voxels(TWO_SIDED_DEPTH), max(target.voxels(ONE_SIDED_DEPTH), 1)
        )
        return pieces_touching(centres, target.tissue_depth > 1.01 * least_depth)

    def cavity_around(self, centres: Array) -> Array:
        """Return the region of the cavities that have these centres, with a margin of a voxel."""
        region = within(centres, self.target.voxels(CAVITY_RADIUS) + 1.5)
        return np.asarray(region & ~self.target.ventricles)

    @cached_property
    def wet(self) -> Array:
        """A mask of the white matter whose diffusivity is raised, as in oedema, away from any
        fluid.
        """
        is_raised = self.mask & (self.wetness > WET) & ~self.fluid
        centres = ball_centres(is_raised & self.target.white & ~within(self.fluid, 1), 1)
        return within(centres, 2) & is_raised

    @cached_property
    def gone(self) -> Array:
        """A mask of all that has no tissue to register: the lesion, cavities and missing parts."""
        return self.lesion | self.missing | (self.cavity_around(self.cavity_centres) & self.fluid)

    def in_scan(self, region: Array, candidates: Array, affine: Array) -> Array:
        """Keep the voxels of the scan's mask `candidates` that fall in a `region` of the template's
        grid.

        `affine` is the scan's.
        """
        inside = np.zeros(candidates.shape, bool)
        if region.any():
            points = apply_affine(affine, np.argwhere(candidates))
            inside[candidates] = Volume(region, self.matrix @ self.target.affine).at(points) > 0.5
        return inside
