"""The space in which a cohort is compared."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from bids_mcm.core.mixture import Array
from bids_mcm.errors import DataError
from bids_mcm.io.grid import Grid
from bids_mcm.io.images import open_image, read_mask
from bids_mcm.io.templates import Template
from bids_mcm.spatial.warp import Warp
from bids_mcm.steps.template_maps import TemplateMaps
from bids_mcm.store.fit import StoredFit
from bids_mcm.store.names import Names
from bids_mcm.store.records import Record


@dataclass(frozen=True)
class Space:
    """A template, or with none the one grid that all runs share."""

    name: str
    grid: Grid
    template: Template | None = None

    def names(self, fit: StoredFit) -> Names:
        """The names of a fit's maps and mask on this grid."""
        return fit.names.in_space(self.name) if self.template else fit.names

    def records(self, fit: StoredFit) -> list[Record[Any]]:
        """What those maps were made by."""
        return [fit.record, *([TemplateMaps(fit, self.template).record] if self.template else [])]

    def covered(self, fit: StoredFit) -> Array:
        return read_mask(self.names(fit).mask, self.grid)

    def warp(self, fit: StoredFit) -> Warp | None:
        return TemplateMaps(fit, self.template).warp() if self.template else None

    def test_share(self, fit: StoredFit, user_mask: str | None) -> Array:
        """The share of each voxel of this grid that the run's test mask covers."""
        mask, warp = fit.test_mask(user_mask), self.warp(fit)
        return warp.share(mask) if warp else mask

    def holds(self, user_mask: str | None) -> bool:
        """True of a mask that lies in the template's space, and so is not for the runs."""
        if not (self.template and user_mask) or "{" in user_mask:
            return False
        grid, name = open_image(Path(user_mask)).grid, Path(user_mask).name
        named = self.name in name or ("MNI" in name and "MNI" in self.name)
        return named or grid.matches(self.grid) or grid.matches(self.template.source_grid)


def shared_space(fits: Sequence[StoredFit]) -> Space:
    first = fits[0]
    if others := [fit.run.name for fit in fits if not fit.grid.matches(first.grid)]:
        raise DataError(f"--aligned needs one grid, but {', '.join(others)} differ(s) from {first.run.name}.")
    spaces = {fit.run.entities.get("space", "aligned") for fit in fits}
    return Space(spaces.pop() if len(spaces) == 1 else "aligned", first.grid)
