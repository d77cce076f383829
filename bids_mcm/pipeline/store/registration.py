"""What is stored of a run's registration to a template."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

from msgspec import field

from bids_mcm.io.templates import Template
from bids_mcm.io.transforms import read_field
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.lesion_file import LesionFile
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import read_arrays
from bids_mcm.pipeline.store.registration_methods import BY_DIRECTIONS, BY_IMAGE, GIVEN
from bids_mcm.spatial.warp import Warp
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.notices import Notice
from bids_mcm.utils.plain import Plain


class Alignment(Plain, frozen=True):
    """How a run was brought to a template, and how well."""

    method: str
    dice: float
    correlation: float
    failed: bool
    notices: tuple[Notice, ...] = field(default=(), name="Findings")
    mirrored: str | None = None  # how the head lies against its header

    def failure(self, run: str, template: str) -> str:
        """Explain to the user why the registration of this run failed, and what to do."""
        if self.mirrored:
            return (
                f"By its header, {run} lies {self.mirrored}: turned round, it fits {template} much "
                "better. So it has no maps in that space, and no tracts. Convert the scan again, "
                "and check left and right too."
            )
        return (
            f"The registration of {run} to {template} failed (Dice {self.dice:.2f}, correlation "
            f"{self.correlation:.2f}), so it has no maps in that space. It needs a whole-brain "
            "mask and a correct affine."
        )


class RegistrationNotes(Plain, frozen=True):
    """What the record of a run's registration stores."""

    registration: Alignment
    cavity: float | None = None  # in ml; None if none was sought
    lesion_file: LesionFile | None = None


@dataclass(frozen=True)
class StoredRegistration:
    """The finished registration of one fit, read back for the steps and pages that use it."""

    fit: StoredFit
    template: Template

    @property
    def record(self) -> Record[RegistrationNotes]:
        """The JSON record that lists the inputs and output files of this registration."""
        names = self.fit.names
        return Record(names.root, names.record(f"to{self.template.name}"), RegistrationNotes)

    @property
    def regions_file(self) -> Path:
        """The .npz file that holds the masks of `region`."""
        return self.record.path.with_suffix(".npz")

    def region(self, name: str) -> Array | None:
        """Read a mask that the registration found, or return None if it is empty.

        "unfitted" is the brain outside the fit's mask, on the run's grid. "doubtful" is where the
        registration may be several mm off, on the template's grid.
        """
        file = self.regions_file
        return read_arrays(file, name).get(name) if file.exists() else None

    def warp(self, field: Path | None = None) -> Warp:
        """Read where the template's voxels lie in the run, from the stored or the given field."""
        displacement = read_field(field or self.fit.names.transform(self.template.name))
        return Warp(self.template.points + displacement, self.fit.grid.affine, self.fit.mask())


def methods_used(fits: Iterable[StoredFit], template: Template | None) -> tuple[str, ...]:
    """List the registration methods that brought these fits to a template, to detect a mixture."""
    if not template:
        return ()
    used = {StoredRegistration(fit, template).record.notes().registration.method for fit in fits}
    return tuple(sorted({each if each in (BY_DIRECTIONS, BY_IMAGE) else GIVEN for each in used}))
