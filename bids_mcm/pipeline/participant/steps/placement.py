"""Bring the atlas bundles of --tracts into one scan's space, together with its lesion."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from bids_mcm.core.arguments import floats
from bids_mcm.io.templates import Template
from bids_mcm.pipeline.participant.steps.lesions import read_lesion
from bids_mcm.pipeline.participant.steps.registration_target import bundles_of
from bids_mcm.pipeline.participant.steps.template_maps import TemplateMaps
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.registration import StoredRegistration
from bids_mcm.spatial.deformation import Deformation
from bids_mcm.spatial.registration import Volume
from bids_mcm.spatial.warp import Warp
from bids_mcm.tracts.bundles import Bundle
from bids_mcm.tracts.lesions import Damage
from bids_mcm.tracts.placement import DOUBTFUL_SHARE, is_cut_off
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError
from bids_mcm.utils.notices import Notice

# Where a point lies that has no place in the run, as it is beyond the template's grid.
NOWHERE = 1e6


@dataclass(frozen=True)
class Placement:
    """The bundles of --tracts, brought to one run's space.

    The bundles of `source` lie in the `template`'s space, or without one in the run's. `digest`
    identifies them.
    """

    fit: StoredFit
    source: str
    digest: str
    template: Template | None

    @property
    def inputs(self) -> Mapping[str, object]:
        """The checksums of the bundles and masks. A change in them outdates the run's tracts."""
        return {"the bundles": self.digest} | self.fit.mask_digests

    @property
    def parents(self) -> list[Record[Any]]:
        """The records of the fit and of any registration.

        A change in them outdates the run's tracts.
        """
        return [self.fit.record, *([self._maps.record] if self._maps else [])]

    @cached_property
    def _maps(self) -> TemplateMaps | None:
        """The step that registered this run to the template, or None if the bundles need
        no warp.
        """
        return TemplateMaps(self.fit, self.template) if self.template else None

    @cached_property
    def _warp(self) -> Warp:
        """The run's stored warp to the template. It raises DataError if the registration failed."""
        assert self._maps
        if self._maps.record.notes().registration.failed:
            raise DataError(
                f"its registration to {self._maps.template.name} failed, so its tracts cannot be "
                "named."
            )
        return self._maps.warp()

    @cached_property
    def damage(self) -> Damage:
        """The run's lesion and cavity, as masks on its grid."""
        if self._maps:
            return self._maps.damage(self._warp)
        return Damage(read_lesion(self.fit, None).in_run)

    @cached_property
    def damaged(self) -> Array:
        """The union of the lesion and the cavity, with shape (X, Y, Z)."""
        return self.damage.joined(self.fit.grid.shape)

    @cached_property
    def bundles(self) -> dict[str, Bundle]:
        """The bundles by name, in the run's world mm."""
        bundles = bundles_of(self.source, self.digest)
        if not self.template:
            return bundles
        field = Deformation(self._warp.points, self.template.grid.affine)
        return {name: _carried(bundle, field) for name, bundle in bundles.items()}

    @property
    def lesion_notices(self) -> tuple[Notice, ...]:
        """The warnings about the lesion's file, unless a registration has already reported them."""
        return () if self.template else read_lesion(self.fit, None).notices

    def _region(self, name: str) -> Array | None:
        """Read a mask that the registration stored, "unfitted" or "doubtful", or return None."""
        return StoredRegistration(self.fit, self.template).region(name) if self.template else None

    @cached_property
    def cut_off(self) -> Array:
        """For each bundle, whether the field of view or the mask lacks too much of it."""
        affine = self.fit.grid.affine
        unfitted = self._region("unfitted")
        unseen = Volume(
            np.zeros(self.fit.grid.shape, bool) if unfitted is None else unfitted, affine
        )
        placed = (each.points[each.points[:, 0] < NOWHERE] for each in self.bundles.values())
        return np.array([is_cut_off(points, unseen) for points in placed])

    @cached_property
    def doubtful(self) -> Array | None:
        """For each bundle, whether much of it lies where the registration is unreliable.

        It is None if nothing was registered.
        """
        if not self.template:
            return None
        bundles = bundles_of(self.source, self.digest).values()
        if (region := self._region("doubtful")) is None:
            return np.zeros(len(bundles), bool)
        in_template = Volume(region.astype(np.float32), self.template.grid.affine)
        shares = [in_template.at(each.points, mode="nearest").mean() for each in bundles]
        return np.array(shares) >= DOUBTFUL_SHARE


def _carried(bundle: Bundle, field: Deformation) -> Bundle:
    """Warp a bundle's points and tangents from the template to the run."""
    points = field.to_run(bundle.points)
    points[~field.knows(bundle.points)] = NOWHERE
    ahead = field.to_run(bundle.points + bundle.tangents)
    steps = ahead - field.to_run(bundle.points - bundle.tangents)
    tangents = steps / np.maximum(np.linalg.norm(steps, axis=1, keepdims=True), 1e-9)
    return replace(bundle, points=floats(points), tangents=floats(tangents))
