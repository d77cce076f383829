"""Judge a finished registration locally, and measure what is abnormal in the head."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.spatial.aligned_head import WET
from bids_mcm.spatial.diffeomorphic import saturated, volume_changes
from bids_mcm.spatial.morphology import ball_centres, pieces_touching, within
from bids_mcm.spatial.registration import Volume
from bids_mcm.spatial.smoothing import blurred
from bids_mcm.spatial.target import RegistrationTarget
from bids_mcm.spatial.to_template import RegisteredHead
from bids_mcm.utils.arrays import Array

# All lengths are in mm of an adult brain.
SIDES = (("left", "right"), ("back", "front"), ("bottom", "top"))
# Fluid in the cavity's place is taken for a wider ventricle if the ventricles are this many times
# as large as that fluid, and touch it.
VENTRICLE_DOMINANCE = 8.0
# White matter is searched for water from this depth on, where fluid nearby cannot be the cause.
DEEP_WHITE = 6.0
# Tissue is pushed where the warp expands it by the first factor over a region of about 15 mm, or by
# the second where the tissue is abnormal too. Eleven healthy heads reach 2.4.
EXPANSION_BLUR, PUSHED, PUSHED_IF_ABNORMAL = 6.0, 3.0, 2.5
# Expansion is not judged this near to the surface and the ventricles, where it varies in health.
SURFACE_MARGIN, VENTRICLE_MARGIN = 12.0, 9.0
PUSHED_REACH = 9.0  # Tracts are doubtful up to this far from the pushed tissue.
# The directions of scan and atlas are compared in windows of this standard deviation, if both have
# fibres in this share of the window. Their mean cosine is about 0.8 in health.
AGREEMENT_BLUR, LEAST_FIBRES, LEAST_AGREEMENT = 7.5, 0.15, 0.35
# A lesion or cavity that holds a ball of this radius is too wide to interpolate the warp across.
WIDEST_GAP = 13.0


@dataclass(frozen=True)
class Assessment:
    """What a registration shows about one head. Masks are on the target's grid, volumes in ml.

    `known_pushed` is the mass effect that was seen before the registration was refined.
    """

    registered: RegisteredHead
    known_pushed: Array | None = None

    @property
    def _target(self) -> RegistrationTarget:
        """The template, on the working grid of the registration."""
        return self.registered.aligned.target

    @cached_property
    def _voxel_ml(self) -> float:
        """The volume in the scan of one voxel of the aligned head."""
        return float(
            abs(np.linalg.det(self.registered.aligned.matrix @ self._target.affine)) / 1000
        )

    @cached_property
    def _expansion(self) -> Array:
        """The Jacobian determinant of the non-linear warp in each template voxel, at least 0.05."""
        return np.maximum(volume_changes(self.registered.field), 0.05)

    def _landed_in(self, mask: Array) -> Array:
        """Warp a mask from the affinely aligned head to the template."""
        return self.registered.warped(mask) > 0.5 if mask.any() else mask

    def _millilitres(self, shares: Array) -> float:
        """Return the volume in ml that a region of the template, given as voxel shares, has in the
        scan.
        """
        return float((shares * self._expansion).sum() * self._voxel_ml)

    @cached_property
    def _fluid(self) -> Array:
        """The share of fluid that the warped scan has in each template voxel."""
        return self.registered.warped(self.registered.aligned.fluid)

    @cached_property
    def _gone(self) -> Array:
        """A mask of the template's voxels that land in the scan's lesion, cavities or missing
        parts.
        """
        return self._landed_in(self.registered.aligned.gone)

    @cached_property
    def ventricles_ml(self) -> float:
        """The volume of the lateral ventricles, without any cavity that opens into them."""
        region = within(self._target.ventricles, 2) & ~self._gone
        return self._millilitres(self._fluid * region)

    @property
    def template_ventricles_ml(self) -> float:
        """The volume that the template's ventricles would have in a brain of this size."""
        return float(self._target.ventricles.sum() * self._voxel_ml)

    @cached_property
    def cavity(self) -> Array:
        """A mask of the cavities: fluid that even the non-linear warp lays on the template's deep
        tissue.

        It is on the grid of the affinely aligned head. Small pockets beside large ventricles do not
        count.
        """
        aligned = self.registered.aligned
        target = self._target
        centres = aligned.cavity_centres
        if not centres.any():
            return centres
        lost = self._landed_in(centres) & (target.tissue_depth > 1)
        places = np.rint(np.argwhere(lost) + self.registered.field[:, lost].T).astype(int)
        seeds = np.zeros(centres.shape, bool)
        seeds[tuple(np.clip(places, 0, np.array(centres.shape) - 1).T)] = True
        centres = pieces_touching(centres, seeds)
        inner = ball_centres(aligned.fluid, 1)
        beside = centres & pieces_touching(inner | target.ventricles, target.ventricles)
        beside_ml = (aligned.cavity_around(beside) & aligned.fluid).sum() * self._voxel_ml
        if self.ventricles_ml > VENTRICLE_DOMINANCE * beside_ml:
            centres &= ~beside
        return aligned.cavity_around(centres)

    @cached_property
    def _wet(self) -> Array:
        """A mask of the template's deep white matter where the scan's diffusivity is raised."""
        aligned = self.registered.aligned
        target = self._target
        is_deep = target.white & (target.tissue_depth > target.voxels(DEEP_WHITE))
        is_raised = self.registered.warped(aligned.wetness * aligned.mask) > WET
        is_raised &= ~within(self._fluid > 0.2, 1) & ~self._gone
        return within(ball_centres(is_deep & is_raised, 1), 1)

    @property
    def wet_ml(self) -> float:
        """The volume of deep white matter with a raised diffusivity, outside the lesion."""
        return self._millilitres(self._wet)

    @cached_property
    def pushed(self) -> Array:
        """A mask of mass effect: where the warp expands tissue so much that a mass must
        lie there.
        """
        if self.known_pushed is not None:
            return self.known_pushed
        target = self._target
        is_tissue = target.mask * (1 - self._fluid)
        typical = blurred(np.log(self._expansion) * is_tissue, target.voxels(EXPANSION_BLUR))
        is_judged = target.depth > target.voxels(SURFACE_MARGIN)
        is_judged &= ~within(target.ventricles, target.voxels(VENTRICLE_MARGIN))
        is_abnormal = self._wet | self._landed_in(self.registered.aligned.lesion)
        limits = np.where(is_abnormal, np.log(PUSHED_IF_ABNORMAL), np.log(PUSHED))
        expanded = typical > np.log(PUSHED_IF_ABNORMAL) / 2
        return pieces_touching(expanded & is_judged, typical > limits)

    @cached_property
    def _disagreeing(self) -> Array:
        """A mask of where the registered scan's fibre directions disagree with the tract
        atlas's.
        """
        aligned = self.registered.aligned
        target = self._target
        if target.directions is None:
            return np.zeros(target.mask.shape, bool)
        own = saturated(aligned.directions * (aligned.mask & ~aligned.gone))
        ours = np.array([self.registered.warped(channel) for channel in own])
        theirs = saturated(target.directions)
        products = np.einsum("c...,c...->...", ours, theirs)
        lengths = np.linalg.norm(ours, axis=0) * np.linalg.norm(theirs, axis=0)
        products, lengths = blurred(np.array([products, lengths]), target.voxels(AGREEMENT_BLUR))
        return np.asarray((lengths > LEAST_FIBRES) & (products < LEAST_AGREEMENT * lengths))

    @cached_property
    def doubtful(self) -> Array:
        """A mask of the template's voxels whose registration may be several mm off.

        That is so around a mass, within a wide lesion or cavity, and where directions disagree.
        """
        target = self._target
        radius = target.voxels(WIDEST_GAP)
        wide_gaps = within(ball_centres(self._gone & target.mask, radius), radius + 1)
        around_mass = within(self.pushed, target.voxels(PUSHED_REACH))
        return np.asarray(target.mask & (wide_gaps | around_mass | within(self._disagreeing, 1)))

    def out_of_view(self, scan: Volume) -> dict[str, float]:
        """Return the share of the brain beyond each face of the scan, by the side's name."""
        landed = self.registered.in_scan(self._target.points[self._target.mask])
        places = apply_affine(np.linalg.inv(scan.affine), landed)
        shares = {}
        for along, size, (low, high) in zip(places.T, scan.data.shape, SIDES, strict=True):
            shares[low] = float(np.mean(along < -0.5))
            shares[high] = float(np.mean(along > size - 0.5))
        return shares

    def side_of(self, region: Array) -> str:
        """Say whether most of a region lies on the "left" or the "right"."""
        middle = self._target.points[self._target.mask][:, 0].mean()
        return "left" if self._target.points[region][:, 0].mean() < middle else "right"
