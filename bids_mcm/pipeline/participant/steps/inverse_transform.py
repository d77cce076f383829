"""Write the transform that brings images from a template to a run."""

from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from bids_mcm.io.draft import Draft
from bids_mcm.io.transforms import write_field
from bids_mcm.pipeline.participant.steps.template_maps import TemplateMaps
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.spatial.inversion import invert_on_grid
from bids_mcm.spatial.registration import Volume, world_points
from bids_mcm.utils.plain import Plain


@dataclass(frozen=True)
class InverseTransform(NamedStep[Plain]):
    """The step that inverts a run's registration, and writes it as an ITK displacement field."""

    maps: TemplateMaps

    notes_type = Plain

    @property
    def names(self) -> Names:
        """The object that builds the BIDS paths of this run's output files."""
        return self.maps.fit.names

    @property
    def step(self) -> str:
        """The name of this step, which is part of the file name of its JSON record."""
        return f"from{self.maps.template.name}"

    @property
    def file(self) -> Path:
        """The path of the ITK displacement field that holds the inverse of the registration."""
        return self.names.inverse_transform(self.maps.template.name)

    def parents(self) -> list[Record[Any]]:
        """Return the record of the registration to the template.

        A change in it outdates its inverse.
        """
        return [self.maps.record]

    def make(self, draft: Draft, job: Job) -> Plain:
        """Invert the warp, and write each scan voxel's displacement to the template in mm."""
        warp = self.maps.warp()
        grid = self.maps.fit.grid
        brain = Volume(warp.mask, grid.affine)
        in_template = invert_on_grid(warp.points, self.maps.template.grid.affine, brain)
        displacement = in_template - world_points(grid.shape, grid.affine)
        draft.add(self.file, partial(write_field, grid=grid, displacement=displacement))
        return Plain()
