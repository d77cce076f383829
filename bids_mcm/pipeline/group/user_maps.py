"""Check --maps for a study, and sample each run's scalar maps in the fascicle template."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from bids_mcm.io.draft import Draft
from bids_mcm.pipeline.group.steps.reference import reference_record
from bids_mcm.pipeline.group.steps.runs import Transfer, records_in, side_by_side
from bids_mcm.pipeline.participant.steps.user_maps import check_map_patterns, open_map, update_maps
from bids_mcm.pipeline.store.fit import StoredFit
from bids_mcm.pipeline.store.names import Names, StatNames
from bids_mcm.pipeline.store.records import Record
from bids_mcm.pipeline.store.reference import Space, add_arrays, read_reference
from bids_mcm.pipeline.store.step import Job, NamedStep
from bids_mcm.pipeline.store.user_maps import StoredMap, stored_maps
from bids_mcm.pipeline.store.values import StoredFile
from bids_mcm.stats.design.text import listed
from bids_mcm.stats.findings.measures import measure_options
from bids_mcm.utils.errors import UsageError, UserError
from bids_mcm.utils.plain import Plain
from bids_mcm.utils.settings import Options

log = logging.getLogger(__name__)

# By run, and then by the name of the map.
MapFiles = Mapping[str, Mapping[str, StoredFile]]


def check_maps(fits: Sequence[StoredFit], options: Options) -> None:
    """Check --measures and --maps before any long step, and raise an error for a bad value.

    A measure must be known, and each pattern of --maps must match a usable image for some run.
    """
    check_map_patterns([fit.run for fit in fits], options.maps)
    known = [*measure_options(), *options.maps]
    if not {*options.measures} <= {*known}:
        known += {each.name for fit in fits for each in stored_maps(fit.names)} - {*known}
    for name in (name for name in options.measures if name not in known):
        meant = "".join(f" Did you mean {each}?" for each in get_close_matches(name, known, 1))
        raise UsageError(
            f"--measures must name {', '.join(known)} or a map from --maps, not {name!r}.{meant}"
        )
    for name, pattern in options.maps.items():
        faults = []
        for fit in fits:
            try:
                open_map(fit.run.user_file(pattern))
            except UserError as error:
                faults.append(error)
        if len(faults) == len(fits):
            raise type(faults[0])(f"--maps {name} names no file that can be used. {faults[0]}")


def measure_maps(
    fits: Sequence[StoredFit], space: Space, study: StatNames, options: Options, job: Job
) -> MapFiles:
    """Sample the users' scalar maps (--maps), given now or earlier, in the fascicle template.

    Parameters
    ----------
    fits : sequence of StoredFit
        The runs, each registered to the `space`.
    space : Space
        The group's space.
    study : StatNames
        Names the study's reference, which must be stored.
    options : Options
        The command.
    job : Job
        How the steps are run.

    Returns
    -------
    mapping
        The file of each run's values for each of its maps. A run has none for a map that is
        missing or faulty, and a warning names it.
    """
    due = [fit for fit in fits if options.maps or stored_maps(fit.names)]
    work = partial(_measure_run, space, study, options.maps)
    outcomes = side_by_side("Measuring the maps of --maps", work, due, due, job) if due else ()
    files: dict[str, dict[str, StoredFile]] = {fit.run.name: {} for fit in fits}
    faults: dict[tuple[str, str], UserError] = {}
    for fit, (measured, errors) in zip(due, outcomes, strict=True):
        files[fit.run.name] = measured
        faults |= {(fit.run.name, name): error for name, error in errors.items()}
    for (run, name), error in faults.items():
        log.warning("%s has no values of %s. %s", run, name, error)
    for name in sorted({name for own in files.values() for name in own}):
        if lacking := [
            run for run in files if name not in files[run] and (run, name) not in faults
        ]:
            log.warning("No map was given as %s for %s. Add it with --maps.", name, listed(lacking))
    return files


def _measure_run(
    space: Space, study: StatNames, patterns: Mapping[str, str], fit: StoredFit, job: Job
) -> tuple[dict[str, StoredFile], dict[str, UserError]]:
    """Store one run's maps of --maps, and sample them in the study's fascicle template.

    It returns the files of the sampled values and the errors, both by the name of the map.
    """
    faults = dict(update_maps(fit, patterns, space.template, job))
    files = {}
    for each in (each for each in stored_maps(fit.names) if each.name not in faults):
        for text in each.record.notes().warnings:
            log.warning("%s", text)
        step = MeasuredMap(fit, each, space, study)
        step.update(job)
        file = step.file.relative_to(study.root).as_posix()
        files[each.name] = StoredFile(file, step.record.identity)
    return files, faults


@dataclass(frozen=True)
class MeasuredMap(NamedStep[Plain]):
    """The step that samples one scalar map of --maps in the voxels of the fascicle template.

    It is a step apart from the run's own measures, so that a new map outdates none of their tests.
    """

    fit: StoredFit
    stored: StoredMap
    space: Space
    study: StatNames

    notes_type = Plain

    @property
    def names(self) -> Names:
        """The object that builds the BIDS paths of this run's output files."""
        return self.fit.names

    @property
    def step(self) -> str:
        """The name of this step, which is part of the file name of its JSON record."""
        return f"measuredIn{self.space.name}-{self.stored.name}"

    @property
    def file(self) -> Path:
        """The .npz file that stores the map's values in the voxels of the fascicle template."""
        return self.record.path.with_suffix(".npz")

    def parents(self) -> list[Record[Any]]:
        """Return the records of the map, the fit, the warp and the fascicle template.

        A change in them outdates the values.
        """
        return [self.stored.record, *records_in(self.space, self.fit), reference_record(self.study)]

    def make(self, draft: Draft, job: Job) -> Plain:
        """Sample the user's map in the voxels of the study's fascicle template, and store it.

        A voxel is NaN if most of the scan's voxels from which it is interpolated have no value.
        """
        voxels = read_reference(self.study.other("reference")).voxels
        in_template = self.stored.in_template(self.space.name)
        if in_template is not None:
            values = in_template[voxels]
        else:
            mask = self.fit.mask()
            rows = self.stored.on_scan(mask)[mask]
            sampler = Transfer.of(self.fit, self.space, voxels).sampler
            weights = sampler(np.isfinite(rows))
            values = sampler(np.nan_to_num(rows)) / np.where(weights > 0.5, weights, np.nan)
        add_arrays(draft, self.file, {self.stored.name: values})
        return Plain()
