"""--maps: check each of the user's scalar maps, and keep its values for the steps that measure.

A map stays with its run, so later commands measure it without being given --maps again.
"""

import logging
import os
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.affines import apply_affine

from bids_mcm.io.bundles import fits_atlas
from bids_mcm.io.digests import file_digest
from bids_mcm.io.draft import Draft
from bids_mcm.io.images import Image, open_image
from bids_mcm.io.runs import Run, split_name
from bids_mcm.io.templates import Template
from bids_mcm.io.transforms import ANATOMICAL_SPACES, read_field
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import Names
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import add_arrays
from bids_mcm.pipeline.store.registration import StoredRegistration
from bids_mcm.pipeline.store.step import Job, NamedStep, holding
from bids_mcm.pipeline.store.user_maps import MapNotes, StoredMap, stored_maps
from bids_mcm.preprocess.masks import THINNEST_HEAD
from bids_mcm.spatial.scalar_map import Resemblance, ScalarMap, resemblance
from bids_mcm.utils.arrays import Array
from bids_mcm.utils.errors import DataError, InputOutputError, UsageError, UserError
from bids_mcm.utils.plain import changed

log = logging.getLogger(__name__)

# A map must have a value in this share of the white matter. Below the second, it is named.
LEAST_COVERED, WELL_COVERED = 0.5, 0.9
# Another placement is clearly better if it adds this much resemblance, and reaches the second.
CLEAR_GAIN, CLEAR_RESEMBLANCE = 0.1, 0.3
# A map that is out of place by less than this, in mm, is named but still measured.
TOLERATED_SHIFT = 3.0
# With less resemblance than this, nothing shows that a map belongs to the scan.
LEAST_RESEMBLANCE = 0.1


def check_map_patterns(runs: Sequence[Run], patterns: Mapping[str, str]) -> None:
    """Refuse a pattern of --maps that would give several people the same map."""
    for name, pattern in patterns.items():
        if "{subject}" not in pattern and len({run.subject for run in runs}) > 1:
            raise UsageError(
                f"--maps {name} needs {{subject}} in its path, as each participant has a map of "
                "their own."
            )


def open_map(path: Path) -> Image:
    """Read a map's header, and raise a `UserError` unless it is that of one volume."""
    image = open_image(path)
    if image.count != 1:
        raise DataError(
            f"{path} is four-dimensional, with {image.count} volumes, but a map must have one. "
            "Save the volume that you want as a file of its own."
        )
    return image


def update_maps(
    fit: StoredFit, patterns: Mapping[str, str], template: Template | None, job: Job
) -> Iterator[tuple[str, UserError]]:
    """Store the maps that are given, and renew the stored ones whose files have changed.

    Parameters
    ----------
    fit : StoredFit
        A finished fit. With a `template`, both of its transforms must be stored.
    patterns : mapping
        The value of --maps: a pattern of files for each name.
    template : Template or None
        The space in which a map may lie instead of the scan's.
    job : Job
        How the steps are run.

    Yields
    ------
    name, error
        For each map that is missing, misplaced or unreadable. What was stored of it stays.
    """
    files = {each.name: each.source for each in stored_maps(fit.names) if each.source.is_file()}
    files |= {name: fit.run.user_file(pattern) for name, pattern in patterns.items()}
    for name, file in files.items():
        try:
            UserMap(fit, name, file, template).run(job)
        except InputOutputError:
            raise
        except UserError as error:
            yield name, error


def forget_other_maps(fit: StoredFit, kept: Mapping[str, str]) -> None:
    """Delete a run's stored --maps other than those named in `kept`, and the tables made
    from them.
    """
    with holding(fit.names.lock):
        for each in stored_maps(fit.names):
            if each.name not in kept:
                each.record.remove()


@dataclass(frozen=True)
class UserMap(NamedStep[MapNotes]):
    """The step that checks one of a user's scalar maps (--maps), and stores it with its run."""

    fit: StoredFit
    name: str
    file: Path
    template: Template | None

    notes_type = MapNotes
    title = "map"

    @property
    def names(self) -> Names:
        """The object that builds the BIDS paths of this run's output files."""
        return self.fit.names

    @property
    def step(self) -> str:
        """The name of this step, which is part of the file name of its JSON record."""
        return StoredMap(self.names, self.name).step

    def inputs(self) -> Mapping[str, object]:
        """Return what outdates the stored map: the file's checksum and space, and any
        registration.
        """
        inputs: dict[str, object] = {
            "the file": file_digest(self.file),
            "the space in its name": split_name(self.file)[0].get("space"),
        }
        # It is no parent, as a new registration would then take the map away.
        if self.template and not open_map(self.file).grid.matches(self.fit.grid):
            inputs["the registration"] = StoredRegistration(self.fit, self.template).record.identity
        return inputs

    def parents(self) -> list[Record[Any]]:
        """Return the record of the run's fit. A change in it outdates the stored map."""
        return [self.fit.record]

    def run(self, job: Job) -> MapNotes:
        """Bring the stored map up to date, and note where its file lies now if it has moved."""
        notes = super().run(job)
        if notes.source != self._source:
            with holding(self.lock):
                self.record.amend(changed(notes, source=self._source))
        return self.record.notes()

    def make(self, draft: Draft, job: Job) -> MapNotes:
        """Decide which space the map lies in, check it, and store it on the scan's grid.

        A map that lies in the template's space is stored on the template's grid too.
        """
        image = open_map(self.file)
        found = ScalarMap(image.read()[..., 0], image.grid.affine)
        if not found.known.any():
            raise DataError(f"{self.file} is empty: every voxel is 0 or NaN.")
        template, likeness = self._place(image, found)
        values = found.sharply_at(self._points(template))
        warnings = self._check(values, likeness, template)
        arrays = {"scan": values}
        if template:
            log.info("%s is taken to lie in %s.", self.file.name, template.name)
            points = template.points.reshape(-1, 3)
            arrays["template"] = found.at(points).reshape(template.grid.shape)
        add_arrays(draft, StoredMap(self.names, self.name).file, arrays)
        return MapNotes(self._source, template.name if template else None, warnings)

    @property
    def _source(self) -> str:
        """The path of the user's file, relative to the output folder."""
        return os.path.relpath(self.file, self.names.root.resolve())

    @cached_property
    def _mask(self) -> Array:
        """The mask (X, Y, Z) of the run's fitted voxels."""
        return self.fit.mask()

    def _points(self, template: Template | None) -> Array:
        """Return the fitted voxels' positions (voxels, 3) in mm, in the template or else in the
        scan.
        """
        points = apply_affine(self.fit.grid.affine, np.argwhere(self._mask))
        if template:
            points += read_field(self.names.inverse_transform(template.name))[self._mask]
        return np.asarray(points)

    def _place(self, image: Image, found: ScalarMap) -> tuple[Template | None, Resemblance]:
        """Decide whether a user's map lies in the scan's space or the template's.

        The likelier space wins unless the map resembles the scan's FA and MD clearly better in the
        other. Return the template or None, and that resemblance.
        """
        anatomy = np.column_stack([self.fit.rows(name, self._mask) for name in ("fa", "md")])
        (first, likeness), *others = (
            (template, resemblance(found, self._points(template), anatomy))
            for template in self._possible_spaces(image)
        )
        for template, other in others:
            if other.as_placed > likeness.as_placed + CLEAR_GAIN:
                return template, other
        return first, likeness

    def _possible_spaces(self, image: Image) -> list[Template | None]:
        """List the spaces in which a user's map may lie by its name and grid, the likelier first.

        None stands for the scan's own space.
        """
        template = self.template
        own = self.fit.run.entities.get("space")
        named = split_name(self.file)[0].get("space", "")
        if not template or named == own or (not named and image.grid.matches(self.fit.grid)):
            return [None]
        is_adult_mni = named in ("MNI", "MNI152") or fits_atlas(named)
        if named == template.name or (is_adult_mni and fits_atlas(template.name)):
            return [template]
        if named.startswith("MNI"):
            raise DataError(
                f"{self.file} lies in {named}, but the run is registered to {template.name}. Give "
                f"the map in the scan's own space, or give --output-spaces {named}."
            )
        # QSIPrep keeps a person's own anatomy on the template's grid.
        is_on_template = any(map(image.grid.matches, (template.grid, template.source_grid)))
        if not named and is_on_template and own not in ANATOMICAL_SPACES:
            return [template, None]
        return [None] if named else [None, template]

    def _check(self, values: Array, likeness: Resemblance, template: Template | None) -> list[str]:
        """Raise DataError if a user's map is clearly misplaced, and return warnings if it is
        doubtful.

        It is judged by its coverage of white matter, and by whether a shift or a mirroring would
        make it resemble the scan's FA and MD more.
        """
        run = self.fit.run.name
        white = self.fit.test_mask(None)[self._mask]
        covered = np.isfinite(values[white] if white.any() else values).mean()
        advice = (
            "Register it to the diffusion scan. If it lies in the template, put space-<template> "
            "in its name."
        )
        if template:
            advice = f"It was taken to lie in {template.name}. Check that it does."
        if covered < LEAST_COVERED:
            raise DataError(
                f"{self.file} is misplaced, or mostly empty: it has values in only {covered:.0%} "
                f"of the white matter of {run}. {advice}"
            )
        # In a thin slab or a phantom, two patterns can match by chance.
        is_head = min(self.fit.grid.shape) >= THINNEST_HEAD
        clearly_better = max(likeness.as_placed + CLEAR_GAIN, CLEAR_RESEMBLANCE)
        fault = f"is misplaced: it fits the anatomy of {run} much better if it is"
        if is_head and likeness.mirrored > max(clearly_better, likeness.best):
            raise DataError(f"{self.file} {fault} mirrored from left to right. Check its header.")
        warnings = []
        if is_head and likeness.best > clearly_better:
            text = f"{fault} moved by about {likeness.shift_mm:.0f} mm. {advice}"
            if likeness.shift_mm >= TOLERATED_SHIFT:
                raise DataError(f"{self.file} {text}")
            warnings.append(f"{self.file.name} {text}")
        if covered < WELL_COVERED:
            warnings.append(
                f"{self.file.name} has values in only {covered:.0%} of the white matter of {run}. "
                f"Look at the coverage of {self.name} in the tables."
            )
        if is_head and likeness.as_placed < LEAST_RESEMBLANCE:
            warnings.append(
                f"{self.file.name} hardly resembles the FA and MD of {run}, so it may be "
                "misplaced or another person's. Check it in a viewer."
            )
        return warnings
